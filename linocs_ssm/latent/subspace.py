"""Two first guesses at a linear latent model with Gaussian noise. Each fails where the other does not."""

import numpy as np
from scipy.linalg import solve_discrete_lyapunov
from sklearn.utils.extmath import randomized_svd

from linocs_ssm.data.lags import stack_lags
from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.model import StateSpace
from linocs_ssm.latent.emissions import Emissions, Sequences, channel_means, channel_variances
from linocs_ssm.linear.stability import within_radius

HANKEL_ROWS, MOST_LAGS = 200, 8


def from_lagged_covariances(data: Sequences, D: int) -> tuple[StateSpace, Emissions]:
    """Ho and Kalman's realisation of the covariances at lags from 1 on, which measurement noise leaves alone.

    It uses the pairs of cells that are both present, and finds latents that show only over several rows.
    """
    (T, N), mean, variance = data.rows.shape, channel_means(data.rows), channel_variances(data.rows)
    present, trial = 1.0 * ~np.isnan(data.rows), np.cumsum(data.first)
    z = np.nan_to_num((data.rows - mean) / np.sqrt(variance))
    size = max(min(HANKEL_ROWS // N, MOST_LAGS, np.bincount(trial).max() // 4), -(-D // N) + 1)
    lagged = np.zeros((2 * size, N, N))
    for lag in range(1, min(2 * size + 1, T)):
        within = (trial[lag:] == trial[:-lag])[:, None]
        lagged[lag - 1] = (z[lag:] * within).T @ z[:-lag] / ((present[lag:] * within).T @ present[:-lag] + 1)
    hankel, shifted = (np.block([list(lagged[i + s : i + s + size]) for i in range(size)]) for s in (0, 1))
    left, values, right = randomized_svd(hankel, D, random_state=0)
    root = np.sqrt(values + 1e-6)
    A, C = within_radius(left.T @ shifted @ right.T / np.outer(root, root), 0.99), left[:N] * root
    spread = solve_discrete_lyapunov(A, np.eye(D))
    scale = 0.5 / max((C @ spread * C).sum(1).max(), 1e-6)  # no channel starts with more signal than noise
    emissions = Emissions(
        C * np.sqrt(variance)[:, None], np.zeros((N, data.inputs.shape[1])), mean, variance / 2
    )
    return linear_dynamics(A, scale * np.eye(D), scale * spread, data), emissions


def from_components(data: Sequences, D: int) -> tuple[StateSpace, Emissions]:
    """Principal components of the interpolated rows, and one-step least squares on them. It needs D <= N.

    Plain PCA takes the noisiest channels for latents. So each channel is first scaled by the part of it
    that the last rows cannot predict.
    """
    mean, variance = channel_means(data.rows), channel_variances(data.rows)
    rows = np.vstack([_interpolated(trial - mean) for trial in data.split(data.rows)])
    regressors = np.column_stack([data.inputs, np.ones(len(rows))])
    effects = np.linalg.lstsq(regressors, rows, rcond=None)[0]
    rows, scale = rows - regressors @ effects, np.sqrt(variance)
    leading = rows / scale @ _leading(rows / scale, min(4 * D, len(rows) // 20 + 1))
    noise = np.maximum(_autoregress(rows, leading, 2, data)[1].var(0), 1e-4 * variance)
    axes = _leading(rows / np.sqrt(noise), D)
    x = rows / np.sqrt(noise) @ axes
    A, residuals = _autoregress(x, x, 1, data)
    Q, spread = (part.T @ part / len(part) + 1e-3 * np.eye(D) for part in (residuals, x))
    emissions = Emissions(axes * np.sqrt(noise)[:, None], effects[:-1].T, mean + effects[-1], noise)
    return linear_dynamics(A, Q, spread, data), emissions


def linear_dynamics(A: Array, Q: Array, spread: Array, data: Sequences) -> StateSpace:
    """One operator around the origin, on which the inputs have no effect yet."""
    D, M = len(A), data.inputs.shape[1]
    return StateSpace(
        A[None], np.zeros((1, D)), np.zeros((1, D, M)), Q[None], np.ones((1, D)), np.zeros(D), spread
    )


def _autoregress(targets: Array, sources: Array, lags: int, data: Sequences) -> tuple[Array, Array]:
    """The coefficients and the residuals."""
    lags = min(lags, max(map(len, data.split(targets))) - 1)
    before = np.vstack([stack_lags(trial, lags)[:-1] for trial in data.split(sources)])
    after = np.vstack([trial[lags:] for trial in data.split(targets)])
    coefficients = np.linalg.lstsq(before, after, rcond=None)[0]
    return coefficients.T, after - before @ coefficients


def _leading(rows: Array, count: int) -> Array:
    return np.linalg.eigh(rows.T @ rows)[1][:, ::-1][:, :count]


def _interpolated(rows: Array) -> Array:
    """A channel's gaps bridged by straight lines, and zero before its first value and after its last."""
    filled, times = np.nan_to_num(rows), np.arange(len(rows))
    for column, present in zip(filled.T, ~np.isnan(rows.T), strict=True):
        if present.any() and not present.all():
            column[:] = np.interp(times, times[present], column[present], left=0, right=0)
    return filled
