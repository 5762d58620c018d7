"""Progress of long work: a bar on a terminal, and an occasional line in a log."""

import logging
import sys
import time
from collections.abc import Collection, Iterator
from typing import TypeVar

Item = TypeVar("Item")

_LOG = logging.getLogger("hmt_bids")
_SECONDS_BETWEEN_LINES = 15.0


def progress(items: Collection[Item], description: str) -> Iterator[Item]:
    if sys.stderr.isatty() and _LOG.isEnabledFor(logging.INFO):
        from tqdm import tqdm

        yield from tqdm(items, desc=description, leave=False, delay=1.0)
        return
    last_line = time.monotonic()
    for done, item in enumerate(items):
        if time.monotonic() - last_line > _SECONDS_BETWEEN_LINES:
            _LOG.info("%s: %d%%", description, 100 * done // len(items))
            last_line = time.monotonic()
        yield item
