"""Check a run's files before any heavy work: headers, sidecars, events and a volume or two."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from nibabel.nifti1 import Nifti1Header

from hmt_bids.activation.events import Events
from hmt_bids.bids import headers, nifti
from hmt_bids.bids.overflow import overflow_note, unwrap
from hmt_bids.bids.raw import inheritance, timing
from hmt_bids.bids.raw.discovery import HANDED_OVER, Source, check_names, stem_of
from hmt_bids.bids.raw.encoding import phase_encoding
from hmt_bids.bids.raw.events import read_events
from hmt_bids.bids.raw.processed import declared_processing
from hmt_bids.bids.raw.runs import Run
from hmt_bids.connectivity.band_pass import objection_to_band
from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.errors import BadDataError, HmtError, UsageError
from hmt_bids.core.notes import Code, Note, remark, warn
from hmt_bids.core.settings import Settings

_SERIES = 1.1  # with what is made of some of its volumes at a time
_BYTES_PER_SLICE = (
    10_000  # for the poses' equations and spin history, which decide in a long run of small volumes
)
_BYTES_PER_PAIR_OF_VOLUMES = 40  # for a band's cosines, and their factorisation
_TRIALS = 1.0  # a run seldom has more trials than volumes
_FILTERED = 0.5  # the most that the coefficients of a band take
_BYTES_BESIDE_SERIES = 2**30
_BYTES_BESIDE_SERIES_MOTION_ONLY = 3 * 2**28


def check_run(
    root: Path, source: Source, settings: Settings, memory_bytes: float = math.inf, validate: bool = True
) -> Run | list[HmtError]:
    """The run, as yet without a T1w, or everything that is wrong with it."""
    problems: list[HmtError] = []
    warnings: list[Note] = []
    on_events: list[Note] = []
    images: dict[Path, Nifti1Header] = {}
    sidecars: list[timing.Sidecar] = []
    with collecting(problems):
        check_names(root, source, validate)
    for path in source.bolds:
        with collecting(problems):
            images[path] = _check_bold(path, settings, memory_bytes)
        with collecting(problems):
            sidecars.append(_magnitude_sidecar(root, path, warnings))
    sidecars.sort(key=lambda sidecar: sidecar.hint("EchoTime") or math.inf)
    end_s = math.inf
    if len(images) == len(sidecars) == len(source.bolds):
        with collecting(problems):
            storage, acquisition = layout_in_space_and_time(sidecars, images, settings, warnings)
            compare_repetition_times(sidecars[0], images[sidecars[0].image], acquisition, warnings)
            end_s = acquisition.volume_onsets_s[-1] + acquisition.repetition_time_s
            if settings.band_pass and (objection := objection_to_band(acquisition, settings.band_pass)):
                raise UsageError(f"{source.bolds[0]}: {objection}")
    with collecting(problems):
        events = (
            None if settings.motion_only else _events(root, source, end_s, settings.modulators, on_events)
        )
    if problems:
        return problems
    return Run(
        bids_dir=root,
        bolds=tuple(sidecar.image for sidecar in sidecars),
        stems=tuple(stem_of(sidecar.image) for sidecar in sidecars),
        stem=source.stem,
        subject=source.entities["subject"],
        session=source.entities.get("session"),
        task=source.entities["task"],
        sidecars=tuple(sidecar.fields for sidecar in sidecars),
        storage=storage,
        acquisition=acquisition,
        events=events,
        t1w=None,
        warnings=tuple(dict.fromkeys(warnings)),
        analysis_warnings=tuple(dict.fromkeys(on_events)),
    )


def check_t1w(path: Path, warnings: list[Note]) -> None:
    header = nifti.read_header(path)
    headers.check_volume_shape(path, header)
    headers.storage_of(path, header, None, warnings)
    nifti.check_complete(path, header)
    volume = next(nifti.read_volumes(path, header)).astype(np.float32)
    warnings += overflow_note(path.name, unwrap(volume, header))
    if not _varies(volume):
        raise BadDataError(f"{path}: is constant. Expected an image of a head. Convert it again.")


def memory_needed(shape: tuple[int, ...], settings: Settings) -> int:
    """Bytes for a run of this shape: the series as float32, and all the rest."""
    beside = _BYTES_BESIDE_SERIES_MOTION_ONLY if settings.motion_only else _BYTES_BESIDE_SERIES
    copies, volumes = _SERIES + _TRIALS * settings.beta_series, math.prod(shape[3:])
    beside += _BYTES_PER_SLICE * shape[2] * volumes
    if settings.band_pass:
        copies += _FILTERED if settings.denoise else 0
        beside += _BYTES_PER_PAIR_OF_VOLUMES * volumes**2
    return int(copies * 4 * math.prod(shape)) + beside


@contextmanager
def collecting(problems: list[HmtError]) -> Iterator[None]:
    """Note a refusal and go on, so that the user hears of all of them at once."""
    try:
        yield
    except HmtError as error:
        if str(error) not in map(str, problems):  # echoes share their inherited sidecars
            problems.append(error)


def _check_bold(path: Path, settings: Settings, memory_bytes: float) -> Nifti1Header:
    header = nifti.read_header(path)
    headers.check_bold_shape(path, header, settings.dummy_scans or 0)
    shape = header.get_data_shape()
    if (needed := memory_needed(shape, settings)) > memory_bytes:
        raise BadDataError(
            f"{path}: with {headers.describe_shape(shape)} voxels it needs {needed / 2**30:.1f} GiB of memory, "
            f"and {memory_bytes / 2**30:.1f} GiB are allowed. Raise --mem, or the job's memory."
        )
    nifti.check_complete(path, header)
    check_varies(path, nifti.read_volumes(path, header))
    return header


def check_varies(path: Path, volumes: Iterable[np.ndarray]) -> None:
    """Read only as far as the second distinct picture, which is nearly always the second volume."""
    first = None
    for volume in filter(_varies, volumes):
        if first is None:
            first = volume
        elif not np.array_equal(first, volume, equal_nan=True):
            return
    found = "no volume shows anything" if first is None else "it repeats one volume"
    raise BadDataError(f"{path}: is constant: {found}. Expected a series of scans. Convert it again.")


def _varies(volume: np.ndarray) -> bool:
    values = volume[np.isfinite(volume)]
    return bool(values.size and values.min() < values.max())


def _magnitude_sidecar(root: Path, path: Path, warnings: list[Note]) -> timing.Sidecar:
    sidecar = timing.Sidecar(path, inheritance.read_metadata(root, path, warnings))
    check_magnitude(sidecar)
    return timing.without_implausible(sidecar, warnings)


def check_magnitude(sidecar: timing.Sidecar) -> None:
    if HANDED_OVER in sidecar.fields:
        raise sidecar.refuse("was corrected for fMRIPrep already. Give the raw run.")
    image_type = sidecar.fields.get("ImageType")
    is_phase = isinstance(image_type, list) and ("P" in image_type or "PHASE" in image_type)
    if "_part-mag_" not in sidecar.image.name and (is_phase or sidecar.fields.get("Units") == "rad"):
        raise sidecar.refuse(
            "its ImageType or Units say that it is phase. Expected magnitude. Name it part-phase."
        )


def layout_in_space_and_time(
    sidecars: list[timing.Sidecar], images: dict[Path, Nifti1Header], settings: Settings, warnings: list[Note]
) -> tuple[headers.Storage, Acquisition]:
    first, header = sidecars[0], images[sidecars[0].image]
    axis = timing.slice_axis(first, header.get_dim_info()[2], warnings)
    storage = headers.storage_of(first.image, header, axis, warnings)
    for echo in sidecars[1:]:
        other = headers.storage_of(echo.image, images[echo.image], axis, warnings)
        same_shape = (other.stored_shape, other.n_volumes) == (storage.stored_shape, storage.n_volumes)
        if not same_shape or not np.allclose(other.stored_affine, storage.stored_affine, atol=1e-2):
            raise echo.refuse(
                f"its shape or affine is not that of {first.image.name}. Expected all echoes on one grid, "
                "with the same volumes. Convert them again."
            )
    warnings += declared_processing(first, header)
    acquisition = timing.read_acquisition(first, storage, settings.slice_order, warnings)
    encoding = phase_encoding(first, storage)
    return storage, replace(acquisition, phase_encoding=encoding if encoding and encoding.axis < 2 else None)


def compare_repetition_times(
    sidecar: timing.Sidecar, header: Nifti1Header, acquisition: Acquisition, warnings: list[Note]
) -> None:
    in_header_s = headers.header_repetition_time_s(header)
    if "VolumeTiming" not in sidecar.fields and not math.isclose(
        in_header_s, acquisition.repetition_time_s, abs_tol=1e-3
    ):
        warn(
            warnings,
            Code.SIDECAR_CONFLICT,
            f"The header's repetition time is {in_header_s:g} s and the sidecar's is "
            f"{acquisition.repetition_time_s:g} s. The sidecar's was used.",
        )


def _events(
    root: Path, source: Source, end_s: float, modulators: tuple[str, ...], warnings: list[Note]
) -> Events | None:
    path = inheritance.find_events(root, source.bolds[0])
    if path is not None:
        return read_events(path, end_s, warnings, modulators)
    if not source.entities.get("task", "").lower().startswith("rest"):
        warnings.append(remark(Code.NO_EVENTS, "There is no events file, so there are no activation maps."))
    return None
