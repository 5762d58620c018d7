"""What changes with the pose, on a head and a field that are formulas."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hmt_bids.core.acquisition import PhaseEncoding
from hmt_bids.core.geometry import MM_AND_DEGREE, grid_points, matrix_from_pose, transform
from hmt_bids.core.images import Volume
from hmt_bids.core.settings import Settings
from hmt_bids.model.distortion import Distortion
from hmt_bids.model.field_fit import parts
from hmt_bids.model.field_fit.grid import NodeGrid
from hmt_bids.model.field_fit.likelihood import _INFLATION, Likelihood
from hmt_bids.model.field_fit.regression import Regression
from hmt_bids.pipeline.apply import apply
from hmt_bids.pipeline.fit import fit
from hmt_bids.tracking.methods import Tracking
from hmt_bids.tracking.smoothing.slice_bias import postural_bias
from tests import blobs

POINTS = grid_points(blobs.SHAPE, blobs.AFFINE)
HEAD = blobs.head(POINTS)
INSIDE = HEAD > 500
SPATIAL = Settings(ignore=("slicetiming",))
POSTURES = np.random.default_rng(3).normal(size=(10, 6)) * [0.3, 0.3, 0.3, 2, 2, 1]
GEOMETRY = parts.FieldGeometry(
    NodeGrid.around(INSIDE, blobs.AFFINE),
    1,
    np.zeros(3),
    NodeGrid.around(INSIDE, blobs.AFFINE).sample(INSIDE),
)
SADDLE_MEAN = np.mean((POINTS[INSIDE] / 50) ** 2 @ [1, -1, 0])


def shift_mm(points, pose, centred=True):
    """Harmonic, as a field in the brain is. Unless it is ``centred``, pitch shifts the head as a whole too."""
    x, y, z = np.moveaxis(points / 50, -1, 0)
    saddle = x * x - y * y - centred * SADDLE_MEAN
    return 0.3 * pose[3] * (saddle + x * y * z) + 0.3 * pose[4] * x * (y + z)


def scan(axis=1, acquisition=None, activation=0.0, centred=True):
    """Ten postures of four volumes each. The activation follows the pitch."""
    acquisition, step = acquisition or blobs.interleaved(40), np.eye(3)[axis]

    def tissue(points, volume):
        pose = POSTURES[volume // 4]
        source = points + shift_mm(points, pose, centred)[..., None] * step
        jacobian = 1 + shift_mm(points + step / 2, pose) - shift_mm(points - step / 2, pose)
        return blobs.head(source) * jacobian * (1 + activation * pose[3] * ball(source))

    return blobs.scan(
        acquisition, lambda times: POSTURES[(times[..., 0] // 6).astype(int)], noise=5, tissue=tissue
    )


def ball(points):
    return np.exp(-((np.linalg.norm(points - [20, 10, 10], axis=-1) / 10) ** 2))


def corrected(series, *ignore):
    fitted = fit(series, replace(SPATIAL, ignore=("slicetiming", *ignore)))
    return fitted.motion, fitted.model, apply(fitted, series).to_array()


@pytest.mark.parametrize(
    ("axis", "acquisition"),
    [
        (1, blobs.interleaved(40)),
        (0, blobs.interleaved(40)),
        (1, replace(blobs.interleaved(40), slice_offsets_s=np.zeros(18))),
    ],
    ids=["along j", "along i", "without slice times"],
)
def test_the_change_and_its_axis_are_learnt_from_the_run_alone(axis, acquisition):
    series, truth = scan(axis, acquisition)
    (motion, model, data), (rigid, _, untouched) = corrected(series), corrected(series, "fieldchange")
    assert model.field_change.axis == axis and rigid.variance_explained is None
    assert data[INSIDE].std(axis=1).mean() < 0.5 * untouched[INSIDE].std(axis=1).mean()
    assert blobs.errors_mm(motion, truth).mean() < 0.08


def test_a_head_that_rests_far_from_its_usual_posture_is_held_there():
    """The field's change bends its slices by millimetres, which their own poses would otherwise take up."""
    postures = POSTURES / 2
    postures[6:9, 3] += 14

    def tissue(points, volume):
        return blobs.head(points + shift_mm(points, postures[volume // 4])[..., None] * [0, 1, 0])

    series, truth = blobs.scan(
        blobs.interleaved(40), lambda times: postures[(times[..., 0] // 6).astype(int)], 5, 0, tissue
    )
    motion = fit(series, SPATIAL).motion
    assert np.percentile(blobs.errors_mm(motion, truth), 99) < 1
    assert not motion.failed.any()


def test_a_shift_of_the_whole_head_is_reported_as_a_translation_and_corrected_all_the_same():
    (exact, _, expected), (motion, _, data) = (corrected(scan(0, centred=each)[0]) for each in (True, False))
    extra = (motion.poses - exact.poses)[..., 0].mean(axis=1)
    assert np.polyfit(np.repeat(POSTURES[:, 3], 4), extra, 1)[0] == pytest.approx(0.3 * SADDLE_MEAN, rel=0.15)
    assert data[INSIDE].std(axis=1).mean() == pytest.approx(expected[INSIDE].std(axis=1).mean(), rel=0.02)


def test_activation_that_is_proportional_to_the_pose_mostly_stays():
    """The worst case, without the haemodynamic delay. Regressing the pose out would leave none of it."""
    with_it, without = (corrected(scan(activation=size)[0])[2] for size in (0.015, 0.0))
    near = ball(POINTS) > 0.3
    found = np.polyfit(np.repeat(POSTURES[:, 3], 4), (with_it - without)[near].sum(axis=0), 1)[0]
    assert found / (0.015 * HEAD * ball(POINTS))[near].sum() > 0.76


@pytest.mark.parametrize(
    "trajectory",
    [blobs.still, lambda times: POSTURES[(times[..., 0] // 6).astype(int)]],
    ids=["still", "rigid"],
)
def test_a_run_that_needs_none_gets_none(trajectory):
    acquisition = replace(blobs.interleaved(40), phase_encoding=PhaseEncoding(1, 1))
    fitted = fit(blobs.scan(acquisition, trajectory)[0], SPATIAL)
    assert fitted.motion.variance_explained is None and not fitted.model.field_change.present


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_each_parts_adjoint_is_its_transpose(seed):
    rng = np.random.default_rng(seed)
    dropout = parts.Dropout(GEOMETRY, rng.normal(size=(6, *GEOMETRY.grid.shape)))
    for part in (
        *(kind(GEOMETRY) for kind in (parts.Shim, parts.Susceptibility, parts.TurningAxis)),
        dropout,
    ):
        unknowns, probe = rng.normal(size=part.shape), rng.normal(size=(6, 4, *GEOMETRY.grid.shape))
        part.add(unknowns, response := np.zeros_like(probe))
        assert np.vdot(response, probe) == pytest.approx(np.vdot(unknowns, part.adjoint(probe)), rel=1e-4)


@settings(max_examples=15)
@given(st.integers(0, 1000), st.tuples(*[st.integers(2, 12)] * 3))
def test_the_likelihood_is_the_kronecker_product_with_rigid_movement_and_the_patterns_marginalised(
    seed, shape
):
    rng = np.random.default_rng(seed)
    root, poses = rng.normal(size=(4, 4, *shape)), rng.normal(size=(2, 6, 6))
    image = np.einsum("xz...,yz...->xy...", root, root).astype(np.float32)
    products = rng.normal(size=(2, 6, 4, *shape)).astype(np.float32)
    patterns = rng.normal(size=(seed % 3, *shape)).astype(np.float32)
    geometry = parts.FieldGeometry(
        NodeGrid(shape, np.zeros(3), np.ones(3), blobs.AFFINE), 1, np.zeros(3), np.ones(shape)
    )
    likelihood = Likelihood(
        Regression(poses, image, products, 1.0, 1.0), geometry, np.zeros_like(products[0]), patterns
    )

    def by_image(response):
        return np.einsum("xy...,ay...->ax...", likelihood.image, response, dtype=float).reshape(
            len(response), -1
        )

    gains = np.pad(patterns[:, None], [(0, 0), (3, 0), *[(0, 0)] * 3])
    free = np.concatenate([np.pad(geometry.motions[0], [(0, 0), (0, 1), *[(0, 0)] * 3]), gains])
    plain, weighted, free = poses[0] @ by_image(products[1]), by_image(free), free.reshape(len(free), -1)
    prior = np.diag([0] * 6 + [1 / _INFLATION] * len(patterns))
    expected = plain - plain @ free.T @ np.linalg.solve(free @ weighted.T + prior, weighted)
    found = likelihood.times(likelihood.poses[0], products[1]).reshape(6, -1)
    np.testing.assert_allclose(found, expected, atol=3e-3 * np.abs(plain).max())


def test_the_turning_axis_brings_the_jacobian_of_its_displacement():
    part = parts.TurningAxis(GEOMETRY)
    unknowns = np.random.default_rng(0).normal(size=part.shape)
    part.add(unknowns, response := np.zeros((6, 4, *GEOMETRY.grid.shape)))
    gain = part.jacobian(part.maps(unknowns))
    divergence = sum(np.gradient(response[:, a], GEOMETRY.grid.step[a], axis=3 - a) for a in range(3))
    np.testing.assert_allclose(gain, divergence[3:], atol=1e-5 * np.abs(divergence).max())


def test_two_nods_in_a_long_quiet_run_are_enough_to_learn_from():
    postures = np.zeros((100, 6))
    postures[[30, 70], 3] = 2.0, -2.0

    def tissue(points, volume):
        return blobs.head(points + 3 * shift_mm(points, postures[volume])[..., None] * [0, 1, 0])

    series, _ = blobs.scan(
        blobs.interleaved(100), lambda t: postures[(t[..., 0] // 1.5).astype(int)], 5, 0, tissue
    )
    assert np.linalg.norm(postures.std(axis=0)) < 0.3 and fit(series, SPATIAL).model.field_change.present


def test_the_grids_motions_are_the_derivatives_of_a_pose():
    moves, turns = GEOMETRY.grid.motions(blobs.CENTRE)
    for parameter in range(6):
        moved = (
            np.linalg.inv(blobs.AFFINE)
            @ matrix_from_pose(1e-3 * np.eye(6)[parameter] * MM_AND_DEGREE, blobs.CENTRE)
            @ blobs.AFFINE
        )
        voxels = GEOMETRY.grid.voxels.T
        np.testing.assert_allclose(moves[parameter].T, 1e3 * (transform(moved, voxels) - voxels), atol=1e-4)
        np.testing.assert_allclose(turns[parameter], 1e3 * (moved - np.eye(4))[:3, :3], atol=1e-5)


@pytest.mark.parametrize(
    ("source_mm", "parameters", "tolerance"),
    [([0, 30, -600], slice(3), 0.1), ([0, -120, -240], slice(3, 6), 0.2)],
    ids=["a translation through the shim", "a tilt, with the body below and behind"],
)
def test_the_tilts_pattern_tells_how_far_the_whole_brain_shifts(source_mm, parameters, tolerance):
    """The oracle is the field of a far dipole, which turns with the magnet, under a linear shim."""
    points = transform(blobs.AFFINE, GEOMETRY.grid.voxels.T).transpose(2, 1, 0, 3)

    def own(at, bore):
        offsets = at - source_mm
        distances = np.linalg.norm(offsets, axis=-1)
        return 1e9 * (3 * (offsets @ bore / distances) ** 2 - 1) / distances**3

    shim = -np.array([own(step / 2, np.eye(3)[2]) - own(-step / 2, np.eye(3)[2]) for step in np.eye(3)])

    def total(mm_deg):
        head_from_scanner = matrix_from_pose(mm_deg * MM_AND_DEGREE, np.zeros(3))
        return (
            own(points, head_from_scanner[:3, 2]) + transform(np.linalg.inv(head_from_scanner), points) @ shim
        )

    shift = np.array([(total(step) - total(-step)) / 2 for step in np.eye(6)])
    means = np.tensordot(shift, GEOMETRY.inside / GEOMETRY.inside.sum(), 3)
    found = parts.Shim(GEOMETRY).mean_shifts(shift - means[:, None, None, None])
    expected = means[parameters]
    np.testing.assert_allclose(found[parameters], expected, atol=tolerance * np.abs(expected).max())


def test_an_oscillation_that_goes_with_posture_is_told_from_nodding():
    posture, phase = np.repeat(POSTURES, 200, axis=0), np.arange(2000) * 2 * np.pi / 10
    bias = np.outer(0.05 * (posture[:, 3] - posture[:, 3].mean()) * np.sin(phase), np.eye(6)[1])
    assert (postural_bias(posture + bias, 20) - bias).std() < 0.3 * bias.std()
    nodding = np.outer((posture[:, 3] > 0) * np.sin(0.73 * phase), np.eye(6)[3])
    assert postural_bias(posture + nodding, 20).std() < 0.05 * nodding.std()


def test_other_spaces_get_the_same_undistorted_series_as_the_native_one():
    series, truth = blobs.scan(
        replace(blobs.interleaved(6), phase_encoding=PhaseEncoding(0, -1, 0.03)), blobs.swaying, noise=0
    )
    field = Volume(40 * np.sin(POINTS[..., 0] / 40 + POINTS[..., 2] / 60), blobs.AFFINE)
    distortion = Distortion(field, series.acquisition.phase_encoding)
    fitted = replace(fit(series, SPATIAL, tracking=Tracking(truth)), distortion=distortion)
    jacobian = 1 - 0.12 * np.cos(POINTS[..., 0] / 40 + POINTS[..., 2] / 60)
    expected = blobs.head(POINTS - 0.12 * field.data[..., None] * [1, 0, 0]) * jacobian
    for volumes in (
        apply(fitted, series).to_array()[INSIDE].T,
        apply(fitted, series, POINTS[INSIDE]).to_array().T,
    ):
        assert np.sqrt(np.mean((volumes - expected[INSIDE]) ** 2)) < 4 < 40 < (HEAD - expected)[INSIDE].std()
