"""Tell the columns that label a table's rows, with trials and times, from its channels.

Files and DataFrames both pass through here. Each column holds numbers, dates or text.
"""

import calendar
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from linocs_ssm.data.calendars import DAY
from linocs_ssm.data.dates import as_times, is_clock, numbered_dates
from linocs_ssm.data.names import DATE_PART, DATE_PARTS, PERHAPS_TIME, PERHAPS_TRIAL, TIME, TRIAL, is_called

INDEX = "Unnamed: 0"  # what pandas calls a first column that has no name
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_AFTER = {"month": "year", "day": "year", "minute": "hour", "second": "minute"}
_NUMBERED = {name.lower(): number for number, name in enumerate(calendar.month_abbr) if name}
_NUMBERED |= {f"q{number}": number for number in range(1, 5)}

Rows = NDArray[Any]


class NoTime(ValueError):
    """A cell among times that is none."""

    def __init__(self, row: int, name: Any) -> None:
        super().__init__(f"Row {row} has no time in column {name!r}. Give it one, or leave that column out.")
        self.row, self.name = row, name


def groups(frame: Any, labels: Sequence[Any]) -> list[Rows]:
    """The rows of each combination of labels, in the order in which they first appear."""
    if not labels:
        return [np.arange(len(frame))]
    codes = frame.groupby(list(labels), sort=False, observed=True, dropna=False).ngroup().to_numpy()
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def trial_columns(frame: Any, names: Sequence[Any]) -> list[Any]:
    """The column called trial, and those called run, subject or the like that label stretches."""
    labels = [name for name in names if is_called(name, TRIAL)][:1]
    if labels and frame[labels[0]].is_unique and len(frame) > 1:  # a row for each trial
        return []
    others = [name for name in names if is_called(name, PERHAPS_TRIAL) and name not in labels]
    found: list[Any] = []
    for name in sorted(others, key=lambda name: _stretches(frame[[name]])):  # subjects before their runs
        count = _stretches(frame[[*found, name]])
        if frame[name].notna().all() and frame[name].nunique() > 1 and count <= len(frame) / 3:
            found += [name] * (count == len(groups(frame, [*found, name])))
    return labels + found


def _stretches(columns: Any) -> int:
    return int((columns != columns.shift()).any(axis=1).sum())


def time_columns(frame: Any, names: Sequence[Any], trials: Sequence[Rows], *, eager: bool) -> list[Any]:
    """Those of `names` that tell the time, the best axis first. `trials` holds each trial's rows.

    With `eager`, as for a file, a fitting name or fitting values are enough. Otherwise it takes both.
    """
    kinds = frame.dtypes.to_dict()
    numeric = dict.fromkeys(name for name in names if kinds[name].kind in "iuf")
    ranks = {name: 0 for name in names if name not in numeric and holds_times(frame[name])}
    ranks |= dict.fromkeys(date_parts(frame, names).values(), 0)
    ranks |= {name: 0 for name in names if is_called(name, TIME) and eager}
    ranks |= {INDEX: 3} if INDEX in numeric and eager else {}
    # The first rows rule out nearly every channel, at no cost.
    head = np.diff(frame[list(numeric)].iloc[trials[0][:20]].to_numpy(float, na_value=np.nan), axis=0)
    named = [name for name in numeric if is_called(name, TIME, PERHAPS_TIME)]
    rising = compress(numeric, ((head >= 0).all(0) | (head <= 0).all(0)) & (head != 0).any(0) & eager)
    for name in dict.fromkeys([*named, *rising]):
        if name not in ranks and (rank := _rank(frame, name, trials, eager)) is not None:
            ranks[name] = rank
    if len(frame) > 1 and all(frame[name].nunique() == 1 for name in ranks):  # such as the day of a session
        return []
    return sorted((name for name in names if name in ranks), key=ranks.__getitem__)


def _rank(frame: Any, name: Any, trials: Sequence[Rows], eager: bool) -> int | None:
    """0 for dates, 1 for other times and 2 for counters, or None if the numbers tell no time."""
    values = _numbers(frame[name])
    if not len(steps := np.concatenate([np.diff(values[rows]) for rows in trials])):
        return None
    usual, against = np.median(steps), min((steps > 0).mean(), (steps < 0).mean())
    even = _are_even(steps)
    if is_called(name, TIME):  # but a reaction time, say, is in no order and on no grid
        return 0 if against < 0.15 or _are_even(np.diff(np.unique(values))) else None
    named = is_called(name, PERHAPS_TIME)
    # A time may start again with each trial. An hour or a month starts again by itself.
    may_restart = named and even and not is_called(name, DATE_PART)
    if against > 0.15 * may_restart or (steps == 0).mean() > 0.25 or np.isnan(usual):
        return None
    if numbered_dates(pd.Index(values, name=name)) is not None:
        return 0
    counts = len(steps) > 1 and (steps == 1).all()
    ramp = len(steps) > 3 and name == frame.columns[0] and even and (steps > 0).all()
    if (named and (even or (eager and usual > 0))) or (frame.shape[1] > 1 and (counts or ramp)):
        return 2 if counts else 1
    return None


def _are_even(steps: Rows) -> bool:
    return len(steps) > 0 and np.mean(abs(steps - np.median(steps)) < 0.05 * abs(np.median(steps))) > 0.8


def holds_times(column: Any) -> bool:
    """Whether a column that is not of numbers holds dates, durations or times of day, in most rows."""
    if column.dtype.kind in "biuf" or 2 * column.count() <= len(column):
        return False
    some = column.dropna().iloc[:50]
    times = as_times(pd.Index(some))
    return times is not None and (times.dtype.kind not in "iuf" or is_clock(list(map(str, some))))


