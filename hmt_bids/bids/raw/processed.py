"""Signs that a series is not the scanner's raw magnitude data, because something was already done to it."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from nibabel.nifti1 import Nifti1Header

from hmt_bids.bids.raw.timing import Sidecar
from hmt_bids.core.errors import BadDataError
from hmt_bids.core.notes import Code, Note

_USE_RAW = "Slice tracking needs the series as it was acquired. Use that, if you have it."
#: Of the brightest tissue, against the typical voxel's change between volumes. Noise alone gives 2, and phase 3.
_LEAST_SIGNAL_TO_NOISE = 4.0
_LEAST_CONTRAST = 0.05
_MOST_NEGATIVE, _MOST_CLIPPED = 1e-3, 5e-3  # shares of all values, and of the tissue's
#: Scanners interpolate within a slice, and so correlate its noise, but not from one slice to the next.
_MOST_NOISE_CORRELATION = 0.3
#: Successive changes of white noise correlate at -0.5.
_MOST_STEP_CORRELATION = 0.1
#: White noise's sixth differences have this many times the variance of its fourth ones. Raw slices keep over 0.9 of
#: that, and a cubic interpolation by half a volume leaves 0.81.
_WHITE_RATIO, _MOST_RETIMED_RATIO, _LEAST_UNMOVED_RATIO = 924 / 70, 0.87, 0.9
_TIMES_TESTED = 7

_DERIVED_TYPES = {"MOCO", "DERIVED"}
_DERIVED_KEYS = ("SliceTimingCorrected", "SkullStripped", "SpatialReference", "MotionCorrectionMethod")
_DERIVED_WORDS = re.compile(
    r"(?<!no)(?<!no[-_ ])moco|realign|warped|normali[sz]ed|smooth|conv\(|acq-fix", re.IGNORECASE
)


def declared_processing(sidecar: Sidecar, header: Nifti1Header) -> list[Note]:
    """A warning if the sidecar or the header says so."""
    fields, types = sidecar.fields, sidecar.fields.get("ImageType")
    signs = [
        f"the sidecar has {key}" for key in _DERIVED_KEYS if fields.get(key) not in (None, False, "false")
    ]
    signs += [
        f"ImageType has {kind}"
        for kind in map(str, types if isinstance(types, list) else ())
        if kind in _DERIVED_TYPES
    ]
    if str(fields.get("SeriesDescription")).startswith("MoCoSeries"):
        signs.append("SeriesDescription is MoCoSeries")
    if _DERIVED_WORDS.search(description := header["descrip"].item().decode("latin-1")):
        signs.append(f"the header's description is {description!r}")
    if int(header["sform_code"]) in (3, 4):
        signs.append("the header puts it in a template's space")
    found = f"The series seems to have been processed already: {', and '.join(signs)}. {_USE_RAW}"
    return [Note(Code.ALREADY_PROCESSED, found)] if signs else []


def check_shows_a_head(path: Path, sample: np.ndarray) -> None:
    """Refuse a ``sample_of`` a series that has no anatomy left to track."""
    varies = sample.min(axis=0) < sample.max(axis=0)
    if not varies.any():
        return
    lowest, typical, highest = np.percentile(sample.mean(axis=0)[varies], [2, 50, 98])
    before = np.unique(np.linspace(0, len(sample) - 2, _TIMES_TESTED).astype(int))
    noise = np.median(np.abs(sample[before + 1] - sample[before])[:, varies])
    if highest <= _LEAST_SIGNAL_TO_NOISE * noise or lowest < -highest / 2:
        found = "its mean was removed, or it is phase, or noise alone"
    elif highest - lowest < _LEAST_CONTRAST * abs(typical):
        found = "every voxel was scaled or shifted to one mean"
    else:
        return
    raise BadDataError(
        f"{path}: its mean image shows no head, so probably {found}. Expected raw magnitude images. "
        "Convert it again from the scanner's files."
    )


def apparent_processing(data: np.ndarray, sample: np.ndarray, levels: np.ndarray) -> list[Note]:
    """A warning from the values of the steady volumes with signal."""
    level = float(np.median(levels))
    signs = [*_in_values(sample, level), *_in_space(data, level), *_in_time(sample, level)]
    found = f"The series does not look like raw magnitude data: {', and '.join(signs)}. {_USE_RAW}"
    return [Note(Code.ALREADY_PROCESSED, found)] if signs else []


def was_retimed(data: np.ndarray) -> bool:
    """Interpolation in time takes the fastest changes out of the noise, of each slice by as much as it was moved."""
    if data.shape[3] < 16:
        return False
    ratios = []
    for rows in data.T[:40, :, ::3].swapaxes(0, 1):
        level = rows.mean(axis=0)[:, 1:-1]
        if not (level > 0).any():
            continue
        # Fine detail in the darker half is mostly noise, even where the head moves.
        detail = np.diff(rows, 2, axis=2)[:, (level > 0) & (level <= np.median(level[level > 0]))]
        fast = np.diff(detail, 4, axis=0)
        power, faster = np.square(fast[1:-1]).sum(axis=0), np.square(np.diff(fast, 2, axis=0)).sum(axis=0)
        if np.count_nonzero(power) > 50:
            ratios.append(np.median(faster[power > 0] / power[power > 0]) / _WHITE_RATIO)
    low, high = np.percentile(ratios or [1], [10, 90])
    return bool(low < _MOST_RETIMED_RATIO and high > _LEAST_UNMOVED_RATIO and high - low > 0.08)


def _in_values(sample: np.ndarray, level: float) -> Iterator[str]:
    if (negative := np.mean(sample < 0)) > _MOST_NEGATIVE:
        yield f"{negative:.1%} of its values are negative, as after interpolation or filtering"
    clipped = np.count_nonzero(sample == sample.max())
    if clipped > max(_MOST_CLIPPED * np.count_nonzero(sample > level / 2), 2 * len(sample)):
        yield f"its brightest tissue is clipped at {sample.max():g}"


def _in_space(data: np.ndarray, level: float) -> Iterator[str]:
    before = np.unique(np.linspace(0, data.shape[3] - 2, _TIMES_TESTED).astype(int))
    volumes = data.T[before]
    tissue, blank = volumes.mean(axis=0) > level / 2, ~volumes.any(axis=0)
    # A scanner blanks only what lies well outside the head.
    inner, outer = (
        np.concatenate(
            [(here[:, :, 1:] & there[:, :, :-1]).ravel(), (here[:, :, :-1] & there[:, :, 1:]).ravel()]
        ).sum()
        for here, there in ((tissue, blank), (tissue, ~tissue))
    )
    if inner > outer / 2 > 0:
        yield "all around the brain it is zero, as after masking or skull-stripping"
    # Motion also changes neighbours alike, but not in the background, and not in the quietest volumes.
    signs = np.sign(data.T[before + 1] - volumes).astype(np.int8)
    correlations = []
    for region in (tissue, ~tissue):
        for axis in range(3):
            steps, inside = np.moveaxis(signs, axis + 1, 1), np.moveaxis(region, axis, 0)
            products = (steps[:, 1:] * steps[:, :-1] * (inside[1:] & inside[:-1])).reshape(len(signs), -1)
            counts = np.count_nonzero(products, axis=1)
            correlations += list(
                np.sin(np.pi / 2 * products.sum(axis=1)[counts > 200] / counts[counts > 200])
            )
    if correlations and min(correlations) > _MOST_NOISE_CORRELATION:
        yield "its noise is correlated along all three axes, as after smoothing or resampling"


def _in_time(sample: np.ndarray, level: float) -> Iterator[str]:
    """The background's noise follows neither the head nor the blood, so only a filter can make it smooth."""
    if len(sample) < 20:
        return
    some = sample[:60].reshape(min(len(sample), 60), -1)[:, ::7]
    steps = np.diff(some[:, np.ptp(some, axis=0) > 0], axis=0) / level
    correlations = (steps[1:] * steps[:-1]).sum(axis=0) / np.square(steps).sum(axis=0)
    if len(correlations) and np.percentile(correlations, 10) > _MOST_STEP_CORRELATION:
        yield "its noise changes smoothly in time, as after a low-pass filter"
