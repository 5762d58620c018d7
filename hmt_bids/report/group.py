"""The group's report, from the derivatives alone."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from hmt_bids.anatomy.template import standard_brain, standard_template
from hmt_bids.bids.derivatives.connectivity_files import PEARSON, StoredMatrix, read_matrix
from hmt_bids.bids.derivatives.dataset import FinishedRun, finished_runs, read_json, read_table
from hmt_bids.bids.derivatives.names import GROUP_FOLDER, Output
from hmt_bids.bids.derivatives.staging import recorded_command
from hmt_bids.bids.derivatives.writers import write_text
from hmt_bids.confounds.summary import filtered
from hmt_bids.confounds.verdict import LEVELS, Verdict, judge
from hmt_bids.connectivity.qcfc import against_distance
from hmt_bids.core.settings import STANDARD_SPACE
from hmt_bids.report import methods, page
from hmt_bids.report.connectivity_figures import draw_matrix, draw_qcfc
from hmt_bids.report.contrasts import Background, ContrastView, contrast_views, template_background


@dataclass(frozen=True)
class _Measure:
    key: str  # in the quality file
    title: str
    form: str
    levels: tuple[str, ...] = ("slice", "volume", "none")  # of correction, at which it is measured


_MEASURES = (
    _Measure("usable_minutes", "Usable minutes", ".1f"),
    _Measure("unrepaired_fraction", "Unrepaired volumes", ".0%"),
    _Measure("mean_fd_mm", "Framewise displacement, less breathing (mm)", ".2f", ("slice", "volume")),
    _Measure("mean_within_volume_mm", "Within-volume displacement (mm)", ".2f", ("slice",)),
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
    quality: dict[str, Any]
    verdict: Verdict
    outlier_reasons: str  # empty for a run that is not marked
    page_name: str | None

    def value(self, measure: _Measure) -> float | None:
        """None for what the run's method did not measure, so that it is not read as a still head."""
        return (
            filtered(self.quality, measure.key)
            if self.quality["correction_level"] in measure.levels
            else None
        )


@dataclass(frozen=True)
class _Distribution:
    """Positions are percentages of the plot's width and height."""

    title: str
    ticks: list[tuple[float, str]]
    quartiles: list[float]
    dots: list[tuple[float, float, _Row, str]]


def write_group_report(output_dir: Path) -> Path:
    folder, path = output_dir / GROUP_FOLDER, output_dir / Output.REPORT.file_name(GROUP_FOLDER)
    summary = read_json(folder / Output.GROUP_SUMMARY.file_name())
    runs = finished_runs(output_dir, summary["Subjects"])
    rows = _rows(output_dir, runs)
    measures = [m for m in _MEASURES if any(row.value(m) is not None for row in rows)]
    maps = _maps(folder, summary, runs)
    html = page.render(
        "group.html",
        sum(map(len, maps.values())),
        summary=summary,
        command=recorded_command(output_dir, GROUP_FOLDER),
        rows=rows,
        levels=LEVELS,
        measures=measures,
        distributions=[_distribution(measure, rows) for measure in measures],
        maps=maps,
        connectivity=[
            (entry, _connectivity(folder, entry, runs)) for entry in summary.get("Connectivity", ())
        ],
        methods=methods.group_paragraphs([view for views in maps.values() for view in views]),
    )
    write_text(path, html)
    return path


def _connectivity(folder: Path, entry: dict[str, Any], runs: list[FinishedRun]) -> dict[str, bytes]:
    path, mean = (
        folder
        / Output.RELATIONS.file_name(f"task-{entry['Task']}", entry["Space"], atlas=entry["Atlas"], stat=stat)
        for stat in ("qcfc", PEARSON)
    )
    figures = {"mean": draw_matrix(read_matrix(mean)[1])} if mean.exists() else {}
    if entry["QcFc"]:
        first = next(run for run in runs if run.stem == entry["Runs"][0])
        centres = StoredMatrix(first, entry["Space"], entry["Atlas"]).centres_mm
        figures["qcfc"] = draw_qcfc(*against_distance(read_matrix(path)[1], centres))
    return figures


def _rows(output_dir: Path, runs: list[FinishedRun]) -> list[_Row]:
    table = read_table(output_dir / GROUP_FOLDER / Output.GROUP_QUALITY.file_name())
    marks = zip(table["name"], table["outlier"], table["outlier_reasons"], strict=True)
    reasons = {name: str(why) if marked else "" for name, marked, why in marks}

    def row(run: FinishedRun) -> _Row:
        name = Output.REPORT.file_name(f"sub-{run.subject}")
        page_name = name if (output_dir / name).exists() else None
        return _Row(run.stem, run.quality, judge(run.quality), reasons[run.stem], page_name)

    return [row(run) for run in runs if run.stem in reasons]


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


def _maps(folder: Path, summary: dict[str, Any], runs: list[FinishedRun]) -> dict[str, list[ContrastView]]:
    """By task, with the templates that were asked for before the bundled one."""
    tested = {(entry["Task"], entry["Space"]) for entry in summary["Contrasts"] if entry["Tested"]}
    stems = list(dict.fromkeys(run.anatomy for run in runs if run.anatomy))

    @cache
    def background(space: str) -> Background:
        own = None if space == STANDARD_SPACE else template_background(folder.parent, stems, space)
        return own or Background(space, standard_template(), standard_brain())

    views: dict[str, list[ContrastView]] = {}
    for task, space in sorted(tested, key=lambda pair: (pair[1] == STANDARD_SPACE, pair)):
        views.setdefault(task, []).extend(contrast_views(folder, f"task-{task}", background(space)))
    return views
