"""Head motion correction for fMRI, slice by slice.

The functions and ``Motion`` are imported on first use, so that importing the package stays quick.
"""

from typing import TYPE_CHECKING, Any

from hmt_bids.core.errors import HmtError

if TYPE_CHECKING:
    from hmt_bids.api import Motion, correct, load_confounds, track

__version__ = "0.17.0"
#: The last version that changed what is estimated of a run or a T1w. Fits and anatomies are kept until it is raised.
ESTIMATOR_VERSION = "0.16.0"
__all__ = ["HmtError", "Motion", "__version__", "correct", "load_confounds", "track"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from hmt_bids import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
