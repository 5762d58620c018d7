"""Which columns of a confounds table to regress out, and which volumes to leave out. The names alone decide."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from hmt_bids.core.errors import MissingInputError
from hmt_bids.core.settings import STRATEGIES
from hmt_bids.numerics.linalg import orthonormal_basis, with_constant

_REGRESSOR = re.compile(r"(cosine|artifact_)\d+")
_SPIKE = re.compile(r"(non_steady_state|no_signal|unrepaired)_outlier\d+")
_COMPCOR = re.compile(r"a_comp_cor_0[0-4]")
#: Tables from before 0.10.0 do not say what is left, so they get the usual strategy.
_USUAL_REGRESSOR = re.compile(r"(trans|rot)_[xyz]|cosine\d+")
_USUAL_SPIKE = re.compile(r"(non_steady_state|no_signal|motion)_outlier\d+")


def recommended_names(names: Iterable[str]) -> list[str]:
    return [name for name in names if _REGRESSOR.fullmatch(name) or _SPIKE.fullmatch(name)]


@dataclass(frozen=True, eq=False)
class Regressors:
    columns: dict[str, np.ndarray]  # each (volumes,)
    usable: np.ndarray  # (volumes,)
    borrowed: np.ndarray | float = 0.0  # (volumes,): the share of each one's signal that is not its own

    @classmethod
    def choose(cls, table: Mapping[str, np.ndarray], strategy: str = "recommended") -> "Regressors":
        regressor, spike = (
            (_REGRESSOR, _SPIKE) if "residual_artifact" in table else (_USUAL_REGRESSOR, _USUAL_SPIKE)
        )
        if lacking := [name for name in STRATEGIES[strategy] if name not in table]:
            raise MissingInputError(
                f"The strategy {strategy} needs the confound {lacking[0]}, which the run lacks. Signals need a run "
                "without --motion-only, and those of tissues a T1w."
            )
        names = [*filter(regressor.fullmatch, table), *STRATEGIES[strategy]]
        names += filter(_COMPCOR.fullmatch, table) if strategy == "compcor" else []
        spikes = sum(
            (table[name] for name in filter(spike.fullmatch, table)), np.zeros(len(table["trans_x"]))
        )
        return cls({name: table[name] for name in names}, spikes == 0, table.get("stand_in_fraction", 0.0))

    @property
    def matrix(self) -> np.ndarray:
        """(volumes, n)"""
        return np.reshape(list(self.columns.values()), (len(self.columns), len(self.usable))).T

    @property
    def basis(self) -> np.ndarray:
        """(usable volumes, n), orthonormal and with the constant."""
        return orthonormal_basis(with_constant(self.matrix[self.usable]))

    @property
    def dof(self) -> int:
        return round(np.sum(self.usable * (1 - self.borrowed))) - self.basis.shape[1]
