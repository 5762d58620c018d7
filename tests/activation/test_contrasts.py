import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hmt_bids.activation.contrasts import (
    UnknownConditionError,
    check_syntax,
    make_labels,
    parse_expression,
    plan_contrasts,
)
from hmt_bids.core.errors import UsageError

CONDITIONS = ["left", "right", "go", "go-left", "2-back", "0-back", "01", "2", "face (old)", "é<b>", "it's"]


@pytest.mark.parametrize(
    ("expression", "weights"),
    [
        ("right - left", {"right": 1, "left": -1}),
        ("right-left", {"right": 1, "left": -1}),
        ("-left", {"left": -1}),
        ("(right + left) / 2 - go", {"right": 0.5, "left": 0.5, "go": -1}),
        ("0.5*right + left*.5 - 1e0 * go", {"right": 0.5, "left": 0.5, "go": -1}),
        ("1/2 * right", {"right": 0.5}),
        ("go-left", {"go-left": 1}),
        ("go - left", {"go": 1, "left": -1}),
        ("`go`-'left'", {"go": 1, "left": -1}),
        ("2-back - 0-back", {"2-back": 1, "0-back": -1}),
        ("2 * 2 - 01", {"2": 2, "01": -1}),
        ("face (old) - é<b> + it's", {"face (old)": 1, "é<b>": -1, "it's": 1}),
        ("right + left - left", {"right": 1}),
    ],
)
def test_expressions(expression, weights):
    check_syntax(expression)
    assert parse_expression(expression, CONDITIONS) == weights


@pytest.mark.parametrize(
    "expression",
    ["", "right -", "(right", "right)", "right * left", "right / 0", "left - left", "right + 1", "7"],
)
def test_bad_expressions_are_usage_errors(expression):
    with pytest.raises(UsageError, match=re.escape(repr(expression))):
        parse_expression(expression, CONDITIONS)


@pytest.mark.parametrize("expression", ["", "right -", "(right - left"])
def test_incomplete_expressions_are_refused_without_the_conditions(expression):
    with pytest.raises(UsageError, match="incomplete"):
        check_syntax(expression)


def test_an_unknown_condition_is_named_with_the_known_ones():
    with pytest.raises(UnknownConditionError, match=r"'rigth'.*'left', 'right'"):
        parse_expression("rigth - left", ["left", "right"])


def test_a_contrast_that_does_not_suit_the_run_is_left_out_with_a_note():
    contrasts, notes = plan_contrasts(["a", "b"], [("a vs b", "a - b"), ("other", "3-back - a")])
    assert [(c.label, c.name, c.weights) for c in contrasts] == [("aVsB", "a vs b", {"a": 1, "b": -1})]
    assert len(notes) == 1 and "'other'" in notes[0]


def test_a_run_that_no_contrast_suits_gets_its_conditions():
    contrasts, _ = plan_contrasts(["a", "b"], [("other", "c - d")])
    assert [c.weights for c in contrasts] == [{"a": 1}, {"b": 1}]


def test_plain_names_are_their_own_labels():
    labels = make_labels(["goLeft", "go left", "01", "café"])
    assert (labels["goLeft"], labels["01"], labels["café"]) == ("goLeft", "01", "cafe")


@settings(derandomize=True, max_examples=60)
@given(st.lists(st.text("aAé -_1<日", min_size=1, max_size=4), unique=True, max_size=12))
def test_labels_are_valid_distinct_and_free_of_order(names):
    labels = make_labels(names)
    assert all(re.fullmatch("[A-Za-z0-9]+", label) for label in labels.values())
    assert len({label.lower() for label in labels.values()}) == len(names)
    assert labels == make_labels(reversed(names))


def test_a_label_spells_out_what_it_can_and_marks_what_it_loses():
    labels = make_labels(["maße", "café", "größe 左手", "rot 右手"])
    assert (labels["maße"], labels["café"]) == ("masse", "cafe")
    assert labels["größe 左手"].startswith("grosseX") and labels["rot 右手"].startswith("rotX")
