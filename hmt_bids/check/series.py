"""What a folder holds, whatever the format of its files."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hmt_bids.bids.raw.single_image import SingleImage

#: By words in a series' name or among its image types.
_NO_RUNS = {
    "the scanner's realigned copy": r"\\moco\\|mocoseries|rec-moco",  # the raw series may be named ep2d_bold_moco
    "a single-band reference": r"sbref",
    "phase": r"_(ph|pha|phase|real|imaginary)$|part-(phase|real|imag)|\\(p|phase|real|imaginary)\\",
    "a field map": r"fmap|field_?map|topup|distortion|dir-.*_epi$|phasediff",
    "diffusion or perfusion": r"diffusion|(?<![a-z])(dwi|dti|dmri|p?c?asl)(?![a-z])",
    "made by the scanner from another series": r"\\derived\\",
}
ANATOMY = "anatomy, or another single image"


@dataclass(frozen=True, eq=False)
class Scan:
    image: SingleImage
    metadata: Mapping[str, Any] = field(default_factory=dict)  # beyond any sidecar's
    #: Of each volume in the run, from 0. There are gaps where files are missing. None is all in turn.
    numbers: np.ndarray | None = None


@dataclass(frozen=True)
class Series:
    key: str  # stays the same while it grows. It may hold a person's name, and is never shown
    name: str
    files: frozenset[Path]  # those that are complete
    load: Callable[[], Scan] = field(compare=False)
    passed_over: str | None = None  # what it is, if it is no run
    repetition_time_s: float = 0.0  # 0 is unknown


def kind_by_name(name: str, image_type: object) -> str | None:
    """What a series is, if its name or its ``ImageType`` shows that it is no run."""
    types = "\\".join(["", *map(str, image_type), ""]) if isinstance(image_type, list) else ""
    # The name of a task may hold any word.
    name = re.sub(r"task-[a-zA-Z0-9]+", "", name)
    return next(
        (
            kind
            for kind, words in _NO_RUNS.items()
            if any(re.search(words, text, re.IGNORECASE) for text in (name, types))
        ),
        None,
    )


def anonymous(name: str, person: str) -> str:
    """A series' name without any part of the person's, and without characters that a terminal would obey."""
    for part in re.findall(r"[^\W\d_]{2,}", person):
        name = re.sub(rf"(?<![^\W\d_]){part}(?![^\W\d_])", "*", name, flags=re.IGNORECASE)
    return "".join(filter(str.isprintable, name)).strip()
