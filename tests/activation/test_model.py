import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix
from nilearn.image import smooth_img
from scipy import linalg, stats
from scipy.signal import lfilter

from hmt_bids.activation import design, noise, regions, shrinkage
from hmt_bids.activation.glm import LeastSquares
from hmt_bids.activation.maps import z_from_t
from hmt_bids.bids.raw.events import read_events
from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.images import Volume
from hmt_bids.core.settings import Settings
from tests.datasets import make_dataset, only_run

TIMES = 2.0 * np.arange(100)
SLOW_DESIGN = np.cos(np.outer(np.pi * (np.arange(100) + 0.5) / 100, np.arange(12)))


def ar_noise(rho, shape):
    white = np.random.default_rng(0).normal(size=(shape[0] + 50, *shape[1:]))
    return lfilter([1], [1, -rho], white, axis=0)[50:]


def step_response(seconds):
    return (stats.gamma.cdf(seconds, 6) - stats.gamma.cdf(seconds, 16) / 6) * 6 / 5


@pytest.mark.parametrize("times", [TIMES, np.cumsum(np.tile([1.0, 1.0, 7.0], 20))], ids=["even", "sparse"])
def test_the_response_is_the_double_gamma_even_for_early_and_late_events(times):
    onsets, durations = np.array([-100.0, -60.0, 40.0, 150.0, 900.0]), np.array([5.0, 70.0, 3.0, 500.0, 5.0])
    since = times[:, None] - onsets
    expected = (step_response(since) - step_response(since - durations)).sum(axis=1)
    np.testing.assert_allclose(design.response_basis(onsets, durations, times)[:, 0], expected, atol=0.015)


def test_an_impulse_weighs_as_much_as_a_second_and_labels_one_volume():
    onset, zero = np.array([20.3]), np.zeros(1)
    assert 2.0 * design.response_basis(onset, zero, TIMES).sum() == pytest.approx(1, abs=0.04)
    assert TIMES[design.delayed_labels(onset, zero, TIMES, 2.0) == 1].tolist() == [26]


@pytest.mark.parametrize(
    ("offsets", "settings", "expected"),
    [
        ([0, 1.0, 0.5, 1.5], Settings(), 0.75),
        ([0, 1.0, 0.5, 1.5], Settings(slice_time_ref=0), 0.0),
        ([0, 1.0, 0.5, 1.5], Settings(slice_time_ref=0, ignore=("slicetiming",)), 0.75),
        ([0, 0, 0, 0], Settings(), 1.0),
    ],
)
def test_frame_times_follow_the_slice_time_correction(offsets, settings, expected):
    np.testing.assert_allclose(
        design.frame_times(Acquisition(np.array(offsets), TIMES, 2.0), settings), TIMES + expected
    )


EVERY = np.arange(100)
WITH_GAPS = np.delete(EVERY, [0, 20, 21, 22, 50, 52, 70, 71, 99])
each_censoring = pytest.mark.parametrize("kept", [EVERY, WITH_GAPS], ids=["whole", "censored"])


def correlations(rho, kept):
    return linalg.toeplitz(rho ** np.arange(100))[np.ix_(kept, kept)]


@each_censoring
def test_the_fit_is_generalised_least_squares_even_with_a_repeated_column(kept):
    data, columns = ar_noise(0.4, (100, 6))[kept], SLOW_DESIGN[kept]
    contrast, dof = np.eye(12)[3] - np.eye(12)[5], len(kept) - 14
    rho = np.array([0.4, 0.4, 0.0, -0.2, 0.7, 0.0])
    repeated = np.column_stack([columns, 3 * columns[:, 0]])
    found = LeastSquares.of(repeated, kept, np.append(contrast, 0)[None], dof).fit(data, rho)
    for voxel, values in enumerate(data.T):
        precision = np.linalg.inv(correlations(rho[voxel], kept))
        covariance = np.linalg.inv(columns.T @ precision @ columns)
        beta = covariance @ columns.T @ precision @ values
        errors = values - columns @ beta
        assert found.values[0, voxel] == pytest.approx(contrast @ beta)
        assert found.noise[voxel] * found.covariances[rho[voxel]].item() == pytest.approx(
            errors @ precision @ errors / dof * contrast @ covariance @ contrast
        )


