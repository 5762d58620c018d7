"""Where a slice has an error, the same slice of the volumes around it stands in for what brain activity cannot be.

Activity knows nothing of slices: it spreads over several, and is small beside the signal itself. So a
volume's sudden change is split by Wiener's rule, across its slices. What is broad stays, and so does all of a sound
slice. Only stripes, and changes far beyond the size of any response, are taken out.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hmt_bids.core.geometry import FWHM_PER_SIGMA
from hmt_bids.reconstruction.slice_errors import LAGS, SliceErrors

#: What activity may be: the strongest response, as in a vein, and the distance across slices (a Gaussian's sigma)
#: over which a response is alike, which is the thickness of the cortex.
_STRONGEST_RESPONSE, _ALIKE_MM = 0.1, 4.0
#: The same for what is broad, such as the response to a deep breath. Beyond this the images themselves are spoilt.
_STRONGEST_BROAD, _BROAD_MM = 0.2, 20.0
_SMALL_AREA_FWHM_MM = 8.0


@dataclass(frozen=True, eq=False)
class StandIns:
    errors: SliceErrors
    spacing_mm: float  # of the slices
    dummy_scans: int

    def mended(self, volume: int, residual_of: Callable[[int], np.ndarray]) -> np.ndarray:
        """A volume's residual (slices, rows, columns), given those of the volumes within ``LAGS`` of it."""
        residual = residual_of(volume)
        if not self._has_errors[volume]:
            return residual
        lenders, shares, artifact_from_change = self._filter(volume)
        change = residual.copy()
        for lender, share in zip(lenders, shares.astype(np.float32), strict=True):
            change -= share[:, None, None] * residual_of(lender)
        return residual - np.tensordot(artifact_from_change.astype(np.float32), change, 1)

    @cached_property
    def borrowed(self) -> np.ndarray:
        """(volumes, slices): the share of a small area's signal that comes from other volumes."""
        area = self._gaussian(_SMALL_AREA_FWHM_MM / FWHM_PER_SIGMA)
        borrowed = np.zeros(self.errors.variance.shape)
        for volume in np.flatnonzero(self._has_errors).tolist():
            borrowed[volume] = (self._filter(volume)[2] * area).sum(axis=1)
        return borrowed.clip(0, 1)

    @cached_property
    def _has_errors(self) -> np.ndarray:
        """(volumes,). Dummy scans differ in contrast, so they neither borrow nor lend."""
        variance = self.errors.variance
        return variance.any(axis=1) & (np.arange(len(variance)) >= self.dummy_scans)

    def _filter(self, volume: int) -> tuple[list[int], np.ndarray, np.ndarray]:
        """The volumes that lend, their shares (lenders, slices), and the matrix from the change to its artefact."""
        variance = self.errors.variance
        lags = LAGS[(volume + LAGS >= self.dummy_scans) & (volume + LAGS < len(variance))]
        # In units of the usual noise, a lender errs by its artefact, and the more the farther away it is.
        precision = 1 / (np.square(lags)[:, None] + variance[volume + lags])
        total = precision.sum(axis=0) + 1e-12
        covariance = self._of_activity + np.diag(1 + 1 / total + variance[volume])
        return (
            (volume + lags).tolist(),
            precision / total,
            variance[volume, :, None] * np.linalg.inv(covariance),
        )

    @cached_property
    def _of_activity(self) -> np.ndarray:
        """(slices, slices): its covariance, in units of the usual noise."""
        local = _STRONGEST_RESPONSE**2 * self._gaussian(_ALIKE_MM)
        broad = _STRONGEST_BROAD**2 * self._gaussian(_BROAD_MM)
        return (local + broad) / self.errors.noise**2

    def _gaussian(self, sigma_mm: float) -> np.ndarray:
        depths = np.arange(self.errors.variance.shape[1]) * self.spacing_mm / sigma_mm
        return np.exp(-0.5 * np.square(depths[:, None] - depths))
