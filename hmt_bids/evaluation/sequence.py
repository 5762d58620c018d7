"""The simulated sequence: each slice in its turn is excited, and read out at the head's pose."""

import numpy as np
from scipy import ndimage

from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.core.images import Volume
from hmt_bids.core.motion import SliceMotion
from hmt_bids.evaluation import pulses, scanner
from hmt_bids.evaluation.echo_planar import EchoPlanar
from hmt_bids.evaluation.head import Head, smoothed
from hmt_bids.evaluation.scenarios import Scenario
from hmt_bids.numerics.threads import in_threads


def sample_of(head: Head, scenario: Scenario, activation: Volume) -> scanner.Excited:
    """The head at rest and in its steady state, for a slice whose frame is the head's world."""
    # Rays lie half a pixel apart, so the tissue is smoothed just enough for them to sample it.
    tissue = np.ascontiguousarray(smoothed(head.t2w, np.hypot(scenario.blur_mm, scenario.voxel_mm[0] / 7)))
    active = np.ascontiguousarray(activation.data)
    reach = 2 * np.ceil(max(scenario.voxel_mm) / voxel_sizes(head.t2w.affine)).astype(int) + 1
    near = ndimage.maximum_filter((tissue > 1e-3 * tissue.max()) + active, reach).astype(np.float32)
    depths = np.linspace(-1, 1, scanner.PROFILE_STEPS + 2)[1:-1] * scanner.PROFILE_REACH
    weights = np.sin(np.radians(scenario.flip_angle_deg) * scanner.slice_profile(depths))
    if scenario.pulse:
        depths, weights = pulses.DEPTHS, pulses.Profile.of(scenario).weights()
    steady, tissue_from_head = np.zeros((0, 0, 0), np.float32), np.linalg.inv(head.t2w.affine)
    return scanner.Excited(tissue, active, near, 0.0, tissue_from_head, steady, np.eye(4), depths, weights)


def excited_at(sample: scanner.Excited, head_from_slice: np.ndarray) -> scanner.Excited:
    return sample._replace(tissue_from_slice=sample.tissue_from_slice @ head_from_slice)


def scanner_from_slices(affine: np.ndarray, count: int) -> np.ndarray:
    """(slices, 4, 4): from a column, a row and the depth within each slice."""
    at_slice = np.tile(np.eye(4), (count, 1, 1))
    at_slice[:, 2, 3] = np.arange(count)
    return affine @ at_slice


def scan(
    head: Head,
    sample: scanner.Excited,
    scenario: Scenario,
    acquisition: Acquisition,
    affine: np.ndarray,
    motion: SliceMotion,
    response: np.ndarray,
    epi: EchoPlanar | None,
    breath_hz: np.ndarray,
    mouth_ml: np.ndarray,
) -> np.ndarray:
    """The noiseless series. Without ``epi`` it is undistorted.

    ``response``, ``breath_hz`` and ``mouth_ml`` are (volumes, slices).
    """
    assert motion.t1w_from_boldref is not None
    head_from_scanner = motion.t1w_from_boldref @ motion.boldref_from_scanner
    rest = motion.t1w_from_boldref @ affine
    planes, order = scanner_from_slices(affine, acquisition.n_slices), np.concatenate(acquisition.groups)
    data = np.zeros((*scenario.shape, scenario.n_volumes), np.float32, order="F")
    relaxation, tr_s = _relaxation(head), scenario.repetition_time_s

    profile = pulses.Profile.of(scenario) if scenario.pulse else None
    sample = sample._replace(weights=np.ones_like(sample.weights)) if profile else sample

    def scan_volumes(span: slice) -> None:
        spins: scanner.Magnetisation | pulses.FineMagnetisation | None = None
        if profile:
            spins = pulses.FineMagnetisation(
                relaxation, Volume(sample.near, head.t2w.affine), scenario, rest, profile
            )
        elif scenario.realistic:
            spins = scanner.Magnetisation(relaxation, scenario.shape, rest, scenario.flip_angle_deg, tr_s)
        # Some seconds of pulses bring the spins to their steady state.
        for volume in range(span.start - int(np.ceil((16.0 if profile else 10.0) / tr_s)), span.stop):
            for k in order:
                pose = head_from_scanner[volume, k] if volume >= 0 else head_from_scanner[0, order[0]]
                time_s = volume * tr_s + acquisition.slice_offsets_s[k]
                excited = excited_at(sample, pose @ planes[k])
                if spins:
                    found_from_slice = spins.excite(pose @ planes[k], time_s)
                    excited = excited._replace(magnetisation=spins.found, cell_from_slice=found_from_slice)
                if volume < span.start:
                    continue
                excited = excited._replace(response=response[volume, k])
                if epi:
                    data[:, :, k, volume] = epi.read_out(
                        k, pose, time_s, breath_hz[volume, k], excited, mouth_ml[volume, k]
                    )
                else:
                    scanner.read_out(excited, data[:, :, k, volume])

    in_threads(
        scan_volumes, [slice(v, min(v + 60, scenario.n_volumes)) for v in range(0, scenario.n_volumes, 60)]
    )
    return data


def _relaxation(head: Head) -> Volume:
    """1/T1 - 1/s, from the T1w's contrast: T1 is 0.85 s in white matter and 4 s in fluid."""
    fluid, white = np.percentile(head.t1w.data[head.brain.data], [1, 90])
    brightness = np.clip((smoothed(head.t1w, 1.0) - fluid) / (white - fluid), 0.0, 1.0)
    return Volume(
        np.interp(brightness, [0.0, 0.55, 1.0], 1 / np.array([4.0, 1.35, 0.85])) - 1, head.t1w.affine
    )
