"""Which runs are pooled, which are left out, and which studies are refused."""

import json
import shlex
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hmt_bids import ESTIMATOR_VERSION, __version__
from hmt_bids.activation.contrasts import Contrast
from hmt_bids.cli.app import main
from hmt_bids.cli.parser import make_parser, settings_from
from hmt_bids.confounds.run_quality import Processing
from hmt_bids.core.notes import Code, Note
from hmt_bids.core.settings import HRF_MODELS, METHODS, Settings
from tests.datasets import write
from tests.group.derivatives import (
    BRAIN,
    MAPS,
    add_matrix,
    add_run,
    combine,
    fixed_effects_of,
    read,
    set_aside,
)

SUBJECTS = ["01", "02", "03", "04"]
UNSOUND = [
    ({"coregistration_doubtful": True}, "misregistered"),
    ({"notes": (Note(Code.MIRRORED, "It is mirrored."),)}, "mirrored"),
    ({"volumes": 15}, "aborted"),
]


def group(root, *flags):
    return main([root / "raw", root, "group", "--permutations", "8", *flags])


def summary_of(root, *flags):
    assert group(root, *flags) == 0
    return json.loads((root / "group/summary.json").read_text())


def mean_effect(root):
    return read(root / f"group/{MAPS}_stat-effect_statmap.nii.gz")[BRAIN]


def made_with(**settings):
    return {"processing": Processing(__version__, ESTIMATOR_VERSION, True, Settings(**settings))}


@pytest.fixture
def effects(root):
    return [add_run(root, subject, digest=subject)[BRAIN] for subject in SUBJECTS]


@pytest.mark.parametrize(
    ("odd", "reason"),
    [
        *UNSOUND,
        ({"notes": (Note(Code.TEMPLATE_MISMATCH, "It matches poorly."),)}, "misregistered"),
        ({"digest": "02"}, "copy"),
        ({"like": "02", "variance": 1.1}, "copy"),
    ],
)
def test_a_run_that_is_known_to_be_wrong_is_left_out_by_name_unless_it_is_included(
    root, effects, odd, reason
):
    fifth = add_run(root, "05", **odd)[BRAIN]
    summary = summary_of(root)
    assert summary["LeftOutRuns"] == {"sub-05_task-tap_run-1": reason}
    assert "sub-05_task-tap_run-1 was left out" in summary["Notes"][0]
    np.testing.assert_allclose(mean_effect(root), np.mean(effects, 0), atol=1e-5)
    assert pd.read_csv(root / "group/quality.tsv", sep="\t").left_out.fillna("").tolist() == [""] * 4 + [
        reason
    ]

    assert summary_of(root, "--include", "sub-05")["LeftOutRuns"] == {}
    np.testing.assert_allclose(mean_effect(root), np.mean([*effects, fifth], 0), atol=1e-5)


@pytest.mark.parametrize("odd", [{"verdict": "poor"}, {"volumes": 50}, {"variance": 100.0}])
def test_a_run_that_is_merely_noisy_stays_in(root, effects, odd):
    add_run(root, "05", **odd)
    assert summary_of(root)["Contrasts"][0]["Subjects"] == [*SUBJECTS, "05"]


@pytest.mark.parametrize(
    ("second", "reason"),
    [
        *(({"run": 2, **odd}, reason) for odd, reason in UNSOUND),
        ({"run": 2, "dof": 5, "variance": 0.01}, "only 5 degrees of freedom"),
        ({"run": 2, "name": "rec-norm_run-1"}, "the same scan"),
        ({"name": "run-2"}, "the same scan"),
    ],
)
def test_the_fixed_effects_leave_out_the_same_runs(root, second, reason):
    first = add_run(root, "01")
    add_run(root, "01", **second)
    effect, sidecar = fixed_effects_of(root)
    np.testing.assert_allclose(effect[BRAIN], first[BRAIN], atol=1e-6)
    assert sidecar["Runs"] == ["sub-01_task-tap_run-1"] and reason in sidecar["Warnings"][0]
    assert len(fixed_effects_of(root, include=("sub-01",))[1]["Runs"]) == 2


