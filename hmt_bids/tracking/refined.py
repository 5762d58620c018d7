import os, time
from dataclasses import replace
import numpy as np
from scipy import ndimage
from hmt_bids.geometry import *
from hmt_bids.images import *
from hmt_bids.motion import *
from hmt_bids.registration.masks import *
from hmt_bids.reconstruction.signal_model import *
from hmt_bids.reconstruction.placement import *
from hmt_bids.reconstruction.spin_history import predict_spin_history
from hmt_bids.tracking.slice_fit import *
from hmt_bids.tracking.smoother import *

O = dict(rounds=5, spin=1, trust=30, per=1, search=1, tv=60)
HOOK = [lambda *a: None]


class Run:
    def __init__(s, series):
        s.series = series
        a = series.acquisition
        s.V, s.S = a.n_volumes, a.n_slices
        s.which = np.indices((s.V, s.S)).reshape(2, -1).T.copy()
        s.mean = series.data[..., series.dummy_scans :: max(1, s.V // 40)].mean(-1)
        sizes = voxel_sizes(series.affine)
        s.level = tissue_level(s.mean)
        s.brain = epi_brain_mask(Volume(s.mean, series.affine))
        s.centre = transform(series.affine, np.argwhere(s.brain).mean(0))
        s.mask = (ndimage.distance_transform_edt(~s.brain, sampling=sizes) < 8).T
        k, j, i = np.indices(s.mask.shape)
        s.held = (i // 4 + 3 * (j // 4) + k) % 8 == 0
        s.fine = Pixels.of(s.mask & ~s.held)
        s.all = Pixels.of(s.mask)
        s.out = Pixels.of(s.mask & s.held)
        n = max(1, int(s.mask.sum((1, 2)).max() / 500))
        rnd = np.random.default_rng(0).random(s.mask.shape)
        s.coarse = Pixels.of(s.mask & ~s.held & (rnd < 1 / n))
        s.member = (a.group_of_slice == np.arange(len(a.groups))[:, None]) * 1.0

    def placement(s, poses):
        return voxel_from_pixel(matrix_from_pose(poses, s.centre), s.series.affine, np.arange(s.S))

    def fit(s, model, trust, pixels, poses):
        return fit_slices(
            s.series, model, trust, pixels, s.which, s.placement(poses).reshape(-1, 3, 3), s.centre
        )

    def noise(s, f):
        var = ((f.squares + 5 * np.median(f.squares / np.maximum(f.weight, 1e-9))) / (f.weight + 5)).reshape(
            s.V, s.S
        ) + (1e-4 * s.level) ** 2
        return var

    def misfit(s, f):
        var = s.noise(f)
        return np.sqrt(var / np.percentile(var[s.series.dummy_scans :], 25, axis=0))

    def weights(s, misfit):
        w = s.series.usable / np.maximum(misfit, 1) ** 2
        w[: s.series.dummy_scans] = 0
        return w


def support_trust(model, series, count):
    sup = model.template.support[1:-3]
    sup = sup[0::2] + sup[1::2] * 0.5 + np.roll(sup[1::2], 1, 0) * 0.5
    sup = model.template.support[2:-2:2] + 0.5 * (
        model.template.support[1:-3:2] + model.template.support[3:-1:2]
    )
    full = np.percentile(sup[MARGIN:-MARGIN], 75)
    t = np.clip(sup / full * 2, 0, 1) ** 2
    t[:, [0, -1]] = 0
    t[:, :, [0, -1]] = 0
    t[[0, -1]] = 0
    return t.astype(np.float32)


def variance_trust(run, model, placement, w):
    series = run.series
    shape = model.sensitivity.shape
    size = model.sensitivity.size
    pair = np.minimum(w.mean(1)[:-1], w.mean(1)[1:])

    def one(v):
        rs = []
        for u in (v, v + 1):
            e = model.expected(u, placement[u])
            d = corrected_for_spins(series, model.spins, model.sensitivity, u, placement[u])
            g = (e * d).sum((1, 2)) / ((e * e).sum((1, 2)) + 1e-9)
            rs.append(d - e * g[:, None, None])
        _, vox = read_spins(NO_SPIN_HISTORY, shape, v, placement[v])
        vox = vox.ravel()
        ww = np.minimum(w[v], w[v + 1])[:, None, None] * np.ones_like(e)
        return np.stack(
            [
                np.bincount(vox, (ww * y).ravel(), size)
                for y in (1, (rs[0] ** 2 + rs[1] ** 2) / 2, rs[0] * rs[1])
            ]
        )

    n, var, slow = sum(in_threads(one, spread_out(pair, 24))).reshape(3, *shape)
    sig = 3.0 / voxel_sizes(series.affine)[::-1]
    n, var, slow = (ndimage.gaussian_filter(a, sig) for a in (n, var, slow))
    var /= n + 1e-6
    slow /= n + 1e-6
    base = np.median(var[MARGIN:-MARGIN][run.brain.T])
    tot = np.maximum(var, base) + O["trust"] * np.maximum(
        slow - np.median(slow[MARGIN:-MARGIN][run.brain.T]) - 0.1 * base, 0
    )
    return (base / tot).astype(np.float32)


def volume_steps(run, model, trust, pixels, poses, n):
    for _ in range(n):
        f = run.fit(model, trust, pixels, np.repeat(poses[:, None], run.S, 1))
        J = step_from_pose_change(poses) * MM_AND_DEGREE
        H = J.swapaxes(1, 2) @ f.curvature.reshape(run.V, run.S, 6, 6).sum(1) @ J
        g = np.einsum("nab,na->nb", J, f.slope.reshape(run.V, run.S, 6).sum(1))
        H += np.eye(6) * (1e-6 * np.einsum("naa->n", H).mean() + 1e-12)
        d = np.linalg.solve(H, g[..., None])[..., 0]
        d /= np.maximum(1, np.abs(d).max(1, keepdims=True) / 4)
        poses = poses + d * MM_AND_DEGREE
        if np.abs(d).max() < 0.01:
            break
    return poses, f


def measure(run, f, poses):
    G = len(run.member)
    var = run.noise(f)
    H = (run.member @ (f.curvature.reshape(run.V, run.S, 36) / var[..., None])).reshape(-1, 6, 6)
    g = (run.member @ (f.slope.reshape(run.V, run.S, 6) / var[..., None])).reshape(-1, 6)
    J = step_from_pose_change(poses) * MM_AND_DEGREE
    return Measurements(
        run.series.acquisition.excitation_times_s,
        poses / MM_AND_DEGREE,
        np.einsum("nab,na->nb", J, g),
        J.swapaxes(1, 2) @ H @ J,
    )


def track_refined(series, settings):
    run = Run(series)
    a = series.acquisition
    G = len(a.groups)
    hook = HOOK[0]
    d0 = series.dummy_scans
    sub = series.data.T[:, :, ::2, ::2]
    diff = np.array([np.abs(sub[v + 1] - sub[v]).mean() for v in range(d0, run.V - 1)])
    quiet = np.r_[diff[0], diff] + np.r_[diff, diff[-1]]
    ref = d0 + int(np.argmin(quiet + 1e9 * ~series.usable[d0:].any(1)))
    w = np.zeros((run.V, run.S))
    w[ref] = series.usable[ref]
    vp = np.zeros((run.V, 6))
    rep = lambda p: np.repeat(p[:, None], run.S, 1)
    zero = np.zeros(map_shape(series), np.float32)
    model = refit_template(series, run.placement(rep(vp)), w, NO_SPIN_HISTORY, zero)
    trust = support_trust(model, series, 1)
    vp, f = volume_steps(run, model, trust, run.coarse, vp, 8)
    M = matrix_from_pose(vp, run.centre)
    vp = pose_from_matrix(np.linalg.inv(matrix_from_pose(np.median(vp[d0:], 0), run.centre)) @ M, run.centre)
    w = run.weights(run.misfit(f))
    model = refit_template(series, run.placement(rep(vp)), w, NO_SPIN_HISTORY, zero, 30)
    vt = variance_trust(run, model, run.placement(rep(vp)), w) if O["trust"] else 1
    trust = support_trust(model, series, 1) * vt
    vp, f = volume_steps(run, model, trust, run.fine, vp, 3)
    status = np.zeros((run.V, run.S), np.int8)
    vol = Motion(rep(vp), run.centre, status, "hmt-refined", False, volume_level_poses=vp)
    hook("volume", vol, run, model, f, None)
    if G == 1:
        return vol
    poses = np.repeat(vp, G, 0)
    sm = Smoothness.loose(len(poses))
    for r in range(O["rounds"]):
        last = r == O["rounds"] - 1
        for it in range(4 if r == 0 else 2):
            f = run.fit(
                model, trust, run.coarse if r == 0 else run.all if last else run.fine, a.per_slice(poses)
            )
            m = measure(run, f, poses)
            for k in range(2 if r == 0 else 3):
                post = Posterior(m, sm)
                if k == 0 and O["per"]:
                    off = np.tile(post.periodic_offset(G), (run.V, 1))
                    m = replace(m, at=m.at - off)
                    post = Posterior(m, sm)
                sm = learn(post)
            post = Posterior(m, sm)
            poses = post.poses * MM_AND_DEGREE
            clean = poses
            if O["per"]:
                poses = poses + off * MM_AND_DEGREE
        poses = clean
        mis = run.misfit(f)
        w = run.weights(mis)
        sd = np.sqrt(np.einsum("naa->na", post.covariances()[0])) * MM_AND_DEGREE
        motion = Motion(a.per_slice(poses), run.centre, status, "hmt-refined", True, a.per_slice(sd), mis, vp)
        hook(f"round {r} off {off.std() if O['per'] else 0:.4f}", motion, run, model, f, sm)
        if last:
            break
        pl = run.placement(a.per_slice(poses))
        if O["spin"] and r >= 1:
            model = learn_sensitivity(
                series,
                model,
                pl,
                predict_spin_history(series, pl),
                series.usable * (np.arange(run.V) >= d0)[:, None],
            )
        model = refit_template(series, pl, w, model.spins, model.sensitivity, O["tv"])
        if O["trust"] and r in (0, 2):
            vt = variance_trust(run, model, pl, w)
        trust = support_trust(model, series, 1) * vt
    return motion
