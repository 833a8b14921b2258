"""The compiled recursions. Importing this module loads Numba, so its callers do that on first use.

Measurement noise is independent between channels, so a row is taken in cell by cell. That needs no inverse,
skips missing cells, and allows noise of zero (Durbin and Koopman's univariate treatment). The state holds x
and its lags, the most recent first, and only the first D rows of the companion matrix are ever multiplied.
"""

from typing import Any

import numpy as np
from numba import njit

from linocs_ssm.data.trials import Array

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
compiled = njit(cache=True, **OPTIONS)

KNOWN = 1e-11  # share of its variance under which a cell follows from the others, and says nothing new
STEADY = 1e-10  # relative change under which the covariance has stopped moving
TINY = 1e-300


@compiled
def multiply(left: Array, right: Array, out: Array) -> None:
    """out = left @ right."""
    for i in range(left.shape[0]):
        for j in range(right.shape[1]):
            out[i, j] = 0.0
        for k in range(left.shape[1]):
            factor = left[i, k]
            if factor != 0:
                for j in range(right.shape[1]):
                    out[i, j] += factor * right[k, j]


@compiled
def copy_rows(source: Array, out: Array) -> None:
    """out = source[: len(out)]. Numba compiles this far quicker than a slice assignment."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = source[i, j]


@compiled
def advance_mean(A: Array, drive: Array, mean: Array, work: Array) -> None:
    D, n = A.shape
    for i in range(D):
        total = drive[i]
        for j in range(n):
            total += A[i, j] * mean[j]
        work[i] = total
    for i in range(n - 1, -1, -1):
        mean[i] = work[i] if i < D else mean[i - D]


@compiled
def advance_covariance(A: Array, Q: Array, P: Array, work: Array) -> None:
    D, n = A.shape
    multiply(A, P, work)
    for i in range(n - 1, D - 1, -1):
        for j in range(D, n):
            P[i, j] = P[i - D, j - D]
    for i in range(D):
        for j in range(D, n):
            P[i, j] = P[j, i] = work[i, j - D]
        for j in range(i + 1):
            total = Q[i, j]
            for k in range(n):
                total += work[i, k] * A[j, k]
            P[i, j] = P[j, i] = total


@compiled
def correct_covariance(C: Array, R: Array, row: Array, P: Array, gains: Array, variances: Array) -> None:
    """Narrow P by a row's present cells, and set each one's gain and variance. An unused cell's is 0."""
    (N, D), n = C.shape, len(P)
    for c in range(N):
        variances[c] = 0.0
        for i in range(D):
            variances[c] += KNOWN * C[c, i] ** 2 * P[i, i]
    for c in range(N):
        least, variances[c] = variances[c], 0.0
        if np.isnan(row[c]):
            continue
        for j in range(n):
            gains[c, j] = 0.0
        for i in range(D):
            loading = C[c, i]
            if loading != 0:
                for j in range(n):
                    gains[c, j] += loading * P[i, j]
        variance = R[c]
        for i in range(D):
            variance += C[c, i] * gains[c, i]
        if variance > max(least, TINY):
            variances[c] = variance
            for i in range(n):
                gain = gains[c, i] / variance
                for j in range(n):
                    P[i, j] -= gain * gains[c, j]
            for j in range(n):
                gains[c, j] /= variance


@compiled
def correct_mean(C: Array, row: Array, gains: Array, variances: Array, mean: Array, errors: Array) -> float:
    """Move the mean by a row's cells, set their innovations, and return the row's log likelihood."""
    energy = 0.0
    for c in range(len(C)):
        if variances[c] > 0:
            error = row[c]
            for i in range(C.shape[1]):
                error -= C[c, i] * mean[i]
            for j in range(len(mean)):
                mean[j] += gains[c, j] * error
            errors[c] = error
            energy += error**2 / variances[c] + np.log(2 * np.pi * variances[c])
    return -energy / 2


