"""What a command does to its process, its workers and its caller. Each test has a new interpreter."""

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
import gc, multiprocessing, os, signal, sys, threading, time
from pathlib import Path
from hmt_bids.cli.app import main
from hmt_bids.cli.console import run_command
from hmt_bids.runtime.attempts import Job
from hmt_bids.runtime.jobs import run_jobs
from hmt_bids.runtime.resources import Resources

def do(processes, *works):
    list(run_jobs([Job(str(n), work, 1) for n, work in enumerate(works)], Resources(processes, 10), Path()))
    return 0
"""


def start(script, folder, **variables):
    command, pipes = (
        [sys.executable, "-c", PRELUDE + script],
        dict.fromkeys(("stdout", "stderr"), subprocess.PIPE),
    )
    return subprocess.Popen(command, cwd=folder, text=True, env=os.environ | variables, **pipes)


def said(script, folder, code=0):
    process = start(script, folder)
    output, messages = process.communicate(timeout=240)
    assert process.returncode == code, messages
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


@pytest.mark.parametrize(("sent", "code"), [(signal.SIGTERM, 143), (signal.SIGKILL, -9)])
def test_workers_end_with_the_command(tmp_path, sent, code):
    script = """
def linger():
    Path(f"{os.getpid()}.pid").touch()
    time.sleep(600)
sys.exit(run_command(lambda: do(2, linger, linger, linger)))
"""
    process = start(script, tmp_path)
    eventually(lambda: len(list(tmp_path.glob("*.pid"))) == 2)
    process.send_signal(sent)
    messages = process.communicate(timeout=60)[1]
    assert process.returncode == code and "Traceback" not in messages
    eventually(lambda: not any(is_alive(path.stem) for path in tmp_path.glob("*.pid")))


def test_a_signal_during_the_first_compilation_is_an_interruption_and_no_fault(tmp_path):
    """It arrives inside the callback by which LLVM hands over a kernel's machine code."""
    make_dataset(tmp_path / "bids", subjects=("01", "02"))
    script = """
from numba.core.codegen import CPUCodeLibrary
original = CPUCodeLibrary._object_compiled_hook.__func__
def hook(cls, module, code):
    if threading.current_thread() is threading.main_thread() and "hmt_bids" in str(module) and not sent:
        sent.append(signal.raise_signal(signal.SIGTERM))
    original(cls, module, code)
sent, CPUCodeLibrary._object_compiled_hook = [], classmethod(hook)
os.environ["NUMBA_CACHE_DIR"] = "kernels"
sys.exit(main("bids out participant --motion-only --nprocs 1".split()))
"""
    messages = said(script, tmp_path, 143)[1]
    assert "Interrupted" in messages and "fault" not in messages and "Traceback" not in messages
    assert not list(tmp_path.glob("out/sub-*"))


def test_an_interruption_that_a_library_turns_into_an_error_still_ends_the_command(tmp_path):
    script = """
def disguise():
    try:
        signal.raise_signal(signal.SIGTERM)
    except KeyboardInterrupt:
        raise ImportError
sys.exit(run_command(lambda: do(1, disguise, lambda: print("went on"))))
"""
    assert said(script, tmp_path, 143)[0] == ""


def test_main_leaves_its_callers_process_as_it_found_it(tmp_path):
    make_dataset(tmp_path / "bids")
    script = """
import numba, threadpoolctl
def state():
    blas = {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    python = gc.get_threshold(), sys.getswitchinterval(), sys.stdout.errors, threading.active_count()
    return dict(os.environ), blas, handlers, python, numba.config.CACHE_DIR
before = state()
assert main("bids out participant --motion-only --method none -q --work-dir work".split()) == 0
assert state() == before, (before, state())
"""
    process = start(script, tmp_path, OPENBLAS_NUM_THREADS="2", OMP_NUM_THREADS="2", NUMBA_CACHE_DIR="")
    assert (process.communicate(timeout=240)[1], process.returncode) == ("", 0)
    assert list(tmp_path.glob("work/kernels-*/*/*.nbi"))


def test_a_callers_forked_child_gets_threads_of_its_own(tmp_path):
    script = """
from hmt_bids.numerics.threads import limited_to, together
def meet():
    both = threading.Barrier(2, timeout=20)
    with limited_to(2):
        together(both.wait, both.wait)
meet()
child = multiprocessing.get_context("fork").Process(target=meet)
child.start(), child.join()
print(child.exitcode)
"""
    assert said(script, tmp_path)[0] == "0"


def test_the_command_says_and_writes_the_same_with_and_without_workers(tmp_path):
    bids = make_dataset(
        tmp_path / "bids", subjects=("01", "02", "03"), sidecar=SIDECAR | {"SkullStripped": True}
    )
    write(bids / BOLD, b"")

    def run(cores):
        script = f'sys.exit(main("bids out{cores} participant --motion-only -q --nprocs {cores}".split()))'
        messages = said(script, tmp_path, 65)[1]
        assert "is empty" in messages and "processed already" in messages
        return sorted(messages.splitlines())  # runs finish in any order

    assert run(1) == run(2)
    assert contents(tmp_path / "out1") == contents(tmp_path / "out2")
