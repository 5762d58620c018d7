"""How well the slice order and the breathing are read from a run.

python -m tests.benchmarks.timing WORK_DIR [--real BIDS_DIR ...] [--only PART ...]
"""

import argparse
from collections import Counter
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from joblib import Memory, Parallel, delayed

from hmt_bids.bids.raw.selection import Selection
from hmt_bids.bids.raw.series import load_series
from hmt_bids.confounds.displacement import framewise_displacement
from hmt_bids.core.settings import Settings
from hmt_bids.core.slice_orders import known_orders
from hmt_bids.evaluation.head import coarse_head
from hmt_bids.evaluation.scenarios import DEMO
from hmt_bids.evaluation.simulator import simulate
from hmt_bids.numerics.threads import limited_to
from hmt_bids.tracking.methods import read_order, track
from hmt_bids.tracking.refined.options import TrackerOptions
from hmt_bids.tracking.refined.start import initialise
from hmt_bids.workflows.plan import make_plan
from tests.benchmarks.common import print_header, print_row

#: Slices, multiband factor and the seconds that a volume takes.
PROTOCOLS = [(30, 1, 2.0), (33, 1, 2.0), (36, 1, 2.5), (25, 1, 1.5), (40, 1, 3.0)]
PROTOCOLS += [(36, 2, 1.2), (33, 3, 1.0), (36, 3, 0.9), (40, 4, 0.8), (48, 6, 0.7), (40, 8, 0.45)]


def mixed_scenario(seed):
    rng = np.random.default_rng([12, seed])
    slices, bands, duration_s = PROTOCOLS[rng.integers(len(PROTOCOLS))]
    order = rng.choice([each for each in known_orders(slices) if each.excitations * bands == slices])
    delay_s = rng.choice([0.0, 0.0, 0.0, 0.0, 0.25, 1.0]) * duration_s
    return replace(
        DEMO,
        motion=str(rng.choice(["jerks", "restless", "tremor", "task-locked", "smooth", "quiet", "quiet"])),
        motion_scale=rng.choice([0.5, 1.0, 1.0]),
        shape=(32, 36, slices),
        voxel_mm=(6.0, 6.0, 132 / slices),
        n_volumes=int(rng.choice([60, 60, 80, 120])),
        repetition_time_s=float(duration_s + delay_s),
        delay_s=float(delay_s),
        multiband=bands,
        slice_order=order.pattern,
        mirrored=order.mirrored,
        flip_angle_deg=80.0 if duration_s > 1.3 else 55.0,
        noise=rng.choice([0.008, 0.013, 0.02]),
        readout_s=rng.choice([0.0, 0.0, 0.0, 0.02]),
        breaths_per_min=rng.uniform(11, 26),
        t1w_voxel_mm=(4.0, 4.0, 4.0),
    )


@cache
def findings(series):
    """Without its timing, with it, and declared as ascending."""
    start, true = initialise(series, TrackerOptions()), series.acquisition
    unknown = replace(
        true,
        slice_offsets_s=np.zeros(true.n_slices),
        timing_source="unknown",
        volume_duration_s=None,
        vendor="",
    )
    ascending = replace(
        unknown,
        slice_offsets_s=np.arange(true.n_slices) * true.repetition_time_s / true.n_slices,
        timing_source="flag",
    )
    return [read_order(replace(series, acquisition=each), start) for each in (unknown, true, ascending)]


def outcome(found, acquisition):
    if found.declined:
        return "declined"
    return "right" if np.array_equal(found.order.places, acquisition.group_of_slice) else "wrong"


def displacements(motion):
    return [
        framewise_displacement(each.poses.mean(axis=1))[1:] for each in (motion, motion.without_breathing())
    ]


def rate_of(motion):
    return motion.breathing and motion.breathing.rate_hz and round(60 * motion.breathing.rate_hz, 1)


def real(arguments):
    print_header(
        "run",
        "volumes",
        "likeliest order",
        "margin",
        "result",
        "warned as it is",
        "warned as ascending",
        "breaths a minute",
        "FD, mm",
        "filtered",
    )
    for root in arguments.real:
        for run in make_plan(root.resolve(), Selection(), Settings(motion_only=True)).runs:
            series = load_series(run)[0]
            (found, stated, ascending), motion = findings(series), track(series, Settings()).motion
            known = run.acquisition.has_slice_times
            result = outcome(found, run.acquisition) if known or found.declined else "accepted"
            order = (
                found.order,
                f"{found.margin:.1f}",
                result,
                *((bool(stated), bool(ascending)) if known else ("", "")),
            )
            means = (f"{each.mean():.2f}" for each in displacements(motion))
            print_row(f"{root.name} {run.stem}", run.acquisition.n_volumes, *order, rate_of(motion), *means)


