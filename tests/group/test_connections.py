"""A subject's runs together, and the group's tests of connections."""

import json
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hmt_bids.activation.network_test import network_test
from hmt_bids.cli.app import main
from hmt_bids.group import level
from hmt_bids.report.group import group_page
from tests.datasets import write
from tests.group.derivatives import MATRICES, add_matrix, combine
from tests.report.browser import look_at

NAMES = ["=a", "$b$", "<i>c", *(f"r{number}" for number in range(9))]
UPPER = np.triu_indices(len(NAMES), 1)
NETWORK = np.zeros((len(NAMES),) * 2)
NETWORK[:4, :4] = 1


def noise(*seed):
    values = np.random.default_rng(seed).normal(0.2, 0.1, NETWORK.shape)
    return np.triu(values, 1) + np.triu(values, 1).T


def matrix(root, ending):
    return pd.read_csv(root / f"group/{MATRICES}{ending}_relmat.tsv", sep="\t", index_col="Node").to_numpy()


@pytest.fixture
def study(root):
    """Fisher's z by subject and session. One network grows in the patients alone, and one subject lacks a region."""
    rows, z = ["participant_id\tgroup\tage\tsite"], {}
    for number in range(16):
        rows.append(
            f"sub-{number}\t{'patient' if number % 2 else 'control'}\t{20 + number**2 % 17}\t{'abc'[number % 3]}"
        )
        for session in ("pre", "post"):
            own = z[number, session] = noise(number, len(session)) + 0.5 * NETWORK * (
                number % 2 and session == "post"
            )
            own[-1] = own[:, -1] = np.nan if number == 3 else own[-1]
            add_matrix(root, str(number), NAMES, own, session=session)
    write(root / "raw/participants.tsv", "\n".join(rows))
    return z


def test_a_network_that_grows_in_one_group_is_found_and_shown(root, study, monkeypatch):
    monkeypatch.setattr(level, "group_page", group_page)
    flags = ["--covariates", "group", "--session-contrast", "change=post - pre", "--permutations", "199"]
    assert main([root / "raw", root, "group", *flags]) == 0
    changes = np.array([(study[n, "post"] - study[n, "pre"])[UPPER] for n in range(16)])
    expected = stats.ttest_ind(changes[1::2], changes[::2]).statistic
    np.testing.assert_allclose(matrix(root, "_within-change_term-group_stat-t")[UPPER], expected, atol=1e-3)
    for ending in ("stat-p", "stat-p_desc-nbs"):
        found = matrix(root, f"_within-change_term-group_{ending}")[UPPER] < 0.05
        np.testing.assert_array_equal(found, NETWORK[UPPER])

    page = look_at(root / "group.html")
    assert "change, group: patient minus control: 1 network, and 6 connections" in page["text"]
    assert "leaves out 1 of a: r8" in page["text"] and "<i>c" in page["text"] and "i" not in page["tags"]
    assert "network-based statistic" in page["text"] and all(page["image_widths"])


def test_slopes_and_f_tests_are_those_of_least_squares(root, study, monkeypatch):
    monkeypatch.setattr(level, "group_page", group_page)
    assert main([root / "raw", root, "group", "--covariates", "age", "site", "--permutations", "9"]) == 0
    table = pd.read_csv(root / "raw/participants.tsv", sep="\t")
    z = np.array([(study[n, "post"] + study[n, "pre"])[UPPER] / 2 for n in range(16)])
    known = np.isfinite(z).all(axis=0)
    design = np.column_stack([np.ones(16), table.age, table.site == "b", table.site == "c"])
    slopes, misfit = np.linalg.lstsq(design, z[:, known])[:2]
    f = (np.linalg.lstsq(design[:, :2], z[:, known])[1] - misfit) / 2 / (misfit / 12)
    np.testing.assert_allclose(matrix(root, "_term-age_stat-effect")[UPPER][known], slopes[1], atol=1e-6)
    np.testing.assert_allclose(matrix(root, "_term-site_stat-F")[UPPER][known], f, rtol=1e-3, atol=1e-4)
    assert (root / "group.html").read_text().count("nothing passes the correction") == 4


