"""One trial's predictions: a family predicts what the trend leaves, and the trend is put back here."""

from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.trends import TrendModel

Prediction = tuple[Array, Array | None]  # means, and the recorded values' variances if they were asked for


class Family(Protocol):
    """What is needed of a fitted estimator."""

    _trend_model_: TrendModel | None

    def _predictions(self, y: Array, u: Array, variances: bool) -> Iterator[Prediction]: ...

    def _prediction(self, y: Array, u: Array, steps: int, variances: bool) -> Prediction: ...

    def _forecast(self, y: Array, u: Array, variances: bool) -> Prediction: ...


def predict_trial(model: Family, y: Array, u: Array, steps: int, variances: bool) -> Prediction:
    """Each row, from the rows at least `steps` before it."""
    if steps >= len(y):
        return np.full(y.shape, np.nan), np.full(y.shape, np.nan)
    trend = model._trend_model_
    with np.errstate(over="ignore", invalid="ignore"):
        rest, trend_ahead = _split(trend, y, u)
        mean, variance = model._prediction(rest, u, steps, variances)
    lost = np.isnan(mean[-1]).any() and steps > 1 and _has_a_start(model, y, u, steps)
    if lost or np.isinf(mean).any() or (variance is not None and np.isinf(variance).any()):
        raise ValueError(f"The dynamics are unstable, and overflow within {steps} steps. Ask for fewer.")
    if trend is not None and variance is not None:
        variance = variance + _later(trend.variances(y, u, steps), steps)
    return mean + trend_ahead(steps), variance


def means_by_step(model: Family, y: Array, u: Array) -> Iterator[Array]:
    """The means of `predict_trial` for 1, 2, 3, ... steps, without end."""
    rest, trend_ahead = _split(model._trend_model_, y, u)
    for steps, (mean, _) in zip(range(1, len(y)), model._predictions(rest, u, False), strict=False):
        yield mean + trend_ahead(steps)
    while True:
        yield np.full(y.shape, np.nan)


def forecast_trial(model: Family, y: Array, u: Array, variances: bool) -> Prediction:
    """The len(u) - len(y) rows after y."""
    if np.isnan(y).all():
        raise ValueError("A trial of X has no values to forecast from. Pass at least one row that has.")
    trend = model._trend_model_
    with np.errstate(over="ignore", invalid="ignore"):
        mean, variance = model._forecast(_split(trend, y, u)[0], u, variances)
    _refuse_overflow(mean, variance)
    if trend is None:
        return mean, variance
    level, uncertainty = trend.forecast(y, u, len(mean))
    return mean + level, None if variance is None else variance + uncertainty


def finite_run(run: Callable[..., Array], *arguments: Any) -> Array:
    """The rows of a free run, or an error that says when it overflows."""
    with np.errstate(over="ignore", invalid="ignore"):
        rows = run(*arguments)
    _refuse_overflow(rows)
    return rows


def _refuse_overflow(*runs: Array | None) -> None:
    if not (finite := np.isfinite(np.hstack([run for run in runs if run is not None])).all(1)).all():
        raise ValueError(
            f"The dynamics are unstable, and the run overflows at step {finite.argmin() + 1}. "
            "Ask for fewer steps, or fit a stable model."
        )


def _split(trend: TrendModel | None, y: Array, u: Array) -> tuple[Array, Callable[[int], Array | float]]:
    """Each row less the trend that the rows up to it show, and that trend as foreseen some steps before."""
    if trend is None:
        return y, lambda steps: 0.0
    states = trend.follow(y, u)
    return y - trend.ahead(states, 0), lambda steps: _later(trend.ahead(states, steps), steps)


def _has_a_start(model: Family, y: Array, u: Array, steps: int) -> bool:
    """Whether the last row has a start `steps` before it. If so, NaN there is an overflow."""
    end = len(y) - steps + 1
    return not np.isnan(model._prediction(y[:end], u[:end], 1, False)[0][-1]).any()


def _later(rows: Array, steps: int) -> Array:
    return np.vstack([np.full((steps, rows.shape[1]), np.nan), rows[:-steps]])
