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
    images: tuple[Path, Path]  # the T1w, on whose grid the outputs lie, and its brain mask
    #: The same at the usual resolution, if that is there, so that all share one warp.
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
    usual = next((each for each in (*_USUAL_RESOLUTIONS, *sorted(t1ws)) if each in t1ws), "2")
    resolution = wanted.get("res", usual)
    is_listed = (home / f"tpl-{wanted['space']}" / "template_description.json").exists()
    for files, what in ((t1ws, "T1w"), (masks, "brain mask")):
        if not has_content(files.get(resolution)):
            # The client lays out an empty file for each that it can download.
            remedy = "Choose another resolution or template: TemplateFlow lists no such file."
            if resolution in files or not is_listed:
                command = _download_command(home, wanted, resolution if resolution in files else "")
                remedy = (
                    f"Check the name and TEMPLATEFLOW_HOME, or get what TemplateFlow has with:\n  {command}"
                )
            raise MissingInputError(f"{_lack(folder, files, what, resolution)}. {remedy}")
    shared = usual if has_content(t1ws.get(usual)) and has_content(masks.get(usual)) else resolution
    for each in {resolution, shared}:
        _check_pair(t1ws[each], masks[each])
    return TemplateFiles(space, (t1ws[resolution], masks[resolution]), (t1ws[shared], masks[shared]))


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


def _download_command(home: Path, wanted: dict[str, str], resolution: str) -> str:
    options = [f"resolution={resolution}"] if resolution else []
    options += [f"cohort='{wanted['cohort']}'"] if "cohort" in wanted else []
    arguments = ", ".join([f"'{wanted['space']}'", *options, "suffix=['T1w', 'mask']"])
    script = f"from templateflow import api; api.get({arguments})"
    return f'pip install templateflow && TEMPLATEFLOW_HOME={shlex.quote(str(home))} python -c "{script}"'


def _check_pair(t1w: Path, mask: Path) -> None:
    storages = []
    for path in (t1w, mask):
        header = nifti.read_header(path)
        headers.check_volume_shape(path, header)
        nifti.check_complete(path, header)
        storages.append(headers.storage_of(path, header, None, []))
    if storages[0].shape != storages[1].shape or abs(storages[0].affine - storages[1].affine).max() > 0.01:
        raise BadDataError(f"{mask}: is not on the grid of {t1w.name}. Download both again.")
