"""Measure the accuracy of the registrations, the brain mask and the tissue classes against known truth.

    python -m tests.benchmarks.anatomy [T1W T2W BRAIN_MASK]

The images are the head for the coregistration table. Without them it is derived from nilearn's template.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from nilearn import datasets

from hmt_bids.anatomy.estimation import estimate_anatomy
from hmt_bids.bids.images import load_volume
from hmt_bids.core.geometry import best_rigid, grid_points, transform
from hmt_bids.core.images import Volume
from hmt_bids.evaluation.head import Head, head_from_pair, values_at
from hmt_bids.evaluation.scenarios import SCENARIOS
from hmt_bids.evaluation.simulator import simulate
from hmt_bids.registration.coregistration import coregister
from tests.anatomy import phantoms

SEED = 7


def mean_image(head: Head, scenario: str, n_volumes: int):
    """A run's uncorrected mean, the T1w, and the true matrix from the head's mean position to the T1w."""
    simulation = simulate(head, replace(SCENARIOS[scenario], n_volumes=n_volumes), SEED)
    series, motion = simulation.series, simulation.motion
    points = grid_points(simulation.brain.shape, series.affine)[simulation.brain]
    mean_pose = best_rigid(points, transform(motion.boldref_from_scanner.mean(axis=(0, 1)), points))
    return (
        Volume(series.data.mean(axis=-1), series.affine),
        simulation.t1w,
        motion.t1w_from_boldref @ mean_pose,
    )


def coregistration_table(head: Head) -> None:
    epi, t1w, truth = mean_image(head, "still", 4)
    cases = {
        "whole run": (epi, t1w, truth),
        "defaced": (epi, phantoms.defaced(t1w), truth),
        "MP2RAGE background": (epi, phantoms.with_mp2rage_background(t1w), truth),
        "slab of 7 slices": (phantoms.slab(epi, 18, 7), t1w, truth),
        "uncorrected mean of paper": mean_image(head, "paper", 20),
    }
    for seed, (name, (boldref, target, expected)) in enumerate(cases.items(), SEED):
        away = phantoms.far_away(seed)
        found = coregister(Volume(boldref.data, away @ boldref.affine), target)
        points = transform(boldref.affine, np.argwhere(boldref.data > 500))
        errors = transform(found.t1w_from_boldref @ away, points) - transform(expected, points)
        print(
            f"{name}\terror {np.linalg.norm(errors, axis=1).mean():.2f} mm\tfit {found.fit:.2f}", flush=True
        )


def anatomy_table() -> None:
    maps = [datasets.load_mni152_gm_template(resolution=1), datasets.load_mni152_wm_template(resolution=1)]
    for voxel_mm in (1.0, 2.5):
        phantom = phantoms.bent_head(SEED, voxel_mm)
        anatomy = estimate_anatomy(phantom.t1w)
        points = transform(phantom.t1w.affine, np.argwhere(phantom.brain))
        truth, found = phantom.standard_points(points), anatomy.standard_points(points)
        affine = transform(np.linalg.inv(anatomy.warp.t1w_from_aligned), points)
        gray, white = (values_at(Volume(image.get_fdata(), image.affine), truth) > 0.5 for image in maps)
        row = {
            "affine error": np.linalg.norm(affine - truth, axis=1).mean(),
            "warp error": np.linalg.norm(found - truth, axis=1).mean(),
            "there and back": np.linalg.norm(anatomy.t1w_points(found) - points, axis=1).mean(),
            "brain Dice": phantoms.dice(anatomy.brain, phantom.brain),
            "gray Dice": phantoms.dice(anatomy.gray[phantom.brain] > 0.5, gray),
            "white Dice": phantoms.dice(anatomy.white[phantom.brain] > 0.5, white),
        }
        print(f"{voxel_mm} mm", *(f"{name} {value:.3f}" for name, value in row.items()), sep="\t", flush=True)


if __name__ == "__main__":
    images = [load_volume(Path(name)) for name in sys.argv[1:]]
    coregistration_table(head_from_pair(*images) if images else phantoms.plain_head())
    anatomy_table()
