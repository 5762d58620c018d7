"""How kernels are compiled. They release the GIL, so that ``threads`` can spread them."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.extending import register_jitable

from hmt_bids.numerics.cache_key import cache_key

# Everything but the promises that no value is NaN or infinite.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
_OPTIONS: dict[str, Any] = {"fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}

_KERNELS: list[Any] = []


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the machine code on disk.

    numba names the code's file after the function, and checks only that function's own source file.
    The name therefore gets a digest of all else that decides the code.
    """
    function.__qualname__ += f"_{cache_key(function.__module__)}"
    _KERNELS.append(numba.njit(nogil=True, **_OPTIONS)(function))
    _find_cache(_KERNELS[-1])
    return _KERNELS[-1]


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper that is compiled into the kernels that call it."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def warm_up() -> None:
    """Do now what numba does before it loads its first kernel, which takes a quarter of a second."""
    _KERNELS[0].targetctx.refresh()


def relocate_kernels() -> None:
    """Follow a change of ``NUMBA_CACHE_DIR``, in the modules that are already imported too."""
    numba.config.reload_config()  # type: ignore[attr-defined]
    for each in _KERNELS:
        _find_cache(each)


def _find_cache(dispatcher: Any) -> None:
    with suppress(RuntimeError):  # no folder is writable, so the code is not kept
        dispatcher.enable_caching()
