"""A raw run in memory: float32 in canonical order, repaired, and without the volumes that have no signal."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from nibabel.nifti1 import Nifti1Header

from hmt_bids.bids.headers import MIN_VOLUMES
from hmt_bids.bids.images import in_canonical_order
from hmt_bids.bids.nifti import read_header, read_volumes
from hmt_bids.bids.overflow import overflow_note, unwrap
from hmt_bids.bids.raw import conversion, damage, processed
from hmt_bids.bids.raw.damage import Damage
from hmt_bids.bids.raw.dummy_scans import VOLUMES_FOR_STEADY_STATE, count_dummy_scans
from hmt_bids.bids.raw.runs import Run
from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.errors import BadDataError
from hmt_bids.core.images import Series
from hmt_bids.core.kept import KeptVolumes
from hmt_bids.core.notes import Code, Note, warn
from hmt_bids.numerics.threads import together


def load_series(
    run: Run, echo: int = 0, dummy_scans: int | None = None, kept: KeptVolumes | None = None
) -> tuple[Series, Damage]:
    """One echo of a run. See ``checked_series``."""
    path, storage = run.bolds[echo], run.storage
    header = read_header(path)
    if header.get_data_shape()[:4] != (*storage.stored_shape, storage.n_volumes):
        raise BadDataError(f"{path}: has changed since it was checked. Run the command again.")
    data = in_canonical_order(read_volumes(path, header), storage)
    acquisition = replace(run.acquisition, echo_time_s=run.sidecar(echo).hint("EchoTime"))
    return checked_series(path, header, data, storage.affine, acquisition, dummy_scans, kept)


def checked_series(
    path: Path,
    header: Nifti1Header,
    data: np.ndarray,
    affine: np.ndarray,
    acquisition: Acquisition,
    dummy_scans: int | None,
    kept: KeptVolumes | None = None,
) -> tuple[Series, Damage]:
    """Repair ``data`` in place. ``path`` names it in a refusal.

    ``dummy_scans`` counts stored volumes, and None detects them. ``kept`` are the volumes of another echo, which this
    one must match.
    """
    wrapped = unwrap(data, header)
    usable, non_finite = damage.repair(data)
    sample = damage.sample_of(data)
    processed.check_shows_a_head(path, sample)
    levels = damage.levels_of(sample, usable)
    has_signal = damage.volumes_with_signal(sample, usable, levels)
    notes = [*overflow_note(path.name, wrapped), *damage.describe(has_signal, usable, non_finite)]

    if dummy_scans is None:
        first = np.flatnonzero(has_signal)[:VOLUMES_FOR_STEADY_STATE]
        dummy_scans = KeptVolumes(has_signal).stored_count(count_dummy_scans(sample[first], levels[first]))
    steady = has_signal & (np.arange(len(levels)) >= dummy_scans) & (kept.mask if kept else True)
    _check_enough(path, steady)
    is_false, on_conversion = _mend_conversion(data, sample, usable, levels, KeptVolumes(steady))
    notes += on_conversion
    is_sound, steady = has_signal & ~is_false, steady & ~is_false
    _check_enough(path, steady)
    usable[~is_sound] = False

    kept = kept or KeptVolumes(is_sound)
    series = Series(
        kept.select(data),
        affine,
        kept.select_onsets(acquisition),
        usable[kept.mask],
        kept.kept_count(dummy_scans),
    )
    steady_data = series.data[..., series.dummy_scans :]
    signs, retimed = together(
        lambda: processed.apparent_processing(
            steady_data, KeptVolumes(steady).select(sample.T).T, levels[steady]
        ),
        lambda: processed.was_retimed(steady_data),
    )
    notes += signs
    if retimed:
        warn(
            notes,
            Code.ALREADY_RETIMED,
            "The noise of some slices is smoothed in time, so the series seems to have had slice-time correction "
            "already. It gets no second one, and motion is corrected per volume. Use the series as it was acquired.",
        )
        series = replace(series, acquisition=series.acquisition.without_slice_times())
    return series, Damage(kept, non_finite, int((~usable).sum()), wrapped, tuple(notes))


def _check_enough(path: Path, steady: np.ndarray) -> None:
    if steady.sum() < MIN_VOLUMES:
        raise BadDataError(
            f"{path}: only {steady.sum()} volumes in steady state hold data. Expected at least {MIN_VOLUMES}. "
            "Convert it again."
        )


def _mend_conversion(
    data: np.ndarray, sample: np.ndarray, usable: np.ndarray, levels: np.ndarray, steady: KeptVolumes
) -> tuple[np.ndarray, list[Note]]:
    """Bring the steady volumes to one gain, in place, and find the stored volumes that cannot be used."""
    gains, on_gain = conversion.gains_of(levels[steady.mask], steady)
    of_stored = steady.restore_by_repeating(gains)
    for index in np.flatnonzero(of_stored != 1):
        for values in (data.T, sample, levels):
            values[index] /= of_stored[index]
    own = sample if steady.mask.all() else sample[steady.mask]
    is_false, on_volumes = conversion.false_volumes(own, usable[steady.mask], levels[steady.mask], steady)
    return steady.restore_with(is_false, False), [*on_gain, *on_volumes]
