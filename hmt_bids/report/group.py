"""The group's report, from the derivatives alone."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from hmt_bids.anatomy.template import standard_brain, standard_template
from hmt_bids.bids.derivatives.connectivity_files import PEARSON, read_matrix, stored_matrices
from hmt_bids.bids.derivatives.finished import FinishedRun
from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.derivatives.names import GROUP_FOLDER, Output
from hmt_bids.confounds.run_quality import Quality
from hmt_bids.connectivity.qcfc import against_distance
from hmt_bids.core.settings import STANDARD_SPACE
from hmt_bids.report import group_methods, page
from hmt_bids.report.connections import ConnectionsView, connections_view
from hmt_bids.report.connectivity_figures import draw_matrix, draw_qcfc
from hmt_bids.report.contrasts import Background, ContrastView, contrast_views, template_background
from hmt_bids.report.region_figures import region_figures


@dataclass(frozen=True)
class _Measure:
    key: str  # a field of ``Quality``
    title: str
    form: str
    levels: tuple[str, ...] = ("slice", "volume", "none")  # of correction, at which it is measured


_MEASURES = (
    _Measure("usable_minutes", "Usable minutes", ".1f"),
    _Measure("unrepaired_fraction", "Unrepaired volumes", ".0%"),
    _Measure(
        "mean_fd_filtered_mm", "Framewise displacement, less breathing (mm)", ".2f", ("slice", "volume")
    ),
    _Measure(
        "mean_within_volume_filtered_mm", "Within-volume displacement, less breathing (mm)", ".2f", ("slice",)
    ),
    _Measure("mean_residual_artifact", "Artefact left (%)", ".2f"),
    _Measure("tsnr_after", "tSNR", ".0f"),
    _Measure("dvars_after", "DVARS (%)", ".2f"),
    _Measure("slice_level_gain", "Slice-level gain", "z.0%"),
    _Measure("coregistration_fit", "Fit to T1w", ".2f"),
    _Measure("pA", "Reliability (pA)", ".2f"),
)


@dataclass(frozen=True)
class _Row:
    stem: str
    quality: Quality
    outlier_reasons: str  # empty for a run that is not marked
    page_path: str | None  # from the group's page

    @property
    def mark(self) -> str:
        """A run can stand out, as by its motion, and yet be fit to use."""
        if not self.outlier_reasons:
            return ""
        return "unusual" if self.quality.verdict == "good" else "outlying"

    def value(self, measure: _Measure) -> float | None:
        """None for what the run's method did not measure, so that it is not read as a still head."""
        return getattr(self.quality, measure.key) if self.quality.correction_level in measure.levels else None


@dataclass(frozen=True)
class _Distribution:
    """Positions are percentages of the plot's width and height."""

    title: str
    ticks: list[tuple[float, str]]
    quartiles: list[float]
    dots: list[tuple[float, float, _Row, str]]


def group_page(
    output: OutputFolder, folder: Path, summary: dict[str, Any], runs: Sequence[FinishedRun]
) -> str:
    """Of the results in ``folder``, which are about to be published with it."""
    rows = _rows(output, summary["OutlyingRuns"], runs)
    measures = [m for m in _MEASURES if any(row.value(m) is not None for row in rows)]
    maps = _maps(output.root, folder, summary, runs)
    connectivity = [_connectivity(folder, entry, runs) for entry in summary["Connectivity"]]
    return page.render(
        "group.html",
        sum(map(len, maps.values())),
        summary=summary,
        command=output.command,
        analysis=output.analysis,
        of_unnamed_runs=runs[0].output.analysis != output.analysis,
        rows=rows,
        measures=measures,
        distributions=[_distribution(measure, rows) for measure in measures],
        maps=maps,
        regions=[(entry, region_figures(folder, entry)) for entry in summary["Regions"]],
        connectivity=connectivity,
        methods=group_methods.of_study(
            [run for run in runs if run.stem not in summary["LeftOutRuns"]],
            summary,
            [view.details for views in maps.values() for view in views]
            + [view.details for _, _, views in connectivity for view in views],
        ),
        way_back=os.path.relpath(output.path / Output.REPORT.file_name(GROUP_FOLDER), runs[0].output.path),
    )


