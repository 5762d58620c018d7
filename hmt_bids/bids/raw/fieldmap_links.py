"""Which field maps a run is linked to, by ``B0FieldSource`` or else ``IntendedFor``. No image is opened here."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from functools import cached_property
from os.path import lexists
from pathlib import Path
from typing import Any

from hmt_bids.bids.raw.discovery import files_of
from hmt_bids.bids.raw.inheritance import read_metadata, suffix_of
from hmt_bids.bids.raw.timing import Sidecar
from hmt_bids.core.errors import HmtError
from hmt_bids.core.notes import Code, Note, warn

#: The images of one field map.
Group = tuple[Sidecar, ...]

EPI_SUFFIXES = ("epi", "m0scan", "sbref", "bold", "dwi")
_IN_FMAP = ("epi", "m0scan")
#: The kind of field map that each suffix makes, in the order of preference.
KINDS = dict.fromkeys(EPI_SUFFIXES, "pepolar") | {
    "phasediff": "phasediff",
    "phase1": "phases",
    "phase2": "phases",
    "fieldmap": "fieldmap",
}
_MAGNITUDES = ("magnitude", "magnitude1", "magnitude2")
_EXTENSION = re.compile(r"\.nii(\.gz)?$")


class SubjectFieldmaps:
    """A subject's candidates, read once for all its runs."""

    def __init__(self, root: Path, subject: str) -> None:
        self._root, self._folder = root, root / f"sub-{subject}"
        #: Why a field map's sidecar cannot be read, by its image.
        self.unreadable: dict[Path, HmtError] = {}
        self._in_fmap = self._read("fmap", (*_IN_FMAP, *list(KINDS)[len(EPI_SUFFIXES) :], *_MAGNITUDES))

    def linked(self, run: Sidecar, echoes: Iterable[Path], warnings: list[Note]) -> list[Group]:
        """The best first: of the run's session, then with the nearest shim, then by kind, then by name."""
        groups = self._by_identifier(run, warnings) or self._by_intention(set(map(_bare, echoes)))
        nearby = [
            each for each in self._in_fmap if _session(each.image) in (_session(run.image), self._folder)
        ]
        for each in nearby:
            for entry in listed(each.fields.get("IntendedFor")):
                if not any(lexists(f"{self._target(entry)}{ending}") for ending in (".nii", ".nii.gz")):
                    warn(
                        warnings,
                        Code.FIELDMAP_LINK,
                        f"The IntendedFor of {each.image.name} names {entry}, which does not exist.",
                    )
        if self._in_fmap and not groups:
            warn(
                warnings,
                Code.FIELDMAP_LINK,
                f"{self._folder.name} has field maps, but none is linked to this run, so its distortion is not "
                "corrected. Link one by B0FieldSource or IntendedFor, or pass --ignore fieldmaps.",
            )

        def rank(group: Group) -> tuple[bool, float, int, str]:
            kind = list(KINDS.values()).index(kind_of(group) or "fieldmap")
            return (
                _session(group[0].image) != _session(run.image),
                shim_distance(run, group),
                kind,
                group[0].image.name,
            )

        return sorted(groups, key=rank)

    @cached_property
    def _elsewhere(self) -> list[Sidecar]:
        """What can be half of a pair outside ``fmap``."""
        return [each for datatype in ("func", "dwi", "perf") for each in self._read(datatype, EPI_SUFFIXES)]

    def _read(self, datatype: str, suffixes: tuple[str, ...]) -> list[Sidecar]:
        found = []
        for path in files_of(self._folder, datatype):
            magnitude = "_part-" not in path.name or "_part-mag_" in path.name
            if _EXTENSION.search(path.name) and suffix_of(path) in suffixes and magnitude:
                try:
                    found.append(Sidecar(path, read_metadata(self._root, path, [])))
                except HmtError as error:
                    if datatype == "fmap":
                        self.unreadable[path] = error
        return found

    def _by_identifier(self, run: Sidecar, warnings: list[Note]) -> list[Group]:
        groups = []
        for name in listed(run.fields.get("B0FieldSource")):
            members = [
                each
                for each in (*self._in_fmap, *self._elsewhere)
                if name in listed(each.fields.get("B0FieldIdentifier"))
            ]
            if not members:
                warn(
                    warnings,
                    Code.FIELDMAP_LINK,
                    f"B0FieldSource names {name!r}, which is no image's B0FieldIdentifier.",
                )
            # Data sets often use one identifier in every session.
            groups += _grouped(
                [each for each in members if suffix_of(each.image) in EPI_SUFFIXES],
                lambda each: _session(each.image),
            )
            groups += self._gradient_echoes(members)
        return groups

    def _by_intention(self, runs: set[Path]) -> list[Group]:
        members = [
            each
            for each in self._in_fmap
            if runs & set(map(self._target, listed(each.fields.get("IntendedFor"))))
        ]
        groups = []
        for images in _grouped(
            [each for each in members if suffix_of(each.image) in _IN_FMAP], lambda each: each.image.parent
        ):
            by_name = _grouped(images, lambda each: re.sub(r"_dir-[^_]+", "", _stem(each.image)))
            # Some name their two directions by acq- or run- instead.
            groups += [group for group in by_name if len(group) > 1] or [self._with_sbref(images, runs)]
        return groups + self._gradient_echoes(members)

    def _with_sbref(self, images: Group, runs: set[Path]) -> Group:
        """A lone image that is intended for the run's sbref too is paired with that, as in fMRIPrep."""
        if len(images) > 1:
            return images
        named = set(map(self._target, listed(images[0].fields.get("IntendedFor"))))
        wanted = named & {run.with_name(f"{_stem(run)}_sbref") for run in runs}
        found = [each for each in self._elsewhere if _bare(each.image) in wanted] if wanted else []
        return (*images, *[each for each in found if "PhaseEncodingDirection" in each.fields][:1])

    def _gradient_echoes(self, members: list[Sidecar]) -> list[Group]:
        """Whole sets by their names, since the link is often in the sidecar of one image alone."""
        others = [each for each in self._in_fmap if suffix_of(each.image) not in _IN_FMAP]
        return [
            group
            for group in _grouped(others, lambda each: _stem(each.image))
            if any(each in members for each in group)
        ]

    def _target(self, entry: str) -> Path:
        return intended_target(self._root, self._folder, entry)


