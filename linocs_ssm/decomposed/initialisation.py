"""A first basis and coefficients, from a time-varying fit."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from linocs_ssm.data.trials import Array
from linocs_ssm.varying.solver import Fit
from linocs_ssm.varying.steps import Mixture, Steps

ROUNDS = 8
WINDOW = 9  # steps over which an operator's cost is averaged


def cluster(steps: Steps, free: Fit, n_operators: int, rng: np.random.Generator, tries: int) -> Fit:
    """k-means on the operators of `free`, keeping the best of `tries`.

    Operators are compared by what they do to the rows of their time. Their other entries are guesses.
    """
    z, mixture = steps.regressors, free.mixture
    usual = mixture.mean()
    changes = mixture.apply(z) - z @ usual.T

    def fitted(rows: Array) -> Array:
        """The departure from the usual operator that best gives these rows' effects."""
        return np.linalg.solve(z[rows].T @ z[rows] + np.eye(z.shape[1]), z[rows].T @ changes[rows]).T

    def cost(departure: Array) -> Array:
        return np.maximum(uniform_filter1d(((changes - z @ departure.T) ** 2).sum(1), WINDOW), 1e-300)

    def attempt() -> tuple[float, Array, Array]:
        costs = np.ones((1, len(z)))
        for number in range(n_operators):  # seeds as in k-means++
            centre = rng.choice(len(z), p=costs.min(0) / costs.min(0).sum())
            found = cost(fitted(abs(np.arange(len(z)) - centre) <= 2 * WINDOW))
            costs = np.vstack([costs, found]) if number else found[None]
        for _ in range(ROUNDS):
            labels = costs.argmin(0)
            departures = np.array([fitted(labels == j) for j in range(n_operators)])
            costs = np.array([cost(departure) for departure in departures])
        return float(costs.min(0).sum()), departures, costs.argmin(0)

    _, departures, labels = min((attempt() for _ in range(tries)), key=lambda found: found[0])
    coefficients = uniform_filter1d(np.eye(n_operators)[labels], WINDOW, axis=0).round(12)
    return replace(free, mixture=Mixture.of_basis(usual + departures, coefficients), loss=np.inf)


def merge_closest(steps: Steps, fit: Fit) -> Fit:
    """One operator fewer: the one whose work another can best take over is folded into that one."""
    F, _, c = fit.mixture
    effects = np.einsum("jik,tk->tji", F, steps.regressors, optimize=True)
    products = np.einsum("ta,tai,tbi->ab", c**2, effects, effects, optimize=True)
    sizes = np.einsum("ta,tbi,tbi->ab", c**2, effects, effects, optimize=True) + 1e-300
    ratios = np.maximum(products / sizes, 0)
    costs = np.diag(products)[:, None] - ratios * products + np.diag(np.full(len(F), np.inf))
    gone, heir = np.unravel_index(costs.argmin(), costs.shape)
    c = c.copy()
    c[:, heir] += ratios[gone, heir] * c[:, gone]
    return replace(fit, mixture=Mixture.of_basis(np.delete(F, gone, 0), np.delete(c, gone, 1)))
