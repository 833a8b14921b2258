"""Put labelled rows on an even grid of time steps. Files and DataFrames both pass through here."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from linocs_ssm.data.calendars import Calendar, calendar_of
from linocs_ssm.data.dates import YEARS, as_times
from linocs_ssm.data.messages import warn
from linocs_ssm.data.names import PERHAPS_TIME, TIME, is_called

JITTER = 0.3  # of a step: a clock that is off by less is even
HOLIDAYS = 0.08  # the largest share of working days on which an exchange is shut
LONGEST_GAP = 100  # steps, where gaps would outnumber the rows many times over


class TimeWarning(UserWarning):
    """The times of a recording's rows are not simply even steps."""


class NoClock(ValueError):
    """The times cannot be those of one recording."""


@dataclass(frozen=True)
class Origin:
    """How messages speak of the recording."""

    place: str
    way_out: str  # how to keep the rows as they stand
    lines: Sequence[Sequence[int]] | None = None  # each trial's lines in a file

    def row(self, trial: int, row: int) -> str:
        return f"row {row}" if self.lines is None else f"line {self.lines[trial][row]}"


@dataclass(frozen=True)
class Timeline:
    """Where the rows of one trial lie in time."""

    index: Any  # the rows' times, in the caller's order
    steps: NDArray[Any]  # each row's place on the grid
    calendar: Calendar
    step: float  # in the calendar's ticks
    is_time: bool  # False for row numbers, which need not tell the time
    is_regular: bool  # False if the next time cannot be told from the last, as with holidays

    @property
    def length(self) -> int:
        return int(self.steps.max()) + 1

    @property
    def dt(self) -> float:
        """The step in the index's own unit, and in seconds for dates."""
        return float(f"{self.calendar.duration(self.step):.12g}")

    @property
    def is_plain(self) -> bool:
        """Whether the rows are in time order already, with none left out."""
        return bool((self.steps == np.arange(len(self.steps))).all())

    def ticks(self, extra: int = 0) -> NDArray[Any]:
        """The time of every step of the grid, and of `extra` more."""
        order, grid = np.argsort(self.steps), np.arange(self.length + extra)
        before = order[self.steps[order].searchsorted(grid, "right") - 1]
        return self.calendar.ticks(self.index)[before] + self.step * (grid - self.steps[before])

    def following(self, count: int) -> Any:
        """The index of the `count` rows after the last."""
        last, freq = self.index[[self.steps.argmax()]], getattr(self.index, "freq", None)
        if freq is not None and self.index.dtype.kind == "M":
            forward = freq if freq.n > 0 else -freq
            return pd.date_range(last[0], periods=count + 1, freq=forward, name=self.index.name)[1:]
        return self.calendar.advance(last, self.step * np.arange(1, count + 1)).rename(self.index.name)


def timelines(indexes: Sequence[Any], origin: Origin) -> list[Timeline | None]:
    """The timeline of each trial's index, with one step for them all. None where an index tells no time."""
    times = [None if index is None else as_times(index) for index in indexes]
    groups: dict[tuple[str, bool], list[int]] = {}
    for number, index in enumerate(times):
        if index is not None:
            groups.setdefault((_kind(index), _is_time(index)), []).append(number)
    found: dict[int, Timeline] = {}
    for (_, is_time), numbers in groups.items():
        found |= _on_one_grid({number: times[number] for number in numbers}, is_time, origin)
    return [found.get(number) for number in range(len(times))]


def tells_time(index: Any) -> bool:
    return (times := as_times(index)) is not None and _is_time(times)


def without_restarts(index: Any, trials: list[NDArray[Any]], place: str, way_out: str) -> list[NDArray[Any]]:
    """Each trial's rows, cut where the time starts again to pass over the same times."""
    if (times := as_times(index)) is None or not _is_time(times) or times.hasnans:
        return trials
    ticks = times.to_numpy(float) if times.dtype.kind in "iuf" else times.asi8
    pieces = [piece for rows in trials for piece in np.split(rows, _restarts(ticks[rows]))]
    if len(pieces) > len(trials):
        _warn(
            f"In {place}, time runs backwards to start again, so its {len(pieces)} stretches are taken for "
            f"trials. If they are not, {way_out}."
        )
    return pieces


def _restarts(ticks: NDArray[Any]) -> NDArray[Any]:
    """Trials that were joined have times that lie much closer once sorted than they do in the table."""
    gaps = np.diff(ticks)
    gaps = -gaps if (gaps < 0).sum() > (gaps > 0).sum() else gaps
    if (gaps < 0).any() and (gaps > 0).mean() > 0.7:
        between = np.diff(np.sort(ticks))
        if (between == 0).mean() > 0.25 or (between < 0.6 * np.median(gaps)).mean() > 0.4:
            return np.flatnonzero(gaps < 0) + 1
    return np.empty(0, int)


