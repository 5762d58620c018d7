"""Time hmt-bids and its peers in turn on the same files, as whole processes.

    pip install niimath nipy
    python -m tests.benchmarks.speed WORK_DIR [--head DIR] [--real BOLD_FILE] [--only PART ...]

Times are medians, with the kernels already compiled. Memory is the peak of the largest process.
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
from pathlib import Path

import nibabel as nb
import numpy as np
from isal import igzip

from hmt_bids.evaluation.dataset import read_motion, read_simulation
from hmt_bids.evaluation.distance import mean_distance, voxel_distances
from hmt_bids.geometry import pose_from_matrix
from hmt_bids.motion import SliceMotion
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


def timed(command, repeats=1, cores=2, **environment):
    costs = []
    chosen = sorted(os.sched_getaffinity(0))[:cores]
    for _ in range(repeats):
        start = time.perf_counter()
        # GNU time starts small, whereas a child forked from this process would inherit its peak of memory.
        pinned = ["taskset", "-c", ",".join(map(str, chosen)), "time", "-f", "%M", *map(str, command)]
        done = subprocess.run(
            pinned, capture_output=True, text=True, env=os.environ | environment, check=False
        )
        if done.returncode:
            raise SystemExit(f"{command} failed:\n{done.stderr}")
        costs.append((time.perf_counter() - start, int(done.stderr.split()[-1]) * 1024 / 1e9))
    return Cost(*map(statistics.median, zip(*costs, strict=True)))


class Bench:
    def __init__(self, arguments, scratch):
        self.arguments, self.scratch, self.out = arguments, scratch, scratch / "out"
        self._niimath = {}

    def data(self, scenario, *flags):
        return simulated(self.arguments, scenario, SEED, *flags)

    def niimath(self, bold):
        if bold not in self._niimath:
            command = [tool("niimath"), bold, "-moco", self.scratch / "niimath.nii.gz"]
            self._niimath[bold] = timed(command, self.arguments.repeats)
        return self._niimath[bold]

    def ours(self, root, *flags, repeats=None, **options):
        shutil.rmtree(self.out, ignore_errors=True)
        command = [tool("hmt-bids"), root, self.out, "participant", "--force", *flags]
        return timed(command, repeats or self.arguments.repeats, **options)

    def error_mm(self, files, motion=None):
        motion = motion or read_motion(next(self.out.rglob("*slicemotion_timeseries.tsv")))
        return f"{mean_distance(voxel_distances(motion, read_simulation(files))):.3f}"

    def report(self, name, bold, cost, error="n/a"):
        peer = self.niimath(bold)
        ratio, memory = cost.seconds / peer.seconds, f"{cost.gigabytes:.2f} ({peer.gigabytes:.2f})"
        print_row(name, f"{cost.seconds:.1f} ({peer.seconds:.1f})", f"{ratio:.2f}", memory, error)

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


def against_niimath(bench):
    print_header("run", "seconds (niimath's)", "ratio", "GB (niimath's)", "error, mm")
    for scenario, *flags in (["jerks"], ["multiband"], ["restless"], ["restless", "--fieldmap", "pepolar"]):
        files = bench.data(scenario, *flags)
        cost = bench.ours(files.root, "--motion-only")
        bench.report(
            f"`--motion-only`, `{' '.join([scenario, *flags])}`", files.bold, cost, bench.error_mm(files)
        )
    for number, bold in enumerate(bench.arguments.real):
        cost = bench.ours(bench.copy_of(bold, f"real-{number}"), "--motion-only")
        bench.report(f"`--motion-only`, {bold.name}", bold, cost)


_ANATOMY_ALONE = """
import sys, pathlib
from hmt_bids.workflows import anatomy, plan
root, out = map(pathlib.Path, sys.argv[1:])
anatomy.ensure_anatomy(plan.make_plan(root, plan.Selection(), plan.Settings()).runs, out, force=True)
"""


def whole_level(bench):
    print_header("run", "seconds (niimath's)", "ratio", "GB (niimath's)", "error, mm")
    files = bench.data("jerks")
    cost = bench.ours(files.root, repeats=2)
    bench.report("whole participant level, `jerks`", files.bold, cost, bench.error_mm(files))
    cost = timed([sys.executable, "-c", _ANATOMY_ALONE, files.root, bench.out], OPENBLAS_NUM_THREADS="1")
    bench.report("its anatomy alone", files.bold, cost)


def without_timing(bench):
    print_header("run", "seconds (niimath's)", "ratio", "GB (niimath's)", "error, mm")
    files = bench.data("jerks")
    root = bench.copy_of(files.bold, "untimed")
    (sidecar,) = root.rglob("*_bold.json")
    fields = json.loads(sidecar.read_text())
    sidecar.write_text(
        json.dumps(
            {key: fields[key] for key in fields.keys() - {"SliceTiming", "MultibandAccelerationFactor"}}
        )
    )
    for name, each in (("with", files.root), ("without", root)):
        cost = bench.ours(each, "--motion-only", "--slice-order", "auto")
        bench.report(
            f"`--motion-only`, `jerks` {name} `SliceTiming`", files.bold, cost, bench.error_mm(files)
        )


def papers_method(bench):
    print_header("run", "seconds (niimath's)", "ratio", "GB (niimath's)", "error, mm")
    files = bench.data("paper")
    cost = bench.ours(files.root, "--motion-only", "--method", "hmt", repeats=1)
    bench.report("`--method hmt --motion-only`, `paper`", files.bold, cost, bench.error_mm(files))


def against_nipy(bench):
    print_header("run", "seconds (niimath's)", "ratio", "GB (niimath's)", "error, mm")
    files = bench.data("jerks")
    cost = timed([sys.executable, "-c", NIPY, files.bold, bench.scratch])
    truth = read_motion(files.true_motion)
    poses = pose_from_matrix(np.linalg.inv(np.load(bench.scratch / "nipy.npy")), truth.centre)
    motion = SliceMotion(
        np.broadcast_to(poses[:, None], truth.poses.shape), truth.centre, truth.status, "nipy", False
    )
    bench.report("nipy's `SpaceTimeRealign`, `jerks`", files.bold, cost, bench.error_mm(files, motion))


def scaling(bench):
    print_header("`--motion-only` on `jerks`", "seconds", "ratio")
    files = bench.data("jerks")
    for runs in (1, 4):
        root = bench.copy_of(files.bold, f"runs-{runs}", runs)
        one, two = (bench.ours(root, "--motion-only", cores=cores).seconds for cores in (1, 2))
        print_row(f"one core against two, {runs} run(s)", f"{one:.1f}, {two:.1f}", f"{one / two:.2f}")
    short, long = (
        bench.ours(
            bench.copy_of(files.bold, f"long-{volumes}", volumes=volumes), "--motion-only", repeats=1
        ).seconds
        for volumes in (120, 1200)
    )
    print_row("1200 volumes against 120", f"{long:.1f}, {short:.1f}", f"{long / short:.1f}")
    cold = bench.ours(files.root, "--motion-only", repeats=1, NUMBA_CACHE_DIR=str(bench.scratch / "kernels"))
    extra, peer = (
        cold.seconds - bench.ours(files.root, "--motion-only").seconds,
        bench.niimath(files.bold).seconds,
    )
    print_row("compiling, once, against niimath", f"{extra:.1f}, {peer:.1f}", f"{extra / peer:.1f}")


def largest_run(bench):
    print_header("104×90×72×1200", "seconds", "GB", "twice the series plus 1 GB")
    shape, files = (104, 90, 72), bench.data("multiband")
    root = bench.copy_of(files.bold, "largest", volumes=1200, shape=shape)
    shutil.copytree(files.t1w.parent, root / "sub-01" / "anat")
    shutil.copyfile(files.events, root / files.events.name.removeprefix("sub-01_"))
    cost = bench.ours(root, repeats=1)
    limit = 2 * 4 * np.prod(shape) * 1200 / 1e9 + 1
    print_row("whole participant level", f"{cost.seconds:.0f}", f"{cost.gigabytes:.2f}", f"{limit:.2f}")


PARTS = {
    part.__name__: part
    for part in (
        against_niimath,
        without_timing,
        whole_level,
        papers_method,
        against_nipy,
        scaling,
        largest_run,
    )
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_data_arguments(parser)
    parser.add_argument("--real", type=Path, nargs="+", default=[], help="BOLD files with their sidecars")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=arguments.work) as scratch:
        bench = Bench(arguments, Path(scratch))
        bench.ours(bench.data("jerks").root, "--motion-only", repeats=1)  # compiles the kernels
        for name in arguments.only:
            PARTS[name](bench)


if __name__ == "__main__":
    main()
