"""Whether the brain mask and the warp can be trusted."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from hmt_bids.anatomy.deformation import in_view
from hmt_bids.anatomy.subject import Anatomy
from hmt_bids.anatomy.template import Template
from hmt_bids.anatomy.volume_change import jacobian
from hmt_bids.core.geometry import transform
from hmt_bids.core.notes import Code, Note, warn
from hmt_bids.registration.volumes import box_around, resampled, sample

_LEAST_CORRELATION = 0.6
_MOST_BRIGHT_OUTLINE = 0.12
_USUAL_JACOBIANS, _MOST_STRAINED = (0.4, 2.5), 0.02
_CHECK = "Check the overlays before using the tissue confounds or anything in standard space."


def judge_warp(anatomy: Anatomy, template: Template) -> Anatomy:
    """With the measures and warnings of its warp, in place of any that it had."""
    brain, warp = template.brain, anatomy.warp
    seen = brain.data & in_view(anatomy.t1w, brain.data.shape, warp.t1w_from_aligned @ brain.affine)
    points = warp.t1w_points(transform(brain.affine, np.argwhere(seen)))
    sound = sample(anatomy.lesion, points) < 0.5 if anatomy.lesion else np.ones(len(points), bool)
    fit = np.corrcoef(sample(anatomy.t1w, points[sound]), template.image.data[seen][sound])[0, 1]
    change = jacobian(warp.to_aligned)
    change = change[resampled(brain, change.shape, warp.to_aligned.affine).data > 0.5]
    strained = np.mean(np.digitize(change / change.mean(), _USUAL_JACOBIANS) != 1)
    notes: list[Note] = []
    if not fit >= _LEAST_CORRELATION:
        warn(
            notes,
            Code.TEMPLATE_MISMATCH,
            f"The T1w matches the template poorly (correlation {fit:.2f}, usually above 0.7). {_CHECK}",
        )
    if strained > _MOST_STRAINED:
        warn(
            notes,
            Code.WARP_DOUBTFUL,
            f"The warp to the template changes the volume of {strained:.0%} of the brain more than 2.5-fold "
            f"(usually under 1%), as it does for very large ventricles or a lesion without a mask. {_CHECK}",
        )
    if (missing := 1 - seen.sum() / brain.data.sum()) > 0.03:
        warn(
            notes,
            Code.T1W_CROPPED,
            f"The T1w's field of view misses {missing:.0%} of the brain. Standard coordinates in that part "
            "are extrapolated.",
        )
    measures = {"StrainedFraction": round(float(strained), 4)}
    return replace(anatomy, fit=round(float(fit), 4), notes=tuple(notes), measures=measures)


def judge_brain(anatomy: Anatomy, cavity_ml: float) -> Anatomy:
    """With the measures and warnings of its mask added."""
    bright = bright_outline(anatomy)
    notes: list[Note] = []
    if bright > _MOST_BRIGHT_OUTLINE:
        warn(
            notes,
            Code.BRAIN_MASK_DOUBTFUL,
            f"The brain mask is doubtful: {bright:.0%} of its outline runs through bright tissue (usually under "
            f"10%), so it takes in scalp or cuts off cortex. {_CHECK} --derivatives takes a mask of your own.",
        )
    if cavity_ml:
        warn(
            notes,
            Code.CAVITY,
            f"The T1w shows {cavity_ml:.0f} ml of fluid where the template has brain. It is left out of the tissue "
            "maps and the CSF confounds. If it is a lesion, give its mask as anat/sub-X_label-lesion_roi.nii.gz, "
            "so that the warp does not squeeze it.",
        )
    measures = {"BrightOutlineFraction": round(bright, 4), "CavityMillilitres": round(cavity_ml, 1)}
    return replace(anatomy, notes=(*anatomy.notes, *notes), measures=anatomy.measures | measures)


def bright_outline(anatomy: Anatomy) -> float:
    """The share of the voxels that touch the mask from outside and are brighter than gray matter.

    Around a right mask they are fluid or bone. The correlation with the template hardly notices a wrong one.
    """
    box = box_around(anatomy.brain, anatomy.t1w.affine, 1.0)
    brain, values, gray = anatomy.brain[box], anatomy.t1w.data[box], anatomy.gray[box]
    outside = ndimage.binary_dilation(brain) & ~brain
    return float(np.mean(values[outside] > np.median(values[gray >= 0.9 * gray.max()])))
