"""Simulated field maps of each kind that BIDS knows. The head lies a little differently in each than in the run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hmt_bids.core.geometry import MM_AND_DEGREE, grid_points, matrix_from_pose
from hmt_bids.evaluation.echo_planar import EchoPlanar

_LABELS = {"j-": "AP", "j": "PA", "i-": "RL", "i": "LR"}
#: Of the names of all images that may be simulated.
ENDINGS = (
    *(f"dir-{label}_epi" for label in _LABELS.values()),
    *("phasediff", "phase1", "phase2", "fieldmap", "magnitude", "magnitude1", "magnitude2"),
)

_ECHO_TIMES_S = (0.00492, 0.00738)
_NOISE = 0.015  # of the brain's signal
_MM_DEG_FROM_RUN, _MM_DEG_WITHIN_PAIR = 0.7, 0.15

#: From a readout and the head's pose, a noiseless volume (i, j, k) in which the brain is about 1.
Imager = Callable[[EchoPlanar, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class FieldmapImage:
    ending: str  # of its name, such as "dir-AP_epi"
    data: np.ndarray  # on the run's grid
    sidecar: dict[str, Any]


def scan_fieldmap(
    kind: str,
    epi: EchoPlanar,
    image: Imager,
    head_from_rest: np.ndarray,
    motion_scale: float,
    rng: np.random.Generator,
) -> list[FieldmapImage]:
    def moved(matrix: np.ndarray, mm_deg: float) -> np.ndarray:
        return matrix @ matrix_from_pose(
            motion_scale * rng.normal(0, mm_deg, 6) * MM_AND_DEGREE, epi.magnet.centre
        )

    def noisy(signal: np.ndarray) -> np.ndarray:
        return 1000 * (signal + _NOISE * (rng.normal(size=signal.shape) + 1j * rng.normal(size=signal.shape)))

    pose = moved(head_from_rest, _MM_DEG_FROM_RUN)
    epi = replace(epi, networks=replace(epi.networks, maps=0 * epi.networks.maps), fluctuations=None)
    if kind == "pepolar":
        axis = epi.phase_encoding[0]
        return [
            FieldmapImage(
                f"dir-{_LABELS[direction]}_epi",
                np.abs(noisy(image(replace(epi, phase_encoding=direction, echo_time_s=0.0), at))),
                {"PhaseEncodingDirection": direction, "TotalReadoutTime": epi.readout_s},
            )
            for direction, at in ((f"{axis}-", pose), (axis, moved(pose, _MM_DEG_WITHIN_PAIR)))
        ]

    points = grid_points(epi.shape, epi.affine)
    field_hz, coil_phase = epi.magnet.field_at(points, pose), points @ rng.normal(0, 0.02, 3)
    first, second = (
        noisy(
            image(replace(epi, readout_s=0.0, echo_time_s=time_s), pose)
            * np.exp(1j * (coil_phase + 2 * np.pi * field_hz * time_s))
        )
        for time_s in _ECHO_TIMES_S
    )
    if kind == "fieldmap":
        measured = field_hz + np.angle(
            second / first / np.exp(2j * np.pi * field_hz * np.ptp(_ECHO_TIMES_S))
        ) / (2 * np.pi * np.ptp(_ECHO_TIMES_S))
        return [
            FieldmapImage("fieldmap", measured, {"Units": "Hz"}),
            FieldmapImage("magnitude", np.abs(first), {}),
        ]
    magnitudes = [FieldmapImage(f"magnitude{n}", np.abs(echo), {}) for n, echo in ((1, first), (2, second))]
    if kind == "phasediff":
        times = {"EchoTime1": _ECHO_TIMES_S[0], "EchoTime2": _ECHO_TIMES_S[1]}
        return [
            FieldmapImage("phasediff", np.rint(np.angle(second / first) * 4096 / np.pi), times),
            *magnitudes,
        ]
    return magnitudes + [
        FieldmapImage(f"phase{n}", np.angle(echo), {"EchoTime": time_s, "Units": "rad"})
        for n, echo, time_s in zip((1, 2), (first, second), _ECHO_TIMES_S, strict=True)
    ]