def test_an_excluded_run_is_not_in_the_fixed_effects(root):
    runs = [add_run(root, "01", run)[BRAIN] for run in (1, 2, 3)]
    effect, _ = fixed_effects_of(root, exclude=("sub-01_run-2",))
    np.testing.assert_allclose(effect[BRAIN], (runs[0] + runs[2]) / 2, atol=1e-6)


@pytest.fixture
def raw(root, effects):
    """The images are empty, as in a clone that has fetched none."""
    for subject in SUBJECTS:
        write(root / f"raw/sub-{subject}/func/sub-{subject}_task-tap_run-1_bold.nii.gz", b"")
        write(root / f"raw/sub-{subject}/anat/sub-{subject}_T1w.nii.gz", b"")
    list_subjects(root / "raw", SUBJECTS)
    return root / "raw"


def list_subjects(raw, subjects):
    write(raw / "participants.tsv", "participant_id\n" + "".join(f"sub-{each}\n" for each in subjects))


LAST = "sub-04/func/sub-04_task-tap_run-1_bold.nii.gz"
WITHDRAWALS = {
    "folder and row": lambda raw: (shutil.rmtree(raw / "sub-04"), list_subjects(raw, SUBJECTS[:3])),
    "folder, without a table": lambda raw: (
        shutil.rmtree(raw / "sub-04"),
        (raw / "participants.tsv").unlink(),
    ),
    "row, with no data at hand": lambda raw: (
        [shutil.rmtree(each) for each in raw.glob("sub-*")],
        list_subjects(raw, SUBJECTS[:3]),
    ),
    "run": lambda raw: (raw / LAST).unlink(),
    "name": lambda raw: (raw / LAST).rename(raw / LAST.replace("run-1", "run-2")),
    "ignored run": lambda raw: write(raw / ".bidsignore", "# bad\r\n**/sub-04_*_run-1_*\r\n"),
    "ignored subject": lambda raw: write(raw / ".bidsignore", "sub-04/\n"),
}
NOT_AT_HAND = {
    "nothing": shutil.rmtree,
    "no images": lambda raw: [each.unlink() for each in raw.rglob("*.nii.gz")],
    "no runs": lambda raw: [each.unlink() for each in raw.rglob("*_bold.nii.gz")],
    "one subject, who is listed": lambda raw: shutil.rmtree(raw / "sub-04"),
    "unpacked": lambda raw: (raw / LAST).rename(raw / LAST.removesuffix(".gz")),
    "a dangling link": lambda raw: ((raw / LAST).unlink(), (raw / LAST).symlink_to("annex/object")),
    "others ignored": lambda raw: write(raw / ".bidsignore", "*.html\nsub-04/anat\n"),
}


@pytest.mark.parametrize("how", WITHDRAWALS)
def test_withdrawn_data_leave_the_results(root, raw, effects, how):
    WITHDRAWALS[how](raw)
    assert summary_of(root)["LeftOutRuns"] == {"sub-04_task-tap_run-1": "withdrawn"}
    np.testing.assert_allclose(mean_effect(root), np.mean(effects[:3], 0), atol=1e-5)
    assert "sub-04" not in (root / "group/quality.tsv").read_text()


@pytest.mark.parametrize("how", NOT_AT_HAND)
def test_data_that_are_only_not_at_hand_stay(root, raw, how):
    NOT_AT_HAND[how](raw)
    assert summary_of(root)["Contrasts"][0]["Subjects"] == SUBJECTS


def test_maps_with_a_withdrawn_run_do_not_stay_where_no_new_ones_can_be_made(root, raw):
    summary_of(root)
    write(raw / ".bidsignore", "sub-0[34]\n")
    assert summary_of(root)["Kept"] == [] and not list(root.glob("group/task-*"))
    assert f"{MAPS}_stat-t_statmap.nii.gz" in set_aside(root)


