"""Which finished runs may be combined: those that are whole, and were made from the raw data as they are now."""

from collections.abc import Sequence
from pathlib import Path

from hmt_bids.bids.derivatives.dataset import FinishedRun
from hmt_bids.bids.derivatives.staging import altered_files, was_interrupted
from hmt_bids.bids.raw.sources import changed_sources

_COMBINED = ("_stat-effect_statmap.nii.gz", "_stat-variance_statmap.nii.gz", "_relmat.tsv")


def current_runs(
    runs: Sequence[FinishedRun], bids_dir: Path, output_dir: Path
) -> tuple[list[FinishedRun], list[str]]:
    """Those runs, and a note on each that is left out or was altered."""
    current, notes = [], []
    for run in runs:
        again = "Run the participant level for it again."
        if was_interrupted(output_dir, run.stem):
            notes.append(
                f"{run.stem} was left out: it was interrupted while its files were being replaced. {again}"
            )
        elif changed := changed_sources(bids_dir, run.quality.get("sources", {})):
            notes.append(
                f"{run.stem} was left out: it is out of date, since {' and '.join(changed)} changed. {again}"
            )
        else:
            current.append(run)
            if altered := altered_files(output_dir, run.stem, _COMBINED):
                notes.append(
                    f"{run.stem} is included, but {altered[0]} was changed or removed since it was written."
                )
    return current, notes
