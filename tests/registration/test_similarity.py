import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, stats

from hmt_bids.core.geometry import MM_AND_DEGREE, grid_points, matrix_from_pose, transform
from hmt_bids.core.images import Volume
from hmt_bids.registration.masks import dilated, epi_brain_mask, eroded
from hmt_bids.registration.similarity import Samples, Target, similarity, similarity_of_poses
from tests import blobs

POINTS = grid_points(blobs.SHAPE, blobs.AFFINE)
HEAD = Volume(blobs.head(POINTS), blobs.AFFINE)
REFERENCE = Target.of(HEAD, 0, 1400)


def plain_numpy(points, samples, matrix, bins):
    voxels = transform(np.linalg.inv(HEAD.affine) @ matrix, points)
    level = ndimage.map_coordinates(HEAD.data.clip(0, 1400) / 1400, voxels.T, order=1, mode="nearest") * (
        bins - 1
    )
    shares = np.maximum(1 - np.abs(level[:, None] - np.arange(bins)), 0)
    joint = np.eye(bins)[(samples.levels * bins).astype(int)].T @ shares
    marginal, both = stats.entropy(joint.sum(0)) + stats.entropy(joint.sum(1)), stats.entropy(joint.ravel())
    return {"mi": marginal - both, "nmi": marginal / both}


@settings(max_examples=25)
@given(st.integers(0, 1000), st.integers(30, 900), st.integers(4, 48), st.sampled_from(["mi", "nmi"]))
def test_the_kernel_agrees_with_plain_numpy(seed, count, bins, measure):
    rng = np.random.default_rng(seed)
    points = rng.uniform(-80, 80, (count, 3))  # some lie outside the image
    samples = Samples.of(points, blobs.head(points) + rng.normal(0, 50, count), 0, 1400)
    matrices = matrix_from_pose(rng.normal(0, 5, (3, 6)) * MM_AND_DEGREE, np.zeros(3))
    expected = [plain_numpy(points, samples, matrix, bins)[measure] for matrix in matrices]
    np.testing.assert_allclose(similarity(REFERENCE, samples, matrices, bins, measure), expected, atol=2e-3)


@settings(max_examples=25)
@given(st.integers(0, 1000), st.sampled_from(["mi", "nmi"]))
def test_poses_score_as_their_matrices_do(seed, measure):
    rng = np.random.default_rng(seed)
    points, centre = rng.uniform(-50, 50, (500, 3)), rng.normal(0, 20, 3)
    samples = Samples.of(points, blobs.head(points), 0, 1400)
    first, *poses = rng.normal(0, 15, (5, 6)) * MM_AND_DEGREE
    start = matrix_from_pose(first, np.zeros(3))
    expected = similarity(REFERENCE, samples, start @ matrix_from_pose(np.array(poses), centre), 16, measure)
    found = similarity_of_poses(REFERENCE, samples, centre, start, 16, measure)(np.array(poses))
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("measure", ["mi", "nmi"])
def test_another_contrast_matches_best_in_place_and_threads_change_nothing(measure):
    points = POINTS[:, :, 8:11].reshape(-1, 3)
    samples = Samples.of(points, np.cos(blobs.head(points) / 200), -1, 1)
    poses = np.vstack([np.zeros(6), np.random.default_rng(0).normal(0, 2, (99, 6))]) * MM_AND_DEGREE
    matrices = matrix_from_pose(poses, np.zeros(3))
    scores = similarity(REFERENCE, samples, matrices, measure=measure)
    assert scores.argmax() == 0
    assert scores[77] == similarity(REFERENCE, samples, matrices[77:78], measure=measure)[0]


def test_the_brain_mask_keeps_a_dark_centre_and_drops_a_separate_blob():
    radius = np.linalg.norm(POINTS / [52, 62, 36], axis=-1)
    image = HEAD.data * (0.3 + radius**2)  # as with a many-channel coil
    image[:3, :3, :3] = 1000
    mask = epi_brain_mask(Volume(image, blobs.AFFINE))
    assert mask[radius < 0.9].all()
    assert not mask[radius > 1.2].any()


@settings(max_examples=30)
@given(st.integers(0, 1000), st.floats(0.5, 15))
def test_masks_grow_and_shrink_as_scipys_distance_transform_says(seed, distance_mm):
    rng = np.random.default_rng(seed)
    sizes, mask = rng.uniform(1, 4, 3), rng.random(rng.integers(2, 14, 3)) < 0.03
    mask.flat[0] = True
    distances = ndimage.distance_transform_edt(~mask, sizes)
    clear = np.abs(distances - distance_mm) > 1e-3
    affine = np.diag([*sizes, 1])
    assert (dilated(mask, affine, distance_mm) == (distances <= distance_mm))[clear].all()
    assert (eroded(~mask, affine, distance_mm) == (distances > distance_mm))[clear].all()
