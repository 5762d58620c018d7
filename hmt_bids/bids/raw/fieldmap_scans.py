"""A field map's images in memory: those that the plan chose, or those that a Python caller names."""

import re
from pathlib import Path

import numpy as np

from hmt_bids.bids.headers import Storage
from hmt_bids.bids.images import load_first_volumes, typical
from hmt_bids.bids.raw.discovery import without_echo
from hmt_bids.bids.raw.encoding import UnknownEncodingError, in_plane_encoding
from hmt_bids.bids.raw.fieldmap_checks import choose_fieldmap, hz_per_unit
from hmt_bids.bids.raw.fieldmap_links import SubjectFieldmaps
from hmt_bids.bids.raw.inheritance import suffix_of
from hmt_bids.bids.raw.runs import FieldmapSource
from hmt_bids.bids.raw.single_image import ImageLike, SingleImage
from hmt_bids.bids.raw.timing import Sidecar
from hmt_bids.core.acquisition import PhaseEncoding
from hmt_bids.core.errors import FieldmapError, HmtError, MissingInputError, UsageError
from hmt_bids.core.images import Volume
from hmt_bids.core.notes import Note
from hmt_bids.fieldmaps.fieldmap import FieldmapScans
from hmt_bids.fieldmaps.impostors import has_both_directions


def load_fieldmap(source: FieldmapSource) -> FieldmapScans:
    try:
        stacks = [
            _unweighted(
                path,
                load_first_volumes(path, magnitude=source.kind == "pepolar" or path == source.images[-1]),
            )
            for path in source.images
        ]
    except HmtError as error:
        raise FieldmapError(*error.args) from None
    mixed = (
        path.name
        for path, stack, encoding in zip(source.images, stacks, source.encodings, strict=False)
        if suffix_of(path) == "epi"
        and stack.data.shape[3] > 1
        and has_both_directions(stack.data, encoding.axis)
    )
    return FieldmapScans(
        source.images[0].name,
        source.kind,
        tuple(map(typical, stacks)),
        source.encodings,
        source.same_contrast,
        source.hz_per_unit,
        next(mixed, ""),
        source.other_shim,
    )


def _unweighted(path: Path, stack: Volume) -> Volume:
    """Of a diffusion series the volumes at b = 0, which are much the brightest."""
    levels = stack.data.mean(axis=(0, 1, 2))
    return (
        Volume(stack.data[..., levels > 0.8 * levels.max()], stack.affine)
        if suffix_of(path) == "dwi"
        else stack
    )


def linked_fieldmap(
    run: SingleImage, sidecar: Sidecar, storage: Storage, warnings: list[Note]
) -> tuple[FieldmapScans, PhaseEncoding]:
    """The one that the command would choose for this file, and the run's whole encoding."""
    if not (run.dataset and (subject := re.match(r"sub-([^_]+)_", run.name.name))):
        raise UsageError(f'{run.name}: fieldmap="bids" needs the path of a run in a BIDS data set.')
    echoes = [
        path for path in run.name.parent.iterdir() if without_echo(path.name) == without_echo(run.name.name)
    ]
    found: list[Note] = []
    chosen, problems = choose_fieldmap(
        sidecar, echoes, storage, SubjectFieldmaps(run.dataset, subject[1]), found
    )
    if problems:
        raise problems[0]
    if not chosen:
        raise MissingInputError(
            " ".join([f"{run.name}: is linked to no usable field map.", *map(str, found)])
        )
    warnings += found
    return load_fieldmap(chosen[0]), chosen[1]


def given_fieldmap(
    hertz: ImageLike, magnitude: ImageLike, sidecar: Sidecar, storage: Storage, warnings: list[Note]
) -> tuple[FieldmapScans, PhaseEncoding]:
    """Likewise from two images. ``sidecar`` and ``storage`` are the run's."""
    try:
        encoding = in_plane_encoding(sidecar, storage, warnings)
    except UnknownEncodingError as error:
        raise UsageError(f"The field map cannot be used: {error}. Pass that in metadata.") from None
    source = SingleImage.of(hertz, "fieldmap")
    images = source.volume(warnings, magnitude=False), SingleImage.of(magnitude, "magnitude").volume(warnings)
    if images[0].data.shape != images[1].data.shape or not np.allclose(
        images[0].affine, images[1].affine, atol=0.05
    ):
        raise FieldmapError(f"{source.name}: is not on the grid of its magnitude. Resample one to the other.")
    stated = source.sidecar({}, warnings, magnitude=False)
    scale = hz_per_unit(stated) if "Units" in stated.fields else 1.0
    return FieldmapScans(source.name.name, "fieldmap", images, hz_per_unit=scale), encoding
