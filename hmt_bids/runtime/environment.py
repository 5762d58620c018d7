"""How the libraries under a process behave: where they cache, and how they use threads and memory."""

import atexit
import ctypes
import gc
import os
import shutil
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import hmt_bids
from hmt_bids.errors import CannotWriteError

#: Where the container image keeps the kernels that were compiled when it was built.
_PRECOMPILED = Path(sys.prefix, "share", "hmt-bids", "kernels")


@cache
def tune_process() -> None:
    """For the command and its workers, before they import the numerical libraries. The Python API leaves all alone."""
    # BLAS orders its sums by its number of threads, and results must not depend on that.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS"):
        os.environ[name] = "1"
    gc.set_threshold(100_000)  # at Python's 700, collecting takes a quarter of the time of the imports
    atexit.register(gc.freeze)  # and a last collection would only delay the exit
    sys.setswitchinterval(2e-4)  # a thread that reads a file would wait 5 ms for each block
    # glibc would hand each volume-sized array back to the kernel, which then has to clear the next one.
    trim_threshold, mmap_threshold, most_arenas = -1, -3, -8  # the numbers of malloc.h
    with suppress(AttributeError, OSError, TypeError):  # another C library
        ctypes.CDLL(None).mallopt(trim_threshold, 2**26)
        ctypes.CDLL(None).mallopt(mmap_threshold, 2**25)
        ctypes.CDLL(None).mallopt(most_arenas, 1)  # what one thread frees, another can use


def prepare_caches(work_dir: Path | None, output_dir: Path) -> None:
    """Give numba and matplotlib a folder that they can write to, unless the user has named one."""
    folder = _cache_folder(work_dir, output_dir)
    os.environ["MPLBACKEND"] = "agg"
    if not _names_writable_folder("MPLCONFIGDIR"):
        os.environ["MPLCONFIGDIR"] = str(folder / "matplotlib")
    if _names_writable_folder("NUMBA_CACHE_DIR"):
        return
    beside_source = not _PRECOMPILED.is_dir() and os.access(Path(hmt_bids.__file__).parent, os.W_OK)
    if work_dir or not beside_source:
        kernels = folder / f"kernels-{hmt_bids.__version__}"
        _seed(kernels)
        set_for_numba("NUMBA_CACHE_DIR", str(kernels))


def set_for_numba(variable: str, value: str) -> None:
    """It may have been imported already, but no module with kernels."""
    os.environ[variable] = value
    if config := sys.modules.get("numba.core.config"):
        config.reload_config()


def import_numerics() -> None:
    """The libraries that every run needs, which take as long to load as pybids takes to find the run."""
    import scipy.linalg
    import scipy.ndimage  # noqa: F401
    from numba.core.registry import cpu_target

    cpu_target.target_context.refresh()  # as the first kernel would


def _cache_folder(work_dir: Path | None, output_dir: Path) -> Path:
    if work_dir is not None:
        if not _is_writable(work_dir):
            raise CannotWriteError(f"Cannot write to {work_dir}. Choose a --work-dir that you can write to.")
        return work_dir
    home = os.environ.get("HOME", "")
    personal = Path(os.environ.get("XDG_CACHE_HOME") or Path(home, ".cache"), "hmt-bids")
    if personal.is_absolute() and personal.parent.parent.is_dir() and _is_writable(personal):
        return personal
    for parent in (os.environ.get("TMPDIR"), "/tmp", output_dir, output_dir.parent):
        if parent and Path(parent).is_dir() and _is_writable(Path(parent)):
            passing = tempfile.mkdtemp(prefix=".hmt-bids-cache-", dir=parent)
            atexit.register(shutil.rmtree, passing, ignore_errors=True)
            return Path(passing)
    raise CannotWriteError("There is no folder for caches. Give a --work-dir that you can write to.")


def _seed(kernels: Path) -> None:
    """Start from a copy of the image's kernels. Those for another CPU have other names, and lie unused."""
    if kernels.exists() or not _PRECOMPILED.is_dir():
        return
    # Seeding only saves time, and losing the race to another job leaves its copy in place.
    with suppress(OSError), tempfile.TemporaryDirectory(dir=kernels.parent) as scratch:
        for source in _PRECOMPILED.glob("*/*"):
            copy = Path(scratch, "kernels", source.relative_to(_PRECOMPILED))
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, copy)
        Path(scratch, "kernels").rename(kernels)


def _names_writable_folder(variable: str) -> bool:
    return bool(os.environ.get(variable)) and _is_writable(Path(os.environ[variable]))


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"0")  # a full quota still allows an empty file
    except OSError:
        return False
    return True
