"""Which maps may be pooled: a subject's runs for its fixed effects, and subjects for the group."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from hmt_bids.activation.maps import ContrastMaps
from hmt_bids.activation.second_level import LEAST_DOF_TO_COMBINE, fixed_effects
from hmt_bids.bids.derivatives.statmaps import StoredContrast
from hmt_bids.bids.raw.discovery import scan_of

#: Of two t maps. Independent noise alone would set them over 0.8 apart, as a root mean square.
_SAME_SCAN_CORRELATION, _SAME_SCAN_DIFFERENCE = 0.9, 0.5
_SAME_SUBJECT_CORRELATION = 0.999
#: Masks differ by a few percent of the brain between any two people.
_LEAST_SHORTFALL = 0.05
_UNUSUAL_SIZE = 4.0  # times the median subject's


@dataclass(frozen=True, eq=False)
class Pooled:
    maps: ContrastMaps
    runs: list[StoredContrast]
    notes: list[str]


def pool_runs(stored: Sequence[StoredContrast]) -> Pooled:
    """One subject's fixed effects of a contrast, from each scan once, and without aborted runs."""
    has_long = any(item.dof >= LEAST_DOF_TO_COMBINE for item in stored)
    chosen: dict[StoredContrast, ContrastMaps] = {}
    notes = []
    for item in sorted(
        stored, key=lambda item: (len(item.run.quality.get("doubts", ())), "rec" in item.run.entities)
    ):
        if has_long and item.dof < LEAST_DOF_TO_COMBINE:
            notes.append(f"{item.run.stem} was left out: it has only {item.dof} degrees of freedom.")
            continue
        maps = item.read()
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


def doubtful_runs(runs: Sequence[StoredContrast]) -> list[str]:
    """Runs that are pooled although something speaks against them."""
    notes = []
    for item in runs:
        quality = item.run.quality
        reasons = ["Its verdict is poor."] * (quality.get("verdict") == "poor") + quality.get("doubts", [])
        if "doubts" not in quality and quality.get("coregistration_doubtful"):
            reasons.append("Its registration to the T1w is doubtful.")
        if reasons:
            notes.append(f"{item.run.stem} is included, and may endanger the map. {' '.join(reasons)}")
    return notes


def notes_on_subjects(effects: Mapping[str, np.ndarray], runs: Sequence[StoredContrast]) -> list[str]:
    """What speaks against a test of these subjects' effects (voxels,)."""
    names, values = list(effects), np.array(list(effects.values()), dtype=float)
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
        for a, b in combinations(range(len(names)), 2)
        if alike[a, b]
    ]
    return [*notes, *_unlike_models(runs)]


def coverage(covered: Mapping[str, np.ndarray], brain: np.ndarray) -> tuple[dict[str, float], list[str]]:
    """The share of the template's brain that each subject covers, and who shrinks the group's map by how much."""
    masks = {subject: mask[brain] for subject, mask in covered.items()}
    shares = {subject: float(mask.mean()) for subject, mask in masks.items()}
    counts = np.sum(list(masks.values()), axis=0)
    # Against the best-covered subjects, since even most may lack a part.
    usual = counts >= min(max(2, len(masks) / 4), len(masks) - 1)
    if max(shares.values()) > (1 + 2 * _LEAST_SHORTFALL) * usual.mean():
        usual = masks[max(shares, key=lambda subject: shares[subject])]
    lacking = {subject: float((usual & ~mask).sum() / max(usual.sum(), 1)) for subject, mask in masks.items()}
    least = min(lacking.values())
    named = [
        f"sub-{subject} lacks {share:.0%}"
        for subject, share in lacking.items()
        if share > least + _LEAST_SHORTFALL
    ]
    untested = 1 - np.count_nonzero(counts == len(masks)) / max(usual.sum(), 1)
    if not named and untested < 3 * _LEAST_SHORTFALL:
        return shares, []
    cause = ", ".join(named) or f"each lacks a different {least:.0%} to {max(lacking.values()):.0%}"
    return shares, [
        f"Only voxels that every subject covers are tested, which leaves out {untested:.0%} of the brain that others "
        f"cover: {cause}. Check the field of view and registration, or leave subjects out with --participant-label."
    ]


def _share_their_noise(first: ContrastMaps, second: ContrastMaps) -> bool:
    both = first.tested & second.tested
    if both.sum() < 100:
        return False
    a, b = first.t[both], second.t[both]
    return bool(np.std(a - b) < _SAME_SCAN_DIFFERENCE and np.corrcoef(a, b)[0, 1] > _SAME_SCAN_CORRELATION)


def _unlike_models(runs: Sequence[StoredContrast]) -> list[str]:
    notes = []
    for key, words in (("SmoothingFWHM", "--smoothing-fwhm"), ("Modulated", "use of a modulation column")):
        values = [item.model.get(key) or 0 for item in runs]
        usual = max(values, key=values.count)
        if odd := [item.run.stem for item, value in zip(runs, values, strict=True) if value != usual]:
            notes.append(
                f"The {words} of {', '.join(odd)} differs from that of the other runs, so their maps are not alike."
            )
    return notes
