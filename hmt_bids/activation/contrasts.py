"""Contrasts: their expressions, and labels for their files. The command line imports this; keep it light."""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from hmt_bids.core.errors import UsageError

MAX_LABEL_LENGTH = 40

_SPELT_OUT = str.maketrans(
    dict(zip("ßæÆœŒøØłŁđĐ", ["ss", "ae", "Ae", "oe", "Oe", "o", "O", "l", "L", "d", "D"], strict=True))
)
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?(?=\s*($|[-+*/()]))")
_QUOTED = re.compile(r"""(["'`])(.+?)\1""")
_BARE = re.compile(r"[^-+*/()]+")
_NAME_ENDS = re.compile(r"\s*($|[-+*/)])")

#: A sum of conditions by weight, or a plain number.
_Value = dict[str, float] | float


class UnknownConditionError(UsageError):
    """An expression names a condition that the run lacks."""


@dataclass(frozen=True)
class Contrast:
    label: str  # valid in a BIDS file name
    name: str  # as the user or the data set spells it
    weights: dict[str, float]  # by condition


def make_labels(names: Iterable[str]) -> dict[str, str]:
    """Alphanumeric labels that differ even on a file system that ignores case.

    Names that would collide or lose letters get a digest of their own spelling, so no label depends on their order.
    """
    plain = {name: _plain_label(name) for name in names}
    uses = Counter(label.lower() for label in plain.values())
    exact = Counter(label.lower() for name, label in plain.items() if name == label)

    def label_of(name: str) -> str:
        label = plain[name]
        is_whole = all(c.isascii() or not c.isalnum() for c in _in_latin(name))
        if label and is_whole and (uses[label.lower()] == 1 or (name == label and exact[label.lower()] == 1)):
            return label
        return f"{label}X{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:6]}"

    return {name: label_of(name) for name in plain}


def _in_latin(name: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c)).translate(
        _SPELT_OUT
    )


def _plain_label(name: str) -> str:
    first, *rest = re.findall(r"[A-Za-z0-9]+", _in_latin(name)) or [""]
    return (first + "".join(word[0].upper() + word[1:] for word in rest))[:MAX_LABEL_LENGTH]


def plan_contrasts(
    conditions: Sequence[str], requested: Sequence[tuple[str, str]], for_this_task: bool = False
) -> tuple[list[Contrast], list[str]]:
    """The contrasts of a run, and notes on those left out.

    Where no requested contrast suits the run, nor is meant ``for_this_task``, each condition is set against baseline.
    None then takes a requested contrast's name, under which it would be pooled with another thing.
    """
    weights, notes = {}, []
    for name, expression in requested:
        try:
            weights[name] = parse_expression(expression, conditions)
        except UnknownConditionError as error:
            notes.append(f"Contrast {name!r} was left out. {error}")
    if not weights and not for_this_task:
        weights = {
            condition: {condition: 1.0} for condition in conditions if condition not in dict(requested)
        }
    return [Contrast(label, name, weights[name]) for name, label in make_labels(weights).items()], notes


def parse_expression(expression: str, conditions: Sequence[str]) -> dict[str, float]:
    """Weights by condition from a linear expression such as ``(go-left + go-right) / 2 - stop``.

    A condition may stand bare, whatever its characters, and the longest name that fits is taken. Quotes or
    backticks settle any doubt.
    """
    weights = _Parser(expression, conditions).parse()
    for name in weights:
        if name not in conditions:
            known = ", ".join(map(repr, conditions))
            raise UnknownConditionError(f"{expression!r} names {name!r}, but the conditions are {known}.")
    if not any(weights.values()):
        raise UsageError(f"The weights of contrast {expression!r} cancel to zero.")
    return {name: weight for name, weight in weights.items() if weight}


def check_syntax(expression: str) -> None:
    """Refuse what no set of conditions could make valid, before the conditions are known."""
    unquoted = _QUOTED.sub("name", expression).strip()
    if not unquoted or unquoted[-1] in "+-*/(" or unquoted.count("(") != unquoted.count(")"):
        raise UsageError(
            f"Contrast {expression!r} is incomplete. Write it like 'right - left' or '(a + b) / 2'."
        )


class _Parser:
    """Recursive descent over sums, products and brackets."""

    def __init__(self, expression: str, conditions: Sequence[str]) -> None:
        self.expression = expression
        self.rest = expression.strip()
        self.conditions = sorted(conditions, key=len, reverse=True)

    def parse(self) -> dict[str, float]:
        value = self._sum()
        if self.rest:
            raise self._error(f"{self.rest!r} is not understood")
        if not isinstance(value, dict):
            raise self._error("it names no condition", UnknownConditionError)
        return value

    def _error(self, reason: str, kind: type[UsageError] = UsageError) -> UsageError:
        return kind(f"Cannot read contrast {self.expression!r}: {reason}. Put awkward names in quotes.")

    def _advance(self, length: int) -> str:
        taken, self.rest = self.rest[:length], self.rest[length:].lstrip()
        return taken

    def _sum(self) -> _Value:
        total = self._product()
        while self.rest.startswith(("+", "-")):
            sign = 1.0 if self._advance(1) == "+" else -1.0
            term = _scaled(self._product(), sign)
            if isinstance(total, dict) and isinstance(term, dict):
                total = {name: total.get(name, 0.0) + term.get(name, 0.0) for name in total | term}
            elif isinstance(total, dict) or isinstance(term, dict):
                # The number may well be a condition of another run.
                raise self._error("a number that is no condition is added to one", UnknownConditionError)
            else:
                total += term
        return total

    def _product(self) -> _Value:
        value = self._factor(wants_number=False)
        while self.rest.startswith(("*", "/")):
            divides = self._advance(1) == "/"
            other = self._factor(wants_number=divides or isinstance(value, dict))
            if not isinstance(other, dict):
                if divides and other == 0:
                    raise self._error("it divides by zero")
                value = _scaled(value, 1 / other if divides else other)
            elif divides or isinstance(value, dict):
                raise self._error(
                    "conditions can be multiplied and divided only by numbers", UnknownConditionError
                )
            else:
                value = _scaled(other, value)
        return value

    def _factor(self, wants_number: bool) -> _Value:
        """``wants_number`` says that only a number makes sense here, even if a condition has its name."""
        number = _NUMBER.match(self.rest)
        if number and (wants_number or self.rest[number.end() :].lstrip().startswith("*")):
            return float(self._advance(number.end()))
        for name in self.conditions:
            if self.rest.startswith(name) and _NAME_ENDS.match(self.rest, len(name)):
                return {self._advance(len(name)): 1.0}
        if number:
            return float(self._advance(number.end()))
        if quoted := _QUOTED.match(self.rest):
            return {self._advance(quoted.end())[1:-1]: 1.0}
        if bare := _BARE.match(self.rest):
            return {self._advance(bare.end()).strip(): 1.0}
        return self._signed_or_bracketed(wants_number)

    def _signed_or_bracketed(self, wants_number: bool) -> _Value:
        symbol = self._advance(1)
        if symbol in ("+", "-"):
            return _scaled(self._factor(wants_number), 1.0 if symbol == "+" else -1.0)
        if symbol != "(":
            raise self._error("a condition or number is missing")
        value = self._sum()
        if self._advance(1) != ")":
            raise self._error("a bracket is not closed")
        return value


def _scaled(value: _Value, factor: float) -> _Value:
    if isinstance(value, dict):
        return {name: factor * weight for name, weight in value.items()}
    return factor * value
