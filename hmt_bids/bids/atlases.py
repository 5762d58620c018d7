"""Find the label images that ``--atlas`` names, check them, and read them with their regions' names."""

import logging
from pathlib import Path

import numpy as np

from hmt_bids.bids import nifti
from hmt_bids.bids.atlas_checks import check_atlas
from hmt_bids.bids.atlas_names import find_table, read_names
from hmt_bids.bids.derivatives.names import entities_of
from hmt_bids.bids.images import load_volume
from hmt_bids.bids.raw.runs import AtlasFiles
from hmt_bids.bids.templateflow import command_to_get, find_template, has_content, templateflow_home
from hmt_bids.connectivity.regions import Atlas
from hmt_bids.core.errors import BadDataError, MissingInputError
from hmt_bids.core.images import Volume
from hmt_bids.core.settings import STANDARD_SPACE

_LOG = logging.getLogger("hmt_bids")

_USUAL_TEMPLATES = (STANDARD_SPACE, "MNI152NLin2009cAsym", "MNI152NLin6Asym")
_OWN_SPACES = ("t1w", "t2w", "anat", "native", "orig", "func", "boldref", "scanner", "individual", "fsnative")
_MOST_REGIONS = 2000


def find_atlas(name: str, file: str, output_spaces: tuple[str, ...]) -> AtlasFiles:
    """A template of ``output_spaces`` is used at the resolution that it has there."""
    image = Path(file).expanduser().absolute() if file else _in_templateflow(name, output_spaces)
    nifti.check_complete(image, nifti.read_header(image))
    entities = entities_of(image.name)
    space = entities.get("space", entities.get("tpl", "orig" if "sub" in entities else STANDARD_SPACE))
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
    table = find_table(image)
    if table and table.name.startswith("tpl-") and not has_content(table):
        raise _never_downloaded(table)
    _LOG.info(
        "The regions of %s are %s.",
        name,
        f"named in {table.name}" if table else "numbered: no table names them",
    )
    files = AtlasFiles(name, image, table, template)
    check_atlas(files, read_atlas(files))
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
        read_names(files.table, present) if files.table else {label: f"region{label}" for label in present}
    )
    places = np.searchsorted([0, *names], labels).astype(np.int16)
    return Atlas(files.name, Volume(places, image.affine), tuple(names.values()))


def _in_templateflow(name: str, output_spaces: tuple[str, ...]) -> Path:
    """By its ``atlas-`` or ``seg-`` label, its ``desc-`` label, or these joined."""
    home, preferred = (
        templateflow_home(),
        [*(space.partition("_")[0] for space in output_spaces), *_USUAL_TEMPLATES],
    )
    anywhere = _called(name, home, "dseg")
    # Templates with cohorts are of children, and TemplateFlow's only AAL is of newborns.
    found = {
        path: whole
        for path, whole in anywhere.items()
        if "_cohort-" not in path.name or entities_of(path.name)["tpl"] in preferred
    }
    if not found:
        raise MissingInputError(
            f"--atlas {name}: {_why_none(name, home, list(anywhere))} Or give a file, as in "
            f"--atlas {name}=labels.nii.gz."
        )

    def rank(path: Path) -> tuple[bool, int, bool]:
        entities = entities_of(path.name)
        place = [*preferred, entities["tpl"]].index(entities["tpl"])
        return found[path] != name, place, entities.get("res", "").lstrip("0") != "2"

    best = min(list(filter(has_content, found)) or found, key=rank)
    rivals = [path for path in found if rank(path) == rank(best) and has_content(path) == has_content(best)]
    if len(kinds := sorted({found[path] for path in rivals})) > 1:
        raise MissingInputError(
            f"--atlas {name}: {best.parent} has several. Choose one of {', '.join(kinds)}."
        )
    if len({path.parent for path in rivals}) > 1:
        raise MissingInputError(
            f"--atlas {name}: {home} has it in several spaces. Give one, as in --atlas {name}={best}."
        )
    if not has_content(best):
        raise _never_downloaded(best)
    return best


def _called(name: str, home: Path, suffix: str) -> dict[Path, str]:
    """The images that go by a name, each with its full one."""
    found = {}
    for path in sorted([*home.glob(f"tpl-*/*_{suffix}.nii*"), *home.glob(f"tpl-*/cohort-*/*_{suffix}.nii*")]):
        entities = entities_of(path.name)
        labels = [entities[key] for key in ("atlas", "seg", "scale", "desc") if key in entities]
        starts = ["".join(labels[:count]) for count in range(1, len(labels) + 1)]
        is_atlas = {"atlas", "seg"} & entities.keys() and "stat" not in entities
        if is_atlas and name in (*starts, entities.get("desc")):
            found[path] = starts[-1]
    return found


def _why_none(name: str, home: Path, elsewhere: list[Path]) -> str:
    if templates := sorted({entities_of(path.name)["tpl"] for path in elsewhere}):
        return (
            f"TemplateFlow has it only for {' and '.join(templates)}, which is of children. If that suits "
            "your subjects, add it to --output-spaces."
        )
    if _called(name, home, "probseg"):
        return (
            "TemplateFlow has it only as probabilities, and --atlas needs labels. Make a label image of them."
        )
    if any(home.glob("tpl-*/template_description.json")):
        return f"{home} has no such atlas. Check the name."
    remedy = f"Check TEMPLATEFLOW_HOME, or list what TemplateFlow has with:\n  {command_to_get()}\n"
    return f"{home} has no such atlas. {remedy}"


def _never_downloaded(path: Path) -> MissingInputError:
    """The command gets the atlas's tables with its images."""
    entities = entities_of(path.name)
    keys = {"atlas": "atlas"} if "atlas" in entities else {"seg": "segmentation"}
    query = {name: entities[key] for key, name in keys.items()}
    command = command_to_get(entities["tpl"], **query, suffix="dseg")
    return MissingInputError(f"{path}: is empty, so it was never downloaded. Get it with:\n  {command}")
