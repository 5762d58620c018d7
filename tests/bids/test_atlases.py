"""Atlases as users bring them, and their refusals."""

import nibabel as nib
import numpy as np
import pytest

from hmt_bids.anatomy.template import standard_brain
from hmt_bids.bids.atlases import find_atlas, read_atlas
from hmt_bids.cli.app import main
from hmt_bids.core.errors import HmtError
from tests.datasets import make_dataset, write

BRAIN = standard_brain()
LABELS = (BRAIN.data * np.array([3, 7, 20])[np.indices(BRAIN.data.shape)[2] // 27]).astype(np.int16)


def image(labels=LABELS, shift=0.0):
    return nib.Nifti1Image(labels, nib.affines.from_matvec(np.eye(3), [0, shift, 0]) @ BRAIN.affine)


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "flow"))
    return tmp_path / "flow"


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("space-T1w_dseg.nii", image(), "one subject's own"),
        ("tpl-MNI152NLin6Asym_dseg.nii", image(), "needs that template"),
        ("a.nii", image(shift=35), "outside the brain"),
        ("a.nii", nib.Nifti1Image(LABELS, np.eye(4)), "outside the brain"),
        ("a.nii", image(LABELS * np.float32(0.5)), "nearest-neighbour"),
        ("a.nii", image(-LABELS), "whole number from 1"),
        ("a.nii", image(0 * LABELS), "no region"),
        ("a.nii", image(np.stack([LABELS] * 2, -1)), "2"),
        (
            "a.nii",
            image(LABELS * np.random.default_rng(0).integers(1, 9, LABELS.shape, np.int16)),
            "intensities",
        ),
    ],
)
def test_a_wrong_atlas_is_refused_before_anything_is_written(tmp_path, capsys, name, content, words):
    root, path = make_dataset(tmp_path / "bids"), write(tmp_path / name, content)
    assert main([root, tmp_path / "out", "participant", "--atlas", f"a={path}"]) in (65, 66)
    said = capsys.readouterr().err
    assert words in said and name in said and not (tmp_path / "out").exists()


def test_names_follow_the_labels_and_not_the_rows(tmp_path):
    path = write(tmp_path / "a.nii.gz", image(LABELS.astype(np.float32)))
    assert read_atlas(find_atlas("a", str(path), ())).names == ("region3", "region7", "region20")
    write(tmp_path / "a.tsv", "index\tlabel\n20\ttop\n0\tbackground\n3\tlow\n9\tlost\n7\tlow\n")
    atlas = read_atlas(find_atlas("a", str(path), ()))
    assert atlas.names == ("low_3", "low_7", "lost", "top")
    np.testing.assert_array_equal(np.array([0, 3, 7, 9, 20])[atlas.regions.data], LABELS)
    write(tmp_path / "a.tsv", "index\tname\n0\tlow\n1\tmiddle\n2\ttop\n")
    with pytest.raises(HmtError, match="no row for the label 3"):
        find_atlas("a", str(path), ())


def test_a_bare_name_is_found_in_templateflow_with_its_template_and_names(home):
    stem = home / "tpl-A/tpl-A"
    for ending in (
        "T1w",
        "desc-brain_mask",
        "atlas-S_desc-100_dseg",
        "atlas-S_desc-200_dseg",
        "atlas-H_dseg",
    ):
        write(stem.with_name(f"tpl-A_res-02_{ending}.nii.gz"), image())
        write(stem.with_name(f"tpl-A_res-01_{ending}.nii.gz"), b"")
    table = write(stem.with_name("tpl-A_atlas-S_desc-100_dseg.tsv"), "index\tname\n3\ta\n7\tb\n20\tc\n")
    found = find_atlas("S100", "", ("A_res-2",))
    assert (found.space, found.table) == ("A_res-2", table)
    assert find_atlas("H", "", ()).image.name == "tpl-A_res-02_atlas-H_dseg.nii.gz"
    for name, words in (("S", "one of S100, S200"), ("other", "no such atlas")):
        with pytest.raises(HmtError, match=words):
            find_atlas(name, "", ())
