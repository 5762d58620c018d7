"""Time hmt-bids and its peers in turn on the same files, as whole processes.

    pip install niimath nipy
    python -m tests.benchmarks.speed WORK_DIR [--head DIR] [--real BOLD_FILE] [--only PART ...]

The two commands of a comparison take turns, so that a machine's slow spells hit both. Times and ratios are medians
over those pairs, with the kernels already compiled. Memory is the peak of the largest process.
"""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import nibabel as nb
import numpy as np
from isal import igzip

from hmt_bids.bids.raw.checks import memory_needed
from hmt_bids.core.geometry import pose_from_matrix
from hmt_bids.core.motion import SliceMotion
from hmt_bids.core.settings import Settings
from hmt_bids.evaluation.dataset import read_motion, read_simulation
from hmt_bids.evaluation.distance import mean_distance, voxel_distances
from hmt_bids.evaluation.studies import write_cohort
from tests.benchmarks import peers
from tests.benchmarks.common import add_data_arguments, print_header, print_row, simulated, tool

SEED = 11
NIPY = """
import json, sys, numpy, nipy
from nipy.algorithms.registration import SpaceTimeRealign
sidecar = json.load(open(sys.argv[1].replace(".nii.gz", ".json")))
fit = SpaceTimeRealign(nipy.load_image(sys.argv[1]), sidecar["RepetitionTime"], sidecar["SliceTiming"], 2)
fit.estimate()
nipy.save_image(fit.resample(0), sys.argv[2] + "/nipy.nii.gz")
numpy.save(sys.argv[2] + "/nipy.npy", [each.as_affine() for each in fit._transforms[0]])
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    gigabytes: float


def timed(command, cores=2, **environment):
    chosen = ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))
    # GNU time starts small, whereas a child forked from this process would inherit its peak of memory.
    pinned = ["taskset", "-c", chosen, "time", "-f", "%M", *map(str, command)]
    start = time.perf_counter()
    done = subprocess.run(pinned, capture_output=True, text=True, env=os.environ | environment, check=False)
    if done.returncode:
        raise SystemExit(f"{command} failed:\n{done.stderr}")
    return Cost(time.perf_counter() - start, int(done.stderr.split()[-1]) * 1024 / 1e9)


class Bench:
    def __init__(self, arguments, scratch):
        self.arguments, self.scratch, self.out = arguments, scratch, scratch / "out"

    def data(self, scenario, *flags):
        return simulated(self.arguments, scenario, SEED, *flags)

    def niimath(self, bold):
        return partial(timed, [tool("niimath"), bold, "-moco", self.scratch / "niimath.nii.gz"])

    def ours(self, root, *flags, **options):
        def run():
            shutil.rmtree(self.out, ignore_errors=True)
            return timed([tool("hmt-bids"), root, self.out, "participant", *flags], **options)

        return run

    def compare(self, name, first, second, error=lambda: "n/a", repeats=None):
        pairs = [(first(), second()) for _ in range(repeats or self.arguments.repeats)]
        ratios = [one.seconds / other.seconds for one, other in pairs]
        seconds, gigabytes = (
            [statistics.median(getattr(cost, what) for cost in costs) for costs in zip(*pairs, strict=True)]
            for what in ("seconds", "gigabytes")
        )
        ratio = f"{statistics.median(ratios):.2f} ({min(ratios):.2f}-{max(ratios):.2f})"
        print_row(
            name, "{:.1f}, {:.1f}".format(*seconds), ratio, "{:.2f}, {:.2f}".format(*gigabytes), error()
        )

    def against_niimath(self, name, files, *flags, root=None):
        ours = self.ours(root or files.root, *flags)
        self.compare(name, ours, self.niimath(files.bold), partial(self.error_mm, files))

    def error_mm(self, files, motion=None):
        motion = motion or read_motion(next(self.out.rglob("*slicemotion_timeseries.tsv")))
        return f"{mean_distance(voxel_distances(motion, read_simulation(files))):.3f}"

    def copy_of(self, bold, name, runs=1, volumes=None, shape=None):
        """A data set of one run, repeated; or played forward and backward to a length; or on a finer grid."""
        root = self.scratch / name
        folder = root / "sub-01" / "func"
        folder.mkdir(parents=True)
        (root / "dataset_description.json").write_text('{"Name": "benchmark", "BIDSVersion": "1.10.0"}')
        sidecar = json.loads(Path(str(bold).replace(".nii.gz", ".json")).read_text())
        for run in range(1, runs + 1):
            target = folder / f"sub-01_task-{sidecar['TaskName']}_run-{run}_bold.nii.gz"
            if volumes:
                sidecar = write_stretched(nb.load(bold), sidecar, target, volumes, shape)
            else:
                shutil.copyfile(bold, target)
            Path(str(target).replace(".nii.gz", ".json")).write_text(json.dumps(sidecar))
        return root


def write_stretched(image, sidecar, target, volumes, shape):
    """The run to and fro, padded with its edge to ``shape`` and with fresh noise. Returns its sidecar."""
    data, header = np.asarray(image.dataobj, np.float32), image.header.copy()
    padding = [(0, new - old) for new, old in zip(shape or data.shape[:3], data.shape, strict=False)]
    header.set_data_shape((*(shape or data.shape[:3]), volumes))
    header.set_data_dtype(np.int16)
    header.set_slope_inter(1, 0)
    header.set_data_offset(352)
    rng = np.random.default_rng(0)
    with igzip.open(target, "wb") as file:
        header.write_to(file)
        for volume in np.pad(np.arange(data.shape[3]), (0, volumes), mode="reflect")[:volumes]:
            padded = np.pad(data[..., volume], padding, mode="edge")
            file.write((padded + rng.integers(0, 4, padded.shape, np.int16)).astype(np.int16).tobytes("F"))
    return sidecar | {"SliceTiming": np.resize(sidecar["SliceTiming"], header.get_data_shape()[2]).tolist()}


def motion_only(bench):
    for scenario, *flags in (["jerks"], ["multiband"], ["restless"], ["restless", "--fieldmap", "pepolar"]):
        name = f"`--motion-only`, `{' '.join([scenario, *flags])}`"
        bench.against_niimath(name, bench.data(scenario, *flags), "--motion-only")
    for number, bold in enumerate(bench.arguments.real):
        ours = bench.ours(bench.copy_of(bold, f"real-{number}"), "--motion-only")
        bench.compare(f"`--motion-only`, {bold.name}", ours, bench.niimath(bold))


def studies(bench):
    """niimath is at its best on two runs at a time, with one thread each."""
    bolds = {"`restless`": bench.data("restless").bold} | {bold.name: bold for bold in bench.arguments.real}
    for number, (name, bold) in enumerate(bolds.items()):
        root = bench.copy_of(bold, f"study-{number}", runs=6)
        each = f"{tool('niimath')} {root}/sub-01/func/{{}} -moco {bench.scratch}/{{}}"
        script = f"cd {root}/sub-01/func && ls *.nii.gz | xargs -P 2 -I {{}} {each}"
        theirs = partial(timed, ["sh", "-c", script], OMP_NUM_THREADS="1")
        bench.compare(f"`--motion-only`, six of {name}", bench.ours(root, "--motion-only"), theirs)


def whole_level(bench):
    files = bench.data("jerks")
    bench.ours(files.root)()  # compiles the kernels
    bench.against_niimath("whole participant level, `jerks`", files)


def reruns(bench):
    """Each on a copy of a finished run's output folder."""
    root, finished = bench.data("jerks").root, bench.scratch / "finished"
    timed([tool("hmt-bids"), root, finished, "participant"])

    def again(*flags):
        shutil.rmtree(bench.out, ignore_errors=True)
        shutil.copytree(finished, bench.out)
        return timed([tool("hmt-bids"), root, bench.out, "participant", *flags])

    for flags in ([], ["--contrast", "fall=-task"], ["--smoothing-fwhm", "8"], ["--output-spaces", "T1w"]):
        bench.compare(
            f"again with `{' '.join(flags)}`, against a fresh run",
            partial(again, *flags),
            bench.ours(root, *flags),
        )


