"""Score what reaches a lab's result: connectivity against a still twin, and the volumes that are called fit.

    pip install niimath
    python -m tests.benchmarks.connectivity WORK_DIR [--head DIR] [--seeds N ...] [--real BIDS_DIR ...]

The simulations have a global signal of 0.3%. niimath gets the best of 6 or 24 of its own motion parameters, with or
without censoring at 0.5 mm. In real runs, a volume has moved at 0.5 mm of framewise displacement, and is quiet
under 0.2 mm or in the lowest quarter. DVARS is given after 6 mm of smoothing, and without.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from hmt_bids.bids.raw.selection import Selection
from hmt_bids.bids.raw.series import load_series
from hmt_bids.confounds.displacement import framewise_displacement
from hmt_bids.core.settings import Settings
from hmt_bids.evaluation.connectivity import Corrected, Twins, corrected_twins, recommended, usual_strategies
from hmt_bids.evaluation.scenarios import SCENARIOS
from hmt_bids.numerics.threads import limited_to
from hmt_bids.workflows.plan import make_plan
from tests.benchmarks.common import STILL, add_data_arguments, print_header, print_row, simulated
from tests.benchmarks.peers import niimath
from tests.benchmarks.real import smoothed

WITH_NETWORKS = [name for name, scenario in SCENARIOS.items() if scenario.networks and name != "speech"]
GLOBAL = ("--global-signal", "0.3")


def runs_in(root):
    return make_plan(root.resolve(), Selection(), Settings(motion_only=True)).runs


def niimath_at_best(files, still):
    """Its least connectivity error on a run and its twin, and the strategy that gives it."""
    (moving, poses), (twin, _) = (niimath(each.bold, runs_in(each.root)[0].storage) for each in files)
    twins = Twins.of(moving, replace(still, data=twin))
    usual = {name: each for name, each in usual_strategies(poses).items() if each[0].size}
    best = min(usual, key=lambda name: np.nan_to_num(twins.error(usual[name]), nan=np.inf))
    return twins.error(usual[best]), f"{best}, {usual[best][1].mean():.0%}"


def simulation(arguments, name, seed):
    files = [simulated(arguments, name, seed, *GLOBAL, *flags) for flags in ((), STILL)]
    moving, still = corrected_twins(*files)
    ours = Twins.of(moving.series.data, still.series)
    peer_error, peer_strategy = niimath_at_best(files, still.series)
    own_poses, strategy = moving.fitted.motion.poses.mean(axis=1), recommended(moving.artifact)
    measures = moving.artifact.percent, framewise_displacement(own_poses), ours.dvars
    six_poses = usual_strategies(own_poses)["6 poses"]
    print_row(
        f"`{name}`",
        seed,
        f"{peer_error:.3f} ({peer_strategy})",
        f"{ours.error(six_poses):.3f}",
        f"{ours.error(strategy):.3f}",
        f"{ours.error(strategy) / peer_error:.2f}",
        f"{strategy[1].mean():.0%}",
        strategy[0].shape[1],
        *(f"{np.corrcoef(each[1:], ours.artifact[1:])[0, 1]:.2f}" for each in measures),
        f"{np.median(moving.artifact.percent):.2f}, {np.median(ours.artifact):.2f}",
        ", ".join(
            f"{ours.error(each, of_twin=True):.3f}" for each in (recommended(still.artifact), six_poses)
        ),
    )


def real(run):
    corrected = Corrected.of_series(load_series(run)[0])
    fitted, series, artifact = corrected.fitted, corrected.series, corrected.artifact
    first = series.dummy_scans
    moved_mm = framewise_displacement(fitted.motion.poses.mean(axis=1))[first + 1 :]
    unfit = artifact.unrepaired
    quiet, rescued = moved_mm < max(0.2, np.percentile(moved_mm, 25)), (moved_mm > 0.5) & ~unfit[1:]
    ratios = []
    for data in (smoothed(series.data, series), series.data):
        dvars = np.sqrt(np.mean(np.diff(data[fitted.mask.data][:, first:]) ** 2, axis=0))
        ratios.append(
            f"{np.median(dvars[rescued]) / np.median(dvars[quiet]):.2f}" if rescued.any() else "n/a"
        )
    counts = len(unfit), unfit.sum(), (moved_mm > 0.5).sum(), rescued.sum()
    print_row(run.bids_dir.name, run.stem, *counts, ", ".join(ratios), artifact.components.shape[1])


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_data_arguments(parser)
    parser.add_argument("--seeds", type=int, nargs="+", default=[21])
    parser.add_argument("--scenarios", nargs="*", choices=WITH_NETWORKS, default=WITH_NETWORKS)
    parser.add_argument("--real", type=Path, nargs="+", default=[])
    arguments = parser.parse_args()
    print_header(
        *(
            "scenario",
            "seed",
            "niimath's best",
            "ours, 6 poses",
            "recommended",
            "over niimath's",
            "kept",
            "components",
        ),
        *("r with the true artefact", "displacement's", "DVARS's", "its median, and the truth's"),
        "still twin: recommended, 6 poses",
    )
    for name in arguments.scenarios:
        for seed in arguments.seeds:
            simulation(arguments, name, seed)
    print_header(
        "data set", "run", "volumes", "marked", "moved", "and fit", "their DVARS, over quiet", "components"
    )
    for root in arguments.real:
        for run in runs_in(root):
            real(run)


if __name__ == "__main__":
    with limited_to(2):
        main()
