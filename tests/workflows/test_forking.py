"""Forked workers. Each test has a new interpreter, since pytest's own has threads and is never forked."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.datasets import BOLD, SIDECAR, contents, make_dataset, write

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="needs Linux and two processors"
)

PRELUDE = """
import logging, os, signal, sys, threading, time
from functools import partial
from pathlib import Path
from hmt_bids.cli.console import run_command
from hmt_bids.runtime.forking import can_fork, in_a_copy
from hmt_bids.runtime.jobs import Job, run_jobs
from hmt_bids.runtime.resources import Resources

def results(resources=Resources(2, 10), **works):
    assert can_fork()
    outcomes = run_jobs([Job(name, work, 1) for name, work in works.items()], resources, Path())
    return {each.name: each.error or each.result for each in outcomes}
"""


def start(script, folder):
    command = [sys.executable, "-c", f"{PRELUDE}{script}\nsys.exit(run_command(command))"]
    return subprocess.Popen(command, cwd=folder, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


def said(script, folder):
    process = start(script, folder)
    output, messages = process.communicate(timeout=120)
    assert process.returncode == 0, messages
    return output.strip(), messages


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_alive(process):
    try:
        return Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.mark.parametrize(
    "earlier", ["threading.Thread(target=time.sleep, args=(60,), daemon=True).start()", "results(lone=int)"]
)
def test_a_process_with_a_thread_or_that_has_done_a_job_is_not_forked(tmp_path, earlier):
    script = f"""
def command():
    before = can_fork()
    {earlier}
    print(before, can_fork(), in_a_copy(os.getpid, int) == os.getpid())
"""
    assert said(script, tmp_path)[0] == "True False True"


@pytest.mark.parametrize(
    ("in_the_copy", "elsewhere"), [("pass", True), ("1 / 0", False), ("os.kill(os.getpid(), 9)", False)]
)
def test_a_copy_gives_its_result_and_its_messages_once_or_the_work_is_done_here(
    tmp_path, in_the_copy, elsewhere
):
    script = f"""
here = os.getpid()
def work():
    logging.getLogger("hmt_bids").info("checked")
    if os.getpid() != here:
        {in_the_copy}
    return os.getpid()
def command():
    print(in_a_copy(work, int) != here)
"""
    assert said(script, tmp_path) == (str(elsewhere), "checked\n")


def test_a_killed_worker_costs_only_the_job_that_keeps_killing_it(tmp_path):
    script = """
def warn():
    logging.getLogger("hmt_bids").warning("was here")
    return "fine"
def command():
    found = results(a=warn, b=die, c=warn, d=warn)
    print(*(str(found[name])[:10] for name in "abcd"), sep=",")
def die():
    os.kill(os.getpid(), signal.SIGKILL)
"""
    output, messages = said(script, tmp_path)
    assert output == "fine,Even alone,fine,fine"
    assert messages.count("was here") == 3


@pytest.mark.parametrize(("most", "expected"), [(None, "2"), (1, "1")])
def test_the_last_job_gets_the_free_processor_unless_its_threads_are_limited(tmp_path, most, expected):
    script = f"""
def count_threads():
    from hmt_bids.numerics.threads import spans
    deadline = time.monotonic() + {1 if most else 60}
    while len(spans(9, per_thread=1)) == 1 and time.monotonic() < deadline:
        time.sleep(0.01)
    return len(spans(9, per_thread=1))
def command():
    print(results(Resources(2, 10, {most}), last=count_threads, quick=int)["last"])
"""
    assert said(script, tmp_path)[0] == expected


@pytest.mark.parametrize(("sent", "code"), [(signal.SIGTERM, 143), (signal.SIGKILL, -9)])
def test_workers_end_with_the_command(tmp_path, sent, code):
    script = """
def linger():
    Path(f"{os.getpid()}.pid").touch()
    time.sleep(600)
def command():
    results(a=linger, b=linger, c=linger)
"""
    process = start(script, tmp_path)
    eventually(lambda: len(list(tmp_path.glob("*.pid"))) == 2)
    process.send_signal(sent)
    messages = process.communicate(timeout=60)[1]
    assert process.returncode == code and "Traceback" not in messages
    eventually(lambda: not any(is_alive(path.stem) for path in tmp_path.glob("*.pid")))


def test_the_command_says_and_writes_the_same_with_and_without_forking(tmp_path):
    bids = make_dataset(
        tmp_path / "bids", subjects=("01", "02", "03"), sidecar=SIDECAR | {"SkullStripped": True}
    )
    write(bids / BOLD, b"")

    def run(cores):
        script = f"""
from hmt_bids.cli.app import main
def command():
    print(main("bids out{cores} participant --motion-only -q --nprocs {cores}".split()))
"""
        code, messages = said(script, tmp_path)
        assert code == "65" and "is empty" in messages and "processed already" in messages
        return sorted(messages.splitlines())  # runs finish in any order

    assert run(1) == run(2)
    assert contents(tmp_path / "out1") == contents(tmp_path / "out2")


def test_kernels_go_to_the_work_folder_although_numba_was_imported_first(tmp_path):
    script = """
import numba
from hmt_bids.runtime.environment import prepare_caches
def command():
    os.environ.pop("NUMBA_CACHE_DIR", None)
    prepare_caches(Path("work").resolve(), Path())
    from hmt_bids.tracking.smoothing.banded import solve
    print(solve.stats.cache_path)
"""
    assert Path(said(script, tmp_path)[0]).is_relative_to(tmp_path / "work")
