"""Other programs' motion correction. `pip install niimath`; AFNI and ANTs come from conda-forge, onto the PATH."""

import os
import subprocess
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

from hmt_bids.bids.images import read_array
from tests.benchmarks.common import tool

_OFFLINE = {"AFNI_VERSION_CHECK": "NO", "AFNI_MOTD_CHECK": "NO", "AFNI_DONT_LOGFILE": "YES"}


def niimath(bold, storage=None):
    """The corrected series, on the axes of ``storage`` or else as stored, and its poses in millimetres and radians."""
    with tempfile.TemporaryDirectory() as scratch:
        out, table = Path(scratch, "out.nii"), Path(scratch, "poses.1D")
        _run(tool("niimath"), bold, "-moco", "-1Dfile", table, "-gz", "0", out)
        degrees, mm = np.hsplit(np.loadtxt(table), 2)
        return _read(out, storage), np.hstack([mm, np.radians(degrees)])


def volreg(bold, storage, base):
    """AFNI's 3dvolreg, to the volume ``base``."""
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "out.nii")
        _run("3dvolreg", "-float", "-base", base, "-prefix", out, bold)
        return _read(out, storage)


def ants(bold, storage, base):
    """antsMotionCorr, to the volume ``base``. It interpolates linearly, which blurs."""
    with tempfile.TemporaryDirectory() as scratch:
        out, fixed = Path(scratch, "out.nii"), Path(scratch, "base.nii")
        nib.save(nib.load(bold).slicer[..., base], fixed)
        metric = f"MI[{fixed},{bold},1,32,Regular,0.2]"
        schedule = ("-i", "15x3", "-s", "1x0", "-f", "2x1", "-u", 1, "-e", 1, "--random-seed", 1)
        _run(
            "antsMotionCorr",
            "-d",
            3,
            "-o",
            f"[{scratch}/a,{out}]",
            "-m",
            metric,
            "-t",
            "Rigid[0.1]",
            *schedule,
        )
        return _read(out, storage)


def _run(*words):
    subprocess.run(list(map(str, words)), check=True, capture_output=True, env=os.environ | _OFFLINE)


def _read(path, storage):
    stored = np.array(read_array(path))
    if not storage:
        return stored
    data = np.empty((*storage.shape, storage.n_volumes), np.float32, order="F")
    storage.to_stored(data)[:] = stored
    return data
