"""x[t] = A[z] p[t] + B[z] u[t] + b[z] + a residual of covariance Sigma[z], where z is the state at t.

p[t] = (x[t-1], ..., x[t-lags]) is the past of row t. These are the parameters that every host has.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from linocs_ssm.data.lags import stack_lags
from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.model import StateSpace

JITTER = 1e-9
DIFFUSE = 1e4  # a first row's variance, in residual variances, where nothing is known of the data


class Parameters(NamedTuple):
    A: Array  # (K, D, D * lags)
    b: Array  # (K, D)
    B: Array  # (K, D, M)
    Sigma: Array  # (K, D, D)

    @classmethod
    def blank(cls, K: int, D: int, M: int, lags: int) -> "Parameters":
        return cls(
            np.zeros((K, D, D * lags)), np.zeros((K, D)), np.zeros((K, D, M)), np.tile(np.eye(D), (K, 1, 1))
        )

    @property
    def lags(self) -> int:
        return int(self.A.shape[2] // self.A.shape[1])

    @property
    def theta(self) -> Array:
        """(K, D, D * lags + 1 + M): the columns of A, then b, then B."""
        return np.concatenate([self.A, self.b[:, :, None], self.B], axis=2)

    def with_theta(self, theta: Array) -> "Parameters":
        size = self.A.shape[2]
        return Parameters(theta[..., :size], theta[..., size], theta[..., size + 1 :], self.Sigma)

    def residuals(self, rows: Array, inputs: Array) -> Array:
        """(K, D, T - lags): each row less its one-step prediction."""
        return rows[self.lags :].T - self.theta @ regressors(rows, inputs, self.lags).T

    def distances(self, rows: Array, inputs: Array) -> Array:
        """(T - lags, K): the residuals' squared Mahalanobis lengths."""
        white = np.linalg.inv(np.linalg.cholesky(self.Sigma)) @ self.residuals(rows, inputs)
        return np.einsum("kit,kit->tk", white, white)

    def log_likelihoods(self, rows: Array, inputs: Array) -> Array:
        """(T - lags, K): the Gaussian log density of each row, given its state and its past."""
        return -(self.distances(rows, inputs) + np.linalg.slogdet(2 * np.pi * self.Sigma)[1]) / 2

    def state_space(self) -> StateSpace:
        """The same model for the filter: all its noise is process noise."""
        variances = np.tile(DIFFUSE * np.einsum("kii->ki", self.Sigma).max(0), self.lags)
        return StateSpace(*self, np.zeros(self.b.shape), np.zeros(len(variances)), np.diag(variances))


def regressors(rows: Array, inputs: Array, lags: int) -> Array:
    """(T - lags, D * lags + 1 + M): what theta multiplies to predict each row that has a past."""
    past = stack_lags(rows, lags)[:-1]
    return np.hstack([past, np.ones((len(rows) - lags, 1)), inputs[lags:]])


def of_states(model: StateSpace, states: Array) -> StateSpace:
    """The model with these of its states, in this order."""
    return replace(model, **{name: getattr(model, name)[states] for name in "AbBQR"})


def floored(covariances: Array, share: float = JITTER) -> Array:
    """Covariances (K, D, D) that Cholesky takes in any units. A constant channel gets a tiny variance."""
    typical = np.einsum("kii->i", covariances) / len(covariances)
    return covariances + np.diag(share * np.where(typical > 0, typical, 1))
