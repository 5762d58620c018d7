"""The ``hmt-eval`` command. Nothing numerical is imported until the arguments are known to be good."""

import logging
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from hmt_bids import __version__
from hmt_bids.cli import app, flags
from hmt_bids.cli.audit import audit
from hmt_bids.cli.console import show
from hmt_bids.cli.parser import Parser, add_motion_only_flags
from hmt_bids.cli.values import Number
from hmt_bids.core.errors import NothingSelectedError, UsageError
from hmt_bids.core.settings import METHODS, Settings
from hmt_bids.evaluation.scenarios import DEMO, FIELDMAPS, SCENARIOS
from hmt_bids.runtime.resources import allowed_resources

if TYPE_CHECKING:
    from hmt_bids.evaluation.head import Head

_LOG = logging.getLogger("hmt_bids")


def main(argv: Sequence[str] | None = None) -> int:
    return app.parse_and_run(make_parser(), argv, lambda arguments: arguments.run(arguments))


def make_parser() -> Parser:
    parser = Parser(
        prog="hmt-eval",
        description="Measure motion correction: on your own scans, or on simulated ones with known truth.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    summary = "Find out what the correction gains, takes and invents on your own scans."
    _add_audit(commands.add_parser("audit", help=summary, description=summary))
    for name, run, add_arguments, summary in (
        (
            "demo",
            _demo,
            _add_demo,
            "Simulate a small data set in DIR/bids, and correct it into DIR/derivatives.",
        ),
        ("simulate", _simulate, _add_simulate, "Write a BIDS data set with known motion and activation."),
        (
            "trial",
            partial(_study, "trial"),
            partial(_add_study, 16),
            "Write a BIDS data set of two groups, before and after a treatment.",
        ),
        (
            "cohort",
            partial(_study, "cohort"),
            partial(_add_study, 16),
            "Write a BIDS data set of two groups of restless children at rest, and an atlas.",
        ),
        (
            "stroop",
            partial(_study, "stroop"),
            partial(_add_study, 8),
            "Write a BIDS data set of an event-related task, and an atlas.",
        ),
        ("compare", _compare, _add_compare, "Make the paper's tables and figures from a simulated data set."),
        (
            "connectivity",
            _connectivity,
            _add_connectivity,
            "Print how far a simulated run's connectivity is from that of its still twin.",
        ),
    ):
        command = commands.add_parser(name, help=summary, description=summary)
        command.set_defaults(run=run)
        add_arguments(command)
        _add_shared(command)
    return parser


def _add_audit(parser: ArgumentParser) -> None:
    parser.set_defaults(run=audit)
    parser.add_argument("bids_dir", metavar="BIDS_DIR", type=Path, help="the raw BIDS data set")
    parser.add_argument(
        "output_dir",
        metavar="OUTPUT_DIR",
        type=Path,
        help="where the audit goes; fits stored there are reused",
    )
    add_motion_only_flags(parser)
    add = parser.add_argument_group("control").add_argument
    flags.add_random_seed(add)
    flags.add_skip_validation(add)
    flags.add_verbosity(add)


def _add_demo(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="where the demo's two folders go")


def _add_simulate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="BIDS_DIR", type=Path, help="a new or empty folder, or an earlier simulation")
    add(
        "--scenario", choices=SCENARIOS, default="paper", help="acquisition and motion (default: %(default)s)"
    )
    add(
        "--subjects",
        type=Number(int, 1, 99),
        default=1,
        metavar="N",
        help="several get different head shapes",
    )
    add("--volumes", type=Number(int, 6, 5000), metavar="N", help="of each run (default: the scenario's)")
    add("--motion-scale", type=Number(float, 0, 10), default=1.0, metavar="X", help="multiplies the motion")
    add("--fieldmap", choices=FIELDMAPS, help="for a scenario with a main field (default: phasediff)")
    add(
        "--global-signal",
        type=Number(float, 0, 5),
        default=0.0,
        metavar="PERCENT",
        help="add a resting network that covers the brain, in a scenario with a main field; 0.3 is usual",
    )
    add("--null", action="store_true", help="plant no activation")
    add = parser.add_argument_group(
        "head (default: made from the templates that ship with nilearn)"
    ).add_argument
    add("--t1w", type=Path, metavar="FILE", help="becomes the anatomical image")
    add("--t2w", type=Path, metavar="FILE", help="gives the EPI its contrast; aligned with the T1w")
    add("--brain-mask", type=Path, metavar="FILE", help="of that pair (default: found in the T2w)")


def _add_study(subjects: int, parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="BIDS_DIR", type=Path, help="a new or empty folder, or an earlier such study")
    add(
        "--subjects",
        type=Number(int, 2, 99),
        default=subjects,
        metavar="N",
        help="in all (default: %(default)s)",
    )


