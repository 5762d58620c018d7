"""Jobs that fail, and workers that die, in processes and on a real Dask cluster."""

import errno
import logging
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pytest

from hmt_bids.cli.app import main
from hmt_bids.core.errors import BadDataError, UsageError
from hmt_bids.numerics.threads import thread_count
from hmt_bids.runtime import cluster as dask_jobs
from hmt_bids.runtime.attempts import Job
from hmt_bids.runtime.jobs import run_jobs
from hmt_bids.runtime.resources import Resources
from tests.datasets import contents, make_dataset

LOOPBACK = {
    "host": "127.0.0.1",
    "protocol": "tcp",
    "dashboard_address": "127.0.0.1:0",
    "silence_logs": logging.CRITICAL,
}


def note_process(path):
    path.write_text(f"{os.getpid()} {thread_count()}")
    logging.getLogger("hmt_bids").warning("%s was here", path.name)


def fail(error):
    raise error


def die_once(marker):
    if not marker.exists():
        marker.write_text(str(os.getpid()))
        os.kill(os.getpid(), signal.SIGKILL)


def die_always(after_marker):
    """Waits, so that the job which dies once has done so before it is tried alone."""
    for _ in range(6000):
        if after_marker.exists():
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(0.02)


def errors_of(works, resources, folder):
    outcomes = list(run_jobs([Job(name, work, 1) for name, work in works.items()], resources, folder))
    assert sorted(outcome.name for outcome in outcomes) == sorted(works)
    return {outcome.name: outcome.error for outcome in outcomes if outcome.error}


def test_every_kind_of_failure_costs_one_job(tmp_path):
    faults = {
        "bad": BadDataError("x"),
        "full": OSError(errno.ENOSPC, "No space"),
        "memory": MemoryError(),
        "bug": KeyError("k"),
    }
    works = {name: partial(fail, error) for name, error in faults.items()}
    errors = errors_of(works | {"good": partial(note_process, tmp_path / "good")}, Resources(1, 10), tmp_path)
    assert {name: error.exit_code for name, error in errors.items()} == {
        "bad": 65,
        "full": 73,
        "memory": 1,
        "bug": 1,
    }
    assert "more memory" in str(errors["memory"]) and "KeyError" in str(errors["bug"])
    assert (tmp_path / "good").read_text() == f"{os.getpid()} 1"


def count_threads(patience_s):
    deadline = time.monotonic() + patience_s
    while thread_count() == 1 and time.monotonic() < deadline:
        time.sleep(0.01)
    return thread_count()


@pytest.mark.skipif(sys.platform != "linux", reason="only there are processors lent")
@pytest.mark.parametrize(("most", "expected"), [(None, 2), (1, 1)])
def test_the_last_job_gets_the_free_processor_unless_its_threads_are_limited(tmp_path, most, expected):
    both = [Job("last", partial(count_threads, 1 if most else 60), 1), Job("quick", int, 1)]
    assert {each.name: each.result for each in run_jobs(both, Resources(2, 10, most), tmp_path)}[
        "last"
    ] == expected


def hoard():
    time.sleep(1.1)  # joblib looks at a worker's memory once a second
    vars(sys).setdefault("hoard", []).append(b"x" * 310_000_000)
    return os.getpid()


def test_a_worker_that_has_grown_is_replaced_without_a_word(tmp_path, recwarn):
    outcomes = list(run_jobs([Job(name, hoard, 1) for name in "abcde"], Resources(2, 10), tmp_path))
    assert len({each.result for each in outcomes}) > 2 and not any(each.error for each in outcomes)
    assert not [each for each in recwarn if "worker" in str(each.message)]


def test_a_killed_worker_costs_only_the_job_that_keeps_killing_it(tmp_path, caplog):
    works = {"once": partial(die_once, tmp_path / "died"), "always": partial(die_always, tmp_path / "died")}
    works |= {name: partial(note_process, tmp_path / name) for name in "abc"}
    errors = errors_of(works, Resources(2, 10), tmp_path)
    assert list(errors) == ["always"] and "lack of memory" in str(errors["always"])
    for name in "abc":
        process, threads = map(int, (tmp_path / name).read_text().split())
        assert process != os.getpid() and threads in (1, 2)
        assert f"{name} was here" in caplog.text


