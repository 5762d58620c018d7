"""Measure the anatomy of real heads.

    python -m tests.benchmarks.heads LABELS T1W ... [--putamen N ...] [--thalamus N ...]

LABELS is an atlas of the deep nuclei in standard space. The default numbers are those of Neuromorphometrics.
Fat is what is 1.3 times as bright as white matter in the mask's outer 6 mm. Deep white matter is 2 mm inside the
template's. A lesion mask beside a T1w is used.
"""

import argparse
from pathlib import Path

import numpy as np

from hmt_bids.anatomy.estimation import estimate_anatomy
from hmt_bids.anatomy.template import standard_priors
from hmt_bids.bids.images import load_volume
from hmt_bids.bids.raw.t1w_masks import LESION, load_mask
from hmt_bids.core.geometry import transform
from hmt_bids.core.images import Volume
from hmt_bids.registration.masks import eroded
from hmt_bids.registration.volumes import coarsened, sample
from tests.benchmarks.common import print_header, print_row


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("labels", type=Path)
    parser.add_argument("t1ws", type=Path, nargs="+")
    parser.add_argument("--putamen", type=int, nargs="+", default=[57, 58])
    parser.add_argument("--thalamus", type=int, nargs="+", default=[59, 60])
    arguments = parser.parse_args()
    labels, white = load_volume(arguments.labels), standard_priors()[1]
    regions = [
        *(
            transform(labels.affine, np.argwhere(np.isin(labels.data, n)))
            for n in (arguments.putamen, arguments.thalamus)
        ),
        transform(white.affine, np.argwhere(eroded(white.data > 0.9, white.affine, 2.0))),
    ]
    print_header(
        "head",
        "white: putamen",
        "thalamus",
        "deep white",
        "fat, ml",
        "outline",
        "strained",
        "cavity, ml",
        "fit",
        "lesion",
    )
    for path in arguments.t1ws:
        t1w = coarsened(load_volume(path), 1.0)
        masks = [load_mask(LESION, each, t1w) for each in path.parent.glob("*_label-lesion_roi.nii.gz")]
        found, kept = estimate_anatomy(t1w, *masks), ""
        shares = [sample(Volume(found.white, t1w.affine), found.t1w_points(each)) > 0.9 for each in regions]
        rim = found.t1w.data[found.brain & ~eroded(found.brain, t1w.affine, 6.0)]
        fat = (
            np.sum(rim > 1.3 * np.median(found.t1w.data[found.white > 0.9]))
            * abs(np.linalg.det(t1w.affine))
            / 1e3
        )
        if found.lesion:
            lesion, brain = (
                np.sum(each.data > 0.5) for each in found.in_template([found.lesion.data, found.brain])
            )
            kept = f"{lesion / brain * found.brain.sum() / found.lesion.data.sum():.1%}"
        measures = (
            found.measures[key] for key in ("BrightOutlineFraction", "StrainedFraction", "CavityMillilitres")
        )
        print_row(path, *(f"{each.mean():.1%}" for each in shares), f"{fat:.1f}", *measures, found.fit, kept)


if __name__ == "__main__":
    main()
