import json
import tempfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hmt_bids.check import dicom, session
from hmt_bids.check.series import kind_by_name
from hmt_bids.cli import app, check
from tests.check.exports import BIRTH, dicom_files, dump_files, export
from tests.datasets import BOLD, add_run, make_dataset, moving_phantom, phantom, write

QUICK = ("--nprocs", "1")


def still(volumes, shape=(20, 24, 12)):
    return np.abs(phantom(shape)[..., None] + np.random.default_rng(0).normal(0, 4, (*shape, volumes)))


def checked(capsys, *words, code=0):
    assert check.main([*words, *QUICK, "--json"]) == code
    return json.loads(capsys.readouterr().out)


def snapshot(folder):
    return {
        path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("*") if path.is_file()
    }


def test_an_export_is_answered_for_run_by_run_and_left_as_it_was(tmp_path, capsys, monkeypatch):
    damaged, folder = still(20), tmp_path / "Quimby"
    damaged[..., 9] = 0
    files = dicom_files(still(21), 2, "Ramona's bold") | dicom_files(still(3), 10) | dicom_files(damaged, 11)
    files["i200252.MRDC.252"] = files["i200252.MRDC.252"][:-100]
    files |= dicom_files(still(1), 1, "T1", ScanningSequence="GR") | dicom_files(still(1), 3, "bold_SBRef")
    files |= dicom_files(still(8), 4, image_type="P") | dicom_files(still(8), 5, image_type="MOCO")
    export(folder, files | {"notes.txt": b"Ramona"})
    write(folder / "broken.nii.gz", b"no image")
    before, events = (
        snapshot(folder),
        write(tmp_path / "events.tsv", "onset\tduration\ttrial_type\n8\t12\tgo\n"),
    )
    monkeypatch.setattr(tempfile, "tempdir", str(export(tmp_path / "scratch", {})))

    found = checked(capsys, folder, "--events", events, code=65)
    whole, aborted, faulty, broken = found["runs"]
    assert (whole["volumes"], whole["verdict"], whole["causes"]) == (20, "good", {})
    assert (list(aborted["causes"]), list(faulty["causes"]), broken["verdict"]) == (
        ["too_short"],
        ["scanner"],
        "failed",
    )
    assert found["usable_minutes"] == pytest.approx((20 + 19) * 2 / 60)
    assert [each["conditions"]["go"]["usable"] for each in (whole, faulty)] == [6, 5]
    assert [each["name"][0] for each in found["passed_over"]] == list("1345")

    check.main([folder, *QUICK])
    said = "".join(capsys.readouterr())
    assert "Total" in said and "volumes without signal" in said and len(said.splitlines()) < 24
    assert not any(word in said + json.dumps(found) for word in ("Quimby", "Ramona", BIRTH))
    assert snapshot(folder) == before and not list((tmp_path / "scratch").iterdir())


def test_a_moving_run_gets_the_bids_apps_minutes_and_verdict_and_the_head_is_blamed(tmp_path, capsys):
    data = moving_phantom(40)
    for volume in range(20, 40):
        for k, shift in enumerate(np.random.default_rng(volume).normal(0, 1.5, 12)):
            data[:, :, k, volume] *= phantom(shift=(shift, 0, shift))[:, :, k] / (phantom()[:, :, k] + 50)
    bids = make_dataset(tmp_path / "bids", image=data)
    assert app.main([bids, tmp_path / "out", "participant", "--motion-only", *QUICK]) == 0
    quality = json.loads(next((tmp_path / "out").rglob("*_metrics.json")).read_text())
    (run,) = checked(capsys, bids / BOLD)["runs"]
    assert (run["usable_minutes"], run["verdict"]) == (quality["usable_minutes"], quality["verdict"])
    assert run["minutes_by_displacement"] == quality["minutes_remaining"]["unfiltered"]["0.5"]
    assert run["usable_minutes"] < run["minutes"] and "motion" in run["causes"]


