"""What each part of the default method contributes, by leaving it out.

    python -m tests.benchmarks.ablation WORK_DIR [--head DIR] [--real BIDS_DIR]

Simulations give the voxel distance in millimetres. Real runs give DVARS in percent, after 6 mm of smoothing.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from hmt_bids.bids.raw.selection import Selection
from hmt_bids.bids.raw.series import load_series
from hmt_bids.evaluation.dataset import read_simulation
from hmt_bids.evaluation.distance import mean_distance, voxel_distances
from hmt_bids.numerics.threads import limited_to
from hmt_bids.pipeline.apply import apply
from hmt_bids.pipeline.fit import fit
from hmt_bids.tracking.methods import Tracking
from hmt_bids.tracking.refined.options import TrackerOptions
from hmt_bids.tracking.refined.start import initialise
from hmt_bids.tracking.refined.tracker import track_refined
from hmt_bids.workflows.plan import make_plan
from tests.benchmarks.common import add_data_arguments, print_header, print_row, simulated
from tests.benchmarks.real import SPATIAL, smoothed, tsnr_and_dvars

SCENARIOS, SEED = ("paper", "jerks", "tremor", "restless"), 11


WITHOUT = {
    "nothing": TrackerOptions(),
    "the particle search": TrackerOptions(search=False),
    "learning the prior": TrackerOptions(learnt_prior=False),
    "the periodic slice bias": TrackerOptions(periodic_bias=False),
    "the slow slice bias": TrackerOptions(slow_bias=False),
    "voxel weights": TrackerOptions(voxel_weights=False),
    "spin history": TrackerOptions(spin_history=False),
    "the receive field": TrackerOptions(receive_field=False),
    "the field's change": TrackerOptions(field_change=False),
}


def distance(simulation, options):
    return mean_distance(
        voxel_distances(
            track_refined(simulation.series, initialise(simulation.series, options))[0], simulation
        )
    )


def dvars(series, options, settings=SPATIAL):
    motion, model = track_refined(series, initialise(series, options))
    fitted = fit(series, settings, tracking=Tracking(motion, model))
    values = smoothed(apply(fitted, series).to_array(), series)[fitted.mask.data]
    return tsnr_and_dvars(values[:, series.dummy_scans :])[1]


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
    for name, options in WITHOUT.items():
        distances = (f"{distance(each, options):.3f}" for each in simulations)
        print_row(name, *distances, *(f"{dvars(each, options):.2f}" for each in real))
    without = replace(SPATIAL, ignore=(*SPATIAL.ignore, "standins"))
    print_row(
        "stand-ins",
        *[""] * len(simulations),
        *(f"{dvars(each, TrackerOptions(), without):.2f}" for each in real),
    )


if __name__ == "__main__":
    with limited_to(2):
        main()
