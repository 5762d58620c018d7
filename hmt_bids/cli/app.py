"""The ``hmt-bids`` command. Nothing numerical is imported until the arguments are known to be good."""

import logging
import shlex
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from hmt_bids import __version__
from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.raw.selection import Selection, read_filters
from hmt_bids.cli.console import keep_log_in, run_command, show
from hmt_bids.cli.levels import check_group_flags, check_participant_flags
from hmt_bids.cli.parser import make_parser, settings_from
from hmt_bids.core.errors import UsageError
from hmt_bids.core.settings import Settings
from hmt_bids.runtime import aside
from hmt_bids.runtime.process import is_ours
from hmt_bids.runtime.resources import Resources, allowed_resources

if TYPE_CHECKING:
    from hmt_bids.bids.raw.runs import Run
    from hmt_bids.group.overrides import Overrides
    from hmt_bids.workflows.plan import Failure

_LOG = logging.getLogger("hmt_bids")


def main(argv: Sequence[str] | None = None) -> int:
    return parse_and_run(make_parser(), argv, _run)


def parse_and_run(parser: ArgumentParser, argv: Sequence[str] | None, run: Callable[[Namespace], int]) -> int:
    if sys.platform == "win32":
        print(
            f"{parser.prog} runs on Linux and macOS. On Windows, use WSL or the container.", file=sys.stderr
        )
        return UsageError.exit_code
    words = [str(word) for word in (sys.argv[1:] if argv is None else argv)]
    try:
        arguments = parser.parse_args(words)
    except SystemExit as stop:  # after --help, --version or a usage error
        return int(stop.code or 0)
    arguments.command = shlex.join([parser.prog, *words])
    return run_command(lambda: run(arguments), arguments.verbose, arguments.quiet)


def _run(arguments: Namespace) -> int:
    bids_dir, output_dir = arguments.bids_dir.resolve(), arguments.output_dir.resolve()
    settings, resources = set_up(arguments, bids_dir, output_dir)
    if arguments.analysis_level == "group":
        return _group_level(arguments, bids_dir, output_dir, settings, resources)
    check_participant_flags(arguments.given)
    return participant_level(arguments, bids_dir, output_dir, settings, resources)


def set_up(arguments: Namespace, bids_dir: Path, output_dir: Path) -> tuple[Settings, Resources]:
    _LOG.debug("Version %s: %s", __version__, arguments.command)
    settings = settings_from(arguments)
    for folder in filter(None, (output_dir, arguments.work_dir)):
        check_apart(bids_dir, folder.resolve())
    resources = allowed_resources(
        arguments.nprocs, arguments.mem, arguments.omp_nthreads, arguments.dask_scheduler
    )
    _LOG.debug("%s, %s", settings, resources)
    return settings, resources


def participant_level(
    arguments: Namespace,
    bids_dir: Path,
    output_dir: Path,
    settings: Settings,
    resources: Resources,
    then: "Callable[[list[Run]], list[Failure]]" = lambda _runs: [],
    around: "Callable[[list[Run]], AbstractContextManager[object]]" = nullcontext,
) -> int:
    """``then`` gets the runs whose results are up to date in the end. All the work is done within ``around``."""
    selection = selection_from(arguments)
    if settings.motion_only and set(arguments.output_spaces or ()) - {"native"}:
        _LOG.warning("--motion-only writes the native series alone, so --output-spaces has no effect.")

    can_fork = is_ours() and resources.cpus > 1 and "numpy" not in sys.modules  # whose BLAS may have threads
    with aside.importing("bids") if can_fork else nullcontext():
        from hmt_bids.bids.derivatives.dataset import describe_analysis, describe_dataset
        from hmt_bids.cli import summary
        from hmt_bids.workflows.participant import run_participants
        from hmt_bids.workflows.plan import make_plan

        overrides, validate = _overrides(arguments, bids_dir, output_dir), not arguments.skip_bids_validation
        plan = make_plan(bids_dir, selection, settings, resources.memory_bytes, validate, overrides)
    output = OutputFolder(output_dir, arguments.analysis, arguments.command)
    if arguments.dry_run:
        show(summary.describe_plan(plan, output, settings, resources, arguments.force))
        return summary.exit_code(plan.refused)
    summary.log_findings(plan)
    if plan.runs:
        describe_dataset(output_dir, bids_dir)
        describe_analysis(output, bids_dir, of_runs=True)
    with around(plan.runs):
        with opened(output_dir, arguments, "participant") if plan.runs else nullcontext():
            tally = run_participants(plan, output, settings, resources, arguments.force)
        finished = {*tally.corrected, *tally.analysed, *tally.up_to_date}
        tally.failures += then([run for run in plan.runs if run.stem in finished])
    summary.log_tally(tally, output.path)
    return summary.exit_code(tally.failures)


