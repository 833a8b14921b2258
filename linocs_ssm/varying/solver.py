"""Minimise the time-varying objective over all the operators at once:

rollout loss + smoothness * sum_t |W[t+1] - W[t]|² + ridge * sum(w) * sum_t |A[t]|²
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.lookahead.optimiser import minimise
from linocs_ssm.varying.knots import Knots
from linocs_ssm.varying.rollout import Rollout, curvature_scale
from linocs_ssm.varying.steps import Mixture, Steps

MEMORY = 6  # pairs that L-BFGS keeps
ROW_FACTORS = 1e7  # most entries in the factors of a preconditioner for each row
FLOOR = 1e-8  # curvature, as a share of the data's, in directions that the data never visit


class Terms(NamedTuple):
    """What defines an objective, beside the data."""

    weights: Array
    smoothness: float
    ridge: float = 0.0
    denoise: bool = False
    sparsity: float = 0.0


@dataclass(frozen=True)
class Fit:
    mixture: Mixture
    noise: Array
    allowed: Array | None  # (D, D) or (K, D, D): the entries of A that may differ from zero
    loss: float = np.inf
    converged: bool = False


class Problem(Protocol):
    rollout: Rollout

    def solve(self, fit: Fit, terms: Terms, tol: float, max_iter: int) -> Fit: ...


class VaryingProblem:
    """The objective on given steps."""

    def __init__(self, steps: Steps, knots: Knots, n_jobs: int | None) -> None:
        self.steps, self.knots = steps, knots
        self.rollout = Rollout(steps, n_jobs)
        self.moments = knots.moments(steps.regressors)

    def start(self, allowed: Array | None) -> Fit:
        D, P = self.steps.shape
        return Fit(
            Mixture(np.zeros((self.knots.size, D, P)), self.knots.first, self.knots.shares),
            np.zeros(D),
            allowed,
        )

    def objective(self, x: Array, terms: Terms) -> tuple[float, Array]:
        (D, P), K = self.steps.shape, self.knots.size
        W = x[:-D].reshape(K, D, P)
        loss = self.rollout(Mixture(W, self.knots.first, self.knots.shares), x[-D:], terms.weights)
        flat = W.reshape(K, -1)
        bent = terms.smoothness * self.knots.bend(flat)
        value, gradient = loss.value + np.vdot(flat - flat[0], bent), loss.d_operators
        gradient += 2 * bent.reshape(W.shape)
        if terms.ridge:
            shrunk = terms.ridge * terms.weights.sum() * self.knots.mass[:, None, None] * W[:, :, :D]
            value += np.vdot(W[:, :, :D], shrunk)
            gradient[:, :, :D] += 2 * shrunk
        return float(value), np.concatenate([gradient.ravel(), loss.d_noise])

    def solve(self, fit: Fit, terms: Terms, tol: float, max_iter: int) -> Fit:
        (D, P), K = self.steps.shape, self.knots.size
        self.rollout.refill(fit.mixture)
        # One step's curvature, scaled up to the horizon. At horizon 1 it is exact.
        floor = FLOOR * curvature_scale(terms.weights) + terms.ridge * terms.weights.sum() * (
            np.arange(P) < D
        )
        blocks = curvature_scale(terms.weights) * self.moments + self.knots.mass[:, None, None] * np.diag(
            floor
        )
        limit = entry_limits(fit.allowed, (K, D, P))
        chain = self._chain(2 * blocks, 2 * terms.smoothness, limit.reshape(K, D, P) == 0)
        noise_step = noise_steps(self.rollout, terms)

        def precondition(g: Array) -> Array:
            return np.concatenate([chain(g[:-D].reshape(K, D, P)).ravel(), g[-D:] * noise_step])

        found = minimise(
            lambda x: self.objective(x, terms),
            np.concatenate([fit.mixture.operators.ravel(), fit.noise]),
            precondition=precondition,
            lower=np.concatenate([-limit, np.zeros(D)]),
            upper=np.concatenate([limit, noise_limits(terms, D)]),
            max_iter=max_iter,
            tol=tol,
            floor=self.rollout.negligible(terms.weights, tol),
            memory=MEMORY,
        )
        mixture = fit.mixture._replace(operators=found.x[:-D].reshape(K, D, P))
        return replace(fit, mixture=mixture, noise=found.x[-D:], loss=found.loss, converged=found.converged)

    def _chain(self, blocks: Array, smoothness: float, held: Array) -> Callable[[Array], Array]:
        """The rows of W share one curvature, unless each has its own entries held at zero."""
        metric = smoothness * np.eye(held.shape[2])
        if not held.any() or held.shape[1] * blocks.size > ROW_FACTORS:
            return self.knots.solver(blocks, metric)
        stiff = 1e6 * (blocks.max() + smoothness) * np.eye(len(metric))
        rows = [self.knots.solver(blocks + stiff * row[:, None], metric) for row in held.swapaxes(0, 1)]
        return lambda g: np.hstack([solve(g[:, i : i + 1].copy()) for i, solve in enumerate(rows)])


def entry_limits(allowed: Array | None, shape: tuple[int, int, int]) -> Array:
    """Flat bounds on the size of the operators' entries: zero where A may have no edge."""
    limit = np.full(shape, np.inf)
    if allowed is not None:
        limit[:, :, : shape[1]] = np.where(allowed, np.inf, 0)
    return limit.ravel()


def noise_limits(terms: Terms, size: int) -> Array:
    """One step cannot tell measurement noise from decay, so there the anchor is the observed row."""
    return np.full(size, float(terms.denoise and len(terms.weights) > 1))


def noise_steps(rollout: Rollout, terms: Terms) -> Array:
    """The inverse curvature of the loss in the anchor's noise."""
    return 1 / (2 * terms.weights.sum() * ((rollout.surprise**2).sum(0) + 1e-3 * len(rollout.steps)))
