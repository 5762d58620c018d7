"""Whether a finished run is whole, still belongs to the study, and was made from the raw data as they are now."""

from collections.abc import Sequence
from pathlib import Path

from hmt_bids.bids.derivatives.finished import FinishedRun
from hmt_bids.bids.derivatives.migration import image_digest
from hmt_bids.bids.derivatives.publication import Judge, by_sources
from hmt_bids.bids.derivatives.records import Part
from hmt_bids.bids.raw.digests import Digests
from hmt_bids.bids.raw.sources import bolds_among, changed_sources
from hmt_bids.bids.raw.withdrawal import RawStudy
from hmt_bids.group.left_out import LeftOut, Reason
from hmt_bids.group.overrides import Overrides

_COMBINED = ("_stat-effect_statmap.nii.gz", "_stat-variance_statmap.nii.gz", "_relmat.tsv")


def standing(run: FinishedRun, study: RawStudy, digests: Digests, overrides: Overrides) -> LeftOut | None:
    """What speaks against a run before its results are looked at."""
    is_included = overrides.includes(run.stem)
    bolds = bolds_among(run.quality.sources)
    if not is_included and bolds and (cause := study.withdrawal(bolds)):
        return LeftOut(run, Reason.WITHDRAWN, f"it was withdrawn, since {cause}")
    if overrides.excludes(run.stem):
        return LeftOut(run, Reason.EXCLUDED, "--exclude names it")
    if any(part.interrupted for part in run.recorded_parts()):
        return LeftOut(run, Reason.INTERRUPTED, "it was interrupted while its files were being replaced")
    if is_included:
        return None
    if changed := changed_sources(study.root, run.quality.sources, image_digest(run.quality, digests.of)):
        return LeftOut(run, Reason.OUT_OF_DATE, f"it is out of date, since {' and '.join(changed)} changed")
    return None


def notes_on_alterations(run: FinishedRun) -> list[str]:
    altered = [name for part in run.recorded_parts() for name in part.altered_files(run.output.root)]
    combined = [Path(name).name for name in altered if name.endswith(_COMBINED)]
    return [
        f"{run.stem} is included, but {name} was changed or removed since it was written."
        for name in combined[:1]
    ]


def by_runs(root: Path, left_out: Sequence[LeftOut]) -> Judge:
    """A combined result must go once a run behind it has changed, or was withdrawn."""
    withdrawn = [each.run.stem for each in left_out if each.reason == Reason.WITHDRAWN]
    starts = tuple(f"{stem}_{entity}-" for stem in withdrawn for entity in ("space", "desc"))

    def judge(part: Part) -> str | None:
        if any(Path(name).name.startswith(starts) for name in part.sources):
            return "a run behind them was withdrawn"
        return by_sources(root)(part)

    return judge
