"""Seed correlations, their variance, and the seeds that users give."""

import nibabel as nib
import numpy as np
import pytest
from scipy.signal import lfilter

from hmt_bids.bids.seeds import read_seed
from hmt_bids.cli.app import main
from hmt_bids.confounds.recommended import Regressors
from hmt_bids.connectivity.band_pass import band_passed
from hmt_bids.connectivity.seeds import SeedCorrelator
from hmt_bids.core.acquisition import Acquisition
from tests.datasets import EVENTS, make_dataset, write

VOLUMES = 240


@pytest.mark.parametrize("censored", [0.0, 0.15])
@pytest.mark.parametrize(("rho", "band"), [(0.0, None), (0.7, None), (0.4, (0.01, 0.1))])
def test_the_variance_is_that_of_z_between_unrelated_signals(rho, band, censored):
    rng, scores = np.random.default_rng(0), []
    for _ in range(10):
        regressors = Regressors({"a": rng.normal(size=VOLUMES)}, rng.random(VOLUMES) >= censored)
        if band:
            regressors = band_passed(
                regressors, Acquisition(np.zeros(3), 2.0 * np.arange(VOLUMES), 2.0), band
            )
        signals = lfilter([1], [1, -rho], rng.normal(size=(VOLUMES, 500)), axis=0)[regressors.usable]
        correlator = SeedCorrelator.of(
            signals[:, 0], regressors.basis, np.flatnonzero(regressors.usable), regressors.dof
        )
        z, variance = correlator(signals[:, 1:])
        scores.append(z / np.sqrt(variance))
    assert np.std(scores) == pytest.approx(1, abs=0.07)


def test_a_sphere_and_a_mask_are_where_they_say(tmp_path):
    points = read_seed("a", "0,-52,26").points_mm
    assert np.linalg.norm(points - [0, -52, 26], axis=1).max() == pytest.approx(6)
    affine = nib.affines.from_matvec(np.diag([-2.0, 2, 2]), [10, -20, 30])
    path = write(tmp_path / "a.nii", nib.Nifti1Image(np.pad(np.full((2, 2, 2), 255, np.uint8), 4), affine))
    np.testing.assert_allclose(read_seed("a", str(path)).points_mm.mean(axis=0), [1, -11, 39])


@pytest.mark.parametrize(
    ("flags", "code", "words"),
    [
        (["a=91,109,91"], 65, "100% of it lies outside the brain"),
        (["a=0,-52"], 64, "expected NAME=X,Y,Z"),
        (["a=0,-52,26,-4"], 64, "expected NAME=X,Y,Z"),
        (["a=labels.nii"], 65, "a mask of one region"),
        (["a=absent.nii"], 66, "does not exist"),
        (["Left=0,-52,26"], 64, "has the name of a contrast"),
        (["a=0,0,0", "--seed-region", "a=1,1,1"], 64, "defined twice"),
        (["a=0,0,0", "--motion-only"], 64, "needs more than --motion-only"),
    ],
)
def test_a_seed_that_cannot_be_meant_is_refused_before_any_work(
    tmp_path, monkeypatch, capsys, flags, code, words
):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "labels.nii", np.indices((9, 9, 9), np.int16)[0])
    assert (
        main([make_dataset(tmp_path / "bids", events=EVENTS), "out", "participant", "--seed-region", *flags])
        == code
    )
    assert words in capsys.readouterr().err and not (tmp_path / "out").exists()
