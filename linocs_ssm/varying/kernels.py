"""The compiled loops. Importing this module loads Numba, so its callers do that on first use.

An operator is W = [A | b | B], of shape (D, P), and acts on z = [x; 1; u]. Step t uses the mixture
W[t] = sum_m shares[t, m] * operators[first[t] + m]. That covers free operators (one share), operators
interpolated between knots (two) and a basis with coefficients (J), and no (T, D, D) array is ever formed.
"""

import numpy as np
from numba import njit

from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.kernels import OPTIONS, compiled

inlined = njit(inline="always", **OPTIONS)

BLAS_FROM = 6  # channels from which a call to BLAS beats a plain loop


@inlined
def mix(operators: Array, first: Array, shares: Array, t: int, W: Array) -> None:
    """W = W[t], with `operators` and W flattened over (D, P)."""
    for n in range(len(W)):
        W[n] = 0.0
    for m in range(shares.shape[1]):
        share, source = shares[t, m], first[t] + m
        if share != 0:
            for n in range(len(W)):
                W[n] += share * operators[source, n]


@inlined
def advance(W: Array, states: Array, at: int, out: Array) -> None:
    """out = W @ states[at]."""
    if len(W) >= BLAS_FROM:
        np.dot(W, states[at], out)
        return
    for i in range(W.shape[0]):
        for k in range(out.shape[1]):
            out[i, k] = W[i, 0] * states[at, 0, k]
        for j in range(1, W.shape[1]):
            entry = W[i, j]
            for k in range(out.shape[1]):
                out[i, k] += entry * states[at, j, k]


@inlined
def retreat(W: Array, states: Array, at: int, pull: Array, d_W: Array, d_state: Array) -> None:
    """The adjoint of `advance`: d_W = pull @ states[at].T and d_state = W.T @ pull."""
    if len(W) >= BLAS_FROM:
        np.dot(pull, states[at].T, d_W)
        np.dot(W.T, pull, d_state)
        return
    for j in range(W.shape[1]):
        for i in range(W.shape[0]):
            total = 0.0
            for k in range(pull.shape[1]):
                total += pull[i, k] * states[at, j, k]
            d_W[i, j] = total
    for j in range(W.shape[0]):
        for k in range(pull.shape[1]):
            d_state[j, k] = W[0, j] * pull[0, k]
        for i in range(1, W.shape[0]):
            entry = W[i, j]
            for k in range(pull.shape[1]):
                d_state[j, k] += entry * pull[i, k]


