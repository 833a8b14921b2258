"""A fitted AR-HMM as plain arrays, with all that is needed to use it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.switching.forecasts import Outlook, filter_states, mix, predictions, smooth_states
from linocs_ssm.switching.regimes import Regimes


@dataclass(frozen=True)
class Chain:
    regimes: Regimes
    matrix: Array  # (K, K): p(z[t] = j | z[t-1] = i)
    initial: Array  # (K,)

    def to_data(self) -> dict[str, Any]:
        return {**vars(self), "regimes": dict(vars(self.regimes))}

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Chain":
        return cls(Regimes(**data["regimes"]), data["matrix"], data["initial"])

    def smoothed(self, rows: Array, inputs: Array) -> Array:
        """(T, K) probability of each state, given the whole trial."""
        return smooth_states(self._filtered(rows, inputs), self.matrix)

    def idle_states(self, trials: Sequence[Array], inputs: Sequence[Array], states: Sequence[Array]) -> Array:
        """States that explain their rows no better than an earlier state does, but for what chance gives."""
        lags, (K, D, size) = self.regimes.lags, self.regimes.A.shape
        fits = np.zeros((K, K))  # of each state's rows, under each state
        for rows, u, z in zip(trials, inputs, states, strict=True):
            if len(rows) > lags:
                fits += np.eye(K)[z[lags:]].T @ self.regimes.log_likelihoods(rows, u)
        n_parameters = D * (size + 1 + self.regimes.B.shape[2]) + D * (D + 1) / 2
        chance = n_parameters * np.log(sum(map(len, trials))) / 2  # the Bayesian information criterion's
        return np.array([k for k in range(1, K) if fits[k, k] - fits[k, :k].max() <= chance], int)

    def predictions(self, rows: Array, inputs: Array) -> Iterator[Array]:
        """For k = 1, 2, 3, ..., each row as predicted k rows earlier, or NaN."""
        return predictions(self._outlook(rows, inputs), inputs)

    def scores(
        self, trials: Sequence[Array], inputs: Sequence[Array], truths: Sequence[Array], steps: int
    ) -> Array:
        """R² at 1 to `steps` steps, on the cells of the trials that `truths` has."""
        truth, curve = np.vstack(truths), []
        for guesses in islice(zip(*map(self.predictions, trials, inputs), strict=True), steps):
            errors = (truth - np.vstack(guesses)) ** 2
            scored = np.ma.masked_where(np.isnan(errors), truth)
            curve.append(
                1 - np.nansum(errors) / max(float(np.ma.filled(scored.anom(0) ** 2, 0).sum()), 1e-300)
            )
        return np.array(curve)

    def forecast(self, rows: Array, inputs: Array) -> Array:
        """The mean of the rows that follow. `inputs` runs on past the last row, one for each."""
        now = self._outlook(rows, inputs[: len(rows)])
        last = replace(now, beliefs=now.beliefs[-1:], pasts=now.pasts[:, -1:])
        return np.vstack([mix(*step) for step in last.run(iter(inputs[len(rows) :, None]))])

    def free_run(self, past: Array, inputs: Array, beliefs: Array, states: Array | None) -> Array:
        """From an exact past: through the given states, or else the mean over all that the chain may take."""
        K, order = len(beliefs), iter(() if states is None else states)

        def transitions(x: Array, u: Array) -> Array:
            return (self.matrix if states is None else np.tile(np.eye(K)[next(order)], (K, 1)))[None]

        exact = replace(self.regimes, anchor=0 * self.regimes.anchor)
        start = Outlook(exact, transitions, beliefs[None], past[None, None])
        return np.vstack([mix(*step) for step in start.run(iter(inputs[:, None]))])

    def _filtered(self, rows: Array, inputs: Array) -> Array:
        log_likelihoods = np.zeros((len(rows), len(self.matrix)))
        if len(rows) > self.regimes.lags:
            log_likelihoods[self.regimes.lags :] = self.regimes.log_likelihoods(rows, inputs)
        return filter_states(log_likelihoods, self.initial, self.matrix[None])

    def _outlook(self, rows: Array, inputs: Array) -> Outlook:
        return Outlook.of(
            self.regimes, lambda x, u: self.matrix[None], rows, inputs, self._filtered(rows, inputs)
        )
