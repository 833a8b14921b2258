"""The data as the M-step sees them: all trials end to end, and the windows that lie in one state.

For state k, the window t -> t + h has the weight p(z[t + 1] = k) ... p(z[t + h] = k).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.linear.fitting import FOLDS
from linocs_ssm.linear.moments import Moments, lagged_sums
from linocs_ssm.switching.regimes import Regimes


@dataclass
class Steps:
    """All trials end to end. A trial's first `lags` rows have probability 0, so no window crosses an edge."""

    rows: Array  # (T, D)
    inputs: Array  # (T, M)
    probabilities: Array  # (T, K)
    precisions: Array | None = None  # (T, K): under heavy-tailed noise, low where a step is an outlier

    @classmethod
    def of(
        cls, rows: Sequence[Array], inputs: Sequence[Array], probabilities: Sequence[Array], lags: int
    ) -> "Steps":
        later = [np.where(np.arange(len(p))[:, None] < lags, 0.0, p) for p in probabilities]
        return cls(np.vstack(rows, dtype=float), np.vstack(inputs, dtype=float), np.vstack(later))

    def weigh_outliers(self, regimes: Regimes, dof: Array) -> None:
        """The expected precision of each step under Student's t noise with `dof` (K,) degrees of freedom."""
        residuals = regimes.residuals(self.rows, self.inputs)
        distances = (residuals @ np.linalg.inv(regimes.Q) * residuals).sum(2).T
        precisions = np.nan_to_num((dof + self.rows.shape[1]) / (dof + distances), nan=1.0)
        self.precisions = np.pad(precisions, ((regimes.lags, 0), (0, 0)), constant_values=1)

    @property
    def labels(self) -> Array:
        """The most likely state of each row, and -1 where a trial begins."""
        return np.where(self.probabilities.any(1), self.probabilities.argmax(1), -1)

    def profiles(self) -> Array:
        """(K, 128): each state's weight in so many stretches of the data. It shows when a state has moved."""
        ends = np.linspace(0, len(self.rows) - 1, 129).astype(int)
        return np.diff(np.cumsum(self.probabilities, axis=0)[ends], axis=0).T


@dataclass
class Windows:
    """The rows of one state in standard units, with the `lags` rows before each of its visits."""

    rows: Array
    inputs: Array
    stay: Array
    target: Array | None
    lags: int

    @classmethod
    def of(cls, rows: Array, inputs: Array, steps: Steps, k: int, lags: int, least: float) -> "Windows":
        """Rows less probable than `least` are skipped, so that K states cost about as much as one."""
        stay, target = steps.probabilities[:, k], None
        stay = np.where(stay > least, stay, 0)
        kept = np.flatnonzero(np.convolve(stay, np.ones(lags + 1))[lags:] > 0)
        if steps.precisions is not None:
            # An outlier spoils every window that spans it, not only the one that ends on it.
            precisions = steps.precisions[:, k]
            stay, target = stay * np.minimum(2 * precisions, 1), np.maximum(precisions, 0.5)[kept]
        return cls(rows[kept], inputs[kept], stay[kept], target, lags)

    def sums(self, horizon: int, part: slice = slice(None)) -> Moments:
        target = None if self.target is None else self.target[part]
        return lagged_sums(
            self.rows[part],
            horizon,
            lags=self.lags,
            inputs=self.inputs[part],
            stay=self.stay[part],
            target=target,
        )

    def folds(self, horizon: int) -> list[Moments]:
        """Contiguous blocks of equal weight."""
        running = np.cumsum(self.stay)
        edges = [0, *np.searchsorted(running, running[-1] * np.arange(1, FOLDS) / FOLDS), len(running)]
        return [self.sums(horizon, slice(*edges[i : i + 2])) for i in range(FOLDS)]

    def reach(self, horizon: int, share: float) -> int:
        """The longest horizon up to this one that keeps `share` of the windows, and enough to fit."""
        product, enough = self.stay, max(share * self.stay.sum(), 2 * self.rows.shape[1] * self.lags)
        reached = 1  # `product` holds the weights of the windows of this many steps
        while 2 * reached <= horizon and product[:-reached] @ product[reached:] >= enough:
            product, reached = product[:-reached] * product[reached:], 2 * reached
        while reached < horizon and product[:-1] @ self.stay[reached:] >= enough:
            product, reached = product[:-1] * self.stay[reached:], reached + 1
        return reached
