"""The lagged sums of a recording: all that the network's likelihood reads of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from linocs_ssm.data.trials import Array

CHUNK = 2**14  # rows that are multiplied at once
ROUNDING = 1e-7  # variance that each cell is given, so that data without noise have a likelihood


@dataclass(frozen=True)
class LaggedSums:
    """The covariance of windows (z[t], z[t-1], ..., z[t-depth]), where z[t] = (y[t], u[t+1])."""

    covariance: Array  # ((depth + 1) * width,) * 2
    mean: Array  # ((depth + 1) * width,)
    count: float  # the windows' total weight
    n_channels: int
    n_inputs: int

    @property
    def width(self) -> int:
        return self.n_channels + self.n_inputs

    @property
    def depth(self) -> int:
        return len(self.mean) // self.width - 1

    def channel_past(self, lags: int) -> Array:
        """The covariance of (y[t-1], ..., y[t-lags])."""
        cells = (self.width * np.arange(1, lags + 1)[:, None] + np.arange(self.n_channels)).ravel()
        return self.covariance[np.ix_(cells, cells)]


@dataclass(frozen=True)
class Windows:
    """All trials end to end, each after `depth` rows that stand in for its unrecorded past."""

    rows: Array  # (rows, width)
    weights: Array  # (rows,): of the window that ends on each row
    recorded: Array  # (rows,): False for those that stand in
    n_channels: int
    depth: int

    @classmethod
    def of(
        cls, arrays: Sequence[Array], inputs: Sequence[Array], weights: Sequence[Array], depth: int
    ) -> "Windows":
        """The past of a trial is its expected value given the first row, so short trials lose no rows."""
        D = arrays[0].shape[1]
        earlier, later = np.vstack([y[:-1] for y in arrays]), np.vstack([y[1:] for y in arrays])
        centre = later.mean(0)
        later -= centre
        ridge = (D + 1e-9) * later.var(0) * np.eye(D) + 1e-12 * np.eye(D)
        backward = np.linalg.solve(later.T @ later + ridge, later.T @ (earlier - centre))
        backward /= max(abs(np.linalg.eigvals(backward)).max(), 1)
        past = [np.array([y[0] for y in arrays]) - centre]
        for _ in range(depth):
            past.append(past[-1] @ backward)
        pads = np.stack(past[:0:-1], axis=1) + centre
        rows = [
            np.hstack([np.vstack([pad, y]), np.pad(u, ((depth - 1, 1), (0, 0)), mode="edge")])
            for pad, y, u in zip(pads, arrays, inputs, strict=True)
        ]
        padded = np.concatenate([np.pad(own, (depth, 0)) for own in weights]).astype(float)
        recorded = np.concatenate([np.arange(len(own)) >= depth for own in rows])
        return cls(np.vstack(rows), padded, recorded, D, depth)

    def lagged(self, ends: Array, depth: int) -> Array:
        """The windows that end on those rows, (len(ends), (depth + 1) * width)."""
        return self.rows[ends[:, None] - np.arange(depth + 1)].reshape(len(ends), -1)

    def sums(self) -> LaggedSums:
        """Each block differs from the one above and left of it only where the weight changes."""
        (T, width), depth = self.rows.shape, self.depth
        first, total = np.zeros((depth + 1, width, width)), np.zeros((depth + 1, width))
        for start in range(depth, T, CHUNK):
            stop = min(start + CHUNK, T)
            weights = self.weights[start:stop]
            weighted = self.rows[start:stop].T * weights
            for lag in range(depth + 1):
                first[lag] += weighted @ self.rows[start - lag : stop - lag]
                total[lag] += weights @ self.rows[start - lag : stop - lag]
        gram = np.zeros(((depth + 1) * width,) * 2)
        change = np.diff(self.weights, append=0)
        changed = np.flatnonzero(change)
        for ends in np.array_split(changed, 1 + len(changed) * depth // CHUNK):
            windows = self.lagged(ends, depth - 1)
            gram[width:, width:] += windows.T * change[ends] @ windows
        gram[:width] = np.hstack(list(first))
        gram[:, :width] = gram[:width].T
        for start in range(width, len(gram), width):
            gram[start : start + width, width:] += gram[start - width : start, :-width]
        count = float(self.weights.sum())
        mean = total.ravel() / count
        covariance = gram / count - np.outer(mean, mean) + ROUNDING * np.eye(len(gram))
        return LaggedSums(covariance, mean, count, self.n_channels, width - self.n_channels)
