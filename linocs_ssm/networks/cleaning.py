"""What leaves a recording before its network is fitted: outliers, the evoked response, and trends."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from linocs_ssm.data.spread import measure
from linocs_ssm.data.trends import Components, Trend, find_trend, trend_options
from linocs_ssm.data.trials import Array, Trials
from linocs_ssm.data.units import Units
from linocs_ssm.networks.evoked import FEWEST_TRIALS, evoked_response, is_evoked
from linocs_ssm.networks.outliers import find_outliers

SPARE_DEGREES = 2  # what is left of a drift makes edges, and a term too many costs little
DROWNING = 12.0  # standard deviations of the mean of independent channels
LEAST_LEVEL = 0.25  # of the variance, that the baselines of short trials must hold


class Cleaned(NamedTuple):
    trials: Trials  # without outliers and trend
    inputs: Trials  # without trend
    units: Units  # of those two
    weights: Sequence[Array]  # of the rows, less what the evoked response took of them
    trending: list[Array]  # with the trend still in
    flags: list[Array]
    evoked: Array
    average_reference: bool
    trend: Trend
    parts: Components | None


def clean(trials: Trials, driven: Trials, weights: Sequence[Array], options: Any) -> Cleaned:
    """`options` are those of `infer_network`."""
    arrays, evoked = trials.arrays, options.evoked
    if evoked == "auto":  # inputs that are the same in each trial would lose their effect to it
        evoked = not driven.n_channels and is_evoked(arrays, weights)
    flags = [np.zeros(y.shape, bool) for y in arrays]
    response = evoked_response(arrays, weights)[0] if evoked else np.zeros((0, trials.n_channels))
    if options.outliers:
        judged = [y - response[: len(y)] for y in arrays] if evoked else arrays
        flags = find_outliers(judged, [own > 0.5 for own in weights])
    arrays = [np.where(own, np.nan, y) for own, y in zip(flags, arrays, strict=True)]
    if evoked:
        response, n_trials = evoked_response(arrays, weights)
        if not response.any():
            raise ValueError(f"evoked=True needs at least {FEWEST_TRIALS} trials, to take their mean.")
        arrays = [y - response[: len(y)] for y in arrays]
        weights = [own * (1 - 1 / n_trials[: len(own)]) for own in weights]
    trend = network_trend(arrays, driven.arrays, options.detrend)
    rest = replace(trials, arrays=trend.remove(arrays))
    referenced = bool(options.shared_noise) and _adds_up(trials.arrays)
    held = replace(driven, arrays=trend.remove_from_inputs(driven.arrays)) if trend else driven
    units = Units.of(measure(rest), measure(held, "inputs"))
    if not units.size:
        removed, option = ("the trials' mean", "evoked=False") if evoked else (trend, "detrend=None")
        raise ValueError(f"Nothing is left of X once {removed} is removed. To keep that, pass {option}.")
    parts = trend.split(arrays, driven.arrays) if trend else None
    return Cleaned(rest, held, units, weights, arrays, flags, response, referenced, trend, parts)


def network_trend(arrays: Sequence[Array], inputs: Sequence[Array], detrend: Any = "auto") -> Trend:
    """That of `find_trend`, and somewhat more, since the network's fit makes up for the variance it takes."""
    if not (wanted := trend_options(detrend)):
        return Trend()
    trend = find_trend(arrays, inputs, **wanted)
    if trend.degree and isinstance(wanted["drift"], (str, bool)):
        return replace(trend, degree=trend.degree + SPARE_DEGREES)
    if wanted["baselines"] == "auto" and not trend.baselines and _levels_last(arrays, inputs):
        return replace(trend, baselines=True)
    return trend


def slow_terms(trend: Trend, weights: Sequence[Array]) -> int:
    """The terms of the trials' baselines and drifts, beyond the one mean that every fit has."""
    if not (trend.baselines or trend.degree):
        return 0
    return max(round(sum(own.mean() * (1 + min(trend.degree, len(own) // 10)) for own in weights)) - 1, 0)


def with_unknown_mean(arrays: Sequence[Array], scales: Array, rng: np.random.Generator) -> list[Array]:
    """An average reference is shared noise that depends on the channels, until random noise drowns it.

    `arrays` are in units of `scales`.
    """
    loading = DROWNING * np.median(scales) / np.sqrt(len(scales)) / scales
    return [y + loading * rng.standard_normal((len(y), 1)) for y in arrays]


def _adds_up(arrays: Sequence[Array]) -> bool:
    """Whether the channels have a constant sum, as after an average reference."""
    rows = np.vstack([y[~np.isnan(y).any(1)][:1000] for y in arrays[:100]])
    enough = rows.shape[1] >= 4 and len(rows) >= 30
    return bool(enough and rows.sum(1).std() < 0.01 * rows.std(0).min())


def _levels_last(arrays: Sequence[Array], inputs: Sequence[Array]) -> bool:
    """Whether a trial's rows stop drifting apart while still closer than rows of different trials.

    In short trials a baseline passes for a long memory. But under a memory the variogram would keep rising.
    """
    step = min(int(np.median([len(y) for y in arrays])) // 2 - 1, 25)
    if len(arrays) < 20 or step < 2:
        return False
    rows = np.ma.masked_invalid(np.vstack(arrays))
    if inputs[0].size:  # an input that is held throughout a trial sets its level
        u = np.ma.masked_invalid(np.vstack(inputs)).anom(0).filled(0)
        rows = rows - u @ np.linalg.lstsq(u, rows.anom(0).filled(0), rcond=None)[0]
    rows, trial = rows / rows.std(0), np.repeat(np.arange(len(arrays)), [len(y) for y in arrays])
    near, middle, far = (
        ((rows[lag:] - rows[:-lag])[trial[lag:] == trial[:-lag]] ** 2).mean() / 2
        for lag in 1 + step * np.arange(3)
    )
    first, second = middle - near, max(far - middle, 0)
    if not second < 0.7 * first:
        return False
    level = 1 - far - second**2 / (first - second)  # were the rise to go on slowing at that rate
    return bool(level > max(LEAST_LEVEL + 0.5 / step, 3 / np.sqrt(len(arrays))))
