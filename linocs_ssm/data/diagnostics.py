"""Warn of what would make a fit describe the recording's flaws, not its dynamics.

Everything is judged on a sample of bounded size, so that a long recording costs no more than a short one.
"""

import re
import warnings
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander

from linocs_ssm.data.messages import listed, warn
from linocs_ssm.data.trends import Trend, find_trend
from linocs_ssm.data.trials import Array, Trials, read_rows

SAMPLE_ROWS = 4096
SAMPLE_TRIALS = 32
BLOCKS = 32  # stretches in the sample of a long trial
FAR = 20  # times the range of a channel's other values
# What instruments write for a missing reading: -999, 9999.9, netCDF's fill value, integer limits.
_CODE = re.compile(r"-?9{2,}(?:\.9+)?|-?(?:1e\+[23]\d|9\.969\d*e\+36|3276[78]|65535|8888|7777)")


def warn_of_flaws(
    trials: Trials, deviation: Array, *, detrended: bool = False, inputs: Trials | None = None
) -> None:
    """Warn of swapped axes, marks of missing values, counters, and baselines, trends and cycles.

    `deviation` is each channel's standard deviation. With `detrended`, the last three are being removed.
    What the `inputs` explain is no flaw.
    """
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of channels that are all missing
        messages = list(_flaws(trials, deviation, detrended, inputs))
    for message in messages:
        warn(message)


def _flaws(trials: Trials, deviation: Array, detrended: bool, inputs: Trials | None) -> Iterator[str]:
    labels, length = np.array(trials.labels), trials.lengths[0]
    if trials.layout != "one" and trials.names is None and 3 * max(trials.lengths) <= trials.n_channels:
        yield (
            f"X has {len(trials.arrays)} trials of {length} rows and {trials.n_channels} channels. Its axes "
            "may be (trials, channels, rows), but must be (trials, rows, channels). If so, transpose each "
            "trial: X.transpose(0, 2, 1), or transpose=True for a file."
        )
        return
    if _named_like_times(trials):
        yield (
            f"The channels of X are named like times: {listed(labels, 3)}. It may be transposed: time must "
            "run down the rows."
        )
    if found := _stray_values(trials, np.vstack(_samples(trials.arrays)), deviation):
        cases = "; ".join(f"{value:.6g} in channel {labels[channel]}" for channel, value in found[:5])
        yield (
            f"A few cells of X lie far from all others: {cases}{'; and more' * (len(found) > 5)}. They can "
            f"make false edges. If they mark missing readings, replace them with NaN, or pass "
            f"missing={found[0][1]:.6g} when reading a file."
        )
        return
    start = _start(trials.arrays[np.argmax(trials.lengths)])
    counters = _counters(start)
    if counters.any() and not counters.all():
        yield (
            f"These channels move in equal steps, like a time or a row number: {listed(labels[counters])}. "
            "If they are that, leave them out, or make one the index."
        )
    if (spiking := like_spike_times(start)).any():
        yield (
            f"These channels only rise, by uneven steps: {listed(labels[spiking])}. If they are spike times, "
            "bin them with linocs_ssm.spike_rates. If they are running totals, take their differences."
        )
        return
    if not detrended:
        yield from _slow_flaws(trials, inputs, ~counters)


def _named_like_times(trials: Trials) -> bool:
    if trials.names is None or len(trials.names) < 4:
        return False
    from linocs_ssm.data.dates import DATE, MONTH

    forms = DATE, re.compile(rf"(?:19|20)\d\d|{MONTH}", re.IGNORECASE)
    return all(any(form.fullmatch(name) for form in forms) for name in trials.names[:12])


def _slow_flaws(trials: Trials, inputs: Trials | None, judged: Array) -> Iterator[str]:
    labels, longest = np.array(trials.labels), int(np.argmax(trials.lengths))
    driven = inputs.arrays if inputs is not None else [np.empty((length, 0)) for length in trials.lengths]
    advice = (
        "The operator will describe that, more than how the channels drive each other. To remove it, pass"
    )
    samples = _samples(trials.arrays)
    which, beyond_doubt = _own_baselines(samples)
    if (beyond_doubt and not driven[0].shape[1]) or _confirmed(samples, _samples(driven), which, "baselines"):
        yield (
            f"The trials have different baselines (means) in {_channels(labels[which])}. "
            f"{advice} detrend='baselines'."
        )
    start, u = _start(trials.arrays[longest]), _start(driven[longest])
    if cycles := _confirmed([start], [u], which := _cycling(start), "cycles"):
        yield (
            f"X has a strong cycle, with a period of about {cycles.periods[0]:.3g} rows, in "
            f"{_channels(labels[which])}. {advice} detrend='auto'."
        )
    spread, u = (_sample(own[longest], SAMPLE_ROWS) for own in (trials.arrays, driven))
    periods = cycles.periods if len(spread) == trials.lengths[longest] else ()
    if _confirmed([spread], [u], which := _trending(spread) & judged, "drift", periods).degree:
        yield f"X has a strong trend in {_channels(labels[which])}. {advice} detrend='auto'."


