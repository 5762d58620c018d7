"""Fixed effects and the group level, on derivatives that hold only what those read."""

import json
import signal
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hmt_bids.activation.contrasts import Contrast
from hmt_bids.activation.fixed_effects import fixed_effects
from hmt_bids.activation.maps import ContrastMaps
from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.derivatives.names import Output
from hmt_bids.bids.derivatives.quality_file import write_quality
from hmt_bids.bids.derivatives.statmaps import MapWriter
from hmt_bids.bids.raw.digests import Digests
from hmt_bids.bids.raw.selection import Selection
from hmt_bids.cli.app import main
from hmt_bids.core.errors import BadDataError, MissingInputError, NothingSelectedError
from hmt_bids.core.notes import Code, Note
from hmt_bids.core.settings import Settings
from hmt_bids.group import level
from hmt_bids.group.effect_store import EffectStore
from hmt_bids.group.model import GroupModel
from hmt_bids.group.overrides import Overrides
from hmt_bids.group.selection import select_runs
from tests.datasets import write
from tests.group.derivatives import (
    ACTIVE,
    BRAIN,
    CONTRAST,
    ELSEWHERE,
    MAPS,
    add_run,
    combine,
    read,
    set_aside,
)
from tests.results import published, quality_with


def summary_of(root, *labels):
    output = OutputFolder(root, command=f"group {labels}")
    level.run_group(
        output,
        Settings(),
        select_runs(root / "raw", output, Digests(output.digests), Selection(labels), Overrides()),
        GroupModel(),
    )
    return json.loads((root / "group" / "summary.json").read_text())


def test_the_group_finds_the_effect_and_names_what_is_missing_or_outlying(root):
    effects = [add_run(root, f"0{n}", mean_fd_mm=0.4 if n == 2 else 0.1) for n in range(1, 8)]
    effects[0] = (effects[0] + add_run(root, "01", run=2, variance=3.0) / 3) * 3 / 4
    add_run(root, "08", contrast=None)
    (root / "sub-09.html").touch()
    (root / "raw/sub-10").mkdir(parents=True)
    summary = summary_of(root)

    assert summary["MissingSubjects"] == ["09", "10"]
    (entry,) = summary["Contrasts"]
    assert (entry["Contrast"], entry["MissingSubjects"], entry["Clusters"]) == (
        "go <left>",
        ["08", "09", "10"],
        1,
    )
    expected = stats.ttest_1samp([effect[BRAIN] for effect in effects], 0).statistic
    np.testing.assert_allclose(
        read(root / "group" / f"{MAPS}_stat-t_statmap.nii.gz")[BRAIN], expected, atol=1e-4
    )
    found = read(root / "group" / f"{MAPS}_stat-z_desc-thresholded_statmap.nii.gz") > 0
    assert 55 < found[ACTIVE].sum() == found.sum()
    (peak,) = pd.read_csv(root / "group" / f"{MAPS}_clusters.tsv", sep="\t").itertuples()
    assert np.abs(np.subtract([peak.x, peak.y, peak.z], [-11, -25, 15])).max() <= 3
    assert peak.cluster_p_fwe == 1 / 64
    quality = pd.read_csv(root / "group" / "quality.tsv", sep="\t")
    assert len(quality) == 9 and "notes" not in quality
    assert quality.participant_id[quality.outlier == 1].tolist() == ["sub-02"]


def test_too_few_subjects_get_the_table_and_a_reason_and_the_earlier_maps_stay(root):
    for subject in ("01", "02", "03"):
        add_run(root, subject)
    (entry,) = summary_of(root)["Contrasts"]
    assert entry["Tested"] and entry["Clusters"] == 0 and "takes 6 subjects" in entry["Notes"][0]

    maps = {path: path.read_bytes() for path in root.glob("group/task-*")}
    summary = summary_of(root, "01", "02", "05")
    assert summary["MissingSubjects"] == ["05"]
    assert "Too few subjects for group statistics: 2" in summary["Contrasts"][0]["Notes"][-1]
    assert {path: path.read_bytes() for path in root.glob("group/task-*")} == maps != {}
    (kept,) = summary["Kept"]
    assert (
        kept["Command"] == "group ()" and "kept from an earlier command" in (root / "group.html").read_text()
    )
    assert set_aside(root).keys() == {"group.html", "quality.json", "quality.tsv", "summary.json"}

    add_run(root, "03", variance=2.0)
    assert summary_of(root, "01", "02")["Kept"] == [] and not list(root.glob("group/task-*"))
    assert set_aside(root).items() >= {(path.name, content) for path, content in maps.items()}


