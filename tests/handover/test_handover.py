"""The hand-over to fMRIPrep, with a stand-in for it. tests/pipelines has the check against the real one."""

import itertools
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import nibabel as nib
import nitransforms
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from hmt_bids import load_confounds
from hmt_bids.cli import app
from hmt_bids.cli.fmriprep import main
from hmt_bids.core.geometry import POSE_NAMES, matrix_from_pose
from hmt_bids.core.images import Volume
from hmt_bids.handover import mirror
from hmt_bids.handover.convention import FslFrame
from tests.datasets import (
    AFFINE,
    SIDECAR,
    add_run,
    contents,
    make_dataset,
    moving_phantom,
    phantom,
    restored,
    write,
)

ENCODED = {"PhaseEncodingDirection": "j", "TotalReadoutTime": 0.03}
A, B = "sub-01/ses-a/func/sub-01_ses-a_task-tap", "sub-01/ses-b/func/sub-01_ses-b_task-tap"
FMAP = "sub-01/ses-a/fmap/sub-01_ses-a"


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    """Session a has an unpacked run with phase, an sbref and a field map. Session b has echoes and a pair of sbrefs."""
    root, still = make_dataset(tmp_path_factory.mktemp("raw"), subjects=()), phantom().astype(np.float32)
    write(root / "task-tap_bold.json", SIDECAR | ENCODED)
    write(root / "task-tap_events.tsv", "onset\tduration\n2\t4\n")
    jerk = moving_phantom(40)[..., [0, 1, 2, 3, 20, 21, 22, 23]]
    jerk[..., 6] *= np.random.default_rng(0).normal(1, 0.1, jerk.shape[:3])
    add_run(root, f"{A}_part-mag_bold.nii", jerk, None), add_run(root, f"{A}_part-phase_bold.nii", jerk, None)
    write(root / f"{A}_sbref.nii.gz", still)
    for echo in (1, 2, 3):
        add_run(
            root, f"{B}_echo-{echo}_bold.nii.gz", sidecar={"EchoTime": echo * 0.014, "B0FieldSource": "pair"}
        )
    for direction, label in (("j", "PA"), ("j-", "AP")):
        write(root / f"{B}_dir-{label}_sbref.nii.gz", still)
        write(
            root / f"{B}_dir-{label}_sbref.json",
            ENCODED | {"PhaseEncodingDirection": direction, "B0FieldIdentifier": "pair"},
        )
    write(root / f"{FMAP}_magnitude.nii.gz", still), write(root / f"{FMAP}_fieldmap.nii.gz", still)
    write(
        root / f"{FMAP}_fieldmap.json",
        {"Units": "Hz", "IntendedFor": [f"bids::{A}_part-mag_bold.nii", f"bids::{B}_echo-1_bold.nii.gz"]},
    )
    (root / "sub-01/ses-a/anat").mkdir()
    (root / "sub-01/ses-a/anat/sub-01_ses-a_T1w.nii.gz").symlink_to(
        write(root / ".annex/content.nii.gz", still)
    )
    return root


@pytest.fixture(scope="module")
def handover(raw, tmp_path_factory):
    """By two jobs that share the folder."""
    folder, before = tmp_path_factory.mktemp("handover"), contents(raw)
    assert main(["prepare", raw, folder, "--session-label", "a", "--nprocs", "1"]) == 0
    assert len(read(folder / f"bids/{FMAP}_fieldmap.json")["IntendedFor"]) == 1
    assert main(["prepare", raw, folder, "--session-label", "b", "--nprocs", "1"]) == 0
    assert contents(raw) == before
    return folder


def read(path):
    return json.loads(path.read_text())


