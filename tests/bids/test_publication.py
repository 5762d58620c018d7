import json
import os
import resource
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from hmt_bids.bids.derivatives import dataset as derivatives
from hmt_bids.bids.derivatives import locks
from hmt_bids.bids.derivatives.finished import finished_runs
from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.derivatives.names import VERSION, Output
from hmt_bids.bids.derivatives.publication import publishing
from hmt_bids.bids.derivatives.quality_file import write_quality
from hmt_bids.bids.derivatives.records import Part, Record
from hmt_bids.bids.derivatives.units import run_unit
from hmt_bids.bids.derivatives.writers import write_json, write_text, write_volume
from hmt_bids.core.errors import BadDataError, CannotWriteError, MissingInputError, UsageError
from hmt_bids.core.images import Volume
from tests.results import quality_with

STEM, FOLDER = "sub-01_task-a", Path("sub-01/func")


def part(text, name="all"):
    return Part("resample", name, {"the text": text})


@contextmanager
def drafting(root, text="first", stem=STEM, name="all"):
    with publishing(OutputFolder(root), run_unit(FOLDER, stem)) as publication:
        yield publication.draft(part(text, name), FOLDER, stem)
        publication.publish()


def publish(root, outputs, text="first", **options):
    with drafting(root, text, **options) as draft:
        for output in outputs:
            write_text(draft.path(output), text)


def is_current(root, stem, text):
    return not Record.read(root, run_unit(FOLDER, stem)).why(part(text))


def set_aside(root):
    return {path.name: path.read_text() for path in root.glob(f"derivatives/superseded/*/{FOLDER}/*")}


def contents(output_dir):
    return {path.name: path.read_text() for path in (output_dir / FOLDER).iterdir()}


def test_a_failure_leaves_nothing(tmp_path):
    with pytest.raises(BadDataError), drafting(tmp_path) as draft:
        write_text(draft.path(Output.CONFOUNDS), "half")
        raise BadDataError
    assert not list(tmp_path.iterdir())


def test_a_redo_sets_aside_its_own_stale_files_and_no_others(tmp_path):
    publish(tmp_path, [Output.CONFOUNDS, Output.COREGISTRATION])
    publish(tmp_path, [Output.COREGISTRATION], stem=f"{STEM}_run-1")
    publish(tmp_path, [Output.CONFOUNDS], "second")
    assert contents(tmp_path) == {
        Output.CONFOUNDS.file_name(STEM): "second",
        Output.COREGISTRATION.file_name(f"{STEM}_run-1"): "first",
    }
    assert set_aside(tmp_path) == {Output.COREGISTRATION.file_name(STEM): "first"}


def test_a_part_stays_until_another_contradicts_it(tmp_path):
    publish(tmp_path, [Output.CONFOUNDS], name="one")
    publish(tmp_path, [Output.SLICE_MOTION], name="two")
    assert len(contents(tmp_path)) == 2 and not set_aside(tmp_path)
    publish(tmp_path, [Output.SLICE_MOTION], "second", name="two")
    assert list(contents(tmp_path).values()) == ["second"]
    assert set_aside(tmp_path) == {Output.CONFOUNDS.file_name(STEM): "first"}


@pytest.mark.parametrize(
    "record", [None, "{", '{"parts": [{"stage": "", "name": "", "files": {"../x": 1}}]}']
)
def test_without_a_sound_record_outdated_files_are_known_by_their_names(tmp_path, record):
    publish(tmp_path, [Output.CONFOUNDS, Output.COREGISTRATION])
    others = [
        f"{STEM}_run-1_desc-brain_mask.json",
        f"{STEM}_space-T1w_contrast-a_desc-fixedeffects_peaks.tsv",
    ]
    for name in others:
        write_text(tmp_path / FOLDER / name, "other")
    path = tmp_path / f"logs/records/{STEM}.json"
    path.write_text(record) if record else path.unlink()
    with publishing(OutputFolder(tmp_path), run_unit(FOLDER, STEM)) as publication:
        draft = publication.draft(Part("resample", "all", {VERSION: "1"}), FOLDER, STEM)
        write_text(draft.path(Output.CONFOUNDS), "second")
        publication.publish()
    assert contents(tmp_path).keys() == {Output.CONFOUNDS.file_name(STEM), *others}
    assert set_aside(tmp_path) == {Output.COREGISTRATION.file_name(STEM): "first"}


def test_a_unit_is_current_only_with_its_inputs_and_whole_files(tmp_path):
    assert not is_current(tmp_path, STEM, "first")
    publish(tmp_path, [Output.CONFOUNDS])
    (path,) = (tmp_path / FOLDER).iterdir()
    assert is_current(tmp_path, STEM, "first")
    assert not is_current(tmp_path, STEM, "second")
    path.write_text("cut")
    assert not is_current(tmp_path, STEM, "first")
    path.unlink()
    assert not is_current(tmp_path, STEM, "first")


def test_a_stop_among_the_moves_is_not_taken_for_a_result(tmp_path, monkeypatch):
    publish(tmp_path, [Output.CONFOUNDS])
    move = Path.replace

    def stop_at_the_last_file(source, target):
        if target == tmp_path / FOLDER / Output.COREGISTRATION.file_name(STEM):
            raise SystemExit  # as good as a kill, since nothing is caught
        return move(source, target)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Path, "replace", stop_at_the_last_file)
        publish(tmp_path, [Output.CONFOUNDS, Output.SLICE_MOTION, Output.COREGISTRATION], "other")
    assert not is_current(tmp_path, STEM, "first")
    assert not is_current(tmp_path, STEM, "other")
    publish(tmp_path, [Output.CONFOUNDS])
    assert contents(tmp_path) == {Output.CONFOUNDS.file_name(STEM): "first"}


