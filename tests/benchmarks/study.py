"""A simulated study through both levels: is the activation found where it was planted, and only there?

    python tests/benchmarks/study.py DIR [--subjects 8] [--scenario demo] [--random-seed 0]

Each subject has its own head shape and motion, and is scanned twice: with activation (task "blocks") and
without (task "null"). The group level tests each task by itself. The exit code is 1 if a check fails.
"""

import argparse
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from hmt_bids.bids.derivatives.names import GROUP_FOLDER, Output, sidecar_of
from hmt_bids.bids.derivatives.readers import read_json, read_table
from hmt_bids.bids.derivatives.writers import write_json
from hmt_bids.core.settings import STANDARD_SPACE
from hmt_bids.evaluation.dataset import CONDITION, TASK, simulated_subjects
from hmt_bids.evaluation.head import template_head
from hmt_bids.evaluation.scenarios import SCENARIOS
from hmt_bids.evaluation.simulator import ACTIVE_RADIUS_MM, active_centres

NULL_TASK = "null"


def call(command, *words):
    subprocess.run([Path(sys.executable).with_name(command), *map(str, words)], check=True)


def simulate(folder, options):
    """One data set with both tasks, so that each anatomy is processed once."""
    call("hmt-eval", "simulate", folder / "bids", *options)
    call("hmt-eval", "simulate", folder / "null", *options, "--null")
    for planted, null in zip(
        simulated_subjects(folder / "bids"), simulated_subjects(folder / "null"), strict=True
    ):
        bold, events = (
            path.with_name(path.name.replace(f"task-{TASK}", f"task-{NULL_TASK}"))
            for path in (planted.bold, planted.events)
        )
        shutil.copyfile(null.bold, bold)
        shutil.copyfile(null.events, events)
        write_json(sidecar_of(bold), read_json(sidecar_of(null.bold)) | {"TaskName": NULL_TASK})
    shutil.rmtree(folder / "null")


def group_file(folder, output, task, **fields):
    name = output.file_name(f"task-{task}", STANDARD_SPACE, contrast=CONDITION, **fields)
    return folder / "derivatives" / GROUP_FOLDER / name


def check_planted(folder):
    """The subjects' heads are bent copies of the template, so its coordinates are the standard ones."""
    sites = active_centres(template_head())
    image = nib.load(group_file(folder, Output.STATMAP, TASK, stat="z", desc="thresholded"))
    effect = nib.load(group_file(folder, Output.STATMAP, TASK, stat="effect")).get_fdata()
    z = image.get_fdata()
    points = nib.affines.apply_affine(image.affine, np.moveaxis(np.indices(z.shape), 0, -1))
    distances = np.linalg.norm(points[..., None, :] - sites, axis=-1)
    clusters, n_clusters = ndimage.label(z != 0)

    print("site (mm)          ball found   centre off (mm)   effect (%)")
    passed, explained = True, set()
    for site, distance in zip(sites, np.moveaxis(distances, -1, 0), strict=True):
        ball = (distance < ACTIVE_RADIUS_MM) & (effect != 0)
        touching = set(clusters[ball & (z > 0)])
        found = np.isin(clusters, list(touching))
        offset = np.linalg.norm(np.average(points[found], 0, effect[found]) - site) if touching else np.inf
        share = found[ball].mean()
        print(f"{site.round()!s:<19}{share:<13.0%}{offset:<18.1f}{effect[ball].mean():.2f}")
        passed &= share > 0.5 and offset < ACTIVE_RADIUS_MM / 2
        explained |= touching
    print(f"Clusters elsewhere: {n_clusters - len(explained)}")
    return passed and n_clusters == len(explained)


def check_null(folder):
    clusters = len(read_table(group_file(folder, Output.CLUSTERS, NULL_TASK))["cluster"])
    voxel_p, cluster_p = (
        nib.load(group_file(folder, Output.STATMAP, NULL_TASK, stat="p", desc=desc)).get_fdata().min()
        for desc in ("fwe", "clusterFwe")
    )
    print(f"Null study: {clusters} clusters; least p: voxel {voxel_p:.2f}, cluster {cluster_p:.2f}")
    return clusters == 0 and voxel_p >= 0.05


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="a rerun keeps the data set that it finds here")
    parser.add_argument("--subjects", type=int, default=8)
    parser.add_argument("--scenario", choices=SCENARIOS, default="demo")
    parser.add_argument("--random-seed", type=int, default=0)
    arguments = parser.parse_args()
    folder = arguments.folder
    if not (folder / "derivatives").exists():
        options = ["--subjects", arguments.subjects, "--scenario", arguments.scenario]
        simulate(folder, [*options, "--random-seed", arguments.random_seed])
    for level in ("participant", "group"):
        call("hmt-bids", folder / "bids", folder / "derivatives", level)
    return 0 if all([check_planted(folder), check_null(folder)]) else 1


if __name__ == "__main__":
    sys.exit(main())
