"""A run with known motion and known activation.

The truth's frame is the head at rest in the scanner. The head's own images are in the T1w's world, a few
millimetres and degrees away from it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.special import gammainc

from hmt_bids.acquisition import Acquisition
from hmt_bids.evaluation import scanner
from hmt_bids.evaluation.head import Head, smoothed, values_at
from hmt_bids.evaluation.scenarios import Scenario
from hmt_bids.evaluation.trajectories import TRAJECTORIES
from hmt_bids.geometry import (
    MM_AND_DEGREE,
    grid_points,
    matrix_from_pose,
    rotation_matrix,
    transform,
    voxel_sizes,
)
from hmt_bids.images import Series, Volume
from hmt_bids.motion import SliceMotion, Status
from hmt_bids.numerics.threads import in_threads

PAPER_UNCORRECTED_MM = 4.5
BRAIN_SIGNAL = 1000.0

#: Balls of activation, as fractions of the brain's box: both hand areas, medial frontal and occipital cortex.
ACTIVE_SITES = np.array([[0.25, 0.47, 0.8], [0.75, 0.47, 0.8], [0.5, 0.66, 0.77], [0.44, 0.14, 0.6]])
ACTIVE_RADIUS_MM = 11.0


@dataclass(frozen=True, eq=False)
class Simulation:
    scenario: Scenario
    series: Series
    t1w: Volume
    motion: SliceMotion  # the truth, with ``t1w_from_boldref``
    block_onsets_s: np.ndarray  # of the task; each lasts ``scenario.block_s``
    active: np.ndarray  # (i, j, k) on the series' grid, in the truth's frame
    brain: np.ndarray  # likewise


def active_centres(head: Head) -> np.ndarray:
    """World coordinates (sites, 3) of the activation that is planted by default."""
    low, high = head.brain_box
    return low + ACTIVE_SITES * (high - low)


def simulate(head: Head, scenario: Scenario, seed: int, active: np.ndarray | None = None) -> Simulation:
    """Scan ``head``. ``active``, a mask on its grid, replaces the default balls of activation."""
    motion_rng, noise_rng = np.random.default_rng(seed).spawn(2)
    low, high = head.brain_box
    centre = (low + high) / 2
    t1w_from_rest = matrix_from_pose(motion_rng.uniform(-3, 3, 6) * MM_AND_DEGREE, centre)
    affine = _slab(scenario, centre, high[2])
    acquisition = _acquisition(scenario)
    if active is None:
        active = _balls(head)
    activation = Volume((active & head.brain.data).astype(np.float32), head.brain.affine)
    voxels = grid_points(scenario.shape, affine)
    brain = values_at(head.brain, transform(t1w_from_rest, voxels)) > 0.5

    pivot = centre - [0.0, 10.0, 60.0]
    poses = _poses(scenario, acquisition, voxels[brain], pivot, motion_rng)
    status = np.full(poses.shape[:2], Status.TRACKED, np.int8)
    motion = SliceMotion(poses, pivot, status, "truth", slice_level=True, t1w_from_boldref=t1w_from_rest)
    duration_s = scenario.n_volumes * scenario.repetition_time_s
    onsets = np.arange(scenario.block_s, duration_s, 2 * scenario.block_s)

    response = scenario.activation * _response(scenario, onsets, acquisition.slice_times_s)
    data = _scan(head, scenario, acquisition, affine, motion, activation, response)
    if scenario.realistic:
        data *= _coil(voxels - centre, noise_rng)[..., None]
    data *= BRAIN_SIGNAL / data[..., 0][brain].mean()
    for volume in data.T:
        real, imaginary = (
            scenario.noise * BRAIN_SIGNAL * noise_rng.standard_normal((2, *volume.shape), np.float32)
        )
        volume[:] = np.hypot(volume + real, imaginary)

    series = Series(data, affine, acquisition, np.ones(poses.shape[:2], bool))
    truly_active = (values_at(activation, transform(t1w_from_rest, voxels)) > 0.5) & (scenario.activation > 0)
    return Simulation(scenario, series, _t1w(head, scenario, noise_rng), motion, onsets, truly_active, brain)


def _slab(scenario: Scenario, centre: np.ndarray, top_mm: float) -> np.ndarray:
    """The EPI's affine: centred on the brain, or reaching up to its top where it cannot cover it."""
    tilt = np.radians([-12.0, 2.0, 3.0]) if scenario.realistic else np.zeros(3)
    affine = np.eye(4)
    affine[:3, :3] = rotation_matrix(tilt) * scenario.voxel_mm
    half_height = scenario.shape[2] * scenario.voxel_mm[2] / 2
    middle = np.array([centre[0], centre[1], max(centre[2], top_mm - half_height)])
    affine[:3, 3] = middle - affine[:3, :3] @ (np.array(scenario.shape) - 1) / 2
    return affine


