"""All the statistics of one run: the GLM, the permutation test and its reliability."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from hmt_bids.activation import noise, reliability
from hmt_bids.activation.contrasts import Contrast, plan_contrasts
from hmt_bids.activation.design import Design, build_design, event_peak, is_estimable, partition, unexplained
from hmt_bids.activation.events import Events
from hmt_bids.activation.fixed_effects import LEAST_DOF_TO_COMBINE
from hmt_bids.activation.glm import fit_contrasts
from hmt_bids.activation.maps import ContrastMaps, PermutationMaps
from hmt_bids.activation.permutation import ALPHA, draw_orders, permutation_test
from hmt_bids.activation.regions import percent_signal, split_brain
from hmt_bids.activation.reliability import Reliability, Split
from hmt_bids.confounds.drift import HIGH_PASS_PERIOD_S
from hmt_bids.confounds.table import Confounds
from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.images import Volume
from hmt_bids.core.notes import Note, remark, warn
from hmt_bids.core.settings import Settings
from hmt_bids.numerics.linalg import residuals
from hmt_bids.numerics.threads import FEW_THREADS, in_threads

MIN_DOF = 3

#: Shares of a contrast's variance. Beyond them, its loss to the high-pass or to the other conditions is warned of.
MOST_LOST_TO_DRIFT, MOST_LOST_TO_CONDITIONS = 0.5, 0.95

#: The noise is learnt from about this many voxels, spread over the brain.
NOISE_SAMPLE = 4000

#: Volumes are permuted in blocks of this length, which keeps the correlation that whitening leaves.
BLOCK_S = 8.0
MIN_BLOCKS = 16


@dataclass(frozen=True, eq=False)
class RunActivation:
    """Results by contrast label, on the series' grid. All are empty where the run allows no model."""

    maps: dict[str, ContrastMaps] = field(default_factory=dict)
    permutation: dict[str, PermutationMaps] = field(default_factory=dict)
    reliability: dict[str, Reliability] = field(default_factory=dict)
    volume_weights: np.ndarray | None = None  # (volumes,) 1 is full weight, dummy scans have 0
    design: Design | None = None
    event_peaks: dict[str, float] = field(default_factory=dict)  # by condition
    modulated: bool = False
    settings: Settings = field(default_factory=Settings)
    notes: tuple[Note, ...] = ()


@dataclass(frozen=True, eq=False)
class _Plan:
    """What all regions share."""

    design: Design
    scale: np.ndarray  # (volumes, 1) of the noise, where 1 is a quiet volume's
    autocorrelation: noise.Autocorrelation
    weights: dict[str, np.ndarray]  # by label, over the design's conditions
    permuted: tuple[str, ...]  # the labels that get a permutation test
    orders: np.ndarray
    splits: dict[str, list[Split]]


