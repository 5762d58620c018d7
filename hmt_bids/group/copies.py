"""Runs that hold a scan which another run holds too, known by their names, their raw images or their noise."""

from collections.abc import Callable, Hashable, Iterator, Sequence

import numpy as np

from hmt_bids.anatomy.template import standard_brain
from hmt_bids.bids.derivatives.connectivity_files import stored_matrices
from hmt_bids.bids.derivatives.finished import FinishedRun
from hmt_bids.bids.derivatives.migration import has_whole_digests
from hmt_bids.bids.derivatives.stored_contrasts import stored_contrasts
from hmt_bids.bids.raw.discovery import scan_of, stem_of
from hmt_bids.bids.raw.sources import bolds_among
from hmt_bids.core.progress import progress
from hmt_bids.core.settings import STANDARD_SPACE
from hmt_bids.group.left_out import LeftOut, Reason

#: Of two t maps of one head. Independent noise alone would set them over 0.8 apart, as a root mean square.
_SAME_SCAN_CORRELATION, _SAME_SCAN_DIFFERENCE = 0.9, 0.5
#: Between subjects, the noise falls on the same voxels only if the T1w was copied too, and then all is equal.
_SAME_SUBJECT_CORRELATION = 0.999
#: Of the regions' second differences in time, which are nearly all noise, and hardly any of them a task's response.
_SAME_NOISE_CORRELATION = 0.98
_LEAST_VALUES, _MOST_REGIONS, _MOST_VOLUMES = 50, 30, 60
_EVERY_THIRD = np.s_[::3, ::3, ::3]

#: What must be equal for two runs to be compared, and the values to compare.
_Sample = tuple[Hashable, np.ndarray]


def copies(runs: Sequence[FinishedRun]) -> Iterator[LeftOut]:
    """Among the runs of one task. Of each scan, the one that least speaks against is no copy."""
    if len(runs) < 2:
        return
    runs = sorted(runs, key=lambda run: (len(run.quality.doubts), "rec" in run.entities))
    same = _equal([scan_of(run.stem) for run in runs]) | _equal(
        [_raw_digest(run) or run.stem for run in runs]
    )
    for some, values in _comparable(runs, _t_values):
        same[np.ix_(some, some)] |= _share_their_maps(values, _equal([runs[n].subject for n in some]))
    for some, values in _comparable(runs, _fast_changes):
        same[np.ix_(some, some)] |= _cosines(values) > _SAME_NOISE_CORRELATION

    is_original = np.zeros(len(runs), bool)
    for number, run in enumerate(runs):
        if (twins := np.flatnonzero(same[number] & is_original)).size:
            cause = f"it is a copy of the same scan as {runs[twins[0]].stem}, so not independent"
            yield LeftOut(run, Reason.COPY, cause)
        else:
            is_original[number] = True


def _equal(keys: Sequence[str]) -> np.ndarray:
    numbers = np.unique(keys, return_inverse=True)[1]
    return numbers[:, None] == numbers


def _raw_digest(run: FinishedRun) -> str | None:
    sources = run.quality.sources if has_whole_digests(run.quality) else {}
    own = [path for path in bolds_among(sources) if scan_of(stem_of(path)) == scan_of(run.stem)]
    return sources[own[0].as_posix()] if own else None


def _comparable(
    runs: Sequence[FinishedRun], sample: Callable[[FinishedRun], _Sample | None]
) -> Iterator[tuple[list[int], np.ndarray]]:
    """The numbers of some runs, and their values (runs, n)."""
    by_kind: dict[Hashable, dict[int, np.ndarray]] = {}
    for number, run in enumerate(progress(runs, "Looking for copies")):
        if (found := sample(run)) and np.count_nonzero(found[1]) >= _LEAST_VALUES:
            by_kind.setdefault(found[0], {})[number] = found[1]
    return ((list(rows), np.array(list(rows.values()))) for rows in by_kind.values())


def _t_values(run: FinishedRun) -> _Sample | None:
    """Of one contrast, less their mean, and 0 where there was no test."""
    stored = next((each for each in stored_contrasts(run) if each.space == STANDARD_SPACE), None)
    if not stored:
        return None
    t = stored.read().t[_EVERY_THIRD][standard_brain().data[_EVERY_THIRD]]
    tested = t != 0
    return stored.contrast.name, tested * (t - t.sum() / max(int(tested.sum()), 1))


def _fast_changes(run: FinishedRun) -> _Sample | None:
    """Of some regions of one atlas, each scaled to the same size."""
    stored = next(iter(stored_matrices(run)), None)
    if not stored or (signals := stored.signals()) is None:
        return None
    some = signals[:_MOST_VOLUMES, :: 1 + signals.shape[1] // _MOST_REGIONS]
    changes = np.nan_to_num(np.diff(some, 2, axis=0))
    return (stored.atlas, some.shape), _unit(changes.T).ravel()


def _share_their_maps(t: np.ndarray, same_subject: np.ndarray) -> np.ndarray:
    cosines, lengths = _cosines(t), np.linalg.norm(t, axis=1)
    squared_distances = lengths[:, None] ** 2 + lengths**2 - 2 * cosines * np.outer(lengths, lengths)
    are_near = squared_distances < _SAME_SCAN_DIFFERENCE**2 * np.count_nonzero(t, axis=1)
    return (same_subject & are_near & (cosines > _SAME_SCAN_CORRELATION)) | (
        cosines > _SAME_SUBJECT_CORRELATION
    )


def _cosines(rows: np.ndarray) -> np.ndarray:
    unit = _unit(rows)
    return unit @ unit.T


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30)
