"""Gray matter, white matter and CSF, from a T1w's intensities and the template's priors."""

import numpy as np
from scipy import ndimage, special

from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.core.images import Volume
from hmt_bids.numerics.threads import in_threads

# The priors keep deep gray matter, which is nearly as bright as white, in its class. The floor lets intensity
# overrule them where the subject's folds or ventricles are not the template's.
_PRIOR_FLOOR = 0.15
_NEIGHBOURS_MM = 1.0
_NEIGHBOUR_WEIGHT = 2.0


def classify(t1w: Volume, brain: np.ndarray, priors: np.ndarray) -> np.ndarray:
    """Probabilities (3, i, j, k) of gray, white and CSF, from their priors (3, voxels in the brain).

    The model is a mixture of three Gaussians, in which each voxel leans toward its neighbours' classes.
    """
    values, log_priors = t1w.data[brain], np.log(priors + _PRIOR_FLOOR)
    some = slice(None, None, len(values) // 50_000 + 1)
    means, deviation = _fit_mixture(values[some], log_priors[:, some])
    evidence = (log_priors + _log_likelihood(values, means, deviation)).astype(np.float32)
    shares = np.zeros((3, *brain.shape), np.float32)
    shares[:, brain] = special.softmax(evidence, axis=0)
    sigmas = _NEIGHBOURS_MM / voxel_sizes(t1w.affine)
    for _ in range(2):
        around = np.array(
            in_threads(lambda share: ndimage.gaussian_filter(share, sigmas, truncate=2)[brain], shares)
        )
        shares[:, brain] = special.softmax(evidence + _NEIGHBOUR_WEIGHT * around, axis=0)
    return shares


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
