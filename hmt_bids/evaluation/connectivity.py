"""What reaches a result: a moving run's connectivity and artefact, against those of its twin with a still head."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hmt_bids.bids.raw.fieldmap_scans import load_fieldmap
from hmt_bids.bids.raw.selection import Selection
from hmt_bids.confounds.artifact import Artifact, find_artifact
from hmt_bids.confounds.displacement import framewise_displacement
from hmt_bids.confounds.drift import cosine_basis
from hmt_bids.confounds.recommended import Regressors
from hmt_bids.confounds.table import OUTLIER_FD_MM
from hmt_bids.connectivity.denoising import cleaned
from hmt_bids.connectivity.regions import correlations
from hmt_bids.core.errors import BadDataError
from hmt_bids.core.geometry import grid_points, transform
from hmt_bids.core.images import Series, Volume
from hmt_bids.core.settings import Settings
from hmt_bids.evaluation.dataset import SubjectFiles, read_simulation
from hmt_bids.evaluation.simulator import Simulation
from hmt_bids.fieldmaps.fieldmap import FieldmapScans
from hmt_bids.pipeline.apply import apply, apply_by_volume
from hmt_bids.pipeline.fit import Fitted, fit
from hmt_bids.registration.coregistration import coregister
from hmt_bids.registration.masks import epi_brain_mask
from hmt_bids.registration.volumes import sample, smoothed
from hmt_bids.workflows.plan import make_plan

_PARCEL_MM, _SMOOTHING_MM, _LEAST_DOF = 18.0, 6.0, 3
_SETTINGS = Settings(motion_only=True)

Strategy = tuple[
    np.ndarray, np.ndarray
]  # its regressors (volumes, n) besides drift, and the volumes that it keeps


@dataclass(frozen=True, eq=False)
class Twins:
    """A moving run and its still twin, both corrected by one program."""

    parcels: np.ndarray  # (2, volumes, parcels): the moving run's, then the twin's
    artifact: np.ndarray  # (volumes,): how far the smoothed runs differ, in percent
    dvars: np.ndarray  # (volumes,): of the smoothed moving run, in percent
    drift: np.ndarray

    @classmethod
    def of(cls, moving: np.ndarray, still: Series) -> "Twins":
        means = [Volume(each.mean(axis=3), still.affine) for each in (moving, still.data)]
        here = grid_points(means[1].data.shape, still.affine)[epi_brain_mask(means[1])]
        there = transform(np.linalg.inv(coregister(means[0], means[1]).t1w_from_boldref), here)
        in_view = sample(Volume(np.ones_like(means[0].data), still.affine), there) > 0.999
        places = there[in_view], here[in_view]
        _, parcel, sizes = np.unique(places[1] // _PARCEL_MM, axis=0, return_inverse=True, return_counts=True)
        half_full = sizes > _PARCEL_MM**3 / abs(np.linalg.det(still.affine)) / 2
        parcels, changes = [], []
        for data, points in zip((moving, still.data), places, strict=True):
            volumes = [Volume(each.T, still.affine) for each in data.T]
            parcels.append([np.bincount(parcel.ravel(), sample(each, points))[half_full] for each in volumes])
            smooth = np.array([sample(smoothed(each, _SMOOTHING_MM), points) for each in volumes])
            changes.append(100 * smooth / smooth.mean(axis=0))
        artifact, dvars = (
            np.sqrt(np.square(each).mean(axis=1))
            for each in (changes[0] - changes[1], np.diff(changes[0], axis=0))
        )
        return cls(np.array(parcels), artifact, np.r_[np.nan, dvars], cosine_basis(still.acquisition, 0))

    def error(self, strategy: Strategy, of_twin: bool = False) -> float:
        """The root mean square difference of the correlations from those of the twin without its drift."""
        found = self._connections(self.parcels[int(of_twin)], *strategy)
        expected = self._connections(self.parcels[1], self.drift[:, :0], np.ones(len(self.drift), bool))
        return float(np.sqrt(np.mean(np.square(found - expected))))

    def _connections(self, signals: np.ndarray, columns: np.ndarray, kept: np.ndarray) -> np.ndarray:
        regressors = Regressors(
            {str(n): each for n, each in enumerate(np.hstack([self.drift, columns]).T)}, kept
        )
        if regressors.dof < _LEAST_DOF:
            return np.array(np.nan)
        return correlations(cleaned(signals, regressors)[kept])[np.triu_indices(signals.shape[1], 1)]


def usual_strategies(poses: np.ndarray) -> dict[str, Strategy]:
    """From poses (volumes, 6) in millimetres and radians."""
    everything, calm = np.ones(len(poses), bool), ~(framewise_displacement(poses) > OUTLIER_FD_MM)
    twelve = np.hstack([poses, np.diff(poses, axis=0, prepend=poses[:1])])
    return {"drift alone": (poses[:, :0], everything)} | {
        f"{name}{censoring}": (columns, kept)
        for name, columns in (("6 poses", poses), ("24 poses", np.hstack([twelve, twelve**2])))
        for censoring, kept in (("", everything), (", censored", calm))
    }


def recommended(artifact: Artifact) -> Strategy:
    return artifact.components, ~artifact.unrepaired


@dataclass(frozen=True, eq=False)
class Corrected:
    raw: Series
    fitted: Fitted
    series: Series
    artifact: Artifact

    @classmethod
    def of(cls, files: SubjectFiles, simulation: Simulation) -> "Corrected":
        """As the command does it, with the simulation's field map."""
        return cls.of_series(simulation.series, fieldmap_of(files))

    @classmethod
    def of_series(cls, raw: Series, fieldmap: FieldmapScans | None = None) -> "Corrected":
        fitted = fit(raw, _SETTINGS, fieldmap=fieldmap)
        series = replace(raw, data=apply(fitted, raw).to_array(), acquisition=fitted.acquisition)
        return cls(raw, fitted, series, find_artifact(fitted, series))


