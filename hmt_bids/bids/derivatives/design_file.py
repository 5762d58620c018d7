"""A run's design matrix as a table."""

import re
from pathlib import Path

import numpy as np

from hmt_bids.activation.analysis import RunActivation
from hmt_bids.bids.derivatives.writers import write_table
from hmt_bids.core.kept import KeptVolumes

_MOVEMENTS = {
    "trans_x": "shift to the side",
    "trans_y": "shift forward",
    "trans_z": "shift upward",
    "rot_x": "pitch",
    "rot_y": "roll",
    "rot_z": "yaw",
}


def write_design(path: Path, activation: RunActivation, kept: KeptVolumes) -> None:
    """One row for each stored volume. Those that the model leaves out are 0 throughout, and so change no fit."""
    design, weights = activation.design, activation.volume_weights
    assert design and weights is not None
    named = [
        (name, name, "condition", values)
        for name, values in zip(design.conditions, design.responses.T, strict=True)
    ]
    for name, values in design.derivatives.items():
        condition, _, kind = name.rpartition("_")
        named.append(
            (name, f"{condition}: its {'latency' if kind == 'derivative' else 'width'}", "derivative", values)
        )
    named += [(name, _motion(name), "motion", values) for name, values in design.confounds.items()]
    named += [(f"drift_{n}", f"Drift {n}", "drift", values) for n, values in enumerate(design.drift.T[1:], 1)]
    named.append(("constant", "Constant", "constant", design.drift[:, 0]))

    columns, described = {}, {}
    for name, long_name, kind, values in named:
        while name in columns:  # a condition has taken it
            name += "_"
        columns[name] = kept.restore_with(np.pad(values, (len(weights) - len(values), 0)), 0.0)
        described[name] = {"LongName": long_name, "Kind": kind}
    common = {
        "Description": "The GLM's regressors before weighting and whitening. Rows of 0 are volumes that it leaves out",
        "HaemodynamicResponse": activation.settings.hrf,
        "VolumeWeights": kept.restore_with(weights, 0.0).round(4),
    }
    write_table(path, columns, common | described)


def _motion(name: str) -> str:
    if match := re.fullmatch(r"pose_component(\d+)", name):
        return f"Head position, component {match[1]}"
    if name.startswith("main_step"):
        return "Head movement" + ", a volume later" * name.endswith("lag1")
    pose = name.removesuffix("_derivative1")
    return f"Head {_MOVEMENTS[pose]}" + ", its change" * (pose != name)
