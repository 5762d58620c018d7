"""Writing, finding and reading a subject's anatomy. A ready-made one stands in for the estimation."""

import json
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from hmt_bids.anatomy import estimation
from hmt_bids.bids.derivatives.anatomy_files import load_anatomy
from hmt_bids.bids.derivatives.dataset import describe_dataset
from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.raw.digests import Digests
from hmt_bids.bids.raw.selection import Selection
from hmt_bids.core.errors import BadDataError
from hmt_bids.workflows.anatomy import ensure_anatomy
from hmt_bids.workflows.anatomy_names import source_of
from tests.anatomy.phantoms import ball_anatomy
from tests.datasets import add_run, make_dataset, only_run, phantom, plan_for, write

ANATOMY = ball_anatomy()
MNI = "MNI152NLin2009aSym"


def ensure_in(tmp_path, run, force=False):
    return ensure_anatomy([run], OutputFolder(tmp_path / "out"), Digests(tmp_path / "digests"), force)


@pytest.fixture
def t1w(tmp_path):
    path = tmp_path / "bids/sub-01/ses-a/anat/sub-01_ses-a_T1w.nii.gz"
    path.parent.mkdir(parents=True)
    nib.save(nib.Nifti1Image(np.zeros((20, 20, 20), np.float32), np.eye(4)), path)
    return path


@pytest.fixture
def ensure(t1w, tmp_path):
    run = replace(only_run(make_dataset(tmp_path / "bids"), motion_only=True), t1w=t1w)
    describe_dataset(tmp_path / "out", tmp_path / "bids")
    return lambda force=False: ensure_in(tmp_path, run, force)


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
        f"space-{MNI}_dseg.nii.gz",
        *(f"space-{MNI}_label-{label}_probseg.nii.gz" for label in ("GM", "WM", "CSF")),
        f"from-T1w_to-{MNI}_mode-image_xfm.h5",
        f"from-{MNI}_to-T1w_mode-image_xfm.h5",
    }
    labels = nib.load(folder / "sub-01_dseg.nii.gz").get_fdata()
    np.testing.assert_array_equal(labels, ANATOMY.gray + 2 * ANATOMY.white + 3 * ANATOMY.csf)
    sidecar = json.loads((folder / "sub-01_desc-preproc_T1w.json").read_text())
    assert sidecar["Sources"] == ["bids:raw:sub-01/ses-a/anat/sub-01_ses-a_T1w.nii.gz"]

    loaded = load_anatomy(tmp_path / "out", "sub-01")
    for name in ("brain", "gray", "white", "csf"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(ANATOMY, name))
    np.testing.assert_allclose(loaded.t1w_points(np.zeros(3)), [5, -3, 3])
    np.testing.assert_allclose(loaded.standard_points(np.zeros(3)), [-5, 3, -3])
    assert (loaded.fit, loaded.notes) == (0.5, ANATOMY.notes)


def test_is_redone_only_when_forced_changed_or_incomplete(ensure, estimations, t1w, folder):
    ensure()
    contents = {path: path.read_bytes() for path in folder.iterdir()}
    os.utime(t1w, ns=(0, 0))
    ensure()
    assert len(estimations) == 1
    ensure(force=True)
    nib.save(nib.Nifti1Image(np.ones((20, 20, 20), np.float32), np.eye(4)), t1w)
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
    assert not [path for path in (tmp_path / "out").glob("*/**/*") if path.is_file()]


def test_a_damaged_transform_is_named(ensure, estimations, folder, tmp_path):
    ensure()
    (folder / f"sub-01_from-T1w_to-{MNI}_mode-image_xfm.h5").write_bytes(b"damaged")
    with pytest.raises(BadDataError, match=r"xfm.h5 .* damaged.*--force"):
        load_anatomy(tmp_path / "out", "sub-01")


@pytest.fixture
def sessions(tmp_path):
    """Sessions a and b, each with a run and a T1w, and c with a run alone."""
    root = make_dataset(tmp_path / "bids", subjects=())
    for session in "abc":
        add_run(root, f"sub-01/ses-{session}/func/sub-01_ses-{session}_task-rest_bold.nii.gz")
    for session in "ab":
        write(
            root / f"sub-01/ses-{session}/anat/sub-01_ses-{session}_T1w.nii.gz", phantom().astype(np.float32)
        )
    describe_dataset(tmp_path / "out", root)
    return root


def test_one_sessions_t1w_does_not_replace_anothers(sessions, estimations, tmp_path):
    for session, stem in [("a", "sub-01"), ("b", "sub-01_ses-b"), ("a", "sub-01")]:
        query = {"session": session}
        (run,) = plan_for(sessions, Selection(filters={"t1w": query, "bold": query})).runs
        assert ensure_in(tmp_path, run) == stem
        assert source_of(tmp_path / "out", stem) == f"sub-01_ses-{session}_T1w.nii.gz"
    assert len(estimations) == 2
    assert (tmp_path / "out/sub-01/ses-b/anat/sub-01_ses-b_dseg.nii.gz").exists()


def test_sessionwise_takes_each_sessions_own_t1w_or_says_that_it_has_none(sessions):
    runs = plan_for(sessions, Selection(t1w_per_session=True)).runs
    assert [run.anatomy for run in runs] == ["sub-01_ses-a", "sub-01_ses-b", "sub-01_ses-a"]
    assert ["no T1w of its own" in " ".join(map(str, run.warnings)) for run in runs] == [False, False, True]
    assert {run.t1w.name for run in plan_for(sessions).runs} == {"sub-01_ses-a_T1w.nii.gz"}


def test_a_lesion_is_written_in_both_spaces_and_goes_when_its_mask_does(t1w, folder, tmp_path, monkeypatch):
    def estimate(t1w, lesion, brain):
        kept = ~lesion.data if lesion else 1
        return replace(ANATOMY, lesion=lesion, white=ANATOMY.white * kept)

    monkeypatch.setattr(estimation, "estimate_anatomy", estimate)
    mask = t1w.with_name("sub-01_ses-a_label-lesion_roi.nii.gz")
    for path, data in ((t1w, ANATOMY.t1w.data), (mask, ANATOMY.white)):
        nib.save(nib.Nifti1Image(data, ANATOMY.t1w.affine), path)
    root = make_dataset(tmp_path / "bids")
    describe_dataset(tmp_path / "out", root)
    ensure_in(tmp_path, only_run(root))
    np.testing.assert_array_equal(load_anatomy(tmp_path / "out", "sub-01").lesion.data, ANATOMY.white > 0)
    assert not nib.load(folder / "sub-01_dseg.nii.gz").get_fdata()[ANATOMY.white > 0].any()
    warped = nib.load(folder / f"sub-01_space-{MNI}_label-lesion_mask.nii.gz")
    middle = nib.affines.apply_affine(warped.affine, np.argwhere(warped.get_fdata()).mean(axis=0))
    np.testing.assert_allclose(middle, [-5, 3, -3], atol=0.3)

    mask.unlink()
    ensure_in(tmp_path, only_run(root))
    assert not list(folder.glob("*lesion*"))
