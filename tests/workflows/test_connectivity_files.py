"""Denoised series and ``load_confounds`` on runs with faults, and the group's connectivity."""

import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.signal import clean

import hmt_bids
from hmt_bids.bids.derivatives.connectivity_files import write_matrix
from hmt_bids.bids.derivatives.writers import write_table
from hmt_bids.cli.app import main
from tests.datasets import add_run, make_dataset, moving_phantom, write
from tests.report.browser import look_at

STEM, SPACE = "sub-01/func/sub-01_task-rest", "space-MNI152NLin2009aSym_atlas-a"


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """Two echoes of 72 s of rest, with a bright first volume, an empty one and a damaged one."""
    root, data = make_dataset(tmp_path_factory.mktemp("rest") / "bids", subjects=()), moving_phantom(36)
    data[..., 0] *= 1.4
    data[..., 10] = 0
    data[..., 20] *= np.random.default_rng(0).normal(1, 0.15, data.shape[:3])
    for echo in (1, 2):
        add_run(
            root,
            f"{STEM}_echo-{echo}_bold.nii.gz",
            data / echo,
            {"RepetitionTime": 2, "EchoTime": 0.02 * echo},
        )
    flags = ["--motion-only", "--denoise", "--ignore", "standins", "--nprocs", "1"]
    assert main([root, root.parent / "out", "participant", *flags]) == 0
    return root.parent / "out"


def quality_of(out):
    return json.loads((out / f"{STEM}_desc-quality_metrics.json").read_text())


def test_the_loader_the_quality_file_and_the_denoised_series_agree(out):
    bold, quality = out / f"{STEM}_echo-2_desc-preproc_bold.nii.gz", quality_of(out)
    confounds, sample_mask = hmt_bids.load_confounds(bold)
    left_out = set(range(36)) - set(sample_mask)
    assert {0, 10, 20} <= left_out <= {0, 10, 19, 20, 21}
    table = pd.read_csv(out / f"{STEM}_desc-confounds_timeseries.tsv", sep="\t")[
        quality["recommended_confounds"]
    ]
    assert set(table.filter(like="outlier").idxmax()) == left_out
    assert [name for name in table if "outlier" not in name] == list(confounds)
    assert quality["degrees_of_freedom"] == 35 - table.shape[1]
    assert quality["usable_minutes"] == pytest.approx(len(sample_mask) / 30)
    assert quality["verdict"] == "poor" and "too little rest" in " ".join(quality["verdict_text"])

    given, denoised = (nib.load(str(bold).replace("preproc", desc)) for desc in ("preproc", "denoised"))
    assert denoised.header == given.header
    signals, found = (each.get_fdata().reshape(-1, 36).T for each in (given, denoised))
    expected = clean(signals, confounds=confounds, sample_mask=sample_mask, detrend=False, standardize=None)
    np.testing.assert_allclose(found[sample_mask], expected, atol=0.01)
    np.testing.assert_allclose(found[20], expected.mean(axis=0), atol=0.01)


def test_the_loader_says_what_is_wrong(out, tmp_path):
    bold = out / f"{STEM}_echo-1_desc-preproc_bold.nii.gz"
    write(tmp_path / "sub-01_task-x_desc-confounds_timeseries.tsv", "trans_x\n0\n")
    for arguments, words in (
        ((bold, "wm_csf"), "needs the confound white_matter"),
        ((bold, "36P"), "Expected one of"),
        (([bold],), "path of one"),
        ((str(bold).replace("preproc", "denoised"),), "denoised already"),
        ((tmp_path / "sub-02_task-x_bold.nii.gz",), "has no sub-02_task-x_desc-confounds"),
        ((tmp_path / "sub-01_task-x_space-fsLR_den-91k_bold.dtseries.nii",), "hmt-fmriprep finish"),
    ):
        with pytest.raises(hmt_bids.HmtError, match=words):
            hmt_bids.load_confounds(*arguments)


@pytest.mark.parametrize("flags", [["--atlas", "a=a.nii"], ["--denoise", "compcor"]])
def test_motion_only_refuses_what_it_cannot_make(out, tmp_path, flags):
    assert main([out.parent / "bids", tmp_path / "out", "participant", "--motion-only", *flags]) == 64


def test_the_group_shows_how_connectivity_depends_on_motion(out, tmp_path, capsys):
    shutil.copy(out / "dataset_description.json", tmp_path)
    names, motion = ["1", "2", "3", "lost"], np.array([0.1, 0.5, 0.2, 0.9, 0.4])
    r = np.tanh(np.column_stack([motion, -motion, np.random.default_rng(0).normal(0, 0.2, 5)]))
    for number, (mm, (a, b, c)) in enumerate(zip(motion, r, strict=True)):
        stem = tmp_path / f"sub-{number}/func/sub-{number}_task-rest"
        write(
            stem.with_name(f"{stem.name}_desc-quality_metrics.json"),
            quality_of(out) | {"mean_fd_filtered_mm": mm},
        )
        matrix = np.pad([[1, a, b], [a, 1, c], [b, c, 1]], (0, 1), constant_values=np.nan)
        described = {"DenoisingStrategy": "recommended", "DegreesOfFreedom": 30}
        relations = stem.with_name(f"{stem.name}_{SPACE}_stat-pearsoncorrelation_relmat.tsv")
        write_matrix(relations, names, matrix, described)
        centres = {"Node": names, "x": [0, 10, 60, None], "y": [0] * 4, "z": [0] * 4}
        write_table(stem.with_name(f"{stem.name}_{SPACE}_stat-coverage_bold.tsv"), centres)
    assert main([out.parent / "bids", tmp_path, "group"]) == 0
    path = tmp_path / f"group/task-rest_{SPACE}_stat-qcfc_relmat.tsv"
    qcfc = pd.read_csv(path, sep="\t", index_col="Node")
    np.testing.assert_allclose(qcfc.iloc[0, 1:], [1, -1, np.nan], atol=1e-5)
    page = look_at(tmp_path / "group.html")
    assert "Dependence on distance\n−1.00" in page["text"] and len(page["image_widths"]) == 2

    for change, words in (
        ({"DenoisingStrategy": "compcor"}, "--denoise"),
        ({"AtlasDigest": "x"}, "of the atlas a"),
    ):
        write_matrix(relations, names, matrix, described | change)
        assert main([out.parent / "bids", tmp_path, "group"]) == 65 and words in capsys.readouterr().err

    # The last subject becomes a rescaled copy of the first, and the second is misregistered.
    write_matrix(relations, names, matrix, described)
    for number, seed in enumerate([0, 1, 2, 3, 0]):
        signals = (1 + number) * np.random.default_rng(seed).normal(size=(4, 36))
        table = tmp_path / f"sub-{number}/func/sub-{number}_task-rest_{SPACE}_stat-mean_timeseries.tsv"
        write_table(table, dict(zip(names, signals, strict=True)))
    doubtful = quality_of(out) | {"coregistration_doubtful": True, "sources": {}}
    write(tmp_path / f"{STEM.replace('01', '1')}_desc-quality_metrics.json", doubtful)
    assert main([out.parent / "bids", tmp_path, "group"]) == 0
    mean = pd.read_csv(str(path).replace("qcfc", "pearsoncorrelation"), sep="\t", index_col="Node")
    assert mean.iloc[0, 1] == pytest.approx(np.tanh(motion[[0, 2, 3]].mean()))
    assert "left out: misregistered" in look_at(tmp_path / "group.html")["text"]
