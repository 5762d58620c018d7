"""Heads unlike the template's: thin skulls, lesions, and the masks that users bring for them."""

from dataclasses import replace
from functools import cache

import nibabel as nib
import nitransforms
import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy import ndimage

from hmt_bids.anatomy.checks import judge_brain, judge_warp
from hmt_bids.anatomy.estimation import estimate_anatomy
from hmt_bids.anatomy.stripping import strip
from hmt_bids.anatomy.template import bundled_template
from hmt_bids.anatomy.volume_change import jacobian, keeping_volume
from hmt_bids.bids.raw.runs import T1wMasks
from hmt_bids.bids.raw.t1w_masks import BRAIN, LESION, find_masks, load_mask
from hmt_bids.core.errors import MaskError
from hmt_bids.core.geometry import grid_points, transform
from hmt_bids.core.images import Volume
from hmt_bids.pipeline.orientation import notes_on_orientation
from hmt_bids.registration.coregistration import Registration
from hmt_bids.registration.masks import dilated
from hmt_bids.workflows.anatomy import _estimate
from tests.anatomy.phantoms import ball_anatomy, bent_head, far_away, jacobians
from tests.datasets import write


@pytest.mark.parametrize("seed", range(4))
def test_a_thin_skull_that_is_brighter_than_half_the_cortex_still_parts_brain_from_scalp(seed):
    rng = np.random.default_rng(seed)
    affine = from_matvec(np.eye(3), [-45] * 3)
    points = grid_points((90, 90, 90), affine)
    radius = np.linalg.norm(points - rng.uniform(-2.5, 2.5, 3), axis=-1)
    # White matter, cortex, 2 mm of skull, muscle, fat and air
    head = np.array([1000, 700, rng.uniform(400, 500), 750, 1600, 0])[
        np.digitize(radius, [22, 28, 30, 33, 37])
    ]
    head[(radius < 6)] = 150
    head[(radius > 22) & (radius < 26) & (points[..., 2] > 20)] = 1400  # cortex next to a coil
    t1w = ndimage.gaussian_filter(head.astype(np.float32), 0.5) + rng.normal(0, 25, head.shape)
    t1w, outside_mm = (
        np.asarray(each, order="CF"[seed % 2]) for each in (t1w, np.linalg.norm(points, axis=-1) - 28)
    )
    brain = strip(Volume(t1w, affine), outside_mm)
    assert brain[radius < 27.5].all()
    assert not brain[radius > 31.5].any()


@cache
def patient():
    """A head with a cavity of about 35 ml, and the cavity."""
    head = bent_head(seed=2, voxel_mm=3.0)
    places = head.standard_points(grid_points(head.brain.shape, head.t1w.affine))
    cavity = (np.linalg.norm(places - [42, -20, 28], axis=-1) < 22) & head.brain
    t1w = np.where(cavity, 0.2 * np.median(head.t1w.data[head.brain]), head.t1w.data).astype(np.float32)
    return replace(head, t1w=Volume(t1w, head.t1w.affine)), Volume(cavity, head.t1w.affine)


@cache
def with_masks():
    head, cavity = patient()
    return estimate_anatomy(head.t1w, cavity, Volume(dilated(head.brain, cavity.affine, 3.1), cavity.affine))


@cache
def without_masks():
    return estimate_anatomy(patient()[0].t1w)


def relative_volume(anatomy):
    cavity = patient()[1].data
    lesion, brain = (each.data.sum() for each in anatomy.in_template([cavity, anatomy.brain]))
    return lesion / brain / (cavity.sum() / anatomy.brain.sum())


def test_a_masked_lesion_keeps_its_volume_and_leaves_its_neighbours_in_place():
    head, cavity = patient()
    assert relative_volume(without_masks()) < 0.9
    assert relative_volume(with_masks()) == pytest.approx(1, abs=0.03)
    near = transform(
        cavity.affine, np.argwhere(dilated(cavity.data, cavity.affine, 9) & head.brain & ~cavity.data)
    )
    masked, unmasked = (
        np.linalg.norm(each.standard_points(near) - head.standard_points(near), axis=1).mean()
        for each in (with_masks(), without_masks())
    )
    assert masked < min(1.5, 0.7 * unmasked)


def test_a_masked_lesion_is_no_tissue_and_the_given_brain_is_kept_as_it_is():
    (head, cavity), found = patient(), with_masks()
    assert not (found.gray + found.white + found.csf)[cavity.data].any()
    np.testing.assert_array_equal(found.brain, dilated(head.brain, cavity.affine, 3.1))
    assert not found.notes


def test_a_cavity_without_a_mask_is_named_and_is_no_csf_while_the_ventricles_are():
    cavity, found = patient()[1], without_masks()
    assert (found.csf[cavity.data] > 0.5).mean() < 0.02
    assert found.measures["CavityMillilitres"] == pytest.approx(cavity.data.sum() * 0.027, rel=0.25)
    assert "label-lesion_roi" in found.notes[-1].text
    ventricle = found.in_template([found.csf])[0].data[35, 58, 45]
    assert ventricle > 0.7


