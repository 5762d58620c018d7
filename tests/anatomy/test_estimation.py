from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from hmt_bids.anatomy import template
from hmt_bids.anatomy.bias import bias_field, without_bias
from hmt_bids.anatomy.estimation import estimate_anatomy
from hmt_bids.anatomy.template import STANDARD_AFFINE, STANDARD_SHAPE, standard_brain, standard_template
from hmt_bids.anatomy.tissues import classify
from hmt_bids.core.errors import BadDataError
from hmt_bids.core.geometry import grid_points, transform, voxel_sizes
from hmt_bids.core.images import Volume
from hmt_bids.evaluation.head import smoothed
from hmt_bids.numerics.threads import limited_to
from hmt_bids.registration.volumes import sample
from tests.anatomy.phantoms import bent_head, dice, jacobians, plain_head, slab


@cache
def phantom():
    return bent_head(seed=1, voxel_mm=2.5)


@cache
def anatomy():
    with limited_to(1):
        return estimate_anatomy(phantom().t1w)


def brain_points():
    return transform(phantom().t1w.affine, np.argwhere(phantom().brain))


def test_warp_finds_the_true_standard_coordinates():
    points = brain_points()
    truth = phantom().standard_points(points)
    affine_only = transform(np.linalg.inv(anatomy().warp.t1w_from_aligned), points)
    assert np.linalg.norm(affine_only - truth, axis=1).mean() > 2.0
    assert np.linalg.norm(anatomy().standard_points(points) - truth, axis=1).mean() < 1.2
    assert anatomy().fit > 0.85 and not anatomy().notes


def test_the_two_directions_undo_each_other_and_nothing_folds():
    points = brain_points()
    returned = anatomy().t1w_points(anatomy().standard_points(points))
    assert np.percentile(np.linalg.norm(returned - points, axis=1), 99) < 0.4
    field = anatomy().warp.to_aligned
    assert jacobians(field.data, voxel_sizes(field.affine)[0]).min() > 0


def test_brain_mask_leaves_out_the_scalp_and_holds_the_tissues():
    assert dice(anatomy().brain, phantom().brain) > 0.97
    total = anatomy().gray + anatomy().white + anatomy().csf
    np.testing.assert_allclose(total, anatomy().brain, atol=1e-5)


def test_most_of_the_bias_is_removed():
    # N4 also removes the template's own slow changes, so the oracle is what it makes of the unshaded head.
    brain, unshaded = phantom().brain, Volume(phantom().t1w.data / phantom().bias, phantom().t1w.affine)
    expected = without_bias(unshaded, bias_field(unshaded, brain))
    left = np.log(anatomy().t1w.data[brain] / expected.data[brain])
    assert np.std(left) < 0.35 * np.std(np.log(phantom().bias[brain]))


def test_ventricles_and_deep_white_matter_land_where_an_atlas_has_them():
    def share_at(share, point):
        return (
            anatomy().in_template([share])[0].data[tuple((point - STANDARD_AFFINE[:3, 3]).astype(int) // 2)]
        )

    assert share_at(anatomy().csf, np.array([-8, 4, 18])) > 0.7  # lateral ventricle
    assert share_at(anatomy().white, np.array([26, -10, 34])) > 0.9  # centrum semiovale
    assert share_at(anatomy().gray, np.array([24, -4, -20])) > 0.7  # amygdala


def test_the_deep_nuclei_are_no_white_matter_though_they_are_as_bright():
    pallidum, putamen, thalamus, capsule = [20, -4, 0], [28, -2, 4], [16, -20, 8], [20, -8, 12]
    points = anatomy().t1w_points(np.array([pallidum, putamen, thalamus, capsule], float))
    brightness = sample(anatomy().t1w, points)
    white = sample(Volume(anatomy().white, anatomy().t1w.affine), points)
    assert brightness[0] > 0.9 * brightness[3]
    assert white[:3].max() < 0.5 < white[3]


def test_result_does_not_depend_on_threads():
    with limited_to(3):
        threaded = estimate_anatomy(phantom().t1w)
    np.testing.assert_array_equal(threaded.t1w.data, anatomy().t1w.data)
    np.testing.assert_array_equal(threaded.warp.to_aligned.data, anatomy().warp.to_aligned.data)
    np.testing.assert_array_equal(threaded.warp.to_standard.data, anatomy().warp.to_standard.data)


def test_a_childs_head_cut_off_by_the_field_of_view_is_placed_and_reported():
    head, small = plain_head().t1w, np.diag([0.77, 0.77, 0.77, 1])
    t1w = slab(
        Volume(smoothed(head, 1.0)[::4, ::4, ::4], small @ head.affine @ np.diag([4, 4, 4, 1])), 10, 40
    )
    found = estimate_anatomy(t1w)
    points = transform(t1w.affine, np.argwhere(found.brain))
    assert np.linalg.norm(found.standard_points(points) - points / 0.77, axis=1).mean() < 1.5
    assert len(found.notes) == 1 and "field of view misses" in found.notes[0].text


def test_an_image_that_is_no_t1w_gets_a_warning():
    t2w = plain_head().t2w
    found = estimate_anatomy(Volume(t2w.data[::4, ::4, ::4], t2w.affine @ np.diag([4, 4, 4, 1])))
    assert "matches the template poorly" in found.notes[0].text


@pytest.mark.parametrize(("scale", "level"), [(1.0, 0.0), (0.001, 1.0), (10.0, 1.0)])
def test_refuses_an_empty_image_and_sizes_that_are_not_millimetres(scale, level):
    t1w = phantom().t1w
    with pytest.raises(BadDataError, match="no whole head"):
        estimate_anatomy(Volume(level * t1w.data, np.diag([scale, scale, scale, 1]) @ t1w.affine))


def test_tissues_follow_intensity_where_the_priors_are_wrong():
    rng = np.random.default_rng(0)
    blobs = ndimage.gaussian_filter(rng.normal(size=(40, 44, 36)), 3)
    truth = np.array([2, 0, 1])[np.digitize(blobs, np.quantile(blobs, [0.15, 0.65]))]
    t1w = np.array([650, 1000, 200])[truth] + rng.normal(0, 100, truth.shape)
    shifted = np.roll(truth, 3, axis=0)
    priors = np.array([ndimage.gaussian_filter((shifted == n) * 1.0, 2).ravel() for n in range(3)])
    shares = classify(Volume(t1w, np.eye(4)), np.ones(truth.shape, bool), priors)
    nearest_mean = np.abs(t1w[..., None] - [650, 1000, 200]).argmin(axis=-1)
    assert (
        (shares.argmax(axis=0) == truth).mean() > (nearest_mean == truth).mean() > (shifted == truth).mean()
    )


def test_standard_grid_holds_nilearns_template_in_its_place():
    head = plain_head()
    assert standard_template().data.shape == STANDARD_SHAPE
    ours = grid_points(STANDARD_SHAPE, STANDARD_AFFINE)[standard_brain().data]
    theirs = transform(head.brain.affine, np.argwhere(head.brain.data))
    np.testing.assert_allclose(ours.mean(axis=0), theirs.mean(axis=0), atol=0.2)
    assert 8 * len(ours) == pytest.approx(len(theirs), rel=0.01)


def test_the_template_is_the_same_where_nilearn_has_moved_its_file(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(template, "_shipped", None)  # the file is still where it is looked for
        from_file = template.bundled_template.__wrapped__()
    monkeypatch.setattr(template, "_T1W_FILE", "elsewhere.nii.gz")
    np.testing.assert_array_equal(template.bundled_template.__wrapped__().image.data, from_file.image.data)
