"""The model of a recorded network, and its likelihood on the lagged sums.

    x[t] = A (x[t-1], ..., x[t-lags]) + G h[t-1] + B (u[t], ..., u[t-lags+1]) + N(0, Q)
    y[t] = x[t] + L s[t] + N(0, diag R)

The unrecorded drivers h push the network, and the shared noise s is only added to what is recorded. Each
keeps some `memory` of its last value, and gains a unit of variance at each step.

The steady Kalman filter predicts y[t] by a weighted sum of the rows before it. So the covariance of its
errors, and with it the likelihood, follows from the lagged sums at a cost that the rows do not enter.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.networks.sums import LaggedSums

NEGLIGIBLE = 1e-4  # a past row's weight in a prediction, against the error's standard deviation


class Parameters(NamedTuple):
    """The model's arrays, or a gradient or a step in them."""

    weights: Array  # (D, D * lags + drivers + M * lags): A, G and B side by side
    R: Array  # (D,)
    L: Array  # (D, sources of shared noise)
    memory: Array  # block diagonal: of the drivers, and then of the shared noise
    Q: Array  # (D, D)

    @property
    def n_drivers(self) -> int:
        return len(self.memory) - int(self.L.shape[1])


class Structure(NamedTuple):
    """Which parts the model has."""

    lags: int = 1
    channel_noise: bool = True
    shared_noise: int = 0
    drivers: int = 0
    same_step: bool = False  # whether Q has entries off its diagonal


@dataclass(frozen=True)
class Predictor:
    """The steady filter of the state (x[t] + L s[t], x[t-1], ..., x[t-lags+1], h[t], s[t]), and its errors.

    Its attributes raise LinAlgError where the parameters describe no process.
    """

    parameters: Parameters
    lags: int
    sums: LaggedSums

    @property
    def n_states(self) -> int:
        return self.sums.n_channels * self.lags + len(self.parameters.memory)

    @property
    def n_sources(self) -> int:
        """The first states are those that the weights multiply."""
        return self.sums.n_channels * self.lags + self.parameters.n_drivers

    def unmixed(self, table: Array) -> Array:
        """A table with a row for each state, with x[t] in place of x[t] + L s[t]."""
        table = table.copy()
        table[: self.sums.n_channels] -= self.parameters.L @ table[self.n_sources :]
        return table

    @cached_property
    def bare_transition(self) -> Array:
        """Of the state that has x[t] itself in front."""
        D, first = self.sums.n_channels, self.sums.n_channels * self.lags
        transition = np.eye(self.n_states, k=-D)
        transition[:D, : self.n_sources], transition[first:] = self.parameters.weights[:, : self.n_sources], 0
        transition[first:, first:] = self.parameters.memory
        return transition

    @cached_property
    def transition(self) -> Array:
        D, L, transition = self.sums.n_channels, self.parameters.L, self.bare_transition.copy()
        transition[:D] += L @ transition[self.n_sources :]
        transition[:, self.n_sources :] -= transition[:, :D] @ L
        return transition

    @cached_property
    def process_noise(self) -> Array:
        D, L = self.sums.n_channels, self.parameters.L
        noise = np.diag((np.arange(self.n_states) >= D * self.lags) * 1.0)
        noise[:D, :D] = self.parameters.Q + L @ L.T
        noise[:D, self.n_sources :], noise[self.n_sources :, :D] = L, L.T
        return noise

    @cached_property
    def filtered(self) -> Array:
        """The covariance of the state, given the rows up to it."""
        return _riccati(self.transition, self.process_noise, np.diag(self.parameters.R))

    @cached_property
    def _predicted(self) -> Array:
        """The covariance of the state with x, given the rows before it, (n, D)."""
        D = self.sums.n_channels
        return self.transition @ (self.filtered @ self.transition[:D].T) + self.process_noise[:, :D]

    @cached_property
    def S(self) -> Array:
        """The covariance that the model expects of its errors."""
        return self._predicted[: self.sums.n_channels] + np.diag(self.parameters.R)

    @cached_property
    def precision(self) -> Array:
        return np.linalg.inv(self.S)

    @cached_property
    def correction(self) -> Array:
        """From an error to the change in the state's estimate, (n, D)."""
        return self._predicted @ self.precision

    @cached_property
    def gain(self) -> Array:
        """From an error to the change in the next state's estimate, (n, D)."""
        return self.transition @ self.correction

    @cached_property
    def closed_loop(self) -> Array:
        loop = self.transition.copy()
        loop[:, : self.sums.n_channels] -= self.gain
        return loop

    @cached_property
    def responses(self) -> list[Array]:
        """The weights (n, width) of z[t-1], z[t-2], ... in the prediction of the state at t."""
        D, M, n = self.sums.n_channels, self.sums.n_inputs, self.n_states
        small, B = NEGLIGIBLE * np.sqrt(self.S.diagonal().min()), self.parameters.weights[:, self.n_sources :]
        responses = [np.hstack([self.gain, np.zeros((n, M))])]
        responses[0][:D, D:] = B[:, :M]
        for back in range(1, self.sums.depth):
            responses.append(self.closed_loop @ responses[-1])
            if back < self.lags:
                responses[-1][:D, D:] += B[:, back * M : (back + 1) * M]
            if back + 1 >= 2 * self.lags and abs(responses[-1]).max() < small:
                break
        return responses

    @cached_property
    def error_map(self) -> Array:
        """From a window (z[t], z[t-1], ...) to the error of y[t]."""
        D = self.sums.n_channels
        return np.hstack([np.eye(D, self.sums.width), *(-response[:D] for response in self.responses)])

    @cached_property
    def _error_by_window(self) -> Array:
        size = self.error_map.shape[1]
        return self.error_map @ self.sums.covariance[:size, :size]

    @cached_property
    def E(self) -> Array:
        """The covariance that the errors have."""
        return self._error_by_window @ self.error_map.T

    @cached_property
    def loss(self) -> float:
        """Minus the log likelihood of a row, up to a constant."""
        return half_log_determinant(self.S) + float((self.precision * self.E).sum()) / 2

    @cached_property
    def gradient(self) -> Parameters:
        """Of `loss`: back through the responses, the gain and the Riccati equation."""
        D, M, n, width = self.sums.n_channels, self.sums.n_inputs, self.n_states, self.sums.width
        pulls = -self.precision @ self._error_by_window[:, width:]
        d_response, d_loop, d_B = np.zeros((n, width)), np.zeros((n, n)), np.zeros((D, M * self.lags))
        for back in reversed(range(len(self.responses))):
            d_response = self.closed_loop.T @ d_response
            d_response[:D] += pulls[:, back * width : (back + 1) * width]
            if back:
                d_loop += d_response @ self.responses[back - 1].T
            if back < self.lags:
                d_B[:, back * M : (back + 1) * M] = d_response[:D, D:]
        d_gain = d_response[:, :D] - d_loop[:, :D]
        d_predicted = self.transition.T @ d_gain @ self.precision
        d_S = (
            self.precision - self.precision @ self.E @ self.precision
        ) / 2 - self.correction.T @ d_predicted
        d_P = np.zeros((n, n))
        d_P[:, :D] = d_predicted
        d_P[:D, :D] += d_S
        d_process = lyapunov(self.closed_loop, (d_P + d_P.T) / 2)
        d_measurement = (d_S + d_S.T) / 2 + self.gain.T @ d_process @ self.gain
        d_transition = d_loop + d_gain @ self.correction.T + 2 * d_process @ self.transition @ self.filtered
        L, shared = self.parameters.L, slice(self.n_sources, n)
        d_L = (
            2 * (d_process[:D, :D] @ L + d_process[:D, shared])
            - self.transition[:, :D].T @ d_transition[:, shared]
        )
        d_transition[:, :D] -= d_transition[:, shared] @ L.T
        d_L += d_transition[:D] @ self.bare_transition[shared].T
        d_transition[shared] += L.T @ d_transition[:D]
        return Parameters(
            weights=np.hstack([d_transition[:D, : self.n_sources], d_B]),
            R=d_measurement.diagonal(),
            L=d_L,
            memory=d_transition[D * self.lags :, D * self.lags :],
            Q=d_process[:D, :D],
        )


