"""The one entry to tracking: a method's name to its result, with its fallbacks."""

from dataclasses import replace
from functools import partial

import numpy as np

from hmt_bids.acquisition import OrderFinding
from hmt_bids.errors import MissingInputError, Remark
from hmt_bids.geometry import transform
from hmt_bids.images import Series, Volume
from hmt_bids.model.distortion import PendingDistortion
from hmt_bids.model.signal import SignalModel
from hmt_bids.motion import Breathing, SliceMotion, Status
from hmt_bids.numerics.threads import in_background
from hmt_bids.settings import METHODS_THAT_NEED_T1W, Settings
from hmt_bids.tracking.breathing import find_breathing
from hmt_bids.tracking.refined.options import TrackerOptions
from hmt_bids.tracking.refined.tracker import track_refined
from hmt_bids.tracking.refined.volume_level import Start, initialise
from hmt_bids.tracking.slice_order.evidence import Evidence
from hmt_bids.tracking.slice_order.inference import LEAST_VOLUMES, contradiction, infer_order


def track(
    series: Series,
    settings: Settings,
    t1w: Volume | None = None,
    distortion: PendingDistortion = lambda: None,
) -> tuple[SliceMotion, SignalModel | None]:
    """The motion, and the signal model if the method fitted one.

    Where the slice times were unknown, all that follows needs ``acquisition.with_finding(motion.order)``.
    """
    if settings.method == "none" and not (
        series.acquisition.timing_source == "unknown" and settings.slice_order
    ):
        return _no_motion(series), None
    start = initialise(series, TrackerOptions.of(settings), distortion)
    order, model = in_background(partial(read_order, series, start)), None
    if series.acquisition.timing_source == "unknown":  # stated times are only checked
        series = replace(series, acquisition=series.acquisition.with_finding(order()))
    if settings.method == "none":
        motion = _no_motion(series)
    elif settings.method in METHODS_THAT_NEED_T1W:
        motion = _against_t1w(series, settings, t1w)
    else:
        motion, model = track_refined(series, start)
    return replace(motion, order=order(), breathing=motion.breathing or _breathing(series, motion)), model


def read_order(series: Series, start: Start) -> OrderFinding | None:
    """The order where it is unknown, or one that contradicts the stated times."""
    acquisition = series.acquisition
    unknown = acquisition.timing_source == "unknown"
    if acquisition.n_volumes - series.dummy_scans < LEAST_VOLUMES:
        return (
            OrderFinding(None, 0.0, declined=f"that takes {LEAST_VOLUMES} steady volumes")
            if unknown
            else None
        )
    if not (unknown or acquisition.has_slice_times):
        return None
    evidence = Evidence.of(*start.slices_alone(), acquisition.repetition_time_s)
    return (infer_order if unknown else contradiction)(evidence, acquisition)


def _breathing(series: Series, motion: SliceMotion) -> Breathing | None:
    if motion.method == "none":
        return None
    groups = series.acquisition.groups if motion.slice_level else series.acquisition.groups[:1]
    return find_breathing(series.acquisition, motion.poses[:, [group[0] for group in groups]].reshape(-1, 6))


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
