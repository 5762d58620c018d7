"""A simulated trial: two groups, scanned before and after, in one of which the left hand area's response grows."""

import logging
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np

from hmt_bids.bids.derivatives import writers
from hmt_bids.core.geometry import grid_points
from hmt_bids.evaluation.dataset import SubjectFiles, begin_dataset, write_raw
from hmt_bids.evaluation.head import coarse_head, reshaped
from hmt_bids.evaluation.scenarios import TINY
from hmt_bids.evaluation.simulator import ACTIVE_RADIUS_MM, active_centres, simulate

_LOG = logging.getLogger("hmt_bids")

_NAME = "A trial with two groups and two sessions, simulated by hmt-eval"
_SCAN = replace(TINY, n_volumes=40, noise=0.01, motion_scale=0.5, t1w_voxel_mm=(3.0, 3.0, 3.0))
_BETWEEN_SUBJECTS, _BETWEEN_SESSIONS, _GROWTH = 0.15, 0.08, 1.0  # as shares of the usual response


def write_trial(root: Path, n_subjects: int, seed: int) -> None:
    """Even subjects are ``treated``, and odd ones ``placebo``. It replaces a trial that was simulated before."""
    begin_dataset(root, _NAME)
    for earlier in root.glob("sub-*/"):
        shutil.rmtree(earlier)
    head, rng, labels = (
        coarse_head(),
        np.random.default_rng(seed),
        [f"{n + 1:02d}" for n in range(n_subjects)],
    )
    groups = np.resize(["placebo", "treated"], n_subjects)
    for label, group in zip(labels, groups, strict=True):
        own, to_original = reshaped(head, int(rng.integers(2**31)))
        points = to_original(grid_points(own.brain.data.shape, own.brain.affine))
        sites = np.linalg.norm(points[..., None, :] - active_centres(head), axis=-1) < ACTIVE_RADIUS_MM
        usual = rng.normal(1, _BETWEEN_SUBJECTS, sites.shape[-1])
        for session in ("post", "pre"):
            sizes = rng.normal(usual, _BETWEEN_SESSIONS)
            sizes[0] += _GROWTH * (group == "treated" and session == "post")
            write_raw(
                SubjectFiles(root, label, session),
                simulate(own, _SCAN, int(rng.integers(2**31)), sites @ sizes),
            )
        _LOG.info("Simulated sub-%s", label)
    table: dict[str, list[str] | np.ndarray] = {
        "participant_id": [f"sub-{each}" for each in labels],
        "group": groups,
        "age": rng.integers(20, 70, n_subjects),
    }
    writers.write_table(root / "participants.tsv", table)
