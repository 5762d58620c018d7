"""A change redoes its own stage and those after it, and takes nothing away."""

import errno
import gzip
import json
import os
import re
import shlex
import shutil
from pathlib import Path

import pytest

from hmt_bids.cli.app import main
from tests.datasets import AFFINE, SIDECAR, moving_phantom, restored, write
from tests.workflows import study
from tests.workflows.study import assert_nothing_lost, assert_same, participant, results, set_aside

STEM = "sub-2/func/sub-2_task-tap"
SIDE = ("--contrast", "side=right - left")


@pytest.fixture(scope="module", autouse=True)
def quick():
    with pytest.MonkeyPatch.context() as patch:
        study.without_slow_parts(patch)
        yield


@pytest.fixture(scope="module")
def atlas(tmp_path_factory):
    return f"bands={study.make_atlas(tmp_path_factory.mktemp('atlas') / 'bands.nii.gz')}"


@pytest.fixture(scope="module")
def finished(quick, tmp_path_factory):
    root = tmp_path_factory.mktemp("stages")
    assert participant(study.make_study(root / "bids", ["sub-2_task-tap"]), root / "out") == 0
    return root


@pytest.fixture
def folders(finished, tmp_path):
    """A plain copy, in which every file has another time."""
    shutil.copytree(finished, tmp_path / "copy", copy_function=shutil.copyfile)
    return tmp_path / "copy/bids", tmp_path / "copy/out"


def stamps(out):
    paths = [
        path for path in out.rglob("*") if path.is_file() and "sub-" in path.name and "logs" not in path.parts
    ]
    return {path.relative_to(out).as_posix(): path.stat().st_mtime_ns for path in paths}


def rewritten(bids, out, *flags):
    before = stamps(out)
    assert participant(bids, out, *flags) == 0
    return {name for name, _ in stamps(out).items() - before.items()}


def needs(capsys, bids, out, *flags):
    capsys.readouterr()
    assert participant(bids, out, "--dry-run", *flags) == 0
    return "".join(re.findall(r"needs: +(.*)", capsys.readouterr().out))


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ([], ""),
        (["--motion-only"], ""),
        (["--contrast", "left=left"], ""),
        (SIDE, "analyse (no maps of side in native yet)"),
        (["--smoothing-fwhm", "8"], "analyse (--smoothing-fwhm changed)"),
        (["--min-cluster-size", "0"], "analyse (--min-cluster-size changed)"),
        (["--motion-only", "--denoise"], "analyse (no denoised series in native yet)"),
        (["--analysis", "other"], "analyse (no design yet)"),
        (["--output-spaces", "T1w"], "resample (no mask in T1w yet), analyse (no maps of left in T1w yet)"),
        (["--ignore", "slicetiming"], "resample (--ignore slicetiming changed), analyse"),
        (["--dummy-scans", "1"], "fit (--dummy-scans changed), resample, analyse"),
        (["--motion-only", "--slice-time-ref", "0"], "fit (the T1w and the anatomy changed), resample"),
        (["--force"], "fit (--force), resample, analyse"),
    ],
)
def test_a_dry_run_says_which_stages_a_flag_needs_and_why(finished, capsys, flags, said):
    assert needs(capsys, finished / "bids", finished / "out", *flags) == said


def test_a_copied_study_is_up_to_date_and_motion_only_leaves_it_alone(folders):
    assert rewritten(*folders) == rewritten(*folders, "--motion-only") == set()


def test_an_input_is_known_by_all_of_its_content_and_by_nothing_else(folders, capsys, monkeypatch):
    bids, out = folders
    monkeypatch.setattr("hmt_bids.bids.raw.digests._SETTLED_S", -1)  # so that digests are remembered at once
    packed, plain = bids / f"{STEM}_bold.nii.gz", bids / f"{STEM}_bold.nii"
    content = gzip.decompress(packed.read_bytes())
    packed.write_bytes(gzip.compress(content, 9))
    write(bids / f"{STEM}_bold.json", SIDECAR | {"Instructions": "Tap."})
    assert needs(capsys, *folders) == ""
    write(bids / f"{STEM}_events.tsv", study.EVENTS.replace("44", "46"))
    assert needs(capsys, *folders) == "analyse (the events changed)"

    packed.unlink()
    plain.write_bytes(content)
    assert not [name for name in rewritten(*folders) if name.startswith("fits/")]
    status, middle = plain.stat(), len(content) // 2
    plain.write_bytes(content[:middle] + bytes(4) + content[middle + 4 :])
    os.utime(plain, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert needs(capsys, *folders).startswith("fit (the BOLD image changed)")
    assert main([bids, out, "group"]) == 65 and "is out of date" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("__version__", "resample (the version of hmt-bids changed), analyse"),
        ("ESTIMATOR_VERSION", "fit (the estimator"),
    ],
)
def test_only_a_release_that_changes_the_estimator_redoes_the_fit(finished, capsys, monkeypatch, name, said):
    monkeypatch.setattr(f"hmt_bids.workflows.run.inputs.{name}", "9.9.0")
    assert needs(capsys, finished / "bids", finished / "out").startswith(said)


