"""The command from end to end: exit codes, reruns and faults."""

import json
import signal
import subprocess
import sys

import pytest

from hmt_bids.cli.app import main
from hmt_bids.core.errors import BadDataError
from hmt_bids.workflows import participant
from tests.datasets import (
    BOLD,
    EVENTS,
    SIDECAR,
    add_run,
    contents,
    make_dataset,
    moving_phantom,
    phantom,
    write,
)

QUICK = ["participant", "--motion-only", "--method", "none", "--nprocs", "1"]
SERIES = "sub-{0}/func/sub-{0}_task-tap_desc-preproc_bold.nii.gz"

#: Runs the command with room for small files only. Python ignores the signal for a file that grows too
#: large, and gets an error as from a full disk; the signal's default action is a kill in mid-write.
WITH_LITTLE_ROOM = """
import resource, signal, sys
from hmt_bids.cli.app import main
signal.signal(signal.SIGXFSZ, getattr(signal, sys.argv[1]))
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000))
sys.exit(main(sys.argv[2:]))
"""


@pytest.fixture
def bids(tmp_path):
    return make_dataset(tmp_path / "bids", subjects=("01", "02"), events=EVENTS)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def stamps(folder, pattern="**/*"):
    return {path: path.stat().st_mtime_ns for path in folder.glob(pattern) if path.is_file()}


def test_what_is_wrong_with_the_whole_command_has_its_code_and_writes_nothing(bids, out, tmp_path, capsys):
    (tmp_path / "link").symlink_to(bids)
    before = stamps(tmp_path)
    for code, said, words in (
        (16, "not a folder", [tmp_path / "absent", out, *QUICK]),
        (16, "not a BIDS data set", [bids / "sub-01", out, *QUICK]),
        (18, "subjects are: 01, 02", [bids, out, *QUICK, "--participant-label", "03"]),
        (18, "No BOLD run", [bids, out, *QUICK, "--task-id", "other"]),
        (64, "never written to", [bids, tmp_path / "link", *QUICK]),
        (64, "never written to", [bids, bids / "sub-01" / "out", *QUICK]),
        (65, "are allowed", [bids, out, *QUICK, "--mem", "100M"]),
        (66, "needs one", [bids, out, "participant", "--method", "hmt"]),
        (66, "filter.json", [bids, out, *QUICK, "--bids-filter-file", tmp_path / "filter.json"]),
        (66, "holds no results", [bids, out, "group"]),
        (73, "Cannot write", [bids, bids / "dataset_description.json" / "x", *QUICK]),
    ):
        assert main(words) == code
        assert said in capsys.readouterr().err
    assert stamps(tmp_path) == before and not out.exists()


def test_a_dry_run_shows_the_plan_and_the_refusals_and_writes_nothing(bids, out, capsys):
    write(bids / "sub-01/anat/sub-01_T1w.nii.gz", phantom())
    write(bids / "sub-02/func/sub-02_task-tap_bold.json", {"RepetitionTime": 2000})
    assert main([bids, out, "participant", "--dry-run"]) == 65
    shown = capsys.readouterr().out
    for fact in (
        "20×24×12×8",
        "0, 2, 4, 6",
        "anat/sub-01_T1w",
        "'left' ×1",
        "1.0 GiB",
        "milliseconds",
        "1 refused",
    ):
        assert fact in shown
    assert not out.exists()


def test_good_runs_go_ahead_and_the_summary_and_log_name_the_others(bids, capsys):
    write(bids / BOLD, b"")
    raw, out = stamps(bids), bids / "derivatives" / "hmt-bids"
    assert main([bids, out, *QUICK, "-q"]) == 65
    assert (out / SERIES.format("02")).exists() and not (out / "sub-01").exists()
    said, (log,) = capsys.readouterr().err, (out / "logs").glob("*.log")
    for text in (said, log.read_text()):
        assert (
            "1 run corrected, 0 up to date, 1 failed:\nsub-01_task-tap failed:" in text and "is empty" in text
        )
    assert "--motion-only" in log.read_text() and "correcting" not in said
    assert stamps(bids).items() >= raw.items()


