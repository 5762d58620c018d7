"""A subject's report, from the derivatives alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from hmt_bids.anatomy.template import standard_brain, standard_template
from hmt_bids.bids.derivatives.anatomy_files import load_lesion
from hmt_bids.bids.derivatives.connectivity_files import StoredMatrix, read_matrix, stored_matrices
from hmt_bids.bids.derivatives.finished import FinishedRun, finished_runs
from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.derivatives.names import (
    FIGURES_FOLDER,
    FIXED_EFFECTS,
    Output,
    anatomy_folder,
    anatomy_path,
    sidecar_of,
    space_of,
)
from hmt_bids.bids.derivatives.readers import read_json
from hmt_bids.bids.images import load_volume
from hmt_bids.confounds.gains import PARTS
from hmt_bids.confounds.run_quality import Quality
from hmt_bids.confounds.verdict import on_rest
from hmt_bids.core.settings import STANDARD_SPACE
from hmt_bids.numerics.threads import in_threads, together
from hmt_bids.report import methods, overlays, page
from hmt_bids.report.connectivity_figures import draw_matrix
from hmt_bids.report.contrasts import Background, ContrastView, contrast_views, template_background
from hmt_bids.report.cuts import COLOUR_BAR_IN
from hmt_bids.report.drawing import DPI

_NEGLIGIBLE_GAIN = 0.005  # of the held-out residual, by a part of the field's change
_RUN_FIGURES = (
    "motion",
    "volume",
    "carpet",
    "coreg",
    "mask",
    "distortion",
    "fieldchange",
    "tsnr",
    "design",
    "breathing",
)


@dataclass(frozen=True)
class _RunView:
    stem: str
    quality: Quality
    figures: dict[str, bytes]
    contrasts: list[ContrastView]
    matrices: list[tuple[StoredMatrix, bytes]]
    commands: list[str]

    @property
    def of_task(self) -> list[ContrastView]:
        return [view for view in self.contrasts if "Seed" not in view.details]


@dataclass(frozen=True)
class _AnatomyView:
    backgrounds: list[Background]  # the T1w, and then in each template's space, the bundled one last
    tissues: bytes
    normalisations: dict[str, bytes]  # by space
    details: dict[str, Any]  # the sidecar of the T1w


def subject_page(
    output: OutputFolder,
    subject: str,
    failures: Mapping[str, str],
    on_pooling: Sequence[str] = (),
    pooled: Sequence[FinishedRun] = (),
) -> str:
    """``failures`` has the message of each run that failed, by its name.

    ``pooled`` are the runs that count in combined results, and ``on_pooling`` says why others do not.
    """
    name, runs = f"sub-{subject}", finished_runs(output, [subject])
    stems = dict.fromkeys([name, *(run.quality.anatomy for run in runs if run.quality.anatomy)])
    anatomies = {stem: view for stem in stems if (view := _anatomy_view(output.root, stem))}
    views = [_run_view(run, anatomies.get(run.quality.anatomy or "")) for run in runs]
    fixed_effects = _fixed_effects(output.path / name, runs, anatomies)
    said = [text for each in anatomies.values() for text in each.details.get("Warnings", ())]
    return page.render(
        "subject.html",
        sum(map(len, [*fixed_effects.values(), *(view.contrasts for view in views)])),
        subject=name,
        analysis=output.analysis,
        shared=_shared_warnings(views, said),
        said=said,
        negligible_gain=_NEGLIGIBLE_GAIN,
        footer_pixels=round(COLOUR_BAR_IN * DPI),
        runs=views,
        failures=failures,
        on_pooling=on_pooling,
        rests=_rests(pooled),
        anatomies=anatomies,
        fixed_effects=fixed_effects,
        methods=methods.of_subject(runs, bool(fixed_effects)),
        correction_parts=PARTS,
    )


def _rests(pooled: Sequence[FinishedRun]) -> dict[str, tuple[str, str]]:
    """The verdict on each task of rest that has several runs, with its reason."""
    by_task: dict[str, list[Quality]] = {}
    for run in pooled:
        if run.quality.resting_state and run.quality.runs_of_task > 1:
            by_task.setdefault(run.entities["task"], []).append(run.quality)
    return {task: on_rest(qualities) for task, qualities in by_task.items()}


def _shared_warnings(views: list[_RunView], said: list[str]) -> dict[str, list[str]]:
    """Those that several runs have and the anatomy has not, with the runs' stems."""
    stems: dict[str, list[str]] = {}
    for view in views:
        for text in dict.fromkeys([*view.quality.doubts, *view.quality.warnings]):
            stems.setdefault(text, []).append(view.stem)
    return {text: some for text, some in stems.items() if len(some) > 1 and text not in said}


