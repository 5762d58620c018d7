"""Unsigned values that were stored as signed ones, so that the brightest wrapped around to negative."""

import numpy as np
from nibabel.nifti1 import Nifti1Header

from hmt_bids.core.notes import Code, Note


def unwrap(data: np.ndarray, header: Nifti1Header) -> int:
    """Put them right in place, in a magnitude image (i, j, k[, volume]), and count them.

    It is certain where the values span the type's range, and unwrapping joins them up with their neighbours.
    The file may since have been converted to floats.
    """
    slope, intercept = header.get_slope_inter()
    slope, zero = slope or 1.0, intercept or 0.0
    span = slope * 2 ** (8 if header.get_data_dtype() == np.int8 else 16)
    lowest = np.fmin.reduce(data, axis=None)
    if slope < 0 or not zero - 0.5001 * span <= lowest < zero - span / 4:
        return 0
    if not zero + span / 4 < np.fmax.reduce(data, axis=None) < zero + span / 2:
        return 0
    volumes = data.T if data.ndim == 4 else data.T[None]
    worst = np.nan_to_num(volumes[np.argmax([np.count_nonzero(each < zero) for each in volumes])])
    before, after = (
        np.abs(np.diff(each)).sum(dtype=float) for each in (worst, worst + span * (worst < zero))
    )
    if after >= before:
        return 0
    count = 0
    for volume in volumes:
        wrapped = volume < zero
        volume[wrapped] += span
        count += int(wrapped.sum())
    return count


def overflow_note(name: str, count: int) -> list[Note]:
    found = f"{name} has an integer overflow: {count:,} unsigned values were stored as signed ones, and wrapped around."
    return [Note(Code.INTEGER_OVERFLOW, f"{found} They were unwrapped.")] if count else []
