import numpy as np
import pytest
from nibabel.affines import from_matvec

from hmt_bids.anatomy.spaces import output_space, tissues_on
from hmt_bids.core.geometry import grid_points, transform
from hmt_bids.core.images import Volume
from hmt_bids.core.settings import STANDARD_SPACE
from tests.anatomy.phantoms import ball_anatomy, far_away

ANATOMY = ball_anatomy()
T1W_FROM_BOLDREF = far_away(2)
SHAPE = (32, 34, 24)
SAGITTAL = from_matvec(np.array([[0, 0, 4.0], [3, 0, 0], [0, 3, 0]]), [-46, -46, -50])  # in the T1w's world
BOLDREF = Volume(np.zeros(SHAPE), np.linalg.inv(T1W_FROM_BOLDREF) @ SAGITTAL)
T1W_POINTS = grid_points(SHAPE, SAGITTAL)


def space(name):
    return output_space(name, BOLDREF, ANATOMY, T1W_FROM_BOLDREF)


@pytest.mark.parametrize(("name", "expected"), [("T1w", [10, 6, -8]), (STANDARD_SPACE, [5, 9, -11])])
def test_a_blob_lands_where_the_transforms_put_it(name, expected):
    blob = np.exp(-np.square(T1W_POINTS - [10, 6, -8]).sum(axis=-1) / 50)
    grid = space(name)
    moved = grid.resample(Volume(blob, BOLDREF.affine))
    centre = transform(grid.affine, np.average(np.argwhere(moved > 0), 0, moved[moved > 0]))
    np.testing.assert_allclose(centre, expected, atol=0.05)


def test_t1w_grid_is_upright_has_the_runs_voxels_and_holds_the_brain():
    grid = space("T1w")
    np.testing.assert_allclose(grid.affine[:3, :3], np.diag([4, 3, 3]))
    corners = transform(grid.affine, np.array([[0, 0, 0], np.subtract(grid.points.shape[:3], 1)]))
    assert (np.abs(corners) > 40).all() and (np.abs(corners) < 52).all()


def test_values_outside_a_mask_do_not_reach_its_edge():
    mask, grid = np.linalg.norm(T1W_POINTS, axis=-1) < 25, space(STANDARD_SPACE)
    moved = grid.resample(Volume(np.where(mask, 7.0, np.nan), BOLDREF.affine), within=mask)
    moved_mask = grid.resample_mask(Volume(mask, BOLDREF.affine))
    np.testing.assert_allclose(moved, 7.0 * moved_mask, rtol=1e-5)
    assert 8 * moved_mask.sum() == pytest.approx(4 / 3 * np.pi * 25**3, rel=0.03)


def test_tissue_shares_are_means_over_the_runs_voxels():
    _, white, _ = tissues_on(BOLDREF, ANATOMY, T1W_FROM_BOLDREF)
    offsets = np.random.default_rng(0).uniform(-0.5, 0.5, (200, 3)) * [4, 3, 3]
    expected = np.mean([np.linalg.norm(T1W_POINTS + offset, axis=-1) < 20 for offset in offsets], axis=0)
    edge = (expected > 0) & (expected < 1)
    assert np.abs(white - expected)[edge].mean() < 0.1  # the ball's own voxels make its surface rough
    assert 36 * white.sum() == pytest.approx(6 * ANATOMY.white.sum(), rel=0.01)
