"""A run with known motion and known activation.

The truth's frame is the head at rest in the scanner. The head's own images are in the T1w's world, a few
millimetres and degrees away from it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import gammainc

from hmt_bids.core.acquisition import Acquisition, PhaseEncoding
from hmt_bids.core.geometry import (
    MM_AND_DEGREE,
    grid_points,
    matrix_from_pose,
    rotation_matrix,
    transform,
    voxel_sizes,
)
from hmt_bids.core.images import Series, Volume
from hmt_bids.core.motion import SliceMotion, Status
from hmt_bids.core.slice_orders import SliceOrder
from hmt_bids.evaluation.echo_planar import EchoPlanar
from hmt_bids.evaluation.fieldmaps import FieldmapImage, scan_fieldmap
from hmt_bids.evaluation.fluctuations import Fluctuations
from hmt_bids.evaluation.head import Head, smoothed, values_at
from hmt_bids.evaluation.magnet import shimmed_magnet
from hmt_bids.evaluation.networks import Networks, draw_networks
from hmt_bids.evaluation.scanner import Excited
from hmt_bids.evaluation.scenarios import Scenario
from hmt_bids.evaluation.sequence import excited_at, sample_of, scan, scanner_from_slices
from hmt_bids.evaluation.trajectories import TRAJECTORIES, Movement, breathing, mouth_ml

PAPER_UNCORRECTED_MM = 4.5
BRAIN_SIGNAL = 1000.0
_BREATHING_HZ = 1.0

#: Balls of activation, as fractions of the brain's box: both hand areas, medial frontal and occipital cortex.
ACTIVE_SITES = np.array([[0.25, 0.47, 0.8], [0.75, 0.47, 0.8], [0.5, 0.66, 0.77], [0.44, 0.14, 0.6]])
#: Those of speech: the face's motor and the auditory cortex on both sides, and Broca's area.
SPEECH_SITES = np.array(
    [[0.14, 0.55, 0.66], [0.86, 0.55, 0.66], [0.12, 0.48, 0.5], [0.88, 0.48, 0.5], [0.17, 0.7, 0.53]]
)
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
    field_hz: np.ndarray | None = None  # likewise, with the head at rest
    network_maps: np.ndarray | None = None  # (i, j, k, network) likewise, as shares of the signal
    network_signals: np.ndarray | None = None  # (volumes, network), half-way through each volume's slices
    fieldmap: tuple[FieldmapImage, ...] = ()
    gain: float = 1.0  # the receiver's, which brings the brain to BRAIN_SIGNAL


def active_centres(head: Head, scenario: Scenario | None = None) -> np.ndarray:
    """World coordinates (sites, 3) of the activation that is planted by default."""
    low, high = head.brain_box
    sites = SPEECH_SITES if scenario and scenario.motion == "speech" else ACTIVE_SITES
    return low + sites * (high - low)


def simulate(
    head: Head,
    scenario: Scenario,
    seed: int,
    active: np.ndarray | None = None,
    networks: Networks | None = None,
    *,
    movement: Movement | None = None,
    fluctuations: Fluctuations | None = None,
    task: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Simulation:
    """Scan ``head``. ``active``, a mask or weights on its grid, replaces the default balls of activation.

    ``networks`` replace those that a scenario with a main field would draw, and ``fluctuations`` come on top of them.
    ``movement`` replaces the scenario's own. ``task`` gives the response at any times, in place of that to its blocks.
    """
    motion_rng, noise_rng, field_rng = np.random.default_rng(seed).spawn(3)
    low, high = head.brain_box
    centre = (low + high) / 2
    t1w_from_rest = matrix_from_pose(motion_rng.uniform(-3, 3, 6) * MM_AND_DEGREE, centre)
    affine = _slab(scenario, centre, high[2])
    acquisition = _acquisition(scenario)
    if active is None:
        active = _balls(head, active_centres(head, scenario))
    activation = Volume((active * head.brain.data).astype(np.float32), head.brain.affine)
    voxels = grid_points(scenario.shape, affine)
    brain = values_at(head.brain, transform(t1w_from_rest, voxels)) > 0.5

    pivot = centre - [0.0, 10.0, 60.0]
    breath = acquisition.per_slice(breathing(acquisition.excitation_times_s, scenario, motion_rng))
    mouth = acquisition.per_slice(mouth_ml(acquisition.excitation_times_s, scenario, motion_rng))
    movement = movement or TRAJECTORIES[scenario.motion]
    poses = _poses(scenario, movement, acquisition, voxels[brain], pivot, motion_rng)
    status = np.full(poses.shape[:2], Status.TRACKED, np.int8)
    motion = SliceMotion(poses, pivot, status, "truth", slice_level=True, t1w_from_boldref=t1w_from_rest)
    duration_s = scenario.n_volumes * scenario.repetition_time_s
    onsets = np.arange(scenario.block_s, duration_s, 2 * scenario.block_s)

    task = task or partial(task_response, scenario, onsets)
    response = scenario.activation * task(acquisition.slice_times_s)
    sample = sample_of(head, scenario, activation)
    epi = (
        _echo_planar(head, scenario, affine, t1w_from_rest, voxels[brain], networks, fluctuations, field_rng)
        if scenario.readout_s
        else None
    )
    # The chest is nearest to the lowest slices.
    breath_hz = _BREATHING_HZ * breath * np.linspace(1.0, 0.35, acquisition.n_slices)
    data = scan(head, sample, scenario, acquisition, affine, motion, response, epi, breath_hz, mouth)
    coil = _coil(voxels - centre, noise_rng) if scenario.realistic else np.ones(scenario.shape, np.float32)
    data *= coil[..., None]
    level = data[..., 0][brain].mean()
    data *= BRAIN_SIGNAL / level
    for volume in data.T:
        real, imaginary = (
            scenario.noise * BRAIN_SIGNAL * noise_rng.standard_normal((2, *volume.shape), np.float32)
        )
        volume[:] = np.hypot(volume + real, imaginary)

    series = Series(data, affine, acquisition, np.ones(poses.shape[:2], bool))
    truly_active = (values_at(activation, transform(t1w_from_rest, voxels)) > 0.5) & (scenario.activation > 0)
    simulation = Simulation(
        scenario,
        series,
        _t1w(head, scenario, noise_rng),
        motion,
        onsets,
        truly_active,
        brain,
        gain=BRAIN_SIGNAL / level,
    )
    return _with_field(simulation, epi, sample, coil / level, field_rng) if epi else simulation


def _echo_planar(
    head: Head,
    scenario: Scenario,
    affine: np.ndarray,
    t1w_from_rest: np.ndarray,
    brain: np.ndarray,
    networks: Networks | None,
    fluctuations: Fluctuations | None,
    rng: np.random.Generator,
) -> EchoPlanar:
    magnet = shimmed_magnet(head, t1w_from_rest, brain, max(2.0, 0.6 * scenario.voxel_mm[0]))
    networks = networks or draw_networks(head, scenario.networks, scenario.global_signal, rng)
    return EchoPlanar(
        magnet,
        networks,
        affine,
        scenario.shape,
        scenario.phase_encoding,
        scenario.readout_s,
        scenario.echo_time_s,
        fluctuations,
    )


def _with_field(
    simulation: Simulation, epi: EchoPlanar, sample: Excited, gain: np.ndarray, rng: np.random.Generator
) -> Simulation:
    """With the truth about the field and the networks, and a field map."""
    at_rest, acquisition = simulation.motion.t1w_from_boldref, simulation.series.acquisition
    assert at_rest is not None
    points, scenario = grid_points(epi.shape, epi.affine), simulation.scenario

    def image(readout: EchoPlanar, head_from_scanner: np.ndarray) -> np.ndarray:
        placed = head_from_scanner @ scanner_from_slices(epi.affine, acquisition.n_slices)
        slices = [
            readout.read_out(k, head_from_scanner, 0.0, 0.0, excited_at(sample, matrix))
            for k, matrix in enumerate(placed)
        ]
        return np.stack(slices, axis=-1) * gain

    maps = [Volume(each, epi.networks.affine) for each in np.moveaxis(epi.networks.maps, 3, 0)]
    return replace(
        simulation,
        field_hz=epi.magnet.field_at(points, at_rest),
        network_maps=np.stack([values_at(each, transform(at_rest, points)) for each in maps], axis=-1),
        network_signals=epi.networks.time_courses(
            acquisition.volume_onsets_s + acquisition.reference_offset_s(0.5)
        ),
        fieldmap=()
        if scenario.fieldmap == "none"
        else tuple(scan_fieldmap(scenario.fieldmap, epi, image, at_rest, scenario.motion_scale, rng)),
    )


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
    slices = scenario.shape[2]
    order = SliceOrder(scenario.slice_order, slices, slices // scenario.multiband, scenario.mirrored)
    offsets = order.offsets_s(scenario.repetition_time_s - scenario.delay_s)
    onsets = np.arange(scenario.n_volumes) * scenario.repetition_time_s
    flip = scenario.flip_angle_deg if scenario.realistic else None
    thickness_mm, tr_s = None if scenario.pulse else scenario.voxel_mm[2], scenario.repetition_time_s
    return Acquisition(offsets, onsets, tr_s, thickness_mm, flip, 3.0, phase_encoding(scenario))


def phase_encoding(scenario: Scenario) -> PhaseEncoding | None:
    axis, sign = "ij".index(scenario.phase_encoding[0]), -1 if "-" in scenario.phase_encoding else 1
    return PhaseEncoding(axis, sign, scenario.readout_s) if scenario.readout_s else None


def _balls(head: Head, centres: np.ndarray) -> np.ndarray:
    voxels = np.argwhere(head.brain.data)
    points = transform(head.brain.affine, voxels)
    mask = np.zeros(head.brain.data.shape, bool)
    for centre in centres:
        mask[tuple(voxels[np.linalg.norm(points - centre, axis=1) < ACTIVE_RADIUS_MM].T)] = True
    return mask


def _poses(
    scenario: Scenario,
    movement: Movement,
    acquisition: Acquisition,
    brain: np.ndarray,
    pivot: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    poses = movement(acquisition.excitation_times_s, scenario, rng) * MM_AND_DEGREE
    if scenario.motion == "smooth":
        points = brain[:: max(1, len(brain) // 300)]
        moved = [transform(matrix, points) for matrix in matrix_from_pose(poses, pivot)]
        poses *= PAPER_UNCORRECTED_MM / np.linalg.norm(moved - points, axis=-1).mean()
    return acquisition.per_slice(poses * scenario.motion_scale)


def task_response(scenario: Scenario, onsets: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The task's time course, with a plateau of 1."""

    since = times[..., None] - onsets
    if not scenario.realistic:
        return ((since >= 0) & (since < scenario.block_s)).sum(axis=-1).astype(float)
    return haemodynamic_response(since, scenario.block_s).sum(axis=-1)


def haemodynamic_response(since_s: np.ndarray, duration_s: float) -> np.ndarray:
    """The double-gamma response to a stimulus of that length. That to a long one has a plateau of 1."""

    def to_step(seconds: np.ndarray) -> np.ndarray:
        seconds = np.maximum(seconds, 0.0)
        return (gammainc(6, seconds) - gammainc(16, seconds) / 6) * 6 / 5

    return to_step(since_s) - to_step(since_s - duration_s)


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
