"""Follow a trend through new rows from their past alone, so that predictions can put it back.

Each channel is a structural time series: a level with a slope that fades, a rotating pair for each cycle,
and an autoregression that stands for the dynamics.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, solve_discrete_lyapunov

from linocs_ssm.data.autoregression import Autoregressions, channel_means
from linocs_ssm.data.lags import companion
from linocs_ssm.data.trends import Components, Trend
from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.kalman import kalman_filter
from linocs_ssm.filtering.model import StateSpace

RATES = (0.001, 0.01, 0.1, 1.0, 3.0, 10.0, 30.0)  # renewals in the length of a training trial
TUNED_CELLS = 50_000


@dataclass(frozen=True)
class TrendModel:
    """Arrays have an entry for each channel. Variances are in units of `scale` squared."""

    periods: tuple[float, ...]
    mean: Array
    scale: Array  # the standard deviation of what the trend and the inputs leave
    dynamics: Autoregressions
    level_variance: Array
    slope_variance: Array
    cycle_variance: Array
    slope_rate: float = 0.0  # the share of the slope's variance that each row renews
    cycle_rate: float = 0.0

    @classmethod
    def of(
        cls, trend: Trend, parts: Components, arrays: Sequence[Array], inputs: Sequence[Array]
    ) -> "TrendModel":
        """Sizes come from the training rows' components, and the two rates from their likelihood."""
        rest = [y - parts.dynamics.effect(u) for y, u in zip(parts.rest, inputs, strict=True)]
        mean = channel_means(rest)
        scale, spread = (np.sqrt(channel_means([(y - mean) ** 2 for y in side])) for side in (rest, arrays))
        scale = np.where(spread > 0, np.maximum(scale, 1e-4 * spread), 1.0)
        # A polynomial means nothing where its channel was not recorded.
        slow = [np.where(np.isnan(y), np.nan, own) for y, own in zip(arrays, parts.slow, strict=True)]
        level, slope, cycle = (
            channel_means([(own / scale) ** 2 for own in part])
            for part in (slow, [np.diff(own, axis=0) for own in slow], parts.cycles)
        )
        level += trend.baselines or trend.degree > 0  # the next trial's may lie further out than those seen
        model = cls(trend.periods, mean, scale, parts.dynamics, level, slope, cycle)
        for name in ["slope_rate"] * bool(trend.degree) + ["cycle_rate"] * bool(trend.periods):
            rivals = [replace(model, **{name: min(r / max(map(len, arrays)), 0.5)}) for r in RATES]  # type: ignore[arg-type]
            model = max(rivals, key=lambda rival: rival._log_likelihood(arrays, inputs))
        return model

    def follow(self, y: Array, u: Array) -> Array:
        """(T, D, size): the state of each channel's trend, given the rows up to each."""
        z, size = self._standard(y, u), len(self._readout(0))
        return np.stack(
            [kalman_filter(self._space(i), z[:, [i]]).means[:, :size] for i in range(z.shape[1])], 1
        )

    def ahead(self, states: Array, steps: int) -> Array:
        """(..., D): the trend `steps` rows after each of the states."""
        return states @ self._readout(steps) * self.scale

    def variances(self, y: Array, u: Array, steps: int) -> Array:
        """(T, D): the variance that `ahead` adds to a prediction, from each row."""
        z = self._standard(y, u)
        for i, column in enumerate(z.T):
            maps, added = self._errors(i, steps)
            z[:, i] = (
                kalman_filter(self._space(i), column[:, None], maps=maps[-1:]).variances[:, 0] + added[-1]
            )
        return z * self.scale**2

    def forecast(self, y: Array, u: Array, steps: int) -> tuple[Array, Array]:
        """Mean and variance (steps, D) of the trend after the last row."""
        z, readouts = self._standard(y, u), np.array([self._readout(k + 1) for k in range(steps)])
        mean, variance = np.empty((2, steps, z.shape[1]))
        for i, column in enumerate(z.T):
            last, (maps, added) = kalman_filter(self._space(i), column[:, None]), self._errors(i, steps)
            mean[:, i] = readouts @ last.means[-1, : readouts.shape[1]]
            variance[:, i] = (maps @ last.covariance * maps).sum(1) + added
        return mean * self.scale, variance * self.scale**2

    def _errors(self, channel: int, steps: int) -> tuple[Array, Array]:
        """For 1 to `steps` ahead: what the state's error does to a prediction, and the trend's new variance.

        An error of the trend is an opposite one of the rest. The two cancel while that is remembered.
        """
        memory = self.dynamics.own_memory(channel)
        lags, readouts = len(memory), np.array([self._readout(k) for k in range(1 - len(memory), steps + 1)])
        remembered, renewed = readouts.copy(), self._space(channel).Q[0].diagonal()[:-lags]
        for k in range(lags, len(readouts)):
            remembered[k] = memory[::-1] @ remembered[k - lags : k]
        maps = np.pad((readouts - remembered)[lags:], ((0, 0), (0, lags)))
        return maps, (readouts[lags - 1 : -1] ** 2 @ renewed).cumsum()

    def _standard(self, y: Array, u: Array) -> Array:
        return (y - self.dynamics.effect(u[: len(y)]) - self.mean) / self.scale

    def _readout(self, steps: int) -> Array:
        """From a trend's state (level, slope, the cycles' pairs) to the trend `steps` rows later."""
        fade, angles = np.sqrt(1 - self.slope_rate), 2 * np.pi * steps / np.array(self.periods)
        climb = steps if fade == 1 else (1 - fade**steps) / (1 - fade)
        return np.r_[1, climb, np.column_stack([np.cos(angles), np.sin(angles)]).ravel()]

    def _space(self, channel: int) -> StateSpace:
        """The state is the trend's, and then the rest with its lags."""
        angles, count = 2 * np.pi / np.array(self.periods), len(self.periods)
        turns = [[[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]] for angle in angles]
        cycle = np.full(2 * count, self.cycle_variance[channel] / max(count, 1))
        sizes = np.r_[self.level_variance[channel], self.slope_variance[channel], cycle]
        renewed = sizes * np.r_[0, self.slope_rate, np.full(2 * count, self.cycle_rate)]
        step = companion(self.dynamics.own_memory(channel)[None])
        first = np.eye(len(step))[0]
        rest = solve_discrete_lyapunov(step, np.diag(first))
        A = block_diag([[1, 1], [0, np.sqrt(1 - self.slope_rate)]], *turns, step)
        Q, start = np.diag(np.r_[renewed, first / rest[0, 0]]), block_diag(np.diag(sizes), rest / rest[0, 0])
        C, zeros = np.r_[self._readout(0), first][None], np.zeros((1, len(A)))
        return StateSpace(
            A[None], zeros, zeros[:, :, None][..., :0], Q[None], np.full((1, 1), 1e-6), zeros[0], start, C
        )

    def _log_likelihood(self, arrays: Sequence[Array], inputs: Sequence[Array]) -> float:
        """Of whole trials of single channels, taken in turn until there are cells enough."""
        total, cells = 0.0, 0
        for y, u in zip(arrays, inputs, strict=True):
            z = self._standard(y[: 4 * TUNED_CELLS], u)
            for i in range(z.shape[1]):
                total += kalman_filter(self._space(i), z[:, [i]]).log_likelihoods.sum()
                if (cells := cells + len(z)) > TUNED_CELLS:
                    return total
        return total
