from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from hmt_bids.core.geometry import grid_points, matrix_from_pose, pose_from_matrix, transform
from hmt_bids.core.images import Volume
from hmt_bids.evaluation.distance import mean_distance, t1w_distances, voxel_distances
from hmt_bids.evaluation.head import head_from_pair
from hmt_bids.evaluation.magnet import Magnet, dipole_tensor
from hmt_bids.evaluation.scenarios import SCENARIOS
from hmt_bids.evaluation.simulator import simulate
from hmt_bids.evaluation.trajectories import TRAJECTORIES, mouth_ml
from tests import blobs

SMALL = {"shape": (36, 40, 16), "voxel_mm": (4.0, 4.0, 4.0), "n_volumes": 12, "t1w_voxel_mm": (2.0, 2.0, 2.0)}


@pytest.fixture(scope="module")
def head():
    affine = np.array([[2.0, 0, 0, -75], [0, 2, 0, -85], [0, 0, 2, -55], [0, 0, 0, 1]])
    volume = Volume(blobs.head(grid_points((76, 86, 56), affine)), affine)
    return head_from_pair(volume, volume)


@pytest.fixture(scope="module")
def paper(head):
    return simulate(head, replace(SCENARIOS["paper"], noise=0, activation=0, blur_mm=0, **SMALL), seed=1)


def test_each_slice_shows_the_tissue_that_its_true_pose_points_at(paper):
    pixels, truth = grid_points(paper.scenario.shape, paper.series.affine), paper.motion
    for volume, k in ((0, 5), (7, 10)):
        tissue = blobs.head(
            transform(truth.t1w_from_boldref @ truth.boldref_from_scanner[volume, k], pixels[:, :, k])
        )
        assert np.corrcoef(tissue.ravel(), paper.series.data[:, :, k, volume].ravel())[0, 1] > 0.9995


def test_the_papers_motion_is_sized_as_in_the_paper(paper):
    unmoved = replace(paper.motion, poses=0 * paper.motion.poses)
    assert mean_distance(t1w_distances(unmoved, paper)) == pytest.approx(4.5, rel=0.05)


def test_distance_forgives_another_frame_but_not_in_t1w_space(paper):
    truth = paper.motion
    elsewhere = matrix_from_pose(np.array([3.0, 0, 4, 0, 0, 0]), truth.centre) @ truth.boldref_from_scanner
    moved = replace(truth, poses=pose_from_matrix(elsewhere, truth.centre))
    assert mean_distance(voxel_distances(moved, paper)) == pytest.approx(0, abs=1e-9)
    assert mean_distance(t1w_distances(moved, paper)) == pytest.approx(5)
    wobble = truth.poses + np.resize([1, -1], 12)[:, None, None] * np.array([0.3, 0, 0, 0, 0, 0])
    assert mean_distance(voxel_distances(replace(truth, poses=wobble), paper)) == pytest.approx(0.3, rel=0.02)


def test_a_still_run_is_steady_but_for_its_noise_and_its_task(head):
    run = simulate(head, replace(SCENARIOS["still"], **SMALL | {"n_volumes": 22}), seed=0)
    data, rest = run.series.data, run.brain & ~run.active
    assert np.median(data[rest][:, :10].std(axis=1, ddof=1)) == pytest.approx(20, rel=0.08)
    assert data[rest][:, 0].mean() == pytest.approx(data[rest][:, 9].mean(), rel=1e-3)
    assert data[run.active][:, 16:21].mean() / data[run.active][:, :10].mean() == pytest.approx(
        1.03, abs=0.005
    )


@pytest.fixture(scope="module")
def with_field(head):
    scenario = replace(
        SCENARIOS["restless"], **SMALL | {"n_volumes": 3}, noise=0, motion_scale=0, echo_time_s=0
    )
    return simulate(head, scenario, seed=1), simulate(head, replace(scenario, readout_s=1e-9), seed=1)


def test_the_field_moves_signal_toward_lower_rows_for_j_minus_and_conserves_it(with_field):
    (bent, straight), rows = (each.series.data[4:-4, :, :, 0] for each in with_field), np.arange(40)[:, None]
    full = straight.sum(axis=1) > 0.7 * straight.sum(axis=1).max()
    ratios = (bent.sum(axis=1) / straight.sum(axis=1))[full]
    assert ratios.std() < 0.01 * ratios.mean()
    found = (bent * rows).sum(axis=1) / bent.sum(axis=1) - (straight * rows).sum(axis=1) / straight.sum(
        axis=1
    )
    expected = -0.032 * (with_field[0].field_hz[4:-4] * straight).sum(axis=1) / straight.sum(axis=1)
    assert np.polyfit(expected[full], found[full], 1)[0] == pytest.approx(1, abs=0.1)


def test_the_open_mouth_has_the_field_of_a_ball_of_air_in_tissue():
    offsets = np.moveaxis(np.indices((48, 48, 48)), 0, -1) - 24.0
    air = ndimage.gaussian_filter((np.linalg.norm(offsets, axis=-1) < 7).astype(np.float32), 0.7)
    affine = np.diag([2.0, 2, 2, 1])
    magnet = Magnet(dipole_tensor(-air, 2.0), affine, np.zeros(3), np.zeros(9), mouth=np.full(3, 48.0))
    pose = matrix_from_pose(np.array([1, -2, 1, 0.2, -0.3, 0.2]), np.full(3, 40.0))
    points = 48 + np.array([[0, 0, 32], [30, 0, 0], [5, 20, 25]])
    found = magnet.mouth_hz_per_ml(points, pose) * air.sum() * 8 / 1000
    np.testing.assert_allclose(found, magnet.field_at(points, pose), atol=3)


def test_the_mouth_opens_with_the_nods_and_only_in_the_task():
    times, rng = np.arange(0, 80, 0.05), np.random.default_rng(0)
    air = mouth_ml(times, SCENARIOS["speech"], rng)
    pitch = TRAJECTORIES["speech"](times, SCENARIOS["speech"], rng)[:, 3]
    speaking = (times > 22) & (times < 40)
    assert np.corrcoef(air[speaking], pitch[speaking])[0, 1] > 0.95
    assert 12 < air.max() < 18 and air[(times % 40 > 1) & (times % 40 < 20)].max() < 1e-6


def test_the_dipole_field_of_a_sphere_is_the_textbook_one():
    offsets = np.moveaxis(np.indices((48, 48, 48)), 0, -1) - 24.0
    sphere = ndimage.gaussian_filter((np.linalg.norm(offsets, axis=-1) < 8).astype(np.float32), 0.7)
    magnet = Magnet(dipole_tensor(sphere, 2.0), np.eye(4), np.zeros(3), np.zeros(9), np.zeros(3))
    pose = matrix_from_pose(np.array([0, 0, 0, 0.4, -0.3, 0.2]), np.full(3, 24.0))
    for offset, shape in (([0, 0, 16], 2), ([16, 0, 0], -1), ([0, 0, 0], 0)):
        expected = -9.4 * 3 * 42.577 * sphere.sum() / (4 * np.pi * 16**3) * shape
        assert magnet.field_at(24.0 + np.array([offset]), pose)[0] == pytest.approx(expected, abs=4)
