"""Scripts that were written against a release keep working, and its derivatives still open."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from hmt_bids import load_confounds
from hmt_bids.cli import fmriprep
from hmt_bids.cli.parser import make_parser
from tests.released import survey

RELEASES = sorted(
    (path.parent for path in Path(__file__).parent.glob("*/interface.json")),
    key=lambda folder: [int(number) for number in folder.name.split(".")],
)
#: Columns of the design, which no manual named. ``docs/upgrading.md`` has the step.
RETIRED = ("main_step", "Regressors.main_step")
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def recorded(release):
    return json.loads((release / "interface.json").read_text())


def lost(release, part, now):
    """What the release had, and ``now`` lacks."""
    then = recorded(release).get(part, {})
    return [name for name in then if name not in now] + [
        (name, field)
        for name in then.keys() & now.keys()
        for field in then[name]
        if field not in now[name] and not field.startswith(RETIRED)
    ]


@pytest.fixture(scope="module")
def subject(tmp_path_factory):
    return survey.one_subject(tmp_path_factory.mktemp("subject"))


def test_the_releases_are_on_record_and_a_loss_would_show():
    assert [release.name for release in RELEASES] == ["0.1.0", "0.7.0", "0.12.0"]
    assert all(part for release in RELEASES for part in recorded(release).values())
    assert ("hmt_bids.track", "1 slice_times=None") in lost(RELEASES[1], "python", {"hmt_bids.track": []})
    missing = lost(RELEASES[0], "compare", {"accuracy.tsv": ["method"]})
    assert "roc.png" in missing and ("accuracy.tsv", "auc") in missing


@each_release
def test_every_command_flag_and_choice_is_still_there(release):
    then, now = recorded(release)["flags"], survey.flags()
    assert lost(release, "flags", now) == []
    for command, flags in then.items():
        for flag, choices in flags.items():
            # A flag that no longer lists its choices takes more than before.
            assert set(choices) <= set(now[command][flag] or choices), flag


@each_release
def test_every_python_name_is_still_there_with_its_parameters_in_their_places(release):
    then, now = recorded(release).get("python", {}), survey.python_names()
    assert lost(release, "python", now) == []
    functions = [name for name in then if name.rpartition(".")[2].islower()]
    assert [new for name in functions for new in now[name] if new not in then[name] and "=" not in new] == []


def test_the_spellings_of_other_apps_still_work():
    words = ["in", "out", "participant", "--n_cpus", "3", "--mem_mb", "2", "--skip_bids_validator"]
    arguments = make_parser().parse_args(words)
    assert (arguments.nprocs, arguments.mem, arguments.skip_bids_validation) == (3, 2**21, True)


def test_every_output_name_column_and_key_is_still_there(subject):
    assert subject.keys() | {"flags", "python", "group"} == recorded(RELEASES[-1]).keys()
    assert [
        item for release in RELEASES for part in subject for item in lost(release, part, subject[part])
    ] == []


@each_release
def test_the_group_level_runs_on_its_derivatives_and_finds_what_it_found(release, tmp_path):
    then = release / "derivatives"
    now = shutil.copytree(then, tmp_path / "derivatives", ignore=shutil.ignore_patterns("group"))
    assert lost(release, "group", survey.group_level(now)) == []

    (t_map,) = then.glob("group/*_stat-t_statmap.nii.gz")
    expected = nib.load(t_map).get_fdata()
    assert np.count_nonzero(expected) > 1000
    np.testing.assert_allclose(
        nib.load(now / "group" / t_map.name).get_fdata(), expected, rtol=1e-4, atol=1e-4
    )
    old, new = (pd.read_csv(folder / "group/quality.tsv", sep="\t") for folder in (then, now))
    pd.testing.assert_frame_equal(new[old.columns], old)
    assert "sub-03_task-blocks" in (now / "group.html").read_text()
    for path in then.glob("sub-*/*/*"):
        assert (now / path.relative_to(then)).read_bytes() == path.read_bytes()


def test_its_confounds_load_with_the_usual_strategy_and_a_warning():
    bold = RELEASES[1] / "derivatives/sub-02/func/sub-02_task-blocks_desc-preproc_bold.nii.gz"
    with pytest.warns(UserWarning, match="six poses"):
        confounds, sample_mask = load_confounds(bold)
    table = pd.read_csv(bold.with_name("sub-02_task-blocks_desc-confounds_timeseries.tsv"), sep="\t")
    assert {"trans_x", "rot_z", "cosine00"} <= set(confounds)
    assert set(table.index) - set(sample_mask) == set(table.filter(like="motion_outlier").idxmax()) != set()


@pytest.mark.parametrize("release", RELEASES[1:], ids=lambda path: path.name)
def test_its_hand_over_can_be_finished_and_gives_the_same_confounds(release, tmp_path):
    table = survey.stand_in_for_fmriprep(tmp_path / "fmriprep")
    handover = shutil.copytree(release / "handover", tmp_path / "handover")
    assert fmriprep.main(["finish", handover, tmp_path / "fmriprep"]) == 0
    old, new = (pd.read_csv(path, sep="\t") for path in (handover / table.relative_to(tmp_path), table))
    assert old.framewise_displacement.max() > 1
    pd.testing.assert_frame_equal(new[old.columns], old, rtol=1e-4)
