"""Check the group level on a simulated trial, and measure its memory in a large study.

    python -m tests.benchmarks.group DIR [--null-studies N] [--subjects N]

A rerun keeps the trial that it finds in DIR. The large study has maps of noise, and needs 2 MB a subject on disk.
"""

import argparse
import json
import subprocess
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from hmt_bids.activation.covariates import Covariate, hypotheses, make_terms
from hmt_bids.activation.group_test import group_test
from hmt_bids.anatomy.template import standard_brain
from hmt_bids.bids.derivatives.dataset import describe_dataset
from hmt_bids.bids.derivatives.writers import write_volume
from hmt_bids.core.images import Volume
from hmt_bids.evaluation.head import coarse_head
from hmt_bids.evaluation.simulator import active_centres
from tests.benchmarks.common import print_header, print_row, tool

MAPS = "task-blocks_space-MNI152NLin2009aSym_contrast-task"
NULL_TESTS = {
    "": "a session contrast",
    "group": "group by time",
    "groupByAge": "an interaction",
    "site": "an F test",
}


def check_planted(out, table, changes, mask):
    group, age = (each - each.mean() for each in (1.0 * (table.group == "treated"), table.age))
    design = np.column_stack([np.ones(len(table)), group, age, group * age])
    effects, misfit = np.linalg.lstsq(design, changes)[:2]
    errors = np.sqrt(np.outer(np.diag(np.linalg.inv(design.T @ design)), misfit / (len(table) - 4)))
    print_header("term", "clusters", "peak from its site, mm", "difference from least squares: effect", "t")
    for term, effect, t in list(
        zip(("", "group", "age", "groupByAge"), effects, effects / errors, strict=True)
    )[1:]:
        stem = out / f"group/{MAPS}_within-change_term-{term}"
        peaks = pd.read_csv(f"{stem}_clusters.tsv", sep="\t")[["x", "y", "z"]].to_numpy(float)
        distances = np.linalg.norm(peaks - active_centres(coarse_head())[0], axis=1)
        ours = (nib.load(f"{stem}_stat-{stat}_statmap.nii.gz").get_fdata()[mask] for stat in ("effect", "t"))
        print_row(
            term,
            len(peaks),
            distances.round(1),
            *(f"{np.abs(a - b).max():.0e}" for a, b in zip(ours, (effect, t), strict=True)),
        )


def check_null(changes, mask, studies):
    """Covariates are dealt out afresh, and for the mean the sessions are swapped at random."""
    count = len(changes)
    print_header(f"{studies} null studies of", "family-wise error, by voxel", "by cluster")
    for label, name in NULL_TESTS.items():
        errors = []
        for study in range(studies):
            rng = np.random.default_rng([len(label), study])
            columns = {
                "group": rng.permutation(np.resize(["a", "b"], count)),
                "age": rng.uniform(20, 70, count),
                "site": rng.permutation(np.resize(["a", "b", "c"], count)),
            }
            covariates = [Covariate(name, dict(enumerate(each.tolist()))) for name, each in columns.items()]
            terms = make_terms(covariates, range(count), [("group", "age")])[0]
            (tested,) = (each.terms for each in hypotheses(terms) if each.label == label)
            effects = changes if label else changes * rng.choice([-1, 1], (count, 1))
            result = group_test(None, np.array_split(effects, 30, axis=1), mask, 19, rng, terms, tested)
            errors.append([p.min() <= 0.0501 for p in (result.voxel_p, result.cluster_p)])
        print_row(name, *(f"{rate:.1%}" for rate in np.mean(errors, axis=0)))


def check_memory(folder, quality, count):
    out, brain, rng = folder / "derivatives", standard_brain(), np.random.default_rng(0)
    describe_dataset(out, folder / "bids")
    sidecar = {"Contrast": "task", "ContrastWeights": {"task": 1}, "DegreesOfFreedom": 100}
    for number in range(count):
        start = out / f"sub-{number}/func/sub-{number}"
        if not Path(f"{start}_task-blocks_desc-quality_metrics.json").exists():
            for stat, data in (
                ("effect", rng.standard_normal(brain.data.shape, np.float32)),
                ("variance", np.float32(1)),
            ):
                write_volume(
                    Path(f"{start}_{MAPS}_stat-{stat}_statmap.nii.gz"),
                    Volume(data * brain.data, brain.affine),
                    sidecar,
                )
            Path(f"{start}_task-blocks_desc-quality_metrics.json").write_text(json.dumps(quality))
    started = time.perf_counter()
    command = [
        "/usr/bin/time",
        "-f",
        "%M",
        tool("hmt-bids"),
        folder / "bids",
        out,
        "group",
        "--mem",
        "4G",
        "-q",
    ]
    kilobytes = subprocess.run(command, check=True, capture_output=True, text=True).stderr.split()[-1]
    print_header("subjects", "seconds", "peak memory, GB")
    print_row(count, f"{time.perf_counter() - started:.0f}", f"{int(kilobytes) * 1024 / 1e9:.2f}")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--null-studies", type=int, default=200)
    parser.add_argument("--subjects", type=int, default=2000)
    arguments = parser.parse_args()
    bids, out = arguments.folder / "trial", arguments.folder / "trial-out"
    if not (out / "sub-16.html").exists():
        subprocess.run([tool("hmt-eval"), "trial", bids, "-q"], check=True)
        subprocess.run([tool("hmt-bids"), bids, out, "participant", "--permutations", "1", "-q"], check=True)
    if arguments.null_studies:
        flags = ["--session-contrast", "change=post - pre", "--covariates", "group:age"]
        subprocess.run([tool("hmt-bids"), bids, out, "group", *flags], check=True)
        mask = nib.load(out / f"group/{MAPS}_within-change_stat-variance_statmap.nii.gz").get_fdata() > 0
        post, pre = (
            np.array(
                [
                    nib.load(path).get_fdata()[mask]
                    for path in sorted(out.glob(f"*/{each}/func/*_{MAPS}_stat-effect*.gz"))
                ]
            )
            for each in ("ses-post", "ses-pre")
        )
        check_planted(out, pd.read_csv(bids / "participants.tsv", sep="\t"), post - pre, mask)
        check_null(post - pre, mask, arguments.null_studies)
    if arguments.subjects:
        quality = json.loads(next(out.glob("sub-01/*/func/*_desc-quality_metrics.json")).read_text())
        check_memory(arguments.folder / "large", quality, arguments.subjects)


if __name__ == "__main__":
    main()