def intended_target(root: Path, subject_folder: Path, entry: str) -> Path:
    """Without extension, from a BIDS URI, or a path from the subject's folder or from the data set's."""
    path = _bare(Path(re.sub(r"^bids:[^:]*:", "", entry.strip()).replace("\\", "/").lstrip("/")))
    return (
        root if path.parts and path.parts[0].startswith("sub-") and path.parent.name else subject_folder
    ) / path


def kind_of(group: Group) -> str | None:
    """None for magnitudes alone."""
    suffixes = {suffix_of(each.image) for each in group}
    return next((kind for suffix, kind in KINDS.items() if suffix in suffixes), None)


def _grouped(images: Iterable[Sidecar], key: Callable[[Sidecar], Hashable]) -> list[Group]:
    groups = defaultdict(list)
    for image in images:
        groups[key(image)].append(image)
    return [tuple(group) for group in groups.values()]


def listed(value: Any) -> list[str]:
    return [str(item) for item in (value if isinstance(value, list) else [value]) if item not in (None, "")]


def _bare(path: Path) -> Path:
    return Path(_EXTENSION.sub("", str(path)))


def _stem(image: Path) -> str:
    return image.name.rpartition("_")[0]


def _session(image: Path) -> Path:
    return image.parent.parent


def shim_distance(run: Sidecar, group: Group) -> float:
    try:
        return min(
            math.dist(run.fields["ShimSetting"], each.fields["ShimSetting"])
            for each in group
            if "ShimSetting" in each.fields
        )
    except (KeyError, TypeError, ValueError):
        return math.inf
