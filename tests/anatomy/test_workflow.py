"""Writing, finding and reading a subject's anatomy. A ready-made one stands in for the estimation."""

import json
import os
from concurrent.futures import ThreadPoolExecutor

import nibabel as nib
import numpy as np
import pytest

from hmt_bids.anatomy import estimation
from hmt_bids.bids.derivatives.anatomy_files import load_anatomy
from hmt_bids.errors import BadDataError
from hmt_bids.workflows.anatomy import ensure_anatomy
from tests.anatomy.phantoms import ball_anatomy

ANATOMY = ball_anatomy()
MNI = "MNI152NLin2009aSym"


@pytest.fixture
def t1w(tmp_path):
    path = tmp_path / "bids/sub-01/ses-a/anat/sub-01_ses-a_T1w.nii.gz"
    path.parent.mkdir(parents=True)
    nib.save(nib.Nifti1Image(np.zeros((20, 20, 20), np.float32), np.eye(4)), path)
    return path


@pytest.fixture
def ensure(t1w, tmp_path):
    return lambda force=False: ensure_anatomy("01", t1w, tmp_path / "bids", tmp_path / "out", force=force)


@pytest.fixture
def estimations(monkeypatch):
    calls = []
    monkeypatch.setattr(estimation, "estimate_anatomy", lambda *arguments: calls.append(arguments) or ANATOMY)
    return calls


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "out/sub-01/anat"


def test_files_have_fmripreps_names_and_load_as_they_were(ensure, estimations, folder, tmp_path):
    ensure()
    assert {path.name.removeprefix("sub-01_") for path in folder.iterdir() if path.suffix != ".json"} == {
        "desc-preproc_T1w.nii.gz",
        "desc-brain_mask.nii.gz",
        "dseg.nii.gz",
        *(f"label-{label}_probseg.nii.gz" for label in ("GM", "WM", "CSF")),
        f"space-{MNI}_desc-preproc_T1w.nii.gz",
        f"space-{MNI}_desc-brain_mask.nii.gz",
        f"from-T1w_to-{MNI}_mode-image_xfm.h5",
        f"from-{MNI}_to-T1w_mode-image_xfm.h5",
    }
    labels = nib.load(folder / "sub-01_dseg.nii.gz").get_fdata()
    np.testing.assert_array_equal(labels, ANATOMY.gray + 2 * ANATOMY.white + 3 * ANATOMY.csf)
    sidecar = json.loads((folder / "sub-01_desc-preproc_T1w.json").read_text())
    assert sidecar["Sources"] == ["bids:raw:sub-01/ses-a/anat/sub-01_ses-a_T1w.nii.gz"]

    loaded = load_anatomy(tmp_path / "out", "01")
    for name in ("brain", "gray", "white", "csf"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(ANATOMY, name))
    np.testing.assert_allclose(loaded.t1w_points(np.zeros(3)), [5, -3, 3])
    np.testing.assert_allclose(loaded.standard_points(np.zeros(3)), [-5, 3, -3])
    assert (loaded.fit, loaded.notes) == (0.5, ("A warning.",))


def test_is_redone_only_when_forced_changed_or_incomplete(ensure, estimations, t1w, folder):
    ensure()
    contents = {path: path.read_bytes() for path in folder.iterdir()}
    ensure()
    assert len(estimations) == 1
    ensure(force=True)
    os.utime(t1w, ns=(0, 0))
    ensure()
    (folder / "sub-01_dseg.nii.gz").unlink()
    ensure()
    assert len(estimations) == 4
    assert contents == {path: path.read_bytes() for path in folder.iterdir()}


def test_concurrent_jobs_estimate_once(ensure, estimations):
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(ensure, [False] * 3))
    assert len(estimations) == 1


def test_an_empty_t1w_is_refused_by_name_and_leaves_nothing(ensure, tmp_path):
    with pytest.raises(BadDataError, match=r"sub-01_ses-a_T1w.nii.gz: .*no whole head.*--bids-filter-file"):
        ensure()
    assert not list((tmp_path / "out").iterdir())


def test_a_damaged_transform_is_named(ensure, estimations, folder, tmp_path):
    ensure()
    (folder / f"sub-01_from-T1w_to-{MNI}_mode-image_xfm.h5").write_bytes(b"damaged")
    with pytest.raises(BadDataError, match=r"xfm.h5 .* damaged.*--force"):
        load_anatomy(tmp_path / "out", "01")
