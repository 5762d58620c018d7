"""The native outputs of whole runs of the command, on a small phantom."""

import json
import subprocess
import sys
import weakref

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation

from hmt_bids.bids.raw.series import load_series
from hmt_bids.cli.app import main
from hmt_bids.core.errors import BadDataError
from hmt_bids.workflows.run import files
from tests.datasets import AFFINE, SHAPE, SIDECAR, SLICE_TIMING, add_run, make_dataset, make_image, phantom

POSE = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"]
STEM = "sub-01/func/sub-01_task-tap"
N_VOLUMES = 10
JUMP_S, JUMP_MM = 11.0, 4.0


def jumping_phantom():
    """The head jumps to the right half-way through volume 5."""
    before, after = phantom(), phantom(SHAPE, (JUMP_MM / AFFINE[0, 0], 0, 0))
    times = np.add.outer(SLICE_TIMING, 2.0 * np.arange(N_VOLUMES))
    series = np.where(times >= JUMP_S, after[..., None], before[..., None])
    return np.abs(series + np.random.default_rng(0).normal(0, 2, series.shape)).astype(np.float32)


def correct(root, *options):
    assert main([root / "bids", root / "out", "participant", "--motion-only", *options]) == 0
    return root / "out"


def slice_table(out):
    return pd.read_csv(out / f"{STEM}_desc-slicemotion_timeseries.tsv", sep="\t")


def sidecar(out, ending):
    return json.loads((out / f"{STEM}_{ending}.json").read_text())


def series(out, entity=""):
    return nib.load(out / f"{STEM}{entity}_desc-preproc_bold.nii.gz")


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    root = tmp_path_factory.mktemp("plain")
    make_dataset(root / "bids", image=jumping_phantom())
    return correct(root)


def test_motion_only_writes_the_native_files_and_nothing_else(plain):
    described = ["preproc_bold.nii.gz", "hmc_boldref.nii.gz", "brain_mask.nii.gz"]
    described += [f"{table}_timeseries.tsv" for table in ("slicemotion", "volumemotion", "confounds")]
    endings = {*described, *(name.split(".")[0] + ".json" for name in described), "quality_metrics.json"}
    written = {path for path in plain.glob("sub-*/**/*") if path.is_file()}
    assert written == {plain / f"{STEM}_desc-{ending}" for ending in endings}
    assert not list(plain.glob("*.html"))


def test_the_slice_table_is_in_time_order_and_shows_the_jump_inside_its_volume(plain):
    table = slice_table(plain)
    assert list(table) == ["volume", "slice", "time", *POSE, *(f"sd_{name}" for name in POSE), "status"]
    assert len(table) == N_VOLUMES * SHAPE[2]
    assert table.time.is_monotonic_increasing
    np.testing.assert_allclose(table.time, 2 * table.volume + np.take(SLICE_TIMING, table.slice))
    inside = table[(table.volume == 5) & table.slice.between(3, 8)]
    step = inside.trans_x[inside.time >= JUMP_S].median() - inside.trans_x[inside.time < JUMP_S].median()
    assert step == pytest.approx(-JUMP_MM, abs=1.0)


def test_the_documented_formula_takes_a_raw_slice_to_the_boldref(plain):
    table, centre = slice_table(plain), sidecar(plain, "desc-slicemotion_timeseries")["RotationCenter"]
    boldref, raw = nib.load(plain / f"{STEM}_desc-hmc_boldref.nii.gz"), jumping_phantom()
    for volume in (1, 8):
        row = table[(table.volume == volume) & (table.slice == 6)].iloc[0]
        x = nib.affines.apply_affine(AFFINE, np.stack(np.mgrid[: SHAPE[0], : SHAPE[1], 6:7], axis=-1))
        rotation = Rotation.from_euler("xyz", row[POSE[3:]].to_numpy(float)).as_matrix()
        moved = (x - centre) @ rotation.T + centre + row[POSE[:3]].to_numpy(float)
        voxels = np.moveaxis(nib.affines.apply_affine(np.linalg.inv(boldref.affine), moved), -1, 0)
        found = ndimage.map_coordinates(boldref.get_fdata(), voxels, mode="nearest")
        assert np.std(found[..., 0] - raw[:, :, 6, volume]) < 0.25 * np.std(raw[..., 6, 8] - raw[..., 6, 1])


def test_the_confounds_are_each_volumes_mean_pose(plain):
    confounds = pd.read_csv(plain / f"{STEM}_desc-confounds_timeseries.tsv", sep="\t")
    np.testing.assert_allclose(confounds[POSE], slice_table(plain).groupby("volume")[POSE].mean(), atol=1e-6)
    assert confounds.within_volume_displacement.idxmax() == 5


def test_the_series_is_steadier_and_says_how_it_was_made(plain):
    image, raw = series(plain), jumping_phantom()
    assert image.get_fdata().std(axis=3).mean() < 0.3 * raw.std(axis=3).mean()
    assert image.get_fdata().mean() == pytest.approx(raw.mean(), rel=0.02)
    described, quality = sidecar(plain, "desc-preproc_bold"), sidecar(plain, "desc-quality_metrics")
    assert described["SliceTimingCorrected"] and "SliceTiming" not in described
    assert described["StartTime"] == pytest.approx(max(SLICE_TIMING) / 2)
    assert (quality["method"], quality["correction_level"]) == ("hmt-refined", "slice")
    assert quality["slice_level_gain"] > 0
    assert quality["dvars_after"] < quality["dvars_before"]