def test_more_results_cost_only_their_own_files_and_are_a_fresh_runs(folders, atlas, tmp_path):
    bids, out = folders
    shared = {"sub-2.html", f"{STEM}_desc-quality_metrics.json"}
    assert all("_contrast-side_" in name for name in rewritten(*folders, *SIDE) - shared)
    assert all("_space-T1w_" in name for name in rewritten(*folders, "--output-spaces", "T1w") - shared)
    assert all(
        "_atlas-bands_" in name or "_contrast-" in name
        for name in rewritten(*folders, "--atlas", atlas) - shared
    )
    assert all("_desc-denoised_" in name for name in rewritten(*folders, "--denoise") - shared)
    assert rewritten(*folders) == set() == set_aside(out)

    assert participant(bids, tmp_path / "fresh", *SIDE, "--denoise") == 0
    fresh, found = results(tmp_path / "fresh"), results(out)
    for name in (name for name in fresh if name.as_posix() not in shared):
        assert_same(name, found[name], fresh[name])


def test_a_new_model_sets_aside_the_contrasts_that_it_does_not_make_again_and_no_more(folders, atlas, capsys):
    bids, out = folders
    assert participant(bids, out, "--atlas", atlas, *SIDE) == 0
    before = results(out)
    assert participant(bids, out, "--smoothing-fwhm", "8", *SIDE) == 0
    assert_nothing_lost(before, out)
    assert {name for name, _ in set_aside(out)} == {
        name for name in before if re.search("contrast-(left|right)", name.name)
    }
    assert "since --smoothing-fwhm changed: maps of left in native" in capsys.readouterr().err


def test_named_analyses_share_the_correction_until_it_changes(folders):
    bids, out = folders
    smooth = ("--analysis", "smooth", "--smoothing-fwhm", "8", "--denoise")
    assert all(name.startswith("analyses/smooth/") for name in rewritten(*folders, *smooth))
    assert rewritten(*folders) == rewritten(*folders, *smooth) == set()
    sidecar = json.loads((out / f"analyses/smooth/{STEM}_contrast-left_stat-z_statmap.json").read_text())
    assert sidecar["SmoothingFWHM"] == 8
    links = json.loads((out / "analyses/smooth/dataset_description.json").read_text())["DatasetLinks"]
    reference = json.loads((out / f"analyses/smooth/{STEM}_desc-denoised_bold.json").read_text())[
        "SpatialReference"
    ]
    _, link, path = reference.split(":")
    assert (out / "analyses/smooth" / links[link] / path).exists()

    assert main([bids, out, "group", "--analysis", "smooth"]) == 0
    before = results(out)
    assert participant(bids, out, "--slice-time-ref", "0") == 0
    assert_nothing_lost(before, out)
    assert {name.name for name in results(out) if name.parts[0] == "analyses"} == {
        ".bidsignore",
        "dataset_description.json",
    }
    assert (
        main([bids, out, "group", "--analysis", "smooth"]) == 66
    )  # and does not take the unnamed one's maps


def test_a_contrast_that_failed_counts_against_the_run_only_while_it_is_asked_for(folders):
    bids, out = folders
    write(bids / f"{STEM}_events.tsv", study.EVENTS + "2\t6\ttwin\n30\t6\ttwin\n")

    def codes(*flags):
        assert participant(bids, out, *flags) == 0
        return [
            note["code"]
            for note in json.loads((out / f"{STEM}_desc-quality_metrics.json").read_text())["notes"]
        ]

    assert "contrast_inestimable" not in codes("--contrast", "right=right")
    assert "contrast_inestimable" in codes("--contrast", "twin=twin")
    assert "contrast_inestimable" not in codes("--contrast", "right=right")


@pytest.mark.parametrize("damage", ["deleted", "flipped"])
def test_a_lost_fit_is_made_again_once_it_is_needed(folders, damage):
    (path,) = folders[1].glob("fits/sub-2/*")
    content = path.read_bytes()
    middle = len(content) // 2
    path.unlink() if damage == "deleted" else path.write_bytes(
        content[:middle] + b"damage" + content[middle + 6 :]
    )
    assert rewritten(*folders) == set()
    assert participant(*folders, *SIDE) == 0
    assert path.read_bytes() == content and not set_aside(folders[1])


