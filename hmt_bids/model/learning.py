"""Learning the signal model, one part at a time, from a run whose poses are known at least roughly."""

from dataclasses import dataclass, replace

import numpy as np

from hmt_bids.model.magnetisation import Pulses
from hmt_bids.model.profile_fit import fit_profile
from hmt_bids.model.receive_field import ReceiveField
from hmt_bids.model.reference import ReferenceFit
from hmt_bids.model.signal import SignalModel
from hmt_bids.model.slices import PlacedSlices, spread_out
from hmt_bids.model.spin_history import NO_SPIN_HISTORY
from hmt_bids.numerics.splines import in_plane_coefficients, shifted_planes
from hmt_bids.numerics.threads import in_threads

_REFERENCE_BYTES, _BYTES_AT_ONCE = 130e6, 24e6


@dataclass(frozen=True)
class Regularisation:
    """Of a reference: how many volumes it is fitted to, and the penalty on its curvature across slices."""

    volumes: int
    penalty: float


#: Regularisation starts strong, so that the reference does not absorb pose errors as zigzags across slices.
STRONG, MODERATE, WEAK = Regularisation(24, 0.05), Regularisation(30, 0.012), Regularisation(30, 0.004)
#: Poses average a reference's noise over many pixels, but the corrected series shows it.
FINAL = Regularisation(60, WEAK.penalty)


def learn_reference(
    slices: PlacedSlices, model: SignalModel | None = None, regularisation: Regularisation = FINAL
) -> SignalModel:
    """A new reference, after undoing the effects that ``model`` knows of."""
    series, voxel_from_pixel = slices.series, slices.voxel_from_pixel
    count = min(regularisation.volumes, max(8, int(_REFERENCE_BYTES / series.data[..., 0].nbytes)))
    # The weights count again in the fit. Drawn by them in full, the usual posture would push out a rarer one.
    volumes = spread_out(np.sqrt(slices.weights.mean(axis=1)), count)
    columns, rows, depth = series.data.shape[:3]
    at_once = max(2, int(_BYTES_AT_ONCE / series.data[..., 0].nbytes))
    batches = np.array_split(volumes, max(1, -(-len(volumes) // at_once)))
    coefficients = np.empty((len(batches[0]), depth, rows + 4, columns + 4), np.float32)

    def prepare(task: tuple[int, np.ndarray]) -> None:
        volume, out = task
        data = series.data.T[volume]
        if model and model.has_effects:
            predicted = model.predict(volume, voxel_from_pixel[volume], read_reference=False)
            data = data / predicted.factor
            if model.field_change.present:
                data = shifted_planes(in_plane_coefficients(data), -predicted.shift, model.field_change.axis)
        in_plane_coefficients(data, out=out)

    fit = ReferenceFit((columns, rows, depth))
    for batch in batches:
        in_threads(prepare, zip(batch.tolist(), coefficients, strict=False))
        fit.add(coefficients[: len(batch)], voxel_from_pixel[batch], slices.weights[batch])
    reference = fit.solved(regularisation.penalty)
    if model:
        return replace(model, reference=reference)
    return SignalModel(reference, ReceiveField.flat(series.data.shape[:3]))


def learn_spin_history(slices: PlacedSlices, model: SignalModel, volumes: int) -> SignalModel:
    """The slice profile, the history that follows from it, and then each voxel's make-up, from so many volumes."""
    pulses = Pulses.of(slices.series, slices.voxel_from_pixel)
    found = fit_profile(slices, pulses, model.predict, model.reference.on_grid(), model.profile_fit)
    if found is None:
        return replace(model, spin_history=NO_SPIN_HISTORY, profile_fit=None)
    predicted = model.spin_history.at_poses(slices.series, pulses, found)
    model = replace(model, spin_history=predicted, profile_fit=found)
    return replace(model, spin_history=predicted.learnt(slices, model.predict, volumes, found.trust))


def spin_history_at(slices: PlacedSlices, model: SignalModel) -> SignalModel:
    """At new poses, with all that was learnt as it is."""
    if not model.profile_fit:
        return model
    pulses = Pulses.of(slices.series, slices.voxel_from_pixel)
    return replace(model, spin_history=model.spin_history.at_poses(slices.series, pulses, model.profile_fit))
