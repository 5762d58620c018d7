"""What all tests of one group command share, be they of maps or of connections."""

from collections.abc import Sequence
from dataclasses import dataclass

from hmt_bids import __version__
from hmt_bids.activation.contrasts import Contrast
from hmt_bids.activation.covariates import Hypothesis
from hmt_bids.activation.thresholds import CORRECTED_ALPHA
from hmt_bids.bids.derivatives.names import VERSION, entities_of
from hmt_bids.bids.derivatives.records import Inputs, Part, digest_of, flags
from hmt_bids.bids.derivatives.statmaps import Metadata
from hmt_bids.bids.region_names import RegionNames
from hmt_bids.core.settings import Settings
from hmt_bids.group.model import GroupModel


@dataclass(frozen=True)
class GroupStudy:
    everyone: Sequence[str]
    stems: Sequence[str]  # of the selected runs
    model: GroupModel
    settings: Settings
    regions: RegionNames
    options: Inputs  # that decide the tables
    values_at_once: int

    def part(self, name: str, task: str, space: str, within: Contrast | None, sources: Inputs) -> Part:
        """All tests of a task have one model and one choice of runs, so a test with others outdates the rest."""
        stems = [stem for stem in self.stems if entities_of(stem)["task"] == task]
        inputs = {
            VERSION: __version__,
            f"the runs of task-{task}": digest_of(stems),
            f"the covariates of task-{task}": digest_of(self.model.covariates, self.model.interactions),
        }
        shuffles = {"permutations": self.settings.permutations, "random_seed": self.settings.random_seed}
        options = self.options | flags(shuffles)
        if within:
            name += f" within {within.label}"
            options["--session-contrast"] = digest_of(within)
        return Part("group", f"{name} for task-{task} in {space}", inputs, options, sources)

    def describe(self, subjects: Sequence[str], within: Contrast | None) -> Metadata:
        """For the sidecars."""
        return {
            "Subjects": subjects,
            "Covariates": [each.name for each in self.model.covariates],
            "Interactions": [":".join(names) for names in self.model.interactions],
            **({"SessionContrast": within.name, "SessionWeights": within.weights} if within else {}),
        }


def describe_hypothesis(hypothesis: Hypothesis) -> Metadata:
    terms, described = hypothesis.terms, dict[str, str | None]()
    if terms:
        described |= {"Term": hypothesis.description, "Covariate": terms[0].covariate}
    if len(terms) == 1:
        described |= {"Level": terms[0].level, "Reference": terms[0].reference}
    return described


def entities_of_test(within: Contrast | None, hypothesis: Hypothesis) -> str:
    """They follow the contrast or the atlas in a file's name."""
    labels = {"within": within and within.label, "term": hypothesis.label}
    return "".join(f"_{key}-{label}" for key, label in labels.items() if label)


def note_on_few_patterns(count: int) -> list[str]:
    if 1 / count < CORRECTED_ALPHA:
        return []
    return [
        f"Too few subjects or permutations for a corrected result: with {count} patterns of signs, no p value can "
        f"fall below {CORRECTED_ALPHA}. That takes 6 subjects."
    ]
