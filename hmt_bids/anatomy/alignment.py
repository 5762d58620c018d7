"""Finding the brain in a T1w: the affine part of the registration to the template."""

import numpy as np

from hmt_bids.anatomy.template import Template
from hmt_bids.core.geometry import transform
from hmt_bids.core.images import Volume
from hmt_bids.registration.coregistration_search import (
    affine_moves,
    climb,
    mutual_information,
    scattered_points,
    search,
    turns,
)
from hmt_bids.registration.masks import dilated, eroded
from hmt_bids.registration.volumes import coarsened, flattened, sample, smoothed

# The template is larger than most adult brains. The smallest size is a young child's.
_SIZES = (0.97, 0.87, 0.77)
_SHADING_FWHM_MM = 30.0


def align_template(t1w: Volume, target: Template, lesion: Volume | None = None) -> np.ndarray:
    """The affine ``t1w_from_standard``, from any start, for a whole or a stripped head.

    Only the template's brain and a thin rim are compared. The rim is dark with or without a skull.
    """
    template, head = flattened(target.image, _SHADING_FWHM_MM), flattened(t1w, _SHADING_FWHM_MM)
    brain, affine = target.brain.data, template.affine
    with_rim = scattered_points(dilated(brain, affine, 4.0), affine, 20_000)
    interior = scattered_points(eroded(brain, affine, 6.0), affine, 10_000)
    moves = affine_moves(with_rim)

    pattern = np.clip(sample(template, with_rim), 0.75, 1.25)
    found = np.concatenate([search(with_rim, pattern, head, size * turns(11.0), keep=3) for size in _SIZES])

    # The template's outline fits a small head's scalp as well as its brain, so the interior chooses.
    soft_template, soft_head = smoothed(template, 5.0), smoothed(coarsened(head, 3.0), 5.0)
    score = mutual_information(soft_template, with_rim[:4000], soft_head, bins=16)
    found, _ = climb(score, found, moves, (3, 3, 2, 2, 2, 1, 1))
    chosen = mutual_information(soft_template, interior, soft_head, bins=16)(found).argmax()

    if lesion:
        with_rim = with_rim[sample(lesion, transform(found[chosen], with_rim)) < 0.1]
    score = mutual_information(template, with_rim, smoothed(head, 3.0), bins=24)
    (best,), _ = climb(score, found[[chosen]], moves, (2, 1, 1, 1, 1, 0.5, 0.5, 0.5))
    return best
