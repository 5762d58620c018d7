"""The masks that a user brings for a T1w: of a lesion, and of the brain."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hmt_bids.bids.images import load_volume
from hmt_bids.bids.raw.discovery import files_of
from hmt_bids.bids.raw.runs import T1wMasks
from hmt_bids.core.errors import MaskError
from hmt_bids.core.images import Volume
from hmt_bids.core.notes import Code, Note
from hmt_bids.registration.volumes import coarsened, resampled


@dataclass(frozen=True)
class _Kind:
    name: str
    entity: str
    suffixes: tuple[str, ...]
    millilitres: tuple[float, float]  # the least and the most that it can hold


LESION = _Kind("lesion", "label-lesion", ("roi", "mask"), (0.0, 900.0))
BRAIN = _Kind("brain", "desc-brain", ("mask",), (250.0, 3000.0))
_OWN_SPACES = ("space-T1w", "space-orig", "space-native", "space-individual")


def find_masks(subject_folder: Path, t1w: Path, derivatives: Sequence[Path]) -> tuple[T1wMasks, list[Note]]:
    """A mask that names no session belongs to the first session that has a T1w, and suits no other."""
    files = files_of(subject_folder, "anat")
    is_first = t1w.parent == min(path.parent for path in files if path == t1w or "_T1w." in path.name)
    in_raw = [path for path in files if "lesion" in path.name.lower()]
    lesion = _best(LESION, in_raw, t1w, is_first)
    found = (
        _best(BRAIN, files_of(folder / subject_folder.name, "anat"), t1w, is_first) for folder in derivatives
    )
    brain, notes = next(filter(None, found), None), []
    if not lesion and (unused := [path.name for path in in_raw if ".nii" in path.suffixes]):
        expected = f"{t1w.name.rpartition('_')[0]}_label-lesion_roi.nii.gz"
        notes.append(
            Note(
                Code.MASK_NOT_FOUND,
                f"{unused[0]} is not used: the lesion mask of {t1w.name} would be {expected}.",
            )
        )
    if derivatives and not brain:
        notes.append(
            Note(
                Code.MASK_NOT_FOUND,
                f"--derivatives has no desc-brain_mask for {t1w.name}, so the mask was estimated.",
            )
        )
    return T1wMasks(lesion, brain), notes


def _best(kind: _Kind, paths: Sequence[Path], t1w: Path, is_first: bool) -> Path | None:
    """The image of this kind whose name has most of the T1w's entities, and no others."""
    own = set(t1w.name.split("_")[:-1])
    needed = {kind.entity} | {part for part in own if part.startswith("ses-") and not is_first}

    def suits(path: Path) -> bool:
        *parts, suffix = path.name.partition(".")[0].split("_")
        is_image = path.name.endswith((".nii", ".nii.gz")) and suffix in kind.suffixes
        return is_image and needed <= set(parts) <= {*own, kind.entity, *_OWN_SPACES}

    return max(filter(suits, paths), key=lambda path: len(own & set(path.name.split("_"))), default=None)


def load_mask(kind: _Kind, path: Path, t1w: Volume) -> Volume:
    """On the T1w's grid. Labels count, and so do probabilities of a half or more."""
    stored = load_volume(path)
    given = Volume(stored.data >= 0.5, stored.affine)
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
