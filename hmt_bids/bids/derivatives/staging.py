"""Files that appear together or not at all.

A unit of work (a run, a subject's anatomy, the group's maps) writes into a hidden folder and moves
everything to its final name when it has finished. A record under ``logs/records/`` lists what it published,
so that a rerun can tell whether the unit is up to date, and a redo can remove what it no longer makes.
"""

import errno
import hashlib
import json
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hmt_bids import __version__
from hmt_bids.bids.derivatives import locks
from hmt_bids.bids.derivatives.names import Output
from hmt_bids.core.errors import CannotWriteError

_RECORD = "record.json"
_REMEDIES = {
    errno.ENOSPC: "Free some space on that disk",
    errno.EDQUOT: "Free some space, or ask for a larger quota",
    errno.EFBIG: "Raise the limit on file size (ulimit -f)",
    errno.EROFS: "Mount the output folder writable",
}


@contextmanager
def explained_write_errors(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write at ``path`` into an error that gives the remedy."""
    try:
        yield
    except OSError as error:
        remedy = _REMEDIES.get(error.errno or 0, "Choose an output folder that you can write to")
        final = Path(*(part for part in path.parts if ".partial-" not in part))
        raise CannotWriteError(
            f"Cannot write {final}: {error.strerror or error}. {remedy}, and run the command again: "
            "what was finished is kept."
        ) from error


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary path with the same extension, which takes the name ``path`` if the block succeeds."""
    temporary = path.with_name(f".{uuid.uuid4().hex[:8]}.partial{''.join(path.suffixes)}")
    with explained_write_errors(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


@dataclass(frozen=True)
class Stage:
    """The hidden folder of one unit of work, laid out like the output folder."""

    output_dir: Path
    folder: Path  # of the unit's files, relative to the output folder
    stem: str
    key: str
    root: Path
    _handed_out: set[Path] = field(default_factory=set)

    def path(
        self, output: Output, *, stem: str | None = None, folder: Path | None = None, **fields: Any
    ) -> Path:
        """Where to write a file, by default with the unit's own stem and folder. It must then be written."""
        path = self.root / (folder or self.folder) / output.file_name(stem or self.stem, **fields)
        self._handed_out.add(path)
        return path

    def publish(self, fingerprint: str = "", command: str | None = None) -> list[Path]:
        """Give every staged file its final name, and remove what only an earlier pass made."""
        record, finished_record = _record_path(self.output_dir, self.key), self.root / _RECORD
        staged = sorted(path for path in self.root.rglob("*") if path.is_file() and path != finished_record)
        # Writers make the folders that they need, so a stage that was removed comes back with part of its files.
        if not finished_record.exists() or not self._handed_out <= set(staged):
            raise CannotWriteError(
                f"Unfinished files of {self.key} were removed from {self.output_dir} by something else, so none "
                "was published. Run the command again."
            )
        sizes = {path.relative_to(self.root).as_posix(): path.stat().st_size for path in staged}
        with (
            explained_write_errors(self.output_dir / self.folder),
            locks.brief_lock(self.output_dir / f".{self.key}.publishing"),
        ):
            # All that needs disk space comes first. A kill during the moves leaves a record that is up to
            # date with nothing, and still names every file.
            earlier = _read_record(self.output_dir, self.key)["Files"]
            finished = {"Fingerprint": fingerprint, "Command": command, "Files": sizes}
            finished_record.write_text(json.dumps(finished, indent=1))
            for name in sizes:
                (self.output_dir / name).parent.mkdir(parents=True, exist_ok=True)
            with atomic(record) as temporary:
                temporary.write_text(json.dumps({"Fingerprint": None, "Files": earlier | sizes}))
            for name in earlier.keys() - sizes.keys():
                (self.output_dir / name).unlink(missing_ok=True)
            for name in sizes:
                (self.root / name).replace(self.output_dir / name)
            finished_record.replace(record)
        return [self.output_dir / name for name in sizes]


@contextmanager
def staging(output_dir: Path, folder: Path | str, stem: str, key: str | None = None) -> Iterator[Stage]:
    """Open a stage. Nothing reaches the output folder unless the block calls ``publish``.

    ``key`` names the unit of work and defaults to ``stem``. A job that opens a key waits until any other job
    has closed it. Where locks do not reach between nodes, both do the work, and the last to publish wins.
    """
    key = key or stem
    with ExitStack() as held:
        with explained_write_errors(output_dir):
            exclusive = held.enter_context(locks.process_lock(output_dir / f".{key}.lock"))
            for other in output_dir.glob(f".{key}.partial-*"):
                if locks.is_abandoned(other, exclusive):
                    shutil.rmtree(other, ignore_errors=True)
            root = output_dir / f".{key}.partial-{locks.owner()}-{uuid.uuid4().hex[:8]}"
            held.callback(shutil.rmtree, root, ignore_errors=True)
            (root / folder).mkdir(parents=True)
            (root / _RECORD).touch()
        yield Stage(output_dir, Path(folder), stem, key, root)


def fingerprint_of(files: Iterable[Path], *more: object) -> str:
    """Changes with the version, a file's name, size or time, and the ``repr`` of all the rest."""
    stamps = [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in files]
    return hashlib.sha256(repr((__version__, stamps, *more)).encode()).hexdigest()


def is_current(output_dir: Path, key: str, fingerprint: str) -> bool:
    """Whether the unit was published with this fingerprint, and all its files are still there and whole."""
    record = _read_record(output_dir, key)
    try:
        return record["Fingerprint"] == fingerprint and all(
            (output_dir / name).stat().st_size == size for name, size in record["Files"].items()
        )
    except OSError:
        return False


def was_interrupted(output_dir: Path, key: str) -> bool:
    """While its files were being replaced, so that they may be of two passes."""
    record = _read_record(output_dir, key)
    return bool(record["Files"]) and record["Fingerprint"] is None


def altered_files(output_dir: Path, key: str, endings: tuple[str, ...]) -> list[str]:
    """Those of a unit's files with these endings that are missing, or of another size than was written."""
    paths = {
        output_dir / name: size
        for name, size in _read_record(output_dir, key)["Files"].items()
        if name.endswith(endings)
    }
    return [path.name for path, size in paths.items() if not path.exists() or path.stat().st_size != size]


def remove_abandoned(output_dir: Path) -> None:
    """The hidden folders and locks of jobs that have died on this node."""
    for stage in output_dir.glob(".*.partial-*"):
        key = stage.name.rpartition(".partial-")[0]
        with suppress(OSError), locks.process_lock(output_dir / f"{key}.lock", wait=False) as exclusive:
            if exclusive and locks.is_abandoned(stage, exclusive):
                shutil.rmtree(stage)
                (output_dir / f"{key}.publishing").rmdir()


def recorded_command(output_dir: Path, key: str) -> str | None:
    """The command that published the unit. It is kept with the logs, so that the results do not depend on it."""
    return _read_record(output_dir, key)["Command"]


def _record_path(output_dir: Path, key: str) -> Path:
    return output_dir / "logs" / "records" / f"{key}.json"


def _read_record(output_dir: Path, key: str) -> dict[str, Any]:
    try:
        record = json.loads(_record_path(output_dir, key).read_text())
        # The names are used to delete files, so a damaged record must not point outside the output folder.
        inside = {
            name: size
            for name, size in record["Files"].items()
            if not Path(name).is_absolute() and ".." not in Path(name).parts
        }
        return {"Fingerprint": record["Fingerprint"], "Command": record.get("Command"), "Files": inside}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {"Fingerprint": None, "Command": None, "Files": {}}