def test_a_lesion_outside_the_brain_is_refused():
    head, cavity = patient()
    corner = np.zeros_like(cavity.data)
    corner[:5, :5, :5] = True
    with pytest.raises(MaskError, match="100% of the lesion lies outside"):
        estimate_anatomy(head.t1w, Volume(corner, cavity.affine))


@pytest.mark.parametrize(("radius_mm", "doubtful"), [(33, False), (15, True), (41, True)])
def test_a_mask_is_doubted_where_it_cuts_the_brain_or_the_scalp(radius_mm, doubtful):
    ball = ball_anatomy()
    radius = np.linalg.norm(grid_points(ball.brain.shape, ball.t1w.affine), axis=-1)
    t1w = Volume(ball.t1w.data + 1500 * ((radius > 38) & (radius < 46)), ball.t1w.affine)
    gray = (radius < 30) * (0.1 + ball.gray * 0.9) if radius_mm > 20 else ball.gray
    notes = judge_brain(replace(ball, t1w=t1w, brain=radius < radius_mm, gray=gray, notes=()), 0).notes
    assert ["brain mask is doubtful" in note.text for note in notes] == [True] * doubtful


def test_a_warp_that_strains_the_brain_is_doubted():
    found = with_masks()
    field = found.warp.to_aligned
    waves = 5 * np.sin(grid_points(field.data.shape[:3], field.affine) / 8)
    warp = replace(found.warp, to_aligned=Volume(field.data + waves.astype(np.float32), field.affine))
    assert "more than 2.5-fold" in " ".join(
        map(str, judge_warp(replace(found, warp=warp), bundled_template()).notes)
    )


@pytest.mark.parametrize("seed", range(3))
def test_keeping_a_lesions_volume_hardly_moves_what_is_far_from_it(seed):
    rng, affine = np.random.default_rng(seed), from_matvec(2 * np.eye(3), [-40] * 3)
    points = grid_points((41, 41, 41), affine)
    bends = ndimage.gaussian_filter(rng.normal(0, 25, points.shape), (4, 4, 4, 0))
    squeeze = 0.1 * points * np.exp(-(points**2).sum(axis=-1, keepdims=True) / 400)
    field, radius = Volume((bends + squeeze).astype(np.float32), affine), np.linalg.norm(points, axis=-1)
    np.testing.assert_allclose(jacobian(field), jacobians(field.data, 2.0), atol=1e-5)

    kept = keeping_volume(field, Volume(radius < 12, affine), Volume(radius < 34, affine))

    def share(each):
        reached = np.linalg.norm(points + each.data, axis=-1)
        return (reached < 12).sum() / (reached < 34).sum() / ((radius < 12).sum() / (radius < 34).sum())

    assert share(field) < 0.9 and share(kept) == pytest.approx(1, abs=0.04)
    assert np.linalg.norm(kept.data - field.data, axis=-1)[radius > 30].max() < 0.3


@pytest.mark.parametrize(
    ("t1w", "mask", "used"),
    [
        ("anat/sub-01_T1w", "anat/sub-01_label-lesion_roi", True),
        ("anat/sub-01_run-1_T1w", "anat/sub-01_label-lesion_roi", True),
        ("anat/sub-01_run-1_T1w", "anat/sub-01_run-2_label-lesion_roi", False),
        ("anat/sub-01_T1w", "anat/sub-01_space-MNI152Lin_label-lesion_roi", False),
        ("anat/sub-01_T1w", "anat/sub-01_Lesion", False),
        ("anat/sub-01_T1w", "anat/sub-01_roi", True),
        ("anat/sub-01_T1w", "anat/sub-01_label-tumor_roi", True),
        ("anat/sub-01_T1w", "anat/sub-01_space-MNI152Lin_roi", False),
        ("ses-a/anat/sub-01_ses-a_T1w", "anat/sub-01_label-lesion_roi", True),
        ("ses-z/anat/sub-01_ses-z_T1w", "anat/sub-01_label-lesion_roi", False),
        ("ses-z/anat/sub-01_ses-z_T1w", "ses-z/anat/sub-01_ses-z_label-lesion_mask", True),
    ],
)
def test_a_lesion_mask_is_used_for_its_own_t1w_and_named_otherwise(tmp_path, t1w, mask, used):
    paths = [tmp_path / f"sub-01/{name}.nii.gz" for name in (t1w, mask, "ses-m/anat/sub-01_ses-m_T1w")]
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    masks, notes = find_masks(tmp_path / "sub-01", paths[0], [])
    assert masks.lesion == (paths[1] if used else None)
    assert [note.text.split()[0] for note in notes] == [paths[1].name] * (not used)


