"""x[t] = A[z] p[t] + B[z] u[t] + b[z] + noise of covariance Q[z], where z is the state at t.

p[t] = (x[t-1], ..., x[t-lags]) is the past of row t.
"""

from dataclasses import dataclass, fields

import numpy as np

from linocs_ssm.data.lags import stack_lags
from linocs_ssm.data.trials import Array
from linocs_ssm.switching.gaps import condition, invert


@dataclass
class Regimes:
    """The parameters of K states, each array with the state first."""

    A: Array  # (K, D, D * lags)
    B: Array  # (K, D, M)
    b: Array  # (K, D)
    Q: Array  # (K, D, D)
    noise: Array  # (K, D) variance of the measurement noise that the anchor takes out
    anchor: Array  # (K, D * lags, D * lags + 1 + M): predictions start from p - anchor @ (p, 1, u)
    mean: Array  # (K, D * lags) of the pasts in each state
    covariance: Array  # (K, D * lags, D * lags) likewise

    @classmethod
    def plain(cls, A: Array, B: Array, b: Array, Q: Array) -> "Regimes":
        """For parameters that come with no knowledge of the data."""
        K, _, size = A.shape
        anchor, unit = np.zeros((K, size, size + 1 + B.shape[2])), np.tile(np.eye(size), (K, 1, 1))
        return cls(A, B, b, Q, np.zeros(b.shape), anchor, np.zeros((K, size)), unit)

    @property
    def lags(self) -> int:
        return self.A.shape[2] // self.A.shape[1]

    def __getitem__(self, states: Array) -> "Regimes":
        return Regimes(*(getattr(self, field.name)[states] for field in fields(self)))

    def drive(self, inputs: Array) -> Array:
        """B u + b for inputs (T, M), as (K, T, D)."""
        return inputs @ self.B.transpose(0, 2, 1) + self.b[:, None]

    def denoise(self, past: Array, inputs: Array) -> Array:
        """Pasts (K, T, D * lags) without the measurement noise that each state expects in them."""
        size, anchor = past.shape[2], self.anchor.transpose(0, 2, 1)
        return past - past @ anchor[:, :size] - anchor[:, size, None] - inputs @ anchor[:, size + 1 :]

    def residuals(self, rows: Array, inputs: Array) -> Array:
        """(K, T - lags, D): each row less its one-step prediction."""
        K, D = self.b.shape
        later = rows[self.lags :]
        columns = np.hstack(
            [later, stack_lags(rows, self.lags)[:-1], inputs[self.lags :], np.ones((len(later), 1))]
        )
        maps = np.concatenate([np.tile(np.eye(D), (K, 1, 1)), -self.A, -self.B, -self.b[:, :, None]], axis=2)
        return (maps @ columns.T).transpose(0, 2, 1)

    def log_likelihoods(self, rows: Array, inputs: Array) -> Array:
        """(T - lags, K) log density of each row's present cells, given the present cells of its past."""
        past, D = stack_lags(rows, self.lags)[:-1], rows.shape[1]
        undriven, columns = rows[self.lags :] - self.drive(inputs[self.lags :]), []
        for k, (A, mean) in enumerate(zip(self.A, self.mean, strict=True)):
            residual, of_past = np.hstack([-A, np.eye(D)]), invert(self.covariance[k])
            of_both = residual.T @ invert(self.Q[k]) @ residual
            of_both[:-D, :-D] += of_past
            both = condition(np.hstack([past, undriven[k]]), np.r_[mean, A @ mean], of_both)
            columns.append(both.log_density - condition(past, mean, of_past).log_density)
        return np.column_stack(columns)
