"""What turns fitted dynamics into a state-space model, which the filter can run."""

from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import nnls

from linocs_ssm.data.pieces import Piece, add_up
from linocs_ssm.data.trials import Array, Trials
from linocs_ssm.data.units import Units
from linocs_ssm.filtering.model import StateSpace, process_noise, square_root
from linocs_ssm.linear.objective import JITTER, Dynamics, squared_errors, step_maps
from linocs_ssm.linear.statistics import SufficientStats

LEAST_SCALE = 1e-3  # so that the filter never stops listening to the rows


@dataclass(frozen=True)
class NoiseModel:
    """In standard units. The state is the last `lags` rows without their measurement noise."""

    process_covariance: Array  # (D, D)
    measurement_variance: Array  # (D,)
    anchor: Array  # as in `Dynamics`
    state_mean: Array  # (D * lags,)
    state_covariance: Array  # (D * lags, D * lags)
    filtered: bool = False  # whether predictions start from the filter's state, and not from the anchor
    error_variance: Array | None = None  # (steps, D): the predictions' mean squared errors, as measured
    left_out_variance: Array | None = None  # under `rank`, of each of the user's channels, in their units

    @classmethod
    def of(cls, model: Dynamics, stats: SufficientStats) -> "NoiseModel":
        """Split the one-step residuals of a model into process noise and its own measurement noise.

        Then scale the two so that they account for the errors at all the steps of `stats`.
        """
        D, n, q, count = stats.n_channels, stats.n_state, stats.n_regressors, stats.count[0]
        gram, explained = stats.gram[0, :q, :q] / count, model.theta @ stats.cross[0, :, :q].T / count
        residual = stats.target_gram / count - explained - explained.T + model.theta @ gram @ model.theta.T
        least = JITTER * np.diag(stats.target_gram) / count + 1e-100
        Q = process_noise(model.A, _definite(residual, least), np.diag(model.noise))
        spread = gram[:n, :n] - np.outer(gram[n, :n], gram[n, :n]) - np.diag(np.tile(model.noise, n // D))
        process, measurement = _scales(model, Q, stats)
        return cls(
            process * Q,
            measurement * model.noise,
            model.anchor,
            gram[n, :n].copy(),
            _definite(spread, np.tile(least, n // D)),
        )

    def state_space(self, model: Dynamics) -> StateSpace:
        parts = model.A, model.b, model.B, self.process_covariance, self.measurement_variance
        A, b, B, Q, R = (part[None] for part in parts)
        return StateSpace(A, b, B, Q, R, self.state_mean, self.state_covariance)


def left_out_variance(units: Units, trials: Trials) -> Array:
    """(D,): each channel's variance outside the basis, in the user's units."""
    job = partial(_left_out, units)
    squares, count = reduce(add, (add_up(job, [array], 0, array.shape[0]) for array in trials.arrays))
    return squares / np.maximum(count, 1)


def channel_noise(units: Units, left_out: Array) -> Array:
    """(D,): the independent noise of each channel that would leave these variances outside the basis.

    Projection removes some of a channel's own noise and adds some of the others', so iterate to a match.
    """
    assert units.basis is not None
    basis, live, squares = units.basis, units.channels.live, units.channels.scale**2
    target, leverage = (left_out / squares)[live], (basis**2).sum(1)
    noise = target / np.maximum(1 - leverage, JITTER)
    for _ in range(20):
        shared = (basis @ (basis.T * noise @ basis) * basis).sum(1)
        noise *= target / np.maximum((1 - 2 * leverage) * noise + shared, JITTER)
    return replace(units, basis=None).variances(noise)


def _scales(model: Dynamics, Q: Array, stats: SufficientStats) -> Array:
    """Factors on Q and on R. Process noise shows in how the error grows, which one step cannot tell."""
    D, n, seen = stats.n_channels, stats.n_state, stats.count > 0.5
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        maps = step_maps(model.theta, stats.lags, stats.horizon, stats.input_lags)[stats.lags - 1 :, :, :n]
        start = (np.eye(n) - model.anchor[:, :n]) * np.tile(model.noise, stats.lags)
        process = np.einsum("kij,kij->k", maps[:-1, :, :D] @ Q, maps[:-1, :, :D]).cumsum()
        measurement = np.einsum("kij,kij->k", maps[1:] @ start, maps[1:]) + model.noise.sum()
        shares = (np.array([process, measurement]) * stats.count / squared_errors(model, stats)).T[seen]
    if len(shares) < 2 or not np.isfinite(shares).all():
        return np.ones(2)
    return np.maximum(nnls(shares, np.ones(len(shares)))[0], LEAST_SCALE)


def _left_out(units: Units, piece: Piece) -> Array:
    residuals = piece.arrays[0] - units.backward(units.forward(piece.arrays[0]))
    return np.array([np.nansum(residuals**2, axis=0), (~np.isnan(residuals)).sum(0)])


def _definite(covariance: Array, least: Array) -> Array:
    """A difference of sums can round to a little below zero."""
    jitter = np.diag(least)
    if not lapack.dpotrf(covariance - jitter)[1]:
        return (covariance + covariance.T) / 2
    root = square_root(covariance + jitter)
    return root @ root.T + jitter
