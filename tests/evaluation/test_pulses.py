"""The simulator's real pulses."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hmt_bids.core.geometry import MM_AND_DEGREE, matrix_from_pose
from hmt_bids.core.images import Volume
from hmt_bids.evaluation.pulses import REACH, FineMagnetisation, Profile, bloch
from hmt_bids.evaluation.scenarios import SCENARIOS, Pulse

WITH_PULSES = [scenario for scenario in SCENARIOS.values() if scenario.pulse]


@pytest.mark.parametrize("offset", [0.0, 0.3, 0.5, 0.8])
def test_a_pulse_does_what_its_rotations_do(offset):
    times = (np.arange(400) + 0.5) / 400 - 0.5
    field = np.sinc(4 * times) * (0.54 + 0.46 * np.cos(2 * np.pi * times))
    spin = np.array([0, 0, 1.0])
    for angle in np.radians(80) * field / field.sum():
        spin = Rotation.from_rotvec([angle, 0, 2 * np.pi * 4 * offset / 400]).apply(spin)
    spin = Rotation.from_rotvec([0, 0, -np.pi * 4 * offset]).apply(spin)
    kept, tipped = bloch(Pulse(1.0), np.array([80.0]), np.array([offset]), np.zeros(1))
    np.testing.assert_allclose([kept[0, 0], tipped[0, 0]], [spin[2], -spin[1]], atol=3e-3)


@pytest.mark.parametrize("scenario", WITH_PULSES, ids=lambda scenario: scenario.name)
def test_the_profile_has_the_scenarios_width(scenario):
    flips = np.arccos(np.minimum(Profile.of(scenario).kept[40], 1))
    assert 2 * REACH * np.mean(flips > flips.max() / 2) == pytest.approx(scenario.pulse.width, abs=0.015)


def test_a_still_heads_brightness_does_not_depend_on_its_tilt():
    scenario = replace(SCENARIOS["restless-gap"], shape=(8, 8, 9))
    scenario = replace(scenario, pulse=replace(scenario.pulse, flip_spread=0))
    everywhere = Volume(np.ones((4, 4, 4), np.float32), np.diag([100.0, 100, 100, 1]) - 150 * np.eye(4, k=3))
    everywhere.affine[:3, 3], profile, signals = -150, Profile.of(scenario), []
    for pitch in (0, 1.3, 6):
        spins = FineMagnetisation(
            replace(everywhere, data=0 * everywhere.data), everywhere, scenario, np.eye(4), profile
        )
        pose = matrix_from_pose(np.array([0, 0, 0, pitch, 0, 0]) * MM_AND_DEGREE, np.full(3, 4.0))
        for number, k in enumerate([0, 2, 4, 6, 8, 1, 3, 5, 7] * 6 + [0, 2, 4]):
            spins.excite(pose @ (np.eye(4) + k * np.outer(np.eye(4)[2], np.eye(4)[3])), number * 2 / 9)
        signals.append(spins.found[6:-6, 6:-6].sum(axis=-1))
    np.testing.assert_allclose(signals, signals[0].mean(), rtol=1e-3)
