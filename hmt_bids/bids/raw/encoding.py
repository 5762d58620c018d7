"""An EPI image's phase encoding, from its sidecar."""

from hmt_bids.bids.headers import Storage
from hmt_bids.bids.raw.timing import DIRECTIONS, Sidecar
from hmt_bids.core.acquisition import PhaseEncoding
from hmt_bids.core.notes import Code, Note, warn

_READOUT_RANGE_S = (0.001, 0.5)


class UnknownEncodingError(Exception):
    """A key that distortion correction needs is absent or unusable. The message names it."""


def phase_encoding(sidecar: Sidecar, storage: Storage) -> PhaseEncoding | None:
    """Along the canonical axes, and without its readout time. None where the sidecar gives no valid direction."""
    direction = str(sidecar.fields.get("PhaseEncodingDirection")).strip()
    if direction not in DIRECTIONS:
        return None
    axis = storage.axes.index("ijk".index(direction[0]))
    return PhaseEncoding(axis, -1 if direction.endswith("-") != storage.flipped[axis] else 1)


def with_readout(sidecar: Sidecar, storage: Storage, warnings: list[Note]) -> PhaseEncoding:
    """The whole encoding, or ``UnknownEncodingError``."""
    name, encoding = sidecar.image.name, phase_encoding(sidecar, storage)
    if encoding is None:
        given = sidecar.fields.get("PhaseEncodingDirection")
        found = "no PhaseEncodingDirection" if given is None else f"the PhaseEncodingDirection {given!r}"
        raise UnknownEncodingError(f"{name} has {found}, where i, j, k, i-, j- or k- is needed")
    echoes = (sidecar.hint("ReconMatrixPE") or storage.shape[encoding.axis]) - 1
    for prefix in ("", "Estimated"):
        for key, factor in ((f"{prefix}TotalReadoutTime", 1.0), (f"{prefix}EffectiveEchoSpacing", echoes)):
            if (value := sidecar.hint(key)) is None:
                continue
            if not _READOUT_RANGE_S[0] <= value * factor <= _READOUT_RANGE_S[1]:
                raise UnknownEncodingError(f"{name} has the {key} {value:g}, which cannot be in seconds")
            if prefix:
                warn(
                    warnings,
                    Code.READOUT_ESTIMATED,
                    f"{name} has no TotalReadoutTime, so its {key} was used. The distortion correction may be too "
                    "strong or too weak.",
                )
            return PhaseEncoding(encoding.axis, encoding.sign, value * factor)
    raise UnknownEncodingError(f"{name} has neither TotalReadoutTime nor EffectiveEchoSpacing")


def in_plane_encoding(sidecar: Sidecar, storage: Storage, warnings: list[Note]) -> PhaseEncoding:
    """``with_readout``, for a run that is to be undistorted."""
    encoding = with_readout(sidecar, storage, warnings)
    if encoding.axis == 2:
        raise UnknownEncodingError(f"the PhaseEncodingDirection of {sidecar.image.name} is its slice axis")
    return encoding