def without_timing(bench):
    files = bench.data("jerks")
    root = bench.copy_of(files.bold, "untimed")
    (sidecar,) = root.rglob("*_bold.json")
    fields = json.loads(sidecar.read_text())
    kept = fields.keys() - {"SliceTiming", "MultibandAccelerationFactor"}
    sidecar.write_text(json.dumps({key: fields[key] for key in kept}))
    bench.against_niimath("`--motion-only`, `jerks` without `SliceTiming`", files, "--motion-only", root=root)


def papers_method(bench):
    flags = "--method", "hmt", "--motion-only"
    bench.against_niimath(f"`{' '.join(flags)}`, `paper`", bench.data("paper"), *flags)


def nipy(bench):
    files = bench.data("jerks")

    def error_mm():
        truth = read_motion(files.true_motion)
        poses = pose_from_matrix(np.linalg.inv(np.load(bench.scratch / "nipy.npy")), truth.centre)
        poses = np.broadcast_to(poses[:, None], truth.poses.shape)
        return bench.error_mm(files, SliceMotion(poses, truth.centre, truth.status, "nipy", False))

    peer = partial(timed, [sys.executable, "-c", NIPY, files.bold, bench.scratch])
    bench.compare("nipy's `SpaceTimeRealign`, `jerks`", peer, bench.niimath(files.bold), error_mm, repeats=1)


