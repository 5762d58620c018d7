"""Give fMRIPrep's results the motion and the timing that it could not see in the corrected runs."""

import csv
import logging
import os
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from hmt_bids.bids.derivatives import locks
from hmt_bids.bids.derivatives.atomic import explained_write_errors
from hmt_bids.bids.derivatives.finished import FinishedRun, finished_runs
from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.derivatives.migration import recommended_columns
from hmt_bids.bids.derivatives.names import Output, entities_of, sidecar_of
from hmt_bids.bids.derivatives.readers import read_json, read_table
from hmt_bids.bids.derivatives.writers import write_bytes, write_json, write_table, write_text
from hmt_bids.bids.images import read_array, read_grid
from hmt_bids.confounds.displacement import framewise_displacement
from hmt_bids.confounds.recommended import RECOMMENDED, recommended_names
from hmt_bids.confounds.table import OUTLIER_FD_MM, Confounds
from hmt_bids.core.errors import BadDataError, CannotWriteError, HmtError, MissingInputError
from hmt_bids.core.geometry import POSE_NAMES, matrix_from_pose
from hmt_bids.core.images import Volume
from hmt_bids.handover.convention import FslFrame
from hmt_bids.handover.folder import RESULTS

_LOG = logging.getLogger("hmt_bids")
#: An extension that pybids does not take for a table's or a sidecar's.
ORIGINAL = ".orig"
_OURS = (
    "within_volume_displacement",
    "outlier_slice_fraction",
    "failed_slice_fraction",
    "stand_in_fraction",
    "residual_artifact",
    "volume_weight",
    "artifact_",
    "unrepaired_outlier",
    "no_signal_outlier",
)
_OF_A_RUN = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "chunk")
_MOST_MOTION_LEFT = 1e-3  # mm and radians, in the parameters of identity transforms


def finish(handover: Path, fmriprep_dir: Path) -> list[HmtError]:
    """Every run that fMRIPrep has got through. Returns what stood in the way of any."""
    if not (handover / RESULTS).is_dir():
        raise MissingInputError(
            f"{handover} is no hand-over folder. Give the one that hmt-fmriprep prepare wrote."
        )
    if (fmriprep_dir / "fmriprep").is_dir():  # its legacy layout
        fmriprep_dir /= "fmriprep"
    if fmriprep_dir.is_dir() and not os.access(fmriprep_dir, os.W_OK):
        raise CannotWriteError(
            f"Cannot write to {fmriprep_dir}, whose confounds therefore show no motion. fmriprep-docker leaves "
            f'it to root unless it gets --user. Run sudo chown -R "$(id -u)" {fmriprep_dir}, and finish again.'
        )
    errors, finished, waiting = [], 0, []
    for run in finished_runs(OutputFolder(handover / RESULTS)):
        if not (tables := _files_of(run, fmriprep_dir, "_desc-confounds_timeseries.tsv")):
            waiting.append(run.stem)
            continue
        try:
            with (
                explained_write_errors(fmriprep_dir),
                locks.brief_lock(fmriprep_dir / f".{run.stem}.finishing"),
            ):
                for table in tables:
                    _finish_confounds(run, table, _spike_threshold_mm(fmriprep_dir, run.subject))
                _finish_sidecars(run, fmriprep_dir)
                _hide_originals(fmriprep_dir)
            finished += 1
        except HmtError as error:
            errors.append(error)
    if not finished and not errors:
        raise MissingInputError(
            f"{fmriprep_dir} holds no confounds of any run in {handover}. Run fMRIPrep first, at --level full."
        )
    if waiting:
        _LOG.warning("fMRIPrep has no confounds yet for %s. Finish again once it has.", ", ".join(waiting))
    _LOG.info(
        "fMRIPrep's confounds hold the real motion for %d of %d runs.",
        finished,
        finished + len(errors) + len(waiting),
    )
    return errors


def _files_of(run: FinishedRun, fmriprep_dir: Path, ending: str) -> list[Path]:
    def identity(name: str) -> list[str]:
        entities = entities_of(name)
        return [entities.get(key, "n/a").lstrip("0" if key == "run" else "") for key in _OF_A_RUN]

    folder = fmriprep_dir.joinpath(
        *(f"{key}-{run.entities[key]}" for key in ("sub", "ses") if key in run.entities), "func"
    )
    return [
        path for path in sorted(folder.glob(f"sub-*{ending}")) if identity(path.name) == identity(run.stem)
    ]


def _original(path: Path) -> Path:
    return path.with_name(path.name + ORIGINAL)


