"""What the command says of its plan, and of how it went."""

import logging
import math
import textwrap
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from hmt_bids.activation.contrasts import plan_contrasts
from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.derivatives.names import RESAMPLE
from hmt_bids.bids.headers import describe_shape
from hmt_bids.bids.raw.digests import Digests
from hmt_bids.bids.raw.runs import Run
from hmt_bids.core.errors import CannotWriteError
from hmt_bids.core.settings import Settings
from hmt_bids.core.words import counted
from hmt_bids.runtime.resources import Resources
from hmt_bids.workflows.anatomy_names import choose_stem
from hmt_bids.workflows.participant import Tally, by_t1w, run_memory_bytes, with_anatomy_at
from hmt_bids.workflows.plan import Failure, Plan
from hmt_bids.workflows.run.needs import describe_stages, stages_needed

_LOG = logging.getLogger("hmt_bids")
_EXCITATIONS_SHOWN = 6


def describe_plan(
    plan: Plan, output: OutputFolder, settings: Settings, resources: Resources, force: bool
) -> str:
    lines, needs, corrections = [], [], 0
    digests = Digests(output.digests, remember=False)
    sharing = {} if settings.motion_only else by_t1w(plan.runs)
    stems = {t1w: choose_stem(runs, output.root) for t1w, runs in sharing.items()}
    for run in plan.runs:
        expected = with_anatomy_at(run, stems[run.t1w]) if run.t1w in stems else run
        facts = list(_facts(run, settings))
        if stages := stages_needed(expected, output, settings, digests, force):
            facts.insert(0, ("needs", describe_stages(stages)))
            needs.append(run_memory_bytes(run, settings))
            corrections += RESAMPLE in stages
        lines.append(run.stem if stages else f"{run.stem} (up to date)")
        lines += [f"  {heading + ':':<13}{text}" for heading, text in facts]
    lines += [_listed(failure, "is refused") for failure in plan.refused]
    processes, threads = resources.share(needs)
    where = f"{processes} at a time on {counted(threads, 'thread')} each"
    if resources.dask_scheduler:
        where = f"on the Dask cluster at {resources.dask_scheduler}"
    within = f", within {_gib(resources.memory_bytes)}" if resources.memory_bytes < math.inf else ""
    work = f"{counted(corrections, 'run')} to correct with {settings.method}"
    if len(needs) > corrections:
        work += f" and {len(needs) - corrections} only to analyse"
    lines.append(
        f"{work}, {where}{within}; "
        f"{len(plan.runs) - len(needs)} up to date; {len(plan.refused)} refused. Nothing was written."
    )
    return "\n".join(lines)


def log_findings(plan: Plan) -> None:
    """Every warning, and every refusal unless the summary follows at once."""
    for run in plan.runs:
        if run.fieldmap:
            _LOG.info("%s: the field map is %s", run.stem, _fieldmap(run))
        for warning in run.all_warnings:
            _LOG.warning("%s: %s", run.stem, warning)
    for failure in plan.refused if plan.runs else ():
        _LOG.error("%s", _listed(failure, "is refused"))


def log_tally(tally: Tally, output_dir: Path) -> None:
    analysed = f"{len(tally.analysed)} only analysed, " if tally.analysed else ""
    counts = f"{counted(len(tally.corrected), 'run')} corrected, {analysed}{len(tally.up_to_date)} up to date"
    if tally.failures:
        _LOG.error("%s, %d failed:\n%s", counts, len(tally.failures), list_failures(tally.failures))
    else:
        _LOG.info("%s. The results are in %s", counts, output_dir)


def list_failures(failures: list[Failure]) -> str:
    return "\n".join(_listed(failure, "failed") for failure in failures)


def exit_code(failures: list[Failure]) -> int:
    """That of the first failure, except that a disk that cannot be written to comes before all else."""
    codes = [error.exit_code for failure in failures for error in failure.errors]
    return CannotWriteError.exit_code if CannotWriteError.exit_code in codes else next(iter(codes), 0)


def _facts(run: Run, settings: Settings) -> Iterator[tuple[str, str]]:
    shape = describe_shape((*run.storage.stored_shape, run.storage.n_volumes))
    echoes = f", {len(run.bolds)} echoes" if len(run.bolds) > 1 else ""
    yield "image", f"{shape}, TR {run.acquisition.repetition_time_s:g} s{echoes}"
    yield "slice order", _slice_order(run)
    yield "T1w", str(run.t1w.relative_to(run.bids_dir)) if run.t1w else "none used"
    from_t1w = settings.fieldmap_less and run.t1w and not run.fieldmap
    yield "field map", "none; to be estimated from the T1w" if from_t1w else _fieldmap(run)
    if run.events is None:
        yield "conditions", "none"
    else:
        counts = Counter(run.events.conditions)
        yield "conditions", ", ".join(f"{name!r} ×{counts[name]}" for name in sorted(counts))
        if run.events.modulators:
            yield "modulators", ", ".join(run.events.modulators)
        contrasts, notes = plan_contrasts(run.events.names, settings.contrasts, run.has_requested_task)
        yield "contrasts", " ".join([", ".join(contrast.label for contrast in contrasts), *notes])
    yield "memory", _gib(run_memory_bytes(run, settings))
    yield from (("warning", warning.text) for warning in run.all_warnings)


def _fieldmap(run: Run) -> str:
    if not (source := run.fieldmap):
        return "none used"
    names = [path.name for path in source.images] + ["the run itself"] * (len(source.images) == 1)
    others = (
        f", the best of {source.alternatives + 1} by session, shim and kind" if source.alternatives else ""
    )
    return f"{' with '.join(names)} ({source.kind}{others})"


def _slice_order(run: Run) -> str:
    if not run.acquisition.has_slice_times:
        return "to be inferred from the run" if run.acquisition.timing_source == "unknown" else "unknown"
    groups = [
        "+".join(map(str, sorted(run.storage.stored_slices[group]))) for group in run.acquisition.groups
    ]
    shown = ", ".join(groups[:_EXCITATIONS_SHOWN]) + (", ..." if groups[_EXCITATIONS_SHOWN:] else "")
    return f"{shown} ({len(groups)} excitations along {'ijk'[run.storage.slice_axis]})"


def _listed(failure: Failure, verb: str) -> str:
    return f"{failure.name} {verb}:\n{textwrap.indent(failure.message, '  ')}"


def _gib(size_bytes: float) -> str:
    return f"{size_bytes / 2**30:.1f} GiB"
