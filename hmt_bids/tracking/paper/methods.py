"""The methods of Chen et al.: volume to volume, slice to volume, and head motion tracking."""

from collections.abc import Callable

import numpy as np

from hmt_bids.core.geometry import MM_AND_DEGREE, matrix_from_pose, pose_from_matrix
from hmt_bids.core.images import Series, Volume
from hmt_bids.core.motion import SliceMotion, Status
from hmt_bids.core.progress import progress
from hmt_bids.core.settings import FitSettings
from hmt_bids.numerics.threads import in_threads
from hmt_bids.registration.coregistration import coregister
from hmt_bids.tracking.breathing import find_breathing
from hmt_bids.tracking.interpolation import interpolate_poses
from hmt_bids.tracking.paper.matching import COARSE, Matcher
from hmt_bids.tracking.particle_filter import Gaussian, equalised_weights, measurement_update, time_update

PARTICLES = 4000
HALF_STACK = 1  # h
CALIBRATION_SLICES = 70  # K
LEAST_SIGNAL_SHARE = 0.15
PIVOT_BELOW_BRAIN_MM = 60.0

Slices = list[tuple[int, int]]  # (volume, slice)


def track_against_t1w(series: Series, t1w: Volume, settings: FitSettings) -> SliceMotion:
    """``v2v``, ``s2v`` or ``hmt``, as ``settings.method`` says."""
    acquisition = series.acquisition
    mean = Volume(series.data[..., series.dummy_scans :].mean(axis=-1), series.affine)
    t1w_from_boldref = coregister(mean, t1w).t1w_from_boldref
    matcher = Matcher(series, mean, t1w, t1w_from_boldref, settings.similarity, settings.random_seed)
    centre = matcher.brain_centre
    volume_poses = None
    if settings.method == "hmt":
        poses, centre, measured = _hmt(series, matcher, settings)
    else:
        volume_poses = _v2v(series, matcher)
        poses = np.repeat(volume_poses, len(acquisition.groups), axis=0)
        measured = np.repeat(series.usable.any(axis=1), len(acquisition.groups))
        if settings.method == "s2v":
            poses = _s2v(series, matcher, poses)
    tracked = acquisition.per_slice(measured) & series.usable
    status = np.where(tracked, Status.TRACKED, Status.INTERPOLATED).astype(np.int8)
    by_slice = settings.method != "v2v"
    return SliceMotion(
        acquisition.per_slice(poses),
        centre,
        status,
        settings.method,
        by_slice,
        volume_level_poses=volume_poses,
        t1w_from_boldref=t1w_from_boldref,
        breathing=find_breathing(acquisition, poses if by_slice else poses[:: len(acquisition.groups)]),
    )


def _excitations(series: Series) -> list[Slices]:
    """The usable slices of every excitation, in time order."""
    return [
        [(volume, int(k)) for k in group if series.usable[volume, k]]
        for volume in range(series.acquisition.n_volumes)
        for group in series.acquisition.groups
    ]


def _each(fit: Callable[[int], np.ndarray], count: int, description: str) -> np.ndarray:
    batches = [range(start, min(start + 32, count)) for start in range(0, count, 32)]
    return np.concatenate([in_threads(fit, batch) for batch in progress(batches, description)])


def _v2v(series: Series, matcher: Matcher) -> np.ndarray:
    """Eq. 3. The simplex is restarted once, since it starts far from a head that has moved."""

    def fit(volume: int) -> np.ndarray:
        slices = [(volume, int(k)) for k in np.flatnonzero(series.usable[volume])]
        pose = np.zeros(6)
        for _ in range(2 if slices else 0):
            pose = matcher.best_pose(slices, pose, matcher.brain_centre)
        return pose

    poses = _each(fit, series.acquisition.n_volumes, "Registering volumes")
    return interpolate_poses(series.acquisition.volume_onsets_s, poses, series.usable.sum(axis=1) > 0)


def _s2v(series: Series, matcher: Matcher, starts: np.ndarray) -> np.ndarray:
    """Eq. 4, from each volume's pose. A slice of pure noise has nothing to match, and keeps that pose."""
    excitations = _excitations(series)
    signal = _signal_shares(series, matcher.signal_threshold)

    def fit(t: int) -> np.ndarray:
        if not any(signal[pair] > 0.01 for pair in excitations[t]):
            return starts[t]
        return matcher.best_pose(excitations[t], starts[t], matcher.brain_centre)

    return _each(fit, len(starts), "Registering slices")


