"""Which contrasts each run gets, given the events of the whole study."""

import pytest

from hmt_bids.bids.raw.digests import Digests
from hmt_bids.bids.raw.selection import Selection
from hmt_bids.core.errors import BadDataError, UsageError
from hmt_bids.core.settings import Settings
from hmt_bids.workflows.run.findings import checks_of_analysis
from hmt_bids.workflows.run.parts import contrasts_of
from tests.datasets import add_run, make_dataset, plan_for


def study(root, **durations_by_run):
    make_dataset(root, subjects=())
    for name, durations in durations_by_run.items():
        task, subject = name.split("_")
        rows = "".join(f"{2 + 3 * n}\t{each}\t{kind}\n" for n, (kind, each) in enumerate(durations.items()))
        path = f"sub-{subject}/func/sub-{subject}_task-{task}_bold.nii.gz"
        add_run(root, path, events=f"onset\tduration\ttrial_type\n{rows}")
    return root


@pytest.mark.parametrize("selection", [Selection(), Selection(subjects=("2",))])
def test_a_run_without_errors_is_skipped_and_only_another_task_gets_the_defaults(tmp_path, selection):
    root = study(
        tmp_path,
        stroop_1={"hard": 1, "error": 1},
        stroop_2={"hard": 1, "easy": 1},
        tap_2={"hard": 1, "go": 1},
    )
    settings = Settings(contrasts=(("hard", "hard - error"),))
    runs = plan_for(root, selection, contrasts=settings.contrasts).runs[-2:]
    assert [[each.weights for each in contrasts_of(run, settings)] for run in runs] == [[], [{"go": 1}]]
    notes = checks_of_analysis(runs[0], settings, Digests(tmp_path, remember=False)).notes
    assert [note.severity for note in notes] == ["remark"]


def test_a_contrast_that_no_run_of_the_study_suits_is_a_slip(tmp_path):
    with pytest.raises(UsageError, match="suits none"):
        plan_for(study(tmp_path, stroop_1={"hard": 1}), contrasts=(("c", "hrad"),))


@pytest.mark.parametrize(
    ("first", "second", "is_ambiguous"),
    [
        (0, 0.1, True),
        (0.1, 0, True),
        (0, 3, True),
        (0.05, 0.5, True),
        (0, 0, False),
        (0, 1, False),
        (0.4, 1.5, False),
    ],
)
def test_an_instant_is_not_set_against_an_event_that_the_model_weighs_otherwise(
    tmp_path, first, second, is_ambiguous
):
    root = study(tmp_path, tap_1={"a": first, "b": second})
    assert len(plan_for(root).runs) == 1
    if is_ambiguous:
        with pytest.raises(BadDataError, match=f"is ambiguous: .* last {min(first, second)} s"):
            plan_for(root, contrasts=(("c", "a - b"),))
    else:
        assert len(plan_for(root, contrasts=(("c", "a - b"),)).runs) == 1
