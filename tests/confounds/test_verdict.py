import pytest

from hmt_bids.confounds.verdict import judged, on_rest
from hmt_bids.core.notes import Code, Note, remark
from tests.results import quality_with

BY_VOLUME = {"correction_level": "volume"}


@pytest.mark.parametrize(
    ("change", "level", "words"),
    [
        ({}, "good", "kept still"),
        ({}, "good", "12% less residual variance"),
        ({}, "good", "5.7 of 6.0 minutes are usable after repair; censoring at 0.5 mm would leave 3.1."),
        ({"mean_fd_mm": 0.3}, "good", "moved a little"),
        (BY_VOLUME | {"slice_level_gain": -0.01}, "good", "gained nothing"),
        (BY_VOLUME | {"mean_fd_mm": 0.6}, "check", "moved a lot"),
        (
            BY_VOLUME | {"mean_fd_mm": 0.6, "mean_fd_filtered_mm": 0.1, "breathing_rate_per_min": 19.6},
            "good",
            "breathing at 20",
        ),
        ({"method": "hmt", "mean_within_volume_filtered_mm": 0.4}, "check", "moved a lot"),
        ({"method": "hmt", "max_within_volume_fd_mm": 8.0}, "check", "sudden"),
        ({"mean_fd_mm": 0.8, "disturbed_volume_fraction": 0.3}, "good", "moved a lot"),
        ({"mean_fd_mm": 0.8, "calm_fraction": 0.02}, "check", "almost never still"),
        ({"tsnr_after": 50.0}, "check", "less stable"),
        ({"coregistration_doubtful": True}, "check", "line up"),
        ({"damage": {"empty_slices": 3}}, "check", "no usable data"),
        ({"unrepaired_fraction": 0.3, "usable_minutes": 4.2}, "check", "4.2 of 6.0"),
        ({"unrepaired_fraction": 0.6}, "poor", "leaving this run out"),
        ({"mean_residual_artifact": 2.5}, "check", "2.5% of artefact"),
        ({"usable_minutes": 3.0, "resting_state": True}, "check", "too little rest"),
        ({"usable_minutes": 0.8, "resting_state": True}, "poor", "too little rest"),
        ({"usable_minutes": 0.8}, "good", "0.8 of"),
        ({"notes": (Note(Code.GHOST, "A ghost."),)}, "check", "A warning needs"),
        ({"notes": (remark(Code.NO_T1W, "No T1w."),)}, "good", "kept still"),
    ],
)
def test_each_finding_sets_the_level_and_is_said(change, level, words):
    quality = judged(quality_with(**change))
    assert quality.verdict == level
    assert words in " ".join(quality.verdict_text)


def test_a_head_that_was_not_tracked_is_not_called_still():
    quality = judged(quality_with(correction_level="none", mean_fd_mm=0.0, slice_level_gain=None))
    assert quality.verdict == "check"
    assert "kept still" not in " ".join(quality.verdict_text)


def test_short_runs_of_rest_are_judged_together():
    short = {"resting_state": True, "usable_minutes": 1.5}
    assert judged(quality_with(**short)).verdict == "poor"
    one_of_three = judged(quality_with(**short, runs_of_task=3))
    assert one_of_three.verdict == "good"
    assert [on_rest([one_of_three] * count)[0] for count in (1, 2, 3)] == ["poor", "check", "good"]
