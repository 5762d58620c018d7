"""Which stages a run needs, and why."""

from dataclasses import dataclass
from pathlib import Path

from hmt_bids.bids.derivatives.fit_file import inputs_of_fit
from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.derivatives.names import ANALYSE, FIT, FITS_FOLDER, RESAMPLE, Output, stage_of_analysis
from hmt_bids.bids.derivatives.records import Inputs, Part, Record, describe_changes
from hmt_bids.bids.derivatives.units import Unit, run_unit
from hmt_bids.bids.raw.digests import Digests
from hmt_bids.bids.raw.runs import Run
from hmt_bids.core.settings import Settings
from hmt_bids.workflows.run import inputs
from hmt_bids.workflows.run.parts import IN_FULL, RunParts, quality_part, wanted_parts


@dataclass(frozen=True)
class Needs:
    reasons: dict[str, str]  # by stage, in their order; none for a run that is up to date
    parts: RunParts  # that must be made
    series_in_place: set[str]  # the spaces whose series are asked for, and up to date
    fit_inputs: Inputs
    basis: Inputs  # the inputs that all parts share
    abandoned: tuple[Part, ...]  # earlier attempts that made no file, and are no longer asked for


def describe_stages(reasons: dict[str, str]) -> str:
    """Each reason stands once, at the first stage that it concerns."""
    first_with = {why: stage for stage, why in reversed(reasons.items())}
    return ", ".join(
        f"{stage} ({why})" if first_with[why] == stage else stage for stage, why in reasons.items()
    )


def unit_of(run: Run) -> Unit:
    return run_unit(run.folder, run.stem, run.stems)


def fit_path(run: Run) -> Path:
    """From the output folder."""
    return Path(FITS_FOLDER, f"sub-{run.subject}", Output.FIT.file_name(run.stem))


def stages_needed(
    run: Run, output: OutputFolder, settings: Settings, digests: Digests, force: bool
) -> dict[str, str]:
    """``Needs.reasons``, without reading the images where they cannot matter."""
    if force:
        return _from_the_fit_on("--force", settings)
    if not (output.root / fit_path(run)).exists() and not Record.read(output.root, unit_of(run)).parts:
        return _from_the_fit_on("it is new", settings)
    return find_needs(run, output, settings, digests).reasons


def find_needs(
    run: Run,
    output: OutputFolder,
    settings: Settings,
    digests: Digests,
    force: bool = False,
    broken: bool = False,
) -> Needs:
    """``broken`` says that the field map has turned out so. Results without it then never count as up to date."""
    fit_inputs = inputs.of_fit(run, settings, digests)
    if broken:
        fit_inputs[inputs.FIELDMAP] = "broken"
    record = Record.read(output.root, unit_of(run))
    if settings.motion_only and not force and (in_full := _as_in_full(fit_inputs, record)):
        needs = _compare(run, output, settings, digests, record, in_full, force=False, with_checks=False)
        if FIT not in needs.reasons and not needs.parts.correction:
            return needs
    return _compare(run, output, settings, digests, record, fit_inputs, force, with_checks=True)


def has_fit_for(run: Run, output: OutputFolder, settings: Settings, digests: Digests) -> bool:
    """Whether the stored fit, of a full pass or not, serves these settings of --motion-only."""
    path, wanted = output.root / fit_path(run), inputs.of_fit(run, settings, digests)
    stored = inputs_of_fit(path)
    return bool(stored) and not _why_fit(path, _with_anatomy_of(stored, wanted))


def _as_in_full(fit_inputs: Inputs, record: Record) -> Inputs | None:
    """A full pass serves --motion-only too. These are its inputs, if it is there."""
    correction = next((part for part in record.parts if IN_FULL in part.options), None)
    return _with_anatomy_of(correction.inputs, fit_inputs) if correction else None


def _with_anatomy_of(earlier: Inputs, fit_inputs: Inputs) -> Inputs:
    """--motion-only says nothing of the anatomy."""
    unspoken = [
        name for name in (inputs.T1W, inputs.ANATOMY, inputs.READOUT) if fit_inputs[name] == inputs.NONE
    ]
    return fit_inputs | {name: earlier.get(name, inputs.NONE) for name in (*unspoken, "--fieldmap-less")}


def _compare(
    run: Run,
    output: OutputFolder,
    settings: Settings,
    digests: Digests,
    record: Record,
    fit_inputs: Inputs,
    force: bool,
    with_checks: bool,
) -> Needs:
    basis = fit_inputs | inputs.of_resampling(run, settings, digests)
    wanted = wanted_parts(run, settings, output.analysis, basis, digests)
    if not with_checks:  # those of a full pass know more
        wanted = wanted.where(lambda part: part.name != "checks")
    abandoned = () if settings.motion_only else _abandoned(record, wanted, stage_of_analysis(output.analysis))
    needed = wanted if force else wanted.where(record.why)

    if any(needed.from_fit()) and (
        why := "--force" if force else _why_fit(output.root / fit_path(run), fit_inputs)
    ):
        return Needs(_from_the_fit_on(why, settings), wanted, set(), fit_inputs, basis, abandoned)

    reasons: dict[str, str] = {}
    for part in (*needed, quality_part(basis, None), quality_part(basis, output.analysis)):
        if why := record.why(part):
            reasons.setdefault(RESAMPLE if part.stage == RESAMPLE else ANALYSE, why)
    if record.was_interrupted:
        reasons.setdefault(RESAMPLE, "a command was stopped while it replaced the run's files")
    if abandoned:
        reasons.setdefault(ANALYSE, f"no {abandoned[0].name} any more")
    in_order = {stage: reasons[stage] for stage in (RESAMPLE, ANALYSE) if stage in reasons}
    return Needs(in_order, needed, wanted.series.keys() - needed.series.keys(), fit_inputs, basis, abandoned)


def _abandoned(record: Record, wanted: RunParts, stage: str) -> tuple[Part, ...]:
    keys = {part.key for part in wanted}
    return tuple(
        part for part in record.parts if part.stage == stage and not part.files and part.key not in keys
    )


def _why_fit(path: Path, wanted: Inputs) -> str | None:
    if not (stored := inputs_of_fit(path)):
        return "none is stored"
    changed = [name for name, value in wanted.items() if stored.get(name) != value]
    return describe_changes(changed) if changed else None


def _from_the_fit_on(why: str, settings: Settings) -> dict[str, str]:
    analyses = settings.denoise or not settings.motion_only
    return dict.fromkeys((FIT, RESAMPLE, ANALYSE) if analyses else (FIT, RESAMPLE), why)
