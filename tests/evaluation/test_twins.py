"""The connectivity error against a still twin."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from hmt_bids.cli.evaluate import main
from hmt_bids.evaluation.dataset import write_dataset
from hmt_bids.evaluation.head import template_head
from hmt_bids.evaluation.scenarios import TINY
from hmt_bids.evaluation.simulator import simulate

RESTING = replace(
    TINY, motion="restless", n_volumes=50, readout_s=0.02, noise=0.01, networks=0.008, global_signal=0.003
)


@pytest.mark.slow
def test_the_recommended_confounds_come_closer_to_the_still_twin_than_the_usual_correction_does(tmp_path):
    head = template_head()
    moving, still = (simulate(head, replace(RESTING, motion_scale=scale), 4) for scale in (1, 0))
    everywhere = moving.network_maps[moving.brain][:, -1]
    assert np.sqrt(np.mean(everywhere**2)) == pytest.approx(0.003, rel=0.1) and everywhere.min() > 0
    write_dataset(tmp_path / "moving", [moving]), write_dataset(tmp_path / "still", [still])
    assert main(["connectivity", tmp_path / "moving", tmp_path / "moving", tmp_path / "out"]) == 65
    assert main(["connectivity", tmp_path / "moving", tmp_path / "still", tmp_path / "out"]) == 0
    table = pd.read_csv(tmp_path / "out/connectivity.tsv", sep="\t").set_index(["correction", "strategy"])
    ours = table.loc["hmt-refined", "recommended"]
    assert ours.connectivity_error < 0.8 * table.loc["one pose per volume"].connectivity_error.min()
    assert ours.volumes_kept >= 0.8 > table.loc["hmt-refined", "6 poses, censored"].volumes_kept
