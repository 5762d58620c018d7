"""Which maps may be pooled: a subject's runs for its fixed effects, and subjects for the group."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hmt_bids.activation.fixed_effects import LEAST_DOF_TO_COMBINE, fixed_effects
from hmt_bids.activation.maps import ContrastMaps
from hmt_bids.anatomy.template import Grid
from hmt_bids.bids.derivatives.finished import FinishedRun
from hmt_bids.bids.derivatives.stored_contrasts import StoredContrast
from hmt_bids.bids.raw.discovery import scan_of

#: Of two t maps. Independent noise alone would set them over 0.8 apart, as a root mean square.
_SAME_SCAN_CORRELATION, _SAME_SCAN_DIFFERENCE = 0.9, 0.5
_SAME_SUBJECT_CORRELATION = 0.999
#: Masks differ by a few percent of the brain between any two people.
_LEAST_SHORTFALL = 0.05
_PAIRS_NAMED = 20
_MODEL_KEYS = {
    "SmoothingFWHM": "--smoothing-fwhm",
    "HaemodynamicResponse": "--hrf",
    "Modulated": "use of a modulation column",
}
_UNUSUAL_SIZE = 4.0  # times the median subject's


@dataclass(frozen=True, eq=False)
class Pooled:
    maps: ContrastMaps
    runs: list[StoredContrast]
    notes: list[str]


def pool_runs(stored: Sequence[StoredContrast], grid: Grid | None = None) -> Pooled:
    """One subject's fixed effects of a contrast, from each scan once, and without aborted runs."""
    has_long = any(item.dof >= LEAST_DOF_TO_COMBINE for item in stored)
    chosen: dict[StoredContrast, ContrastMaps] = {}
    notes = []
    for item in sorted(stored, key=lambda item: (len(item.run.quality.doubts), "rec" in item.run.entities)):
        if has_long and item.dof < LEAST_DOF_TO_COMBINE:
            notes.append(f"{item.run.stem} was left out: it has only {item.dof} degrees of freedom.")
            continue
        maps = item.read(grid)
        twins = (
            other
            for other in chosen
            if scan_of(other.run.stem) == scan_of(item.run.stem) or _share_their_noise(chosen[other], maps)
        )
        if twin := next(twins, None):
            notes.append(
                f"{item.run.stem} was left out: it is the same scan as {twin.run.stem}, so not independent."
            )
        else:
            chosen[item] = maps
    runs = [item for item in stored if item in chosen]
    return Pooled(fixed_effects([chosen[item] for item in runs]), runs, [*notes, *_unlike_models(runs)])


def pooled_sessions(runs: Sequence[FinishedRun]) -> list[str]:
    """Of the subjects who have several."""
    by_subject: dict[str, set[str]] = {}
    for run in runs:
        by_subject.setdefault(run.subject, set()).add(run.entities.get("ses", "none"))
    return sorted({session for own in by_subject.values() if len(own) > 1 for session in own})


def doubtful_runs(runs: Sequence[StoredContrast]) -> list[str]:
    """Runs that are pooled although something speaks against them."""
    notes = []
    for item in runs:
        quality = item.run.quality
        reasons = ["Its verdict is poor.", *quality.doubts] if quality.verdict == "poor" else quality.doubts
        if reasons:
            notes.append(f"{item.run.stem} is included, and may endanger the map. {' '.join(reasons)}")
    return notes


def notes_on_subjects(names: Sequence[str], values: np.ndarray, runs: Sequence[StoredContrast]) -> list[str]:
    """What speaks against a test of these subjects' effects (subjects, voxels)."""
    sizes = np.median(np.abs(values), axis=1)
    notes = [
        f"sub-{name}'s effects are {size / np.median(sizes):.0f} times as large as most, and will dominate the map. "
        "Check its events and its report."
        for name, size in zip(names, sizes, strict=True)
        if size > _UNUSUAL_SIZE * np.median(sizes) > 0
    ]
    with np.errstate(invalid="ignore", divide="ignore"):
        alike = np.corrcoef(values) > _SAME_SUBJECT_CORRELATION
    notes += [
        f"sub-{names[a]} and sub-{names[b]} have the same map, so they may be one scan stored twice."
        for a, b in np.argwhere(np.triu(alike, 1))[:_PAIRS_NAMED]
    ]
    return [*notes, *_unlike_models(runs)]


class Coverage:
    """The share of the brain that each subject covers, and who shrinks the group's map by how much."""

    def __init__(self, brain: np.ndarray | None) -> None:
        """Without the template's brain, that is what anyone covers."""
        self._brain, self._bits, self._counts = brain, dict[str, np.ndarray](), np.zeros(1, np.int32)

    def add(self, subject: str, covered: np.ndarray) -> None:
        covered = covered.ravel() if self._brain is None else covered[self._brain]
        self._bits[subject], self._counts = np.packbits(covered), self._counts + covered

    def judged(self) -> tuple[dict[str, float], list[str]]:
        bits, counts = self._bits, self._counts
        whole = np.count_nonzero(counts) if self._brain is None else len(counts)
        shares = {subject: _count(own) / max(whole, 1) for subject, own in bits.items()}
        # Against the best-covered subjects, since even most may lack a part.
        usual = np.packbits(counts >= min(max(2, len(bits) / 4), len(bits) - 1))
        if max(shares.values()) * whole > (1 + 2 * _LEAST_SHORTFALL) * _count(usual):
            usual = bits[max(shares, key=lambda subject: shares[subject])]
        size = max(_count(usual), 1)
        lacking = {subject: _count(usual & ~own) / size for subject, own in bits.items()}
        least = min(lacking.values())
        named = [
            f"sub-{subject} lacks {share:.0%}"
            for subject, share in lacking.items()
            if share > least + _LEAST_SHORTFALL
        ]
        untested = 1 - np.count_nonzero(counts == len(bits)) / size
        if not named and untested < 3 * _LEAST_SHORTFALL:
            return shares, []
        cause = ", ".join(named) or f"each lacks a different {least:.0%} to {max(lacking.values()):.0%}"
        return shares, [
            f"Only voxels that every subject covers are tested, which leaves out {untested:.0%} of the brain that "
            f"others cover: {cause}. Check the field of view and registration, or leave subjects out with --exclude."
        ]


def _count(bits: np.ndarray) -> int:
    return int(np.bitwise_count(bits).sum())


def _share_their_noise(first: ContrastMaps, second: ContrastMaps) -> bool:
    both = first.tested & second.tested
    if both.sum() < 100:
        return False
    a, b = first.t[both], second.t[both]
    return bool(np.std(a - b) < _SAME_SCAN_DIFFERENCE and np.corrcoef(a, b)[0, 1] > _SAME_SCAN_CORRELATION)


def _unlike_models(runs: Sequence[StoredContrast]) -> list[str]:
    notes = []
    for key, words in _MODEL_KEYS.items():
        values = [item.model.get(key) or 0 for item in runs]
        ((usual, _),) = Counter(values).most_common(1)
        if odd := [item.run.stem for item, value in zip(runs, values, strict=True) if value != usual]:
            notes.append(
                f"The {words} of {', '.join(odd)} differs from that of the other runs, so their maps are not alike."
            )
    return notes
