"""The bound on the spectral radius: a penalty that steers the fit, and a shrink that makes it exact."""

import numpy as np

from linocs_ssm.data.lags import companion
from linocs_ssm.data.trials import Array

MARGIN = 1e-7  # so that the bound survives a change of units: repeated eigenvalues are that sensitive


def spectral_radius(A: Array) -> float:
    return float(abs(np.linalg.eigvals(companion(A))).max())


def excess(A: Array, max_radius: float) -> tuple[float, Array]:
    """Σ max(|λ| - max_radius, 0)² over the eigenvalues, and its gradient."""
    if not np.isfinite(A).all():
        return np.inf, np.zeros_like(A)
    values, vectors = np.linalg.eig(companion(A))
    over = np.maximum(abs(values) - max_radius, 0)
    if not over.any():
        return 0.0, np.zeros_like(A)
    slopes = 2 * over * values.conj() / np.maximum(abs(values), max_radius)
    return float(over @ over), ((vectors * slopes) @ np.linalg.pinv(vectors)).real.T[: len(A)]


def within_radius(A: Array, max_radius: float) -> Array:
    """Scale all eigenvalues down alike until they are within the bound. Zeros stay zeros."""
    lag = 1 + np.arange(A.shape[1]) // len(A)
    margin = 2 * MARGIN
    while (radius := spectral_radius(A)) > max_radius * (1 - MARGIN):
        A, margin = A * (max_radius / radius * (1 - margin)) ** lag, min(10 * margin, 0.5)
    return A
