import gzip
import json
import tracemalloc

import nibabel as nib
import nitransforms
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hmt_bids.bids.derivatives import writers
from hmt_bids.bids.derivatives.names import Output, entities_of, sidecar_of
from hmt_bids.bids.derivatives.readers import read_table
from hmt_bids.core.geometry import matrix_from_pose, transform
from hmt_bids.core.images import Volume

OBLIQUE = matrix_from_pose(np.array([-30, 12, 5, 0.2, -0.1, 0.3]), np.zeros(3)) @ np.diag([-2, 3, 4, 1.0])


def write(path, series, threads=1):
    grid = writers.FileGrid.in_space(series.shape, OBLIQUE)
    writers.write_series(path, np.moveaxis(series, 3, 0), grid, series.shape[3], 0.8, threads=threads)


def test_names_are_the_documented_ones():
    stem = "sub-01_task-x_run-01"
    assert Output.BOLD.file_name(stem, "native") == f"{stem}_desc-preproc_bold.nii.gz"
    assert Output.BRAIN_MASK.file_name(stem, "T1w") == f"{stem}_space-T1w_desc-brain_mask.nii.gz"
    name = Output.STATMAP.file_name(stem, contrast="left", stat="p", desc="permutation")
    assert name == f"{stem}_contrast-left_stat-p_desc-permutation_statmap.nii.gz"
    assert entities_of(name)["run"] == "01"


def test_nibabel_reads_a_streamed_series_with_its_geometry_and_time(tmp_path):
    series = np.random.default_rng(0).normal(size=(5, 6, 7, 4)).astype(np.float32)
    write(tmp_path / "bold.nii.gz", series)
    image = nib.load(tmp_path / "bold.nii.gz")
    np.testing.assert_array_equal(image.get_fdata(), series)
    np.testing.assert_allclose(image.get_sform(), OBLIQUE, atol=1e-5)
    np.testing.assert_allclose(image.get_qform(), OBLIQUE, atol=1e-5)
    assert image.get_data_dtype() == np.float32
    assert image.header.get_zooms() == pytest.approx((2, 3, 4, 0.8))
    assert image.header.get_xyzt_units() == ("mm", "sec")


def test_the_bytes_depend_on_neither_threads_nor_name(tmp_path):
    series = np.random.default_rng(0).integers(0, 900, size=(64, 60, 30, 20)).astype(np.float32)
    for threads in (1, 2, 3):
        write(tmp_path / f"{threads}.nii.gz", series, threads)
    contents = {path.read_bytes() for path in tmp_path.iterdir()}
    assert len(contents) == 1
    assert gzip.decompress(contents.pop())[352:] == series.tobytes(order="F")


def test_writing_holds_far_less_than_the_series(tmp_path):
    series = np.ones((64, 64, 32, 200), np.float32, order="F")
    tracemalloc.start()
    write(tmp_path / "bold.nii.gz", series, threads=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < series.nbytes / 5


def test_a_series_that_ends_early_leaves_no_file(tmp_path):
    grid = writers.FileGrid.in_space((2, 3, 4), OBLIQUE)
    with pytest.raises(ValueError, match="shorter"):
        writers.write_series(tmp_path / "bold.nii.gz", [np.ones((2, 3, 4))], grid, 2, 1.0)
    assert not list(tmp_path.iterdir())


def test_a_mask_is_stored_as_bytes_with_its_space_and_sidecar(tmp_path):
    path, mask = tmp_path / "a_mask.nii.gz", np.arange(24).reshape(2, 3, 4) % 5 == 0
    writers.write_volume(path, Volume(mask, OBLIQUE), {"Type": "Brain"}, space="MNI152NLin2009aSym")
    image = nib.load(path)
    np.testing.assert_array_equal(image.dataobj, mask)
    assert (image.get_data_dtype(), image.header["sform_code"]) == (np.uint8, 4)
    assert json.loads(sidecar_of(path).read_text()) == {"Type": "Brain"}


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(st.floats(width=32), min_size=1, max_size=8))
def test_pandas_and_our_reader_get_the_numbers_of_a_table_back(tmp_path_factory, values):
    path = tmp_path_factory.mktemp("table") / "a.tsv"
    writers.write_table(path, {"index": range(len(values)), "value": np.array(values)})
    expected = np.where(np.isfinite(values), values, np.nan)
    np.testing.assert_allclose(pd.read_csv(path, sep="\t", dtype=float)["value"], expected, rtol=1e-7)
    np.testing.assert_allclose(read_table(path)["value"], expected, rtol=1e-7)


