"""The raw data behind a run's results, in a form that the group level can compare without planning the run."""

import hashlib
import math
from collections.abc import Callable, Mapping
from pathlib import Path

from hmt_bids.bids.raw.digests import UNREADABLE
from hmt_bids.bids.raw.discovery import without_echo
from hmt_bids.bids.raw.events import read_events
from hmt_bids.bids.raw.inheritance import find_events, read_metadata
from hmt_bids.bids.raw.runs import Run
from hmt_bids.core.errors import BadDataError, HmtError

_TIMING = ("RepetitionTime", "VolumeTiming", "SliceTiming", "SliceEncodingDirection", "DelayTime")
_ENCODING = ("PhaseEncodingDirection", "TotalReadoutTime", "EffectiveEchoSpacing")
_EVENTS, _COLUMN, _SIDECAR = "the events of ", ", column ", "the sidecar of "

#: Digests, by what each is of. Paths start at the data set.
Sources = dict[str, str | None]
ImageDigest = Callable[[Path], str | None]


def sources_of_correction(run: Run, of_image: ImageDigest) -> Sources:
    images = [*run.bolds, run.t1w, run.masks.lesion, *(run.fieldmap.images if run.fieldmap else ())]
    names = [
        path.relative_to(run.bids_dir).as_posix()
        for path in images
        if path and path.is_relative_to(run.bids_dir)
    ]
    return {name: _digest(run.bids_dir, name, of_image) for name in (*names, _SIDECAR + names[0])}


def sources_of_analysis(run: Run, of_image: ImageDigest) -> Sources:
    name = _EVENTS + run.bolds[0].relative_to(run.bids_dir).as_posix()
    names = [name, *(name + _COLUMN + column for column in run.events.modulators)] if run.events else []
    return {name: _digest(run.bids_dir, name, of_image) for name in names}


def bolds_among(sources: Mapping[str, str | None]) -> list[Path]:
    """The run's own images. They come first, before any that serves as its field map."""
    first = Path(next(iter(sources), ""))
    paths = (Path(name) for name in sources if not name.startswith((_EVENTS, _SIDECAR)))
    return [path for path in paths if without_echo(str(path)) == without_echo(str(first))]


def changed_sources(bids_dir: Path, sources: Mapping[str, str | None], of_image: ImageDigest) -> list[str]:
    """Those that are here and differ. What is absent cannot be compared, and need not be here."""
    return [
        name
        for name, then in sources.items()
        if then and _digest(bids_dir, name, of_image) not in (None, then)
    ]


def _digest(root: Path, name: str, of_image: ImageDigest) -> str | None:
    name, _, column = name.partition(_COLUMN)
    image = root / name.removeprefix(_EVENTS).removeprefix(_SIDECAR)
    try:
        if name.startswith(_EVENTS):
            content = _events(root, image, column)
        elif name.startswith(_SIDECAR):
            fields = read_metadata(root, image, [])
            content = repr([fields.get(key) for key in (*_TIMING, *_ENCODING)]).encode() if fields else None
        else:
            return of_image(image)
    except OSError:
        return None
    except HmtError as error:
        return UNREADABLE if isinstance(error, BadDataError) else None
    return None if content is None else hashlib.sha256(content).hexdigest()[:16]


def _events(root: Path, image: Path, column: str) -> bytes | None:
    if not (path := find_events(root, image)):
        return None
    events = read_events(path, math.inf, [], [column] if column else [])
    if events and column:
        return repr([values.tolist() for values in events.modulators.values()]).encode()
    return repr(events and events.content).encode()
