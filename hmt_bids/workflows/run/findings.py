"""What each part of a run's results adds to its quality file, and the file that they make together."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import msgspec

from hmt_bids.activation.contrasts import plan_contrasts
from hmt_bids.bids.derivatives.names import RESAMPLE, stage_of_analysis
from hmt_bids.bids.derivatives.records import Part
from hmt_bids.bids.raw.digests import Digests
from hmt_bids.bids.raw.discovery import count_scans
from hmt_bids.bids.raw.runs import Run
from hmt_bids.bids.raw.sources import Sources, sources_of_analysis, sources_of_correction
from hmt_bids.confounds.run_quality import ConditionVolumes, ContrastReliability, Quality
from hmt_bids.confounds.verdict import judged
from hmt_bids.core.notes import Code, Note, remark
from hmt_bids.core.settings import Settings, in_order_of_spaces


@dataclass(frozen=True)
class Findings:
    notes: tuple[Note, ...] = ()
    settings: dict[str, Any] = field(default_factory=dict)  # single values of ``Settings``
    sources: Sources = field(default_factory=dict)
    spaces: tuple[str, ...] = ()  # of --output-spaces
    atlases: tuple[tuple[str, str], ...] = ()
    seeds: tuple[tuple[str, str], ...] = ()
    contrasts: tuple[tuple[str, str], ...] = ()
    default_contrasts: tuple[str, ...] = ()  # the conditions that were set against baseline
    measures: Quality | None = None  # of the correction
    runs_of_task: int = 1
    mean_volume_weight: float | None = None
    reliability: dict[str, ContrastReliability] = field(default_factory=dict)
    condition_volumes: dict[str, ConditionVolumes] = field(default_factory=dict)
    activates: bool | None = None  # of a contrast that has a map


def checks_of_correction(
    run: Run, settings: Settings, available: Sequence[str], digests: Digests
) -> Findings:
    unavailable = tuple(space for space in settings.output_spaces if space not in available)
    sources, runs_of_task = (
        sources_of_correction(run, digests.of),
        count_scans(run.bids_dir, run.subject, run.task),
    )
    return Findings(run.warnings, sources=sources, spaces=unavailable, runs_of_task=runs_of_task)


def checks_of_analysis(run: Run, settings: Settings, digests: Digests) -> Findings:
    notes = list(run.analysis_warnings)
    if run.events:
        _, left_out = plan_contrasts(run.events.names, settings.contrasts)
        notes += [remark(Code.CONTRAST_UNSUITED, text) for text in left_out]
    names = ("modulators", "hrf", "smoothing_fwhm", "min_cluster_mm3", "permutations")
    given = {name: getattr(settings, name) for name in names}
    return Findings(tuple(notes), given, sources_of_analysis(run, digests.of))


def quality_from(parts: Iterable[Part], analysis: str | None) -> Quality:
    """Of the correction and one analysis. It does not depend on the order in which the parts were made."""
    parts = sorted(parts, key=lambda part: part.name)
    found = [
        msgspec.convert(part.facts, Findings)
        for stage in (RESAMPLE, stage_of_analysis(analysis))
        for part in parts
        if part.stage == stage and part.facts
    ]
    (quality,) = (each.measures for each in found if each.measures)
    reliability = {label: fit for each in found for label, fit in each.reliability.items()}
    best = max((fit for fit in reliability.values() if fit.identified), key=_detection_rate, default=None)
    weights = [each.mean_volume_weight for each in found if each.mean_volume_weight is not None]
    quality = replace(
        quality,
        pA=best.pA if best else None,
        pI=best.pI if best else None,
        reliability=reliability,
        runs_of_task=max(each.runs_of_task for each in found),
        mean_volume_weight=weights[0] if weights else None,
        processing=replace(quality.processing, settings=_settings(quality.processing.settings, found)),
        sources={name: digest for each in found for name, digest in each.sources.items()},
        condition_volumes={name: count for each in found for name, count in each.condition_volumes.items()},
        notes=(*dict.fromkeys(note for each in found for note in each.notes), *_notes_on_activation(found)),
    )
    return judged(quality)


def _notes_on_activation(found: list[Findings]) -> list[Note]:
    activates = [each.activates for each in found if each.activates is not None]
    text = (
        "No voxel passes the threshold in any contrast. The response may be too weak for one run. Check that the "
        "events are this run's, and that the subject did the task."
    )
    return [remark(Code.NO_ACTIVATION, text)] if activates and not any(activates) else []


def _detection_rate(fit: ContrastReliability) -> float:
    return fit.active_share * fit.pA + (1 - fit.active_share) * fit.pI


def _settings(of_correction: Settings, found: list[Findings]) -> Settings:
    """Those with which one command would make all these parts."""
    contrasts = dict(pair for each in found for pair in each.contrasts)
    if contrasts:
        contrasts |= {
            name: name for each in found for name in each.default_contrasts if name not in contrasts
        }
    return replace(
        of_correction,
        output_spaces=in_order_of_spaces(space for each in found for space in each.spaces),
        atlases=tuple(sorted({pair for each in found for pair in each.atlases})),
        seeds=tuple(sorted({pair for each in found for pair in each.seeds})),
        contrasts=tuple(sorted(contrasts.items())),
        **{name: value for each in found for name, value in each.settings.items()},
    )