def test_the_brain_mask_of_the_t1ws_own_space_is_taken_and_a_missing_one_is_said(tmp_path):
    t1w, folder = tmp_path / "sub-01/anat/sub-01_T1w.nii.gz", tmp_path / "smriprep/sub-01/anat"
    for path in (t1w, folder / "sub-01_space-MNI152NLin2009cAsym_desc-brain_mask.nii.gz"):
        path.parent.mkdir(parents=True)
        path.touch()
    masks, (note,) = find_masks(t1w.parents[1], t1w, [tmp_path / "smriprep"])
    assert masks.brain is None and "was estimated" in note.text
    (own := folder / "sub-01_desc-brain_mask.nii.gz").touch()
    assert find_masks(t1w.parents[1], t1w, [tmp_path, tmp_path / "smriprep"])[0].brain == own
    (lesion := folder / "sub-01_label-lesion_roi.nii.gz").touch()
    assert find_masks(t1w.parents[1], t1w, [tmp_path / "smriprep"])[0].lesion == lesion


def test_a_mask_of_merged_t1ws_is_brought_back_by_smripreps_transform(tmp_path):
    t1w, merged_from_own = ball_anatomy().t1w, far_away(0, mm=10, degrees=10)
    ball = np.linalg.norm(grid_points(t1w.data.shape, t1w.affine) - [15, 0, 0], axis=-1) < 10
    raw = write(tmp_path / "raw/sub-01/ses-b/anat/sub-01_ses-b_T1w.nii.gz", b"")
    write(tmp_path / "raw/sub-01/ses-a/anat/sub-01_ses-a_T1w.nii.gz", b"")
    image = nib.Nifti1Image(ball.astype(np.uint8), merged_from_own @ t1w.affine)
    write(tmp_path / "sub-01/anat/sub-01_desc-brain_mask.nii.gz", image)
    write(xfm := tmp_path / "sub-01/ses-b/anat/sub-01_ses-b_from-orig_to-T1w_mode-image_xfm.txt", "")
    nitransforms.Affine(np.linalg.inv(merged_from_own)).to_filename(xfm, fmt="itk")
    masks, _ = find_masks(tmp_path / "raw/sub-01", raw, [tmp_path])
    np.testing.assert_array_equal(load_mask(LESION, masks.brain, t1w, masks.to_merged).data, ball)


def test_another_heads_brain_mask_is_blamed_and_not_the_t1w(tmp_path):
    head = bent_head(seed=2, voxel_mm=3.0)
    t1w = write(tmp_path / "T1w.nii", nib.Nifti1Image(head.t1w.data, head.t1w.affine))
    moved = nib.Nifti1Image(
        head.brain.astype(np.uint8), from_matvec(np.eye(3), [6, -14, 12]) @ head.t1w.affine
    )
    with pytest.raises(MaskError, match=r"mask\.nii: does not fit the T1w's brain"):
        _estimate(t1w, T1wMasks(brain=write(tmp_path / "mask.nii", moved)))


def test_a_mask_on_another_grid_is_placed_by_its_header_and_an_absurd_one_refused(tmp_path):
    t1w, path = ball_anatomy().t1w, tmp_path / "mask.nii.gz"
    flipped = from_matvec(np.diag([-1.0, 1, 1]), [60, -60, -60])
    ball = np.linalg.norm(grid_points((120,) * 3, flipped) - [15, 0, 0], axis=-1) < 10

    def loaded(data, affine=flipped, kind=LESION):
        nib.save(nib.Nifti1Image(data.astype(np.uint8), affine), path)
        return load_mask(kind, path, t1w)

    points = transform(t1w.affine, np.argwhere(loaded(3 * ball).data))
    np.testing.assert_allclose(points.mean(axis=0), [15, 0, 0], atol=0.3)
    assert 6 * len(points) == pytest.approx(ball.sum(), rel=0.06)
    soft = np.rint(255 * ndimage.gaussian_filter(ball.astype(float), 1.5))
    assert loaded(soft).data.sum() == pytest.approx(len(points), rel=0.1)
    for arguments in ([~ball], [0 * ball], [ball, flipped, BRAIN]):
        with pytest.raises(MaskError, match="Expected 1 in the"):
            loaded(*arguments)
    with pytest.raises(MaskError, match="outside the T1w"):
        loaded(ball, from_matvec(np.eye(3), [100, 0, 0]))


@pytest.mark.parametrize("mirrored", [False, True])
def test_a_run_that_is_mirrored_against_its_t1w_is_named(mirrored):
    head, anatomy = patient()[0], without_masks()
    epi = np.where(head.brain, 1500 - anatomy.t1w.data, 0).astype(np.float32)
    boldref = Volume(epi[::-1] if mirrored else epi, head.t1w.affine)
    pair = Registration(boldref, anatomy.t1w, anatomy.brain)
    notes = notes_on_orientation(pair, boldref, anatomy, pair.best())
    assert ["mirrored left to right" in note.text for note in notes] == [True] * mirrored