@compiled
def rollout(
    operators: Array,
    first: Array,
    shares: Array,
    starts: Array,
    targets: Array,
    drive: Array,
    opens: Array,
    fresh: Array,
    weights: Array,
    learn_shares: bool,
) -> tuple[Array, Array, Array, Array, Array]:
    """Roll out a window from each of `starts`, which may be fewer than the steps, and back-propagate.

    Returns the squared errors and the number of cells at each of the H steps ahead, then the gradients of
    weights @ errors in the operators, the shares and the starts. Column k of a state is the window that
    has gone k steps. A window ends before a `fresh` step.
    """
    (n, D), H = targets.shape, len(weights)
    P = D + drive.shape[1]
    flat, d_flat = np.empty(D * P), np.empty(D * P)
    W, d_W = flat.reshape(D, P), d_flat.reshape(D, P)
    states, misses = np.empty((n, P, H)), np.empty((n, D, H))
    errors, cells, alive, out = np.zeros(H), np.zeros(H), np.zeros((2, H)), np.zeros((D, H))
    for t in range(n):
        opened, now, before = t < len(starts) and opens[t], t & 1, 1 - (t & 1)
        if fresh[t]:
            alive[before] = 0.0
            out[:] = 0.0
        alive[now, 0] = opened
        for k in range(H - 1):
            alive[now, k + 1] = alive[before, k]
        for i in range(D):
            states[t, i, 0] = starts[t, i] if opened else 0.0
            for k in range(H - 1):
                states[t, i, k + 1] = out[i, k]
        for e in range(P - D):
            for k in range(H):
                states[t, D + e, k] = drive[t, e] * alive[now, k]
        mix(operators, first, shares, t, flat)
        advance(W, states, t, out)
        present = 0
        for i in range(D):
            target = targets[t, i]
            if np.isnan(target):
                misses[t, i] = 0.0
                continue
            present += 1
            for k in range(H):
                miss = out[i, k] - target * alive[now, k]
                misses[t, i, k] = miss
                errors[k] += miss * miss
        for k in range(H):
            cells[k] += present * alive[now, k]

    d_operators, d_shares, d_starts = (
        np.zeros(operators.shape),
        np.zeros(shares.shape),
        np.zeros(starts.shape),
    )
    pull, d_state = np.empty((D, H)), np.zeros((P, H))
    for t in range(n - 1, -1, -1):
        for i in range(D):
            for k in range(H - 1):
                pull[i, k] = 2 * weights[k] * misses[t, i, k] + d_state[i, k + 1]
            pull[i, H - 1] = 2 * weights[H - 1] * misses[t, i, H - 1]
        mix(operators, first, shares, t, flat)
        retreat(W, states, t, pull, d_W, d_state)
        for m in range(shares.shape[1]):
            share, source = shares[t, m], first[t] + m
            if share != 0:
                for q in range(D * P):
                    d_operators[source, q] += share * d_flat[q]
            if learn_shares:
                total = 0.0
                for q in range(D * P):
                    total += operators[source, q] * d_flat[q]
                d_shares[t, m] = total
        if t < len(starts) and opens[t]:
            for i in range(D):
                d_starts[t, i] = d_state[i, 0]
        if fresh[t]:
            d_state[:] = 0.0
    return errors, cells, d_operators, d_shares, d_starts


@inlined
def _add_product(scale: float, left: Array, a: int, right: Array, b: int, out: Array, c: int) -> None:
    """out[c] += scale * left[a] @ right[b]."""
    for i in range(left.shape[1]):
        for j in range(left.shape[2]):
            entry = scale * left[a, i, j]
            for k in range(right.shape[2]):
                out[c, i, k] += entry * right[b, j, k]


@compiled
def factor_chain(blocks: Array, links: Array, metric: Array) -> tuple[Array, Array]:
    """Factor the block-tridiagonal matrix with `blocks` on the diagonal and -links[k] * metric beside it.

    Returns the inverse S[k] of each pivot block, and S[k] @ metric.
    """
    K, P, _ = blocks.shape
    inverses, carried, metrics = blocks.copy(), np.zeros(blocks.shape), metric.reshape(1, P, P)
    for k in range(K):
        if k:
            _add_product(-(links[k - 1] ** 2), metrics, 0, carried, k - 1, inverses, k)
        for p in range(P):  # Gauss-Jordan in place, which needs no pivoting on a positive definite block
            pivot, inverses[k, p, p] = 1 / inverses[k, p, p], 1.0
            for j in range(P):
                inverses[k, p, j] *= pivot
            for i in range(P):
                if i != p:
                    factor, inverses[k, i, p] = inverses[k, i, p], 0.0
                    for j in range(P):
                        inverses[k, i, j] -= factor * inverses[k, p, j]
        _add_product(1.0, inverses, k, metrics, 0, carried, k)
    return inverses, carried


@compiled
def solve_chain(inverses: Array, carried: Array, links: Array, rows: Array) -> Array:
    """Solve with the factors of `factor_chain`, for each of the R rows of `rows` (K, R, P)."""
    K, R, P = rows.shape
    rows, result = rows.copy(), np.zeros(rows.shape)
    for k in range(K):
        _add_product(1.0, rows, k, inverses, k, result, k)
        if k < K - 1:
            _add_product(links[k], rows, k, carried, k, rows, k + 1)
    for k in range(K - 2, -1, -1):
        for r in range(R):
            for i in range(P):
                total = 0.0
                for j in range(P):
                    total += carried[k, i, j] * result[k + 1, r, j]
                result[k, r, i] += links[k] * total
    return result
