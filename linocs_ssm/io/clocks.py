"""Tell a table's time, date and row-number columns from its channels, and make them an index."""

import calendar
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from linocs_ssm.data.calendars import DAY, as_times, parse_times, time_kind
from linocs_ssm.data.names import PERHAPS_TIME, TIME, is_called
from linocs_ssm.data.trials import Array
from linocs_ssm.io.headers import INDEX
from linocs_ssm.io.tables import Table

# Each part of a date: its names, and its largest value.
_PARTS = {
    "year": (re.compile(r"years?|yr|yyyy|jahr"), 9999),
    "quarter": (re.compile(r"quarter|qtr"), 4),
    "month": (re.compile(r"month|mon?|mm|monat"), 12),
    "week": (re.compile(r"week|wk"), 53),
    "ordinal": (re.compile(r"doy|day[ _.]?of[ _.]?(?:the[ _.])?year|[jy]day|julian(?:[ _.]?day)?"), 367),
    "day": (re.compile(r"day|dd|dy|tag"), 366),
    "hour": (re.compile(r"hour|hr|hh"), 24),
    "minute": (re.compile(r"minute|min|mm|mn"), 59),
    "second": (re.compile(r"second|sec|ss"), 61),
}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_MONTHS = {name.lower(): number for number, name in enumerate(calendar.month_abbr) if name}
_COMPACT = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def time_columns(table: Table, names: Sequence[str], trials: Sequence[Array]) -> list[str]:
    """Those of `names` that tell the time, the best axis first. `trials` holds each trial's rows."""
    parts = date_parts(table, names)
    ranks = {
        name: 0 for name in names if _kind(table, name) or is_called(name, TIME) or name in parts.values()
    }
    if INDEX in names and not table.holds_words(INDEX):
        ranks.setdefault(INDEX, 3)
    # The first rows rule out nearly every channel, at no cost.
    others = [name for name in names if name not in ranks]
    head = replace(table, frame=table.frame.iloc[trials[0][:20]]).block(others, lenient=True)
    for name in compress(others, _run_one_way(np.diff(head, axis=0))):
        values = table.numbers(name, lenient=True)
        steps = np.concatenate([np.diff(values[rows]) for rows in trials])
        if not (len(steps) and _run_one_way(steps)):
            continue
        usual = np.median(steps)
        even = np.mean(abs(steps - usual) < 0.05 * abs(usual)) > 0.8
        counts = len(steps) > 1 and (steps == 1).all()
        ramp = len(steps) > 3 and name == table.frame.columns[0] and even and (steps > 0).all()
        named = is_called(name, PERHAPS_TIME) and (usual > 0 or even)
        if _compact_dates(values, name) is not None:
            ranks[name] = 0
        elif named or (table.frame.shape[1] > 1 and (counts or ramp)):
            ranks[name] = 2 if counts else 1
    return sorted(ranks, key=ranks.__getitem__)


def _run_one_way(steps: Array) -> Array:
    """Which columns rise, or fall, with few values that repeat."""
    return ((steps >= 0).all(0) | (steps <= 0).all(0)) & (4 * (steps == 0).sum(0) <= len(steps))


def time_axis(table: Table, names: Sequence[str], trials: Sequence[Array]) -> Any:
    """The best of the time columns as an index, with a date's parts and its time of day joined to it."""
    kinds = {name: _kind(table, name) for name in names}
    parts = date_parts(table, names)
    axes = {name: _times(table, name) for name in names if name not in parts.values()}
    dates = next((name for name, axis in axes.items() if isinstance(axis, pd.DatetimeIndex)), None)
    if dates is None and "year" in parts and len(parts) > 1:
        dates = parts["year"]
        axes[dates] = _from_parts(table, parts).rename("date")
    elif dates is None:
        axes = {name: axes[name] if name in axes else _times(table, name) for name in names}
    if dates is not None:
        days = axes.pop(dates)
        if (days == days.normalize()).all():
            units = [unit for unit in _SECONDS if unit in parts and days.has_duplicates]
            seconds = sum(_complete(table, parts[unit]) * _SECONDS[unit] for unit in units)
            if clock := next((name for name in axes if kinds[name] == "clock"), None):
                seconds = axes.pop(clock).to_numpy() % DAY
                seconds = np.where(
                    table.frame[clock].astype(str).str.startswith("24:"), DAY + seconds, seconds
                )
            days = (days + pd.to_timedelta(seconds, "s")).rename(days.name)
        axes = {dates: days} | axes

    def faults(axis: Any) -> tuple[bool, bool]:
        each = [axis[rows] for rows in trials]
        ordered = all(own.is_monotonic_increasing or own.is_monotonic_decreasing for own in each)
        repeats = 4 * sum(own.duplicated().sum() for own in each) > len(axis)
        return repeats, not ordered and axis.dtype.kind in "iuf" and axis.name is not None

    return min(axes.values(), key=faults)


