"""Numbers and labels as people type them: codes for what is missing, and one level under two spellings."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import combinations

import numpy as np

#: Besides the tables' own ways of saying n/a.
UNKNOWN = (
    "unknown",
    "unk",
    "missing",
    "n.a.",
    "nd",
    "n.d.",
    "?",
    "-",
    "--",
    ".",
    "-9",
    "-99",
    "-999",
    "-9999",
    "999",
    "9999",
)
_CODE = re.compile(r"-?(9{2,}|8{3,}|7{3,})|-[1789]")


def missing_codes(values: np.ndarray) -> np.ndarray:
    """Which numbers look like a code, as -9999 does, and lie farther from the rest than those spread."""
    suspect = np.array([bool(_CODE.fullmatch(f"{value:.12g}")) for value in values], bool)
    rest = values[~suspect & np.isfinite(values)]
    if len(np.unique(rest)) < 2:
        return suspect & (np.abs(values) > 900)
    reach = max(np.ptp(rest), 2.0) * (1 + 4 / len(rest))
    return suspect & ((values < rest.min() - reach) | (values > rest.max() + reach))


def plain(level: str) -> str:
    """The same for spellings that differ only in case, in what joins their words, or as 1 and 1.0 do."""
    return re.sub(r"(?<=[^\W\d_])[\s_-]+(?=\w)|(?<=\d)[.,]0+$", "", level.casefold())


def commonest_spellings(cells: Sequence[str]) -> dict[str, str]:
    """By ``plain`` form."""
    counts = Counter(cells)
    return {plain(cell): cell for cell in sorted(sorted(counts, reverse=True), key=counts.__getitem__)}


def likely_twins(levels: Sequence[str]) -> list[tuple[str, str]]:
    """Pairs of which one abbreviates the other, or is a slip of the keys. Two levels alone are two groups."""
    pairs = (
        combinations(sorted(levels, key=lambda level: (len(level), level)), 2) if 2 < len(levels) < 50 else ()
    )
    return [(a, b) for a, b in pairs if _are_twins(plain(a), plain(b))]


def _are_twins(short: str, long: str) -> bool:
    if re.sub(r"\D", "", short) != re.sub(r"\D", "", long) or not short[:1].isalpha() or short[0] != long[0]:
        return False
    if len(short) == len(long):
        unlike = [place for place, (a, b) in enumerate(zip(short, long, strict=True)) if a != b]
        return len(short) > 4 and (
            sorted(short) == sorted(long) or (len(unlike) == 1 and unlike[0] < len(short) - 1)
        )
    letters = iter(long)
    return all(letter in letters for letter in short)
