"""Which columns of a confounds table to regress out, and which volumes to leave out. The names alone decide."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hmt_bids.core.errors import MissingInputError
from hmt_bids.core.settings import STRATEGIES
from hmt_bids.numerics.linalg import orthonormal_basis, with_constant

_COMPCOR = re.compile(r"a_comp_cor_0[0-4]")


@dataclass(frozen=True)
class ColumnNames:
    """Regular expressions for the columns that are regressed out, and for those that mark a volume to leave out."""

    regressor: str
    spike: str

    def regressors(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if re.fullmatch(self.regressor, name)]

    def spikes(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if re.fullmatch(self.spike, name)]


RECOMMENDED = ColumnNames(r"(cosine|artifact_)\d+", r"(non_steady_state|no_signal|unrepaired)_outlier\d+")


def recommended_names(names: Iterable[str]) -> list[str]:
    return [name for name in names if re.fullmatch(f"{RECOMMENDED.regressor}|{RECOMMENDED.spike}", name)]


def serves_denoising(name: str) -> bool:
    """Whether ``Regressors.choose`` may read the column, with any strategy."""
    others = {"trans_x", "stand_in_fraction", *(each for names in STRATEGIES.values() for each in names)}
    return name in others or bool(recommended_names([name]) or _COMPCOR.fullmatch(name))


@dataclass(frozen=True, eq=False)
class Regressors:
    columns: dict[str, np.ndarray]  # each (volumes,)
    usable: np.ndarray  # (volumes,)
    borrowed: np.ndarray | float = 0.0  # (volumes,): the share of each one's signal that is not its own
    stop_band: np.ndarray | None = None  # (volumes, n): cosines that are fitted with the columns

    @classmethod
    def choose(
        cls, table: Mapping[str, np.ndarray], strategy: str = "recommended", chosen: ColumnNames = RECOMMENDED
    ) -> "Regressors":
        if lacking := [name for name in STRATEGIES[strategy] if name not in table]:
            raise MissingInputError(
                f"The strategy {strategy} needs the confound {lacking[0]}, which the run lacks. Signals need a run "
                "without --motion-only, and those of tissues a T1w."
            )
        names = [*chosen.regressors(table), *STRATEGIES[strategy]]
        names += filter(_COMPCOR.fullmatch, table) if strategy == "compcor" else []
        spikes = sum((table[name] for name in chosen.spikes(table)), np.zeros(len(table["trans_x"])))
        return cls({name: table[name] for name in names}, spikes == 0, table.get("stand_in_fraction", 0.0))

    @property
    def matrix(self) -> np.ndarray:
        """(volumes, n)"""
        return np.reshape(list(self.columns.values()), (len(self.columns), len(self.usable))).T

    @cached_property
    def basis(self) -> np.ndarray:
        """(usable volumes, n), orthonormal and with the constant."""
        columns = self.matrix if self.stop_band is None else np.hstack([self.matrix, self.stop_band])
        return orthonormal_basis(with_constant(columns[self.usable]))

    @property
    def dof(self) -> int:
        return round(np.sum(self.usable * (1 - self.borrowed))) - self.basis.shape[1]
