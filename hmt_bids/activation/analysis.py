"""All the statistics of one run: the GLM, the permutation test and its reliability."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from hmt_bids.activation import noise, reliability
from hmt_bids.activation.choice import choose_contrasts, weights_of
from hmt_bids.activation.contrasts import Contrast
from hmt_bids.activation.design import Design, build_design, event_peak, is_estimable, partition
from hmt_bids.activation.events import Events
from hmt_bids.activation.glm import Estimates, estimate
from hmt_bids.activation.maps import ContrastMaps, PermutationMaps
from hmt_bids.activation.permutation import ALPHA, draw_orders, permutation_test
from hmt_bids.activation.regions import percent_signal, split_brain
from hmt_bids.activation.reliability import Reliability, Split
from hmt_bids.activation.shrinkage import independent_beside, shrunk_contrasts
from hmt_bids.confounds.artifact import Artifact
from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.images import Volume
from hmt_bids.core.notes import Note, remark, warn
from hmt_bids.core.settings import Settings
from hmt_bids.numerics.linalg import residuals
from hmt_bids.numerics.threads import FEW_THREADS, in_threads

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
    volume_weights: np.ndarray | None = None  # (volumes,): 1 is full weight, and 0 is left out
    design: Design | None = None
    event_peaks: dict[str, float] = field(default_factory=dict)  # by condition
    modulated: bool = False
    settings: Settings = field(default_factory=Settings)
    notes: tuple[Note, ...] = ()


@dataclass(frozen=True, eq=False)
class _Plan:
    """What all regions share."""

    design: Design
    columns: np.ndarray  # (kept volumes, n), weighted: responses, fixed nuisance and motion
    combinations: np.ndarray  # of their coefficients: the contrasts, then each motion column's own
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
    artifact: Artifact,
    settings: Settings,
) -> RunActivation:
    """Statistics of a corrected series (i, j, k, volume) within the mask. Its notes say what was left out."""
    if not events.names:
        return RunActivation(notes=(Note("No activation maps: the run has no events."),))
    design = build_design(events, acquisition, dummy_scans, artifact, settings)
    contrasts, notes = choose_contrasts(design, events, settings)
    if not contrasts:
        return RunActivation(notes=tuple(notes))
    if artifact.courses.size and not design.motion.size:
        warn(notes, "The model has no motion confounds: the run has too few volumes for them.")
    steady = corrected[..., dummy_scans:]
    regions = split_brain(mask, steady.shape[3])
    read = partial(percent_signal, steady, mask, fwhm_mm=settings.smoothing_fwhm)
    step = max(1, sum(map(len, regions)) // NOISE_SAMPLE)
    sample = np.hstack(in_threads(lambda voxels: read(voxels[::step]), regions, FEW_THREADS))
    plan = _make_plan(design, contrasts, design.weighted(sample), acquisition.repetition_time_s, settings)
    fits = in_threads(lambda voxels: _fit_region(design.weighted(read(voxels)), plan), regions, FEW_THREADS)
    voxels = np.concatenate(regions)
    estimates = Estimates.joined([each for each, _ in fits])
    effects, variances = shrunk_contrasts(estimates, len(contrasts), design.dof, mask, voxels)

    def gathered(label: str, kind: str) -> np.ndarray:
        return np.concatenate([values.pop((label, kind)) for _, values in fits])

    def image(values: np.ndarray, outside: float = 0.0) -> np.ndarray:
        result = np.full(mask.data.shape, outside, dtype=np.float32, order="F")
        result[*voxels.T] = values
        return result

    return RunActivation(
        maps={
            contrast.label: ContrastMaps(contrast, image(effect), image(variance), design.dof)
            for contrast, effect, variance in zip(contrasts, effects, variances, strict=True)
        },
        permutation={
            label: PermutationMaps(image(gathered(label, "t")), image(gathered(label, "p"), 1.0))
            for label in plan.permuted
        },
        reliability={
            label: reliability.fit_mixture(gathered(label, "detections").astype(int)) for label in plan.splits
        },
        volume_weights=np.pad(design.weights, (dummy_scans, 0)),
        design=design,
        modulated=events.modulation is not None,
        event_peaks={name: event_peak(events, name, settings.hrf) for name in design.conditions},
        settings=settings,
        notes=(*notes, *_notes_on_permutation(plan, contrasts)),
    )


def _make_plan(
    design: Design,
    contrasts: list[Contrast],
    sample: np.ndarray,
    repetition_time_s: float,
    settings: Settings,
) -> _Plan:
    n_volumes = len(design.kept)
    weights = {contrast.label: weights_of(contrast, design) for contrast in contrasts}
    labels = design.weighted(design.labels)
    permuted = tuple(label for label in weights if is_estimable(labels, weights[label], design.nuisance))
    block = max(1, min(round(BLOCK_S / repetition_time_s), n_volumes // MIN_BLOCKS))
    rng = np.random.default_rng(settings.random_seed)
    orders = draw_orders(n_volumes, settings.permutations, rng, block)
    splits = {}
    if permuted and reliability.can_split(n_volumes, settings.permutations):
        labellings = [design.labels[design.kept] @ weights[label] for label in permuted]
        splits = dict(
            zip(permuted, reliability.draw_splits(labellings, settings.permutations, rng), strict=True)
        )
    autocorrelation = noise.Autocorrelation.learn(sample, design.columns, design.kept)
    fixed = design.weighted(np.hstack([design.responses, design.fixed]))
    motion = independent_beside(design.weighted(design.motion), fixed, autocorrelation)
    columns = np.hstack([fixed, motion])
    of_contrasts = np.pad(list(weights.values()), ((0, 0), (0, columns.shape[1] - len(design.conditions))))
    combinations = np.vstack([of_contrasts, np.eye(columns.shape[1])[fixed.shape[1] :]])
    return _Plan(design, columns, combinations, autocorrelation, weights, permuted, orders, splits)


def _notes_on_permutation(plan: _Plan, contrasts: list[Contrast]) -> list[Note]:
    texts = [
        f"Contrast {contrast.name!r} has no permutation test: its events do not divide the volumes."
        for contrast in contrasts
        if contrast.label not in plan.permuted
    ]
    if plan.permuted and not plan.splits:
        volumes = reliability.SPLITS * reliability.MIN_SPLIT_VOLUMES
        texts.append(
            f"No reliability: it needs {volumes} usable volumes and {round(1 / ALPHA)} permutations."
        )
    return list(map(remark, texts))


def _fit_region(data: np.ndarray, plan: _Plan) -> tuple[Estimates, dict[tuple[str, str], np.ndarray]]:
    """Of weighted data: the GLM's estimates, and the permutation test's values (voxels,) by label and kind."""
    design = plan.design
    rho = plan.autocorrelation.of_voxels(data)
    estimates = estimate(data, plan.columns, rho, design.kept, plan.combinations, design.dof)

    whiten = partial(noise.whiten, rho=plan.autocorrelation.typical, kept=design.kept)
    data = whiten(data)
    labels = whiten(design.weighted(design.labels))
    nuisance = whiten(design.nuisance)
    values = {}
    for label in plan.permuted:
        tested, rest = partition(labels, plan.weights[label], nuisance)
        result = permutation_test(data, tested, plan.orders, rest)
        values[label, "t"], values[label, "p"] = result.t, result.p
        if label in plan.splits:
            cleaned = residuals(data, rest), residuals(tested, rest)
            values[label, "detections"] = reliability.count_detections(*cleaned, plan.splits[label])
    return estimates, {key: each.astype(np.float32) for key, each in values.items()}