def test_the_mirror_holds_corrected_runs_and_nothing_that_would_mislead_fmriprep(handover):
    mirror = handover / "bids"
    series = sorted(path.relative_to(mirror).as_posix() for path in mirror.glob("sub-*/*/func/*.nii*"))
    assert series == [f"{A}_part-mag_bold.nii.gz", *(f"{B}_echo-{echo}_bold.nii.gz" for echo in (1, 2, 3))]
    assert not any(path.is_symlink() for path in mirror.rglob("*"))
    assert not any("SliceTiming" in read(path) for path in mirror.rglob("*.json"))
    assert (
        read(mirror / f"{B}_echo-2_bold.json").items()
        >= (ENCODED | {"EchoTime": 0.028, "B0FieldSource": "pair"}).items()
    )
    assert read(mirror / f"{FMAP}_fieldmap.json")["IntendedFor"] == [
        name.removeprefix("sub-01/") for name in series
    ]
    assert [read(path)["B0FieldIdentifier"] for path in mirror.glob("sub-01/ses-b/fmap/*_epi.json")] == [
        "pair"
    ] * 2
    data = nib.load(mirror / series[0]).get_fdata()
    assert np.abs(data[..., 0] - data[..., -1]).mean() < 6
    assert read(handover / f"hmt-bids/{A}_part-mag_desc-preproc_bold.json")["DistortionCorrection"] is None


def test_the_mirror_is_valid_raw_data_that_we_refuse(handover, tmp_path):
    validator = Path(sys.executable).with_name("bids-validator-deno")
    result = subprocess.run(
        [validator, handover / "bids", "--json"],
        capture_output=True,
        text=True,
        env=os.environ | {"DENO_NO_UPDATE_CHECK": "1"},
    )
    assert [
        issue for issue in json.loads(result.stdout)["issues"]["issues"] if issue["severity"] == "error"
    ] == []
    assert app.main([handover / "bids", tmp_path, "participant", "--skip-bids-validation"]) == 16


def test_each_run_has_one_identity_for_each_volume(handover):
    files = sorted((handover / "precomputed").glob("sub-*/*/func/*"))
    assert [path.name.split("tap_")[1].split("_")[0] for path in files] == ["part-mag"] * 2 + ["echo-1"] * 2
    np.testing.assert_array_equal(nitransforms.linear.load(files[1]).matrix, [np.eye(4)] * 8)


def test_a_data_set_named_bids_is_never_taken_for_the_mirror(raw, tmp_path):
    before = contents(make_dataset(tmp_path / "bids"))
    assert main(["prepare", tmp_path / "bids", tmp_path]) == main(["prepare", raw, tmp_path]) == 64
    assert contents(tmp_path / "bids") == before


@settings(max_examples=10)
@given(st.permutations([0, 1, 2]), st.tuples(*[st.sampled_from([1, -1])] * 3))
def test_the_parameters_rebuild_the_matrix_that_fsl_would_hold(axes, flips):
    image = restored(phantom(), AFFINE, axes, flips)
    frame, matrix = (
        FslFrame.of(Volume(image.get_fdata(), image.affine)),
        matrix_from_pose(np.array([[1, -2, 3, 0.1, -0.05, 0.2]]), np.zeros(3)),
    )
    expected = nitransforms.io.fsl.FSLLinearTransform.from_ras(np.linalg.inv(matrix[0]), image, image)[
        "parameters"
    ]
    (parameters,) = frame.parameters(matrix)
    np.testing.assert_allclose(
        Rotation.from_euler("XYZ", -parameters[3:]).as_matrix(), expected[:3, :3], atol=1e-5
    )
    moved = nib.affines.apply_affine(expected, frame.centre_of_gravity)
    np.testing.assert_allclose(moved - frame.centre_of_gravity, parameters[:3], atol=1e-4)


def as_fmriprep(out, trans_x=0.0):
    table = pd.DataFrame(
        {"csf": np.pi * np.arange(8), "trans_x": trans_x} | dict.fromkeys(POSE_NAMES[1:], 0.0)
    )
    table["motion_outlier00"] = 1 * (table.index == 0)
    path = write(out / f"{A}_part-mag_desc-confounds_timeseries.tsv", table.to_csv(sep="\t", index=False))
    write(path.with_suffix(".json"), {"csf": {"Method": "Mean"}})
    write(out / f"{A}_part-mag_hemi-L_space-fsaverage5_bold.json", {"SliceTimingCorrected": False})
    return path


