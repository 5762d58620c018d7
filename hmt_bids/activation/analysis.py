"""All the statistics of one run: the GLM, the permutation test and its reliability."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from hmt_bids.activation import noise, reliability
from hmt_bids.activation.choice import judge_contrast, judge_design, note_on_jump, weights_of
from hmt_bids.activation.contrasts import Contrast
from hmt_bids.activation.design import (
    Design,
    build_design,
    frame_times,
    is_estimable,
    partition,
    shifted_responses,
)
from hmt_bids.activation.events import Events
from hmt_bids.activation.glm import Estimates
from hmt_bids.activation.linear_model import LinearModel
from hmt_bids.activation.maps import ContrastMaps, PermutationMaps
from hmt_bids.activation.permutation import ALPHA, draw_orders, permutation_test
from hmt_bids.activation.regions import percent_signal, split_brain
from hmt_bids.activation.reliability import Reliability, Split
from hmt_bids.activation.shrinkage import shrunk_contrasts
from hmt_bids.activation.timing_jump import find_jump
from hmt_bids.activation.trials import TrialModel
from hmt_bids.confounds.artifact import Artifact
from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.images import Volume
from hmt_bids.core.notes import Code, Note, remark, warn
from hmt_bids.core.settings import Settings
from hmt_bids.numerics.linalg import orthonormal_basis, residuals
from hmt_bids.numerics.threads import FEW_THREADS, in_threads

#: The noise is learnt from about this many voxels, spread over the brain. A long run needs fewer.
NOISE_SAMPLE, _SAMPLED_VALUES = 4000, 6_000_000

#: Volumes are permuted in blocks of this length, which keeps the correlation that whitening leaves.
BLOCK_S = 8.0
MIN_BLOCKS = 16
#: Of the permutation test's labels to the response. Below it, they hold under half of its variance.
LEAST_LIKENESS = 0.5**0.5


@dataclass(frozen=True, eq=False)
class RunActivation:
    """Results by contrast label, on the series' grid. All are empty where the run allows no model."""

    maps: dict[str, ContrastMaps] = field(default_factory=dict)
    permutation: dict[str, PermutationMaps] = field(default_factory=dict)
    reliability: dict[str, Reliability] = field(default_factory=dict)
    design: Design | None = None
    trials: TrialModel | None = None
    trial_effects: np.ndarray | None = None  # (trials, i, j, k)
    notes: tuple[Note, ...] = ()  # on the model
    contrast_notes: dict[str, list[Note]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class _Plan:
    """What all regions share."""

    model: LinearModel
    #: For each label that gets a permutation test: its whitened labels, and a basis of the rest of the model.
    permuted: dict[str, tuple[np.ndarray, np.ndarray]]
    orders: np.ndarray
    splits: dict[str, list[Split]]


def analyse_run(
    corrected: np.ndarray,
    mask: Volume,
    acquisition: Acquisition,
    dummy_scans: int,
    events: Events,
    contrasts: Sequence[Contrast],
    artifact: Artifact,
    settings: Settings,
    is_included: bool = False,
) -> RunActivation:
    """Statistics of a corrected series (i, j, k, volume) within the mask. Its notes say what was left out.

    A run that ``is_included`` gets its maps even if its response contradicts its events.
    """
    design = build_design(events, acquisition, dummy_scans, artifact, settings)
    can_be_fitted, notes = judge_design(design, events)
    if not can_be_fitted:
        return RunActivation(notes=tuple(notes))
    if artifact.courses.size and not design.motion.size:
        warn(
            notes,
            Code.NO_MOTION_CONFOUNDS,
            "The model has no motion confounds: the run has too few volumes for them.",
        )
    steady = corrected[..., dummy_scans:]
    regions = split_brain(mask, steady.shape[3])
    read = partial(percent_signal, steady, mask, fwhm_mm=settings.smoothing_fwhm)
    step = max(1, sum(map(len, regions)) // min(NOISE_SAMPLE, _SAMPLED_VALUES // steady.shape[3]))
    sample = design.weighted(np.hstack(in_threads(lambda voxels: read(voxels[::step]), regions, FEW_THREADS)))
    times_s = frame_times(acquisition, settings)[dummy_scans:]
    if jump := find_jump(
        sample, design, partial(shifted_responses, events, design.conditions, times_s, settings.hrf)
    ):
        notes.append(note_on_jump(jump, times_s, is_included))
        if not is_included:
            return RunActivation(design=design, notes=tuple(notes))

    trials = trial_effects = None
    if settings.beta_series:
        rho = noise.Autocorrelation.learn(sample, design.columns, design.kept).typical
        trials = TrialModel.of(events, design, times_s, settings.hrf, rho)
        trial_effects = np.zeros((len(events.conditions), *mask.data.shape), np.float32)
        for voxels in regions:
            trial_effects[:, *voxels.T] = trials.effects(design.weighted(read(voxels)), design.kept)
    without_maps = RunActivation(
        design=design, trials=trials, trial_effects=trial_effects, notes=tuple(notes)
    )

    judged = {contrast.label: judge_contrast(contrast, design, events) for contrast in contrasts}
    contrast_notes = {label: own for label, (_, own) in judged.items()}
    contrasts = [contrast for contrast in contrasts if judged[contrast.label][0]]
    if not contrasts:
        return replace(without_maps, contrast_notes=contrast_notes)
    plan = _make_plan(design, contrasts, sample, acquisition.repetition_time_s, settings)
    fits = in_threads(lambda voxels: _fit_region(design.weighted(read(voxels)), plan), regions, FEW_THREADS)
    voxels = np.concatenate(regions)
    estimates = Estimates.joined([each for each, _ in fits])
    effects, variances = shrunk_contrasts(estimates, len(contrasts), design.dof, mask, voxels)

    for contrast in contrasts:
        contrast_notes[contrast.label] += _notes_on_permutation(plan, contrast)

    def gathered(label: str, kind: str) -> np.ndarray:
        return np.concatenate([values.pop((label, kind)) for _, values in fits])

    def image(values: np.ndarray, outside: float = 0.0) -> np.ndarray:
        result = np.full(mask.data.shape, outside, dtype=np.float32, order="F")
        result[*voxels.T] = values
        return result

    return replace(
        without_maps,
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
        contrast_notes=contrast_notes,
    )


def _make_plan(
    design: Design,
    contrasts: Sequence[Contrast],
    sample: np.ndarray,
    repetition_time_s: float,
    settings: Settings,
) -> _Plan:
    n_volumes = len(design.kept)
    weights = {contrast.label: weights_of(contrast, design) for contrast in contrasts}
    permuted = tuple(label for label in weights if _suits_permutation(design, weights[label]))
    block = max(1, min(round(BLOCK_S / repetition_time_s), n_volumes // MIN_BLOCKS))
    rng = np.random.default_rng(settings.random_seed)
    orders = draw_orders(n_volumes, settings.permutations, rng, block)
    splits = {}
    if permuted and reliability.can_split(n_volumes, settings.permutations):
        labellings = [design.labels[design.kept] @ weights[label] for label in permuted]
        splits = dict(
            zip(permuted, reliability.draw_splits(labellings, settings.permutations, rng), strict=True)
        )
    model = LinearModel.of(design, list(weights.values()), sample)
    whiten = partial(noise.whiten, rho=model.autocorrelation.typical, kept=design.kept)
    labels, nuisance = whiten(design.weighted(design.labels)), whiten(design.nuisance)
    return _Plan(
        model, {label: partition(labels, weights[label], nuisance) for label in permuted}, orders, splits
    )


def _suits_permutation(design: Design, weights: np.ndarray) -> bool:
    """The test sets labelled volumes against the others, which stands for the response only in a block design."""
    labels, responses = design.weighted(design.labels), design.weighted(design.responses)
    if not is_estimable(labels, weights, design.nuisance):
        return False
    columns = [
        residuals(*partition(each, weights, orthonormal_basis(design.weighted(design.drift))))
        for each in (labels, responses)
    ]
    return bool(np.corrcoef(columns)[0, 1] > LEAST_LIKENESS)


def _notes_on_permutation(plan: _Plan, contrast: Contrast) -> list[Note]:
    if contrast.label not in plan.permuted:
        text = (
            "The permutation test suits only blocks, so contrasts of brief events have the GLM's maps alone."
        )
        return [remark(Code.NO_PERMUTATION_TEST, text)]
    if not plan.splits:
        volumes = reliability.SPLITS * reliability.MIN_SPLIT_VOLUMES
        text = f"No reliability: it needs {volumes} usable volumes and {round(1 / ALPHA)} permutations."
        return [remark(Code.NO_RELIABILITY, text)]
    return []


def _fit_region(data: np.ndarray, plan: _Plan) -> tuple[Estimates, dict[tuple[str, str], np.ndarray]]:
    """Of weighted data: the GLM's estimates, and the permutation test's values (voxels,) by label and kind."""
    estimates = plan.model.estimate(data)
    data = noise.whiten(data, plan.model.autocorrelation.typical, plan.model.design.kept)
    values = {}
    for label, (tested, rest) in plan.permuted.items():
        result = permutation_test(data, tested, plan.orders, rest)
        values[label, "t"], values[label, "p"] = result.t, result.p
        if label in plan.splits:
            cleaned = residuals(data, rest), residuals(tested, rest)
            values[label, "detections"] = reliability.count_detections(*cleaned, plan.splits[label])
    return estimates, {key: each.astype(np.float32) for key, each in values.items()}