def correlation(covariance: Array) -> Array:
    root = np.sqrt(covariance.diagonal())
    return covariance / root / root[:, None]


def half_log_determinant(covariance: Array) -> float:
    return float(np.log(np.linalg.cholesky(covariance).diagonal()).sum())


def lyapunov(F: Array, source: Array) -> Array:
    """X = Fᵀ X F + source, by doubling the terms of its series."""
    for _ in range(12):
        if abs(F).max(initial=0) < 1e-5:
            break
        source, F = source + F.T @ source @ F, F @ F
    return source


def _riccati(transition: Array, process: Array, measurement: Array) -> Array:
    """The steady covariance of the filtered state, by doubling the rows seen.

    Each row is read as a view of the state before it, blurred by both kinds of noise. That needs no inverse
    of the measurement noise, which may be zero.
    """
    D, n = len(measurement), len(transition)
    blur = np.linalg.inv(process[:D, :D] + measurement)
    gain = process[:, :D] @ blur
    loop, covariance = transition - gain @ transition[:D], process - gain @ process[:D]
    information = transition[:D].T @ blur @ transition[:D]
    for _ in range(20):
        if abs(loop).max() < 1e-5:
            return (covariance + covariance.T) / 2
        damping = np.linalg.inv(np.eye(n) + covariance @ information)
        forward = loop @ damping
        covariance = covariance + forward @ covariance @ loop.T
        information = information + loop.T @ information @ (damping @ loop)
        loop = forward @ loop
    raise np.linalg.LinAlgError("The filter has no steady state.")
