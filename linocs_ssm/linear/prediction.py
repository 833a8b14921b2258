"""The paper's k-step and full lookahead predictions (section 2), in standard units."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from linocs_ssm.data.lags import stack_lags
from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.kalman import free_run, kalman_filter
from linocs_ssm.linear.noise import NoiseModel
from linocs_ssm.linear.objective import Dynamics


@dataclass(frozen=True)
class Predictor:
    model: Dynamics
    noise: NoiseModel

    def predictions(self, y: Array, u: Array) -> Iterator[Array]:
        """Predictions (T, D) of y from 1, 2, ..., T - 1 steps before, with NaN where no start exists."""
        (T, D), drive = y.shape, u @ self.model.B.T + self.model.b
        states = self._starts(y[:-1], u)
        for k in range(1, T):
            rows = states @ self.model.A.T + drive[k:]
            yield np.vstack([np.full((k, D), np.nan), rows])
            states = np.hstack([rows, states[:, :-D]])[:-1]

    def forecast(self, y: Array, u: Array) -> Array:
        """The rows after y. `u` covers y and the rows to come."""
        state = self._starts(y, u[: len(y) + 1])[-1]
        if np.isnan(state).any():
            lags = len(state) // y.shape[1]
            raise ValueError(
                f"A forecast needs lags={lags} rows to start from, the first of them not missing."
            )
        return self.free_run(state, u[len(y) :])

    def free_run(self, state: Array, u: Array) -> Array:
        """One row for each row of u, from a state that holds the lags with the most recent first."""
        return free_run(self.model.A[None], state, u @ self.model.B.T + self.model.b)

    def _starts(self, y: Array, u: Array) -> Array:
        """Each row's anchored state, from the rows up to it. `u` has one row more than y."""
        (T, D), n, missing = y.shape, len(self.model.anchor), np.isnan(y)
        first = int(np.r_[~missing.all(1), True].argmax())
        states, rows = np.full((T, n), np.nan), y[first:]
        if missing[first:].any():
            filtered = kalman_filter(self.noise.state_space(self.model), rows, u[first:T])
            rows = np.where(missing[first:], filtered.means[:, :D], rows)
        states[first + n // D - 1 :] = stack_lags(rows, n // D)
        return states - np.column_stack([states, np.ones(T), u[1:]]) @ self.model.anchor.T
