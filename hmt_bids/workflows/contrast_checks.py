"""The contrasts of a command against the study's events: which task each is meant for, and whether it can be meant."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import chain
from pathlib import Path

from hmt_bids.activation.contrasts import UnknownConditionError, parse_expression
from hmt_bids.activation.events import Events
from hmt_bids.bids.derivatives.names import entities_of
from hmt_bids.bids.raw.discovery import files_of
from hmt_bids.bids.raw.events import read_events
from hmt_bids.bids.raw.runs import Run
from hmt_bids.core.errors import BadDataError, HmtError, UsageError
from hmt_bids.core.settings import Settings


def with_contrasts_checked(runs: Sequence[Run], settings: Settings) -> list[Run]:
    """The runs, each knowing whether a contrast is meant for its task.

    One subject may never have made an error, say. So the events of runs that are not selected count too, and are
    read only where the selected ones leave the question open.
    """
    selected = [(run.task, run.events) for run in runs if run.events]
    if not selected or not settings.contrasts:
        return list(runs)

    def events_of(task: str | None) -> Iterator[Events]:
        own = (events for each, events in selected if task in (None, each))
        return chain(own, _events_in_study(runs[0].bids_dir, task))

    @cache
    def is_requested(task: str) -> bool:
        return any(_weights(text, events) for events in events_of(task) for _, text in settings.contrasts)

    for name, expression in settings.contrasts:
        _check_suits_some(name, expression, events_of(None))
        _check_unambiguous(name, expression, [events for _, events in selected])
    return [replace(run, has_requested_task=is_requested(run.task)) if run.events else run for run in runs]


def _weights(expression: str, events: Events) -> dict[str, float]:
    """None, for a run that lacks one of the conditions."""
    try:
        return parse_expression(expression, events.names)
    except UnknownConditionError:
        return {}


def _check_suits_some(name: str, expression: str, designs: Iterable[Events]) -> None:
    """Else it is a typing error, and not meant for a second task."""
    errors = []
    for events in designs:
        try:
            parse_expression(expression, events.names)
        except UnknownConditionError as error:
            errors.append(error)
        else:
            return
    raise UsageError(f"--contrast {name} suits none of the selected runs, nor any other. {errors[0]}")


def _check_unambiguous(name: str, expression: str, designs: Sequence[Events]) -> None:
    """Where only some runs make it ambiguous, it is left out of those."""
    causes = [events.ambiguity(weights) for events in designs if (weights := _weights(expression, events))]
    if causes and all(causes):
        raise BadDataError(f"--contrast {name} is ambiguous: {causes[0]}")


def _events_in_study(bids_dir: Path, task: str | None) -> Iterator[Events]:
    paths = (path for folder in sorted(bids_dir.glob("sub-*/")) for path in files_of(folder, "func"))
    for path in paths:
        if path.name.endswith("_events.tsv") and task in (None, entities_of(path.name).get("task")):
            try:
                yield from filter(None, [read_events(path, math.inf, [])])
            except HmtError:  # which its own subject's job reports
                continue
