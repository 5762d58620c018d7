"""The confounds table of a preprocessed series, in our output or in fMRIPrep's after the hand-over."""

from pathlib import Path

import numpy as np

from hmt_bids.bids.derivatives import migration
from hmt_bids.bids.derivatives.names import Output, entities_of
from hmt_bids.bids.derivatives.readers import read_table
from hmt_bids.confounds.recommended import Regressors
from hmt_bids.core.errors import BadDataError, MissingInputError, UsageError

_OF_THE_IMAGE = ("space", "cohort", "res", "den", "hemi", "desc")


def read_regressors(bold: Path, strategy: str, warnings: list[str]) -> Regressors:
    table = _table_of(bold)
    chosen, shortfall = migration.recommended_columns(table)
    if shortfall:
        warnings.append(f"{bold} {shortfall}")
    return Regressors.choose(table, strategy, chosen)


def _table_of(bold: Path) -> dict[str, np.ndarray]:
    entities = entities_of(bold.name)
    if entities.get("desc") == "denoised":
        raise UsageError(f"{bold}: is denoised already. Give the desc-preproc series.")
    # Echoes share one table.
    stems = [
        "_".join(f"{key}-{value}" for key, value in entities.items() if key not in (*_OF_THE_IMAGE, *dropped))
        for dropped in ((), ("echo",))
    ]
    paths = [bold.with_name(Output.CONFOUNDS.file_name(stem)) for stem in stems]
    if not (path := next(filter(Path.exists, paths), None)):
        raise MissingInputError(
            f"{bold}: has no {paths[-1].name} beside it. Give the path of a desc-preproc series in the output folder."
        )
    table = read_table(path)
    if "within_volume_displacement" not in table:
        raise BadDataError(
            f"{path}: has none of hmt-bids' columns. If fMRIPrep wrote it after the hand-over, run hmt-fmriprep finish."
        )
    return table
