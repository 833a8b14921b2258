"""The exact M-step of latent dynamics, within what the user knows of them."""

from dataclasses import dataclass, replace

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.model import StateSpace
from linocs_ssm.latent.emissions import Posterior, Sequences
from linocs_ssm.linear.stability import within_radius

LEAST_NOISE = 1e-8  # share of a latent's variance that its process noise keeps, so that Q has an inverse


@dataclass(frozen=True)
class Prior:
    """On W = [A, B, b] of each state, which has q columns, and on Q. The default knows nothing."""

    J: Array | None = None  # (K, q, q): precision, in rows' worth
    h: Array | None = None  # (K, q, D): J times the mean
    scatter: Array | float = 0.0  # added to the residuals' scatter
    count: float = 0.0  # and to their number
    free: Array | None = None  # (K, D, q): the entries that may differ from zero
    ridge: float = 0.0  # as a share of each latent's variance
    max_radius: float | None = None
    diagonal: bool = False  # whether Q is

    def log_density(self, model: StateSpace) -> float:
        """Of the Gaussian prior on W, relative to that of its mean."""
        if self.J is None or self.h is None:
            return 0.0
        apart = _stacked(model) - (np.linalg.pinv(self.J) @ self.h).transpose(0, 2, 1)
        return -float(np.vdot(np.linalg.solve(model.Q, apart), apart @ self.J)) / 2


def exact_update(
    model: StateSpace, posterior: Posterior, data: Sequences, probabilities: Array, prior: Prior
) -> StateSpace:
    """The A, B, b and Q that maximise the expected log density of the latents, for one lag.

    `probabilities` (T, K) are the states'. A state with less than one row stays as it is.
    """
    (K, D, M), x = model.B.shape, posterior.means
    W, Q, q = _stacked(model), model.Q.copy(), D + M + 1
    steps = np.column_stack([x[:-1], data.inputs[1:, :M], np.ones(len(x) - 1), x[1:]])
    variances = np.diag(posterior.spread)
    for k in range(K):
        weights = probabilities[1:, k] * ~data.first[1:]
        if (count := weights.sum()) < 1:
            continue
        sums = _expected_products(steps, posterior, weights)
        gram, cross = sums[:q, :q].copy(), sums[:q, q:]
        if prior.J is not None and prior.h is not None:
            gram, cross = gram + prior.J[k], cross + prior.h[k]
        gram[:D, :D] += np.diag(prior.ridge * count * variances)
        gram += np.diag(1e-12 * np.diag(gram) + 1e-100)  # inputs may be constant, or copies of each other
        free = np.ones((D, q), bool) if prior.free is None else prior.free[k]
        W[k] = _regress(gram, cross, Q[k], free)
        if prior.max_radius is not None:
            held = np.pad(within_radius(W[k, :, :D], prior.max_radius), ((0, 0), (0, M + 1)))
            W[k] = held + _regress(gram, cross - gram @ held.T, Q[k], free & (np.arange(q) >= D))
        residual = np.hstack([-W[k], np.eye(D)])
        Q[k] = (residual @ sums @ residual.T + prior.scatter) / (count + prior.count)
        Q[k] = (Q[k] + Q[k].T) / 2 + np.diag(LEAST_NOISE * variances)
    return replace(
        model, A=W[:, :, :D], B=W[:, :, D:-1], b=W[:, :, -1], Q=Q * np.eye(D) if prior.diagonal else Q
    )


def blend(old: StateSpace, new: StateSpace, kept: float) -> StateSpace:
    """The dynamics that keep this share of the old parameters."""
    return replace(
        new, **{n: kept * getattr(old, n) + (1 - kept) * getattr(new, n) for n in ("A", "B", "b", "Q")}
    )


def _expected_products(steps: Array, posterior: Posterior, weights: Array) -> Array:
    """Σ weights E[v vᵀ], where `steps` holds the means of v = (x[t - 1], u[t], 1, x[t])."""
    D, sums = posterior.means.shape[1], (steps.T * weights) @ steps
    across = np.tensordot(weights, posterior.crosses, 1)
    sums[:D, :D] += np.tensordot(weights, posterior.covariances[:-1], 1)
    sums[-D:, -D:] += np.tensordot(weights, posterior.covariances[1:], 1)
    sums[:D, -D:] += across
    sums[-D:, :D] += across.T
    return sums


def _regress(gram: Array, cross: Array, Q: Array, free: Array) -> Array:
    """Generalised least squares. The noise's covariance matters only if the rows have different supports."""
    W = np.zeros(free.shape)
    if (free == free[0]).all():
        W[:, free[0]] = np.linalg.solve(gram[np.ix_(free[0], free[0])], cross[free[0]]).T
    else:
        (rows, columns), precision = np.nonzero(free), np.linalg.inv(Q)
        curvature = precision[np.ix_(rows, rows)] * gram[np.ix_(columns, columns)]
        W[free] = np.linalg.solve(curvature, (precision @ cross.T)[free])
    return W


def _stacked(model: StateSpace) -> Array:
    return np.concatenate([model.A, model.B, model.b[:, :, None]], axis=2)
