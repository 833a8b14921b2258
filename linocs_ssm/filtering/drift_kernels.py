"""The compiled recursion of `drift.py`. Importing this module loads Numba, so that is done on first use.

The state is [x; coefficients; their pushes], of size D + 2 J, and an extended Kalman filter follows it.
`operators` holds W and then the directions. W has too many entries to join the state, so a regression of the
filter's errors on its states follows it, with one covariance for all its rows.

A linearised forecast keeps its full swing after its phase has become unknown. A swing whose phase has
variance v shrinks by exp(-v / 2) on average, so the forecast fades by that law into what the inputs alone
would give. Here v is the variance that uncertain operators have added so far, as a share of the rows'.
`fade` adds to v at each step, for each step already gone: that is for signals that one lag cannot carry far.
"""

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.kernels import (
    advance_covariance,
    compiled,
    copy_rows,
    correct_covariance,
    correct_mean,
)

LOST = 10.0  # the v from which nothing of a forecast is left


@compiled
def advance(operators: Array, drive: Array, mean: Array, jacobian: Array, z: Array, moved: Array) -> None:
    """Move `mean` on by a step. Sets z = [x; drive], and the first D rows of the step's Jacobian."""
    count, D, width = operators.shape
    for m in range(width):
        z[m] = mean[m] if m < D else drive[m - D]
    for i in range(D):
        moved[i] = 0.0
        for m in range(D):
            jacobian[i, m] = 0.0
        for j in range(count):
            coefficient, effect = mean[D + j - 1] if j else 1.0, 0.0
            for m in range(width):
                effect += operators[j, i, m] * z[m]
            for m in range(D):
                jacobian[i, m] += coefficient * operators[j, i, m]
            moved[i] += coefficient * effect
            if j:
                jacobian[i, D + j - 1] = effect
    for i in range(len(mean)):  # a coefficient's push comes after it, and so has not moved yet
        total = moved[i] if i < D else jacobian[i, i] * mean[i]
        if D <= i < D + count - 1:
            total += jacobian[i, i + count - 1] * mean[i + count - 1]
        mean[i] = total


@compiled
def operator_variance(jacobian: Array, P: Array, S: Array, z: Array, D: int, unit: float) -> float:
    """The variance, summed over x, that a step adds because its operator is uncertain."""
    total, end = 0.0, (len(P) + D) // 2
    for i in range(D):
        for j in range(D, end):
            for m in range(end):
                total += (2 if m < D else 1) * jacobian[i, j] * P[j, m] * jacobian[i, m]
    for a in range(len(z)):
        for b in range(len(z)):
            total += unit * z[a] * S[a, b] * z[b]
    return total


@compiled
def follow_walk(W: Array, walk: Array, S: Array, z: Array, row: Array, guess: Array, gain: Array) -> None:
    """A Kalman update of W by the error of its `guess` at a row. S is the covariance of each row of W."""
    variance, rate = 1.0, walk.max()
    for a in range(len(z)):
        S[a, a] += rate
        gain[a] = 0.0
        for b in range(len(z)):
            gain[a] += S[a, b] * z[b]
        variance += z[a] * gain[a]
    for i in range(len(row)):
        if not np.isnan(row[i]):
            for a in range(len(z)):
                W[i, a] += (walk[i, a] > 0) * (row[i] - guess[i]) * gain[a] / variance
    for a in range(len(z)):
        for b in range(len(z)):
            S[a, b] -= gain[a] * gain[b] / variance


@compiled
def track(
    start: Array,
    walk: Array,
    jacobian: Array,
    noise: Array,
    R: Array,
    first_mean: Array,
    first_covariance: Array,
    rows: Array,
    drive: Array,
    responses: Array,
    unexplained: Array,
    starts: Array,
    ahead: Array,
    stride: int,
    with_variances: bool,
    fade: float,
) -> tuple[Array, Array]:
    """See `predict_drifting`."""
    (T, D), n, width = rows.shape, len(noise), start.shape[2]
    means, variances = np.full((len(ahead), T, D), np.nan), np.full((len(ahead), T, D), np.nan)
    states, covariances = np.empty((2, n)), np.empty((2, n, n))  # the filter's own, and a forecast's
    operators, S, z, gain = start.copy(), np.zeros((width, width)), np.empty((2, width)), np.empty(width)
    C, gains, spreads, errors, work = np.eye(D), np.empty((D, n)), np.empty(D), np.empty(n), np.empty((n, n))
    centre, walks, unit, spread = first_mean[0], walk.max() > 0, 0.0, 0.0
    for i in range(D):
        unit, spread = unit + noise[i, i] + R[i], spread + first_covariance[i, i]
    lost, scale, last = np.zeros(2), spread, 0
    for t in range(T):
        seen = False
        for i in range(D):
            seen |= not np.isnan(rows[t, i])
        if starts[t] or (seen and not lost[0] < LOST):
            copy_rows(first_mean, states[:1])
            copy_rows(first_covariance, covariances[0])
            copy_rows(start[0], operators[0])
            S.fill(0.0)
        elif walks and seen:
            follow_walk(operators[0], walk, S, z[0], rows[t], states[0], gain)
        correct_covariance(C, R, rows[t], covariances[0], gains, spreads)
        correct_mean(C, rows[t], gains, spreads, states[0], errors)
        if seen or starts[t]:
            lost[0], scale, last = 0.0, 0.0, t
            for i in range(D):
                scale += (states[0, i] - centre[i]) ** 2
            scale = max(scale, spread)
        kept = 0
        for k in range(1, min(2 if t % stride else ahead[-1] + 1, T - t)):
            if starts[t + k]:
                break
            if k == 2:  # the first step ahead is the filter's own
                copy_rows(states, states[1:])
                copy_rows(covariances[0], covariances[1])
                lost[1] = lost[0]
            own = min(k - 1, 1)
            mean, P = states[own], covariances[own]
            if lost[own] < LOST:
                advance(operators, drive[t + k], mean, jacobian, z[own], errors)
                lost[own] += operator_variance(jacobian, P, S, z[own], D, unit) / scale + fade * (
                    t + k - 1 - last
                )
                if k == 1 or with_variances:
                    advance_covariance(jacobian, noise, P, work)
            if k == ahead[kept]:
                share = np.exp(-max(lost[own], 0.0)) if lost[own] < LOST else 0.0
                for i in range(D):
                    guess = responses[t + k, i] + np.sqrt(share) * (mean[i] - responses[t + k, i])
                    means[kept, t + k, i] = guess if np.isfinite(guess) else np.inf
                    usual = (1 - share) ** 2 * max(unexplained[i] - R[i], 0.0) * scale / spread
                    variances[kept, t + k, i] = share * P[i, i] + usual + R[i]
                kept += 1
    return means, variances
