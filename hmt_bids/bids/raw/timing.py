"""From a run's sidecars to the time of each slice. A doubtful time is refused, never rescaled or guessed."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hmt_bids.bids.headers import Storage
from hmt_bids.core.acquisition import SAME_EXCITATION_S, Acquisition
from hmt_bids.core.errors import BadDataError
from hmt_bids.core.notes import Code, Note, remark, warn
from hmt_bids.core.slice_orders import VENDORS, SliceOrder

_SHORTEST_TR_S, _LONGEST_TR_S = 0.02, 60.0
#: From one excitation to the next. The fastest EPI takes about 15 ms over a slice.
_SHORTEST_EXCITATION_S = 0.01
#: What a run can do without: the least and most that each can be, and its unit.
_PLAUSIBLE = {
    "EchoTime": (0.001, 0.3, "seconds"),
    "TotalReadoutTime": (0.001, 0.5, "seconds"),
    "EffectiveEchoSpacing": (1e-5, 0.005, "seconds"),
    "FrameAcquisitionDuration": (_SHORTEST_TR_S, _LONGEST_TR_S, "seconds"),
    "FlipAngle": (3, 180, "degrees"),
    "MagneticFieldStrength": (0.02, 25, "tesla"),
    "SliceThickness": (0.1, 30, "millimetres"),
}
DIRECTIONS = ("i", "j", "k", "i-", "j-", "k-")
VOLUME_LEVEL = "so motion is corrected per volume, not per slice."


@dataclass(frozen=True)
class Sidecar:
    """An image's merged metadata, read with errors that name the image."""

    image: Path
    fields: dict[str, Any]

    def refuse(self, problem: str) -> BadDataError:
        return BadDataError(f"{self.image}: {problem}")

    def number(self, key: str) -> float | None:
        return self._finite(key, self.fields[key]) if key in self.fields else None

    def numbers(self, key: str) -> np.ndarray | None:
        values = self.fields.get(key, [])
        if not isinstance(values, list):
            raise self.refuse(f"{key} is {values!r}. Expected a list of seconds. Correct the sidecar.")
        return np.array([self._finite(key, value) for value in values]) if values else None

    def hint(self, key: str) -> float | None:
        """A positive number that the run can do without, so that nonsense counts as absent."""
        try:
            value = self.number(key)
        except BadDataError:
            return None
        return value if value and value > 0 else None

    def _finite(self, key: str, value: Any) -> float:
        try:
            if not isinstance(value, bool) and math.isfinite(float(value)):
                return float(value)
        except (TypeError, ValueError, OverflowError):
            pass
        raise self.refuse(f"{key} holds {value!r}. Expected a plain number. Correct the sidecar.")


def without_implausible(sidecar: Sidecar, warnings: list[Note]) -> Sidecar:
    """Less the numbers that must be in another unit, each with a warning."""
    fields = dict(sidecar.fields)
    for key, (least, most, unit) in _PLAUSIBLE.items():
        if (value := sidecar.hint(key)) and not least <= value <= most:
            warn(
                warnings,
                Code.SIDECAR_VALUE,
                f"{key} is {value:g}, which cannot be in {unit}, so it was not used. Correct the sidecar.",
            )
            del fields[key]
    return Sidecar(sidecar.image, fields)


def slice_axis(sidecar: Sidecar, header_axis: int | None, warnings: list[Note]) -> int:
    """The stored slice axis: the sidecar's, else the one in the header's ``dim_info``, else k."""
    direction = _direction(sidecar)
    if direction is None:
        return 2 if header_axis is None else header_axis
    axis = "ijk".index(direction[0])
    if header_axis not in (None, axis):
        warn(
            warnings,
            Code.SIDECAR_CONFLICT,
            f"SliceEncodingDirection is {direction}, but the header's dim_info has the slices along "
            f"{'ijk'[header_axis]}. The sidecar was used.",
        )
    return axis


