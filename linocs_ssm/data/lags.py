"""The one layout of lags: the most recent row first."""

import numpy as np

from linocs_ssm.data.trials import Array


def stack_lags(rows: Array, lags: int) -> Array:
    """(T - lags + 1, D * lags): row i holds rows[i + lags - 1], ..., rows[i], the past of row i + lags."""
    count = max(len(rows) - lags + 1, 0)
    return np.hstack([rows[lags - lag : lags - lag + count] for lag in range(1, lags + 1)])


def stack_inputs(inputs: Array, input_lags: int) -> Array:
    """(T, M * input_lags): row t holds u[t], u[t - 1], ... Before its first row, an input is held."""
    return stack_lags(np.vstack([inputs[:1]] * (input_lags - 1) + [inputs]), input_lags)


def companion(A: Array) -> Array:
    """The square operator on the stacked lags, from A of shape (..., D, D * lags)."""
    D, size = A.shape[-2:]
    shift = np.broadcast_to(np.eye(size - D, size), (*A.shape[:-2], size - D, size))
    return np.concatenate([A, shift], axis=-2)
