"""The paper's comparison: every method on the same simulations, with the true motion as the ceiling."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hmt_bids.bids.derivatives.staging import explained_write_errors
from hmt_bids.bids.derivatives.writers import write_bytes, write_table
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
from hmt_bids.geometry import grid_points
from hmt_bids.images import Volume
from hmt_bids.model.distortion import Distortion
from hmt_bids.motion import SliceMotion
from hmt_bids.reconstruction.correction import Correction, correct
from hmt_bids.registration.coregistration import coregister
from hmt_bids.registration.volumes import resampled
from hmt_bids.settings import Settings
from hmt_bids.tracking.methods import track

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
    own, model = simulation.motion, None
    if method != TRUTH:
        settings = replace(settings, method=method)
        own, model = track(simulation.series, settings, simulation.t1w)
        for note in own.notes:
            _LOG.warning("%s: %s", method, note)
    motion = own if method == TRUTH else in_true_frame(own, simulation)
    if simulation.field_hz is None:
        correction = correct(simulation.series, motion, settings)
        boldref, data = correction.boldref, correction.native()
    else:
        boldref, data = _undistorted(simulation, own, correct(simulation.series, own, settings, model))
    if motion.t1w_from_boldref is None:
        found = coregister(boldref, simulation.t1w)
        motion = replace(motion, t1w_from_boldref=found.t1w_from_boldref)
    return Score(
        motion,
        voxel_distances(motion, simulation),
        mean_distance(t1w_distances(motion, simulation)),
        detect(data, simulation, settings),
    )


def _undistorted(
    simulation: Simulation, motion: SliceMotion, correction: Correction
) -> tuple[Volume, np.ndarray]:
    """The mean and the series in the truth's frame. Every method gets the true static field, so only motion differs."""
    series = simulation.series
    field_hz = simulation.field_hz
    true_from_own = joining_matrix(motion, simulation)
    assert field_hz is not None and series.acquisition.phase_encoding
    field = resampled(
        Volume(field_hz, series.affine), field_hz.shape, true_from_own @ series.affine, extend=True
    )
    distortion = Distortion(Volume(field.data, series.affine), series.acquisition.phase_encoding)
    points = grid_points(field_hz.shape, np.linalg.solve(true_from_own, series.affine))
    data = np.array([volume.T for volume in replace(correction, distortion=distortion).volumes_at(points)]).T
    return Volume(data.mean(axis=3), series.affine), data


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
