"""The columns of a design, under names that a user can read."""

import re
from dataclasses import dataclass

import numpy as np

from hmt_bids.activation.design import Design

_MOVEMENTS = {
    "trans_x": "shift to the side",
    "trans_y": "shift forward",
    "trans_z": "shift upward",
    "rot_x": "pitch",
    "rot_y": "roll",
    "rot_z": "yaw",
}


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
    found += [Regressor(name, _motion(name), "motion", values) for name, values in design.confounds.items()]
    found += [
        Regressor(f"drift_{n}", f"Slow drift {n}", "drift", values)
        for n, values in enumerate(design.drift.T[1:], 1)
    ]
    return [*found, Regressor("constant", "Constant", "constant", design.drift[:, 0])]


def _motion(name: str) -> str:
    if match := re.fullmatch(r"pose_component(\d+)", name):
        return f"Head position, component {match[1]}"
    if name.startswith("main_step"):
        return "Head movement" + ", a volume later" * name.endswith("lag1")
    pose = name.removesuffix("_derivative1")
    return f"Head {_MOVEMENTS[pose]}" + ", its change" * (pose != name)
