"""What the user is told about a run that goes ahead."""

from dataclasses import dataclass
from enum import StrEnum, auto
from typing import Literal


class Code(StrEnum):
    """The cause of a note, for programs to act on. ``docs/messages.md`` lists them all; the wording may change."""

    # Files and headers
    TEXT_ENCODING = auto()
    INTEGER_OVERFLOW = auto()
    HEADER_UNITS = auto()
    HEADER_AFFINES = auto()
    SIDECAR_VALUE = auto()
    SIDECAR_CONFLICT = auto()

    # The raw series
    ALREADY_PROCESSED = auto()
    NOT_FINITE = auto()
    EMPTY_VOLUMES = auto()
    EMPTY_SLICES = auto()
    LEVEL_JUMPS = auto()
    LEVEL_STEP = auto()
    REPEATED_VOLUMES = auto()
    MISPLACED_SLICES = auto()
    GHOST = auto()
    ECHO_TIME_UNKNOWN = auto()
    ECHOES_NOT_COMBINED = auto()
    NO_DECAY = auto()
    SAME_SCAN = auto()

    # Timing and tracking
    NO_SLICE_TIMES = auto()
    ALREADY_RETIMED = auto()
    ORDER_FROM_FLAG = auto()
    ORDER_INFERRED = auto()
    ORDER_UNLIKELY = auto()
    ORDER_CONTRADICTED = auto()
    NO_SLICE_GAIN = auto()
    OTHER_METHOD = auto()
    TRACKING_FAILED = auto()

    # Distortion
    FIELDMAP_LINK = auto()
    FIELDMAP_UNUSABLE = auto()
    FIELDMAP_BROKEN = auto()
    FIELDMAP_WITHHELD = auto()
    FIELDMAP_DOUBTFUL = auto()
    FIELDMAP_COVERAGE = auto()
    READOUT_ESTIMATED = auto()
    FIELDMAP_LESS_DECLINED = auto()

    # Anatomy
    NO_T1W = auto()
    T1W_FAILED = auto()
    T1W_OF_OTHER_SESSION = auto()
    ANATOMY_ELSEWHERE = auto()
    MASK_NOT_FOUND = auto()
    T1W_CROPPED = auto()
    BRAIN_MASK_DOUBTFUL = auto()
    CAVITY = auto()
    TEMPLATE_MISMATCH = auto()
    WARP_DOUBTFUL = auto()
    MISREGISTERED = auto()
    MIRRORED = auto()

    # Events, covariates and the model
    NO_EVENTS = auto()
    EVENTS_UNUSABLE = auto()
    EVENTS_DROPPED = auto()
    EVENTS_DOUBTFUL = auto()
    MISSING_VALUE = auto()
    MODULATED = auto()
    CONDITION_UNSEEN = auto()
    TIMING_JUMPS = auto()
    TOO_FEW_VOLUMES = auto()
    FEW_DEGREES_OF_FREEDOM = auto()
    NO_MOTION_CONFOUNDS = auto()
    CONTRAST_UNSUITED = auto()
    CONTRAST_AMBIGUOUS = auto()
    CONTRAST_CENSORED = auto()
    CONTRAST_INESTIMABLE = auto()
    CONTRAST_IMPRECISE = auto()
    NO_ACTIVATION = auto()
    NO_PERMUTATION_TEST = auto()
    NO_RELIABILITY = auto()

    # Connectivity
    NOT_DENOISED = auto()
    NO_REGION_SIGNALS = auto()
    NO_TIME_COURSES = auto()
    NO_SEED_MAP = auto()
    REGIONS_UNCOVERED = auto()

    UNCODED = auto()  # from a release that had no codes


@dataclass(frozen=True)
class Note:
    """A warning counts against the run's verdict. A remark only says what was skipped or chosen."""

    code: Code
    text: str
    severity: Literal["warning", "remark"] = "warning"

    def __str__(self) -> str:
        return self.text


def remark(code: Code, text: str) -> Note:
    return Note(code, text, "remark")


def warn(notes: list[Note], code: Code, text: str) -> None:
    notes.append(Note(code, text))
