"""The ``hmt-eval audit`` command."""

import logging
import textwrap
from argparse import Namespace

from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.cli import app
from hmt_bids.cli.console import show
from hmt_bids.core.errors import UsageError

_LOG = logging.getLogger("hmt_bids")


def audit(arguments: Namespace) -> int:
    """The exit code says whether the runs could be audited, and not what was found."""
    bids_dir, output_dir = arguments.bids_dir.resolve(), arguments.output_dir.resolve()
    settings, resources = app.set_up(arguments, bids_dir, output_dir)
    if settings.method == "none":
        raise UsageError("--method none corrects nothing, so there is nothing to audit.")

    from hmt_bids.bids.derivatives.dataset import describe_dataset
    from hmt_bids.cli import summary
    from hmt_bids.workflows.plan import make_plan

    selection, validate = app.selection_from(arguments), not arguments.skip_bids_validation
    plan = make_plan(bids_dir, selection, settings, resources.memory_bytes, validate)
    summary.log_findings(plan)
    failures = plan.refused
    if plan.runs:
        describe_dataset(output_dir, bids_dir)
        with app.opened(output_dir, arguments, "audit"):
            # matplotlib must not be imported before it has a folder for its cache.
            from hmt_bids.report.audit import sentences
            from hmt_bids.workflows.audit import PAGE, audit_study

            study, failures = audit_study(
                plan, OutputFolder(output_dir, None, arguments.command), settings, resources
            )
        if study:
            show("\n\n".join(textwrap.fill(sentence, 100) for sentence in sentences(study)))
            _LOG.info("The audit's page is %s", output_dir / PAGE)
    if failures:
        _LOG.error("Not audited:\n%s", summary.list_failures(failures))
    return summary.exit_code(failures)
