"""Modulators and effects of single trials, against planted responses and plain least squares."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import compute_regressor
from scipy import linalg

from hmt_bids.activation.design import build_design, frame_times
from hmt_bids.activation.events import Events
from hmt_bids.activation.trials import TrialModel
from hmt_bids.cli.app import main
from hmt_bids.confounds.artifact import Artifact
from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.settings import Settings
from tests.datasets import SHAPE, contents, make_dataset, phantom, write

VOLUMES, TRIALS = 130, 30
RNG = np.random.default_rng(0)
ONSETS, KINDS = 4 + np.cumsum(RNG.uniform(5, 10, TRIALS)).round(1), ("a", "b") * (TRIALS // 2)
RESPONSE_TIMES = RNG.uniform(0.4, 1.2, TRIALS).round(2) + 0.3 * (np.array(KINDS) == "b")
ACTIVE = np.s_[7:13, 9:15, 4:8]


def responses(times_s):
    """(times, trials), of events of 0.5 s, each with a peak of 1."""
    grid = np.arange(0, 2 * VOLUMES + 40, 0.1)
    columns = [
        compute_regressor(np.array([[onset], [0.5], [1]]), "spm", grid, oversampling=5)[0][:, 0]
        for onset in ONSETS
    ]
    return np.column_stack([np.interp(times_s, grid, each / each.max()) for each in columns])


def events_file(**columns):
    table = pd.DataFrame({"onset": ONSETS, "duration": 0.5, "trial_type": KINDS, **columns})
    return table.to_csv(sep="\t", index=False, na_rep="n/a")


def test_each_trials_effect_is_that_of_its_own_model_by_generalised_least_squares():
    events, settings = Events(ONSETS, np.full(TRIALS, 0.5), KINDS), Settings()
    acquisition = Acquisition(np.zeros(3), 2.0 * np.arange(VOLUMES), 2.0)
    times_s, rng = frame_times(acquisition, settings), np.random.default_rng(1)
    censored = np.abs(times_s - ONSETS[10] - 5) < 3
    artifact = replace(Artifact.not_judged(VOLUMES), weights=rng.uniform(0.5, 1, VOLUMES) * ~censored)
    design = build_design(events, acquisition, 0, artifact, settings)
    model, data = TrialModel.of(events, design, times_s, "spm", 0.3), rng.normal(size=(VOLUMES, 4))
    found = model.effects(design.weighted(data), design.kept) * model.peaks[:, None]

    sds, kept, own = design.weights[design.kept] ** -0.5, design.kept, responses(times_s)
    root = linalg.cholesky(0.3 ** np.abs(kept[:, None] - kept) * np.outer(sds, sds), lower=True)
    for trial in (0, 9, 17):
        others = [
            own[:, (np.array(KINDS) == kind) & (np.arange(TRIALS) != trial)].sum(axis=1) for kind in "ab"
        ]
        columns = np.column_stack([own[:, trial], *others, design.drift])[kept]
        expected = np.linalg.lstsq(np.linalg.solve(root, columns), np.linalg.solve(root, data[kept]))[0][0]
        np.testing.assert_allclose(found[trial], expected, atol=0.03)
    assert np.flatnonzero(model.lost > 1 / 3).tolist() == [10]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The responses are 1% and 2%, and grow by 1.5% for each second of response time. One trial's volumes are empty."""
    is_b = np.array(KINDS) == "b"
    centred = RESPONSE_TIMES - np.where(is_b, RESPONSE_TIMES[is_b].mean(), RESPONSE_TIMES[~is_b].mean())
    heights, times_s = 1 + is_b + 1.5 * centred, 2.0 * np.arange(VOLUMES) + 1
    data = phantom()[..., None] * np.ones(VOLUMES)
    data[ACTIVE] *= 1 + responses(times_s) @ heights / 100
    data = np.abs(data + np.random.default_rng(2).normal(0, 3, (*SHAPE, VOLUMES))).astype(np.float32)
    data[..., np.abs(times_s - ONSETS[20] - 5) < 3] = 0
    events = events_file(response_time=RESPONSE_TIMES, same=3)
    root = make_dataset(
        tmp_path_factory.mktemp("trials"), image=data, sidecar={"RepetitionTime": 2}, events=events
    )
    command = [
        root,
        root / "out",
        "participant",
        "--method",
        "none",
        "--smoothing-fwhm",
        "0",
        "--nprocs",
        "1",
    ]
    assert main([*command, "--modulators", "response_time", "--beta-series"]) == 0
    return command, root / "out/sub-01/func/sub-01_task-tap", heights


@pytest.mark.parametrize(("label", "planted"), [("a", 1), ("b", 2), ("responseTime", 1.5)])
def test_planted_responses_and_a_slope_come_back_in_percent(study, label, planted):
    start = study[1].with_name(f"{study[1].name}_contrast-{label}_stat-effect_statmap")
    factor = json.loads(start.with_suffix(".json").read_text())["PercentSignalChangeFactor"]
    assert factor * nib.load(f"{start}.nii.gz").get_fdata()[ACTIVE].mean() == pytest.approx(planted, rel=0.05)


def test_the_trials_have_their_own_heights_and_a_lost_one_is_marked(study):
    _, stem, heights = study
    table = pd.read_csv(f"{stem}_desc-trials_events.tsv", sep="\t")
    effects = (
        nib.load(f"{stem}_desc-trials_stat-effect_statmap.nii.gz").get_fdata()[ACTIVE].mean(axis=(0, 1, 2))
    )
    assert table.censored.to_numpy().nonzero()[0].tolist() == [20] and table.trial_type.tolist() == list(
        KINDS
    )
    errors = (effects * table.percent_signal_change_factor - heights)[table.censored == 0]
    assert abs(errors.mean()) < 0.1 and errors.std() < 0.2


def test_rapid_events_get_no_permutation_maps_and_a_reason(study):
    quality = json.loads(study[1].with_name(f"{study[1].name}_desc-quality_metrics.json").read_text())
    assert not list(study[1].parent.glob("*desc-permutation*")) and "suits only blocks" in str(
        quality["warnings"]
    )


@pytest.mark.parametrize(
    ("column", "code", "words"), [("rt", 64, "no selected run has"), ("same", 65, "is constant")]
)
def test_a_missing_or_constant_column_is_refused_and_nothing_is_overwritten(
    study, capsys, column, code, words
):
    before = contents(study[0][1])
    assert main([*study[0], "--modulators", column]) == code and words in capsys.readouterr().err
    assert contents(study[0][1]) == before


def test_the_group_notices_that_a_modulator_was_corrected(study, capsys):
    root = study[0][0]
    path = root / "sub-01/func/sub-01_task-tap_events.tsv"
    before = path.read_text()
    write(path, events_file(response_time=RESPONSE_TIMES[::-1], same=3))
    code = main([root, root / "out", "group", "--dry-run"])
    write(path, before)
    assert code == 65 and "column response_time changed" in capsys.readouterr().err
