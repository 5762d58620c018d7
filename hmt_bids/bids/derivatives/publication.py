"""Files that appear together or not at all, and never at the cost of an earlier result.

A unit of work writes its drafts into a hidden folder, and moves them to their final names when it has finished.
An earlier file is either replaced by one of its own name, or stays, or is set aside. None is removed.
"""

import logging
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from os.path import lexists
from pathlib import Path
from typing import Any

import msgspec

from hmt_bids.bids.derivatives import locks
from hmt_bids.bids.derivatives.atomic import atomic, explained_write_errors
from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.derivatives.names import Output, sidecar_of
from hmt_bids.bids.derivatives.records import Inputs, Part, Record, as_json, encode_record, record_path
from hmt_bids.bids.derivatives.units import Unit
from hmt_bids.core.errors import CannotWriteError

_LOG = logging.getLogger("hmt_bids")
#: It has a level of its own, so that the names of files reach the log from workers too.
_FILES_LOG = _LOG.getChild("files")
_FILES_LOG.setLevel(logging.DEBUG)

_RECORD = "record.json"

#: Gives the reason why an earlier part must go, if it must.
Judge = Callable[[Part], str | None]


@dataclass(eq=False)
class Draft:
    """A part that is being written."""

    part: Part
    hidden: Path  # is laid out like the output folder
    folder: Path  # of the part's files, from the output folder
    stem: str
    facts: object = None
    _handed_out: set[Path] = field(default_factory=set)

    def path(
        self, output: Output, *, stem: str | None = None, folder: Path | None = None, **fields: Any
    ) -> Path:
        """Where to write a file, by default with the draft's own stem and folder. It must then be written."""
        return self.file((folder or self.folder) / output.file_name(stem or self.stem, **fields))

    def file(self, relative: Path) -> Path:
        """The same for any path from the output folder. A sidecar that is written beside it comes along."""
        self._handed_out.add(self.hidden / relative)
        return self.hidden / relative

    def finished(self, command: str | None) -> Part:
        paths = self._handed_out | set(filter(Path.exists, map(sidecar_of, self._handed_out)))
        files = {path.relative_to(self.hidden).as_posix(): path.stat().st_size for path in sorted(paths)}
        return replace(
            self.part, files=files, facts=msgspec.json.decode(as_json(self.facts)), command=command
        )


@dataclass(eq=False)
class Publication:
    output: OutputFolder
    unit: Unit
    hidden: Path
    _drafts: list[Draft] = field(default_factory=list)

    def record(self) -> Record:
        return Record.read(self.output.root, self.unit)

    def draft(self, part: Part, folder: Path, stem: str) -> Draft:
        self._drafts.append(Draft(part, self.hidden, folder, stem))
        return self._drafts[-1]

    def locate(self, relative: Path) -> Path:
        """A file as it will be published: its draft, or else the one that is there."""
        return self.hidden / relative if (self.hidden / relative).exists() else self.output.root / relative

    @contextmanager
    def ahead(self, relative: Path) -> Iterator[Path]:
        """Where to write a file that is its own record, and takes its final name when the block ends."""
        yield self.hidden / relative
        final = self.output.root / relative
        with explained_write_errors(final):
            final.parent.mkdir(parents=True, exist_ok=True)
            (self.hidden / relative).replace(final)

    def outcome(self, judge: Judge | None = None, now: Inputs | None = None) -> tuple[list[Part], list[Part]]:
        """The earlier parts that would stay if it were published now, and the new ones."""
        record, new = self.record(), self._finished()
        leaving = _leaving(record, new, now or {}, judge)
        return [part for part in record.parts if part.key not in leaving], new

    def publish(
        self, judge: Judge | None = None, now: Inputs | None = None, keep_replaced: bool = False
    ) -> None:
        """Give every drafted file its final name, and set aside what that outdates.

        ``now`` has the present value of further inputs. With ``keep_replaced``, a part that was made from anything
        else is set aside whole, even where new files take its names.
        """
        root, new = self.output.root, self._finished()
        names = [name for part in new for name in part.files]
        with explained_write_errors(root), locks.brief_lock(root / f".{self.unit.name}.publishing"):
            record = self.record()
            leaving = _leaving(record, new, now or {}, judge)
            kept = [part for part in record.parts if part.key not in leaving]
            # The last first, so that a page goes before the results that it shows.
            gone = [part for part in reversed(record.parts) if part.key in leaving]
            aside = {
                part.key: [name for name in _not_replaced(part, new, keep_replaced) if lexists(root / name)]
                for part in gone
            }
            moves = [(root / name, self.output.superseded / name) for each in aside.values() for name in each]
            moves += [(self.hidden / name, root / name) for name in names]
            moves.append((self.hidden / _RECORD, record_path(root, self.unit)))

            # All that needs disk space comes first. A kill during the moves leaves a record that says so.
            (self.hidden / _RECORD).write_bytes(encode_record([*kept, *new]))
            for _, target in moves:
                target.parent.mkdir(parents=True, exist_ok=True)
            touched = {name: size for part in (*gone, *new) for name, size in part.files.items()}
            with atomic(record_path(root, self.unit)) as temporary:
                unfinished = Part("", "half-replaced results", files=touched, interrupted=True)
                temporary.write_bytes(encode_record([*kept, unfinished]))
            self._log_set_aside(aside, leaving)
            _move(moves)

    def _finished(self) -> list[Part]:
        try:
            # Writers make the folders that they need, so one that was removed comes back with part of its files.
            (self.hidden / _RECORD).stat()
            return [draft.finished(self.output.command) for draft in self._drafts]
        except FileNotFoundError:
            raise CannotWriteError(
                f"Unfinished files of {self.unit.name} were removed from {self.output.root} by something else, so "
                "none was published. Run the command again."
            ) from None

    def _log_set_aside(
        self, aside: dict[tuple[str, str], list[str]], reasons: dict[tuple[str, str], str]
    ) -> None:
        by_reason: dict[str, list[str]] = {}
        for (stage, name), files in reversed(aside.items()):
            if files:
                by_reason.setdefault(reasons[stage, name], []).append(f"{name} ({stage})" if stage else name)
            for file in files:
                _FILES_LOG.debug("Set aside: %s", file)
        for reason, parts in by_reason.items():
            _LOG.warning(
                "%s: set aside in %s, since %s: %s.",
                self.unit.name,
                self.output.superseded,
                reason,
                "; ".join(parts),
            )


