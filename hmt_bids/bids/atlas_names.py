"""The table that names an atlas's regions: finding it, and reading it."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from hmt_bids.bids.derivatives.names import entities_of
from hmt_bids.bids.raw.tables import numbers, read_rows, texts
from hmt_bids.core.errors import BadDataError

_NO_NAME = ("", "n/a")
#: What the tables of FreeSurfer, FSL, ITK-SNAP and others call the label 0.
_BACKGROUND = re.compile(
    r"background|unknown|un(label+ed|assigned|defined|classified)|clear.?label|medial.?wall|outside|exterior|empty"
    r"|\b(no[nt]?|none|null|nan|na|air|void|bg|zero)(\b|_)|^[\W0]*$",
    re.IGNORECASE,
)


def find_table(image: Path) -> Path | None:
    """The one of the same name, or else the nearest that it inherits, as in TemplateFlow and XCP-D.

    TemplateFlow keeps some atlases' names with only one of their templates.
    """
    stem = image.name.removesuffix(".gz").removesuffix(".nii")
    if (beside := image.with_name(f"{stem}.tsv")).exists():
        return beside
    own, suffix = entities_of(image.name), stem.rpartition("_")[2]
    template = next((each for each in image.parents[:2] if each.name == f"tpl-{own.get('tpl')}"), None)
    folders = [image.parent, *([template, *sorted(template.parent.glob("tpl-*/"))] if template else [])]
    # Without these, a table would be another atlas's.
    identity = {key for key in ("atlas", "seg") if key in own} or own.keys() - {"res", "space"}

    def describes(table: Path) -> bool:
        entities = entities_of(table.name)
        shared = {key: value for key, value in entities.items() if not (template and key == "tpl")}
        return (
            _words(table) == _words(image) and identity <= entities.keys() and shared.items() <= own.items()
        )

    for folder in folders:
        if tables := sorted(filter(describes, folder.glob(f"*{suffix}.tsv"))):
            return max(tables, key=lambda table: len(entities_of(table.name)))
    return None


def read_names(path: Path, present: list[int]) -> dict[int, str]:
    """In the order of the labels. ``present`` are those of the image."""
    rows = read_rows(path, ("index", "name"), ("index", "name"), [])
    column = next((each for each in ("name", "label") if rows and each in rows[0][1]), None)
    if column is None:
        raise BadDataError(
            f"{path}: has no names. Expected the columns index and name, as in a BIDS dseg.tsv."
        )
    indices = numbers(path, rows, "index")
    if (indices != np.rint(indices)).any() or len(set(indices)) < len(indices):
        raise BadDataError(
            f"{path}: has an index that is missing, repeated or not whole. Give each region its own."
        )
    given = dict(sorted(zip(map(int, indices), texts(rows, column), strict=True)))
    if unnamed := [label for label in present if label not in given]:
        raise BadDataError(
            f"{path}: has no row for the label {unnamed[0]} of the image. Its index must hold the image's values, "
            "and not count from 0."
        )
    if 0 in given and given[0].lower() not in _NO_NAME and not _BACKGROUND.search(given[0]):
        raise BadDataError(
            f"{path}: row 0 has a region's name, {given[0]!r}, but 0 is the image's background. So the table probably "
            "counts from 0, and each region would get the next one's name. Add 1 to its index, or remove that row."
        )
    names = {
        label: f"region{label}" if name.lower() in _NO_NAME else name
        for label, name in given.items()
        if label > 0
    }
    counts = Counter(names.values())
    return {label: name if counts[name] == 1 else f"{name}_{label}" for label, name in names.items()}


def _words(path: Path) -> list[str]:
    """The parts of its name that are no entities."""
    return [part for part in path.name.partition(".")[0].split("_") if "-" not in part]
