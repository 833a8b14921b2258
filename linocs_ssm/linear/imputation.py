"""Missing cells, drawn by the Kalman smoother of a model that is learned along with them.

Skipping every row with a missing cell wastes most of a recording with many channels, and filling in
expected values makes it look less noisy than it is. Rows that are missing altogether stay missing: windows
pass over them. All arrays are in standard units, where a missing input counts as zero, its mean.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np

from linocs_ssm.data.lags import stack_inputs
from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.kalman import impute, kalman_filter
from linocs_ssm.filtering.model import StateSpace
from linocs_ssm.linear.noise import NoiseModel
from linocs_ssm.linear.solver import solve
from linocs_ssm.linear.statistics import lagged_sums

ROUNDS = 4
HORIZON = 3  # enough to tell measurement noise from dynamics
MOST_STATES = 64  # channels times lags. Further lags would make the smoother slow


def has_holes(rows: Array) -> bool:
    """Whether any row has both present and missing cells."""
    missing = np.isnan(rows)
    return bool((missing.any(1) & ~missing.all(1)).any())


def learn_imputer(
    trials: Sequence[tuple[Array, Array]], lags: int, input_lags: int, rng: np.random.Generator
) -> StateSpace | None:
    """Stochastic EM: fit to the completed rows, draw their holes again, and repeat. None with no steps."""
    imputer, model = None, None
    lags = min(lags, max(MOST_STATES // trials[0][0].shape[1], 1)) if trials else lags
    for _ in range(ROUNDS if trials else 0):
        filled = ((draw(imputer, y, u, 1, rng)[0] if imputer else _interpolated(y), u) for y, u in trials)
        stats = reduce(
            add, (lagged_sums(y, HORIZON, lags=lags, inputs=u, input_lags=input_lags) for y, u in filled)
        )
        if stats.count[0] == 0:
            return None
        ridge = max(stats.n_regressors / stats.count[0] - 0.05, 0)  # none from 20 rows a regressor
        weights = np.ones(np.flatnonzero(stats.count > 0)[-1] + 1)
        model = solve(stats, weights, ridge=ridge, anchor="denoised", start=model, max_iter=30, tol=1e-5)
        imputer = NoiseModel.of(model, stats).state_space(model)
    return imputer


def draw(imputer: StateSpace, y: Array, u: Array, count: int, rng: np.random.Generator) -> list[Array]:
    """`count` copies of y with its holes drawn, given all its other cells and its inputs."""
    if not has_holes(y):
        return [y] * count
    return [_holes_of(y, copy) for copy in impute(imputer, y, rng, _drive(imputer, u), n_draws=count)]


def fill_from_past(imputer: StateSpace | None, y: Array, u: Array) -> Array:
    """y with each hole's expected value given the rows up to it, so that nothing later leaks in."""
    if imputer is None or not has_holes(y):
        return y
    return _holes_of(y, kalman_filter(imputer, y, _drive(imputer, u)).means[:, : y.shape[1]])


def _drive(imputer: StateSpace, u: Array) -> Array:
    return stack_inputs(np.nan_to_num(u), imputer.B.shape[2] // max(u.shape[1], 1) or 1)


def _holes_of(y: Array, values: Array) -> Array:
    missing = np.isnan(y)
    return np.where(missing & ~missing.all(1, keepdims=True), values, y)


def _interpolated(y: Array) -> Array:
    filled, times = np.zeros(y.shape), np.arange(len(y))
    for column, source in zip(filled.T, y.T, strict=True):
        if (present := ~np.isnan(source)).any():
            column[:] = np.interp(times, times[present], source[present])
    return _holes_of(y, filled)
