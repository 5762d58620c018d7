"""The group's tests of connections, regions and seeds: their family-wise error, and their cost in a large study.

    python -m tests.benchmarks.networks DIR [--null-studies N] [--subjects N] [--regions N]

A rerun keeps the large study that it finds in DIR. With 1,000 regions, that takes 11 MB a subject on disk.
"""

import argparse
import subprocess
import time
from pathlib import Path

import numpy as np
from scipy import ndimage

from hmt_bids.activation.covariates import Covariate, hypotheses, make_terms
from hmt_bids.activation.group_test import group_test, permuted_model
from hmt_bids.activation.network_test import network_test
from hmt_bids.bids.derivatives.dataset import describe_dataset
from hmt_bids.connectivity.seeds import SeedCorrelator
from tests.benchmarks.common import print_header, print_row, tool
from tests.datasets import write
from tests.group.derivatives import add_matrix

NULL_TESTS = {"": "a session contrast", "group": "two groups", "age": "a slope", "site": "an F test"}
VOLUMES, NETWORKS = 150, 7


def fisher_z(rng, regions):
    """Of one run. Regions share their network's signal and a global one, each as strongly as this subject has it."""
    sources = rng.normal(size=(VOLUMES, NETWORKS + 1)) * rng.lognormal(-0.5, 0.4, NETWORKS + 1)
    signals = (
        rng.normal(size=(VOLUMES, regions)) + sources[:, np.arange(regions) % NETWORKS] + sources[:, -1:]
    )
    return np.arctanh(np.corrcoef(signals, rowvar=False).clip(max=1 - 1e-9))


def draw_terms(rng, subjects):
    columns = {
        "group": np.resize(["a", "b"], subjects),
        "age": rng.uniform(6, 12, subjects),
        "site": np.resize(["a", "b", "c"], subjects),
    }
    covariates = [Covariate(name, dict(enumerate(each.tolist()))) for name, each in columns.items()]
    return make_terms(covariates, range(subjects))[0]


def check_null(studies, subjects=24, regions=60):
    pairs, errors = np.array(np.triu_indices(regions, 1)), {label: [] for label in NULL_TESTS}
    for study in range(studies):
        rng = np.random.default_rng(study)
        first, second = np.array(
            [[fisher_z(rng, regions)[*pairs] for _ in range(subjects)] for _ in range(2)]
        )
        terms = draw_terms(rng, subjects)
        for hypothesis in (each for each in hypotheses(terms) if each.label in errors):
            z = first if hypothesis.terms else second - first
            found = network_test([z], pairs, 99, rng, terms, hypothesis.terms).tested
            errors[hypothesis.label].append([p.min() <= 0.0501 for p in (found.p, found.cluster_p)])
    print_header(f"{studies} null studies of", "family-wise error, by connection", "by network")
    for label, name in NULL_TESTS.items():
        print_row(name, *(f"{rate:.1%}" for rate in np.mean(errors[label], axis=0)))


def region_p(rng, subjects, regions=30):
    """Effects that are skewed, larger in some subjects, and shared between regions."""
    effects = rng.gamma(4, size=(2, subjects, regions)) + rng.normal(size=(2, subjects, 1))
    effects *= rng.lognormal(0, 0.3, (subjects, 1))
    return lambda terms, tested: permuted_model(
        [effects[0] if tested else effects[1] - effects[0]], lambda t, _: 0 * t, 99, rng, terms, tested, 10**6
    ).p.min()


def seed_p(rng, subjects, shape=(8, 8, 8)):
    """Smooth, slow noise, of which all voxels share a part with the seed."""

    def seed_map():
        signals = ndimage.gaussian_filter(rng.normal(size=(100, *shape)), (1.5, 1, 1, 1)).reshape(100, -1)
        signals += signals[:, :1] * rng.lognormal(-1, 0.4)
        return SeedCorrelator.of(
            signals[:, 0] + rng.normal(0, 0.05, 100), np.full((100, 1), 0.1), np.arange(100), 99
        )(signals)[0]

    first, second = np.array([[seed_map() for _ in range(subjects)] for _ in range(2)])
    return lambda terms, tested: group_test(
        None, [first if tested else second - first], np.ones(shape, bool), 99, rng, terms, tested
    ).voxel_p.min()


def check_regions_and_seeds(studies, subjects=24):
    errors = {label: [] for label in NULL_TESTS}
    for study in range(studies):
        rng = np.random.default_rng(study)
        terms, tests = draw_terms(rng, subjects), (region_p(rng, subjects), seed_p(rng, subjects))
        for hypothesis in (each for each in hypotheses(terms) if each.label in errors):
            errors[hypothesis.label].append([test(terms, hypothesis.terms) <= 0.0501 for test in tests])
    print_header(f"{studies} null studies of", "family-wise error, by region", "in a seed's map")
    for label, name in NULL_TESTS.items():
        print_row(name, *(f"{rate:.1%}" for rate in np.mean(errors[label], axis=0)))


def check_cost(folder, subjects, regions):
    bids, out, names = folder / "bids", folder / "derivatives", [f"region{n}" for n in range(regions)]
    describe_dataset(out, bids)
    write(
        bids / "participants.tsv",
        "participant_id\tgroup\n" + "".join(f"sub-{n}\t{'ab'[n % 2]}\n" for n in range(subjects)),
    )
    for number in range(subjects):
        if not (out / f"sub-{number}").exists():
            z = fisher_z(np.random.default_rng(number), regions)
            z[:20, :20] += 0.2 * (number % 2)
            add_matrix(out, str(number), names, z, mean_fd_mm=0.1 + number % 7 / 20)
    started = time.perf_counter()
    command = [
        "/usr/bin/time",
        "-f",
        "%M",
        tool("hmt-bids"),
        bids,
        out,
        "group",
        "--covariates",
        "group",
        "--mem",
        "4G",
    ]
    kilobytes = subprocess.run(command, check=True, capture_output=True, text=True).stderr.split()[-1]
    print_header("subjects", "regions", "seconds", "peak memory, GB")
    print_row(subjects, regions, f"{time.perf_counter() - started:.0f}", f"{int(kilobytes) * 1024 / 1e9:.2f}")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--null-studies", type=int, default=1000)
    parser.add_argument("--subjects", type=int, default=200)
    parser.add_argument("--regions", type=int, default=1000)
    arguments = parser.parse_args()
    if arguments.null_studies:
        check_null(arguments.null_studies)
        check_regions_and_seeds(arguments.null_studies)
    if arguments.subjects:
        check_cost(arguments.folder, arguments.subjects, arguments.regions)


if __name__ == "__main__":
    main()
