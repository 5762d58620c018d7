"""Score the default method on the simulated scenarios.

    python -m tests.benchmarks.accuracy WORK_DIR [--head DIR] [--seeds N ...]

Coverage is the share of the pose parameters whose 95% interval holds the truth. False positives are the share
of brain voxels at p < 0.005 in a run without activation, whose motion follows the task.
"""

import argparse
from dataclasses import replace

import numpy as np

from hmt_bids.core.geometry import pose_from_matrix
from hmt_bids.core.settings import Settings
from hmt_bids.evaluation.compare import TRUTH, score
from hmt_bids.evaluation.dataset import read_simulation
from hmt_bids.evaluation.distance import in_true_frame, mean_distance, t1w_distances, voxel_distances
from hmt_bids.numerics.threads import limited_to
from hmt_bids.pipeline.fit import fit
from hmt_bids.registration.coregistration import coregister
from tests.benchmarks.activation import false_positives
from tests.benchmarks.common import add_data_arguments, print_header, print_row, simulated

SCENARIOS = ("paper", "jerks", "tremor", "multiband", "still")


def coverage(motion, simulation):
    joined = in_true_frame(motion, simulation).boldref_from_scanner[0, 0]
    ours_from_true = motion.boldref_from_scanner[0, 0] @ np.linalg.inv(joined)
    truth = pose_from_matrix(ours_from_true @ simulation.motion.boldref_from_scanner, motion.centre)
    return np.mean(np.abs(motion.poses - truth) < 1.96 * motion.sd)


def pose_errors(simulation):
    fitted = fit(simulation.series, Settings())
    motion = fitted.motion
    by_volume = replace(motion, poses=np.broadcast_to(motion.volume_level_poses[:, None], motion.poses.shape))
    placed = replace(motion, t1w_from_boldref=coregister(fitted.boldref, simulation.t1w).t1w_from_boldref)
    distances = (
        voxel_distances(by_volume, simulation),
        voxel_distances(motion, simulation),
        t1w_distances(placed, simulation),
    )
    return *(f"{mean_distance(each):.3f}" for each in distances), f"{coverage(motion, simulation):.0%}"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_data_arguments(parser)
    parser.add_argument("--seeds", type=int, nargs="+", default=[11])
    parser.add_argument("--scenarios", nargs="+", choices=SCENARIOS, default=SCENARIOS)
    arguments = parser.parse_args()

    def runs(scenario):
        return ((seed, read_simulation(simulated(arguments, scenario, seed))) for seed in arguments.seeds)

    print_header("scenario", "seed", "volume level, mm", "`hmt-refined`, mm", "in T1w space, mm", "coverage")
    for scenario in arguments.scenarios:
        for seed, simulation in runs(scenario):
            print_row(f"`{scenario}`", seed, *pose_errors(simulation))
    print_header("`paper`", "seed", "AUC", "pA")
    for seed, simulation in runs("paper"):
        for method in (TRUTH, "hmt-refined"):
            detection = score(simulation, method, Settings()).detection
            print_row(method, seed, f"{detection.roc.area:.4f}", f"{detection.reliability.p_active:.3f}")
    print_header("`task-locked`", "false positives, GLM", "permutation test")
    for seed in arguments.seeds:
        print_row(f"seed {seed}", *false_positives(simulated(arguments, "task-locked", seed)))


if __name__ == "__main__":
    with limited_to(2):
        main()
