"""What denoising takes out of a run: the same for its series, its regions and its seeds."""

from dataclasses import dataclass

import numpy as np

from hmt_bids.bids.derivatives.names import Output
from hmt_bids.bids.derivatives.readers import read_some_numbers
from hmt_bids.bids.derivatives.writers import Metadata
from hmt_bids.confounds.recommended import Regressors, serves_denoising
from hmt_bids.connectivity.band_pass import LEAST_DOF, band_passed
from hmt_bids.core.errors import MissingInputError
from hmt_bids.core.notes import Code, Note
from hmt_bids.core.settings import Settings
from hmt_bids.workflows.run.data import RunData


@dataclass(frozen=True, eq=False)
class Cleaning:
    regressors: Regressors
    unfiltered: Regressors  # the same without --band-pass
    described: Metadata
    columns: list[str]  # of the whole table of confounds


def cleaning_of(data: RunData, settings: Settings) -> Cleaning | Note:
    """From the table that users get, or else why there can be none."""
    run = data.result.run
    path = data.publication.locate(run.folder / Output.CONFOUNDS.file_name(run.stem))
    names, table = read_some_numbers(path, serves_denoising)
    try:
        regressors = unfiltered = Regressors.choose(table, settings.strategy)
    except MissingInputError as error:
        return Note(Code.NOT_DENOISED, f"Nothing was denoised. {error}")
    if settings.band_pass:
        regressors = band_passed(regressors, run.acquisition, settings.band_pass)
    if regressors.dof < LEAST_DOF:
        return Note(
            Code.NOT_DENOISED, f"Nothing was denoised: only {regressors.dof} degrees of freedom would remain."
        )
    described = {
        "DenoisingStrategy": settings.strategy,
        **({"BandPass": settings.band_pass} if settings.band_pass else {}),
        "Confounds": list(regressors.columns),
        "CensoredVolumes": np.flatnonzero(~regressors.usable),
        "DegreesOfFreedom": regressors.dof,
    }
    return Cleaning(regressors, unfiltered, described, names)