def _kind(index: Any) -> str:
    return "number" if index.dtype.kind in "iuf" else re.sub(r"\[[num]?s", "[", str(index.dtype))


def _is_time(index: Any) -> bool:
    """Whole numbers may be mere row numbers, which sorting or filtering a table leaves in any order."""
    if index.dtype.kind not in "iu":
        return True
    since_1970 = index.name is None and index[0] > 10**9  # too large for a row number
    return (
        since_1970
        or _like_years(index)
        or (index.name != "index" and is_called(index.name, TIME, PERHAPS_TIME))
    )


def _like_years(index: Any) -> bool:
    ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
    return index.name is None and ordered and int(index[0]) in YEARS and int(index[-1]) in YEARS


def _on_one_grid(trials: dict[int, Any], is_time: bool, origin: Origin) -> dict[int, Timeline]:
    indexes = list(trials.values())
    for index in indexes:
        if (lacking := index.isna() | (index.dtype.kind == "f" and np.isinf(index))).any():
            raise NoClock(
                f"Row {lacking.argmax()} of {origin.place} has no time. Give it one, or {origin.way_out}."
            )
    calendar = calendar_of(indexes)
    ticks = [calendar.ticks(index) for index in indexes]
    ordered = _time_order if is_time else _row_order
    orders = [ordered(own, trials[trial], origin, trial) for trial, own in zip(trials, ticks, strict=True)]
    gaps = [np.diff(own[order]) for own, order in zip(ticks, orders, strict=True)]
    usual = [np.median(own) for own in gaps if len(own) > 20 and is_time]
    if usual and max(own.min() for own in gaps if len(own) > 20) > (1 + JITTER) * min(usual) > 0:
        _warn(
            f"The trials of {origin.place} have different time steps, from {calendar.words(min(usual))} to "
            f"{calendar.words(max(usual))}. Each row counts as one step. Resample them to one rate."
        )
        return {
            trial: _on_one_grid({trial: index}, is_time, origin)[trial] for trial, index in trials.items()
        }
    step, counts, is_regular = _count_steps(gaps, calendar)
    numbers = indexes[0].dtype.kind in "iuf" and is_time
    if all(getattr(own, "freq", None) and own.dtype.kind == "M" for own in indexes):  # even by its own word
        is_regular &= counts is not None and (counts == 1).all()
        counts = np.ones(sum(map(len, gaps)))
    elif numbers and (counts is None or 2 * (counts > 1).sum() > len(counts)):
        _refuse_disorder(ticks, origin)
    counts = _reviewed(np.concatenate(gaps), counts, step, calendar if is_time else None, origin)
    each = np.split(counts, np.cumsum([len(own) for own in gaps])[:-1])
    lines = {}
    for (trial, index), order, own in zip(trials.items(), orders, each, strict=True):
        steps = np.empty(len(order), int)
        steps[order] = np.concatenate([[0], np.cumsum(own)])
        lines[trial] = Timeline(index, steps, calendar, step, is_time, is_regular)
    return lines


def _refuse_disorder(ticks: list[NDArray[Any]], origin: Origin) -> None:
    if any(0.2 < (np.diff(own) < 0).mean() < 0.8 for own in ticks if len(own) > 5):
        raise NoClock(
            f"In {origin.place}, time runs backwards and forwards, and is uneven even when sorted. If it is "
            f"the time, sort the rows by it. If not, {origin.way_out}."
        )


def _reviewed(
    gaps: NDArray[Any], counts: NDArray[Any] | None, step: float, calendar: Calendar | None, origin: Origin
) -> NDArray[Any]:
    """The steps that each gap finally counts as. Row numbers have no calendar."""
    if calendar is not None and (counts is None or (gaps < JITTER * step).any()):
        odd = abs(gaps / step - (1 if counts is None else counts)) > JITTER
        _warn(
            f"The time steps of {origin.place} are uneven: {odd.sum()} of {len(gaps)} differ from the "
            f"usual {calendar.words(step)}, and they run from {calendar.words(gaps.min())} to "
            f"{calendar.words(gaps.max())}. Each row still counts as one step. Resample it to even steps."
        )
    if counts is None or (calendar is None and (gaps <= 0).any()):
        return np.ones(len(gaps), int)
    if calendar is None and (counts > 1).any():
        _warn(
            f"The row numbers of {origin.place} skip {int((counts - 1).sum())} rows, which count as missing "
            f"time steps. If no time passed there, {origin.way_out}."
        )
    if counts.sum() > 5 * len(counts) and counts.max() > LONGEST_GAP:
        _warn(
            f"{origin.place} has gaps of up to {int(counts.max()):,} time steps, which count as "
            f"{LONGEST_GAP} missing rows each. Pass the stretches between them as separate trials."
        )
        counts = np.minimum(counts, LONGEST_GAP + 1)
    return counts.astype(int)


