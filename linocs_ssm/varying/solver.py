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
PILOT_ROUNDS, PILOT_BANDWIDTH, STIFFEST = 3, 8, 1e4  # see `stiffness`
ROW_FACTORS = 1e7  # most entries in the factors of a preconditioner for each row
FLOOR = 1e-8  # curvature, as a share of the data's, in directions that the data never visit


class Terms(NamedTuple):
    """What defines an objective, beside the data."""

    weights: Array
    smoothness: float
    ridge: float = 0.0
    denoise: bool = False
    sparsity: float = 0.0
    selective: bool = False  # whether each entry has a smoothness of its own

    @property
    def bandwidth(self) -> float:
        """About the steps over which operators are averaged."""
        return float(np.sqrt(self.smoothness / curvature_scale(self.weights)))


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
        self.steps, self.knots, self.rollout = steps, knots, Rollout(steps, n_jobs)
        self._stiffnesses: dict[int, Array] = {}

    def start(self, allowed: Array | None) -> Fit:
        zero = Mixture.of_basis(np.zeros((1, *self.steps.shape)), np.ones((len(self.steps), 1)))
        return Fit(zero, np.zeros(self.steps.shape[0]), allowed)

    def objective(self, x: Array, terms: Terms, knots: Knots, stiffness: Array) -> tuple[float, Array]:
        (D, P), K = self.steps.shape, knots.size
        W = x[:-D].reshape(K, D, P)
        loss = self.rollout(Mixture(W, knots.first, knots.shares), x[-D:], terms.weights)
        flat = W.reshape(K, -1)
        bent = terms.smoothness * stiffness.ravel() * knots.bend(flat)
        value, gradient = loss.value + np.vdot(flat - flat[0], bent), loss.d_operators
        gradient += 2 * bent.reshape(W.shape)
        if terms.ridge:
            shrunk = terms.ridge * terms.weights.sum() * knots.mass[:, None, None] * W[:, :, :D]
            value += np.vdot(W[:, :, :D], shrunk)
            gradient[:, :, :D] += 2 * shrunk
        return float(value), np.concatenate([gradient.ravel(), loss.d_noise])

    def solve(self, fit: Fit, terms: Terms, tol: float, max_iter: int) -> Fit:
        self.rollout.refill(fit.mixture)
        stiffness = self.stiffness(fit.allowed, terms) if terms.selective else np.ones(self.steps.shape)
        return self._solve(fit, terms, stiffness, tol, max_iter)

    def stiffness(self, allowed: Array | None, terms: Terms) -> Array:
        """(D, P) factors on the smoothness, from 1 for the entry that swings most in one-step pilot fits.

        Each entry's freedom follows its own variance over time, as in automatic relevance determination. So
        one edge can change while the others hold still, and do not take up noise.
        """
        bandwidth = max(round(terms.bandwidth), PILOT_BANDWIDTH)
        if bandwidth not in self._stiffnesses:
            fit, found = self.start(allowed), np.ones(self.steps.shape)
            for _ in range(PILOT_ROUNDS):
                fit = self._solve(fit, Terms(np.ones(1), bandwidth**2), found, 1e-3, 10)
                swings = fit.mixture.operators.var(0) + 1e-300
                found = np.minimum(swings.max() / swings, STIFFEST)
            self._stiffnesses[bandwidth] = found
        return self._stiffnesses[bandwidth]

    def _solve(self, fit: Fit, terms: Terms, stiffness: Array, tol: float, max_iter: int) -> Fit:
        scale, knots = curvature_scale(terms.weights), self.knots.thinned(terms.bandwidth)
        (D, P), K = self.steps.shape, knots.size
        start = fit.mixture.operators if len(fit.mixture.operators) == K else fit.mixture.at(knots.steps)
        # One step's curvature, scaled up to the horizon. At horizon 1 it is exact.
        floor = FLOOR * scale + terms.ridge * terms.weights.sum() * (np.arange(P) < D)
        blocks = scale * knots.moments(self.steps.regressors) + knots.mass[:, None, None] * np.diag(floor)
        limit, noise_step = entry_limits(fit.allowed, (K, D, P)), noise_steps(self.rollout, terms)
        chain = _by_row(knots, 2 * blocks, 2 * terms.smoothness * stiffness, limit.reshape(K, D, P) == 0)
        found = minimise(
            lambda x: self.objective(x, terms, knots, stiffness),
            np.concatenate([start.ravel(), fit.noise]),
            precondition=lambda g: np.append(chain(g[:-D].reshape(K, D, P)), g[-D:] * noise_step),
            lower=np.concatenate([-limit, np.zeros(D)]),
            upper=np.concatenate([limit, noise_limits(terms, D)]),
            max_iter=max_iter,
            tol=tol,
            floor=self.rollout.negligible(terms.weights, tol),
            memory=MEMORY,
        )
        mixture = Mixture(found.x[:-D].reshape(K, D, P), knots.first, knots.shares)
        return replace(fit, mixture=mixture, noise=found.x[-D:], loss=found.loss, converged=found.converged)


def _by_row(knots: Knots, blocks: Array, smoothness: Array, held: Array) -> Callable[[Array], Array]:
    """The rows of W share one curvature, unless each has its own smoothness (D, P) or `held` entries."""
    if not (held.any() or np.ptp(smoothness)) or held.shape[1] * blocks.size > ROW_FACTORS:
        return knots.solver(blocks, np.diag(np.median(smoothness, axis=0)))
    stiff = 1e6 * (blocks.max() + smoothness.max()) * np.eye(held.shape[2])
    rows = [knots.solver(blocks + stiff * held[:, i, None], np.diag(own)) for i, own in enumerate(smoothness)]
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
