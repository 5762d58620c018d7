"""The one entry to tracking: a method's name to its result, with its fallbacks."""

from dataclasses import replace

import numpy as np

from hmt_bids.errors import MissingInputError
from hmt_bids.geometry import transform
from hmt_bids.images import Series, Volume
from hmt_bids.motion import Motion, Status
from hmt_bids.settings import METHODS_THAT_NEED_T1W, Settings


def track(series: Series, settings: Settings, t1w: Volume | None) -> Motion:
    if settings.method == "none":
        return _no_motion(series)
    if settings.method not in METHODS_THAT_NEED_T1W:
        from hmt_bids.tracking.refined import track_refined

        return track_refined(series, settings)
    if t1w is None:
        raise MissingInputError(
            f"--method {settings.method} needs a T1w. The default method works without one."
        )
    from hmt_bids.tracking.paper import track_against_t1w

    if settings.method == "v2v" or series.acquisition.has_slice_times:
        return track_against_t1w(series, t1w, settings)
    motion = track_against_t1w(series, t1w, replace(settings, method="v2v"))
    return replace(motion, notes=(f"Without slice times, v2v was used in place of {settings.method}.",))


def _no_motion(series: Series) -> Motion:
    centre = transform(series.affine, (np.array(series.data.shape[:3]) - 1) / 2)
    status = np.full(series.usable.shape, Status.TRACKED, np.int8)
    return Motion(np.zeros((*status.shape, 6)), centre, status, "none", slice_level=False)