@compiled
def forward(
    A: Array,
    Q: Array,
    C: Array,
    R: Array,
    mean: Array,
    P: Array,
    rows: Array,
    drive: Array,
    operators: Array,
    maps: Array,
    keep: bool,
) -> tuple[Array, ...]:
    """The Kalman filter. It overwrites `mean` and `P` with those of the last row.

    Returns each row's mean, log likelihood and variance along `maps`, and with `keep` what `backward` needs.
    Once the covariance is steady only the mean is updated, until the operator or the gaps change.
    """
    (T, N), (D, n), S = rows.shape, A.shape[1:], len(rows) if keep else 1
    means, log_likelihoods, spreads = np.empty((T, n)), np.empty(T), np.empty((T, len(maps)))
    gains, variances, errors = np.empty((S, N, n)), np.empty((S, N)), np.empty((S, N))
    predicted, filtered, slots = np.empty((S, D, n)), np.empty((S, D, n)), np.empty(T, np.int64)
    work, before, mapped = np.empty((D, n)), np.zeros(n), np.empty((len(maps), n))
    steady, slot = False, -1
    for t in range(T):
        k, loadings = operators[t], C[t % len(C), operators[t] % C.shape[1]]
        alike = t > 1 and len(C) == 1 and k == operators[t - 1]
        for c in range(N if alike else 0):
            alike &= np.isnan(rows[t, c]) == np.isnan(rows[t - 1, c])
        if t:
            advance_mean(A[k], drive[t], mean, work[0])
        if not (steady and alike):
            slot = slot + 1 if keep else 0
            if t:
                advance_covariance(A[k], Q[k % len(Q)], P, work)
            copy_rows(P, predicted[slot])
            steady = alike
            for i in range(n):
                steady &= abs(P[i, i] - before[i]) <= STEADY * before[i % D]
                before[i] = P[i, i]
            correct_covariance(loadings, R[k % len(R)], rows[t], P, gains[slot], variances[slot])
            copy_rows(P, filtered[slot])
            multiply(maps, P, mapped)
        slots[t] = slot
        log_likelihoods[t] = correct_mean(
            loadings, rows[t], gains[slot], variances[slot], mean, errors[t % S]
        )
        for j in range(n):
            means[t, j] = mean[j]
        for i in range(len(maps)):
            total = 0.0
            for j in range(n):
                total += mapped[i, j] * maps[i, j]
            spreads[t, i] = total
    return means, log_likelihoods, spreads, slots, gains, variances, errors, predicted, filtered


@compiled
def retreat(A: Array, vector: Array, out: Array) -> None:
    """out = (companion of A)ᵀ @ vector."""
    D, n = A.shape
    for j in range(n):
        out[j] = vector[j + D] if j + D < n else 0.0
    for i in range(D):
        for j in range(n):
            out[j] += vector[i] * A[i, j]


@compiled
def backward(
    A: Array,
    C: Array,
    operators: Array,
    means: Array,
    slots: Array,
    gains: Array,
    variances: Array,
    errors: Array,
    predicted: Array,
    filtered: Array,
    second: bool,
) -> tuple[Array, Array, Array]:
    """Smoothed means of x and, with `second`, the covariances of x[t] with itself and with x[t + 1].

    `score` and `information` are the gradient and the curvature of the later rows' log likelihood.
    """
    (T, n), D, S = means.shape, A.shape[1], len(means) if second else 0
    smoothed, covariances, crosses = np.empty((T, D)), np.empty((S, D, D)), np.zeros((S, D, D))
    score, information, pull = np.zeros(n), np.zeros((n, n)), np.empty(n)
    work, half = np.empty((D, n)), np.empty((n, n))
    for t in range(T - 1, -1, -1):
        slot, k = slots[t], operators[t]
        P, loadings = filtered[slot], C[t % len(C), k % C.shape[1]]
        if second:
            multiply(P, information, work)
        for i in range(D):
            total = means[t, i]
            for j in range(n):
                total += P[i, j] * score[j]
            smoothed[t, i] = total
            for m in range(D if second else 0):
                total = P[i, m]
                for j in range(n):
                    total -= work[i, j] * P[m, j]
                covariances[t, i, m] = total
        for c in range(len(loadings) - 1, -1, -1):
            variance = variances[slot, c]
            if variance == 0:
                continue
            gain, surprise, weight = gains[slot, c], errors[t, c] / variance, 1 / variance
            for j in range(n):
                surprise -= gain[j] * score[j]
            for i in range(n if second else 0):
                total = 0.0
                for j in range(n):
                    total += information[i, j] * gain[j]
                pull[i] = total
                weight += total * gain[i]
            for i in range(D):
                score[i] += loadings[c, i] * surprise
                for j in range(n if second else 0):
                    change = loadings[c, i] * (pull[j] - (weight * loadings[c, j] / 2 if j < D else 0.0))
                    information[i, j] -= change
                    information[j, i] -= change
        retreat(A[k], score, pull)
        score, pull = pull, score
        if second and t:
            multiply(predicted[slot], information, work)
            for m in range(D):
                work[m, m] -= 1
                retreat(A[k], work[m], pull)
                for i in range(D):
                    for j in range(n):
                        crosses[t - 1, i, m] -= filtered[slots[t - 1], i, j] * pull[j]
            for _ in range(2):
                for i in range(n):
                    retreat(A[k], information[i], half[i])
                for i in range(n):
                    for j in range(n):
                        information[i, j] = half[j, i]
    return smoothed, covariances, crosses


