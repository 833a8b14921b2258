"""Filter, smooth, predict and sample where each row's operator is known.

`rows` is one trial, (T, N), with NaN for missing cells, and `inputs` is (T, M), with none. `operators` (T,)
says which of the model's operators drives each row, and by default it is the first.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from linocs_ssm.data.lags import companion
from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.model import StateSpace, square_root

SMOOTHER_CELLS = 2**24  # entries of the gains that are held at once while cells are drawn
OVERLAP = 100  # rows that a piece of a long trial looks beyond each of its ends


class Filtered(NamedTuple):
    means: Array  # (T, D * lags): each row's state, given the rows up to it
    log_likelihoods: Array  # (T,): of each row's present cells, given the rows before
    variances: Array  # (T, len(maps)): of maps @ state, given the rows up to it
    covariance: Array  # of the last row's state


class Smoothed(NamedTuple):
    means: Array  # (T, D): each row's x, given the whole trial
    covariances: Array  # (T, D, D)
    crosses: Array  # (T - 1, D, D): the covariance of x[t] with x[t + 1]
    log_likelihood: float


def kalman_filter(
    model: StateSpace,
    rows: Array,
    inputs: Array | None = None,
    operators: Array | None = None,
    maps: Array | None = None,
) -> Filtered:
    """What the rows so far say of each row's state."""
    found, covariance = _forward(model, rows, inputs, _indices(operators, len(rows)), maps, keep=False)
    return Filtered(found[0], found[1], np.maximum(found[2], 0), covariance)


def kalman_smoother(
    model: StateSpace,
    rows: Array,
    inputs: Array | None = None,
    operators: Array | None = None,
    covariances: bool = True,
) -> Smoothed:
    """What the whole trial says of each row's x. Without `covariances` those are left empty."""
    from linocs_ssm.filtering.kernels import backward

    operators = _indices(operators, len(rows))
    means, log_likelihoods, _, *kept = _forward(model, rows, inputs, operators, None, keep=True)[0]
    A, C = plain(model.A, model.loadings)
    smoothed, own, crosses = backward(A, C, operators, means, *kept, covariances)
    return Smoothed(smoothed, own, crosses[:-1], float(log_likelihoods.sum()))


def predict_ahead(
    model: StateSpace, rows: Array, inputs: Array | None = None, steps: int = 1
) -> tuple[Array, Array]:
    """Mean and variance (T, N) of each recorded row, given the rows up to `steps` before it.

    The model has one operator. The first `steps` rows are NaN. To forecast, append NaN and ask for one step.
    """
    (T, N), D, C = rows.shape, model.n_latents, model.loadings[0, 0]
    drive, step = model.drive(inputs, np.zeros(T, int)), companion(model.A[0])
    mean, variance = np.full((2, T, N), np.nan)
    if steps < T:
        maps, pushed, noise = C @ np.eye(D, len(step)), np.zeros((T - steps, N)), model.R[0]
        for back in range(steps):  # what is added `back` steps before the target reaches it through `maps`
            pushed += drive[steps - back : T - back] @ maps[:, :D].T
            noise = noise + (maps[:, :D] @ model.Q[0] * maps[:, :D]).sum(1)
            maps = maps @ step
        filtered = kalman_filter(model, rows, inputs, maps=maps)
        mean[steps:] = filtered.means[:-steps] @ maps.T + pushed
        variance[steps:] = filtered.variances[:-steps] + noise
    return mean, variance


def sample(
    model: StateSpace,
    n_rows: int,
    rng: Any,
    inputs: Array | None = None,
    operators: Array | None = None,
) -> tuple[Array, Array]:
    """One trial's x (T, D) and y (T, N). `rng` is a NumPy generator of either kind."""
    operators, D = _indices(operators, n_rows), model.n_latents
    state = model.mean + square_root(model.covariance) @ rng.standard_normal(len(model.mean))
    kicks = model.drive(inputs, operators) + _apply(
        square_root(model.Q), operators, rng.standard_normal((n_rows, D))
    )
    x = np.vstack([state[:D], free_run(model.A, state, kicks[1:], operators[1:])])
    noise = np.sqrt(model.R)[operators % len(model.R)]
    return x, _shown(model, x, operators) + noise * rng.standard_normal(noise.shape)


