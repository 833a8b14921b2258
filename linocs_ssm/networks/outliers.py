"""Wild cells, and artefacts that strike most channels at once, judged against each channel's own dynamics."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.ndimage import maximum_filter1d

from linocs_ssm.data.trials import Array

FALSE_ALARMS = 1e-3  # the chance that a Gaussian recording has any cell flagged
WILD = 4.5  # standard deviations, once a recording is known to hold outliers
LONGEST_ARTEFACT = 20  # rows
PASSES = 3
FEWEST_CELLS = 30  # of a channel, for it to be judged


class Autoregression(NamedTuple):
    """Of each channel on its last two rows."""

    errors: Array  # (T, D), in standard deviations; 0 where a cell has no past
    weights: Array  # (2, D)
    deviation: Array  # (D,)


def find_outliers(arrays: Sequence[Array], judged: Sequence[Array]) -> list[Array]:
    """For each trial (T, D), which cells to treat as missing. Only the `judged` rows (T,) count."""
    rows, lengths = np.vstack(arrays), [len(y) for y in arrays]
    has_past = np.concatenate([np.arange(length) >= 2 for length in lengths]) & np.concatenate(judged)
    flags = np.zeros(rows.shape, bool)
    enough = (~np.isnan(rows[has_past])).sum(0) >= FEWEST_CELLS
    if len(smooth := np.flatnonzero(enough & ~mostly_at_one_value(rows[has_past]))):
        rows, own = rows[:, smooth], flags[:, smooth]
        for _ in range(PASSES):
            present = ~own & ~np.isnan(rows)
            filled = np.vstack([bridged(y) for y in _split(np.where(own, np.nan, rows), lengths)])
            filled = np.nan_to_num(filled - np.nanmedian(rows, 0))
            fit = _autoregression(filled, present & has_past[:, None])
            new = _artefacts(filled, fit, has_past)[:, None] | _wild_cells(fit, present, bool(own.any()))
            if not (new := new & present & np.concatenate(judged)[:, None]).any():
                break
            own |= new
        flags[:, smooth] = own
    return _split(flags, lengths)


def bridged(rows: Array) -> Array:
    """A copy with straight lines across the gaps. A channel with no value stays NaN."""
    rows = rows.copy()
    for channel in np.flatnonzero(np.isnan(rows).any(0) & ~np.isnan(rows).all(0)):
        known = np.flatnonzero(~np.isnan(rows[:, channel]))
        rows[:, channel] = np.interp(np.arange(len(rows)), known, rows[known, channel])
    return rows


def _split(rows: Array, lengths: Sequence[int]) -> list[Array]:
    return np.split(rows, np.cumsum(lengths)[:-1])


def mostly_at_one_value(rows: Array) -> Array:
    """Which channels are, as spike counts are. Their rare values are the signal."""
    enough = (~np.isnan(rows)).sum(0) >= FEWEST_CELLS
    if enough.any():
        low, middle, high = np.nanquantile(rows[:, enough], [0.25, 0.5, 0.9], axis=0)
        enough[enough] = np.minimum(middle - low, high - middle) <= 0.02 * (high - low)
    return enough


def _deviation(errors: Array) -> Array:
    """The standard deviation, from a quantile that outliers do not reach. Zeros do not count."""
    sizes = [abs(own[own != 0]) for own in errors.T]
    return np.array([np.quantile(own, 0.85) / 1.44 if len(own) else np.inf for own in sizes])


def _autoregression(rows: Array, counted: Array) -> Autoregression:
    low, high = np.quantile(rows, [0.05, 0.95], axis=0)
    tame = rows.clip(1.5 * low - high / 2, 1.5 * high - low / 2)
    lagged = [np.roll(tame - tame.mean(0), back, axis=0) * counted for back in range(3)]
    gram = np.array([[np.einsum("ti,ti->i", a, b) for a in lagged] for b in lagged]).T
    weights = (np.linalg.pinv(gram[:, 1:, 1:], hermitian=True) @ gram[:, 1:, :1])[:, :, 0].T
    errors = rows - weights[0] * np.roll(rows, 1, axis=0) - weights[1] * np.roll(rows, 2, axis=0)
    errors = (errors - tame.mean(0) * (1 - weights.sum(0))) * counted
    deviation = np.maximum(_deviation(errors), 1e-6 * (high - low) + 1e-300)
    return Autoregression(errors / deviation, weights, deviation)


def _wild_cells(fit: Autoregression, present: Array, known: bool) -> Array:
    """Cells that the next rows do not follow. A jump that they do follow is part of the dynamics."""
    later = [np.roll(fit.errors, -back, axis=0) for back in (1, 2)]
    score = fit.errors - fit.weights[0] * later[0] - fit.weights[1] * later[1]
    score = abs(score) / np.sqrt(1 + (fit.weights**2).sum(0)) * present
    wild = (score == maximum_filter1d(score, 5, axis=0)) & (score**2 > fit.errors**2 - 2)
    score /= np.maximum(_deviation(score * (fit.errors != 0)), 1)
    freedom = (fit.errors != 0).sum(0) / 3 + 1  # what a quantile is worth, as an estimate of the deviation
    certain = stats.t.isf(FALSE_ALARMS / 2 / score.size, freedom)
    return wild & (score > WILD) & (known or (wild & (score > certain)).any())


def _artefacts(rows: Array, fit: Autoregression, has_past: Array) -> Array:
    """Rows at which most channels jump, and those after them until the channels are back on course."""
    struck = np.zeros(len(rows), bool)
    if rows.shape[1] < 4:
        return struck
    size = np.median(abs(fit.errors), axis=1)
    usual, high = np.quantile(size[size > 0], [0.5, 0.9]) if size.any() else (0, 0)
    now = np.flatnonzero(size > max(usual + (5 + 30 / np.sqrt(len(rows))) * (high - usual), 2))
    course, echo = [rows[now - 1], rows[now - 2]], [np.ones(rows.shape[1]), np.zeros(rows.shape[1])]
    variance = np.zeros(rows.shape[1])
    for _ in range(LONGEST_ARTEFACT):
        struck[now] = True
        variance += (echo[0] * fit.deviation) ** 2
        course, echo = (
            [fit.weights[0] * last + fit.weights[1] * before, last] for last, before in (course, echo)
        )
        astray = np.median(abs(rows[now] - course[0]) / np.sqrt(variance), axis=1) > high
        astray &= np.append(has_past, False)[now + 1]
        now, course = now[astray] + 1, [part[astray] for part in course]
    return struck
