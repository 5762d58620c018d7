"""Headers, voxels and their storage."""

import gzip
import tempfile
import tracemalloc
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from hmt_bids.bids.headers import check_bold_shape
from hmt_bids.bids.images import load_volume, read_array
from hmt_bids.bids.raw.damage import levels_of, sample_of
from hmt_bids.bids.raw.dummy_scans import count_dummy_scans
from hmt_bids.bids.raw.selection import Selection
from hmt_bids.bids.raw.series import load_series
from hmt_bids.core.errors import BadDataError
from hmt_bids.core.settings import Settings
from hmt_bids.workflows.plan import make_plan
from tests.datasets import (
    AFFINE,
    BOLD,
    SHAPE,
    SIDECAR,
    SLICE_TIMING,
    add_run,
    make_dataset,
    make_image,
    moving_phantom,
    only_run,
    phantom,
    refusal,
    restored,
    write,
)

DATA = moving_phantom()


def loaded(root, image, sidecar=SIDECAR, **options):
    return load_series(only_run(make_dataset(root, image=image, sidecar=sidecar)), **options)


def dummy_scans_in(data):
    sample = sample_of(data)
    return count_dummy_scans(sample, levels_of(sample, np.ones(sample.shape[:2], dtype=bool)))


def turned(degrees):
    return nib.affines.from_matvec(Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()) @ AFFINE


@settings(max_examples=15)
@given(
    axes=st.permutations([0, 1, 2]),
    flips=st.tuples(*[st.sampled_from([1, -1])] * 3),
    degrees=st.sampled_from([(0, 0, 0), (17, -6, 4), (0, 90, 0), (90, 0, 0), (0, 0, 45), (45, 45, 0)]),
    declared=st.sampled_from(["sidecar", "reversed in sidecar", "header"]),
)
def test_any_storage_gives_the_same_series(axes, flips, degrees, declared):
    image = restored(DATA, turned(degrees), axes, flips)
    stored_times = SLICE_TIMING[:: flips[2]]
    sidecar = {
        "sidecar": {"SliceTiming": stored_times, "SliceEncodingDirection": "ijk"[axes[2]]},
        "reversed in sidecar": {
            "SliceTiming": stored_times[::-1],
            "SliceEncodingDirection": "ijk"[axes[2]] + "-",
        },
        "header": {"SliceTiming": stored_times},
    }[declared]
    image.header.set_dim_info(slice=axes[2] if declared == "header" else None)
    with tempfile.TemporaryDirectory() as scratch:
        plain, _ = loaded(Path(scratch, "plain"), make_image(DATA, turned(degrees)))
        run = only_run(make_dataset(Path(scratch, "other"), image=image, sidecar=SIDECAR | sidecar))
        series, _ = load_series(run)
    np.testing.assert_array_equal(series.data, plain.data)
    np.testing.assert_allclose(series.affine, plain.affine, atol=1e-4)
    np.testing.assert_array_equal(series.acquisition.slice_offsets_s, plain.acquisition.slice_offsets_s)
    assert series.data.flags.f_contiguous and series.data.dtype == np.float32

    np.testing.assert_array_equal(run.storage.to_stored(series.data), image.dataobj)
    np.testing.assert_array_equal(
        series.acquisition.slice_offsets_s, np.take(stored_times, run.storage.stored_slices)
    )
    brightest = [np.unravel_index(data[..., 0].argmax(), data.shape[:3]) for data in (series.data, DATA)]
    place = nib.affines.apply_affine
    np.testing.assert_allclose(
        place(series.affine, brightest[0]), place(turned(degrees), brightest[1]), atol=1e-3
    )


def scaled_integers(values):
    image = make_image(((values - 10) * 2).astype(np.int16))
    image.header.set_slope_inter(0.5, 10)
    return image


def with_extension(values):
    image = make_image(values)
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"x" * 700))
    return image