def _time_order(ticks: NDArray[Any], index: Any, origin: Origin, trial: int) -> NDArray[Any]:
    """The rows from the oldest to the newest."""
    rows, gaps = np.arange(len(ticks)), np.diff(ticks)
    if (gaps > 0).all():
        return rows
    if index.dtype.kind in "iu" and _like_years(index):
        _warn(f"The rows of {origin.place} are numbered like years, newest first. If not, {origin.way_out}.")
    if (gaps < 0).sum() > (gaps > 0).sum():
        rows, gaps = rows[::-1], -gaps[::-1]
    order = rows[np.argsort(ticks[rows], kind="stable")]
    between = np.diff(ticks[order])
    if len(again := _restarts(ticks)):
        raise NoClock(
            f"In {origin.place}, time runs backwards at {origin.row(trial, again[0])}, and passes over the "
            f"same times again. If it holds several trials, pass them apart. If not, {origin.way_out}."
        )
    if (between == 0).mean() > 0.25:
        raise NoClock(
            f"In {origin.place}, many rows repeat the time, such as {index[order[between.argmin()]]}. Give "
            "each time step one row and each channel one column. If the times are only coarse, "
            f"{origin.way_out}."
        )
    return rows if (between == 0).any() and (gaps < 0).mean() < 0.1 else order  # a clock that was put back


def _row_order(ticks: NDArray[Any], index: Any, origin: Origin, trial: int) -> NDArray[Any]:
    rows, gaps = np.arange(len(ticks)), np.diff(ticks)
    if (gaps <= 0).any():
        row = int(np.argmax(gaps <= 0)) + 1
        _warn(
            f"The row numbers of {origin.place} go from {index[row - 1]} to {index[row]} at "
            f"{origin.row(trial, row)}. The rows are taken as they stand, as one stretch of time. If the "
            "numbers are times, call them 'time'. If they start again with each trial, pass the trials "
            f"apart. If neither, {origin.way_out}."
        )
    return rows


def _count_steps(gaps: list[NDArray[Any]], calendar: Calendar) -> tuple[float, NDArray[Any] | None, bool]:
    """The step, the number of steps in each gap or None if they are uneven, and whether it is regular."""
    pooled = np.concatenate(gaps)
    forward = pooled[pooled > 0]
    if not len(forward):
        return calendar.usual_step, np.ones(len(pooled)), False
    mean = float(pooled.mean())
    if len(pooled) > 20 and all(np.ptp(np.cumsum(own - mean)) < 0.9 * mean for own in gaps if len(own)):
        return mean, np.ones(len(pooled)), True  # no row is half a step from its place
    for guess in np.quantile(forward, [0.5, 0.15], method="lower"):
        step = float(forward[abs(forward / guess - 1) < 0.45].mean())
        counts = np.maximum(np.round(pooled / step), 1)
        short = counts <= 3  # a long pause need not end on the grid
        if (abs(pooled / step - counts) > JITTER)[short].mean() <= 0.1 and (counts == 1).mean() >= 0.15:
            shut = np.where(counts <= 7, counts - 1, 0)
            if calendar.has_holidays and 0 < shut.sum() <= max(HOLIDAYS * counts.sum(), 1):
                return step, counts - shut, False
            return step, counts, True
    return float(np.median(forward)), None, False


def rows_at(line: Timeline, index: Any, extra: int) -> NDArray[Any]:
    """For each step of the timeline and `extra` more, the row of `index` at that time, or -1."""
    times = as_times(index)
    absent = np.full(line.length + extra, -1)
    if times is None or (times := line.calendar.adopt(times, line.index)) is None:
        return absent
    ticks, usable = line.calendar.ticks(times), np.flatnonzero(line.calendar.holds(times))
    known = pd.Series(usable, ticks[usable]).sort_index()
    known = known[~known.index.duplicated(keep=False)]
    if known.empty:
        return absent
    wanted = line.ticks(extra)
    nearest = known.index.get_indexer(wanted, method="nearest", tolerance=JITTER * line.step)
    if extra and not line.is_regular:
        following = nearest[line.length - 1] + np.arange(1, extra + 1)
        nearest[line.length :] = np.where(following < len(known), following, -1)
    return np.where(nearest < 0, -1, known.to_numpy()[nearest])


def _warn(message: str) -> None:
    warn(message, TimeWarning)