def test_a_rerun_redoes_only_what_is_missing_or_out_of_date(bids, out):
    def redone(*flags):
        before = stamps(out, "sub-*/**/*")
        assert main([bids, out, *QUICK, *flags]) == 0
        return sorted({path.name[4:6] for path, _ in stamps(out, "sub-*/**/*").items() - before.items()})

    assert redone() == ["01", "02"]
    assert redone("--omp-nthreads", "1") == []
    write(bids / BOLD, moving_phantom(seed=1))
    assert redone() == ["01"]
    write(bids / "task-tap_bold.json", SIDECAR)
    assert redone() == []
    write(bids / "sub-02/sub-02_task-tap_bold.json", {"SliceThickness": 5})
    assert redone() == ["02"]
    (out / SERIES.format("01")).unlink()
    assert redone() == ["01"]
    assert redone("--force", "--participant-label", "02") == ["02"]
    assert redone("--dummy-scans", "0") == ["01", "02"]


@pytest.mark.parametrize(("action", "code"), [("SIG_DFL", -signal.SIGXFSZ), ("SIG_IGN", 73)])
def test_a_kill_in_mid_write_or_a_full_disk_leaves_no_partial_result(bids, out, action, code):
    assert main([bids, out, *QUICK, "--participant-label", "02"]) == 0
    finished = stamps(out, "sub-*/**/*")
    add_run(bids, image=moving_phantom(40))
    command = [sys.executable, "-c", WITH_LITTLE_ROOM, action, bids, out, *QUICK]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == code
    assert stamps(out, "sub-*/**/*") == finished
    if code == 73:
        assert f"Cannot write {out / SERIES.format('01')}" in done.stderr
    else:
        assert [path.stat().st_size for path in out.glob(".*/**/*.nii.gz")].count(400_000) == 1

    assert main([bids, out, *QUICK]) == 0
    assert (out / SERIES.format("01")).exists() and stamps(out).items() >= finished.items()
    assert [path.name for path in out.rglob(".*")] == [".bidsignore"]


def test_slurms_signal_ends_the_command_tidily(bids, out, monkeypatch, capsys):
    monkeypatch.setattr("hmt_bids.pipeline.fit.track", lambda *_: signal.raise_signal(signal.SIGTERM))
    assert main([bids, out, *QUICK]) == 143
    assert "Interrupted" in capsys.readouterr().err
    assert sorted(path.name for path in out.iterdir()) == [".bidsignore", "dataset_description.json", "logs"]


def test_jobs_that_share_an_output_folder_give_what_one_job_gives(bids, out, tmp_path):
    assert main([bids, tmp_path / "alone", *QUICK]) == 0
    command = [sys.executable, "-c", "import sys; from hmt_bids.cli.app import main; sys.exit(main())"]
    jobs = [
        subprocess.Popen([*command, bids, out, *QUICK, "-q", "--force", "--participant-label", *labels])
        for labels in (["01", "02"], ["02", "01"], ["01"])
    ]
    assert [job.wait() for job in jobs] == [0, 0, 0]
    assert contents(out) == contents(tmp_path / "alone")
    assert len(list((out / "logs").glob("*.log"))) == 3
    assert [path.name for path in out.rglob(".*")] == [".bidsignore"]


def test_a_run_whose_anatomy_fails_is_corrected_natively_and_says_so(tmp_path, out, monkeypatch, capsys):
    def fail(*_):
        raise BadDataError("No brain was found.")

    monkeypatch.setattr(participant, "_make_anatomy", fail)
    bids = make_dataset(tmp_path / "bids")
    write(bids / "sub-01/anat/sub-01_T1w.nii.gz", phantom())
    assert main([bids, out, "participant", "--method", "none", "--output-spaces", "T1w"]) == 65
    assert "1 run corrected, 0 up to date, 1 failed:\nsub-01 anatomy" in capsys.readouterr().err
    sidecar = json.loads((out / SERIES.format("01").replace(".nii.gz", ".json")).read_text())
    for text in (str(sidecar), (out / "sub-01.html").read_text()):
        assert "native space only. No brain was found." in text


def test_the_page_is_redone_only_when_a_result_changes(tmp_path, out):
    words = [make_dataset(tmp_path / "bids"), out, "participant", "--method", "none"]
    assert main(words) == 0
    first = stamps(out, "**/sub-*")
    assert main(words) == 0 and stamps(out, "**/sub-*") == first
    assert main([*words, "--motion-only"]) == 0 and stamps(out, "**/sub-*") == first
    assert main([*words, "--motion-only", "--slice-time-ref", "0"]) == 0
    assert stamps(out)[out / "sub-01.html"] > first[out / "sub-01.html"]
