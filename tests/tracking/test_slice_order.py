"""The scanners' orders, and reading them from a run."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

from hmt_bids.cli.app import main
from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.slice_orders import SliceOrder, known_orders
from hmt_bids.tracking.slice_order.inference import contradiction, infer_order
from hmt_bids.tracking.slice_order.scoring import OrderScorer, margin
from tests import blobs
from tests.datasets import make_dataset, make_image


@pytest.mark.parametrize(
    ("pattern", "acquired"),
    [
        ("cmrr", [0, 2, 4, 1, 5, 3]),
        ("cmrr", [0, 3, 6, 1, 4, 7, 2, 5]),
        ("cmrr", [0, 3, 6, 9, 2, 5, 8, 1, 4, 7]),
        ("cmrr", [0, 5, 10, 3, 8, 1, 6, 11, 4, 9, 2, 7]),
        ("siemens-sms", [1, 3, 5, 13, 7, 9, 11, 2, 4, 6, 0, 8, 10, 12]),
        ("siemens-sms", [*range(1, 14, 2), 29, *range(15, 28, 2), *range(2, 15, 2), 0, *range(16, 29, 2)]),
        ("hyperband", [0, 2, 4, 6, 1, 3, 7, 5]),
        ("square-root", [0, 3, 6, 9, 1, 4, 7, 2, 5, 8]),
        ("two-packages", [0, 4, 8, 2, 6, 1, 5, 3, 7]),
        ("central", [2, 3, 1, 4, 0]),
        ("central", [3, 2, 4, 1, 5, 0]),
        ("reverse-central", [0, 5, 1, 4, 2, 3]),
        ("multiband-sense", [0, 2, 4, 9, 7, 5, 1, 3, 8, 6]),
        ("multiband-sense", [0, 4, 2, 1, 3]),
    ],
)
def test_the_orders_are_those_that_the_vendors_describe(pattern, acquired):
    assert np.argsort(SliceOrder(pattern, len(acquired), len(acquired)).places).tolist() == acquired


@given(st.integers(3, 96))
def test_every_order_uses_each_excitation_and_is_listed_once_with_its_mirror_image(n_slices):
    listed = {tuple(order.places) for order in known_orders(n_slices)}
    assert len(listed) == len(known_orders(n_slices))
    for order in known_orders(n_slices):
        assert set(order.places) == set(range(order.excitations)) and tuple(order.places[::-1]) in listed


def evidence_of(offsets_s, size_mm=0.05, retimed=False, repetition_time_s=2.0):
    """Slices that each measure breathing and a random walk, with noise of 0.01."""
    rng, volumes = np.random.default_rng(0), np.arange(50)
    times = volumes[:, None] * repetition_time_s + offsets_s
    walk = CubicSpline(np.arange(200), rng.normal(0, 0.3, (200, 6)).cumsum(axis=0))
    poses = size_mm * (
        walk(times) + np.sin(1.9 * times + np.sin(times / 5))[..., None] * [0, 1, 0.5, 0.5, 0, 0]
    )
    poses += rng.normal(0, 0.01, poses.shape)
    for k, offset_s in enumerate(offsets_s if retimed else ()):
        poses[:, k] = CubicSpline(volumes, poses[:, k])(
            volumes - (offset_s - offsets_s.mean()) / repetition_time_s
        )
    information = np.broadcast_to(1e4 * np.eye(6), (*times.shape, 6, 6))
    evidence = OrderScorer.of(0 * poses, 1e4 * poses, information, repetition_time_s)
    return evidence, Acquisition(offsets_s, volumes * repetition_time_s, repetition_time_s)


@pytest.mark.parametrize(
    "order", [each for each in known_orders(24) if each.excitations in (8, 24)][::3], ids=str
)
def test_an_order_is_found_with_its_direction_and_factor_and_is_not_contradicted(order):
    evidence, acquisition = evidence_of(order.offsets_s(2.0))
    np.testing.assert_allclose(infer_order(evidence, acquisition).offsets_s, order.offsets_s(2.0))
    assert contradiction(evidence, acquisition) is None


def test_a_silent_gap_is_measured():
    offsets_s = SliceOrder("interleaved-odd", 24, 24).offsets_s(1.4)
    found = infer_order(*evidence_of(offsets_s, repetition_time_s=2.3))
    np.testing.assert_allclose(found.offsets_s, offsets_s, atol=0.2)


INTERLEAVED = SliceOrder("interleaved-even", 24, 24).offsets_s(2.0)


@pytest.mark.parametrize(
    "case",
    [
        {"offsets_s": INTERLEAVED, "size_mm": 0.0},
        {"offsets_s": 0 * INTERLEAVED},
        {"offsets_s": INTERLEAVED, "retimed": True},
        {"offsets_s": np.tile(np.argsort([0, 2, 4, 6, 10, 8, 1, 3, 5, 7, 9, 11]), 2) / 6},
    ],
    ids=["no motion", "3D", "slice-time corrected", "an order that is not listed"],
)
def test_where_there_is_no_known_order_to_find_none_is_given(case):
    found = infer_order(*evidence_of(**case))
    assert found.declined and found.offsets_s is None


def test_a_few_large_votes_lead_but_a_scatter_does_not():
    votes = np.random.default_rng(0).normal(0, 3, 100)
    assert abs(margin(votes, 0)) < 1 and margin(votes + 80 * (np.arange(100) % 10 == 0), 0) > 4
    assert margin(votes, 1) == -margin(1, votes)


SERIES = blobs.scan(blobs.interleaved(20), lambda times: 0.3 * blobs.swaying(2 * times), noise=5)[0]
TIMES = SERIES.acquisition.slice_offsets_s


def run_on(root, *flags, **sidecar):
    """The slices are stored from the top down, so the lists in sidecars run backward."""
    image = make_image(np.abs(SERIES.data), blobs.AFFINE).as_reoriented([[0, 1], [1, 1], [2, -1]])
    image.header["pixdim"][4] = 1.5
    make_dataset(root, image=image, sidecar={"RepetitionTime": 1.5, **sidecar})
    assert main([root, root / "out", "participant", "--motion-only", "--nprocs", "1", *flags]) == 0
    stem = root / "out/sub-01/func/sub-01_task-tap_desc"
    quality = json.loads(stem.with_name(f"{stem.name}-quality_metrics.json").read_text())
    return (
        quality,
        pd.read_csv(f"{stem}-slicemotion_timeseries.tsv", sep="\t"),
        nib.load(f"{stem}-preproc_bold.nii.gz").get_fdata(),
    )


def test_an_inferred_order_serves_tracking_and_only_on_request_slice_time_correction(tmp_path, capsys):
    stated, table, series = run_on(tmp_path / "stated", SliceTiming=TIMES[::-1].tolist())
    assert (stated["slice_timing_source"], stated["warnings"]) == ("sidecar", [])

    inferred, same_table, _ = run_on(tmp_path / "inferred")
    assert (inferred["slice_timing_source"], inferred["doubts"]) == ("inferred", [])
    assert not inferred["processing"]["slice_time_corrected"]
    pd.testing.assert_frame_equal(same_table, table)
    listed = inferred["likeliest_slice_order"]["SliceTiming"]
    np.testing.assert_allclose(listed, TIMES[::-1], atol=1e-4)
    assert f'"SliceTiming": {listed}' in capsys.readouterr().err

    np.testing.assert_allclose(run_on(tmp_path / "auto", "--slice-order", "auto")[2], series, atol=0.01)
    declined = run_on(tmp_path / "none", "--slice-order", "none")[0]
    assert (declined["slice_timing_source"], declined["correction_level"]) == ("none", "volume")


def test_a_wrong_order_is_warned_of_and_replaced(tmp_path):
    quality, table, _ = run_on(tmp_path, "--slice-order", "ascending")
    assert "contradicts --slice-order: the order interleaved-even from the last slice" in quality["doubts"][0]
    assert quality["slice_timing_source"] == "inferred"
    assert np.diff(table["slice"][:3]).tolist() == [-2, -2]


def test_the_opposite_direction_is_a_contradiction_too():
    evidence, acquisition = evidence_of(np.arange(24) / 12)
    assert (
        str(contradiction(evidence, replace(acquisition, slice_offsets_s=np.arange(24)[::-1] / 12)).order)
        == "ascending"
    )
