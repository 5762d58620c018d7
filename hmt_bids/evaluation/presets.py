"""Every scenario that can be asked for by name. Pure data, so that the command line can list them."""

from hmt_bids.evaluation.scenarios import SCENARIOS, Scenario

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

PRESETS = SCENARIOS | {scenario.name: scenario for scenario in (DEMO, TINY)}
