"""A run's design matrix as a table."""

from pathlib import Path

import numpy as np

from hmt_bids.activation.design import Design
from hmt_bids.activation.regressors import regressors_of
from hmt_bids.bids.derivatives.writers import write_table
from hmt_bids.core.kept import KeptVolumes


def write_design(path: Path, design: Design, hrf: str, kept: KeptVolumes) -> None:
    """One row for each stored volume. Those that the model leaves out are 0 throughout, and so change no fit."""
    dummy_scans = len(kept.indices) - len(design.weights)
    columns, described = {}, {}
    for each in regressors_of(design):
        name, values = each.name, each.values
        while name in columns:  # a condition has taken it
            name += "_"
        columns[name] = kept.restore_with(np.pad(values * (design.weights > 0), (dummy_scans, 0)), 0.0)
        described[name] = {"LongName": each.long_name, "Kind": each.kind}
    common = {
        "Description": "The GLM's regressors before weighting and whitening. Rows of 0 are volumes that it leaves out",
        "HaemodynamicResponse": hrf,
        "VolumeWeights": kept.restore_with(np.pad(design.weights, (dummy_scans, 0)), 0.0).round(4),
    }
    # At the top level, pybids would take a condition named "task" for that entity.
    write_table(path, columns, common | {"Regressors": described})
