import pytest

from hmt_bids.confounds.verdict import judge

QUIET = {
    "correction_level": "slice",
    "mean_fd_mm": 0.1,
    "max_fd_mm": 0.4,
    "mean_within_volume_mm": 0.03,
    "max_within_volume_mm": 0.2,
    "outlier_slice_fraction": 0.0,
    "disturbed_volume_fraction": 0.0,
    "tsnr_before": 60.0,
    "tsnr_after": 65.0,
    "slice_level_gain": 0.12,
    "damage": {"empty_slices": 0},
}


@pytest.mark.parametrize(
    ("change", "level", "words"),
    [
        ({}, "good", "kept still"),
        ({}, "good", "12% less residual variance"),
        ({"mean_fd_mm": 0.3}, "good", "moved a little"),
        ({"correction_level": "volume", "slice_level_gain": -0.01}, "good", "gained nothing"),
        ({"mean_fd_mm": 0.6}, "check", "moved a lot"),
        (
            {"mean_fd_mm": 0.6, "mean_fd_filtered_mm": 0.1, "breathing_rate_per_min": 19.6},
            "good",
            "breathing at 20",
        ),
        ({"mean_within_volume_mm": 0.4}, "check", "moved a lot"),
        ({"max_within_volume_mm": 8.0}, "check", "sudden"),
        ({"disturbed_volume_fraction": 0.15}, "check", "15% of the volumes"),
        ({"tsnr_after": 50.0}, "check", "less stable"),
        ({"coregistration_doubtful": True}, "check", "line up"),
        ({"damage": {"empty_slices": 3}}, "check", "no data"),
        ({"disturbed_volume_fraction": 0.4}, "poor", "40% of the volumes"),
        ({"outlier_slice_fraction": 0.2}, "poor", "20% of the slices"),
    ],
)
def test_each_finding_sets_the_level_and_is_said(change, level, words):
    verdict = judge(QUIET | change)
    assert verdict.level == level
    assert words in " ".join(verdict.sentences)


JUDGED = QUIET | {
    "method": "hmt-refined",
    "resting_state": True,
    "steady_minutes": 6.0,
    "usable_minutes": 5.7,
    "unrepaired_fraction": 0.05,
    "calm_fraction": 0.4,
    "mean_residual_artifact": 0.7,
    "minutes_remaining": {"unfiltered": {"0.5": 3.1}},
}


@pytest.mark.parametrize(
    ("change", "level", "words"),
    [
        ({}, "good", "5.7 of 6.0 minutes are usable after repair; censoring at 0.5 mm would leave 3.1."),
        ({"mean_fd_mm": 0.8, "disturbed_volume_fraction": 0.3}, "good", "moved a lot"),
        ({"mean_fd_mm": 0.8, "correction_level": "volume"}, "check", "moved a lot"),
        ({"mean_fd_mm": 0.8, "calm_fraction": 0.02}, "check", "too rarely at rest"),
        ({"unrepaired_fraction": 0.3, "usable_minutes": 4.2}, "check", "4.2 of 6.0"),
        ({"unrepaired_fraction": 0.6, "resting_state": False}, "poor", "leaving this run out"),
        ({"mean_residual_artifact": 2.5}, "check", "2.5% of artefact"),
        ({"usable_minutes": 3.0}, "check", "too little rest"),
        ({"usable_minutes": 0.8}, "poor", "too little rest"),
        ({"usable_minutes": 0.8, "resting_state": False}, "good", "0.8 of"),
    ],
)
def test_the_verdict_follows_the_usable_data(change, level, words):
    verdict = judge(JUDGED | change)
    assert verdict.level == level
    assert words in " ".join(verdict.sentences) and "jump" not in " ".join(verdict.sentences)


def test_a_head_that_was_not_tracked_is_not_called_still():
    verdict = judge(QUIET | {"correction_level": "none", "mean_fd_mm": 0.0, "slice_level_gain": None})
    assert verdict.level == "check"
    assert "kept still" not in " ".join(verdict.sentences)
