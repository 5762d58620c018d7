"""Tiny BIDS data sets, written with nibabel alone, and what the program makes of them."""

import gzip
import hashlib
import json
from pathlib import Path

import nibabel as nib
import numpy as np

from hmt_bids.bids.raw.selection import Selection
from hmt_bids.core.settings import Settings
from hmt_bids.workflows.plan import make_plan

SHAPE = (20, 24, 12)
AFFINE = np.array([[8.0, 0, 0, -76], [0, 8, 0, -110], [0, 0, 9, -40], [0, 0, 0, 1]])
SLICE_TIMING = [round(2 / 12 * place, 4) for place in (0, 6, 1, 7, 2, 8, 3, 9, 4, 10, 5, 11)]
SIDECAR = {"RepetitionTime": 2.0, "SliceTiming": SLICE_TIMING, "FlipAngle": 80}
EVENTS = "onset\tduration\ttrial_type\n2\t4\tleft\n8\t2.5\tright\n"
BOLD = "sub-01/func/sub-01_task-tap_bold.nii.gz"


def phantom(shape=SHAPE, shift=(0.0, 0.0, 0.0)):
    """A textured ellipsoid, moved by ``shift`` voxels."""
    x, y, z = (
        (index - (size - 1) / 2 - moved) / (0.4 * size)
        for index, size, moved in zip(np.indices(shape), shape, shift, strict=True)
    )
    inside = 1 / (1 + np.exp(12 * (np.sqrt(x**2 + y**2 + z**2) - 0.9)))
    return inside * (800 + 150 * np.sin(5 * x + 1) * np.cos(4 * y) + 100 * np.sin(4 * z + 3 * y))


def moving_phantom(n_volumes=8, shape=SHAPE, seed=0):
    """A float32 series that drifts along i by 0.05 voxels a volume."""
    volumes = np.stack([phantom(shape, (0.05 * volume, 0, 0)) for volume in range(n_volumes)], axis=-1)
    return np.abs(volumes + np.random.default_rng(seed).normal(0, 4, volumes.shape)).astype(np.float32)


def make_image(data, affine=AFFINE, kind=nib.Nifti1Image):
    image = kind(data, affine)
    image.set_qform(affine, 1)
    image.set_sform(affine, 1)
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = 2.0
    return image


def write(path: Path, content) -> Path:
    """Write an image, an array, a JSON object, text or bytes."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, dict):
        content = json.dumps(content)
    if isinstance(content, str | bytes):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    else:
        nib.save(make_image(content) if isinstance(content, np.ndarray) else content, path)
    return path


def add_run(root: Path, name=BOLD, image=None, sidecar=SIDECAR, events=None) -> Path:
    stem = name.rpartition("_bold")[0]
    if sidecar is not None:
        write(root / f"{stem}_bold.json", sidecar)
    if events is not None:
        write(root / f"{stem}_events.tsv", events)
    return write(root / name, moving_phantom() if image is None else image)


def make_dataset(root: Path, subjects=("01",), image=None, sidecar=SIDECAR, events=None) -> Path:
    """One run of the task "tap" for each subject, and no T1w."""
    write(root / "dataset_description.json", {"Name": "Phantom", "BIDSVersion": "1.10.0"})
    for subject in subjects:
        add_run(root, BOLD.replace("sub-01", f"sub-{subject}"), image, sidecar, events)
    return root


def plan_for(root: Path, selection=None, **settings):
    return make_plan(root, selection or Selection(), Settings(**settings))


def only_run(root: Path, **settings):
    plan = plan_for(root, **settings)
    assert [failure.message for failure in plan.refused] == []
    (run,) = plan.runs
    return run


def refusal(root: Path, exit_code=65, **settings) -> str:
    """The message for a data set whose one run must be refused."""
    plan = plan_for(root, **settings)
    (failure,) = plan.refused
    assert not plan.runs
    assert failure.errors[0].exit_code == exit_code
    return failure.message


def restored(data, affine, axes, flips):
    """The same image with its axes in another order and direction, by nibabel's own reorientation."""
    return make_image(data, affine).as_reoriented(np.array([axes, flips]).T)


def contents(output_dir: Path) -> dict[str, str]:
    """A digest of every file in the subjects' folders, unpacked."""
    paths = [path for path in output_dir.glob("sub-*/**/*") if path.is_file()]
    assert paths
    return {
        str(path.relative_to(output_dir)): hashlib.sha256(
            gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        ).hexdigest()
        for path in paths
    }
