"""The rounds of estimation: how finely each one works."""

from dataclasses import dataclass
from typing import Literal

from hmt_bids.model.field_fit.learning import QUICK, THOROUGH, Effort
from hmt_bids.model.learning import FINAL, MODERATE, STRONG, WEAK, Regularisation
from hmt_bids.model.movement import Movement
from hmt_bids.tracking.refined.trajectory import Level


@dataclass(frozen=True)
class Round:
    level: Level  # of the poses. A run without slice times stays at the volumes'
    tiles: Literal["coarse", "fine"]  # that the poses are fitted to
    reference: Regularisation
    field: Effort
    spin_volumes: int = 20  # from which each voxel's spin history is regressed
    searches: bool = False  # for the head, where it is lost
    reweighs: bool = True  # the voxels
    #: Poses that the round moves by less than this have converged, and the model that they came from stays.
    converged_mm_deg: float = 0.0


#: Whole volumes come first. A single slice's pose would absorb what the posture does to the field, if that were not
#: yet known, and a volume's cannot. The reference starts stiff, so that it does not absorb the poses' errors.
ROUNDS = (
    Round("volume", "coarse", STRONG, QUICK),
    Round("volume", "coarse", STRONG, QUICK, converged_mm_deg=0.04),
    Round("volume", "coarse", STRONG, QUICK, reweighs=False, converged_mm_deg=0.04),
    Round("excitation", "coarse", MODERATE, QUICK, searches=True),
    Round("excitation", "fine", WEAK, THOROUGH, searches=True),
    Round("excitation", "fine", FINAL, THOROUGH, spin_volumes=60, reweighs=False, converged_mm_deg=0.01),
)

#: Within this of its usual posture, the field bends a slice by a small part of a voxel, which no pose is misled by.
_ONE_POSTURE_MM_DEG = 2.0


def rounds_for(movement: Movement) -> list[Round]:
    """A head that keeps one posture does without the rounds of whole volumes."""
    changes_posture = movement.size_mm_deg > _ONE_POSTURE_MM_DEG
    return [each for each in ROUNDS if changes_posture or each.level == "excitation"]
