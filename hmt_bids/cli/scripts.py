"""The installed commands. Their process is their own, so they tune it, which the public ``main`` functions do not."""

from collections.abc import Callable
from functools import partial

from hmt_bids.cli import app, check, evaluate, fmriprep
from hmt_bids.runtime.process import tune_process


def _tuned(main: Callable[[], int]) -> int:
    tune_process()
    return main()


hmt_bids, hmt_check, hmt_eval, hmt_fmriprep = (
    partial(_tuned, module.main) for module in (app, check, evaluate, fmriprep)
)
