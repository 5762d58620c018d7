"""What the group level was asked to test, checked against the study before anything is written."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path

import numpy as np
from scipy.stats import pearsonr

from hmt_bids.activation.contrasts import Contrast, UnknownConditionError, make_labels, parse_expression
from hmt_bids.activation.covariates import Covariate, Term, make_terms
from hmt_bids.activation.thresholds import CORRECTED_ALPHA
from hmt_bids.bids.derivatives.finished import FinishedRun
from hmt_bids.bids.raw.participants import read_covariates
from hmt_bids.core.errors import BadDataError, UsageError
from hmt_bids.core.notes import Note

MIN_SUBJECTS = 3
#: Covariates that come from the runs themselves.
MOTION_COVARIATES = {
    "mean_fd": attrgetter("mean_fd_mm"),
    "mean_fd_filtered": attrgetter("mean_fd_filtered_mm"),
}


@dataclass(frozen=True)
class GroupModel:
    covariates: Sequence[Covariate] = ()
    interactions: Sequence[tuple[str, ...]] = ()
    notes: Sequence[str] = ()  # on the table that they come from

    @classmethod
    def named(cls, bids_dir: Path, words: Sequence[str]) -> "GroupModel":
        """From ``--covariates``. Those of motion get their values from the runs that each test pools."""
        terms = [term for word in words for term in _terms_of(bids_dir, word)]
        names, warnings = list(dict.fromkeys(name for term in terms for name in term)), list[Note]()
        columns = [name for name in names if name not in MOTION_COVARIATES]
        found = {each.name: each for each in read_covariates(bids_dir, columns, warnings)} if columns else {}
        return cls(
            [found.get(name, Covariate(name, {})) for name in names],
            [t for t in terms if len(t) > 1],
            list(map(str, warnings)),
        )

    def covariates_of(self, runs: Sequence[FinishedRun]) -> list[Covariate]:
        """With each subject's motion, as the mean over these runs."""
        return [
            _motion(each.name, runs) if each.name in MOTION_COVARIATES else each for each in self.covariates
        ]

    def table(self, subjects: Sequence[str]) -> dict[str, list[float | str | None]]:
        """The values that came from participants.tsv, as they were read. No other result holds them."""
        columns: dict[str, list[float | str | None]] = {
            each.name: [each.values.get(subject) for subject in subjects]
            for each in self.covariates
            if each.name not in MOTION_COVARIATES
        }
        return columns and {"participant_id": [f"sub-{subject}" for subject in subjects], **columns}

    def terms(self, runs: Sequence[FinishedRun], subjects: Sequence[str]) -> tuple[list[Term], list[str]]:
        terms, notes = make_terms(self.covariates_of(runs), subjects, self.interactions)
        return terms, notes + _notes_on_motion(terms, _motion("mean_fd_filtered", runs), subjects)

    def complete_subjects(
        self, runs: Sequence[FinishedRun], within: Contrast | None
    ) -> tuple[list[str], list[str]]:
        """Those of the runs' subjects who have every session and covariate, and notes that name the others."""
        have: dict[str, Collection[str]] = {
            f"ses-{session}": {run.subject for run in runs if run.entities.get("ses") == session}
            for session in (within.weights if within else ())
        }
        have |= {f"a value of {each.name}": each.values for each in self.covariates_of(runs)}
        subjects = sorted({run.subject for run in runs})
        lacking = {
            name: [subject for subject in subjects if subject not in some] for name, some in have.items()
        }
        notes = [
            f"Left out, for want of {name}: {subject_list(some)}." for name, some in lacking.items() if some
        ]
        return [subject for subject in subjects if all(subject in some for some in have.values())], notes

    def check(self, runs: Sequence[FinishedRun], within: Contrast | None) -> None:
        """Refuse a design that the whole study cannot fit."""
        complete, notes = self.complete_subjects(runs, within)
        if within and len(complete) < MIN_SUBJECTS:
            raise BadDataError(
                f"--session-contrast {within.name}: {len(complete)} subjects have all that it needs, and "
                f"{MIN_SUBJECTS} must. {' '.join(notes)}"
            )
        if not self.covariates:
            return
        if not complete:
            raise BadDataError(
                f"No subject has every covariate. {' '.join(notes)} Check the participant_id of each row."
            )
        try:
            self.terms(runs, complete)
        except BadDataError as error:
            raise BadDataError(" ".join([str(error), *self.notes, *notes])) from None


def session_contrasts(requested: Sequence[tuple[str, str]], runs: Sequence[FinishedRun]) -> list[Contrast]:
    """Their weights are by session label. An expression may have the labels with or without ``ses-``."""
    sessions = sorted({run.entities["ses"] for run in runs if "ses" in run.entities})
    names, found = [name for name, _ in requested], []
    for name, expression in dict.fromkeys(requested):
        if len({text for each, text in requested if each == name}) > 1:
            raise UsageError(f"--session-contrast {name} is defined twice. Give each its own name.")
        try:
            weights = parse_expression(re.sub(r"\bses-", "", expression), sessions)
        except UnknownConditionError:
            known = f"the sessions are {', '.join(sessions)}" if sessions else "no run has a session"
            raise UsageError(
                f"--session-contrast {name}: {expression!r} is no weighted sum of sessions, since {known}."
            ) from None
        found.append(Contrast(make_labels(names)[name], name, weights))
    return found


def subject_list(subjects: Sequence[str]) -> str:
    return ", ".join(f"sub-{subject}" for subject in subjects)


def _terms_of(bids_dir: Path, word: str) -> list[tuple[str, ...]]:
    """``a:b`` and ``a*b`` are an interaction and ``a + b`` two terms, unless a column has that very name."""
    terms = [tuple(name.strip() for name in re.split(r"[:*]", term)) for term in word.split("+")]
    if terms != [(word,)]:
        with suppress(UsageError):
            read_covariates(bids_dir, [word], [])
            return [(word,)]
    if not all(all(term) and len(set(term)) == len(term) for term in terms):
        raise UsageError(
            f"--covariates {word}: expected a column, or different columns joined as in group:age."
        )
    return terms


def _notes_on_motion(terms: Sequence[Term], motion: Covariate, subjects: Sequence[str]) -> list[str]:
    """What is left of the artefact is noise, which weakens correlations. No model tells that from a true difference."""
    steps_mm = np.array([motion.values.get(subject, np.nan) for subject in subjects], float)
    if not np.ptp(steps_mm) > 0:
        return []
    tests = {
        term: pearsonr(term.column, steps_mm) for term in terms if term.covariate not in MOTION_COVARIATES
    }
    return [
        f"The term {term.label} goes with head motion (r = {test.statistic:.2f}). What it shows may be due to that."
        for term, test in tests.items()
        if test.pvalue < CORRECTED_ALPHA
    ]


def _motion(name: str, runs: Sequence[FinishedRun]) -> Covariate:
    by_subject: dict[str, list[float | None]] = {}
    for run in runs:
        measured = run.quality.correction_level != "none"
        by_subject.setdefault(run.subject, []).append(
            MOTION_COVARIATES[name](run.quality) if measured else None
        )
    means = {subject: float(np.array(values, dtype=float).mean()) for subject, values in by_subject.items()}
    return Covariate(name, {subject: mean for subject, mean in means.items() if np.isfinite(mean)})
