"""Decide what will be done, and what cannot be, before any heavy work."""

import logging
import math
from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path

from hmt_bids.bids.raw import checks, discovery
from hmt_bids.bids.raw.fieldmap_checks import with_fieldmap, with_readout_time
from hmt_bids.bids.raw.fieldmap_links import SubjectFieldmaps
from hmt_bids.bids.raw.runs import AtlasFiles, Run, T1wMasks
from hmt_bids.bids.raw.selection import Selection
from hmt_bids.bids.templateflow import find_template
from hmt_bids.core.errors import BadDataError, HmtError, MissingInputError, NothingSelectedError, UsageError
from hmt_bids.core.notes import Code, Note, remark
from hmt_bids.core.progress import progress
from hmt_bids.core.settings import METHODS_THAT_NEED_T1W, SPACES, Settings
from hmt_bids.group.overrides import Overrides
from hmt_bids.workflows.contrast_checks import with_contrasts_checked
from hmt_bids.workflows.run.parts import contrasts_of

_LOG = logging.getLogger("hmt_bids")

KEPT = "The run was not redone, and its earlier results are kept."


@dataclass(frozen=True)
class Failure:
    subject: str
    name: str  # a run's stem, or what else of the subject's failed
    errors: tuple[HmtError, ...]

    @property
    def is_of_a_run(self) -> bool:
        return "_task-" in self.name and " " not in self.name

    @property
    def message(self) -> str:
        return "\n".join(map(str, self.errors))


def fieldmap_failure(run: Run, *errors: HmtError) -> Failure:
    """The run goes ahead, and the command still must not end as a success."""
    return Failure(run.subject, f"{run.stem} field map", errors)


@dataclass
class Plan:
    runs: list[Run] = field(default_factory=list)
    refused: list[Failure] = field(default_factory=list)
    overrides: Overrides = field(default_factory=Overrides)


def make_plan(
    bids_dir: Path,
    selection: Selection,
    settings: Settings,
    memory_bytes: float = math.inf,
    validate: bool = True,
    overrides: Overrides | None = None,
) -> Plan:
    """Check every selected run. ``bids_dir`` is absolute."""
    discovery.check_dataset(bids_dir, validate)
    plan = Plan(overrides=overrides or Overrides())
    templates = tuple(find_template(space) for space in settings.output_spaces if space not in SPACES)
    atlases = _atlases(settings) if settings.atlases else ()
    templates = tuple(dict.fromkeys([*templates, *(each.template for each in atlases if each.template)]))
    for subject in progress(selection.subjects or discovery.list_subjects(bids_dir), "Checking the input"):
        try:
            files = _selected_files(bids_dir, subject, selection)
        except NothingSelectedError as error:
            if selection.subjects:
                plan.refused.append(Failure(subject, f"sub-{subject}", (error,)))
            else:
                _LOG.info("%s", error)
            continue
        choose_t1w = cache(partial(_choose_t1w, subject, files, selection, settings))
        choose_masks = cache(partial(_choose_masks, bids_dir / f"sub-{subject}", selection, settings))
        fieldmaps = None if "fieldmaps" in settings.ignore else SubjectFieldmaps(bids_dir, subject)
        for source in files.sources:
            session = source.entities.get("session") if selection.t1w_per_session else None
            t1w, t1w_warnings, t1w_problems = choose_t1w(session)
            masks, mask_warnings = choose_masks(t1w)
            run = checks.check_run(bids_dir, source, settings, memory_bytes, validate)
            if isinstance(run, Run) and not t1w_problems:
                run = replace(
                    run,
                    t1w=t1w,
                    masks=masks,
                    templates=templates,
                    atlases=atlases,
                    is_included=plan.overrides.includes(run.stem),
                    anatomy=discovery.stem_of(t1w) if t1w and session and not settings.motion_only else None,
                    warnings=(*run.warnings, *t1w_warnings, *mask_warnings),
                )
                run, broken = with_fieldmap(run, fieldmaps) if fieldmaps else (run, [])
                plan.runs.append(with_readout_time(run) if settings.fieldmap_less else run)
                plan.refused += [fieldmap_failure(run, *broken)] if broken else []
            else:
                problems = [] if isinstance(run, Run) else run
                plan.refused.append(Failure(subject, source.stem, (*problems, *t1w_problems)))
    plan.runs = _with_twins_named(plan.runs)
    _check_something_selected(bids_dir, plan)
    _refuse_without_modulators(plan, settings)
    plan.runs = with_contrasts_checked(plan.runs, settings)
    if settings.seeds:
        plan.runs = _with_seeds(plan.runs, settings)
    if atlases:
        _check_atlas_grids(atlases, plan.runs)
    return plan


def _atlases(settings: Settings) -> tuple[AtlasFiles, ...]:
    from hmt_bids.bids.atlases import (
        find_atlas,  # its checks need libraries that planning otherwise does without
    )

    return tuple(find_atlas(name, file, settings.output_spaces) for name, file in settings.atlases)


def _refuse_without_modulators(plan: Plan, settings: Settings) -> None:
    """A task may lack a column altogether. But a run that lacks one of its task's would get another model."""
    for name in settings.modulators:
        tasks = {run.task for run in plan.runs if run.events and name in run.events.modulators}
        if not tasks and any(run.events for run in plan.runs):
            raise UsageError(f"--modulators {name}: no selected run has such a column in its events file.")
        lacking = [
            run for run in plan.runs if run.task in tasks and run.events and name not in run.events.modulators
        ]
        error = BadDataError(
            f"Its events have no column {name}, as those of the task's other runs do. Add it."
        )
        plan.refused += [Failure(run.subject, run.stem, (error,)) for run in lacking]
        plan.runs = [run for run in plan.runs if run not in lacking]