def date_parts(frame: Any, names: Sequence[Any]) -> dict[str, Any]:
    """The columns that a date is spread over, by part. They count only beside a year or a date."""
    parts: dict[str, Any] = {}
    named = [name for name in names if is_called(name, DATE_PART) and not holds_times(frame[name])]
    for name in sorted(named, key=lambda name: not is_called(name, DATE_PARTS["year"][0])):
        values = np.nan_to_num(_numbers(frame[name]))
        for part, (form, most) in DATE_PARTS.items():
            if part in parts or not is_called(name, form) or not 0 <= values.min() <= values.max() <= most:
                continue
            # Channels have short names too, such as min, mm or SS. Those count after the next larger part.
            fits = len(name) > 3 or part not in _AFTER or _AFTER[part] in parts
            fits &= part != "hhmm" or ((values % 100 < 60).all() and values.max() >= 100)
            whole = not (values % 1).any() or part in ("second", "ordinal")
            if fits and whole and (values.any() or part in _SECONDS):
                parts[part] = name
                break
    others = (name for name in names if name not in named) if parts and "year" not in parts else ()
    dated = any(is_called(name, TIME) or holds_times(frame[name]) for name in others)
    return parts if dated or ("year" in parts and len(parts) > 1) else {}


def time_axis(frame: Any, names: Sequence[Any], trials: Sequence[Rows]) -> Any:
    """The best of the time columns as an index, with a date's parts and its time of day joined to it."""
    parts = date_parts(frame, names)
    axes = {name: _times(frame[name]) for name in names if name not in parts.values()}
    dated = next((name for name, axis in axes.items() if isinstance(axis, pd.DatetimeIndex)), None)
    if dated is None and "year" not in parts:
        axes = {name: axes[name] if name in axes else _times(frame[name]) for name in names}
    else:
        days = _from_parts(frame, parts) if dated is None else axes.pop(dated)
        if days.has_duplicates and (days == days.normalize()).all():
            clock = next((name for name in axes if is_clock(list(map(str, frame[name].iloc[:50])))), None)
            seconds = _time_of_day(frame, parts) if clock is None else axes.pop(clock).to_numpy() % DAY
            if clock is not None:
                seconds = seconds + DAY * frame[clock].astype(str).str.startswith("24:").to_numpy()
            days = (days + pd.to_timedelta(seconds, "s")).rename(days.name)
        axes = {dated: days} | axes

    def faults(axis: Any) -> tuple[bool, ...]:
        each = [axis[rows] for rows in trials]
        coarse = 4 * sum((own[1:] == own[:-1]).sum() for own in each) > len(axis)
        ordered = all(own.is_monotonic_increasing or own.is_monotonic_decreasing for own in each)
        repeats = 4 * sum(own.duplicated().sum() for own in each) > len(axis)
        return coarse, axis.name is None, repeats, not ordered and axis.dtype.kind in "iuf"

    return min(axes.values(), key=faults)


def _times(column: Any) -> Any:
    name, times = column.name, as_times(pd.Index(column))
    _refuse_gaps(name, np.ones(1, bool) if times is None else times.isna() | times.isin([np.inf, -np.inf]))
    if times.dtype.kind in "iuf" and column.dtype.kind in "iuf":
        # The gate takes whole numbers for times only under a name that says so.
        known = name == INDEX or is_called(name, TIME, PERHAPS_TIME)
        times = times.astype(
            np.int64 if known and (times % 1 == 0).all() and abs(times).max() < 2**62 else float
        )
    return times.rename(None if name == INDEX else name)


def _numbers(column: Any) -> Rows:
    """With months and quarters by their numbers, and NaN for other text."""
    if column.dtype.kind in "iuf":
        return column.to_numpy(float, na_value=np.nan)
    return np.array([_NUMBERED.get(str(cell)[:3].lower(), np.nan) for cell in column], float)


def _complete(column: Any) -> Rows:
    _refuse_gaps(column.name, ~np.isfinite(values := _numbers(column)))
    return values


def _refuse_gaps(name: Any, lacking: Rows) -> None:
    if lacking.any():
        raise NoTime(int(lacking.argmax()), name)


def _time_of_day(frame: Any, names: dict[str, Any]) -> Any:
    seconds = sum(_complete(frame[names[unit]]) * _SECONDS[unit] for unit in _SECONDS if unit in names)
    hhmm = _complete(frame[names["hhmm"]]) if "hhmm" in names else 0
    return seconds + 3600 * (hhmm // 100) + 60 * (hhmm % 100)


def _from_parts(frame: Any, names: dict[str, Any]) -> Any:
    parts = {part: _complete(frame[name]) for part, name in names.items()}
    year = parts["year"]
    month: Any
    later: Any  # days after the first of that month
    if "month" in parts and ("day" in parts or "ordinal" not in parts):
        month, later = parts["month"], parts.get("day", 1) - 1
    elif "ordinal" in parts or "day" in parts:
        month, later = 1, parts.get("ordinal", parts.get("day", 1)) - 1
    elif "week" in parts:  # ISO weeks: the first holds 4 January
        weekday = ((year - 1970).astype(int).astype("M8[Y]").astype("M8[D]").astype(int) + 6) % 7
        month, later = 1, 3 - weekday + 7 * (parts["week"] - 1)
    else:
        month, later = 3 * parts.get("quarter", 1) - 2, 0
    months = (12 * (year - 1970) + month - 1).astype(int).astype("M8[M]")
    days = months.astype("M8[s]") + np.round(DAY * np.asarray(later)).astype("m8[s]")
    return pd.DatetimeIndex(days, name="date")
