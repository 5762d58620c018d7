"""What a run's regression says of responses, once the brain's own signal and rigid movement are allowed for."""

import numpy as np

from hmt_bids.model.field_fit.parts import GAIN, FieldGeometry
from hmt_bids.model.field_fit.regression import Regression
from hmt_bids.numerics.compiled import inlined, kernel

#: Residuals are correlated in space and time, so they hold this much less information than white noise.
_INFLATION = 2
#: A cell's own change of signal, as a share. Brain activity and pulsation change the signal, and move nothing.
_GAIN_NOISE = 0.01
_BLOCK = 512  # cells that are worked on together, in the cache


class Likelihood:
    """Of responses. Any rigid movement is free, since it is the poses' to explain."""

    def __init__(
        self, regression: Regression, geometry: FieldGeometry, current: np.ndarray, patterns: np.ndarray
    ) -> None:
        """``current`` is the response that the model had while the residuals were summed.

        ``patterns`` (n, k, j, i) are gains that come and go by themselves, at their usual size.
        """
        scale = np.float32(1 / (_INFLATION * regression.variance))
        image, self.poses = regression.image * scale, regression.poses.astype(np.float32)
        products = regression.products * scale
        products += [_information_times(poses, image, current) for poses in self.poses]
        coupling = image[GAIN] / (image[GAIN, GAIN] + np.float32(1 / _INFLATION / _GAIN_NOISE**2))
        products -= coupling * products[:, :, GAIN, None]
        self.image = image - coupling[:, None] * image[GAIN]

        free = np.zeros_like(current)
        free[:, :GAIN] = geometry.motions[0]
        weighted = _information_times(np.eye(6, dtype=np.float32), self.image, free).reshape(6, -1)
        self._free = free.reshape(6, -1)
        inverse = np.linalg.pinv(self._free.astype(float) @ weighted.T, 1e-9)
        self._projector = (inverse @ weighted).astype(np.float32)
        patterns = patterns * np.float32(np.sqrt(_INFLATION))
        self._patterns = patterns.reshape(len(patterns), image[0, 0].size)
        weighted = (self.image[:, GAIN] * patterns[:, None]).reshape(len(patterns), self._free.shape[1])
        weighted -= weighted @ self._free.T @ self._projector
        among = self._along_patterns(weighted) + np.eye(len(patterns), dtype=np.float32)
        self._pattern_projector = np.linalg.inv(among.astype(float)).astype(np.float32) @ weighted
        self.products = np.array([self._without_free(each) for each in products])
        self.squares = regression.squares * float(scale)

    def _without_free(self, gradient: np.ndarray) -> np.ndarray:
        """It may overwrite ``gradient``."""
        rows = gradient.reshape(6, -1)
        _project_out(self._free, self._projector, rows)
        rows -= self._along_patterns(rows) @ self._pattern_projector
        return rows.reshape(gradient.shape)

    def _along_patterns(self, rows: np.ndarray) -> np.ndarray:
        return rows[:, GAIN * self._patterns.shape[1] :] @ self._patterns.T

    def times(self, poses: np.ndarray, response: np.ndarray) -> np.ndarray:
        """The information matrix, of a half with these ``poses``, times a response."""
        return self._without_free(_information_times(poses, self.image, response))


def _information_times(poses: np.ndarray, image: np.ndarray, response: np.ndarray) -> np.ndarray:
    """``(poses ⊗ image) · response``, cell by cell."""
    out = np.empty_like(response, order="C")
    _multiply(poses, image.reshape(4, 4, -1), response.reshape(6, 4, -1), out.reshape(6, 4, -1))
    return out


@kernel
def _multiply(poses: np.ndarray, image: np.ndarray, response: np.ndarray, out: np.ndarray) -> None:
    mixed = np.empty((4, _BLOCK), np.float32)
    for start in range(0, image.shape[2], _BLOCK):
        count = min(_BLOCK, image.shape[2] - start)
        for a in range(6):
            for y in range(4):
                _weighted_rows(poses[a], response.reshape(6, -1), y * image.shape[2] + start, count, mixed[y])
            for x in range(4):
                result = out[a, x, start:]
                i0, i1 = image[x, 0, start:], image[x, 1, start:]
                i2, i3 = image[x, 2, start:], image[x, 3, start:]
                for n in range(count):
                    result[n] = (
                        i0[n] * mixed[0, n] + i1[n] * mixed[1, n] + i2[n] * mixed[2, n] + i3[n] * mixed[3, n]
                    )


@inlined
def _weighted_rows(weights: np.ndarray, rows: np.ndarray, start: int, count: int, out: np.ndarray) -> None:
    """Of six rows, from a column on."""
    w0, w1, w2, w3, w4, w5 = weights
    r0, r1, r2 = rows[0, start:], rows[1, start:], rows[2, start:]
    r3, r4, r5 = rows[3, start:], rows[4, start:], rows[5, start:]
    for n in range(count):
        out[n] = w0 * r0[n] + w1 * r1[n] + w2 * r2[n] + w3 * r3[n] + w4 * r4[n] + w5 * r5[n]


@kernel
def _project_out(free: np.ndarray, projector: np.ndarray, rows: np.ndarray) -> None:
    """``rows -= rows @ free.T @ projector``. BLAS is slow at such thin products."""
    size, along, removed = rows.shape[1], np.zeros((6, 6)), np.empty(_BLOCK, np.float32)
    for start in range(0, size, _BLOCK):
        for a in range(6):
            for b in range(6):
                own, other, total = rows[a, start:], free[b, start:], np.float32(0)
                for n in range(min(_BLOCK, size - start)):
                    total += own[n] * other[n]
                along[a, b] += total
    weights = along.astype(np.float32)
    for start in range(0, size, _BLOCK):
        count = min(_BLOCK, size - start)
        for a in range(6):
            _weighted_rows(weights[a], projector, start, count, removed)
            own = rows[a, start:]
            for n in range(count):
                own[n] -= removed[n]
