"""What a scanner or a converter does to whole volumes: repeats them, stacks their slices wrongly, or scales them.

All functions take a ``sample_of`` a run, or its ``levels_of``, for the steady volumes with signal.
"""

import numpy as np

from hmt_bids.core.kept import KeptVolumes, list_volumes
from hmt_bids.core.notes import Code, Note

#: Violent shaking changes the tissue's level by up to 9%.
_MOST_LEVEL_CHANGE = 0.2
_LEAST_STEP, _STEP_VOLUMES, _MOST_STEPS = 0.03, 25, 8
#: A change of gain is whole within one volume. Blood flow takes many seconds.
_LEAST_SUDDEN_SHARE = 0.7
#: A stray slice matches a place so many slices away, so many times better than any near its own.
_LEAST_STRAY, _LEAST_BETTER = 3, 3.0
#: A head that moves takes its slices along together, and turns them out of their planes, so that they match none well.
_MOST_STRAY_SHARE, _MOST_MISFIT_OF_USUAL = 0.2, 3.0
_LEAST_LIKENESS, _USUAL_OF = 0.8, 15
_LEFT_OUT = "They take no part in anything, and the corrected series has the reference image in their place."


def gains_of(levels: np.ndarray, kept: KeptVolumes) -> tuple[np.ndarray, list[Note]]:
    """(volumes,): the factor by which each is brighter than the longest stretch at one gain."""
    gains, notes = np.ones(len(levels)), []
    for _ in range(_MOST_STEPS):
        if not (step := _step_in_gain(levels / gains)):
            break
        first, factor = step
        gains[first:] *= factor
        text = (
            f"The signal's level steps by {factor - 1:+.0%} at volume {kept.indices[first]} and stays there. The step "
            "was scaled away. Check whether the file joins two series, and if so split it there."
        )
        notes.append(Note(Code.LEVEL_STEP, text))
    return gains / np.sort(gains)[len(gains) // 2], notes


def false_volumes(
    sample: np.ndarray, usable: np.ndarray, levels: np.ndarray, kept: KeptVolumes
) -> tuple[np.ndarray, list[Note]]:
    """(volumes,): True for those that do not show the head as it was scanned at their time."""
    findings = (
        (
            Code.REPEATED_VOLUMES,
            _repeats(sample),
            "An earlier volume is repeated exactly in {}. If files were converted twice, the run's timing is wrong.",
        ),
        (
            Code.MISPLACED_SLICES,
            _with_stray_slices(sample, usable),
            "Slices lie in the wrong place in {}, as after a faulty conversion. Convert the run again.",
        ),
        (
            Code.LEVEL_JUMPS,
            _jumps(levels),
            f"The tissue is over {_MOST_LEVEL_CHANGE:.0%} brighter or darker than usual in {{}}. Check whether the "
            "file joins several runs, echoes or contrasts, or was scaled by volume.",
        ),
    )
    is_false, notes = np.zeros(len(sample), bool), []
    for code, found, text in findings:
        if found.any():
            # Where most volumes are affected, there is no telling which are the sound ones.
            is_minority = 2 * np.count_nonzero(is_false | found) <= len(found)
            is_false |= found & is_minority
            said = text.format(list_volumes(kept.restore_with(found, False)))
            notes.append(Note(code, f"{said} {_LEFT_OUT}" if is_minority else said))
    return is_false, notes


def _step_in_gain(levels: np.ndarray) -> tuple[int, float] | None:
    """The first volume after the clearest sudden and lasting change, and its factor. Motion makes levels restless."""
    logs = np.log(np.maximum(levels, 1e-30))
    jumps = np.diff(logs)
    for first in 1 + np.argsort(-np.abs(jumps))[: min(np.count_nonzero(np.abs(jumps) > _LEAST_STEP / 2), 20)]:
        before, after = logs[max(first - _STEP_VOLUMES, 0) : first], logs[first : first + _STEP_VOLUMES]
        step = np.median(after) - np.median(before)
        unrest = max(np.percentile(np.abs(each - np.median(each)), 75) for each in (before, after))
        is_lasting = min(len(before), len(after)) >= 4 and abs(step) > max(_LEAST_STEP, 5 * unrest)
        if is_lasting and jumps[first - 1] / step > _LEAST_SUDDEN_SHARE:
            return int(first), float(np.exp(step))
    return None


def _jumps(levels: np.ndarray) -> np.ndarray:
    """Bright first volumes are dummy scans, on which ``--dummy-scans`` has the last word."""
    excess = levels / np.median(levels) - 1
    return (np.abs(excess) > _MOST_LEVEL_CHANGE) & ~np.logical_and.accumulate(excess > _MOST_LEVEL_CHANGE)


def _repeats(sample: np.ndarray) -> np.ndarray:
    first_of: dict[int, int] = {}
    return np.array([first_of.setdefault(hash(each.tobytes()), n) != n for n, each in enumerate(sample)])


def _with_stray_slices(sample: np.ndarray, usable: np.ndarray) -> np.ndarray:
    usual = _unit_slices(np.median(sample[:: 1 + len(sample) // _USUAL_OF], axis=0))
    return np.array(
        [_has_stray_slice(_unit_slices(each), usual, ok) for each, ok in zip(sample, usable, strict=True)]
    )


def _has_stray_slice(slices: np.ndarray, usual: np.ndarray, usable: np.ndarray) -> bool:
    misfits, places = 1 - slices @ usual.T, np.arange(len(slices))
    best, least = misfits.argmin(axis=1), misfits.min(axis=1)
    shows_tissue = usable & (least < 1 - _LEAST_LIKENESS)
    if not shows_tissue.any():
        return False
    nearby = np.where(np.abs(places[:, None] - places) < _LEAST_STRAY - 1, misfits, np.inf).min(axis=1)
    is_far = shows_tissue & (np.abs(best - places) >= _LEAST_STRAY) & (_LEAST_BETTER * least < nearby)
    fits_there = least < _MOST_MISFIT_OF_USUAL * np.median(least[shows_tissue])
    is_rare = is_far.sum() <= max(_MOST_STRAY_SHARE * shows_tissue.sum(), 2)  # as when two change places
    return bool((is_far & fits_there).any() and is_rare and _roughness(slices) > _roughness(usual))


def _roughness(slices: np.ndarray) -> float:
    return float(np.square(np.diff(slices, axis=0)).sum())


def _unit_slices(volume: np.ndarray) -> np.ndarray:
    """(slices, pixels), whose products are correlations."""
    rows = volume.reshape(len(volume), -1)
    rows = rows - rows.mean(axis=1, keepdims=True)
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30)
