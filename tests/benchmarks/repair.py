"""Score the repair of jerks, where the scanner's pulse, flip and T1s are not what the sidecar suggests.

    python -m tests.benchmarks.repair WORK_DIR [--head DIR] [--seeds N ...] [--real BIDS_DIR ...]

Leftover is as in ``distortion``. DVARS is after 6 mm of smoothing. A quiet volume's is the median over those with
under 0.2 mm of framewise displacement; the worst is sought from the third steady volume on.
"""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from hmt_bids.bids.raw.selection import Selection
from hmt_bids.bids.raw.series import load_series
from hmt_bids.confounds.displacement import framewise_displacement
from hmt_bids.core.settings import Settings
from hmt_bids.evaluation.connectivity import Corrected
from hmt_bids.evaluation.head import template_head
from hmt_bids.evaluation.scenarios import DEMO, SCENARIOS, Pulse
from hmt_bids.evaluation.simulator import simulate
from hmt_bids.numerics.threads import limited_to
from hmt_bids.pipeline.fit import fit
from hmt_bids.workflows.plan import make_plan
from tests.benchmarks.common import add_data_arguments, print_header, print_row, simulated
from tests.benchmarks.distortion import TWIN, Result
from tests.benchmarks.real import smoothed

WITH_PULSES = [name for name, scenario in SCENARIOS.items() if scenario.pulse and name != "speech"]


def worst_dvars(data, series, mask, motion, fit=True):
    """Over a quiet volume's: of all volumes, and of those ``fit`` that moved by 0.5 mm or follow one that did."""
    first = series.dummy_scans + 2
    dvars = np.sqrt(np.mean(np.diff(smoothed(data, series)[mask]) ** 2, axis=0))[first - 1 :]
    moved_mm = framewise_displacement(motion.poses.mean(axis=1))[first:]
    moved = np.convolve(moved_mm > 0.5, [1, 1])[:-1] > 0
    moved &= np.broadcast_to(fit, data.shape[3])[first:]
    quiet = np.median(dvars[moved_mm < max(0.2, np.percentile(moved_mm, 25))])
    return f"{dvars.max() / quiet:.2f}", f"{dvars[moved].max(initial=0) / quiet:.2f}"


def scenarios(arguments):
    print_header(
        "scenario", "seed", "leftover", "networks", "activation", "width", "true", "worst DVARS", "if moved"
    )
    for name in arguments.scenarios:
        for seed in arguments.seeds:
            result, twin = (Result(simulated(arguments, name, seed, *flags)) for flags in ((), TWIN))
            (left, *kept), profile = result.signals(), result.quality.get("slice_profile") or {}
            worst = worst_dvars(result.data, result.simulation.series, result.mask, result.motion)
            widths = profile.get("width_spacings"), SCENARIOS[name].pulse.width
            print_row(f"`{name}`", seed, f"{left / twin.signals()[0]:.2f}", *kept, *widths, *worst)


def widths(arguments):
    print_header("true width", "time-bandwidth product", "learnt")
    for number, width in enumerate(arguments.widths):
        pulse = Pulse(width, (2.7, 4.0, 5.2)[number % 3], flip_share=0.9, t1_share=1.1)
        series = simulate(
            template_head(), replace(DEMO, pulse=pulse, n_volumes=60), arguments.seeds[0] + number
        ).series
        print_row(
            width, pulse.time_bandwidth, f"{fit(series, Settings()).model.profile_fit.profile.width:.3f}"
        )


def real(arguments):
    print_header("run", "worst DVARS", "if moved", "and fit", "censored", "stood in for", "profile")
    for root in arguments.real:
        for run in make_plan(root.resolve(), Selection(), Settings(motion_only=True)).runs:
            corrected = Corrected.of_series(load_series(run)[0])
            fitted, series, unfit = corrected.fitted, corrected.series, corrected.artifact.unrepaired
            worst = partial(worst_dvars, series.data, series, fitted.mask.data, fitted.motion)
            found = fitted.model.profile_fit
            print_row(
                run.stem,
                *worst(),
                worst(np.pad(~unfit, (series.dummy_scans, 0)))[1],
                f"{unfit.sum()} of {len(unfit)}",
                f"{fitted.stand_in_fraction.mean():.1%}",
                found and found.profile,
            )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_data_arguments(parser)
    parser.add_argument("--seeds", type=int, nargs="+", default=[11])
    parser.add_argument("--scenarios", nargs="*", choices=WITH_PULSES, default=WITH_PULSES)
    parser.add_argument("--widths", type=float, nargs="*", default=[0.8, 0.9, 1.0, 1.1, 1.2, 1.3])
    parser.add_argument("--real", type=Path, nargs="+", default=[])
    arguments = parser.parse_args()
    for part in (scenarios, widths, real):
        part(arguments)


if __name__ == "__main__":
    with limited_to(2):
        main()