def test_a_new_anatomy_sets_aside_the_runs_that_were_registered_to_the_last(folders):
    bids, out = folders
    study.make_study(bids, ["sub-2_task-other"])
    write(bids / "sub-2/anat/sub-2_T1w.nii.gz", moving_phantom(1)[..., 0])
    before = results(out)
    assert participant(bids, out, "--task-id", "other") == 0
    assert_nothing_lost(before, out)
    assert not list(out.glob("sub-2/*/*task-tap*"))


@pytest.mark.parametrize(
    "ending", ["_fit.npz", "preproc_bold.nii.gz", "stat-z_statmap.nii.gz", "task-tap.json"]
)
def test_a_full_disk_in_any_stage_leaves_the_earlier_results_and_no_finished_fit_is_redone(
    folders, monkeypatch, capsys, ending
):
    def replace(source, target, real=Path.replace):
        if target.name.endswith(ending):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real(source, target)

    bids, out = folders
    before = results(out)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", replace)
        assert participant(bids, out, "--dummy-scans", "1") == 73
    assert results(out) == before
    assert needs(capsys, *folders) == ""
    assert needs(capsys, *folders, "--dummy-scans", "1").startswith(
        "fit" if ending == "_fit.npz" else "resample"
    )


def test_a_stop_before_the_page_leaves_none_that_shows_replaced_results(folders, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("hmt_bids.report.subject.subject_page", stop)
    assert participant(*folders, "--smoothing-fwhm", "8") == 130
    assert [name for name, _ in set_aside(folders[1])] == [Path("sub-2.html")]


@pytest.mark.parametrize("echoes", [1, 2])
def test_a_flipped_run_with_an_empty_volume_is_analysed_from_its_files_as_in_one_pass(
    tmp_path, atlas, echoes
):
    bids, data = study.make_study(tmp_path / "bids", ["sub-2_task-tap"]), moving_phantom(12)
    data[..., 7] = 0
    (bids / f"{STEM}_bold.nii.gz").unlink()
    write(bids / f"{STEM}_events.tsv", "onset\tduration\ttrial_type\n2\t6\tgo\n")
    for echo in range(1, echoes + 1):
        write(bids / f"{STEM}_echo-{echo}_bold.nii.gz", restored(data / echo, AFFINE, (1, 0, 2), (-1, 1, 1)))
        write(bids / f"{STEM}_echo-{echo}_bold.json", {"EchoTime": 0.015 * echo})
    more = ("--denoise",) if echoes > 1 else ("--atlas", atlas)
    spaces = ("T1w",) if echoes > 1 else ("MNI152NLin2009aSym",)
    assert participant(bids, tmp_path / "steps", "--output-spaces", "native", *spaces, "--hrf", "glover") == 0
    assert participant(bids, tmp_path / "steps", "--output-spaces", "native", *spaces, *more) == 0
    assert participant(bids, tmp_path / "fresh", *more) == 0
    found, fresh = results(tmp_path / "steps"), results(tmp_path / "fresh")
    compared = [name for name in fresh if name.suffix in (".gz", ".tsv")]
    assert any("contrast-go" in name.name for name in compared)
    assert any("denoised" in name.name or "relmat" in name.name for name in compared)
    for name in compared:
        assert_same(name, found[name], fresh[name])


def test_the_command_that_a_refusal_gives_makes_the_runs_alike(folders, capsys):
    bids, out = folders
    study.make_study(bids, ["sub-2_task-tap", "sub-3_task-tap"])
    assert participant(bids, out, "--participant-label", "3", "--hrf", "glover") == 0
    assert main([bids, out, "group", *study.QUICK]) == 65
    _, *words = shlex.split(capsys.readouterr().err.splitlines()[-1])
    assert words[3:5] == ["--participant-label", "3"]
    assert main([*words, "--nprocs", "1"]) == main([bids, out, "group", *study.QUICK]) == 0


def test_a_run_that_was_renamed_is_not_averaged_with_its_earlier_self(folders):
    bids, out = folders
    for path in list(bids.glob("sub-2/func/*")):
        path.rename(path.with_name(path.name.replace("task-tap", "task-tap_run-1")))
    assert participant(bids, out) == 0 and not list(out.glob("sub-2/func/*fixedeffects*"))
    assert main([bids, out, "group", *study.QUICK]) == 0
    assert json.loads((out / "group/summary.json").read_text())["LeftOutRuns"] == {
        "sub-2_task-tap": "withdrawn"
    }
