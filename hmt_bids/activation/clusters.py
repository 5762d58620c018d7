"""The tables of a thresholded map's clusters, and of their peaks."""

import numpy as np
from scipy import ndimage

from hmt_bids.core.geometry import transform

#: As in SPM: up to so many peaks of a cluster, each at least so far from the higher ones.
MOST_PEAKS, PEAKS_APART_MM = 3, 8.0

Table = dict[str, np.ndarray]


def label_clusters(z: np.ndarray) -> np.ndarray:
    """Number the groups of non-zero voxels of one sign that share faces, from 1."""
    positive, count = ndimage.label(z > 0)
    negative, _ = ndimage.label(z < 0)
    return np.where(negative > 0, negative + count, positive)


def cluster_tables(
    thresholded_z: np.ndarray, affine: np.ndarray, at_peak: Table, least_mm3: float = 0.0
) -> tuple[Table, Table, int]:
    """A row for each cluster, the highest peak first; a row for each peak; and how many clusters were too small.

    ``at_peak`` are further maps to read there. nilearn's table gives no peak voxel at which to read them.
    """
    labels, height = label_clusters(thresholded_z), np.abs(thresholded_z)
    counts, voxel_mm3 = np.bincount(labels.ravel()), abs(np.linalg.det(affine))
    large = counts * voxel_mm3 >= least_mm3 * (1 - 1e-6)
    members = np.argwhere((labels > 0) & large[labels])
    members = members[np.argsort(-height[tuple(members.T)], kind="stable")]
    own, is_maximum = labels[tuple(members.T)], np.ones(len(members), bool)
    padded_labels, padded_height = np.pad(labels, 1), np.pad(height, 1)
    for step in np.ndindex(3, 3, 3):
        beside = tuple((members + step).T)
        is_maximum &= (padded_labels[beside] != own) | (padded_height[beside] <= height[tuple(members.T)])

    found: dict[int, list[np.ndarray]] = {}
    for voxel, label in zip(members[is_maximum], own[is_maximum].tolist(), strict=True):
        higher = found.setdefault(label, [])
        distances = (np.linalg.norm(affine[:3, :3] @ (voxel - each)) for each in higher)
        if len(higher) < MOST_PEAKS and all(each >= PEAKS_APART_MM for each in distances):
            higher.append(voxel)
    rows = [
        (number, rank, *voxel)
        for number, own in enumerate(found.values(), 1)
        for rank, voxel in enumerate(own, 1)
    ]
    cluster, peak, *place = np.array(rows, int).reshape(-1, 5).T
    positions = dict(zip("xyz", transform(affine, np.column_stack(place)).round(1).T, strict=True))
    where, sizes = {"cluster": cluster, **positions, "peak_z": thresholded_z[*place]}, counts[labels[*place]]
    read = {name: values[*place] for name, values in at_peak.items()}
    clusters = where | {"voxels": sizes, "volume_mm3": (sizes * voxel_mm3).round()} | read
    return (
        {name: values[peak == 1] for name, values in clusters.items()},
        {"cluster": cluster, "peak": peak} | where | read,
        int(np.count_nonzero(~large[1:])),
    )
