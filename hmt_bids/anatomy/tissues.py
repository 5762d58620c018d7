"""Gray matter, white matter and CSF, from a T1w's intensities and the template's priors."""

import numpy as np
from scipy import ndimage, special

from hmt_bids.anatomy.template import STANDARD_GRID, standard_brain, standard_priors
from hmt_bids.anatomy.warp import Warp
from hmt_bids.core.geometry import grid_points, voxel_sizes
from hmt_bids.core.images import Volume
from hmt_bids.numerics.separable import gaussian
from hmt_bids.numerics.threads import in_threads
from hmt_bids.registration.masks import dilated, eroded
from hmt_bids.registration.volumes import sample

# Lets intensity overrule the priors where the subject's folds or ventricles are not the template's.
_PRIOR_FLOOR = 0.15
_NEIGHBOURS_MM = 1.0
_NEIGHBOUR_WEIGHT = 2.0

#: A rounded box in standard space that holds the basal ganglia, the thalamus and the nuclei of the midbrain.
_DEEP_CENTRE_MM, _DEEP_REACH_MM = np.array([[0, -7, 2], [38, 34, 22]], np.float32)
#: There, the prior at which white matter becomes possible, and that at which it may be certain.
_DEEP_WHITE_PRIORS = (0.7, 0.95)

_LARGE_CAVITY_ML = 7.0
_SYLVIAN_MM = 32.0  # from the midline: beyond it the template's fluid is in fissures, not ventricles


def classify(t1w: Volume, brain: np.ndarray, priors: np.ndarray) -> np.ndarray:
    """Probabilities (3, i, j, k) of gray, white and CSF, from their priors (3, voxels in the brain).

    The model is a mixture of three Gaussians, in which each voxel leans toward its neighbours' classes.
    """
    values, log_priors = t1w.data[brain], np.log(priors + _PRIOR_FLOOR)
    some = slice(None, None, len(values) // 50_000 + 1)
    means, deviation = _fit_mixture(values[some], log_priors[:, some])
    evidence = log_priors + _log_likelihood(values, means.astype(np.float32), float(deviation))
    shares, sigmas = np.zeros((3, *brain.shape), np.float32), _NEIGHBOURS_MM / voxel_sizes(t1w.affine)
    inside = special.softmax(evidence, axis=0)

    def from_neighbours(tissue: int) -> np.ndarray:
        shares[tissue][brain] = inside[tissue]
        return gaussian(shares[tissue], sigmas, truncate=2)[brain]

    for _ in range(2):
        inside = special.softmax(
            evidence + _NEIGHBOUR_WEIGHT * np.array(in_threads(from_neighbours, range(3))), axis=0
        )
    for share, own in zip(shares, inside, strict=True):
        share[brain] = own
    return shares


def most_white(standard_points: np.ndarray, white_prior: np.ndarray) -> np.ndarray:
    """The largest share of white matter that points (n, 3) may have.

    The putamen and thalamus are nearly as bright as white matter, and the pallidum is as bright. So around them the
    template decides, and elsewhere the subject's own intensity does.
    """
    squares = np.square((standard_points.astype(np.float32) - _DEEP_CENTRE_MM) / _DEEP_REACH_MM)
    beyond = np.einsum("ni,ni->n", squares, squares) - 1
    low, high = _DEEP_WHITE_PRIORS
    return np.clip(np.maximum((white_prior - low) / (high - low), 1.5 * beyond), 0, 1)


def cavities(csf: Volume, warp: Warp) -> Volume | None:
    """In standard space, with a margin: large bodies of fluid, thicker than a sulcus and away from the ventricles."""
    shape, affine = STANDARD_GRID
    points = grid_points(shape, affine)
    fluid = sample(csf, warp.t1w_points(points))
    ventricles = (standard_priors()[2].data > 0.5) & eroded(standard_brain().data, affine, 8.0)
    ventricles &= np.abs(points[..., 0]) < _SYLVIAN_MM
    thick = eroded(fluid > 0.7, affine, 2.9) & ~dilated(ventricles, affine, 8.0)
    bodies, _ = ndimage.label(dilated(thick, affine, 3.5) & (fluid > 0.5))
    large = np.bincount(bodies.ravel()) * np.linalg.det(affine) / 1e3 > _LARGE_CAVITY_ML
    large[0] = False
    return Volume(dilated(large[bodies], affine, 6.0), affine) if large.any() else None


def _fit_mixture(values: np.ndarray, log_priors: np.ndarray) -> tuple[np.ndarray, float]:
    """Means (3, 1) and one deviation, by expectation-maximisation.

    With a deviation of its own, gray matter would swallow the mixed voxels on both of its sides.
    """
    values = np.clip(values, *np.percentile(values, [0.5, 99.5])).astype(float)
    means, deviation = np.percentile(values, [[45], [85], [4]]), values.std() / 3
    for _ in range(20):
        shares = special.softmax(log_priors + _log_likelihood(values, means, deviation), axis=0) + 1e-9
        means = (shares * values).sum(axis=1, keepdims=True) / shares.sum(axis=1, keepdims=True)
        deviation = np.sqrt((shares * (values - means) ** 2).sum() / len(values))
    return means, deviation


def _log_likelihood(values: np.ndarray, means: np.ndarray, deviation: float) -> np.ndarray:
    return -0.5 * ((values - means) / max(deviation, 1e-6 * means.max())) ** 2