def free_run(A: Array, state: Array, kicks: Array, operators: Array | None = None) -> Array:
    """The (T, D) rows that follow a state (D * lags,) through A (K, D, D * lags), each plus its kick."""
    from linocs_ssm.filtering.kernels import roll

    return roll(*plain(A, state.copy(), kicks), _indices(operators, len(kicks)))


def impute(
    model: StateSpace,
    rows: Array,
    rng: Any,
    inputs: Array | None = None,
    operators: Array | None = None,
    n_draws: int = 1,
) -> Array:
    """(n_draws, T, N) copies of the rows, with the missing cells drawn from their law given the present ones.

    Expected values would make a recording look less noisy than it is. Draws come in mirrored pairs, which
    cancels most of their own noise. `C` must be the same for all rows.
    """
    operators, copies = _indices(operators, len(rows)), np.repeat(rows[None], n_draws, axis=0)
    inputs = np.empty((len(rows), 0)) if inputs is None else inputs
    length = max(SMOOTHER_CELLS // (rows.shape[1] * len(model.mean)), 2 * OVERLAP)
    for start in range(0, len(rows), length):
        own, first = slice(start, start + length), max(start - OVERLAP, 0)
        if (missing := np.isnan(rows[own])).any():
            piece = slice(first, start + length + OVERLAP)
            draws = _draws(model, rows[piece], rng, inputs[piece], operators[piece], n_draws)
            copies[:, own] = np.where(missing, draws[:, start - first :][:, :length], rows[own])
    return copies


def plain(*arrays: Array) -> list[Array]:
    """Writable, contiguous float64, so that each kernel is compiled once."""
    return [np.require(array, float, ["C", "W"]) for array in arrays]


def _draws(model: StateSpace, rows: Array, rng: Any, inputs: Array, operators: Array, count: int) -> Array:
    """The smoother's mean, plus its error on a simulated trial with the same gaps (Durbin and Koopman)."""
    centred = replace(model, b=0 * model.b, mean=0 * model.mean)
    if count == 1 and (y := _simulated(centred, rng, operators)) is not None:  # one smoothing serves both
        return (y + _expected(model, rows - y, inputs, operators))[None]
    errors = [_smoother_error(centred, np.isnan(rows), rng, operators) for _ in range((count + 1) // 2)]
    return _expected(model, rows, inputs, operators) + np.concatenate([errors, np.negative(errors)])[:count]


def _smoother_error(model: StateSpace, missing: Array, rng: Any, operators: Array) -> Array:
    if (y := _simulated(model, rng, operators)) is None:
        halves = zip(np.array_split(missing, 2), np.array_split(operators, 2), strict=True)
        return np.vstack([_smoother_error(model, gaps, rng, own) for gaps, own in halves])
    return y - _expected(model, np.where(missing, np.nan, y), None, operators)


def _simulated(model: StateSpace, rng: Any, operators: Array) -> Array | None:
    """A trial's rows, or None if they grow so far that the smoother's error would be lost to rounding."""
    with np.errstate(over="ignore", invalid="ignore"):
        y = sample(model, len(operators), rng, None, operators)[1]
        return y if len(y) <= OVERLAP or abs(y).max() < 1e8 * abs(y[:OVERLAP]).max() else None


def _expected(model: StateSpace, rows: Array, inputs: Array | None, operators: Array) -> Array:
    return _shown(model, kalman_smoother(model, rows, inputs, operators, False).means, operators)


def _forward(
    model: StateSpace, rows: Array, inputs: Array | None, operators: Array, maps: Array | None, keep: bool
) -> tuple[tuple[Array, ...], Array]:
    from linocs_ssm.filtering.kernels import forward

    maps = np.empty((0, len(model.mean))) if maps is None else maps
    start = plain(model.mean.copy(), model.covariance.copy())
    parts, data = (
        plain(model.A, model.Q, model.loadings, model.R),
        plain(rows, model.drive(inputs, operators)),
    )
    return forward(*parts, *start, *data, operators, *plain(maps), keep), start[1]


def _indices(operators: Array | None, n_rows: int) -> Array:
    return np.zeros(n_rows, np.int64) if operators is None else np.require(operators, np.int64, ["C", "W"])


def _apply(matrices: Array, operators: Array, vectors: Array) -> Array:
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    return np.einsum("tij,tj->ti", matrices[operators], vectors)


def _shown(model: StateSpace, x: Array, operators: Array) -> Array:
    return x if model.C is None else _apply(model.loadings[0], operators, x)
