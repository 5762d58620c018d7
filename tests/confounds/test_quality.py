import numpy as np
import pytest
from scipy.signal import lfilter

from hmt_bids.confounds.outliers import outlying_runs
from hmt_bids.confounds.quality import signal_quality, streamed_quality
from hmt_bids.numerics import voxels
from hmt_bids.numerics.threads import limited_to

MASK = np.random.default_rng(0).random((9, 8, 7)) < 0.7


def noisy_series(rho=0.0, n_volumes=300):
    white = np.random.default_rng(1).normal(size=(*MASK.shape, n_volumes))
    return np.asfortranarray(500 + 10 * lfilter([np.sqrt(1 - rho**2)], [1, -rho], white), np.float32)


@pytest.mark.parametrize("rho", [0.0, 0.6])
def test_stationary_noise_has_the_figures_that_theory_gives(rho):
    quality = signal_quality(noisy_series(rho), MASK, 0)
    assert quality.tsnr == pytest.approx(50, rel=0.02)
    assert quality.mean_dvars == pytest.approx(2 * np.sqrt(2 * (1 - rho)), rel=0.02)
    assert np.nanmean(quality.std_dvars) == pytest.approx(1, rel=0.02)


def test_dvars_is_the_plain_formula_for_any_chunks_and_threads(monkeypatch):
    series = noisy_series(n_volumes=20)
    values = series[MASK].astype(float)
    expected = np.sqrt(np.mean(np.diff(values * 1000 / np.median(values)) ** 2, axis=0))
    monkeypatch.setattr(voxels, "CHUNK_VALUES", 500)
    results = []
    for threads in (1, 2):
        with limited_to(threads):
            results.append(signal_quality(series, MASK, 0).dvars)
    np.testing.assert_allclose(results[0], [np.nan, *expected], rtol=2e-3)
    np.testing.assert_array_equal(*results)


def test_a_dummy_scan_shows_in_dvars_but_not_in_the_summary():
    series = noisy_series()
    steady = signal_quality(series[..., 1:], MASK, 0)
    series[..., 0] *= 1.5
    quality = signal_quality(series, MASK, 1)
    assert (quality.tsnr, quality.mean_dvars) == pytest.approx((steady.tsnr, steady.mean_dvars))
    assert quality.std_dvars[1] > 10


def test_a_constant_series_has_no_dvars():
    quality = signal_quality(np.full((*MASK.shape, 6), 0.1, np.float32), MASK, 0)
    assert quality.mean_dvars == 0


def test_only_runs_that_are_much_worse_than_their_peers_are_marked():
    metrics = {
        "mean_fd_filtered_mm": np.array([0.10, 0.10, 0.101, 0.13, 0.40, 0.01, 0.40]),
        "tsnr_after": np.array([50, 52, 20, 48, 51, 120, np.nan]),
    }
    reasons = outlying_runs(metrics, np.array(["rest"] * 6 + ["speech"]))
    assert reasons == [[], [], ["unusually low tSNR"], [], ["unusually high framewise displacement"], [], []]


def test_no_run_stands_out_where_all_move_alike():
    assert (
        outlying_runs({"mean_fd_filtered_mm": np.linspace(1.2, 1.4, 8)}, np.array(["rest"] * 8)) == [[]] * 8
    )


def test_a_run_past_a_fixed_limit_is_marked_without_peers():
    assert outlying_runs({"mean_fd_filtered_mm": np.array([0.8])}, np.array(["rest"])) == [
        ["framewise displacement above 0.5"]
    ]


def test_streamed_volumes_give_the_same_figures():
    series = noisy_series(0.4, 30)
    whole = signal_quality(series, MASK, 0)
    tsnr_map, tsnr, dvars = streamed_quality(np.moveaxis(series, 3, 0), MASK)
    np.testing.assert_allclose(tsnr_map, whole.tsnr_map, rtol=1e-4)
    assert (tsnr, dvars) == pytest.approx((whole.tsnr, whole.mean_dvars), rel=1e-4)
