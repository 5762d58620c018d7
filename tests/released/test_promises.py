"""Scripts that were written against a release keep working, and its derivatives still open."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from hmt_bids.cli.parser import make_parser
from tests.released import survey

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def lost(release, part, now):
    """What the release had, and ``now`` lacks."""
    then = json.loads((release / "interface.json").read_text())[part]
    assert then
    return [name for name in then if name not in now] + [
        (name, field) for name in then.keys() & now.keys() for field in then[name] if field not in now[name]
    ]


@pytest.fixture(scope="module")
def subject(tmp_path_factory):
    return survey.one_subject(tmp_path_factory.mktemp("subject"))


def test_the_first_release_is_on_record_and_a_loss_would_show():
    assert RELEASES[0].name == "0.1.0"
    missing = lost(RELEASES[0], "compare", {"accuracy.tsv": ["method"]})
    assert "roc.png" in missing and ("accuracy.tsv", "auc") in missing


@each_release
def test_every_command_flag_and_choice_is_still_there(release):
    then, now = json.loads((release / "interface.json").read_text())["flags"], survey.flags()
    assert lost(release, "flags", now) == []
    for command, flags in then.items():
        for flag, choices in flags.items():
            # A flag that no longer lists its choices takes more than before.
            assert set(choices) <= set(now[command][flag] or choices), flag


def test_the_spellings_of_other_apps_still_work():
    words = ["in", "out", "participant", "--n_cpus", "3", "--mem_mb", "2", "--skip_bids_validator"]
    arguments = make_parser().parse_args(words)
    assert (arguments.nprocs, arguments.mem, arguments.skip_bids_validation) == (3, 2**21, True)


def test_every_output_name_column_and_key_is_still_there(subject):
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
