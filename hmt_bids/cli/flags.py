"""The flags that ``hmt-bids`` and ``hmt-eval`` share. Each function takes an ``add_argument``."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from hmt_bids.cli.values import Number, label
from hmt_bids.core.settings import SIMILARITIES, Settings

Add = Callable[..., object]

LABELS: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "LABEL"}


def add_participant_label(add: Add) -> None:
    add(
        "--participant-label",
        type=label("sub"),
        help="subjects, with or without sub- (default: all)",
        **LABELS,
    )


def add_tracking(add: Add) -> None:
    add(
        "--particles",
        type=Number(int, 16, 1_000_000),
        metavar="N",
        help="particles of the filter (default: 4000 for hmt)",
    )
    add(
        "--similarity",
        choices=SIMILARITIES,
        default=Settings.similarity,
        help="mutual information or its normalised form, for v2v, s2v and hmt (default: %(default)s)",
    )


def add_permutations(add: Add) -> None:
    add(
        "--permutations",
        type=Number(int, 1, 1_000_000),
        default=Settings.permutations,
        metavar="N",
        help="permutations of each test (default: %(default)s)",
    )


def add_nprocs(add: Add) -> None:
    add(
        "--nprocs", type=Number(int, 1), metavar="N", help="threads in all (default: what the job is allowed)"
    )


def add_random_seed(add: Add, *synonyms: str) -> None:
    add(
        "--random-seed",
        *synonyms,
        type=Number(int, 0, 2**32 - 1),
        default=Settings.random_seed,
        metavar="N",
        help="the source of all randomness (default: %(default)s)",
    )


def add_work_dir(add: Add) -> None:
    add(
        "--work-dir",
        "-w",
        type=Path,
        metavar="DIR",
        help="keeps compiled kernels and other caches between jobs",
    )


def add_skip_validation(add: Add) -> None:
    add(
        "--skip-bids-validation",
        action="store_true",
        help="accept a missing dataset_description.json and non-standard names",
    )


def add_verbosity(add: Add) -> None:
    add("--verbose", "-v", action="store_true", help="also show details and tracebacks")
    add("--quiet", "-q", action="store_true", help="show only warnings and errors")
