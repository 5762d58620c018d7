"""Where numba and matplotlib keep their caches."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import hmt_bids
from hmt_bids.core.errors import CannotWriteError
from hmt_bids.numerics.compiled import relocate_kernels
from hmt_bids.runtime.process import environment

#: Where the container image keeps the kernels that were compiled when it was built.
_PRECOMPILED = Path(sys.prefix, "share", "hmt-bids", "kernels")


@contextmanager
def writable_caches(work_dir: Path | None, output_dir: Path | None = None) -> Iterator[None]:
    """Give both libraries a folder that they can write to, unless the user has named one."""
    with ExitStack() as stack:
        folder, variables = _cache_folder(work_dir, output_dir, stack), {}
        if not _names_writable_folder("MPLCONFIGDIR"):
            variables["MPLCONFIGDIR"] = str(folder / "matplotlib")
        beside_source = not _PRECOMPILED.is_dir() and os.access(Path(hmt_bids.__file__).parent, os.W_OK)
        if not _names_writable_folder("NUMBA_CACHE_DIR") and (work_dir or not beside_source):
            kernels = folder / f"kernels-{hmt_bids.__version__}"
            _seed(kernels)
            variables["NUMBA_CACHE_DIR"] = str(kernels)
            stack.callback(relocate_kernels)
        stack.enter_context(environment(**variables))
        relocate_kernels()
        yield


def _cache_folder(work_dir: Path | None, output_dir: Path | None, stack: ExitStack) -> Path:
    if work_dir is not None:
        if not _is_writable(work_dir):
            raise CannotWriteError(f"Cannot write to {work_dir}. Choose a --work-dir that you can write to.")
        return work_dir
    home = os.environ.get("HOME", "")
    personal = Path(os.environ.get("XDG_CACHE_HOME") or Path(home, ".cache"), "hmt-bids")
    if personal.is_absolute() and personal.parent.parent.is_dir() and _is_writable(personal):
        return personal
    for parent in (os.environ.get("TMPDIR"), "/tmp", output_dir, output_dir and output_dir.parent):
        if parent and Path(parent).is_dir() and _is_writable(Path(parent)):
            passing = tempfile.mkdtemp(prefix=".hmt-bids-cache-", dir=parent)
            stack.callback(shutil.rmtree, passing, ignore_errors=True)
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
