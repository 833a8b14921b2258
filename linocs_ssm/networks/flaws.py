"""A quick look for the flaws that mislead a plain fit's edges, and that infer_network allows for."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from linocs_ssm.data.lags import stack_lags
from linocs_ssm.data.trials import Array, read_rows
from linocs_ssm.networks.cleaning import network_trend
from linocs_ssm.networks.evoked import is_evoked
from linocs_ssm.networks.initialisation import count_factors
from linocs_ssm.networks.outliers import bridged, find_outliers

MOST_CELLS = 200_000  # that are looked at
LEAST_GAIN = 0.01  # nats for each cell, that a common source must explain


def visible_flaws(arrays: Sequence[Any], inputs: Sequence[Array] | None = None) -> list[str]:
    """Plain words for each flaw, if any, that the start of the trials (T, D) shows."""
    n_rows = max(MOST_CELLS // arrays[0].shape[1], 1000)
    arrays = arrays[: max(n_rows // 50, 1)]
    trials = [read_rows(y, 0, n_rows // len(arrays)) for y in arrays]
    driven = [u[: len(y)] for u, y in zip(inputs or [y[:, :0] for y in trials], trials, strict=False)]
    flags = find_outliers(trials, [np.ones(len(y), bool) for y in trials])
    trials = [np.where(own, np.nan, y) for own, y in zip(flags, trials, strict=True)]
    trend = network_trend(trials, driven)
    found = {
        "outliers": any(own.any() for own in flags),
        "trials with their own baselines": trend.baselines and not trend.degree,
        "an evoked response": not driven[0].size and is_evoked(trials, [np.ones(len(y)) for y in trials]),
        "drift": trend.degree,
        "a cycle": trend.periods,
        "shared noise or an unrecorded driver": _has_common_source(
            trend.remove(trials), trend.remove(driven)
        ),
    }
    return [name for name, shown in found.items() if shown]


def _has_common_source(trials: Sequence[Array], inputs: Sequence[Array]) -> bool:
    """Whether the errors of a one-step regression have a common factor."""
    pairs = zip(trials, inputs, strict=True)
    rows = np.vstack([np.hstack([stack_lags(bridged(y), 2), bridged(u)[1:]]) for y, u in pairs])
    rows, D = np.nan_to_num(rows), trials[0].shape[1]
    live = np.ptp(rows, axis=0) > 0 if len(rows) else np.zeros(rows.shape[1], bool)
    if live[:D].sum() < 3 or len(rows) < 2 * rows.shape[1]:
        return False
    rows = (rows[:, live] - rows[:, live].mean(0)) / rows[:, live].std(0)
    now, past = np.split(rows, [live[:D].sum()], axis=1)
    errors = np.cov((now - past @ np.linalg.lstsq(past, now, rcond=None)[0]).T) + 1e-9 * np.eye(now.shape[1])
    count = len(rows) - past.shape[1]
    return count_factors(errors, count, 0)[1] - count_factors(errors, count, 1)[1] > LEAST_GAIN * now.size
