"""What a fit teaches the filter that forecasts: the directions in which the operator moves, and how fast.

A fitted A[t] has seen the rows after t, so it cannot forecast. Its principal directions and their time
scales carry over to new rows, though. How many to keep, and a few overall factors, are settled by filtering
each part of the recording with what the other parts teach, as later rows will be.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.drift import DriftModel, predict_drifting
from linocs_ssm.lookahead.search import search
from linocs_ssm.varying.solver import Fit
from linocs_ssm.varying.state_space import filled_sources, split_noise
from linocs_ssm.varying.steps import Mixture, Steps

AHEAD, STRIDE = np.arange(1, 11), 8  # the forecasts that are scored, and the rows between their starts
DIRECTIONS, FADES = (0, 2, 4, 8), (0.0, 0.01, 0.03, 0.1, 0.3)
PARTS, BLOCKS = 4, 32
SKETCH = 400  # steps whose operators stand for all
WORK = 3e7  # multiplications in one pass of the filter, beyond which only the start of each part is used


class Drift(NamedTuple):
    path: Mixture  # the usual operator, whose coefficient is 1, and then the directions
    rates: Array


class Design(NamedTuple):
    n_directions: int = 0
    fade: float = 0.0


class Forecaster:
    """Filters from a fit's operators. `factors` are the logs of those on Q, R, directions and rates.

    `constant` is the best fit that does not change. It serves unless the directions forecast clearly better.
    """

    def __init__(self, steps: Steps, fit: Fit, constant: Mixture | None = None) -> None:
        self.constant = constant
        self.steps, self.rows = replace(steps, sources=filled_sources(steps, fit.mixture)), steps.rows()
        self.path, self.movable = principal_path(self.steps, fit.mixture), np.ones(steps.shape, bool)
        if fit.allowed is not None:
            self.movable[:, : steps.shape[0]] = fit.allowed.reshape(-1, *fit.allowed.shape[-2:]).any(0)
        length = max(int(WORK / (steps.shape[0] + 2 * DIRECTIONS[-1]) ** 3 / PARTS), 24)
        self.parts = np.array_split(np.arange(len(steps)), min(PARTS, len(steps)))
        sources = np.arange(len(steps)) + np.cumsum(steps.begins) - 1  # the row that each step leaves
        self.spans = [slice(sources[part[0]], sources[part[:length][-1]] + 2) for part in self.parts]
        self.drift = cache(self._drift)
        self.noise = cache(lambda n_directions: split_noise(steps, self.drift(n_directions, None).path))

    @cached_property
    def design(self) -> Design:
        """How many of the fit's directions help to forecast rows that they were not taken from."""

        def errors(design: Design, _: Design | None) -> Array:
            with np.errstate(over="ignore"):
                squares = np.nansum(self._errors(design, np.zeros(4))[0] ** 2, axis=(0, 2))
            return np.array([block.sum() for block in np.array_split(squares, BLOCKS)])

        counts = sorted({min(count, len(self.path.operators) - 1) for count in DIRECTIONS})
        return search(errors, {"fade": FADES, "n_directions": counts}, Design(), complexity=tuple).best

    def calibrated(self, ridge: float) -> DriftModel:
        axes = np.eye(4)[: 4 if self.design.n_directions else 2]
        factors = maximise_likelihood(lambda x: self._errors(self.design, x), axes)
        factors[:2] += np.log(optimism(self.steps, ridge))
        model, (rows, drive, _) = self._model(self.design, factors), self.rows
        left = np.nansum((rows - model.response(drive)) ** 2, 0) / np.maximum((~np.isnan(rows)).sum(0), 1)
        return replace(model, unexplained=left / np.diag(model.covariance))

    def _drift(self, n_directions: int, without: int | None) -> Drift:
        if self.constant and not n_directions:
            return Drift(self.constant, np.empty(0))
        others = self.steps.opens.copy()
        others[[] if without is None else self.parts[without]] = False
        return drift_of(self.path, self.steps, others if others.any() else self.steps.opens, n_directions)

    def _model(self, design: Design, factors: Array, without: int | None = None) -> DriftModel:
        ((operators, _, _), rates), (Q, R) = self.drift(design[0], without), self.noise(design[0])
        process, measurement, size, rate = np.exp(factors)
        moves = size * operators[1:], rate * rates, self.movable
        return DriftModel(
            operators[0], *moves, process * Q, measurement * R, *self.steps.moments, design.fade
        )

    def _errors(self, design: Design, factors: Array) -> tuple[Array, Array]:
        """The errors of each part's forecasts, by what the other parts teach, and their variances."""
        rows, drive, starts = self.rows
        models = (self._model(design, factors, part) for part in range(len(self.spans)))
        found = [
            predict_drifting(model, rows[own], drive[own], starts[own], AHEAD, STRIDE)
            for model, own in zip(models, self.spans, strict=True)
        ]
        means, variances = np.concatenate(found, axis=2)
        return np.vstack([rows[own] for own in self.spans]) - means, variances


