"""Filtering, regression and censoring in one fit."""

import json

import nibabel as nib
import numpy as np
import pytest
from scipy import fft

import hmt_bids
from hmt_bids.cli.app import main
from hmt_bids.confounds.recommended import Regressors
from hmt_bids.connectivity.band_pass import band_passed
from hmt_bids.connectivity.denoising import cleaned, cleaned_volumes
from hmt_bids.core.acquisition import Acquisition
from tests.datasets import contents, make_dataset, moving_phantom

VOLUMES = 150
ACQUISITION = Acquisition(np.zeros(3), 2.0 * np.arange(VOLUMES), 2.0)


def outside(volumes, low_hz, high_hz):
    """The constant, and scipy's cosines beyond a band, at a repetition time of 2 s."""
    frequencies = np.arange(volumes) / (4 * volumes)
    return fft.idct(np.eye(volumes), norm="ortho", axis=0)[
        :, (frequencies < low_hz) | (frequencies > high_hz)
    ]


@pytest.mark.parametrize("band", [(0.01, 0.1), (0.02, 0.24)])
@pytest.mark.parametrize("seed", range(3))
def test_nothing_that_was_removed_comes_back(band, seed):
    rng = np.random.default_rng(seed)
    confound, usable = rng.normal(size=VOLUMES), rng.random(VOLUMES) > 0.1
    signals = 500 + rng.normal(size=(VOLUMES, 24)) + 5 * confound[:, None] + 1000 * ~usable[:, None]
    regressors = band_passed(Regressors({"artifact_00": confound}, usable), ACQUISITION, band)
    design = np.column_stack([confound, outside(VOLUMES, *band)])[usable]
    expected = (
        signals[usable] - design @ np.linalg.lstsq(design, signals[usable])[0] + signals[usable].mean(axis=0)
    )

    volumes = np.array(
        list(cleaned_volumes(lambda: signals.reshape(-1, 2, 3, 4).astype(np.float32), regressors))
    )
    for found in (cleaned(signals, regressors), volumes.reshape(VOLUMES, -1)):
        np.testing.assert_allclose(found[usable], expected, atol=2e-3)
        np.testing.assert_allclose(found[~usable] - expected.mean(axis=0), 0, atol=2e-3)
    assert regressors.dof == usable.sum() - np.linalg.matrix_rank(design)


def test_a_wave_in_the_band_stays_and_those_beyond_it_go():
    waves = np.sin(2 * np.pi * np.outer(ACQUISITION.volume_onsets_s, [0.003, 0.05, 0.2]) + 1)
    regressors = band_passed(Regressors({}, np.ones(VOLUMES, bool)), ACQUISITION, (0.01, 0.1))
    np.testing.assert_allclose(
        cleaned(waves, regressors).std(axis=0) / waves.std(axis=0), [0, 1, 0], atol=0.1
    )


def test_the_command_filters_and_refuses_a_band_that_the_run_cannot_have(tmp_path, capsys):
    root, out = make_dataset(tmp_path / "bids", image=moving_phantom(40)), tmp_path / "out"
    command = [root, out, "participant", "--motion-only", "--method", "none", "--nprocs", "1", "--band-pass"]
    assert main([*command, "0.02", "0.12", "--denoise"]) == 0
    stem = out / "sub-01/func/sub-01_task-tap_desc"
    confounds, usable = hmt_bids.load_confounds(f"{stem}-preproc_bold.nii.gz")
    design = np.column_stack([confounds.filter(like="artifact"), outside(40, 0.02, 0.12)])[usable]
    given, found = (
        nib.load(f"{stem}-{desc}_bold.nii.gz").get_fdata()[10, 12].T[usable]
        for desc in ("preproc", "denoised")
    )
    np.testing.assert_allclose(
        found, given - design @ np.linalg.lstsq(design, given)[0] + given.mean(axis=0), atol=0.01
    )
    sidecar = json.loads((out / f"{stem}-denoised_bold.json").read_text())
    assert (sidecar["BandPass"], sidecar["DegreesOfFreedom"]) == ([0.02, 0.12], len(design) - design.shape[1])

    before = contents(out)
    for flags, words in (
        (["0.01", "0.3", "--denoise"], "beyond the Nyquist frequency, 0.25 Hz"),
        (["0.05", "0.06", "--denoise"], "leaves 2 degrees of freedom"),
        (["0.1", "0.01", "--denoise"], "the lower frequency first"),
        (["0.01", "0.1"], "needs --denoise, --atlas or"),
    ):
        assert main([*command, *flags]) == 64 and words in capsys.readouterr().err
    assert contents(out) == before
