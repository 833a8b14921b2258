"""What turns fitted dynamics into a state-space model, which the filter can run."""

from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add

import numpy as np

from linocs_ssm.data.pieces import Piece, add_up
from linocs_ssm.data.trials import Array, Trials
from linocs_ssm.data.units import Units
from linocs_ssm.filtering.model import StateSpace, process_noise, square_root
from linocs_ssm.linear.objective import JITTER, Dynamics
from linocs_ssm.linear.statistics import SufficientStats


@dataclass(frozen=True)
class NoiseModel:
    """In standard units. The state is the last `lags` rows without their measurement noise."""

    process_covariance: Array  # (D, D)
    measurement_variance: Array  # (D,)
    anchor: Array  # as in `Dynamics`
    state_mean: Array  # (D * lags,)
    state_covariance: Array  # (D * lags, D * lags)

    @classmethod
    def of(cls, model: Dynamics, stats: SufficientStats) -> "NoiseModel":
        """Split the one-step residuals of a model into process noise and its own measurement noise."""
        D, n, q, count = stats.n_channels, stats.n_state, stats.n_regressors, stats.count[0]
        gram, explained = stats.gram[0, :q, :q] / count, model.theta @ stats.cross[0, :, :q].T / count
        residual = stats.target_gram / count - explained - explained.T + model.theta @ gram @ model.theta.T
        Q = process_noise(model.A, _definite(residual), np.diag(model.noise))
        spread = gram[:n, :n] - np.outer(gram[n, :n], gram[n, :n]) - np.diag(np.tile(model.noise, n // D))
        return cls(Q, model.noise, model.anchor, gram[n, :n].copy(), _definite(spread))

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


def _left_out(units: Units, piece: Piece) -> Array:
    residuals = piece.arrays[0] - units.backward(units.forward(piece.arrays[0]))
    return np.array([np.nansum(residuals**2, axis=0), (~np.isnan(residuals)).sum(0)])


def _definite(covariance: Array) -> Array:
    """A difference of sums can round to a little below zero."""
    root = square_root(covariance + JITTER * np.eye(len(covariance)))
    return root @ root.T + JITTER * np.eye(len(covariance))
