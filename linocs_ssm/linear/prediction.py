"""The paper's k-step and full lookahead predictions (section 2), their errors, and samples.

Rows come and go in the user's units, and the model runs in standard ones.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from linocs_ssm.data.lags import stack_inputs, stack_lags
from linocs_ssm.data.trials import Array
from linocs_ssm.data.units import Units
from linocs_ssm.filtering import kalman
from linocs_ssm.filtering.model import StateSpace
from linocs_ssm.linear.noise import NoiseModel
from linocs_ssm.linear.objective import Dynamics, step_maps

SETTLING = 200  # rows after which the filter's own variances are compared with the measured ones


@dataclass(frozen=True)
class Predictor:
    model: Dynamics
    noise: NoiseModel
    units: Units
    input_lags: int

    def predictions(self, y: Array, u: Array) -> Iterator[Array]:
        """Predictions (T, D) of y from 1, 2, ..., T - 1 steps before, with NaN where no start exists."""
        D, u = self.units.size, self._inputs(u)
        states, drive = self._starts(y[:-1], u), u @ self.model.B.T + self.model.b
        for k in range(1, len(y)):
            rows = states @ self.model.A.T + drive[k:]
            yield self.units.backward(np.vstack([np.full((k, D), np.nan), rows]))
            states = np.hstack([rows, states[:, :-D]])[:-1]

    def forecast(self, y: Array, u: Array) -> Array:
        """The rows after y. `u` covers y and the rows to come."""
        u = self._inputs(u)
        state = self._starts(y, u[: len(y) + 1])[-1]
        if np.isnan(state).any():
            lags = len(state) // self.units.size
            raise ValueError(
                f"A forecast needs lags={lags} rows to start from, the first of them not missing."
            )
        return self._run(state, u[len(y) :])

    def free_run(self, rows: Array, u: Array, steps: int) -> Array:
        """The rows that the last `steps` inputs drive, from exact rows (lags, D) with the oldest first."""
        return self._run(self.units.forward(rows)[::-1].ravel(), self._inputs(u)[-steps:])

    def variances(self, y: Array, u: Array, steps: int) -> Array:
        """(T, D): of each recorded row about its prediction from `steps` before."""
        variances = kalman.predict_ahead(self._state_space, self.units.forward(y), self._inputs(u), steps)[1]
        return self._calibrated(variances, np.array([steps]))

    def forecast_variances(self, y: Array, steps: int) -> Array:
        return self._calibrated(self._variances_after(self.units.forward(y), steps), 1 + np.arange(steps))

    def sample(self, u: Array, rng: np.random.Generator) -> Array:
        rows = self.units.backward(kalman.sample(self._state_space, len(u), rng, self._inputs(u))[1])
        left_out = self.noise.left_out_variance
        return rows if left_out is None else rng.normal(rows, np.sqrt(left_out))

    @property
    def _state_space(self) -> StateSpace:
        return self.noise.state_space(self.model)

    def _inputs(self, u: Array) -> Array:
        return stack_inputs(self.units.inputs.forward(u), self.input_lags)

    def _run(self, state: Array, u: Array) -> Array:
        return self.units.backward(
            kalman.free_run(self.model.A[None], state, u @ self.model.B.T + self.model.b)
        )

    def _starts(self, y: Array, u: Array) -> Array:
        """Each row's state, from the rows up to it. `u` is standard already, and has one row more than y."""
        y = self.units.forward(y)
        (T, D), n, missing = y.shape, len(self.model.anchor), np.isnan(y)
        first = int(np.r_[~missing.all(1), True].argmax())
        states, rows = np.full((T, n), np.nan), y[first:]
        if self.noise.filtered or missing[first:].any():
            means = kalman.kalman_filter(self._state_space, rows, u[first:T]).means
            if self.noise.filtered:
                states[first + n // D - 1 :] = means[n // D - 1 :]
                return states
            rows = np.where(missing[first:], means[:, :D], rows)
        states[first + n // D - 1 :] = stack_lags(rows, n // D)
        return states - np.column_stack([states, np.ones(T), u[1:]]) @ self.model.anchor.T

    def _variances_after(self, rows: Array, steps: int) -> Array:
        rows = np.vstack([rows, np.full((steps, rows.shape[1]), np.nan)])
        return kalman.predict_ahead(self._state_space, rows)[1][-steps:]

    def _calibrated(self, variances: Array, steps: Array) -> Array:
        """Scale the filter's variances by how far the measured errors exceed what it expects of itself.

        That takes in the error of the parameters, and whatever the model lacks. Steps beyond those that were
        measured keep the last one's factor.
        """
        if (measured := self.noise.error_variance) is not None and len(measured):
            expected = self._variances_after(np.zeros((SETTLING, self.units.size)), len(measured))
            variances = variances * (measured / expected)[np.minimum(steps, len(measured)) - 1]
        variances = self.units.variances(variances)
        if self.units.basis is None or self.noise.left_out_variance is None:
            return variances
        return variances * self._correlated(steps) + self.noise.left_out_variance

    def _correlated(self, steps: Array) -> Array:
        """(steps, D): the factor on each channel's variance since the components' errors correlate."""
        loadings, size = self.units.loadings, self.units.size
        lags = len(self.model.anchor) // size
        responses = step_maps(self.model.theta[:, : lags * size + 1], lags, steps.max())[lags - 1 :, :, :size]
        errors = (responses @ self.noise.process_covariance @ responses.transpose(0, 2, 1)).cumsum(0)
        errors = errors[steps - 1] + np.diag(self.noise.measurement_variance)
        apart = np.einsum("kii->ki", errors) @ loadings.T**2
        return (loadings @ errors * loadings).sum(2) / np.where(apart > 0, apart, 1)
