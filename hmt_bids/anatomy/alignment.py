"""Finding the brain in a T1w: the affine part of the registration to the template."""

import numpy as np

from hmt_bids.anatomy.template import standard_brain, standard_template
from hmt_bids.images import Volume
from hmt_bids.registration.coregistration_images import coarsened, dilated, flattened, sample, smoothed
from hmt_bids.registration.coregistration_search import (
    affine_moves,
    climb,
    mutual_information,
    scattered_points,
    search,
    turns,
)

# The template is larger than most adult brains. The smaller size reaches children's.
_SIZES = (0.95, 0.85)
_SHADING_FWHM_MM = 30.0


def align_template(t1w: Volume) -> np.ndarray:
    """The affine ``t1w_from_standard``, from any start, for a whole or a stripped head.

    Only the template's brain and a thin rim are compared. The rim is dark with or without a skull.
    """
    template, head = flattened(standard_template(), _SHADING_FWHM_MM), flattened(t1w, _SHADING_FWHM_MM)
    points = scattered_points(dilated(standard_brain().data, template.affine, 4.0), template.affine, 20_000)
    moves = affine_moves(points)

    pattern = np.clip(sample(template, points), 0.75, 1.25)
    linear = np.concatenate([size * turns(11.0) for size in _SIZES])
    found = search(points, pattern, head, linear, keep=6)

    score = mutual_information(
        smoothed(template, 5.0), points[:4000], smoothed(coarsened(head, 3.0), 5.0), 16
    )
    found, _ = climb(score, found, moves, (3, 3, 2, 2, 2, 1, 1))
    score = mutual_information(template, points, smoothed(head, 3.0), 24)
    (best,), _ = climb(score, found[[score(found).argmax()]], moves, (2, 1, 1, 1, 1, 0.5, 0.5, 0.5))
    return best