@pytest.mark.parametrize(
    ("odd", "named"),
    [
        ({"processing": Processing("0.12.0", "0.12.0", True, Settings())}, "version of the estimator"),
        (made_with(method="v2v"), "--method: hmt-refined in sub-01"),
        (made_with(ignore=("standins",)), "standins in sub-05"),
        ({"model": {"SmoothingFWHM": 8}}, "--smoothing-fwhm"),
        ({"model": {"HaemodynamicResponse": "glover"}}, "glover in sub-05"),
        ({"model": {"Modulated": True}}, "modulation"),
        ({"model": {"EventPeak": {"go <left>": 0.02}}}, "length of the events"),
        ({"contrast": Contrast("goLeft", "go <left>", {"stop": 1.0})}, "+1 × stop in sub-05"),
    ],
)
def test_runs_that_were_made_otherwise_are_refused_with_the_command_that_mends_it(
    root, effects, capsys, odd, named
):
    add_run(root, "05", **odd)
    assert group(root) == 65 and not (root / "group").exists()
    said = capsys.readouterr().err
    assert named in said and "sub-04_task-tap_run-1" in said
    command = [
        "hmt-bids",
        str(root / "raw"),
        str(root),
        "participant",
        "--participant-label",
        "05",
        "--task-id",
        "tap",
    ]
    assert shlex.split(said.splitlines()[-1]) == command
    assert group(root, "--exclude", "sub-05") == 0


def test_a_subjects_unlike_runs_get_no_fixed_effects(root):
    add_run(root, "01"), add_run(root, "01", 2, **made_with(method="none"))
    (refusal,) = combine(root)
    assert "differ in --method" in refusal and not list(root.glob("sub-01/**/*fixedeffects*"))


@given(
    st.builds(
        Settings,
        method=st.sampled_from(METHODS),
        ignore=st.sampled_from([(), ("fieldmaps", "standins")]),
        fieldmap_less=st.booleans(),
        dummy_scans=st.sampled_from([None, 0, 3]),
        output_spaces=st.sampled_from([("native",), ("T1w", "MNIInfant_cohort-2_res-1")]),
        denoise=st.just("compcor"),
        band_pass=st.sampled_from([None, (0.0, 0.08)]),
        atlases=st.sampled_from([(), (("a", ""), ("b", "my atlas.nii"))]),
        contrasts=st.sampled_from([(), (("-a", "-a"), ("b c", '"b c" - a'))]),
        seeds=st.sampled_from([(), (("a", "-4,5,6"), ("b", "b.nii"))]),
        modulators=st.sampled_from([(), ("loss", "response_time")]),
        beta_series=st.booleans(),
        hrf=st.sampled_from(HRF_MODELS),
        min_cluster_mm3=st.sampled_from([None, 0.0, 27.5]),
    )
)
def test_the_flags_of_any_settings_give_them_back(settings):
    assert (
        settings_from(make_parser().parse_args(["in", "out", "participant", *settings.as_flags()]))
        == settings
    )


def test_a_flag_of_the_other_level_is_refused_unless_it_describes_the_results(root, capsys):
    stored = Settings(hrf="glover", contrasts=(("go", "a - b"),), denoise="wm_csf")
    for subject in SUBJECTS:
        add_run(root, subject, processing=replace(made_with()["processing"], settings=stored))
    for flags in (
        ["--hrf", "spm"],
        ["--contrast", "go=b - a"],
        ["--contrast", "stop=b"],
        ["--smoothing-fwhm=8"],
        ["--method", "v2v"],
        ["--denoise"],
        ["--ignore", "standins"],
        ["--motion-only"],
        ["--output-spaces", "T1w"],
        ["--derivatives", str(root)],
    ):
        assert group(root, *flags) == 64 and flags[0].partition("=")[0] in capsys.readouterr().err
    assert not (root / "group").exists()
    assert (
        group(root, "--hrf", "glover", "--contrast", "go=a-b", "--smoothing_fwhm", "5", "--denoise", "wm_csf")
        == 0
    )
    for flags in (["--covariates", "age"], ["--session-contrast", "change=b - a"]):
        assert main([root / "raw", root, "participant", *flags]) == 64
        assert "belongs to the group level" in capsys.readouterr().err


