"""Count time in the unit in which a recording's steps are even: seconds, days, working days or months."""

import datetime
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

DAY = 86400.0

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_QUARTER = r"(\d{4})[-:/ ]?q([1-4])|q([1-4])[-/ ]?(\d{4})"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?|\d{4}(?:[-/]|-?m)[01]?\d|[01]?\d/\d{4}"
    rf"|\d{{4}}-w\d\d|\d{{4}}[- ]{_MONTH}(?:[- ]\d\d?)?|(?:\d\d?\.?[- ]?)?{_MONTH}[- ]?\d\d(?:\d\d)?"
    rf"|{_MONTH} \d\d?,? \d{{4}}|{_QUARTER}"
)
CLOCK = re.compile(r"(\d+):(\d\d(?:[.,]\d+)?)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)?", re.IGNORECASE)
DATE = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?:{_DAY})"
    rf"(?:,?[ T]+{CLOCK.pattern} ?(?:z|utc|gmt|[-+]\d\d:?(?:\d\d)?)?)?",
    re.IGNORECASE,
)


class Calendar:
    """Plain numbers. The others turn dates into numbers, called ticks, and back."""

    has_holidays = False
    usual_step = 1.0
    unit = ""

    def ticks(self, index: Any) -> NDArray[Any]:
        return index.to_numpy(float)

    def advance(self, start: Any, ticks: NDArray[Any]) -> Any:
        """The times so many ticks after the one in the index `start`."""
        whole = start.dtype.kind in "iu"
        return pd.Index(start[0] + (np.round(ticks).astype(np.int64) if whole else ticks))

    def adopt(self, index: Any, like: Any) -> Any:
        """Another recording's times in the form of `like`, or None if they cannot be compared."""
        return index if index.dtype.kind in "iuf" else None

    def holds(self, index: Any) -> NDArray[Any]:
        """Which of these times the calendar has a tick for."""
        return ~index.isna()

    def duration(self, ticks: float) -> float:
        """In seconds, for dates and times."""
        return ticks

    def words(self, ticks: float) -> str:
        return f"{ticks:.4g} {self.unit}".strip()


@dataclass
class Seconds(Calendar):
    origin: Any  # one of the times, so that the ticks keep their precision
    unit = "s"

    def ticks(self, index: Any) -> NDArray[Any]:
        return np.asarray((index - self.origin) / pd.Timedelta(seconds=1))

    def advance(self, start: Any, ticks: NDArray[Any]) -> Any:
        return start[0] + pd.to_timedelta(np.round(ticks * 1e9).astype(np.int64))

    def adopt(self, index: Any, like: Any) -> Any:
        if isinstance(index, pd.PeriodIndex):
            index = index.to_timestamp()
        if index.dtype.kind != like.dtype.kind:
            return None
        if index.dtype.kind == "m" or index.tz is like.tz is None:
            return index
        return None if index.tz is None or like.tz is None else index.tz_convert(like.tz)


@dataclass
class Days(Seconds):
    """Days by the clock on the wall, so that summer time makes none shorter."""

    weekmask: tuple[bool, ...] = (True,) * 7  # the days of the week that count, from Monday
    unit = "days"

    def __post_init__(self) -> None:
        self.has_holidays = not all(self.weekmask)

    def ticks(self, index: Any) -> NDArray[Any]:
        return np.busday_count("1970-01-01", _days(index), self.weekmask).astype(float)

    def advance(self, start: Any, ticks: NDArray[Any]) -> Any:
        day = _days(start)[0]
        later = np.busday_offset(day, np.round(ticks).astype(int), weekmask=self.weekmask) - day
        return _localised(start.tz_localize(None)[0] + pd.to_timedelta(later), start.tz)

    def holds(self, index: Any) -> NDArray[Any]:
        return np.is_busday(_days(index), self.weekmask)

    def duration(self, ticks: float) -> float:
        return ticks * DAY


@dataclass
class Months(Seconds):
    offset: Any  # a month, from one of the dates to the next
    unit = "months"

    def duration(self, ticks: float) -> float:
        return np.ceil(30.4 * ticks) * DAY

    def ticks(self, index: Any) -> NDArray[Any]:
        return np.asarray(12 * index.year + index.month, float)

    def advance(self, start: Any, ticks: NDArray[Any]) -> Any:
        return pd.DatetimeIndex([start[0] + round(tick) * self.offset for tick in ticks])


@dataclass
class Periods(Calendar):
    seconds: float  # in one period
    unit = "periods"

    def duration(self, ticks: float) -> float:
        return ticks * self.seconds

    def ticks(self, index: Any) -> NDArray[Any]:
        return index.asi8.astype(float)

    def advance(self, start: Any, ticks: NDArray[Any]) -> Any:
        return pd.PeriodIndex.from_ordinals(start.asi8[0] + np.round(ticks).astype(int), freq=start.freq)

    def adopt(self, index: Any, like: Any) -> Any:
        if isinstance(index, pd.DatetimeIndex):
            return index.tz_localize(None).to_period(like.freq)
        return index if index.dtype == like.dtype else None


