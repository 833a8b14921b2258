"""Read times as people write them: as text, as numbers such as 20150101, or as Python's objects."""

import datetime
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from linocs_ssm.data.calendars import DAY

YEARS = range(1700, 2101)

MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?"
    r"|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\.?"
)
_QUARTER = r"(\d{4})[-:/ ]?q([1-4])|(?=\d?q)q?([1-4])q?[-/ ]?(\d{4})"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?|\d{4}(?:[-/:]|-?m)[01]?\d|[01]?\d/\d{4}"
    rf"|\d{{4}}-w\d\d|\d{{4}}[- ]{MONTH}(?:[- ]\d\d?)?|(?:\d\d?\.?[- ]?)?{MONTH}[- ]?\d\d(?:\d\d)?"
    rf"|{MONTH} +\d\d?,? (?:[\d:]{{8}} )?\d{{4}}|\d{{8}}[t_]\d{{4,6}}z?|{_QUARTER}"
)
_TIME = r"(\d+):(\d\d(?:[.,]\d+)?)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)?"
_ZONE = r"utc|gmt|[a-z]{2,3}t"
CLOCK = re.compile(rf"(?:(\d+) days?,? )?{_TIME}", re.IGNORECASE)
DATE = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?:{_DAY})"
    rf"(?:,?[ T_]+(?:{_TIME}|\d\d-\d\d-\d\d) ?(?:z|{_ZONE}|[-+]\d\d:?(?:\d\d)?)?)?",
    re.IGNORECASE,
)
_COMPACT = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def as_times(index: Any) -> Any:
    """An index as numbers, dates, periods or durations, or None if it holds none of these.

    Times of day count in seconds. Among times, what is none is missing.
    """
    if isinstance(index, (pd.RangeIndex, pd.DatetimeIndex, pd.TimedeltaIndex, pd.PeriodIndex)):
        return index
    if isinstance(index, pd.MultiIndex):
        return None
    if isinstance(index, pd.IntervalIndex):
        return as_times(index.left.rename(index.name))
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iuf":
        return index if (dates := numbered_dates(index)) is None else dates
    present, times = index.dropna(), None
    first = present[0] if len(present) else None
    if isinstance(first, (int, float, np.number)):  # in one of pandas' own types, or as objects
        numbers = pd.to_numeric(pd.Index(list(index), name=index.name), errors="coerce")
        return as_times(numbers) if numbers.dtype.kind in "iuf" else None
    if isinstance(first, datetime.date):
        zones = {getattr(time, "tzinfo", None) for time in present}
        times = pd.to_datetime(list(index), errors="coerce", utc=len(zones) > 1)
    elif isinstance(first, datetime.timedelta):
        times = pd.to_timedelta(list(index), errors="coerce")
    elif isinstance(first, (str, datetime.time, pd.Period)):
        times = _from_text(index, list(map(str, present[:: len(present) // 50 + 1])))
    return None if times is None else times.rename(index.name)


def numbered_dates(index: Any) -> Any:
    """Numbers such as 20150101, 199912, 1999.12 or 1999.4 as dates, or None if they are not that."""
    values, name = index.to_numpy(float), str(index.name).lower()
    digits = len(f"{values[0]:.0f}")
    if not (np.isfinite(values).all() and values[0] // 10 ** (digits - 4) in YEARS):
        return None
    if digits == 4:
        for scale, last in ((100, 12), (10, 4)):
            part = np.round(values % 1 * scale, 6)
            if np.isin(part, np.arange(last) + 1).all() and last - 1 in abs(np.diff(part)):
                months = 12 * (values // 1 - 1970) + (part - 1) * 12 // last
                return pd.DatetimeIndex(months.astype(int).astype("M8[M]").astype("M8[s]"), name=index.name)
    if digits not in _COMPACT or (values % 1).any() or abs(values).max() > 1e14:
        return None
    new_year = digits == 6 and 89 in abs(np.diff(values))  # from 199912 to 200001
    named = re.search("da[ty]|month|period|yyyy", name)
    # Eight digits are a counter, until the turn of a month shows otherwise.
    if not (named or new_year or digits > 10 or (digits == 8 and np.ptp(values) > 30)):
        return None
    dates = pd.to_datetime(values.astype(np.int64).astype(str), format=_COMPACT[digits], errors="coerce")
    return None if dates.hasnans else dates.rename(index.name)


def is_clock(cells: Sequence[str]) -> bool:
    """Whether most of the cells are durations or times of day, such as 18:30 or 18.30.00."""
    dotted = all(re.fullmatch(r"[012]\d\.[0-5]\d\.[0-5]\d", cell) for cell in cells)
    return (dotted and any("00" in cell[:5] for cell in cells)) or (
        _most(CLOCK, cells) and not _most(DATE, cells)
    )


def _most(form: re.Pattern[str], cells: Sequence[str]) -> bool:
    return 2 * sum(bool(form.fullmatch(cell)) for cell in cells) > len(cells)


def _from_text(index: Any, sample: Sequence[str]) -> Any:
    if all(re.fullmatch(r"[12]\d{3}(?:\d\d|\d{4}|:\d\d?)?", cell) for cell in sample):
        numbers = pd.to_numeric(index.astype(str).str.replace(":", "."), errors="coerce")
        if (dates := numbered_dates(numbers)) is not None or len(sample[0]) == 4:
            return numbers if dates is None else dates  # years, from the header of a turned table
    if is_clock(sample):
        seconds = np.array([_parse_clock(str(cell)) for cell in index])
        jumps = np.diff(seconds)
        forward = 1 if (jumps > 0).sum() >= (jumps < 0).sum() else -1
        if not any("day" in cell for cell in sample):
            seconds[1:] += forward * DAY * np.cumsum(forward * jumps < -DAY / 2)  # past midnight
        return pd.Index(seconds)
    return _parse_dates(pd.Series(list(map(str, index)), dtype=object)) if _most(DATE, sample) else None


def _parse_dates(cells: Any) -> Any:
    """01/02/2024 is read in the way that makes the steps most even."""

    def reading(**how: Any) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                return pd.DatetimeIndex(pd.to_datetime(cells, errors="coerce", **how))
            except (ValueError, TypeError):  # the offset from UTC changes, as with summer time
                return pd.DatetimeIndex(pd.to_datetime(cells, errors="coerce", utc=True, **how))

    def roughness(dates: Any) -> tuple[int, float]:
        days = np.asarray((dates - dates.min()) / pd.Timedelta(days=1))
        return dates.isna().sum(), np.nansum(abs(np.diff(days, 2)))

    first = next(filter(DATE.fullmatch, cells))
    if re.fullmatch(_QUARTER, first, re.IGNORECASE):
        parts = cells.str.extract(f"^(?:{_QUARTER})$", re.IGNORECASE).fillna("")
        quarters = parts[0] + parts[3] + "Q" + parts[1] + parts[2]
        return pd.PeriodIndex(quarters.replace("Q", "NaT"), freq="Q")
    if re.fullmatch(r"\d{4}-w\d\d", first, re.IGNORECASE):
        cells = cells.str.upper() + "-1"
        return reading(format="%G-W%V-%u")
    for odd, plain in (
        (r"(?<=^\d{4})-?[mM](?=\d)", "-"),
        (r"(?<=\d)[ T_](\d\d)-(\d\d)-(\d\d)$", r" \1:\2:\3"),
        (r"(?<=\d)_", " "),
        (rf"(?i)(:\d\d\S*) (?:{_ZONE})$", r"\1"),
    ):
        cells = cells.str.replace(odd, plain, regex=True) if re.search(odd, first) else cells
    if not (dates := reading(format="ISO8601")).hasnans:
        return dates
    readings = [reading(format=form) for form in ("%b-%y", "%b %y") if first[0].isalpha()]
    readings += [reading(dayfirst=dayfirst) for dayfirst in (False, True)]
    if all(dates.hasnans for dates in readings):
        readings += [reading(format="mixed", dayfirst=dayfirst) for dayfirst in (False, True)]
    return _one_century(min(readings, key=roughness), first)


def _one_century(dates: Any, first: str) -> Any:
    """A year of two digits is never in the future: 12/31/68 lies just before 01/01/69."""
    if dates.hasnans or re.search(r"\d{4}", first) or abs(np.diff(dates.year)).max(initial=0) < 90:
        return dates
    return dates.where(dates.year < pd.Timestamp.now().year + 2, dates - pd.DateOffset(years=100))


def _parse_clock(cell: str) -> float:
    if (match := CLOCK.fullmatch(cell if ":" in cell else cell.replace(".", ":"))) is None:
        return np.nan
    days, first, second, third = (float((part or "0").replace(",", ".")) for part in match.groups()[:4])
    if match[4] is None and not match[3].isdecimal():  # minutes and seconds
        return 60 * first + second
    hours = first % 12 + 12 * (match[5].lower() == "pm") if match[5] else first
    return DAY * days + 3600 * hours + 60 * second + third