def _signal_shares(series: Series, threshold: float) -> np.ndarray:
    """(volumes, slices): the share of each slice's pixels above the threshold."""
    return np.array([(volume > threshold).mean(axis=(1, 2)) for volume in series.data.T])


def screen(shares: np.ndarray) -> np.ndarray:
    """The 15% rule. Where a small head in a wide field of view would lose most slices, the bar is lowered."""
    return shares >= min(LEAST_SIGNAL_SHARE, 0.6 * float(np.percentile(shares, 90)))


def _hmt(
    series: Series, matcher: Matcher, settings: FitSettings
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Poses (excitations, 6), their rotation centre, and which of them were measured."""
    excitations = _excitations(series)
    strong = screen(_signal_shares(series, matcher.signal_threshold))
    measured = np.array([any(strong[pair] for pair in slices) for slices in excitations])
    stacks = [
        [pair for slices in excitations[max(t - HALF_STACK, 0) : t + HALF_STACK + 1] for pair in slices]
        if measured[t]
        else []
        for t in range(len(excitations))
    ]
    rng = np.random.default_rng(settings.random_seed)
    particles = settings.particles or PARTICLES

    first = series.dummy_scans * len(series.acquisition.groups)
    opening = stacks[first : first + CALIBRATION_SLICES]
    centre = matcher.brain_centre
    poses = _filter(matcher, opening, centre, np.diag(MM_AND_DEGREE**2), particles, rng)
    steps = np.flatnonzero([bool(stack) for stack in opening])
    matrices = matrix_from_pose(poses[steps], centre)
    centre = rotation_centre(matrices, prior=centre - [0.0, 0.0, PIVOT_BELOW_BRAIN_MM])
    step_covariance = motion_covariance(pose_from_matrix(matrices, centre), steps)

    poses = _filter(matcher, stacks, centre, step_covariance, particles, rng)
    return interpolate_poses(series.acquisition.excitation_times_s, poses, measured), centre, measured


def _filter(
    matcher: Matcher,
    stacks: list[Slices],
    centre: np.ndarray,
    step_covariance: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Algorithm 1. An empty stack stands for a screened slice, over which the random walk only widens."""
    first = next((stack for stack in stacks if stack), None)
    start = matcher.best_pose(first, np.zeros(6), centre) if first else np.zeros(6)
    belief = Gaussian(start, step_covariance)
    poses = []
    for stack in progress(stacks, "Tracking slices"):
        if stack:
            particles = belief.draw(count, rng)
            scores = matcher.scores(matcher.samples(stack, COARSE), particles, centre, COARSE)
            posterior = measurement_update(particles, equalised_weights(scores))
            belief = Gaussian(matcher.best_pose(stack, posterior.mean, centre), posterior.covariance)
        poses.append(belief.mean)
        belief = time_update(belief, step_covariance)
    return np.array(poses)


def rotation_centre(matrices: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Eq. 10: the point that rigid matrices (n, 4, 4) move least.

    The head's mean displacement is taken out, since the first slices need not lie at the run's mean pose.
    Turns about one axis leave the point free along it, and small ones leave it free altogether, so it is
    drawn toward ``prior`` as if known to 30 mm against shifts known to 1 mm.
    """
    if len(matrices) < 2:
        return prior
    lever = np.eye(3) - matrices[:, :3, :3]
    shift = matrices[:, :3, 3] - lever @ prior
    lever, shift = (lever - lever.mean(axis=0)).reshape(-1, 3), (shift - shift.mean(axis=0)).ravel()
    return prior + np.linalg.solve(lever.T @ lever + np.eye(3) / 30.0**2, lever.T @ shift)


def motion_covariance(poses: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Eq. 11, for poses measured at the given excitations. A floor of 0.05 mm and degrees keeps it full rank."""
    moves = np.diff(poses, axis=0) / np.sqrt(np.diff(steps))[:, None]
    return moves.T @ moves / max(len(moves), 1) + np.diag((0.05 * MM_AND_DEGREE) ** 2)
