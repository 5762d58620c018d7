"""Score the default method on a crowd of heads that nobody chose, beside `niimath -moco`.

    pip install niimath
    python -m tests.benchmarks.crowd WORK_DIR --traces TSV --fluctuations BIDS_DIR [--head DIR] [--first N]

`TSV` has real motion: the columns `run`, `trans_x` and so on, and a row for each volume. `BIDS_DIR` holds a still
real run of five minutes or more, whose fluctuations the brains carry. Heads are numbered, and a number decides all
that is drawn. Develop on some, and report on others that you have not looked at.

The worst 1% is the 99th percentile of the slices' voxel distances. Leftover is the brain's median standard deviation
of what the planted signals do not explain, after 6 mm of smoothing, over that of the same head lying still.
Connectivity is the error of `connectivity`, over niimath's at its best. The benchmark `audit` plants trials
in the same heads.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from joblib import Parallel, delayed
from scipy.interpolate import CubicSpline

from hmt_bids.bids.images import load_volume
from hmt_bids.confounds.displacement import framewise_displacement
from hmt_bids.core.geometry import grid_points, matrix_from_pose, transform
from hmt_bids.core.images import Volume
from hmt_bids.evaluation.connectivity import Corrected, Twins, recommended
from hmt_bids.evaluation.dataset import SubjectFiles, read_simulation, write_dataset
from hmt_bids.evaluation.distance import joining_matrix, mean_distance, voxel_distances
from hmt_bids.evaluation.fluctuations import Fluctuations
from hmt_bids.evaluation.head import head_from_pair, template_head, values_at
from hmt_bids.evaluation.simulator import task_response
from hmt_bids.numerics.threads import limited_to
from hmt_bids.registration.masks import epi_brain_mask
from tests.benchmarks.common import add_data_arguments, print_header, print_row
from tests.benchmarks.connectivity import niimath_at_best
from tests.benchmarks.crowd_heads import Member, read_traces
from tests.benchmarks.peers import niimath
from tests.benchmarks.real import smoothed

_VOXELS = 4000  # of the brain, for the median
_WIDTH_TOLERANCE = 0.07


def folder_of(work, number):
    return work / f"crowd-{number}"


def simulate_missing(arguments, numbers):
    """Each head becomes a data set, with the moving run as `sub-01` and its still twin as `sub-02`."""
    missing = [
        number for number in numbers if not (folder_of(arguments.work, number) / "niimath.txt").exists()
    ]
    if not missing:
        return
    head = template_head()
    if arguments.head:
        head = head_from_pair(*(load_volume(arguments.head / f"{n}.nii.gz") for n in ("T1w", "T2w", "brain")))
    bold = next(arguments.fluctuations.glob("sub-*/**/*_bold.nii*"))
    image, realigned = nib.load(bold), niimath(bold)[0][..., 5:]
    brain = Volume(epi_brain_mask(Volume(realigned.mean(axis=3), image.affine)), image.affine)
    source = Fluctuations.of_run(realigned, brain, float(image.header.get_zooms()[3]))
    traces = read_traces(arguments.traces)

    def simulate_one(number):
        member, folder = Member.draw(number, head, source, traces), folder_of(arguments.work, number)
        moving, _ = write_dataset(folder, [member.moving, member.still])
        series, truth = member.moving.series, member.moving.motion
        points = transform(truth.t1w_from_boldref, grid_points(series.data.shape, series.affine))
        frames = [
            values_at(Volume(each, member.fluctuations.affine), points) for each in member.fluctuations.frames
        ]
        np.savez(folder / "fluctuations.npz", frames=np.float16(frames), interval_s=source.interval_s)
        first_pose = matrix_from_pose(truth.poses[0].mean(axis=0), truth.centre)
        left = unexplained(niimath(moving.bold)[0], first_pose, member.moving, folder)
        (folder / "niimath.txt").write_text(str(left))

    Parallel(2)(delayed(simulate_one)(number) for number in missing)


def planted(simulation, folder):
    """(2, i, j, k, volume): the smoothed fluctuations at each slice's own time, and moved to the reference time."""
    acquisition, stored = simulation.series.acquisition, np.load(folder / "fluctuations.npz")
    frames, slices = np.float32(stored["frames"]), np.arange(acquisition.n_slices)
    before, later = np.divmod(acquisition.slice_times_s / stored["interval_s"], 1)
    before, later = before.astype(int), np.float32(later[..., None, None])
    seen = frames[before, :, :, slices] * (1 - later) + frames[before + 1, :, :, slices] * later
    wanted_s = acquisition.volume_onsets_s + acquisition.reference_offset_s(0.5)
    moved = np.empty_like(seen)
    for k, times_s in enumerate(acquisition.slice_times_s.T):
        weights = CubicSpline(times_s, np.eye(len(times_s)))(np.clip(wanted_s, times_s[0], times_s[-1]))
        moved[:, k] = np.tensordot(np.float32(weights), seen[:, k], 1)
    return [smoothed(each.transpose(2, 3, 1, 0), simulation.series) for each in (seen, moved)]


