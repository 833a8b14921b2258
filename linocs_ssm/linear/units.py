"""The coordinates that the sums are collected in, and the way back to the user's channels."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from linocs_ssm.data.pieces import Piece, add_up
from linocs_ssm.data.scaling import Scaling
from linocs_ssm.data.trials import Array, Trials
from linocs_ssm.linear.objective import Dynamics


@dataclass(frozen=True)
class Units:
    """Standardised live channels and inputs. With a `basis`, the channels' leading principal components."""

    channels: Scaling
    inputs: Scaling
    basis: Array | None = None  # (live channels, rank), orthonormal
    kept: float = 1.0  # share of the standardised variance that lies in the basis

    @property
    def size(self) -> int:
        return int(self.channels.live.sum()) if self.basis is None else self.basis.shape[1]

    def forward(self, rows: Array) -> Array:
        z = self.channels.forward(rows)
        if self.basis is None:
            return z
        reduced = z @ self.basis
        for t in np.flatnonzero(np.isnan(reduced[:, 0])):  # least squares on the cells that the row has
            present = ~np.isnan(z[t])
            if present.sum() >= min(2 * self.size, (len(present) + self.size) / 2):
                lost = self.basis[~present]
                overlap = np.eye(self.size) * (1 + 1e-6) - lost.T @ lost
                reduced[t] = np.linalg.solve(overlap, np.where(present, z[t], 0) @ self.basis)
        return reduced

    def reduced(self, trials: Trials, rank: int) -> "Units":
        """The same units, cut down to `rank` principal components."""
        from scipy.linalg import eigh

        job, size = partial(_gram, self.channels), self.size
        gram = sum(add_up(job, [array], 0, array.shape[0], width=128) for array in trials.arrays)
        values, vectors = eigh(gram, subset_by_index=(size - rank, size - 1))
        return replace(self, basis=vectors[:, ::-1].copy(), kept=float(values.sum() / np.trace(gram)))

    def restore(self, model: Dynamics) -> Dynamics:
        """The model in the user's units, with zeros for the channels that were left out."""
        lags = len(model.anchor) // self.size
        theta = self._restore_rows(model.theta, lags)
        theta[:, len(theta) * lags] += self.channels.mean
        anchor = np.vstack([self._restore_rows(rows, lags) for rows in np.split(model.anchor, lags)])
        noise = np.zeros(len(theta))
        noise[self.channels.live] = model.noise if self.basis is None else self.basis**2 @ model.noise
        return Dynamics(theta, noise * self.channels.scale**2, anchor, model.converged)

    def _restore_rows(self, rows: Array, lags: int) -> Array:
        """A map from (lagged rows, 1, inputs) to deviations from the channels' means."""
        n = self.size * lags
        A, b, B = rows[:, :n], rows[:, n], rows[:, n + 1 :]
        if self.basis is not None:
            A = np.hstack([self.basis @ lag @ self.basis.T for lag in np.hsplit(A, lags)])
            b, B = self.basis @ b, self.basis @ B
        A, B = self.channels.matrix(A, lags=lags), self.channels.matrix(B, self.inputs)
        offset = np.zeros(len(A))
        offset[self.channels.live] = b * self.channels.scale[self.channels.live]
        return np.column_stack([A, offset - A @ np.tile(self.channels.mean, lags) - B @ self.inputs.mean, B])


def _gram(scaling: Scaling, piece: Piece) -> Array:
    z = scaling.forward(piece.arrays[0])
    z[np.isnan(z)] = 0
    return z.T @ z
