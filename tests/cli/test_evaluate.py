"""hmt-eval, from its command line to its files, on a coarse copy of the template head."""

import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.datasets import load_mni152_template
from PIL import Image
from scipy import ndimage

from hmt_bids.bids.images import load_volume
from hmt_bids.cli import app
from hmt_bids.cli.evaluate import main
from hmt_bids.evaluation.dataset import read_simulation, simulated_subjects
from hmt_bids.evaluation.head import head_from_pair
from hmt_bids.evaluation.scenarios import TINY
from hmt_bids.evaluation.simulator import simulate


@pytest.fixture(scope="module")
def head(tmp_path_factory):
    """The flags that name a T1w/T2w pair."""
    folder, template = tmp_path_factory.mktemp("head"), load_mni152_template(resolution=1)
    t1w, affine = template.get_fdata()[::3, ::3, ::3], template.affine @ np.diag([3, 3, 3, 1])
    t2w = ndimage.gaussian_filter((1.6 - t1w) * ndimage.binary_fill_holes(t1w > 0.15), 0.5)
    for name, data in (("t1w", t1w), ("t2w", t2w)):
        nib.save(nib.Nifti1Image(1000 * data.astype(np.float32), affine), folder / f"{name}.nii")
    return ["--t1w", folder / "t1w.nii", "--t2w", folder / "t2w.nii"]


@pytest.fixture(scope="module")
def dataset(tmp_path_factory, head):
    root = tmp_path_factory.mktemp("simulated")
    assert main(["simulate", root, "--scenario", "tiny", "--volumes", 48, "--random_seed", 3, *head]) == 0
    return root


def test_the_data_set_holds_the_simulation_and_its_truth(dataset, head):
    expected = simulate(
        head_from_pair(load_volume(head[1]), load_volume(head[3])), replace(TINY, n_volumes=48), 3
    )
    found = read_simulation(simulated_subjects(dataset)[0])
    assert found.scenario == expected.scenario
    np.testing.assert_array_equal(found.series.data, expected.series.data)
    np.testing.assert_array_equal(found.active, expected.active)
    np.testing.assert_array_equal(found.block_onsets_s, expected.block_onsets_s)
    np.testing.assert_allclose(
        found.series.acquisition.slice_times_s, expected.series.acquisition.slice_times_s
    )
    np.testing.assert_allclose(
        found.motion.boldref_from_scanner, expected.motion.boldref_from_scanner, atol=1e-5
    )
    np.testing.assert_allclose(found.motion.t1w_from_boldref, expected.motion.t1w_from_boldref)


def test_the_app_accepts_the_data_set_without_a_warning(dataset, tmp_path, capsys):
    assert app.main([dataset, tmp_path, "participant", "--dry-run"]) == 0
    plan = capsys.readouterr().out
    assert "20 excitations" in plan and "'task' ×5" in plan and "warning" not in plan


def test_the_validator_finds_no_error(dataset):
    validator = shutil.which("bids-validator-deno", path=Path(sys.executable).parent)
    if validator is None:
        pytest.skip("bids-validator-deno is not installed")
    result = subprocess.run([validator, dataset], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


def test_subjects_differ_and_a_smaller_simulation_replaces_a_larger(tmp_path, head):
    options = ["simulate", tmp_path, "--scenario", "tiny", "--volumes", 6, *head]
    assert main([*options, "--subjects", 2]) == 0
    first, second = map(read_simulation, simulated_subjects(tmp_path))
    assert first.active.any() and second.active.any()
    assert first.brain.sum() != second.brain.sum()
    assert np.abs(first.motion.poses - second.motion.poses).max() > 0.1

    (tmp_path / "sub-02" / "notes.txt").write_text("mine")
    assert main([*options, "--null", "--motion-scale", 0]) == 0
    (only,) = map(read_simulation, simulated_subjects(tmp_path))
    assert not only.active.any() and not only.motion.poses.any()
    assert [path.name for path in (tmp_path / "sub-02").iterdir()] == ["notes.txt"]


def test_compare_writes_tables_with_the_truth_first_and_three_figures(dataset, tmp_path, capsys):
    assert (
        main(["compare", dataset, tmp_path, "--methods", "hmt-refined", "none", "--permutations", 300]) == 0
    )
    accuracy = pd.read_csv(tmp_path / "accuracy.tsv", sep="\t", index_col="method")
    assert list(accuracy.index) == ["truth", "none", "hmt-refined"]
    assert accuracy.distance_mm["truth"] == 0
    assert accuracy.distance_mm["hmt-refined"] < accuracy.distance_mm["none"] / 2
    assert accuracy.auc["truth"] > max(accuracy.auc["none"], 0.8)
    assert pd.read_csv(tmp_path / "reliability.tsv", sep="\t").pI.between(0, 0.02).all()
    assert f"{accuracy.auc['none']:.3f}" in capsys.readouterr().out
    for name in ("trajectories", "distances", "roc"):
        assert np.std(Image.open(tmp_path / f"{name}.png").convert("L")) > 10


def test_a_folder_with_other_files_is_left_alone(tmp_path, capsys):
    (tmp_path / "bids").mkdir()
    (tmp_path / "bids" / "dataset_description.json").write_text('{"Name": "Real data"}')
    assert [main(["simulate", tmp_path / "bids"]), main(["demo", tmp_path])] == [64, 64]
    assert "did not simulate" in capsys.readouterr().err
    assert [path.name for path in tmp_path.rglob("*")] == ["bids", "dataset_description.json"]


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        ([], 64, "COMMAND"),
        (["simulate", "{new}", "--scenario", "calm"], 64, "invalid choice"),
        (["simulate", "{new}", "--t1w", "a.nii"], 64, "both --t1w and --t2w"),
        (["simulate", "{new}", "--t1w", "a.nii", "--t2w", "b.nii"], 66, "a.nii"),
        (["simulate", "{dataset}/README"], 73, "README"),
        (["compare", "{dataset}/sub-01", "{new}"], 66, "no truth"),
        (["compare", "{dataset}", "{new}", "--participant-label", "sub-07"], 18, "no sub-07"),
        (["compare", "{dataset}", "{dataset}"], 64, "never written to"),
    ],
)
def test_bad_commands_say_why_and_write_nothing(words, code, message, dataset, tmp_path, capsys):
    assert main([word.format(new=tmp_path / "new", dataset=dataset) for word in words]) == code
    assert message in capsys.readouterr().err
    assert not (tmp_path / "new").exists()


def test_help_imports_no_numerical_library():
    script = (
        "import sys; from hmt_bids.cli.evaluate import main; main(['compare', '--help']); print(*sys.modules)"
    )
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "--methods" in output
    assert not {"numpy", "scipy", "numba", "nibabel"} & set(output.split())