def test_finish_gives_the_real_motion_keeps_the_originals_and_can_be_repeated(handover, tmp_path, capsys):
    path = as_fmriprep(tmp_path)
    original = path.read_text()
    assert main(["finish", handover, tmp_path]) == 0
    assert "no confounds yet for sub-01_ses-b_task-tap" in capsys.readouterr().err
    table = pd.read_csv(path, sep="\t")
    ours = pd.read_csv(handover / f"hmt-bids/{A}_part-mag_desc-confounds_timeseries.tsv", sep="\t")
    np.testing.assert_allclose(table.trans_x, -ours.trans_x, atol=0.02)
    np.testing.assert_allclose(table.framewise_displacement[1:], ours.framewise_displacement[1:], atol=0.05)
    assert table.framewise_displacement[4] > 6 and table.csf[1] == np.pi
    assert set(table.filter(like="motion_outlier").idxmax()) == {
        0,
        *table.index[table.framewise_displacement > 0.5],
    }
    assert {"rmsd", "rot_z_derivative1_power2", "trans_x_filtered", "within_volume_displacement"} <= set(
        table
    )
    pd.testing.assert_series_equal(table.residual_artifact, ours.residual_artifact)
    recommended = read(handover / f"hmt-bids/{A}_part-mag_desc-quality_metrics.json")["recommended_confounds"]
    assert read(path.with_suffix(".json"))["recommended_confounds"] == recommended != []
    pd.testing.assert_frame_equal(table[recommended], ours[recommended])
    _, sample_mask = load_confounds(tmp_path / f"{A}_part-mag_hemi-L_space-fsaverage5_bold.func.gii")
    assert set(range(8)) - set(sample_mask) == set(ours.filter(like="unrepaired").idxmax())
    assert read(next(tmp_path.rglob("*_bold.json")))["StartTime"] == pytest.approx(0.9167, abs=1e-3)

    once = contents(tmp_path)
    assert main(["finish", handover, tmp_path]) == 0 and contents(tmp_path) == once
    as_fmriprep(tmp_path)
    assert main(["finish", handover, tmp_path]) == 0 and contents(tmp_path) == once
    assert Path(f"{path}.orig").read_text() == original


def test_finish_refuses_results_that_did_not_come_from_the_hand_over(handover, tmp_path):
    assert main(["finish", handover, tmp_path]) == 66
    as_fmriprep(tmp_path, trans_x=0.1)
    before = contents(tmp_path)
    assert main(["finish", handover, tmp_path]) == 65 and contents(tmp_path) == before


def test_the_script_finishes_even_if_fmriprep_fails_and_keeps_other_derivatives(handover, tmp_path):
    stand_in = write(tmp_path / "fmriprep", f'#!/bin/sh\nprintf "%s\\n" "$@" > {tmp_path}/words\nexit 3\n')
    stand_in.chmod(0o755)
    folder, path = shutil.copytree(handover, tmp_path / "with space"), as_fmriprep(tmp_path / "out")
    commands = {
        "FMRIPREP": str(stand_in),
        "HMT_FMRIPREP": str(Path(sys.executable).with_name("hmt-fmriprep")),
    }
    words = [folder / "run_fmriprep.sh", tmp_path / "out", "-d", "anat=/a", "--nprocs", "2"]
    assert subprocess.run(words, env=os.environ | commands).returncode == 3
    assert (tmp_path / "words").read_text().splitlines() == [
        f"{folder}/bids",
        f"{tmp_path}/out",
        "participant",
        "--nprocs",
        "2",
        "--derivatives",
        "anat=/a",
        f"hmt={folder}/precomputed",
    ]
    assert "within_volume_displacement" in path.read_text()


def script(folder, tmp_path, *options, program="fmriprep"):
    """Its exit code, what it said, and the words that fMRIPrep got."""
    write(tmp_path / program, f'#!/bin/sh\necho "$@" > {tmp_path}/words\n').chmod(0o755)
    commands = {"FMRIPREP": str(tmp_path / program), "HMT_FMRIPREP": "true"}
    words = [folder / "run_fmriprep.sh", tmp_path / "out", *options]
    done = subprocess.run(words, env=os.environ | commands, capture_output=True, text=True)
    return done.returncode, done.stderr, (tmp_path / "words").exists() and (tmp_path / "words").read_text()


