"""The columns of a design, under names that a user can read."""

from dataclasses import dataclass

import numpy as np

from hmt_bids.activation.design import Design


@dataclass(frozen=True, eq=False)
class Regressor:
    name: str
    long_name: str
    kind: str
    values: np.ndarray


def regressors_of(design: Design) -> list[Regressor]:
    found = [
        Regressor(name, name, "condition", values)
        for name, values in zip(design.conditions, design.responses.T, strict=True)
    ]
    for name, values in design.derivatives.items():
        condition, _, kind = name.rpartition("_")
        found.append(
            Regressor(
                name,
                f"{condition}: its {'latency' if kind == 'derivative' else 'width'}",
                "derivative",
                values,
            )
        )
    found += [
        Regressor(name, f"Head motion, component {number + 1}", "motion", design.motion[:, number])
        for number, name in enumerate(design.confound_names)
    ]
    found += [
        Regressor(f"drift_{n}", f"Slow drift {n}", "drift", values)
        for n, values in enumerate(design.drift.T[1:], 1)
    ]
    return [*found, Regressor("constant", "Constant", "constant", design.drift[:, 0])]
