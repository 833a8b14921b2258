"""How far ahead a recording can be predicted, by a regression for each step on the lagged sums."""

from collections.abc import Iterator

import numpy as np

from linocs_ssm.linear.objective import inverse, variation
from linocs_ssm.linear.statistics import SufficientStats
from linocs_ssm.lookahead.weights import ladder

ROUNDING = 1e-8  # share of the variance under which an error counts as none


def predictable_steps(stats: SufficientStats) -> int:
    """The step at which the start explains under a third of what it does at its best.

    That is judged beyond what the inputs explain, since they stay known for ever.
    """
    best, step = 0.0, 0
    for step, error, without_start in _direct_errors(stats):
        explained = 1 - error / without_start if without_start > 0 else 0.0
        best = max(best, explained)
        if step >= 4 and explained < max(best / 3, 0.01):
            break
    return min(max(step, 3), stats.horizon)


def natural_horizon(stats: SufficientStats) -> int:
    """The number of steps, among 1, 2, 4, ..., over which the error of a prediction stays about level.

    So far, the error is mostly measurement noise, and each further step averages more of that out of the
    operator, though predictions hardly show it. Beyond, steps mostly add process noise. Level means under 1.5
    times the error of one step, and under half the way from there to the variance.
    """
    level, first = 1, None
    for step, error, _ in _direct_errors(stats):
        first = error if first is None else first
        if not ROUNDING < error < min(1.5 * first, (1 + first) / 2):
            break
        level = step
    return level


def _direct_errors(stats: SufficientStats) -> Iterator[tuple[int, float, float]]:
    """Steps 1, 2, 4, ..., each with the error of its own regression on the window's start and inputs, and on
    the inputs alone, as shares of the variance. They end where the windows are too few."""
    variance = max(variation(stats)[0] / stats.count[0], 1e-300)
    for step in ladder(stats.horizon):
        sums = stats.upto(step)
        gram, cross, count, energy = sums.gram[-1], sums.cross[-1], sums.count[-1], sums.energy[-1].sum()
        if count <= 2 * len(gram):
            return
        error, without_start = (
            (energy - np.vdot(cross[:, i:] @ inverse(gram[i:, i:]), cross[:, i:])) / (count - len(gram) + i)
            for i in (0, stats.n_state)
        )
        yield step, error / variance, without_start / variance