def _acquisition(scenario: Scenario) -> Acquisition:
    shots = scenario.shape[2] // scenario.multiband
    place_in_order = np.argsort(np.r_[0:shots:2, 1:shots:2])
    offsets = place_in_order[np.arange(scenario.shape[2]) % shots] * scenario.repetition_time_s / shots
    onsets = np.arange(scenario.n_volumes) * scenario.repetition_time_s
    flip = scenario.flip_angle_deg if scenario.realistic else None
    return Acquisition(offsets, onsets, scenario.repetition_time_s, scenario.voxel_mm[2], flip, 3.0)


def _balls(head: Head) -> np.ndarray:
    voxels = np.argwhere(head.brain.data)
    points = transform(head.brain.affine, voxels)
    mask = np.zeros(head.brain.data.shape, bool)
    for centre in active_centres(head):
        mask[tuple(voxels[np.linalg.norm(points - centre, axis=1) < ACTIVE_RADIUS_MM].T)] = True
    return mask


def _poses(
    scenario: Scenario,
    acquisition: Acquisition,
    brain: np.ndarray,
    pivot: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    poses = TRAJECTORIES[scenario.motion](acquisition.excitation_times_s, scenario, rng) * MM_AND_DEGREE
    if scenario.motion == "smooth":
        points = brain[:: max(1, len(brain) // 300)]
        moved = [transform(matrix, points) for matrix in matrix_from_pose(poses, pivot)]
        poses *= PAPER_UNCORRECTED_MM / np.linalg.norm(moved - points, axis=-1).mean()
    return acquisition.per_slice(poses * scenario.motion_scale)


def _response(scenario: Scenario, onsets: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The task's time course, with a plateau of 1."""

    def step(since: np.ndarray) -> np.ndarray:
        if not scenario.realistic:
            return (since >= 0).astype(float)
        since = np.maximum(since, 0.0)
        return (gammainc(6, since) - gammainc(16, since) / 6) * 6 / 5  # the double-gamma response, integrated

    since = times[..., None] - onsets
    return (step(since) - step(since - scenario.block_s)).sum(axis=-1)


def _relaxation(head: Head) -> Volume:
    """1/T1 - 1/s, from the T1w's contrast: T1 is 0.85 s in white matter and 4 s in fluid."""
    fluid, white = np.percentile(head.t1w.data[head.brain.data], [1, 90])
    brightness = np.clip((smoothed(head.t1w, 1.0) - fluid) / (white - fluid), 0.0, 1.0)
    return Volume(
        np.interp(brightness, [0.0, 0.55, 1.0], 1 / np.array([4.0, 1.35, 0.85])) - 1, head.t1w.affine
    )


def _scan(
    head: Head,
    scenario: Scenario,
    acquisition: Acquisition,
    affine: np.ndarray,
    motion: SliceMotion,
    activation: Volume,
    response: np.ndarray,
) -> np.ndarray:
    """The noiseless series."""
    assert motion.t1w_from_boldref is not None
    # Rays lie half a pixel apart, so the tissue is smoothed just enough for them to sample it.
    tissue = np.ascontiguousarray(smoothed(head.t2w, np.hypot(scenario.blur_mm, scenario.voxel_mm[0] / 7)))
    active = np.ascontiguousarray(activation.data)
    reach = 2 * np.ceil(max(scenario.voxel_mm) / voxel_sizes(head.t2w.affine)).astype(int) + 1
    near = ndimage.maximum_filter((tissue > 1e-3 * tissue.max()) + active, reach).astype(np.float32)
    depths = np.linspace(-1, 1, scanner.PROFILE_STEPS + 2)[1:-1] * scanner.PROFILE_REACH
    weights = np.sin(np.radians(scenario.flip_angle_deg) * scanner.slice_profile(depths))
    at_slice = np.tile(np.eye(4), (acquisition.n_slices, 1, 1))
    at_slice[:, 2, 3] = np.arange(acquisition.n_slices)
    world_from_slice = motion.t1w_from_boldref @ motion.boldref_from_scanner @ affine @ at_slice
    tissue_from_slice = np.linalg.inv(head.t2w.affine) @ world_from_slice
    order = np.concatenate(acquisition.groups)
    before_start = motion.t1w_from_boldref @ motion.boldref_from_scanner[0, order[0]] @ affine @ at_slice
    data = np.zeros((*scenario.shape, scenario.n_volumes), np.float32, order="F")
    relaxation, tr_s = _relaxation(head), scenario.repetition_time_s

    def scan_volumes(span: slice) -> None:
        found, cell_from_world = np.zeros((0, 0, 0), np.float32), np.eye(4)
        if scenario.realistic:
            rest = motion.t1w_from_boldref @ affine
            spins = scanner.Magnetisation(relaxation, scenario.shape, rest, scenario.flip_angle_deg, tr_s)
            found, cell_from_world = spins.found, np.linalg.inv(spins.world_from_cell)
        # Ten seconds of pulses bring the spins to their steady state.
        for volume in range(span.start - int(np.ceil(10.0 / tr_s)), span.stop):
            for k in order:
                placed = world_from_slice[volume, k] if volume >= 0 else before_start[k]
                if scenario.realistic:
                    spins.excite(placed, volume * tr_s + acquisition.slice_offsets_s[k])
                if volume >= span.start:
                    scanner.read_out(
                        tissue, active, near, response[volume, k], tissue_from_slice[volume, k],
                        found, cell_from_world @ placed, depths, weights, data[:, :, k, volume],
                    )  # fmt: skip

    in_threads(
        scan_volumes, [slice(v, min(v + 60, scenario.n_volumes)) for v in range(0, scenario.n_volumes, 60)]
    )
    return data


def _coil(offsets_mm: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Receive sensitivity, fixed in the scanner: brighter toward the rim, and toward one side."""
    rim = (offsets_mm[..., :2] ** 2).sum(axis=-1) / 90.0**2
    return np.exp(0.25 * rim + offsets_mm @ rng.normal(0.0, 0.12, 3) / 90.0).astype(np.float32)


def _t1w(head: Head, scenario: Scenario, rng: np.random.Generator) -> Volume:
    steps = np.array(scenario.t1w_voxel_mm) / voxel_sizes(head.t1w.affine)
    affine = head.t1w.affine @ np.diag([*steps, 1.0])
    shape = tuple((np.array(head.t1w.data.shape) / steps).astype(int))
    source = Volume(smoothed(head.t1w, 0.35 * max(min(scenario.t1w_voxel_mm) - 1.0, 0.0)), head.t1w.affine)
    data = values_at(source, grid_points(shape, affine))
    real, imaginary = (
        0.02 * head.t1w.data[head.brain.data].mean() * rng.standard_normal((2, *shape), np.float32)
    )
    return Volume(np.hypot(data + real, imaginary).astype(np.float32), affine)