def _with_seeds(runs: list[Run], settings: Settings) -> list[Run]:
    """Their maps are named like those of contrasts, and on some file systems case does not tell names apart."""
    from hmt_bids.bids.seeds import read_seed

    taken = [each.label.lower() for run in runs for each in contrasts_of(run, settings)]
    for name, _ in settings.seeds:
        if name.lower() in taken:
            raise UsageError(
                f"--seed-region {name} has the name of a contrast, or of another seed. Give it its own."
            )
        taken.append(name.lower())
    seeds = tuple(read_seed(*each) for each in settings.seeds)
    return [replace(run, seeds=seeds) for run in runs]


def _check_atlas_grids(atlases: tuple[AtlasFiles, ...], runs: list[Run]) -> None:
    from hmt_bids.bids.atlas_checks import check_not_a_subjects

    scans = {path for run in runs for path in (run.t1w, run.bolds[0]) if path}
    for files in atlases:
        check_not_a_subjects(files, sorted(scans))


def _selected_files(bids_dir: Path, subject: str, selection: Selection) -> discovery.SubjectFiles:
    folder = bids_dir / f"sub-{subject}"
    if not folder.is_dir():
        present = discovery.list_subjects(bids_dir)
        shown = ", ".join(present[:10]) + (", ..." if len(present) > 10 else "")
        raise NothingSelectedError(
            f"{folder}: does not exist. The data set's subjects are: {shown or 'none'}."
        )
    files = discovery.find_subject_files(bids_dir, subject, selection)
    for path in files.phase_images:
        _LOG.info("%s is not a magnitude image and is passed over.", path.name)
    if not files.sources:
        raise NothingSelectedError(f"{folder}: has no magnitude BOLD run that the selection takes.")
    return files


def _choose_t1w(
    subject: str, files: discovery.SubjectFiles, selection: Selection, settings: Settings, session: str | None
) -> tuple[Path | None, list[Note], list[HmtError]]:
    """The subject's or session's T1w if one will be used, and the warnings and problems that it brings to every run."""
    required = settings.method in METHODS_THAT_NEED_T1W
    if settings.motion_only and not required:
        return None, [], []
    if not files.t1ws:
        lack = f"sub-{subject} has no T1w" + (
            " that the filter file takes" if "t1w" in selection.filters else ""
        )
        if required:
            needs = (
                f"--method {settings.method} needs one. Add one, or use the default method, which needs none."
            )
            return None, [], [MissingInputError(f"{lack}, and {needs}")]
        skipped = "coregistration, tissue confounds and all spaces but native are skipped."
        skipped += " So is --fieldmap-less." * settings.fieldmap_less
        return None, [remark(Code.NO_T1W, f"{lack}, so {skipped}")], []
    own = [path for path in files.t1ws if path.parents[1].name == f"ses-{session}"]
    t1w, *rest = own or files.t1ws
    others = f", the first of {1 + len(rest)} (--bids-filter-file chooses another)" if rest else ""
    _LOG.info("sub-%s: the T1w is %s%s", subject, t1w.name, others)
    warnings = (
        [Note(Code.T1W_OF_OTHER_SESSION, f"ses-{session} has no T1w of its own, so {t1w.name} was used.")]
        if session and not own
        else []
    )
    problems: list[HmtError] = []
    with checks.collecting(problems):
        checks.check_t1w(t1w, warnings)
    return t1w, warnings, problems


def _choose_masks(
    folder: Path, selection: Selection, settings: Settings, t1w: Path | None
) -> tuple[T1wMasks, list[Note]]:
    if not t1w or settings.motion_only:
        return T1wMasks(), []
    from hmt_bids.bids.raw.t1w_masks import find_masks

    masks, notes = find_masks(folder, t1w, selection.derivatives)
    for path in filter(None, (masks.lesion, masks.brain)):
        _LOG.info("%s: using %s", folder.name, path)
    return masks, notes


def _with_twins_named(runs: list[Run]) -> list[Run]:
    stems_of: dict[str, list[str]] = defaultdict(list)
    for run in runs:
        stems_of[discovery.scan_of(run.stem)] += [run.stem] if run.events else []

    def informed(run: Run) -> Run:
        if not (twins := [stem for stem in stems_of[discovery.scan_of(run.stem)] if stem != run.stem]):
            return run
        note = (
            f"{' and '.join(twins)} is another reconstruction of this scan, and not independent of it. The fixed "
            "effects and the group count the scan once. --bids-filter-file chooses which."
        )
        return replace(run, analysis_warnings=(*run.analysis_warnings, remark(Code.SAME_SCAN, note)))

    return [informed(run) for run in runs]


def _check_something_selected(bids_dir: Path, plan: Plan) -> None:
    if not plan.runs and all(isinstance(failure.errors[0], NothingSelectedError) for failure in plan.refused):
        raise NothingSelectedError(
            f"No BOLD run in {bids_dir} was selected. Expected sub-*/[ses-*/]func/*_bold.nii[.gz] that match "
            "--participant-label, --session-label, --task-id and --bids-filter-file."
            + "".join(f"\n{failure.message}" for failure in plan.refused)
        )
