"""From runs to a subject."""

from collections.abc import Sequence

import numpy as np

from hmt_bids.activation.maps import ContrastMaps

#: A variance from fewer degrees of freedom is often far too small, and would give its run most of the weight.
LEAST_DOF_TO_COMBINE = 12


def fixed_effects(runs: Sequence[ContrastMaps]) -> ContrastMaps:
    """The precision-weighted mean of runs on one grid, in each voxel over the runs that cover it.

    nilearn's would give all the weight to a run that does not cover a voxel, since its variance is 0 there.
    The degrees of freedom are Satterthwaite's: their sum where runs weigh alike, and one run's where it dominates.
    """
    precision = np.zeros(runs[0].effect.shape)
    weighted, uncertainty = np.zeros_like(precision), np.zeros_like(precision)
    for run in runs:
        weight = np.divide(1.0, run.variance, out=np.zeros_like(precision), where=run.tested)
        precision += weight
        weighted += weight * run.effect
        uncertainty += weight**2 / run.dof
    variance = np.divide(1.0, precision, out=np.zeros_like(precision), where=precision > 0)
    dof = np.divide(precision**2, uncertainty, out=np.zeros_like(precision), where=precision > 0)
    return ContrastMaps(runs[0].contrast, weighted * variance, variance, sum(run.dof for run in runs), dof)
