"""Small, coarse studies on which to try the whole analysis. They come without their truth."""

import logging
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.cluster.vq import kmeans2

from hmt_bids.anatomy.template import standard_priors
from hmt_bids.bids.derivatives import writers
from hmt_bids.core.geometry import grid_points
from hmt_bids.core.images import Volume
from hmt_bids.core.settings import STANDARD_SPACE
from hmt_bids.evaluation.dataset import SubjectFiles, begin_dataset, write_raw
from hmt_bids.evaluation.head import coarse_head, reshaped
from hmt_bids.evaluation.networks import draw_networks
from hmt_bids.evaluation.scenarios import TINY
from hmt_bids.evaluation.simulator import ACTIVE_RADIUS_MM, active_centres, simulate

_LOG = logging.getLogger("hmt_bids")

_TRIAL = "A trial with two groups and two sessions, simulated by hmt-eval"
_COHORT = "Restless children at rest, simulated by hmt-eval"
_SCAN = replace(TINY, n_volumes=40, noise=0.01, motion_scale=0.5, t1w_voxel_mm=(3.0, 3.0, 3.0))
_REST = replace(_SCAN, motion="restless", n_volumes=120, activation=0.0, readout_s=0.02, networks=0.008)
_REGIONS = 20  # of each hemisphere
_BETWEEN_SUBJECTS, _BETWEEN_SESSIONS, _GROWTH = 0.15, 0.08, 1.0  # as shares of the usual response


def write_trial(root: Path, n_subjects: int, seed: int) -> None:
    """Even subjects are ``treated``, and after that their left hand area responds more. Odd ones get ``placebo``."""
    head, rng, labels = coarse_head(), np.random.default_rng(seed), _begin(root, _TRIAL, n_subjects)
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


def write_cohort(root: Path, n_subjects: int, seed: int) -> None:
    """All have the same resting networks, and the younger move more. An atlas goes with them."""
    head, rng, labels = coarse_head(), np.random.default_rng(seed), _begin(root, _COHORT, n_subjects)
    ages, networks = rng.integers(6, 13, n_subjects), draw_networks(head, _REST.networks, 0.0, rng)
    for label, age in zip(labels, ages, strict=True):
        own, scan = reshaped(head, int(rng.integers(2**31)))[0], replace(_REST, motion_scale=(14 - age) / 8)
        signals = replace(networks, phases=rng.uniform(0, 2 * np.pi, networks.phases.shape))
        write_raw(
            SubjectFiles(root, label, task="rest"),
            simulate(own, scan, int(rng.integers(2**31)), networks=signals),
        )
        _LOG.info("Simulated sub-%s", label)
    writers.write_table(
        root / "participants.tsv", {"participant_id": [f"sub-{each}" for each in labels], "age": ages}
    )
    _write_atlas(root / "sourcedata" / "parcels.nii.gz")


def _begin(root: Path, name: str, n_subjects: int) -> list[str]:
    """The subjects' labels. A study of this name that was simulated before is replaced."""
    begin_dataset(root, name)
    for earlier in root.glob("sub-*/"):
        shutil.rmtree(earlier)
    return [f"{n + 1:02d}" for n in range(n_subjects)]


def _write_atlas(path: Path) -> None:
    """Compact parcels of the gray matter, from back to front in the left hemisphere and then in the right."""
    gray = standard_priors()[0]
    points = grid_points(gray.data.shape, gray.affine)[gray.data > 0.4]
    folded = np.c_[np.abs(points[:, 0]), points[:, 1:]]
    centres, nearest = kmeans2(
        folded, folded[np.linspace(0, len(folded) - 1, _REGIONS, dtype=int)], minit="matrix"
    )
    labels = np.zeros(gray.data.shape, np.uint8)
    labels[gray.data > 0.4] = 1 + centres[:, 1].argsort().argsort()[nearest] + _REGIONS * (points[:, 0] > 0)
    writers.write_volume(path, Volume(labels, gray.affine), space=STANDARD_SPACE)
    names = [f"{side}{n + 1:02d}" for side in "LR" for n in range(_REGIONS)]
    writers.write_table(path.with_name("parcels.tsv"), {"index": range(1, len(names) + 1), "name": names})