def test_the_script_does_not_start_after_an_interrupted_prepare(raw, handover, tmp_path, monkeypatch):
    folder = shutil.copytree(handover, tmp_path / "handover")
    with monkeypatch.context() as patch:
        patch.setattr(mirror, "_mirror_run", mock.Mock(side_effect=KeyboardInterrupt))
        assert main(["prepare", raw, folder, "--nprocs", "1"]) == 130
    code, said, words = script(folder, tmp_path)
    assert (code, words) == (66, False) and "sub-01" in said
    assert main(["prepare", raw, folder, "--nprocs", "1"]) == 0
    assert f"--user {os.getuid()}:" in script(folder, tmp_path, program="fmriprep-docker")[2]


def test_the_script_refuses_an_earlier_pass_of_fmriprep_over_the_runs(handover, tmp_path):
    write(tmp_path / f"elsewhere/{A}_desc-coreg_boldref.nii.gz", b"")
    (tmp_path / "earlier").mkdir()
    (tmp_path / "earlier/sub-01").symlink_to(tmp_path / "elsewhere" / A.split("/")[0])
    code, said, words = script(handover, tmp_path, "-d", f"old={tmp_path}/earlier")
    assert (code, words) == (64, False) and "without its func folders" in said


def test_finish_can_be_repeated_after_a_kill_at_any_write(handover, tmp_path, monkeypatch):
    as_fmriprep(tmp_path / "whole")
    assert main(["finish", handover, tmp_path / "whole"]) == 0
    for count in itertools.count():
        as_fmriprep(folder := tmp_path / str(count))
        writes = iter(range(count))

        def replace(source, target, real=Path.replace, writes=writes):
            if next(writes, None) is None:
                raise KeyboardInterrupt
            return real(source, target)

        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", replace)
            if main(["finish", handover, folder]) == 0:
                break
        assert main(["finish", handover, folder]) == 0 and contents(folder) == contents(tmp_path / "whole")
    assert count > 5


def test_the_mirror_keeps_a_lesion_and_every_half_of_a_pair(tmp_path):
    root, still = make_dataset(tmp_path / "raw", subjects=("1", "2")), phantom().astype(np.float32)
    for subject in "12":
        write(
            root / f"sub-{subject}/func/sub-{subject}_task-tap_bold.json",
            SIDECAR | ENCODED | {"B0FieldSource": "b"},
        )
    half = ENCODED | {"B0FieldIdentifier": "b"}
    for name, direction in (
        ("1/fmap/sub-1_dir-AP_epi", "j-"),
        ("2/fmap/sub-2_dir-AP_epi", "j-"),
        ("2/dwi/sub-2_dwi", "j"),
    ):
        (
            write(root / f"sub-{name}.nii.gz", still),
            write(root / f"sub-{name}.json", half | {"PhaseEncodingDirection": direction}),
        )
    write(root / "dwi.bval", "0"), write(root / "sub-1/anat/sub-1_label-lesion_mask.nii.gz", still)
    write(root / "T1w.json", {"FlipAngle": 8}), write(root / "sub-1/anat/sub-1_T1w.nii.gz", still)
    assert main(["prepare", root, tmp_path / "h", "--method", "none", "--nprocs", "1"]) == 0
    folder = tmp_path / "h/bids"
    assert [read(path).get("B0FieldIdentifier") for path in sorted(folder.glob("*/func/*.json"))] == [
        ["b"],
        None,
    ]
    assert sorted(path.suffix for path in folder.glob("sub-2/dwi/*")) == [".bval", ".gz", ".json"]
    assert "*_roi.*" in (folder / ".bidsignore").read_text() and any(folder.glob("sub-1/anat/*_roi.nii.gz"))
    assert json.loads((folder / "sub-1/anat/sub-1_T1w.json").read_text()) == {"FlipAngle": 8}
