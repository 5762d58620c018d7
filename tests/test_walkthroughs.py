"""The walk-throughs' commands, word for word as the page has them."""

import re
import shlex
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from PIL import Image

from hmt_bids.cli import app, evaluate

PAGE = (Path(__file__).parents[1] / "docs/walkthroughs.md").read_text()
COMMANDS = {"hmt-bids": app.main, "hmt-eval": evaluate.main}
LEFT_HAND_MM = np.array([-40, -22, 50])

pytestmark = pytest.mark.slow


@pytest.fixture
def follow(tmp_path, monkeypatch):
    def follow(name):
        (section,) = (each for each in PAGE.split("\n## ") if f"{name}.png" in each)
        shell, python = re.findall(r"```(?:sh|python)\n(.*?)```", section, re.DOTALL)
        for command, *words in map(shlex.split, shell.replace("\\\n", "").splitlines()):
            assert COMMANDS[command](words) == 0
        names = {}
        exec(python, names)
        assert all(Path(each).exists() for each in re.findall(r"`(\S+\.html)`", section))
        assert np.std(Image.open(f"{name}.png").convert("L")) > 10
        return pd.read_csv(f"{name}.csv"), names

    monkeypatch.chdir(tmp_path)
    return follow


def test_the_childrens_groups_differ_where_the_patients_network_is_weak(follow):
    table, names = follow("children")
    effects = pd.read_csv(f"{names['stem']}_term-group_stat-effect_relmat.tsv", sep="\t", index_col="Node")
    assert np.nanmin(effects) < -0.7
    assert len(names["connections"]) > 0
    assert (table.usable_minutes > 0.8 * table.steady_minutes).all()


def test_the_stroop_tasks_regions_have_their_planted_effects(follow):
    table = follow("stroop")[0].set_index("region")
    silent, active = table.loc["right_temporal"], table.drop("right_temporal").mean()
    assert 0.65 < active["mean conflict"] < 1.1 and 1.2 < active["mean slower"] < 2.3
    assert abs(silent["mean conflict"]) < 0.3


def test_the_patients_peak_is_the_left_hand_area(follow):
    _, names = follow("patient")
    assert np.linalg.norm(names["peak"] - LEFT_HAND_MM) < 15


def test_the_trials_change_differs_between_the_groups_in_the_left_hand_area(follow):
    table, names = follow("trial")
    effect = nib.load(f"{names['stem']}_stat-effect_statmap.nii.gz")
    largest = np.unravel_index(np.nan_to_num(effect.get_fdata()).argmax(), effect.shape)
    assert np.linalg.norm(nib.affines.apply_affine(effect.affine, largest) - LEFT_HAND_MM) < 15
    assert table.cluster.nunique() == 1
