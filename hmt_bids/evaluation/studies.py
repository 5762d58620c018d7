"""Small, coarse studies on which to try the whole analysis. They come without their truth."""

import logging
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy.cluster.vq import kmeans2

from hmt_bids.anatomy.template import standard_priors
from hmt_bids.bids.derivatives import writers
from hmt_bids.core.geometry import grid_points
from hmt_bids.core.images import Volume
from hmt_bids.core.settings import STANDARD_SPACE
from hmt_bids.evaluation.dataset import SubjectFiles, begin_dataset, write_raw
from hmt_bids.evaluation.head import Head, coarse_head, reshaped
from hmt_bids.evaluation.networks import Networks, draw_networks
from hmt_bids.evaluation.scenarios import TINY
from hmt_bids.evaluation.simulator import ACTIVE_RADIUS_MM, active_centres, haemodynamic_response, simulate

_LOG = logging.getLogger("hmt_bids")

_TRIAL = "A trial with two groups and two sessions, simulated by hmt-eval"
_COHORT = "Restless children at rest, simulated by hmt-eval"
_SCAN = replace(TINY, n_volumes=40, noise=0.01, motion_scale=0.5, t1w_voxel_mm=(3.0, 3.0, 3.0))
_REST = replace(_SCAN, motion="restless", n_volumes=120, activation=0.0, readout_s=0.02, networks=0.008)
_REGIONS = 20  # of each hemisphere
_BETWEEN_SUBJECTS, _BETWEEN_SESSIONS, _GROWTH = 0.15, 0.08, 1.0  # as shares of the usual response

_STROOP = "A Stroop task, simulated by hmt-eval"
_RAPID = replace(_SCAN, n_volumes=100, activation=0.01)
_TRIAL_S, _PERCENT_PER_SECOND = 0.5, 2.0
_SITES = ("left_hand", "right_hand", "medial_frontal", "occipital")
_SILENT_SITE_MM = (50.0, -20.0, -10.0)


@dataclass(frozen=True)
class Children:
    group: str
    motion: float
    first_network: float  # its amplitude, as a share of the usual one


_CHILDREN = (Children("control", 0.4, 1.0), Children("patient", 1.0, 0.2))


def write_trial(root: Path, n_subjects: int, seed: int) -> None:
    """Even subjects are ``treated``, and after that their left hand area responds more. Odd ones get ``placebo``."""
    head, rng, labels = coarse_head(), np.random.default_rng(seed), _begin(root, _TRIAL, n_subjects)
    groups = np.resize(["placebo", "treated"], n_subjects)
    for label, group in zip(labels, groups, strict=True):
        own, sites = _with_sites(head, rng)
        usual = rng.normal(1, _BETWEEN_SUBJECTS, len(_SITES))
        for session in ("post", "pre"):
            sizes = rng.normal(usual, _BETWEEN_SESSIONS, len(_SITES))
            sizes[0] += _GROWTH * (group == "treated" and session == "post")
            write_raw(
                SubjectFiles(root, label, session),
                simulate(own, _SCAN, int(rng.integers(2**31)), sites @ sizes),
            )
        _LOG.info("Simulated sub-%s", label)
    _write_participants(root, labels, group=groups, age=rng.integers(20, 70, n_subjects))


def write_cohort(root: Path, n_subjects: int, seed: int, kinds: Sequence[Children] = _CHILDREN) -> Networks:
    """The kinds of children take turns, and the younger move more. An atlas goes with them.

    Returns the networks that they share.
    """
    head, rng, labels = coarse_head(), np.random.default_rng(seed), _begin(root, _COHORT, n_subjects)
    ages = rng.integers(6, 13, n_subjects)
    networks = draw_networks(head, _REST.networks, 0.0, rng)
    own_kinds = [kinds[number % len(kinds)] for number in range(n_subjects)]
    for label, age, kind in zip(labels, ages, own_kinds, strict=True):
        own, _ = reshaped(head, int(rng.integers(2**31)))
        scan = replace(_REST, motion_scale=kind.motion * (14 - age) / 8)
        maps = networks.maps.copy()
        maps[..., 0] *= kind.first_network
        signals = replace(networks, maps=maps, phases=rng.uniform(0, 2 * np.pi, networks.phases.shape))
        write_raw(
            SubjectFiles(root, label, task="rest"),
            simulate(own, scan, int(rng.integers(2**31)), networks=signals),
        )
        _LOG.info("Simulated sub-%s", label)
    _write_participants(root, labels, group=np.array([kind.group for kind in own_kinds]), age=ages)
    _write_atlas(root / "sourcedata" / "parcels.nii.gz")
    return networks


