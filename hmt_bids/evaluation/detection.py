"""How well the paper's permutation test finds the planted activation in a corrected series."""

from dataclasses import dataclass

import numpy as np

from hmt_bids.activation import reliability
from hmt_bids.activation.design import HAEMODYNAMIC_DELAY_S, delayed_labels
from hmt_bids.activation.permutation import ALPHA, draw_orders, permutation_test
from hmt_bids.core.settings import Settings
from hmt_bids.evaluation.simulator import Simulation
from hmt_bids.numerics.voxels import map_voxels


@dataclass(frozen=True, eq=False)
class Roc:
    false_positive_rates: np.ndarray
    true_positive_rates: np.ndarray

    @property
    def area(self) -> float:
        return float(np.trapezoid(self.true_positive_rates, self.false_positive_rates))


@dataclass(frozen=True, eq=False)
class Detection:
    roc: Roc | None  # None where nothing was planted
    reliability: reliability.Reliability | None  # None where the run is too short to split
    false_positive_rate: float  # of the inactive brain voxels, at the paper's threshold


def detect(corrected: np.ndarray, simulation: Simulation, settings: Settings) -> Detection:
    """The paper's plain test, without smoothing or confounds, on a series in the truth's frame."""
    labels = task_labels(simulation)
    rng = np.random.default_rng(settings.random_seed)
    orders = draw_orders(len(labels), settings.permutations, rng)
    (splits,) = reliability.draw_splits([labels], settings.permutations, rng)

    def test(chunk: np.ndarray) -> np.ndarray:
        result = permutation_test(chunk, labels, orders)
        return np.stack([result.p, result.t, reliability.count_detections(chunk, labels, splits)])

    p, t, detections = np.hstack(list(map_voxels(test, corrected, simulation.brain)))
    active = simulation.active.T[simulation.brain.T]
    long_enough = reliability.can_split(len(labels), settings.permutations)
    return Detection(
        roc=roc_curve(p, t, active) if active.any() else None,
        reliability=reliability.fit_mixture(detections.astype(int)) if long_enough else None,
        false_positive_rate=float(np.mean(p[~active] < ALPHA)),
    )


def task_labels(simulation: Simulation) -> np.ndarray:
    """1 for the volumes of stimulation. They are delayed only where the simulated response is."""
    acquisition = simulation.series.acquisition
    scenario = simulation.scenario
    onsets = simulation.block_onsets_s
    return delayed_labels(
        onsets,
        np.full(len(onsets), scenario.block_s),
        acquisition.volume_onsets_s + acquisition.reference_offset_s(0.5),
        acquisition.repetition_time_s,
        HAEMODYNAMIC_DELAY_S if scenario.realistic else 0.0,
    )


def roc_curve(p: np.ndarray, t: np.ndarray, active: np.ndarray) -> Roc:
    """Voxels are ranked by p. Many share its smallest value, so the size of t breaks ties."""
    _, rank = np.unique(np.column_stack([p, -np.abs(t)]), axis=0, return_inverse=True)
    found = [np.cumsum(np.bincount(rank + 1, weights=kind)) / kind.sum() for kind in (~active, active)]
    return Roc(*found)
