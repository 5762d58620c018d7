"""One pose for each volume, against a template of the run itself: the start, the yardstick and the fallback."""

from itertools import pairwise

import numpy as np

from hmt_bids.geometry import MM_AND_DEGREE, matrix_from_pose, pose_from_matrix, transform
from hmt_bids.images import Series, Volume
from hmt_bids.reconstruction.learning import FINAL, MIDDLING, learn_template, slice_weights
from hmt_bids.reconstruction.placement import voxel_from_pixel
from hmt_bids.registration.masks import epi_brain_mask
from hmt_bids.tracking.fitting import Fitter
from hmt_bids.tracking.slice_fit import SliceFit
from hmt_bids.tracking.smoother import apply_each
from hmt_bids.tracking.tiles import Tiles, choose_tiles
from hmt_bids.tracking.trust import coverage

_LONGEST_STEP = 4.0
_MOST_STEPS = 12
_SETTLED = 0.3


def start(series: Series, seed: int) -> tuple[Fitter, np.ndarray, SliceFit]:
    """Rough poses against the quietest volume, re-expressed about the run's median pose, which becomes the boldref."""
    acquisition = series.acquisition
    some = series.data[..., series.dummy_scans :: max(1, acquisition.n_volumes // 30)]
    mean = Volume(some.mean(axis=-1), series.affine)
    brain = epi_brain_mask(mean)
    centre = transform(series.affine, np.argwhere(brain).mean(axis=0))
    tiles = choose_tiles(mean, brain, acquisition.n_slices / len(acquisition.groups), seed)

    weights = slice_weights(series) * (np.arange(acquisition.n_volumes) == _quietest_volume(series))[:, None]
    unmoved = np.broadcast_to(np.eye(4), (acquisition.n_volumes, 1, 4, 4))
    model = learn_template(
        series, voxel_from_pixel(unmoved, series.affine, np.arange(acquisition.n_slices)), weights
    )
    fitter = Fitter(series, brain, centre, tiles, model, 1.0, coverage(model.template))

    poses = np.zeros((acquisition.n_volumes, 6))
    for _ in range(_MOST_STEPS):
        before = poses
        poses, _, fit = improve(fitter, poses, tiles.sparse)
        if np.abs(poses - before).max() < _SETTLED:
            break
    matrices = matrix_from_pose(poses * MM_AND_DEGREE, centre)
    median = matrix_from_pose(np.median(poses[series.dummy_scans :], axis=0) * MM_AND_DEGREE, centre)
    return fitter, pose_from_matrix(np.linalg.solve(median, matrices), centre) / MM_AND_DEGREE, fit


def settle(fitter: Fitter, poses: np.ndarray, fit: SliceFit) -> tuple[Fitter, np.ndarray]:
    """From rough poses to good ones, for a run that gets no slice-level tracking."""
    fitter = fitter.with_template(poses, fitter.weights(fit), MIDDLING)
    for _ in range(2):
        poses, _, fit = improve(fitter, poses, fitter.tiles.coarse)
    weights = fitter.weights(fit)
    fitter = (
        fitter.with_shading(poses, weights)
        .with_template(poses, weights, FINAL)
        .with_steadiness(poses, weights)
    )
    return fitter, improve(fitter, poses, fitter.tiles.fine)[0]


def improve(fitter: Fitter, poses: np.ndarray, tiles: Tiles) -> tuple[np.ndarray, np.ndarray, SliceFit]:
    """One Gauss-Newton step: new poses (volumes, 6), their variances, and the fit at the old ones."""
    fit = fitter.fit(poses, tiles)
    measured = fitter.measure(poses, fit)
    covariance = np.linalg.inv(measured.curvature + np.eye(6) / _LONGEST_STEP**2)
    step = apply_each(covariance, measured.slope)
    step /= np.maximum(1.0, np.abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP)
    return poses + step, np.einsum("naa->na", covariance), fit


def _quietest_volume(series: Series) -> int:
    """Among those that lack the fewest slices, the steady-state volume most like both its neighbours."""
    thinned = series.data.T[series.dummy_scans :, :, ::3, ::3]
    steps = np.array([np.abs(after - before).mean() for before, after in pairwise(thinned)])
    unrest = np.r_[steps[0], steps] + np.r_[steps, steps[-1]]
    return series.dummy_scans + int(np.lexsort((unrest, -series.usable[series.dummy_scans :].sum(axis=1)))[0])
