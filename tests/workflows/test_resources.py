"""Limits of processors and memory, and where caches go."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import hmt_bids
from hmt_bids.runtime.resources import Resources, allowed_resources, available_cpus, available_memory_bytes
from tests.datasets import write

GIB = 2**30


@pytest.fixture
def large_machine(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 256, "SC_PAGE_SIZE": GIB}.get)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)


@pytest.mark.usefixtures("large_machine")
@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "max 100000", "memory.max": "max"}, (64, 256)),
        ("0::/", {"cpu.max": "50000 100000", "memory.max": str(GIB)}, (1, 1)),
        ("0::/job/step", {"job/cpu.max": "450000 100000", "job/memory.max": str(8 * GIB)}, (4, 8)),
        (
            "4:memory:/job\n2:cpu,cpuacct:/job",
            {
                "cpu/job/cpu.cfs_quota_us": "300000",
                "cpu/job/cpu.cfs_period_us": "100000",
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100000",
                "memory/job/memory.limit_in_bytes": str(6 * GIB),
            },
            (3, 6),
        ),
    ],
)
def test_control_groups_limit_the_job(tmp_path, groups, files, expected):
    write(tmp_path / "proc/self/cgroup", groups)
    for name, content in files.items():
        write(tmp_path / "sys/fs/cgroup" / name, content)
    assert (available_cpus(tmp_path), available_memory_bytes(tmp_path) / GIB) == expected


@pytest.mark.usefixtures("large_machine")
@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"CPUS_PER_TASK": "4", "CPUS_ON_NODE": "8", "MEM_PER_NODE": "2048"}, (4, 2)),
        ({"CPUS_ON_NODE": "3", "MEM_PER_CPU": "2048"}, (3, 6)),
        ({"MEM_PER_NODE": "0"}, (64, 256)),
    ],
)
def test_slurm_limits_the_job(tmp_path, monkeypatch, variables, expected):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert (available_cpus(tmp_path), available_memory_bytes(tmp_path) / GIB) == expected


def test_flags_cannot_raise_the_limits(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "512")
    resources = allowed_resources(cpus=16, memory_bytes=64 * GIB, threads_per_process=8)
    assert (resources.share([1, 1]), resources.memory_bytes) == ((1, 1), GIB / 2)


@pytest.mark.parametrize(
    ("resources", "needs", "expected"),
    [
        (Resources(8, 100), [1], (1, 8)),
        (Resources(8, 100), [1] * 20, (8, 1)),
        (Resources(8, 100), [1, 60, 30, 30], (2, 4)),
        (Resources(8, 100, threads_per_process=3), [1] * 20, (2, 3)),
    ],
)
def test_memory_decides_how_many_go_at_once(resources, needs, expected):
    assert resources.share(needs) == expected


@given(st.integers(1, 64), st.none() | st.integers(1, 99), st.lists(st.integers(1, 100), min_size=1))
def test_a_share_never_exceeds_the_limits(cpus, threads_per_process, needs):
    processes, threads = Resources(cpus, 100, threads_per_process).share(needs)
    assert 1 <= processes * threads <= cpus
    assert sum(sorted(needs)[-processes:]) <= 100


READ_ONLY_INSTALL = """
import os, sys
from pathlib import Path
from hmt_bids.tracking.smoothing.banded import solve  # before there is a cache
from hmt_bids.runtime import caches
caches._PRECOMPILED = Path(sys.argv[1])
with caches.writable_caches(None, Path(sys.argv[1])):
    print(solve.stats.cache_path, os.environ["MPLCONFIGDIR"])
    print(Path(os.environ["NUMBA_CACHE_DIR"], "module", "kernel.nbi").read_text())
"""


@pytest.mark.parametrize("home_is_writable", [True, False])
def test_caches_go_somewhere_writable_and_start_from_the_images_kernels(tmp_path, home_is_writable):
    write(tmp_path / "image/module/kernel.nbi", "compiled")
    blocked = write(tmp_path / "file", "") / "folder"  # not even root can make this
    (tmp_path / "tmp").mkdir()
    variables = {
        "HOME": tmp_path if home_is_writable else blocked,
        "TMPDIR": tmp_path / "tmp",
        "XDG_CACHE_HOME": "",
    }
    variables |= {"NUMBA_CACHE_DIR": blocked, "MPLCONFIGDIR": blocked}
    command = [sys.executable, "-c", READ_ONLY_INSTALL, tmp_path / "image"]
    kernels, fonts, content = subprocess.check_output(command, env=os.environ | variables, text=True).split()
    expected = str(tmp_path / (".cache" if home_is_writable else "tmp"))
    assert kernels.startswith(expected) and fonts.startswith(expected) and content == "compiled"
    assert not list((tmp_path / "tmp").iterdir())


#: Imports every module where numba has nowhere to write.
EVERY_MODULE = """
import importlib, pkgutil, sys
from numba.core import caching
import hmt_bids
def refuse(self):
    raise OSError
caching._CacheLocator.ensure_cache_path = refuse
names = [each.name for each in pkgutil.walk_packages(hmt_bids.__path__, "hmt_bids.")]
for name in names:
    importlib.import_module(name)
print(len(names))
"""


def test_every_module_can_be_imported_before_there_is_a_cache():
    """As in a read-only installation. ``lint-imports`` sees to it that there are no circles."""
    assert int(subprocess.check_output([sys.executable, "-c", EVERY_MODULE])) > 200


KERNEL = """
from hmt_bids.helper import amount
from hmt_bids.numerics.compiled import kernel

@kernel
def answer():
    return amount()
"""
HELPER = "from hmt_bids.numerics.compiled import inlined\n@inlined\ndef amount():\n    return {}\n"


def test_kernels_are_cached_until_a_source_that_they_use_or_the_processor_changes(tmp_path):
    package = tmp_path / "hmt_bids"
    shutil.copytree(Path(hmt_bids.__file__).parent / "numerics", package / "numerics")
    write(package / "__init__.py", "")
    write(package / "probe.py", KERNEL)

    def run(**variables):
        script = "from hmt_bids.probe import answer; print(answer(), len(answer.stats.cache_hits))"
        variables |= {"NUMBA_CACHE_DIR": tmp_path / "cache"}
        command = [sys.executable, "-B", "-c", script]
        return subprocess.check_output(command, cwd=tmp_path, env=os.environ | variables, text=True).split()

    write(package / "helper.py", HELPER.format(1))
    assert [run(), run()] == [["1", "0"], ["1", "1"]]
    write(package / "helper.py", HELPER.format(2))
    assert run() == run(NUMBA_CPU_NAME="generic") == ["2", "0"]
    assert len(list(tmp_path.glob("cache/*/probe*.nbi"))) == 3
