"""First guesses at the states.

Labels drawn row by row give K nearly equal fits, and EM then often merges two states and splits another.
Short blocks of rows are told apart far better than single rows, and a mixture over their Gram matrices is
so cheap that it can be started many times.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from linocs_ssm.data.lags import stack_lags
from linocs_ssm.data.options import check_choice
from linocs_ssm.data.spread import Spread
from linocs_ssm.data.trials import Array
from linocs_ssm.data.units import Scaling

BLOCK, MOST_BLOCKS, MOST_COMPONENTS = 12, 600, 12
STARTS, ROUNDS = 16, 15
NOISE = 0.03  # in units of a channel's variance
SHARED = 1e-3  # each state's share of every row, so that none starts undefined


def first_guess(
    trials: Sequence[Array], inputs: Sequence[Array], K: int, method: str, rng: Any
) -> list[Array]:
    """State probabilities (T, K) for each trial. `rng` is a `RandomState`, or `numpy.random` itself."""
    check_choice("init_method", method, ["random", "kmeans"])
    rows, edges = np.vstack(trials, dtype=float), np.cumsum([len(trial) for trial in trials])[:-1]
    z = np.nan_to_num(Scaling.of(Spread.of(rows)).forward(rows))
    if K == 1 or len(rows) < 2 * K * BLOCK or not z.size:
        guess = np.eye(K)[np.arange(len(rows)) * K // len(rows)]
    elif method == "kmeans":
        from sklearn.cluster import KMeans

        guess = np.eye(K)[KMeans(K, random_state=rng.randint(2**31)).fit_predict(z)]
    else:
        known = ~np.isnan(rows).all(1)
        known[edges] = False  # so that no step counts that crosses a trial's edge
        guess = _by_blocks(_components(z), known, np.vstack(inputs, dtype=float), K, rng)
    return np.split((1 - SHARED) * guess + SHARED / K, edges)


def _components(z: Array) -> Array:
    values, vectors = np.linalg.eigh(z.T @ z)
    return z @ vectors[:, values > 1e-9 * values[-1]][:, -MOST_COMPONENTS:]


def _by_blocks(z: Array, known: Array, inputs: Array, K: int, rng: Any) -> Array:
    (T, D), u = z.shape, np.nan_to_num(Scaling.of(Spread.of(inputs)).forward(inputs))
    lags = int(np.clip(T // (40 * K * D), 1, 3))  # more lags see through measurement noise
    steps = np.hstack([np.ones((T - lags, 1)), u[lags:], stack_lags(z, lags)[:-1], z[lags:]])
    steps *= np.convolve(~known, np.ones(lags + 1), "valid")[:, None] == 0
    count = len(steps) // BLOCK
    picked = np.sort(rng.permutation(count)[:MOST_BLOCKS])
    blocks = steps[: count * BLOCK].reshape(count, BLOCK, -1)[picked]
    guess = np.zeros((T, K))
    times = lags + picked[:, None] * BLOCK + np.arange(BLOCK)
    guess[times] = _mixture(blocks.transpose(0, 2, 1) @ blocks, D, K, rng)[:, None]
    return guess


def _mixture(grams: Array, D: int, K: int, rng: Any) -> Array:
    """(blocks, K) memberships in the best mixture of regressions of the last D columns on the others."""
    n, size = grams.shape[:2]
    counts = grams[:, 0, 0]
    # Without noise, one regression on several lags can fit two states exactly. So act as if there were some.
    grams = grams + NOISE * counts[:, None, None] * np.diag(np.arange(size) > 0)
    flat = grams.reshape(n, -1)
    prior = grams.sum(0) / max(counts.sum(), 1) + 1e-6 * np.eye(size)  # worth one row
    # Each state of each start begins from a few neighbouring blocks.
    centres = rng.randint(n, size=(STARTS, K, 1))
    shares = 1.0 * (abs(np.arange(n) - centres) <= max(size // BLOCK, 1))
    for done in range(1, ROUNDS + 1):
        sums = (shares @ flat).reshape(-1, K, size, size) + prior
        whiten = np.linalg.inv(np.linalg.cholesky(sums / sums[:, :, :1, :1]))[:, :, -D:]
        energy = (whiten.swapaxes(2, 3) @ whiten).reshape(len(sums), K, -1) @ flat.T
        scores = np.log(np.einsum("skii->ski", whiten[..., -D:])).sum(2)[..., None] * counts - energy / 2
        best = scores.max(1, keepdims=True)
        shares = np.exp(np.maximum(scores - best, -50))  # subnormal numbers are slow
        shares /= shares.sum(1, keepdims=True)
        kept = STARTS if 2 * done < ROUNDS else STARTS // 4
        shares = shares[np.argsort(-best.sum((1, 2)))[:kept]]
    return shares[0].T
