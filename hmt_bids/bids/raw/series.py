"""A raw run in memory: float32 in canonical order, repaired, and without the volumes that have no signal."""

from dataclasses import replace
from pathlib import Path
from queue import SimpleQueue
from threading import Thread

import numpy as np
from nibabel.nifti1 import Nifti1Header

from hmt_bids.acquisition import Acquisition
from hmt_bids.bids.headers import MIN_VOLUMES
from hmt_bids.bids.images import in_canonical_order
from hmt_bids.bids.nifti import read_header, read_volumes
from hmt_bids.bids.overflow import overflow_note, unwrap
from hmt_bids.bids.raw import damage, processed
from hmt_bids.bids.raw.damage import Damage
from hmt_bids.bids.raw.dummy_scans import VOLUMES_FOR_STEADY_STATE, count_dummy_scans
from hmt_bids.bids.raw.runs import Run
from hmt_bids.errors import BadDataError
from hmt_bids.images import Series
from hmt_bids.kept import KeptVolumes
from hmt_bids.numerics.threads import together


class ReadAhead:
    """Unpacks a run's main echo in the background, while the libraries that will work on it are imported."""

    def __init__(self, run: Run) -> None:
        self._results: SimpleQueue[tuple[Nifti1Header, np.ndarray] | Exception] = SimpleQueue()
        Thread(target=self._read, args=(run,), daemon=True).start()

    def _read(self, run: Run) -> None:
        try:
            self._results.put(_read(run, run.echoes_by_contrast[0]))
        except Exception as error:
            self._results.put(error)

    def take(self) -> tuple[Nifti1Header, np.ndarray]:
        """Only once, since nothing is kept here."""
        result = self._results.get()
        if isinstance(result, Exception):
            raise result
        return result


def load_series(
    run: Run,
    echo: int = 0,
    dummy_scans: int | None = None,
    kept: KeptVolumes | None = None,
    ahead: ReadAhead | None = None,
) -> tuple[Series, Damage]:
    """One echo of a run. See ``checked_series``."""
    header, data = ahead.take() if ahead else _read(run, echo)
    return checked_series(
        run.bolds[echo], header, data, run.storage.affine, run.acquisition, dummy_scans, kept
    )


def _read(run: Run, echo: int) -> tuple[Nifti1Header, np.ndarray]:
    path, storage = run.bolds[echo], run.storage
    header = read_header(path)
    if header.get_data_shape()[:4] != (*storage.stored_shape, storage.n_volumes):
        raise BadDataError(f"{path}: has changed since it was checked. Run the command again.")
    return header, in_canonical_order(read_volumes(path, header), storage)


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
    usable[~has_signal] = False

    kept = kept or KeptVolumes(has_signal)
    if dummy_scans is None:
        first = np.flatnonzero(has_signal)[:VOLUMES_FOR_STEADY_STATE]
        dummy_scans = KeptVolumes(has_signal).up_to(count_dummy_scans(sample[first], levels[first]))
    steady = kept.mask & has_signal & (np.arange(len(levels)) >= dummy_scans)
    if steady.sum() < MIN_VOLUMES:
        raise BadDataError(
            f"{path}: only {steady.sum()} volumes in steady state hold data. Expected at least {MIN_VOLUMES}. "
            "Convert it again."
        )
    series = Series(
        kept.taken_from(data),
        affine,
        kept.timed(acquisition),
        usable[kept.mask],
        kept.among_first(dummy_scans),
    )
    steady_data, in_steady = series.data[..., series.dummy_scans :], KeptVolumes(steady)
    signs, retimed = together(
        lambda: processed.apparent_processing(
            steady_data, in_steady.taken_from(sample.T).T, levels[steady], in_steady
        ),
        lambda: processed.was_retimed(steady_data),
    )
    notes += signs
    if retimed:
        notes.append(
            "The noise of some slices is smoothed in time, so the series seems to have had slice-time correction "
            "already. Use the series as it was acquired, or else pass --ignore slicetiming."
        )
        series = replace(series, acquisition=series.acquisition.with_finding(None))
    return series, Damage(kept, non_finite, int((~usable).sum()), wrapped, tuple(notes))
