"""Which finished runs may be combined: those that are whole, and were made from the raw data as they are now."""

from collections.abc import Sequence
from pathlib import Path

from hmt_bids.bids.derivatives.finished import FinishedRun
from hmt_bids.bids.derivatives.migration import image_digest
from hmt_bids.bids.raw.digests import Digests
from hmt_bids.bids.raw.sources import changed_sources
from hmt_bids.core.progress import progress

_COMBINED = ("_stat-effect_statmap.nii.gz", "_stat-variance_statmap.nii.gz", "_relmat.tsv")


def current_runs(
    runs: Sequence[FinishedRun], bids_dir: Path, digests: Digests
) -> tuple[list[FinishedRun], list[str]]:
    """Those runs, and a note on each that is left out or was altered."""
    current, notes = [], []
    again = "Run the participant level for it again."
    for run in progress(runs, "Comparing with the raw data"):
        parts = run.recorded_parts()
        if any(part.interrupted for part in parts):
            notes.append(
                f"{run.stem} was left out: it was interrupted while its files were being replaced. {again}"
            )
        elif changed := changed_sources(bids_dir, run.quality.sources, image_digest(run.quality, digests.of)):
            notes.append(
                f"{run.stem} was left out: it is out of date, since {' and '.join(changed)} changed. {again}"
            )
        else:
            current.append(run)
            altered = [name for part in parts for name in part.altered_files(run.output.root)]
            if name := next((Path(name).name for name in altered if name.endswith(_COMBINED)), None):
                notes.append(
                    f"{run.stem} is included, but {name} was changed or removed since it was written."
                )
    return current, notes