@pytest.fixture
def aged(root):
    """The command for five subjects, up to its covariates."""
    for number in range(1, 6):
        add_run(root, f"0{number}")
    rows = (f"sub-0{number}\t{20 + number**2}\t{'ab'[number % 2]}\n" for number in range(1, 6))
    write(root / "raw/participants.tsv", "participant_id\tage\tgroup\n" + "".join(rows))
    return [root / "raw", root, "group", "--permutations", "20", "--covariates"]


def files_of_group(folder):
    return {path.name: path.read_bytes() for path in (folder / "group.html", *folder.glob("group/*"))}


def test_another_model_sets_the_whole_of_the_last_aside_and_names_it(root, aged):
    assert main([*aged, "group"]) == main([*aged, "group"]) == 0 and not set_aside(root)
    earlier = files_of_group(root)
    assert main([*aged, "age"]) == 0
    assert set_aside(root) == earlier and not list(root.glob("group/*term-group*"))
    logs = "".join(path.read_text() for path in root.glob("logs/*.log"))
    assert "the covariates of task-tap changed" in logs and all(name in logs for name in earlier)


def test_named_models_lie_side_by_side(root, aged):
    for name in ("group", "age"):
        assert main([*aged, name, "--analysis", name]) == 0
    found = {path.parts[-3] for path in root.glob("**/*_term-*") if f"term-{path.parts[-3]}" in path.name}
    assert found == {"group", "age"} and not set_aside(root) and not (root / "group").exists()
    assert (root / "analyses/age/group.html").exists()


@pytest.mark.parametrize("moment", ["page", "moves"])
def test_a_stop_leaves_the_page_with_the_results_that_it_shows(root, aged, monkeypatch, moment):
    assert main([*aged, "group"]) == 0
    earlier = files_of_group(root)

    def move(source, target, real=Path.replace):
        real(source, target)
        if target.parent == root / "group" and "_stat-t_" in target.name:
            signal.raise_signal(signal.SIGTERM)

    if moment == "page":
        monkeypatch.setattr(level, "group_page", lambda *_: signal.raise_signal(signal.SIGTERM))
    else:
        monkeypatch.setattr(Path, "replace", move)
    assert main([*aged, "age"]) == 143
    if moment == "page":
        assert files_of_group(root) == earlier
    else:
        assert "'Label': 'age'" in (root / "group.html").read_text() and set_aside(root) == earlier
        assert len(files_of_group(root)) == len(earlier)


def test_maps_that_share_no_voxel_are_not_tested(root):
    add_run(root, "01"), add_run(root, "02"), add_run(root, "03", brain=np.s_[50:60, 40:50, 40:50])
    (entry,) = summary_of(root)["Contrasts"]
    assert not entry["Tested"] and "sub-03 lacks 100%" in entry["Notes"][0]


def test_unusable_derivatives_are_refused(root):
    with pytest.raises(MissingInputError, match="no finished run"):
        summary_of(root)
    for subject in ("01", "02", "03"):
        add_run(root, subject)
    with pytest.raises(NothingSelectedError, match="sub-07"):
        summary_of(root, "07")
    damaged = next(root.glob("sub-02/func/*variance_statmap.nii.gz"))
    damaged.write_bytes(damaged.read_bytes()[:500])
    with pytest.raises(BadDataError, match=damaged.name):
        summary_of(root)
    (root / "dataset_description.json").write_text('{"FormatVersion": 99}')
    with pytest.raises(BadDataError, match="format version 99"):
        summary_of(root)
    assert not (root / "group").exists()


def test_maps_that_all_lie_on_one_wrong_standard_grid_are_refused(root):
    for subject in ("01", "02", "03"):
        add_run(root, subject)
    for path in root.glob("sub-*/func/*_statmap.nii.gz"):
        nib.save(nib.load(path).slicer[1:], path)
    with pytest.raises(BadDataError, match="not on the grid of MNI152NLin2009aSym"):
        summary_of(root)


