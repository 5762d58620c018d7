import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from nilearn.glm.first_level import compute_regressor

from hmt_bids.bids.derivatives.finished import finished_runs
from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.derivatives.quality_file import read_quality
from hmt_bids.bids.derivatives.readers import read_table
from hmt_bids.cli.app import main
from hmt_bids.report import methods
from hmt_bids.report.subject import subject_page
from tests.datasets import add_run, make_dataset, moving_phantom, write
from tests.report.browser import look_at

CONDITION = "<b>gauche & é</b> {{ 7 * 7 }} $x^$"
MESSAGE = "cannot read <marquee>this</marquee>"
QUALITY = "sub-{0}/func/sub-{0}_task-tap_desc-quality_metrics.json"


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    root = tmp_path_factory.mktemp("pages")
    events = f"onset\tduration\ttrial_type\n4\t10\t{CONDITION}\n28\t10\t{CONDITION}\n"
    make_dataset(root / "bids", subjects=["1"], image=moving_phantom(24), events=events)
    assert (
        main(
            [
                root / "bids",
                root / "out",
                "participant",
                "--method",
                "none",
                "--permutations",
                "20",
                "--hrf",
                "glover+derivative",
            ]
        )
        == 0
    )
    return root / "out"


def test_text_from_the_data_set_stays_text_and_a_failure_comes_first(out, tmp_path):
    page = look_at(
        write(tmp_path / "sub-1.html", subject_page(OutputFolder(out), "1", {"sub-1_task-other": MESSAGE}))
    )
    assert CONDITION in page["text"]
    assert page["summary"].index(MESSAGE) < page["summary"].index("sub-1_task-tap")
    assert not {"b", "marquee"} & set(page["tags"])


def test_the_design_table_names_its_columns_and_has_the_condition_first(out):
    path = out / "sub-1/func/sub-1_task-tap_design.tsv"
    table, sidecar = read_table(path), json.loads(path.with_suffix(".json").read_text())
    assert [sidecar["Regressors"][name]["Kind"] for name in table] == ["condition", "derivative", "constant"]
    onsets = np.array([[4, 28], [10, 10], [1, 1]])
    expected, _ = compute_regressor(onsets, "glover + derivative", 2.0 * np.arange(24) + 0.9)
    for ours, theirs in zip(table.values(), expected.T, strict=False):
        assert np.corrcoef(ours, theirs)[0, 1] > 0.99
    assert "Glover haemodynamic response and its time derivative" in (out / "sub-1.html").read_text()


def test_a_page_explains_once_and_shows_no_figure_that_means_nothing(out, tmp_path):
    shutil.copytree(out, tmp_path, dirs_exist_ok=True)
    gains = {"axis": "j", "axis_source": "sidecar", "gains": {"shim": 0.0003, "dropout": 0.05}}
    mixture = {"a": {"contrast": "a", "pA": 0.04, "pI": 0.001, "active_share": 0.875}}
    quality = json.loads((out / QUALITY.format(1)).read_text()) | {
        "field_change": gains,
        "reliability": mixture,
    }
    (tmp_path / QUALITY.format(1)).write_text(
        json.dumps(quality | {"notes": [{"code": "ghost", "text": "Said once."}]})
    )
    for path in list(tmp_path.glob("sub-1/*/*task-tap*")):
        shutil.copy(path, path.with_name(path.name.replace("task-tap", "task-two")))
    text = subject_page(OutputFolder(tmp_path), "1", {})
    assert [text.count(each) for each in ("Each row of a carpet", "Said once.", "Not identified")] == [
        1,
        1,
        2,
    ]
    assert "87.5%" not in text and "through the shim" not in text and 'style="width: 20.0%"' in text


def test_a_subject_whose_runs_all_failed_still_gets_a_page(out, tmp_path):
    shutil.copy(out / "dataset_description.json", tmp_path)
    text = subject_page(OutputFolder(tmp_path), "2", {"sub-2_task-tap": "It is cut short."})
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
        return [...["Run", "Framewise", "gain", "gain"].map(sortBy), subjects("td.outlying"),
                all(".paste")[0].innerText];
    """
    page = look_at(tmp_path / "group.html", question)
    assert page["answer"] == [
        [1, 2, 3, 10],
        [3, 10, 1, 2],
        [3, 10, 1, 2],
        [1, 10, 3, 2],
        [2],
        "--exclude sub-2_task-tap",
    ]


@pytest.mark.parametrize(
    ("method", "level", "said", "unsaid"),
    [
        ("none", "none", "was not corrected", "motion was estimated"),
        ("hmt", "slice", "4000 particles", "reference image made from the run"),
        ("v2v", "volume", "for each volume", "particle"),
        ("hmt-refined", "slice", "refined together", "Nelder"),
        ("hmt-refined", "volume", "for each volume", "particle"),
    ],
)
def test_the_methods_paragraph_describes_the_method_really_used(out, method, level, said, unsaid):
    (run,) = finished_runs(OutputFolder(out))
    run = replace(run, quality=replace(run.quality, method=method, correction_level=level))
    paragraph = methods.of_subject([run, run], False).paragraph
    assert said in paragraph and unsaid not in paragraph
    assert "of 2 runs" not in paragraph and "MNI" not in paragraph


def test_one_paragraph_is_true_of_runs_that_differ(out):
    (run,) = finished_runs(OutputFolder(out))
    runs = [
        replace(run, quality=replace(run.quality, method="hmt-refined", correction_level=level))
        for level in ("slice", "volume", "slice")
    ]
    text = methods.of_subject(runs, False)
    assert "In 2 of 3 runs, head motion was estimated for each slice" in text.paragraph
    assert "In 1 of 3 runs, head motion was estimated for each volume" in text.paragraph
    assert text.paragraph.count("A general linear model") == 1
    assert [reference.split()[0] for reference in text.references] == ["Chen"]


def test_the_page_counts_each_conditions_volumes_and_says_what_was_not_found_or_measured(out):
    quality, page = read_quality(out / QUALITY.format(1)), (out / "sub-1.html").read_text()
    assert quality.condition_volumes[CONDITION].volumes == 10
    assert f"</strong> {quality.condition_volumes[CONDITION].usable} of 10" in page
    assert "No voxel passes" in page and "moved most" not in page


def test_a_failed_run_stays_on_both_pages_until_it_is_mended(tmp_path):
    bids, out = make_dataset(tmp_path / "bids"), tmp_path / "out"
    broken = write(add_run(bids, "sub-01/func/sub-01_task-other_bold.nii.gz"), b"")
    command = [bids, out, "participant", "--method", "none", "--nprocs", "1"]
    assert [main(command), main([*command, "-t", "tap"]), main([bids, out, "group"])] == [65, 0, 0]
    for page in ("sub-01.html", "group.html"):
        assert "Failed</span> sub-01_task-other" in (out / page).read_text()
    assert "1 run impossible to process" in (out / "group.html").read_text()
    write(broken, moving_phantom(seed=1))
    assert main([*command, "--motion-only"]) == main([bids, out, "group"]) == 0
    assert not any("Failed</span>" in (out / page).read_text() for page in ("sub-01.html", "group.html"))
