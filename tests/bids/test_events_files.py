"""Events as people and spreadsheets save them."""

import pytest

from hmt_bids.bids.raw.events import read_events
from hmt_bids.core.errors import BadDataError
from tests.datasets import write

PLAIN = "onset\tduration\ttrial_type\n2\t4\tleft hand\n8.5\t2.25\tmüde\n"
HEADER = "onset\tduration\ttrial_type\n"


def read(tmp_path, content):
    warnings = []
    events = read_events(write(tmp_path / "events.tsv", content), 100.0, warnings)
    rows = events and list(zip(events.onsets_s, events.durations_s, events.conditions, strict=True))
    return rows, " ".join(map(str, warnings))


SAME = {
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16": PLAIN.encode("utf-16"),
    "UTF-16 without mark": PLAIN.encode("utf-16-be"),
    "UTF-32": PLAIN.encode("utf-32"),
    "CRLF": PLAIN.replace("\n", "\r\n"),
    "CR": PLAIN.replace("\n", "\r"),
    "blank rows": "\n" + PLAIN.replace("\n", "\n\t\t\n\n"),
    "stray spaces": PLAIN.replace("\t", " \t ").replace("\n", "\N{NO-BREAK SPACE}\n"),
    "capitals": PLAIN.replace(HEADER, "Onset\tDURATION\tTrial Type\n"),
    "decimal commas": PLAIN.replace(".", ","),
    "three decimals": PLAIN.replace("2\t4", "2,000\t4,000").replace("8.5\t2.25", "8,500\t2,250"),
    "commas for tabs": PLAIN.replace("\t", ","),
    "semicolons": "sep=;\n" + PLAIN.replace("\t", ";").replace(".", ","),
    "quoted": '"onset","duration","trial_type"\n2,4,"left hand"\n"8,5","2,25",müde\n',
    "spaces for tabs": 'onset duration  trial_type\n2   4 "left hand"\n8.5 2.25 müde\n',
    "title and empty columns": "Run 1\n" + PLAIN.replace("\n", "\t\t\n"),
    "a second spelling": PLAIN.replace("\n", "\tTrialType\n"),
    "unbreakable space": PLAIN.replace(" ", "\N{NO-BREAK SPACE}"),
    "decomposed accent": PLAIN.replace("ü", "u\N{COMBINING DIAERESIS}"),
    "unpaired quote": 'onset\tduration\ttrial_type\tword\n2\t4\tleft hand\t"So\n8.5\t2.25\tmüde\tn/a\n',
}


@pytest.mark.parametrize("form", SAME)
def test_every_way_of_saving_gives_the_same_events(tmp_path, form):
    assert read(tmp_path, SAME[form]) == ([(2, 4, "left hand"), (8.5, 2.25, "müde")], "")


def test_a_code_page_is_not_guessed_in_silence(tmp_path):
    rows, said = read(tmp_path, PLAIN.encode("cp1252"))
    assert rows[1][2] == "müde" and "Windows-1252" in said


def test_names_stay_as_they_are_spelt(tmp_path):
    names = ["None", "NA", "01", "1", "go-left", "<b>x</b>", "a, b"]
    rows, _ = read(tmp_path, HEADER + "".join(f"1\t1\t{name}\n" for name in names))
    assert [row[2] for row in rows] == names


