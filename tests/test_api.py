"""The Python API, against the command and on its own."""

import json
import pickle
import re
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import hmt_bids
from hmt_bids.cli.app import main
from tests import blobs
from tests.datasets import BOLD, add_run, make_dataset, make_image
from tests.fieldmaps import scans
from tests.model.test_field_change import POSTURES, shift_mm

SERIES, TRUTH = blobs.scan(blobs.interleaved(8), blobs.swaying)
np.abs(SERIES.data, out=SERIES.data)  # as magnitude images are
TIMES = SERIES.acquisition.slice_offsets_s
STEM = BOLD.removesuffix("_bold.nii.gz")


def image(data=SERIES.data):
    return nib.Nifti1Image(data.copy(), blobs.AFFINE)


@pytest.fixture(scope="module")
def motion():
    return hmt_bids.track(image(), slice_times=list(TIMES), repetition_time=1.5)


@pytest.fixture(scope="module")
def corrected(motion):
    return hmt_bids.correct(image(), motion)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The run upside down in a data set, whose timing is inherited, and the command's results for it."""
    root, stored = tmp_path_factory.mktemp("api"), make_image(SERIES.data, blobs.AFFINE).slicer[:, :, ::-1]
    stored.header["pixdim"][4] = 1.5
    make_dataset(root / "bids", image=stored, sidecar={"SliceTiming": list(TIMES[::-1]), "FlipAngle": 60})
    (root / "bids/task-tap_bold.json").write_text(json.dumps({"RepetitionTime": 1.5}))
    assert main([root / "bids", root / "out", "participant", "--motion-only"]) == 0
    return root


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("as_path", [True, False])
def test_the_calls_give_the_commands_poses_and_series(study, as_path):
    source = study / "bids" / BOLD if as_path else nib.load(study / "bids" / BOLD)
    timing = {"slice_times": TIMES[::-1], "repetition_time": 1.5, "metadata": {"FlipAngle": 60}}
    motion = hmt_bids.track(source, **({} if as_path else timing))
    table = pd.read_csv(study / f"out/{STEM}_desc-slicemotion_timeseries.tsv", sep="\t")
    pd.testing.assert_frame_equal(motion.to_frame(), table, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(motion.poses[table.volume, table.slice, 3], table.rot_x, rtol=1e-6)
    ours, theirs = hmt_bids.correct(source, motion), nib.load(study / f"out/{STEM}_desc-preproc_bold.nii.gz")
    np.testing.assert_array_equal(ours.dataobj, theirs.dataobj)
    np.testing.assert_allclose(ours.affine, theirs.affine)
    assert ours.header.get_zooms() == theirs.header.get_zooms()


def test_the_commands_fit_gives_its_series_and_others(study):
    (path,) = study.glob("out/fits/sub-01/*_fit.npz")
    motion, source = hmt_bids.Motion.load(path), study / "bids" / BOLD
    theirs = nib.load(study / f"out/{STEM}_desc-preproc_bold.nii.gz").get_fdata()
    np.testing.assert_array_equal(hmt_bids.correct(source, motion).dataobj, theirs)
    untimed = hmt_bids.correct(source, motion, ignore="slicetiming").get_fdata()
    np.testing.assert_array_equal(
        untimed, hmt_bids.correct(source, hmt_bids.track(source, ignore="slicetiming")).dataobj
    )
    assert (untimed != theirs).any()
    with pytest.raises(hmt_bids.HmtError, match="Expected one of slicetiming, standins"):
        hmt_bids.correct(source, motion, ignore="spinhistory")


@settings(max_examples=3)
@given(st.permutations(range(3)), st.tuples(*3 * [st.sampled_from([1, -1])]))
@example([2, 0, 1], (-1, 1, -1))
def test_any_orientation_gives_the_same_result(motion, corrected, axes, signs):
    orientation = np.column_stack([axes, signs])
    stored = image().as_reoriented(orientation)
    stored.header.set_dim_info(slice=axes[2])
    again = hmt_bids.track(stored, TIMES[:: signs[2]], 1.5)
    np.testing.assert_allclose(again.poses[:, :: signs[2]], motion.poses, atol=1e-5)
    expected = corrected.as_reoriented(orientation)
    for either in (motion, again):
        found = hmt_bids.correct(stored, either)
        np.testing.assert_allclose(found.dataobj, expected.dataobj, atol=0.05)
        np.testing.assert_allclose(found.affine, stored.affine)


def test_another_echo_gets_its_own_reference_and_the_input_is_left_alone(motion):
    echo = image(1500 - SERIES.data)
    found = hmt_bids.correct(echo, pickle.loads(pickle.dumps(motion))).get_fdata()
    np.testing.assert_array_equal(echo.dataobj, 1500 - SERIES.data)
    inside = SERIES.data.min(axis=3) > 600
    assert found[inside].std(axis=1).mean() < 0.3 * SERIES.data[inside].std(axis=1).mean()


def test_another_echo_is_corrected_as_by_the_command_with_the_dropout_of_its_echo_time(tmp_path):
    def echo(time_s):
        def tissue(points, volume):
            pose, across = POSTURES[volume // 3], np.array([0, 0, 2.5])
            gradient = shift_mm(points + across, pose) - shift_mm(points - across, pose)
            moved = points + shift_mm(points, pose)[..., None] * [0, 1, 0]
            return blobs.head(moved) * (1 + 0.3 * gradient * (time_s / 0.03) ** 2)

        series = blobs.scan(
            blobs.interleaved(30), lambda t: POSTURES[(t[..., 0] // 4.5).astype(int)], 3, 0, tissue
        )[0]
        stored = make_image(np.abs(series.data), blobs.AFFINE)
        stored.header["pixdim"][4] = 1.5
        return stored, {"RepetitionTime": 1.5, "SliceTiming": list(TIMES), "EchoTime": time_s}

    root = make_dataset(tmp_path / "bids", subjects=())
    first, second = (add_run(root, f"{STEM}_echo-{n}_bold.nii.gz", *echo(0.03 * n)) for n in (1, 2))
    assert main([root, tmp_path / "out", "participant", "--motion-only"]) == 0
    expected = nib.load(tmp_path / f"out/{STEM}_echo-2_desc-preproc_bold.nii.gz").get_fdata()
    motion = hmt_bids.track(first)
    np.testing.assert_array_equal(hmt_bids.correct(second, motion).dataobj, expected)
    np.testing.assert_array_equal(
        hmt_bids.correct(nib.load(second), motion, echo_time=0.06).dataobj, expected
    )
    with pytest.warns(UserWarning, match="no EchoTime"):
        unscaled = hmt_bids.correct(nib.load(second), motion).get_fdata()
    assert expected[scans.INSIDE].std(axis=1).mean() < 0.95 * unscaled[scans.INSIDE].std(axis=1).mean()
    with pytest.raises(hmt_bids.HmtError, match="in seconds"):
        hmt_bids.correct(second, motion, echo_time=60)


@pytest.mark.filterwarnings("ignore:.*SliceTiming")
@pytest.mark.parametrize("given_as", ["bids", "paths", "images"])
def test_a_field_map_is_applied_as_by_the_command(tmp_path, given_as):
    root, field = scans.study(tmp_path / "bids"), scans.field_hz(scans.POINTS)
    per_hz, units = (1, "Hz") if given_as == "images" else (2 * np.pi, "rad/s")
    paths = (
        scans.add(root, "fieldmap", field * per_hz, {"Units": units} | scans.LINK),
        scans.add(root, "magnitude", scans.noisy(scans.HEAD)),
    )
    assert main([root, tmp_path / "out", "participant", "--motion-only"]) == 0
    fieldmap = {"bids": "bids", "paths": paths, "images": tuple(map(nib.load, paths))}[given_as]
    found = hmt_bids.correct(root / BOLD, hmt_bids.track(root / BOLD, fieldmap=fieldmap)).get_fdata()
    np.testing.assert_array_equal(found, nib.load(tmp_path / f"out/{STEM}_desc-preproc_bold.nii.gz").dataobj)
    for arguments in ({}, {"fieldmap": fieldmap, "ignore": ["fieldmaps"]}):
        plain = hmt_bids.correct(root / BOLD, hmt_bids.track(root / BOLD, **arguments)).get_fdata()
        errors = [scans.rms((each[..., 0] - scans.HEAD)[scans.INSIDE]) for each in (found, plain)]
        assert errors[0] < 0.2 * errors[1]


def test_a_field_map_that_is_asked_for_is_never_left_out_in_silence(tmp_path):
    root, flat = scans.study(tmp_path), image(scans.HEAD)
    for message, source, fieldmap in [
        ("linked to no usable field map", root / BOLD, "bids"),
        ("path of a run in a BIDS data set", nib.load(root / BOLD), "bids"),
        ("no PhaseEncodingDirection", nib.load(root / BOLD), (flat, flat)),
        ("not on the grid of its magnitude", root / BOLD, (flat, flat.slicer[1:])),
        ("the pair", root / BOLD, flat),
    ]:
        with pytest.raises(hmt_bids.HmtError, match=message):
            hmt_bids.track(source, repetition_time=2.0, fieldmap=fieldmap)
    scans.add(root, "fieldmap", scans.HEAD, {"Units": "Hz"} | scans.LINK)
    with pytest.raises(hmt_bids.HmtError, match="no _magnitude image"):
        hmt_bids.track(root / BOLD, fieldmap="bids")


def test_voxels_that_were_changed_after_loading_count(study):
    loaded = nib.load(study / "bids" / BOLD)
    loaded.get_fdata()[:] *= 2
    motion = hmt_bids.track(loaded, TIMES, 1.5, method="none", ignore=["slicetiming"])
    np.testing.assert_allclose(hmt_bids.correct(loaded, motion).dataobj, loaded.get_fdata(), atol=0.1)


def test_fallbacks_and_repairs_become_warnings_at_the_callers_line():
    damaged = SERIES.data.copy()
    damaged[3, 3, 3, 3] = np.nan
    with pytest.warns(UserWarning) as caught:
        motion = hmt_bids.track(nib.MGHImage(damaged, blobs.AFFINE), repetition_time=1.5)
    assert ["NaN" in str(caught[0].message), "SliceTiming" in str(caught[1].message)] == [True, True]
    assert caught[0].filename == __file__
    assert not motion.slice_level


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"slice_times": 1000 * TIMES}, "milliseconds"),
        ({"slice_times": TIMES[1:]}, "17 entries for 18 slices"),
        ({"repetition_time": 1500}, "milliseconds"),
        ({"repetition_time": None}, "Pass repetition_time"),
        ({"image": image(SERIES.data[..., 0])}, "4D series"),
        ({"image": image(0 * SERIES.data)}, "is constant"),
        ({"image": image(SERIES.data + 0j)}, "complex64"),
        ({"image": nib.Nifti1Image(SERIES.data, None)}, "neither an sform"),
        ({"image": SERIES.data}, "nibabel image or a path"),
        ({"image": "absent.nii"}, "does not exist"),
        ({"metadata": {"Units": "rad"}}, "phase"),
        ({"method": "v2v"}, "needs a T1w"),
        ({"method": "best"}, "Expected one of"),
        ({"ignore": "everything"}, "'everything'"),
        ({"dummy_scans": -1}, "whole number"),
        ({"dummy_scans": 6}, "at least 4 volumes"),
    ],
)
def test_bad_input_is_refused_as_by_the_command(change, message):
    with pytest.raises(hmt_bids.HmtError, match=message):
        hmt_bids.track(**{"image": image(), "slice_times": TIMES, "repetition_time": 1.5} | change)


def test_a_motion_is_not_applied_to_another_grid(motion):
    shifted = nib.Nifti1Image(SERIES.data, blobs.AFFINE + np.eye(4, k=3))
    for other in (shifted, image(SERIES.data[..., 1:]), image(SERIES.data[..., 0])):
        with pytest.raises(ValueError, match="not that of the tracked run"):
            hmt_bids.correct(other, motion)


def test_the_example_in_the_docs_runs(study, monkeypatch):
    page = Path(__file__).parents[1] / "docs/python.md"
    monkeypatch.chdir(study)
    nib.save(image(), "bold.nii.gz")
    names = {}
    exec(re.search(r"```python\n(.*?)```", page.read_text(), re.DOTALL)[1], names)
    np.testing.assert_allclose(names["slice_times"], TIMES)
    assert np.ptp(names["table"].rot_x) == pytest.approx(np.ptp(TRUTH.poses[..., 3]), rel=0.05)
    assert nib.load("corrected.nii.gz").shape == SERIES.data.shape


def test_importing_the_package_loads_no_numerical_library():
    script = "import sys, hmt_bids; assert 'track' in dir(hmt_bids) and 'numpy' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)
    assert Path(hmt_bids.__file__).with_name("py.typed").exists()
