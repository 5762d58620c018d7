"""``--exclude`` and ``--include``: the subjects, sessions and runs on which the user has the last word."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from hmt_bids.bids.derivatives.names import Output, entities_of
from hmt_bids.bids.raw.discovery import files_of
from hmt_bids.bids.text import read_text
from hmt_bids.core.errors import UsageError

_WHOLE = "bold"
_HEADINGS = ("name", "participant_id")


@dataclass(frozen=True)
class Overrides:
    """A run that both name is included."""

    exclude: tuple[str, ...] = ()
    include: tuple[str, ...] = ()

    @classmethod
    def read(cls, exclude: Sequence[str], include: Sequence[str], folders: Sequence[Path]) -> "Overrides":
        """From the flags' words. A name that matches nothing in these data sets is a slip, and is refused."""
        overrides = cls(_read_names(exclude), _read_names(include))
        for flag, names in (("--exclude", overrides.exclude), ("--include", overrides.include)):
            for name in names:
                subject = entities_of(name).get("sub")
                if not any(_is_named(stem, [name]) for stem in _stems(folders, subject)):
                    raise UsageError(
                        f"{flag} {name}: is no file, and matches no run. Expected the start of a run's name, as "
                        "in sub-01 or sub-01_task-rest_run-2."
                    )
        return overrides

    def excludes(self, stem: str) -> bool:
        return _is_named(stem, self.exclude) and not self.includes(stem)

    def includes(self, stem: str) -> bool:
        return _is_named(stem, self.include)


def _read_names(words: Sequence[str]) -> tuple[str, ...]:
    """From themselves, or from files with one on each line. Of a table, the first column is read."""
    names = []
    for word in words:
        if Path(word).is_file() and not re.search(r"\.(nii|gz|json)$", word):
            lines = (
                line.partition("#")[0].partition("\t")[0] for line in read_text(Path(word), []).splitlines()
            )
            names += [
                name for line in lines for name in line.replace(",", " ").split() if name not in _HEADINGS
            ]
        else:
            names.append(word)
    return tuple(dict.fromkeys(re.sub(r"\..*$|_$", "", Path(name).name) for name in names))


def name_for(stem: str, others: Iterable[str]) -> str:
    """The plainest that takes this run, and none of the others."""
    return f"{stem}_{_WHOLE}" if any(other != stem and _is_named(other, [stem]) for other in others) else stem


def _is_named(stem: str, names: Iterable[str]) -> bool:
    """Whole entities are compared, so that ``sub-1`` is not ``sub-10``. A file's whole name takes that run alone."""
    return any(
        _entities(name) == _entities(stem)
        if name.endswith(f"_{_WHOLE}")
        else _entities(name) <= _entities(stem)
        for name in names
    )


def _entities(name: str) -> set[str]:
    """Without the echo, since a run's echoes go together."""
    return set(re.sub(rf"_echo-\d+|_{_WHOLE}(\..*)?$", "", name).split("_"))


def _stems(folders: Sequence[Path], subject: str | None) -> Iterator[str]:
    """Of the subjects, and of the files of their runs. A subject whose runs all failed still has a page."""
    for folder in folders:
        for path in folder.glob("sub-*"):
            if subject in (None, path.stem.removeprefix("sub-")):
                yield path.stem
                yield from (
                    file.name.removesuffix(Output.QUALITY.file_name("")) for file in files_of(path, "func")
                )
