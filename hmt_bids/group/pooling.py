"""Pooling a subject's runs, and what speaks against pooling the subjects."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from hmt_bids.activation.contrasts import Contrast
from hmt_bids.activation.fixed_effects import fixed_effects
from hmt_bids.activation.maps import ContrastMaps
from hmt_bids.anatomy.template import Grid
from hmt_bids.bids.derivatives.connectivity_files import StoredMatrix, read_matrix, stored_matrices
from hmt_bids.bids.derivatives.finished import FinishedRun
from hmt_bids.bids.derivatives.stored_contrasts import StoredContrast
from hmt_bids.connectivity.qcfc import fisher_z

#: Masks differ by a few percent of the brain between any two people.
_LEAST_SHORTFALL = 0.05
_UNUSUAL_SIZE = 4.0  # times the median subject's

_Stored = TypeVar("_Stored", StoredContrast, StoredMatrix)


def pool_runs(stored: Sequence[StoredContrast], grid: Grid | None = None) -> ContrastMaps:
    """One subject's fixed effects of a contrast."""
    return fixed_effects([item.read(grid) for item in stored])


def pool_matrices(stored: Sequence[StoredMatrix]) -> np.ndarray:
    """One subject's Fisher's z. Its precision goes with the degrees of freedom, which weigh the runs that have it."""
    matrices = np.ma.masked_invalid([fisher_z(read_matrix(item.path)[1]) for item in stored])
    weights = [item.details["DegreesOfFreedom"] for item in stored]
    return np.ma.filled(np.ma.average(matrices, 0, weights), np.nan)


def by_task_and_atlas(runs: Sequence[FinishedRun]) -> list[list[StoredMatrix]]:
    groups: dict[tuple[str, str, str], list[StoredMatrix]] = {}
    for run in runs:
        for stored in stored_matrices(run):
            groups.setdefault((run.entities["task"], stored.space, stored.atlas), []).append(stored)
    return [groups[key] for key in sorted(groups)]


def session_sets(own: Sequence[_Stored], within: Contrast | None) -> list[tuple[float, list[_Stored]]]:
    """A subject's results in sets that are pooled, each with its weight in what is tested."""
    if not within:
        return [(1.0, list(own))]
    return [
        (weight, [item for item in own if item.run.entities.get("ses") == session])
        for session, weight in within.weights.items()
    ]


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


def notes_on_subjects(names: Sequence[str], values: np.ndarray) -> list[str]:
    """What speaks against a test of these subjects' effects (subjects, voxels)."""
    sizes = np.median(np.abs(values), axis=1)
    return [
        f"sub-{name}'s effects are {size / np.median(sizes):.0f} times as large as most, and will dominate the map. "
        "Check its events and its report."
        for name, size in zip(names, sizes, strict=True)
        if size > _UNUSUAL_SIZE * np.median(sizes) > 0
    ]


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
