"""The audit, on simulated runs whose truth is known, and on corrections that were spoilt on purpose."""

import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

from hmt_bids.audit import run as audit_module
from hmt_bids.audit.estimate import Estimate, over_subjects
from hmt_bids.audit.stretches import Stretches
from hmt_bids.cli import app, evaluate
from hmt_bids.confounds.artifact import Artifact
from hmt_bids.evaluation.dataset import SubjectFiles, begin_dataset, write_raw
from hmt_bids.evaluation.head import coarse_head
from hmt_bids.evaluation.scenarios import TINY
from hmt_bids.evaluation.simulator import simulate
from hmt_bids.workflows import audit as workflow
from tests.datasets import add_run, contents, make_dataset, write
from tests.report.browser import look_at

QUICK = ("--nprocs", "1", "--quiet")


@pytest.fixture(scope="module")
def bids(tmp_path_factory):
    root = tmp_path_factory.mktemp("audit") / "bids"
    begin_dataset(root, "Two heads")
    for label, motion in (("moving", 0.7), ("still", 0.0)):
        scenario = replace(TINY, n_volumes=50, motion_scale=motion, noise=0.01)
        write_raw(SubjectFiles(root, label), simulate(coarse_head(), scenario, 3))
    return root


def audit(bids, out, *flags):
    code = evaluate.main(["audit", bids, out, *QUICK, *flags])
    return code, pd.read_csv(
        out / "audit.tsv", sep="\t", index_col="participant_id", keep_default_na=False, na_values="n/a"
    )


def test_a_moving_run_gains_a_still_one_little_and_stored_results_stay(bids, tmp_path, monkeypatch):
    assert app.main([bids, tmp_path, "participant", "--motion-only", *QUICK]) == 0
    before = contents(tmp_path)
    monkeypatch.setattr(workflow, "fit_run", None)  # the stored fits must serve
    code, table = audit(bids, tmp_path)
    assert code == 0 and contents(tmp_path) == before
    assert list(table.answer) == ["gains", "gains little"]
    assert table.tsnr_gain["sub-moving"] > 1.1 and table.tsnr_gain["sub-still"] == pytest.approx(1, abs=0.03)
    assert (table.least_trial_kept > 0.8).all() and (table.false_positive_rate < 0.01).all()

    for subject, row in table.iterrows():
        series, mask = (
            nib.load(next(tmp_path.glob(f"{subject}/func/*{end}.nii.gz"))) for end in ("bold", "mask")
        )
        sigmas = [*(6 / 2.355 / np.array(series.header.get_zooms()[:3])), 0]
        values = ndimage.gaussian_filter(series.get_fdata(), sigmas)[mask.get_fdata() > 0]
        assert row.tsnr == pytest.approx(np.median(values.mean(axis=1) / values.std(axis=1)), rel=0.02)

    page = look_at(tmp_path / "audit.html", 'return all("#answer p").map((p) => p.innerText)')
    assert len(page["answer"]) == 3 and f"{table.tsnr_gain.mean():.2f} (95% interval" in page["answer"][0]
    assert "fewer than 5 subjects" in page["summary"] and "canvas" not in page["tags"]
    assert str(bids.parent) not in (tmp_path / "audit.html").read_text()


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (lambda data: ndimage.gaussian_filter1d(data, 0.5, axis=3), "blurs in time"),
        (lambda data: 0.85 * data + 0.15 * data.mean(axis=3, keepdims=True), "takes signal"),
    ],
)
def test_a_correction_that_buys_its_tsnr_with_signal_fails(bids, tmp_path, monkeypatch, capsys, spoil, fault):
    def spoilt(fitted, raw, honest=audit_module.corrected_in_place):
        series = honest(fitted, raw)
        return replace(series, data=np.asfortranarray(spoil(series.data)))

    monkeypatch.setattr(audit_module, "corrected_in_place", spoilt)
    monkeypatch.setattr(workflow, "audit_page", lambda *_: "")
    ((_, row),) = audit(bids, tmp_path, "--participant-label", "still")[1].iterrows()
    assert row.tsnr_gain > 1.1 and row.answer == "fails" and fault in row.faults
    assert "fails this audit" in capsys.readouterr().out


def test_a_short_run_gets_no_answer_a_broken_one_is_named_and_an_earlier_audit_is_kept(tmp_path):
    bids, out = make_dataset(tmp_path / "bids"), tmp_path / "out"
    assert list(audit(bids, out)[1].answer) == ["unknown"]
    earlier, (fit,) = (out / "audit.tsv").read_bytes(), out.glob("fits/*/*")
    stored = fit.read_bytes()
    write(add_run(bids, "sub-02/func/sub-02_task-tap_bold.nii.gz"), b"")
    code, table = audit(bids, out, "--dummy-scans", "1")
    assert code == 65 and list(table.index) == ["sub-01"]
    page = (out / "audit.html").read_text()
    assert "too little data to judge" in page and "sub-02_task-tap" in page
    assert [path.read_bytes() for path in out.glob("derivatives/superseded/*/audit.tsv")] == [earlier]
    assert fit.read_bytes() == stored
    shutil.rmtree(out)
    assert evaluate.main(["audit", bids, out, "--method", "none"]) == 64 and not out.exists()


@given(st.integers(0, 1000), st.integers(5, 30))
def test_the_interval_over_subjects_is_students_in_the_logarithm(seed, count):
    values = np.random.default_rng(seed).uniform(1, 2, count)
    found = over_subjects([[Estimate(value, 0.0)] for value in values])
    half_width = stats.t.ppf(0.975, count - 1) * stats.sem(values)
    assert found.value == pytest.approx(values.mean())
    assert np.log(found.high / found.low) == pytest.approx(2 * half_width / values.mean())


@pytest.mark.parametrize("variance", [1.0, 3.0])
def test_repaired_volumes_are_scored_by_their_variance_and_borrowing_ones_apart(variance):
    steps_mm, borrowed = np.zeros((2, 200))
    steps_mm[10::10], borrowed[10::40] = 1.0, 0.5
    artifact = replace(Artifact.not_judged(200), borrowed=borrowed)
    signals = np.random.default_rng(0).normal(size=(200, 500))
    signals[10::10] *= np.sqrt(variance)
    signals[10::40] = 0
    stretches = Stretches.of(steps_mm, artifact, np.ones((200, 1)))
    found, floor = stretches.variance_over_calm(signals, stretches.repaired)
    assert (stretches.repaired.sum(), stretches.borrowing.sum()) == (14, 5)
    assert found.value == pytest.approx(variance, rel=0.07) and floor < 0.03