@pytest.mark.parametrize(
    ("content", "expected", "warning"),
    [
        ("onset\tduration\n1\t2\n", [(1, 2, "task")], ""),
        (HEADER + "1\t2\tn/a\n", [(1, 2, "task")], ""),
        (HEADER + "-3\t0\ta\n", [(-3, 0, "a")], ""),
        (HEADER + "1\tn/a\ta\n", [(1, 0, "a")], "1 of 1 events have no duration"),
        ("onset\ttrial_type\n1\ta\n", [(1, 0, "a")], "no duration"),
        (HEADER + "1\t2\ta\nn/a\t2\tb\n", [(1, 2, "a")], "1 of 2 events have no onset"),
        (HEADER + "1\t2\ta\n3\t2\tn/a\n4\t2\n", [(1, 2, "a")], "2 of 3 events have no trial_type"),
        (HEADER + "1\t2\ta\n3\t-2\ta\n", [(1, 2, "a")], "negative duration"),
        (HEADER + "1\t2\ta\n100\t2\tb\n", [(1, 2, "a")], "after the run ends at 100 s and"),
        (HEADER + "1\t2\ta\n-90\t2\tb\n", [(1, 2, "a")], "long before the run"),
        (HEADER + "1\t2\tgo\n3\t2\tGo\n", [(1, 2, "go"), (3, 2, "Go")], "differ only in case"),
        (HEADER + "1000\t2000\ta\n", None, "milliseconds"),
        (HEADER, None, "no rows"),
        ("", None, "no rows"),
    ],
)
def test_odd_rows_give_a_sensible_model_and_a_warning(tmp_path, content, expected, warning):
    rows, said = read(tmp_path, content)
    assert rows == expected
    assert warning in said and bool(said) == bool(warning)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("start\tlength\n1\t2\n", "no onset column"),
        (HEADER + "1\t2\ta\n00:12\t2\ta\n", "line 3 has the onset '00:12'"),
        (HEADER + "1\tinf\ta\n", "line 2 has the duration 'inf'"),
        (HEADER + "900\t2\ta\n1,200\t2\ta\n", "decimals or thousands"),
        ("onset,duration,trial_type\n8,5,2,a\n", "line 2 has 4 cells under 3 headings"),
        ("onset\tonset\tduration\n1\t2\t3\n", "onset twice"),
        ('onset,duration,trial_type\n1,2,"a\n', "quotation marks"),
        (b"PK\x03\x04\x14\0\x06\0", "binary data"),
    ],
)
def test_what_is_ambiguous_is_refused_by_its_cause(tmp_path, content, cause):
    with pytest.raises(BadDataError, match=cause) as error:
        read(tmp_path, content)
    assert "events.tsv" in str(error.value)


def table(rows, *columns):
    lines = [("onset", "duration", "trial_type", *columns), *rows]
    return "".join("\t".join(map(str, line)) + "\n" for line in lines)


ONSETS = (5, 25, 45, 65, 85)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([(onset, 10_000, "a") for onset in ONSETS], "durations are probably in milliseconds"),
        ([(onset, 200, "a") for onset in ONSETS], "durations are probably in milliseconds"),
        ([(1000 * onset - 5000, 10, "a") for onset in ONSETS], "onsets reach 80000"),
        ([(onset + 1.7e9, 10, "a") for onset in ONSETS], "clock times"),
        ([(10, onset, "a") for onset in ONSETS], "swapped"),
        ([(onset, onset + 10, "a") for onset in ONSETS], "times at which events end"),
        ([(onset + run, 10, "a") for run in (0, 2) for onset in ONSETS], "holds 2 runs"),
    ],
)
def test_times_that_cannot_be_meant_give_no_maps(tmp_path, rows, cause):
    events, said = read(tmp_path, table(rows))
    assert events is None and cause in said


@pytest.mark.parametrize(
    ("content", "doubt"),
    [
        (table([(onset / 60, 0.1, "a") for onset in ONSETS]), "not volumes, minutes or intervals"),
        (table([(onset, 45, "a") for onset in ONSETS]), "overlap"),
        (table([(onset + run, 1, "a") for run in (0, 2) for onset in ONSETS]), "may hold 2 runs"),
        (table([(onset, 1, "a") for onset in (5, 5, 45, 85)]), "repeat an earlier row"),
        (table([(5, 1, "1"), (85, 1, "1.0")]), "in a decimal"),
        (table([(8 * n, 1, f"img{n}") for n in range(12)]), "a condition of its own"),
        (
            table([(onset, 1, "a", "xy"[onset % 8 > 1]) for onset in ONSETS], "Condition"),
            "looks like the conditions",
        ),
        (table([(onset, 1, "a", onset) for onset in ONSETS], "amplitude"), "name it modulation"),
        (
            table(
                [(onset, 1, "ab"[onset % 8 > 1], onset, f"{onset}.png") for onset in ONSETS],
                "response_time",
                "stim_file",
            ),
            "",
        ),
    ],
)
def test_what_is_likely_a_mistake_is_named(tmp_path, content, doubt):
    events, said = read(tmp_path, content)
    assert events and doubt in said and bool(said) == bool(doubt)
