"""After any sequence of commands, every result is a fresh run's with its recorded settings, or has been set aside.

``SEQUENCES=40 python -m pytest tests/workflows/test_sequences.py`` tries more.
"""

import csv
import json
import os
import random
import re
import shutil
from itertools import count
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.derivatives.records import Record
from hmt_bids.bids.derivatives.units import group_unit
from hmt_bids.cli.app import main
from tests.datasets import write
from tests.workflows import study
from tests.workflows.study import QUICK, assert_nothing_lost, assert_same, participant, results

SEQUENCES, COMMANDS = int(os.environ.get("SEQUENCES", "1")), 6
_OF_A_MEAN = re.compile(r"stat-effect_statmap.nii.gz|stat-(pearsoncorrelation|effect)_relmat.tsv")
#: Each flag, with the chance that a command has it.
OF_PARTICIPANTS = (
    (0.1, ["--dummy-scans", "1"]),
    (0.1, ["--slice-time-ref", "0"]),
    (0.2, ["--output-spaces", "T1w"]),
    (0.2, ["--denoise"]),
    (0.1, ["--denoise", "--band-pass", "0.01", "0.2"]),
    (0.3, ["--analysis", "other"]),
    (0.4, ["--contrast", "side=right - left"]),
    (0.2, ["--contrast", "left=2 * left"]),
    (0.2, ["--smoothing-fwhm", "0"]),
    (0.1, ["--min-cluster-size", "0"]),
    (0.05, ["--force"]),
)
OF_THE_GROUP = (
    (0.3, ["--analysis", "other"]),
    (0.3, ["--covariates", "age"]),
    (0.3, ["--participant-label", "1", "2"]),
    (0.2, ["--exclude", "sub-1_task-tap_run-2"]),
)


@pytest.fixture(scope="module")
def begun(tmp_path_factory):
    root = tmp_path_factory.mktemp("sequences")
    with pytest.MonkeyPatch.context() as patch:
        study.without_slow_parts(patch)
        study.make_atlas(root / "bands.nii.gz")
        assert participant(study.make_study(root / "start/bids"), root / "start/out") == 0
        assert main([root / "start/bids", root / "start/out", "group", *QUICK]) == 0
        yield root


def chosen(rng, options):
    return [word for chance, words in options if rng.random() < chance for word in words]


def give_a_command(rng, bids, out, atlas, patch):
    if rng.random() < 0.25:
        # The other analysis may have been set aside.
        assert main([bids, out, "group", *QUICK, *chosen(rng, OF_THE_GROUP)]) in (0, 18, 65, 66)
        return
    subject, flags = rng.choice("112"), chosen(rng, OF_PARTICIPANTS)
    flags += ["--participant-label", subject]
    kind = rng.choice(["plain", "seed", "atlas", "motion only", "new events", "stopped"])
    if kind == "new events":
        write(
            min(bids.glob(f"sub-{subject}/func/*_events.tsv")),
            study.EVENTS.replace("44", str(rng.randint(40, 48))),
        )
    flags += {"atlas": ["--atlas", f"bands={atlas}"], "motion only": ["--motion-only"]}.get(kind, [])
    flags += ["--seed-region", f"hub=0,{rng.choice([-10, 0])},0,12"] * (kind == "seed")
    flags += ["--beta-series"] * (kind != "motion only" and rng.random() < 0.2)
    with patch.context() as stopping:
        if kind == "stopped":
            stopping.setattr(Path, "replace", stopped_at(rng.randrange(120)))
        assert participant(bids, out, *flags) in ((0, 130) if kind == "stopped" else (0,))


def stopped_at(last, real=Path.replace):
    calls = count()

    def replace(source, target):
        if next(calls) == last:
            raise KeyboardInterrupt
        return real(source, target)

    return replace


def flags_of(settings):
    flags = ["--slice-time-ref", settings["slice_time_ref"], "--smoothing-fwhm", settings["smoothing_fwhm"]]
    flags += ["--output-spaces", *settings["output_spaces"]]
    flags += ["--beta-series"] * settings["beta_series"]
    if settings["band_pass"]:
        flags += ["--band-pass", *settings["band_pass"]]
    if settings["motion_only"]:
        flags.append("--motion-only")
    for flag, key in (("--dummy-scans", "dummy_scans"), ("--denoise", "denoise")):
        flags += [] if settings[key] is None else [flag, settings[key]]
    for flag, key in (("--contrast", "contrasts"), ("--atlas", "atlases"), ("--seed-region", "seeds")):
        flags += [word for pair in settings[key] for word in (flag, "=".join(pair))]
    return flags


def assert_as_fresh(name, found, fresh_with):
    """A table of clusters has its own least size, and names the regions of the atlases that it was made with."""
    if not name.stem.endswith(("_clusters", "_peaks")):
        assert_same(name, found[name], fresh_with()[name])
    elif name.suffix == ".tsv":
        least = json.loads(found[name.with_suffix(".json")])["MinimumClusterVolume"]
        ours, theirs = (
            [{key: cell for key, cell in row.items() if not key.startswith("region_")} for row in rows]
            for each in (found, fresh_with(least))
            for rows in [csv.DictReader(each[name].decode().splitlines(), delimiter="\t")]
        )
        assert ours == [pytest.approx(row) for row in theirs], name


