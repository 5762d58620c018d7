"""Slice-time correction, with each voxel's own times: a moving voxel is measured by different slices."""

from collections.abc import Sequence

import numpy as np

from hmt_bids.numerics.compiled import kernel

REACH = 2  # volumes on each side


def at_reference_time(
    values: Sequence[np.ndarray], offsets: Sequence[np.ndarray], onsets: np.ndarray, reference_s: float
) -> np.ndarray:
    """The middle of five volumes, ``reference_s`` after its onset.

    Each voxel's offsets count from its volume's onset. At the ends of a run, repeat the first or last volume.
    """
    out = np.empty_like(values[REACH])
    since = (onsets - onsets[REACH] - reference_s).astype(np.float32)
    _hermite(tuple(values), tuple(offsets), since, out)
    return out


@kernel
def _hermite(
    values: tuple[np.ndarray, ...], offsets: tuple[np.ndarray, ...], onsets: np.ndarray, out: np.ndarray
) -> None:
    """A cubic with central differences for derivatives, which stays calm when two samples nearly coincide in time."""
    v0, v1, v2, v3, v4 = values
    o0, o1, o2, o3, o4 = offsets
    s0, s1, s2, s3, s4 = onsets[0], onsets[1], onsets[2], onsets[3], onsets[4]
    zero, one, tiny = np.float32(0), np.float32(1), np.float32(1e-6)
    for n in range(len(out)):
        t0, t1, t2, t3, t4 = s0 + o0[n], s1 + o1[n], s2 + o2[n], s3 + o3[n], s4 + o4[n]
        y0, y1, y2, y3, y4 = v0[n], v1[n], v2[n], v3[n], v4[n]
        late = t2 > zero
        ta, tb, tc, td = (t0, t1, t2, t3) if late else (t1, t2, t3, t4)
        ya, yb, yc, yd = (y0, y1, y2, y3) if late else (y1, y2, y3, y4)
        gap = tc - tb
        t = min(max(-tb / max(gap, tiny), zero), one)
        leave, arrive = (yc - ya) * gap / max(tc - ta, tiny), (yd - yb) * gap / max(td - tb, tiny)
        rise = yc - yb
        out[n] = yb + t * rise + t * (one - t) * ((one - t) * (leave - rise) + t * (rise - arrive))
