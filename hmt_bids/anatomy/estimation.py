"""From a raw T1w to a subject's anatomy."""

from dataclasses import replace
from functools import partial

import numpy as np

from hmt_bids.anatomy import itk
from hmt_bids.anatomy.alignment import align_template
from hmt_bids.anatomy.bias import bias_field, without_bias
from hmt_bids.anatomy.deformation import deform, in_view
from hmt_bids.anatomy.subject import Anatomy
from hmt_bids.anatomy.template import Template, bundled_template, standard_brain, standard_priors
from hmt_bids.anatomy.tissues import classify
from hmt_bids.anatomy.warp import Warp
from hmt_bids.core.errors import BadDataError
from hmt_bids.core.geometry import transform
from hmt_bids.core.images import Volume
from hmt_bids.numerics.threads import thread_count, together
from hmt_bids.registration.masks import dilated
from hmt_bids.registration.volumes import box_around, coarsened, cropped, foreground, resampled, sample

_WORKING_MM = 2.0  # of the registration and the bias field
_DOUBTFUL_FIT = 0.6


def estimate_anatomy(t1w: Volume) -> Anatomy:
    """Align the template, correct the bias in its brain, warp, and classify what the warped brain holds."""
    working = coarsened(t1w, _WORKING_MM)
    _check(working)
    t1w_from_aligned = align_template(working, bundled_template())
    expected = _template_brain_on(working, t1w_from_aligned)
    _, bias = together(standard_priors, partial(bias_field, working, expected))  # N4 uses only one thread
    with itk.threads(thread_count()):
        warp = deform(without_bias(working, bias), t1w_from_aligned, bundled_template())
    t1w = without_bias(t1w, bias)

    near = Volume(dilated(expected, working.affine, 14.0), working.affine)
    brain, priors = _brain_and_priors(t1w, resampled(near, t1w.data.shape, t1w.affine).data > 0.5, warp)
    box = box_around(brain, t1w.affine, 0.0)
    gray, white, csf = shares = np.zeros((3, *brain.shape), np.float32)
    shares[:, *box] = classify(cropped(t1w, box), brain[box], priors)
    return Anatomy(t1w, brain, gray, white, csf, warp, *_judged(t1w, working, warp, bundled_template()))


def normalise(anatomy: Anatomy, template: Template) -> Anatomy:
    """The same anatomy, with the warp to another template in place of its own."""
    working = coarsened(anatomy.t1w, _WORKING_MM)
    with itk.threads(thread_count()):
        warp = deform(working, align_template(working, template), template)
    fit, notes = _judged(anatomy.t1w, working, warp, template)
    return replace(anatomy, warp=warp, fit=fit, notes=notes)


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


def _brain_and_priors(t1w: Volume, candidates: np.ndarray, warp: Warp) -> tuple[np.ndarray, np.ndarray]:
    """The template's brain on the T1w's grid, and its tissue priors (3, voxels in that brain)."""
    points = warp.standard_points(transform(t1w.affine, np.argwhere(candidates)))
    inside = sample(standard_brain(), points) > 0.5
    brain = np.zeros(candidates.shape, bool)
    brain[candidates] = inside
    points = points[inside]
    return brain, np.array([sample(prior, points) for prior in standard_priors()])


def _judged(t1w: Volume, working: Volume, warp: Warp, template: Template) -> tuple[float, tuple[str, ...]]:
    """The fit to the template, and warnings."""
    brain = template.brain
    seen = brain.data & in_view(working, brain.data.shape, warp.t1w_from_aligned @ brain.affine)
    warped = sample(t1w, warp.t1w_points(transform(brain.affine, np.argwhere(seen))))
    fit = np.corrcoef(warped, template.image.data[seen])[0, 1]
    notes = []
    if not fit >= _DOUBTFUL_FIT:
        notes.append(
            f"The T1w matches the template poorly (correlation {fit:.2f}, usually above 0.7). Check the "
            "overlays before using the tissue confounds or anything in standard space."
        )
    if (missing := 1 - seen.sum() / brain.data.sum()) > 0.03:
        notes.append(
            f"The T1w's field of view misses {missing:.0%} of the brain. Standard coordinates in that part "
            "are extrapolated."
        )
    return round(float(fit), 4), tuple(notes)
