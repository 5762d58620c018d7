"""A flag that a level does not use is refused there, unless it only repeats how the stored results were made."""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import TYPE_CHECKING

from hmt_bids.bids.derivatives.names import Output, anatomy_path, sidecar_of
from hmt_bids.core.errors import UsageError
from hmt_bids.core.settings import ResampleSettings, Settings

if TYPE_CHECKING:
    from hmt_bids.bids.derivatives.finished import FinishedRun

#: By their names in the parsed arguments.
_OF_THE_GROUP = ("covariates", "session_contrasts")
_OF_THE_CORRECTION = tuple(field.name for field in fields(ResampleSettings))
_SINGLE_VALUES = (
    *("method", "particles", "similarity", "slice_order", "ignore", "fieldmap_less", "dummy_scans"),
    *("slice_time_ref", "motion_only", "band_pass", "modulators", "beta_series", "hrf", "smoothing_fwhm"),
)


def check_participant_flags(given: Mapping[str, str]) -> None:
    """``given`` has the flags of the command, by their names in the arguments."""
    if flags := [given[name] for name in _OF_THE_GROUP if name in given]:
        raise UsageError(
            f"{flags[0]} belongs to the group level, and would have no effect here. Leave it out."
        )


def check_group_flags(arguments: Namespace, settings: Settings, runs: Sequence["FinishedRun"]) -> None:
    analysed = [run for run in runs if not run.quality.processing.settings.motion_only]
    for name, flag in arguments.given.items():
        concerned = (
            runs if name in _OF_THE_CORRECTION or name in ("denoise", "band_pass") else analysed or runs
        )
        if stem := _made_otherwise(name, arguments, settings, concerned):
            raise UsageError(
                f"{flag} belongs to the participant level, and {stem} was not made with this value. Run the "
                "participant level with it first, or leave it out here."
            )


def _made_otherwise(
    name: str, arguments: Namespace, settings: Settings, runs: Sequence["FinishedRun"]
) -> str | None:
    """The stem of a run that the flag does not describe. Some flags need to describe only the runs that they suit."""
    stored = {run.stem: run.quality.processing.settings for run in runs}
    if name in _SINGLE_VALUES:
        odd = [stem for stem, own in stored.items() if getattr(own, name) != getattr(settings, name)]
    elif name == "denoise":
        odd = [stem for stem, own in stored.items() if not _is_denoised_by(settings.strategy, own)]
    elif name == "contrasts":
        odd = _with_other_contrasts(settings, stored)
    elif name == "seeds":
        odd = [stem for stem, own in stored.items() if not set(settings.seeds) <= set(own.seeds)]
    elif name == "output_spaces":  # the group chooses among the templates itself
        unused = set(settings.output_spaces) & {"T1w"}
        odd = [stem for stem, own in stored.items() if not unused <= set(own.output_spaces)]
    elif name == "atlases":  # which it also uses for its tables of peaks and regions
        has_maps = any(
            any(run.folder.glob(Output.STATMAP.file_name(run.stem, "*", contrast="*", stat="effect")))
            for run in runs
        )
        made = {atlas for own in stored.values() for atlas, _ in own.atlases}
        odd = [] if has_maps or dict(settings.atlases).keys() <= made else list(stored)
    elif name == "subject_anatomical_reference":
        in_sessions = [run for run in runs if run.quality.anatomy and "ses" in run.entities]
        is_sessionwise = arguments.subject_anatomical_reference == "sessionwise"
        odd = [run.stem for run in in_sessions if run.has_own_anatomy != is_sessionwise]
    elif name == "mask_dirs":
        odd = [] if any(map(_has_given_mask, runs)) else list(stored)
    else:
        odd = []
    return next(iter(odd), None)


def _is_denoised_by(strategy: str, stored: Settings) -> bool:
    return stored.denoises and stored.strategy == strategy


def _with_other_contrasts(settings: Settings, stored: Mapping[str, Settings]) -> list[str]:
    for name, expression in settings.contrasts:
        made = {
            stem: dict(own.contrasts)[name] for stem, own in stored.items() if name in dict(own.contrasts)
        }
        if not made:
            return list(stored)
        if odd := [stem for stem, own in made.items() if "".join(own.split()) != "".join(expression.split())]:
            return odd
    return []


def _has_given_mask(run: "FinishedRun") -> bool:
    from hmt_bids.bids.derivatives.readers import read_json

    if not run.quality.anatomy:
        return False
    sidecar = read_json(sidecar_of(anatomy_path(run.output.root, run.quality.anatomy, Output.T1W)))
    return bool({"GivenBrainMask", "GivenLesionMask"} & sidecar.keys())
