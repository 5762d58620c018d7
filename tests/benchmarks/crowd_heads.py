"""Heads that nobody chose: each number draws a head's shape, a protocol, a pulse and a way of moving."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hmt_bids.core.geometry import MM_AND_DEGREE, POSE_NAMES, matrix_from_pose, pose_from_matrix
from hmt_bids.evaluation.head import reshaped
from hmt_bids.evaluation.scenarios import Pulse, Scenario
from hmt_bids.evaluation.simulator import simulate
from hmt_bids.evaluation.trajectories import TRAJECTORIES, direction, ramp

KINDS = ("jerks", "tremor", "rests", "patient")
#: The simulator turns the head about the neck, and the traces are about the brain's centre, which lies here from it.
CENTRE_FROM_NECK_MM = np.array([0.0, 10.0, 60.0])


def read_traces(path):
    """Each run's ``mm_deg`` about the neck, one row for each volume."""
    traces = []
    for _, run in pd.read_csv(path, sep="\t").groupby("run"):
        matrices = matrix_from_pose(run[list(POSE_NAMES)].to_numpy(), CENTRE_FROM_NECK_MM)
        traces.append(pose_from_matrix(matrices, np.zeros(3)) / MM_AND_DEGREE)
    return traces


def draw_scenario(kind, rng):
    multiband = rng.random() < 0.35
    if multiband:
        factor = int(rng.choice([2, 3, 6]))
        repetition_time_s = rng.uniform(0.7, 1.5)
        geometry = {"shape": (64, 68, 42), "voxel_mm": (3.0, 3.0, 3.0), "multiband": factor, "n_volumes": 110}
        stated_flip_deg = 35 + 25 * repetition_time_s
    else:
        repetition_time_s = rng.uniform(1.6, 3.0)
        geometry = {"shape": (64, 64, 36), "voxel_mm": (3.2, 3.2, rng.uniform(3.2, 3.8)), "n_volumes": 80}
        stated_flip_deg = rng.uniform(70, 90)
    pulse = Pulse(
        width=round(rng.uniform(0.8, 1.3), 2),
        time_bandwidth=rng.uniform(2.7, 5.2),
        flip_share=rng.uniform(0.85, 1.1),
        t1_share=rng.uniform(0.9, 1.15),
    )
    return Scenario(
        kind,
        motion="quiet",
        repetition_time_s=round(repetition_time_s, 2),
        slice_order=str(rng.choice(["interleaved-even", "interleaved-odd", "ascending"], p=[0.4, 0.4, 0.2])),
        flip_angle_deg=round(stated_flip_deg),
        noise=rng.uniform(0.01, 0.02),
        activation=0.02,
        t1w_voxel_mm=(2.0, 2.0, 2.0),
        readout_s=round(rng.uniform(0.02, 0.05), 3),
        phase_encoding=str(rng.choice(["j-", "j"])),
        fieldmap=str(rng.choice(["none", "phasediff", "pepolar"], p=[0.5, 0.3, 0.2])),
        pulse=pulse,
        **geometry,
    )


def jerks(times, scenario, rng):
    """Changes of posture, and twitches that come back."""
    mm_deg = TRAJECTORIES["restless"](times, scenario, rng)
    for onset in rng.uniform(0, times[-1], rng.poisson(times[-1] / 12)):
        there = ramp((times - onset) / rng.uniform(0.2, 0.6))
        back = ramp((times - onset - rng.uniform(0.4, 3.0)) / rng.uniform(0.3, 1.0))
        mm_deg += np.outer(there - back, rng.uniform(1.0, 4.0) * direction(rng))
    return mm_deg


def tremor(times, scenario, rng):
    quiet = TRAJECTORIES["quiet"](times, scenario, np.random.default_rng(rng.bit_generator.seed_seq))
    return quiet + rng.uniform(1.0, 3.0) * (TRAJECTORIES["tremor"](times, scenario, rng) - quiet)


def rests(times, scenario, rng):
    """Jerks, and a fifth to a half of the run 5-20° from the usual posture."""
    mm_deg = TRAJECTORIES["jerks"](times, scenario, rng)
    duration = rng.uniform(0.2, 0.5) * times[-1]
    onset = rng.uniform(0.15, 0.7) * times[-1]
    there = ramp((times - onset) / rng.uniform(0.5, 2.0))
    back = ramp((times - onset - duration) / rng.uniform(0.5, 2.0))
    return mm_deg + np.outer(there - back, rng.uniform(5.0, 20.0) * direction(rng))


def patient(trace, times, scenario, rng):
    """A stretch of a real trace. Each change of pose takes under a second, at a random moment between two volumes."""
    mm_deg = TRAJECTORIES["quiet"](times, scenario, rng)
    first = rng.integers(max(len(trace) - scenario.n_volumes, 1))
    for volume, step in enumerate(np.diff(trace[first : first + scenario.n_volumes], axis=0)):
        onset = (volume + 0.5 + rng.random()) * scenario.repetition_time_s
        mm_deg += np.outer(ramp((times - onset) / rng.uniform(0.2, 1.0)), step)
    return mm_deg


@dataclass(frozen=True)
class Member:
    """One head of a crowd, with its brain's fluctuations, scanned as it moves and as it lies still."""

    moving: object
    still: object
    fluctuations: object

    @classmethod
    def draw(cls, number, head, source, traces):
        rng = np.random.default_rng([number, 1])
        kind = KINDS[number % len(KINDS)]
        scenario = draw_scenario(kind, rng)
        trace = traces[rng.integers(len(traces))]
        movements = {"jerks": jerks, "tremor": tremor, "rests": rests}
        movement = movements.get(kind, lambda *arguments: patient(trace, *arguments))
        head = reshaped(head, number)[0]
        duration_s = scenario.n_volumes * scenario.repetition_time_s
        start_s = rng.uniform(0, len(source.frames) * source.interval_s - duration_s - 2 * source.interval_s)
        fluctuations = source.on_head(head, start_s, duration_s)
        twin = replace(scenario, motion_scale=0.0)
        return cls(
            simulate(head, scenario, number, movement=movement, fluctuations=fluctuations),
            simulate(head, twin, number, fluctuations=fluctuations),
            fluctuations,
        )
