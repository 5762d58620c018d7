"""Which contrasts a run's model can give, and what to say of the others."""

import numpy as np

from hmt_bids.activation.contrasts import Contrast
from hmt_bids.activation.design import Design, is_estimable, unexplained
from hmt_bids.activation.events import Events
from hmt_bids.activation.fixed_effects import LEAST_DOF_TO_COMBINE
from hmt_bids.activation.timing_jump import Jump
from hmt_bids.confounds.drift import HIGH_PASS_PERIOD_S
from hmt_bids.core.notes import Code, Note, warn

MIN_DOF = 3

#: Shares of a contrast's variance. Beyond them, its loss to the high-pass or to the other conditions is warned of.
MOST_LOST_TO_DRIFT, MOST_LOST_TO_CONDITIONS = 0.5, 0.95

#: With less of its responses in volumes that are fit, a contrast would rest on the responses' tails, of which the
#: model is least sure, and on the volumes next to the worst artefact.
LEAST_RESPONSE_KEPT = 1 / 3


def judge_design(design: Design, events: Events) -> tuple[bool, list[Note]]:
    """Whether it can be fitted, and what to say of it."""
    notes = [
        Note(
            Code.CONDITION_UNSEEN,
            f"Condition {name!r} was left out: it evokes no response during the steady volumes.",
        )
        for name in events.names
        if name not in design.conditions
    ]
    if design.dof < MIN_DOF:
        volumes, conditions = len(design.kept), len(design.conditions)
        too_few = f"No activation maps: {volumes} usable volumes are too few for {conditions} conditions."
        return False, [*notes, Note(Code.TOO_FEW_VOLUMES, too_few)]
    if design.conditions and design.dof < LEAST_DOF_TO_COMBINE:
        warn(
            notes,
            Code.FEW_DEGREES_OF_FREEDOM,
            f"The maps rest on only {design.dof} degrees of freedom, as in an aborted run. Where the subject has "
            "longer runs, this one is left out of the fixed effects and the group.",
        )
    return bool(design.conditions), notes


def note_on_jump(jump: Jump, times_s: np.ndarray, is_included: bool) -> Note:
    outcome = (
        "The maps were made, as --include asks."
        if is_included
        else "There are no activation maps, unless --include names the run."
    )
    return Note(
        Code.TIMING_JUMPS,
        f"The timing of the response jumps: from about {times_s[jump.volume]:.0f} s on, it comes "
        f"{abs(jump.early_s):.0f} s {'earlier' if jump.early_s > 0 else 'later'} than the events say. Volumes may be "
        f"missing or repeated, or the stimuli were held up. "
        f"Correct the events or the series. {outcome}",
    )


def judge_contrast(contrast: Contrast, design: Design, events: Events) -> tuple[bool, list[Note]]:
    """Whether it gets a map, and what to say of it."""
    left_out = f"Contrast {contrast.name!r} was left out"
    if unseen := [name for name in contrast.weights if name not in design.conditions]:
        return False, [Note(Code.CONTRAST_INESTIMABLE, f"{left_out}: the run does not show {unseen[0]!r}.")]
    if cause := events.ambiguity(contrast.weights):
        return False, [Note(Code.CONTRAST_AMBIGUOUS, f"{left_out}, since it is ambiguous: {cause}")]
    weights = weights_of(contrast, design)
    if (share := _response_kept(weights, design)) < LEAST_RESPONSE_KEPT:
        unusable = (
            f"The task is unusable for contrast {contrast.name!r}, which has no map: {1 - share:.0%} of a "
            "condition's response fell on censored volumes."
        )
        return False, [Note(Code.CONTRAST_CENSORED, unusable)]
    if not is_estimable(design.weighted(design.responses), weights, design.nuisance):
        return False, [
            Note(Code.CONTRAST_INESTIMABLE, f"{left_out}: the rest of the model cannot be told from it.")
        ]
    return True, _notes_on_precision(contrast, design)


def _response_kept(weights: np.ndarray, design: Design) -> float:
    """The share of the squared response that lies in kept volumes, for the contrast's condition that has least."""
    squares = np.square(design.responses[:, weights != 0])
    return float((squares[design.kept].sum(axis=0) / squares.sum(axis=0)).min(initial=1))


def _notes_on_precision(contrast: Contrast, design: Design) -> list[Note]:
    weights, constant = weights_of(contrast, design), np.ones((len(design.drift), 1))
    alone = np.var(design.responses @ weights / (weights @ weights)) * len(constant)
    beside_others, filtered = (
        unexplained(design.responses, weights, each) for each in (constant, design.drift)
    )
    notes: list[Note] = []
    if (lost := 1 - filtered / beside_others) > MOST_LOST_TO_DRIFT:
        warn(
            notes,
            Code.CONTRAST_IMPRECISE,
            f"The high-pass filter of {HIGH_PASS_PERIOD_S:g} s takes {lost:.0%} of the variance of contrast "
            f"{contrast.name!r}, whose conditions change too slowly. Its map may miss real activation.",
        )
    if (lost := 1 - beside_others / alone) > MOST_LOST_TO_CONDITIONS:
        warn(
            notes,
            Code.CONTRAST_IMPRECISE,
            f"The other conditions explain {lost:.0%} of contrast {contrast.name!r}, so its map is imprecise. If they "
            "fill the run, set one against another with --contrast, or remove the baseline's rows.",
        )
    return notes


def weights_of(contrast: Contrast, design: Design) -> np.ndarray:
    return np.array([contrast.weights.get(name, 0.0) for name in design.conditions])