def _finish_confounds(run: FinishedRun, path: Path, spike_mm: float) -> None:
    """A table without our columns is fMRIPrep's own, whether it is the first or was made again."""
    present = read_table(path)
    is_fresh = _OURS[0] not in present
    source, sidecar = path if is_fresh else _original(path), sidecar_of(path)
    theirs = present if is_fresh else read_table(source)
    ours = read_table(run.path(Output.CONFOUNDS))
    _check_made_from_the_mirror(path, theirs, len(ours["trans_x"]))
    motion = _motion_columns(run, ours)
    spikes = motion.columns["framewise_displacement"] > spike_mm
    for name in [name for name in theirs if name.startswith("motion_outlier")]:
        spikes |= theirs.pop(name) > 0
    motion.add_spikes(
        "motion_outlier", spikes, f"Framewise displacement over {spike_mm:g} mm, or an outlier by DVARS"
    )

    # Their cells stay as they were written, to the last digit.
    cells = {
        name: column
        for name, *column in zip(*csv.reader(source.read_text().splitlines(), delimiter="\t"), strict=True)
    }
    if is_fresh:
        write_bytes(_original(path), path.read_bytes())
    described = read_json(sidecar) if sidecar.exists() else {}
    if sidecar.exists() and _OURS[0] not in described:
        write_bytes(_original(sidecar), sidecar.read_bytes())
    columns: dict[str, Any] = {**{name: cells[name] for name in theirs}, **motion.columns}
    described = {
        key: value for key, value in described.items() if not key.startswith(("motion_outlier", *_OURS))
    }
    if recommended_columns(columns)[0] == RECOMMENDED:
        described["recommended_confounds"] = recommended_names(columns)
    write_json(sidecar, described | motion.metadata)
    write_table(path, columns)


def _check_made_from_the_mirror(path: Path, theirs: dict[str, np.ndarray], n_volumes: int) -> None:
    remedy = "Run fMRIPrep with the hand-over's run_fmriprep.sh, into new output and work folders."
    if not set(POSE_NAMES) <= set(theirs) or len(theirs["trans_x"]) != n_volumes:
        raise BadDataError(f"{path}: is not a table of motion for the run's {n_volumes} volumes. {remedy}")
    if not np.abs([theirs[name] for name in POSE_NAMES]).max() < _MOST_MOTION_LEFT:
        raise BadDataError(
            f"{path}: shows that fMRIPrep estimated motion itself, so it had the raw data or lacked the precomputed "
            f"transforms. It was left as it is. {remedy}"
        )


def _motion_columns(run: FinishedRun, ours: dict[str, np.ndarray]) -> Confounds:
    boldref = run.path(Output.BOLDREF)
    frame = FslFrame.of(Volume(read_array(boldref), read_grid(boldref)[1]))
    centre = np.array(read_json(sidecar_of(run.path(Output.SLICE_MOTION)))["RotationCenter"])
    described, table = read_json(sidecar_of(run.path(Output.CONFOUNDS))), Confounds()
    for ending in ("", "_filtered"):
        matrices = matrix_from_pose(np.column_stack([ours[name + ending] for name in POSE_NAMES]), centre)
        poses, add = frame.parameters(matrices), table.add if ending else table.add_expanded
        for name, values in zip(POSE_NAMES, poses.T, strict=True):
            description = f"From hmt-bids, in fMRIPrep's convention{' and without breathing' * bool(ending)}"
            add(name + ending, values, description, Units=described[name]["Units"])
        table.add(
            f"framewise_displacement{ending}",
            framewise_displacement(poses),
            "Of those parameters",
            Units="mm",
        )
        if not ending:
            table.add("rmsd", frame.rmsd(matrices), "From hmt-bids, by fMRIPrep's formula", Units="mm")
    for name in ours:
        if name.startswith(_OURS):
            table.columns[name], table.metadata[name] = ours[name], described[name]
    return table


def _spike_threshold_mm(fmriprep_dir: Path, subject: str) -> float:
    """Its --fd-spike-threshold, from the subject's latest log."""
    for path in sorted(fmriprep_dir.glob(f"sub-{subject}/**/log/*/fmriprep.toml"), reverse=True):
        with suppress(OSError, ValueError, KeyError):
            return float(tomllib.loads(path.read_text())["workflow"]["regressors_fd_th"])
    return OUTLIER_FD_MM


def _finish_sidecars(run: FinishedRun, fmriprep_dir: Path) -> None:
    source = run.quality.acquisition.source.rpartition("_bold")[0]
    ours = read_json(sidecar_of(run.path(Output.BOLD, source)))
    timing = {
        key: ours[key]
        for key in ("SliceTimingCorrected", "StartTime", "MotionCorrectionMethod")
        if key in ours
    }
    for path in _files_of(run, fmriprep_dir, "_bold.json"):
        if "MotionCorrectionMethod" not in read_json(path):
            write_bytes(_original(path), path.read_bytes())
        write_json(path, read_json(_original(path)) | timing)


def _hide_originals(fmriprep_dir: Path) -> None:
    path = fmriprep_dir / ".bidsignore"
    lines = path.read_text().splitlines() if path.exists() else []
    if f"*{ORIGINAL}" not in lines:
        write_text(path, "\n".join([*lines, f"*{ORIGINAL}", ""]))
