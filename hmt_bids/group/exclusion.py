"""``--exclude``: the subjects, sessions and runs that the group level leaves out."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from hmt_bids.bids.text import read_text
from hmt_bids.core.errors import UsageError

_HEADINGS = ("name", "participant_id")


def read_exclusions(words: Sequence[str]) -> list[str]:
    """Names, from themselves or from files with one on each line. Of a table, the first column is read."""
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
    return list(dict.fromkeys(re.sub(r"(_bold)?(\..*)?$|_$", "", Path(name).name) for name in names))


def is_excluded(stem: str, names: Iterable[str]) -> bool:
    """Whole entities are compared, so that ``sub-1`` is not ``sub-10``."""
    return any(set(name.split("_")) <= set(stem.split("_")) for name in names)


def check_exclusions(names: Sequence[str], stems: Sequence[str]) -> None:
    """A name that matches nothing is a slip, which would leave a run in."""
    parts = [set(stem.split("_")) for stem in stems]
    if unknown := [name for name in names if not any(set(name.split("_")) <= each for each in parts)]:
        raise UsageError(
            f"--exclude {unknown[0]}: is no file, and matches no run. Expected the start of a run's name, as in "
            f"{stems[0].partition('_')[0]} or {stems[0]}."
        )
