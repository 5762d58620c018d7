"""The stored fit: what it holds, that it holds it exactly, and the two versions that must be raised by hand."""

import json
import zipfile
from dataclasses import fields, is_dataclass
from pathlib import Path

import msgspec.inspect
import nibabel as nib
import numpy as np
import pytest

import hmt_bids
from hmt_bids.bids.derivatives.fit_file import FIT_FORMAT_VERSION, StoredFit, read_fit
from hmt_bids.core.geometry import MM_AND_DEGREE
from tests import blobs

ON_RECORD = json.loads(Path(__file__).with_name("fit_on_record.json").read_text())


def bending_run():
    acquisition = blobs.interleaved(24)
    pitch = blobs.swaying(acquisition.volume_onsets_s[:, None] + 0.7)[:, 3]

    def bent(points, volume):
        return blobs.head(points + np.multiply.outer(0.01 * pitch[volume] * points[..., 1], [0, 1, 0]))

    series, _ = blobs.scan(acquisition, blobs.swaying, tissue=bent)
    return nib.Nifti1Image(np.abs(series.data), blobs.AFFINE), acquisition.slice_offsets_s


IMAGE, TIMES = bending_run()


@pytest.fixture(scope="module")
def motion():
    return hmt_bids.track(IMAGE, TIMES, 1.5, ignore=["standins"])


@pytest.fixture(scope="module")
def path(motion, tmp_path_factory):
    motion.save(path := tmp_path_factory.mktemp("fit") / "run.npz")
    return path


def assert_equal(found, expected):
    if is_dataclass(expected):
        assert type(found) is type(expected)
        for each in fields(expected):
            assert_equal(getattr(found, each.name), getattr(expected, each.name))
    elif isinstance(expected, tuple):
        assert type(found) is type(expected)
        for pair in zip(found, expected, strict=True):
            assert_equal(*pair)
    else:
        np.testing.assert_array_equal(found, expected, strict=isinstance(expected, np.ndarray))


def layout(kind):
    """The names of all fields, however deep."""
    if hasattr(kind, "fields"):
        return [
            name
            for each in kind.fields
            for name in (each.name, *(f"{each.name}.{n}" for n in layout(each.type)))
        ]
    inner = (*getattr(kind, "types", ()), *filter(None, [getattr(kind, "item_type", None)]))
    return [name for each in inner for name in layout(each)]


def some_poses(motion):
    return (motion.poses / MM_AND_DEGREE)[::6, 5].round(4)


def test_a_loaded_fit_is_the_saved_one_and_gives_the_same_series(motion, path):
    assert motion._stored.fitted.model.field_change.present
    assert_equal(read_fit(path), motion._stored)
    loaded = hmt_bids.Motion.load(str(path))
    assert loaded.to_frame().equals(motion.to_frame())
    np.testing.assert_array_equal(*(hmt_bids.correct(IMAGE, each).dataobj for each in (loaded, motion)))


def test_numpy_alone_opens_it_without_a_pickle(motion, path):
    with np.load(path, allow_pickle=False) as archive:
        assert all(archive[name].dtype != object for name in archive if name != "fit.json")
        described = json.loads(archive["fit.json"])
        np.testing.assert_array_equal(archive[described["Fit"]["fitted"]["motion"]["poses"]], motion.poses)


def test_its_fields_are_those_of_its_format_version():
    """If this fails, raise FIT_FORMAT_VERSION, migrate the earlier format, and put the new fields on record."""
    assert layout(msgspec.inspect.type_info(StoredFit)) == ON_RECORD["fields"][str(FIT_FORMAT_VERSION)]


def test_the_poses_are_those_of_this_version_of_the_estimator(motion):
    """If this fails, stored fits are outdated. Raise ESTIMATOR_VERSION, and put the new poses on record."""
    # Processors differ by up to 0.002 mm and degrees.
    np.testing.assert_allclose(some_poses(motion), ON_RECORD["poses"][hmt_bids.ESTIMATOR_VERSION], atol=3e-3)


def test_a_file_that_is_no_sound_fit_is_refused_by_its_cause(path, tmp_path):
    content = path.read_bytes()
    middle = len(content) // 2
    (tmp_path / "cut").write_bytes(content[:middle])
    (tmp_path / "flipped").write_bytes(content[:middle] + b"damage" + content[middle + 6 :])
    np.savez(tmp_path / "other.npz", poses=np.zeros(3))
    with zipfile.ZipFile(tmp_path / "later", "w") as archive:
        archive.writestr("fit.json", '{"FormatVersion": 99}')
    for name, words in (
        ("cut", "is damaged"),
        ("flipped", "is damaged"),
        ("other.npz", "no fit of hmt-bids"),
        ("later", "format version 99"),
        ("absent", "does not exist"),
    ):
        with pytest.raises(hmt_bids.HmtError, match=words):
            hmt_bids.Motion.load(tmp_path / name)
