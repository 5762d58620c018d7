"""The seeds of ``--seed-region``: spheres, or masks in standard space."""

from pathlib import Path

import numpy as np

from hmt_bids.anatomy.template import standard_brain
from hmt_bids.bids.derivatives.names import entities_of
from hmt_bids.bids.images import load_volume
from hmt_bids.connectivity.regions import LEAST_COVERAGE
from hmt_bids.connectivity.seeds import Seed
from hmt_bids.core.errors import BadDataError
from hmt_bids.core.geometry import transform
from hmt_bids.core.settings import STANDARD_SPACE, sphere_of
from hmt_bids.registration.volumes import sample

_STEPS_ALONG_RADIUS = 6


def read_seed(name: str, definition: str) -> Seed:
    """The MNI templates are too alike for a seed to tell them apart, so any of them serves."""
    sphere = sphere_of(definition)
    points = _in_sphere(*sphere) if sphere else _in_mask(Path(definition).expanduser())
    if (inside := sample(standard_brain(), points, order=0).mean()) < LEAST_COVERAGE:
        raise BadDataError(
            f"--seed-region {name}={definition}: {1 - inside:.0%} of it lies outside the brain of {STANDARD_SPACE}. "
            "Expected MNI coordinates in millimetres, and not the numbers of voxels."
        )
    return Seed(name, points)


def _in_sphere(x: float, y: float, z: float, radius: float) -> np.ndarray:
    steps = np.argwhere(np.ones((2 * _STEPS_ALONG_RADIUS + 1,) * 3)) / _STEPS_ALONG_RADIUS - 1
    return np.array([x, y, z]) + radius * steps[np.linalg.norm(steps, axis=1) <= 1]


def _in_mask(path: Path) -> np.ndarray:
    entities = entities_of(path.name)
    space = entities.get("space", entities.get("tpl", "orig" if "sub" in entities else STANDARD_SPACE))
    if not space.startswith("MNI152"):
        raise BadDataError(f"{path}: is in space-{space}. --seed-region needs a mask in MNI152 space.")
    mask = load_volume(path)
    values = np.unique(mask.data[mask.data != 0])
    are_labels = len(values) > 1 and np.array_equal(values, np.rint(values))
    if not len(values) or are_labels or values[0] < 0:
        raise BadDataError(
            f"{path}: has {len(values)} values besides 0. Expected a mask of one region, with 1 in it and 0 elsewhere."
        )
    return transform(mask.affine, np.argwhere(mask.data >= values[-1] / 2))