def _confirmed(
    samples: list[Array], inputs: list[Array], which: Array, part: str, periods: Any = ()
) -> Trend:
    """The tests below are quick, and pick channels. `detrend`'s own, slower test has the last word."""
    if not which.any():
        return Trend()
    parts = {"baselines": False, "drift": False, "cycles": list(periods) or False} | {part: "auto"}
    return find_trend([rows[:, np.flatnonzero(which)[:4]] for rows in samples], inputs, **parts)


def _channels(names: Array) -> str:
    return f"channel{'s' * (len(names) > 1)} {listed(names, 5)}"


def _start(array: Array) -> Array:
    return read_rows(array, 0, SAMPLE_ROWS // 2)


def _samples(arrays: list[Array]) -> list[Array]:
    chosen = arrays[:: -(-len(arrays) // SAMPLE_TRIALS)]
    return [_sample(array, max(SAMPLE_ROWS // len(chosen), 8 * BLOCKS)) for array in chosen]


def _sample(array: Array, size: int) -> Array:
    """The whole trial, or evenly spaced stretches of it."""
    length = array.shape[0]
    if length <= size:
        return read_rows(array, 0, length)
    blocks = BLOCKS if isinstance(array, np.ndarray) else 4  # each read of a file or a cluster has its cost
    starts = np.linspace(0, length - size // blocks, blocks).astype(int)
    return np.vstack([read_rows(array, start, start + size // blocks) for start in starts])


def _stray_values(trials: Trials, sample: Array, deviation: Array) -> list[tuple[int, float]]:
    """Channels with a value far outside the range of their others, and that value."""
    columns = list(sample.T)
    if len(sample) < sum(trials.lengths):  # a stray that the sample lacks shows in the whole's deviation
        suspects = np.flatnonzero(deviation > 1.1 * np.nanstd(sample, 0)).tolist()
        for array in trials.arrays if len(suspects) else []:
            for start in range(0, array.shape[0], 16 * SAMPLE_ROWS):
                rows = read_rows(array, start, start + 16 * SAMPLE_ROWS)
                for channel in suspects:
                    own = columns[channel]
                    beyond = (rows[:, channel] < np.nanmin(own)) | (rows[:, channel] > np.nanmax(own))
                    columns[channel] = np.append(own, np.unique(rows[beyond, channel]))
    found = []
    for channel, column in enumerate(columns):
        values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        found += [(channel, value) for value in islice(_far_values(values, counts), 1)]
    return found


def _far_values(values: Array, counts: Array) -> Iterator[float]:
    """Those of a channel's sorted, distinct values that lie beyond the others by many times their range."""
    if len(values) < 3:
        return
    ends, total = min(3, (len(values) - 2) // 2), counts.sum()
    if ends and values[-1] - values[0] <= 1.5 * (values[-1 - ends] - values[ends]):  # as in most channels
        return
    sparse = 2 * counts[ends : len(values) - ends].sum() < total or 2 * counts.max() > total or not ends
    for place in (*range(max(ends, 1)), *range(-1, -1 - max(ends, 1), -1)):
        others = values[ends:-ends] if ends else np.delete(values, place)
        distance = max(others[0] - values[place], values[place] - others[-1]) / np.ptp(others)
        # Among measurements that seldom repeat, one value that recurs is a mark.
        recurs = 2 < counts[place] < total / 5 and len(values) > total / 2
        least = 0.5 if _CODE.fullmatch(f"{values[place]:.6g}") else np.inf if sparse else 2 if recurs else FAR
        if distance > least and (ends or distance > FAR):
            yield float(values[place])


def _counters(rows: Array) -> Array:
    steps = np.diff(rows, axis=0)
    if len(steps) < 10:
        return np.zeros(rows.shape[1], bool)
    return (steps[0] != 0) & (abs(steps - steps[0]) <= 1e-6 * abs(steps[0])).all(0)


def like_spike_times(rows: Array) -> Array:
    """Which columns only rise, by steps that are uneven and have nothing to do with the steps before.

    They may start again now and then, as the trains of several units do, one after another.
    """
    found = np.zeros(rows.shape[1], bool)
    for column in np.flatnonzero(~(np.diff(rows[:50], axis=0) < 0).any(0)):
        steps = np.diff(np.trim_zeros(rows[~np.isnan(rows[:, column]), column], "b"))  # without padding
        if len(steps) >= 20 and (steps < 0).mean() < 0.02 and (steps > 0).mean() > 0.9:
            low, middle, high = np.quantile(steps, [0.25, 0.5, 0.75])
            found[column] = high - low > 0.4 * middle and np.median(abs(np.diff(steps))) > 0.25 * (high - low)
    return found


def _own_baselines(samples: list[Array]) -> tuple[Array, bool]:
    """Channels whose means differ more between trials than within one, and whether it is beyond doubt."""
    usable = [rows for rows in samples if len(rows) >= 10]
    if len(usable) < 2:
        return np.zeros(samples[0].shape[1], bool), False
    halves = np.array([[np.nanmean(half, 0) for half in np.array_split(rows, 2)] for rows in usable])
    between = np.nanvar(halves.mean(1), 0, ddof=1)
    chance = np.nanmean((halves[:, 0] - halves[:, 1]) ** 2, 0) / 4
    within = np.nanmean([np.nanvar(rows, 0) for rows in usable], 0)
    # Slow dynamics also leave short trials with different means, but then the halves differ as well.
    which = (between > 0.5 * within) & (between > 5 * chance)
    return which, bool((which & (between > 3 * within) & (np.median(chance / within) < 0.2)).any())


def _trending(rows: Array) -> Array:
    """Channels that a cubic in time mostly explains. A curve without noise is the dynamics, not a trend."""
    if len(rows) < 2 * BLOCKS:
        return np.zeros(rows.shape[1], bool)
    rows = _centred(rows)
    basis = _polynomials(len(rows))
    weights = basis.T @ rows
    rest = rows - basis[:, :4] @ weights[:4]
    left = _squares(rest)
    share = left / _squares(rows)
    # Slow dynamics wander too, but then the next degrees explain nearly as much.
    stands_out = (weights[1:4] ** 2).mean(0) > 20 * (weights[4:] ** 2).mean(0)
    noisy = (_squares(np.diff(rest, 2, axis=0)) > 0.01 * left) & (share > 1e-12)
    return (share < 0.5) & stands_out & noisy


@lru_cache(4)
def _polynomials(length: int) -> Array:
    return np.linalg.qr(legvander(np.linspace(-1, 1, length), 11))[0]


def _squares(rows: Array) -> Array:
    return np.einsum("td,td->d", rows, rows)


def _median(rows: Array) -> Array:
    """Of each column. NumPy's own takes ten times as long on so few rows."""
    return np.sort(rows, 0)[[(len(rows) - 1) // 2, len(rows) // 2]].mean(0)


def _cycling(rows: Array) -> Array:
    """Channels in which one sharp frequency hides other dynamics.

    A cycle in white noise hides nothing: it is the dynamics, as in a rotation.
    """
    size, channels = rows.shape
    if size < 200:
        return np.zeros(channels, bool)
    power = abs(np.fft.rfft(_centred(rows) * np.hanning(size)[:, None], axis=0)) ** 2
    peak = 3 + power[3:].argmax(0)

    def around(offsets: Array) -> Array:
        return np.take_along_axis(power, np.clip(abs(peak + offsets[:, None]), 1, len(power) - 1), 0)

    line, total = around(np.arange(-2, 3)).sum(0), power[3:].sum(0)
    if not (sharp := (line > 0.3 * total) & (line > 50 * _median(around(np.r_[-10:-3, 4:11])))).any():
        return sharp
    away = np.arange(3, len(power) - 21)[:, None]  # a rotation that changes its speed has broad shoulders
    rest = np.take_along_axis(power, away + 21 * (away >= peak - 10), 0)
    floors = np.array([_median(band) for band in np.array_split(rest, 4)])
    coloured = floors.max(0) > np.exp(17 / np.sqrt(len(rest))) * floors.min(0)  # beyond chance
    noisy = floors.min(0) * len(power) > 1e-6 * total
    return sharp & coloured & noisy


def _centred(rows: Array) -> Array:
    """Less the mean, and with missing cells interpolated."""
    if not np.isnan(mean := rows.mean(0)).any():
        return rows - mean
    rows = rows - np.nanmean(rows, 0)
    for column in rows.T:
        if 0 < (missing := np.isnan(column)).sum() < len(column):
            column[missing] = np.interp(np.flatnonzero(missing), np.flatnonzero(~missing), column[~missing])
    return rows