def _connectivity(
    folder: Path, entry: dict[str, Any], runs: Sequence[FinishedRun]
) -> tuple[dict[str, Any], dict[str, bytes], list[ConnectionsView]]:
    stem, space = f"task-{entry['Task']}", entry["Space"]
    first = next(run for run in runs if run.stem == entry["Runs"][0])
    centres = next(
        each.centres_mm
        for each in stored_matrices(first)
        if (each.space, each.atlas) == (space, entry["Atlas"])
    )

    def matrix(stat: str) -> tuple[list[str], np.ndarray]:
        return read_matrix(folder / Output.RELATIONS.file_name(stem, space, atlas=entry["Atlas"], stat=stat))

    figures = {"mean": draw_matrix(*matrix(PEARSON))}
    if entry["QcFc"]:
        figures["qcfc"] = draw_qcfc(*against_distance(matrix("qcfc")[1], centres))
    tests = [test for test in entry["Tests"] if test["Term"] or test["SessionContrast"]]
    return entry, figures, [connections_view(folder, stem, space, test, centres) for test in tests]


def _rows(output: OutputFolder, reasons: dict[str, str], runs: Sequence[FinishedRun]) -> list[_Row]:
    def row(run: FinishedRun) -> _Row:
        subject_page = run.output.path / Output.REPORT.file_name(f"sub-{run.subject}")
        link = os.path.relpath(subject_page, output.path) if subject_page.exists() else None
        return _Row(run.stem, run.quality, reasons.get(run.stem, ""), link)

    return [row(run) for run in runs]


def _distribution(measure: _Measure, rows: list[_Row]) -> _Distribution:
    rows = [row for row in rows if row.value(measure) is not None]
    values = np.array([row.value(measure) for row in rows], dtype=float)
    last_digit = 10.0 ** -(int(measure.form[-2]) + 2 * measure.form.endswith("%"))
    locator = MaxNLocator(4, steps=[1, 2, 5, 10])
    ticks = locator.tick_values(min(values.min(), 0.0), max(values.max(), 4 * last_digit))

    def x(value: float) -> float:
        return round(float(np.interp(value, (ticks[0], ticks[-1]), (7, 93))), 2)

    # Steps of the golden ratio keep dots of similar value apart, and give the same page every time.
    heights = (14 + 44 * ((0.5 + 0.618 * values.argsort().argsort()) % 1)).round(1)
    return _Distribution(
        measure.title,
        [(x(tick), format(tick, measure.form)) for tick in ticks],
        [x(quartile) for quartile in np.percentile(values, [25, 50, 75])],
        [(x(v), y, row, format(v, measure.form)) for v, y, row in zip(values, heights, rows, strict=True)],
    )


def _maps(
    root: Path, folder: Path, summary: dict[str, Any], runs: Sequence[FinishedRun]
) -> dict[str, list[ContrastView]]:
    """By task, with the templates that were asked for before the bundled one."""
    tested = {(entry["Task"], entry["Space"]) for entry in summary["Contrasts"] if entry["Tested"]}
    stems = list(dict.fromkeys(run.quality.anatomy for run in runs if run.quality.anatomy))

    @cache
    def background(space: str) -> Background:
        own = None if space == STANDARD_SPACE else template_background(root, stems, space)
        return own or Background(space, standard_template(), standard_brain())

    views: dict[str, list[ContrastView]] = {}
    for task, space in sorted(tested, key=lambda pair: (pair[1] == STANDARD_SPACE, pair)):
        views.setdefault(task, []).extend(contrast_views(folder, f"task-{task}", background(space)))
    return views
