"""The field from the T1w, on a simulated scan whose cavities are not the prior's."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from hmt_bids.core.geometry import grid_points, transform
from hmt_bids.core.images import Volume
from hmt_bids.evaluation.magnet import dipole_tensor
from hmt_bids.evaluation.scenarios import DEMO
from hmt_bids.evaluation.simulator import simulate
from hmt_bids.fieldmaps.from_t1w import prior
from hmt_bids.fieldmaps.from_t1w.decision import DeclinedError, _vouched_axis, field_from_t1w
from hmt_bids.fieldmaps.from_t1w.head import Head
from hmt_bids.registration.volumes import resampled
from tests.anatomy.phantoms import plain_head, slab

STILL = replace(DEMO, n_volumes=1, motion_scale=0, noise=0.01, t1w_voxel_mm=(2.0, 2.0, 2.0))


@cache
def scan(readout_s):
    simulation = simulate(plain_head(), replace(STILL, readout_s=readout_s, phase_encoding="j"), 3)
    return simulation, Volume(simulation.series.data[..., 0], simulation.series.affine)


@cache
def head():
    t1w = scan(0.03)[0].t1w
    return Head.of(t1w, resampled(plain_head().brain, t1w.data.shape, t1w.affine).data > 0.5, None, np.eye(4))


def test_axis_polarity_and_most_of_the_shift_are_found_without_a_sidecar():
    simulation, image = scan(0.03)
    found = field_from_t1w(head(), image, simulation.motion.t1w_from_boldref, None, None, 3.0)
    true = 0.03 * simulation.field_hz[simulation.brain]
    assert (found.distortion.encoding.axis, found.distortion.encoding.sign, found.in_hertz) == (1, 1, False)
    assert np.linalg.norm(found.distortion.shift[simulation.brain] - true) < 0.5 * np.linalg.norm(true)
    assert found.correlations[1] > found.correlations[0] > 0.5


def test_an_undistorted_run_and_a_slab_are_left_alone():
    simulation, image = scan(0.0)
    matrix, encoding = simulation.motion.t1w_from_boldref, scan(0.03)[0].series.acquisition.phase_encoding
    with pytest.raises(DeclinedError, match="no field improved"):
        field_from_t1w(head(), image, matrix, 1, encoding, 3.0)
    with pytest.raises(DeclinedError, match=r"covers \d\d% of the brain"):
        field_from_t1w(head(), slab(scan(0.03)[1], 10, 10), matrix, 1, encoding, 3.0)


@pytest.mark.parametrize(
    ("totals", "axis", "outcome"),
    [
        ((0.001, 0.03), None, 1),
        ((0.03, 0.02), 0, 0),
        ((0.03, 0.02), None, "does not show the axis"),
        ((0.03, 0.01), 1, "Check its PhaseEncodingDirection"),
        ((0.0, 0.002), 1, "no field improved"),
    ],
)
def test_an_axis_must_gain_more_than_the_other(totals, axis, outcome):
    gains = [np.full(100, total / 100) for total in totals]
    if isinstance(outcome, int):
        assert _vouched_axis(gains, axis) == outcome
    else:
        with pytest.raises(DeclinedError, match=outcome):
            _vouched_axis(gains, axis)


def test_a_gain_that_one_block_makes_is_no_evidence():
    with pytest.raises(DeclinedError, match="no field improved"):
        _vouched_axis([np.zeros(100), 0.05 * np.eye(100)[0]], 1)


def test_a_ball_of_air_has_the_field_that_the_dipole_kernel_gives():
    points = grid_points((48, 48, 48), np.diag([2.0, 2, 2, 1])) - 47
    radius = np.linalg.norm(points, axis=-1)
    oracle = -dipole_tensor((radius < 12).astype(np.float32), 2.0)[..., 5]
    shell = (radius > 18) & (radius < 30)
    found = (
        prior._AIR_HZ * prior._balls(points[shell], np.zeros((1, 3)), np.array([12.0]), np.eye(3)[2])[:, 0]
    )
    assert np.linalg.norm(found - oracle[shell]) < 0.05 * np.linalg.norm(found)


def test_every_field_of_the_prior_obeys_laplaces_equation_in_the_brain():
    found, lattice = prior.FieldPrior.of(head(), np.eye(3)[2]), head().lattice
    field = np.zeros(lattice.data.shape)
    field[lattice.data] = found.hz @ np.random.default_rng(0).normal(size=found.hz.shape[1])
    deep = head().depth_mm > 14
    curvatures = [
        (np.roll(field, 1, a) + np.roll(field, -1, a) - 2 * field)[lattice.data][deep] for a in range(3)
    ]
    assert np.std(sum(curvatures)) < 0.1 * np.std(curvatures[2])
    np.testing.assert_allclose(transform(lattice.affine, np.argwhere(lattice.data)), head().points)