def unexplained(data, true_from_own, simulation, folder):
    """Of a corrected series, as a share of the signal."""
    series, acquisition = simulation.series, simulation.series.acquisition
    voxels = np.argwhere(epi_brain_mask(Volume(data.mean(axis=3), series.affine)))
    voxels = np.random.default_rng(0).permutation(voxels)[:_VOXELS]
    points = transform(true_from_own @ series.affine, voxels)
    values = smoothed(data, series)[tuple(voxels.T)].astype(float)
    values /= values.mean(axis=1, keepdims=True)
    own = [
        np.column_stack([values_at(Volume(volume.T, series.affine), points) for volume in each.T])
        for each in planted(simulation, folder)
    ]
    times_s = acquisition.volume_onsets_s + acquisition.reference_offset_s(0.5)
    task = task_response(simulation.scenario, simulation.block_onsets_s, times_s)
    design = np.stack(np.broadcast_arrays(*own, task, 1.0), axis=-1)
    left = values - (design @ (np.linalg.pinv(design) @ values[..., None]))[..., 0]
    return float(np.median(left.std(axis=1, ddof=design.shape[2])))


@dataclass(frozen=True)
class Score:
    number: int
    scenario: object
    mean_fd_mm: float
    mean_mm: float
    worst_mm: float
    width: float  # NaN where spin history was not learnt
    twin_has_spin_history: bool
    leftover: float
    niimath_leftover: float
    censored: float
    failed: float  # the share of the volumes in which tracking is said to have failed
    connectivity: float

    @classmethod
    def of(cls, folder, number):
        left, runs = [], []
        both = [SubjectFiles(folder, subject) for subject in ("01", "02")]
        for files in both:
            simulation = read_simulation(files)
            run = Corrected.of(files, simulation)
            true_from_own = joining_matrix(run.fitted.motion, simulation)
            left.append(unexplained(run.series.data, true_from_own, simulation, folder))
            runs.append((simulation, run))
        (simulation, moving), (_, still) = runs
        distances, profile = (
            voxel_distances(moving.fitted.motion, simulation),
            moving.fitted.model.profile_fit,
        )
        error = Twins.of(moving.series.data, still.series).error(recommended(moving.artifact))
        return cls(
            number,
            simulation.scenario,
            np.nanmean(framewise_displacement(simulation.motion.poses.mean(axis=1))),
            mean_distance(distances),
            np.nanpercentile(distances, 99),
            profile.profile.width if profile else np.nan,
            still.fitted.model.spin_history.present,
            left[0] / left[1],
            float((folder / "niimath.txt").read_text()) / left[1],
            moving.artifact.unrepaired.mean(),
            moving.fitted.motion.failed_volumes.mean(),
            error / niimath_at_best(both, still.series)[0],
        )

    @property
    def width_error(self):
        return abs(self.width / self.scenario.pulse.width - 1)

    @property
    def figures(self):
        return (
            self.mean_mm,
            self.worst_mm,
            self.leftover,
            self.niimath_leftover,
            self.censored,
            self.failed,
            self.connectivity,
        )


def formatted(figures):
    return map(format, figures, (".2f", ".2f", ".2f", ".1f", ".0%", ".0%", ".2f"))


def score(folder, number):
    with limited_to(1):
        return Score.of(folder, number)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_data_arguments(parser)
    parser.add_argument("--traces", type=Path)
    parser.add_argument("--fluctuations", type=Path)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=30)
    arguments = parser.parse_args()
    numbers = range(arguments.first, arguments.first + arguments.count)
    simulate_missing(arguments, numbers)

    print_header(
        *("head", "motion", "FD, mm", "TR, s", "bands", "readout, ms", "field map", "width", "learnt"),
        *("mean, mm", "worst 1%, mm", "leftover", "niimath's", "censored", "failed", "connectivity"),
    )
    scores = []
    jobs = (delayed(score)(folder_of(arguments.work, number), number) for number in numbers)
    for each in Parallel(2, return_as="generator")(jobs):
        scenario = each.scenario
        protocol = (
            scenario.repetition_time_s,
            scenario.multiband,
            round(1000 * scenario.readout_s),
            scenario.fieldmap,
        )
        widths = scenario.pulse.width, f"{each.width:.2f}"
        print_row(
            each.number, scenario.name, f"{each.mean_fd_mm:.1f}", *protocol, *widths, *formatted(each.figures)
        )
        scores.append(each)
    figures = np.array([each.figures for each in scores])
    print_row("median", *[""] * 8, *formatted(np.median(figures, axis=0)))
    print_row("worst", *[""] * 8, *formatted(figures.max(axis=0)))

    print_header("heads", "of", "that")
    for claim, holds in {
        "have their worst 1% under 1 mm off": lambda each: each.worst_mm < 1,
        "have spin history learnt": lambda each: np.isfinite(each.width),
        "have none learnt when still": lambda each: not each.twin_has_spin_history,
        f"have the width within {_WIDTH_TOLERANCE:.0%}": lambda each: each.width_error <= _WIDTH_TOLERANCE,
        "keep less leftover than after niimath": lambda each: each.leftover <= each.niimath_leftover,
        "keep 80% of their volumes": lambda each: each.censored <= 0.2,
    }.items():
        print_row(sum(map(holds, scores)), len(scores), claim)


if __name__ == "__main__":
    main()
