from dataclasses import replace

import numpy as np
import pytest
from nilearn.interfaces.fmriprep import load_confounds
from nilearn.signal import create_cosine_drift

from hmt_bids.bids.derivatives.writers import write_table
from hmt_bids.confounds.artifact import Artifact
from hmt_bids.confounds.quality import signal_quality
from hmt_bids.confounds.signals import Tissues, tissue_mask
from hmt_bids.confounds.summary import quality_metrics
from hmt_bids.confounds.table import add_recommended, add_signals, motion_confounds
from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.images import Series, Volume
from hmt_bids.core.motion import SliceMotion, Status

SHAPE, VOLUMES, DUMMIES = (12, 9, 8), 102, 2
MASK = Volume(np.ones(SHAPE, bool), np.diag([3.0, 3.0, 3.0, 1.0]))
ACQUISITION = Acquisition(np.arange(8) / 4, 2.0 * np.arange(VOLUMES), 2.0)
TISSUES = Tissues(*(np.indices(SHAPE)[0] // 4 == part for part in (0, 1, 2)))
PULSE = np.sin(1.3 * np.arange(VOLUMES))


def table_of(data, motion, tissues):
    series = Series(data, MASK.affine, ACQUISITION, np.ones(motion.status.shape, bool), DUMMIES)
    table, nothing = motion_confounds(motion, MASK, DUMMIES), np.zeros(VOLUMES)
    add_recommended(table, replace(Artifact.not_judged(VOLUMES - DUMMIES), percent=nothing[DUMMIES:]), series)
    add_signals(table, series, signal_quality(data, MASK.data, DUMMIES), MASK, nothing, tissues)
    return table


@pytest.fixture(scope="module")
def motion():
    poses = np.random.default_rng(0).normal(size=(VOLUMES, 8, 6)) * [0.01, 0.01, 0.01, 1e-4, 1e-4, 1e-4]
    poses[40:, :, 1] += 1.0
    status = np.zeros((VOLUMES, 8), int)
    status[40, :2], status[41, :4] = Status.OUTLIER, Status.INTERPOLATED
    return SliceMotion(poses, np.zeros(3), status, "hmt", slice_level=True)


@pytest.fixture(scope="module")
def series():
    data = 1000 + 5 * np.random.default_rng(1).normal(size=(*SHAPE, VOLUMES))
    data[TISSUES.white] += 3 * PULSE - 200
    data[TISSUES.csf] += 300
    data[..., :DUMMIES] *= 1.4
    data[..., 70] += 40 * np.random.default_rng(2).normal(size=SHAPE)
    return np.asfortranarray(data, np.float32)


@pytest.fixture(scope="module")
def table(series, motion):
    return table_of(series, motion, TISSUES)


def test_nothing_in_a_lesion_reaches_any_tissue_confound(series, motion):
    lesion = np.zeros(SHAPE)
    lesion[:, :2] = 0.1  # too little of each voxel to make it impure
    tissues, pulsing = replace(TISSUES, lesion=lesion), series.copy("F")
    pulsing[:, :2] += 50 * np.cos(0.7 * np.arange(VOLUMES))
    calm, disturbed = (table_of(each, motion, tissues).columns for each in (series, pulsing))
    for name in ("global_signal", "csf", "white_matter", "tcompcor", "a_comp_cor_00", "t_comp_cor_00"):
        np.testing.assert_array_equal(disturbed[name], calm[name])
    assert np.ptp(table_of(pulsing, motion, TISSUES).columns["csf"] - calm["csf"]) > 10


def flagged(table, prefix):
    return [int(column.argmax()) for column in table.named(prefix)]


def test_motion_columns_are_the_mean_pose_and_its_expansions(motion):
    columns = motion_confounds(motion, MASK, 0).columns
    mean = motion.poses[..., 5].mean(axis=1)
    assert sum(name.startswith(("trans_", "rot_")) for name in columns) == 24 + 6  # and the filtered ones
    np.testing.assert_allclose(columns["rot_z_power2"], mean**2)
    np.testing.assert_allclose(columns["rot_z_derivative1_power2"], [np.nan, *np.diff(mean) ** 2])
    assert columns["outlier_slice_fraction"][39:42].tolist() == [0, 0.25, 0]


def test_outliers_mark_the_step_the_spike_and_the_dummy_scans(table):
    assert flagged(table, "motion_outlier") == [40, 70, 71]
    assert flagged(table, "non_steady_state_outlier") == [0, 1]


def test_tissue_signals_come_from_their_own_tissue(table):
    levels = [table.columns[name][DUMMIES:].mean() for name in ("white_matter", "csf", "global_signal")]
    assert levels == pytest.approx([800, 1300, 3100 / 3], abs=1)


def test_cosines_are_nilearns_and_zero_for_dummy_scans(table):
    expected = create_cosine_drift(1 / 128, 2.0 * np.arange(VOLUMES - DUMMIES))[:, :-1]
    np.testing.assert_allclose(
        np.transpose(table.named("cosine")), np.pad(expected, ((DUMMIES, 0), (0, 0))), atol=1e-12
    )


def test_compcor_agrees_with_a_direct_decomposition(table, series):
    # The layer beside gray matter is left out.
    values = series[5:8, :, :, DUMMIES:].reshape(-1, VOLUMES - DUMMIES).T
    drift = create_cosine_drift(1 / 128, 2.0 * np.arange(len(values)))
    values = values - drift @ np.linalg.lstsq(drift, values)[0]
    left, singular, _ = np.linalg.svd(values / values.std(axis=0), full_matrices=False)
    found = np.transpose(table.named("w_comp_cor"))[DUMMIES:]
    np.testing.assert_allclose(np.abs(found), np.abs(left[:, : found.shape[1]]), atol=1e-6)
    cumulative = np.cumsum(singular**2) / np.sum(singular**2)
    assert cumulative[found.shape[1] - 2] < 0.5 <= cumulative[found.shape[1] - 1]
    assert table.metadata["w_comp_cor_01"]["CumulativeVarianceExplained"] == pytest.approx(cumulative[1])


def test_a_thin_tissue_still_gets_a_mask():
    white = 0.7 * (np.indices(SHAPE)[0] == 4)
    assert tissue_mask(white, TISSUES.gray, MASK.data).sum() == 9 * 8


def test_without_tissues_only_their_columns_are_missing(series, motion, table):
    plain = table_of(series, motion, None)
    missing = table.columns.keys() - plain.columns.keys()
    assert {name.split("_")[0] for name in missing} == {"csf", "white", "a", "c", "w"}


@pytest.mark.parametrize(("compcor", "count"), [("anat_combined", 1), ("anat_separated", 2), ("temporal", 1)])
def test_nilearn_loads_the_table(table, tmp_path, compcor, count):
    write_table(tmp_path / "sub-1_task-a_desc-confounds_timeseries.tsv", table.columns, table.metadata)
    bold = tmp_path / "sub-1_task-a_space-T1w_desc-preproc_bold.nii.gz"
    bold.touch()
    strategy = ("motion", "high_pass", "wm_csf", "global_signal", "scrub", "compcor")
    loaded, kept = load_confounds(
        str(bold),
        strategy,
        wm_csf="full",
        compcor=compcor,
        n_compcor=1,
        scrub=0,
        fd_threshold=0.5,
        std_dvars_threshold=1.5,
    )
    assert loaded.shape == (VOLUMES, 24 + 3 + 8 + 1 + count)
    assert set(range(VOLUMES)) - set(kept) == {0, 1, 2, 40, 70, 71}


def test_metrics_leave_out_dummy_scans(table, motion, series):
    quality = signal_quality(series, MASK.data, DUMMIES)
    metrics = quality_metrics(
        table, replace(motion, relative_residual=np.ones((VOLUMES, 8))), quality, quality
    )
    assert metrics["motion_outlier_fraction"] == pytest.approx(3 / 100)
    assert metrics["outlier_slice_fraction"] == pytest.approx(2 / 800)
    assert metrics["disturbed_volume_fraction"] == pytest.approx(2 / 99)
    assert metrics["max_fd_mm"] == pytest.approx(1.0, abs=0.05)


def test_what_was_not_measured_is_null(motion, series):
    quality, by_volume = signal_quality(series, MASK.data, DUMMIES), replace(motion, slice_level=False)
    metrics = quality_metrics(motion_confounds(by_volume, MASK, DUMMIES), by_volume, quality, quality)
    assert {name for name, value in metrics.items() if value is None} == {
        "motion_outlier_fraction",
        "motion_outliers",
        "outlier_slice_fraction",
        "failed_volumes",
        "mean_within_volume_mm",
        "max_within_volume_mm",
        "mean_within_volume_filtered_mm",
        "max_within_volume_fd_mm",
    }
