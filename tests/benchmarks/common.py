"""What the benchmarks share: their simulated data sets, and tables in Markdown."""

import subprocess
import sys
from pathlib import Path

from hmt_bids.evaluation.dataset import simulated_subjects

STILL = ("--motion-scale", "0")


def tool(name):
    return str(Path(sys.executable).with_name(name))


def add_data_arguments(parser):
    parser.add_argument("work", type=Path, help="folder for the simulations, which are kept and reused")
    parser.add_argument("--head", type=Path, help="folder with T1w.nii.gz, T2w.nii.gz and brain.nii.gz")


def in_own_process(words):
    return subprocess.run([tool("hmt-eval"), *words], check=False).returncode


def simulated(arguments, scenario, seed, *flags, hmt_eval=in_own_process):
    """The files of a scenario's one subject."""
    root = arguments.work / "-".join([scenario, str(seed), *(flag.strip("-") for flag in flags)])
    if not root.exists():
        head = []
        if arguments.head:
            for flag, name in (("--t1w", "T1w"), ("--t2w", "T2w"), ("--brain-mask", "brain")):
                head += [flag, arguments.head / f"{name}.nii.gz"]
        assert (
            hmt_eval(["simulate", root, "--scenario", scenario, "--seed", str(seed), "-q", *head, *flags])
            == 0
        )
    return simulated_subjects(root)[0]


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*names):
    print()
    print_row(*names)
    print_row(*["---"] * len(names))