def analyse_run(
    corrected: np.ndarray,
    mask: Volume,
    acquisition: Acquisition,
    dummy_scans: int,
    events: Events,
    confounds: Confounds,
    settings: Settings,
) -> RunActivation:
    """Statistics of a corrected series (i, j, k, volume) within the mask. Its notes say what was left out."""
    if not events.names:
        return RunActivation(notes=(Note("No activation maps: the run has no events."),))
    design = build_design(events, acquisition, dummy_scans, confounds, settings)
    contrasts, notes = _choose_contrasts(design, events, settings)
    if not contrasts:
        return RunActivation(notes=tuple(notes))
    steady = corrected[..., dummy_scans:]
    regions = split_brain(mask, steady.shape[3])
    read = partial(percent_signal, steady, mask, fwhm_mm=settings.smoothing_fwhm)
    step = max(1, sum(map(len, regions)) // NOISE_SAMPLE)
    sample = np.hstack(in_threads(lambda voxels: read(voxels[::step]), regions, FEW_THREADS))
    columns = confounds.columns
    outlier_share = (columns["outlier_slice_fraction"] + columns["failed_slice_fraction"])[dummy_scans:]
    plan = _make_plan(design, contrasts, sample, outlier_share, acquisition.repetition_time_s, settings)
    fits = in_threads(lambda voxels: _fit_region(read(voxels), plan), regions, FEW_THREADS)
    where = tuple(np.concatenate(regions).T)

    def gathered(label: str, kind: str) -> np.ndarray:
        return np.concatenate([values.pop((label, kind)) for values in fits])

    def image(label: str, kind: str, outside: float = 0.0) -> np.ndarray:
        result = np.full(mask.data.shape, outside, dtype=np.float32, order="F")
        result[where] = gathered(label, kind)
        return result

    return RunActivation(
        maps={
            c.label: ContrastMaps(c, image(c.label, "effect"), image(c.label, "variance"), design.dof)
            for c in contrasts
        },
        permutation={
            label: PermutationMaps(image(label, "t"), image(label, "p", 1.0)) for label in plan.permuted
        },
        reliability={
            label: reliability.fit_mixture(gathered(label, "detections").astype(int)) for label in plan.splits
        },
        volume_weights=np.pad(plan.scale[:, 0] ** -2, (dummy_scans, 0)),
        design=design,
        modulated=events.modulation is not None,
        event_peaks={name: event_peak(events, name, settings.hrf) for name in design.conditions},
        settings=settings,
        notes=(*notes, *_notes_on_permutation(plan, contrasts)),
    )


def _choose_contrasts(
    design: Design, events: Events, settings: Settings
) -> tuple[list[Contrast], list[Note]]:
    notes = [
        Note(f"Condition {name!r} was left out: it evokes no response during the steady volumes.")
        for name in events.names
        if name not in design.conditions
    ]
    if design.dof < MIN_DOF:
        volumes, conditions = design.responses.shape
        too_few = f"No activation maps: {volumes} steady volumes are too few for {conditions} conditions."
        return [], [*notes, Note(too_few)]
    planned, left_out = plan_contrasts(design.conditions, settings.contrasts)
    # Where none of the contrasts applies, they were meant for another task.
    notes += map(remark if len(left_out) == len(settings.contrasts) else Note, left_out)
    contrasts = []
    for contrast in planned:
        if is_estimable(design.responses, _weights(contrast, design), design.nuisance):
            contrasts.append(contrast)
            notes += _notes_on_precision(contrast, design)
        else:
            warn(
                notes,
                f"Contrast {contrast.name!r} was left out: the rest of the model cannot be told from it.",
            )
    if contrasts and not design.confound_names and settings.method != "none":
        warn(notes, "The model has no motion confounds: the run has too few volumes for them.")
    if contrasts and design.dof < LEAST_DOF_TO_COMBINE:
        warn(
            notes,
            f"The maps rest on only {design.dof} degrees of freedom, as in an aborted run. Where the subject has "
            "longer runs, this one is left out of the fixed effects and the group.",
        )
    return contrasts, notes


def _notes_on_precision(contrast: Contrast, design: Design) -> list[Note]:
    weights, constant = _weights(contrast, design), np.ones((len(design.drift), 1))
    alone = np.var(design.responses @ weights / (weights @ weights)) * len(constant)
    beside_others, filtered = (
        unexplained(design.responses, weights, each) for each in (constant, design.drift)
    )
    texts = []
    if (lost := 1 - filtered / beside_others) > MOST_LOST_TO_DRIFT:
        texts.append(
            f"The high-pass filter of {HIGH_PASS_PERIOD_S:g} s takes {lost:.0%} of the variance of contrast "
            f"{contrast.name!r}, whose conditions change too slowly. Its map may miss real activation."
        )
    if (lost := 1 - beside_others / alone) > MOST_LOST_TO_CONDITIONS:
        texts.append(
            f"The other conditions explain {lost:.0%} of contrast {contrast.name!r}, so its map is imprecise. If they "
            "fill the run, set one against another with --contrast, or remove the baseline's rows."
        )
    return list(map(Note, texts))


def _weights(contrast: Contrast, design: Design) -> np.ndarray:
    return np.array([contrast.weights.get(name, 0.0) for name in design.conditions])


def _make_plan(
    design: Design,
    contrasts: list[Contrast],
    sample: np.ndarray,
    outlier_share: np.ndarray,
    repetition_time_s: float,
    settings: Settings,
) -> _Plan:
    n_volumes = len(design.nuisance)
    weights = {contrast.label: _weights(contrast, design) for contrast in contrasts}
    permuted = tuple(
        label for label in weights if is_estimable(design.labels, weights[label], design.nuisance)
    )
    block = max(1, min(round(BLOCK_S / repetition_time_s), n_volumes // MIN_BLOCKS))
    rng = np.random.default_rng(settings.random_seed)
    orders = draw_orders(n_volumes, settings.permutations, rng, block)
    splits = {}
    if permuted and reliability.can_split(n_volumes, settings.permutations):
        labellings = [design.labels @ weights[label] for label in permuted]
        splits = dict(
            zip(permuted, reliability.draw_splits(labellings, settings.permutations, rng), strict=True)
        )
    scale = np.sqrt(noise.volume_variances(sample, design.columns, outlier_share))[:, None]
    autocorrelation = noise.Autocorrelation.learn(sample / scale, design.columns / scale)
    return _Plan(design, scale, autocorrelation, weights, permuted, orders, splits)


def _notes_on_permutation(plan: _Plan, contrasts: list[Contrast]) -> list[Note]:
    texts = [
        f"Contrast {contrast.name!r} has no permutation test: its events do not divide the volumes."
        for contrast in contrasts
        if contrast.label not in plan.permuted
    ]
    if plan.permuted and not plan.splits:
        volumes = reliability.SPLITS * reliability.MIN_SPLIT_VOLUMES
        texts.append(
            f"No reliability: it needs {volumes} steady volumes and {round(1 / ALPHA)} permutations."
        )
    return list(map(remark, texts))


def _fit_region(data: np.ndarray, plan: _Plan) -> dict[tuple[str, str], np.ndarray]:
    """Values (voxels,) by contrast label and kind."""
    design, scale = plan.design, plan.scale
    data, columns = data / scale, design.columns / scale
    rho = plan.autocorrelation.of_voxels(data)

    values = {}
    contrasts = np.pad(list(plan.weights.values()), ((0, 0), (0, design.nuisance.shape[1])))
    for label, effect, variance in zip(
        plan.weights, *fit_contrasts(data, columns, rho, contrasts), strict=True
    ):
        values[label, "effect"], values[label, "variance"] = effect, variance

    typical = plan.autocorrelation.typical
    data = noise.whiten(data, typical)
    labels, nuisance = (noise.whiten(part / scale, typical) for part in (design.labels, design.nuisance))
    for label in plan.permuted:
        tested, rest = partition(labels, plan.weights[label], nuisance)
        result = permutation_test(data, tested, plan.orders, rest)
        values[label, "t"], values[label, "p"] = result.t, result.p
        if label in plan.splits:
            cleaned = residuals(data, rest), residuals(tested, rest)
            values[label, "detections"] = reliability.count_detections(*cleaned, plan.splits[label])
    return {key: each.astype(np.float32) for key, each in values.items()}
