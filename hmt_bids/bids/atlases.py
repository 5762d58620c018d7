"""Find the label images that ``--atlas`` names, check them, and read them with their regions' names."""

from collections import Counter
from pathlib import Path

import numpy as np
from scipy import ndimage

from hmt_bids.bids import nifti
from hmt_bids.bids.derivatives.names import entities_of
from hmt_bids.bids.images import load_volume
from hmt_bids.bids.raw.runs import AtlasFiles
from hmt_bids.bids.raw.tables import NO_NUMBER, numbers, read_rows, texts
from hmt_bids.bids.templateflow import find_template, has_content, templateflow_home
from hmt_bids.connectivity.regions import Atlas
from hmt_bids.core.errors import BadDataError, MissingInputError
from hmt_bids.core.geometry import transform
from hmt_bids.core.images import Volume
from hmt_bids.core.settings import STANDARD_SPACE
from hmt_bids.registration.volumes import coarsened, sample

_USUAL_TEMPLATES = (STANDARD_SPACE, "MNI152NLin2009cAsym", "MNI152NLin6Asym")
_OWN_SPACES = ("t1w", "t2w", "anat", "native", "orig", "func", "boldref", "scanner", "individual", "fsnative")
_MOST_REGIONS = 2000
#: Of the labelled voxels within so many millimetres of the template's brain; or of that brain, labelled.
_LEAST_ON_BRAIN, _NEAR_MM, _WHOLE_HEAD = 0.85, 6.0, 0.98


def find_atlas(name: str, file: str, output_spaces: tuple[str, ...]) -> AtlasFiles:
    """A template of ``output_spaces`` is used at the resolution that it has there."""
    image = Path(file).expanduser().absolute() if file else _in_templateflow(name, output_spaces)
    nifti.check_complete(image, nifti.read_header(image))
    entities = entities_of(image.name)
    space = entities.get("space", entities.get("tpl", STANDARD_SPACE))
    if space.lower() in _OWN_SPACES:
        raise BadDataError(
            f"{image}: is in space-{space}, which is one subject's own. --atlas needs a standard space, such as "
            f"{STANDARD_SPACE}."
        )
    template = None
    if space != STANDARD_SPACE:
        space += f"_cohort-{entities['cohort']}" if "cohort" in entities else ""
        space = next((each for each in output_spaces if each.partition("_res-")[0] == space), space)
        try:
            template = find_template(space)
        except MissingInputError as error:
            raise MissingInputError(
                f"The atlas {image.name} is in {space}, so it needs that template. {error}"
            ) from None
    # In TemplateFlow, one table serves all resolutions.
    stem = image.name.removesuffix(".gz").removesuffix(".nii")
    stems = stem, "_".join(part for part in stem.split("_") if not part.startswith("res-"))
    table = next((path for each in stems if (path := image.with_name(f"{each}.tsv")).exists()), None)
    files = AtlasFiles(name, image, table, template)
    _check_placement(files, read_atlas(files).regions)
    return files


def read_atlas(files: AtlasFiles) -> Atlas:
    image = load_volume(files.image)
    labels = np.rint(image.data)
    if (wrong := (np.abs(image.data - labels) > 1e-3) | (labels < 0)).any():
        raise BadDataError(
            f"{files.image}: holds values such as {image.data[wrong][0]:.4g}. Expected a whole number from 1 for "
            "each region, and 0 elsewhere. If it was resampled, do that again with nearest-neighbour interpolation."
        )
    present, inside = np.unique(labels[labels > 0]).astype(int).tolist(), (labels[1:] > 0) & (labels[:-1] > 0)
    if not present:
        raise BadDataError(f"{files.image}: has no region: all its voxels are 0.")
    if (
        len(present) > _MOST_REGIONS
        or 2 * np.count_nonzero((labels[1:] != labels[:-1]) & inside) > inside.sum()
    ):
        raise BadDataError(
            f"{files.image}: has {len(present)} values, which look more like intensities than like regions. Expected "
            f"a label image of up to {_MOST_REGIONS} regions."
        )
    names = (
        _read_names(files.table, present) if files.table else {label: f"region{label}" for label in present}
    )
    places = np.searchsorted([0, *names], labels).astype(np.int16)
    return Atlas(files.name, Volume(places, image.affine), tuple(names.values()))


