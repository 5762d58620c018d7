"""A subject's anatomy as files: writing it, and reading it back."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from hmt_bids.anatomy import composite
from hmt_bids.anatomy.subject import Anatomy
from hmt_bids.anatomy.template import STANDARD_GRID, Grid
from hmt_bids.anatomy.warp import Warp
from hmt_bids.bids.derivatives.names import Output, anatomy_path, sidecar_of, warp_name
from hmt_bids.bids.derivatives.publication import Draft
from hmt_bids.bids.derivatives.readers import read_json
from hmt_bids.bids.derivatives.sidecars import template_reference
from hmt_bids.bids.derivatives.writers import Metadata, write_bytes, write_json, write_volume
from hmt_bids.bids.images import load_volume
from hmt_bids.core.errors import BadDataError
from hmt_bids.core.images import Volume
from hmt_bids.core.notes import Code, Note
from hmt_bids.core.settings import STANDARD_SPACE
from hmt_bids.numerics.threads import in_threads

_TISSUES = ("GM", "WM", "CSF")  # numbered from 1 in the segmentation, as in fMRIPrep's


def load_anatomy(output_dir: Path, stem: str) -> Anatomy:
    path = partial(anatomy_path, output_dir, stem)
    sidecar = read_json(sidecar_of(path(Output.T1W)))
    tissues = [path(Output.TISSUE_PROBABILITY, label=label) for label in _TISSUES]
    t1w, brain, gray, white, csf = in_threads(
        load_volume, [path(Output.T1W), path(Output.BRAIN_MASK), *tissues]
    )
    warp = _load_warp(_warp_paths(path, STANDARD_SPACE))
    fit, notes = sidecar["TemplateCorrelation"], _notes(sidecar)
    return Anatomy(
        t1w, brain.data > 0, gray.data, white.data, csf.data, warp, fit, notes, load_lesion(output_dir, stem)
    )


def load_warp(output_dir: Path, stem: str, space: str) -> Warp:
    return _load_warp(_warp_paths(partial(anatomy_path, output_dir, stem), space))


def load_lesion(output_dir: Path, stem: str, space: str = "native") -> Volume | None:
    if not (path := anatomy_path(output_dir, stem, Output.LESION, space=space)).exists():
        return None
    lesion = load_volume(path)
    return Volume(lesion.data > 0, lesion.affine)


def with_warp_to(anatomy: Anatomy, output_dir: Path, stem: str, space: str) -> Anatomy:
    """With the stored warp to another template in place of its own."""
    if warp_name(space) == STANDARD_SPACE:
        return anatomy
    paths = _warp_paths(partial(anatomy_path, output_dir, stem), space)
    sidecar = read_json(sidecar_of(paths[0]))
    return replace(anatomy, warp=_load_warp(paths), fit=sidecar["TemplateCorrelation"], notes=_notes(sidecar))


def write_anatomy(draft: Draft, anatomy: Anatomy, sources: Metadata) -> None:
    _write_images(
        draft, anatomy, [Volume(each, anatomy.t1w.affine) for each in _arrays(anatomy)], None, sources
    )
    write_in_template(draft, anatomy, STANDARD_SPACE, STANDARD_GRID, sources)
    write_warp(draft, anatomy, STANDARD_SPACE, sources)


def write_in_template(
    draft: Draft, anatomy: Anatomy, space: str, grid: Grid, sources: Metadata
) -> tuple[Volume, Volume | None]:
    """The T1w, its masks and its tissues. Returns the T1w and its lesion."""
    volumes = anatomy.in_template(_arrays(anatomy), grid)
    _write_images(draft, anatomy, volumes, space, {**sources, **template_reference(space)})
    return volumes[0], volumes[5] if anatomy.lesion else None


def write_warp(draft: Draft, anatomy: Anatomy, space: str, sources: Metadata) -> None:
    for path, content in zip(_warp_paths(draft.path, space), composite.encode(anatomy.warp), strict=True):
        write_bytes(path, content)
        write_json(sidecar_of(path), {**sources, **_fit(anatomy)})


def _arrays(anatomy: Anatomy) -> list[np.ndarray]:
    lesion = [anatomy.lesion.data] if anatomy.lesion else []
    return [anatomy.t1w.data, anatomy.brain, anatomy.gray, anatomy.white, anatomy.csf, *lesion]


def _write_images(
    draft: Draft, anatomy: Anatomy, volumes: list[Volume], space: str | None, common: Metadata
) -> None:
    def save(output: Output, data: np.ndarray, sidecar: Metadata, label: str = "") -> None:
        write_volume(
            draft.path(output, space=space, label=label),
            Volume(data, volumes[0].affine),
            {**common, **sidecar},
            space,
        )

    t1w, brain, shares = volumes[0].data, volumes[1].data > 0.5, [each.data for each in volumes[2:5]]
    labels, classified = np.zeros_like(brain, np.uint8), (brain & (sum(shares) >= 0.5)).T
    labels.T[classified] = 1 + np.argmax([share.T[classified] for share in shares], axis=0)
    images: list[tuple] = [
        (Output.T1W, t1w, {"SkullStripped": False, **_fit(anatomy)}),
        (Output.BRAIN_MASK, brain, {"Type": "Brain"}),
        *(
            (Output.TISSUE_PROBABILITY, share, {}, label)
            for label, share in zip(_TISSUES, shares, strict=True)
        ),
        (Output.TISSUES, labels, {"Description": "1 is gray matter, 2 white matter and 3 CSF."}),
        *((Output.LESION, lesion.data > 0.5, {"Type": "Lesion"}) for lesion in volumes[5:]),
    ]
    in_threads(lambda image: save(*image), images, at_most=2)


def _fit(anatomy: Anatomy) -> Metadata:
    return {
        "TemplateCorrelation": anatomy.fit,
        **anatomy.measures,
        "Warnings": [note.text for note in anatomy.notes],
        "WarningCodes": [note.code for note in anatomy.notes],
    }


def _notes(sidecar: Metadata) -> tuple[Note, ...]:
    return tuple(map(Note, map(Code, sidecar["WarningCodes"]), sidecar["Warnings"]))


def _warp_paths(path: Callable[..., Path], space: str) -> list[Path]:
    names = ("T1w", warp_name(space))
    return [
        path(Output.WARP, source=source, target=target, extension=".h5")
        for source, target in (names, names[::-1])
    ]


def _load_warp(paths: list[Path]) -> Warp:
    try:
        return composite.decode(*(path.read_bytes() for path in paths))
    except (OSError, KeyError, ValueError) as error:
        raise BadDataError(
            f"{paths[0]} or its inverse is damaged: {error}. Run again with --force."
        ) from error
