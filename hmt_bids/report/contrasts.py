"""A contrast as the pages show it: its map on an image of the brain, and its largest clusters."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hmt_bids.bids.derivatives.dataset import read_json, read_table
from hmt_bids.bids.derivatives.names import Output, entities_of, sidecar_of
from hmt_bids.bids.images import load_volume
from hmt_bids.images import Volume
from hmt_bids.report.overlays import draw_activation

_CLUSTERS_SHOWN = 6


@dataclass(frozen=True)
class ContrastView:
    details: dict[str, Any]  # the sidecar of the cluster table
    image: bytes
    clusters: list[dict[str, float]]  # the highest peaks
    n_clusters: int
    table_name: str


@dataclass(frozen=True, eq=False)
class Background:
    space: str
    image: Volume
    brain: Volume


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
        label = entities_of(table_path.name)["contrast"]
        name = Output.STATMAP.file_name(stem, background.space, desc, contrast=label, stat="z")
        return load_volume(table_path.with_name(name))

    thresholded = z_map(f"{level}Thresholded" if level else "thresholded")
    image = draw_activation(z_map(level), thresholded, background.image, background.brain)
    table = read_table(table_path)
    rows = [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]
    return ContrastView(
        read_json(sidecar_of(table_path)), image, rows[:_CLUSTERS_SHOWN], len(rows), table_path.name
    )
