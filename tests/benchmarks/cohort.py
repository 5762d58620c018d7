"""Is a network that differs between two groups found, and none where only their motion differs?

    pip install niimath
    python -m tests.benchmarks.cohort DIR [--each N] [--seed N]

Calm children are compared with restless patients, whose first network is weak, and with restless children who are
otherwise like them. niimath's series goes through the same anatomy, atlas and test, with its own motion regressors.
A rerun keeps what it finds in DIR.
"""

import argparse
import shutil
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from hmt_bids.activation.covariates import Covariate, make_terms
from hmt_bids.activation.network_test import network_test
from hmt_bids.bids.images import load_volume
from hmt_bids.core.geometry import grid_points
from hmt_bids.core.images import Volume
from hmt_bids.evaluation.connectivity import usual_strategies
from hmt_bids.evaluation.head import values_at
from hmt_bids.evaluation.studies import Children, write_cohort
from tests.benchmarks.common import print_header, print_row, tool
from tests.benchmarks.peers import niimath

KINDS = (Children("calm", 0.2, 1.0), Children("patient", 1.0, 0.2), Children("restless", 1.0, 1.0))
ATLAS = "sourcedata/parcels.nii.gz"
#: Of Fisher's z without noise: a connection that changes by less is no part of the planted difference.
CHANGED = 0.05


def prepare(folder, each, seed):
    networks = write_cohort(folder / "bids", each * len(KINDS), seed, KINDS)
    labels = load_volume(folder / "bids" / ATLAS)
    points = grid_points(labels.data.shape, labels.affine)
    maps = [values_at(Volume(each, networks.affine), points) for each in np.moveaxis(networks.maps, 3, 0)]
    loadings = [[each[labels.data == n].mean() for each in maps] for n in np.unique(labels.data)[1:]]
    np.savetxt(folder / "loadings.txt", loadings)
    shutil.copytree(folder / "bids", folder / "niimath")
    for bold in sorted(folder.glob("niimath/sub-*/func/*_bold.nii.gz")):
        data, poses = niimath(bold)
        raw = nib.load(bold)
        nib.save(nib.Nifti1Image(data, raw.affine, raw.header), bold)
        np.savetxt(folder / f"{bold.parts[-3]}_poses.txt", poses)


def true_change(folder):
    loadings = np.loadtxt(folder / "loadings.txt")
    weak = loadings * np.r_[KINDS[1].first_network, np.ones(loadings.shape[1] - 1)]

    def fisher_z(loadings):
        unit = loadings / np.linalg.norm(loadings, axis=1, keepdims=True)
        return np.arctanh(0.99 * unit @ unit.T)

    return fisher_z(weak) - fisher_z(loadings)


def table(folder, subject, ending):
    (path,) = folder.glob(f"{subject}/func/*_atlas-parcels_{ending}.tsv")
    return pd.read_csv(path, sep="\t")


def ours(folder, subject):
    return table(folder / "ours", subject, "stat-pearsoncorrelation_relmat").iloc[:, 1:].to_numpy()


def peers(folder, subject, strategy):
    signals = table(folder / "theirs", subject, "stat-mean_timeseries").to_numpy()
    columns, kept = usual_strategies(np.loadtxt(folder / f"{subject}_poses.txt"))[strategy]
    (confounds,) = folder.glob(f"theirs/{subject}/func/*confounds_timeseries.tsv")
    drift = pd.read_csv(confounds, sep="\t").filter(like="cosine").to_numpy()
    design = np.c_[np.ones(len(kept)), drift, columns][kept]
    if len(design) < design.shape[1] + 5:
        return np.full((signals.shape[1],) * 2, np.nan)
    return np.corrcoef(signals[kept] - design @ np.linalg.pinv(design) @ signals[kept], rowvar=False)


def compare(matrices, groups, other, change):
    """The connections that each test finds: those that changed in that direction, and others."""
    chosen = groups.isin(["calm", other]).to_numpy() & np.isfinite(matrices).any(axis=(1, 2))
    pairs = np.array(np.nonzero(np.triu(np.isfinite(matrices[chosen]).all(axis=0), 1)))
    terms, _ = make_terms([Covariate("group", dict(enumerate(groups[chosen])))], range(chosen.sum()))
    z = np.arctanh(matrices[chosen][:, *pairs])
    found = network_test([z], pairs, 5000, np.random.default_rng(0), terms, terms).tested
    is_true = change[*pairs] * np.sign(found.effect) > CHANGED
    counts = [
        f"{sum((p < 0.05) & is_true)}, {sum((p < 0.05) & ~is_true)}" for p in (found.p, found.cluster_p)
    ]
    return chosen.sum(), *counts, f"{found.cluster_p.min():.3f}", f"{found.effect[~is_true].mean():+.3f}"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--each", type=int, default=10)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    folder = arguments.folder
    if not (folder / "niimath").exists():
        prepare(folder, arguments.each, arguments.seed)
    flags = ["participant", "--atlas", f"parcels={folder / 'bids' / ATLAS}", "-q"]
    subprocess.run([tool("hmt-bids"), folder / "bids", folder / "ours", *flags], check=True)
    untouched = ["--method", "none"]
    subprocess.run([tool("hmt-bids"), folder / "niimath", folder / "theirs", *flags, *untouched], check=True)

    participants, change = pd.read_csv(folder / "bids/participants.tsv", sep="\t"), true_change(folder)
    matrices = {"hmt-bids": [ours(folder, subject) for subject in participants.participant_id]}
    for strategy in ("6 poses", "24 poses", "6 poses, censored"):
        matrices[f"niimath, {strategy}"] = [
            peers(folder, each, strategy) for each in participants.participant_id
        ]
    for other, truth in (("patient", change), ("restless", 0 * change)):
        print_header(
            f"calm against {other}",
            "subjects",
            "connections: true, false",
            "in networks: true, false",
            "least p of a network",
            "mean z elsewhere",
        )
        for name, each in matrices.items():
            print_row(name, *compare(np.array(each), participants.group, other, truth))


if __name__ == "__main__":
    main()
