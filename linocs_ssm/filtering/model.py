"""Dynamics with process noise, seen through measurement noise.

    x[t] = A[k] p[t] + B[k] u[t] + b[k] + N(0, Q[k]),    y[t] = C x[t] + N(0, diag R[k])

p[t] = (x[t-1], ..., x[t-lags]) is the past of row t, and k is the operator that drives it: always 0 for fixed
dynamics, the discrete state for switching ones, and the step for time-varying ones.
"""

from dataclasses import dataclass

import numpy as np

from linocs_ssm.data.trials import Array


@dataclass(frozen=True)
class StateSpace:
    """K operators with their noise. `Q` and `R` may have one entry for all, and may be zero."""

    A: Array  # (K, D, D * lags)
    b: Array  # (K, D)
    B: Array  # (K, D, M)
    Q: Array  # (K or 1, D, D)
    R: Array  # (K or 1, N)
    mean: Array  # (D * lags,) of the first row's state, with its lags, before that row is seen
    covariance: Array  # (D * lags, D * lags) likewise
    C: Array | None = None  # (N, D), or (T or 1, K or 1, N, D). None is the identity.

    @property
    def n_latents(self) -> int:
        return int(self.A.shape[1])

    @property
    def lags(self) -> int:
        return int(self.A.shape[2]) // self.n_latents

    @property
    def loadings(self) -> Array:
        """C with all its four axes."""
        C = np.eye(self.n_latents) if self.C is None else self.C
        return C if C.ndim == 4 else C[None, None]

    def drive(self, inputs: Array | None, operators: Array) -> Array:
        """B u + b of each row's own operator, (T, D)."""
        if inputs is None or not inputs.shape[1]:
            return self.b[operators]
        if len(self.B) == 1:
            return inputs @ self.B[0].T + self.b
        return np.einsum("tij,tj->ti", self.B[operators], inputs) + self.b[operators]


def process_noise(A: Array, residual: Array, measurement: Array, floor: float = 1e-4) -> Array:
    """Q, from the covariance of the one-step residuals of noisy rows, and that of the measurement noise.

    A residual holds the process noise, its own row's measurement noise, and that of its past, carried by A
    (D, D * lags). No direction of Q keeps less than the share `floor` of the residuals' variance.
    """
    carried = (A.reshape(-1, len(A)) @ measurement).reshape(A.shape) @ A.T
    root = square_root(residual)
    whiten = np.linalg.pinv(root)
    shares, axes = np.linalg.eigh(whiten @ (residual - measurement - carried) @ whiten.T)
    factor = root @ axes * np.sqrt(np.maximum(shares, floor))
    return factor @ factor.T


def square_root(covariance: Array) -> Array:
    """S with S Sᵀ = covariance (..., D, D), which may be singular and in any units."""
    scale = np.sqrt(np.maximum(np.einsum("...ii->...i", covariance), 0))[..., None]
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / safe / np.swapaxes(safe, -1, -2))
    return scale * vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
