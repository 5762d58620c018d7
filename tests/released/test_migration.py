"""Results of each release, as today's code reads them and works beside them."""

import json
import shutil
from pathlib import Path

import pytest

from hmt_bids.bids.derivatives.finished import finished_runs
from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.derivatives.migration import image_digest, upgraded_quality
from hmt_bids.bids.derivatives.quality_file import entries_of
from hmt_bids.cli.app import main
from hmt_bids.core.notes import Code
from hmt_bids.report.subject import subject_page
from tests.datasets import add_run, make_dataset, write
from tests.workflows.study import assert_nothing_lost, results

HERE = Path(__file__).parent
QUALITY = "derivatives/sub-01/func/sub-01_task-blocks_desc-quality_metrics.json"
each_release = pytest.mark.parametrize("release", ["0.1.0", "0.7.0", "0.12.0"])


def stored(release):
    return json.loads((HERE / release / QUALITY).read_text())


def is_within(old, new):
    if isinstance(old, dict):
        return all(key in new and is_within(value, new[key]) for key, value in old.items())
    return old == new


@each_release
def test_every_value_of_a_quality_file_is_in_its_record(release):
    runs = finished_runs(OutputFolder(HERE / release / "derivatives"))
    assert len(runs) == 3
    for run in runs:
        (path,) = run.folder.glob("*_metrics.json")
        assert is_within(json.loads(path.read_text()), entries_of(run.quality))
        assert run.quality.anatomy == f"sub-{run.subject}" and run.quality.verdict_text
        assert run.quality.processing.estimator_version == release


@each_release
def test_its_subjects_page_can_be_made_again(release, tmp_path):
    # The images that a page would show are not kept here.
    out = shutil.copytree(
        HERE / release / "derivatives", tmp_path / "out", ignore=shutil.ignore_patterns("*clusters*")
    )
    (run,) = finished_runs(OutputFolder(out), ["01"])
    page = subject_page(OutputFolder(out), "01", {})
    assert f"hmt-bids {release}" in page and f"{run.quality.mean_fd_mm:.2f} mm" in page


@pytest.mark.parametrize(
    ("change", "level", "words"),
    [
        ({}, "good", "No volume stands out"),
        ({"mean_fd_mm": 0.6}, "check", "moved a lot"),
        ({"max_within_volume_mm": 8.0}, "check", "sudden"),
        ({"disturbed_volume_fraction": 0.15}, "check", "15% of the volumes"),
        ({"disturbed_volume_fraction": 0.4}, "poor", "40% of the volumes"),
        ({"outlier_slice_fraction": 0.2}, "poor", "20% of the slices"),
        ({"coregistration_doubtful": True}, "check", "line up"),
    ],
)
def test_the_first_release_is_judged_by_its_own_rules(change, level, words):
    quiet = dict.fromkeys(
        ("disturbed_volume_fraction", "outlier_slice_fraction", "mean_within_volume_mm"), 0.0
    )
    quiet |= {
        "mean_fd_mm": 0.1,
        "max_fd_mm": 0.4,
        "max_within_volume_mm": 0.2,
        "coregistration_doubtful": False,
    }
    quality = upgraded_quality(stored("0.1.0") | quiet | change, "01")
    assert quality.verdict == level and words in " ".join(quality.verdict_text)
    assert [note.code for note in quality.notes] == [Code.MISREGISTERED] * (
        "coregistration_doubtful" in change
    )


def test_warnings_keep_their_weight():
    quality = upgraded_quality(
        stored("0.7.0") | {"warnings": ["Skipped.", "Wrong."], "doubts": ["Wrong."]}, "01"
    )
    assert [(note.code, note.severity) for note in quality.notes] == [
        ("uncoded", "remark"),
        ("uncoded", "warning"),
    ]


def test_raw_images_are_compared_as_the_release_digested_them(tmp_path):
    image = write(tmp_path / "bold.nii", bytes(range(256)) * 1024)
    digest = image_digest(upgraded_quality(stored("0.12.0"), "01"), present=str)
    assert digest(image) == "1c4230a659d5f250"  # as 0.12.0 gives it


@each_release
@pytest.mark.parametrize("with_records", [True, False])
def test_a_new_correction_sets_aside_what_the_release_made_of_the_run(release, with_records, tmp_path):
    out = shutil.copytree(HERE / release / "derivatives", tmp_path / "out")
    write(out / "group.html", "The group's page")
    before = results(out)
    for unit, start in (("sub-01_task-blocks", "sub-01/func/"), ("group", "group/")) if with_records else ():
        files = {
            name.as_posix(): len(content) for name, content in before.items() if str(name).startswith(start)
        }
        write(out / f"logs/records/{unit}.json", {"Fingerprint": "", "Files": files})
    bids = make_dataset(tmp_path / "bids", subjects=())
    add_run(bids, "sub-01/func/sub-01_task-blocks_bold.nii.gz")
    assert main([bids, out, "participant", "--motion-only", "--method", "none"]) == 0
    assert_nothing_lost(before, out)
    now = results(out)
    assert not [
        name for name in now if name.match("sub-01/func/*statmap*") or name.parts[0].startswith("group")
    ]
    assert all(now[name] == content for name, content in before.items() if name.parts[0] == "sub-02")
