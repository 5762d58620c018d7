"""The design of a group model: a mean, and a term for each slope and each difference between groups."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hmt_bids.activation.contrasts import make_labels
from hmt_bids.core.errors import BadDataError
from hmt_bids.numerics.linalg import orthonormal_basis, residuals

LEAST_DOF = 2
#: Shares of a term's variance that the others explain: beyond the first it is warned of, and beyond the second refused.
_MOSTLY_EXPLAINED, _COLLINEAR = 0.9, 0.9999


@dataclass(frozen=True)
class Covariate:
    name: str
    values: Mapping[str, float | str]  # by subject, for those who have one


@dataclass(frozen=True, eq=False)
class Term:
    covariate: str
    label: str  # in file names
    description: str  # of its effect
    column: np.ndarray  # (subjects,), with a mean of 0
    level: str | None = None  # which is set against
    reference: str | None = None


def make_terms(covariates: Sequence[Covariate], subjects: Sequence[str]) -> tuple[list[Term], list[str]]:
    """For subjects who all have every value: the terms, and warnings. A design that cannot be fitted is refused."""
    specified = [each for covariate in covariates for each in _columns(covariate, subjects)]
    labels = make_labels(name for name, *_ in specified)
    terms = [
        Term(covariate, labels[name], text, column - column.mean(), *levels)
        for name, covariate, text, column, levels in specified
    ]
    if len(subjects) < 1 + len(terms) + LEAST_DOF:
        raise BadDataError(
            f"{len(subjects)} subjects are too few for the {len(terms)} terms of --covariates. Expected at least "
            f"{1 + len(terms) + LEAST_DOF}. Each level of a column of text is a term: check that numbers have no units."
        )
    notes = [
        f"Only one subject has the {covariate.name} {level!r}, so that term rests on one map."
        for covariate in covariates
        for level, count in Counter(covariate.values[subject] for subject in subjects).items()
        if count == 1 and isinstance(level, str)
    ]
    for term in terms:
        others = [other for other in terms if other is not term]
        unit = term.column / np.linalg.norm(term.column)
        explained = 1 - np.square(residuals(unit, basis_of(others, len(subjects)))).sum()
        names = " and ".join(dict.fromkeys(other.covariate for other in others))
        if explained > _COLLINEAR:
            raise BadDataError(
                f"The covariate {term.covariate} is collinear with {names}, so their effects cannot be told apart. "
                "Leave one out."
            )
        if explained > _MOSTLY_EXPLAINED:
            notes.append(
                f"{explained:.0%} of {term.covariate} is explained by {names}, so its map is imprecise."
            )
    return terms, list(dict.fromkeys(notes))


def basis_of(terms: Sequence[Term], n_subjects: int, with_mean: bool = True) -> np.ndarray:
    """(subjects, n), orthonormal."""
    columns = [np.ones(n_subjects)] * with_mean + [term.column for term in terms]
    return orthonormal_basis(np.column_stack(columns)) if columns else np.zeros((n_subjects, 0))


def _columns(
    covariate: Covariate, subjects: Sequence[str]
) -> list[tuple[str, str, str, np.ndarray, tuple[str, ...]]]:
    name, values = covariate.name, np.array([covariate.values[subject] for subject in subjects])
    levels = sorted(set(values.tolist()), key=lambda value: str(value).casefold())
    if len(levels) < 2:
        raise BadDataError(
            f"The covariate {name} is constant: every subject has {levels[0]!r}. Leave it out."
        )
    if not isinstance(levels[0], str):
        return [(name, name, f"the slope for each unit of {name}", values, ())]
    reference, *others = levels
    return [
        (
            name if len(others) == 1 else f"{name} {level}",
            name,
            f"{name}: {level} minus {reference}",
            1.0 * (values == level),
            (level, reference),
        )
        for level in others
    ]
