"""Follow a trend through new rows from their past alone, so that predictions can put it back.

Each channel is a structural time series: a level with a slope that fades, a rotating pair for each cycle,
and a first-order autoregression that stands for the dynamics.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from linocs_ssm.data.trends import Components, Trend, smoothed_inputs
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
    memory: Array  # its correlation from one row to the next
    level_variance: Array
    slope_variance: Array
    cycle_variance: Array
    input_mean: Array
    response: Array  # (smoothed inputs, D)
    slope_rate: float = 0.0  # the share of the slope's variance that each row renews
    cycle_rate: float = 0.0

    @classmethod
    def of(
        cls, trend: Trend, parts: Components, arrays: Sequence[Array], inputs: Sequence[Array]
    ) -> "TrendModel":
        """Sizes come from the training rows' components, and the two rates from their likelihood."""

        def average(values: Sequence[Array]) -> Array:
            return np.asarray(np.ma.masked_invalid(np.vstack(values)).mean(0).filled(0))

        input_mean = average(inputs) if inputs[0].size else np.empty(0)
        pairs = zip(parts.rest, inputs, strict=True)
        rest = [y - smoothed_inputs(u - input_mean) @ parts.response for y, u in pairs]
        mean = average(rest)
        spread = np.sqrt(average([(y - mean) ** 2 for y in arrays]))
        scale = np.maximum(np.sqrt(average([(y - mean) ** 2 for y in rest])), 1e-4 * spread)
        scale = np.where(scale > 0, scale, 1.0)
        memory = average([(y[1:] - mean) * (y[:-1] - mean) for y in rest]) / scale**2
        # A polynomial means nothing where its channel was not recorded.
        slow = [np.where(np.isnan(y), np.nan, own) for y, own in zip(arrays, parts.slow, strict=True)]
        level, slope, cycle = (
            average([(own / scale) ** 2 for own in part])
            for part in (slow, [np.diff(own, axis=0) for own in slow], parts.cycles)
        )
        level += trend.baselines or trend.degree > 0  # the next trial's may lie further out than those seen
        sizes = np.clip(memory, -0.99, 0.99), level, slope, cycle
        model = cls(trend.periods, mean, scale, *sizes, input_mean, parts.response)
        for name in ["cycle_rate"] * bool(trend.periods) + ["slope_rate"] * bool(trend.degree):
            rivals = [replace(model, **{name: min(r / max(map(len, arrays)), 0.5)}) for r in RATES]  # type: ignore[arg-type]
            model = max(rivals, key=lambda rival: rival._log_likelihood(arrays, inputs))
        return model

    def follow(self, y: Array, u: Array) -> Array:
        """(T, D, size): the state of each channel's trend, given the rows up to each."""
        z = self._standard(y, u)
        return np.stack([kalman_filter(self._space(i), z[:, [i]]).means for i in range(z.shape[1])], 1)

    def ahead(self, states: Array, steps: int) -> Array:
        """(..., D): the trend `steps` rows after each of the states."""
        return states @ self._readout(steps) * self.scale

    def variances(self, y: Array, u: Array, steps: int) -> Array:
        """(T, D): the variance of `ahead`, from each row."""
        z, readouts = self._standard(y, u), np.array([self._readout(k) for k in range(steps + 1)])
        result = np.empty(z.shape)
        for i in range(z.shape[1]):
            space = self._space(i)
            added = (readouts[:-1] @ space.Q[0] * readouts[:-1]).sum()
            # An error of the trend is an opposite one of the rest. The two cancel while that is remembered.
            both = readouts[-1] - self.memory[i] ** steps * readouts[0]
            result[:, i] = kalman_filter(space, z[:, [i]], maps=both[None]).variances[:, 0] + added
        return result * self.scale**2

    def forecast(self, y: Array, u: Array, steps: int) -> tuple[Array, Array]:
        """Mean and variance (steps, D) of the trend after the last row."""
        z, readouts = self._standard(y, u), np.array([self._readout(k) for k in range(steps + 1)])
        mean, variance = np.empty((2, steps, z.shape[1]))
        for i in range(z.shape[1]):
            space = self._space(i)
            last = kalman_filter(space, z[:, [i]])
            both = readouts[1:] - np.outer(self.memory[i] ** np.arange(1, steps + 1), readouts[0])
            mean[:, i] = readouts[1:] @ last.means[-1]
            variance[:, i] = (both @ last.covariance * both).sum(1)
            variance[:, i] += (readouts[:-1] @ space.Q[0] * readouts[:-1]).sum(1).cumsum()
        return mean * self.scale, variance * self.scale**2

    def _standard(self, y: Array, u: Array) -> Array:
        return (y - smoothed_inputs(u[: len(y)] - self.input_mean) @ self.response - self.mean) / self.scale

    def _readout(self, steps: int) -> Array:
        """From a state (rest, level, slope, the cycles' pairs) to the trend `steps` rows later."""
        fade, angles = np.sqrt(1 - self.slope_rate), 2 * np.pi * steps / np.array(self.periods)
        climb = steps if fade == 1 else (1 - fade**steps) / (1 - fade)
        return np.r_[0, 1, climb, np.column_stack([np.cos(angles), np.sin(angles)]).ravel()]

    def _space(self, channel: int) -> StateSpace:
        angles, count = 2 * np.pi / np.array(self.periods), len(self.periods)
        turns = [[[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]] for angle in angles]
        A = block_diag(self.memory[channel], [[1, 1], [0, np.sqrt(1 - self.slope_rate)]], *turns)
        slow, cycle = (
            [self.level_variance[channel], self.slope_variance[channel]],
            self.cycle_variance[channel],
        )
        start = np.r_[1, slow, np.full(2 * count, cycle / max(count, 1))]
        renewed = np.r_[1 - A[0, 0] ** 2, 0, self.slope_rate, np.full(2 * count, self.cycle_rate)]
        C, size = self._readout(0)[None] + np.eye(1, len(A)), len(A)
        Q, zeros = np.diag(start * renewed)[None], np.zeros((1, size))
        return StateSpace(
            A[None], zeros, np.zeros((1, size, 0)), Q, np.full((1, 1), 1e-6), zeros[0], np.diag(start), C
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