def _anatomy_view(output_dir: Path, stem: str) -> _AnatomyView | None:
    path = partial(anatomy_path, output_dir, stem)
    if not path(Output.T1W).exists():
        return None
    in_standard_space = load_volume(path(Output.T1W, space=STANDARD_SPACE))
    images = path(Output.T1W), path(Output.BRAIN_MASK), path(Output.TISSUE_PROBABILITY, label="WM")
    t1w, brain, white = in_threads(load_volume, images)
    figures = (output_dir / anatomy_folder(stem).parts[0] / FIGURES_FOLDER).glob(
        Output.FIGURE.file_name(stem, "*", "norm")
    )
    others = {space_of(each.name): each.read_bytes() for each in sorted(figures)}
    backgrounds = [template_background(output_dir, [stem], space) for space in others]
    lesion, lesion_there = (load_lesion(output_dir, stem, space) for space in ("native", STANDARD_SPACE))
    tissues, warp = together(
        partial(overlays.draw_tissues, t1w, brain, white, lesion),
        partial(
            overlays.draw_normalisation,
            in_standard_space,
            standard_template(),
            standard_brain(),
            lesion_there,
        ),
    )
    return _AnatomyView(
        [
            Background("T1w", t1w, brain, stem),
            *filter(None, backgrounds),
            Background(STANDARD_SPACE, in_standard_space, standard_brain(), stem),
        ],
        tissues,
        {STANDARD_SPACE: warp, **others},
        read_json(sidecar_of(path(Output.T1W))),
    )


def _run_view(run: FinishedRun, anatomy: _AnatomyView | None) -> _RunView:
    paths = {name: run.figure(name) for name in _RUN_FIGURES}
    figures = {name: path.read_bytes() for name, path in paths.items() if path.exists()}
    contrasts = _in_spaces(run.folder, run.stem, anatomy) if anatomy else []
    if not contrasts and any(run.folder.glob(Output.CLUSTERS.file_name(run.stem, contrast="*"))):
        boldref, mask = (load_volume(run.path(each)) for each in (Output.BOLDREF, Output.BRAIN_MASK))
        contrasts = contrast_views(run.folder, run.stem, Background("native", boldref, mask, run.stem))
    commands = [part.command for part in run.recorded_parts() if part.command and part.files]
    matrices = [(each, draw_matrix(*read_matrix(each.path))) for each in stored_matrices(run)]
    return _RunView(run.stem, run.quality, figures, contrasts, matrices, commands)


def _in_spaces(folder: Path, stem: str, anatomy: _AnatomyView, level: str = "") -> list[ContrastView]:
    """On the T1w, and in the first template that has them."""
    own, *others = (contrast_views(folder, stem, each, level) for each in anatomy.backgrounds)
    return [*own, *next(filter(None, others), [])]


def _fixed_effects(
    folder: Path, runs: list[FinishedRun], anatomies: dict[str, _AnatomyView]
) -> dict[str, list[ContrastView]]:
    found = {}
    for task in sorted({run.entities["task"] for run in runs}):
        used = {run.quality.anatomy for run in runs if run.entities["task"] == task}
        heads = [stem for stem in anatomies if stem in used]
        if heads:
            found[task] = _in_spaces(
                folder / "func", f"{folder.name}_task-{task}", anatomies[heads[0]], FIXED_EFFECTS
            )
        for head in heads if len(heads) > 1 else ():
            if head != folder.name:
                place = folder.parent / anatomy_folder(head).with_name("func")
                found[f"{task}, on {head}"] = _in_spaces(
                    place, f"{head}_task-{task}", anatomies[head], FIXED_EFFECTS
                )
    return {task: views for task, views in found.items() if views}