def date_parts(table: Table, names: Sequence[str]) -> dict[str, str]:
    """The columns that a date is spread over, by part. They count only beside a year or a date."""
    parts: dict[str, str] = {}
    if not any(is_called(name, _PARTS["year"][0]) or name.lower() == "date" for name in names):
        return parts
    for name in names:
        for part, (form, most) in _PARTS.items():
            if part in parts or not is_called(name, form) or _kind(table, name):
                continue
            values = np.nan_to_num(table.numbers(name, lenient=True))
            whole = not (values % 1).any() or part in ("second", "ordinal")
            if (
                whole
                and 0 <= values.min() <= values.max() <= most
                and (name.lower() != "min" or "hour" in parts)
            ):
                parts[part] = name
                break
    return parts


def _kind(table: Table, name: str) -> str | None:
    if name in table.plain:
        return None
    typed = table.frame[name].dtype.kind in "Mm" or isinstance(table.frame[name].dtype, pd.PeriodDtype)
    return "typed" if typed else time_kind(table.sample(name))


def _times(table: Table, name: str) -> Any:
    kind = _kind(table, name)
    if kind == "typed":
        times = as_times(pd.Index(table.frame[name]))
    elif kind:
        times = parse_times(table.texts(name), kind)
    else:
        values = _complete(table, name)
        times = _compact_dates(values, name)
        if times is None:  # the gate takes whole numbers for times only under a name that says so
            known = name == INDEX or (name != "index" and is_called(name, TIME, PERHAPS_TIME))
            whole = known and (values % 1 == 0).all() and abs(values).max() < 2**62
            times = pd.Index(values.astype(np.int64) if whole else values)
    _refuse_gaps(table, name, times.isna())
    return times.rename(None if name == INDEX else name)


def _complete(table: Table, name: str) -> Array:
    values = table.numbers(name, lenient=True)
    if is_called(name, _PARTS["month"][0], _PARTS["quarter"][0]) and table.holds_words(name):
        known = _MONTHS | {f"q{number}": number for number in range(1, 5)}
        values = np.array([known.get(cell[:3].lower(), np.nan) for cell in table.texts(name)], float)
    _refuse_gaps(table, name, ~np.isfinite(values))
    return values


def _refuse_gaps(table: Table, name: str, lacking: Array) -> None:
    if lacking.any():
        row = int(lacking.argmax())
        raise ValueError(
            f"{table.where(row, name)}: {table.texts(name, [row])[0]!r} is not a time like the others. "
            f"Correct it, or put # before the line. To do without the column, pass exclude={name!r}."
        )


def _compact_dates(values: Array, name: str) -> Any:
    """Numbers such as 20150101 as dates, or None if they are not that."""
    digits = len(f"{values[0]:.0f}")
    if (
        digits not in _COMPACT
        or (values % 1).any()
        or abs(values).max() > 1e14
        or not 1800 <= values[0] // 10 ** (digits - 4) < 2100
    ):
        return None
    new_year = digits == 6 and 89 in abs(np.diff(values))  # from 199912 to 200001
    if digits not in (8, 12, 14) and not (new_year or re.search("date|month|period|yyyy", name.lower())):
        return None
    if digits == 8 and len(values) > 1 and np.ptp(values) < 28 and not re.search("da[ty]", name.lower()):
        return None  # a counter, until the turn of a month shows otherwise
    dates = pd.to_datetime(values.astype(np.int64).astype(str), format=_COMPACT[digits], errors="coerce")
    return None if dates.hasnans else pd.DatetimeIndex(dates)


def _from_parts(table: Table, names: dict[str, str]) -> Any:
    parts = {part: _complete(table, name) for part, name in names.items() if part not in _SECONDS}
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
    return pd.DatetimeIndex(months.astype("M8[s]") + np.round(DAY * np.asarray(later)).astype("m8[s]"))
