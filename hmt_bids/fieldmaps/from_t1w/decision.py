"""Whether the T1w shows a run's distortion, along which axis, and the field if it does."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from hmt_bids.core.acquisition import PhaseEncoding
from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.core.images import Volume
from hmt_bids.fieldmaps.from_t1w.fit import Direction, Estimate, Fitter
from hmt_bids.fieldmaps.from_t1w.head import Head
from hmt_bids.model.distortion import Distortion, T1wField
from hmt_bids.numerics.threads import FEW_THREADS, in_threads
from hmt_bids.registration.volumes import resampled

LEAST_COVERAGE = 0.7  # of the brain
_USUAL_MM_PER_HZ = 0.1
_BLOCK = 5  # points of the lattice along the side of a block that is held out
_SCORED_BELOW_MM = 6.0
_LEAST_GAIN, _LEAST_T = 0.004, 2.5
_CLEAR_AXIS = 2.0  # how many times the other's gain it takes to choose an axis


class DeclinedError(Exception):
    """The message says why."""


def field_from_t1w(
    head: Head,
    reference: Volume,
    t1w_from_boldref: np.ndarray,
    axis: int | None,
    encoding: PhaseEncoding | None,
    tesla: float,
) -> T1wField:
    """``axis`` is the phase-encoding axis if anything has shown it, and ``encoding`` what the sidecar gives."""
    fitter = Fitter(head, reference, np.linalg.inv(t1w_from_boldref))
    if (coverage := fitter.in_view[head.in_brain].mean()) < LEAST_COVERAGE:
        raise DeclinedError(f"the run covers {coverage:.0%} of the brain, and {LEAST_COVERAGE:.0%} is needed")
    sizes = voxel_sizes(reference.affine)
    known = bool(encoding and encoding.readout_s)
    mm_per_hz = _USUAL_MM_PER_HZ * (encoding.sign if encoding else 1)
    if encoding and known:
        mm_per_hz = encoding.voxels_per_hz * sizes[encoding.axis] * tesla / 3

    rigid, *bent = _held_out_scores(fitter, [None, Direction(0, mm_per_hz), Direction(1, mm_per_hz)])
    axis = _vouched_axis([each - rigid for each in bent], axis)
    everywhere = np.ones(len(head.points), bool)
    fits = [
        fitter.fit(everywhere, Direction(axis, sign * mm_per_hz)) for sign in ((1,) if encoding else (1, -1))
    ]
    found = min(
        fits, key=lambda each: np.sum((each.weights - fitter.prior.usual) ** 2)
    )  # the likelier polarity
    assert found.direction
    hz, voxels_per_hz = (
        _on_grid(fitter, found, reference),
        found.direction.mm_per_hz / sizes[axis] * 3 / tesla,
    )
    used = PhaseEncoding(axis, 1 if voxels_per_hz > 0 else -1, abs(voxels_per_hz))
    distortion = Distortion(replace(hz, data=hz.data * np.float32(tesla / 3)), used)
    return T1wField(distortion, known, (float(rigid.sum()), float(bent[axis].sum())))


def _held_out_scores(fitter: Fitter, directions: list[Direction | None]) -> list[np.ndarray]:
    """For each, every block's part of the correlation between the two images' detail.

    The blocks alternate as on a chessboard, and each is scored by a fit to the other colour.
    """
    head = fitter.head
    cells = np.argwhere(head.lattice.data) // _BLOCK
    white, scored = (
        cells.sum(axis=1) % 2 == 0,
        fitter.in_view & head.sound & (head.depth_mm > _SCORED_BELOW_MM),
    )
    blocks = np.unique(cells[scored], axis=0, return_inverse=True)[1].ravel()
    t1w = _detail(head, scored, fitter.t1w_values)

    def products(direction: Direction | None) -> np.ndarray:
        values = np.empty(len(cells))
        for half in (white, ~white):
            values[~half] = fitter.corrected(fitter.fit(half, direction), np.flatnonzero(~half))
        return np.bincount(blocks, _detail(head, scored, values) * t1w) / scored.sum()

    scores = in_threads(products, directions, FEW_THREADS)
    return [each * np.sign(scores[0].sum()) for each in scores]  # most runs have the T1w's contrast reversed


def _detail(head: Head, scored: np.ndarray, values: np.ndarray) -> np.ndarray:
    """What differs from the neighbours, at unit variance, and clipped so that no vessel decides."""
    inside, image = head.lattice.data.copy(), np.zeros(head.lattice.data.shape)
    inside[head.lattice.data] = scored
    image[inside] = values[scored]
    total, share = (ndimage.gaussian_filter(each, 1.0)[inside] for each in (image, inside.astype(float)))
    detail = values[scored] - total / share
    limit = 3 * np.median(np.abs(detail))
    detail = np.clip(detail, -limit, limit)
    return detail / (detail.std() or 1.0)


def _vouched_axis(gains: list[np.ndarray], axis: int | None) -> int:
    """The readout axis has no distortion, so what a field gains along it is what any bending would."""
    totals, given = [each.sum() for each in gains], axis is not None
    axis = int(np.argmax(totals)) if axis is None else axis
    other_is_better = totals[1 - axis] > max(totals[axis], _LEAST_GAIN)
    if other_is_better:
        raise DeclinedError(
            "bending it across the phase-encoding axis fits the T1w better than along it. Check its "
            "PhaseEncodingDirection"
        )
    if not totals[axis] > max(_LEAST_GAIN, _LEAST_T * np.linalg.norm(gains[axis])):
        raise DeclinedError("no field improved its fit to the T1w on tissue that the estimate had not used")
    if not given and totals[axis] < _CLEAR_AXIS * totals[1 - axis]:
        raise DeclinedError(
            "it has no PhaseEncodingDirection, and does not show the axis clearly. Add that key"
        )
    return axis


def _on_grid(fitter: Fitter, found: Estimate, reference: Volume) -> Volume:
    """The field in the brain. Around it, where it is steep and hardly seen, it is smoothed more with each step."""
    head, lattice = fitter.head, fitter.head.lattice
    hz, brain = np.zeros(lattice.data.shape, np.float32), lattice.data.copy()
    hz[lattice.data], brain[lattice.data] = fitter.prior.hz @ found.weights, head.in_brain
    hz = hz[tuple(ndimage.distance_transform_edt(~lattice.data, return_distances=False, return_indices=True))]
    steps = ndimage.distance_transform_edt(~brain)
    for beyond in range(4):
        hz = np.where(steps > beyond, ndimage.gaussian_filter(hz, 1.0), hz)
    placed = Volume(hz, found.boldref_from_t1w @ lattice.affine)
    return resampled(placed, reference.data.shape, reference.affine, extend=True)
