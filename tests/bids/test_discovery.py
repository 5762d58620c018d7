"""Finding runs, their T1w, their sidecars and their events."""

import json

import bids
import pytest

from hmt_bids.bids.raw.selection import Selection, read_filters
from hmt_bids.core.errors import NotBidsError, NothingSelectedError, UsageError
from hmt_bids.core.settings import Settings
from hmt_bids.workflows.plan import make_plan
from tests.datasets import (
    BOLD,
    EVENTS,
    SIDECAR,
    SLICE_TIMING,
    add_run,
    make_dataset,
    moving_phantom,
    only_run,
    phantom,
    plan_for,
    refusal,
    write,
)

T1W = "sub-01/anat/sub-01_T1w.nii.gz"


@pytest.fixture
def root(tmp_path):
    """An empty data set, under folders whose names pybids would take for entities."""
    return make_dataset(tmp_path / ".my [50%20] #1?" / "sub-set" / "run-7" / "anat", subjects=())


def one_event(name):
    return f"onset\tduration\ttrial_type\n1\t1\t{name}\n"


def stems(plan):
    return [run.stem for run in plan.runs]


def filtered(tmp_path, queries):
    return Selection(filters=read_filters(write(tmp_path / "filter.json", queries)))


def test_json_merges_downward(root):
    add_run(root, "sub-01/ses-a/func/sub-01_ses-a_task-tap_run-01_bold.nii.gz", sidecar={"FlipAngle": 50})
    write(root / "bold.json", {"RepetitionTime": 9, "MagneticFieldStrength": 7})
    write(root / "task-tap_bold.json", json.dumps(SIDECAR | {"SliceThickness": 1}).encode("utf-8-sig"))
    write(root / "sub-01/sub-01_task-tap_run-1_bold.json", '{"SliceThickness": 2}'.encode("utf-16"))
    for other in ("task-tapping_bold.json", "task-tap_acq-x_bold.json", "task-tap_run-2_bold.json"):
        write(root / other, "not even JSON")
    assert only_run(root).metadata == {
        "RepetitionTime": 2.0,
        "MagneticFieldStrength": 7,
        "SliceTiming": SLICE_TIMING,
        "SliceThickness": 2,
        "FlipAngle": 50,
    }


def test_the_lowest_events_win_and_never_another_tasks(root):
    write(root / "task-tap_events.tsv", one_event("top"))
    write(root / "sub-01/sub-01_task-tap_run-2_events.tsv", one_event("subject"))
    for run, events in ((1, None), (2, None), (10, one_event("own"))):
        add_run(root, f"sub-01/func/sub-01_task-tap_run-{run}_bold.nii.gz", events=events)
    add_run(root, "sub-01/func/sub-01_task-view_bold.nii.gz")
    add_run(root, "sub-01/func/sub-01_task-rest_bold.nii.gz")
    runs = plan_for(root, Selection(subjects=("01",))).runs
    assert [run.events and run.events.names for run in runs] == [None, ("top",), ("subject",), ("own",), None]
    assert ["no events file" in " ".join(map(str, run.all_warnings)) for run in runs] == [False] * 4 + [True]


def test_two_events_files_at_one_level_are_refused(root):
    add_run(root, "sub-01/func/sub-01_task-tap_acq-a_run-1_bold.nii.gz")
    write(root / "task-tap_acq-a_events.tsv", EVENTS)
    write(root / "task-tap_run-1_events.tsv", EVENTS)
    assert "both task-tap_acq-a_events.tsv and task-tap_run-1_events.tsv" in refusal(root)


def test_stray_files_are_ignored_and_names_kept(root):
    add_run(root, "sub-01/func/sub-01_task-tap_run-01_bold.nii.gz")
    for ending in ("bold.nii.gz", "bold.json", "events.tsv"):
        write(root / f"sub-01/func/._sub-01_task-tap_run-01_{ending}", b"\0\5\26\7")
    add_run(root, f"derivatives/hmt-bids/{BOLD}")
    add_run(root, "sub-01/extra/scout_bold.nii.gz")
    write(root / ".bidsignore", "extra/\n")
    run = only_run(root)
    assert (run.stem, run.subject, run.session, run.task) == ("sub-01_task-tap_run-01", "01", None, "tap")
    assert (str(run.folder), run.events) == ("sub-01/func", None)


