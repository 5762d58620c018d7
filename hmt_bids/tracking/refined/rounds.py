"""The rounds of estimation: how finely each one works."""

from dataclasses import dataclass, replace
from typing import Literal

from hmt_bids.model.field_fit.learning import OF_VOLUMES, QUICK, THOROUGH, Effort
from hmt_bids.model.learning import FINAL, MODERATE, STRONG, WEAK, Regularisation
from hmt_bids.model.movement import Movement
from hmt_bids.model.signal import SignalModel
from hmt_bids.tracking.refined.trajectory import SETTLED_MM_DEG, Level


@dataclass(frozen=True)
class Round:
    level: Level  # of the poses. A run without slice times stays at the volumes'
    tiles: Literal["coarse", "fine"]  # that the poses are fitted to
    reference: Regularisation
    field: Effort | None  # for the change of the main field
    spin_volumes: int = 20  # from which each voxel's spin history is regressed
    searches: bool = False  # for the head, where it is lost
    reweighs: bool = True  # the voxels
    #: A round that repeats the one before is needless if its step changes the poses by less than this.
    settled_mm_deg: float = 0.0
    #: A change of the field is always fitted to the end, since the series shows more of it than the poses do.
    finishes_field: bool = False

    def is_needless(self, change_mm_deg: float, model: SignalModel) -> bool:
        if self.finishes_field and model.field_change.present:
            return False
        return change_mm_deg < self.settled_mm_deg


#: Whole volumes come first. A single slice's pose would absorb what the posture does to the field, if that were not
#: yet known, and a volume's cannot. The reference starts stiff, so that it does not absorb the poses' errors.
ROUNDS = (
    Round("volume", "coarse", STRONG, OF_VOLUMES),
    Round("volume", "coarse", STRONG, OF_VOLUMES, settled_mm_deg=SETTLED_MM_DEG),
    Round("volume", "coarse", STRONG, OF_VOLUMES, reweighs=False, settled_mm_deg=SETTLED_MM_DEG),
    Round("excitation", "coarse", MODERATE, QUICK, searches=True),
    Round("excitation", "fine", WEAK, THOROUGH, searches=True),
    Round(
        "excitation",
        "fine",
        FINAL,
        THOROUGH,
        spin_volumes=60,
        reweighs=False,
        settled_mm_deg=SETTLED_MM_DEG / 4,
        finishes_field=True,
    ),
)

#: A nod of 2° about the neck. Within that the field bends a slice by a tenth of a voxel, which misleads no pose.
_ONE_POSTURE_MM_DEG = 3.0


def rounds_for(movement: Movement) -> tuple[Round, ...]:
    """A head that keeps one posture needs the round of whole volumes only for its voxel weights."""
    if movement.size_mm_deg > _ONE_POSTURE_MM_DEG:
        return ROUNDS
    return replace(ROUNDS[0], field=None), *(each for each in ROUNDS if each.level == "excitation")