def test_fixed_effects_match_contrasts_by_name_and_follow_their_runs(root):
    first = add_run(root, "01")
    second = add_run(root, "01", 2, 3.0, Contrast("goLeftX1a2b3c", CONTRAST.name, CONTRAST.weights))
    combined = root / "sub-01" / "func" / f"sub-01_{MAPS}_stat-effect_desc-fixedeffects_statmap.nii.gz"
    combine(root)
    np.testing.assert_allclose(read(combined)[BRAIN], (0.75 * first + 0.25 * second)[BRAIN], atol=1e-6)
    written = combined.stat().st_mtime_ns
    combine(root)
    assert combined.stat().st_mtime_ns == written

    add_run(root, "01", 2, 1.0)
    combine(root)
    np.testing.assert_allclose(read(combined)[BRAIN], (first + second)[BRAIN] / 2, atol=1e-6)
    add_run(root, "01", 2, contrast=None)
    combine(root)
    assert not list(root.glob("sub-01/**/*desc-fixedeffects*")) and combined.name in set_aside(root)


def test_degrees_of_freedom_are_counted_voxel_by_voxel():
    effect = np.full(2, 3.0)
    both = fixed_effects(
        [ContrastMaps(CONTRAST, effect, np.array(variance), 20) for variance in ([1.0, 1], [1.0, 0])]
    )
    np.testing.assert_allclose(both.z, stats.norm.isf(stats.t.sf([3 * 2**0.5, 3], [40, 20])))


def test_the_group_names_every_subject_that_shrinks_or_endangers_a_map(root, caplog):
    (
        add_run(root, "01"),
        add_run(root, "02", verdict="poor"),
        add_run(root, "04", notes=(Note(Code.INTEGER_OVERFLOW, "It overflowed."),)),
    )
    add_run(root, "03", brain=np.s_[30:45, 40:55, 40:47])
    (entry,) = summary_of(root)["Contrasts"]
    for said in (" ".join(entry["Notes"]), caplog.text):
        assert "sub-03 lacks 30%" in said and "sub-02_task-tap_run-1 is included" in said
        assert "It overflowed." in said and "sub-01" not in said


def test_breathing_marks_no_run_as_outlying(root):
    for subject, filtered_mm in (("01", 0.1), ("02", 0.7)):
        add_run(root, subject, contrast=None, mean_fd_mm=0.8, mean_fd_filtered_mm=filtered_mm)
    summary_of(root)
    assert pd.read_csv(root / "group" / "quality.tsv", sep="\t").outlier.tolist() == [0, 1]


def test_covariates_get_their_maps_and_a_subject_without_a_value_is_named(root, capsys):
    ages, rows = [20, 35, 28, 50, 41, 33, 62, 25, 45, "n/a"], ["participant_id\tage\tgroup"]
    for number, age in enumerate(ages, 1):
        add_run(root, f"{number:02d}", mean_fd_mm=0.1 + 0.01 * (number % 4), elsewhere=20 * (number % 2))
        rows.append(f"sub-{number:02d}\t{age}\t{'patient' if number % 2 else 'control'}")
    write(root / "raw/participants.tsv", "\n".join(rows))
    command = [root / "raw", root, "group", "--permutations", "200", "--covariates"]
    assert main([*command, "age", "group", "mean_fd"]) == 0
    assert "for want of a value of age: sub-10" in capsys.readouterr().err
    (entry,) = json.loads((root / "group/summary.json").read_text())["Contrasts"]
    assert [(term["Label"], term["Clusters"]) for term in entry["Terms"]] == [
        ("age", 0),
        ("group", 1),
        ("meanFd", 0),
    ]
    assert read(root / f"group/{MAPS}_term-group_stat-effect_statmap.nii.gz")[
        ELSEWHERE
    ].mean() == pytest.approx(20, abs=0.5)

    before = sorted((root / "group").iterdir())
    assert main([*command, "agee"]) == 64 and sorted((root / "group").iterdir()) == before
    assert main([*command, "group", "--participant-label", "01", "03", "05", "07"]) == 65
    assert "group is constant" in capsys.readouterr().err


@pytest.fixture
def trial(root):
    """The effects by subject and session. Only in the treated does one site grow."""
    rows, effects = ["participant_id\tgroup\tsex"], {}
    for number in range(1, 12):
        rows.append(
            f"sub-{number}\t{'treated' if number % 2 else 'placebo'}\t{'F' if number % 4 == 1 else 'M'}"
        )
        for session in ("pre", "post")[: 1 + (number < 11)]:
            grown = 20 * (number % 2 and session == "post")
            effects[number, session] = add_run(root, str(number), session=session, elsewhere=grown)
    write(root / "raw/participants.tsv", "\n".join(rows))
    return effects


