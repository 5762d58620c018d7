"""The one entry to tracking: a method's name to its result, with its fallbacks."""

from dataclasses import replace

import numpy as np

from hmt_bids.errors import MissingInputError, Remark
from hmt_bids.geometry import transform
from hmt_bids.images import Series, Volume
from hmt_bids.model.distortion import Distortion
from hmt_bids.model.signal import SignalModel
from hmt_bids.motion import SliceMotion, Status
from hmt_bids.settings import METHODS_THAT_NEED_T1W, Settings
from hmt_bids.tracking.refined.options import TrackerOptions
from hmt_bids.tracking.refined.tracker import track_refined


def track(
    series: Series, settings: Settings, t1w: Volume | None = None, distortion: Distortion | None = None
) -> tuple[SliceMotion, SignalModel | None]:
    """The motion, and the signal model if the method fitted one."""
    if settings.method == "none":
        return _no_motion(series), None
    if settings.method in METHODS_THAT_NEED_T1W:
        return _against_t1w(series, settings, t1w), None
    return track_refined(series, TrackerOptions.of(settings), distortion)


def _against_t1w(series: Series, settings: Settings, t1w: Volume | None) -> SliceMotion:
    if t1w is None:
        raise MissingInputError(
            f"--method {settings.method} needs a T1w. The default method works without one."
        )
    from hmt_bids.tracking.paper.methods import track_against_t1w

    if settings.method == "v2v" or series.acquisition.has_slice_times:
        return track_against_t1w(series, t1w, settings)
    motion = track_against_t1w(series, t1w, replace(settings, method="v2v"))
    return replace(
        motion, notes=(Remark(f"Without slice times, v2v was used in place of {settings.method}."),)
    )


def _no_motion(series: Series) -> SliceMotion:
    centre = transform(series.affine, (np.array(series.data.shape[:3]) - 1) / 2)
    status = np.full(series.usable.shape, Status.TRACKED, np.int8)
    return SliceMotion(np.zeros((*status.shape, 6)), centre, status, "none", slice_level=False)
