"""Where a T1w's derivatives go, so that none replaces those that other runs are registered to."""

from collections.abc import Sequence
from pathlib import Path

from hmt_bids.bids.derivatives.finished import finished_runs
from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.derivatives.names import Output, anatomy_path, entities_of, sidecar_of
from hmt_bids.bids.derivatives.readers import read_json
from hmt_bids.bids.raw.discovery import stem_of
from hmt_bids.bids.raw.runs import Run
from hmt_bids.core.errors import HmtError


def choose_stem(runs: Sequence[Run], output_dir: Path) -> str:
    """For runs that share a T1w: the subject's name, unless another T1w has it and is still needed."""
    first, subject = runs[0], f"sub-{runs[0].subject}"
    assert first.t1w
    if first.anatomy:
        return first.anatomy
    held = source_of(output_dir, subject)
    if held is None or held == first.t1w.name:
        return subject
    # Jobs for different sessions may be under way together, before any run shows that it needs its T1w.
    session = entities_of(first.t1w.name).get("ses")
    by_session = (
        session and session != entities_of(held).get("ses") and all(run.session == session for run in runs)
    )
    return stem_of(first.t1w) if by_session or other_users(runs, output_dir, subject) else subject


def other_users(runs: Sequence[Run], output_dir: Path, stem: str) -> list[str]:
    """The finished runs, besides these, that are registered to this anatomy."""
    return [
        run.stem
        for run in finished_runs(OutputFolder(output_dir), [runs[0].subject])
        if run.quality.anatomy == stem and run.stem not in {each.stem for each in runs}
    ]


def source_of(output_dir: Path, stem: str) -> str | None:
    """The name of the raw T1w that an anatomy was made from."""
    try:
        sidecar = read_json(sidecar_of(anatomy_path(output_dir, stem, Output.T1W)))
        return Path(sidecar["Sources"][0]).name
    except (HmtError, LookupError):
        return None