def _add_compare(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("bids_dir", metavar="BIDS_DIR", type=Path, help="written by hmt-eval simulate")
    add("folder", metavar="OUTPUT_DIR", type=Path, help="where the tables and figures go")
    add("--methods", "--method", nargs="+", action="extend", choices=METHODS, help="(default: all)")
    flags.add_participant_label(add)
    flags.add_tracking(add)
    flags.add_permutations(add)


def _add_connectivity(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("bids_dir", metavar="BIDS_DIR", type=Path, help="simulated with resting networks, as restless is")
    add("still_dir", metavar="STILL_DIR", type=Path, help="the same with --motion-scale 0")
    add("folder", metavar="OUTPUT_DIR", type=Path, help="where the table goes")


def _add_shared(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("control").add_argument
    flags.add_random_seed(add, "--seed")
    flags.add_nprocs(add)
    flags.add_verbosity(add)


@contextmanager
def _numerical_work(arguments: Namespace) -> Iterator[None]:
    from hmt_bids.numerics.threads import limited_to
    from hmt_bids.runtime.caches import writable_caches

    with writable_caches(None, arguments.folder), limited_to(allowed_resources(arguments.nprocs).cpus):
        yield


def _demo(arguments: Namespace) -> int:
    bids_dir, output_dir = arguments.folder / "bids", arguments.folder / "derivatives"
    options = ["--random-seed", str(arguments.random_seed)]
    options += ["--nprocs", str(arguments.nprocs)] if arguments.nprocs else []
    options += ["--verbose"] * arguments.verbose + ["--quiet"] * arguments.quiet
    with _numerical_work(arguments):
        from hmt_bids.evaluation import dataset, demo, head

        dataset.check_destination(bids_dir)
        _LOG.info("Simulating a restless subject in %s", bids_dir)
        simulations = dataset.simulate_subjects(head.template_head(), DEMO, arguments.random_seed, 1)
        (files,) = dataset.write_dataset(bids_dir, simulations)
    _LOG.info("Running hmt-bids %s %s participant", bids_dir, output_dir)
    if code := app.main([bids_dir, output_dir, "participant", *options]):
        return code
    show(demo.describe_gain(files, output_dir))
    return 0


def _simulate(arguments: Namespace) -> int:
    if bool(arguments.t1w) != bool(arguments.t2w) or (arguments.brain_mask and not arguments.t1w):
        raise UsageError("A head of your own needs both --t1w and --t2w.")
    preset = SCENARIOS[arguments.scenario]
    if (arguments.fieldmap not in (None, "none") or arguments.global_signal) and not preset.readout_s:
        with_field = ", ".join(name for name, each in SCENARIOS.items() if each.readout_s)
        flag = "--global-signal" if arguments.global_signal else "--fieldmap"
        raise UsageError(f"{flag} needs a scenario with a main field: {with_field}.")
    scenario = replace(
        preset,
        n_volumes=arguments.volumes or preset.n_volumes,
        motion_scale=preset.motion_scale * arguments.motion_scale,
        fieldmap=arguments.fieldmap or preset.fieldmap,
        global_signal=arguments.global_signal / 100,
        activation=0.0 if arguments.null else preset.activation,
    )
    with _numerical_work(arguments):
        from hmt_bids.evaluation import dataset

        dataset.check_destination(arguments.folder)
        simulations = dataset.simulate_subjects(
            _head(arguments), scenario, arguments.random_seed, arguments.subjects
        )
        dataset.write_dataset(arguments.folder, simulations)
    _LOG.info("The data set is in %s, with its truth in %s", arguments.folder, dataset.TRUTH_FOLDER)
    return 0


def _study(name: str, arguments: Namespace) -> int:
    with _numerical_work(arguments):
        from hmt_bids.evaluation.studies import STUDIES

        STUDIES[name](arguments.folder, arguments.subjects, arguments.random_seed)
    return 0


def _head(arguments: Namespace) -> "Head":
    from hmt_bids.bids.images import load_volume
    from hmt_bids.evaluation.head import head_from_pair, template_head

    if not arguments.t1w:
        return template_head()
    brain = load_volume(arguments.brain_mask) if arguments.brain_mask else None
    return head_from_pair(load_volume(arguments.t1w), load_volume(arguments.t2w), brain)


def _compare(arguments: Namespace) -> int:
    settings = Settings(
        particles=arguments.particles,
        similarity=arguments.similarity,
        permutations=arguments.permutations,
        random_seed=arguments.random_seed,
    )
    methods = [method for method in METHODS if method in (arguments.methods or METHODS)]
    app.check_apart(arguments.bids_dir.resolve(), arguments.folder.resolve())
    with _numerical_work(arguments):
        from hmt_bids.evaluation import compare, dataset

        subjects = {files.subject: files for files in dataset.simulated_subjects(arguments.bids_dir)}
        labels = sorted(set(arguments.participant_label or subjects))
        if unknown := [label for label in labels if label not in subjects]:
            raise NothingSelectedError(
                f"{arguments.bids_dir} has no sub-{unknown[0]}. Its subjects are {', '.join(subjects)}."
            )
        simulations = (dataset.read_simulation(subjects[label]) for label in labels)
        tables = compare.compare(simulations, methods, settings, arguments.folder)
    show("\n\n".join(map(compare.as_markdown, tables)))
    _LOG.info("The tables and figures are in %s", arguments.folder)
    return 0


def _connectivity(arguments: Namespace) -> int:
    for folder in (arguments.bids_dir, arguments.still_dir):
        app.check_apart(folder.resolve(), arguments.folder.resolve())
    with _numerical_work(arguments):
        from hmt_bids.bids.derivatives.writers import write_table
        from hmt_bids.evaluation import compare, connectivity, dataset

        tables = [
            connectivity.connectivity_table(arguments.bids_dir, arguments.still_dir, files.subject)
            for files in dataset.simulated_subjects(arguments.bids_dir)
        ]
        table = connectivity.averaged(tables)
        write_table(arguments.folder / "connectivity.tsv", table)
    show(compare.as_markdown(table))
    return 0