def test_a_subject_may_be_a_link(root, tmp_path):
    (root / "sub-01").symlink_to(make_dataset(tmp_path / "elsewhere") / "sub-01")
    assert only_run(root).bolds == (root / BOLD,)


def test_only_the_selected_subjects_are_looked_at(root, monkeypatch):
    make_dataset(root, subjects=("01", "010", "02"))
    indexed, layout = [], bids.BIDSLayout
    monkeypatch.setattr(bids, "BIDSLayout", lambda path, **rest: indexed.append(path) or layout(path, **rest))
    assert stems(plan_for(root, Selection(subjects=("01",)))) == ["sub-01_task-tap"]
    assert indexed == [root / "sub-01"]


@pytest.mark.parametrize(
    "name",
    [
        "sub-01/func/sub-01_bold.nii.gz",
        "sub-01/func/sub-02_task-tap_bold.nii.gz",
        "sub-01/sub-01_task-tap_bold.nii.gz",
        "sub-01/func/sub-01_task-tap_BOLD.nii.gz",
        "sub-01/func/sub-01_task-tap_acq-1.5mm_bold.nii.gz",
        "sub-01/func/sub-01_ses-1_task-tap_bold.nii.gz",
        "sub-01/func/sub-01_run-1_task-tap_bold.nii.gz",
        "sub-01/func/sub-01_task-finger-tap_bold.nii.gz",
    ],
)
def test_a_misnamed_run_is_refused_aloud(root, name):
    write(root / name, moving_phantom())
    message = refusal(root)
    assert name in message and "Rename it" in message


def test_validation_can_be_skipped(root):
    add_run(root, "sub-01/func/sub-01_run-1_task-tap_bold.nii.gz")
    (root / "dataset_description.json").unlink()
    with pytest.raises(NotBidsError, match=r"dataset_description\.json"):
        plan_for(root)
    assert stems(make_plan(root, Selection(), Settings(), validate=False)) == ["sub-01_run-1_task-tap"]


def test_one_run_under_two_extensions_is_refused(root):
    add_run(root)
    add_run(root, BOLD.removesuffix(".gz"))
    assert "both as .nii and as .nii.gz" in refusal(root)


def test_echoes_form_one_run_and_phase_is_left_out(root):
    for echo, time_s in ((1, 0.04), (2, 0.012)):
        for part in ("mag", "phase"):
            name = f"sub-01/func/sub-01_task-tap_echo-{echo}_part-{part}_bold.nii.gz"
            add_run(root, name, sidecar=SIDECAR | {"EchoTime": time_s})
    write(root / "sub-01/func/sub-01_task-tap_events.tsv", EVENTS)
    run = only_run(root)
    assert run.stem == "sub-01_task-tap_part-mag"
    assert run.stems == ("sub-01_task-tap_echo-2_part-mag", "sub-01_task-tap_echo-1_part-mag")
    assert run.events.names == ("left", "right")
    write(run.bolds[1], moving_phantom(7))
    assert "all echoes on one grid" in refusal(root)


def test_unlabelled_phase_is_not_taken_for_magnitude(root):
    add_run(root, sidecar=SIDECAR | {"ImageType": ["ORIGINAL", "PRIMARY", "P", "ND"]})
    assert "Name it part-phase" in refusal(root)


def test_without_a_t1w_only_the_methods_that_need_one_refuse(root):
    add_run(root, events=EVENTS)
    assert "has no T1w, so coregistration" in only_run(root).warnings[0].text
    assert only_run(root, motion_only=True).warnings == ()
    assert "--method hmt needs one" in refusal(root, 66, method="hmt")


