from functools import cache

import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from hmt_bids.core.errors import BadDataError
from hmt_bids.core.geometry import grid_points, transform
from hmt_bids.core.images import Volume
from hmt_bids.evaluation.head import smoothed, values_at
from hmt_bids.numerics.threads import limited_to
from hmt_bids.registration.coregistration import Registration, coregister
from tests.anatomy.phantoms import CENTRE, defaced, far_away, plain_head, slab, with_mp2rage_background


@cache
def t1w():
    head = plain_head().t1w
    return Volume(smoothed(head, 0.5)[::2, ::2, ::2], head.affine @ np.diag([2, 2, 2, 1]))


@cache
def epi(sizes=(3.2, 3.2, 3.5), shape=(56, 64, 36), sigma_mm=1.4):
    """Oblique, shaded and noisy, in the T1w's world."""
    axes = Rotation.from_euler("xyz", [-12, 2, 3], degrees=True).as_matrix() * sizes
    affine = from_matvec(axes, CENTRE + np.array([0, 0, 10]) - axes @ shape / 2)
    points, t2w = grid_points(shape, affine), plain_head().t2w
    data = values_at(Volume(smoothed(t2w, sigma_mm), t2w.affine), points)
    data *= np.exp(0.7 * np.square((points - CENTRE) / 90).sum(axis=-1) + points[..., 1] / 300)
    return Volume(np.abs(data + np.random.default_rng(0).normal(0, 10, shape)).astype(np.float32), affine)


def stripped(volume):
    return Volume(volume.data * plain_head().brain.data[::2, ::2, ::2], volume.affine)


def error_mm(boldref, head, seed, **options):
    away = far_away(seed)
    found = coregister(Volume(boldref.data, away @ boldref.affine), head, **options)
    assert not found.doubtful
    np.testing.assert_allclose(np.linalg.svd(found.t1w_from_boldref[:3, :3])[1], 1, atol=1e-9)
    points = transform(boldref.affine, np.argwhere(boldref.data > 500))
    return np.linalg.norm(transform(found.t1w_from_boldref @ away, points) - points, axis=1).mean()


@pytest.mark.parametrize(("seed", "change"), list(enumerate([stripped, defaced, with_mp2rage_background])))
def test_finds_the_t1w_from_50_mm_and_20_degrees(seed, change):
    assert error_mm(epi(), change(t1w()), seed) < 0.3


def test_finds_a_thin_slab_within_a_given_brain():
    assert error_mm(slab(epi(), 18, 7), t1w(), 3, brain=stripped(t1w()).data > 0) < 0.5


def test_finds_a_blurred_mean_with_thick_slices():
    assert error_mm(epi((1.6, 1.6, 6.0), (112, 128, 14), 4.0), t1w(), 4) < 1.5  # a quarter of a slice


def test_result_does_not_depend_on_threads():
    found = []
    for threads in (1, 2):
        with limited_to(threads):
            found.append(coregister(epi(), t1w()).t1w_from_boldref)
    np.testing.assert_array_equal(*found)


def test_a_wrong_matrix_is_doubtful_and_the_right_one_is_not():
    assert not Registration(epi(), t1w()).at(np.eye(4)).doubtful
    assert Registration(epi(), t1w()).at(far_away(0, mm=8, degrees=4)).doubtful


def test_a_head_without_contrast_is_doubtful():
    noise = np.random.default_rng(0).normal(800, 40, epi().data.shape)
    assert coregister(Volume(noise * (epi().data > 500), epi().affine), t1w()).doubtful


@pytest.mark.parametrize("data", [np.zeros((20, 20, 20)), np.ones((20, 20, 20)), np.eye(20)[..., None]])
def test_refuses_an_image_without_a_head(data):
    with pytest.raises(BadDataError, match="The T1w shows no head"):
        coregister(epi(), Volume(data, np.diag([2.0, 2, 2, 1])))
