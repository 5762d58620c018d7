"""What the default tracker may be asked to do differently."""

from dataclasses import dataclass

from hmt_bids.core.settings import FitSettings


@dataclass(frozen=True)
class TrackerOptions:
    """Each switch leaves one part out, which shows what that part contributes."""

    particles: int = 24
    random_seed: int = 0
    search: bool = True
    learnt_prior: bool = True
    periodic_bias: bool = True
    slow_bias: bool = True
    voxel_weights: bool = True
    spin_history: bool = True
    receive_field: bool = True
    field_change: bool = True

    @classmethod
    def of(cls, settings: FitSettings) -> "TrackerOptions":
        return cls(
            settings.particles or cls.particles,
            settings.random_seed,
            spin_history="spinhistory" not in settings.ignore,
            field_change="fieldchange" not in settings.ignore,
        )
