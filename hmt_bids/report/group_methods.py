"""One methods paragraph for a whole study, from its runs to the group's tests."""

from collections import Counter
from collections.abc import Sequence

from hmt_bids.activation.group_test import CLUSTER_FORMING_P
from hmt_bids.activation.thresholds import CORRECTED_ALPHA
from hmt_bids.bids.derivatives.finished import FinishedRun
from hmt_bids.core.words import counted
from hmt_bids.report.contrasts import as_expression
from hmt_bids.report.methods import Details, Methods, of_runs

_WHY_LEFT_OUT = {
    "excluded": "excluded by the investigators",
    "withdrawn": "withdrawn from the study",
    "out_of_date": "not up to date",
    "interrupted": "not completely processed",
    "misregistered": "misregistered",
    "mirrored": "mirrored",
    "aborted": "aborted",
    "copy": "copied from another scan",
}


def of_study(runs: Sequence[FinishedRun], summary: Details, tests: Sequence[Details]) -> Methods:
    """``runs`` are those that count, and ``tests`` the sidecars of the group's maps and tests of connections."""
    sentences = [
        *_sample(runs, summary),
        *of_runs(runs),
        *_pooling(summary, tests),
        *_model(tests),
        *_maps(summary),
        *_regions(summary["Regions"] if tests else []),
        *_connections(summary),
    ]
    return Methods(" ".join(dict.fromkeys(sentences)))


def _sample(runs: Sequence[FinishedRun], summary: Details) -> list[str]:
    sentences = [
        f"The analysis had {counted(len(runs), 'run')} from {counted(len(summary['Subjects']), 'subject')}."
    ]
    reasons = Counter(_WHY_LEFT_OUT[reason] for reason in summary["LeftOutRuns"].values())
    stems = {run.stem for run in runs} | summary["LeftOutRuns"].keys()
    reasons.update("impossible to process" for stem in summary["FailedRuns"] if stem not in stems)
    if reasons:
        listed = ", ".join(f"{counted(count, 'run')} {reason}" for reason, count in reasons.items())
        sentences.append(f"Left out before that were {listed}.")
    return sentences


def _pooling(summary: Details, tests: Sequence[Details]) -> list[str]:
    sentences = []
    if any(entry["Tested"] for entry in summary["Contrasts"]):
        sentences.append("Each subject's maps of one task were combined by fixed effects.")
    if summary["Connectivity"]:
        sentences.append(
            "Each subject's correlations were averaged as Fisher's z, weighted by degrees of freedom."
        )
    within = {test["SessionContrast"]: test["SessionWeights"] for test in tests if "SessionWeights" in test}
    return sentences + [
        f"For the session contrast {name}, that was done within each session, and the sessions were then taken as "
        f"{as_expression(weights)}."
        for name, weights in within.items()
    ]


def _model(tests: Sequence[Details]) -> list[str]:
    """All tests of a command have the same covariates."""
    if not tests:
        return []
    model, shuffles = "a two-sided one-sample t test", "patterns of flipped signs (Nichols and Holmes, 2002)"
    if names := [*tests[0]["Covariates"], *tests[0]["Interactions"]]:
        has_f_test = any("Term" in test and "Level" not in test for test in tests)
        model = f"a linear model with centred covariates ({', '.join(names)}), and two-sided t tests of the mean and "
        model += "each term" + ", with an F test of any factor of several levels" * has_f_test
        shuffles = (
            "sign flips or permutations of the residuals (Nichols and Holmes, 2002; Freedman and Lane, 1983)"
        )
    # The stored count includes the data as they are.
    counts = {
        f"all {test['Permutations']}" if test["Exhaustive"] else f"{test['Permutations'] - 1} random"
        for test in tests
    }
    return [
        f"The subjects' values entered {model}.",
        f"Corrected p values came from {' or '.join(sorted(counts))} {shuffles}.",
    ]


def _maps(summary: Details) -> list[str]:
    if not (tested := [entry for entry in summary["Contrasts"] if entry["Tested"]]):
        return []
    spaces = " and ".join(dict.fromkeys(entry["Space"].partition("_")[0] for entry in tested))
    return [
        f"In maps, which had {_subjects_of(tested)} in {spaces} space, clusters were formed at "
        f"p < {CLUSTER_FORMING_P:g}, and the family-wise error rate was held at {CORRECTED_ALPHA:g} by the largest "
        "cluster mass."
    ]


def _regions(entries: Sequence[Details]) -> list[str]:
    return [
        f"The mean effects in the regions of {entry['Atlas']} were tested with the same model, and corrected over "
        "regions by the largest statistic."
        for entry in entries
    ]


def _connections(summary: Details) -> list[str]:
    sentences = []
    for entry in summary["Connectivity"]:
        if tests := [test for test in entry["Tests"] if test["Term"] or test["SessionContrast"]]:
            sentences.append(
                f"For the connections of {entry['Atlas']} in task {entry['Task']}, with {_subjects_of(tests)}, the "
                f"family-wise error rate was held at {CORRECTED_ALPHA:g}: for single connections by the largest "
                "statistic, and for networks by the network-based statistic (Zalesky et al., 2010), with the mass of "
                f"connected components at p < {CLUSTER_FORMING_P:g}."
            )
        if entry["QcFc"]:
            sentences.append(
                "Remaining effects of motion were assessed by QC-FC: each connection's correlation, across subjects, "
                "with mean framewise displacement."
            )
    return sentences


def _subjects_of(entries: Sequence[Details]) -> str:
    least, most = (extreme(len(entry["Subjects"]) for entry in entries) for extreme in (min, max))
    return f"{least} to {most} subjects" if least < most else counted(most, "subject")
