"""A head that is a formula, so that a slice at any pose is exact and needs no interpolation."""

import numpy as np

from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.geometry import MM_AND_DEGREE, grid_points, matrix_from_pose, transform
from hmt_bids.core.images import Series
from hmt_bids.core.motion import SliceMotion

SHAPE = (36, 40, 18)
AFFINE = np.array([[4.0, 0, 0, -70], [0, 4, 0, -78], [0, 0, 5, -42], [0, 0, 0, 1]])
CENTRE = np.array([0.0, 0.0, -30.0])

_RNG = np.random.default_rng(7)
WAVES = _RNG.normal(size=(12, 3)) * [0.2, 0.2, 0.13]
PHASES = _RNG.uniform(0, 2 * np.pi, 12)


def head(points):
    """An ellipsoid with a soft edge, textured by plane waves."""
    radius = np.linalg.norm(points / [52, 62, 36], axis=-1)
    return 500 * (1 - np.tanh((radius - 1) * 7)) * (1 + 0.06 * np.sin(points @ WAVES.T + PHASES).sum(axis=-1))


def interleaved(n_volumes, multiband=1, tr=1.5):
    shots = SHAPE[2] // multiband
    offsets = np.argsort(np.r_[0:shots:2, 1:shots:2])[np.arange(SHAPE[2]) % shots] * tr / shots
    return Acquisition(offsets, np.arange(n_volumes) * tr, tr, 5.0, 80.0, 3.0)


def scan(acquisition, trajectory, noise=10.0, seed=0, tissue=lambda points, volume: head(points)):
    """A run and its true motion. ``trajectory`` gives millimetres and degrees for times (..., 1)."""
    times = acquisition.slice_times_s[..., None]
    poses = np.broadcast_to(trajectory(times), (*times.shape[:2], 6)) * MM_AND_DEGREE
    matrices, pixels = matrix_from_pose(poses, CENTRE), grid_points(SHAPE, AFFINE)
    data = np.empty((*SHAPE, acquisition.n_volumes), np.float32, order="F")
    for volume, k in np.ndindex(times.shape[:2]):
        data[:, :, k, volume] = tissue(transform(matrices[volume, k], pixels[:, :, k]), volume)
    data += np.random.default_rng(seed).normal(0, noise, data.shape)
    usable = np.ones(times.shape[:2], bool)
    return Series(data, AFFINE, acquisition, usable), SliceMotion(poses, CENTRE, 0 * usable, "truth", True)


def still(times):
    return np.zeros(6)


def swaying(times):
    return np.sin(times * [0.9, 0.7, 0.5, 1.1, 0.6, 0.8] + np.arange(6)) * [1, 1, 0.7, 2, 1.5, 1.5]


def errors_mm(motion, truth):
    """(volumes, slices): mean distances in the head, after joining the frames by their median difference."""
    estimated, true = motion.boldref_from_scanner, truth.boldref_from_scanner
    join = np.median(true @ np.linalg.inv(estimated), axis=(0, 1))
    points = np.c_[np.random.default_rng(0).uniform(-1, 1, (50, 3)) * [40, 45, 25], np.ones(50)].T
    return np.linalg.norm((join @ estimated - true) @ points, axis=-2).mean(axis=-1)
