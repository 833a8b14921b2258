"""Each channel alone, as an autoregression with inputs: a quick stand-in for dynamics not yet fitted."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from linocs_ssm.data.trials import Array

ORDERS = (0, 1, 2, 3, 4, 6, 8)
MOST_ROWS = 5000  # shared among the trials
MOST_RADIUS = 0.995


@dataclass(frozen=True)
class Autoregressions:
    """y[t, i] = Σ memory[i, k] y[t-1-k, i] + Σ gains[i, m, k] u[t-k, m] + noise, about the means."""

    memory: Array  # (D, lags), with zeros beyond each channel's own order
    gains: Array  # (D, inputs, lags + 1)
    input_mean: Array

    @classmethod
    def of(cls, arrays: Sequence[Array], inputs: Sequence[Array]) -> "Autoregressions":
        """Least squares, with each channel's orders chosen by the BIC."""
        lags, mean, input_mean = ORDERS[-1], channel_means(arrays), channel_means(inputs)
        y, u = (_windows(side, centre, lags) for side, centre in ((arrays, mean), (inputs, input_mean)))
        weights = np.array([_fit(np.concatenate([y[:, [i]], u], 1)) for i in range(len(mean))])
        return cls(np.array([_stable(own) for own in weights[:, 0, 1:]]), weights[:, 1:], input_mean)

    def effect(self, u: Array) -> Array:
        """(T, D): what the inputs add to each channel. Missing ones are at their mean."""
        from scipy.signal import lfilter

        u, effect = np.nan_to_num(u - self.input_mean), np.zeros((len(u), len(self.memory)))
        for i, m in zip(*np.nonzero(self.gains.any(2)), strict=True):
            effect[:, i] += lfilter(self.gains[i, m], np.r_[1, -self.memory[i]], u[:, m])
        return effect

    def own_memory(self, channel: int) -> Array:
        """One channel's weights on its past, at least one."""
        return self.memory[channel, : max(len(np.trim_zeros(self.memory[channel], "b")), 1)]


def channel_means(arrays: Sequence[Array]) -> Array:
    """Over all trials and the cells that are present. Zero where none is."""
    count = sum((~np.isnan(y)).sum(0) for y in arrays)
    return np.asarray(sum(np.nansum(y, 0) for y in arrays) / np.maximum(count, 1))


def _windows(arrays: Sequence[Array], mean: Array, lags: int) -> Array:
    """(rows, columns, lags + 1): each row and its past, the most recent first. NaN before a trial starts."""
    edge, most = np.full((lags, len(mean)), np.nan), max(MOST_ROWS // len(arrays), 100)
    rows = np.vstack([part for y in arrays for part in (edge, y[:most] - mean)])
    return sliding_window_view(rows, lags + 1, axis=0)[:, :, ::-1]


def _fit(windows: Array) -> Array:
    """Weights, shaped as a window, that predict its first entry. Its first column is the channel."""
    whole = np.logical_and.accumulate(~np.isnan(windows).any(1), axis=1)
    counts, weights = whole.sum(0), np.zeros(windows.shape[1:])
    orders = [p for p in ORDERS if counts[p] >= max(counts[1] / 4, 5 * (p + 1) * len(weights))] or [0]
    rows = np.nan_to_num(windows[whole[:, orders[-1]]]).reshape(-1, weights.size)
    size = np.linalg.norm(rows, axis=0)
    if not size[0]:
        return weights
    size[size == 0] = np.inf
    gram, place = (rows / size).T @ (rows / size), np.arange(weights.size).reshape(weights.shape)
    best = np.inf
    for p, q in product(orders, [-1, *orders] if len(weights) > 1 else [-1]):
        used = np.r_[place[0, 1 : p + 1], place[1:, : q + 1].ravel()]
        found = np.linalg.solve(gram[np.ix_(used, used)] + 1e-10 * np.eye(len(used)), gram[used, 0])
        error = max(1 - found @ gram[used, 0], 1e-9)
        if (bic := len(rows) * np.log(error) + len(used) * np.log(len(rows))) < best:
            best, weights = bic, np.zeros(weights.shape)
            weights.flat[used] = found * size[0] / size[used]
    return weights


def _stable(memory: Array) -> Array:
    radius = max(abs(np.roots(np.r_[1, -memory])).max(), MOST_RADIUS)
    return np.asarray(memory * (MOST_RADIUS / radius) ** np.arange(1, len(memory) + 1))
