"""The finite impulse response."""

import numpy as np
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix
from pandas import DataFrame
from scipy import stats

from hmt_bids.activation.events import Events
from hmt_bids.activation.time_courses import time_courses

TIMES = 2.0 * np.arange(200)
CONSTANT = np.full((200, 1), 200**-0.5)


def response(since_s):
    return stats.gamma.pdf(since_s, 6) / stats.gamma.pdf(5, 6)


def test_overlapping_responses_come_back_with_their_shapes():
    onsets = np.cumsum(np.random.default_rng(0).uniform(4, 12, 44))
    heights = np.resize([1.0, 2.0], 44)
    signal = 100 + response(TIMES[:, None] - onsets) @ heights
    found = time_courses(signal[:, None], TIMES, 2.0, CONSTANT, Events(onsets, np.zeros(44), ("a", "b") * 22))
    expected = response(found.times_s) * np.where(np.array(found.conditions) == "a", 1, 2)
    np.testing.assert_allclose(found.effects[:, 0], expected, atol=0.2)
    assert found.times_s.max() == 17


@pytest.mark.filterwarnings("ignore")
def test_events_that_begin_with_a_volume_give_nilearns_estimates():
    rng = np.random.default_rng(1)
    onsets, signals = 2.0 * np.cumsum(rng.integers(2, 8, 35)), rng.normal(size=(200, 3))
    events = DataFrame({"onset": onsets, "duration": 2.0, "trial_type": "a"})
    design = make_first_level_design_matrix(
        TIMES, events, "fir", None, fir_delays=range(9), oversampling=1000
    )
    found = time_courses(signals, TIMES, 2.0, CONSTANT, Events(onsets, np.zeros(35), ("a",) * 35))
    np.testing.assert_allclose(found.effects, np.linalg.lstsq(design, signals)[0][:9], atol=0.01)


def test_a_response_is_cut_short_of_a_periodic_designs_cycle():
    blocks = Events(np.arange(0.0, 400, 32), np.full(13, 16.0), ("a",) * 13)
    found = time_courses(np.zeros((200, 1)), TIMES, 2.0, CONSTANT, blocks)
    assert 24 < found.times_s.max() < 30
