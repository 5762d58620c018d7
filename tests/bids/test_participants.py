"""participants.tsv as people save it, and the designs that can be made of it."""

import pytest

from hmt_bids.activation.covariates import Covariate, make_terms
from hmt_bids.bids.raw.participants import read_covariates
from hmt_bids.core.errors import BadDataError, HmtError
from tests.datasets import write

PLAIN = "participant_id\tage\tgroup\nsub-01\t21.5\tpatient\nsub-02\tn/a\tNone\nsub-03\t30\tn/a\nsub-04\t40\tpatient\n"
SAME = {
    "plain": PLAIN,
    "UTF-16 and CRLF": PLAIN.replace("\n", "\r\n").encode("utf-16"),
    "semicolons and decimal commas": PLAIN.replace("\t", ";").replace(".", ","),
    "capitals and spaces": PLAIN.replace("participant_id\tage", "Participant ID\tAge").replace("\t", " \t"),
    "bare labels and blanks": PLAIN.replace("sub-", "").replace("n/a", "") + "\t\t\n",
}


def read(root, content, *names):
    write(root / "participants.tsv", content)
    return [each.values for each in read_covariates(root, names or ("age", "group"), [])]


@pytest.mark.parametrize("form", SAME)
def test_every_way_of_saving_gives_the_same_values(tmp_path, form):
    assert read(tmp_path, SAME[form]) == [
        {"01": 21.5, "03": 30, "04": 40},
        {"01": "patient", "02": "None", "04": "patient"},
    ]


def test_levels_in_the_sidecar_make_numbers_groups_and_case_makes_none(tmp_path):
    write(tmp_path / "participants.json", {"site": {"Levels": {"1": "north", "2": "south"}}})
    content = "participant_id\tsite\tsex\nsub-01\t1\tm\nsub-02\t2\tM\n"
    assert read(tmp_path, content, "site", "sex") == [{"01": "1", "02": "2"}, {"01": "M", "02": "M"}]


@pytest.mark.parametrize(
    ("content", "name", "cause"),
    [
        (PLAIN, "agee", "has no column 'agee'. --covariates takes age, group, mean_fd"),
        (PLAIN.replace("40", "89+"), "age", "line 5 has the age '89\\+'"),
        (PLAIN.replace("sub-04", "sub-01"), "age", "sub-01 twice"),
        (PLAIN.replace("participant_id", "id"), "age", "no participant_id column"),
    ],
)
def test_what_cannot_be_read_is_refused_by_its_cause(tmp_path, content, name, cause):
    with pytest.raises(HmtError, match=cause):
        read(tmp_path, content, name)


def terms_of(**columns):
    return make_terms(
        [Covariate(name, dict(zip("abcdef", values, strict=True))) for name, values in columns.items()],
        "abcdef",
    )


def test_each_level_is_set_against_the_first():
    terms, notes = terms_of(mean_fd=[1.0, 2, 3, 5, 4, 9], site="yxzyxy")
    assert [term.label for term in terms] == ["meanFd", "siteY", "siteZ"]
    assert terms[1].description == "site: y minus x" and terms[1].column.tolist() == [
        0.5,
        -0.5,
        -0.5,
        0.5,
        -0.5,
        0.5,
    ]
    assert notes == ["Only one subject has the site 'z', so that term rests on one map."]


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"age": [7.0] * 6}, "age is constant"),
        ({"age": [1.0, 2, 3, 4, 5, 6], "months": [12.0, 24, 36, 48, 60, 72]}, "age is collinear with months"),
        ({"group": "aaabbb", "site": "xxxyyy"}, "collinear"),
        ({"name": "abcdef"}, "too few"),
    ],
)
def test_a_design_that_cannot_be_fitted_is_refused(columns, cause):
    with pytest.raises(HmtError, match=cause):
        terms_of(**columns)


@pytest.mark.parametrize(
    ("cells", "values", "words"),
    [
        ("104 96 118 -9999 110 99", [104, 96, 118, 110, 99], "-9999 of sub-3 was taken for a missing value"),
        ("21 99 25 99 30 27", [21, 25, 30, 27], "99 of sub-1, sub-3"),
        ("-1 0 1 2 -2 1", [-1, 0, 1, 2, -2, 1], None),
        ("a b unknown a ? b", ["a", "b", "a", "b"], "unknown of sub-2"),
        ("low_dose Low-dose low_dose A+ A- high", ["low_dose"] * 3 + ["A+", "A-", "high"], None),
        (
            "siteA siteB site1 site10 male female",
            ["siteA", "siteB", "site1", "site10", "male", "female"],
            None,
        ),
    ],
)
def test_codes_for_what_is_missing_and_second_spellings_are_named(tmp_path, cells, values, words):
    write(
        tmp_path / "participants.tsv",
        "participant_id\tx\n" + "".join(f"{n}\t{cell}\n" for n, cell in enumerate(cells.split())),
    )
    warnings = []
    assert list(read_covariates(tmp_path, ["x"], warnings)[0].values.values()) == values
    assert words in warnings[0].text if words else not warnings


@pytest.mark.parametrize(
    "cells", ["M male F", "control controls patient", "ctrl patient control", "pateint patient x"]
)
def test_one_level_under_two_names_is_refused_unless_both_are_declared(tmp_path, cells):
    rows = "".join(f"{n}\t{cell}\n" for n, cell in enumerate(cells.split()))
    write(tmp_path / "participants.tsv", f"participant_id\tx\n{rows}")
    with pytest.raises(BadDataError, match="look like one level"):
        read_covariates(tmp_path, ["x"], [])
    write(tmp_path / "participants.json", {"x": {"Levels": dict.fromkeys(cells.split(), "")}})
    assert list(read_covariates(tmp_path, ["x"], [])[0].values.values()) == cells.split()


@pytest.mark.parametrize(("last", "named"), [(1040.0, True), (135.0, False)])
def test_a_subject_who_alone_decides_a_slope_is_named(last, named):
    values = dict(enumerate([104.0, 96, 118, 110, 99, last]))
    notes = make_terms([Covariate("iq", values)], list(values))[1]
    assert ["sub-5 alone decides the slope of iq" in note for note in notes] == [True] * named
