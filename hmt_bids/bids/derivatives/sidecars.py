"""What the sidecar of a derivative takes from its source."""

from pathlib import Path
from typing import Any

from hmt_bids.bids.derivatives.names import Output, anatomy_folder
from hmt_bids.bids.raw.runs import Run
from hmt_bids.core.acquisition import Acquisition

#: Correction leaves these true. The rest of a scanner's sidecar may not be, or may identify the subject.
_ALWAYS_TRUE = (
    "TaskName",
    "EchoTime",
    "FlipAngle",
    "MagneticFieldStrength",
    "DelayTime",
    "NumberOfVolumesDiscardedByScanner",
    "NumberOfVolumesDiscardedByUser",
)
#: These refer to the axes of the raw file, and distortion correction needs them.
_TRUE_ON_THE_RAW_GRID = ("PhaseEncodingDirection", "EffectiveEchoSpacing", "TotalReadoutTime")
_SLICE_TIMES = ("SliceTiming", "SliceEncodingDirection")


def raw_uri(run: Run, path: Path) -> str:
    return f"bids:raw:{path.relative_to(run.bids_dir).as_posix()}"


def spatial_reference(run: Run, space: str) -> dict[str, str]:
    """The image that defines a space, where BIDS does not know the space by its name."""
    if space not in ("native", "T1w"):
        return template_reference(space)
    if space == "T1w":
        assert run.anatomy
        return {
            "SpatialReference": f"bids::{anatomy_folder(run.anatomy).as_posix()}/{Output.T1W.file_name(run.anatomy)}"
        }
    return {"SpatialReference": f"bids::{run.folder.as_posix()}/{Output.BOLDREF.file_name(run.stem)}"}


def template_reference(space: str) -> dict[str, str]:
    name = space.partition("_")[0]
    return (
        {}
        if name.startswith("MNI152")
        else {"SpatialReference": f"https://github.com/templateflow/tpl-{name}"}
    )


def carried_values(run: Run) -> list[dict[str, Any]]:
    """Of each echo's sidecar, all that a corrected series may take over."""
    keys = (*_ALWAYS_TRUE, *_TRUE_ON_THE_RAW_GRID, *_SLICE_TIMES, "VolumeTiming")
    return [{key: raw[key] for key in keys if key in raw} for raw in run.sidecars]


def carried_over(
    run: Run, acquisition: Acquisition, echo: int, native: bool, retimed: bool
) -> dict[str, Any]:
    """The raw metadata that still hold for a corrected series, with its timing."""
    raw = run.sidecars[echo]
    was_overruled = run.acquisition.timing_source == "sidecar" != acquisition.timing_source
    are_times_true = native and not retimed and not was_overruled
    keys = _ALWAYS_TRUE + _TRUE_ON_THE_RAW_GRID * native + _SLICE_TIMES * are_times_true
    sidecar = {"TaskName": run.task} | {key: raw[key] for key in keys if key in raw}
    if "VolumeTiming" not in raw:
        return sidecar | {"RepetitionTime": acquisition.repetition_time_s}
    return sidecar | {"VolumeTiming": acquisition.volume_onsets_s} | _frame_duration(acquisition)


def _frame_duration(acquisition: Acquisition) -> dict[str, float]:
    """BIDS wants this beside ``VolumeTiming`` once the slice times are gone."""
    duration = acquisition.volume_duration_s
    if duration is None and acquisition.has_slice_times:
        excitations = len(acquisition.groups)
        duration = float(acquisition.slice_offsets_s.max()) * excitations / (excitations - 1)
    return {} if duration is None else {"FrameAcquisitionDuration": duration}
