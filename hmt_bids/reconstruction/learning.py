"""Learning the signal model from a run whose poses are known, at least roughly."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from hmt_bids.compiled import in_threads, kernel
from hmt_bids.geometry import voxel_sizes
from hmt_bids.images import Series
from hmt_bids.reconstruction.shading import Shading
from hmt_bids.reconstruction.signal_model import SignalModel
from hmt_bids.reconstruction.spin_history import NO_SPIN_HISTORY, predict_spin_history
from hmt_bids.reconstruction.splines import in_plane_coefficients
from hmt_bids.reconstruction.template import MARGIN, fit_template
from hmt_bids.registration.masks import tissue_level


@dataclass(frozen=True)
class Grade:
    """How many volumes a template is made of, and how stiff it is across slices."""

    volumes: int
    stiffness: float


#: While the poses are rough, a sharp template would learn their errors as zigzags across slices, and keep them.
ROUGH, MIDDLING, FINAL = Grade(24, 0.05), Grade(30, 0.012), Grade(60, 0.004)

_TEMPLATE_BYTES = 130e6
_SPIN_VOLUMES = 40
_SHADING_VOLUMES, _SHADING_PIXELS = 24, 24_000
_SENSITIVITY_SPREAD = 0.35  # between tissues, as a share of its mean
_LEAST_EXPLAINED = 0.02  # of the residual's variance, for the prediction to count as borne out


def slice_weights(series: Series, misfit: np.ndarray | float = 1.0) -> np.ndarray:
    """(volumes, slices): inverse variances, 1 for a quiet slice and 0 for one that must not be learnt from."""
    weights = series.usable / np.maximum(misfit, 1.0) ** 2
    weights[: series.dummy_scans] = 0
    return weights


def spread_out(weights: np.ndarray, count: int) -> np.ndarray:
    """Up to ``count`` indices over the whole run, the more likely the greater their weight."""
    if np.count_nonzero(weights) <= count:
        return np.flatnonzero(weights)
    cumulative = np.cumsum(weights)
    # Steps of the golden ratio cannot fall into step with a block design.
    return np.unique(np.searchsorted(cumulative, (np.arange(1, count + 1) * 0.618034 % 1) * cumulative[-1]))


def _map_shape(series: Series) -> tuple[int, int, int]:
    columns, rows, slices = series.data.shape[:3]
    return slices + 2 * MARGIN, rows, columns


def learn_template(
    series: Series,
    placement: np.ndarray,
    weights: np.ndarray,
    model: SignalModel | None = None,
    grade: Grade = FINAL,
) -> SignalModel:
    """A new template, after undoing the spin history and shading that ``model`` knows of."""
    count = min(grade.volumes, max(8, int(_TEMPLATE_BYTES / series.data[..., 0].nbytes)))
    volumes = spread_out(weights.mean(axis=1), count)
    columns, rows, slices = series.data.shape[:3]
    coefficients = np.empty((len(volumes), slices, rows + 4, columns + 4), np.float32)

    def prepare(n: int) -> None:
        data = series.data.T[volumes[n]]
        if model:
            data = data / model.predict(int(volumes[n]), placement[volumes[n]], anatomy=False).factor
        coefficients[n] = in_plane_coefficients(data)

    in_threads(prepare, range(len(volumes)))
    template = fit_template(coefficients, placement[volumes], weights[volumes], grade.stiffness)
    if model:
        return replace(model, template=template)
    return SignalModel(
        template,
        NO_SPIN_HISTORY,
        np.zeros(_map_shape(series), np.float32),
        Shading.flat(series.data.shape[:3]),
    )


def sum_into_maps(
    add: Callable[[int, np.ndarray], None], volumes: np.ndarray, series: Series, sigma_mm: float
) -> np.ndarray:
    """Three smoothed maps, to which ``add(volume, sums)`` has added for each volume. ``sums`` is (voxels, 3)."""
    shape = _map_shape(series)

    def gather(part: np.ndarray) -> np.ndarray:
        sums = np.zeros((np.prod(shape), 3), np.float32)
        for volume in part:
            add(int(volume), sums)
        return sums

    # Always four parts, so that rounding does not depend on the number of threads.
    sums = np.sum(in_threads(gather, np.array_split(volumes, 4)), axis=0).T.reshape(3, *shape)
    sigma = sigma_mm / voxel_sizes(series.affine)[::-1]
    return np.array(in_threads(lambda each: ndimage.gaussian_filter(each, sigma, truncate=2.5), sums))


def learn_spin_history(
    series: Series, placement: np.ndarray, weights: np.ndarray, model: SignalModel
) -> SignalModel:
    """Predict spin history, and regress the residuals on it. Where the data do not bear it out, drop it."""
    model = replace(model, spins=predict_spin_history(series, placement))
    volumes = spread_out(model.spins.load.mean(axis=1) * weights.any(axis=1), _SPIN_VOLUMES)

    def add(volume: int, sums: np.ndarray) -> None:
        predicted = model.predict(volume, placement[volume])
        _add_regression(
            series.data.T[volume],
            predicted.anatomy * model.shading.on_slices,
            predicted.change,
            predicted.voxel,
            np.sqrt(weights[volume]),
            sums,
        )

    xx, xy, yy = sum_into_maps(add, volumes, series, sigma_mm=2.0).astype(float)
    overall = xy.sum() / (xx.sum() + 1e-30)
    if overall <= 0 or overall * xy.sum() < _LEAST_EXPLAINED * yy.sum():
        return model.without_spin_history()
    ridge = yy / len(volumes) / (_SENSITIVITY_SPREAD * overall) ** 2 + 1e-9 * xx.mean()
    return replace(model, sensitivity=np.clip((xy + ridge * overall) / (xx + ridge), 0, 4).astype(np.float32))


def learn_shading(
    series: Series, placement: np.ndarray, weights: np.ndarray, model: SignalModel
) -> SignalModel:
    """The model with a better shading, and so with a template that is out of date."""
    rng = np.random.default_rng(0)
    anatomy = model.template.on_grid().T
    bright = np.argwhere(anatomy > 0.5 * tissue_level(anatomy))

    def sample(draw: tuple[int, np.ndarray]) -> np.ndarray:
        volume, (k, row, column) = draw
        tissue = np.einsum("nab,bn->na", placement[volume, k], [column, row, np.ones_like(row)])
        factor = model.predict(volume, placement[volume], anatomy=False).factor[k, row, column]
        expected, weight = model.template.at(tissue) * factor, weights[volume, k] ** 0.25
        residual = series.data[column, row, k, volume] - expected
        pixels = np.column_stack([column, row, k])
        return model.shading.equations(pixels, tissue, weight * expected, weight * residual)

    volumes = spread_out(np.sqrt(weights.mean(axis=1)), _SHADING_VOLUMES)
    draws = [(int(volume), rng.choice(bright, _SHADING_PIXELS // len(volumes)).T) for volume in volumes]
    return replace(model, shading=model.shading.improved(np.concatenate(in_threads(sample, draws))))


@kernel
def _add_regression(
    data: np.ndarray,
    anatomy: np.ndarray,
    change: np.ndarray,
    voxel: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    for k in range(len(data)):
        weight = np.float32(weights[k])
        for j in range(data.shape[1]):
            for i in range(data.shape[2]):
                x, y, at = (
                    anatomy[k, j, i] * change[k, j, i],
                    data[k, j, i] - anatomy[k, j, i],
                    voxel[k, j, i],
                )
                sums[at, 0] += weight * x * x
                sums[at, 1] += weight * x * y
                sums[at, 2] += weight * y * y
