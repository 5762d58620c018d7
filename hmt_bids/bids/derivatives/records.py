"""What each result was made from, so that a command can tell what is up to date and what it outdates.

A unit's record, in ``logs/records/``, lists its parts. A part is the least that is made, kept or set aside as a
whole: the series in one space, say, or the maps of one contrast. One rule decides what stays. *A part that nobody
asks for stays until another is published that has a different value for one of its inputs.*
"""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from os.path import lexists
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from hmt_bids.bids.derivatives import migration
from hmt_bids.bids.derivatives.names import ESTIMATOR, RECORDS_FOLDER, VERSION
from hmt_bids.bids.derivatives.units import Unit

#: By words that can be shown to the user, such as "--method" or "the events": the value, or its digest.
Inputs = dict[str, str]


@dataclass(frozen=True)
class Part:
    stage: str  # empty where it is not known
    name: str
    inputs: Inputs = field(default_factory=dict)
    options: Inputs = field(default_factory=dict)  # the same, but they concern no other part
    sources: Inputs = field(
        default_factory=dict
    )  # digests of the results that it is made from, by their paths
    files: dict[str, int] = field(default_factory=dict)  # their sizes, by their paths
    facts: Any = None  # what later work needs to know of it
    command: str | None = None
    interrupted: bool = False  # while its files were being replaced, so that they may be of two passes

    @property
    def key(self) -> tuple[str, str]:
        return self.stage, self.name

    def changes_in(self, wanted: "Part") -> list[str]:
        """What keeps this part from serving as the wanted one. It may have more than is asked for."""
        own = self.inputs | self.options
        changed = [name for name, value in (wanted.inputs | wanted.options).items() if own.get(name) != value]
        if self.sources != wanted.sources:
            changed.append("the results that it was made from")
        return changed

    def contradictions(self, now: Inputs) -> list[str]:
        """The inputs that have another value now. Those that are not spoken of have not."""
        return [name for name, value in self.inputs.items() if now.get(name, value) != value]

    def altered_files(self, root: Path) -> list[str]:
        """Those that are missing, or of another size than was written."""
        return [
            name
            for name, size in self.files.items()
            if not (root / name).is_file() or (root / name).stat().st_size != size
        ]

    def has_other_sources(self, root: Path, subjects: Sequence[str] | None = None) -> bool:
        """Whether any result that it was made from has changed or gone: of all subjects, or of some."""
        folders = {f"sub-{subject}" for subject in subjects or ()}
        return any(
            _file_digest(root / name) != digest
            for name, digest in self.sources.items()
            if subjects is None or folders & set(Path(name).parts)
        )


@dataclass(frozen=True)
class Record:
    root: Path
    parts: tuple[Part, ...] = ()

    @classmethod
    def read(cls, root: Path, unit: Unit) -> "Record":
        """Without a record that can be read, any files that are named like the unit's count as outdated."""
        try:
            content = migration.upgraded_record(json.loads(record_path(root, unit).read_bytes()), unit.name)
            parts = msgspec.convert(content["parts"], tuple[Part, ...])
            # The names are used to move files, so a damaged record must not point outside the output folder.
            if not any(_leads_outside(name) for part in parts for name in part.files):
                return cls(root, parts)
        except (OSError, ValueError, KeyError, TypeError):
            pass
        files = {path.relative_to(root).as_posix(): path.stat().st_size for path in unit.files_by_name(root)}
        unknown = Part(
            "", "results without a record", {VERSION: "unknown", ESTIMATOR: "unknown"}, files=files
        )
        return cls(root, (unknown,) if files else ())

    @property
    def was_interrupted(self) -> bool:
        return any(part.interrupted for part in self.parts)

    def find(self, wanted: Part) -> Part | None:
        return next((part for part in self.parts if part.key == wanted.key), None)

    def why(self, wanted: Part) -> str | None:
        """Why a part must be made, or None if it is up to date."""
        if not (stored := self.find(wanted)):
            return f"no {wanted.name} yet"
        if changed := stored.changes_in(wanted):
            return describe_changes(changed)
        if altered := stored.altered_files(self.root):
            return f"{Path(altered[0]).name} is missing or altered"
        return None

    def leaving(self, new: Sequence[Part], now: Inputs) -> dict[tuple[str, str], str]:
        """By their keys, why parts cannot stay beside the new ones, or where the inputs are as in ``now``."""
        for part in new:
            now = now | part.inputs
        keys = {part.key for part in new}
        names = {name for part in new for name in part.files}
        reasons = {}
        for part in self.parts:
            if changed := part.contradictions(now):
                reasons[part.key] = describe_changes(changed)
            elif part.key in keys or names & part.files.keys():
                reasons[part.key] = "they were made again"
            elif part.interrupted:
                reasons[part.key] = "a command was stopped while it replaced them"
            elif not all(lexists(self.root / name) for name in part.files):
                reasons[part.key] = "some of their files are missing"
        return reasons


def describe_changes(names: Sequence[str]) -> str:
    listed = f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]
    return f"{listed} changed"


def record_path(root: Path, unit: Unit) -> Path:
    return root / RECORDS_FOLDER / f"{unit.name}.json"


def encode_record(parts: Iterable[Part]) -> bytes:
    return msgspec.json.format(as_json({"parts": list(parts)}), indent=1)


def as_json(value: object) -> bytes:
    """Of plain values, dataclasses and arrays. A number that is not finite becomes null."""
    return msgspec.json.encode(value, enc_hook=_as_list)


def digest_of(*values: object) -> str:
    return hashlib.sha256(as_json(values)).hexdigest()[:16]


def flags(values: Mapping[str, object]) -> Inputs:
    """Settings as inputs, by the names of their flags."""
    return {f"--{name.replace('_', '-')}": as_json(value).decode() for name, value in values.items()}


def as_sources(root: Path, paths: Iterable[Path]) -> Inputs:
    return {path.relative_to(root).as_posix(): _file_digest(path) for path in paths}


def _file_digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    except OSError:
        return "missing"


def _as_list(value: np.ndarray | np.generic) -> Any:
    return value.tolist()


def _leads_outside(name: str) -> bool:
    return Path(name).is_absolute() or ".." in Path(name).parts