FORMS = {
    "NIfTI-2": lambda values: make_image(values, kind=nib.Nifti2Image),
    "big-endian": lambda values: nib.Nifti1Image(
        values, AFFINE, make_image(values).header.as_byteswapped(">")
    ),
    "scaled integers": scaled_integers,
    "float64": lambda values: make_image(values.astype(float)),
    "extension": with_extension,
    "five axes": lambda values: make_image(values[..., None]),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("extension", [".nii", ".nii.gz"])
def test_every_form_of_nifti_gives_the_same_values(tmp_path, form, extension):
    add_run(
        make_dataset(tmp_path, subjects=()), BOLD.replace(".nii.gz", extension), FORMS[form](DATA.round())
    )
    series, _ = load_series(only_run(tmp_path))
    np.testing.assert_array_equal(series.data, DATA.round())
    np.testing.assert_array_equal(series.affine, AFFINE)


def test_gzip_in_several_members_is_whole(tmp_path):
    content = gzip.decompress((make_dataset(tmp_path) / BOLD).read_bytes())
    write(tmp_path / BOLD, gzip.compress(content[:9000]) + gzip.compress(content[9000:]))
    np.testing.assert_array_equal(load_series(only_run(tmp_path))[0].data, DATA)


def test_the_sform_wins_with_a_warning(tmp_path):
    image = make_image(DATA)
    image.header.set_qform(turned((0, 0, 10)), 1)
    run = only_run(make_dataset(tmp_path, image=image))
    np.testing.assert_array_equal(run.storage.affine, AFFINE)
    assert "The sform was used" in run.warnings[0].text


def with_forms(qform_code, sform_code, affine=AFFINE):
    image = nib.Nifti1Image(DATA, None)
    image.header.set_qform(AFFINE, qform_code)
    image.header.set_sform(affine, sform_code)
    return image


def test_the_qform_serves_where_there_is_no_sform(tmp_path):
    np.testing.assert_allclose(loaded(tmp_path, with_forms(1, 0, np.eye(4)))[0].affine, AFFINE)


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (with_forms(0, 0), "neither an sform nor a qform"),
        (with_forms(0, 1, np.diag([3.0, 3, 0, 1])), "unusable affine"),
        (with_forms(0, 1, np.diag([0.003, 0.003, 0.003, 1])), "unusable affine"),
        (DATA[..., 0], "Expected a 4D series"),
        (DATA[..., :3], "at least 4 volumes"),
        (DATA[:, :, :1], "at least 3 slices"),
        (np.full_like(DATA, 7), "no volume shows anything"),
        (np.full_like(DATA, np.nan), "no volume shows anything"),
        (DATA[..., [0] * 8], "repeats one volume"),
        (DATA.astype(np.complex64), "complex64"),
    ],
)
def test_unusable_images_are_refused(tmp_path, image, cause):
    message = refusal(make_dataset(tmp_path, image=image))
    assert BOLD in message and cause in message


def test_six_volumes_are_enough_unless_dummy_scans_take_them(tmp_path):
    assert loaded(tmp_path, DATA[..., :6])[0].data.shape[3] == 6
    assert "besides the 3 of --dummy-scans" in refusal(tmp_path, dummy_scans=3)