def _read_names(path: Path, present: list[int]) -> dict[int, str]:
    """In the order of the labels."""
    rows = read_rows(path, ("index", "name"), ("index", "name"), [])
    column = next((each for each in ("name", "label") if rows and each in rows[0][1]), None)
    if column is None:
        raise BadDataError(
            f"{path}: has no names. Expected the columns index and name, as in a BIDS dseg.tsv."
        )
    indices, given = numbers(path, rows, "index"), texts(rows, column)
    if (indices != np.rint(indices)).any() or len(set(indices)) < len(indices):
        raise BadDataError(
            f"{path}: has an index that is missing, repeated or not whole. Give each region its own."
        )
    names = {
        int(index): f"region{int(index)}" if name.lower() in NO_NUMBER else " ".join(name.split())
        for index, name in sorted(zip(indices, given, strict=True))
        if index > 0
    }
    if unnamed := [label for label in present if label not in names]:
        raise BadDataError(
            f"{path}: has no row for the label {unnamed[0]} of the image. Its index must hold the image's values, "
            "and not count from 0."
        )
    counts = Counter(names.values())
    return {label: name if counts[name] == 1 else f"{name}_{label}" for label, name in names.items()}


def _check_placement(files: AtlasFiles, regions: Volume) -> None:
    from hmt_bids.anatomy.template import standard_brain

    brain = load_volume(files.template.target[1]) if files.template else standard_brain()
    brain = coarsened(Volume((brain.data > 0.5).astype(np.float32), brain.affine), 2.0)
    near = Volume(ndimage.distance_transform_edt(brain.data < 0.5, 2.0) <= _NEAR_MM, brain.affine)
    on_brain = sample(near, transform(regions.affine, np.argwhere(regions.data)), order=0).mean()
    labelled = sample(regions, transform(brain.affine, np.argwhere(brain.data > 0.5)), order=0) > 0
    if on_brain < _LEAST_ON_BRAIN and labelled.mean() < _WHOLE_HEAD:
        raise BadDataError(
            f"{files.image}: {1 - on_brain:.0%} of its labelled voxels lie outside the brain of {files.space}, so it "
            "is not in that space. Check its affine, or name its template in the file's name, as in "
            "space-MNI152NLin6Asym."
        )


def _in_templateflow(name: str, output_spaces: tuple[str, ...]) -> Path:
    """By its ``atlas-`` or ``seg-`` label, its ``desc-`` label, or the two joined."""
    home, found = templateflow_home(), dict[Path, str]()
    for path in sorted([*home.glob("tpl-*/*_dseg.nii*"), *home.glob("tpl-*/cohort-*/*_dseg.nii*")]):
        entities = entities_of(path.name)
        atlas = entities.get("atlas", "") + entities.get("seg", "")
        whole = atlas + entities.get("scale", "") + entities.get("desc", "")
        if atlas and name in (atlas, whole, entities.get("desc")):
            found[path] = whole
    if not found:
        raise MissingInputError(
            f"--atlas {name}: {home} has no such atlas. Check TEMPLATEFLOW_HOME, or give a file, as in "
            f"--atlas {name}=labels.nii.gz."
        )
    preferred = [*(space.partition("_")[0] for space in output_spaces), *_USUAL_TEMPLATES]

    def rank(path: Path) -> tuple[bool, int, bool]:
        entities = entities_of(path.name)
        place = [*preferred, entities["tpl"]].index(entities["tpl"])
        return found[path] != name, place, entities.get("res", "").lstrip("0") != "2"

    if not (downloaded := sorted(filter(has_content, found), key=rank)):
        raise MissingInputError(
            f"{min(found, key=rank)}: is empty, so it was never downloaded. Get it with TemplateFlow."
        )
    best = downloaded[0]
    rivals = [path for path in downloaded if rank(path) == rank(best)]
    if len(kinds := sorted({found[path] for path in rivals})) > 1:
        raise MissingInputError(
            f"--atlas {name}: {best.parent} has several. Choose one of {', '.join(kinds)}."
        )
    if len({path.parent for path in rivals}) > 1:
        raise MissingInputError(
            f"--atlas {name}: {home} has it in several spaces. Give one, as in --atlas {name}={best}."
        )
    return best
