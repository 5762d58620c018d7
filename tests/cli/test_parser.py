"""Arguments, and the descriptor that is made from them."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from hmt_bids import __version__
from hmt_bids.cli.app import main
from hmt_bids.cli.parser import make_parser, settings_from
from hmt_bids.core.notes import Code
from hmt_bids.core.settings import Settings

ROOT = Path(__file__).parents[2]


def parsed(flags):
    return make_parser().parse_args(["in", "out", "participant", *shlex.split(flags)])


def test_the_defaults_are_those_of_the_settings():
    assert settings_from(parsed("")) == Settings()


def test_flags_take_underscores_and_labels_their_prefix():
    arguments = parsed(
        "--participant_label sub-01 02 --participant-label 03/ --session_label=ses-a --n_cpus 3"
    )
    assert (arguments.participant_label, arguments.session_label, arguments.nprocs) == (
        ["01", "02", "03"],
        ["a"],
        3,
    )


def test_every_setting_has_its_flag():
    flags = """--method hmt --particles 500 --similarity nmi --slice_order interleaved-odd --dummy-scans 0
        --output-spaces T1w native T1w --ignore spinhistory slicetiming --slice-time-ref start --random-seed 7
        --contrast=b_c=go_1 --contrast 'a = x - y' --smoothing-fwhm 0 --permutations 99"""
    assert settings_from(parsed(flags)) == Settings(
        method="hmt",
        particles=500,
        similarity="nmi",
        slice_order="interleaved-odd",
        output_spaces=("native", "T1w"),
        ignore=("slicetiming", "spinhistory"),
        slice_time_ref=0,
        dummy_scans=0,
        contrasts=(("a", "x - y"), ("b_c", "go_1")),
        smoothing_fwhm=0,
        permutations=99,
        random_seed=7,
    )


@pytest.mark.parametrize("size", ["1536", "1536MB", "1.5G", "1.5 gib"])
def test_memory_takes_units(size):
    assert parsed(f"--mem '{size}'").mem == 3 * 2**29


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--method best", "hmt-refined"),
        ("--participant-label ../01", "letters and digits"),
        ("--nprocs 0", "whole number from 1 up"),
        ("--smoothing-fwhm nan", "a number from 0"),
        ("--slice-time-ref 2", "from 0 to 1"),
        ("--mem lots", "such as 8G"),
        ("--contrast right-left", "NAME=EXPRESSION"),
        ("--contrast 'a=right -'", "incomplete"),
        ("--contrast a=x --contrast a=y", "defined twice"),
        ("--motion", "unrecognized"),
    ],
)
def test_a_usage_error_says_what_was_expected(flags, said, capsys):
    assert main(["in", "out", "participant", *shlex.split(flags)]) == 64
    assert said in capsys.readouterr().err


@pytest.mark.parametrize(
    ("word", "said"), [("--help", "--slice-order"), ("--version", __version__), ("in", "")]
)
def test_help_version_and_usage_errors_import_no_numerical_library(word, said):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", ROOT / "run.py", word], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "hmt_bids.cli.parser" in imported
    assert not imported & {"numpy", "llvmlite", "bids", "joblib"}
    assert said in done.stdout and done.returncode == (0 if said else 64)


def test_the_manual_names_every_flag():
    manual = (ROOT / "docs" / "usage.md").read_text(encoding="utf-8")
    flags = [
        max(action.option_strings, key=len) for action in make_parser()._actions if action.option_strings
    ]
    assert [flag for flag in flags if f"`{flag}" not in manual] == []


def test_boutiques_accepts_the_descriptor_and_builds_a_command_that_parses(tmp_path, capsys):
    assert main(["--bids-exec-spec"]) == 0
    (tmp_path / "tool.json").write_text(capsys.readouterr().out)
    invocation = {"bids_dir": "in", "output_dir": "out", "analysis_level": "participant", "motion_only": True}
    invocation |= {"participant_label": ["01", "02"], "contrasts": ["a=x - y", "b=y"], "particles": 100}
    (tmp_path / "call.json").write_text(json.dumps(invocation))

    def bosh(*words):
        command = [Path(sys.executable).with_name("bosh"), *words]
        return subprocess.check_output(command, cwd=tmp_path, env=os.environ | {"HOME": tmp_path}, text=True)

    assert bosh("validate", "tool.json").strip() == "OK"
    program, *words = shlex.split(
        bosh("exec", "simulate", "tool.json", "-i", "call.json").strip().splitlines()[-1]
    )
    arguments = make_parser().parse_args(words)
    assert (program, arguments.participant_label) == ("hmt-bids", ["01", "02"])
    assert settings_from(arguments) == Settings(
        particles=100, motion_only=True, contrasts=(("a", "x - y"), ("b", "y"))
    )


def test_the_manual_names_every_code_of_a_warning():
    manual = (Path(__file__).parents[2] / "docs/messages.md").read_text()
    assert [code for code in Code if f"`{code}`" not in manual] == []
