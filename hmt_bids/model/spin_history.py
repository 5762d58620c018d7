"""Spin history: tissue that moves across slices is excited early or late, and comes out darker or brighter.

    pixel = reference(x + Σ share(x) · shift) · (1 + Σ share(x) · change)

The ``change`` of signal, and the ``shift`` of depth where one side of the slice profile is more saturated than
the other, are predicted from the poses, for brain tissue and for CSF. Their ``share`` in each voxel is regressed from
the run, so it also takes up that voxel's own T1 and flip angle.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.core.images import Series
from hmt_bids.model.magnetisation import CHANGE, Pulses
from hmt_bids.model.maps import MARGIN, map_shape, sum_into_maps
from hmt_bids.model.prediction import CSF_CHANGE, FACTOR, SPIN_FACTOR, TISSUE_CHANGE, Predictor, X, Y, Z
from hmt_bids.model.profile_fit import USUAL_SHARES, ProfileFit
from hmt_bids.model.slices import PlacedSlices, spread_out
from hmt_bids.numerics.compiled import inlined, kernel
from hmt_bids.numerics.simd import LANES, add_to, at_least, gather, gather_four, load, store
from hmt_bids.numerics.splines import between, blend

#: Between voxels: of the shares' sum, and of how much of it is CSF's.
_SUM_SD, _CSF_SD = 0.4, 0.5
_SIGMA_MM = 2.0
_BROAD_SIGMA_MM = 3.0  # across slices
_LEAST_BROAD_SIGMA = 0.8  # slices. Less would count stripes as broad
_LEAST_FACTOR = 0.2


class SpinHistory(NamedTuple):
    maps: np.ndarray  # (volumes, slices, line rows, line columns, 2, 2) from ``Pulses.follow``; or empty
    lines_per_voxel: float
    shares: np.ndarray  # a map (..., 2), of tissue and CSF
    crosstalk: np.ndarray  # (slices,): a still head's signal, against the usual slice's

    @property
    def present(self) -> bool:
        return len(self.maps) > 0

    def load(self) -> np.ndarray:
        """(volumes, slices): the root mean square change, over the middle of the field of view."""
        rows, columns = self.maps.shape[2:4]
        middle = self.maps[:, :, rows // 5 : rows - rows // 5 : 2, columns // 5 : columns - columns // 5 : 2]
        change = sum(share * middle[..., n, CHANGE] for n, share in enumerate(USUAL_SHARES))
        return np.sqrt(np.mean(np.square(change), axis=(2, 3)))

    def strength(self, reference: np.ndarray) -> float:
        """The typical sum of the shares in an image (i, j, k)."""
        return float(np.average(self.shares[MARGIN:-MARGIN].sum(axis=-1), weights=reference.T**2))

    def at_poses(self, series: Series, pulses: Pulses, found: ProfileFit) -> "SpinHistory":
        """Predicted anew, with the shares as they were."""
        step = pulses.line_spacing(series)
        columns, rows = (np.ceil((np.array(series.data.shape[:2]) - 1) / step) + 1).astype(int)
        maps = pulses.follow(found.profile, step * np.indices((rows, columns))[::-1].reshape(2, -1).T)
        shares = self.shares if self.present else np.full((*map_shape(series), 2), found.shares, np.float32)
        return SpinHistory(
            maps.reshape(*maps.shape[:2], rows, columns, 2, 2),
            1 / step,
            shares,
            pulses.crosstalk(found.profile, found.shares * found.certainty * found.trust),
        )

    def learnt(self, slices: PlacedSlices, predict: Predictor, count: int, trust: float) -> "SpinHistory":
        """With the shares that ``count`` volumes' residuals show. ``predict`` must include this spin history."""
        series, weights = slices.series, slices.weights
        volumes = spread_out(np.linalg.norm(self.load(), axis=1) * weights.any(axis=1), count)
        broad_sigma = max(_BROAD_SIGMA_MM / voxel_sizes(series.affine)[2], _LEAST_BROAD_SIGMA)

        def add(volume: int, sums: np.ndarray) -> None:
            own = predict(volume, slices.voxel_from_pixel[volume])
            changes = own.spin_factor, own.tissue_change, own.csf_change
            data = series.data.T[volume]
            # What neighbouring slices' residuals share may be the brain's own signal, which free shares would take up.
            broad = ndimage.gaussian_filter1d(data - own.signal, broad_sigma, axis=0)
            _add_regression(data, broad, own.signal, changes, own.voxel, np.sqrt(weights[volume]), sums)

        *sums, squares = sum_into_maps(add, volumes, series, _SIGMA_MM, 8).astype(float)
        return self._replace(
            shares=trust * _most_probable_shares(*sums, noise=squares / max(len(volumes), 1))
        )


