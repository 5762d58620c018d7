"""What the atlases of ``--atlas`` call the peaks of a map, in whichever space it is."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from hmt_bids.anatomy.warp import Warp
from hmt_bids.bids.atlases import read_atlas
from hmt_bids.bids.derivatives.anatomy_files import load_warp
from hmt_bids.bids.derivatives.names import warp_name
from hmt_bids.bids.raw.runs import AtlasFiles
from hmt_bids.connectivity.regions import Atlas
from hmt_bids.core.geometry import transform

#: From points (n, 3) to each atlas's names for them.
Namer = Callable[[np.ndarray], dict[str, list[str | None]]]


@dataclass(frozen=True, eq=False)
class RegionNames:
    atlases: Sequence[tuple[str, Atlas]] = ()  # with the names of their warps
    warps: Mapping[str, Warp] = field(default_factory=dict)  # of one subject

    @classmethod
    def of(
        cls,
        files: Sequence[AtlasFiles],
        output_dir: Path,
        anatomy: str | None = None,
        spaces: Sequence[str] = (),
    ) -> "RegionNames":
        """With an anatomy, maps in any of ``spaces`` are named through its warps."""
        atlases = [(warp_name(each.space), read_atlas(each)) for each in files]
        needed = {*map(warp_name, spaces), *(name for name, _ in atlases)} - {"native", "T1w"}
        return cls(
            atlases,
            {name: load_warp(output_dir, anatomy, name) for name in needed} if files and anatomy else {},
        )

    def in_template(self, space: str) -> Namer:
        """Without a subject's warps, only the atlases of that template can serve."""
        return partial(self._names, warp_name(space), np.eye(4))

    def of_run(self, space: str, t1w_from_boldref: np.ndarray | None = None) -> Namer:
        """In any space. Only the native one needs the matrix."""
        if space not in ("native", "T1w"):
            return self.in_template(space)
        is_moved = space == "native" and t1w_from_boldref is not None
        return partial(self._names, "T1w", np.asarray(t1w_from_boldref) if is_moved else np.eye(4))

    def _names(self, space: str, matrix: np.ndarray, points: np.ndarray) -> dict[str, list[str | None]]:
        points, found = transform(matrix, points), {}
        for own, atlas in self.atlases:
            if own == space:
                found[atlas.name] = atlas.names_at(points)
            elif self.warps:
                in_t1w = points if space == "T1w" else self.warps[space].t1w_points(points)
                found[atlas.name] = atlas.names_at(self.warps[own].standard_points(in_t1w))
        return found
