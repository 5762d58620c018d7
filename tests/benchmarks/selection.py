"""Time the selection of one subject out of 2 and out of 2,000.

    python -m tests.benchmarks.selection

Each figure is the median whole-process time of `hmt-bids --dry-run --participant-label`, which finds and
checks the subject's runs and does nothing else.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.datasets import BOLD, EVENTS, add_run, make_dataset

SIZES = (2, 2000)
REPEATS = 7


def make_study(root: Path, n_subjects: int) -> Path:
    image = (make_dataset(root, events=EVENTS) / BOLD).read_bytes()
    for subject in range(2, n_subjects + 1):
        add_run(root, BOLD.replace("sub-01", f"sub-{subject:02d}"), image, events=EVENTS)
    return root


def seconds_to_select(root: Path) -> float:
    command = [
        sys.executable,
        Path(__file__).parents[2] / "run.py",
        root,
        root / "derivatives",
        "participant",
    ]
    start = time.perf_counter()
    subprocess.run([*command, "--participant-label", "02", "--dry-run"], check=True, capture_output=True)
    return time.perf_counter() - start


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        roots = [make_study(Path(scratch, str(size)), size) for size in SIZES]
        # In turn, so that a change in the machine's load falls on both.
        rounds = [[seconds_to_select(root) for root in roots] for _ in range(REPEATS)]
    few, many = map(statistics.median, zip(*rounds, strict=True))
    print(f"one of {SIZES[0]}: {few:.2f} s; one of {SIZES[1]:,}: {many:.2f} s; ratio {many / few:.2f}")


if __name__ == "__main__":
    main()