@settings(max_examples=4)
@given(st.permutations(range(3)), st.tuples(*3 * [st.sampled_from([1, -1])]))
@example([2, 0, 1], (-1, 1, -1))
def test_any_storage_orientation_gives_the_same_motion_and_series(plain, tmp_path_factory, axes, signs):
    root, orientation = tmp_path_factory.mktemp("stored"), np.column_stack([axes, signs])
    image = make_image(jumping_phantom()).as_reoriented(orientation)
    # A minus says that the list of times runs against the stored slices.
    direction = "ijk"[axes[2]] + "-" * (signs[2] < 0)
    make_dataset(root / "bids", image=image, sidecar=SIDECAR | {"SliceEncodingDirection": direction})
    out = correct(root)

    table, expected = slice_table(out), slice_table(plain)
    np.testing.assert_allclose(table[["time", *POSE]], expected[["time", *POSE]], atol=1e-5)
    np.testing.assert_array_equal(
        table.slice, expected.slice if signs[2] > 0 else SHAPE[2] - 1 - expected.slice
    )
    np.testing.assert_allclose(series(out).affine, image.affine)
    np.testing.assert_allclose(
        series(out).dataobj, series(plain).as_reoriented(orientation).dataobj, atol=0.01
    )


def test_without_slice_times_each_volume_has_one_pose_and_the_files_say_so(tmp_path):
    make_dataset(tmp_path / "bids", image=jumping_phantom(), sidecar={"RepetitionTime": 1.5})
    out = correct(tmp_path)
    table, described = slice_table(out), sidecar(out, "desc-preproc_bold")
    assert (table.groupby("volume")[POSE].nunique() == 1).all(axis=None)
    assert np.ptp(table.trans_x) == pytest.approx(JUMP_MM, abs=0.5)
    assert (described["MotionCorrectionLevel"], described["SliceTimingCorrected"]) == ("volume", False)
    assert any("SliceTiming" in warning for warning in described["Warnings"])
    assert series(out).header.get_zooms()[3] == described["RepetitionTime"] == 1.5


def test_echoes_share_one_estimate_and_keep_their_own_signal(plain, tmp_path):
    make_dataset(tmp_path / "bids", subjects=())
    for echo, (time, scale) in enumerate([(0.012, 2.0), (0.031, 1.0), (0.05, 0.5)], start=1):
        name = f"{STEM}_echo-{echo}_bold.nii.gz"
        add_run(tmp_path / "bids", name, np.float32(scale) * jumping_phantom(), SIDECAR | {"EchoTime": time})
    out = correct(tmp_path)
    pd.testing.assert_frame_equal(slice_table(out), slice_table(plain))
    for echo, scale in [(1, 2.0), (2, 1.0), (3, 0.5)]:
        np.testing.assert_allclose(
            series(out, f"_echo-{echo}").dataobj, scale * series(plain).get_fdata(), atol=0.1
        )
    assert sidecar(out, "echo-3_desc-preproc_bold")["EchoTime"] == 0.05
    assert sidecar(out, "desc-quality_metrics")["acquisition"]["source"].endswith("echo-2_bold.nii.gz")


def test_a_late_failure_leaves_no_file_of_the_run(tmp_path, monkeypatch):
    def fail(*_):
        raise BadDataError("after the series was written")

    monkeypatch.setattr(files, "write_correction", fail)
    make_dataset(tmp_path / "bids")
    assert (
        main([tmp_path / "bids", tmp_path / "out", "participant", "--motion-only", "--method", "none"]) == 65
    )
    left = {path.relative_to(tmp_path / "out").as_posix() for path in (tmp_path / "out").rglob("*sub-01_*")}
    assert left == {"fits/sub-01/sub-01_task-tap_fit.npz", "logs/failures/sub-01_task-tap.txt"}


def test_one_echo_is_let_go_before_the_next_is_loaded(tmp_path, monkeypatch):
    make_dataset(tmp_path / "bids", subjects=())
    for echo in (1, 2, 3):
        add_run(tmp_path / "bids", f"{STEM}_echo-{echo}_bold.nii.gz")
    loaded, alive_at_each_load = [], []

    def load(*arguments):
        alive_at_each_load.append(sum(reference() is not None for reference in loaded))
        series, damage = load_series(*arguments)
        loaded.append(weakref.ref(series.data))
        return series, damage

    for module in ("fitting", "data"):
        monkeypatch.setattr(f"hmt_bids.workflows.run.{module}.load_series", load)
    correct(tmp_path)
    assert alive_at_each_load == [0, 0, 0]


def test_processes_and_threads_change_no_byte_and_no_heavy_library_is_loaded(plain, tmp_path):
    make_dataset(tmp_path / "bids", subjects=("01", "02"), image=jumping_phantom())
    script = (
        "import sys\n"
        "from hmt_bids.cli.app import main\n"
        "for name, processes, threads in [('threads', '2', '2'), ('processes', '2', '1')]:\n"
        "    options = ['--motion-only', '--nprocs', processes, '--omp-nthreads', threads]\n"
        "    assert main(['bids', name, 'participant', *options]) == 0\n"
        "heavy = {'matplotlib', 'nilearn', 'pandas', 'scipy.stats', 'SimpleITK', 'sklearn'} & "
        "set(sys.modules)\n"
        "assert not heavy, heavy\n"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    for path in (plain / "sub-01/func").iterdir():
        for name in ("threads", "processes"):
            assert (tmp_path / name / "sub-01/func" / path.name).read_bytes() == path.read_bytes(), path.name
