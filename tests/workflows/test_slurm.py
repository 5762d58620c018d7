"""The Slurm script, against stand-ins for Slurm and Apptainer that do what it submits."""

import os
import subprocess
from pathlib import Path

import pytest

from tests.datasets import write

SCRIPT = Path(__file__).parents[2] / "docs" / "submit_slurm.sh"
CONTRAST = 'odd="a+b" - `a` * 2'
PROGRAMS = {
    "scontrol": 'echo "MaxArraySize            = 3"; echo "SchedulerParameters     = $PARAMETERS"',
    "sbatch": """
        script=$(cat); last=0
        [[ $* =~ --array=0-([0-9]+) ]] && last=${BASH_REMATCH[1]}
        [ "$last" -lt 3 ] || { echo "Invalid job array specification" >&2; exit 1; }
        for task in $(seq 0 "$last"); do SLURM_ARRAY_TASK_ID=$task bash -c "$script"; done
        echo "$*" >> "$HOME/submitted"; wc -l < "$HOME/submitted"
    """,
    # Like the real one, it gives the arguments of a plain `run` to a shell, each in double quotes.
    "apptainer": """
        case "$1 $2" in
            "exec image") exec "${@:3}" ;;
            "run --no-eval") exec hmt-bids "${@:4}" ;;
            *) eval "hmt-bids $(printf '"%s" ' "${@:3}")" ;;
        esac
    """,
    "hmt-bids": 'echo "$3|$5|$7" >> "$HOME/calls"',
}


@pytest.fixture
def variables(tmp_path):
    for name, body in PROGRAMS.items():
        write(tmp_path / "bin" / name, f"#!/usr/bin/env bash\n{body}\n").chmod(0o755)
    return os.environ | {"PATH": f"{tmp_path / 'bin'}:{os.environ['PATH']}", "HOME": tmp_path}


@pytest.mark.parametrize(
    ("command", "parameters", "arrays"),
    [
        ("hmt-bids", "(null)", "1:2:3"),
        ("apptainer exec image hmt-bids", "bf_continue,max_array_tasks=2", "1:2:3:4"),
        ("apptainer run image", "", "1:2:3"),
    ],
)
def test_every_subject_runs_once_with_its_arguments_intact(tmp_path, variables, command, parameters, arrays):
    for number in range(7):
        (tmp_path / "bids" / f"sub-{number}").mkdir(parents=True)
    subprocess.run(
        ["bash", SCRIPT, tmp_path / "bids", tmp_path / "out", "--contrast", CONTRAST],
        env=variables | {"HMT_BIDS": command, "PARAMETERS": parameters},
        check=True,
    )
    expected = [f"participant|{CONTRAST}|sub-{number}" for number in range(7)] + [f"group|{CONTRAST}|"]
    assert (tmp_path / "calls").read_text().splitlines() == expected
    assert f"afterany:{arrays} " in (tmp_path / "submitted").read_text()


def test_the_groups_own_flags_reach_the_group_alone(tmp_path, variables):
    write(tmp_path / "bin/hmt-bids", '#!/usr/bin/env bash\necho "${*:3}" >> "$HOME/calls"\n')
    (tmp_path / "bids/sub-1").mkdir(parents=True)
    flags = ["--covariates", "age", "sex", "--hrf", "glover", "--session-contrast=c=b-a"]
    subprocess.run(["bash", SCRIPT, tmp_path / "bids", tmp_path / "out", *flags], env=variables, check=True)
    calls = ["participant --hrf glover --participant-label sub-1", " ".join(["group", *flags])]
    assert (tmp_path / "calls").read_text().splitlines() == calls
