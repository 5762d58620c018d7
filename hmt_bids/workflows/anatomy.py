"""A subject's anatomy in the output folder: made once, and read by each of its runs."""

import hashlib
import logging
from pathlib import Path

import numba
import numpy as np

from hmt_bids import __version__
from hmt_bids.anatomy import composite
from hmt_bids.anatomy.subject import Anatomy
from hmt_bids.bids.derivatives import read_json
from hmt_bids.bids.images import load_volume
from hmt_bids.bids.names import Output, sidecar_of
from hmt_bids.bids.staging import Stage, is_current, staging
from hmt_bids.bids.writers import write_bytes, write_json, write_volume
from hmt_bids.errors import BadDataError
from hmt_bids.images import Volume
from hmt_bids.registration.volumes import coarsened
from hmt_bids.settings import STANDARD_SPACE

logger = logging.getLogger("hmt_bids")

_TISSUES = ("GM", "WM", "CSF")  # numbered from 1 in the segmentation, as in fMRIPrep's
_DIRECTIONS = (("T1w", STANDARD_SPACE), (STANDARD_SPACE, "T1w"))
_FINEST_MM = 1.0


def ensure_anatomy(
    subject: str,
    t1w_path: Path,
    bids_dir: Path,
    output_dir: Path,
    force: bool = False,
) -> None:
    """Make the anatomy unless it is up to date. A second job on the same subject waits for the first."""
    stem, key = f"sub-{subject}", f"sub-{subject}_anat"
    source, status = t1w_path.relative_to(bids_dir).as_posix(), t1w_path.stat()
    stamp = repr((__version__, source, status.st_size, status.st_mtime_ns))
    fingerprint = hashlib.sha256(stamp.encode()).hexdigest()
    with staging(output_dir, Path(stem, "anat"), stem, key) as stage:
        if not force and is_current(output_dir, key, fingerprint):
            return
        anatomy = _estimate(t1w_path)
        for note in anatomy.notes:
            logger.warning("%s: %s", t1w_path, note)
        _write(stage, anatomy, {"Sources": [f"bids:raw:{source}"]})
        stage.publish(fingerprint)


def load_anatomy(output_dir: Path, subject: str) -> Anatomy:
    stem = f"sub-{subject}"

    def path(output: Output, **fields: str) -> Path:
        return output_dir / stem / "anat" / output.file_name(stem, **fields)

    sidecar = read_json(sidecar_of(path(Output.T1W)))
    brain = load_volume(path(Output.BRAIN_MASK)).data > 0
    gray, white, csf = (load_volume(path(Output.TISSUE_PROBABILITY, label=label)).data for label in _TISSUES)
    files = [path(Output.WARP, source=source, target=to, extension=".h5") for source, to in _DIRECTIONS]
    try:
        warp = composite.decode(*(file.read_bytes() for file in files))
    except (OSError, KeyError, ValueError) as error:
        raise BadDataError(
            f"{files[0]} or its inverse is damaged: {error}. Run again with --force."
        ) from error
    t1w, notes = load_volume(path(Output.T1W)), tuple(sidecar["Warnings"])
    return Anatomy(t1w, brain, gray, white, csf, warp, sidecar["TemplateCorrelation"], notes)


def _estimate(t1w_path: Path) -> Anatomy:
    from hmt_bids.anatomy.estimation import estimate_anatomy  # runs only read, and need no SimpleITK

    t1w = coarsened(load_volume(t1w_path), _FINEST_MM)
    try:
        return estimate_anatomy(t1w, numba.get_num_threads())
    except BadDataError as error:
        raise BadDataError(
            f"{t1w_path}: {error}. Expected a T1-weighted image of the whole brain. Check the file, or "
            "choose another with --bids-filter-file."
        ) from error


def _write(stage: Stage, anatomy: Anatomy, sources: dict[str, list[str]]) -> None:
    def save(output: Output, data: np.ndarray, sidecar: dict[str, object], label: str = "") -> None:
        write_volume(stage.path(output, label=label), Volume(data, anatomy.t1w.affine), sources | sidecar)

    def save_standard(output: Output, volume: Volume, sidecar: dict[str, object]) -> None:
        write_volume(stage.path(output, space=STANDARD_SPACE), volume, sources | sidecar, STANDARD_SPACE)

    shares, stripped = (anatomy.gray, anatomy.white, anatomy.csf), {"SkullStripped": False}
    save(
        Output.T1W,
        anatomy.t1w.data,
        {**stripped, "TemplateCorrelation": anatomy.fit, "Warnings": anatomy.notes},
    )
    save(Output.BRAIN_MASK, anatomy.brain, {"Type": "Brain"})
    for label, share in zip(_TISSUES, shares, strict=True):
        save(Output.TISSUE_PROBABILITY, share, {}, label=label)
    labels = np.zeros(anatomy.brain.shape, np.uint8)
    labels[anatomy.brain] = 1 + np.argmax([share[anatomy.brain] for share in shares], axis=0)
    save(Output.TISSUES, labels, {"Description": "1 is gray matter, 2 white matter and 3 CSF."})

    save_standard(Output.T1W, anatomy.in_standard_space(), {**stripped})
    brain = anatomy.in_standard_space(anatomy.brain)
    save_standard(Output.BRAIN_MASK, Volume(brain.data > 0.5, brain.affine), {"Type": "Brain"})
    for (source, target), content in zip(_DIRECTIONS, composite.encode(anatomy.warp), strict=True):
        path = stage.path(Output.WARP, source=source, target=target, extension=".h5")
        write_bytes(path, content)
        write_json(sidecar_of(path), sources)
