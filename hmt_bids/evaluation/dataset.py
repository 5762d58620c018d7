"""Simulations as a BIDS data set, with their truth under ``sourcedata/truth``, and back again."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from hmt_bids import __version__
from hmt_bids.bids.derivatives import writers
from hmt_bids.bids.derivatives.atomic import explained_write_errors
from hmt_bids.bids.derivatives.names import Output, sidecar_of
from hmt_bids.bids.derivatives.readers import read_json, read_table
from hmt_bids.bids.images import load_volume, read_array
from hmt_bids.bids.nifti import read_header
from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.errors import BadDataError, MissingInputError, UsageError
from hmt_bids.core.geometry import POSE_NAMES, transform
from hmt_bids.core.images import Series, Volume
from hmt_bids.core.motion import SliceMotion, Status
from hmt_bids.evaluation.fieldmaps import ENDINGS
from hmt_bids.evaluation.head import Head, reshaped
from hmt_bids.evaluation.scenarios import Pulse, Scenario
from hmt_bids.evaluation.simulator import (
    ACTIVE_RADIUS_MM,
    Simulation,
    active_centres,
    phase_encoding,
    simulate,
)

_LOG = logging.getLogger("hmt_bids")

TASK = "blocks"
CONDITION = "task"
TRUTH_FOLDER = Path("sourcedata", "truth")

_FIELD = "rest_fieldmap.nii.gz"
_NETWORK_MAPS = "networks_mimap.nii.gz"
_NETWORK_SIGNALS = "networks_timeseries.tsv"
_GENERATOR = "hmt-eval"
_NAME = "fMRI with known head motion, simulated by hmt-eval"


@dataclass(frozen=True)
class SubjectFiles:
    """Where one simulated subject lies."""

    root: Path
    subject: str
    session: str | None = None
    task: str = TASK  # any other has no events

    @property
    def stem(self) -> str:
        return f"sub-{self.subject}{f'_ses-{self.session}' if self.session else ''}_task-{self.task}"

    @property
    def t1w(self) -> Path:
        return self.root / f"sub-{self.subject}" / "anat" / f"sub-{self.subject}_T1w.nii.gz"

    @property
    def bold(self) -> Path:
        folder = self.root / f"sub-{self.subject}" / (f"ses-{self.session}" if self.session else "")
        return folder / "func" / f"{self.stem}_bold.nii.gz"

    @property
    def events(self) -> Path:
        return self.bold.with_name(f"{self.stem}_events.tsv")

    @property
    def true_motion(self) -> Path:
        return self.root / TRUTH_FOLDER / f"sub-{self.subject}" / Output.SLICE_MOTION.file_name(self.stem)

    def true_mask(self, desc: str) -> Path:
        return self.truth(f"{desc}_mask.nii.gz")

    def truth(self, ending: str) -> Path:
        return self.true_motion.with_name(f"{self.stem}_desc-{ending}")

    def fieldmap(self, ending: str) -> Path:
        return self.root / f"sub-{self.subject}" / "fmap" / f"sub-{self.subject}_{ending}.nii.gz"


def simulate_subjects(head: Head, scenario: Scenario, seed: int, n_subjects: int) -> Iterator[Simulation]:
    """One subject has the head itself. Several each have their own shape, and the same sites active."""
    if n_subjects == 1:
        yield simulate(head, scenario, seed)
        return
    centres = active_centres(head, scenario)
    for child in np.random.SeedSequence(seed).spawn(n_subjects):
        shape_seed, scan_seed = map(int, child.generate_state(2))
        own_head, to_original = reshaped(head, shape_seed)
        brain = own_head.brain.data
        points = to_original(transform(own_head.brain.affine, np.argwhere(brain)))
        active = np.zeros_like(brain)
        active[brain] = np.any(
            [np.linalg.norm(points - c, axis=1) < ACTIVE_RADIUS_MM for c in centres], axis=0
        )
        yield simulate(own_head, scenario, scan_seed, active)


def check_destination(root: Path, name: str = _NAME) -> None:
    """Refuse a folder that holds anything but an earlier simulation, since its subjects will be replaced."""
    with explained_write_errors(root):
        if not root.exists() or not any(root.iterdir()):
            return
    description = root / "dataset_description.json"
    if not description.exists() or read_json(description).get("Name") != name:
        raise UsageError(
            f"{root} holds files that {_GENERATOR} did not simulate with this command. Choose a new or empty folder."
        )


def begin_dataset(root: Path, name: str) -> None:
    check_destination(root, name)
    writers.write_json(
        root / "dataset_description.json",
        {
            "Name": name,
            "BIDSVersion": "1.10.0",
            "DatasetType": "raw",
            "GeneratedBy": [{"Name": _GENERATOR, "Version": __version__}],
        },
    )


def write_dataset(root: Path, simulations: Iterable[Simulation]) -> list[SubjectFiles]:
    """Write one subject for each simulation, as ``sub-01`` and so on, in place of any simulated before."""
    begin_dataset(root, _NAME)
    writers.write_text(
        root / "README",
        f"Simulated by {_GENERATOR}: a block design, scanned slice by slice while the head moves.\n"
        f"{TRUTH_FOLDER.as_posix()} holds each run's true poses and the masks of its brain and activation.\n",
    )
    written = []
    for number, simulation in enumerate(simulations, start=1):
        _LOG.info("Simulated sub-%02d", number)
        written.append(SubjectFiles(root, f"{number:02d}"))
        _remove(written[-1])
        write_raw(written[-1], simulation)
        _write_truth(written[-1], simulation)
    for files in _simulated(root):
        if files not in written:
            _remove(files)
    writers.write_table(root / "participants.tsv", {"participant_id": [f"sub-{f.subject}" for f in written]})
    return written


def write_raw(files: SubjectFiles, simulation: Simulation) -> None:
    series, acquisition = simulation.series, simulation.series.acquisition
    sidecar = {
        "TaskName": files.task,
        "RepetitionTime": acquisition.repetition_time_s,
        "SliceTiming": acquisition.slice_offsets_s.round(6),
        "SliceEncodingDirection": "k",
        "SliceThickness": acquisition.slice_thickness_mm,
        "MultibandAccelerationFactor": simulation.scenario.multiband,
        "FlipAngle": acquisition.flip_angle_deg,
        "MagneticFieldStrength": acquisition.field_strength_t,
    }
    if (scenario := simulation.scenario).readout_s:
        sidecar |= {
            "PhaseEncodingDirection": scenario.phase_encoding,
            "TotalReadoutTime": scenario.readout_s,
            "EchoTime": scenario.echo_time_s,
            "B0FieldSource": scenario.fieldmap if simulation.fieldmap else None,
        }
    for image in simulation.fieldmap:
        described = image.sidecar | {"B0FieldIdentifier": scenario.fieldmap}
        writers.write_volume(files.fieldmap(image.ending), Volume(image.data, series.affine), described)
    writers.write_series(
        files.bold,
        (volume.T for volume in series.data.T),
        replace(writers.FileGrid.in_space(series.data.shape, series.affine), dim_info=(0, 1, 2)),
        acquisition.n_volumes,
        acquisition.repetition_time_s,
        {key: value for key, value in sidecar.items() if value is not None},
    )
    writers.write_volume(files.t1w, simulation.t1w, {"MagneticFieldStrength": acquisition.field_strength_t})
    if files.task != TASK:
        return
    onsets = simulation.block_onsets_s
    writers.write_table(
        files.events,
        {
            "onset": onsets,
            "duration": [simulation.scenario.block_s] * len(onsets),
            "trial_type": [CONDITION] * len(onsets),
        },
    )


def _write_truth(files: SubjectFiles, simulation: Simulation) -> None:
    motion, times = simulation.motion, simulation.series.acquisition.slice_times_s
    for desc, mask in (("brain", simulation.brain), ("active", simulation.active)):
        writers.write_volume(files.true_mask(desc), Volume(mask, simulation.series.affine))
    order = np.argsort(times, axis=None, kind="stable")
    volumes, slices = np.unravel_index(order, times.shape)
    columns = {"volume": volumes, "slice": slices, "time": times[volumes, slices]}
    sidecar = {
        "RotationCenter": motion.centre,
        "T1wFromBoldref": motion.t1w_from_boldref,
        "Scenario": asdict(simulation.scenario),
    }
    poses = dict(zip(POSE_NAMES, motion.poses[volumes, slices].T, strict=True))
    writers.write_table(files.true_motion, columns | poses, sidecar)
    affine, maps, signals = simulation.series.affine, simulation.network_maps, simulation.network_signals
    if simulation.field_hz is not None and maps is not None and signals is not None:
        writers.write_volume(files.truth(_FIELD), Volume(simulation.field_hz, affine), {"Units": "Hz"})
        grid = writers.FileGrid.in_space(maps.shape, affine)
        writers.write_series(files.truth(_NETWORK_MAPS), np.moveaxis(maps, 3, 0), grid, maps.shape[3], 1.0)
        writers.write_table(
            files.truth(_NETWORK_SIGNALS), {f"network_{n}": s for n, s in enumerate(signals.T)}
        )


def _remove(files: SubjectFiles) -> None:
    """Remove what was simulated for a subject, and nothing that was put beside it."""
    paths = [
        files.bold,
        files.t1w,
        files.events,
        files.true_mask("brain"),
        files.true_mask("active"),
        files.true_motion,
        *map(files.truth, (_FIELD, _NETWORK_MAPS, _NETWORK_SIGNALS)),
        *map(files.fieldmap, ENDINGS),
    ]
    with explained_write_errors(files.root):
        for path in paths:
            path.unlink(missing_ok=True)
            sidecar_of(path).unlink(missing_ok=True)
        for folder in (*(path.parent for path in paths), files.bold.parents[1]):
            if folder.exists() and not any(folder.iterdir()):
                folder.rmdir()


def _simulated(root: Path) -> list[SubjectFiles]:
    folders = sorted((root / TRUTH_FOLDER).glob("sub-*/"))
    return [SubjectFiles(root, folder.name.removeprefix("sub-")) for folder in folders]


def simulated_subjects(root: Path) -> list[SubjectFiles]:
    subjects = _simulated(root)
    if not subjects:
        raise MissingInputError(
            f"{root} has no truth in {TRUTH_FOLDER.as_posix()}. Make a data set with `{_GENERATOR} simulate`."
        )
    return subjects


def read_motion(path: Path) -> SliceMotion:
    """A slice table, true or estimated."""
    table, sidecar = read_table(path), read_json(sidecar_of(path))
    volumes, slices = table["volume"].astype(int), table["slice"].astype(int)
    poses = np.zeros((volumes.max() + 1, slices.max() + 1, 6))
    poses[volumes, slices] = np.column_stack([table[name] for name in POSE_NAMES])
    t1w_from_boldref = np.array(sidecar["T1wFromBoldref"]) if "T1wFromBoldref" in sidecar else None
    status = np.full(poses.shape[:2], Status.TRACKED, np.int8)
    return SliceMotion(
        poses, np.array(sidecar["RotationCenter"]), status, "truth", True, t1w_from_boldref=t1w_from_boldref
    )


def read_simulation(files: SubjectFiles) -> Simulation:
    try:
        described = read_json(sidecar_of(files.true_motion))["Scenario"]
        described |= {key: tuple(value) for key, value in described.items() if isinstance(value, list)}
        scenario = Scenario(
            **described | {"pulse": Pulse(**described["pulse"]) if described.get("pulse") else None}
        )
        motion, sidecar = read_motion(files.true_motion), read_json(sidecar_of(files.bold))
        acquisition = Acquisition(
            np.array(sidecar["SliceTiming"]),
            np.arange(scenario.n_volumes) * sidecar["RepetitionTime"],
            sidecar["RepetitionTime"],
            sidecar.get("SliceThickness"),
            sidecar.get("FlipAngle"),
            sidecar.get("MagneticFieldStrength"),
            phase_encoding=phase_encoding(scenario),
        )
        onsets = read_table(files.events)["onset"]
    except BadDataError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise BadDataError(
            f"{files.root}: sub-{files.subject} was changed or damaged ({error!r}). Simulate it again."
        ) from error
    affine = read_header(files.bold).get_best_affine()
    series = Series(read_array(files.bold), affine, acquisition, np.ones(motion.status.shape, bool))
    active, brain = (read_array(files.true_mask(desc)) > 0 for desc in ("active", "brain"))
    simulation = Simulation(scenario, series, load_volume(files.t1w), motion, onsets, active, brain)
    if not scenario.readout_s:
        return simulation
    return replace(
        simulation,
        field_hz=read_array(files.truth(_FIELD)),
        network_maps=read_array(files.truth(_NETWORK_MAPS)),
        network_signals=np.column_stack(list(read_table(files.truth(_NETWORK_SIGNALS)).values())),
    )
