"""Results can be pooled only if they were made alike. Else a difference in processing passes for one between brains."""

import shlex
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hmt_bids import ESTIMATOR_VERSION
from hmt_bids.bids.derivatives.connectivity_files import StoredMatrix
from hmt_bids.bids.derivatives.finished import FinishedRun
from hmt_bids.bids.derivatives.statmaps import signal_change_factor
from hmt_bids.bids.derivatives.stored_contrasts import StoredContrast
from hmt_bids.bids.headers import describe_shape

_ESTIMATOR = "the version of the estimator"
_MODULATION = "the use of a modulation column"
_DURATIONS = "the length of the events"
_GRID = "the template's grid"
#: What no flag mends, and must be done first.
_FIRST = {
    _MODULATION: "Give all events files that column, or none. Then run",
    _DURATIONS: "Write the durations in one way in all events files. Then run",
    _GRID: "With the others' TemplateFlow folder, run",
}
#: Effects scale inversely with the length of brief events. Response times differ less than this between people.
_MOST_RATIO_OF_PEAKS = 4.0
_STEMS_NAMED = 5

#: How a result was made: values in words, by what they are of.
_Traits = dict[str, str]


def unlike_maps(stored: Sequence[StoredContrast], bids_dir: Path) -> str | None:
    """Why the maps of one contrast in one space cannot be pooled, and the command that mends it."""
    factors = [signal_change_factor(item.contrast, item.model) or 1.0 for item in stored]
    traits = {}
    for item, factor in zip(stored, factors, strict=True):
        weights = " ".join(
            f"{weight:+.6g} × {name}" for name, weight in sorted(item.contrast.weights.items())
        )
        is_brief = factor < max(factors) / _MOST_RATIO_OF_PEAKS and "EventPeak" in item.model
        traits[item.run] = _of_correction(item.run) | {
            f"the seed {item.contrast.name}": str(item.model.get("Seed", "none")),
            **_of_denoising(item.model),
            "--modulators": " ".join(item.model.get("Modulators", ())) or "none",
            "--hrf": str(item.model.get("HaemodynamicResponse")),
            "--smoothing-fwhm": f"{item.model.get('SmoothingFWHM') or 0:g}",
            f"the weights of contrast {item.contrast.name!r}": weights,
            _MODULATION: "yes" if item.model.get("Modulated") else "no",
            _DURATIONS: "much shorter" if is_brief else "longer",
            _GRID: "any" if item.space == "T1w" else _describe_grid(item),
        }
    return _difference(traits, bids_dir)


def unlike_matrices(stored: Sequence[StoredMatrix], bids_dir: Path) -> str | None:
    """The same for the matrices of one atlas."""
    traits = {
        item.run: _of_correction(item.run)
        | _of_denoising(item.details)
        | {f"the contents of the atlas {item.atlas}": f"digest {item.atlas_digest}"}
        for item in stored
    }
    return _difference(traits, bids_dir)


def _of_correction(run: FinishedRun) -> _Traits:
    processing = run.quality.processing
    return {
        _ESTIMATOR: processing.estimator_version,
        "--method": processing.settings.method,
        "--ignore": " ".join(sorted(processing.settings.ignore)) or "nothing",
        "--fieldmap-less": "on" if processing.settings.fieldmap_less else "off",
    }


def _of_denoising(sidecar: Mapping[str, Any]) -> _Traits:
    return {
        "--denoise": sidecar.get("DenoisingStrategy", "none"),
        "--band-pass": " ".join(map(str, sidecar.get("BandPass", ["off"]))),
    }


def _describe_grid(item: StoredContrast) -> str:
    shape, affine = item.grid
    return f"{describe_shape(shape)} at {(affine[:3].round(2) + 0.0).tolist()}"


def _difference(traits: Mapping[FinishedRun, _Traits], bids_dir: Path) -> str | None:
    for what in next(iter(traits.values())):
        values = {run: own[what] for run, own in traits.items()}
        ranked = [value for value, _ in Counter(values.values()).most_common()]
        if len(ranked) > 1:
            usual = ESTIMATOR_VERSION if what == _ESTIMATOR and ESTIMATOR_VERSION in ranked else ranked[0]
            sets = "; ".join(f"{value} in {_listed(_having(values, value))}" for value in ranked)
            command = _mending_command(list(values), _having(values, usual), bids_dir)
            remedy = _FIRST.get(what, "To make them alike, run")
            return f"Runs cannot be pooled, since they differ in {what}: {sets}. {remedy}:\n  {command}"
    return None


def _having(values: Mapping[FinishedRun, str], wanted: str) -> list[FinishedRun]:
    return [run for run, value in values.items() if value == wanted]


def _listed(runs: Sequence[FinishedRun]) -> str:
    more = f" and {len(runs) - _STEMS_NAMED} more" if len(runs) > _STEMS_NAMED else ""
    return ", ".join(run.stem for run in runs[:_STEMS_NAMED]) + more


def _mending_command(runs: Sequence[FinishedRun], usual: Sequence[FinishedRun], bids_dir: Path) -> str:
    """It gives the others the settings of the usual runs. Those of another estimator are then redone as well."""
    can_stay = [run for run in usual if run.quality.processing.estimator_version == ESTIMATOR_VERSION]
    model = (can_stay or usual)[0]
    subjects = sorted({run.subject for run in set(runs) - set(can_stay)})
    words = ["hmt-bids", str(bids_dir), str(model.output.root), "participant"]
    words += ["--participant-label", *subjects, "--task-id", model.entities["task"]]
    if model.output.analysis:
        words += ["--analysis", model.output.analysis]
    if model.has_own_anatomy:
        words += ["--subject-anatomical-reference", "sessionwise"]
    return shlex.join([*words, *model.quality.processing.settings.as_flags()])
