"""Score the activation of a subject who speaks, against the same brain in silence, by the default GLM.

python -m tests.benchmarks.activation WORK_DIR [--head DIR] [--seeds N ...]
"""

import argparse

import numpy as np
from scipy import ndimage, stats

from hmt_bids.activation.analysis import analyse_run
from hmt_bids.activation.contrasts import plan_contrasts
from hmt_bids.activation.events import Events
from hmt_bids.core.geometry import grid_points, transform
from hmt_bids.core.images import Volume
from hmt_bids.core.settings import Settings
from hmt_bids.evaluation.connectivity import Corrected
from hmt_bids.evaluation.dataset import read_simulation
from hmt_bids.evaluation.distance import joining_matrix
from hmt_bids.numerics.threads import limited_to
from hmt_bids.registration.volumes import sample
from tests.benchmarks.common import STILL, add_data_arguments, print_header, print_row, simulated


def task_maps(run, simulation, permutations=2000):
    """The default analysis of a corrected simulation, whose one condition is `task`."""
    onsets_s = simulation.block_onsets_s
    events = Events(onsets_s, np.full(len(onsets_s), simulation.scenario.block_s), ("task",) * len(onsets_s))
    series, settings = run.series, Settings(permutations=permutations)
    contrasts, _ = plan_contrasts(events.names, ())
    return analyse_run(
        series.data, run.fitted.mask, series.acquisition, 0, events, contrasts, run.artifact, settings
    )


def false_positives(files):
    """The shares of the brain at p < 0.005, by the GLM and by the permutation test."""
    simulation = read_simulation(files)
    run = Corrected.of(files, simulation)
    found = task_maps(run, simulation)
    p_values = 2 * stats.norm.sf(np.abs(found.maps["task"].z)), found.permutation["task"].p
    return [f"{np.mean(p[run.fitted.mask.data] < 0.005):.2%}" for p in p_values]


def speech_figures(files):
    """The mean z and effect in the areas, the share of the other voxels at p < 0.001, and that of censored volumes."""
    simulation = read_simulation(files)
    run = Corrected.of(files, simulation)
    maps = task_maps(run, simulation, permutations=1).maps["task"]
    mask = run.fitted.mask
    true_from_own = joining_matrix(run.fitted.motion, simulation)
    points = transform(true_from_own, grid_points(mask.data.shape, mask.affine)[mask.data])
    areas = sample(Volume(np.float32(simulation.active), mask.affine), points) > 0.5
    near = ndimage.binary_dilation(simulation.active, iterations=3)
    others = sample(Volume(np.float32(near), mask.affine), points) < 0.01
    z, effect = maps.z[mask.data], maps.effect[mask.data]
    elsewhere = np.mean(2 * stats.norm.sf(np.abs(z[others])) < 0.001)
    return z[areas].mean(), effect[areas].mean(), elsewhere, run.artifact.unrepaired.mean()


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_data_arguments(parser)
    parser.add_argument("--seeds", type=int, nargs="*", default=[11])
    arguments = parser.parse_args()

    print_header(
        "`speech`", "z, over silence's", "effect", "other voxels at p < 0.001", "in silence", "censored"
    )
    for seed in arguments.seeds:
        aloud, silent = (
            speech_figures(simulated(arguments, "speech", seed, *flags)) for flags in ((), STILL)
        )
        ratios = (f"{aloud[n] / silent[n]:.2f}" for n in (0, 1))
        print_row(f"seed {seed}", *ratios, f"{aloud[2]:.2%}", f"{silent[2]:.2%}", f"{aloud[3]:.0%}")


if __name__ == "__main__":
    with limited_to(2):
        main()
