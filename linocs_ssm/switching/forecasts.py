"""State probabilities, and mean forecasts that use no row after their start."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from linocs_ssm.data.lags import stack_lags
from linocs_ssm.data.trials import Array
from linocs_ssm.switching.gaps import condition, invert
from linocs_ssm.switching.regimes import Regimes

# From x[t-1] (n, D) and u[t] (n, M) to p(z[t] | z[t-1]), as (n, K, K), or (1, K, K) if it never changes.
Transitions = Callable[[Array, Array], Array]
TINY = 1e-300


def filter_states(log_likelihoods: Array, initial: Array, matrices: Array) -> Array:
    """p(z[t] | rows up to t), from log likelihoods (T, K) and transition matrices (T - 1 or 1, K, K)."""
    beliefs = np.exp(log_likelihoods - log_likelihoods.max(1, keepdims=True))
    prior = initial
    for t, belief in enumerate(beliefs):
        if t:
            prior = beliefs[t - 1] @ matrices[(t - 1) % len(matrices)]
        belief *= prior + TINY
        belief /= belief.sum()
    return beliefs


def smooth_states(beliefs: Array, matrix: Array) -> Array:
    """p(z[t] | all rows), from the filtered probabilities and one transition matrix."""
    smoothed, priors = beliefs.copy(), beliefs @ matrix + TINY
    for t in range(len(beliefs) - 2, -1, -1):
        smoothed[t] *= matrix @ (smoothed[t + 1] / priors[t])
    return smoothed / smoothed.sum(1, keepdims=True)


def fill_gaps(regimes: Regimes, rows: Array, inputs: Array, beliefs: Array) -> Array:
    """Each missing cell at its expected value, given the rest of its row and the rows before."""
    rows, lags, D = rows.copy(), regimes.lags, rows.shape[1]
    for t in np.flatnonzero(np.isnan(rows).any(1)):
        if t < lags:
            means, covariances = regimes.mean[:, :D], regimes.covariance[:, :D, :D]
        else:
            means = regimes.A @ rows[t - lags : t][::-1].ravel() + regimes.B @ inputs[t] + regimes.b
            covariances = regimes.Q
        precision = invert(np.tensordot(beliefs[t], covariances, 1))
        rows[t] = condition(rows[t : t + 1], beliefs[t] @ means, precision).rows[0]
    return rows


@dataclass
class Outlook:
    """At n starts: the state probabilities (n, K), and each state's mean past (K or 1, n, D * lags)."""

    regimes: Regimes
    transitions: Transitions
    beliefs: Array
    pasts: Array

    @classmethod
    def of(
        cls, regimes: Regimes, transitions: Transitions, rows: Array, inputs: Array, beliefs: Array
    ) -> "Outlook":
        """A start at each row that has a full past: `lags - 1` to the last."""
        known = stack_lags(fill_gaps(regimes, rows, inputs, beliefs), regimes.lags)
        return cls(regimes, transitions, beliefs[regimes.lags - 1 :], known[None])

    def run(self, inputs: Iterator[Array]) -> Iterator[tuple[Array, Array]]:
        """Step by step, the state probabilities (n, K) and each state's mean row (K, n, D).

        Each item of `inputs` is (n, M), and a shorter one drops the last starts. The means are exact unless
        the transitions depend on x, when they are taken at its mean.
        """
        regimes, beliefs, known, D = self.regimes, self.beliefs, self.pasts, self.regimes.b.shape[1]
        for step, u in enumerate(inputs):
            beliefs, known = beliefs[: len(u)], known[:, : len(u)]
            shares = beliefs.T[:, :, None] * known
            matrices = self.transitions(shares.sum(0)[:, :D], u)
            if len(matrices) == 1:
                beliefs, shares = beliefs @ matrices[0], np.tensordot(matrices[0], shares, (0, 0))
            else:
                beliefs, shares = (
                    np.einsum("ti,tij->tj", beliefs, matrices),
                    np.einsum("tij,itd->jtd", matrices, shares),
                )
            known = shares / (beliefs.T[:, :, None] + TINY)
            if step == 0:
                known = regimes.denoise(known, u)
            rows = known @ regimes.A.transpose(0, 2, 1) + regimes.drive(u)
            known = np.concatenate([rows, known[:, :, :-D]], axis=2)
            yield beliefs, rows


def mix(beliefs: Array, rows: Array, inputs: Array | None = None) -> Array:
    """The mean of (K, n, D) over the states."""
    return np.einsum("tk,ktd->td", beliefs, rows)


def predictions(
    outlook: Outlook, inputs: Array, show: Callable[[Array, Array, Array], Array] = mix
) -> Iterator[Array]:
    """For k = 1, 2, 3, ..., each row of a trial as predicted k rows earlier, or NaN.

    `show(beliefs, rows, inputs)` turns each state's mean into what is observed.
    """
    T = len(inputs)
    first = T - len(outlook.beliefs)
    run = outlook.run(inputs[first + k :] for k in count(1))
    for beliefs, rows in run:
        shown = show(beliefs, rows, inputs[T - len(beliefs) :])
        yield np.vstack([np.full((T - len(shown), shown.shape[1]), np.nan), shown])
