"""A response whose timing jumps is noticed, and no other."""

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

from hmt_bids.activation.analysis import analyse_run
from hmt_bids.activation.contrasts import plan_contrasts
from hmt_bids.activation.events import Events
from hmt_bids.confounds.artifact import Artifact
from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.images import Volume
from hmt_bids.core.notes import Code
from hmt_bids.core.settings import Settings

SHAPE, VOLUMES = (12, 12, 12), 130
TIMES = 2.0 * np.arange(VOLUMES) + 0.9
BLOCKS = Events(np.arange(10.0, 250, 32), np.full(8, 16.0), ("task",) * 8)
TRIALS = Events(np.cumsum(np.random.default_rng(0).uniform(5, 13, 27)), np.ones(27), ("a", "b", "a") * 9)


def response(events, times):
    def step(seconds):
        return stats.gamma.cdf(seconds, 6) - stats.gamma.cdf(seconds, 16) / 6

    since = times[:, None] - events.onsets_s
    course = (step(since) - step(since - events.durations_s)).sum(axis=1)
    return course / course.max()


def analysed(events, course, seed=0, **options):
    """The response is 2.5%, in noise of 1% that has a part in common."""
    rng = np.random.default_rng(seed)
    noise = lfilter([10], [1, -0.3], rng.normal(size=(*SHAPE, VOLUMES)))
    series = 1000 + noise + lfilter([2], [1, -0.8], rng.normal(size=VOLUMES))
    series[2:5, 2:5, 2:5] += 25 * course
    acquisition = Acquisition(np.linspace(0, 1.8, SHAPE[2]), 2.0 * np.arange(VOLUMES), 2.0)
    mask, contrasts = (
        Volume(np.ones(SHAPE, bool), np.diag([3.0, 3, 3, 1])),
        plan_contrasts(events.names, ())[0],
    )
    settings = Settings(smoothing_fwhm=0, permutations=1)
    series, artifact = np.asfortranarray(series, np.float32), Artifact.not_judged(VOLUMES)
    return analyse_run(series, mask, acquisition, 0, events, contrasts, artifact, settings, **options)


@pytest.mark.parametrize("events", [BLOCKS, TRIALS])
@pytest.mark.parametrize(("at_s", "lost_s"), [(130, 8), (80, 6), (160, -8)])
def test_lost_or_added_volumes_are_noticed_and_leave_no_map(events, at_s, lost_s):
    result = analysed(events, response(events, TIMES + lost_s * (at_s < TIMES)))
    (note,) = result.notes
    assert note.code == Code.TIMING_JUMPS and not result.maps
    assert any(
        f"{abs(lost_s) + off} s {'earlier' if lost_s > 0 else 'later'}" in note.text for off in (-1, 0, 1)
    )


def test_an_included_run_gets_its_maps_all_the_same():
    result = analysed(BLOCKS, response(BLOCKS, TIMES + 8 * (TIMES > 130)), is_included=True)
    assert [note.code for note in result.notes] == [Code.TIMING_JUMPS] and "task" in result.maps


@pytest.mark.parametrize("events", [BLOCKS, TRIALS])
@pytest.mark.parametrize(
    ("delay_s", "strength"),
    [(0, 0), (0, 1), (3, 1), (-3, 1), (0, np.linspace(1.5, 0, VOLUMES)), (0, TIMES < 130)],
)
def test_no_response_a_slow_one_and_one_that_fades_are_no_jump(events, delay_s, strength):
    for seed in range(3):
        assert analysed(events, strength * response(events, TIMES - delay_s), seed).notes == ()
