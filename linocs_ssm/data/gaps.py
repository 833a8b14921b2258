"""Draws for missing cells, given the cells around them.

Skipping every row with a missing cell wastes most of a recording with many channels, and filling in
expected values makes it look less noisy than it is. So the cells are drawn from their distribution under an
autoregression with a few more lags than the fit, which stands in for both dynamics and measurement noise.
Rows that are missing altogether stay missing: windows pass over them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from linocs_ssm.data.trials import Array

ROUNDS = 6
BAND_CELLS = 2**22  # the most entries of a banded precision matrix that are held at once


def has_holes(rows: Array) -> bool:
    """Whether any row has both present and missing cells."""
    missing = np.isnan(rows)
    return bool((missing.any(1) & ~missing.all(1)).any())


@dataclass(frozen=True)
class Filler:
    """An autoregression of centred, standardised rows: Σⱼ filters[j] @ y[t - j] is unit white noise."""

    filters: Array  # (order + 1, D, D)
    opening: Array  # (order * D, order * D): covariance of a trial's first rows, which have no past

    @classmethod
    def learn(cls, trials: Sequence[Array], lags: int, rng: np.random.Generator) -> "Filler":
        """Stochastic EM: draw the missing cells, fit to the completed rows, and repeat."""
        D, rows = trials[0].shape[1], sum(map(len, trials))
        order = min(int(np.clip(rows // (25 * D), lags, lags + 7)), max(map(len, trials)) - 1)
        filled = [_interpolate(trial) for trial in trials]
        for _ in range(ROUNDS):
            filler = cls(*_autoregression(filled, order))
            filled = [filler.complete(trial, 1, rng)[0] for trial in trials]
        return cls(*_autoregression(filled, order))

    @property
    def order(self) -> int:
        return len(self.filters) - 1

    def draws(self, rows: Array, count: int, rng: np.random.Generator) -> list[Array]:
        """`count` copies with the missing cells drawn, or the rows alone if they have no holes."""
        if not has_holes(rows):
            return [rows]
        absent = np.isnan(rows).all(1, keepdims=True)
        return [np.where(absent, np.nan, copy) for copy in self.complete(rows, count, rng)]

    def complete(self, rows: Array, count: int, rng: np.random.Generator) -> Array:
        """(count, T, D) with no NaN. Draws come in mirrored pairs, which cancels most of their noise."""
        copies = np.repeat(rows[None], count, axis=0)
        crowd = np.convolve(np.isnan(rows).sum(1), np.ones(self.order + 1)).max()
        step = max(int(BAND_CELLS * (self.order + 1) / max(crowd, 1) ** 2), 8 * self.order)
        for start in range(0, len(rows), step):
            first = max(start - 2 * self.order, 0)
            piece = rows[first : start + step + 2 * self.order]
            times, channels = np.nonzero(np.isnan(piece))
            if len(times):
                values = self._draw(np.nan_to_num(piece), times, channels, count, rng)
                own = (times + first >= start) & (times + first < start + step)
                copies[:, times[own] + first, channels[own]] = values[:, own]
        return copies

    def _draw(
        self, known: Array, times: Array, channels: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """Cells interact only within `order` rows, so their precision matrix is banded."""
        from scipy.linalg import cho_solve_banded, cholesky_banded, lapack

        T, p, F = len(known), self.order, self.filters
        pull = np.zeros_like(known)
        if p < T:
            residuals = sum(known[p - j : T - j] @ F[j].T for j in range(p + 1))
            for j in range(p + 1):
                pull[p - j : T - j] += residuals @ F[j]
        # links[d, j] sums, over the first j rows from the later cell on, what ties cells d rows apart.
        links = np.zeros((p + 1, p + 2, *F.shape[1:]))
        for d in range(p + 1):
            links[d, 1 : p + 2 - d] = F[d:].transpose(0, 2, 1) @ F[: p + 1 - d]
        links = np.cumsum(links, axis=1)
        m = len(times)
        width = int((np.searchsorted(times, times + p, side="right") - np.arange(m)).max())
        band = np.zeros((width, m))
        for offset in range(width):
            early, late = slice(0, m - offset), slice(offset, m)
            apart = times[late] - times[early]
            d, pair = np.minimum(apart, p), (channels[early], channels[late])
            stop = np.minimum(T - times[late], p + 1)
            start = np.minimum(np.maximum(p - times[late], 0), stop)
            band[-1 - offset, late] = (links[(d, stop, *pair)] - links[(d, start, *pair)]) * (apart <= p)
        if len(cells := (times * known.shape[1] + channels)[times < p]):
            first = known[:p].ravel()
            precision = np.linalg.inv(self.opening[: len(first), : len(first)])
            pull[:p] += (precision @ first).reshape(-1, known.shape[1])
            for offset in range(len(cells)):
                band[-1 - offset, offset : len(cells)] += precision[
                    cells[: len(cells) - offset], cells[offset:]
                ]
        band[-1] *= 1 + 1e-10
        factor = cholesky_banded(band)
        mean = cho_solve_banded((factor, False), -pull[times, channels])
        noise = lapack.dtbtrs(factor, rng.standard_normal((m, (count + 1) // 2)))[0].T
        return mean + np.concatenate([noise, -noise])[:count]


def _interpolate(rows: Array) -> Array:
    filled, times = np.nan_to_num(rows), np.arange(len(rows))
    for column, source in zip(filled.T, rows.T, strict=True):
        if (present := ~np.isnan(source)).any():
            column[:] = np.interp(times, times[present], source[present])
    return filled


def _autoregression(trials: Sequence[Array], order: int) -> tuple[Array, Array]:
    """Whitening filters and the opening covariance, from a lightly regularised least-squares fit."""
    D = trials[0].shape[1]
    gram, count = np.zeros((D * (order + 1),) * 2), 0
    for y in trials:
        if len(y) > order:
            stacked = np.hstack([y[order - j : len(y) - j] for j in range(order + 1)])
            gram, count = gram + stacked.T @ stacked, count + len(stacked)
    ridge = 1e-8 + max(len(gram) / count - 0.05, 0) ** 2
    covariance = gram / count + ridge * np.eye(len(gram))
    precision = np.linalg.inv(covariance)
    # The first block row of the joint precision is Q⁻¹ [I, -A₁, ..., -Aₚ].
    filters = np.linalg.solve(np.linalg.cholesky(precision[:D, :D]), precision[:D])
    oldest_first = np.arange(D, len(gram)).reshape(order, D)[::-1].ravel()
    return filters.reshape(D, order + 1, D).transpose(1, 0, 2), covariance[np.ix_(oldest_first, oldest_first)]