@pytest.mark.parametrize("seed", range(3))
def test_the_p_values_are_those_of_flipping_every_sign_by_brute_force(seed):
    pairs = np.array(list(combinations(range(7), 2))).T
    rng = np.random.default_rng(seed)
    z = rng.normal(rng.choice([-2.5, 0, 2.5], pairs.shape[1], p=[0.2, 0.6, 0.2]), 1, (8, pairs.shape[1]))
    threshold = stats.t.isf(0.0005, 7)

    def masses(t):
        networks = []
        for edge in np.flatnonzero(np.abs(t) > threshold):
            touching = [
                each
                for each in networks
                if t[each[0]] * t[edge] > 0 and np.isin(pairs[:, edge], pairs[:, each]).any()
            ]
            networks = [each for each in networks if each not in touching] + [
                [edge, *np.concatenate([[], *touching]).astype(int)]
            ]
        result = np.zeros(len(t))
        for each in networks:
            result[each] = (np.abs(t[each]) - threshold).sum()
        return result

    flipped = [
        stats.ttest_1samp(z * (1 - 2 * np.array(signs))[:, None], 0).statistic
        for signs in np.ndindex((2,) * 8)
    ]
    found = network_test([z], pairs, 2000, rng).tested
    for measure, p in ((np.abs, found.p), (masses, found.cluster_p)):
        largest = np.array([measure(t).max() for t in flipped])
        np.testing.assert_allclose(p, np.mean(largest[:, None] >= measure(flipped[0]) - 1e-9, axis=0))
    assert found.cluster_p.min() < 0.05


def test_a_subjects_runs_are_combined_by_their_degrees_of_freedom_and_judged_together(root):
    runs = [noise(run) for run in range(3)]
    runs[1][0, 1] = runs[1][1, 0] = np.nan
    for run, dof, doubtful in ((0, 30, False), (1, 90, False), (2, 60, True)):
        add_matrix(
            root, "01", NAMES, runs[run], run, dof, usable_minutes=2.5, coregistration_doubtful=doubtful
        )
    combine(root)
    stem = root / f"sub-01/func/sub-01_{MATRICES}_stat-pearsoncorrelation_desc-combined_relmat"
    expected = np.where(np.isnan(runs[1]), runs[0], (runs[0] + 3 * runs[1]) / 4)
    found = pd.read_csv(f"{stem}.tsv", sep="\t", index_col="Node").to_numpy()
    np.testing.assert_allclose(found[UPPER], np.tanh(expected)[UPPER], atol=1e-6)
    sidecar = json.loads(stem.with_suffix(".json").read_text())
    assert (sidecar["UsableMinutes"], sidecar["DegreesOfFreedom"]) == (5, 120)

    add_matrix(root, "02", NAMES, runs[0], usable_minutes=3.0)
    assert main([root / "raw", root, "group"]) == 0
    assert "under 4 usable minutes of rest: sub-02 3.0." in (root / "group.html").read_text()
    assert pd.read_csv(root / "group/quality.tsv", sep="\t").subject_usable_minutes.tolist() == [5, 5, 5, 3]


def test_tables_of_format_version_1_are_pooled_as_they_are(root):
    z = [noise(number) for number in range(3)]
    for number, own in enumerate(z):
        add_matrix(root, str(number), NAMES, own)
    for path in list(root.glob("sub-*/func/*_atlas-*")):
        path.rename(path.with_name(path.name.replace("_atlas-", "_seg-")))
    write(root / "dataset_description.json", {"FormatVersion": 1})
    assert main([root / "raw", root, "group"]) == 0
    np.testing.assert_allclose(
        matrix(root, "_stat-pearsoncorrelation")[UPPER], np.tanh(np.mean(z, 0))[UPPER], atol=1e-6
    )
