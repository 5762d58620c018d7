"""From a raw T1w to a subject's anatomy."""

from dataclasses import replace
from functools import partial

import numpy as np

from hmt_bids.anatomy.alignment import align_template
from hmt_bids.anatomy.bias import bias_field, without_bias
from hmt_bids.anatomy.checks import judge_brain, judge_warp
from hmt_bids.anatomy.deformation import deform
from hmt_bids.anatomy.stripping import OUTSIDE_MM, strip, without_fluid
from hmt_bids.anatomy.subject import Anatomy
from hmt_bids.anatomy.template import Template, bundled_template, standard_brain, standard_priors
from hmt_bids.anatomy.tissues import cavities, classify, most_white
from hmt_bids.anatomy.warp import Warp
from hmt_bids.core.errors import BadDataError, MaskError
from hmt_bids.core.geometry import transform
from hmt_bids.core.images import Volume
from hmt_bids.numerics.separable import squared_distances
from hmt_bids.numerics.threads import together
from hmt_bids.registration.masks import dilated
from hmt_bids.registration.volumes import box_around, coarsened, cropped, foreground, resampled, sample

_WORKING_MM = 2.0  # of the registration and the bias field


def estimate_anatomy(
    t1w: Volume,
    lesion: Volume | None = None,
    brain: Volume | None = None,
) -> Anatomy:
    """Align the template, correct the bias, strip, warp and classify. The user's masks are on the T1w's grid."""
    working, damaged, template = _working(t1w), lesion and _working(lesion), bundled_template()
    _check(working)
    t1w_from_aligned = align_template(_within(brain, working) if brain else working, template, damaged)
    expected = _template_brain_on(working, t1w_from_aligned)
    if damaged:
        _check_lesion(damaged, expected)
        expected &= damaged.data < 0.1
    (_, outside_mm), bias = together(  # N4 uses only one thread
        lambda: (standard_priors(), _outside_template_mm(t1w, t1w_from_aligned)),
        partial(bias_field, working, expected),
    )
    t1w = without_bias(t1w, bias)
    mask = brain.data if brain else _stripped(t1w, outside_mm)
    del outside_mm
    if lesion:
        mask = mask | lesion.data
    tight = _tightened(t1w, mask, lesion) if brain else Volume(mask, t1w.affine)
    warp = deform(without_bias(working, bias), _working(tight), t1w_from_aligned, template, damaged)
    (gray, white, csf), cavity_ml = _tissues(t1w, mask & ~lesion.data if lesion else mask, warp)
    anatomy = Anatomy(t1w, mask, gray, white, csf, warp, fit=0.0, lesion=lesion)
    return judge_brain(judge_warp(anatomy, template), cavity_ml)


def normalise(anatomy: Anatomy, template: Template) -> Anatomy:
    """The same anatomy, with the warp to another template in place of its own."""
    working, damaged = _working(anatomy.t1w), anatomy.lesion and _working(anatomy.lesion)
    tight = _tightened(anatomy.t1w, anatomy.brain, anatomy.lesion)
    t1w_from_aligned = align_template(_within(tight, working), template, damaged)
    warp = deform(working, _working(tight), t1w_from_aligned, template, damaged)
    return judge_warp(replace(anatomy, warp=warp), template)


def _working(volume: Volume) -> Volume:
    return coarsened(volume, _WORKING_MM)


def _within(brain: Volume, working: Volume) -> Volume:
    return Volume(working.data * _working(brain).data, working.affine)


def _stripped(t1w: Volume, outside_mm: np.ndarray) -> np.ndarray:
    box, brain = box_around(outside_mm < OUTSIDE_MM, t1w.affine, 3.0), np.zeros_like(t1w.data, bool)
    brain[box] = strip(cropped(t1w, box), outside_mm[box])
    return brain


def _tightened(t1w: Volume, brain: np.ndarray, lesion: Volume | None) -> Volume:
    box, tight = box_around(brain, t1w.affine, 8.0), np.zeros_like(brain)
    tight[box] = without_fluid(cropped(t1w, box), brain[box])
    return Volume(tight | lesion.data if lesion else tight, t1w.affine)


def _check_lesion(lesion: Volume, brain: np.ndarray) -> None:
    inside = lesion.data[dilated(brain, lesion.affine, OUTSIDE_MM)].sum() / lesion.data.sum()
    if inside < 0.8:
        raise MaskError(f"{1 - inside:.0%} of the lesion lies outside the brain")


def _check(t1w: Volume) -> None:
    litres = foreground(t1w.data).sum() * abs(np.linalg.det(t1w.affine)) / 1e6
    if min(t1w.data.shape) < 8 or np.ptp(t1w.data) == 0 or not 0.2 < litres < 40:
        raise BadDataError("it shows no whole head, or its voxel sizes are not in millimetres")


def _template_brain_on(t1w: Volume, t1w_from_aligned: np.ndarray) -> np.ndarray:
    brain = standard_brain()
    placed = resampled(Volume(brain.data, t1w_from_aligned @ brain.affine), t1w.data.shape, t1w.affine)
    expected = placed.data > 0.5
    if (expected & foreground(t1w.data)).sum() <= 0.3 * expected.sum():
        raise BadDataError("no brain was found in it")
    return expected


def _outside_template_mm(t1w: Volume, t1w_from_aligned: np.ndarray) -> np.ndarray:
    """Each voxel's signed distance from the surface of the template's brain, up to 3 cm."""
    brain, affine = np.pad(standard_brain().data, 10), standard_brain().affine.copy()
    affine[:3, 3] -= 10 * _WORKING_MM
    outside, inside = (squared_distances(each, np.full(3, _WORKING_MM), 30.0) for each in (brain, ~brain))
    placed = Volume(np.clip(np.sqrt(outside) - np.sqrt(inside), -30, 30), t1w_from_aligned @ affine)
    return resampled(placed, t1w.data.shape, t1w.affine, extend=True).data


def _tissues(t1w: Volume, sound: np.ndarray, warp: Warp) -> tuple[np.ndarray, float]:
    """The shares (3, i, j, k) of gray, white and CSF in the brain without its lesion, and its cavities' volume."""
    box = box_around(sound, t1w.affine, 0.0)
    t1w, inside, shares = (
        cropped(t1w, box),
        np.ascontiguousarray(sound[box]),
        np.zeros((3, *sound.shape[::-1]), np.float32),
    )
    shares = shares.transpose(0, 3, 2, 1)  # each in the order of its file
    points = warp.standard_points(transform(t1w.affine, np.argwhere(inside)))
    priors = np.array([sample(prior, points) for prior in standard_priors()])
    (gray, white, csf), limit = together(
        partial(classify, t1w, inside, priors), partial(most_white, points, priors[1])
    )
    excess = np.maximum(white[inside] - limit, 0)
    gray[inside] += excess
    white[inside] -= excess
    cavity = np.zeros_like(inside)
    if found := cavities(Volume(csf, t1w.affine), warp):
        cavity[inside] = (sample(found, points) > 0.5) & (csf[inside] > 0.5)
    for whole, share in zip(shares, (gray, white, csf), strict=True):
        whole[box] = share * ~cavity
    return shares, float(cavity.sum() * abs(np.linalg.det(t1w.affine)) / 1e3)
