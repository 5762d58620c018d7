import itertools

import formulaic
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.second_level import SecondLevelModel
from scipy import ndimage, stats

from hmt_bids.activation.clusters import cluster_tables
from hmt_bids.activation.contrasts import Contrast
from hmt_bids.activation.covariates import Covariate, hypotheses, make_terms
from hmt_bids.activation.fixed_effects import fixed_effects
from hmt_bids.activation.group_test import group_test
from hmt_bids.activation.maps import ContrastMaps
from hmt_bids.activation.thresholds import corrected_thresholds

CONTRAST = Contrast("a", "a", {"a": 1.0})
MASK = np.random.default_rng(0).random((10, 9, 8)) < 0.9


def smooth_noise(n_subjects, seed):
    white = np.random.default_rng(seed).normal(size=(n_subjects, *MASK.shape))
    return ndimage.gaussian_filter(white, (0, 1, 1, 1))


def test_fixed_effects_weigh_runs_by_precision_where_they_have_data():
    first = ContrastMaps(CONTRAST, np.array([1.0, 2.0, 0.0]), np.array([1.0, 4.0, 0.0]), 10)
    second = ContrastMaps(CONTRAST, np.array([5.0, 0.0, 0.0]), np.array([3.0, 0.0, 0.0]), 20)
    combined = fixed_effects([first, second])
    np.testing.assert_allclose(combined.effect, [2, 2, 0])
    np.testing.assert_allclose(combined.variance, [0.75, 4, 0])
    assert combined.dof == 30 and combined.z[2] == 0


def test_family_wise_p_values_agree_with_trying_every_sign():
    effects = smooth_noise(7, 1)
    effects[:, 1:4, 1:4, 1:4] += 0.4
    effects[:, 4:7, 1:4, 1:4] -= 0.3
    bar = stats.t.isf(0.0005, 6)

    def t_and_mass(signs):
        t = stats.ttest_1samp(effects * np.reshape(signs, (7, 1, 1, 1)), 0).statistic * MASK
        mass = np.zeros(MASK.shape)
        for excess in (t - bar, -t - bar):
            labels, count = ndimage.label(excess > 0)
            for label in range(1, count + 1):
                mass[labels == label] = excess[labels == label].sum()
        return np.abs(t), mass

    null = np.array([t_and_mass(signs) for signs in itertools.product([1, -1], repeat=7)])
    expected = (null.max(axis=(2, 3, 4), keepdims=True) >= null[0] - 1e-9).mean(axis=0)
    result = group_test(
        CONTRAST, np.array_split(effects[:, MASK], 3, axis=1), MASK, 2000, np.random.default_rng(0)
    )
    assert result.exhaustive and result.cluster_p.min() < 0.05
    np.testing.assert_allclose(np.abs(result.maps.t), null[0, 0])
    np.testing.assert_allclose([result.voxel_p, result.cluster_p], expected)


def test_null_studies_are_rarely_significant_with_random_signs():
    smallest = []
    for seed in range(60):
        result = group_test(
            CONTRAST, [smooth_noise(14, seed)[:, MASK]], MASK, 39, np.random.default_rng(seed)
        )
        smallest.append(result.voxel_p.min())
    assert not result.exhaustive
    assert stats.kstest(smallest, "uniform").pvalue > 0.01


def test_a_voxel_that_is_the_same_in_everyone_is_not_tested():
    effects = smooth_noise(8, 0)[:, MASK]
    effects[:, 0] = 0.1
    result = group_test(CONTRAST, [effects], MASK, 200, np.random.default_rng(0))
    assert (result.maps.t[MASK][0], result.voxel_p[MASK][0]) == (0, 1)


@pytest.mark.parametrize("effect", [0.0, 4.0])
def test_the_fdr_threshold_passes_what_scipy_passes(effect):
    z = np.random.default_rng(0).normal(size=2000) + effect * np.repeat([1, -1, 0], [50, 50, 1900])
    thresholds = corrected_thresholds(z)
    adjusted = stats.false_discovery_control(2 * stats.norm.sf(np.abs(z)))
    np.testing.assert_array_equal(np.abs(z) >= thresholds.fdr, adjusted <= 0.05)
    assert thresholds.bonferroni_p(np.array(thresholds.bonferroni)) == pytest.approx(0.05)


def test_clusters_of_opposite_sign_stay_apart_and_peaks_are_in_millimetres():
    z = np.zeros((6, 5, 4))
    z[1:3, 1, 1], z[3:6, 1, 1] = [4, 5], [-4, -7, -4]
    affine = np.array([[-2.0, 0, 0, 10], [0, 2, 0, -20], [0, 0, 3, 0], [0, 0, 0, 1]])
    table, _, _ = cluster_tables(z, affine, {"double": 2 * z})
    rows = np.column_stack(list(table.values())).tolist()
    assert rows == [[1, 2, -18, 3, -7, 3, 36, -14], [2, 6, -18, 3, 5, 2, 24, 10]]
    assert len(cluster_tables(0 * z, affine, {})[0]["cluster"]) == 0