def test_a_session_contrast_by_group_finds_what_grows_in_one_group_alone(root, trial, capsys):
    flags = ["--permutations", "200", "--session-contrast", "change=ses-post-pre", "--covariates", "group"]
    assert main([root / "raw", root, "group", *flags, "--exclude", "sub-1_ses-post"]) == 0
    said = capsys.readouterr().err
    assert "for want of ses-post: sub-1, sub-11." in said and "The sessions post, pre are pooled" in said

    changes = {n: (trial[n, "post"] - trial[n, "pre"])[BRAIN] for n in range(2, 11)}
    treated, placebo = ([each for n, each in changes.items() if n % 2 == odd] for odd in (1, 0))
    stem = root / f"group/{MAPS}_within-change_term-group"
    np.testing.assert_allclose(
        read(f"{stem}_stat-effect_statmap.nii.gz")[BRAIN],
        np.mean(treated, 0) - np.mean(placebo, 0),
        atol=1e-4,
    )
    np.testing.assert_allclose(
        read(f"{stem}_stat-t_statmap.nii.gz")[BRAIN],
        stats.ttest_ind(treated, placebo).statistic,
        rtol=1e-4,
        atol=1e-4,
    )
    found = read(f"{stem}_stat-z_desc-thresholded_statmap.nii.gz") != 0
    assert found[ELSEWHERE].all() and found.sum() <= 65  # this noise has one voxel at a corrected p of 0.03


def test_a_design_that_cannot_be_meant_is_refused_and_the_results_stay(root, trial, capsys):
    command = [root / "raw", root, "group", "--permutations", "1"]
    assert main(command) == 0
    before = {path: path.stat().st_mtime_ns for path in (root / "group").iterdir()}
    write(root / "list.txt", "# moved\nsub-2\nsub-3_ses-pre_task-tap_run-2_bold.nii.gz")
    for flags, code, words in (
        (["--session-contrast", "change=later - pre"], 64, "the sessions are post, pre"),
        (["--covariates", "group:sexx"], 64, "has no column 'sexx'"),
        (["--covariates", "group:"], 64, "joined as in group:age"),
        (["--covariates", "group*sex"], 65, "No subject has group 'placebo' and sex 'F'"),
        (
            ["--exclude", root / "list.txt"],
            64,
            "sub-3_ses-pre_task-tap_run-2_bold: is no file, and matches no run",
        ),
        (["--exclude", "task-tap"], 18, "leaves no run"),
        (
            ["--session-contrast", "c=post - pre", "--participant-label", "9", "10", "11"],
            65,
            "2 subjects have all",
        ),
    ):
        assert main([*command, *flags]) == code and words in capsys.readouterr().err
    assert before == {path: path.stat().st_mtime_ns for path in (root / "group").iterdir()}


def test_the_store_gives_back_what_all_subjects_cover(tmp_path):
    rng = np.random.default_rng(0)
    effects, covered = rng.normal(size=(5, 30, 40, 20)).astype(np.float32), rng.random((5, 30, 40, 20)) < 0.95
    with (tmp_path / "scratch").open("w+b") as file:
        store = EffectStore(file, 5)
        for each in zip(effects, covered, strict=True):
            store.add(*each)
        assert len(store) == 3
        np.testing.assert_array_equal(np.hstack(list(store)), effects[:, covered.all(axis=0)])


def test_fixed_effects_on_the_t1w_join_runs_of_other_voxel_sizes(root):
    for run, size, effect, variance in ((1, 2.0, 1.0, 1.0), (2, 3.0, 5.0, 3.0)):
        stem, shape = f"sub-01_task-tap_run-{run}", (int(36 / size),) * 3
        with published(root, "sub-01/func", stem) as draft:
            slope = np.indices(shape)[0] * size * (run == 2)
            maps = ContrastMaps(CONTRAST, effect + slope, np.full(shape, variance), 100)
            MapWriter(draft, stem, maps, {}, "T1w", np.diag([size, size, size, 1])).write_estimates()
            write_quality(draft.path(Output.QUALITY), quality_with(anatomy="sub-01"))
    combine(root)
    found = read(
        root
        / "sub-01/func/sub-01_task-tap_space-T1w_contrast-goLeft_stat-effect_desc-fixedeffects_statmap.nii.gz"
    )
    np.testing.assert_allclose(found[:16, 5, 5], 2 + 2 * np.arange(16) / 4, rtol=1e-5)
