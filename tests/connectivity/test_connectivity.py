"""Denoising, regions and QC-FC, against least squares, nilearn and scipy."""

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nilearn.maskers import NiftiLabelsMasker
from scipy import stats
from scipy.spatial.distance import pdist

from hmt_bids.confounds.recommended import Regressors, recommended_names
from hmt_bids.connectivity.denoising import cleaned, cleaned_volumes
from hmt_bids.connectivity.qcfc import QcFc
from hmt_bids.connectivity.regions import Atlas, Regions, correlations
from hmt_bids.core.images import Volume


@settings(max_examples=20)
@given(st.integers(0, 1000), st.integers(0, 4), st.integers(0, 5))
def test_a_series_and_its_signals_are_cleaned_as_by_least_squares_with_spikes(seed, count, spikes):
    rng = np.random.default_rng(seed)
    data, columns = rng.normal(1000, 10, (30, 3, 4, 2)).astype(np.float32), rng.normal(3, 1, (count, 30))
    usable = rng.permutation(30) >= spikes
    regressors, signals = Regressors(dict(zip("abcd", columns, strict=False)), usable), data.reshape(30, -1)
    design = np.column_stack([np.ones(30), *columns, np.eye(30)[:, ~usable]])
    expected = signals - design @ np.linalg.lstsq(design, signals)[0] + signals[usable].mean(axis=0)
    np.testing.assert_allclose(cleaned(signals.astype(float), regressors), expected, atol=1e-3)
    np.testing.assert_allclose(
        np.reshape(list(cleaned_volumes(lambda: data, regressors)), (30, -1)), expected, atol=1e-3
    )
    assert regressors.dof == 30 - design.shape[1]


def test_the_recommended_columns_are_drift_artefact_and_spikes_but_no_signal_and_no_displacement():
    spikes = ["non_steady_state_outlier00", "no_signal_outlier00", "unrepaired_outlier100"]
    others = ["motion_outlier00", "trans_x", "global_signal", "residual_artifact", "cosine00", "artifact_00"]
    table = dict(zip([*spikes, *others], np.eye(9), strict=True))
    assert recommended_names(table) == [*spikes, "cosine00", "artifact_00"]
    chosen = Regressors.choose(table, "global_signal")
    assert list(chosen.columns) == ["cosine00", "artifact_00", "global_signal"]
    assert chosen.usable.tolist() == [False] * 3 + [True] * 6


@pytest.mark.filterwarnings("ignore")
def test_regions_have_nilearns_signals_and_the_coverage_of_their_whole_extent():
    labels = np.zeros((20, 8, 8), np.int16)
    labels[:4], labels[4:9], labels[9:17] = 1, 2, 3  # the grid ends after a quarter of the third
    atlas = Atlas("test", Volume(labels, np.diag([2.0, 2, 2, 1])), ("a", "b", "c", "absent"))
    affine, mask = nib.affines.from_matvec(np.diag([-2.0, 2, 2]), [20, 0, 0]), np.ones((11, 8, 8), bool)
    mask[2] = False
    data = np.random.default_rng(0).normal(100, 1, (11, 8, 8, 6))
    regions = Regions.of(atlas, Volume(mask, affine))
    signals = regions.means(np.moveaxis(data, 3, 0))
    np.testing.assert_allclose(regions.coverage, [1, 0.8, 0.25, 0])
    np.testing.assert_allclose(regions.centres_mm[:, 0], [3, 12, 25, np.nan])
    masker = NiftiLabelsMasker(
        nib.Nifti1Image(labels, atlas.regions.affine), mask_img=nib.Nifti1Image(np.uint8(mask), affine)
    )
    np.testing.assert_allclose(signals[:, :3], masker.fit_transform(nib.Nifti1Image(data, affine)), rtol=1e-6)
    assert np.isnan(correlations(signals)).all(axis=0).tolist() == [False, False, False, True]


def test_qcfc_is_pearsons_over_the_subjects_that_have_each_connection():
    rng = np.random.default_rng(0)
    motion, centres, edges = rng.uniform(0.1, 1, 12), rng.uniform(-60, 60, (9, 3)), np.triu_indices(9, 1)
    z = rng.normal(0.3, 0.1, (12, 9, 9))
    z[:, *edges] += np.outer(motion, 20 / pdist(centres))
    z[:3, 0, 1], z[3:, 0, 2] = np.nan, np.nan
    found = QcFc.of(zip(motion, z, strict=True))
    known = np.isfinite(z[:, *edges]).T
    tests = [stats.pearsonr(motion[own], each[own]) for own, each in zip(known, z[:, *edges].T, strict=True)]
    (r, p), enough = np.array(tests).T, known.sum(axis=1) >= 4
    np.testing.assert_allclose(found.correlation[edges], np.where(enough, r, np.nan))
    summary = found.summary(centres)
    assert summary["SignificantFraction"] == np.mean(p[enough] < 0.05)
    assert summary["DistanceDependence"] == pytest.approx(
        stats.spearmanr(pdist(centres)[enough], r[enough])[0]
    )
    chance = stats.pearsonr(motion[:, None], rng.normal(size=(12, 20_000)))[0]
    assert summary["MedianAbsoluteQcFcByChance"] == pytest.approx(np.median(np.abs(chance)), abs=0.01)
