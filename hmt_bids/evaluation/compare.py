"""The paper's comparison: every method on the same simulations, with the true motion as the ceiling."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hmt_bids.bids.derivatives.atomic import explained_write_errors
from hmt_bids.bids.derivatives.writers import write_bytes, write_table
from hmt_bids.core.geometry import grid_points, transform
from hmt_bids.core.images import Volume
from hmt_bids.core.motion import SliceMotion
from hmt_bids.core.settings import Settings
from hmt_bids.evaluation import figures
from hmt_bids.evaluation.detection import Detection, detect
from hmt_bids.evaluation.distance import (
    in_true_frame,
    joining_matrix,
    mean_distance,
    t1w_distances,
    voxel_distances,
)
from hmt_bids.evaluation.simulator import Simulation
from hmt_bids.model.distortion import Distortion
from hmt_bids.pipeline.apply import apply
from hmt_bids.pipeline.fit import Fitted, fit
from hmt_bids.registration.coregistration import coregister
from hmt_bids.tracking.methods import at_known_poses

_LOG = logging.getLogger("hmt_bids")

TRUTH = "truth"

#: Columns by name, the first of which names the rows.
Table = dict[str, list]


@dataclass(frozen=True, eq=False)
class Score:
    motion: SliceMotion  # in the truth's frame
    distances: np.ndarray  # (volumes, slices) in millimetres; NaN where a slice misses the brain
    t1w_distance_mm: float  # with the error of the registration to the T1w left in
    detection: Detection


def score(simulation: Simulation, method: str, settings: Settings) -> Score:
    """Track with one method, or take the ``TRUTH``, then reconstruct and test."""
    if not simulation.scenario.realistic:
        # The paper's response switches between volumes, and its test takes them for independent.
        settings = replace(settings, ignore=(*settings.ignore, "slicetiming"))
    series = simulation.series
    if method == TRUTH:
        fitted = fit(series, settings, tracking=at_known_poses(series, settings, simulation.motion))
    else:
        fitted = fit(series, replace(settings, method=method), t1w=simulation.t1w)
    for note in fitted.notes:
        _LOG.warning("%s: %s", method, note)
    motion, data = in_true_frame(fitted.motion, simulation), series_in_true_frame(fitted, simulation)
    t1w_from_boldref = motion.t1w_from_boldref
    if t1w_from_boldref is None:
        t1w_from_boldref = coregister(
            Volume(data.mean(axis=3), series.affine), simulation.t1w
        ).t1w_from_boldref
    return Score(
        motion,
        voxel_distances(motion, simulation),
        mean_distance(t1w_distances(replace(motion, t1w_from_boldref=t1w_from_boldref), simulation)),
        detect(data, simulation, settings),
    )


def series_in_true_frame(fitted: Fitted, simulation: Simulation) -> np.ndarray:
    """Every method is read where the true static field has put each voxel, so that only their motion differs."""
    series, encoding = simulation.series, simulation.series.acquisition.phase_encoding
    voxels, jacobian = grid_points(series.data.shape, np.eye(4)), np.ones(series.data.shape[:3], np.float32)
    if simulation.field_hz is not None and encoding:
        true = Distortion(Volume(simulation.field_hz, series.affine), encoding)
        voxels[..., encoding.axis] += true.shift
        jacobian = true.jacobian
    own_from_true = np.linalg.solve(joining_matrix(fitted.motion, simulation) @ series.affine, series.affine)
    # Where the two grids' edges differ, the nearest voxel of the run's own stands in.
    voxels = np.clip(transform(own_from_true, voxels), -0.49, np.array(jacobian.shape) - 0.51)
    return apply(fitted, series, transform(series.affine, voxels)).to_array() * jacobian[..., None]


def compare(
    simulations: Iterable[Simulation], methods: Sequence[str], settings: Settings, output_dir: Path
) -> list[Table]:
    """Write the two tables and three figures, and return the tables. Several runs are averaged."""
    with explained_write_errors(output_dir):  # before the long work
        output_dir.mkdir(parents=True, exist_ok=True)
    scores: dict[str, list[Score]] = {method: [] for method in (TRUTH, *methods)}
    for number, simulation in enumerate(simulations, start=1):
        if number == 1:
            acquisition = simulation.series.acquisition
        for method in scores:
            _LOG.info("Run %d: scoring %s", number, method)
            scores[method].append(score(simulation, method, settings))

    tables = {"accuracy": accuracy_table(scores), "reliability": reliability_table(scores)}
    for name, table in tables.items():
        write_table(output_dir / f"{name}.tsv", table)
    first = {method: runs[0] for method, runs in scores.items()}
    estimates = {method: first[method].motion for method in scores if method != TRUTH}
    distances = {m: np.concatenate([run.distances.ravel() for run in scores[m]]) for m in estimates}
    curves = {method: run.detection.roc for method, run in first.items() if run.detection.roc}
    write_bytes(
        output_dir / "trajectories.png", figures.trajectories(first[TRUTH].motion, estimates, acquisition)
    )
    write_bytes(output_dir / "distances.png", figures.distance_boxes(distances))
    write_bytes(output_dir / "roc.png", figures.roc_curves(curves))
    return list(tables.values())


def accuracy_table(scores: dict[str, list[Score]]) -> Table:
    """The paper's table I."""
    return _table(
        scores,
        distance_mm=lambda run: mean_distance(run.distances),
        t1w_distance_mm=lambda run: run.t1w_distance_mm,
        auc=lambda run: run.detection.roc.area if run.detection.roc else np.nan,
        false_positive_rate=lambda run: run.detection.false_positive_rate,
    )


def reliability_table(scores: dict[str, list[Score]]) -> Table:
    """The paper's table II."""

    def fitted(name: str) -> Callable[[Score], float]:
        return lambda run: getattr(run.detection.reliability, name) if run.detection.reliability else np.nan

    return _table(scores, pA=fitted("p_active"), pI=fitted("p_inactive"), active_share=fitted("active_share"))


def _table(scores: dict[str, list[Score]], **measures: Callable[[Score], float]) -> Table:
    means = {
        name: [round(float(np.mean([measure(run) for run in runs])), 6) for runs in scores.values()]
        for name, measure in measures.items()
    }
    return {"method": list(scores), **means}


def as_markdown(table: Table) -> str:
    """With three decimals, as in the paper."""

    def cell(value: str | float) -> str:
        return value if isinstance(value, str) else "n/a" if np.isnan(value) else f"{value:.3f}"

    columns = [[name, *map(cell, values)] for name, values in table.items()]
    padded = [[text.ljust(max(map(len, column))) for text in column] for column in columns]
    header, *rows = zip(*padded, strict=True)
    rule = ["-" * len(text) for text in header]
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))
