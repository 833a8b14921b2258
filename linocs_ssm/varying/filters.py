"""Compiled filters: rows through given operators, and operators through given rows. Loads Numba."""

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.varying.kernels import advance, compiled, inlined, mix

HEAD_START = 50  # steps of drift by which a trial's first operator may differ from the usual one


@compiled
def follow(
    operators: Array,
    first: Array,
    shares: Array,
    sources: Array,
    drive: Array,
    fresh: Array,
    gains: Array,
    wanted: Array,
    ahead: int,
) -> Array:
    """Filter the rows with each gain, x <- x + gain * (y - x), and predict from there.

    Returns (wanted steps, D, ahead, gains): the predictions of each wanted step's target from 1 to `ahead`
    steps before it. Windows start at wanted steps only, and the rest is NaN.
    """
    (n, D), G = sources.shape, len(gains)
    P = D + drive.shape[1]
    flat = np.empty(D * P)
    W = flat.reshape(D, P)
    state, out = np.zeros((1, P, G)), np.zeros((D, G))
    windows, moved = np.zeros((1, P, ahead * G)), np.zeros((D, ahead * G))
    result, done = np.empty((wanted.sum(), D, ahead * G)), 0
    for t in range(n):
        for i in range(D):
            for g in range(G):
                guess = 0.0 if fresh[t] else out[i, g]
                gain = 1.0 if fresh[t] else gains[g]
                state[0, i, g] = guess if np.isnan(sources[t, i]) else guess + gain * (sources[t, i] - guess)
        for e in range(P - D):
            for g in range(G):
                state[0, D + e, g] = drive[t, e]
        mix(operators, first, shares, t, flat)
        advance(W, state, 0, out)
        if wanted[t]:
            goes_on = not fresh[t] and wanted[t - 1]
            for j in range(P):
                for k in range(ahead * G):
                    if k < G or j >= D:
                        windows[0, j, k] = state[0, j, k % G]
                    else:
                        windows[0, j, k] = moved[j, k - G] if goes_on else np.nan
            advance(W, windows, 0, moved)
            for i in range(D):
                for k in range(ahead * G):
                    result[done, i, k] = moved[i, k]
            done += 1
    return result.reshape(done, D, ahead, G)


@inlined
def _apply(W: Array, z: Array, out: Array) -> None:
    for i in range(W.shape[0]):
        total = 0.0
        for j in range(W.shape[1]):
            total += W[i, j] * z[j]
        out[i] = total


@inlined
def _observe(covariance: Array, features: Array, step: Array) -> None:
    """A Kalman update for one measurement of unit noise. Sets `step` to the gain."""
    _apply(covariance, features, step)
    spread = 1.0
    for a in range(len(step)):
        spread += features[a] * step[a]
    for a in range(len(step)):
        for b in range(len(step)):
            covariance[a, b] -= step[a] * step[b] / spread
    for a in range(len(step)):
        step[a] /= spread


@compiled
def track(
    usual: Array,
    directions: Array,
    allowed: Array,
    drift: float,
    gain: float,
    sources: Array,
    targets: Array,
    drive: Array,
    fresh: Array,
    wanted: Array,
    ahead: Array,
) -> Array:
    """Follow the operator as a random walk, by a Kalman filter on the rows so far, and predict with it.

    Each trial starts at `usual`. The operator moves along `directions` (J, D, P) or, with none, in all its
    `allowed` entries. Returns (wanted steps, len(ahead), D): the rows that many steps after the source.
    """
    (n, D), P, J = sources.shape, usual.shape[1], len(directions)
    size = J if J else P
    W, covariance, step = usual.copy(), np.zeros((size, size)), np.zeros(size)
    z, run, out, features, moved = np.zeros(P), np.zeros(P), np.zeros(D), np.zeros((D, size)), np.zeros(size)
    result, done, begun = np.full((wanted.sum(), len(ahead), D), np.nan), 0, False
    for t in range(n):
        if fresh[t] or not begun:
            begun = False
            for i in range(D):
                begun |= not np.isnan(sources[t, i])
                z[i] = 0.0 if np.isnan(sources[t, i]) else sources[t, i]
                for j in range(P):
                    W[i, j] = usual[i, j]
            covariance[:] = 0.0
        if wanted[t] and begun:
            kept = 0
            for k in range(min(ahead[-1], n - t)):
                if k and fresh[t + k]:
                    break
                for j in range(P):
                    run[j] = drive[t + k, j - D] if j >= D else out[j] if k else z[j]
                _apply(W, run, out)
                if k + 1 == ahead[kept]:
                    for i in range(D):
                        result[done, kept, i] = out[i] if np.isfinite(out[i]) else np.inf
                    kept += 1
        done += wanted[t]
        for j in range(D, P):
            z[j] = drive[t, j - D]
        _apply(W, z, out)
        for a in range(size):
            covariance[a, a] += drift if covariance[a, a] else drift * HEAD_START
        if drift and not np.isnan(targets[t]).all():
            if J:
                moved[:] = 0.0
                for a in range(J):
                    _apply(directions[a], z, features[:, a])
                for i in range(D):
                    if not np.isnan(targets[t, i]):
                        miss = targets[t, i] - out[i]
                        for a in range(J):
                            miss -= features[i, a] * moved[a]
                        _observe(covariance, features[i], step)
                        for a in range(J):
                            moved[a] += miss * step[a]
                for a in range(J):
                    for i in range(D):
                        for j in range(P):
                            W[i, j] += moved[a] * directions[a, i, j]
            else:
                _observe(covariance, z, step)
                for i in range(D):
                    miss = 0.0 if np.isnan(targets[t, i]) else targets[t, i] - out[i]
                    for j in range(P):
                        W[i, j] += miss * step[j] * allowed[i, j]
            _apply(W, z, out)
        for i in range(D):
            z[i] = out[i] if np.isnan(targets[t, i]) else out[i] + gain * (targets[t, i] - out[i])
    return result
