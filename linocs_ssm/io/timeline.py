"""Tell a table's time, date and row-number columns from its channels."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.io.cells import CLOCK, DATE, is_missing
from linocs_ssm.io.tables import Table

UNEVEN = 0.05  # of the usual step
DAY = 86400.0

_UNIT = r"(?:[ _.]*[(\[].*[)\]]|[ _.]+(?:in[ _])?(?:[mµun]?s|secs?|seconds|min|minutes|h|hours|days|utc))?"
_TIME = re.compile(
    rf"(?:(?:elapsed|unix)[ _]?)?(?:times?|time[ _]?stamps?|date(?:[ _]?time)?|year){_UNIT}|unnamed: 0"
)
# These are also the names of channels, so they count only if they rise.
_PERHAPS = re.compile(
    rf"(?:t|ts|seconds?|secs?|ms|minutes?|hours?|days?|weeks?|months?|elapsed|zeit|datum|jahr|temps){_UNIT}"
    r"|(?:frame|sample|(?:time[ _]?)?step|time[ _]?point|index|row)s?(?:[ _]?(?:no\.?|number|index|id))?"
    r"|#"
)
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_CALENDAR = ("year", "month", "day", *_SECONDS)


def time_columns(table: Table, names: Sequence[str], trials: Sequence[Array]) -> list[str]:
    """Those of `names` that tell the time, the best axis first. `trials` holds each trial's rows."""
    ranks = {}
    calendar = any(name.lower() in ("year", "date") for name in names)
    for name in names:
        label = name.lower()
        if _kind(table, name) or _TIME.fullmatch(label) or (calendar and label in _CALENDAR):
            ranks[name] = 0
            continue
        # The first rows rule out nearly every channel, at no cost.
        head = replace(table, columns={name: table.columns[name][:20]})
        try:
            if not (np.diff(head.numbers(name)[trials[0][trials[0] < 20]]) > 0).all():
                continue
            values = table.numbers(name)
        except ValueError:  # reported if the column turns out to be a channel
            continue
        steps = np.concatenate([np.diff(values[rows]) for rows in trials])
        if not (len(steps) and (steps > 0).all()):
            continue
        counts = len(steps) > 1 and (steps == 1).all()
        even = np.mean(abs(steps / np.median(steps) - 1) < UNEVEN) > 0.9
        ramp = len(steps) > 3 and name == next(iter(table.columns)) and even
        if _PERHAPS.fullmatch(label) or (len(table.columns) > 1 and (counts or ramp)):
            ranks[name] = 2 if counts else 1
    return sorted(ranks, key=ranks.__getitem__)


def time_axis(table: Table, names: Sequence[str], trials: Sequence[Array]) -> tuple[str, Array]:
    """The name and values of the best of the time columns. Dates and times of day count in seconds."""
    axes = {name: _times(table, name) for name in names}
    kinds = {_kind(table, name): name for name in names}
    parts = {name.lower(): axis for name, axis in axes.items() if name.lower() in _CALENDAR}
    if "date" not in kinds and {"year", "month"} <= set(parts):
        kinds["date"] = next(name for name in names if name.lower() == "year")
        months = (12 * (parts["year"] - 1970) + parts["month"] - 1).astype(int).astype("datetime64[M]")
        axes[kinds["date"]] = months.astype("datetime64[s]").astype(float) + DAY * (parts.get("day", 1) - 1)
    if "date" in kinds:
        dates = axes.pop(kinds["date"])
        if "clock" in kinds:
            dates = dates + axes.pop(kinds["clock"]) % DAY * (dates % DAY == 0)
        elif not (dates % DAY).any():
            dates = dates + sum(parts.get(unit, 0) * seconds for unit, seconds in _SECONDS.items())
        axes = {kinds["date"]: dates} | axes
    steps = {name: np.concatenate([np.diff(axis[rows]) for rows in trials]) for name, axis in axes.items()}
    name = min(axes, key=lambda name: (not (steps[name] > 0).all(), not (steps[name] >= 0).all()))
    if not ((steps[name] >= 0).all() or (steps[name] <= 0).all()):
        row = np.concatenate([rows[1:] for rows in trials])[np.argmax(steps[name] < 0)]
        raise ValueError(
            f"{table.where(row, name)}: time runs backwards. Sort the rows, or name the column that tells "
            "trials apart with trials=NAME. If this column is a channel, pass time=None."
        )
    if len(steps[name]) and np.median(steps[name]) == 0:
        raise ValueError(
            f"{table.place}: most rows repeat the time in column {name!r}. Give each time step one row and "
            f"each channel one column. If the times are only coarse, pass exclude={name!r}."
        )
    return name, axes[name]


def usual_step(times: Sequence[Array], place: str) -> float | None:
    """The median step, with a warning if the steps are uneven."""
    steps = np.concatenate([np.diff(own) for own in times])
    if not len(steps):
        return None
    usual = float(np.median(steps))
    slack = 0.11 if 28 * DAY <= usual <= 31 * DAY else UNEVEN  # months differ in length
    if (odd := abs(steps - usual) > slack * usual).any():
        warnings.warn(
            f"{place}: the time steps are uneven: {odd.sum()} of {len(steps)} differ from the usual "
            f"{usual:.4g}, and they run from {steps.min():.4g} to {steps.max():.4g}. Each row still counts "
            "as one step. Resample the table, or add rows of NaN where samples are missing.",
            stacklevel=4,
        )
    return usual


def _kind(table: Table, name: str) -> str | None:
    cells = [cell for cell in table.columns[name][:50] if not is_missing(cell)] if table.is_text(name) else []
    forms = {"date": DATE, "clock": CLOCK}
    return next(
        (k for k, form in forms.items() if 2 * sum(map(bool, map(form.fullmatch, cells))) > len(cells)), None
    )


def _times(table: Table, name: str) -> Array:
    kind, column = _kind(table, name), table.columns[name]
    if kind == "date":
        times = _dates(column)
    elif kind == "clock":
        times = np.array([_clock(cell) for cell in column])
        times[1:] += DAY * np.cumsum(np.diff(times) < -DAY / 2)  # past midnight
    else:
        times = table.numbers(name)
    if np.isnan(times).any():
        row = int(np.isnan(times).argmax())
        raise ValueError(
            f"{table.where(row, name)}: {str(column[row])!r} is not a time like the others. Correct it, "
            f"or put # before the line. To do without the column, pass exclude={name!r}."
        )
    return times


def _dates(column: Sequence[str]) -> Array:
    """Seconds since 1970. 01/02/2024 is read in the way that makes the column's steps most even."""
    import pandas as pd

    def reading(**how: object) -> Array:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            stamps = pd.to_datetime(pd.Series(column), errors="coerce", utc=True, **how)
        return (stamps - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy()

    if not np.isnan(times := reading(format="ISO8601")).any():
        return times
    readings = [reading(format="mixed", dayfirst=dayfirst) for dayfirst in (False, True)]
    return min(readings, key=lambda times: np.nansum(abs(np.diff(times, 2))))


def _clock(cell: str) -> float:
    match = CLOCK.fullmatch(cell.replace(",", "."))
    if match is None:
        return np.nan
    first, second, third = (float(part or 0) for part in match.groups()[:3])
    if match[3] is None and "." in match[2]:  # minutes and seconds
        return 60 * first + second
    hours = first % 12 + 12 * (match[4].lower() == "pm") if match[4] else first
    return 3600 * hours + 60 * second + third
