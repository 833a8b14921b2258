"""A model to draw recordings from, which vary as much as the data do.

The eigenvalues of a sustained oscillation are estimated a little above or below 1, and over thousands of rows
that is the difference between blowing up and dying out. A ridge shrinks the variance too. So runs along the
training data's own states are compared with the data, and one number is set so that they agree: a slight
damping of the operators if the runs vary too much, and more process noise if they vary too little.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import brentq

from linocs_ssm.data.spread import Spread
from linocs_ssm.data.trials import Array
from linocs_ssm.data.units import Scaling
from linocs_ssm.filtering.kalman import free_run, kalman_smoother, sample
from linocs_ssm.filtering.model import StateSpace, square_root
from linocs_ssm.switching.noise import MOST_ROWS, leading_rows
from linocs_ssm.switching.parameters import Parameters
from linocs_ssm.switching.windows import WeightedRows

CLOSE = 0.1  # share by which the variances may differ without a correction
MOST_TRIALS, RUNS = 50, 8


@dataclass(frozen=True)
class Sampler:
    """A sample begins where one of the training trials began."""

    model: StateSpace
    starts: Array  # (trials, D * lags): their first rows, without measurement noise

    @classmethod
    def of(cls, model: StateSpace, parameters: Parameters, data: WeightedRows) -> "Sampler":
        trials = [trial for trial in leading_rows(data) if trial.stop - trial.start > model.lags]
        trials = trials[:: -(-len(trials) // MOST_TRIALS)]
        starts = np.array([_start(model, data, trial) for trial in trials])
        with np.errstate(over="ignore", invalid="ignore"):
            return cls(_matched(model, parameters.Sigma, data, trials, starts), starts)

    def start(self, rng: Any) -> Array:
        """The first (lags, D) rows of a sample, oldest first. `rng` is a NumPy generator of either kind."""
        return self.starts[rng.choice(len(self.starts))].reshape(self.model.lags, -1)[::-1]

    def run(self, start: Array, states: Array, inputs: Array, rng: Any) -> Array:
        """The recorded rows (T, D) along the given states (T,), from a first (lags, D)."""
        lags, noise = len(start), np.sqrt(self.model.R)[states[: len(start) - 1]]
        first = start[: len(noise)] + noise * rng.standard_normal(noise.shape)
        if len(states) < lags:
            return first
        model = replace(self.model, mean=start[::-1].ravel(), covariance=0 * self.model.covariance)
        later = sample(model, len(states) - lags + 1, rng, inputs[lags - 1 :], states[lags - 1 :])[1]
        return np.vstack([first, later])


class RowSampler:
    """One sample, drawn a row at a time: for hosts whose states may depend on the rows so far.

    With `dof` (K,) both noises follow Student's t, with the covariances that the sampler gives them.
    """

    def __init__(self, sampler: Sampler, rng: Any, dof: Array | None = None) -> None:
        self.model, self.start, self.rng, self.dof = sampler.model, sampler.start(rng), rng, dof
        self.roots = square_root(sampler.model.Q)

    def next_row(self, k: int, earlier: Array, u: Array) -> Array:
        """Without measurement noise, after the `earlier` rows (t, D) of the same kind."""
        model = self.model
        if len(earlier) < model.lags:
            return self.start[len(earlier)]
        past = earlier[: -model.lags - 1 : -1].ravel()
        mean = model.A[k] @ past + model.b[k] + model.B[k] @ u[: model.B.shape[2]]
        return mean + self.roots[k] @ self._noise(np.array([k]))[0]

    def recorded(self, states: Array, rows: Array) -> Array:
        return rows + np.sqrt(self.model.R)[states] * self._noise(states)

    def _noise(self, states: Array) -> Array:
        """(T, D) of unit variance. Tails too heavy to have one are cut to 3 degrees of freedom."""
        noise = self.rng.standard_normal((len(states), self.model.n_latents))
        if self.dof is None:
            return noise
        dof = np.maximum(self.dof[states, None], 3)
        return noise * np.sqrt((dof - 2) / self.rng.chisquare(dof))


def _start(model: StateSpace, data: WeightedRows, trial: slice) -> Array:
    rows, inputs, labels = (part[trial][:100] for part in (data.rows, data.inputs, data.labels))
    return kalman_smoother(model, rows, inputs, labels, covariances=False).means[: model.lags][::-1].ravel()


def _matched(
    model: StateSpace, Sigma: Array, data: WeightedRows, trials: list[slice], starts: Array
) -> StateSpace:
    """The model, damped or with a multiple of Sigma more process noise, so that it varies as the data do."""
    scaling = Scaling.of(Spread.of(np.vstack([data.rows[trial] for trial in trials])))
    times = [np.arange(trial.start + model.lags, trial.stop) for trial in trials]
    repeats = np.clip(MOST_ROWS // sum(map(len, times)), 1, -(-RUNS // len(trials)))
    edges, steps = np.cumsum([0, *map(len, times * repeats)]), np.concatenate(times * repeats)
    states, rng = data.labels[steps], np.random.default_rng(0)
    weights = data.whole_steps(model.lags)
    centres = np.tile(weights.T @ np.nan_to_num(data.rows) / (weights.sum(0)[:, None] + 1e-300), model.lags)
    precisions = scaling.live / scaling.scale**2 / max(scaling.live.sum(), 1)

    def noise(covariances: Array) -> Array:
        draws = rng.standard_normal((len(steps), model.n_latents))
        for k, root in enumerate(square_root(covariances)):
            draws[states == k] = draws[states == k] @ root.T
        return draws

    def variance(A: Array, first: Array, kicks: Array, centre: Array | float) -> float:
        """Of the runs, as a share of the data's, on average over the channels."""
        runs = (
            free_run(A, first[n % len(first)], kicks[start:stop], states[start:stop]) - centre
            for n, (start, stop) in enumerate(pairwise(edges))
        )
        return float(np.fmin(sum((run**2 @ precisions).sum() for run in runs) / len(steps), 1e3))

    def damped(log_rate: float) -> StateSpace:
        A = model.A * np.exp(-np.exp(log_rate) * (1 + np.arange(model.A.shape[2]) // model.n_latents))
        return replace(model, A=A, b=model.b + np.einsum("kij,kj->ki", model.A - A, centres))

    def excess(trial: StateSpace) -> float:
        return variance(trial.A, starts, kicks + trial.b[states], scaling.mean) + measurement - 1

    kicks = noise(model.Q) + model.drive(data.inputs[steps], states) - model.b[states]
    measurement = float((model.R @ precisions)[states].mean())
    if (found := excess(model)) < -CLOSE:
        return replace(model, Q=model.Q - found / variance(model.A, 0 * starts, noise(Sigma), 0.0) * Sigma)
    if found > CLOSE and excess(damped(-16)) > 0 > excess(damped(1)):
        return damped(brentq(lambda log_rate: np.log1p(excess(damped(log_rate))), -16, 1, xtol=0.05))
    return model