def test_one_t1w_is_chosen_for_all_sessions_unless_the_filter_says_otherwise(root, tmp_path, caplog):
    add_run(root, "sub-01/ses-3/func/sub-01_ses-3_task-tap_bold.nii.gz")
    for name in ("1_UNIT1", "1_part-phase_T1w", "10_T1w", "2_run-2_T1w", "2_run-1_T1w"):
        write(root / f"sub-01/ses-{name.split('_')[0]}/anat/sub-01_ses-{name}.nii.gz", phantom())

    def chosen(selection):
        t1w = plan_for(root, selection).runs[0].t1w
        return t1w and t1w.name.removeprefix("sub-01_").removesuffix(".nii.gz")

    with caplog.at_level("INFO", "hmt_bids"):
        assert chosen(Selection()) == chosen(Selection(sessions=("3",))) == "ses-2_run-1_T1w"
    assert "the T1w is sub-01_ses-2_run-1_T1w.nii.gz, the first of 4" in caplog.text
    assert chosen(filtered(tmp_path, {"t1w": {"run": "02"}, "fmap": {}})) == "ses-2_run-2_T1w"
    assert chosen(filtered(tmp_path, {"t1w": {"run": None, "suffix": "T1w"}})) == "ses-10_T1w"
    assert chosen(filtered(tmp_path, {"t1w": {"session": "1"}})) == "ses-1_UNIT1"
    assert chosen(filtered(tmp_path, {"t1w": {"acquisition": "*"}})) is None


@pytest.mark.parametrize(
    ("image", "cause"),
    [(b"", "is empty"), (moving_phantom(2), "one 3D volume"), (0 * phantom(), "is constant")],
)
def test_an_unusable_t1w_is_named_unless_it_is_not_needed(root, image, cause):
    add_run(root)
    write(root / T1W, image)
    message = refusal(root)
    assert T1W in message and cause in message
    assert only_run(root, motion_only=True).t1w is None


def test_sessions_tasks_and_filters_select_runs(root, tmp_path):
    names = ["sub-01_ses-a_task-tap", "sub-01_ses-a_task-view_acq-fast", "sub-01_ses-b_task-tap"]
    for name in names:
        add_run(root, f"sub-01/{name.split('_')[1]}/func/{name}_bold.nii.gz")
    assert stems(plan_for(root, Selection(sessions=("a",), tasks=("tap",)))) == names[:1]
    assert stems(plan_for(root, filtered(tmp_path, {"bold": {"acq": "<Query.NONE: 1>"}}))) == names[::2]
    assert stems(plan_for(root, filtered(tmp_path, {"bold": {"task": ["view", "other"]}}))) == names[1:2]
    with pytest.raises(NothingSelectedError):
        plan_for(root, Selection(tasks=("other",)))


@pytest.mark.parametrize("queries", [{"bolt": {}}, {"bold": {"sesion": "a"}}, {"bold": "a"}])
def test_a_mistyped_filter_is_a_usage_error(tmp_path, queries):
    with pytest.raises(UsageError, match=r"filter\.json"):
        filtered(tmp_path, queries)


def test_all_problems_are_listed_at_once_and_good_runs_go_ahead(root):
    make_dataset(root, subjects=("01", "02"))
    add_run(root, image=b"", sidecar='{"RepetitionTime": 2,}', events="start\n1\n")
    plan = plan_for(root, Selection(subjects=("01", "02", "03")))
    assert stems(plan) == ["sub-02_task-tap"]
    broken, absent = plan.refused
    for error, cause in zip(broken.errors, ("is empty", "not valid JSON at line 1", "no onset"), strict=True):
        assert cause in str(error)
    assert "subjects are: 01, 02" in absent.message


def test_a_contrast_must_suit_some_run(root):
    add_run(root, events=EVENTS)
    add_run(root, BOLD.replace("tap", "view"), events=one_event("face"))
    assert len(plan_for(root, contrasts=(("motor", "right - left"),)).runs) == 2
    with pytest.raises(UsageError, match="suits none"):
        plan_for(root, contrasts=(("motor", "rihgt - left"),))
