"""The answers on one screen, or as JSON."""

import json
import textwrap
from dataclasses import asdict

from hmt_bids.check.answer import Answer
from hmt_bids.check.session import Session
from hmt_bids.confounds.table import OUTLIER_FD_MM
from hmt_bids.confounds.verdict import LEVELS

_WIDTH, _LONGEST_NAME = 100, 40
_VERDICTS: dict[str, str] = {**dict(LEVELS.items()), "failed": "Not checked"}


def as_text(session: Session) -> str:
    answers = session.answers
    rows = [
        ("Run", "Verdict", "Volumes", "Usable min", f"Censored at {OUTLIER_FD_MM:g} mm"),
        *map(_cells, answers),
        ("Total", "", "", *(f"{total:.1f}" for total in _totals(answers).values())),
    ]
    width = max(len(row[0]) for row in rows)
    header, *of_runs, total = (
        f"{a:<{width}}  {b:<16}  {c:>7}  {d:>11}  {e:>18}".rstrip() for a, b, c, d, e in rows
    )
    lines = [header]
    for line, answer in zip(of_runs, answers, strict=True):
        lines += [
            line,
            *(
                textwrap.fill(each, _WIDTH, initial_indent="  ", subsequent_indent="  ")
                for each in _remarks(answer)
            ),
        ]
    lines.append(total)
    if session.passed_over:
        listed = "; ".join(f"{name} ({kind})" for name, kind in session.passed_over)
        lines.append(textwrap.fill(f"Passed over: {listed}.", _WIDTH, max_lines=4))
    return "\n".join(lines)


def as_json(session: Session) -> str:
    """On one line, so that a program can follow ``--watch`` line by line."""
    passed_over = [{"name": name, "kind": kind} for name, kind in session.passed_over]
    runs = list(map(asdict, session.answers))
    return json.dumps({**_totals(session.answers), "runs": runs, "passed_over": passed_over})


def _totals(answers: list[Answer]) -> dict[str, float]:
    return {
        "usable_minutes": sum(each.usable_minutes for each in answers),
        "minutes_by_displacement": sum(each.minutes_by_displacement for each in answers),
    }


def _cells(answer: Answer) -> tuple[str, ...]:
    name = (
        answer.name
        if len(answer.name) <= _LONGEST_NAME
        else f"{answer.name[:12]}...{answer.name[15 - _LONGEST_NAME :]}"
    )
    if answer.verdict == "failed":
        return name, _VERDICTS[answer.verdict], "", "", ""
    usable = f"{answer.usable_minutes:.1f} of {answer.minutes:.1f}"
    return (
        name,
        _VERDICTS[answer.verdict],
        str(answer.volumes),
        usable,
        f"{answer.minutes_by_displacement:.1f}",
    )


def _remarks(answer: Answer) -> list[str]:
    counts = ", ".join(f"{name} {each.usable} of {each.volumes}" for name, each in answer.conditions.items())
    return [*answer.causes.values(), *[f"Usable volumes: {counts}."] * bool(counts)]
