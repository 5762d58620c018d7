"""Can the audit be trusted? Its yardstick is set against other programs, and its answers against the crowd's truth.

    python -m tests.benchmarks.audit WORK_DIR [--real BIDS_DIR ...] [--peers NAME ...] [--crowd CROWD_DIR ...]

The peers, which `peers.py` describes, correct neither slice times nor distortion, so beside them the audit does not
either. A head of the crowd is a folder that the benchmark `crowd` has written. Its true gain is the artefact that one
pose per volume leaves, over that which the correction leaves. tSNR holds the brain's own signal too, and so gains less.
"""

import argparse
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

from hmt_bids.bids.derivatives.fit_file import read_fit
from hmt_bids.bids.raw.selection import Selection
from hmt_bids.bids.raw.series import load_series
from hmt_bids.confounds.gains import Sampler, tsnr_of
from hmt_bids.core.geometry import MM_AND_DEGREE
from hmt_bids.core.settings import Settings
from hmt_bids.evaluation.dataset import SubjectFiles, read_simulation
from hmt_bids.evaluation.distance import joining_matrix
from hmt_bids.numerics.threads import limited_to
from hmt_bids.pipeline.apply import apply, apply_by_volume
from hmt_bids.workflows.plan import make_plan
from hmt_bids.workflows.run.needs import fit_path
from tests.benchmarks import peers
from tests.benchmarks.common import print_header, print_row, tool
from tests.benchmarks.crowd import unexplained

PEERS = {
    "3dvolreg": peers.volreg,
    "antsMotionCorr": peers.ants,
    "niimath": lambda bold, storage, _base: peers.niimath(bold, storage)[0],
}
FIGURES = {
    "mean_fd_mm": ".2f",
    "tsnr_gain": ".2f",
    "minutes": ".1f",
    "usable_minutes": ".1f",
    "minutes_by_displacement": ".1f",
    "median_trial_kept": ".2f",
    "least_trial_kept": ".2f",
    "false_positive_rate": ".2%",
    "false_positive_rate_by_volume": ".2%",
    "repaired_variance": ".2f",
    "repaired_variance_by_volume": ".2f",
}


def seconds(program, words, out):
    shutil.rmtree(out, ignore_errors=True)
    start = time.perf_counter()
    subprocess.run([tool(program), *words, "-q"], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def audited(bids, out, *flags):
    taken_s = seconds("hmt-eval", ["audit", bids, out, *flags], out)
    return pd.read_csv(out / "audit.tsv", sep="\t", index_col="run"), taken_s


def runs_of(bids):
    return make_plan(bids.resolve(), Selection(), Settings(motion_only=True)).runs


def formatted(row):
    return [format(row[name], form) for name, form in FIGURES.items()]


def on_real_runs(datasets, work):
    print_header("data set", "run", "answer", *FIGURES, "time over --motion-only")
    for bids in datasets:
        out = work / bids.name
        plain_s = seconds("hmt-bids", [bids, out, "participant", "--motion-only"], out)
        table, taken_s = audited(bids, out)
        for name, row in table.iterrows():
            print_row(bids.name, name, row.answer, *formatted(row), f"{taken_s / plain_s:.1f}")


def beside_peers(datasets, names, work):
    def compare(bids):
        out, rows = work / f"{bids.name}-spatial", []
        table, _ = audited(bids, out, "--ignore", "slicetiming", "fieldmaps", "--nprocs", "1")
        for run in runs_of(bids):
            fitted, row = read_fit(out / fit_path(run)).fitted, table.loc[run.stem]
            offsets = np.abs(fitted.motion.poses.mean(axis=1) / MM_AND_DEGREE).sum(axis=1)
            base, sampler = fitted.dummy_scans + offsets[fitted.dummy_scans :].argmin(), Sampler.of(fitted)
            series = (PEERS[name](run.bolds[0], run.storage, base) for name in names)
            tsnrs = [
                row.tsnr_by_volume,
                *(tsnr_of(sampler.signals(np.moveaxis(each, 3, 0))) for each in series),
            ]
            rows.append([bids.name, run.stem, *(f"{row.tsnr / each:.3f}" for each in tsnrs)])
        return rows

    print_header("data set", "run", "the audit's gain", *(f"gain over {name}" for name in names))
    for rows in Parallel(2, return_as="generator")(map(delayed(compare), datasets)):
        for row in rows:
            print_row(*row)


def with_truth(head, work):
    """The row of the moving run, with its true gain and what its still twin was told."""
    table, _ = audited(head, work / head.name, "--nprocs", "1")
    (_, moving), (_, still) = table.iterrows()
    run, simulation = runs_of(head)[0], read_simulation(SubjectFiles(head, "01"))
    fitted, (raw, _) = read_fit(work / head.name / fit_path(run)).fitted, load_series(run)
    true_from_own = joining_matrix(fitted.motion, simulation)
    with limited_to(1):
        by_volume, ours = (
            unexplained(correct(fitted, raw).to_array(), true_from_own, simulation, head)
            for correct in (apply_by_volume, apply)
        )
    truth = {"true_gain": by_volume / ours, "over_twin": moving.tsnr / still.tsnr}
    return pd.concat([moving, still.add_prefix("twin_"), pd.Series(truth)])


def on_the_crowd(heads, work):
    further = [
        "true_gain",
        "over_twin",
        "twin_tsnr_gain",
        "twin_least_trial_kept",
        "twin_false_positive_rate",
    ]
    print_header("head", "answer", "twin's", *FIGURES, *further)
    rows = []
    jobs = (delayed(with_truth)(head, work) for head in heads)
    for head, row in zip(heads, Parallel(2, return_as="generator")(jobs), strict=True):
        print_row(
            head.name, row.answer, row.twin_answer, *formatted(row), *(f"{row[name]:.3g}" for name in further)
        )
        rows.append(row)
    table = pd.DataFrame(rows)[[*FIGURES, *further]].astype(float)
    for name, row in table.agg(["min", "median", "max"]).iterrows():
        print_row(name, "", "", *formatted(row), *(f"{row[name]:.3g}" for name in further))
    likeness = stats.spearmanr(table.tsnr_gain, table.true_gain).statistic
    print(f"\nThe gain's rank correlation with the true one is {likeness:.2f}.")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("work", type=Path)
    parser.add_argument("--real", type=Path, nargs="+", default=[])
    parser.add_argument("--peers", choices=PEERS, nargs="+", help="set the real runs beside these")
    parser.add_argument("--crowd", type=Path, nargs="+")
    arguments = parser.parse_args()
    if arguments.peers:
        beside_peers(arguments.real, arguments.peers, arguments.work)
    elif arguments.real:
        on_real_runs(arguments.real, arguments.work)
    if arguments.crowd:
        on_the_crowd(arguments.crowd, arguments.work)


if __name__ == "__main__":
    main()
