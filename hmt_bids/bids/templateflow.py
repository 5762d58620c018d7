"""Find a template in a TemplateFlow folder. Nothing is ever downloaded."""

import os
import re
import shlex
from dataclasses import dataclass
from pathlib import Path

from platformdirs import user_cache_dir

from hmt_bids.bids import headers, nifti
from hmt_bids.core.errors import BadDataError, MissingInputError

#: In most templates these are voxels of 2 mm, and else of 1 mm.
_USUAL_RESOLUTIONS = ("2", "", "1")


@dataclass(frozen=True)
class TemplateFiles:
    space: str  # as outputs have it after ``space-``: NAME[_cohort-C][_res-N]
    image: Path  # the T1w, on whose grid the outputs lie
    #: A T1w and its brain mask, at the usual resolution if that is there, so that all share one warp.
    target: tuple[Path, Path]


def templateflow_home() -> Path:
    """Where TemplateFlow's own client has it."""
    return Path(os.environ.get("TEMPLATEFLOW_HOME") or user_cache_dir("templateflow")).expanduser().absolute()


def find_template(space: str) -> TemplateFiles:
    wanted = dict(part.split("-") for part in f"space-{space}".split("_"))
    home = templateflow_home()
    folder = home / f"tpl-{wanted['space']}"
    listed = {path.parent.name.removeprefix("cohort-") for path in folder.glob("cohort-*/*")}
    if listed and wanted.get("cohort") not in listed:
        example = f"{wanted['space']}:cohort-{min(listed)}"
        raise MissingInputError(
            f"{folder}: has the cohorts {', '.join(sorted(listed))}. Choose one, as in {example}."
        )
    if "cohort" in wanted:
        folder /= f"cohort-{wanted['cohort']}"
    t1ws, masks = _by_resolution(folder, "T1w"), _by_resolution(folder, "desc-brain_mask", "label-brain_mask")
    is_listed = (home / f"tpl-{wanted['space']}" / "template_description.json").exists()
    with_mask = [
        each for each in dict.fromkeys([*_USUAL_RESOLUTIONS, *sorted(t1ws)]) if each in t1ws and each in masks
    ]
    if is_listed and t1ws and not with_mask:
        raise MissingInputError(
            f"{folder}: has no brain mask, and TemplateFlow lists none. The registration needs one, so choose another "
            "template, such as MNI152NLin2009cAsym."
        )
    usual = next((each for each in (*with_mask, *_USUAL_RESOLUTIONS, *sorted(t1ws)) if each in t1ws), "2")
    resolution = wanted.get("res", usual)
    at_hand = [
        each
        for each in (usual, resolution, *with_mask)
        if has_content(t1ws.get(each)) and has_content(masks.get(each))
    ]
    shared = next(iter(at_hand), resolution if resolution in masks else usual)
    for files, what, each in (
        (t1ws, "T1w", resolution),
        (t1ws, "T1w", shared),
        (masks, "brain mask", shared),
    ):
        if not has_content(files.get(each)):
            # The client lays out an empty file for each that it can download.
            remedy = "Choose another resolution or template: TemplateFlow lists no such file."
            if each in files or not is_listed:
                command = _download_command(wanted, {resolution, shared} if each in files else set())
                remedy = (
                    f"Check the name and TEMPLATEFLOW_HOME, or get what TemplateFlow has with:\n  {command}"
                )
            raise MissingInputError(f"{_lack(folder, files, what, each)}. {remedy}")
    _checked_storage(t1ws[resolution])
    _check_pair(t1ws[shared], masks[shared])
    return TemplateFiles(space, t1ws[resolution], (t1ws[shared], masks[shared]))


def command_to_get(template: str | None = None, **query: object) -> str:
    """For a shell. Without a template, it only lays out an empty file for each that TemplateFlow has."""
    arguments = ", ".join([repr(template), *(f"{key}={value!r}" for key, value in query.items())])
    script = f"from templateflow import api; api.{f'get({arguments})' if template else 'templates()'}"
    home = shlex.quote(str(templateflow_home()))
    return f'pip install templateflow && TEMPLATEFLOW_HOME={home} python -c "{script}"'


def _by_resolution(folder: Path, *endings: str) -> dict[str, Path]:
    pattern = re.compile(
        rf"tpl-[^_]+(?:_cohort-[^_]+)?(?:_res-0*([^_]+))?_(?:{'|'.join(endings)})\.nii(?:\.gz)?"
    )
    return {
        found[1] or "": path
        for path in sorted(folder.glob("tpl-*"))
        if (found := pattern.fullmatch(path.name))
    }


def has_content(path: Path | None) -> bool:
    return path is not None and path.exists() and path.stat().st_size > 0


def _lack(folder: Path, files: dict[str, Path], what: str, resolution: str) -> str:
    if resolution in files:
        return f"{files[resolution]}: is empty, so it was never downloaded"
    others = ", ".join(f"res-{each}" for each in sorted(files) if each)
    return f"{folder}: has no {what}" + f" at res-{resolution}, only at {others}" * bool(others)


def _download_command(wanted: dict[str, str], resolutions: set[str]) -> str:
    numbers = sorted(int(each) for each in resolutions if each.isdecimal())
    query: dict[str, object] = {"resolution": numbers if len(numbers) > 1 else numbers[0]} if numbers else {}
    query |= {"cohort": wanted["cohort"]} if "cohort" in wanted else {}
    return command_to_get(wanted["space"], **query, suffix=["T1w", "mask"])


def _checked_storage(path: Path) -> headers.Storage:
    header = nifti.read_header(path)
    headers.check_volume_shape(path, header)
    nifti.check_complete(path, header)
    return headers.storage_of(path, header, None, [])


def _check_pair(t1w: Path, mask: Path) -> None:
    first, second = _checked_storage(t1w), _checked_storage(mask)
    if first.shape != second.shape or abs(first.affine - second.affine).max() > 0.01:
        raise BadDataError(f"{mask}: is not on the grid of {t1w.name}. Download both again.")
