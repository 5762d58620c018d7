"""The simulated acquisitions. Pure data, so that the command line can list them without loading numpy."""

from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Pulse:
    """A windowed sinc, and how else the scan differs from its sidecar, which then has no ``SliceThickness``."""

    width: float  # the flip profile's full width at half maximum, in slice spacings
    time_bandwidth: float = 4.0
    apodisation: float = 0.46  # Hamming's; 0 leaves the side lobes
    flip_share: float = 1.0  # the true flip over the stated one
    flip_spread: float = (
        0.15  # how much weaker it is far from the head's middle; there it is 1.5 times as much stronger
    )
    t1_share: float = 1.0  # of the usual T1s


@dataclass(frozen=True)
class Scenario:
    name: str
    motion: str  # a key of ``trajectories.TRAJECTORIES``
    shape: tuple[int, int, int] = (64, 64, 36)
    n_volumes: int = 120
    voxel_mm: tuple[float, float, float] = (3.2, 3.2, 3.5)
    repetition_time_s: float = 2.0
    multiband: int = 1
    slice_order: str = "interleaved-even"  # a key of ``slice_orders.PATTERNS``
    mirrored: bool = False  # the order counts from the last slice
    delay_s: float = 0.0  # the silent gap at the end of each volume
    flip_angle_deg: float = 80.0
    noise: float = 0.02  # of the mean signal in the brain
    activation: float = 0.03
    block_s: float = 20.0  # of rest, then as long of task, and so on
    motion_scale: float = 1.0
    breaths_per_min: float | None = None  # by default drawn from 13 to 20; 0 is no breathing
    blur_mm: float = 0.0  # Gaussian sigma
    t1w_voxel_mm: tuple[float, float, float] = (1.0, 1.0, 1.0)
    #: Oblique slices, a receive field, spin history and a haemodynamic response.
    realistic: bool = True
    #: Above 0, the main field distorts the image and drains its signal, and changes with the pose and with breathing.
    readout_s: float = 0.0
    phase_encoding: str = "j-"
    echo_time_s: float = 0.03
    fieldmap: str = "none"  # of FIELDMAPS
    networks: float = 0.0  # of the signal, all together
    global_signal: float = 0.0  # likewise, of one more network that covers the brain
    pulse: Pulse | None = None  # without one, the profile is a soft box one spacing wide
    mouth_ml: float = 0.0  # of air, when it opens for a word of the motion "speech"


FIELDMAPS = ("none", "pepolar", "phasediff", "phases", "fieldmap")

_JERKS = Scenario("jerks", motion="jerks")

SCENARIOS = {
    scenario.name: scenario
    for scenario in (
        Scenario(
            "paper",
            motion="smooth",
            shape=(128, 128, 14),
            voxel_mm=(1.56, 1.56, 6.0),
            noise=0.03,
            activation=0.05,
            blur_mm=2.0,
            t1w_voxel_mm=(0.78, 0.78, 1.5),
            realistic=False,
        ),
        _JERKS,
        replace(_JERKS, name="tremor", motion="tremor", n_volumes=80),
        Scenario(
            "multiband",
            motion="jerks",
            shape=(90, 90, 60),
            n_volumes=160,
            voxel_mm=(2.4, 2.4, 2.4),
            repetition_time_s=0.8,
            multiband=6,
            flip_angle_deg=52.0,
            noise=0.03,
        ),
        replace(_JERKS, name="still", motion="still"),
        replace(_JERKS, name="task-locked", motion="task-locked", activation=0.0),
    )
}

_WITH_FIELD: dict[str, Any] = {"fieldmap": "phasediff", "noise": 0.012}
SCENARIOS |= {
    scenario.name: scenario
    for scenario in (
        replace(_JERKS, name="restless", motion="restless", readout_s=0.032, networks=0.008, **_WITH_FIELD),
        replace(
            SCENARIOS["multiband"],
            name="restless-multiband",
            motion="restless",
            readout_s=0.046,
            networks=0.008,
            **_WITH_FIELD,
        ),
        # Without networks, which would be real signal in the null test.
        replace(_JERKS, name="task-locked-field", motion="task-locked", readout_s=0.032, **_WITH_FIELD),
    )
}

_RESTLESS = SCENARIOS["restless"]
SCENARIOS |= {
    scenario.name: scenario
    for scenario in (
        replace(_RESTLESS, name="restless-gap", pulse=Pulse(0.82, 5.2, flip_share=1.05, t1_share=0.9)),
        replace(
            _RESTLESS,
            name="restless-overlap",
            repetition_time_s=1.6,
            flip_angle_deg=85.0,
            pulse=Pulse(1.15, 2.7, flip_share=0.88, t1_share=1.15),
        ),
        replace(SCENARIOS["restless-multiband"], name="restless-sidelobes", pulse=Pulse(0.9, 4.0, 0.2, 0.92)),
        replace(_RESTLESS, name="nods", motion="nods", pulse=Pulse(0.92, flip_share=0.92, t1_share=1.1)),
        replace(
            _RESTLESS,
            name="speech",
            motion="speech",
            mouth_ml=15.0,
            activation=0.012,
            networks=0.004,
            pulse=Pulse(1.05, flip_share=0.95),
        ),
    )
}

#: The motion of ``jerks``, in a coarser and shorter run.
DEMO = Scenario(
    "demo",
    motion="jerks",
    shape=(48, 54, 30),
    n_volumes=80,
    voxel_mm=(4.0, 4.0, 4.4),
    t1w_voxel_mm=(1.5, 1.5, 1.5),
)

#: For checking an installation or a script: it runs in seconds, and proves nothing about accuracy.
TINY = Scenario(
    "tiny",
    motion="jerks",
    shape=(32, 36, 20),
    n_volumes=30,
    voxel_mm=(6.0, 6.0, 7.0),
    block_s=10.0,
    t1w_voxel_mm=(2.5, 2.5, 2.5),
)

SCENARIOS |= {scenario.name: scenario for scenario in (DEMO, TINY)}
