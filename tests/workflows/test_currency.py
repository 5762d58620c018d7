"""Results that are out of date or half there, and redoing that fails."""

import errno
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.derivatives.publication import publishing, remove_abandoned
from hmt_bids.bids.derivatives.units import Unit
from hmt_bids.bids.raw.digests import Digests
from hmt_bids.bids.raw.selection import Selection
from hmt_bids.cli.app import main
from hmt_bids.core.errors import unexpected
from hmt_bids.group.overrides import Overrides
from hmt_bids.group.selection import select_runs
from tests.datasets import SIDECAR, contents, make_dataset, moving_phantom, phantom, write

EVENTS = "onset\tduration\n2\t4\n"
FLAGS = ["participant", "--method", "none", "--nprocs", "1"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    root = tmp_path_factory.mktemp("currency")
    make_dataset(root / "bids", subjects=("1", "2"), events=EVENTS)
    assert main([root / "bids", root / "out", *FLAGS]) == 0
    return root


def selected(root):
    return select_runs(
        root / "bids", OutputFolder(root / "out"), Digests(root / "digests"), Selection(), Overrides()
    )


@pytest.fixture
def root(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy", copy_function=shutil.copyfile)


@pytest.mark.parametrize(
    ("ending", "content", "words"),
    [
        ("events.tsv", "onset\tduration\n4\t4\n", "the events of sub-2/func"),
        ("bold.nii.gz", moving_phantom(seed=1), "sub-2_task-tap_bold.nii.gz changed"),
        ("bold.nii.gz", b"\x1f\x8b cut short", "sub-2_task-tap_bold.nii.gz changed"),
        ("bold.json", SIDECAR | {"RepetitionTime": 3.0}, "the sidecar of"),
        ("events.tsv", EVENTS.replace("\n", "\r\n"), None),
        ("bold.json", SIDECAR | {"Instructions": "Tap."}, None),
        ("bold.nii.gz", b"", None),
    ],
)
def test_the_group_leaves_out_a_run_whose_source_has_changed(root, ending, content, words):
    write(root / f"bids/sub-2/func/sub-2_task-tap_{ending}", content)
    selection = selected(root)
    assert [run.subject for run in selection.runs] == ["1", "2"][: 1 + (not words)]
    assert [words in note for note in selection.notes] == [True] * bool(words)


def test_the_group_needs_no_raw_files(root):
    shutil.rmtree(root / "bids")
    assert main([root / "bids", root / "out", "group"]) == 0
    assert json.loads((root / "out/group/summary.json").read_text())["Subjects"] == ["1", "2"]


def test_the_group_leaves_out_a_run_that_was_stopped_while_its_files_were_moved(root, monkeypatch):
    def replace(source, target, real=Path.replace):
        if target.name.endswith("_desc-preproc_bold.json") and target.is_relative_to(root / "out/sub-2/func"):
            raise OSError(errno.EIO, "The file server has gone")
        return real(source, target)

    before = contents(root / "out")
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", replace)
        assert (
            main([root / "bids", root / "out", *FLAGS, "--participant-label", "2", "--slice-time-ref", "0"])
            == 73
        )
    (note,) = selected(root).notes
    assert note.startswith("sub-2_task-tap was left out: it was interrupted")
    assert main([root / "bids", root / "out", *FLAGS]) == 0
    assert selected(root).notes == [] and contents(root / "out") == before


@pytest.mark.parametrize("part", ["anatomy", "field map"])
def test_a_redo_that_would_lose_the_anatomy_or_the_field_map_keeps_the_earlier_results(root, part, capsys):
    path, start = root / "out/sub-1/func/sub-1_task-tap_desc-quality_metrics.json", root / "bids/sub-1"
    if part == "anatomy":
        had, _ = {"anatomy": "sub-1"}, write(start / "anat/sub-1_T1w.nii.gz", phantom((8, 8, 4)))
    else:
        had, _ = {"distortion_correction": "phasediff"}, write(start / "fmap/sub-1_phasediff.nii.gz", b"")
        write(start / "fmap/sub-1_phasediff.json", {"IntendedFor": "func/sub-1_task-tap_bold.nii.gz"})
        write(
            start / "func/sub-1_task-tap_bold.json",
            SIDECAR | {"PhaseEncodingDirection": "j", "TotalReadoutTime": 0.03},
        )
    write(path, json.loads(path.read_text()) | had)
    before = contents(root / "out")
    assert main([root / "bids", root / "out", *FLAGS, "--participant-label", "1", "--force"]) in (65, 66)
    assert "its earlier results are kept" in capsys.readouterr().err and contents(root / "out") == before


def test_what_dead_workers_left_is_removed_and_a_live_jobs_is_not(tmp_path):
    code = "import os, sys, pathlib; from hmt_bids.bids.derivatives.publication import *\n"
    code += "with publishing(OutputFolder(pathlib.Path(sys.argv[1])), Unit('dead')): os._exit(0)"
    subprocess.run([sys.executable, "-c", code, tmp_path], check=True)
    with publishing(OutputFolder(tmp_path), Unit("live")):
        assert len(list(tmp_path.glob(".dead*"))) == 2
        remove_abandoned(tmp_path)
        assert [path.name[:5] for path in tmp_path.iterdir()] == [".live"] * 2


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        ImportError("libllvmlite.so: failed to map segment from shared object"),
        RuntimeError("can't start new thread"),
        OSError(errno.ENOMEM, "Cannot allocate memory"),
    ],
)
def test_want_of_memory_is_no_fault_of_the_program(error):
    wrapped = OSError("Could not load the library")
    wrapped.__context__ = error
    assert str(unexpected(wrapped)).startswith("Memory ran out") and "fault" in str(
        unexpected(OSError("Another"))
    )
