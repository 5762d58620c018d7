"""The orders in which scanners excite their slices. docs/timing.md gives the sources."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, partial
from math import ceil, sqrt

import numpy as np

_MOST_BANDS, _LEAST_EXCITATIONS = 12, 3


def _in_steps(count: int, step: int) -> np.ndarray:
    return np.argsort(np.arange(count) % step, kind="stable")


def _odd_first(count: int) -> np.ndarray:
    return np.r_[1:count:2, 0:count:2]


def _reverse_central(count: int) -> np.ndarray:
    return np.column_stack([np.arange(count), np.arange(count)[::-1]]).ravel()[:count]


def _cmrr(count: int) -> np.ndarray:
    """An odd step of just under half a band, so that no neighbours follow each other across two bands."""
    if count == 6:
        return np.array([0, 2, 4, 1, 5, 3])
    return np.arange(count) * ((count // 2 - 2) | 1) % count


def _siemens_sms(count: int, later: bool) -> np.ndarray:
    """Odd slices first, with the last of them in their middle; then the same from the other end, backward."""
    odd = np.insert(np.arange(1, count - 1, 2), (count // 2 - 1 + later) // 2, count - 1)
    return np.r_[odd, count - 1 - odd[::-1]]


def _is_even_multiband(count: int, bands: int) -> bool:
    return bands > 1 and count % 2 == 0 and count > 4


def _hyperband(count: int) -> np.ndarray:
    return _in_steps(count, 2)[np.r_[: count - 2, count - 1, count - 2]]


def _multiband_sense(count: int) -> np.ndarray:
    low, high = np.split(np.arange(count), [count // 2])
    return np.r_[low[::2], high[::-2], low[1::2], high[-2::-2]]


@dataclass(frozen=True)
class _Pattern:
    slices: Callable[[int], np.ndarray]  # of one band, in the order of their excitation
    vendor: str = ""  # where only one uses it, as Manufacturer has it in lower case
    applies: Callable[[int, int], bool] = lambda _excitations, _bands: True


PATTERNS = {
    "ascending": _Pattern(np.arange),
    "descending": _Pattern(lambda count: np.arange(count)[::-1]),
    "interleaved-even": _Pattern(lambda count: _in_steps(count, 2)),
    "interleaved-odd": _Pattern(_odd_first),
    "cmrr": _Pattern(_cmrr, "siemens", _is_even_multiband),
    "siemens-sms": _Pattern(partial(_siemens_sms, later=False), "siemens", _is_even_multiband),
    "siemens-sms-late": _Pattern(partial(_siemens_sms, later=True), "siemens", _is_even_multiband),
    "hyperband": _Pattern(_hyperband, "ge", lambda count, bands: bands > 1 and count % 2 == 0),
    "square-root": _Pattern(lambda count: _in_steps(count, round(sqrt(count))), "philips"),
    "square-root-up": _Pattern(lambda count: _in_steps(count, ceil(sqrt(count))), "philips"),
    "two-packages": _Pattern(
        lambda count: np.argsort(np.array([0, 2, 1, 3])[np.arange(count) % 4], kind="stable"),
        "philips",
        lambda _count, bands: bands == 1,
    ),
    "central": _Pattern(lambda count: _reverse_central(count)[::-1], "philips"),
    "reverse-central": _Pattern(_reverse_central, "philips"),
    "multiband-sense": _Pattern(
        _multiband_sense, "philips", lambda count, bands: bands > 1 and (count % 2 == 0 or count < 6)
    ),
}
VENDORS = ("siemens", "ge", "philips")


@dataclass(frozen=True)
class SliceOrder:
    pattern: str  # a key of PATTERNS
    n_slices: int
    excitations: int  # in each volume
    mirrored: bool = False  # counted from the last slice

    @property
    def bands(self) -> int:
        return ceil(self.n_slices / self.excitations)

    @cached_property
    def places(self) -> np.ndarray:
        """(slices,): the number of each slice's excitation."""
        places = np.argsort(PATTERNS[self.pattern].slices(self.excitations))
        return places[np.arange(self.n_slices) % self.excitations][:: -1 if self.mirrored else 1]

    def offsets_s(self, duration_s: float) -> np.ndarray:
        return self.places * duration_s / self.excitations

    def __str__(self) -> str:
        return (
            self.pattern
            + " from the last slice" * self.mirrored
            + f", multiband {self.bands}" * (self.bands > 1)
        )


@cache
def known_orders(n_slices: int) -> tuple[SliceOrder, ...]:
    """Each distinct order, under its plainest name."""
    orders: dict[bytes, SliceOrder] = {}
    for excitations, bands in _excitation_counts(n_slices):
        for name, pattern in PATTERNS.items():
            if pattern.applies(excitations, bands):
                order = SliceOrder(name, n_slices, excitations)
                orders.setdefault(order.places.tobytes(), order)
    for plain in list(orders.values()):
        order = SliceOrder(plain.pattern, n_slices, plain.excitations, mirrored=True)
        orders.setdefault(order.places.tobytes(), order)
    return tuple(orders.values())


def _excitation_counts(n_slices: int) -> Iterator[tuple[int, int]]:
    """GE alone fills its last band only in part, and its older software rounds up to an odd count."""
    for bands in range(1, _MOST_BANDS + 1):
        counts = {n_slices // bands} if n_slices % bands == 0 else set()
        if 1 < bands <= 8:
            counts |= {ceil(n_slices / bands), ceil(n_slices / bands) | 1}
        yield from ((count, bands) for count in sorted(counts) if count >= _LEAST_EXCITATIONS)