def principal_path(steps: Steps, mixture: Mixture) -> Mixture:
    """The operators as their mean plus their largest principal components."""
    mean, z = mixture.mean(), steps.regressors
    sketch = mixture.at(slice(None, None, 1 + len(steps) // SKETCH)) - mean
    sketch = sketch if np.ptp(sketch, axis=0).any() else 0 * sketch[:1]
    # Operators are compared by what they do to the rows.
    duals = (sketch @ (z.T @ z / len(z))).reshape(len(sketch), -1)
    variances, axes = _largest(duals @ sketch.reshape(duals.shape).T, 3 * DIRECTIONS[-1])
    axes = (axes / np.sqrt(variances)).T
    readout = (axes @ duals).T
    scores = mixture.blend(mixture.operators.reshape(-1, len(readout)) @ readout) - mean.ravel() @ readout
    return _about(mean, np.tensordot(axes, sketch, 1), scores)


def drift_of(path: Mixture, steps: Steps, own: Array, count: int) -> Drift:
    """The usual operator of the `own` steps, and directions with uncorrelated coefficients of variance 1."""
    centre = path.shares[own].mean(0)
    scores = path.shares - centre
    variances, axes = _largest(scores[own].T @ scores[own] / own.sum(), count)
    whitened = scores @ axes / np.sqrt(variances)
    changes = np.diff(whitened, axis=0)[own[1:] & own[:-1] & ~steps.fresh[1:]]
    # Slow feature analysis: the turn of the axes that leaves their changes uncorrelated too.
    squares, turn = np.linalg.eigh(changes.T @ changes / max(len(changes), 1))
    directions = np.tensordot((axes * np.sqrt(variances) @ turn).T, path.operators, 1)
    # What the other directions do to the rows is given to the usual operator, as far as one can do it.
    z, usual = steps.regressors[own], np.tensordot(centre, path.operators, 1)
    rest = Mixture.of_basis(path.operators, scores[own] - scores[own] @ axes @ axes.T).apply(z)
    usual += np.linalg.solve(z.T @ z + np.eye(z.shape[1]), z.T @ rest).T * (usual != 0)
    return Drift(_about(usual, directions, whitened @ turn), np.sqrt(abs(squares)))


def maximise_likelihood(predict: Callable[[Array], tuple[Array, Array]], axes: Array) -> Array:
    """Fisher scoring from zero along a few `axes`. `predict(x)` gives Gaussian errors and their variances."""
    x = np.zeros(axes.shape[1])
    scored = ~np.isnan(predict(x)[0])

    def measure(x: Array) -> tuple[Array, float, Array]:
        errors, variances = (part[scored] for part in predict(x))
        return x, np.sum(errors**2 / variances + np.log(variances)), np.array([errors, np.log(variances)])

    with np.errstate(all="ignore"):
        x, loss, here = measure(x)
        for _ in range(8):
            slopes = np.array([measure(x + 1e-3 * axis)[2] - here for axis in axes]) / 1e-3
            precision = np.exp(-here[1] / 2)
            shifts, widenings, errors = slopes[:, 0] * precision, slopes[:, 1], here[0] * precision
            information = shifts @ shifts.T + widenings @ widenings.T / 2
            gradient = widenings @ (errors**2 - 1) / 2 - shifts @ errors
            step = np.linalg.solve(information + (1e-3 * len(errors) + 1) * np.eye(len(axes)), gradient)
            step = step @ axes / max(abs(step).max() / 2, 1)
            tries, before = (measure(x + step / shorter) for shorter in (1, 3, 9)), loss
            x, loss, here = next((new for new in tries if new[1] < loss), (x, loss, here))
            if not before - loss > 2e-3 * len(errors):
                break
    return x


def optimism(steps: Steps, ridge: float) -> float:
    """New rows' squared errors over those of the rows that one operator was fitted to (Akaike's FPE)."""
    n, powers = steps.opens.sum(), abs(np.linalg.eigvalsh(steps.regressors.T @ steps.regressors))
    freedom = np.sum(powers / (powers + (ridge + 1e-8) * n))
    return float((n + freedom) / max(n - freedom, 1))


def _largest(covariance: Array, count: int) -> tuple[Array, Array]:
    """At most `count` eigenvalues that are not negligible, the largest first, and their vectors."""
    values, vectors = np.linalg.eigh(covariance)
    kept = np.flatnonzero(values > max(1e-4 * values[-1], 1e-16))[::-1][:count]
    return values[kept], vectors[:, kept]


def _about(usual: Array, directions: Array, coefficients: Array) -> Mixture:
    shares = np.column_stack([np.ones(len(coefficients)), coefficients])
    return Mixture.of_basis(np.concatenate([usual[None], directions]), shares)
