"""Turn the text of an argument into its value, or say what was expected."""

import math
import re
from argparse import ArgumentTypeError
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from hmt_bids.activation.contrasts import check_syntax
from hmt_bids.core.errors import UsageError
from hmt_bids.core.settings import HRF_MODELS, sphere_of

_BYTES = {"K": 2**10, "M": 2**20, "G": 2**30, "T": 2**40}


@dataclass(frozen=True)
class Number:
    """A number within bounds."""

    kind: type[int] | type[float]
    minimum: int
    maximum: float = math.inf

    def __call__(self, text: str) -> float:
        try:
            value = self.kind(text)
        except ValueError:
            value = math.nan
        if not self.minimum <= value <= self.maximum or value == math.inf:
            kind = "a whole number" if self.kind is int else "a number"
            upper = "up" if self.maximum == math.inf else f"to {self.maximum}"
            raise ArgumentTypeError(f"expected {kind} from {self.minimum} {upper}, not {text!r}")
        return value


def label(prefix: str) -> Callable[[str], str]:
    def without_prefix(text: str) -> str:
        bare = text.rstrip("/").removeprefix(f"{prefix}-")
        if not re.fullmatch(r"[A-Za-z0-9+]+", bare):
            raise ArgumentTypeError(f"expected letters and digits, as in 01 or {prefix}-01, not {text!r}")
        return bare

    return without_prefix


def slice_time_ref(text: str) -> float:
    return Number(float, 0, 1)({"start": "0", "middle": "0.5", "end": "1"}.get(text, text))


def memory_bytes(text: str) -> int:
    """A bare number is in megabytes, as in Slurm and fMRIPrep."""
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) ?(?:([KMGT])(?:I?B)?)?", text.upper())
    if not match or (size := int(float(match[1]) * _BYTES[match[2] or "M"])) < 1:
        raise ArgumentTypeError(f"expected a size such as 8G or 8000M, not {text!r}")
    return size


def contrast(text: str) -> tuple[str, str]:
    name, _, expression = (part.strip() for part in text.partition("="))
    if not name or not expression:
        raise ArgumentTypeError(f"expected NAME=EXPRESSION, as in 'motor=right - left', not {text!r}")
    try:
        check_syntax(expression)
    except UsageError as error:
        raise ArgumentTypeError(str(error)) from None
    return name, expression


def hrf(text: str) -> str:
    name = " + ".join(part.strip() for part in text.lower().split("+"))
    if name not in HRF_MODELS:
        why = " A finite impulse response has no one effect for a contrast to weigh." * (name == "fir")
        raise ArgumentTypeError(f"expected one of {', '.join(map(repr, HRF_MODELS))}, not {text!r}.{why}")
    return name


def analysis(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.+-]{0,63}", text):
        raise ArgumentTypeError(
            f"expected up to 64 letters, digits, hyphens and underscores, as in smooth8, not {text!r}"
        )
    return text


def atlas(text: str) -> tuple[str, str]:
    name, equals, file = text.partition("=")
    if not re.fullmatch(r"[A-Za-z0-9]+", name) or (equals and not file):
        raise ArgumentTypeError(
            f"expected NAME or NAME=FILE with a name of letters and digits, as in aal=aal.nii.gz, not {text!r}"
        )
    return name, file


def seed(text: str) -> tuple[str, str]:
    name, _, definition = text.partition("=")
    sphere = sphere_of(definition)
    is_sphere = sphere and all(map(math.isfinite, sphere)) and sphere[3] >= 0
    if not re.fullmatch(r"[A-Za-z0-9]+", name) or not (is_sphere or definition.endswith((".nii", ".nii.gz"))):
        raise ArgumentTypeError(
            "expected NAME=X,Y,Z[,RADIUS] or NAME=FILE.nii[.gz] with a name of letters and digits, as in "
            f"pcc=0,-52,26, not {text!r}"
        )
    return name, definition


def space(text: str) -> str:
    """From fMRIPrep's NAME[:cohort-C][:res-N] to what file names have after ``space-``."""
    name, *parts = text.split(":")
    name = {"func": "native", "anat": "T1w", "t1w": "T1w"}.get(name.lower(), name)
    found = {
        part.partition("-")[0]: part
        for part in parts
        if re.fullmatch(r"cohort-[A-Za-z0-9]+|res-0*[1-9]\d*", part)
    }
    is_volume = re.fullmatch(r"(?!fs)[A-Za-z0-9]+", name) and not (parts and name in ("native", "T1w"))
    if not is_volume or len(found) < len(parts):
        raise ArgumentTypeError(
            f"expected native, T1w or a volume template such as MNI152NLin6Asym:res-2, not {text!r}"
        )
    return "_".join([name, *(re.sub(r"^res-0+", "res-", found[key]) for key in sorted(found))])


def derivatives_folder(text: str) -> Path:
    """fMRIPrep's ``NAME=DIR`` is taken too."""
    path = Path(text if Path(text).exists() else text.partition("=")[2] or text)
    if not path.is_dir():
        raise ArgumentTypeError(f"{path} is not a folder")
    return path.resolve()
