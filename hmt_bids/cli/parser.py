"""The arguments of ``hmt-bids`` and ``hmt-fmriprep``."""

import argparse
import json
import sys
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn

from hmt_bids import __version__
from hmt_bids.cli import flags, values
from hmt_bids.cli.boutiques import descriptor
from hmt_bids.cli.values import Number
from hmt_bids.core.errors import UsageError
from hmt_bids.core.settings import (
    ANATOMICAL_REFERENCES,
    IGNORABLE,
    METHODS,
    SLICE_ORDERS,
    SPACES,
    STRATEGIES,
    Settings,
    in_order_of_spaces,
)

_EXIT_CODES = (
    "Long flags take hyphens or underscores. Exit codes: 0 done, 1 killed worker or unexpected fault, "
    "16 not a BIDS data set, 18 nothing selected, 64 usage, 65 bad data, 66 missing input, 73 cannot write."
)
#: Spellings from fMRIPrep and the BIDS Apps specification, which scripts for other apps already use.
_SYNONYMS = {
    "--n-cpus": "--nprocs",
    "--nthreads": "--nprocs",
    "--mem-mb": "--mem",
    "--skip-bids-validator": "--skip-bids-validation",
}


class Parser(argparse.ArgumentParser):
    """Takes hyphens or underscores in long flags, and ends a usage error with its own exit code."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def parse_known_args(self, args: Sequence[str] | None = None, namespace: Any = None) -> Any:  # type: ignore[override]
        words = [_respelt(word) for word in (sys.argv[1:] if args is None else args)]
        arguments, rest = super().parse_known_args(words, namespace)
        used = {word.partition("=")[0] for word in words}
        # A flag may be given with its default value, so the values do not tell.
        arguments.given = {
            action.dest: action.option_strings[0]
            for action in self._actions
            if used & set(action.option_strings)
        }
        return arguments, rest

    def error(self, message: str) -> NoReturn:
        self.exit(UsageError.exit_code, f"{self.prog}: error: {message}\nSee {self.prog} --help.\n")


class _PrintDescriptor(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(json.dumps(descriptor(parser), indent=2))
        parser.exit()


def make_parser() -> Parser:
    parser = Parser(
        prog="hmt-bids",
        usage="%(prog)s BIDS_DIR OUTPUT_DIR {participant,group} [options]",
        description="Track the head at every slice of an fMRI run, correct the series, and map activation.",
        epilog=_EXIT_CODES,
    )
    parser.add_argument("bids_dir", metavar="BIDS_DIR", type=Path, help="the raw BIDS data set")
    parser.add_argument("output_dir", metavar="OUTPUT_DIR", type=Path, help="where the derivatives go")
    parser.add_argument(
        "analysis_level",
        choices=("participant", "group"),
        help="participant corrects and analyses runs; group combines what OUTPUT_DIR holds",
    )
    for add_group in (
        _add_selection,
        _add_correction,
        _add_outputs,
        _add_statistics,
        _add_resources,
        _add_control,
    ):
        add_group(parser)
    add = parser.add_argument
    add(
        "--bids-exec-spec",
        action=_PrintDescriptor,
        nargs=0,
        default=argparse.SUPPRESS,
        help="print a Boutiques descriptor and exit",
    )
    add("--version", action="version", version=f"%(prog)s {__version__}")
    return parser


def make_handover_parser() -> Parser:
    parser = Parser(
        prog="hmt-fmriprep",
        description="Put slice-level motion correction in front of fMRIPrep.",
        epilog=_EXIT_CODES,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="step", required=True, metavar="COMMAND")
    summary = "correct the runs, and write a folder on which fMRIPrep does all the rest"
    prepare = commands.add_parser("prepare", help=summary, description=summary)
    prepare.add_argument("bids_dir", metavar="BIDS_DIR", type=Path, help="the raw BIDS data set")
    prepare.add_argument("handover_dir", metavar="HANDOVER_DIR", type=Path, help="where that folder goes")
    add_motion_only_flags(prepare)
    _add_control(prepare)

    summary = "give fMRIPrep's confounds the real motion, and its sidecars the real timing"
    finish = commands.add_parser("finish", help=summary, description=summary)
    finish.add_argument("handover_dir", metavar="HANDOVER_DIR", type=Path, help="what prepare wrote")
    finish.add_argument("fmriprep_dir", metavar="FMRIPREP_DIR", type=Path, help="what fMRIPrep wrote")
    flags.add_verbosity(finish.add_argument)
    return parser


def add_motion_only_flags(parser: argparse.ArgumentParser) -> None:
    """For another command that corrects runs, and analyses none."""
    for add_group in (_add_selection, _add_correction, _add_resources):
        add_group(parser)
    not_offered = (
        "output_spaces",
        "denoise",
        "band_pass",
        "atlases",
        "seeds",
        "contrasts",
        "modulators",
        "beta_series",
        "hrf",
        "min_cluster_mm3",
        "smoothing_fwhm",
        "permutations",
    )
    parser.set_defaults(
        motion_only=True,
        analysis=None,
        mask_dirs=None,
        exclude=None,
        include=None,
        fieldmap_less=False,
        **{name: getattr(Settings, name) for name in not_offered},
    )


def settings_from(arguments: argparse.Namespace) -> Settings:
    """Lists are put in one order, so that the order of the flags cannot make a result look out of date."""
    given = {field.name: getattr(arguments, field.name) for field in fields(Settings)}
    spaces = (
        Settings.output_spaces if arguments.motion_only else given["output_spaces"] or Settings.output_spaces
    )
    given["output_spaces"] = in_order_of_spaces(spaces)
    for key in ("ignore", "modulators"):
        given[key] = tuple(sorted(set(given[key] or ())))
    for key, kind in (("contrasts", "contrast"), ("atlases", "atlas"), ("seeds", "seed-region")):
        given[key] = tuple(sorted(set(given[key] or ())))
        names = [name for name, _ in given[key]]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise UsageError(f"--{kind} {repeated[0]} is defined twice. Give each its own name.")
    if band := given["band_pass"]:
        given["band_pass"] = tuple(band)
        if band[0] >= band[1]:
            raise UsageError(
                f"--band-pass {band[0]:g} {band[1]:g}: expected the lower frequency first, as in 0.01 0.1."
            )
        if arguments.analysis_level == "participant" and not Settings(**given).denoises:
            raise UsageError(
                "--band-pass filters what is denoised, so it needs --denoise, --atlas or --seed-region."
            )
    needs_more = {
        "--atlas": given["atlases"],
        "--seed-region": given["seeds"],
        "--modulators": given["modulators"],
        "--beta-series": given["beta_series"],
        f"--denoise {given['denoise']}": STRATEGIES[given["denoise"] or "recommended"],
    }
    if arguments.motion_only and (flag := next(filter(needs_more.get, needs_more), None)):
        raise UsageError(f"{flag} needs more than --motion-only makes. Leave one of the two out.")
    if arguments.motion_only and arguments.fieldmap_less:
        raise UsageError(
            "--fieldmap-less needs the anatomy, which --motion-only skips. Leave one of the two out."
        )
    return Settings(**given)


def _respelt(word: str) -> str:
    if not word.startswith("--"):
        return word
    flag, equals, value = word.partition("=")
    flag = flag.replace("_", "-")
    return _SYNONYMS.get(flag, flag) + equals + value


def _add_selection(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("selection (default: everything)").add_argument
    flags.add_participant_label(add)
    add("--session-label", type=values.label("ses"), help="sessions, with or without ses-", **flags.LABELS)
    add("--task-id", "-t", type=values.label("task"), help="tasks", **flags.LABELS)
    add(
        "--bids-filter-file",
        type=Path,
        metavar="FILE",
        help='JSON with "bold" and "t1w" queries, as in fMRIPrep',
    )
    add(
        "--subject-anatomical-reference",
        choices=ANATOMICAL_REFERENCES,
        default=ANATOMICAL_REFERENCES[0],
        help="the subject's first T1w for all runs, or each session's own (default: %(default)s)",
    )


def _add_correction(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("correction").add_argument
    add(
        "--method",
        choices=METHODS,
        default=Settings.method,
        help="how the head is tracked (default: %(default)s)",
    )
    flags.add_tracking(add)
    add(
        "--slice-order",
        choices=SLICE_ORDERS,
        help="for runs without SliceTiming; even starts at slice 0, odd at slice 1; auto infers the order, and none "
        "corrects per volume (default: infer it for tracking, but not for slice-time correction)",
    )
    add(
        "--ignore",
        nargs="+",
        action="extend",
        choices=IGNORABLE,
        help="corrections to leave out: fieldmaps is the static distortion, fieldchange its change with the "
        "pose, and standins the neighbours in time that mend damaged slices; tracking still uses the slice times",
    )
    add(
        "--slice-time-ref",
        type=values.slice_time_ref,
        default=Settings.slice_time_ref,
        metavar="FRACTION",
        help="the time that a corrected volume stands for, from 0 (first slice, or start) to 1 (last slice) "
        "(default: %(default)s)",
    )
    add(
        "--dummy-scans",
        type=Number(int, 0),
        metavar="N",
        help="first volumes that are not in steady state (default: detected)",
    )


def _add_outputs(parser: Parser) -> None:
    add = parser.add_argument_group("outputs").add_argument
    add(
        "--output-spaces",
        nargs="+",
        action="extend",
        type=values.space,
        metavar="SPACE",
        help=f"of the corrected series: {', '.join(SPACES)}, or NAME[:res-N] for a template in TEMPLATEFLOW_HOME, "
        "which also gets statistics (default: native)",
    )
    add(
        "--denoise",
        nargs="?",
        const="recommended",
        choices=STRATEGIES,
        metavar="STRATEGY",
        help="also write each series without its recommended confounds; wm_csf, compcor and global_signal remove "
        "those signals too",
    )
    add(
        "--band-pass",
        nargs=2,
        type=Number(float, 0),
        metavar=("LOW", "HIGH"),
        help="keep only these frequencies, in Hz, in all that is denoised, as in 0.01 0.1 (default: off)",
    )
    add(
        "--atlas",
        dest="atlases",
        nargs="+",
        action="extend",
        type=values.atlas,
        metavar="NAME[=FILE]",
        help="write the signals and correlations of a label image's regions; a bare NAME is looked up in "
        "TEMPLATEFLOW_HOME",
    )
    add(
        "--seed-region",
        dest="seeds",
        nargs="+",
        action="extend",
        type=values.seed,
        metavar="NAME=X,Y,Z[,RADIUS]",
        help="map the correlation with a sphere in MNI millimetres (default radius: 6), or with a mask as NAME=FILE",
    )
    add(
        "--fieldmap-less",
        action="store_true",
        help="undistort runs without a field map against the T1w, where held-out tissue shows that it helps",
    )
    add(
        "--derivatives",
        "-d",
        dest="mask_dirs",
        nargs="+",
        action="extend",
        type=values.derivatives_folder,
        metavar="DIR",
        help="take each T1w's brain mask from here, as sub-X/anat/sub-X_desc-brain_mask.nii.gz (default: estimated)",
    )
    add(
        "--motion-only",
        action="store_true",
        help="write only the native corrected series, its reference, mask, field and motion tables",
    )


def _add_statistics(parser: Parser) -> None:
    add = parser.add_argument_group("statistics").add_argument
    add(
        "--analysis",
        type=values.analysis,
        metavar="NAME",
        help="put this analysis in analyses/NAME, beside any others and on the same correction "
        "(default: in OUTPUT_DIR itself)",
    )
    add(
        "--contrast",
        dest="contrasts",
        action="append",
        type=values.contrast,
        metavar="NAME=EXPRESSION",
        help="such as 'motor=right - left'; repeatable (default: each trial_type against baseline)",
    )
    add(
        "--modulators",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="columns of the events, such as response_time, as centred regressors that contrasts can name",
    )
    add("--beta-series", action="store_true", help="also write an effect map for each trial")
    add(
        "--smoothing-fwhm",
        type=Number(float, 0, 100),
        default=Settings.smoothing_fwhm,
        metavar="MM",
        help="smoothing for the statistics; the series is never smoothed (default: %(default)s)",
    )
    add(
        "--covariates",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="at group level: columns of participants.tsv, mean_fd, or interactions such as group:age "
        "(default: a one-sample test)",
    )
    add(
        "--session-contrast",
        dest="session_contrasts",
        action="append",
        type=values.contrast,
        metavar="NAME=EXPRESSION",
        help="at group level: also test this sum of each subject's sessions, such as 'change=post - pre'; repeatable",
    )
    add(
        "--exclude",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="subjects, sessions or runs to leave out of fixed effects and the group, by the start of their names, "
        "or a file of such",
    )
    add(
        "--include",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="the same, of runs to use although they would be left out, as misregistered or withdrawn ones are",
    )
    add(
        "--hrf",
        type=values.hrf,
        default=Settings.hrf,
        metavar="NAME",
        help="the haemodynamic response: spm or glover, alone, with '+ derivative', or with "
        "'+ derivative + dispersion' (default: %(default)s)",
    )
    add(
        "--min-cluster-size",
        dest="min_cluster_mm3",
        type=Number(float, 0),
        metavar="MM3",
        help="the smallest cluster in the tables (default: 80, and at group level any that is significant)",
    )
    flags.add_permutations(add)


def _add_resources(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("resources (default: what the cgroup and Slurm allow)").add_argument
    flags.add_nprocs(add)
    add("--omp-nthreads", type=Number(int, 1), metavar="N", help="threads of one process")
    add(
        "--mem",
        type=values.memory_bytes,
        metavar="SIZE",
        help="memory of all processes together, such as 8G; a bare number is MB",
    )
    add(
        "--dask-scheduler",
        metavar="ADDRESS",
        help="send the work to this Dask cluster, which sees the same paths",
    )
    flags.add_work_dir(add)


def _add_control(parser: Parser) -> None:
    add = parser.add_argument_group("control").add_argument
    flags.add_random_seed(add)
    add(
        "--dry-run",
        action="store_true",
        help="check the input, show which stages each run needs, and write nothing",
    )
    add("--force", action="store_true", help="redo what is already up to date")
    flags.add_skip_validation(add)
    flags.add_verbosity(add)