def test_shrunk_motion_columns_are_random_effects_in_generalised_least_squares(monkeypatch):
    rng = np.random.default_rng(0)
    fixed, motion = (
        SLOW_DESIGN[WITH_GAPS, :5],
        (SLOW_DESIGN[:, 2:5] + rng.normal(0, 0.3, (100, 3)))[WITH_GAPS],
    )
    data, rho = rng.normal(size=(len(fixed), 4)), np.array([0.3, 0.3, 0.0, 0.5])
    sizes = np.array([1, 7, 2.0])
    strength = np.array([0.0, 0.01, 1, 1e4])
    monkeypatch.setattr(shrinkage, "_prior", lambda *_: (sizes, strength))
    found = LeastSquares.of(np.hstack([fixed, motion]), WITH_GAPS, np.eye(8)[[3, 5, 6, 7]], 80).fit(data, rho)
    effects, variances = shrinkage.shrunk_contrasts(found, 1, 80, None, None)
    for voxel, values in enumerate(data.T):
        innovations = correlations(rho[voxel], WITH_GAPS) / (1 - rho[voxel] ** 2)
        precision = np.linalg.inv(innovations + strength[voxel] * motion @ np.diag(sizes) @ motion.T)
        covariance = np.linalg.inv(fixed.T @ precision @ fixed)
        assert effects[0, voxel] == pytest.approx((covariance @ fixed.T @ precision @ values)[3], rel=1e-4)
        assert variances[0, voxel] == pytest.approx(found.noise[voxel] * covariance[3, 3], rel=1e-4)


@each_censoring
@pytest.mark.parametrize("rho", [0.0, 0.3, 0.6])
def test_autocorrelation_is_not_understated_by_a_slow_design(rho, kept):
    data = ar_noise(rho, (100, 2000))[kept]
    estimates = noise.Autocorrelation.learn(data, SLOW_DESIGN[kept], kept).of_voxels(data)
    assert estimates.mean() == pytest.approx(rho, abs=0.03)
    assert estimates.std() < 0.05


@each_censoring
def test_the_expected_lag_one_correlation_is_the_ratio_of_two_traces(kept):
    basis = np.linalg.qr(np.column_stack([SLOW_DESIGN, ar_noise(0.0, (100, 3))])[kept])[0]
    former = np.eye(len(kept)) - basis @ basis.T
    covariances = [former @ correlations(rho, kept) @ former for rho in noise._AR_GRID]
    expected = [np.diag(each, 1)[np.diff(kept) == 1].sum() / np.trace(each) for each in covariances]
    np.testing.assert_allclose(noise._expected_lag_one(basis, kept), expected)


def test_regions_smooth_as_nilearn_smooths_the_whole_masked_series():
    affine = np.diag([5.0, 6.0, 7.0, 1.0])
    mask = Volume(np.pad(np.random.default_rng(0).random((14, 12, 9)) < 0.8, 2), affine)
    series = np.asfortranarray(100 + ar_noise(0.0, (*mask.data.shape, 70)), np.float32)
    smoothed = smooth_img(nib.Nifti1Image(series * mask.data[..., None], affine), 9.0).get_fdata()
    parts = regions.split_brain(mask, 5000)
    assert len(parts) > 2
    assert sorted(np.concatenate(parts).tolist()) == np.argwhere(mask.data).tolist()
    for voxels in parts:
        expected = smoothed[tuple(voxels.T)].T
        found = regions.percent_signal(series, mask, voxels, 9.0)
        np.testing.assert_allclose(found, 100 * (expected / expected.mean(axis=0) - 1), atol=1e-4)


def test_z_has_the_tail_area_of_t_and_stays_finite():
    t = np.array([-30.0, -2.0, 0.0, 3.5, 12.0])
    np.testing.assert_allclose(stats.norm.sf(np.abs(z := z_from_t(t, 20))), stats.t.sf(np.abs(t), 20))
    assert (np.sign(z) == np.sign(t)).all()
    assert 30 < z_from_t(np.array([1e9]), 500)[0] < 40


def test_modulation_weights_the_events_as_nilearn_does(tmp_path):
    events = pd.DataFrame(
        {"onset": [10, 50, 90, 130], "duration": 8, "trial_type": "a", "modulation": [1, -1, 2.5, 0]}
    )
    events.to_csv(tmp_path / "events.tsv", sep="\t", index=False)
    read = read_events(tmp_path / "events.tsv", 200, [])
    ours = design.response_basis(*read.timing("a"), TIMES, read.amplitudes("a"))[:, 0]
    np.testing.assert_allclose(ours, make_first_level_design_matrix(TIMES, events, "spm")["a"], atol=0.03)


def test_a_silent_gap_is_no_part_of_the_time_that_a_volume_stands_for(tmp_path):
    run = only_run(make_dataset(tmp_path, sidecar={"RepetitionTime": 2.0, "DelayTime": 1.2}))
    assert design.frame_times(run.acquisition, Settings())[0] == pytest.approx(0.4)
