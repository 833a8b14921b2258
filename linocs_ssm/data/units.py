"""The one change of units: from the user's channels and inputs to the solvers' coordinates, and back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag, eigh

from linocs_ssm.data.pieces import Piece, add_up
from linocs_ssm.data.spread import Spread
from linocs_ssm.data.trials import Array, Trials


@dataclass(frozen=True)
class Scaling:
    """z = (y - mean) / scale, on the `live` channels. The others are constant or missing."""

    mean: Array
    scale: Array
    live: Array

    @classmethod
    def of(cls, spread: Spread, *, standardize: bool = True, centre: bool = True) -> "Scaling":
        """Without `standardize` all channels share one scale, which leaves the minimum where it is."""
        deviation = spread.deviation
        live = deviation > 4 * np.finfo(float).eps * abs(spread.mean)
        scale = np.where(live, deviation, 1.0)
        if not standardize and live.any():
            scale = np.full_like(scale, np.sqrt(np.mean(deviation[live] ** 2)))
        return cls(np.where(live & (not centre), 0.0, spread.mean), scale, live)

    def forward(self, rows: Array) -> Array:
        """(..., D) in the user's units to (..., live) in standard ones. Always a new array."""
        if self.live.all():
            return (rows - self.mean) / self.scale
        return np.ascontiguousarray(((rows - self.mean) / self.scale)[..., self.live])

    def backward(self, rows: Array) -> Array:
        full = np.zeros((*rows.shape[:-1], len(self.live)))
        full[..., self.live] = rows
        return full * self.scale + self.mean

    def matrix(self, A: Array, source: "Scaling | None" = None, lags: int = 1) -> Array:
        """Operators (..., live, live * lags) in the user's units. `source` is the columns' scaling."""
        source = source or self
        full = np.zeros((*A.shape[:-2], len(self.live), len(source.live) * lags))
        full[..., np.flatnonzero(self.live)[:, None], np.flatnonzero(np.tile(source.live, lags))] = A
        full *= self.scale[:, None] / np.tile(source.scale, lags)
        return full


@dataclass(frozen=True)
class Units:
    """Standardised live channels and inputs. With a `basis`, the channels' leading principal components.

    Parameters may have any leading axes, for states or steps. Their columns say how many lags they have.
    """

    channels: Scaling
    inputs: Scaling
    basis: Array | None = None  # (live channels, rank), orthonormal
    kept: float = 1.0  # share of the standardised variance that lies in the basis

    @classmethod
    def of(
        cls, channels: Spread, inputs: Spread, *, standardize: bool = True, centre: bool = True
    ) -> "Units":
        return cls(
            Scaling.of(channels, standardize=standardize, centre=centre), Scaling.of(inputs, centre=centre)
        )

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return int(self.channels.live.sum()) if self.basis is None else self.basis.shape[1]

    @property
    def loadings(self) -> Array:
        """(D, size): what one unit of each coordinate adds to the user's channels."""
        stretch = np.diag(self.channels.scale)[:, self.channels.live]
        return stretch if self.basis is None else stretch @ self.basis

    def reduced(self, trials: Trials, rank: int) -> "Units":
        """The same units, cut down to `rank` principal components."""
        job, size = partial(_gram, self.channels), self.size
        gram = sum(add_up(job, [array], 0, array.shape[0], width=128) for array in trials.arrays)
        values, vectors = eigh(gram, subset_by_index=(size - rank, size - 1))
        return replace(self, basis=vectors[:, ::-1].copy(), kept=float(values.sum() / np.trace(gram)))

    def forward(self, rows: Array) -> Array:
        """Rows (T, D) as coordinates (T, size)."""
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

    def standard(self, arrays: Sequence[Array], inputs: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        """Trials and their inputs in standard units."""
        return [self.forward(y) for y in arrays], [self.inputs.forward(u) for u in inputs]

    def backward(self, rows: Array) -> Array:
        """Coordinates (..., size) as rows (..., D). A row of NaN stays one, in the constant channels too."""
        full = self.channels.backward(rows if self.basis is None else rows @ self.basis.T)
        full[np.isnan(rows).all(-1)] = np.nan
        return full

    def variances(self, variances: Array) -> Array:
        """Variances (..., size) of independent coordinates, as those of the channels (..., D)."""
        full = np.zeros((*variances.shape[:-1], len(self.channels.live)))
        full[..., self.channels.live] = variances if self.basis is None else variances @ self.basis.T**2
        full[np.isnan(variances).all(-1)] = np.nan
        return full * self.channels.scale**2

    def covariance(self, covariance: Array) -> Array:
        """A covariance (..., size, size) as one (..., D, D) of the channels."""
        return self.loadings @ covariance @ self.loadings.T

    def restore(self, A: Array, b: Array, B: Array) -> tuple[Array, Array, Array]:
        """A, b and B of x[t] = A past + b + B inputs in the user's units. Constant channels get zeros."""
        lags, input_lags = A.shape[-1] // self.size, B.shape[-1] // max(int(self.inputs.live.sum()), 1) or 1
        if self.basis is not None:
            A = np.concatenate([self.basis @ lag @ self.basis.T for lag in np.split(A, lags, -1)], -1)
            B = self.basis @ B
        A, B = self.channels.matrix(A, lags=lags), self.channels.matrix(B, self.inputs, input_lags)
        offset = A @ np.tile(self.channels.mean, lags) + B @ np.tile(self.inputs.mean, input_lags)
        return A, self.backward(b) - offset, B

    def standardise(self, A: Array, b: Array, B: Array) -> tuple[Array, Array, Array]:
        """The inverse of `restore`."""
        lags, input_lags = A.shape[-1] // b.shape[-1], B.shape[-1] // max(len(self.inputs.live), 1) or 1
        theta = np.concatenate([A, (b - self.channels.mean)[..., None], B], -1)
        theta = self._projection() @ theta @ self.regressors(lags, input_lags)[1]
        return (
            theta[..., : self.size * lags],
            theta[..., self.size * lags],
            theta[..., self.size * lags + 1 :],
        )

    def regressors(self, lags: int = 1, input_lags: int = 1) -> tuple[Array, Array]:
        """The matrices that take v = (lagged rows, 1, lagged inputs) to standard units, and back.

        They convert whatever is linear or quadratic in v: sums, priors and anchors.
        """
        inputs = Units(self.inputs, self.inputs)
        parts = [self] * lags, [inputs] * input_lags
        before, after = ([part._projection() for part in side] for side in parts)
        to_standard = block_diag(*before, 1.0, *after)
        before, after = ([part.loadings for part in side] for side in parts)
        to_user = block_diag(*before, 1.0, *after)
        mean = np.r_[np.tile(self.channels.mean, lags), 0, np.tile(self.inputs.mean, input_lags)]
        to_standard[:, len(self.channels.live) * lags] -= to_standard @ mean
        to_user[:, self.size * lags] += mean
        return to_standard, to_user

    def _projection(self) -> Array:
        """(size, D): the coordinates of a deviation from the channels' means."""
        shrink = np.diag(1 / self.channels.scale)[self.channels.live]
        return shrink if self.basis is None else self.basis.T @ shrink


def _gram(scaling: Scaling, piece: Piece) -> Array:
    z = scaling.forward(piece.arrays[0])
    z[np.isnan(z)] = 0
    return z.T @ z
