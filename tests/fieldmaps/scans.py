"""The formula head in a field that is a formula too, so that distorted images are exact."""

import numpy as np

from hmt_bids.core.geometry import grid_points
from tests import blobs
from tests.datasets import BOLD, make_dataset, make_image, write

POINTS = grid_points(blobs.SHAPE, blobs.AFFINE)
HEAD = blobs.head(POINTS)
INSIDE = HEAD > 700
READOUT_S, ECHO_TIMES = 0.03, {"EchoTime1": 0.005, "EchoTime2": 0.015}  # so far apart that the phase wraps
RUN = {"RepetitionTime": 2.0, "PhaseEncodingDirection": "j-", "TotalReadoutTime": READOUT_S}
LINK = {"IntendedFor": f"bids::{BOLD}"}


def field_hz(points):
    return (
        75 * np.exp(-((np.linalg.norm(points - [5, 25, -10], axis=-1) / 32) ** 2)) - 0.2 * points[..., 0] - 8
    )


def distorted(direction, readout_s=READOUT_S, shape=blobs.SHAPE, affine=blobs.AFFINE, head_from_scanner=None):
    """Signal from ``x`` appears at ``x + field(x) · step``, thinned by that map's derivative."""
    moved = np.eye(4) if head_from_scanner is None else head_from_scanner
    step = (moved @ affine)[:3, "ijk".index(direction[0])] * readout_s * (-1 if "-" in direction else 1)
    pixels = source = grid_points(shape, moved @ affine)
    for _ in range(40):
        source = pixels - field_hz(source)[..., None] * step
    return blobs.head(source) / (1 + field_hz(source + step / 2) - field_hz(source - step / 2))


def noisy(data, seed=0):
    return np.abs(data + np.random.default_rng(seed).normal(0, 4, data.shape)).astype(np.float32)


def series(direction="j-", seed=0):
    return noisy(np.repeat(distorted(direction)[..., None], 5, axis=3), seed)


def phase(time_s, points=POINTS):
    noise = np.random.default_rng(int(time_s * 1e4)).normal(0, 6, (2, *points.shape[:3]))
    return np.angle(
        blobs.head(points) * np.exp(2j * np.pi * field_hz(points) * time_s) + noise[0] + 1j * noise[1]
    )


def add(root, ending, data, sidecar=None, affine=blobs.AFFINE, folder="sub-01/fmap/sub-01"):
    write(root / f"{folder}_{ending}.json", sidecar or {})
    return write(root / f"{folder}_{ending}.nii.gz", make_image(np.asarray(data, np.float32), affine))


def add_epi(root, label, direction, link=LINK, **where):
    add(
        root,
        f"dir-{label}_epi",
        noisy(distorted(direction), len(direction)),
        RUN | {"PhaseEncodingDirection": direction} | link,
        **where,
    )


def add_phasediff(root, link=LINK, **where):
    add(root, "phasediff", np.rint(phase(0.01) * 4096 / np.pi), ECHO_TIMES | link, **where)
    add(root, "magnitude1", noisy(HEAD), **where)


def study(root, sidecar=RUN, direction="j-"):
    return make_dataset(root, image=make_image(series(direction), blobs.AFFINE), sidecar=sidecar)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))
