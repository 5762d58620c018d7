"""A contrast as the pages show it: its map on an image of the brain, and its largest clusters."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hmt_bids.bids.derivatives.dataset import read_json, read_table
from hmt_bids.bids.derivatives.names import Output, anatomy_path, entities_of, sidecar_of
from hmt_bids.bids.images import load_volume
from hmt_bids.core.images import Volume
from hmt_bids.report.overlays import draw_activation

_CLUSTERS_SHOWN, _ANATOMIES_AVERAGED = 6, 20


@dataclass(frozen=True)
class ContrastView:
    details: dict[str, Any]  # the sidecar of the cluster table
    image: bytes
    clusters: list[dict[str, float]]  # the highest peaks
    n_clusters: int
    table_name: str
    space: str


@dataclass(frozen=True, eq=False)
class Background:
    space: str
    image: Volume
    brain: Volume


def template_background(output_dir: Path, stems: Sequence[str], space: str) -> Background | None:
    """The mean of some anatomies in a template's space, so that a page needs no TemplateFlow folder."""
    paths = [
        [anatomy_path(output_dir, stem, each, space=space) for each in (Output.T1W, Output.BRAIN_MASK)]
        for stem in stems
    ]
    pairs = [
        (load_volume(t1w), load_volume(mask).data > 0)
        for t1w, mask in paths[:_ANATOMIES_AVERAGED]
        if t1w.exists()
    ]
    if not pairs:
        return None
    affine, pairs = pairs[0][0].affine, [pair for pair in pairs if pair[1].shape == pairs[0][1].shape]
    image = np.mean([t1w.data / t1w.data[mask].mean() for t1w, mask in pairs], axis=0)
    return Background(
        space, Volume(image, affine), Volume(np.mean([mask for _, mask in pairs], axis=0) >= 0.5, affine)
    )


def contrast_views(folder: Path, stem: str, background: Background, level: str = "") -> list[ContrastView]:
    """Every contrast that ``stem`` has in the background's space. ``level`` is the maps' ``desc``."""
    pattern = Output.CLUSTERS.file_name(stem, background.space, level, contrast="*")
    # The wildcard would also match the entities that follow the contrast.
    tables = [
        path for path in sorted(folder.glob(pattern)) if entities_of(path.name).get("desc", "") == level
    ]
    return [_view(path, stem, background, level) for path in tables]


def _view(table_path: Path, stem: str, background: Background, level: str) -> ContrastView:
    def z_map(desc: str) -> Volume:
        entities = entities_of(table_path.name)
        label = entities["contrast"] + (f"_term-{entities['term']}" if "term" in entities else "")
        name = Output.STATMAP.file_name(stem, background.space, desc, contrast=label, stat="z")
        return load_volume(table_path.with_name(name))

    thresholded = z_map(f"{level}Thresholded" if level else "thresholded")
    image = draw_activation(z_map(level), thresholded, background.image, background.brain)
    table = read_table(table_path)
    rows = [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]
    return ContrastView(
        read_json(sidecar_of(table_path)),
        image,
        rows[:_CLUSTERS_SHOWN],
        len(rows),
        table_path.name,
        background.space,
    )