@compiled
def roll(A: Array, state: Array, kicks: Array, operators: Array) -> Array:
    """The rows that follow `state`, each pushed by its own row of `kicks`."""
    rows = np.empty(kicks.shape)
    for t in range(len(rows)):
        advance_mean(A[operators[t]], kicks[t], state, rows[t])
    return rows


@compiled
def interacting_forward(
    A: Array,
    Q: Array,
    C: Array,
    R: Array,
    mean: Array,
    covariance: Array,
    rows: Array,
    drive: Array,
    initial: Array,
    transitions: Array,
    keep: bool,
) -> tuple[Array, Array, Array, Array, Array]:
    """One Kalman filter for each discrete state, mixed before each step (the IMM filter)."""
    (K, D, n), (T, _, N) = A.shape, rows.shape
    beliefs, likelihoods, totals = np.empty((T, K)), np.empty((T, K)), np.empty(T)
    means, covariances = np.zeros((T, K, n)), np.empty((T if keep else 2, K, n, n))
    gains, variances, errors, work = np.empty((N, n)), np.empty(N), np.empty(N), np.empty((D, n))
    shares = np.empty(K)
    for t in range(T):
        now, then, best = t % len(covariances), (t - 1) % len(covariances), -np.inf
        for k in range(K):
            m, P, prior = means[t, k], covariances[now, k], initial[k] + TINY
            if t == 0:
                copy_rows(covariance, P)
                for i in range(n):
                    m[i] = mean[i]
            else:
                prior = 0.0
                for s in range(K):
                    shares[s] = beliefs[t - 1, s] * transitions[(t - 1) % len(transitions), s, k] + TINY
                    prior += shares[s]
                for s in range(K):
                    shares[s] /= prior
                    for i in range(n):
                        m[i] += shares[s] * means[t - 1, s, i]
                P.fill(0.0)
                for s in range(K):
                    if shares[s] > 1e-12:
                        for i in range(n):
                            apart = means[t - 1, s, i] - m[i]
                            for j in range(n):
                                spread = apart * (means[t - 1, s, j] - m[j])
                                P[i, j] += shares[s] * (covariances[then, s, i, j] + spread)
                advance_mean(A[k], drive[t % len(drive), k], m, work[0])
                advance_covariance(A[k], Q[k % len(Q)], P, work)
            loadings, row = C[t % len(C), k % C.shape[1]], rows[t, k % rows.shape[1]]
            correct_covariance(loadings, R[k % len(R)], row, P, gains, variances)
            likelihoods[t, k] = correct_mean(loadings, row, gains, variances, m, errors)
            beliefs[t, k] = np.log(prior) + likelihoods[t, k]
            best = max(best, beliefs[t, k])
        total = 0.0
        for k in range(K):
            beliefs[t, k] = np.exp(beliefs[t, k] - best)
            total += beliefs[t, k]
        for k in range(K):
            beliefs[t, k] /= total
        totals[t] = best + np.log(total)
    return beliefs, likelihoods, totals, means, covariances


@compiled
def states_backward(beliefs: Array, transitions: Array) -> tuple[Array, Array]:
    """Smoothed state probabilities from filtered ones, and the expected count of each transition."""
    T, K = beliefs.shape
    smoothed, counts = np.zeros((T, K)), np.zeros((K, K))
    copy_rows(beliefs[T - 1 :], smoothed[T - 1 :])
    for t in range(T - 2, -1, -1):
        matrix = transitions[t % len(transitions)]
        for k in range(K):
            prior = 0.0
            for s in range(K):
                prior += beliefs[t, s] * matrix[s, k] + TINY
            for s in range(K):
                joint = (beliefs[t, s] * matrix[s, k] + TINY) / prior * smoothed[t + 1, k]
                smoothed[t, s] += joint
                counts[s, k] += joint
    return smoothed, counts
