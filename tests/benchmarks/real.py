"""Set methods against `niimath -moco` on real runs, without slice-time correction.

    pip install niimath
    python -m tests.benchmarks.real BIDS_DIR ... [--methods NAME ...] [--contrast EXPRESSION]

Every series gets the same mask, smoothing and GLM. The effect is that in the 100 voxels of highest t. A planted
signal is added to the raw slices, in a ball that moves with the head, and the run is corrected again.
With a contrast, each run's t map is correlated with the first method's map of the data set's quietest run, and
averaged over that map's 40 highest and, with the sign turned, 40 lowest voxels. Field maps are not used.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from hmt_bids.activation.analysis import analyse_run
from hmt_bids.activation.contrasts import parse_expression, plan_contrasts
from hmt_bids.activation.design import frame_times, response_basis
from hmt_bids.bids.images import load_volume
from hmt_bids.bids.raw.selection import Selection
from hmt_bids.bids.raw.series import load_series
from hmt_bids.confounds.artifact import find_artifact
from hmt_bids.confounds.drift import cosine_basis
from hmt_bids.core.geometry import grid_points, transform, voxel_sizes
from hmt_bids.core.images import Volume
from hmt_bids.core.settings import METHODS_THAT_NEED_T1W, Settings
from hmt_bids.numerics.threads import limited_to
from hmt_bids.pipeline.apply import apply
from hmt_bids.pipeline.fit import fit
from hmt_bids.registration.coregistration import coregister
from hmt_bids.registration.masks import epi_brain_mask
from hmt_bids.registration.volumes import sample
from hmt_bids.workflows.plan import make_plan
from tests.benchmarks.common import print_header, print_row
from tests.benchmarks.peers import niimath

SPATIAL = Settings(ignore=("slicetiming",))


def smoothed(data, series):
    return ndimage.gaussian_filter(data, [*(6 / 2.355 / voxel_sizes(series.affine)), 0])


def tsnr_and_dvars(values):
    """Median tSNR, and mean DVARS in percent, of time courses (voxels, volumes)."""
    dvars = np.sqrt(np.mean(np.diff(values) ** 2, axis=0)).mean() / values.mean()
    return np.median(values.mean(axis=1) / values.std(axis=1)), 100 * dvars


def plain_glm(values, run, series, contrast):
    """Effects and t values by ordinary least squares, with drift. The default contrast is all conditions' mean."""
    events, dummies = run.events, series.dummy_scans
    times = frame_times(series.acquisition, SPATIAL)[dummies:]
    responses = [response_basis(*events.timing(name), times)[:, 0] for name in events.names]
    design = np.column_stack([*responses, np.ones(len(times)), cosine_basis(series.acquisition, dummies)])
    chosen = parse_expression(contrast, events.names) if contrast else dict.fromkeys(events.names, 1.0)
    weights = (
        np.array([chosen.get(name, 0.0) for name in events.names]) @ np.linalg.pinv(design)[: len(responses)]
    )
    residuals = values - values @ np.linalg.pinv(design).T @ design.T
    effects = values @ weights
    return effects, effects / np.sqrt(
        (residuals**2).sum(axis=1) / (len(times) - design.shape[1]) * (weights @ weights)
    )


def planted_share(series, motion, corrected, mask):
    """How much of a 5% signal in a ball 35 mm across, random from volume to volume, comes through."""
    points = grid_points(mask.shape, series.affine)
    middle = points[mask].mean(axis=0) + np.array([22, -5, 22])
    signs, data = (
        np.random.default_rng(0).choice([-0.05, 0.05], series.acquisition.n_volumes),
        series.data.copy("F"),
    )
    for (volume, k), matrix in zip(
        np.ndindex(series.usable.shape), motion.boldref_from_scanner.reshape(-1, 4, 4), strict=True
    ):
        inside = np.linalg.norm(transform(matrix, points[:, :, k]) - middle, axis=-1) < 17.5
        data[:, :, k, volume] *= 1 + signs[volume] * inside
    planted = replace(series, data=data)
    again = apply(fit(planted, SPATIAL), planted).to_array()
    ball = np.linalg.norm(points - middle, axis=-1) < 17.5
    return np.polyfit(signs, (again[ball] - corrected[ball]).sum(axis=0) / corrected[ball].sum(axis=0), 1)[0]


