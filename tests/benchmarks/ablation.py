"""What each part of the default method contributes, by leaving it out.

    python -m tests.benchmarks.ablation WORK_DIR [--head DIR] [--real BIDS_DIR]

Simulations give the voxel distance in millimetres. Real runs give DVARS in percent, after 6 mm of smoothing.
"""

import argparse
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import numpy as np

from hmt_bids.bids.images import load_series
from hmt_bids.bids.selection import Selection
from hmt_bids.evaluation.dataset import read_simulation
from hmt_bids.evaluation.distance import mean_distance, voxel_distances
from hmt_bids.reconstruction.correction import correct
from hmt_bids.registration.masks import epi_brain_mask
from hmt_bids.tracking.methods import track
from hmt_bids.workflows.jobs import limited_to
from hmt_bids.workflows.plan import make_plan
from tests.benchmarks.common import add_data_arguments, print_header, print_row, simulated
from tests.benchmarks.real import SPATIAL, smoothed, steadiness

SCENARIOS, SEED = ("paper", "jerks", "tremor"), 11


def no_offset(posterior, period):
    return np.zeros_like(posterior.poses)


WITHOUT = {
    "nothing": {},
    "the particle filter's search": {"tracking.search._LOST": np.inf},
    "learnt smoothness": {"tracking.refinement.learn": lambda posterior: posterior.smoothness},
    "the repeating offset": {"tracking.refinement.repeating_offset": no_offset},
    "the lingering offset": {"tracking.refinement.lingering_offset": no_offset},
    "steadiness weights": {"tracking.fitting.steadiness": lambda *_: 1.0},
    "spin history": {"reconstruction.learning._LEAST_EXPLAINED": np.inf},
    "coil shading": {"reconstruction.shading._LEAST_EXPLAINED": np.inf},
    "softening of bad slices": {"reconstruction.correction._SOFTENING": 0.0},
}


def distance(simulation):
    return mean_distance(voxel_distances(track(simulation.series, SPATIAL, None), simulation))


def dvars(series):
    correction = correct(series, track(series, SPATIAL, None), SPATIAL)
    values = smoothed(correction.native(), series)[epi_brain_mask(correction.boldref)]
    return steadiness(values[:, series.dummy_scans :])[1]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_data_arguments(parser)
    parser.add_argument("--real", type=Path)
    arguments = parser.parse_args()
    simulations = [read_simulation(simulated(arguments, scenario, SEED)) for scenario in SCENARIOS]
    runs = (
        make_plan(arguments.real.resolve(), Selection(), SPATIAL, np.inf, True).runs if arguments.real else []
    )
    real = [load_series(run)[0] for run in runs]
    print_header("without", *SCENARIOS, *(run.stem for run in runs))
    for name, changes in WITHOUT.items():
        with ExitStack() as patches:
            for target, value in changes.items():
                patches.enter_context(patch(f"hmt_bids.{target}", value))
            print_row(
                name,
                *(f"{distance(each):.3f}" for each in simulations),
                *(f"{dvars(each):.3f}" for each in real),
            )


if __name__ == "__main__":
    with limited_to(2):
        main()
