"""The ``hmt-check`` command. Nothing numerical is imported until the arguments are known to be good."""

import logging
import math
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from hmt_bids import __version__
from hmt_bids.cli import flags
from hmt_bids.cli.app import parse_and_run
from hmt_bids.cli.console import show
from hmt_bids.cli.parser import Parser
from hmt_bids.core.errors import BadDataError, MissingInputError, NothingSelectedError, UsageError
from hmt_bids.core.notes import Note
from hmt_bids.runtime.resources import allowed_resources
from hmt_bids.runtime.signals import until_interrupted

if TYPE_CHECKING:
    from hmt_bids.activation.events import Events

_LOG = logging.getLogger("hmt_bids")


def main(argv: Sequence[str] | None = None) -> int:
    return parse_and_run(make_parser(), argv, _run)


def make_parser() -> Parser:
    parser = Parser(
        prog="hmt-check",
        description="Say how many minutes of each run are usable after repair, while the subject is still in the "
        "scanner. This is research software, and has not been tried at a scanner.",
    )
    add = parser.add_argument
    add(
        "path",
        metavar="PATH",
        type=Path,
        help="a folder of DICOM, PAR/REC or NIfTI files, or one file; it is only read",
    )
    add(
        "--events",
        type=Path,
        metavar="FILE",
        help="a BIDS events file, to count each condition's usable volumes",
    )
    add("--watch", action="store_true", help="answer for each run when its files stop coming, until Ctrl-C")
    add("--json", action="store_true", help="print the answers as one line of JSON")
    flags.add_nprocs(add)
    flags.add_work_dir(add)
    add("--version", action="version", version=f"%(prog)s {__version__}")
    parser.set_defaults(verbose=False, quiet=False)
    return parser


def _run(arguments: Namespace) -> int:
    """The exit code says whether the runs could be checked, and not how good they are."""
    if not arguments.path.exists():
        raise MissingInputError("PATH does not exist. Expected the scanner's export folder, or a NIfTI file.")
    from hmt_bids.runtime.caches import writable_caches

    work_dir = arguments.work_dir and arguments.work_dir.resolve()
    if work_dir and work_dir.is_relative_to(arguments.path.resolve()):
        raise UsageError(
            "--work-dir lies in the scanner's folder, which is never written to. Choose another."
        )
    with writable_caches(work_dir):
        from hmt_bids.check import screen
        from hmt_bids.check.folder import Folder
        from hmt_bids.check.session import Session

        events = _events(arguments.events) if arguments.events else None
        session = Session(Folder(arguments.path.absolute()), events, allowed_resources(arguments.nprocs))
        describe = screen.as_json if arguments.json else screen.as_text
        if arguments.watch:
            _LOG.info("Watching the folder. Ctrl-C ends this.")
            with until_interrupted():
                for _ in session.watch():
                    show(describe(session) if arguments.json else f"\n{describe(session)}")
            return 0
        session.answer_all()
    show(describe(session))
    if not session.answers:
        raise NothingSelectedError(
            "There is no functional run. Expected DICOM, PAR/REC or NIfTI files of one."
        )
    return session.exit_code


def _events(path: Path) -> "Events":
    from hmt_bids.bids.raw.events import read_events

    notes: list[Note] = []
    if not (events := read_events(path, math.inf, notes)):
        raise BadDataError(" ".join(map(str, notes)))
    return events
