import json
import shutil

import pytest

from hmt_bids.cli.app import main
from hmt_bids.report import methods
from hmt_bids.report.subject import write_subject_report
from tests.datasets import make_dataset, moving_phantom
from tests.report.browser import look_at

CONDITION = "<b>gauche & é</b> {{ 7 * 7 }} $x^$"
MESSAGE = "cannot read <marquee>this</marquee>"
QUALITY = "sub-{0}/func/sub-{0}_task-tap_desc-quality_metrics.json"


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    root = tmp_path_factory.mktemp("pages")
    events = f"onset\tduration\ttrial_type\n4\t10\t{CONDITION}\n28\t10\t{CONDITION}\n"
    make_dataset(root / "bids", subjects=["1"], image=moving_phantom(24), events=events)
    assert main([root / "bids", root / "out", "participant", "--method", "none", "--permutations", "20"]) == 0
    return root / "out"


def test_text_from_the_data_set_stays_text_and_a_failure_comes_first(out):
    page = look_at(write_subject_report(out, "1", {"sub-1_task-other": MESSAGE}))
    assert CONDITION in page["text"]
    assert page["summary"].index(MESSAGE) < page["summary"].index("sub-1_task-tap")
    assert not {"b", "marquee"} & set(page["tags"])


def test_a_subject_whose_runs_all_failed_still_gets_a_page(out, tmp_path):
    shutil.copy(out / "dataset_description.json", tmp_path)
    text = write_subject_report(tmp_path, "2", {"sub-2_task-tap": "It is cut short."}).read_text()
    assert "It is cut short." in text and "Methods" not in text


def test_the_group_table_sorts_by_number_with_blanks_last_and_marks_the_outlier(out, tmp_path):
    shutil.copy(out / "dataset_description.json", tmp_path)
    quality = json.loads((out / QUALITY.format(1)).read_text()) | {
        "correction_level": "slice",
        "max_fd_filtered_mm": 0.5,
    }
    for subject, fd, gain in [(1, 0.12, 0.3), (2, 10.0, None), (3, 0.1, -0.02), (10, 0.11, 0.04)]:
        path = tmp_path / QUALITY.format(subject)
        path.parent.mkdir(parents=True)
        path.write_text(
            json.dumps(quality | {"mean_fd_mm": fd, "mean_fd_filtered_mm": fd, "slice_level_gain": gain})
        )
    assert main([out.parent / "bids", tmp_path, "group"]) == 0

    question = """
        const subjects = (selector) => all(selector).map((cell) => parseInt(cell.innerText.slice(4)));
        const sortBy = (words) => {
          all("th button").find((button) => button.innerText.includes(words)).click();
          return subjects("tbody td:first-child");
        };
        return [...["Run", "Framewise", "gain", "gain"].map(sortBy), subjects("td.outlying")];
    """
    page = look_at(tmp_path / "group.html", question)
    assert page["answer"] == [[1, 2, 3, 10], [3, 10, 1, 2], [3, 10, 1, 2], [1, 10, 3, 2], [2]]


@pytest.mark.parametrize(
    ("method", "level", "said", "unsaid"),
    [
        ("none", "none", "was not corrected", "was estimated"),
        ("hmt", "slice", "4000 particles", "reference image made from the run"),
        ("v2v", "volume", "for each volume", "particle"),
        ("hmt-refined", "slice", "refined together", "Nelder"),
        ("hmt-refined", "volume", "for each volume", "particle"),
    ],
)
def test_the_methods_paragraph_describes_the_method_really_used(out, method, level, said, unsaid):
    quality = json.loads((out / QUALITY.format(1)).read_text()) | {
        "method": method,
        "correction_level": level,
    }
    ((paragraph, stems),) = methods.paragraphs({"a": (quality, []), "b": (quality, [])}, False).items()
    assert stems == ["a", "b"]
    assert said in paragraph and unsaid not in paragraph
    assert "linear model" not in paragraph and "MNI" not in paragraph
