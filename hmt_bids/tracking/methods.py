"""The one entry to tracking: a method's name to its result, with its fallbacks."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hmt_bids.core.acquisition import OrderFinding
from hmt_bids.core.errors import MissingInputError
from hmt_bids.core.geometry import transform
from hmt_bids.core.images import Series, Volume
from hmt_bids.core.motion import SliceMotion, Status
from hmt_bids.core.notes import Code, Note, remark
from hmt_bids.core.settings import METHODS_THAT_NEED_T1W, FitSettings
from hmt_bids.model.signal import SignalModel
from hmt_bids.numerics.threads import together
from hmt_bids.tracking.refined.options import TrackerOptions
from hmt_bids.tracking.refined.start import Start, initialise
from hmt_bids.tracking.refined.tracker import model_at_known_poses, track_refined
from hmt_bids.tracking.slice_order.inference import LEAST_VOLUMES, contradiction, infer_order
from hmt_bids.tracking.slice_order.scoring import OrderScorer

_NO_GAIN = remark(
    Code.NO_SLICE_GAIN,
    "Slice-level poses fitted held-out pixels no better, so the result is the volume-level one.",
)


@dataclass(frozen=True, eq=False)
class Tracking:
    motion: SliceMotion
    model: SignalModel | None = None  # if the method fitted one
    order: OrderFinding | None = None  # where the slice times were unknown, or the run contradicts them
    notes: tuple[Note, ...] = ()  # on fallbacks


def begin(series: Series, settings: FitSettings, brain: np.ndarray | None = None) -> Start | None:
    """The part of tracking that needs no field map. None where nothing will be tracked."""
    if settings.method == "none" and not (
        series.acquisition.timing_source == "unknown" and settings.slice_order
    ):
        return None
    return initialise(series, TrackerOptions.of(settings), brain)


def track(
    series: Series, settings: FitSettings, t1w: Volume | None = None, start: Start | None = None
) -> Tracking:
    if not (start := start or begin(series, settings)):
        return Tracking(_no_motion(series))
    if settings.method in METHODS_THAT_NEED_T1W and t1w is None:
        raise MissingInputError(
            f"--method {settings.method} needs a T1w. The default method works without one."
        )
    if (
        is_stated := series.acquisition.timing_source != "unknown"
    ):  # and nearly always right, so work goes ahead
        (motion, model), order = together(
            partial(_by_method, series, settings, t1w, start), partial(read_order, series, start)
        )
    else:
        order = read_order(series, start)
    if order or not is_stated:
        timed = replace(series, acquisition=series.acquisition.with_inferred_timing(order))
        motion, model = _by_method(timed, settings, t1w, start)
    notes = [_NO_GAIN] if motion.cross_validation and not motion.slice_level else []
    if motion.failed.any():
        notes.append(_failure(motion, series))
    if motion.method != settings.method:
        notes.append(
            remark(
                Code.OTHER_METHOD,
                f"Without slice times, {motion.method} was used in place of {settings.method}.",
            )
        )
    return Tracking(motion, model, order, tuple(notes))


def at_known_poses(series: Series, settings: FitSettings, motion: SliceMotion) -> Tracking:
    """With the signal model that the default method would learn, if it had found a simulation's true poses."""
    return Tracking(
        motion, model_at_known_poses(series, initialise(series, TrackerOptions.of(settings)), motion)
    )


def _failure(motion: SliceMotion, series: Series) -> Note:
    """A remark, since the verdict has its own sentence for it."""
    onsets_s = series.acquisition.volume_onsets_s[motion.failed_volumes]
    end_s = onsets_s[-1] + series.acquisition.repetition_time_s
    return remark(
        Code.TRACKING_FAILED,
        f"Tracking failed in {motion.failed.sum()} slices between {onsets_s[0]:.0f} s and {end_s:.0f} s. They have "
        "their volume's pose, and their volumes are marked as unrepaired. Look at the raw images there.",
    )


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
    scorer = OrderScorer.of(*start.slices_alone(), acquisition.repetition_time_s)
    return (infer_order if unknown else contradiction)(scorer, acquisition)


def _by_method(
    series: Series, settings: FitSettings, t1w: Volume | None, start: Start
) -> tuple[SliceMotion, SignalModel | None]:
    if settings.method == "none":
        return _no_motion(series), None
    if settings.method not in METHODS_THAT_NEED_T1W:
        return track_refined(series, start)
    from hmt_bids.tracking.paper.methods import track_against_t1w  # its optimiser is slow to import

    assert t1w
    method = settings.method if series.acquisition.has_slice_times else "v2v"
    return track_against_t1w(series, t1w, replace(settings, method=method)), None


def _no_motion(series: Series) -> SliceMotion:
    centre = transform(series.affine, (np.array(series.data.shape[:3]) - 1) / 2)
    status = np.full(series.usable.shape, Status.TRACKED, np.int8)
    return SliceMotion(np.zeros((*status.shape, 6)), centre, status, "none", slice_level=False)