def our_t_map(data, run, series, fitted, contrast):
    """None where the task is unusable."""
    settings = replace(SPATIAL, permutations=1)
    contrasts, _ = plan_contrasts(run.events.names, [("c", contrast)])
    artifact = find_artifact(fitted, replace(series, data=data))
    found = analyse_run(
        data, fitted.mask, series.acquisition, series.dummy_scans, run.events, contrasts, artifact, settings
    )
    return found.maps["c"].t if found.maps else None


def measure(run, methods, contrast):
    """Print a row for each method, and return its DVARS, mean image, mask and t maps."""
    series, _ = load_series(run)
    steady, results = slice(series.dummy_scans, None), {}
    for method in ("niimath", *methods):
        motion = None
        if method == "niimath":
            data = niimath(run.bolds[0], run.storage)[0]
        else:
            settings = replace(SPATIAL, method=method)
            fitted = fit(
                series, settings, t1w=load_volume(run.t1w) if method in METHODS_THAT_NEED_T1W else None
            )
            motion, data = fitted.motion, apply(fitted, series).to_array()
            series = replace(series, acquisition=fitted.acquisition)
        mean = Volume(np.median(data[..., steady], axis=-1), series.affine)
        mask = epi_brain_mask(mean)
        sharp, smooth = data[mask][:, steady], smoothed(data, series)[mask][:, steady]
        (tsnr, dvars), cells, maps = tsnr_and_dvars(smooth), ["n/a"] * 3, {}
        if run.events:
            (effects, sharp_t), (_, t) = (plain_glm(each, run, series, contrast) for each in (sharp, smooth))
            cells[:2] = f"{np.sort(t)[-100:].mean():.2f}", f"{effects[np.argsort(sharp_t)[-100:]].mean():.1f}"
            maps["plain GLM"] = np.zeros(mask.shape)
            maps["plain GLM"][mask] = t
            if motion and contrast and (ours := our_t_map(data, run, series, fitted, contrast)) is not None:
                maps["our GLM"] = ours
        if method == "hmt-refined":
            cells[2] = f"{planted_share(series, motion, data, mask):.0%}"
        print_row(run.stem, method, f"{tsnr_and_dvars(sharp)[0]:.1f}", f"{tsnr:.1f}", f"{dvars:.2f}", *cells)
        results[method] = dvars, mean, mask, maps
    return results


def correlate(name, result, reference):
    (_, mean, mask, maps), (_, still_mean, _, still_maps) = result, reference
    points = grid_points(mask.shape, mean.affine)[mask]
    still_from_run = coregister(mean, still_mean).t1w_from_boldref
    there = transform(still_from_run, points)
    upper = points[:, 2] > np.percentile(points[:, 2], 99.9) - 40
    for model, t in maps.items():
        expected, found = sample(Volume(still_maps[model], still_mean.affine), there), t[mask]
        correlations = (np.corrcoef(expected[part], found[part])[0, 1] for part in (slice(None), upper))
        order = np.argsort(still_maps[model], axis=None)
        areas = grid_points(still_maps[model].shape, still_mean.affine).reshape(-1, 3)[
            np.array([order[-40:], order[:40]])
        ]
        positive, negative = sample(Volume(t, mean.affine), transform(np.linalg.inv(still_from_run), areas))
        print_row(
            *name, model, *(f"{r:.2f}" for r in correlations), f"{(positive - negative).mean() / 2:.2f}"
        )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("datasets", type=Path, nargs="+")
    parser.add_argument("--methods", nargs="+", default=["hmt-refined"])
    parser.add_argument("--contrast")
    arguments = parser.parse_args()
    for root in arguments.datasets:
        print_header(
            "run", "method", "tSNR", "tSNR, 6 mm", "DVARS, 6 mm", "top t, 6 mm", "top effect", "planted"
        )
        runs = make_plan(root.resolve(), Selection(), SPATIAL, np.inf, True).runs
        results = {run.stem: measure(run, arguments.methods, arguments.contrast) for run in runs}
        if arguments.contrast:
            quietest = results.pop(min(results, key=lambda stem: results[stem]["niimath"][0]))
            print_header("run", "method", "model", "r, whole brain", "r, top 40 mm", "mean t in its peaks")
            for stem, by_method in results.items():
                for method, result in by_method.items():
                    correlate((stem, method), result, quietest[arguments.methods[0]])


if __name__ == "__main__":
    with limited_to(2):
        main()
