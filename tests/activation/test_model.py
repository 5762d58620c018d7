import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix
from nilearn.image import smooth_img
from scipy import linalg, stats
from scipy.signal import lfilter

from hmt_bids.activation import design, noise, regions
from hmt_bids.activation.design import build_design
from hmt_bids.activation.events import Events
from hmt_bids.activation.glm import fit_contrasts
from hmt_bids.activation.maps import z_from_t
from hmt_bids.bids.raw.events import read_events
from hmt_bids.confounds.table import Confounds
from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.geometry import POSE_NAMES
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


def test_the_fit_is_generalised_least_squares_even_with_a_repeated_column():
    data, contrast = ar_noise(0.4, (100, 6)), np.eye(12)[3] - np.eye(12)[5]
    rho = np.array([0.4, 0.4, 0.0, -0.2, 0.7, 0.0])
    repeated = np.column_stack([SLOW_DESIGN, 3 * SLOW_DESIGN[:, 0]])
    effects, variances = fit_contrasts(data, repeated, rho, np.append(contrast, 0)[None])
    for voxel, values in enumerate(data.T):
        precision = np.linalg.inv(linalg.toeplitz(rho[voxel] ** np.arange(100)))
        covariance = np.linalg.inv(SLOW_DESIGN.T @ precision @ SLOW_DESIGN)
        beta = covariance @ SLOW_DESIGN.T @ precision @ values
        errors = values - SLOW_DESIGN @ beta
        assert effects[0, voxel] == pytest.approx(contrast @ beta)
        assert variances[0, voxel] == pytest.approx(
            errors @ precision @ errors / 88 * contrast @ covariance @ contrast
        )


@pytest.mark.parametrize("rho", [0.0, 0.3, 0.6])
def test_autocorrelation_is_not_understated_by_a_slow_design(rho):
    data = ar_noise(rho, (100, 2000))
    estimates = noise.Autocorrelation.learn(data, SLOW_DESIGN).of_voxels(data)
    assert estimates.mean() == pytest.approx(rho, abs=0.03)
    assert estimates.std() < 0.05


def test_the_expected_lag_one_correlation_is_the_ratio_of_two_traces():
    basis = np.linalg.qr(np.column_stack([SLOW_DESIGN, ar_noise(0.0, (100, 3))]))[0]
    former = np.eye(100) - basis @ basis.T
    covariances = [former @ linalg.toeplitz(rho ** np.arange(100)) @ former for rho in noise._AR_GRID]
    np.testing.assert_allclose(
        noise._expected_lag_one(basis), [np.trace(c, 1) / np.trace(c) for c in covariances]
    )


def test_volume_variances_find_bad_volumes_even_where_most_are():
    truth = np.where(np.arange(100) % 10 < 6, 25.0, 1.0)
    data = np.sqrt(truth)[:, None] * ar_noise(0.0, (100, 1000))
    variances = noise.volume_variances(data, SLOW_DESIGN, np.zeros(100))
    assert (variances[truth == 1] == 1).all()
    np.testing.assert_allclose(variances[truth > 1], 25 / noise.TOLERATED_VARIANCE, rtol=0.25)


def test_outlier_slices_cost_weight_even_where_the_residuals_look_good():
    share = np.where(np.arange(100) == 30, 0.75, 0.0)
    variances = noise.volume_variances(ar_noise(0.0, (100, 1000)), SLOW_DESIGN, share)
    np.testing.assert_array_equal(variances, np.where(share > 0, 4, 1))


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


@pytest.mark.parametrize(
    ("settings", "within_volumes", "count"),
    [
        (Settings(), 0.1, 4),
        (Settings(), 0.0, 13),
        (Settings(method="hmt"), 0.1, 13),
        (Settings(ignore=("fieldchange",)), 0.1, 13),
    ],
)
def test_where_the_artefacts_were_modelled_the_main_movements_stand_for_all_six(
    settings, within_volumes, count
):
    rng, acquisition = np.random.default_rng(0), Acquisition(np.array([0.0, 1.0]), 2.0 * np.arange(120), 2.0)
    movements = rng.normal(size=(120, 2))
    poses = (
        movements @ [[1, 0, 0, 0, 1, 0], [0, 1, 0, 1, 0, 0]] + rng.normal(0, 0.01, (120, 6))
    ) / np.repeat([1, 50], 3)
    confounds = Confounds(
        dict(zip(POSE_NAMES, poses.T, strict=True))
        | {"within_volume_displacement": np.full(120, within_volumes)}
    )
    design = build_design(
        Events(np.array([20.0]), np.array([20.0]), ("a",)), acquisition, 0, confounds, settings
    )
    assert len(design.confound_names) == count
    assert np.std(movements - design.nuisance @ (design.nuisance.T @ movements)) < 0.02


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