def read_acquisition(
    sidecar: Sidecar, storage: Storage, slice_order: str | None, warnings: list[Note]
) -> Acquisition:
    """The acquisition, with its slices in canonical order."""
    onsets_s, repetition_time_s = volume_onsets(sidecar, storage.n_volumes, warnings)
    interval_s = float(np.diff(onsets_s).min())
    if (echo_time_s := sidecar.hint("EchoTime")) and echo_time_s >= interval_s:
        raise sidecar.refuse(
            f"EchoTime is {echo_time_s:g} s, and a whole volume takes {interval_s:g} s, which no scanner can do. "
            "Correct the sidecar."
        )
    offsets_s, source = _listed_offsets(sidecar, storage, interval_s, slice_order, warnings)
    if source == "sidecar" and (delay_s := sidecar.hint("DelayTime")) and delay_s >= interval_s:
        warn(
            warnings,
            Code.SIDECAR_VALUE,
            f"DelayTime is {delay_s:g}, which cannot be in seconds, so it was not used. Correct the sidecar.",
        )
    if is_listed_backward(sidecar):
        offsets_s = offsets_s[::-1]
    return Acquisition(
        slice_offsets_s=offsets_s[storage.stored_slices],
        volume_onsets_s=onsets_s,
        repetition_time_s=repetition_time_s,
        slice_thickness_mm=sidecar.hint("SliceThickness"),
        flip_angle_deg=sidecar.hint("FlipAngle"),
        field_strength_t=sidecar.hint("MagneticFieldStrength"),
        volume_duration_s=_stated_duration_s(sidecar, interval_s),
        vendor=next(
            (name for name in VENDORS if str(sidecar.fields.get("Manufacturer")).lower().startswith(name)), ""
        ),
        timing_source=source,
        echo_time_s=sidecar.hint("EchoTime"),
    )


def is_listed_backward(sidecar: Sidecar) -> bool:
    return (_direction(sidecar) or "").endswith("-")


def volume_onsets(sidecar: Sidecar, n_volumes: int, warnings: list[Note]) -> tuple[np.ndarray, float]:
    """The onset of each volume, and the usual time between two."""
    onsets_s, repetition_time_s = sidecar.numbers("VolumeTiming"), sidecar.number("RepetitionTime")
    key = "RepetitionTime" if onsets_s is None else "The spacing of VolumeTiming"
    if onsets_s is not None:
        if len(onsets_s) != n_volumes:
            raise sidecar.refuse(
                f"VolumeTiming has {len(onsets_s)} entries for {n_volumes} volumes. "
                "If volumes were removed, remove their times too."
            )
        if np.diff(onsets_s).min() <= 0:
            raise sidecar.refuse(
                "VolumeTiming does not increase. Expected each volume's onset. Correct the sidecar."
            )
        if onsets_s[0] < 0 or np.diff(onsets_s).min() < _SHORTEST_TR_S:
            raise sidecar.refuse(
                f"VolumeTiming begins at {onsets_s[0]:g} s, and has volumes {np.diff(onsets_s).min():g} s apart. "
                f"Expected seconds from 0 up, at least {_SHORTEST_TR_S:g} apart. Correct the sidecar."
            )
        if repetition_time_s is not None:
            warn(
                warnings,
                Code.SIDECAR_CONFLICT,
                "The sidecar has both RepetitionTime and VolumeTiming. VolumeTiming was used.",
            )
        repetition_time_s = float(np.median(np.diff(onsets_s)))
    elif repetition_time_s is None:
        raise sidecar.refuse(
            "no sidecar gives RepetitionTime or VolumeTiming. Add one of them, in seconds, to the run's "
            "_bold.json."
        )
    if not _SHORTEST_TR_S <= repetition_time_s <= _LONGEST_TR_S:
        cause = ", probably in milliseconds" if repetition_time_s > 1 else ""
        raise sidecar.refuse(
            f"{key} is {repetition_time_s:g}{cause}. Expected seconds, from {_SHORTEST_TR_S:g} "
            f"to {_LONGEST_TR_S:g}. Correct the sidecar."
        )
    return (np.arange(n_volumes) * repetition_time_s if onsets_s is None else onsets_s), repetition_time_s


