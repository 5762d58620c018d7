"""What the user is told about a run that goes ahead."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Note:
    """A warning counts against the run's verdict. A remark only says what was skipped or chosen."""

    text: str
    severity: Literal["warning", "remark"] = "warning"

    def __str__(self) -> str:
        return self.text


def remark(text: str) -> Note:
    return Note(text, "remark")


def warn(notes: list[Note], text: str) -> None:
    notes.append(Note(text))