def fieldmap_of(files: SubjectFiles) -> FieldmapScans | None:
    (run,) = make_plan(files.root.resolve(), Selection(subjects=(files.subject,)), _SETTINGS).runs
    return load_fieldmap(run.fieldmap) if run.fieldmap else None


def corrected_twins(moving: SubjectFiles, still: SubjectFiles) -> tuple[Corrected, Corrected]:
    one, twin = read_simulation(moving), read_simulation(still)
    if not one.scenario.networks:
        raise BadDataError(f"{moving.root}: has no resting networks. Simulate a scenario such as restless.")
    if replace(one.scenario, motion_scale=0) != twin.scenario or not np.array_equal(
        np.asarray(one.network_signals), np.asarray(twin.network_signals)
    ):
        raise BadDataError(
            f"{still.root}: is not the still twin of {moving.root}. Simulate it with the same flags and seed, and "
            "--motion-scale 0."
        )
    return Corrected.of(moving, one), Corrected.of(still, twin)


def connectivity_table(moving_dir: Path, still_dir: Path, subject: str) -> dict[str, list]:
    """One row for each correction and strategy."""
    moving, still = corrected_twins(SubjectFiles(moving_dir, subject), SubjectFiles(still_dir, subject))
    strategies = usual_strategies(moving.fitted.motion.poses.mean(axis=1))
    rigid, rigid_twin = (apply_by_volume(each.fitted, each.raw).to_array() for each in (moving, still))
    corrections = {
        "one pose per volume": (Twins.of(rigid, replace(still.series, data=rigid_twin)), strategies),
        "hmt-refined": (
            Twins.of(moving.series.data, still.series),
            strategies | {"recommended": recommended(moving.artifact)},
        ),
    }
    rows = [
        (correction, name, twins.error(strategy), float(strategy[1].mean()))
        for correction, (twins, own) in corrections.items()
        for name, strategy in own.items()
    ]
    names = "correction", "strategy", "connectivity_error", "volumes_kept"
    return dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))


def averaged(tables: list[dict[str, list]]) -> dict[str, list]:
    """Over subjects."""
    return {
        name: values
        if isinstance(values[0], str)
        else np.mean([each[name] for each in tables], axis=0).tolist()
        for name, values in tables[0].items()
    }
