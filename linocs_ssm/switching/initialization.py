"""First guesses at the states.

Labels drawn row by row give K nearly equal fits, and EM then often merges two states and splits another.
Short blocks of rows are told apart far better than single rows, and a mixture over their Gram matrices is
so cheap that it can be started many times. Its best few results then compete as Markov chains over the rows.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from linocs_ssm.data.lags import stack_lags
from linocs_ssm.data.options import check_choice
from linocs_ssm.data.spread import Spread
from linocs_ssm.data.trials import Array
from linocs_ssm.data.units import Scaling
from linocs_ssm.filtering.switching import filter_states, smooth_states

BLOCK, MOST_BLOCKS, STRETCH = (
    12,
    600,
    10,
)  # rows in a block; blocks in all, and in a stretch of a long recording
MOST_COMPONENTS = 12
STARTS, ROUNDS = 12, 8  # of the mixture
FINALISTS, CHAIN_ROUNDS = 2, 4
REST = 0.005  # gain in the log likelihood of a row
NOISE = 0.05  # as a share of the residuals of one regression on the last row
HEAVY, GAUSSIAN = 4.0, 1e12  # the residuals' degrees of freedom
SHARED = 1e-3  # each state's share of every row, so that none starts undefined


def first_guess(
    trials: Sequence[Array],
    inputs: Sequence[Array],
    K: int,
    method: str,
    rng: Any,
    lags: int = 1,
    robust: bool = False,
) -> list[Array]:
    """State probabilities (T, K) for each trial. `rng` is a `RandomState`, or `numpy.random` itself."""
    check_choice("init_method", method, ["random", "kmeans"])
    rows, edges = np.vstack(trials, dtype=float), np.cumsum([len(trial) for trial in trials])[:-1]
    z = _standardised(rows)
    if K == 1 or len(rows) < 2 * K * BLOCK or not z.size:
        guess = np.eye(K)[np.arange(len(rows)) * K // len(rows)]
    elif method == "kmeans":
        from sklearn.cluster import KMeans

        guess = np.eye(K)[KMeans(K, random_state=rng.randint(2**31)).fit_predict(z)]
    else:
        known = ~np.isnan(rows).all(1)
        known[edges] = False  # so that no step counts that crosses a trial's edge
        u = _standardised(np.vstack(inputs, dtype=float))
        guess = _by_blocks(_components(z), known, u, K, lags, HEAVY if robust else GAUSSIAN, rng)
    return np.split((1 - SHARED) * guess + SHARED / K, edges)


def _standardised(rows: Array) -> Array:
    return np.nan_to_num(Scaling.of(Spread.of(rows)).forward(rows))


def _components(z: Array) -> Array:
    values, vectors = np.linalg.eigh(z.T @ z)
    return z @ vectors[:, values > 1e-9 * values[-1]][:, -MOST_COMPONENTS:]


def _by_blocks(z: Array, known: Array, u: Array, K: int, own_lags: int, dof: float, rng: Any) -> Array:
    (T, D), typical = z.shape, len(z) / ((~known[1:] & known[:-1]).sum() + 1)  # rows between breaks
    lags = int(np.clip(min(T // (40 * K * D), typical // 4), 1, 3))
    steps = np.hstack([np.ones((T - lags, 1)), u[lags:], stack_lags(z, lags)[:-1], z[lags:]])
    steps *= np.convolve(~known, np.ones(lags + 1), "valid")[:, None] == 0
    blocks = np.arange(len(steps) // BLOCK)
    kept = rng.permutation(blocks[-1] // STRETCH + 1)[blocks // STRETCH] < MOST_BLOCKS // STRETCH
    times = (blocks[kept, None] * BLOCK + np.arange(BLOCK)).ravel()
    # Visits that are shorter than a block need a start from single rows, and more rounds. More lags than the
    # model has see through measurement noise, but their search can pass two states off as one.
    best, rounds = np.eye(K)[rng.randint(K, size=len(times))], 3 * CHAIN_ROUNDS
    for count in sorted({min(own_lags, lags), lags}):
        view = _Regressions(steps[times], D, lags, count)
        starts = [np.repeat(shares.T, BLOCK, axis=0) for shares in view.mixtures(K, rng)]
        chains = [view.chain(best, rounds, dof), *(view.chain(start, CHAIN_ROUNDS, dof) for start in starts)]
        best, rounds = max(chains, key=lambda chain: chain[1])[0], CHAIN_ROUNDS
    guess = np.zeros((T, K))
    guess[lags + times] = best
    return guess


class _Regressions:
    """Of the last D columns of `steps` on the others, one for each state. Column 0 is 1, or 0 in a gap."""

    def __init__(self, steps: Array, D: int, all_lags: int, lags: int) -> None:
        steps = np.hstack([steps[:, : -D * (all_lags - lags + 1)], steps[:, -D:]])
        self.steps, self.D, size = steps, D, steps.shape[1]
        self.prior = steps.T @ steps / max(steps[:, 0].sum(), 1) + 1e-9 * np.eye(size)  # worth one row
        # Without noise, a regression on several lags can fit two states exactly. So act as if there is some.
        first, self.noise = size - D * (lags + 1), np.zeros((size, size))
        last_row = np.r_[: first + D, size - D : size]
        root = np.linalg.cholesky(self.prior[np.ix_(last_row, last_row)])[-D:, -D:]
        self.noise[first:, first:] = np.kron(np.eye(lags + 1), NOISE * root @ root.T)

    def mixtures(self, K: int, rng: Any) -> Array:
        """The memberships (K, blocks) in each of the best few mixtures."""
        blocks = self.steps.reshape(-1, BLOCK, self.steps.shape[1])
        (n, _, size), counts = blocks.shape, blocks[..., 0].sum(1)
        flat = (blocks.transpose(0, 2, 1) @ blocks).reshape(n, -1)
        # Each state of each start begins from a few neighbouring blocks.
        shares = 1.0 * (abs(np.arange(n) - rng.randint(n, size=(STARTS, K, 1))) <= max(size // BLOCK, 1))
        for _ in range(ROUNDS):
            whiten, level = self._fit((shares.reshape(-1, n) @ flat).reshape(-1, size, size))
            forms = (whiten.swapaxes(1, 2) @ whiten).reshape(len(whiten), -1) / 2
            scores = (level * counts - forms @ flat.T).reshape(STARTS, K, n)
            best = scores.max(1, keepdims=True)
            shares = np.exp(np.maximum(scores - best, -50))  # subnormal numbers are slow
            shares /= (total := shares.sum(1, keepdims=True))
        totals = (best + np.log(total)).sum((1, 2))
        order = np.argsort(-totals)[:FINALISTS]
        return shares[order[np.diff(totals[order], prepend=np.inf) < -1]]  # equals are the same mixture

    def chain(self, shares: Array, rounds: int, dof: float) -> tuple[Array, float]:
        """The probabilities (rows, K) after some rounds of EM for a Markov chain, and its log likelihood."""
        columns, K = np.ascontiguousarray(self.steps.T), shares.shape[1]
        counts, precisions = shares[:-1].T @ shares[1:], 1.0
        before = -np.inf
        for _ in range(rounds):
            weights = np.ascontiguousarray(shares.T) * precisions + 1e-50
            whiten, level = self._fit(np.array([columns * weight @ self.steps for weight in weights]))
            white, transitions = whiten @ columns, (counts + 1) / (counts + 1).sum(1, keepdims=True)
            distances = np.einsum("kit,kit->kt", white, white)
            scores = level * columns[0] - (dof + self.D) / 2 * np.log1p(distances / dof)
            filtered, totals = filter_states(scores.T, np.full(K, 1 / K), transitions)
            shares, counts = smooth_states(filtered, transitions)
            # A small gain means rest only once the states differ. Before that it is the start's plateau.
            if totals.mean() - before < REST and np.vdot(shares, shares) > 0.9 * len(shares):
                break
            before, precisions = totals.mean(), (dof + self.D) / (dof + distances)
        return shares, totals.sum()

    def _fit(self, grams: Array) -> tuple[Array, Array]:
        """The maps (..., D, size) from a step to its white residual, and the log density (..., 1) at 0."""
        means = (grams + self.prior) / (grams[..., :1, :1] + self.prior[0, 0]) + self.noise
        whiten = np.linalg.inv(np.linalg.cholesky(means))[..., -self.D :, :]
        level = np.log(np.einsum("...ii->...i", whiten[..., -self.D :])).sum(-1)
        return whiten, (level - np.einsum("...ij,...ij->...", whiten @ self.noise, whiten) / 2)[..., None]