def _most_probable_shares(*sums: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Each voxel's two normal equations, with a prior about the solution for the whole head."""
    tt, tc, cc, ty, cy, tissue_broad, csf_broad = sums
    whole = np.array([[tt.sum(), tc.sum()], [tc.sum(), cc.sum()]])
    ridge = 1e-4 * np.trace(whole) + 1e-30
    usual = np.linalg.solve(
        whole + ridge * np.eye(2), [ty.sum(), cy.sum()] + ridge * USUAL_SHARES.astype(float)
    )
    spread = np.array([usual * _SUM_SD, np.array([-1, 1]) * usual.sum() * _CSF_SD])
    (a, b), (_, c) = np.multiply.outer(
        np.linalg.inv(spread.T @ spread + 1e-6 * np.eye(2)), noise + 1e-5 * ridge / tt.size
    )
    ty, cy = ty - tt * usual[0] - tc * usual[1], cy - tc * usual[0] - cc * usual[1]
    tt, tc, cc = tt + a, tc + b, cc + c
    own = np.stack([cc * ty - tc * cy, tt * cy - tc * ty], axis=-1) / (tt * cc - tc * tc)[..., None]
    # No brain's signal follows the prediction over the whole head, so there the broad part counts too.
    of_broad = np.linalg.solve(whole + ridge * np.eye(2), [tissue_broad.sum(), csf_broad.sum()])
    return np.clip(usual + of_broad + own, -0.5, 2.5).astype(np.float32)


NO_SPIN_HISTORY = SpinHistory(
    np.zeros((0, 0, 2, 2, 2, 2), np.float32), 1.0, np.zeros((0, 0, 0, 2), np.float32), np.zeros(0, np.float32)
)


@inlined
def apply_spin_history(
    spins: SpinHistory, volume: int, k: int, voxel: np.ndarray, located: np.ndarray
) -> None:
    maps, scale = spins.maps, spins.lines_per_voxel
    _, slices, rows, columns, _, _ = maps.shape
    x, y, z, factor, stride = located[X], located[Y], located[Z], located[FACTOR], located.shape[1]
    start = 4 * (volume * slices + k) * rows * columns
    for n in range(0, len(voxel) if len(maps) else 0, LANES):
        (i, fx), (j, fy) = between(load(x, n) * scale, columns), between(load(y, n) * scale, rows)
        at, below = (j * columns + i) * 4, start + 4 * columns
        a, b = gather_four(maps, start, at), gather_four(maps, start + 4, at)
        c, d = gather_four(maps, below, at), gather_four(maps, below + 4, at)
        tissue_change = blend(blend(a[0], b[0], fx), blend(c[0], d[0], fx), fy)
        tissue_shift = blend(blend(a[1], b[1], fx), blend(c[1], d[1], fx), fy)
        csf_change = blend(blend(a[2], b[2], fx), blend(c[2], d[2], fx), fy)
        csf_shift = blend(blend(a[3], b[3], fx), blend(c[3], d[3], fx), fy)
        tissue, csf = gather(spins.shares, 0, load(voxel, n) * 2), gather(spins.shares, 1, load(voxel, n) * 2)
        own = at_least(1 + tissue * tissue_change + csf * csf_change, _LEAST_FACTOR)
        store(located, SPIN_FACTOR * stride + n, own)
        store(located, TISSUE_CHANGE * stride + n, tissue_change)
        store(located, CSF_CHANGE * stride + n, csf_change)
        store(factor, n, load(factor, n) * own)
        add_to(z, n, tissue * tissue_shift + csf * csf_shift)


@kernel
def _add_regression(
    data: np.ndarray,
    broad: np.ndarray,
    signal: np.ndarray,
    changes: tuple,
    voxel: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Of the residual without spin history, on the two changes, with its ``broad`` part apart.

    Last comes the squared residual with it.
    """
    factor, tissue_change, csf_change = changes
    for k in range(len(data)):
        weight = np.float32(weights[k])
        for j in range(data.shape[1]):
            for i in range(data.shape[2]):
                at, steady = voxel[k, j, i], signal[k, j, i] / factor[k, j, i]
                tissue, csf = steady * tissue_change[k, j, i], steady * csf_change[k, j, i]
                fine = data[k, j, i] - broad[k, j, i]
                y, left = fine - steady, fine - signal[k, j, i]
                sums[at, 0] += weight * tissue * tissue
                sums[at, 1] += weight * tissue * csf
                sums[at, 2] += weight * csf * csf
                sums[at, 3] += weight * tissue * y
                sums[at, 4] += weight * csf * y
                sums[at, 5] += weight * tissue * broad[k, j, i]
                sums[at, 6] += weight * csf * broad[k, j, i]
                sums[at, 7] += weight * left * left