@pytest.mark.parametrize(
    ("spoil", "exit_code", "cause"),
    [
        (lambda packed: packed[: len(packed) * 9 // 10], 65, "truncated"),
        (lambda packed: packed[:12], 65, "truncated"),
        (lambda packed: gzip.compress(gzip.decompress(packed)[:-4]), 65, "truncated"),
        (gzip.decompress, 65, "is not gzip data"),
        (lambda packed: gzip.compress(b"<html>" * 200), 65, "NIfTI header"),
        (lambda packed: b"", 65, "is empty"),
        (lambda packed: b"/annex/objects/MD5E-s1--0.nii.gz\n", 66, "datalad get"),
    ],
)
def test_broken_files_are_refused_before_loading(tmp_path, spoil, exit_code, cause):
    path = make_dataset(tmp_path) / BOLD
    write(path, spoil(path.read_bytes()))
    message = refusal(tmp_path, exit_code)
    assert BOLD in message and cause in message


def test_a_dangling_link_suggests_datalad(tmp_path):
    path = make_dataset(tmp_path) / BOLD
    path.unlink()
    path.symlink_to("../../.git/annex/objects/absent")
    assert f"datalad get {path}" in refusal(tmp_path, 66)


def test_a_wrong_checksum_is_caught_on_loading(tmp_path):
    path = make_dataset(tmp_path) / BOLD
    run, packed = only_run(tmp_path), path.read_bytes()
    write(path, packed[:-8] + b"\0\0\0\0" + packed[-4:])
    with pytest.raises(BadDataError, match="damaged"):
        load_series(run)


def claiming(shape):
    header = nib.Nifti2Header()
    header.set_data_shape(shape)
    header.set_sform(AFFINE, 1)
    return header


@pytest.mark.parametrize(
    ("shape", "cause"),
    [
        ((2000, 64, 36, 10), "limit of 1024"),
        ((64, 64, 36, 60_000), "limit of 15,000"),
        ((1000, 1000, 1000, 1000), "17,179,869,184 voxels"),
        ((104, 90, 72, 1200), "needs 5.1 GiB of memory, and 4.0 GiB are allowed"),
    ],
)
def test_size_is_judged_from_the_header_alone(tmp_path, shape, cause):
    make_dataset(tmp_path, image=gzip.compress(claiming(shape).binaryblock))
    assert cause in make_plan(tmp_path, Selection(), Settings(), 4 * 2**30).refused[0].message


def test_the_limits_lie_above_a_long_submillimetre_run():
    assert check_bold_shape(Path(BOLD), claiming((320, 320, 160, 1000)), 0) is None


def test_non_finite_voxels_are_replaced_and_counted(tmp_path):
    data = DATA.copy()
    data[9, 9, 5, 2], data[9, 9, 5, 3], data[10, 12, 6, :] = np.nan, np.inf, np.nan
    series, damage = loaded(tmp_path, data)
    assert damage.non_finite_voxels == 10 and "10 voxel values" in damage.notes[0].text
    assert series.data[9, 9, 5, 2] == pytest.approx(DATA[9, 9, 5, [0, 1, 4, 5, 6, 7]].mean())
    assert series.data[10, 12, 6, 0] == pytest.approx(np.nanmean(data[9:12, 11:14, 6]))
    np.testing.assert_array_equal(series.data[np.isfinite(data)], DATA[np.isfinite(data)])
    assert series.usable.all()


def test_empty_slices_and_volumes_are_marked(tmp_path):
    data = DATA.copy()
    data[..., 0], data[:, :, 3, 5], data[:, :, 4, 6] = 0, 0, np.nan
    series, damage = loaded(tmp_path, data)
    assert np.argwhere(~series.usable).tolist() == [[4, 3], [5, 4]]
    assert (damage.empty_slices, damage.counts["empty_volumes"], series.dummy_scans) == (14, 1, 0)


def test_a_run_of_mostly_empty_volumes_is_refused(tmp_path):
    with pytest.raises(BadDataError, match="only 3 volumes"):
        loaded(tmp_path, DATA * (np.arange(8) < 3).astype(np.float32))


@pytest.mark.parametrize(
    ("gains", "expected"),
    [
        ([], 0),
        ([1.45], 1),
        ([1.3, 1.1, 1.03], 3),
        ([1, 1, 1.4], 0),
        ([0.7], 0),
        ([1.01], 0),
        (1 + 0.5 * 0.6 ** np.arange(7), 7),
        ([1.1] * 8, 0),
        ([1.6] + [1.1] * 7, 1),
    ],
)
def test_bright_first_volumes_are_counted(gains, expected):
    data = moving_phantom(20)
    data[..., : len(gains)] *= np.array(gains)
    assert dummy_scans_in(data) == expected


@pytest.mark.parametrize(("brighter", "expected"), [(np.s_[:], 1), (np.s_[::2], 0)])
def test_a_faint_dummy_scan_counts_if_all_the_tissue_is_brighter(brighter, expected):
    """Spin history from a movement brightens as much on average, but only some slices."""
    data = np.abs(phantom()[..., None] + np.random.default_rng(0).normal(0, 8, (*SHAPE, 30)))
    data[:, :, brighter, 0] *= 1.03 if expected else 1.07
    data[:, :, 1::2, 0] *= 1 if expected else 0.99
    assert dummy_scans_in(data) == expected


def test_a_head_that_leaves_the_field_of_view_makes_no_dummy_scans():
    data = np.stack([phantom()] * 2 + [phantom(shift=(0, 0, 4))] * 10, axis=-1)
    assert data[..., 0].sum() > 1.1 * data[..., -1].sum()
    assert dummy_scans_in(data) == 0


@pytest.mark.parametrize(("asked", "expected"), [(None, 1), (0, 0), (3, 3)])
def test_dummy_scans_are_kept_and_zero_is_not_unset(tmp_path, asked, expected):
    series, _ = loaded(tmp_path, DATA * np.float32([1.5, 1, 1, 1, 1, 1, 1, 1]), dummy_scans=asked)
    assert (series.dummy_scans, series.data.shape[3]) == (expected, 8)


def test_loading_makes_no_second_copy(tmp_path):
    data = np.repeat(np.repeat(moving_phantom(100), 8, axis=0), 4, axis=1)
    image = restored(data, AFFINE @ np.diag([1 / 8, 1 / 4, 1, 1]), [1, 0, 2], [-1, 1, 1])
    add_run(make_dataset(tmp_path, subjects=()), BOLD.removesuffix(".gz"), image)
    run = only_run(tmp_path)
    tracemalloc.start()
    load_series(run)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # The checks hold a sample of a quarter of these small volumes, and a few whole ones.
    assert data.nbytes < peak < 1.6 * data.nbytes


def test_a_volume_is_loaded_as_nibabel_reorients_it(tmp_path):
    data = DATA[..., :1].copy()
    data[0, 0, 0] = np.nan
    path = write(tmp_path / "T1w.nii.gz", restored(data, turned((10, 5, 0)), [2, 0, 1], [-1, 1, -1]))
    volume, expected = load_volume(path), nib.as_closest_canonical(nib.load(path))
    np.testing.assert_array_equal(volume.data, np.nan_to_num(expected.get_fdata()).reshape(SHAPE))
    np.testing.assert_allclose(volume.affine, expected.affine, atol=1e-4)
    np.testing.assert_array_equal(read_array(path), nib.load(path).dataobj)