def scanned(scenario, seed):
    return simulate(coarse_head(), scenario, seed).series


def kept(work, scenario, seed):
    return Memory(work, verbose=0).cache(scanned)(scenario, seed)


def one_order(work, seed, **changes):
    with limited_to(1):
        scenario = replace(mixed_scenario(seed), **changes)
        series = kept(work, scenario, seed)
        return scenario, series.acquisition, *findings(series)


def orders(arguments):
    results = Parallel(2)(
        delayed(one_order)(arguments.work, seed) for seed in range(1000, 1000 + arguments.runs)
    )
    print_header(
        "runs",
        "right",
        "declined",
        "wrong",
        "greatest margin of a wrong order",
        "error of the last time over 0.1 TR",
        "warned as they are",
        "interleaved",
        "of those, warned as ascending",
    )
    for name, with_gap in (("without a gap", False), ("with a silent gap", True)):
        counts, wrong_leads = Counter(), [0.0]
        for scenario, true, found, stated, ascending in results:
            if bool(scenario.delay_s) != with_gap:
                continue
            interleaved = scenario.slice_order not in ("ascending", "descending")
            counts.update(
                {
                    outcome(found, true): 1,
                    "warned": int(bool(stated)),
                    "interleaved": int(interleaved),
                    "caught": int(interleaved and bool(ascending)),
                }
            )
            if not found.declined:
                counts["late"] += int(
                    abs(found.offsets_s.max() - true.slice_offsets_s.max()) > 0.1 * true.repetition_time_s
                )
            if outcome(replace(found, declined=""), true) == "wrong":
                wrong_leads.append(found.margin)
        print_row(
            name,
            *map(counts.__getitem__, ("right", "declined", "wrong")),
            f"{max(wrong_leads):.1f}",
            *map(counts.__getitem__, ("late", "warned", "interleaved", "caught")),
        )


def without_order(arguments):
    """Runs that have no order to find. With a gap of nearly TR, all slices are taken at once."""
    print_header("runs", "declined", "greatest margin")
    for name, changes in (
        ("all slices at once", {"repetition_time_s": 2.0, "delay_s": 1.99}),
        ("no motion", {"motion": "still", "breaths_per_min": 0}),
    ):
        found = [
            each[2]
            for each in Parallel(2)(
                delayed(one_order)(arguments.work, seed, n_volumes=60, **changes)
                for seed in range(2000, 2008)
            )
        ]
        print_row(
            name,
            f"{sum(bool(each.declined) for each in found)} of {len(found)}",
            f"{max(each.margin for each in found):.1f}",
        )


def one_breathing(work, seed, repetition_time_s, rate):
    bands = 1 if repetition_time_s > 1 else 3
    scenario = replace(
        DEMO,
        shape=(32, 36, 30),
        voxel_mm=(6.0, 6.0, 4.4),
        noise=0.012,
        t1w_voxel_mm=(4.0, 4.0, 4.0),
        n_volumes=100,
        repetition_time_s=repetition_time_s,
        multiband=bands,
        breaths_per_min=rate,
    )
    with limited_to(1):
        return track(kept(work, scenario, seed), Settings()).motion


def breathing(arguments):
    print_header(
        "TR, s", "true rate", "found", "jerks over 1 mm", "kept over 0.5 mm", "most added to a neighbour, mm"
    )
    cases = [(seconds, rate) for seconds in (0.8, 2.0) for rate in (0, 12, 15, 19, 24)]
    motions = Parallel(2)(
        delayed(one_breathing)(arguments.work, 3000 + seed, *case) for seed, case in enumerate(cases)
    )
    for case, motion in zip(cases, motions, strict=True):
        before, after = displacements(motion)
        jerks = before > 1
        beside = (np.convolve(jerks, np.ones(5), "same") > 0) & (before < 0.5)
        print_row(
            *case,
            rate_of(motion),
            jerks.sum(),
            (after[jerks] > 0.5).sum(),
            f"{(after - before)[beside].max():.2f}",
        )


PARTS = {part.__name__: part for part in (real, orders, without_order, breathing)}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("work", type=Path, help="folder for the simulations, which are kept and reused")
    parser.add_argument("--real", type=Path, nargs="+", default=[])
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--runs", type=int, default=100)
    arguments = parser.parse_args()
    for name in arguments.only:
        PARTS[name](arguments)


if __name__ == "__main__":
    from tests.benchmarks import timing  # workers cannot unpickle what __main__ defines

    with limited_to(2):
        timing.main()
