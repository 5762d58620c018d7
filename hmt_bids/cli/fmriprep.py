"""The ``hmt-fmriprep`` command."""

import logging
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from hmt_bids.cli.app import parse_and_run, participant_level, set_up
from hmt_bids.cli.parser import make_handover_parser

_LOG = logging.getLogger("hmt_bids")


def main(argv: Sequence[str] | None = None) -> int:
    return parse_and_run(make_handover_parser(), argv, lambda arguments: _STEPS[arguments.step](arguments))


def _prepare(arguments: Namespace) -> int:
    bids_dir, handover = arguments.bids_dir.resolve(), arguments.handover_dir.resolve()
    settings, resources = set_up(arguments, bids_dir, handover)
    # The static distortion is fMRIPrep's to correct.
    settings = replace(settings, ignore=tuple(sorted({*settings.ignore, "fieldmaps"})))

    from hmt_bids.handover import folder, mirror

    folder.check_folder(handover, bids_dir)
    then, around = partial(mirror.hand_over, handover), partial(folder.preparing, handover)
    return participant_level(
        arguments, bids_dir, handover / folder.RESULTS, settings, resources, then, around
    )


def _finish(arguments: Namespace) -> int:
    from hmt_bids.handover.finish import finish

    errors = finish(arguments.handover_dir.resolve(), arguments.fmriprep_dir.resolve())
    for error in errors:
        _LOG.error("%s", error)
    return errors[0].exit_code if errors else 0


_STEPS = {"prepare": _prepare, "finish": _finish}
