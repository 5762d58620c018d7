"""A run of several echoes, through the command."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from hmt_bids.cli.app import main
from tests.datasets import AFFINE, SHAPE, SIDECAR, add_run, make_dataset, phantom, restored

STEM = "sub-01/func/sub-01_task-tap"
TIMES_S = (0.014, 0.031, 0.048)
T2STAR_S = np.broadcast_to(np.linspace(0.03, 0.07, SHAPE[0])[:, None, None], SHAPE)


def correct(root, stated_s=TIMES_S):
    """The files' axes are swapped and flipped, so that a map in another order would show."""
    rng = np.random.default_rng(0)
    make_dataset(root / "bids", subjects=())
    for echo, (time_s, stated) in enumerate(zip(TIMES_S, stated_s, strict=True), 1):
        data = (phantom() * np.exp(-time_s / T2STAR_S))[..., None] + rng.normal(0, 2, (*SHAPE, 12))
        data[..., 5] = 0
        image = restored(np.abs(data).astype(np.float32), AFFINE, (1, 0, 2), (-1, 1, 1))
        sidecar = SIDECAR | ({"EchoTime": stated} if stated else {})
        add_run(root / "bids", f"{STEM}_echo-{echo}_bold.nii.gz", image, sidecar)
    assert main([root / "bids", root / "out", "participant", "--ignore", "slicetiming", "--nprocs", "1"]) == 0
    return root / "out" / STEM


def image(stem, ending):
    return nib.as_closest_canonical(nib.load(f"{stem}_{ending}.nii.gz")).get_fdata()


def sidecar(stem, ending):
    return json.loads(stem.with_name(f"{stem.name}_{ending}.json").read_text())


def test_the_combined_series_has_the_weights_of_the_true_decay_and_gives_the_confounds(tmp_path):
    stem = correct(tmp_path)
    brain = image(stem, "desc-brain_mask") > 0
    assert np.percentile(np.abs(image(stem, "T2starmap") / T2STAR_S - 1)[brain], 95) < 0.03

    echoes = np.array([image(stem, f"echo-{echo}_desc-preproc_bold")[brain] for echo in (1, 2, 3)])
    weights = np.array([time_s * np.exp(-time_s / T2STAR_S[brain]) for time_s in TIMES_S])
    combined = image(stem, "desc-preproc_bold")[brain]
    np.testing.assert_allclose(combined, np.einsum("ev,evt->vt", weights / weights.sum(0), echoes), rtol=0.01)

    kept = np.arange(12) != 5
    tsnr = [np.median(each[:, kept].mean(1) / each[:, kept].std(1)) for each in (combined, *echoes)]
    quality = sidecar(stem, "desc-quality_metrics")
    assert tsnr[0] > max(tsnr[1:])
    assert [quality["tsnr_combined"], quality["tsnr_after"]] == pytest.approx([tsnr[0], tsnr[2]], rel=0.06)
    confounds = pd.read_csv(f"{stem}_desc-confounds_timeseries.tsv", sep="\t")
    np.testing.assert_allclose(confounds.global_signal[kept], combined.mean(axis=0)[kept], rtol=1e-4)
    described = sidecar(stem, "desc-preproc_bold")
    assert "EchoTime" not in described and len(described["Sources"]) == 3


@pytest.mark.parametrize(
    ("stated_s", "code", "is_combined"),
    [((0.014, 0.031, None), "echoes_not_combined", False), (TIMES_S[::-1], "no_decay", True)],
)
def test_times_that_are_missing_or_reversed_give_no_map_and_say_why(tmp_path, stated_s, code, is_combined):
    stem = correct(tmp_path, stated_s)
    assert code in [note["code"] for note in sidecar(stem, "desc-quality_metrics")["notes"]]
    assert not list(stem.parent.glob("*T2starmap*"))
    assert stem.with_name(f"{stem.name}_desc-preproc_bold.nii.gz").exists() == is_combined
