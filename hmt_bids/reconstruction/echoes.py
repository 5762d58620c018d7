"""T2* from several echoes, and the weights that combine them with the best BOLD contrast (Posse et al. 1999)."""

import numpy as np

#: In seconds. Nothing shorter is left by the first echo, and anything longer hardly decays by the last.
_SHORTEST_T2STAR_S, _LONGEST_T2STAR_S = 0.002, 0.5
_ROUNDS = 3


def fit_t2star(images: np.ndarray, echo_times_s: np.ndarray) -> np.ndarray:
    """In seconds, from (echoes, ...) in the order of their times, by a line through the logarithms.

    A logarithm's variance is the noise's over the squared signal. Weighted by that, with the signal that the fit
    predicts, an echo that has sunk into the noise hardly counts.
    """
    signals = np.maximum(np.moveaxis(images, 0, -1).astype(float), 1e-6 * np.abs(images).max() + 1e-30)
    losses = np.log(signals[..., :1] / signals)
    delays_s = echo_times_s - echo_times_s[0]
    precisions = signals**2
    for _ in range(_ROUNDS):
        precisions /= precisions.sum(axis=-1, keepdims=True)
        centred_s = delays_s - (precisions @ delays_s)[..., None]
        rates = np.sum(precisions * centred_s * losses, axis=-1) / np.sum(precisions * centred_s**2, axis=-1)
        rates = np.clip(rates, 1 / _LONGEST_T2STAR_S, 1 / _SHORTEST_T2STAR_S)
        precisions = np.exp(-2 * rates[..., None] * delays_s)
    return (1 / rates).astype(np.float32)


def echo_weights(t2star_s: np.ndarray, echo_times_s: np.ndarray) -> np.ndarray:
    """(echoes, ...), which sum to 1. Each is as large as the echo's response to a change of T2*."""
    rates = 1 / np.maximum(t2star_s, _SHORTEST_T2STAR_S, dtype=float)
    responses = np.array([time_s * np.exp(-time_s * rates) for time_s in echo_times_s])
    return (responses / responses.sum(axis=0)).astype(np.float32)


def shows_decay(t2star_s: np.ndarray) -> bool:
    """Of the brain's voxels, which all lose signal between echoes unless those are mislabelled or scaled apart."""
    return bool(np.median(t2star_s) < _LONGEST_T2STAR_S)
