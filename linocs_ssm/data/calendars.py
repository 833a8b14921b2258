"""Count time in the unit in which a recording's steps are even: seconds, days, working days or months."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

DAY = 86400.0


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
