"""Score what becomes of the brain's signal: single trials in real runs, and the activation of a subject who speaks.

    python -m tests.benchmarks.activation WORK_DIR [--head DIR] [--seeds N ...] [--real BIDS_DIR ...]

Trials are brief responses of 2%, one every 14 s, in three balls 20 mm across. They are added to the raw slices, and the
run is fitted and corrected again. What comes back is measured within each ball's outline, in the volumes that are
called fit. Speech is set against the same brain in silence, by the default GLM.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage, stats

from hmt_bids.activation.analysis import analyse_run
from hmt_bids.activation.contrasts import plan_contrasts
from hmt_bids.activation.events import Events
from hmt_bids.bids.raw.selection import Selection
from hmt_bids.bids.raw.series import load_series
from hmt_bids.core.geometry import grid_points, transform
from hmt_bids.core.images import Volume
from hmt_bids.core.settings import Settings
from hmt_bids.evaluation.connectivity import Corrected
from hmt_bids.evaluation.dataset import read_simulation
from hmt_bids.evaluation.distance import joining_matrix
from hmt_bids.model.slices import PlacedSlices
from hmt_bids.numerics.threads import limited_to
from hmt_bids.registration.volumes import sample
from hmt_bids.workflows.plan import make_plan
from tests.benchmarks.common import STILL, add_data_arguments, print_header, print_row, simulated

_BALLS_MM = np.array([[30, -10, 25], [-30, -35, 5], [5, 30, 10]])  # from the brain's centre
_RADIUS_MM, _EVERY_S, _SIZE = 10.0, 14.0, 0.02


def response(seconds):
    """To a brief event, with a peak of ``_SIZE``."""
    return _SIZE * (stats.gamma.pdf(seconds, 6) - stats.gamma.pdf(seconds, 16) / 6) / stats.gamma.pdf(5, 6)


def trials_kept(run, fieldmap=None):
    """The share of each planted trial that comes back, in each ball. A trial that is mostly censored is left out."""
    raw, fitted = run.raw, run.fitted
    points = grid_points(fitted.mask.data.shape, raw.affine)
    centres = points[fitted.mask.data].mean(axis=0) + _BALLS_MM
    times_s = fitted.acquisition.slice_times_s
    onsets_s = np.arange(times_s[raw.dummy_scans].min() + 6, times_s.max() - 10, _EVERY_S)
    planted = response(times_s[..., None] - onsets_s).sum(axis=-1)

    def in_balls(places):
        return np.array([np.square(places - centre).sum(axis=-1) < _RADIUS_MM**2 for centre in centres])

    data = raw.data.copy("F")
    placed = PlacedSlices.of(raw, fitted.motion)
    for volume, matrices in enumerate(fitted.motion.boldref_from_scanner):
        # The tissue in a pixel is not where the pose alone puts it, once the field has changed.
        shift = fitted.model.predict(volume, placed.voxel_from_pixel[volume]).shift.T[..., None]
        seen = points + shift * raw.affine[:3, fitted.model.field_change.axis]
        in_head = np.stack([transform(each, seen[:, :, k]) for k, each in enumerate(matrices)], axis=2)
        data[..., volume] *= 1 + planted[volume] * in_balls(in_head).any(axis=0)
    again = Corrected.of_series(replace(raw, data=data), fieldmap)

    volume_times_s = fitted.acquisition.volume_onsets_s + fitted.reference_time_s
    expected = response(volume_times_s[:, None] - onsets_s).sum(axis=1)
    fit = np.pad(~again.artifact.unrepaired, (raw.dummy_scans, 0))
    shares = []
    for ball in in_balls(points):
        shown = fitted.distortion.unwarp(np.float32(ball)) > 0.5 if fitted.distortion else ball
        core = ndimage.binary_erosion(shown)
        found = again.series.data[core].sum(axis=0) / run.series.data[core].sum(axis=0) - 1
        for onset_s in onsets_s:
            trial = expected * ((volume_times_s > onset_s) & (volume_times_s < onset_s + 11))
            if np.square(trial[fit]).sum() > np.square(trial).sum() / 4:
                shares.append(found[fit] @ trial[fit] / np.square(trial[fit]).sum())
    return np.array(shares)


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
    parser.add_argument("--real", type=Path, nargs="+", default=[])
    arguments = parser.parse_args()

    print_header("run", "trials", "their median", "the least", "volumes censored")
    for root in arguments.real:
        for each in make_plan(root.resolve(), Selection(), Settings(motion_only=True)).runs:
            run = Corrected.of_series(load_series(each)[0])
            kept = trials_kept(run)
            censored = run.artifact.unrepaired.mean()
            print_row(root.name, len(kept), f"{np.median(kept):.2f}", f"{kept.min():.2f}", f"{censored:.0%}")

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
