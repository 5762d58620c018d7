"""Simulated head motion. Each function gives ``mm_deg`` (times, 6)."""

from collections.abc import Callable
from copy import deepcopy

import numpy as np

from hmt_bids.evaluation.scenarios import Scenario

Movement = Callable[[np.ndarray, Scenario, np.random.Generator], np.ndarray]


def ramp(progress: np.ndarray) -> np.ndarray:
    """From 0 to 1 with the least jerk, as voluntary movements go."""
    u = np.clip(progress, 0.0, 1.0)
    return u**3 * (10 - 15 * u + 6 * u**2)


def direction(rng: np.random.Generator) -> np.ndarray:
    """One degree about some axis, most often a nod, with a little sliding."""
    axis = rng.normal(size=3) * [1.0, 0.5, 0.6]
    return np.concatenate([rng.normal(0.0, 0.2, 3), axis / np.linalg.norm(axis)])


def _drift_and_breath(
    times: np.ndarray, scenario: Scenario, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    drift = np.outer(times / 240.0 - times.mean() / 240.0, rng.normal(0.0, 0.4, 6))
    drawn_hz = rng.uniform(0.22, 0.33)
    hertz = drawn_hz if scenario.breaths_per_min is None else scenario.breaths_per_min / 60
    phase = 2 * np.pi * hertz * times + np.sin(times / 7.0 + rng.uniform(0, 6))
    return drift, np.sin(phase) * (hertz > 0)


def _drift_and_breathing(times: np.ndarray, scenario: Scenario, rng: np.random.Generator) -> np.ndarray:
    drift, breath = _drift_and_breath(times, scenario, rng)
    return drift + np.outer(breath, [0.01, 0.05, 0.06, 0.04, 0.01, 0.01])


def breathing(times: np.ndarray, scenario: Scenario, rng: np.random.Generator) -> np.ndarray:
    """From -1 to 1, in step with the movement that ``rng`` is about to draw."""
    return _drift_and_breath(times, scenario, deepcopy(rng))[1]


def _smooth(times: np.ndarray, scenario: Scenario, rng: np.random.Generator) -> np.ndarray:
    """Three sinusoids for each parameter. The simulator sets their size."""
    hertz, phases = rng.uniform(0.04, 0.26, (3, 6)), rng.uniform(0, 2 * np.pi, (3, 6))
    return np.sin(2 * np.pi * hertz * times[:, None, None] + phases).sum(axis=1) * [0.5, 0.5, 0.5, 1, 1, 1]


def _jerks(times: np.ndarray, scenario: Scenario, rng: np.random.Generator) -> np.ndarray:
    mm_deg = _drift_and_breathing(times, scenario, rng)
    position = np.zeros(6)
    for onset in np.arange(4.5, times[-1], 9.0):
        step = rng.uniform(1.0, 3.0) * direction(rng)
        if step @ position > 0:  # the padding pushes the head back
            step = -step
        position += step
        mm_deg += np.outer(ramp((times - onset - rng.uniform(-2, 2)) / rng.uniform(0.1, 0.5)), step)
    return mm_deg


def _restless(times: np.ndarray, scenario: Scenario, rng: np.random.Generator) -> np.ndarray:
    """Jerks, and four lasting changes of posture."""
    mm_deg = _jerks(times, scenario, rng)
    for onset in (np.arange(4) + rng.uniform(0.2, 0.8, 4)) * times[-1] / 4:
        mm_deg += np.outer(
            ramp((times - onset) / rng.uniform(0.5, 2.0)), rng.uniform(1.0, 4.0) * direction(rng)
        )
    return mm_deg


def _nods(times: np.ndarray, scenario: Scenario, rng: np.random.Generator) -> np.ndarray:
    """Quiet, but for a nod that stays and one that comes back. Each moves the front of the brain by about 3 mm."""
    mm_deg, nod = _drift_and_breathing(times, scenario, rng), np.array([0, 0, 0.6, 2.0, 0, 0])
    first, second = (np.arange(2) + rng.uniform(0.3, 0.7, 2)) * times[-1] / 2
    there_and_back = ramp((times - second) / 0.4) - ramp((times - second - rng.uniform(0.6, 1.5)) / 0.6)
    for envelope in (ramp((times - first) / rng.uniform(0.2, 0.5)), there_and_back):
        mm_deg += np.outer(envelope, rng.choice([-1, 1]) * nod + 0.3 * direction(rng))
    return mm_deg


def _tremor(times: np.ndarray, scenario: Scenario, rng: np.random.Generator) -> np.ndarray:
    mm_deg = _drift_and_breathing(times, scenario, rng)
    onset = rng.uniform(2.0, 6.0)
    while onset < times[-1]:
        duration = rng.uniform(6.0, 14.0)
        envelope = ramp(times - onset) * ramp(onset + duration - times)
        phase = 2 * np.pi * rng.uniform(1.0, 3.0) * (times - onset)
        mm_deg += np.outer(envelope * np.sin(phase), rng.uniform(0.4, 0.7) * direction(rng))
        mm_deg += np.outer(envelope * np.cos(phase), rng.uniform(0.0, 0.2) * direction(rng))
        onset += duration + rng.uniform(3.0, 9.0)
    return mm_deg


def _task_locked(times: np.ndarray, scenario: Scenario, rng: np.random.Generator) -> np.ndarray:
    """In each task block the head leans the same way, and nods as in speech."""
    mm_deg = _drift_and_breathing(times, scenario, rng)
    lean, nod = direction(rng), direction(rng)
    for onset in np.arange(scenario.block_s, times[-1], 2 * scenario.block_s):
        envelope = ramp((times - onset) / 0.5) - ramp((times - onset - scenario.block_s) / 0.5)
        mm_deg += np.outer(envelope, rng.uniform(0.7, 1.3) * lean)
        mm_deg += np.outer(envelope * np.sin(2 * np.pi * rng.uniform(0.6, 1.6) * times), 0.4 * nod)
    return mm_deg


def _speech(times: np.ndarray, scenario: Scenario, rng: np.random.Generator) -> np.ndarray:
    """The head leans by half a degree through each task block, and nods by 0.7° with each word."""
    mm_deg = _drift_and_breathing(times, scenario, rng)
    words = _words(times, scenario, rng)
    nod = np.array([0, 0, 0, 1.0, 0, 0]) + 0.3 * direction(rng)
    mm_deg += np.outer(words, 0.7 * nod / np.linalg.norm(nod[3:]))
    lean = 0.5 * direction(rng)
    for onset in np.arange(scenario.block_s, times[-1], 2 * scenario.block_s):
        mm_deg += np.outer(ramp(times - onset) - ramp(times - onset - scenario.block_s), lean)
    return mm_deg


def _words(times: np.ndarray, scenario: Scenario, rng: np.random.Generator) -> np.ndarray:
    """From 0 in silence to about 1 in the middle of a word. Words fill about half of each task block."""
    spoken = np.zeros(len(times))
    for block in np.arange(scenario.block_s, times[-1], 2 * scenario.block_s):
        onset = block + rng.uniform(0.3, 0.8)
        while onset < block + scenario.block_s:
            duration = rng.uniform(0.5, 0.9)
            spoken += rng.uniform(0.8, 1.2) * np.sin(np.pi * np.clip((times - onset) / duration, 0, 1)) ** 2
            onset += duration + rng.uniform(0.3, 1.1)
    return spoken


def mouth_ml(times: np.ndarray, scenario: Scenario, rng: np.random.Generator) -> np.ndarray:
    """The air in the open mouth, in step with the speech that ``rng`` is about to draw."""
    rng = deepcopy(rng)
    _drift_and_breath(times, scenario, rng)
    return scenario.mouth_ml * scenario.motion_scale * _words(times, scenario, rng)


def _still(times: np.ndarray, scenario: Scenario, rng: np.random.Generator) -> np.ndarray:
    return np.zeros((len(times), 6))


TRAJECTORIES: dict[str, Movement] = {
    "smooth": _smooth,
    "jerks": _jerks,
    "restless": _restless,
    "nods": _nods,
    "tremor": _tremor,
    "task-locked": _task_locked,
    "speech": _speech,
    "quiet": _drift_and_breathing,
    "still": _still,
}
