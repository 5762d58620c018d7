"""The Python API: track the head in one run, correct it, and load confounds. Use it as ``hmt_bids.track``."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import nibabel as nib
import numpy as np

from hmt_bids.bids.derivatives.confounds_file import read_regressors
from hmt_bids.bids.derivatives.fit_file import StoredFit, read_fit, write_fit
from hmt_bids.bids.derivatives.slice_table import slice_table
from hmt_bids.bids.derivatives.writers import FileGrid, series_header
from hmt_bids.bids.headers import Storage, describe_shape, storage_of
from hmt_bids.bids.raw.fieldmap_scans import given_fieldmap, linked_fieldmap
from hmt_bids.bids.raw.order_notes import notes_on_order
from hmt_bids.bids.raw.single_image import ImageLike, SingleImage
from hmt_bids.core.errors import BadDataError, UsageError
from hmt_bids.core.notes import Note
from hmt_bids.core.settings import (
    IGNORABLE,
    IGNORED_IN_RESAMPLING,
    METHODS,
    SLICE_ORDERS,
    STRATEGIES,
    Settings,
)
from hmt_bids.numerics.threads import limited_to
from hmt_bids.pipeline.apply import apply, notes_on_echo
from hmt_bids.pipeline.fit import fit
from hmt_bids.runtime.resources import allowed_resources

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Motion:
    """The head's pose at every slice of a run, as ``track`` returns it, and all else that ``correct`` needs.

    A pose takes a point ``x`` of an acquired slice, in the image's world coordinates, to where that tissue lies in
    the corrected series: ``R (x - c) + c + t``, with ``R = Rz(rot_z) Ry(rot_y) Rx(rot_x)``.

    Attributes
    ----------
    poses : ndarray of shape (volumes, slices, 6)
        ``trans_x``, ``trans_y`` and ``trans_z`` in millimetres, then ``rot_x``, ``rot_y`` and ``rot_z`` in
        right-handed radians. Slices are numbered as in the tracked image. Read-only.
    rotation_center : ndarray of shape (3,)
        ``c``, in millimetres. Read-only.
    method : str
        The method that was used, after any fallback.
    slice_level : bool
        False where each volume has one pose.
    """

    _stored: StoredFit

    @property
    def poses(self) -> np.ndarray:
        return _read_only(self._stored.motion.poses[:, self._stored.storage.stored_slices])

    @property
    def rotation_center(self) -> np.ndarray:
        return _read_only(self._stored.fitted.motion.centre.copy())

    @property
    def method(self) -> str:
        return self._stored.fitted.motion.method

    @property
    def slice_level(self) -> bool:
        return self._stored.fitted.motion.slice_level

    def save(self, path: str | PathLike[str]) -> None:
        """Write it to one file, of arrays and JSON, that later releases open too.

        Parameters
        ----------
        path : path
            Used as it is given. The usual extension is ``.npz``.
        """
        write_fit(_path(path), self._stored)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Motion:
        """Read a file that ``save`` wrote, or one of the command's in ``OUTPUT_DIR/fits``.

        Raises
        ------
        HmtError
            If the file is missing or damaged, or is no fit.
        """
        return cls(read_fit(_path(path)))

    def to_frame(self) -> pd.DataFrame:
        """The slice table, as the command writes it.

        Returns
        -------
        pandas.DataFrame
            One row for each slice of each volume, in time order: ``volume``, ``slice``, ``time``, the six pose
            parameters, their standard deviations ``sd_trans_x`` and so on, and ``status``.
        """
        import pandas as pd

        stored = self._stored
        return pd.DataFrame(slice_table(stored.motion, stored.acquisition, stored.storage))

    def __repr__(self) -> str:
        volumes, slices = self.poses.shape[:2]
        level = "slice" if self.slice_level else "volume"
        return f"<Motion of {volumes} volumes of {slices} slices, by {self.method} at {level} level>"


def track(
    image: ImageLike,
    slice_times: Sequence[float] | np.ndarray | None = None,
    repetition_time: float | None = None,
    *,
    metadata: Mapping[str, Any] | None = None,
    method: str = Settings.method,
    slice_order: str | None = None,
    t1w: ImageLike | None = None,
    fieldmap: Literal["bids"] | tuple[ImageLike, ImageLike] | None = None,
    dummy_scans: int | None = None,
    ignore: Iterable[str] = (),
    random_seed: int = Settings.random_seed,
    n_threads: int | None = None,
) -> Motion:
    """Estimate the head's pose at every slice of a raw fMRI run.

    Parameters
    ----------
    image : nibabel image or path
        The raw 4D series, in any orientation. A path also brings its BIDS sidecars, which the next three
        arguments override.
    slice_times : sequence of float, optional
        As BIDS's ``SliceTiming``: seconds from the volume's onset, for each slice in stored order. Without them,
        the order is inferred if the run shows it, and else each volume gets one pose. The slice axis is
        ``SliceEncodingDirection``, else the header's ``dim_info``, else the third.
    repetition_time : float, optional
        In seconds. It is never taken from the header, so it is needed unless the metadata give the timing.
    metadata : mapping, optional
        Further keys of a BIDS sidecar, such as ``SliceEncodingDirection``, ``VolumeTiming``, ``FlipAngle`` and
        ``SliceThickness``.
    method : {"hmt-refined", "hmt", "s2v", "v2v", "none"}
        As the command's ``--method``.
    slice_order : str, optional
        As the command's ``--slice-order``, for a run without slice times.
    t1w : nibabel image or path, optional
        Needed by ``hmt``, ``s2v`` and ``v2v``.
    fieldmap : "bids" or (hertz, magnitude), optional
        ``"bids"`` takes the field map that the data set links to the path ``image``, as the command does. Two images
        or paths on one grid give the field in hertz and its magnitude; the metadata must then have the run's
        ``PhaseEncodingDirection`` and ``TotalReadoutTime``. ``correct`` undoes its distortion.
    dummy_scans : int, optional
        First volumes that are not in steady state. By default they are detected.
    ignore : iterable of str
        Corrections to leave out, here and in ``correct``, as the command's ``--ignore``.
    random_seed : int
        The source of all randomness.
    n_threads : int, optional
        By default, all that the process is allowed. Results do not depend on it.

    Returns
    -------
    Motion

    Raises
    ------
    HmtError
        For input that the command would refuse, with the same message; and for a field map that is asked for, but
        is absent or broken.

    Warns
    -----
    UserWarning
        For each warning and fallback that the command would log.
    """
    ignored = _ignored(ignore, IGNORABLE)
    _check_choices("method", [method], METHODS)
    _check_choices("slice_order", [] if slice_order is None else [slice_order], SLICE_ORDERS)
    _check_counts(0, dummy_scans=dummy_scans, random_seed=random_seed)
    is_pair = isinstance(fieldmap, tuple | list) and len(fieldmap) == 2
    if not (is_pair or fieldmap is None or (isinstance(fieldmap, str) and fieldmap == "bids")):
        raise UsageError(f'fieldmap is {fieldmap!r}. Expected "bids", or the pair (hertz, magnitude).')
    settings = Settings(
        method=method,
        slice_order=slice_order,
        ignore=ignored,
        dummy_scans=dummy_scans,
        random_seed=random_seed,
    )
    timing = {"SliceTiming": slice_times, "RepetitionTime": repetition_time}
    given = {**(metadata or {}), **{key: value for key, value in timing.items() if value is not None}}
    with _working(n_threads) as notes:
        source = SingleImage.of(image)
        sidecar = source.sidecar(given, notes)
        if not {"RepetitionTime", "VolumeTiming"} & sidecar.fields.keys():
            raise UsageError(f"{source.name}: has no timing. Pass repetition_time, in seconds.")
        storage, acquisition = source.layout(sidecar, settings, notes)
        scans = None
        if fieldmap and "fieldmaps" not in ignored:
            read = (
                partial(linked_fieldmap, source) if fieldmap == "bids" else partial(given_fieldmap, *fieldmap)
            )
            scans, encoding = read(sidecar, storage, notes)
            acquisition = replace(acquisition, phase_encoding=encoding)
        anatomical = None if t1w is None else SingleImage.of(t1w, "t1w").volume(notes)
        series, damage = source.series(storage, acquisition, dummy_scans)
        fitted = fit(series, settings, fieldmap=scans, t1w=anatomical)
        notes += (
            *damage.notes,
            *notes_on_order(fitted.order, acquisition, storage, sidecar),
            *fitted.notes,
        )
    return Motion(StoredFit(fitted, storage, acquisition.with_slice_times_of(fitted.acquisition), damage))


def correct(
    image: ImageLike,
    motion: Motion,
    *,
    echo_time: float | None = None,
    slice_time_ref: float = Settings.slice_time_ref,
    ignore: Iterable[str] = (),
    n_threads: int | None = None,
) -> nib.Nifti1Image:
    """Reconstruct a run from its slices at their poses, in one interpolation and without smoothing.

    Parameters
    ----------
    image : nibabel image or path
        The series that was tracked, or another echo of it, in any orientation.
    motion : Motion
        From ``track``. If it came with a field map, the result is undistorted.
    echo_time : float, optional
        Of another echo, in seconds, by which its dropout is scaled. A path brings its own ``EchoTime``. The tracked
        echo's comes from its sidecar or from ``metadata``.
    slice_time_ref : float
        The time that a corrected volume stands for, from 0 (the first slice's) to 1 (the last one's).
    ignore : iterable of {"slicetiming", "standins"}
        Corrections to leave out, besides those that ``track`` was told to.
    n_threads : int, optional
        By default, all that the process is allowed. Results do not depend on it.

    Returns
    -------
    nibabel.Nifti1Image
        The corrected series as float32, on the grid of ``image``. The reference image stands in for any volume
        without signal.

    Raises
    ------
    HmtError
        If ``image`` is not on the grid that was tracked, or the command would refuse it.
    """
    if not isinstance(motion, Motion):
        raise UsageError(f"motion is a {type(motion).__name__}. Expected the Motion that track returns.")
    if not (isinstance(slice_time_ref, int | float | np.floating) and 0 <= slice_time_ref <= 1):
        raise UsageError(f"slice_time_ref is {slice_time_ref!r}. Expected a number from 0 to 1.")
    if not (echo_time is None or (isinstance(echo_time, Real) and 0 < echo_time < 1)):
        raise UsageError(f"echo_time is {echo_time!r}. Expected a time in seconds, such as 0.03.")
    stored = motion._stored
    settings = stored.fitted.settings
    ignored = (*settings.ignore, *_ignored(ignore, IGNORED_IN_RESAMPLING))
    fitted = replace(stored.fitted, settings=replace(settings, ignore=ignored, slice_time_ref=slice_time_ref))
    kept, acquisition = stored.damage.kept, stored.acquisition
    with _working(n_threads) as notes:
        source = SingleImage.of(image)
        storage = _storage_like(source, stored.storage)
        timed = replace(
            acquisition, echo_time_s=echo_time or source.sidecar({}, notes, magnitude=False).hint("EchoTime")
        )
        series, damage = source.series(storage, timed, kept.stored_count(fitted.dummy_scans), kept)
        notes += (*damage.notes, *notes_on_echo(fitted, series))
        reconstructor = apply(fitted, series)
        data = reconstructor.to_array(out=series.data)  # our own copy
        if not kept.mask.all():
            data = kept.restore_with(data.T, reconstructor.boldref.data.T).T
    header = series_header(FileGrid.of_file(storage), acquisition.n_volumes, acquisition.repetition_time_s)
    kind = nib.Nifti2Image if isinstance(header, nib.Nifti2Header) else nib.Nifti1Image
    return kind(storage.to_stored(data), storage.stored_affine, header)


def load_confounds(
    bold: str | PathLike[str], strategy: str = "recommended"
) -> tuple[pd.DataFrame | None, np.ndarray]:
    """The confounds and the usable volumes of a corrected series, as nilearn's maskers take them.

    Parameters
    ----------
    bold : path
        A ``desc-preproc_bold`` file in any space, in the output of hmt-bids or of fMRIPrep after the hand-over.
    strategy : {"recommended", "wm_csf", "compcor", "global_signal"}
        The others remove those signals besides the recommended confounds.

    Returns
    -------
    confounds : pandas.DataFrame or None
        One row for each volume: drift, and the time courses of the artefact that is left. None for a short, still
        run, which needs neither. There are no spike columns, since ``sample_mask`` leaves those volumes out.
    sample_mask : ndarray of int
        The volumes that are fit to use.

    Raises
    ------
    HmtError
        If the run has no confounds table of hmt-bids, or lacks the strategy's signals.
    """
    import pandas as pd

    if not isinstance(bold, str | PathLike):
        raise UsageError(f"bold is a {type(bold).__name__}. Expected the path of one desc-preproc_bold file.")
    if not (isinstance(strategy, str) and strategy in STRATEGIES):
        raise UsageError(f"strategy is {strategy!r}. Expected one of {', '.join(STRATEGIES)}.")
    notes: list[str] = []
    regressors = read_regressors(Path(bold), strategy, notes)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    # Without their means, so that nilearn leaves each signal its own.
    matrix = regressors.matrix - regressors.matrix[regressors.usable].sum(axis=0) / max(
        regressors.usable.sum(), 1
    )
    confounds = pd.DataFrame(matrix, columns=list(regressors.columns)) if regressors.columns else None
    return confounds, np.flatnonzero(regressors.usable)


@contextmanager
def _working(n_threads: int | None) -> Iterator[list[Note]]:
    """Limit the threads, and gather notes that become warnings at the line that called the API."""
    _check_counts(1, n_threads=n_threads)
    notes: list[Note] = []
    with limited_to(allowed_resources(n_threads).cpus):
        yield notes
    for note in dict.fromkeys(notes):
        warnings.warn(note.text, stacklevel=4)


def _storage_like(source: SingleImage, tracked: Storage) -> Storage:
    """The image's layout, with the slice axis that puts it on the tracked grid."""
    shape = source.header.get_data_shape()
    for axis in range(3 if len(shape) > 3 else 0):
        storage = storage_of(source.name, source.header, axis, [])
        same_size = (storage.shape, storage.n_volumes) == (tracked.shape, tracked.n_volumes)
        if same_size and np.allclose(storage.affine, tracked.affine, atol=1e-2):
            return storage
    raise BadDataError(
        f"{source.name}: its shape {describe_shape(shape)} or its affine is not that of the tracked run "
        f"({describe_shape((*tracked.stored_shape, tracked.n_volumes))}). Track this image itself."
    )


def _path(path: str | PathLike[str]) -> Path:
    if not isinstance(path, str | PathLike):
        raise UsageError(f"path is a {type(path).__name__}. Expected the path of a file.")
    return Path(path)


def _ignored(ignore: Iterable[str], choices: Sequence[str]) -> tuple[str, ...]:
    ignored = tuple(sorted({ignore} if isinstance(ignore, str) else set(ignore)))
    _check_choices("ignore", ignored, choices)
    return ignored


def _check_choices(name: str, values: Iterable[str], choices: Sequence[str]) -> None:
    for value in values:
        if value not in choices:
            raise UsageError(f"{name} has {value!r}. Expected one of {', '.join(choices)}.")


def _check_counts(least: int, **counts: int | None) -> None:
    for name, count in counts.items():
        if count is not None and not (isinstance(count, Integral) and count >= least):
            raise UsageError(f"{name} is {count!r}. Expected a whole number from {least} up.")


def _read_only(array: np.ndarray) -> np.ndarray:
    array.setflags(write=False)
    return array
