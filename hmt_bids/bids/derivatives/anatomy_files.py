"""A subject's anatomy as files: writing it, and reading it back."""

from pathlib import Path

import numpy as np

from hmt_bids.anatomy import composite
from hmt_bids.anatomy.subject import Anatomy
from hmt_bids.bids.derivatives.dataset import read_json
from hmt_bids.bids.derivatives.names import Output, anatomy_folder, sidecar_of
from hmt_bids.bids.derivatives.staging import Stage
from hmt_bids.bids.derivatives.writers import write_bytes, write_json, write_volume
from hmt_bids.bids.images import load_volume
from hmt_bids.errors import BadDataError
from hmt_bids.images import Volume
from hmt_bids.settings import STANDARD_SPACE

_TISSUES = ("GM", "WM", "CSF")  # numbered from 1 in the segmentation, as in fMRIPrep's
_DIRECTIONS = (("T1w", STANDARD_SPACE), (STANDARD_SPACE, "T1w"))


def load_anatomy(output_dir: Path, stem: str) -> Anatomy:
    def path(output: Output, **fields: str) -> Path:
        return output_dir / anatomy_folder(stem) / output.file_name(stem, **fields)

    sidecar = read_json(sidecar_of(path(Output.T1W)))
    brain = load_volume(path(Output.BRAIN_MASK)).data > 0
    gray, white, csf = (load_volume(path(Output.TISSUE_PROBABILITY, label=label)).data for label in _TISSUES)
    files = [path(Output.WARP, source=source, target=to, extension=".h5") for source, to in _DIRECTIONS]
    try:
        warp = composite.decode(*(file.read_bytes() for file in files))
    except (OSError, KeyError, ValueError) as error:
        raise BadDataError(
            f"{files[0]} or its inverse is damaged: {error}. Run again with --force."
        ) from error
    t1w, notes = load_volume(path(Output.T1W)), tuple(sidecar["Warnings"])
    return Anatomy(t1w, brain, gray, white, csf, warp, sidecar["TemplateCorrelation"], notes)


def write_anatomy(stage: Stage, anatomy: Anatomy, sources: dict[str, list[str]]) -> None:
    def save(output: Output, data: np.ndarray, sidecar: dict[str, object], label: str = "") -> None:
        write_volume(stage.path(output, label=label), Volume(data, anatomy.t1w.affine), sources | sidecar)

    def save_standard(output: Output, volume: Volume, sidecar: dict[str, object]) -> None:
        write_volume(stage.path(output, space=STANDARD_SPACE), volume, sources | sidecar, STANDARD_SPACE)

    shares, stripped = (anatomy.gray, anatomy.white, anatomy.csf), {"SkullStripped": False}
    save(
        Output.T1W,
        anatomy.t1w.data,
        {**stripped, "TemplateCorrelation": anatomy.fit, "Warnings": anatomy.notes},
    )
    save(Output.BRAIN_MASK, anatomy.brain, {"Type": "Brain"})
    for label, share in zip(_TISSUES, shares, strict=True):
        save(Output.TISSUE_PROBABILITY, share, {}, label=label)
    labels = np.zeros(anatomy.brain.shape, np.uint8)
    labels[anatomy.brain] = 1 + np.argmax([share[anatomy.brain] for share in shares], axis=0)
    save(Output.TISSUES, labels, {"Description": "1 is gray matter, 2 white matter and 3 CSF."})

    save_standard(Output.T1W, anatomy.in_standard_space(), {**stripped})
    brain = anatomy.in_standard_space(anatomy.brain)
    save_standard(Output.BRAIN_MASK, Volume(brain.data > 0.5, brain.affine), {"Type": "Brain"})
    for (source, target), content in zip(_DIRECTIONS, composite.encode(anatomy.warp), strict=True):
        path = stage.path(Output.WARP, source=source, target=target, extension=".h5")
        write_bytes(path, content)
        write_json(sidecar_of(path), sources)
