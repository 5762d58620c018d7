"""Score the correction of distortion on the simulations that have a main field, through the command.

    python -m tests.benchmarks.distortion WORK_DIR [--head DIR] [--seeds N ...]

Leftover is the brain's median standard deviation of what the planted signals do not explain, after 6 mm of
smoothing, over that of the same run with a still head (40 volumes of it).
No motion parameter is regressed out.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np

from hmt_bids.bids.images import load_volume, read_array
from hmt_bids.cli.app import main as hmt_bids
from hmt_bids.core.geometry import grid_points, transform
from hmt_bids.core.images import Volume
from hmt_bids.evaluation.dataset import read_motion, read_simulation
from hmt_bids.evaluation.distance import joining_matrix, mean_distance, voxel_distances
from hmt_bids.evaluation.simulator import task_response
from hmt_bids.registration.volumes import sample
from tests.benchmarks.activation import false_positives
from tests.benchmarks.common import STILL, add_data_arguments, print_header, print_row, simulated
from tests.benchmarks.real import smoothed

TWIN = (*STILL, "--volumes", "40")


class Result:
    """Of ``--motion-only`` on one simulation."""

    def __init__(self, files, *ignore):
        self.simulation = read_simulation(files)
        with tempfile.TemporaryDirectory() as out:
            flags = ["--motion-only", "--quiet", *(["--ignore", *ignore] if ignore else [])]
            assert hmt_bids([files.root, out, "participant", *flags]) == 0
            paths = {path.name.partition("_desc-")[2]: path for path in Path(out).glob("sub-*/func/*")}
            self.data, self.mask = (
                read_array(paths["preproc_bold.nii.gz"]),
                read_array(paths["brain_mask.nii.gz"]) > 0,
            )
            self.motion = read_motion(paths["slicemotion_timeseries.tsv"])
            self.quality = json.loads(paths["quality_metrics.json"].read_text())
            self.field = (
                load_volume(paths["preproc_fieldmap.nii.gz"]) if "preproc_fieldmap.nii.gz" in paths else None
            )

    def distance(self):
        return f"{mean_distance(voxel_distances(self.motion, self.simulation)):.3f}"

    def signals(self):
        """What is left unexplained, and the shares of their size that the networks and the activation keep."""
        simulation, series = self.simulation, self.simulation.series
        times = series.acquisition.volume_onsets_s + series.acquisition.reference_offset_s(0.5)
        task = task_response(simulation.scenario, simulation.block_onsets_s, times)
        design = np.column_stack([simulation.network_signals, task, np.ones(len(task))])
        values = smoothed(self.data, series)[self.mask].T.astype(float)
        values /= values.mean(axis=0)
        found = np.linalg.lstsq(design, values)[0]
        planted = np.concatenate(
            [simulation.network_maps, simulation.active[..., None] * simulation.scenario.activation], axis=3
        )
        points = transform(
            joining_matrix(self.motion, simulation), grid_points(self.mask.shape, series.affine)[self.mask]
        )
        planted = np.array(
            [sample(Volume(each.T, series.affine), points) for each in smoothed(planted, series).T]
        )
        products, squares = (found[:-1] * planted).sum(axis=1), (planted**2).sum(axis=1)
        networks = f"{products[:-1].sum() / squares[:-1].sum():.0%}" if squares[:-1].any() else "n/a"
        return (
            np.median((values - design @ found).std(axis=0, ddof=design.shape[1])),
            networks,
            f"{products[-1] / squares[-1]:.0%}",
        )

    def shift_errors_mm(self):
        """Root mean square in the brain: without correction, and with it."""
        simulation, scenario = self.simulation, self.simulation.scenario
        points = grid_points(self.mask.shape, simulation.series.affine)[simulation.brain]
        true = simulation.field_hz[simulation.brain]
        found = sample(self.field, transform(np.linalg.inv(joining_matrix(self.motion, simulation)), points))
        return (
            f"{np.sqrt(np.mean(hz**2)) * scenario.readout_s * scenario.voxel_mm[1]:.2f}"
            for hz in (true, found - true)
        )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_data_arguments(parser)
    parser.add_argument("--seeds", type=int, nargs="+", default=[11])
    parser.add_argument("--scenarios", nargs="*", default=["restless", "restless-multiband"])
    arguments = parser.parse_args()

    print_header("field map", "seed", "shift, mm", "its error, mm")
    for kind in ("pepolar", "phasediff"):
        for seed in arguments.seeds:
            files = simulated(arguments, "restless", seed, *STILL, "--volumes", "12", "--fieldmap", kind)
            print_row(kind, seed, *Result(files).shift_errors_mm())

    print_header("`task-locked-field`", "activation kept", "false positives, GLM", "permutation test")
    for seed in arguments.seeds:
        active = Result(simulated(arguments, "task-locked-field", seed))
        null = simulated(arguments, "task-locked-field", seed, "--null")
        print_row(f"seed {seed}", active.signals()[2], *false_positives(null))

    print_header(
        "scenario", "seed", "`--ignore`", "distance, mm", "leftover", "networks kept", "activation kept"
    )
    for scenario in arguments.scenarios:
        for seed in arguments.seeds:
            moving, still = (simulated(arguments, scenario, seed, *flags) for flags in ((), TWIN))
            for ignore in ((), ("fieldmaps",), ("fieldmaps", "fieldchange")):
                if "fieldchange" not in ignore:  # a still head has none
                    floor = Result(still, *ignore).signals()[0]
                result = Result(moving, *ignore)
                left, *kept = result.signals()
                print_row(
                    f"`{scenario}`", seed, " ".join(ignore), result.distance(), f"{left / floor:.2f}", *kept
                )


if __name__ == "__main__":
    main()
