"""The data as the M-step sees them: all trials end to end, and the windows that lie in one state.

For state k, the window t -> t + h has the weight p(z[t + 1] = k) ... p(z[t + h] = k).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.data.units import Units
from linocs_ssm.linear.fitting import FOLDS
from linocs_ssm.linear.objective import Dynamics
from linocs_ssm.linear.statistics import SufficientStats, lagged_sums
from linocs_ssm.switching.parameters import Parameters, regressors


@dataclass(frozen=True)
class WeightedRows:
    """All trials end to end. A trial's first `lags` rows have probability 0, so no window crosses an edge."""

    rows: Array  # (T, D)
    inputs: Array  # (T, M)
    probabilities: Array  # (T, K)
    labels: Array  # (T,): the most probable state
    trials: list[slice]
    precisions: Array | None = None  # (T, K): under heavy-tailed noise, low where a step is an outlier
    # Where `rows` holds drawn cells: the rows as recorded, and as filled from earlier rows alone.
    gaps: tuple[Array, Array] | None = None

    @classmethod
    def of(
        cls, trials: Sequence[Array], inputs: Sequence[Array], probabilities: Sequence[Array], lags: int
    ) -> "WeightedRows":
        edges = np.cumsum([0, *map(len, trials)])
        spans, weights = [slice(*ends) for ends in pairwise(edges)], np.vstack(probabilities, dtype=float)
        labels = weights.argmax(1)
        for span in spans:
            weights[span][:lags] = 0
        return cls(np.vstack(trials, dtype=float), np.vstack(inputs, dtype=float), weights, labels, spans)

    def whole_steps(self, lags: int) -> Array:
        """(T, K): the probabilities, with 0 where a row or its past has a gap."""
        gappy = np.isnan(self.rows @ np.ones(self.rows.shape[1]))
        if not gappy.any():
            return self.probabilities
        return self.probabilities * (np.convolve(gappy, np.ones(lags + 1))[: len(gappy), None] == 0)

    def frequencies(self) -> Array:
        """(K, K): the shares in which the labels follow each, as if each had one more successor."""
        K = self.probabilities.shape[1]
        pairs = (K * self.labels[:-1] + self.labels[1:])[self.probabilities[1:].any(1)]
        counts = np.bincount(pairs, minlength=K * K).reshape(K, K) + 1 / K
        return counts / counts.sum(1, keepdims=True)

    def with_outliers(self, parameters: Parameters, dof: Array) -> "WeightedRows":
        """With each step's expected precision under Student's t noise with `dof` (K,) degrees of freedom."""
        precisions = (dof + self.rows.shape[1]) / (dof + parameters.distances(self.rows, self.inputs))
        padded = np.pad(np.nan_to_num(precisions, nan=1.0), ((parameters.lags, 0), (0, 0)), constant_values=1)
        return replace(self, precisions=padded)

    def standardised(self, units: Units) -> "WeightedRows":
        gaps = self.gaps and (units.forward(self.gaps[0]), units.forward(self.gaps[1]))
        return replace(
            self, rows=units.forward(self.rows), inputs=units.inputs.forward(self.inputs), gaps=gaps
        )


@dataclass(frozen=True)
class Windows:
    """The rows of one state, with the `lags` rows before each of its visits."""

    rows: Array
    inputs: Array
    stay: Array
    target: Array | None
    gaps: tuple[Array, Array] | None
    lags: int

    @classmethod
    def of(cls, data: WeightedRows, k: int, lags: int, least: float) -> "Windows":
        """Rows less probable than `least` are skipped, so that K states cost about as much as one."""
        stay, target = data.probabilities[:, k], None
        stay = np.where(stay > least, stay, 0)
        kept = np.flatnonzero(np.convolve(stay, np.ones(lags + 1))[lags:] > 0)
        if data.precisions is not None:
            # An outlier spoils every window that spans it, not only the one that ends on it.
            precisions = data.precisions[:, k]
            stay, target = stay * np.minimum(2 * precisions, 1), np.maximum(precisions, 0.5)[kept]
        gaps = data.gaps and (data.gaps[0][kept], data.gaps[1][kept])
        return cls(data.rows[kept], data.inputs[kept], stay[kept], target, gaps, lags)

    def __getitem__(self, part: slice) -> "Windows":
        target = None if self.target is None else self.target[part]
        gaps = self.gaps and (self.gaps[0][part], self.gaps[1][part])
        return Windows(self.rows[part], self.inputs[part], self.stay[part], target, gaps, self.lags)

    def sums(self, horizon: int) -> SufficientStats:
        return lagged_sums(
            self.rows, horizon, lags=self.lags, inputs=self.inputs, stay=self.stay, target=self.target
        )

    def folds(self) -> list["Windows"]:
        """Contiguous blocks of equal weight."""
        running = np.cumsum(self.stay)
        edges = [0, *np.searchsorted(running, running[-1] * np.arange(1, FOLDS) / FOLDS), len(running)]
        return [self[start:stop] for start, stop in pairwise(edges)]

    def longest(self, horizon: int, share: float) -> int:
        """The longest horizon up to this one that keeps `share` of the windows, and enough to fit."""
        product, enough = self.stay, max(share * self.stay.sum(), 2 * self.rows.shape[1] * self.lags)
        reached = 1  # `product` holds the weights of the windows of this many steps
        while 2 * reached <= horizon and product[:-reached] @ product[reached:] >= enough:
            product, reached = product[:-reached] * product[reached:], 2 * reached
        while reached < horizon and product[:-1] @ self.stay[reached:] >= enough:
            product, reached = product[:-1] * self.stay[reached:], reached + 1
        return reached

    def recorded_error(self, model: Dynamics, steps: int) -> float:
        """Squared error over steps 1 to `steps`, on recorded cells, from starts that saw no later row."""
        assert self.gaps is not None
        (recorded, causal), lags, total = self.gaps, self.lags, 0.0
        if len(causal) <= lags:
            return total
        start = regressors(causal, self.inputs, lags)
        past, weights = start[:, : len(model.anchor)] - start @ model.anchor.T, np.ones(len(start))
        with np.errstate(over="ignore", invalid="ignore"):
            for first in range(lags, min(lags + steps, len(causal))):
                count = len(causal) - first
                guess = past[:count] @ model.A.T + model.b + self.inputs[first:] @ model.B.T
                past, weights = np.hstack([guess, past[:count, : -len(model.b)]]), weights[:count]
                weights = weights * self.stay[first:]
                errors = np.where(np.isnan(recorded[first:]), 0, recorded[first:] - guess) ** 2
                total += (weights if self.target is None else weights * self.target[first:]) @ errors.sum(1)
        return total
