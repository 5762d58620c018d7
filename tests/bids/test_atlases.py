"""Atlases as users bring them, and their refusals."""

import nibabel as nib
import nibabel.eulerangles
import numpy as np
import pytest

from hmt_bids.anatomy.template import standard_brain
from hmt_bids.bids.atlas_names import find_table
from hmt_bids.bids.atlases import find_atlas, read_atlas
from hmt_bids.cli.app import main
from hmt_bids.core.errors import HmtError
from tests.datasets import make_dataset, write

BRAIN = standard_brain()
LABELS = (BRAIN.data * np.array([3, 7, 20])[np.indices(BRAIN.data.shape)[2] // 27]).astype(np.int16)


def image(labels=LABELS, shift=0.0):
    return nib.Nifti1Image(labels, nib.affines.from_matvec(np.eye(3), [0, shift, 0]) @ BRAIN.affine)


def moved(matrix, shift=(0, 0, 0)):
    return nib.Nifti1Image(LABELS, nib.affines.from_matvec(matrix, shift) @ BRAIN.affine)


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "flow"))
    return tmp_path / "flow"


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("space-T1w_dseg.nii", image(), "one subject's own"),
        ("tpl-MNI152NLin6Asym_dseg.nii", image(), "needs that template"),
        ("sub-01_dseg.nii", image(), "one subject's own"),
        ("a.nii", moved(nib.eulerangles.euler2mat(x=0.05)), "one subject's own"),
        ("a.nii", moved(0.7 * np.eye(3)), "0.7 times the size"),
        ("a.nii", image(shift=35), "outside the brain"),
        ("a.nii", image(shift=18), "outside the brain"),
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


def test_templateflows_atlas_of_newborns_is_not_taken_for_the_adults(home):
    write(home / "tpl-UNCInfant/cohort-1/tpl-UNCInfant_cohort-1_atlas-AAL_dseg.nii.gz", b"")
    write(home / "tpl-A/tpl-A_atlas-DiFuMo_desc-64dimensions_probseg.nii.gz", b"")
    write(home / "tpl-A/tpl-A_atlas-H_dseg.nii.gz", b"")
    for name, words in (
        ("AAL", "only for UNCInfant, which is of children"),
        ("DiFuMo", "only as probabilities"),
        ("H", r"api.get\('A', atlas='H', suffix='dseg'\)"),
    ):
        with pytest.raises(HmtError, match=words):
            find_atlas(name, "", ())


@pytest.mark.parametrize(
    ("name", "table", "is_used"),
    [
        ("atlas-B_space-S_res-2_dseg.nii.gz", "atlas-B_dseg.tsv", True),
        ("tpl-S/tpl-S_res-02_atlas-HO_desc-th25_dseg.nii.gz", "tpl-S/tpl-S_atlas-HO_dseg.tsv", True),
        ("tpl-S/tpl-S_res-02_atlas-HO_desc-th25_dseg.nii.gz", "tpl-T/tpl-T_atlas-HO_dseg.tsv", True),
        ("tpl-S/tpl-S_atlas-HO_dseg.nii.gz", "tpl-S/tpl-S_dseg.tsv", False),
        ("atlas-B_desc-100_dseg.nii.gz", "atlas-B_desc-200_dseg.tsv", False),
        ("my_atlas.nii.gz", "other_atlas.tsv", False),
    ],
)
def test_the_table_of_names_is_inherited(tmp_path, name, table, is_used):
    write(tmp_path / table, "index\tname\n")
    assert find_table(tmp_path / name) == (tmp_path / table if is_used else None)


def test_names_are_kept_as_they_are_but_not_from_a_table_that_counts_from_zero(tmp_path):
    path = write(tmp_path / "a.nii.gz", image(np.searchsorted([0, 3, 7, 20], LABELS).astype(np.int16)))
    write(tmp_path / "a.tsv", "index\tname\n0\t???\n1\tNA\n2\tNone\n3\tn/a\n")
    assert read_atlas(find_atlas("a", str(path), ())).names == ("NA", "None", "region3")
    write(tmp_path / "a.tsv", "index\tname\n0\tpons\n1\tthalamus\n2\tcortex\n3\tvertex\n")
    with pytest.raises(HmtError, match="row 0 has a region's name, 'pons'"):
        find_atlas("a", str(path), ())


@pytest.mark.parametrize(
    "names", [("Left lobe", "Right lobe"), ("7Networks_LH_Vis", "7Networks_RH_Vis"), ("Insula_L", "Insula_R")]
)
def test_names_and_sides_must_agree(tmp_path, names):
    halves = (BRAIN.data * (1 + (np.indices(LABELS.shape)[0] > 39))).astype(np.int16)
    write(tmp_path / "a.tsv", "index\tname\n1\t{}\n2\t{}\n".format(*names))
    find_atlas("a", str(write(tmp_path / "a.nii", image(halves))), ())
    with pytest.raises(HmtError, match="names and sides disagree in 2 of 2"):
        find_atlas("a", str(write(tmp_path / "a.nii", image(halves[::-1]))), ())
    write(tmp_path / "a.tsv", "index\tname\n1\tleft hand\n2\tright hand\n")
    find_atlas("a", str(tmp_path / "a.nii"), ())


def test_labels_on_a_subjects_own_grid_are_refused(tmp_path, capsys):
    root, own = make_dataset(tmp_path / "bids"), moved(np.eye(3), (0.37, -1.21, 0.9))
    write(root / "sub-01/anat/sub-01_T1w.nii.gz", own)
    assert (
        main([root, tmp_path / "out", "participant", "--atlas", f"a={write(tmp_path / 'a.nii', own)}"]) == 65
    )
    assert "is on the grid of sub-01_T1w.nii.gz" in capsys.readouterr().err
