"""What each part of the correction gives. Blur would look like a gain, so all series are first smoothed alike."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from hmt_bids.core.images import Series, Volume
from hmt_bids.model.learning import learn_reference
from hmt_bids.pipeline.apply import apply
from hmt_bids.pipeline.fit import Fitted
from hmt_bids.reconstruction.reconstructor import Reconstructor
from hmt_bids.registration.volumes import smoothed

SMOOTHING_MM = 6.0
#: Each step has those before it too.
PARTS = {
    "acquired": "As acquired",
    "volume_poses": "One pose per volume",
    "slice_poses": "One pose per slice",
    "effects": "With spin history and the field's change",
    "stand_ins": "With stand-ins for damaged slices",
}
#: Smoothed voxels this many, spread over the brain, leave little unseen. A long run gets fewer, to bound the memory.
_VOXELS, _VALUES = 8000, 2**24


@dataclass(frozen=True, eq=False)
class Sampler:
    """Reads some of the brain's voxels from smoothed volumes."""

    voxels: np.ndarray  # (n, 3)
    affine: np.ndarray
    dummy_scans: int

    @classmethod
    def of(cls, fitted: Fitted) -> "Sampler":
        voxels = np.argwhere(fitted.mask.data)
        count = min(len(voxels), _VOXELS, _VALUES // fitted.acquisition.n_volumes)
        chosen = np.linspace(0, len(voxels) - 1, count).astype(int)
        return cls(voxels[chosen], fitted.mask.affine, fitted.dummy_scans)

    def read(self, volume: np.ndarray) -> np.ndarray:
        return smoothed(Volume(volume, self.affine), SMOOTHING_MM).data[*self.voxels.T]

    def signals(self, volumes: Iterable[np.ndarray]) -> np.ndarray:
        """(steady volumes, n)"""
        return np.array([self.read(volume) for volume in islice(volumes, self.dummy_scans, None)])

    def of_series(self, series: Series) -> np.ndarray:
        return self.signals(volume.T for volume in series.data.T)


def tsnr_of(signals: np.ndarray) -> float:
    """The median of those signals (volumes, n) that vary."""
    mean, spread = signals.mean(axis=0, dtype=float), signals.std(axis=0, dtype=float)
    return float(np.median(mean[spread > 0] / spread[spread > 0])) if spread.any() else 0.0


@dataclass(frozen=True)
class Stability:
    tsnr: float
    dvars: float  # its mean, in percent of the median signal

    @classmethod
    def of(cls, signals: np.ndarray) -> "Stability":
        level = abs(np.median(signals.mean(axis=0))) or 1.0
        steps = np.sqrt(np.square(np.diff(signals, axis=0)).mean(axis=1))
        return cls(tsnr_of(signals), float(100 * steps.mean() / level))


def last_part(fitted: Fitted) -> str:
    """The name under which the whole correction stands."""
    return ["volume_poses", *_parts_used(fitted)][-1]


def partial_corrections(fitted: Fitted, raw: Series) -> Iterator[tuple[str, Reconstructor]]:
    """Those between one pose per volume and the whole correction, each by the name of the part that it adds."""
    plain = replace(fitted, settings=replace(fitted.settings, ignore=(*fitted.settings.ignore, "standins")))
    for name in _parts_used(fitted)[:-1]:
        reconstructor = apply(plain, raw)
        if name == "slice_poses":
            reconstructor = replace(reconstructor, model=learn_reference(reconstructor.slices))
        yield name, reconstructor


def _parts_used(fitted: Fitted) -> list[str]:
    used = {
        "slice_poses": fitted.motion.slice_level,
        "effects": fitted.model.has_effects,
        "stand_ins": (fitted.stand_ins.errors.variance * ~fitted.errors.without_data).any(),
    }
    return [name for name, is_used in used.items() if is_used]