def check_subject(bids, scratch, folder, subject):
    """A stop may leave a subject's runs with different settings. Its fixed effects then have no one fresh run."""
    found = {name: content for name, content in results(folder).items() if name.parts[0] == subject}
    qualities = {
        name: json.loads(content) for name, content in found.items() if name.name.endswith("_metrics.json")
    }
    settings = {
        name.name.partition("_desc-")[0]: each["processing"]["settings"] for name, each in qualities.items()
    }
    made = {}

    def fresh_with(stem, least=80):
        flags = (*map(str, flags_of(settings[stem])), "--min-cluster-size", f"{least:g}")
        if flags not in made:
            fresh = scratch / f"{folder.name}-{subject}-{len(made)}"
            assert participant(bids, fresh, "--participant-label", subject, *flags) == 0
            made[flags] = results(fresh)
        return made[flags]

    for name in (name for name in found if name.parts[1] != "anat" and name not in qualities):
        stems = [stem for stem in settings if name.name.startswith(stem)]
        if "fixedeffects" in name.name or "desc-combined" in name.name:
            stems = json.loads(found[name.with_name(name.name.partition(".")[0] + ".json")])["Runs"]
            if any(settings[stem] != settings[stems[0]] for stem in stems):
                continue
        assert stems, f"{name} is of no finished run"
        assert_as_fresh(name, found, lambda least=80, stem=stems[0]: fresh_with(stem, least))
    for name, quality in qualities.items():
        expected = json.loads(fresh_with(name.name.partition("_desc-")[0])[name])
        assert quality["tsnr_after"] == expected["tsnr_after"]
        # The unnamed analysis may have been set aside, which leaves the correction's part of the file.
        if any(each.name == name.name.replace("desc-quality_metrics.json", "design.tsv") for each in found):
            assert quality == expected | {"processing": quality["processing"]}
        assert all(note in expected["notes"] for note in quality["notes"])


def check_group(out, analysis):
    """Each mean follows from its runs' results as they are now."""
    output = OutputFolder(out, analysis)
    parts = [part for part in Record.read(out, group_unit(output)).parts if part.name != "page and tables"]
    assert {out / name for part in parts for name in part.files} == set(output.path.glob("group/task-*"))
    for part in (part for part in parts if not part.name.startswith("regions")):
        by_subject = {}
        for name in filter(_OF_A_MEAN.search, part.sources):
            by_subject.setdefault(Path(name).parts[-3], []).append(weighted(out / name))
        each = [
            sum(w * x for w, x in runs) / np.maximum(sum(w for w, _ in runs), 1e-30)
            for runs in by_subject.values()
        ]
        (name,) = (name for name in part.files if _OF_A_MEAN.search(name) and "_term-" not in name)
        found = values_of(out / name)
        tested = np.isfinite(found) & (found != 0)
        assert tested.any()
        np.testing.assert_allclose(
            found[tested], np.mean(each, axis=0)[tested], rtol=1e-3, atol=1e-4, err_msg=name
        )


def values_of(path):
    """An effect, or Fisher's z between different regions."""
    if path.suffix == ".gz":
        return nib.load(path).get_fdata()
    matrix = pd.read_csv(path, sep="\t", index_col="Node").to_numpy()
    values = matrix[np.triu_indices(len(matrix), 1)]
    return values if "stat-effect" in path.name else np.arctanh(values)


def weighted(path):
    if path.suffix == ".gz":
        variance = values_of(path.with_name(path.name.replace("stat-effect", "stat-variance")))
        return np.divide(1, variance, out=np.zeros_like(variance), where=variance > 0), values_of(path)
    return json.loads(path.with_suffix(".json").read_text())["DegreesOfFreedom"], values_of(path)


def check_pages(out):
    found = results(out)
    for name in (name for name in found if name.suffix == ".html"):
        there = {each.name for each in found if each.is_relative_to(name.with_suffix(""))}
        assert set(json.loads(found[name])) <= there, name


@pytest.mark.parametrize("seed", range(SEQUENCES))
def test_any_sequence_of_commands_loses_nothing_and_leaves_nothing_outdated(
    begun, tmp_path, monkeypatch, seed
):
    rng, root = random.Random(seed), shutil.copytree(begun / "start", tmp_path / "study")
    bids, out = root / "bids", root / "out"
    for _ in range(COMMANDS):
        before = results(out)
        give_a_command(rng, bids, out, begun / "bands.nii.gz", monkeypatch)
        assert_nothing_lost(before, out)
        check_pages(out)
    for output in OutputFolder(out).every_analysis():
        for subject in ("sub-1", "sub-2"):
            check_subject(bids, tmp_path, output.path, subject)
        check_group(out, output.analysis)