def test_what_a_killed_job_left_is_hidden_and_swept(tmp_path):
    script = (
        "import os, pathlib, signal, sys\n"
        "from hmt_bids.bids.derivatives.publication import OutputFolder, Unit, publishing\n"
        f"with publishing(OutputFolder(pathlib.Path(sys.argv[1])), Unit('{STEM}')) as publication:\n"
        "    (publication.hidden / 'series').write_text('half')\n"
        "    os.kill(os.getpid(), signal.SIGKILL)\n"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path]).returncode == -signal.SIGKILL
    assert {path.name[0] for path in tmp_path.iterdir()} == {"."}
    publish(tmp_path, [Output.CONFOUNDS])
    assert {path.name for path in tmp_path.iterdir()} == {"logs", "sub-01"}


@pytest.fixture
def local_locks(monkeypatch):
    """Every job gets the lock at once, as on different nodes of a file system whose locks are local."""
    monkeypatch.setattr(locks.fcntl, "flock", lambda *_: None)


@pytest.mark.parametrize("elsewhere", [True, False])
def test_a_second_job_leaves_a_live_draft_alone(tmp_path, local_locks, monkeypatch, elsewhere):
    with monkeypatch.context() as patch:
        if elsewhere:
            patch.setattr(locks, "owner", lambda: "othernode-4194305")
        with drafting(tmp_path, "slow") as draft:
            write_text(draft.path(Output.CONFOUNDS), "slow")
            patch.undo()
            publish(tmp_path, [Output.SLICE_MOTION], "quick")
            write_text(draft.path(Output.COREGISTRATION), "slow")
    assert list(contents(tmp_path).values()) == ["slow", "slow"]
    assert is_current(tmp_path, STEM, "slow")


def test_a_draft_that_was_removed_is_not_published(tmp_path):
    with pytest.raises(CannotWriteError, match="were removed"), drafting(tmp_path) as draft:
        write_text(draft.path(Output.CONFOUNDS), "lost")
        shutil.rmtree(draft.hidden)
        write_text(draft.path(Output.COREGISTRATION), "left")
    assert not list(tmp_path.iterdir())


def test_what_another_node_left_expires(tmp_path, monkeypatch):
    old, recent = (tmp_path / f".{STEM}.partial-othernode-1-{name}" for name in "ab")
    for folder in (old, recent, tmp_path / f".{STEM}.publishing"):
        folder.mkdir()
    os.utime(old, (0, 0))
    monkeypatch.setattr(locks, "_PUBLISHED_WITHIN_S", 0.05)
    publish(tmp_path, [Output.CONFOUNDS])
    assert list(tmp_path.glob(".*")) == [recent]


@pytest.mark.parametrize("locks_are_local", [False, True])
def test_jobs_on_one_unit_never_mix_their_files(tmp_path, request, locks_are_local):
    if locks_are_local:
        request.getfixturevalue("local_locks")
    outputs = [Output.CONFOUNDS, Output.SLICE_MOTION, Output.COREGISTRATION]
    with ThreadPoolExecutor(6) as jobs:
        list(jobs.map(lambda job: publish(tmp_path, outputs[: 1 + job % 3], str(job)), range(30)))
    (winner,) = set(contents(tmp_path).values())
    assert len(contents(tmp_path)) == 1 + int(winner) % 3
    assert is_current(tmp_path, STEM, winner)


def test_running_out_of_room_is_explained_and_keeps_the_earlier_result(tmp_path):
    publish(tmp_path, [Output.CONFOUNDS])
    noise = Volume(np.random.default_rng(0).random((120, 120, 120), np.float32), np.eye(4))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2_000_000, limits[1]))
    try:
        with pytest.raises(CannotWriteError) as caught, drafting(tmp_path) as draft:
            write_volume(draft.path(Output.BOLDREF), noise)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert f"{tmp_path / FOLDER / Output.BOLDREF.file_name(STEM)}: File too large" in str(caught.value)
    assert is_current(tmp_path, STEM, "first")
    assert {path.name for path in tmp_path.iterdir()} == {"logs", "sub-01"}


def test_finished_runs_are_found_in_sessions_and_by_subject(tmp_path):
    derivatives.describe_dataset(tmp_path, tmp_path.parent)
    for folder, stem in [("sub-1/func", "sub-1_task-a"), ("sub-10/ses-x/func", "sub-10_ses-x_task-a")]:
        write_quality(tmp_path / folder / Output.QUALITY.file_name(stem), quality_with(method=stem))
    assert [run.subject for run in finished_runs(OutputFolder(tmp_path))] == ["1", "10"]
    (run,) = finished_runs(OutputFolder(tmp_path), ["10"])
    assert run.quality == quality_with(method=run.stem)
    write_json(
        run.path(Output.QUALITY), json.loads(run.path(Output.QUALITY).read_text()) | {"volumes": "many"}
    )
    with pytest.raises(BadDataError, match=r"quality_metrics.json is damaged: .*volumes"):
        finished_runs(OutputFolder(tmp_path))


@pytest.mark.parametrize(
    ("description", "error", "message"),
    [
        (None, MissingInputError, "participant level"),
        ('{"Name": "fMRIPrep"}', UsageError, "did not make"),
        ('{"FormatVersion": 99}', BadDataError, "format version 99"),
        ('{"FormatVersion": ', BadDataError, "damaged"),
    ],
)
def test_a_folder_of_another_format_is_neither_read_nor_overwritten(tmp_path, description, error, message):
    if description:
        (tmp_path / "dataset_description.json").write_text(description)
        with pytest.raises(error, match=message):
            derivatives.describe_dataset(tmp_path, tmp_path.parent)
    with pytest.raises(error, match=message):
        finished_runs(OutputFolder(tmp_path))
