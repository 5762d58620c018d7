"""What a module's compiled kernels depend on: its source, the sources that it imports, and the processor."""

import hashlib
import re
from functools import cache
from pathlib import Path

import numba
from llvmlite import binding

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from (hmt_bids[\w.]*) import (\([^)]*|.*)", re.MULTILINE)


@cache
def cache_key(module: str) -> str:
    """Unlike nodes that share a cache folder get different keys, and so never write the same file."""
    digest = hashlib.sha256(_processor().encode())
    reached, pending = set(), [module]
    while pending:
        if (name := pending.pop()) not in reached:
            reached.add(name)
            pending += _imported(name)
    for name in sorted(reached):
        digest.update(_source(name))
    return digest.hexdigest()[:12]


@cache
def _processor() -> str:
    host = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    return repr((host, numba.config.CPU_NAME, numba.config.CPU_FEATURES))  # type: ignore[attr-defined]


@cache
def _imported(module: str) -> list[str]:
    """The modules that it takes names from, and those names, since a name may itself be a module."""
    found = []
    for parent, names in _IMPORT.findall(_source(module)):
        found += [parent, *(parent + b"." + name for name in re.findall(rb"\b[a-z]\w*", names))]
    return [name.decode() for name in found]


@cache
def _source(module: str) -> bytes:
    path = _ROOT.joinpath(*module.split(".")).with_suffix(".py")
    return path.read_bytes() if path.is_file() else b""
