"""The design of a group model: a mean, and a term for each slope, each difference between groups and each interaction.

An interaction is the product of centred columns, so each main effect holds at the others' averages, whichever level
is the reference. A formula's usual coding would put it at the reference level.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np
from scipy import special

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
    covariate: str  # of an interaction, the names with colons between them
    label: str  # in file names
    description: str  # of its effect
    column: np.ndarray  # (subjects,)
    level: str | None = None  # which is set against
    reference: str | None = None


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """That some terms have no effect: a t test of one, or an F test of several. With none, it is of the mean."""

    label: str = ""
    description: str = ""
    terms: tuple[Term, ...] = ()


def make_terms(
    covariates: Sequence[Covariate], subjects: Sequence[str], interactions: Sequence[Sequence[str]] = ()
) -> tuple[list[Term], list[str]]:
    """For subjects who all have every value: the terms, and warnings. A design that cannot be fitted is refused.

    An interaction names some of the covariates, and brings all those of lower order with it.
    """
    by_name = {each.name: each for each in covariates}
    columns = {name: _main_terms(each, subjects) for name, each in by_name.items()}
    terms = [term for own in columns.values() for term in own]
    for names in _with_lower_orders(interactions):
        _check_cells([by_name[name] for name in names], subjects)
        terms += [_interaction(parts) for parts in product(*(columns[name] for name in names))]
    labels = make_labels(
        [*(term.label for term in terms), *(_by(term.covariate.split(":")) for term in terms)]
    )
    terms = [replace(term, label=labels[term.label]) for term in terms]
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
    notes += [note for each in covariates for note in _notes_on_leverage(each, subjects)]
    return terms, list(dict.fromkeys([*notes, *_notes_on_collinearity(terms)]))


def hypotheses(terms: Sequence[Term]) -> list[Hypothesis]:
    """Of the mean, of each term, and of all the terms of a covariate that has several."""
    found = [Hypothesis()]
    for name in dict.fromkeys(term.covariate for term in terms):
        own = tuple(term for term in terms if term.covariate == name)
        if len(own) > 1:
            plain = _by(name.split(":"))
            label = make_labels([plain, *(term.label for term in terms)])[plain]
            found.append(Hypothesis(label, f"{plain}: any difference (F test)", own))
        found += [Hypothesis(term.label, term.description, (term,)) for term in own]
    return found


def basis_of(terms: Sequence[Term], n_subjects: int, with_mean: bool = True) -> np.ndarray:
    """(subjects, n), orthonormal."""
    columns = [np.ones(n_subjects)] * with_mean + [term.column for term in terms]
    return orthonormal_basis(np.column_stack(columns)) if columns else np.zeros((n_subjects, 0))


def _main_terms(covariate: Covariate, subjects: Sequence[str]) -> list[Term]:
    """Centred, and with their plain names for labels."""
    name, values = covariate.name, np.array([covariate.values[subject] for subject in subjects])
    levels = sorted(set(values.tolist()), key=lambda value: str(value).casefold())
    if len(levels) < 2:
        raise BadDataError(
            f"The covariate {name} is constant: every subject has {levels[0]!r}. Leave it out."
        )
    if not isinstance(levels[0], str):
        return [Term(name, name, f"the slope for each unit of {name}", values - values.mean())]
    reference, *others = levels
    return [
        Term(
            name,
            name if len(others) == 1 else f"{name} {level}",
            f"{name}: {level} minus {reference}",
            (values == level) - np.mean(values == level),
            level,
            reference,
        )
        for level in others
    ]


def _with_lower_orders(interactions: Sequence[Sequence[str]]) -> list[tuple[str, ...]]:
    found: dict[frozenset[str], tuple[str, ...]] = {}
    for names in interactions:
        for size in range(2, len(names) + 1):
            found = {frozenset(some): some for some in combinations(names, size)} | found
    return sorted(found.values(), key=lambda names: (len(names), names))


def _interaction(parts: Sequence[Term]) -> Term:
    differences = [
        f"({part.level} minus {part.reference})" if part.level else part.covariate for part in parts
    ]
    description = f"{_by([part.covariate for part in parts])}: {' × '.join(differences)}"
    column = math.prod((part.column for part in parts), start=np.ones(1))
    return Term(
        ":".join(part.covariate for part in parts), _by([part.label for part in parts]), description, column
    )


def _by(names: Sequence[str]) -> str:
    return " by ".join(names)


def _check_cells(covariates: Sequence[Covariate], subjects: Sequence[str]) -> None:
    """Each combination of levels needs a subject, or two where it has a slope of its own."""
    factors = [each for each in covariates if isinstance(each.values[subjects[0]], str)]
    counts = Counter(tuple(each.values[subject] for each in factors) for subject in subjects)
    needed = 2 ** (len(covariates) - len(factors))
    for cell in product(*(sorted({each.values[subject] for subject in subjects}) for each in factors)):
        if factors and counts[cell] < needed:
            who = "No subject has" if not counts[cell] else f"Only {counts[cell]} of the subjects has"
            levels = " and ".join(f"{each.name} {level!r}" for each, level in zip(factors, cell, strict=True))
            raise BadDataError(
                f"{who} {levels}, so that cell of {':'.join(each.name for each in covariates)} cannot be "
                "estimated. Leave the interaction out, or merge levels."
            )


def _notes_on_leverage(covariate: Covariate, subjects: Sequence[str]) -> list[str]:
    """Of a subject who holds most of a covariate's variance, and lies too far out for chance (Grubbs)."""
    values, count = np.array([covariate.values[subject] for subject in subjects]), len(subjects)
    if values.dtype.kind != "f":
        return []
    squares = np.square(values - values.mean())
    share, farthest = squares.max() / squares.sum() * count / (count - 1), int(squares.argmax())
    t = special.stdtrit(count - 2, 0.001 / count)
    if share < max(0.5, t * t / (count - 2 + t * t)):
        return []
    return [
        f"sub-{subjects[farthest]} alone decides the slope of {covariate.name}: its value makes "
        f"{share:.0%} of the variance. Check it, or leave the subject out with --exclude."
    ]


def _notes_on_collinearity(terms: Sequence[Term]) -> list[str]:
    notes = []
    for term in terms:
        others, column = [other for other in terms if other is not term], term.column - term.column.mean()
        left = np.square(residuals(column, basis_of(others, len(column)))).sum()
        explained = 1 - left / max(column @ column, 1e-300)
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
    return notes
