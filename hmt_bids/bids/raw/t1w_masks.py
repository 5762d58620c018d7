"""The masks that a user brings for a T1w: of a lesion, and of the brain."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from hmt_bids.bids.images import load_volume
from hmt_bids.bids.raw.discovery import files_of, stem_of
from hmt_bids.bids.raw.inheritance import suffix_of
from hmt_bids.bids.raw.runs import T1wMasks
from hmt_bids.core.errors import MaskError
from hmt_bids.core.images import Volume
from hmt_bids.core.notes import Code, Note
from hmt_bids.registration.volumes import coarsened, resampled


@dataclass(frozen=True)
class _Kind:
    name: str
    millilitres: tuple[float, float]  # the least and the most that it can hold


LESION = _Kind("lesion", (0.0, 900.0))
BRAIN = _Kind("brain", (250.0, 3000.0))
_OWN_SPACES = ("space-T1w", "space-orig", "space-native", "space-individual")
_TO_MERGED = "from-orig_to-T1w_mode-image_xfm.txt"
#: At which probabilities are stored as whole numbers.
_FULL_SCALES = (100, 255)


def find_masks(subject_folder: Path, t1w: Path, derivatives: Sequence[Path]) -> tuple[T1wMasks, list[Note]]:
    """A mask that names no session belongs to the first session that has a T1w, unless a transform leads to it."""
    in_raw = files_of(subject_folder, "anat")
    given = [files_of(folder / subject_folder.name, "anat") for folder in derivatives]
    is_first = t1w.parent == min(path.parent for path in in_raw if path == t1w or "_T1w." in path.name)
    lesions = [
        path for paths in (in_raw, *given) for path in _suited(filter(is_lesion_mask, paths), t1w, is_first)
    ]
    brain, to_merged = next(
        filter(None, (_brain_mask(paths, t1w, is_first) for paths in given)), (None, None)
    )

    problems = []
    if lesions:
        unused = [
            path for path in lesions[1:] if _other_entities(path, t1w) != _other_entities(lesions[0], t1w)
        ]
        problems += [
            f"{path.name} is not used, since {lesions[0].name} is. Join the two." for path in unused[:1]
        ]
    elif unused := [path for path in chain(in_raw, *given) if _may_be_a_lesion(path)]:
        expected = f"{stem_of(t1w)}_label-lesion_roi.nii.gz"
        problems.append(f"{unused[0].name} is not used: the lesion mask of {t1w.name} would be {expected}.")
    if derivatives and not brain and not (lesions and lesions[0] not in in_raw):
        problems.append(f"--derivatives has no desc-brain_mask for {t1w.name}, so the mask was estimated.")
    return T1wMasks(next(iter(lesions), None), brain, to_merged), [
        Note(Code.MASK_NOT_FOUND, text) for text in problems
    ]


def is_lesion_mask(path: Path) -> bool:
    """fMRIPrep takes any ``anat/*_roi`` for one."""
    suffix = suffix_of(path)
    return _is_image(path) and (suffix == "roi" or (suffix == "mask" and "_label-lesion_" in path.name))


def _may_be_a_lesion(path: Path) -> bool:
    return is_lesion_mask(path) or (_is_image(path) and "lesion" in path.name.lower())


def _is_image(path: Path) -> bool:
    return path.name.endswith((".nii", ".nii.gz"))


def _brain_mask(paths: Sequence[Path], t1w: Path, is_first: bool) -> tuple[Path, Path | None] | None:
    """With the transform from the T1w to the mask's frame, if there is one."""
    to_merged = next((path for path in paths if path.name == f"{stem_of(t1w)}_{_TO_MERGED}"), None)
    masks = [path for path in paths if _is_image(path) and suffix_of(path) == "mask"]
    masks = [path for path in masks if _other_entities(path, t1w) == {"desc-brain"}]
    suited = _suited(masks, t1w, is_first or bool(to_merged))
    return (suited[0], to_merged) if suited else None


def _entities(path: Path) -> set[str]:
    return set(path.name.split("_")[:-1])


def _other_entities(path: Path, t1w: Path) -> set[str]:
    return _entities(path) - _entities(t1w) - set(_OWN_SPACES)


def _suited(paths: Iterable[Path], t1w: Path, may_lack_session: bool) -> list[Path]:
    """Those whose names fit the T1w's. One that says "lesion" comes first, then one with more of its entities."""
    own = _entities(t1w)
    needed = {part for part in own if part.startswith("ses-") and not may_lack_session}
    fitting = [
        path
        for path in paths
        if needed <= _entities(path)
        and all(part.startswith(("label-", "desc-")) for part in _other_entities(path, t1w))
    ]
    return sorted(fitting, key=lambda path: ("lesion" not in path.name.lower(), -len(own & _entities(path))))


def load_mask(kind: _Kind, path: Path, t1w: Volume, to_merged: Path | None = None) -> Volume:
    """On the T1w's grid. Labels count, and so do probabilities of a half or more."""
    stored = load_volume(path)
    given = Volume(stored.data >= _full_scale(stored.data) / 2, _own_from_merged(to_merged) @ stored.affine)
    mask = Volume(resampled(coarsened(given, 1.0), t1w.data.shape, t1w.affine).data >= 0.5, t1w.affine)
    whole, seen = (each.data.sum() * abs(np.linalg.det(each.affine)) / 1e3 for each in (given, mask))
    least, most = kind.millilitres
    if not least < whole < most:
        raise MaskError(
            f"{path}: holds {whole:.0f} ml. Expected 1 in the {kind.name} and 0 elsewhere. Mend or remove it."
        )
    if seen < 0.5 * whole:
        raise MaskError(f"{path}: lies mostly outside the T1w. Expected a mask in the T1w's own space.")
    return mask


def _full_scale(values: np.ndarray) -> float:
    """What stands for certainty. Scaled probabilities are mostly at their top, which few of a set of labels are."""
    top = float(values.max())
    upper = values[values > top / 2]
    is_scaled = any(abs(top / scale - 1) < 0.02 for scale in _FULL_SCALES)
    is_mostly_certain = (
        is_scaled and np.median(upper) > 0.9 * top and len(upper) > 0.05 * np.count_nonzero(values)
    )
    return top if is_mostly_certain else 1.0


def _own_from_merged(path: Path | None) -> np.ndarray:
    """An ITK transform takes points of its target to its source."""
    if path is None:
        return np.eye(4)
    from hmt_bids.anatomy.itk import read_affine  # planning only finds masks, and needs no SimpleITK

    try:
        return read_affine(path)
    except RuntimeError:
        raise MaskError(f"{path}: is no affine transform of ITK. Copy it again.") from None
