"""Slices, excitations and their times."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hmt_bids.core.slice_orders import SliceOrder

#: Scanners round slice times to 2.5 ms, and no 2D EPI slice is read out in under about 15 ms.
SAME_EXCITATION_S = 0.008


@dataclass(frozen=True)
class PhaseEncoding:
    """A field of ``f`` Hz displaces a pixel by ``sign × readout_s × f`` voxels along ``axis`` of the array."""

    axis: int
    sign: int
    readout_s: float | None = None

    @property
    def voxels_per_hz(self) -> float:
        assert self.readout_s is not None
        return self.sign * self.readout_s


@dataclass(frozen=True, eq=False)
class OrderFinding:
    """What the run itself says of its slices' order."""

    order: SliceOrder | None  # the likeliest, in canonical slice numbers
    margin: float  # in standard errors: over the runner-up, or over the stated times
    offsets_s: np.ndarray | None = None  # (slices,), unless it is declined
    declined: str = ""  # the reason


@dataclass(frozen=True, eq=False)
class Acquisition:
    """When and how the slices of a run were excited.

    Slices excited together form one excitation and share one pose. Where the slice times are unknown,
    ``slice_offsets_s`` is all zero and the whole volume is one excitation.
    """

    slice_offsets_s: np.ndarray  # (slices,) from the volume's onset
    volume_onsets_s: np.ndarray  # (volumes,)
    repetition_time_s: float  # the median spacing, where onsets are irregular
    slice_thickness_mm: float | None = None
    flip_angle_deg: float | None = None
    field_strength_t: float | None = None
    phase_encoding: PhaseEncoding | None = None
    volume_duration_s: float | None = None  # without any silent gap, where the sidecar says how long that is
    vendor: str = ""  # of ``slice_orders.VENDORS``
    #: Of the slice times: "sidecar", "flag", "inferred" or "none"; or "unknown", while they may yet be inferred.
    timing_source: str = "sidecar"
    echo_time_s: float | None = None

    @property
    def n_volumes(self) -> int:
        return len(self.volume_onsets_s)

    @property
    def n_slices(self) -> int:
        return len(self.slice_offsets_s)

    @cached_property
    def groups(self) -> list[np.ndarray]:
        """The slices of each of a volume's excitations, in time order."""
        order = np.argsort(self.slice_offsets_s, kind="stable")
        breaks = np.flatnonzero(np.diff(self.slice_offsets_s[order]) > SAME_EXCITATION_S) + 1
        return [np.sort(group) for group in np.split(order, breaks)]

    @cached_property
    def group_of_slice(self) -> np.ndarray:
        """For each slice, its place in ``groups``."""
        index = np.empty(self.n_slices, dtype=np.int64)
        for number, group in enumerate(self.groups):
            index[group] = number
        return index

    @property
    def has_slice_times(self) -> bool:
        return len(self.groups) > 1

    @property
    def slice_times_s(self) -> np.ndarray:
        """(volumes, slices)"""
        return self.volume_onsets_s[:, None] + self.slice_offsets_s

    @cached_property
    def excitation_times_s(self) -> np.ndarray:
        """(volumes × groups,), increasing."""
        offsets = [self.slice_offsets_s[group].mean() for group in self.groups]
        return (self.volume_onsets_s[:, None] + offsets).ravel()

    def per_slice(self, per_excitation: np.ndarray) -> np.ndarray:
        """Spread values (excitations, ...) over their slices: (volumes, slices, ...)."""
        by_volume = per_excitation.reshape(self.n_volumes, len(self.groups), *per_excitation.shape[1:])
        return by_volume[:, self.group_of_slice]

    def with_inferred_timing(self, finding: OrderFinding | None) -> "Acquisition":
        """Times that were stated stay, unless the run contradicts them."""
        if finding is not None and finding.offsets_s is not None:
            return replace(self, slice_offsets_s=finding.offsets_s, timing_source="inferred")
        return self.without_slice_times() if self.timing_source == "unknown" else self

    def without_slice_times(self) -> "Acquisition":
        return replace(self, slice_offsets_s=np.zeros(self.n_slices), timing_source="none")

    def with_slice_times_of(self, other: "Acquisition") -> "Acquisition":
        return replace(self, slice_offsets_s=other.slice_offsets_s, timing_source=other.timing_source)

    def reference_offset_s(self, fraction: float) -> float:
        """The time that corrected volumes stand for: 0 is the first slice's and 1 the last one's."""
        first, last = self.slice_offsets_s.min(), self.slice_offsets_s.max()
        return float(first + fraction * (last - first))
