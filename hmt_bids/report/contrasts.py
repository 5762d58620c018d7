"""A contrast as the pages show it: its map on an image of the brain, and the peaks of its highest clusters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hmt_bids.activation.contrasts import Contrast
from hmt_bids.bids.derivatives.names import Output, anatomy_path, entities_of, sidecar_of
from hmt_bids.bids.derivatives.readers import read_json, read_table
from hmt_bids.bids.derivatives.statmaps import signal_change_factor
from hmt_bids.bids.images import load_volume
from hmt_bids.core.images import Volume
from hmt_bids.report.viewer import encode_anatomy, encode_map

_CLUSTERS_SHOWN, _ANATOMIES_AVERAGED = 6, 20


@dataclass(frozen=True, eq=False)
class Background:
    space: str
    image: Volume
    brain: Volume
    source: str = ""  # the stem of a subject's own image

    @property
    def id(self) -> str:
        return f"under-{self.source}-{self.space}"

    def encoded(self) -> tuple[bytes, dict[str, Any]]:
        return encode_anatomy(self.image, self.brain)


@dataclass(frozen=True)
class ContrastView:
    details: dict[str, Any]  # the sidecar of the cluster table
    peaks: list[dict[str, Any]]  # a cluster's highest has the cluster's columns too
    n_clusters: int
    table_name: str
    background: Background
    maps: tuple[Path, Path, Path]  # of z, of what passes, and one that is not 0 wherever there was a test

    @property
    def space(self) -> str:
        return self.background.space

    @property
    def factor(self) -> float | None:
        """From an effect to percent signal change, where the maps' sidecars tell it."""
        return signal_change_factor(Contrast("", "", self.details["ContrastWeights"]), self.details)

    @property
    def legend(self) -> str:
        """What the colours mean."""
        details = self.details
        shown = (
            "the correlation with the seed"
            if "Seed" in details
            else as_expression(details["ContrastWeights"])
        )
        if "SessionWeights" in details:
            shown += f", taken as {as_expression(details['SessionWeights'])}"
        if "ClusterFormingF" in details:
            return f"The map is of {shown}. Orange is where the levels differ."
        if "Term" in details:
            return f"The map is of {shown}. Orange is where {details['Term']} is positive, and blue where negative."
        return f"The map is of {shown}. Orange is where that is positive, and blue where negative."

    def encoded(self, least_z: float) -> dict[str, Any]:
        z, passing, tested = map(load_volume, self.maps)
        start_mm = [float(self.peaks[0][axis]) for axis in "xyz"] if self.peaks else None
        return encode_map(z, passing.data != 0, tested.data != 0, least_z, start_mm)


def as_expression(weights: Mapping[str, float]) -> str:
    """As in ``right − 0.5 × left``."""
    terms = [
        f"{'+' if weight > 0 else '−'} {f'{abs(weight):.3g} × ' * (abs(weight) != 1)}{name}"
        for name, weight in sorted(weights.items(), key=lambda pair: pair[1] < 0)
    ]
    return " ".join(terms).removeprefix("+ ")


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
    brain = Volume(np.mean([mask for _, mask in pairs], axis=0) >= 0.5, affine)
    return Background(space, Volume(image, affine), brain, stems[0])


def contrast_views(folder: Path, stem: str, background: Background, level: str = "") -> list[ContrastView]:
    """Every contrast that ``stem`` has in the background's space. ``level`` is the maps' ``desc``."""
    pattern = Output.CLUSTERS.file_name(stem, background.space, level, contrast="*")
    # The wildcard would also match the entities that follow the contrast.
    tables = [
        path for path in sorted(folder.glob(pattern)) if entities_of(path.name).get("desc", "") == level
    ]
    views = [_view(path, background, level) for path in tables]
    return sorted(
        views,
        key=lambda view: (
            not view.details.get("SessionContrast"),
            view.table_name.removesuffix("_clusters.tsv"),
        ),
    )


def _view(table_path: Path, background: Background, level: str) -> ContrastView:
    start, _, label = (
        table_path.name.removesuffix("_clusters.tsv").partition("_desc-")[0].partition("_contrast-")
    )
    details = read_json(sidecar_of(table_path))

    def map_of(stat: str, desc: str) -> Path:
        return table_path.with_name(Output.STATMAP.file_name(start, desc=desc, contrast=label, stat=stat))

    maps = (
        map_of("z", level),
        map_of("z", f"{level}Thresholded" if level else "thresholded"),
        map_of("F" if "ClusterFormingF" in details else "variance", level),
    )
    clusters, peaks_path = (
        _rows(table_path),
        table_path.with_name(Output.PEAKS.file_name(start, desc=level, contrast=label)),
    )
    minor = [row for row in _rows(peaks_path) if row["peak"] > 1] if peaks_path.exists() else []
    peaks = [
        row
        for cluster in clusters[:_CLUSTERS_SHOWN]
        for row in (cluster, *(each for each in minor if each["cluster"] == cluster["cluster"]))
    ]
    return ContrastView(details, peaks, len(clusters), table_path.name, background, maps)


def _rows(path: Path) -> list[dict[str, Any]]:
    table = read_table(path, text=lambda name: name.startswith("region_"))
    return [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]
