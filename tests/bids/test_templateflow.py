import argparse

import numpy as np
import pytest

from hmt_bids.bids.derivatives.names import space_of, warp_name
from hmt_bids.bids.templateflow import find_template, templateflow_home
from hmt_bids.cli import values
from hmt_bids.cli.app import main
from hmt_bids.core.errors import MissingInputError
from tests.datasets import make_dataset, phantom, write


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))
    for ending in ("T1w", "desc-brain_mask"):
        for stem in (
            "tpl-A/tpl-A_res-01",
            "tpl-A/tpl-A_res-02",
            "tpl-B/tpl-B",
            "tpl-C/cohort-3/tpl-C_cohort-3_res-1",
        ):
            write(tmp_path / f"{stem}_{ending}.nii.gz", phantom().astype(np.float32))
        write(tmp_path / f"tpl-A/tpl-A_res-03_{ending}.nii.gz", b"")
    return tmp_path


@pytest.mark.parametrize(
    ("typed", "grid", "target", "warp"),
    [
        ("A", "A_res-02", "A_res-02", "A"),
        ("A:res-01", "A_res-01", "A_res-02", "A"),
        ("B", "B", "B", "B"),
        ("C:res-1:cohort-3", "C_cohort-3_res-1", "C_cohort-3_res-1", "C+3"),
    ],
)
def test_the_files_are_found_however_the_template_numbers_them(typed, grid, target, warp):
    files = find_template(values.space(typed))
    assert (files.image.name, files.target[1].name) == (
        f"tpl-{grid}_T1w.nii.gz",
        f"tpl-{target}_desc-brain_mask.nii.gz",
    )
    assert warp_name(files.space) == warp and space_of(f"sub-1_space-{files.space}_bold.nii") == files.space


@pytest.mark.parametrize(
    ("space", "cause"),
    [
        ("A_res-3", r"(?s)is empty.*api.get\('A', resolution=\[2, 3\]"),
        ("A_res-7", "only at res-1, res-2"),
        ("C", "C:cohort-3"),
        ("D", "has no T1w"),
    ],
)
def test_what_is_not_there_is_refused_with_the_remedy(space, cause):
    with pytest.raises(MissingInputError, match=cause):
        find_template(space)


def test_no_download_is_advised_of_what_templateflow_does_not_list(home):
    write(home / "tpl-A/template_description.json", {})
    with pytest.raises(MissingInputError, match="lists no such file") as refusal:
        find_template("A_res-7")
    assert "api.get" not in str(refusal.value)


def test_a_resolution_needs_no_mask_of_its_own_but_a_template_does(home):
    write(home / "tpl-A/tpl-A_res-04_T1w.nii.gz", phantom().astype(np.float32))
    files = find_template("A_res-4")
    assert "res-04" in files.image.name and "res-02" in files.target[1].name
    write(home / "tpl-E/template_description.json", {})
    write(home / "tpl-E/tpl-E_res-1_T1w.nii.gz", b"")
    with pytest.raises(MissingInputError, match="has no brain mask, and TemplateFlow lists none"):
        find_template("E")


def test_the_home_follows_the_cache_folder(monkeypatch, tmp_path):
    monkeypatch.delenv("TEMPLATEFLOW_HOME", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert templateflow_home() == tmp_path / "templateflow"


def test_the_refusal_comes_before_any_work(home):
    assert (
        main([make_dataset(home / "bids"), home / "out", "participant", "--output-spaces", "A:res-3"]) == 66
    )
    assert not (home / "out").exists()


@pytest.mark.parametrize(
    "typed", ["fsaverage", "A:res-native", "A:den-10k", "T1w:res-2", "../A", "A:res-1:res-2"]
)
def test_what_is_no_volume_template_is_a_usage_error(typed):
    with pytest.raises(argparse.ArgumentTypeError):
        values.space(typed)
