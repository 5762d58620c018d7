"""Corrected thresholds, and the table of the clusters that pass them."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special, stats

from hmt_bids.core.geometry import transform

#: The false discovery rate of a run or subject, and the family-wise error rate of a group.
CORRECTED_ALPHA = 0.05


@dataclass(frozen=True)
class Thresholds:
    """On ``|z|``, two-sided."""

    fdr: float  # Benjamini-Hochberg; Bonferroni's where no voxel passes
    bonferroni: float
    n_tests: int

    def bonferroni_p(self, z: np.ndarray) -> np.ndarray:
        return np.minimum(2 * self.n_tests * special.ndtr(-np.abs(z, dtype=np.float64)), 1.0)


def corrected_thresholds(z: np.ndarray) -> Thresholds:
    """Thresholds for the z values (n,) of the voxels that were tested."""
    adjusted = stats.false_discovery_control(2 * special.ndtr(-np.abs(z, dtype=np.float64)))
    # The critical value of the last voxel that passes, which also serves maps on other grids.
    ranks = np.array([max(np.count_nonzero(adjusted <= CORRECTED_ALPHA), 1), 1])
    fdr, bonferroni = -special.ndtri(CORRECTED_ALPHA * ranks / max(len(z), 1) / 2)
    return Thresholds(float(fdr), float(bonferroni), len(z))


def label_clusters(z: np.ndarray) -> np.ndarray:
    """Number the groups of non-zero voxels of one sign that share faces, from 1."""
    positive, count = ndimage.label(z > 0)
    negative, _ = ndimage.label(z < 0)
    return np.where(negative > 0, negative + count, positive)


def cluster_table(
    thresholded_z: np.ndarray, affine: np.ndarray, at_peak: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """One row for each cluster, the highest peak first. ``at_peak`` are further maps to read there.

    nilearn's table has subpeaks and text columns, and gives no peak voxel at which to read other maps.
    """
    voxels = np.argwhere(thresholded_z)
    voxels = voxels[np.argsort(-np.abs(thresholded_z[tuple(voxels.T)]), kind="stable")]
    members = label_clusters(thresholded_z)[tuple(voxels.T)]
    _, first, sizes = np.unique(members, return_index=True, return_counts=True)
    order = np.argsort(first)
    peaks, sizes = voxels[first[order]], sizes[order]
    x, y, z = transform(affine, peaks).T
    return {
        "cluster": np.arange(1, len(peaks) + 1),
        "x": x.round(1),
        "y": y.round(1),
        "z": z.round(1),
        "peak_z": thresholded_z[tuple(peaks.T)],
        "voxels": sizes,
        "volume_mm3": (sizes * abs(np.linalg.det(affine))).round(),
        **{name: values[tuple(peaks.T)] for name, values in at_peak.items()},
    }