def test_a_cluster_has_its_highest_peaks_that_lie_apart_and_specks_are_counted_out():
    z = np.zeros((30, 3, 3))
    z[:20, 1, 1], z[25, 1, 1] = 3, 9
    z[[1, 3, 8, 13, 18], 1, 1] = 8, 7.5, 5, 6, 4  # the second is 4 mm from the first
    clusters, peaks, small = cluster_tables(z, np.diag([2.0, 2, 2, 1]), {}, least_mm3=16)
    assert (clusters["voxels"].tolist(), small) == ([20], 1)
    assert np.column_stack([peaks[key] for key in ("cluster", "peak", "x", "peak_z")]).tolist() == [
        [1, 1, 2, 8],
        [1, 2, 26, 6],
        [1, 3, 16, 5],
    ]


def factorial(n_subjects=24):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        {
            "group": np.resize(["control", "patient"], n_subjects),
            "site": rng.permutation(np.resize(["a", "b", "c"], n_subjects)),
            "age": rng.uniform(20, 70, n_subjects),
        }
    )
    covariates = [Covariate(name, dict(enumerate(table[name].tolist()))) for name in table]
    return table, make_terms(covariates, range(n_subjects), [("group", "age"), ("site", "age")])[0]


def test_interactions_and_f_tests_are_those_of_a_formulas_design():
    (table, terms), effects = factorial(), smooth_noise(24, 5)[:, MASK]
    design = formulaic.model_matrix(
        "group * age + site * age", table.assign(age=table.age - table.age.mean())
    )
    found = {
        each.label: group_test(CONTRAST, [effects], MASK, 5, np.random.default_rng(0), terms, each.terms).maps
        for each in hypotheses(terms)
    }
    assert list(found) == [
        "",
        "group",
        "site",
        "siteB",
        "siteC",
        "age",
        "groupByAge",
        "siteByAge",
        "siteBByAge",
        "siteCByAge",
    ]

    def misfit(without):
        return np.linalg.lstsq(design.drop(columns=without), effects)[1]

    dof, slopes = 24 - design.shape[1], dict(zip(design, np.linalg.lstsq(design, effects)[0], strict=True))
    np.testing.assert_allclose(found["groupByAge"].effect[MASK], slopes["group[T.patient]:age"], atol=1e-9)
    for label, t_or_f, without in (
        ("groupByAge", lambda maps: maps.t**2, ["group[T.patient]:age"]),
        ("site", lambda maps: maps.f, ["site[T.b]", "site[T.c]"]),
        ("siteByAge", lambda maps: maps.f, ["site[T.b]:age", "site[T.c]:age"]),
    ):
        f = (misfit(without) / misfit([]) - 1) * dof / len(without)
        np.testing.assert_allclose(t_or_f(found[label])[MASK], f, rtol=1e-6, atol=1e-9)
        z = stats.norm.isf(stats.f.sf(f, len(without), dof) / 2)
        np.testing.assert_allclose(np.abs(found[label].z[MASK]), z, atol=1e-5)


@pytest.mark.parametrize("label", ["groupByAge", "site"])
def test_a_null_interaction_or_factor_keeps_its_error_rate_beside_real_effects(label):
    (table, terms), least = factorial(), []
    (tested,) = (each.terms for each in hypotheses(terms) if each.label == label)
    real = (0.05 * table.age + 2 * (table.group == "patient")).to_numpy()[:, None]
    for seed in range(150):
        effects = smooth_noise(24, seed)[:, MASK] + real
        least.append(
            group_test(
                CONTRAST, [effects], MASK, 19, np.random.default_rng(seed), terms, tested
            ).voxel_p.min()
        )
    assert np.mean(np.array(least) <= 0.2001) == pytest.approx(0.2, abs=0.08)


def study(n_subjects=16):
    """Patients are older, so each term must be adjusted for the other."""
    patient = np.arange(n_subjects) % 2
    age = 30 + 8 * patient + np.random.default_rng(0).normal(0, 8, n_subjects)
    columns = {"age": age.tolist(), "group": np.where(patient, "patient", "control").tolist()}
    covariates = [Covariate(name, dict(enumerate(values))) for name, values in columns.items()]
    return make_terms(covariates, range(n_subjects))[0]


def test_slopes_differences_and_the_mean_are_nilearns():
    terms, effects = study(), smooth_noise(16, 3) + 0.1
    design = pd.DataFrame({"mean": 1.0} | {term.label: term.column for term in terms})
    images = [nib.Nifti1Image(each, np.eye(4)) for each in effects]
    model = SecondLevelModel(mask_img=nib.Nifti1Image(MASK.astype(np.uint8), np.eye(4))).fit(
        images, design_matrix=design
    )
    for name, term in zip(design, hypotheses(terms), strict=True):
        ours = group_test(
            CONTRAST, [effects[:, MASK]], MASK, 10, np.random.default_rng(0), terms, term.terms
        ).maps
        theirs = model.compute_contrast(name, output_type="all")
        for key, values in (("effect_size", ours.effect), ("stat", ours.t), ("z_score", ours.z)):
            np.testing.assert_allclose(values, theirs[key].get_fdata(), atol=1e-5)


def test_a_null_term_keeps_its_error_rate_beside_real_effects():
    (age, group), least = study(), []
    for seed in range(200):
        effects = smooth_noise(16, seed)[:, MASK] + 0.5 + 0.05 * age.column[:, None]
        result = group_test(CONTRAST, [effects], MASK, 39, np.random.default_rng(seed), (age, group), [group])
        least.append(result.voxel_p.min())
    assert np.mean(np.array(least) <= 0.2001) == pytest.approx(0.2, abs=0.07)
