"""Missing cells, drawn from the dynamics of the state that each row is most likely in.

Rows that are missing whole stay missing: a window can pass over them.
"""

from dataclasses import replace

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.kalman import impute, kalman_filter
from linocs_ssm.filtering.model import StateSpace
from linocs_ssm.switching.windows import WeightedRows


def missing_share(rows: Array) -> float:
    """Of the cells in the rows and channels that have any value."""
    missing = np.isnan(rows)
    if not missing.any() or missing.all():
        return 0.0
    return float(missing[~missing.all(1)][:, ~missing.all(0)].mean())


def interpolated(data: WeightedRows) -> WeightedRows:
    """A first fill, for when there is no model yet."""
    times, filled = np.arange(len(data.rows)), np.zeros(data.rows.shape)
    for channel, out in zip(data.rows.T, filled.T, strict=True):
        if (present := ~np.isnan(channel)).any():
            out[:] = np.interp(times, times[present], channel[present])
    return replace(data, rows=_blanked(filled, data.rows))


def drawn(data: WeightedRows, model: StateSpace) -> WeightedRows:
    """The draws are seeded, so that a fit can be repeated."""
    rng, D, draws, means = np.random.default_rng(0), data.rows.shape[1], [], []
    for trial in data.trials:
        rows, inputs, labels = data.rows[trial], data.inputs[trial], data.labels[trial]
        draws.append(impute(model, rows, rng, inputs, labels)[0])
        means.append(np.where(np.isnan(rows), kalman_filter(model, rows, inputs, labels).means[:, :D], rows))
    return replace(data, rows=_blanked(np.vstack(draws), data.rows), gaps=(data.rows, np.vstack(means)))


def _blanked(filled: Array, recorded: Array) -> Array:
    return np.where(np.isnan(recorded).all(1, keepdims=True), np.nan, filled)
