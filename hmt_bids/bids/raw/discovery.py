"""Find a subject's BOLD runs and T1w by their names. No image is opened here."""

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from hmt_bids.bids.raw.selection import Selection
from hmt_bids.bids.text import read_json, read_text
from hmt_bids.core.errors import BadDataError, HmtError, NotBidsError
from hmt_bids.runtime import aside

#: The key that marks the hand-over's mirror, and each run in it.
HANDED_OVER = "CorrectedByHmtBids"
#: Looser than BIDS, so that a run with a dot in a label or a capital in its suffix is refused and not missed.
_IMAGE = re.compile(r"_((?i:bold)|T1w|UNIT1)((?i:\.nii(?:\.gz)?))$")
#: What is valid for sure. The validator takes a quarter of a second to load.
_USUAL_NAME = re.compile(
    r"(sub-L)/(?:(ses-L)/)?func/\1(?(2)_\2)_task-L(_acq-L)?(_dir-L)?(_run-[0-9]+)?(_echo-[0-9]+)?_bold\.nii(\.gz)?".replace(
        "L", "[0-9a-zA-Z]+"
    )
)


@dataclass(frozen=True)
class Source:
    """The files of one run, not yet checked."""

    bolds: tuple[Path, ...]  # one per echo, in the order of their numbers
    entities: dict[str, str]  # of the first, under pybids' names

    @property
    def stem(self) -> str:
        return without_echo(stem_of(self.bolds[0])) if len(self.bolds) > 1 else stem_of(self.bolds[0])


@dataclass(frozen=True)
class SubjectFiles:
    sources: tuple[Source, ...]
    t1ws: tuple[Path, ...]  # the best first
    phase_images: tuple[Path, ...]  # selected, but not magnitude


def stem_of(bold: Path) -> str:
    return _IMAGE.sub("", bold.name)


def without_echo(name: str) -> str:
    return re.sub(r"_echo-\d+", "", name)


def files_of(subject_folder: Path, datatype: str) -> list[Path]:
    """In every session."""
    return sorted(
        [*subject_folder.glob(f"{datatype}/sub-*"), *subject_folder.glob(f"ses-*/{datatype}/sub-*")]
    )


def scan_of(stem: str) -> str:
    """What the stems of all the files that were made from one acquisition have in common."""
    return re.sub(r"_run-0+(?=\d)", "_run-", re.sub(r"_(rec|echo|part)-[^_]+", "", stem))


def count_scans(root: Path, subject: str, task: str) -> int:
    """Whether they are selected or not."""
    paths = files_of(root / f"sub-{subject}", "func")
    return len(
        {
            scan_of(stem_of(path))
            for path in paths
            if f"_task-{task}_" in path.name and _IMAGE.search(path.name)
        }
    )


def check_dataset(root: Path, validate: bool) -> None:
    if not root.is_dir():
        raise NotBidsError(f"{root}: is not a folder. Give the folder that holds the sub-* folders.")
    path = root / "dataset_description.json"
    anyway = "--skip-bids-validation goes on regardless."
    try:
        description = read_json(path)
    except HmtError as error:
        if not validate:
            return
        raise NotBidsError(f"{root} is not a BIDS data set. {error} {anyway}") from None
    if HANDED_OVER in description:
        raise NotBidsError(
            f"{root}: holds runs that were corrected for fMRIPrep already. Give the raw data set."
        )
    if validate and description.get("DatasetType", "raw") != "raw":
        raise NotBidsError(
            f'{path}: DatasetType is "{description["DatasetType"]}". Give the raw data set. {anyway}'
        )


def list_subjects(root: Path) -> list[str]:
    return sorted(path.name.removeprefix("sub-") for path in root.glob("sub-*") if path.is_dir())


def is_in_bidsignore(root: Path, relative: Path) -> bool:
    if not (root / ".bidsignore").is_file():
        return False
    from pathspec import GitIgnoreSpec

    lines = [line.strip() for line in read_text(root / ".bidsignore", []).split("\n")]
    try:
        return GitIgnoreSpec.from_lines(lines).match_file(relative)
    except ValueError as error:
        raise BadDataError(
            f"{root / '.bidsignore'}: {error}. Expected patterns as in a .gitignore."
        ) from None


