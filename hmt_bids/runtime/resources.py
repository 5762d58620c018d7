"""The processors and memory that this job may use, and how they are shared among pieces of work."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path


@dataclass(frozen=True)
class Resources:
    cpus: int  # threads of all processes together
    memory_bytes: float
    threads_per_process: int | None = None  # at most; None shares the processors evenly
    dask_scheduler: str | None = None

    def share(self, needs_bytes: Sequence[int]) -> tuple[int, int]:
        """How many of these jobs go at once, and on how many threads each. Any that many fit in memory."""
        fitting = sum(total <= self.memory_bytes for total in accumulate(sorted(needs_bytes, reverse=True)))
        processes = max(1, min(fitting, self.cpus // (self.threads_per_process or 1)))
        return processes, self.threads_each(processes)

    def threads_each(self, processes: int) -> int:
        return min(self.cpus // processes, self.threads_per_process or self.cpus)


def allowed_resources(
    cpus: int | None = None,
    memory_bytes: int | None = None,
    threads_per_process: int | None = None,
    dask_scheduler: str | None = None,
) -> Resources:
    """What was asked for, within what the machine, its control groups and Slurm allow."""
    # This machine's memory says nothing of the Dask workers'.
    memory_limit = math.inf if dask_scheduler else available_memory_bytes()
    return Resources(
        cpus=int(min(cpus or math.inf, available_cpus())),
        memory_bytes=min(memory_bytes or math.inf, memory_limit),
        threads_per_process=threads_per_process,
        dask_scheduler=dask_scheduler,
    )


def available_cpus(root: Path = Path("/")) -> int:
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    limits += _slurm("SLURM_CPUS_PER_TASK") or _slurm("SLURM_CPUS_ON_NODE")
    for group in _control_groups(root, "cpu"):
        quota = _numbers(group / "cpu.max") or [
            *_numbers(group / "cpu.cfs_quota_us"),
            *_numbers(group / "cpu.cfs_period_us"),
        ]
        if len(quota) == 2:  # "max" and -1, which mean no quota, are not read as numbers
            limits.append(max(1, quota[0] // quota[1]))
    return min(limits)


def available_memory_bytes(root: Path = Path("/")) -> int:
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    limits += [megabytes * 2**20 for megabytes in _slurm("SLURM_MEM_PER_NODE")]
    cpus = _slurm("SLURM_CPUS_ON_NODE") or _slurm("SLURM_CPUS_PER_TASK") or [1]
    limits += [megabytes * 2**20 * cpus[0] for megabytes in _slurm("SLURM_MEM_PER_CPU")]
    for group in _control_groups(root, "memory"):
        limits += _numbers(group / "memory.max") + _numbers(group / "memory.limit_in_bytes")
    return min(limits)


def _slurm(name: str) -> list[int]:
    """The variable's value, if it sets a limit. Slurm writes 0 for none."""
    value = os.environ.get(name, "")
    return [int(value)] if value.isdecimal() and int(value) > 0 else []


def _control_groups(root: Path, controller: str) -> Iterator[Path]:
    """This process's group and all above it, in cgroup v1 or v2. Slurm limits the job, not the step."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            mount = root / "sys/fs/cgroup" / (controller if controllers else "")
            group = Path(name.lstrip("/"))
            yield from (mount / level for level in (group, *group.parents))


def _numbers(path: Path) -> list[int]:
    return [int(word) for word in _text(path).split() if word.isdecimal()]


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