def write_stroop(root: Path, n_subjects: int, seed: int) -> None:
    """Rapid trials of two kinds, each with a response time. The slower the answer, the larger the response."""
    head, rng, labels = coarse_head(), np.random.default_rng(seed), _begin(root, _STROOP, n_subjects)
    for label in labels:
        own, sites = _with_sites(head, rng)
        events, sizes = _stroop_trials(rng)
        task = partial(_response_to_trials, events["onset"], sizes)
        active = sites @ rng.normal(1, _BETWEEN_SUBJECTS, sites.shape[-1])
        files = SubjectFiles(root, label, task="stroop")
        write_raw(files, simulate(own, _RAPID, int(rng.integers(2**31)), active, task=task))
        writers.write_table(files.events, events)
        _LOG.info("Simulated sub-%s", label)
    _write_participants(root, labels)
    _write_sites(root / "sourcedata" / "sites.nii.gz", head)


def _stroop_trials(rng: np.random.Generator) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The table of events, and the peak of each one's response, in percent."""
    end_s = _RAPID.n_volumes * _RAPID.repetition_time_s - 10
    onsets_s = np.cumsum(3 + rng.exponential(3, int(end_s))).round(1)
    onsets_s = onsets_s[onsets_s < end_s]
    is_incongruent = rng.permutation(len(onsets_s)) % 2 == 1
    slowness_s = rng.normal(0, 0.15, len(onsets_s)).round(3)
    events = {
        "onset": onsets_s,
        "duration": np.full(len(onsets_s), _TRIAL_S),
        "trial_type": np.where(is_incongruent, "incongruent", "congruent"),
        "response_time": np.where(is_incongruent, 0.8, 0.7) + slowness_s,
    }
    return events, np.where(is_incongruent, 2.0, 1.0) + _PERCENT_PER_SECOND * slowness_s


def _response_to_trials(onsets_s: np.ndarray, peaks: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    usual_peak = haemodynamic_response(np.arange(0, 10, 0.05), _TRIAL_S).max()
    return haemodynamic_response(times_s[..., None] - onsets_s, _TRIAL_S) @ peaks / usual_peak


def _with_sites(head: Head, rng: np.random.Generator) -> tuple[Head, np.ndarray]:
    """A head of another shape, and on its grid the masks (i, j, k, site) of the balls that respond."""
    own, to_original = reshaped(head, int(rng.integers(2**31)))
    points = to_original(grid_points(own.brain.data.shape, own.brain.affine))
    return own, np.linalg.norm(points[..., None, :] - active_centres(head), axis=-1) < ACTIVE_RADIUS_MM


def _write_participants(root: Path, labels: list[str], **columns: np.ndarray) -> None:
    names = np.array([f"sub-{each}" for each in labels])
    writers.write_table(root / "participants.tsv", {"participant_id": names, **columns})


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
    names = [f"{side}{n + 1:02d}" for side in "LR" for n in range(_REGIONS)]
    _write_labels(path, Volume(labels, gray.affine), names)


def _write_sites(path: Path, head: Head) -> None:
    """The cores of the balls that respond, and one that does not."""
    gray = standard_priors()[0]
    centres = np.vstack([active_centres(head), _SILENT_SITE_MM])
    distances = np.linalg.norm(grid_points(gray.data.shape, gray.affine)[..., None, :] - centres, axis=-1)
    labels = (distances.argmin(axis=-1) + 1) * (distances.min(axis=-1) < 0.6 * ACTIVE_RADIUS_MM)
    _write_labels(path, Volume(labels.astype(np.uint8), gray.affine), [*_SITES, "right_temporal"])


def _write_labels(path: Path, labels: Volume, names: list[str]) -> None:
    writers.write_volume(path, labels, space=STANDARD_SPACE)
    table = path.with_name(path.name.replace(".nii.gz", ".tsv"))
    writers.write_table(table, {"index": range(1, len(names) + 1), "name": names})


STUDIES: dict[str, Callable[[Path, int, int], object]] = {
    "trial": write_trial,
    "cohort": write_cohort,
    "stroop": write_stroop,
}