def find_subject_files(root: Path, subject: str, selection: Selection) -> SubjectFiles:
    """Index one subject's folder alone, so that the cost does not grow with the study."""
    images = aside.call(_index, root, subject)
    bolds = {
        path: entities
        for path, entities in images.items()
        if entities["suffix"] == "bold" and selection.takes_bold(entities) and not _is_ignored(root, path)
    }
    echoes = defaultdict(list)
    for path, entities in bolds.items():
        if _is_magnitude(entities):
            echoes[path.parent, without_echo(stem_of(path))].append(path)
    t1ws = [
        path
        for path, entities in images.items()
        if entities["suffix"] != "bold"
        and entities.get("datatype") == "anat"
        and _is_magnitude(entities)
        and selection.takes_t1w(entities)
    ]
    return SubjectFiles(
        sources=tuple(Source(tuple(paths), bolds[paths[0]]) for paths in echoes.values()),
        # Stable, so that equals stay in name order: the first session, then the first run.
        t1ws=tuple(sorted(t1ws, key=lambda path: ("inv" in images[path], images[path]["suffix"] != "T1w"))),
        phase_images=tuple(path for path, entities in bolds.items() if not _is_magnitude(entities)),
    )


def check_names(root: Path, source: Source, validate: bool) -> None:
    """Refuse a misnamed run aloud, where pybids' own validation would drop it in silence."""
    folders = [f"sub-{source.entities.get('subject')}"]
    if "session" in source.entities:
        folders.append(f"ses-{source.entities['session']}")
    for path in source.bolds:
        relative = path.relative_to(root)
        in_place = relative.parent == Path(*folders, "func") and path.name.startswith(
            "_".join([*folders, ""])
        )
        named = "task" in source.entities and path.name.endswith(("_bold.nii", "_bold.nii.gz"))
        if not (in_place and named):
            raise BadDataError(
                f"{path}: is misnamed or in the wrong folder. Expected "
                "sub-X/[ses-Y/]func/sub-X[_ses-Y]_task-T[_...]_bold.nii[.gz]. "
                "Rename it, or list it in .bidsignore."
            )
        if validate and not _is_valid(relative):
            raise BadDataError(
                f"{path}: is not a valid BIDS name. Expected known entities in the standard order, with "
                "labels of letters and digits. Rename it, list it in .bidsignore, or pass "
                "--skip-bids-validation."
            )
    if len({stem_of(path) for path in source.bolds}) < len(source.bolds):
        raise BadDataError(f"{source.bolds[0]}: exists both as .nii and as .nii.gz. Remove one of the two.")


def _index(root: Path, subject: str) -> dict[Path, dict[str, str]]:
    from bids import BIDSLayout, BIDSLayoutIndexer  # slow, and worker processes have no use for it

    indexer = BIDSLayoutIndexer(validate=False, index_metadata=False)
    layout = BIDSLayout(root / f"sub-{subject}", validate=False, indexer=indexer)
    images = {}
    for path in sorted(map(Path, layout.get(return_type="filename")), key=_natural_order):
        if ending := _IMAGE.search(path.name):
            # The index reads entities from the whole path, where /scratch/run-2/ gives every file a run.
            entities = layout.parse_file_entities(f"/{path.relative_to(root).as_posix()}")
            entities |= {
                "suffix": "bold" if ending[1].lower() == "bold" else ending[1],
                "extension": ending[2],
            }
            images[path] = {name: str(value) for name, value in entities.items()}
    return images


def _natural_order(path: Path) -> list[str]:
    return [part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", str(path))]


def _is_magnitude(entities: dict[str, str]) -> bool:
    return entities.get("part", "mag") == "mag"


def _is_valid(relative: Path) -> bool:
    return bool(_USUAL_NAME.fullmatch(relative.as_posix())) or aside.call(_validate, relative)


def _validate(relative: Path) -> bool:
    from bids import BIDSValidator

    return bool(BIDSValidator().is_bids(f"/{relative.as_posix()}"))


def _is_ignored(root: Path, path: Path) -> bool:
    """Whether .bidsignore excuses a misnamed file. As in fMRIPrep, it does not deselect a well-named one."""
    relative = path.relative_to(root)
    return is_in_bidsignore(root, relative) and not _is_valid(relative)
