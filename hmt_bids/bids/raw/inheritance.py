"""BIDS's inheritance principle: JSON merges downward, and the lowest table wins.

pybids is not asked, because it indexes every sidecar or none, gives up at the first byte-order mark, and
can answer with another task's events.
"""

from pathlib import Path
from typing import Any

from hmt_bids.bids.text import read_json
from hmt_bids.core.errors import BadDataError
from hmt_bids.core.notes import Note


def applicable_files(root: Path, image: Path, ending: str) -> list[Path]:
    """The files named ``...<ending>`` that describe an image, from the most general to the most specific."""
    own = _entities(image.name)
    found: list[Path] = []
    for folder in reversed(image.relative_to(root).parents):
        level = [
            path
            for path in (root / folder).glob(f"*{ending}")
            if path.name.rpartition("_")[2] == ending and _entities(path.name) <= own
        ]
        found += sorted(level, key=lambda path: (len(_entities(path.name)), path.name))
    return found


def suffix_of(image: Path) -> str:
    return image.name.rpartition("_")[2].partition(".")[0]


def read_metadata(root: Path, image: Path, warnings: list[Note]) -> dict[str, Any]:
    """An image's sidecars, merged. A null counts as absent."""
    merged: dict[str, Any] = {}
    suffix = (
        "bold" if suffix_of(image).lower() == "bold" else suffix_of(image)
    )  # a misnamed run is refused by name
    for path in applicable_files(root, image, f"{suffix}.json"):
        merged |= {key.strip(): value for key, value in read_json(path, warnings).items()}
    return {key: value for key, value in merged.items() if value is not None}


def find_events(root: Path, image: Path) -> Path | None:
    """The one events file of a BOLD image, if it has any."""
    found = applicable_files(root, image, "events.tsv")
    if not found:
        return None
    best = found[-1]
    for rival in found[:-1]:
        if rival.parent == best.parent and not _entities(rival.name) < _entities(best.name):
            raise BadDataError(
                f"{image}: both {rival.name} and {best.name} in {best.parent} describe its events. "
                "Expected one. Remove or rename the other."
            )
    return best


def _entities(name: str) -> set[tuple[str, str]]:
    """A name's key-value pairs. ``run-1`` is ``run-01``, and a stray part such as ``.`` matches nothing."""
    pairs = (part.partition("-")[::2] for part in name.split("_")[:-1])
    return {(key, value.lstrip("0") if key in ("run", "echo") else value) for key, value in pairs}
