"""What a run's results were made from, in a form that survives copying and is quick to compare again."""

import hashlib
import math
from collections.abc import Mapping
from pathlib import Path

from hmt_bids.bids.raw.events import read_events
from hmt_bids.bids.raw.inheritance import find_events, read_metadata
from hmt_bids.bids.raw.runs import Run
from hmt_bids.core.errors import BadDataError, HmtError

_ENDS_BYTES = 2**16  # a gzip file ends with a checksum of all its content
_TIMING = ("RepetitionTime", "VolumeTiming", "SliceTiming", "SliceEncodingDirection", "DelayTime")
_ENCODING = ("PhaseEncodingDirection", "TotalReadoutTime", "EffectiveEchoSpacing")
_EVENTS, _SIDECAR = "the events of ", "the sidecar of "


def digests_of(run: Run) -> dict[str, str | None]:
    """By what each is of. Paths start at the data set."""
    images = [*run.bolds, run.t1w, run.masks.lesion, *(run.fieldmap.images if run.fieldmap else ())]
    names = [path.relative_to(run.bids_dir).as_posix() for path in images if path]
    names += [_SIDECAR + names[0], *[_EVENTS + names[0]] * bool(run.events)]
    return {name: _digest(run.bids_dir, name) for name in names}


def changed_sources(bids_dir: Path, digests: Mapping[str, str | None]) -> list[str]:
    """Those that are here and differ. What is absent cannot be compared, and need not be here."""
    return [name for name, then in digests.items() if then and _digest(bids_dir, name) not in (None, then)]


def _digest(root: Path, name: str) -> str | None:
    image = root / name.removeprefix(_EVENTS).removeprefix(_SIDECAR)
    try:
        if name.startswith(_EVENTS):
            content = _events(root, image)
        elif name.startswith(_SIDECAR):
            fields = read_metadata(root, image, [])
            content = repr([fields.get(key) for key in (*_TIMING, *_ENCODING)]).encode() if fields else None
        else:
            content = _ends(image)
    except OSError:
        return None
    except HmtError as error:
        return "unreadable" if isinstance(error, BadDataError) else None
    return None if content is None else hashlib.sha256(content).hexdigest()[:16]


def _events(root: Path, image: Path) -> bytes | None:
    if not (path := find_events(root, image)):
        return None
    events = read_events(path, math.inf, [])
    return repr(events and events.content).encode()


def _ends(image: Path) -> bytes | None:
    with image.open("rb") as file:
        start, size = file.read(_ENDS_BYTES), file.seek(0, 2)
        file.seek(max(size - _ENDS_BYTES, 0))
        is_placeholder = not size or start.startswith((b"/annex/", b"version https://git-lfs"))
        return None if is_placeholder else start + file.read() + str(size).encode()
