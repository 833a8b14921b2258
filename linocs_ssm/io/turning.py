"""Turn round a table that has a channel to a row."""

import re
from itertools import islice, pairwise

import numpy as np
import pandas as pd

from linocs_ssm.data.dates import DATE, YEARS, as_times
from linocs_ssm.data.names import PERHAPS_TIME, TIME, is_called
from linocs_ssm.io.cells import SUMMARY, as_number, is_value, is_word
from linocs_ssm.io.grids import SAMPLE_LINES, Grid, lines_named, other_width
from linocs_ssm.io.request import Request
from linocs_ssm.io.text import csv_lines

MOST_LABELS = 20  # columns before the first time
# Years as R, the FAO and the World Bank write them, and times such as t0, day 3 or 12h.
_TIME = re.compile(
    r"(?:[XYF]|YR)?(\d{4})(?:\.0| \[YR\d{4}\])?|(?:t|[Tt]ime|[Dd]ay)[ _]?(\d+)|(\d+) ?(?:h|min)"
)


def upright(grid: Grid, request: Request) -> Grid:
    """The table with time down its rows: turned round if the caller says so, or its top row holds times."""
    top, span = _top_row(grid) if request.time is not None and request.header is not None else (0, None)
    if not (span or request.transpose):
        return grid
    why = ", and times across the top" * bool(span)
    request.note(f"{grid.place} has a channel to a row{why}, so it is turned round.")
    rows = {number: cells for number, cells in grid.rows() if any(cells)}
    kept = {
        number: cells
        for number, cells in rows.items()
        if number >= top and (grid.width == 1 or any(cells[1:]) or (cells[1:] and is_value(cells[0])))
    }
    if span:
        kept = {
            number: cells
            for number, cells in kept.items()
            if number == top or any(map(is_value, cells[span.start :]))
        }
    if len(kept) > 2 and SUMMARY.fullmatch(kept[max(kept)][0]):
        del kept[max(kept)]
    if skipped := sorted(set(rows) - set(kept)):
        request.note(
            f"{grid.place}: skipped as a title, a total or a row without values: {lines_named(skipped)}."
        )
    for number, cells in kept.items():
        if len(cells) < grid.width - 1 or any(cells[grid.width :]):
            raise other_width(grid, (number, cells), grid.width)
    columns = list(zip(*((*cells, "")[: grid.width] for cells in kept.values()), strict=True))
    places = list(range(len(columns)))
    if span:
        beside = range(span.start) or range(span.stop, len(columns))
        labels = [place for place in beside if any(map(is_word, columns[place][1:]))] or [
            *range(span.start)[:1]
        ]
        if not labels:
            columns, labels = [*columns, ("", *(f"row {n}" for n in range(len(kept) - 1)))], [len(columns)]
        if others := [
            own[0]
            for place, own in enumerate(columns)
            if place not in span and place not in labels and own[0]
        ]:
            request.note(f"{grid.place}: these columns are no times, and are left out: {', '.join(others)}.")
        places = [*labels, *span]
        columns = [
            (_plain(own[0]) if place in span else "time", *own[1:]) for place, own in enumerate(columns)
        ]
    lines = csv_lines(columns[place] for place in places)
    numbers = [min(place + 1, span.start) if span and place not in span else place + 1 for place in places]
    return Grid(grid.place, numbers, lines, is_turned=True)


def _top_row(grid: Grid) -> tuple[int, range | None]:
    """The line that holds the times, and their columns."""
    full = ((number, cells) for number, cells in grid.rows() if 2 * sum(map(bool, cells)) > grid.width)
    for (number, cells), (_, below) in pairwise(islice(full, 6)):
        if span := times_across(cells, below):
            return number, span
        if any(map(is_value, cells[:50])):
            break
    return 0, None


def times_across(cells: list[str], below: list[str]) -> range | None:
    """The columns in which a row has dates, years or evenly rising numbers, if it does."""
    start = next((place for place, cell in enumerate(cells[:MOST_LABELS]) if is_value(_plain(cell))), None)
    if start is None or any(DATE.fullmatch(cell) for cell in below[: start + 1]):
        return None
    stop = next(place for place in range(len(cells), start, -1) if is_value(_plain(cells[place - 1])))
    times = [_plain(cell) for cell in cells[start:stop][:SAMPLE_LINES]]
    if len(times) < 4 or len(cells) - stop > MOST_LABELS:
        return None
    if all(DATE.fullmatch(cell) for cell in times):
        dates = as_times(pd.Index(times))
        ordered = dates is not None and (dates.is_monotonic_increasing or dates.is_monotonic_decreasing)
        return range(start, stop) if ordered and dates.is_unique else None
    steps = np.diff(np.array([as_number(cell.replace(",", "."), ".") for cell in times], float))
    if not ((steps > 0).all() or (steps < 0).all()):
        return None
    even = np.allclose(steps, steps[0], rtol=0.01, atol=0)
    years = all(cell.isdecimal() and int(cell) in YEARS for cell in times)
    days = all(re.fullmatch(r"(?:19|20)\d\d[01]\d[0-3]\d", cell) for cell in times)
    if any(map(is_word, below[:start])):  # the rows have names
        found = years or days or (even and len(times) > 9)
    else:  # wavelengths or electrode numbers rise too
        found = (
            years
            and even
            and any(cells[: start or 1])
            and abs(steps[0]) == 1
            and not is_called(cells[0], TIME, PERHAPS_TIME)
        )
    return range(start, stop) if found else None


def _plain(cell: str) -> str:
    return match[match.lastindex or 0] if (match := _TIME.fullmatch(cell)) else cell
