"""One simulated subject through the whole app, read back by the tools that users read it with."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import nitransforms
import numpy as np
import pandas as pd
import pytest
import SimpleITK
from bids import BIDSLayout
from bids.modeling import BIDSStatsModelsGraph
from nilearn.glm.first_level import first_level_from_bids
from nilearn.image import math_img, resample_to_img
from nilearn.interfaces.fmriprep import load_confounds
from nilearn.maskers import NiftiLabelsMasker, NiftiMasker, NiftiSpheresMasker
from nilearn.masking import apply_mask
from scipy import stats

import hmt_bids
from hmt_bids.cli.app import main
from hmt_bids.core.geometry import grid_points
from hmt_bids.evaluation.dataset import write_dataset
from hmt_bids.evaluation.head import template_head, values_at
from hmt_bids.evaluation.scenarios import TINY
from hmt_bids.evaluation.simulator import ACTIVE_RADIUS_MM, active_centres, simulate
from tests.datasets import add_run, write
from tests.released.survey import add_field_change
from tests.report.browser import look_at

MNI = "MNI152NLin2009aSym"
#: Another template: the same head, shifted, and stored from right to left in coarse voxels.
OTHER, OTHER_SHIFT = "MNI152NLin6Asym_res-2", np.array([20.0, -15.0, 10.0])
OTHER_AFFINE = nib.affines.from_matvec(np.diag([-3.0, 3, 3]), np.add([96, -132, -78], OTHER_SHIFT))
STEM = "sub-01/func/sub-01_task-blocks"


@pytest.fixture(scope="module")
def head():
    return template_head()


@pytest.fixture(scope="module")
def simulation(head):
    return simulate(head, replace(TINY, n_volumes=50, activation=0.1), seed=0)


@pytest.fixture(scope="module")
def out(head, simulation, tmp_path_factory):
    """sub-01 has a T1w and a task. sub-02 has neither, and its volumes come at uneven times."""
    bids = tmp_path_factory.mktemp("study")
    write_dataset(bids, [simulation])
    add_field_change(bids)
    uneven = {"VolumeTiming": [0, 2, 4, 7, 9, 11, 14, 16], "AcquisitionDuration": 2}
    add_run(bids, "sub-02/ses-a/func/sub-02_ses-a_task-rest_bold.nii.gz", sidecar=uneven)
    other = values_at(head.brain, grid_points((65, 77, 63), OTHER_AFFINE) - OTHER_SHIFT) > 0.5
    labels = other * (1 + np.indices(other.shape)[1] // 26).astype(np.int16)
    labels[30:33, 30:33, :2] = 4  # below the field of view
    atlas = write(
        tmp_path_factory.mktemp("atlas") / "space-MNI152NLin6Asym_dseg.nii",
        nib.Nifti1Image(labels, OTHER_AFFINE),
    )
    write(atlas.with_suffix(".tsv"), "index\tname\n1\tback\n2\tcsf_wm\n3\tfront\n4\tneck\n")
    options = [
        "--atlas",
        f"thirds={atlas}",
        "--denoise",
        "--seed-region",
        "hand=-40,-22,50,8",
        "--output-spaces",
        "native",
        "T1w",
        "MNI152NLin6Asym:res-2",
        "--permutations",
        "200",
        "--nprocs",
        "1",
    ]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TEMPLATEFLOW_HOME", str(templateflow_with(head, tmp_path_factory.mktemp("templates"))))
        assert main([bids, bids / "derivatives", "participant", *options]) == 0
    assert main([bids, bids / "derivatives", "group"]) == 0
    return bids / "derivatives"


def templateflow_with(head, home):
    for ending, volume in (("T1w", head.t1w), ("desc-brain_mask", head.brain)):
        data = values_at(volume, grid_points((65, 77, 63), OTHER_AFFINE) - OTHER_SHIFT).astype(np.float32)
        write(
            home / f"tpl-MNI152NLin6Asym/tpl-MNI152NLin6Asym_res-02_{ending}.nii.gz",
            nib.Nifti1Image(data, OTHER_AFFINE),
        )
    return home


def read_json(out, ending):
    return json.loads((out / f"{STEM}_{ending}.json").read_text())


def distance_to_activation(head, point):
    return np.linalg.norm(active_centres(head) - point, axis=1).min()


def test_every_documented_file_is_there_with_a_sidecar(out):
    endings = ["desc-hmc_boldref.nii.gz", "from-boldref_to-T1w_mode-image_desc-coreg_xfm.txt"]
    endings += ["desc-preproc_bold.nii.gz", "space-T1w_desc-preproc_bold.nii.gz"]
    endings += [f"desc-{table}_timeseries.tsv" for table in ("slicemotion", "confounds")]
    endings += [f"contrast-task_stat-{stat}_desc-permutation_statmap.nii.gz" for stat in "tp"]
    for space in ("", "space-T1w_", f"space-{MNI}_"):
        endings += [f"{space}desc-brain_mask.nii.gz"]
        endings += [f"{space}contrast-task_stat-{s}_statmap.nii.gz" for s in ("effect", "variance", "t", "z")]
    assert [ending for ending in endings if not (out / f"{STEM}_{ending}").exists()] == []
    assert not list(out.rglob(f"*{MNI}*_bold.*"))
    for path in out.glob("sub-*/**/func/*"):
        assert path.with_name(path.name.split(".")[0] + ".json").exists(), path
    assert [path.name for path in out.rglob(".*")] == [".bidsignore"]


@pytest.mark.filterwarnings("ignore")
def test_the_regions_have_the_signals_that_nilearn_gets_with_our_confounds(out, tmp_path_factory):
    def table(ending):
        return pd.read_csv(out / f"{STEM}_space-{OTHER}_atlas-thirds_stat-{ending}.tsv", sep="\t")

    bold, mask = (out / f"{STEM}_space-{OTHER}_desc-{each}.nii.gz" for each in ("preproc_bold", "brain_mask"))
    confounds, sample_mask = hmt_bids.load_confounds(bold)
    ((_, atlas),) = read_json(out, "desc-quality_metrics")["processing"]["settings"]["atlases"]
    expected = NiftiLabelsMasker(atlas, mask_img=mask).fit_transform(
        bold, confounds=confounds, sample_mask=sample_mask
    )
    signals, matrix = table("mean_timeseries"), table("pearsoncorrelation_relmat").set_index("Node")
    assert list(signals) == list(matrix) == list(matrix.index) == ["back", "region_csf_wm", "front", "neck"]
    np.testing.assert_allclose(signals.iloc[sample_mask, :3], expected[:, :3], atol=0.05)
    np.testing.assert_allclose(matrix, signals.corr(), atol=1e-4)
    assert signals.neck.isna().all() and (table("coverage_bold").coverage > 0.5).tolist() == [True] * 3 + [
        False
    ]
    assert set(table("fir_regions").region) == {"back", "csf_wm", "front"}
    page = (out / "sub-01.html").read_text()
    assert "Connectivity in thirds" in page and "signals are n/a: neck" in page
    assert "an atlas needs the run" in (out / "sub-02.html").read_text()


@pytest.mark.filterwarnings("ignore")
def test_a_seeds_map_is_the_one_that_nilearn_gives_with_our_confounds(out):
    bold, mask = (out / f"{STEM}_desc-{each}.nii.gz" for each in ("preproc_bold", "brain_mask"))
    confounds, sample_mask = hmt_bids.load_confounds(bold)
    cleaning = {"confounds": confounds, "sample_mask": sample_mask}
    in_template = out / f"{STEM}_space-{OTHER}_desc-preproc_bold.nii.gz"
    seed = NiftiSpheresMasker([np.add(OTHER_SHIFT, [-40, -22, 50])], 8).fit_transform(in_template, **cleaning)
    masked = math_img("a * b[..., None]", a=bold, b=mask)
    voxels = NiftiMasker(mask, smoothing_fwhm=5).fit_transform(masked, **cleaning)
    expected = stats.pearsonr(voxels, seed.reshape(-1, 1)).statistic
    found = np.tanh(apply_mask(out / f"{STEM}_contrast-hand_stat-effect_statmap.nii.gz", mask))
    # nilearn's sphere is on the template's grid, and so takes in slightly other tissue.
    assert np.abs(found - expected).mean() < 0.03 and found.max() > 0.9
    assert "Fisher" in read_json(out, f"space-{MNI}_contrast-hand_stat-effect_statmap")["Description"]
    assert "Seed <strong>hand" in (out / "sub-01.html").read_text()


def test_the_validator_finds_no_error(out):
    validator = Path(sys.executable).with_name("bids-validator-deno")
    environment = os.environ | {"DENO_NO_UPDATE_CHECK": "1"}
    result = subprocess.run([validator, out, "--json"], capture_output=True, text=True, env=environment)
    report = json.loads(result.stdout)
    assert [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"] == []
    assert sorted(report["summary"]["subjects"]) == ["01", "02"]


@pytest.mark.parametrize("compcor", ["anat_combined", "anat_separated", "temporal"])
def test_nilearn_loads_the_confounds(out, compcor):
    confounds, kept = load_confounds(
        str(out / f"{STEM}_space-T1w_desc-preproc_bold.nii.gz"),
        strategy=("motion", "high_pass", "wm_csf", "scrub", "compcor"),
        motion="full",
        wm_csf="full",
        compcor=compcor,
        fd_threshold=1.0,
        scrub=0,
    )
    assert {"rot_z_derivative1_power2", "csf_power2", "white_matter"} <= set(confounds)
    assert any("comp_cor" in name for name in confounds)
    assert len(confounds) == 50 and np.isfinite(confounds).all(axis=None)
    table = pd.read_csv(out / f"{STEM}_desc-confounds_timeseries.tsv", sep="\t")
    assert 0 < len(kept) < 50 and not (table.framewise_displacement[kept] > 1.0).any()


@pytest.mark.filterwarnings("ignore:.*Given mask will be used")
def test_nilearn_fits_the_tree_and_finds_what_our_map_shows(out, head):
    mask = nib.load(out / f"{STEM}_space-T1w_desc-brain_mask.nii.gz")
    (model,), (images,), (events,), (confounds,) = first_level_from_bids(
        out.parent,
        "blocks",
        "T1w",
        sub_labels=["01"],
        img_filters=[("desc", "preproc")],
        mask_img=mask,
        smoothing_fwhm=5,
        confounds_strategy=("motion",),
        confounds_motion="basic",
    )
    assert (model.t_r, model.slice_time_ref) == (2.0, pytest.approx(0.475))
    theirs = model.fit(images, events, confounds).compute_contrast("task")
    ours = nib.load(out / f"{STEM}_space-T1w_contrast-task_stat-z_statmap.nii.gz")
    assert np.corrcoef(apply_mask([theirs, ours], mask))[0, 1] > 0.5
    peak = np.unravel_index(theirs.get_fdata().argmax(), theirs.shape)
    assert distance_to_activation(head, nib.affines.apply_affine(theirs.affine, peak)) < ACTIVE_RADIUS_MM


@pytest.mark.parametrize("space", ["T1w", MNI, OTHER])
def test_the_highest_peak_is_where_activation_was_planted(out, head, space):
    # The simulated head is the template itself, so the two spaces agree.
    clusters = pd.read_csv(out / f"{STEM}_space-{space}_contrast-task_clusters.tsv", sep="\t")
    peak = clusters.loc[0, ["x", "y", "z"]].to_numpy(float) - OTHER_SHIFT * (space == OTHER)
    assert distance_to_activation(head, peak) < ACTIVE_RADIUS_MM


def test_another_template_has_its_own_grid_its_tissues_and_a_transform_that_itk_reads(out):
    anat = out / "sub-01/anat"
    for path in (
        f"{out / STEM}_space-{OTHER}_desc-preproc_bold.nii.gz",
        anat / f"sub-01_space-{OTHER}_label-GM_probseg.nii.gz",
    ):
        np.testing.assert_allclose(nib.load(path).affine, OTHER_AFFINE)
        assert nib.load(path).shape[:3] == (65, 77, 63)
    warp = SimpleITK.ReadTransform(str(anat / "sub-01_from-T1w_to-MNI152NLin6Asym_mode-image_xfm.h5"))
    lps, points = np.array([-1, -1, 1]), np.random.default_rng(0).uniform(-40, 40, (50, 3))
    found = np.array([warp.TransformPoint((point + OTHER_SHIFT) * lps) for point in points]) * lps
    assert np.linalg.norm(found - points, axis=1).mean() < 1


@pytest.mark.filterwarnings("ignore")
def test_a_bids_stats_model_gets_the_volumes_motion_and_not_the_slices(out):
    layout = BIDSLayout(out.parent, derivatives=out)
    steps = [{"Name": "Factor", "Input": ["trial_type"]}, {"Name": "Convolve", "Input": ["trial_type.task"]}]
    node = {
        "Level": "Run",
        "Name": "run",
        "GroupBy": ["run", "subject"],
        "Transformations": {"Transformer": "pybids-transforms-v1", "Instructions": steps},
        "Model": {"Type": "glm", "X": ["trial_type.task", "trans_x", "rot_z", "csf_wm", "tcompcor", 1]},
    }
    model = {"Name": "blocks", "BIDSModelVersion": "1.0.0", "Input": {"task": ["blocks"]}, "Nodes": [node]}
    graph = BIDSStatsModelsGraph(layout, model)
    graph.load_collections()
    (result,) = graph.root_node.run(group_by=["subject"], force_dense=True)
    table = pd.read_csv(out / f"{STEM}_desc-confounds_timeseries.tsv", sep="\t")
    columns = ["trans_x", "rot_z", "csf_wm", "tcompcor"]
    np.testing.assert_allclose(result.X[columns], table[columns], atol=1e-6)


def test_the_transform_file_takes_the_native_series_to_the_one_in_t1w_space(out):
    means = {}
    for space in ("", "_space-T1w"):
        image = nib.load(out / f"{STEM}{space}_desc-preproc_bold.nii.gz")
        means[space] = nib.Nifti1Image(image.get_fdata().mean(axis=3), image.affine)
    transform = nitransforms.linear.load(out / f"{STEM}_from-boldref_to-T1w_mode-image_desc-coreg_xfm.txt")
    moved = nitransforms.resampling.apply(transform, means[""], means["_space-T1w"])
    unmoved = resample_to_img(means[""], means["_space-T1w"])
    mask = out / f"{STEM}_space-T1w_desc-brain_mask.nii.gz"
    ours, moved, unmoved = (apply_mask(image, mask) for image in (means["_space-T1w"], moved, unmoved))
    assert np.median(np.abs(ours - moved)) < 0.5 * np.median(np.abs(ours - unmoved))
    stated = read_json(out, "desc-slicemotion_timeseries")["T1wFromBoldref"]
    np.testing.assert_allclose(np.linalg.inv(transform.matrix), stated, atol=1e-4)


def test_the_standard_mask_covers_the_templates_brain(out, head):
    mask = nib.load(out / f"{STEM}_space-{MNI}_desc-brain_mask.nii.gz")
    brain = nib.Nifti1Image(head.brain.data.astype(np.uint8), head.brain.affine)
    expected = resample_to_img(brain, mask, interpolation="nearest").get_fdata() > 0
    found = mask.get_fdata() > 0
    assert 2 * (found & expected).sum() / (found.sum() + expected.sum()) > 0.85


def test_a_run_without_t1w_or_events_gets_all_the_rest_and_is_told_why(out):
    names = [path.name for path in out.glob("sub-02/ses-a/func/*")]
    assert "sub-02_ses-a_task-rest_desc-preproc_bold.nii.gz" in names
    assert not any("space-" in name or "statmap" in name or "xfm" in name for name in names)
    page = look_at(out / "sub-02.html")
    assert "T1w" in page["summary"] and "SliceTiming" in page["summary"]
    assert "Reference image" in page["headings"] and "Anatomy" not in page["headings"]


def test_the_subjects_page_shows_every_part_in_a_browser(out):
    page = look_at(out / "sub-01.html")
    assert page["headings"] == [
        "Summary",
        "sub-01_task-blocks",
        "Activation",
        "Connectivity in thirds",
        "Head motion, and what is left of it",
        "The signal over time",
        "The volume that moved most",
        "Registration and distortion · no field map: try --fieldmap-less",
        "What the correction gained",
        "What each part gives",
        "The evidence for slice poses",
        "What changes with the pose",
        "Temporal signal-to-noise ratio",
        "The model and its reliability",
        "Reliability",
        "Anatomy",
        "Which file do I need?",
        "Methods",
    ]
    assert len(page["image_widths"]) >= 12 and min(page["image_widths"]) > 700
    assert "--permutations 200" in page["text"]
    assert "Chen, Mittelman, Kim, Meyer and Hero" in page["text"]


def test_the_group_page_links_its_subjects_and_says_why_it_has_no_maps(out):
    page = look_at(out / "group.html")
    assert "Too few subjects" in page["text"]
    assert {"sub-01.html#sub-01_task-blocks", "sub-02.html#sub-02_ses-a_task-rest"} <= set(page["links"])


def test_another_correction_sets_aside_all_that_it_outdates_where_pybids_does_not_look(out, tmp_path):
    again = shutil.copytree(out, tmp_path / "again")
    options = ["--participant-label", "01", "--motion-only", "--method", "none"]
    assert main([out.parent, again, "participant", *options]) == 0
    left = [path.name for path in again.glob("sub-01/*/*task-blocks*")]
    assert len(left) == 13 and not any("space-" in name or "figure" in name for name in left)
    assert "--motion-only" in (again / "sub-01.html").read_text()
    (aside,) = again.glob("derivatives/superseded/*")
    for path in (*out.glob("sub-01/*/*"), *out.glob("group/*"), out / "group.html"):
        name = path.relative_to(out)
        assert (again / name).exists() != (aside / name).exists(), name
    assert BIDSLayout(again, validate=False).get(subject="01", space="T1w") == []
