"""Are T2* and the combined series right after correction? One head is scanned with three echoes, moving and still.

    python -m tests.benchmarks.echoes DIR

The corrected echoes stay in DIR/moving/derivatives, for tedana.
"""

import argparse
import subprocess
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from hmt_bids.core.images import Volume
from hmt_bids.evaluation.head import coarse_head
from hmt_bids.evaluation.scenarios import DEMO
from hmt_bids.evaluation.simulator import simulate
from hmt_bids.numerics.threads import limited_to
from tests.benchmarks.common import print_header, print_row, tool
from tests.datasets import add_run, make_dataset, make_image

ECHO_TIMES_S = np.array([0.014, 0.030, 0.046])
SCENARIO = replace(
    DEMO,
    shape=(36, 42, 26),
    voxel_mm=(5.0, 5.0, 5.0),
    n_volumes=50,
    noise=0.0,
    readout_s=0.02,
    t1w_voxel_mm=(4.0, 4.0, 4.0),
)


def scan(root, motion_scale):
    """T2* goes from 40 ms in white matter to 100 in fluid. Returns the brain's inside, and the raw echoes
    with noise and without."""
    head, rng = coarse_head(), np.random.default_rng(0)
    echoes, clean = [], []
    decay = np.interp(head.t2w.data, [550, 800, 1300], 1 / np.array([0.04, 0.05, 0.1]))
    make_dataset(root, subjects=())
    for number, time_s in enumerate(ECHO_TIMES_S, 1):
        weighted = Volume((head.t2w.data * np.exp(-time_s * decay)).astype(np.float32), head.t2w.affine)
        scenario = replace(SCENARIO, echo_time_s=time_s, motion_scale=motion_scale)
        simulation = simulate(replace(head, t2w=weighted), scenario, 11)
        data, series = simulation.series.data / simulation.gain, simulation.series
        clean.append(data)
        noise = 0.007 * clean[0][simulation.brain].mean()
        echoes.append(np.hypot(data + rng.normal(0, noise, data.shape), rng.normal(0, noise, data.shape)))
        sidecar = {
            "RepetitionTime": 2.0,
            "SliceTiming": series.acquisition.slice_offsets_s.tolist(),
            "EchoTime": time_s,
        }
        sidecar |= {"FlipAngle": scenario.flip_angle_deg, "PhaseEncodingDirection": scenario.phase_encoding}
        image = make_image(echoes[-1].astype(np.float32), series.affine)
        add_run(root, f"sub-01/func/sub-01_task-rest_echo-{number}_bold.nii.gz", image, sidecar)
    return ndimage.binary_erosion(simulation.brain), echoes, clean


def corrected(root):
    subprocess.run(
        [tool("hmt-bids"), root, root / "derivatives", "participant", "--motion-only", "-q"], check=True
    )
    return [
        nib.load(path).get_fdata()
        for path in sorted(root.glob("derivatives/sub-01/func/*echo-*preproc_bold.nii.gz"))
    ]


def t2star_ms(echoes, mask):
    """(voxels, volumes), by a log-linear fit."""
    centred = ECHO_TIMES_S - ECHO_TIMES_S.mean()
    rates = -np.tensordot(centred, np.log([each[mask].clip(1) for each in echoes]), 1) / (centred @ centred)
    return 1000 / rates.clip(1)  # voxels lost to dropout have no decay to fit


def score_combination(root, echoes, clean, mask):
    """Against the still head without noise. Errors are absolute, of each voxel's mean."""
    stem = root / "derivatives/sub-01/func/sub-01_task-rest"
    t2star_s = nib.load(f"{stem}_T2starmap.nii.gz").get_fdata()[mask]
    combined = nib.load(f"{stem}_desc-preproc_bold.nii.gz").get_fdata()[mask]
    true_s = np.median(t2star_ms(clean, mask), axis=1) / 1000
    weights = ECHO_TIMES_S[:, None] * np.exp(-ECHO_TIMES_S[:, None] / true_s)
    true_mean = np.average([each[mask].mean(axis=1) for each in clean], axis=0, weights=weights)
    errors = np.abs([t2star_s / true_s - 1, combined.mean(axis=1) / true_mean - 1])
    tsnr = [
        np.median(each.mean(axis=1) / each.std(axis=1))
        for each in (combined, *(each[mask] for each in echoes))
    ]
    shares = np.percentile(errors, [50, 90], axis=1).T.ravel()
    return *(f"{share:.2%}" for share in shares), ", ".join(f"{each:.0f}" for each in tsnr)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    mask, still, clean = scan(folder / "still", 0.0)
    _, moving, _ = scan(folder / "moving", 1.0)
    truth = np.median(t2star_ms(still, mask), axis=1)
    series = {"still": still, "still, corrected": corrected(folder / "still"), "moving": moving}
    series["moving, corrected"] = corrected(folder / "moving")
    print_header("run", "median T2*, ms", "median bias", "most in one volume", "a voxel's spread over time")
    for name, echoes in series.items():
        found = t2star_ms(echoes, mask)
        errors = found / truth[:, None] - 1
        worst, spread = np.abs(np.median(errors, axis=0)).max(), np.median(errors.std(axis=1))
        print_row(
            name, f"{np.median(found):.1f}", f"{np.median(errors):+.2%}", f"{worst:.2%}", f"{spread:.2%}"
        )
    print_header(
        "run",
        "T2* map: median error",
        "90th percentile",
        "combined: median error",
        "90th percentile",
        "tSNR, and the echoes'",
    )
    for name in ("still", "moving"):
        print_row(name, *score_combination(folder / name, series[f"{name}, corrected"], clean, mask))


if __name__ == "__main__":
    with limited_to(2):
        main()
