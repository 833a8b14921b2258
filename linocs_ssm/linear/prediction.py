"""Run a linear model forward: the paper's k-step and full lookahead predictions (section 2)."""

from collections.abc import Iterator

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.linear.objective import Dynamics


def predictions(model: Dynamics, y: Array, u: Array, mean: Array) -> Iterator[Array]:
    """Predictions of y from 1, 2, 3, ... steps before, each (T, D), with NaN where no start exists."""
    (T, D), n = y.shape, len(model.anchor)
    drive = u @ model.B.T + model.b
    states = _anchored(model, _lagged(bridge(model, y, u, mean), n // D)[:-1], u[1:])
    for k in range(1, T):
        rows = states @ model.A.T + drive[k:]
        yield np.vstack([np.full((k, D), np.nan), rows])
        states = (rows if n == D else np.hstack([rows, states[:, :-D]]))[:-1]
    while True:
        yield np.full((T, D), np.nan)


def forecast(model: Dynamics, y: Array, u: Array, mean: Array) -> Array:
    """The rows after y. `u` covers y and the rows to come."""
    T, lags = len(y), len(model.anchor) // y.shape[1]
    past = bridge(model, y, u[:T], mean)[-lags:]
    if len(past) < lags or np.isnan(past).any():
        raise ValueError(f"A forecast needs lags={lags} rows to start from, the first of them not missing.")
    return free_run(model, _anchored(model, past[::-1].reshape(1, -1), u[T : T + 1])[0], u[T:])


def free_run(model: Dynamics, state: Array, u: Array) -> Array:
    """One row for each row of u, from a state that holds the lags with the most recent first."""
    A, run = model.A, u @ model.B.T + model.b
    for row in run:
        row += A @ state
        state = np.concatenate([row, state[: -len(row)]])
    return run


def bridge(model: Dynamics, y: Array, u: Array, mean: Array) -> Array:
    """Replace missing cells by their prediction from the rows before, so that nothing later leaks in."""
    missing = np.isnan(y)
    if not missing.any() or missing.all():
        return y
    y, lags, first = y.copy(), len(model.anchor) // y.shape[1], int((~missing).any(1).argmax())
    for t in first + np.flatnonzero(missing[first:].any(1)):
        guess = mean
        if t >= first + lags:
            guess = model.theta @ np.concatenate([y[t - lags : t][::-1].ravel(), [1], u[t]])
        y[t, missing[t]] = guess[missing[t]]
    return y


def _lagged(y: Array, lags: int) -> Array:
    padded = np.vstack([np.full((lags - 1, y.shape[1]), np.nan), y])
    return np.hstack([padded[lags - 1 - lag :][: len(y)] for lag in range(lags)])


def _anchored(model: Dynamics, states: Array, u: Array) -> Array:
    if not model.anchor.any():
        return states
    return states - np.column_stack([states, np.ones(len(states)), u]) @ model.anchor.T
