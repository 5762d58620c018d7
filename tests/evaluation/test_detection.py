import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from hmt_bids.evaluation.compare import as_markdown
from hmt_bids.evaluation.detection import roc_curve


def test_the_area_ranks_by_p_and_breaks_ties_by_t():
    rng = np.random.default_rng(0)
    active = rng.random(500) < 0.2
    t = np.round(rng.normal(size=500) + 2 * active, 1)
    p = np.maximum(np.round(np.exp(-np.abs(t) + rng.normal(0, 0.3, 500)), 1), 0.2)
    assert roc_curve(p, t, active).area == pytest.approx(roc_auc_score(active, -1000 * p + np.abs(t)))


def test_a_test_that_cannot_tell_voxels_apart_has_half_the_area():
    assert roc_curve(np.ones(10), np.zeros(10), np.arange(10) < 3).area == 0.5


def test_tables_print_three_decimals_and_missing_values():
    assert as_markdown({"method": ["truth", "v2v"], "auc": [0.99951, np.nan]}).splitlines() == [
        "| method | auc   |",
        "| ------ | ----- |",
        "| truth  | 1.000 |",
        "| v2v    | n/a   |",
    ]