def test_echoes_count_once_and_a_file_needs_no_sidecar(tmp_path, capsys):
    for echo, time_s in enumerate((0.012, 0.031, 0.05), 1):
        add_run(tmp_path, f"a_echo-{echo}_bold.nii", still(4), {"RepetitionTime": 2, "EchoTime": time_s})
    write(tmp_path / "b.nii", still(16))
    runs = checked(capsys, tmp_path)["runs"]
    assert [(run["name"], run["usable_minutes"]) for run in runs] == [("a_echo-2_bold", 0), ("b", 32 / 60)]


def test_philips_dumps_are_one_run_and_a_missing_pair_is_a_fault_of_the_export(tmp_path, capsys):
    files = dump_files(still(18, (64, 64, 9)))
    del files["Dump-0005.rec"]
    files["Dump-0017.rec"] = files["Dump-0017.rec"][:-2]
    (run,) = checked(capsys, export(tmp_path / "0007", files))["runs"]
    assert (run["name"], run["volumes"], run["minutes"]) == ("0007", 16, 32 / 60)
    assert "no files for 1 volume" in run["causes"]["scanner"]


def test_watching_waits_for_a_runs_end_and_answers_again_if_it_grows(tmp_path, capsys, monkeypatch):
    first, second = dicom_files(still(16), 1), dicom_files(still(2), 2)
    names = np.random.default_rng(0).permutation(list(first))
    halves = {name: first[name][:500] for name in names[100:]}
    arrivals = {1: {name: first[name] for name in names[:100]}, 3: halves, 5: first, 30: second}
    arrivals[60] = {name: content for name, content in dicom_files(still(3), 2).items() if name not in second}
    clock = [0]

    def sleep(_seconds):
        clock[0] += 1
        export(tmp_path, arrivals.get(clock[0], {}))
        if clock[0] > 80:
            raise KeyboardInterrupt

    fake = type("Clock", (), {"sleep": sleep, "monotonic": lambda: clock[0] * session.POLL_S})
    for module in ("session", "folder"):
        monkeypatch.setattr(f"hmt_bids.check.{module}.time", fake)
    monkeypatch.setattr(session, "_warm_up", lambda: iter([]))
    assert check.main([tmp_path, "--watch", "--json", *QUICK]) == 0
    answers = list(map(json.loads, capsys.readouterr().out.splitlines()))
    assert [[run["volumes"] for run in each["runs"]] for each in answers] == [[16], [16, 2], [16, 3]]
    assert answers[-1] == checked(capsys, tmp_path)


@pytest.fixture(scope="module")
def headers(tmp_path_factory):
    folder = export(tmp_path_factory.mktemp("slices"), dicom_files(still(9, (8, 8, 4)), 1))
    return {path: dicom.read(path) for path in folder.iterdir()}


@settings(max_examples=30)
@given(st.sets(st.integers(1, 36), max_size=3))
def test_whatever_slices_are_missing_no_volume_is_made_of_two(headers, missing):
    volumes = dicom._whole_volumes(
        {path: file for path, file in headers.items() if file.instance not in missing}
    )
    assert set(volumes) == set(range(9)) - {(instance - 1) // 4 for instance in missing}
    for number, paths in volumes.items():
        assert sorted(headers[path].instance for path in paths) == list(range(4 * number + 1, 4 * number + 5))


@pytest.mark.parametrize(
    "name", ["ep2d_bold_moco", "func_task-distortion", "phase1_learning", "basline", "width"]
)
def test_a_run_is_not_passed_over_for_a_word_in_its_name(name):
    assert kind_by_name(name, ["ORIGINAL", "PRIMARY", "M", "MOSAIC"]) is None


def test_a_missing_or_empty_folder_is_refused(tmp_path):
    assert [check.main([path]) for path in (tmp_path / "none", tmp_path)] == [66, 18]