def _direction(sidecar: Sidecar) -> str | None:
    direction = sidecar.fields.get("SliceEncodingDirection")
    if direction is not None and str(direction).strip() not in DIRECTIONS:
        raise sidecar.refuse(
            f"SliceEncodingDirection is {direction!r}. Expected i, j, k, i-, j- or k-. Correct the sidecar."
        )
    return direction and direction.strip()


def _listed_offsets(
    sidecar: Sidecar, storage: Storage, interval_s: float, slice_order: str | None, warnings: list[Note]
) -> tuple[np.ndarray, str]:
    """Slice times in the order in which SliceTiming lists them, all zero where they are unknown; and their source."""
    n_slices = storage.shape[2]
    if str(sidecar.fields.get("MRAcquisitionType")).strip() == "3D":
        warnings.append(
            remark(Code.NO_SLICE_TIMES, f"This is a 3D sequence, which has no slice times, {VOLUME_LEVEL}")
        )
        return np.zeros(n_slices), "none"
    if sidecar.fields.get("SliceTimingCorrected") is True:
        warn(warnings, Code.ALREADY_RETIMED, f"The slices were already brought to one time, {VOLUME_LEVEL}")
        return np.zeros(n_slices), "none"
    offsets_s = sidecar.numbers("SliceTiming")
    if offsets_s is not None:
        _check_slice_timing(sidecar, offsets_s, storage, interval_s)
        if np.ptp(offsets_s) > 0:
            return offsets_s, "sidecar"
    found = "There is no SliceTiming" if offsets_s is None else "SliceTiming gives every slice the same time"
    if slice_order in (None, "auto"):
        return np.zeros(n_slices), "unknown"
    if slice_order == "none":
        warnings.append(remark(Code.NO_SLICE_TIMES, f"{found}, and --slice-order is none, {VOLUME_LEVEL}"))
        return np.zeros(n_slices), "none"
    bands = round(sidecar.hint("MultibandAccelerationFactor") or 1) or 1
    is_siemens = str(sidecar.fields.get("Manufacturer")).lower().startswith("siemens")
    if is_siemens and bands > 1 and n_slices // bands % 2 == 0 and str(slice_order).startswith("interleaved"):
        warn(
            warnings,
            Code.ORDER_UNLIKELY,
            f"Siemens' multiband sequences do not use {slice_order} with an even number of excitations. Add "
            "SliceTiming, or pass --slice-order auto.",
        )
    warnings.append(
        remark(Code.ORDER_FROM_FLAG, f"{found}. Slice times were derived from --slice-order {slice_order}.")
    )
    return _offsets_from_order(sidecar, str(slice_order), n_slices, interval_s), "flag"


def _check_slice_timing(sidecar: Sidecar, offsets_s: np.ndarray, storage: Storage, interval_s: float) -> None:
    if len(offsets_s) != storage.shape[2]:
        fitting = [
            name for name, size in zip("ijk", storage.stored_shape, strict=True) if size == len(offsets_s)
        ]
        cause = (
            f"If the slices lie along {' or '.join(fitting)}, say so in SliceEncodingDirection."
            if fitting
            else "The image was probably cropped, or the sidecar is another protocol's. Correct the list."
        )
        raise sidecar.refuse(
            f"SliceTiming has {len(offsets_s)} entries for {storage.shape[2]} slices along "
            f"{'ijk'[storage.slice_axis]}. {cause}"
        )
    if offsets_s.min() < 0:
        found = offsets_s.min()
        cause = "The times probably count from a reference slice, not from the volume's onset."
    elif offsets_s.max() >= interval_s:
        found, cause = offsets_s.max(), _why_too_late(offsets_s, interval_s)
    elif (spacing_s := _spacing_s(offsets_s)) < _SHORTEST_EXCITATION_S:
        raise sidecar.refuse(
            f"SliceTiming has a slice every {1000 * spacing_s:.2g} ms, which no scanner can read out. The times "
            "were probably divided by 1000 twice, or by the wrong number. Correct the sidecar."
        )
    else:
        return
    raise sidecar.refuse(
        f"SliceTiming holds {found:g}. Expected seconds from 0 to under the repetition time of "
        f"{interval_s:g} s. {cause} Correct the sidecar."
    )