@pytest.fixture
def cluster(tmp_path):
    """A scheduler's address and its two worker processes, which nothing restarts."""
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(n_workers=0, **LOOPBACK) as local:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", local.scheduler_address, "--no-nanny"]
        command += ["--nthreads=1", "--no-dashboard", "--host=127.0.0.1", f"--local-directory={tmp_path}"]
        root = Path(__file__).parents[2]
        workers = [subprocess.Popen(command, cwd=root, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            with distributed.Client(local) as client:
                client.wait_for_workers(2, timeout=120)
            yield local.scheduler_address, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def test_a_dask_cluster_finishes_although_a_worker_is_killed(tmp_path, cluster):
    address, workers = cluster
    bids = make_dataset(tmp_path / "bids", subjects=("01", "02"))
    works = {"once": partial(die_once, tmp_path / "died"), "bad": partial(fail, BadDataError("x"))}
    works |= {name: partial(note_process, tmp_path / name) for name in "abc"}
    assert list(errors_of(works, Resources(1, 10, dask_scheduler=address), tmp_path)) == ["bad"]
    processes = {worker.pid for worker in workers}
    assert int((tmp_path / "died").read_text()) in processes
    assert {int((tmp_path / name).read_text().split()[0]) for name in "abc"} <= processes

    assert not errors_of(
        {"d": partial(note_process, tmp_path / "d")}, Resources(1, 10, None, address), tmp_path
    )
    assert int((tmp_path / "d").read_text().split()[0]) in processes  # the last worker, not this process
    for folder, flags in (("there", ["--dask-scheduler", address]), ("here", ["--nprocs", "1"])):
        assert main([bids, tmp_path / folder, "participant", "--motion-only", *flags]) == 0
    assert contents(tmp_path / "there") == contents(tmp_path / "here")


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def test_a_job_that_keeps_killing_dask_workers_fails_and_does_not_hang(tmp_path):
    distributed = pytest.importorskip("distributed")
    import dask

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=1, local_directory=tmp_path, **LOOPBACK
        ) as local,
    ):
        works = {"always": die, "a": partial(note_process, tmp_path / "a")}
        errors = errors_of(works, Resources(1, 10, dask_scheduler=local.scheduler_address), tmp_path)
    assert list(errors) == ["always"] and "Even alone" in str(errors["always"])


def test_a_dask_cluster_that_loses_every_worker_is_given_up(tmp_path, cluster, monkeypatch):
    monkeypatch.setattr(dask_jobs, "_POLL_S", 0.1)
    monkeypatch.setattr(dask_jobs, "_DESERTED_S", 1.0)
    errors = errors_of({"always": die}, Resources(1, 10, dask_scheduler=cluster[0]), tmp_path)
    assert "Every Dask worker is gone" in str(errors["always"])


#: As under ``docker run --read-only``: one writable folder, and 64 MB of shared memory.
READ_ONLY = """
set -e
out=$1; shift
mount --bind "$out" "$out"
mount -t tmpfs -o size=64m tmpfs /dev/shm
for folder in / /tmp /var/tmp "$PWD"; do mount -o remount,bind,ro "$(findmnt -no TARGET -T "$folder" | tail -1)"; done
cd "$PWD"
for folder in / /tmp /var/tmp .; do if touch "$folder/.probe" 2> /dev/null; then rm "$folder/.probe"; exit 1; fi; done
exec env -u TMPDIR "$@"
"""


def test_two_workers_need_nothing_writable_but_the_output(tmp_path):
    out = tmp_path / "out"
    out.mkdir()
    confined = ["unshare", "--map-root-user", "--mount", "bash", "-c", READ_ONLY, "bash", out]
    if not shutil.which("unshare") or subprocess.run([*confined, "true"], capture_output=True).returncode:
        pytest.skip("this system allows no read-only mount namespace")
    script = (
        "import pathlib, sys; from hmt_bids.runtime.jobs import *\n"
        "jobs = [Job(name, dict, 1) for name in 'ab']\n"
        "print([each.error for each in run_jobs(jobs, Resources(2, 10), pathlib.Path(sys.argv[1]))])"
    )
    result = subprocess.run([*confined, sys.executable, "-c", script, out], capture_output=True, text=True)
    assert result.stdout == "[None, None]\n", result.stderr
    assert not list(out.iterdir())


def test_an_absent_dask_scheduler_is_a_usage_error(tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(dask_jobs, "_CONNECT_TIMEOUT_S", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        resources = Resources(1, 10, dask_scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
        with pytest.raises(UsageError, match="No Dask scheduler answers"):
            errors_of({"a": print}, resources, tmp_path)
