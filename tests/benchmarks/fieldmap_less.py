"""Score ``--fieldmap-less`` through the command, on still simulated heads and on real runs with a field map.

    python -m tests.benchmarks.fieldmap_less WORK_DIR [--head DIR] [--seeds N ...] [--real BIDS_DIR ...]

Each seed's head has other cavities: their places are drawn within about 4 mm, and their radii from 0.6 to 1.5 times.
"""

import argparse
import json
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

from hmt_bids.bids.images import load_volume
from hmt_bids.cli.app import main as hmt_bids
from hmt_bids.cli.evaluate import main as hmt_eval
from hmt_bids.evaluation import magnet
from hmt_bids.evaluation.dataset import read_simulation
from tests.benchmarks.common import add_data_arguments, print_header, print_row, simulated

FLAGS = ("--ignore", "fieldmaps", "--fieldmap-less")


def corrected(root, *flags):
    """The first run's field (None if it was declined), its mask and its quality file."""
    with tempfile.TemporaryDirectory() as out:
        assert hmt_bids([root, out, "participant", "--quiet", *flags]) == 0
        paths = {
            p.name.partition("_desc-")[2]: p for p in Path(out).glob("sub-*/func/*") if "space-" not in p.name
        }
        field, quality = (
            paths.get("preproc_fieldmap.nii.gz"),
            json.loads(paths["quality_metrics.json"].read_text()),
        )
        return field and load_volume(field).data, load_volume(paths["brain_mask.nii.gz"]).data > 0, quality


def compared(found, true, mask):
    if found is None:
        return "declined", ""
    error = np.linalg.norm((found - true)[mask]) / np.linalg.norm(true[mask])
    return f"{error:.2f}", f"{np.corrcoef(found[mask], true[mask])[0, 1]:.2f}"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_data_arguments(parser)
    parser.add_argument("--seeds", type=int, nargs="+", default=[31, 32])
    parser.add_argument("--real", type=Path, nargs="*", default=[])
    arguments = parser.parse_args()

    print_header("run", "shift error, over the uncorrected", "correlation")
    for seed in arguments.seeds:
        rng = np.random.default_rng(seed)
        cavities = [(a + rng.normal(0, 0.025, 3), b * rng.uniform(0.6, 1.5, 3)) for a, b in magnet._CAVITIES]
        for scenario in ("restless", "restless-multiband", "still"):
            with mock.patch.object(magnet, "_CAVITIES", cavities):  # which holds only in this process
                files = simulated(
                    arguments, scenario, seed, "--motion-scale", "0", "--volumes", "12", hmt_eval=hmt_eval
                )
            (found, _, quality), truth = corrected(files.root, *FLAGS), read_simulation(files)
            if truth.field_hz is None:
                print_row(f"`{scenario}`, seed {seed}", quality["largest_distortion_mm"] or "declined", "")
            else:
                print_row(f"`{scenario}`, seed {seed}", *compared(found, truth.field_hz, truth.brain))
    for root in arguments.real:
        measured, mask, _ = corrected(root, "--motion-only")
        print_row(root.name, *compared(corrected(root, *FLAGS)[0], measured, mask))


if __name__ == "__main__":
    main()
