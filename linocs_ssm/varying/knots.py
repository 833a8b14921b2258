"""Operators on a grid of knots in time, joined by straight lines, and the penalty on their change."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from linocs_ssm.data.trials import Array

KNOTS_PER_BANDWIDTH = 3


class Knots:
    """A knot at each trial's first and last step, and at most `spacing` steps apart in between.

    With `hold`, each step takes its nearest knot's operator: a blend of two would have the edges of both.
    `adaptive` knots are for a fit that chooses its own smoothness, and are thinned to suit it.
    """

    def __init__(self, counts: Array, spacing: int = 1, hold: bool = False, adaptive: bool = False) -> None:
        self.counts, self.spacing, self.adaptive = counts, spacing, adaptive
        self._thinned: dict[int, Knots] = {}
        counts = counts[counts > 0]
        sizes = -(-(counts - 1) // spacing) + 1
        gaps = np.maximum(counts - 1, 1) / np.maximum(sizes - 1, 1)
        self.size = int(sizes.sum())
        begins = np.cumsum(sizes) - sizes
        place = np.concatenate(
            [np.linspace(k, k + size - 1, n) for k, size, n in zip(begins, sizes, counts, strict=True)]
        )
        if hold or self.size == len(place):
            self._place(place.round().astype(np.int64), np.ones((len(place), 1)))
        else:
            first = np.minimum(place.astype(np.int64), self.size - 2)
            self._place(first, np.column_stack([first + 1 - place, place - first]))
        self.links = np.repeat(1 / gaps, sizes)[:-1]
        self.links[begins[1:] - 1] = 0
        # Smoothness alone would leave each trial an operator of its own, however short the trial. So a
        # trial's distance from the mean of all costs what a drift of that size over its length would.
        self.ties = self.mass / np.repeat(counts, sizes) ** 2.0 if len(counts) > 1 else None

    @classmethod
    def single(cls, n_steps: int) -> "Knots":
        """One operator for all the steps of all the trials."""
        knots = cls(np.ones(1, int))
        knots._place(np.zeros(n_steps, np.int64), np.ones((n_steps, 1)))
        return knots

    def thinned(self, bandwidth: float) -> "Knots":
        """The fewest knots that can follow operators which are averaged over `bandwidth` steps."""
        spacing = round(bandwidth / KNOTS_PER_BANDWIDTH)
        if not self.adaptive or spacing <= self.spacing:
            return self
        if spacing not in self._thinned:
            self._thinned[spacing] = Knots(self.counts, spacing)
        return self._thinned[spacing]

    def _place(self, first: Array, shares: Array) -> None:
        self.first, self.shares = first, shares
        n, width = shares.shape
        columns = (first[:, None] + np.arange(width)).ravel()
        self.spread = csr_array((shares.ravel(), columns, width * np.arange(n + 1)), shape=(n, self.size))
        self.gather, self.mass = self.spread.T, self.spread.sum(0)  # the steps that each knot stands for
        nearest = first + shares.argmax(1)
        order = np.lexsort((-shares.max(1), nearest))
        self.steps = order[np.searchsorted(nearest[order], np.arange(self.size))]  # the nearest to each knot

    def moments(self, rows: Array) -> Array:
        """(K, P, P): the sum of z zᵀ over each knot's steps."""
        return np.stack([self.gather @ (rows * column[:, None]) for column in rows.T], axis=1)

    def bend(self, values: Array) -> Array:
        """L @ values, for (K, n) values, where sum_t |W[t+1] - W[t]|² = trace(valuesᵀ L values)."""
        tension = (values[1:] - values[:-1]) * self.links[:, None]
        result = np.zeros(values.shape)
        result[1:] = tension
        result[:-1] -= tension
        if self.ties is not None:
            result += self.ties[:, None] * (values - self.ties @ values / self.ties.sum())
        return result

    def solver(self, blocks: Array, metric: Array) -> Callable[[Array], Array]:
        """Solves (diag(blocks) + L ⊗ metric) x = g, for each of the R rows of g (K, R, P)."""
        from linocs_ssm.varying.kernels import factor_chain, solve_chain

        degree = np.r_[self.links, 0] + np.r_[0, self.links] + (0 if self.ties is None else self.ties)
        factors = factor_chain(blocks + degree[:, None, None] * metric, self.links, metric)

        def chain(rows: Array) -> Array:
            return solve_chain(*factors, self.links, rows)

        if self.ties is None:
            return chain
        # The mean over trials is a low-rank term, which Woodbury's identity takes out.
        ties = self.ties
        response = chain(ties[:, None, None] * metric)
        core = np.linalg.inv(ties.sum() * np.eye(len(metric)) - np.tensordot(ties, response, 1))

        def solve(rows: Array) -> Array:
            plain = chain(rows)
            return plain + np.tensordot(ties, plain, 1) @ core @ response

        return solve