def test_tasks_and_sessions_select_at_group_level(root):
    after = [add_run(root, subject, session="post")[BRAIN] for subject in SUBJECTS]
    for subject in SUBJECTS:
        add_run(root, subject, session="pre"), add_run(root, subject, 2, session="post", task="other")
    summary = summary_of(root, "--task-id", "tap", "--session-label", "post")
    assert [entry["Task"] for entry in summary["Contrasts"]] == ["tap"]
    np.testing.assert_allclose(mean_effect(root), np.mean(after, 0), atol=1e-5)
    assert group(root, "--task-id", "tap", "tpa") == group(root, "--session-label", "later") == 18


def test_covariates_values_stand_in_one_table_alone(root, effects):
    add_run(root, "05"), add_run(root, "06")
    ages = [21.125, 22.375, 23.625, 24.875, 25.0625, 731.5]
    rows = "".join(f"sub-0{number}\t{age}\n" for number, age in enumerate(ages, 1))
    write(root / "raw/participants.tsv", f"participant_id\tage\n{rows}")
    assert "sub-06 alone decides" in str(summary_of(root, "--covariates", "age"))
    texts = [path for path in (root / "group.html", *root.glob("group/*")) if path.suffix != ".gz"]
    holding = [path.name for path in texts if any(str(age) in path.read_text() for age in ages)]
    assert holding == ["covariates.tsv"]
    assert pd.read_csv(root / "group/covariates.tsv", sep="\t").age.tolist() == ages


def test_the_groups_table_has_the_signal_change_of_the_studys_own_events(root):
    for number in range(1, 9):
        add_run(root, f"0{number}", model={"EventPeak": {"go <left>": 0.1 + 0.05 * (number % 2)}})
    summary_of(root, "--permutations", "200")
    (peak,) = pd.read_csv(root / f"group/{MAPS}_clusters.tsv", sep="\t").itertuples()
    sidecar = json.loads((root / f"group/{MAPS}_stat-effect_statmap.json").read_text())
    assert sidecar["PercentSignalChangeFactor"] == pytest.approx(0.125)
    assert peak.percent_signal_change == pytest.approx(0.125 * peak.peak_effect)


def test_the_offered_list_takes_the_outlier_alone_and_makes_no_other(root):
    runs = [("01", "acq-a", 3.0, "poor"), ("01", "acq-a_run-2", 0.7, "good"), ("02", "acq-a", 0.6, "check")]
    for subject, name, fd, verdict in [*runs, ("03", "acq-a", 0.65, "check")]:
        add_run(root, subject, len(name), contrast=None, name=name, mean_fd_mm=fd, verdict=verdict)

    def summary(*flags):
        assert main([root / "raw", root, "group", *flags]) == 0
        return json.loads((root / "group/summary.json").read_text())

    offered = summary()["SuggestedExclusions"]
    assert offered == ["sub-01_task-tap_acq-a_bold"]
    again = summary("--exclude", *offered)
    assert again["ExcludedRuns"] == list(again["OutlyingRuns"]) == ["sub-01_task-tap_acq-a"]
    assert again["SuggestedExclusions"] == []


def test_a_term_that_goes_with_motion_is_named(root):
    rows = [f"sub-{number}\t{'ab'[number % 2]}\t{20 + number // 2}" for number in range(8)]
    write(root / "raw/participants.tsv", "\n".join(["participant_id\tgroup\tage", *rows]))
    for number in range(8):
        add_matrix(
            root,
            str(number),
            list("xyz"),
            np.random.default_rng(number).normal(size=(3, 3)),
            mean_fd_mm=0.1 + number % 2,
        )
    assert main([root / "raw", root, "group", "--covariates", "group", "age", "--permutations", "9"]) == 0
    (entry,) = json.loads((root / "group/summary.json").read_text())["Connectivity"]
    assert [note.split()[2] for note in entry["Notes"] if "goes with head motion" in note] == ["group"]
