"""Any echo of a fitted run, corrected on any grid."""

from dataclasses import replace

import numpy as np

from hmt_bids.core.images import Series
from hmt_bids.core.notes import Code, Note
from hmt_bids.model.learning import MODERATE, learn_reference
from hmt_bids.model.slices import PlacedSlices
from hmt_bids.pipeline.fit import Fitted
from hmt_bids.reconstruction.reconstructor import Reconstructor


def apply(fitted: Fitted, echo: Series, points: np.ndarray | None = None) -> Reconstructor:
    """At ``points`` (..., 3) of the boldref's world, or else on its grid. No volume is made until it is asked for.

    Every echo has the fitted poses and effects. Another than the tracked one gets its own reference, and its own
    dropout.
    """
    slices, model = (
        PlacedSlices.of(replace(echo, acquisition=fitted.acquisition), fitted.motion),
        fitted.model,
    )
    if echo.checksum() != fitted.checksum:
        own, tracked = echo.acquisition.echo_time_s, fitted.acquisition.echo_time_s
        if own and tracked:
            model = replace(model, field_change=model.field_change.at_echo_time(own / tracked))
        model = learn_reference(slices, model)
    return Reconstructor(slices, model, fitted.reference_time_s, fitted.distortion, points, fitted.stand_ins)


def corrected_in_place(fitted: Fitted, raw: Series) -> Series:
    """On the boldref's grid, written over the data of ``raw``, since there is memory for only one series."""
    return replace(raw, data=apply(fitted, raw).to_array(out=raw.data), acquisition=fitted.acquisition)


def notes_on_echo(fitted: Fitted, echo: Series) -> list[Note]:
    known = echo.acquisition.echo_time_s and fitted.acquisition.echo_time_s
    if known or not fitted.model.field_change.dropout.any() or echo.checksum() == fitted.checksum:
        return []
    return [
        Note(
            Code.ECHO_TIME_UNKNOWN,
            "This is not the tracked series, and one of the two has no EchoTime. Their echo times were taken to be "
            "equal. If they are not, the change of dropout with motion is corrected wrongly.",
        )
    ]


def apply_by_volume(fitted: Fitted, series: Series) -> Reconstructor:
    """The yardstick: one rigid pose for each volume and no effects, with the same interpolation in space and time."""
    motion = fitted.motion
    poses = motion.poses.mean(axis=1) if motion.volume_level_poses is None else motion.volume_level_poses
    rigid = replace(motion, poses=np.broadcast_to(poses[:, None], motion.poses.shape), relative_residual=None)
    slices = PlacedSlices.of(replace(series, acquisition=fitted.acquisition), rigid)
    model = learn_reference(slices, regularisation=MODERATE)
    return Reconstructor(slices, model, fitted.reference_time_s, fitted.distortion)
