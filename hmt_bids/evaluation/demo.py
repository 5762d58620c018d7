"""What the demo's correction gained, measured against the truth."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from hmt_bids.bids.derivatives.finished import finished_runs
from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.derivatives.names import Output
from hmt_bids.evaluation.dataset import SubjectFiles, read_motion, read_simulation
from hmt_bids.evaluation.distance import mean_distance, voxel_distances


def describe_gain(files: SubjectFiles, output_dir: Path) -> str:
    """A few lines on one simulated subject whose results are in ``output_dir``."""
    simulation = read_simulation(files)
    (run,) = finished_runs(OutputFolder(output_dir), [files.subject])
    truth = simulation.motion
    by_volume = np.broadcast_to(truth.poses.mean(axis=1, keepdims=True), truth.poses.shape)
    motions = {
        "without correction": replace(truth, poses=np.zeros_like(truth.poses)),
        "with each volume's true mean pose": replace(truth, poses=by_volume),
        f"with {run.quality.method}": read_motion(run.path(Output.SLICE_MOTION)),
    }
    lines = [
        f"  {name:<36}{mean_distance(voxel_distances(motion, simulation)):.2f} mm"
        for name, motion in motions.items()
    ]
    others = {
        "with one pose per volume": run.quality.tsnr_volume_level,
        "without correction": run.quality.tsnr_before,
    }
    yardsticks = " and ".join(f"{tsnr:.0f} {words}" for words, tsnr in others.items() if tsnr)
    return "\n".join(
        [
            "Average distance of a brain voxel from where it belongs:",
            *lines,
            f"tSNR is {run.quality.tsnr_after:.0f}, against {yardsticks}.",
            f"Report: {output_dir / Output.REPORT.file_name(f'sub-{files.subject}')}",
        ]
    )