def calendar_of(indexes: Sequence[Any]) -> Calendar:
    """The calendar of trials whose indexes are of one kind."""
    first = indexes[0]
    if isinstance(first, pd.PeriodIndex):
        return Periods(((first[0] + 1).start_time - first[0].start_time).total_seconds())
    if first.dtype.kind in "iuf":
        return Calendar()
    seconds = Seconds(first[0])
    gaps = np.concatenate([np.diff(np.sort(seconds.ticks(index))) for index in indexes]) / DAY
    gaps = gaps[gaps > 0]
    if first.dtype.kind == "m" or (gaps < 0.9).any():
        return seconds
    dates = first.append(list(indexes[1:]))
    if len(gaps) and gaps.min() > 25 and (gaps % 28 > 0.1).any() and (offset := _month_of(dates)):
        return Months(first[0], offset)
    wall = dates.tz_localize(None)
    if np.ptp(np.asarray((wall - wall.normalize()).total_seconds())) > DAY / 4:
        return seconds
    seen = np.isin(np.arange(7), dates.day_of_week)
    if len(gaps) and np.median(gaps) < 2.5 and seen.sum() > 2:
        if len(gaps) >= 40:  # enough weeks to tell which days never occur
            return Days(first[0], tuple(seen.tolist()))
        if not seen[5:].any() and gaps.max() > 2.5:
            return Days(first[0], (True,) * 5 + (False,) * 2)
    return Days(first[0])


def _month_of(dates: Any) -> Any:
    """The step of a month that keeps the dates' place in it, or None if they have no such place."""
    early, late = dates.day.to_numpy() - 1, (dates.days_in_month - dates.day).to_numpy()
    if not late.any():
        return pd.offsets.MonthEnd()
    if np.ptp(early) > 0 and (dates.day_of_week < 5).all() and min(early.max(), late.max()) < 5:
        return pd.offsets.BMonthEnd() if late.max() < 5 else pd.offsets.BMonthBegin()
    return pd.DateOffset(months=1) if np.ptp(early) < 7 else None


def _days(index: Any) -> NDArray[Any]:
    return index.tz_localize(None).fillna(pd.Timestamp(0)).to_numpy().astype("datetime64[D]")


def _localised(dates: Any, zone: Any) -> Any:
    return dates.tz_localize(zone, ambiguous=np.ones(len(dates), bool), nonexistent="shift_forward")


def as_times(index: Any) -> Any:
    """An index as numbers, dates, periods or durations, or None if it holds none of these."""
    if isinstance(index, pd.MultiIndex):
        return None
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index), name=index.name)
    if isinstance(index, (pd.DatetimeIndex, pd.TimedeltaIndex, pd.PeriodIndex)):
        return index
    if index.dtype.kind in "iuf":
        return index if isinstance(index.dtype, np.dtype) else pd.Index(index.tolist(), name=index.name)
    first = index[0]
    if isinstance(first, datetime.date):
        zones = {getattr(time, "tzinfo", None) for time in index}
        return pd.DatetimeIndex(pd.to_datetime(list(index), utc=len(zones) > 1), name=index.name)
    if isinstance(first, datetime.timedelta):
        return pd.TimedeltaIndex(list(index), name=index.name)
    if isinstance(first, str) and all(re.fullmatch(r"[12]\d{3}", str(cell)) for cell in index):
        return index.astype(int)  # years, from the header of a table that was turned round
    if isinstance(first, (str, datetime.time)) and (kind := time_kind(list(map(str, index[:50])))):
        return parse_times(list(map(str, index)), kind).rename(index.name)
    return None


def time_kind(cells: Sequence[str]) -> str | None:
    """Whether most of the cells are a "date", a "clock" reading, or neither."""
    for kind, form in (("date", DATE), ("clock", CLOCK)):
        if 2 * sum(bool(form.fullmatch(cell)) for cell in cells) > len(cells):
            return kind
    return None


def parse_times(cells: Sequence[str], kind: str) -> Any:
    """An index of dates, or of seconds for times of day. What is neither is missing."""
    if kind == "date":
        return _parse_dates(pd.Series(cells, dtype=object))
    seconds = np.array([_parse_clock(cell) for cell in cells])
    jumps = np.diff(seconds)
    forward = 1 if (jumps > 0).sum() >= (jumps < 0).sum() else -1
    seconds[1:] += forward * DAY * np.cumsum(forward * jumps < -DAY / 2)  # past midnight
    return pd.Index(seconds)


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
        return pd.PeriodIndex((parts[0] + parts[3] + "Q" + parts[1] + parts[2]).replace("Q", "NaT"), freq="Q")
    if re.fullmatch(r"\d{4}-w\d\d", first, re.IGNORECASE):
        cells = cells.str.upper() + "-1"
        return reading(format="%G-W%V-%u")
    if re.fullmatch(r"\d{4}-?m\d\d?", first, re.IGNORECASE):
        cells = cells.str.replace("-?[mM]", "-", regex=True)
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
    match = CLOCK.fullmatch(cell.replace(",", "."))
    if match is None:
        return np.nan
    first, second, third = (float(part or 0) for part in match.groups()[:3])
    if match[3] is None and "." in match[2]:  # minutes and seconds
        return 60 * first + second
    hours = first % 12 + 12 * (match[4].lower() == "pm") if match[4] else first
    return 3600 * hours + 60 * second + third