def _spacing_s(offsets_s: np.ndarray) -> float:
    """The time that one excitation has, at the most. Slices that were excited together differ by rounding alone."""
    times_s = np.unique(offsets_s)
    if len(times_s) <= 3:
        return math.inf
    steps_s = np.diff(times_s)
    between = steps_s[steps_s > SAME_EXCITATION_S]
    is_rounding = len(between) > 0 and np.ptp(times_s) - between.sum() <= SAME_EXCITATION_S * (
        len(between) + 1
    )
    return float(np.median(between if is_rounding else steps_s))


def _why_too_late(offsets_s: np.ndarray, interval_s: float) -> str:
    if np.array_equal(np.sort(offsets_s) - offsets_s.min(), np.arange(len(offsets_s))):
        return "These are probably slice numbers, not times."
    if 10 * interval_s < offsets_s.max() < 1000 * interval_s:
        return "The times are probably in milliseconds."
    return "Either RepetitionTime is wrong, or the times belong to another protocol."


def _offsets_from_order(sidecar: Sidecar, slice_order: str, n_slices: int, interval_s: float) -> np.ndarray:
    """Evenly spaced times over the part of the interval in which the scanner acquires."""
    bands = round(sidecar.hint("MultibandAccelerationFactor") or 1) or 1
    if n_slices % bands:
        raise sidecar.refuse(
            f"{n_slices} slices do not divide into the {bands} bands of MultibandAccelerationFactor, so "
            "--slice-order cannot time them. Add SliceTiming to the sidecar."
        )
    duration_s = _acquisition_duration_s(sidecar, interval_s)
    if duration_s * bands / n_slices < _SHORTEST_EXCITATION_S:
        raise sidecar.refuse(
            f"no scanner excites {n_slices // bands} times in {duration_s:g} s, so --slice-order cannot time the "
            "slices. Check RepetitionTime, and add MultibandAccelerationFactor or SliceTiming."
        )
    return SliceOrder(slice_order, n_slices, n_slices // bands).offsets_s(duration_s)


def _stated_duration_s(sidecar: Sidecar, interval_s: float) -> float | None:
    """How long the scanner takes over one volume, where the sidecar says so."""
    # Converters also write the length of the whole run as AcquisitionDuration.
    for duration_s in map(sidecar.hint, ("FrameAcquisitionDuration", "AcquisitionDuration")):
        if duration_s is not None and duration_s <= interval_s * (1 + 1e-6):
            return duration_s
    delay_s = sidecar.number("DelayTime")
    if delay_s is None or "VolumeTiming" in sidecar.fields:
        return None
    if not 0 <= delay_s < interval_s:
        if sidecar.fields.get("SliceTiming"):  # which makes it needless
            return None
        raise sidecar.refuse(
            f"DelayTime is {delay_s:g}. Expected seconds, from 0 to under the repetition time of {interval_s:g} s. "
            "Correct the sidecar."
        )
    return interval_s - delay_s


def _acquisition_duration_s(sidecar: Sidecar, interval_s: float) -> float:
    duration_s = _stated_duration_s(sidecar, interval_s)
    if duration_s is None and "VolumeTiming" in sidecar.fields:
        raise sidecar.refuse(
            "--slice-order needs the time that one volume takes. Expected a FrameAcquisitionDuration within "
            f"{interval_s:g} s. Add that, or SliceTiming, to the sidecar."
        )
    return duration_s or interval_s