@contextmanager
def publishing(output: OutputFolder, unit: Unit) -> Iterator[Publication]:
    """Nothing reaches the output folder unless the block calls ``publish``.

    A job waits until any other has closed the unit. Where locks do not reach between nodes, both do the work, and
    the last to publish wins.
    """
    root = output.root
    with ExitStack() as held:
        with explained_write_errors(root):
            exclusive = held.enter_context(locks.process_lock(root / f".{unit.name}.lock"))
            for other in root.glob(f".{unit.name}.partial-*"):
                if locks.is_abandoned(other, exclusive):
                    shutil.rmtree(other, ignore_errors=True)
            hidden = root / f".{unit.name}.partial-{locks.owner()}-{uuid.uuid4().hex[:8]}"
            held.callback(shutil.rmtree, hidden, ignore_errors=True)
            hidden.mkdir()
            (hidden / _RECORD).touch()
        yield Publication(output, unit, hidden)


def set_aside_outdated(output: OutputFolder, unit: Unit, now: Inputs, judge: Judge | None = None) -> None:
    """Of a unit that the command does not make again."""
    record = Record.read(output.root, unit)
    if any(part.contradictions(now) or (judge and judge(part)) for part in record.parts):
        with publishing(output, unit) as publication:
            publication.publish(judge, now)


def by_sources(root: Path, subjects: Sequence[str] | None = None) -> Judge:
    """A part must go once a result that it was made from has changed: of any subject, or of some."""
    return lambda part: "the results behind them changed" if part.has_other_sources(root, subjects) else None


def remove_abandoned(root: Path) -> None:
    """The hidden folders and locks of jobs that have died on this node."""
    for hidden in root.glob(".*.partial-*"):
        name = hidden.name.rpartition(".partial-")[0]
        with suppress(OSError), locks.process_lock(root / f"{name}.lock", wait=False) as exclusive:
            if exclusive and locks.is_abandoned(hidden, exclusive):
                shutil.rmtree(hidden)
                (root / f"{name}.publishing").rmdir()


def _leaving(
    record: Record, new: Sequence[Part], now: Inputs, judge: Judge | None
) -> dict[tuple[str, str], str]:
    reasons = record.leaving(new, now)
    for part in record.parts:
        if judge and part.key not in reasons and (reason := judge(part)):
            reasons[part.key] = reason
    return reasons


def _not_replaced(part: Part, new: Sequence[Part], keep_replaced: bool) -> Iterable[str]:
    if keep_replaced:
        new = [each for each in new if each.key == part.key and not part.changes_in(each)]
    names = {name for each in new for name in each.files}
    return [name for name in part.files if name not in names]


def _move(moves: list[tuple[Path, Path]]) -> None:
    """In their order. Ctrl-C or SIGTERM takes effect after the last."""
    for number, (source, target) in enumerate(moves):
        try:
            source.replace(target)
        except KeyboardInterrupt:
            _move(moves[number if lexists(source) else number + 1 :])
            raise