def _group_level(
    arguments: Namespace, bids_dir: Path, output_dir: Path, settings: Settings, resources: Resources
) -> int:
    from hmt_bids.bids.derivatives.dataset import describe_analysis
    from hmt_bids.bids.raw.digests import Digests
    from hmt_bids.group.model import GroupModel
    from hmt_bids.group.selection import select_runs
    from hmt_bids.numerics.threads import limited_to

    overrides = _overrides(arguments, bids_dir, output_dir)
    output = OutputFolder(output_dir, arguments.analysis, arguments.command)
    digests = Digests(output.digests, remember=not arguments.dry_run)
    selection = select_runs(bids_dir, output, digests, selection_from(arguments), overrides)
    check_group_flags(arguments, settings, selection.runs)
    if selection.runs[0].output.analysis != output.analysis:
        _LOG.info(
            "The analysis %s has no participant level of its own, so it takes the unnamed one's.",
            output.analysis,
        )
    model = GroupModel.named(bids_dir, _distinct(arguments.covariates))
    if arguments.dry_run:
        stems = [f"  {run.stem}" for run in selection.runs]
        show("\n".join([f"The group level would read {len(stems)} runs:", *stems, *selection.notes]))
        return 0
    with opened(output_dir, arguments, "group"), limited_to(resources.share([0])[1]):
        from hmt_bids.group.level import run_group

        within = arguments.session_contrasts or ()
        describe_analysis(output, bids_dir, of_runs=False)
        page = run_group(output, settings, selection, model, within, resources.memory_bytes)
    _LOG.info("The group's report is %s", page)
    return 0


def selection_from(arguments: Namespace) -> Selection:
    return Selection(
        subjects=_distinct(arguments.participant_label),
        sessions=_distinct(arguments.session_label),
        tasks=_distinct(arguments.task_id),
        filters=read_filters(arguments.bids_filter_file) if arguments.bids_filter_file else {},
        t1w_per_session=arguments.subject_anatomical_reference == "sessionwise",
        derivatives=tuple(arguments.mask_dirs or ()),
    )


def _overrides(arguments: Namespace, bids_dir: Path, output_dir: Path) -> "Overrides":
    from hmt_bids.group.overrides import Overrides

    return Overrides.read(arguments.exclude or (), arguments.include or (), [bids_dir, output_dir])


@contextmanager
def opened(output_dir: Path, arguments: Namespace, level: str) -> Iterator[None]:
    """With a log file, and room for caches."""
    from hmt_bids.bids.derivatives.atomic import explained_write_errors
    from hmt_bids.runtime.caches import writable_caches

    with explained_write_errors(output_dir / "logs"):
        (output_dir / "logs").mkdir(exist_ok=True)
    keep_log_in(output_dir / "logs", level)
    with writable_caches(arguments.work_dir and arguments.work_dir.resolve(), output_dir):
        yield


def check_apart(bids_dir: Path, folder: Path) -> None:
    """Raw data are never written to, not even through a second mount of the same folder."""
    same = folder == bids_dir or (folder.exists() and bids_dir.exists() and folder.samefile(bids_dir))
    if same or (folder.is_relative_to(bids_dir) and folder.relative_to(bids_dir).parts[0].startswith("sub-")):
        raise UsageError(
            f"{folder} is the input folder or part of a subject's raw data, which are never written to. "
            f"Choose another folder, such as {bids_dir / 'derivatives' / 'hmt-bids'}."
        )


def _distinct(labels: list[str] | None) -> tuple[str, ...]:
    return tuple(dict.fromkeys(labels or ()))