def test_text_cannot_break_a_table(tmp_path):
    writers.write_table(tmp_path / "a.tsv", {"name": ['a\tb\n"c"', None, "<é>"], "flag": [True, False, True]})
    table = pd.read_csv(tmp_path / "a.tsv", sep="\t", keep_default_na=False)
    assert table.to_dict("list") == {"name": ['a b "c"', "n/a", "<é>"], "flag": [1, 0, 1]}


def test_json_is_strict(tmp_path):
    writers.write_json(tmp_path / "a.json", {"a": np.array([1.5, np.nan]), "b": {"c": (np.bool_(True),)}})
    assert json.loads((tmp_path / "a.json").read_text()) == {"a": [1.5, None], "b": {"c": [True]}}


def test_nitransforms_carries_a_boldref_onto_the_t1w_with_the_transform(tmp_path):
    t1w_from_boldref = matrix_from_pose(np.array([6, -4, 3, 0.1, 0.2, -0.15]), np.zeros(3))
    writers.write_itk_transform(tmp_path / "xfm.txt", t1w_from_boldref)
    boldref = np.zeros((20, 21, 22), np.float32)
    boldref[9:12, 10:13, 11:14] = 1
    t1w = nib.Nifti1Image(np.zeros((40, 40, 40), np.float32), np.eye(4))

    loaded = nitransforms.linear.load(tmp_path / "xfm.txt", fmt="itk")
    moved = nitransforms.resampling.apply(loaded, nib.Nifti1Image(boldref, np.eye(4)), t1w, order=1)

    centre = np.average(np.indices(t1w.shape).reshape(3, -1), axis=1, weights=moved.get_fdata().ravel())
    np.testing.assert_allclose(centre, transform(t1w_from_boldref, np.array([10, 11, 12])), atol=0.05)


@given(st.lists(st.from_regex(r"\A['=+@-]{0,2}[a-z1(][a-z1+)]{0,3}\Z"), min_size=1, max_size=5, unique=True))
def test_no_text_opens_as_a_formula_and_all_is_read_back(tmp_path_factory, names):
    path = tmp_path_factory.mktemp("table") / "a.tsv"
    writers.write_table(path, {"Node": names, **dict.fromkeys(names, np.full(len(names), -1.5))})
    risky = [cell for cell in path.read_text().split() if cell[0] in "=+-@"]
    assert np.isfinite(np.array(risky, float)).all()
    table = read_table(path, text="Node".__eq__)
    assert list(table)[1:] == table["Node"].tolist() == names


@pytest.mark.parametrize(
    ("name", "dof", "intent"),
    [
        ("stat-t_statmap", 30, ("t test", (30,))),
        ("stat-F_statmap", (2, 9), ("f test", (2, 9))),
        ("stat-z_desc-thresholded_statmap", None, ("z score", ())),
        ("dseg", None, ("label", ())),
        ("boldref", None, ("none", ())),
    ],
)
def test_a_viewer_can_tell_what_a_map_holds(tmp_path, name, dof, intent):
    path, grid = tmp_path / f"sub-1_{name}.nii.gz", writers.FileGrid((2, 2, 2), np.eye(4), 1)
    writers.write_array(path, np.ones((2, 2, 2)), grid, {"DegreesOfFreedom": dof})
    assert nib.load(path).header.get_intent()[:2] == intent