def afni_and_ants(bench):
    files = bench.data("jerks")
    ours = bench.ours(files.root, "--motion-only")
    for name, peer in (("3dvolreg", peers.volreg), ("antsMotionCorr", peers.ants)):

        def theirs(peer=peer):
            start = time.perf_counter()
            peer(files.bold, None, 0)
            return Cost(time.perf_counter() - start, np.nan)

        bench.compare(f"`--motion-only`, `jerks`, against {name}", ours, theirs, repeats=1)


def cores(bench):
    for runs in (1, 4):
        root = bench.copy_of(bench.data("jerks").bold, f"runs-{runs}", runs)
        one, two = (bench.ours(root, "--motion-only", cores=count) for count in (1, 2))
        bench.compare(f"one core against two, {runs} run(s)", one, two)


def long_run(bench, volumes):
    """Small volumes of a restless head, with its T1w, a task throughout, and an atlas."""
    source = bench.arguments.work / "cohort"
    if not source.exists():
        write_cohort(source, 2, SEED)
    root = bench.copy_of(next(source.glob("sub-02/func/*_bold.nii.gz")), f"long-{volumes}", volumes=volumes)
    (root / "sub-01/anat").mkdir()
    shutil.copyfile(next(source.glob("sub-02/anat/*_T1w.nii.gz")), root / "sub-01/anat/sub-01_T1w.nii.gz")
    rows = [
        f"{onset}\t16\t{'ab'[number % 2]}" for number, onset in enumerate(range(10, 2 * volumes - 20, 36))
    ]
    (root / "task-rest_events.tsv").write_text("\n".join(["onset\tduration\ttrial_type", *rows]))
    flags = ["--denoise", "--beta-series", "--seed-region", "pcc=0,-52,26,10"]
    return root, [*flags, "--atlas", f"parcels={source}/sourcedata/parcels.nii.gz"]


def length(bench):
    for volumes in (150, 1500, 15000):
        root, flags = long_run(bench, volumes)
        cost, shape = bench.ours(root, *flags)(), nb.load(next(root.rglob("*_bold.nii.gz"))).shape
        estimate_gb = memory_needed(shape, Settings(denoise="recommended", beta_series=True)) / 1e9
        memory = f"{cost.gigabytes:.2f}, estimated {estimate_gb:.2f}"
        print_row(f"every analysis on {volumes} small volumes", f"{cost.seconds:.0f}", "n/a", memory, "n/a")


def compiling(bench):
    root = bench.data("jerks").root
    first = bench.ours(root, "--motion-only", NUMBA_CACHE_DIR=str(bench.scratch / "kernels"))
    bench.compare("the first run, which compiles, against the next", first, first, repeats=1)


def largest_run(bench):
    shape, files = (104, 90, 72), bench.data("multiband")
    root = bench.copy_of(files.bold, "largest", volumes=1200, shape=shape)
    shutil.copytree(files.t1w.parent, root / "sub-01" / "anat")
    shutil.copyfile(files.events, root / files.events.name.removeprefix("sub-01_"))
    cost, series_gb = bench.ours(root)(), 4 * np.prod(shape) * 1200 / 1e9
    name = f"whole participant level, 104×90×72×1200 ({series_gb:.2f} GB as float32)"
    print_row(name, f"{cost.seconds:.0f}", "n/a", f"{cost.gigabytes:.2f}", "n/a")


PARTS = {
    part.__name__: part
    for part in (
        motion_only, studies, without_timing, whole_level, reruns, papers_method, nipy, afni_and_ants,
        cores, length, compiling, largest_run
    )
}  # fmt: skip


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_data_arguments(parser)
    parser.add_argument("--real", type=Path, nargs="+", default=[], help="BOLD files with their sidecars")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=arguments.work) as scratch:
        bench = Bench(arguments, Path(scratch))
        bench.ours(bench.data("jerks").root, "--motion-only")()  # compiles the kernels
        print_header("run", "seconds", "ratio (range)", "peak GB", "error, mm")
        for name in arguments.only:
            PARTS[name](bench)


if __name__ == "__main__":
    main()
