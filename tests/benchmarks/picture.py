"""Draw the README's picture: the worst volume of a simulated run, as each level of correction leaves it.

python -m tests.benchmarks.picture docs/before_after.png
"""

import sys
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from hmt_bids.core.settings import Settings
from hmt_bids.evaluation.head import template_head
from hmt_bids.evaluation.scenarios import SCENARIOS
from hmt_bids.evaluation.simulator import simulate
from hmt_bids.pipeline.apply import apply, apply_by_volume
from hmt_bids.pipeline.fit import fit

SPATIAL = Settings(ignore=("slicetiming",))


def main(path):
    scenario = replace(SCENARIOS["jerks"], n_volumes=40, motion_scale=3.0)
    series = simulate(template_head(), scenario, seed=0).series
    fitted = fit(series, SPATIAL)
    motion = fitted.motion
    worst = motion.poses[..., 3].std(axis=1).argmax()
    panels = {
        "As acquired": series.data,
        "One pose per volume": apply_by_volume(fitted, series).to_array(),
        "One pose per slice (hmt-bids)": apply(fitted, series).to_array(),
    }
    figure = Figure((10, 2.4), facecolor="black", layout="constrained")
    for axes, (title, data) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        aspect = scenario.voxel_mm[2] / scenario.voxel_mm[1]
        axes.imshow(data[28, :, :, worst].T, "gray", vmin=0, vmax=1700, origin="lower", aspect=aspect)
        axes.set_title(title, color="white")
        axes.set_axis_off()
    figure.savefig(path, dpi=110)
    print(f"The head nods by {np.degrees(np.ptp(motion.poses[worst, :, 3])):.0f}° during this volume.")


if __name__ == "__main__":
    main(sys.argv[1])
