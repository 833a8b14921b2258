"""A table's columns by name, from text or from a DataFrame, and their values as numbers."""

import io
import re
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, islice, zip_longest
from typing import Any

import numpy as np
import pandas as pd

from linocs_ssm.data.keys import INDEX
from linocs_ssm.data.names import distinct
from linocs_ssm.data.trials import Array
from linocs_ssm.io.cells import (
    ODD_MISSING,
    SUMMARY,
    as_name,
    as_number,
    decimal_mark,
    is_missing,
    is_text,
    is_value,
    is_word,
)
from linocs_ssm.io.grids import Grid, grid_of, lines_named, other_width
from linocs_ssm.io.headers import SAMPLE_CELLS, Layout, find_layout, joined_names
from linocs_ssm.io.request import Request, in_bytes
from linocs_ssm.io.text import csv_lines
from linocs_ssm.io.turning import times_across, upright

# Before 3.1, pandas rounds the last digit of some numbers unless it is told not to.
_EXACT = {"float_precision": "round_trip"} if re.match(r"2\.|3\.0", pd.__version__) else {}
# The usual spellings of cells.MISSING, which pandas finds faster. Among names, NA may be Namibia.
_GAPS = ["", "NA", "NaN", "nan", "N/A", "n/a", "#N/A", "null", "NULL", "None"]


@dataclass
class Table:
    """Columns of numbers or dates are that already. The others are still text."""

    place: str
    frame: Any  # indexed by each row's place in the file
    request: Request
    row: str = "row"  # what the index counts
    decimal: str = "."

    def where(self, row: int, name: str) -> str:
        return f"{self.place}, {self.row} {self.frame.index[row]}, column {name!r}"

    def note(self, text: str) -> None:
        self.request.note(f"{self.place}: {text}")

    @cached_property
    def plain(self) -> set[str]:
        """The columns that hold plain numbers, which can be taken many at a time."""
        return {name for name, kind in self.frame.dtypes.items() if kind.kind in "biuf"}

    def texts(self, name: str, rows: Any = slice(None)) -> list[str]:
        column = self.frame[name].iloc[rows]
        return [str(cell).strip() for cell in column.astype(object).where(column.notna(), "").tolist()]

    @cached_property
    def words(self) -> set[str]:
        """The columns in which most cells, from all along them, are text or dates."""
        found = set()
        for name in self.frame.columns.difference(list(self.plain)):
            present = np.flatnonzero(self.frame[name].notna())
            cells = [
                cell
                for cell in self.texts(name, present[:: len(present) // 200 + 1])
                if not self._is_gap(cell)
            ]
            found |= {name} if sum(map(is_text, cells)) > 0.6 * len(cells) else set()
        return found

    @cached_property
    def typed(self) -> Any:
        """The frame with numbers wherever a column is mostly that. Gaps and strays are missing."""
        columns: dict[str, Any] = {}
        for name, kind in self.frame.dtypes.items():
            if name in self.words and kind.kind == "O" and not isinstance(kind, pd.PeriodDtype):
                columns[name] = [cell or None for cell in self.texts(name)]
            elif name not in self.plain and name not in self.words:
                columns[name] = self.numbers(name, lenient=True)
        frame = self.frame.copy(deep=False)
        for name, column in columns.items():
            frame[name] = column
        return frame

    def _is_gap(self, cell: str) -> bool:
        return is_missing(cell) or cell in self.request.missing

    def numbers(self, name: str, *, lenient: bool = False) -> Array:
        return self.block([name], lenient=lenient)[:, 0]

    def block(self, names: Sequence[str], *, lenient: bool = False) -> Array:
        """Columns as floats, (rows, names). What is no number is refused, or with `lenient` is NaN."""
        values = np.empty((len(self.frame), len(names)))
        plain = np.array([name in self.plain for name in names], bool)
        values[:, plain] = self.frame[list(compress(names, plain))].to_numpy(float, na_value=np.nan)
        for column in np.flatnonzero(~plain).tolist():
            values[:, column] = self._parsed(names[column], lenient)
        for mark in self.request.missing:
            if (code := as_number(mark, ".")) is not None:  # a huge one is seldom typed in full
                values[np.isclose(values, code, rtol=1e-7 if abs(code) < 1e10 else 1e-3, atol=0)] = np.nan
        if lenient:
            values[np.isinf(values)] = np.nan
        if np.isinf(values).any():
            row, column = np.argwhere(np.isinf(values))[0]
            where = self.where(row, names[column])
            raise ValueError(f"{where}: the value is infinity. To treat it as missing, pass missing=inf.")
        return values

    def _parsed(self, name: str, lenient: bool) -> Array:
        codes, cells = pd.factorize(np.array(self.texts(name), object))
        found = [np.nan if cell in self.request.missing else as_number(cell, self.decimal) for cell in cells]
        values = np.array(found, float)
        for code in [] if lenient else np.flatnonzero(np.isnan(values)):
            where, cell = self.where(int(np.argmax(codes == code)), name), cells[code]
            if found[code] is None:
                fault = f"{cell!r} is not a number. Correct it, or pass missing={cell!r} if it marks a gap."
                fault = f"the column holds text, such as {cell!r}." if name in self.words else fault
                raise ValueError(f"{where}: {fault} To do without the column, pass exclude={name!r}.")
            if ODD_MISSING.fullmatch(cell) and cell not in self.request.missing:
                self.request.note(f"{where}: {cell!r} counts as missing, here and further down.")
        return values[codes]


def grid_table(grid: Grid, request: Request) -> Table:
    size, separator = in_bytes(sum(map(len, grid.lines))), grid.separator
    grid = upright(grid, request)
    request.check_width(grid.width, grid.place, size)
    layout = find_layout(grid, request)
    numbers, lines = _body(grid, layout, request)
    labels = (layout.labels + [""] * layout.used)[: layout.used]
    names = distinct(label or str(position) for position, label in enumerate(labels))
    if len(set(named := [label for label in labels if label])) < len(named):
        request.note(f"{grid.place} repeats a column's name, so the repeats are numbered: a, a (2).")
    decimal = request.decimal
    if decimal == "auto":
        count = 2 + min(100, SAMPLE_CELLS // layout.width)
        marks = ("", ".", '"' if grid.separator == "," else ",")
        some = [line for mark in marks for line in islice((line for line in lines if mark in line), count)]
        columns = zip(names, zip_longest(*map(grid.cells, some), fillvalue=""), strict=False)
        decimal = decimal_mark(
            (own for name, own in columns if name not in request.exclude), separator, grid.place
        )
    frame = pd.read_csv(
        io.BytesIO("\n".join(lines).encode(errors="replace") + b"\n"),
        sep=r"\s+" if grid.separator == " " else grid.separator,
        header=None,
        names=range(layout.width),
        index_col=False,
        decimal=decimal,
        # One column keeps its NA as text, so that a row of them differs from an empty row.
        na_values={n: [""] for n in range(layout.width)} | dict.fromkeys(layout.valued[1:], _GAPS),
        keep_default_na=False,
        skipinitialspace=True,
        skip_blank_lines=False,
        low_memory=False,
        **_EXACT,
    )
    frame = frame.iloc[:, : layout.used].set_axis(names, axis=1).set_axis(numbers)
    blank = [
        n for n, label in zip(names, labels, strict=True) if label in ("", INDEX) and frame[n].isna().all()
    ]
    row = "the file's column" if grid.is_turned else "line"
    return _without_summary(Table(grid.place, frame.drop(columns=blank), request, row, decimal))


def _body(grid: Grid, layout: Layout, request: Request) -> tuple[list[int], list[str]]:
    """The lines of data, each with the usual number of cells. pandas would pad a short one in silence."""
    start, stop, width = bisect_left(grid.numbers, layout.first), len(grid.lines), layout.width
    footer = []
    for number, line in zip(reversed(grid.numbers[start + 1 :]), reversed(grid.lines), strict=False):
        cells = grid.cells(line)
        if any(cells) and (layout.used == 1 or any(cells[1:]) or not is_word(cells[0])):
            break
        footer += [number] * any(cells)
        stop -= 1
    if footer:
        request.note(f"{grid.place}: skipped as a footnote: {lines_named(footer[::-1])}.")
    # A comment or a blank line may have been a time step, which the rows around it would then skip.
    between = (
        set(range(grid.numbers[start], grid.numbers[stop - 1])).difference(grid.numbers) if width == 1 else ()
    )
    inside = [number for number, _ in grid.comments if grid.numbers[start] < number < grid.numbers[stop - 1]]
    if skipped := sorted({*between, *inside}):
        request.note(f"{grid.place}: skipped among the rows, as blank or a comment: {lines_named(skipped)}.")
    numbers, lines = [], []
    plain = layout.used == width and grid.separator != " "
    for number, line in zip(grid.numbers[start:stop], grid.lines[start:stop], strict=True):
        if not (plain and line.count(grid.separator) == width - 1 and '"' not in line):
            cells = grid.cells(line)
            if not any(cells) and len(cells) < layout.least:
                continue
            if len(cells) < layout.least or any(cells[layout.used :]):
                raise other_width(grid, (number, cells), width)
            if len(cells) != width:  # trailing separators
                quoted = ('"' + cell.replace('"', '""') + '"' for cell in (cells + [""] * width)[:width])
                line = grid.separator.join(quoted)
        numbers.append(number)
        lines.append(line)
    return numbers, lines


def frame_table(frame: Any, place: str, request: Request) -> Table:
    """A DataFrame that a library read, with its index among its columns."""
    frame = frame.to_frame() if frame.ndim == 1 else frame
    if frame.empty:
        raise ValueError(f"{place} holds no rows of numbers. It needs one row a time step.")
    levels = [["", *map(str, frame.columns.get_level_values(n))] for n in range(frame.columns.nlevels)]
    names, keys = joined_names(levels)[1:], [name and as_name(str(name)) for name in frame.index.names]
    if len(keys) > 1 and not any(keys):
        keys = ["trial"] + [f"trial level {n}" for n in range(1, len(keys) - 1)] + ["time"]
    if keys == [None] and frame.index.equals(pd.RangeIndex(len(frame))):
        keys = []
    else:
        frame = pd.concat([frame.index.to_frame(index=False), frame.reset_index(drop=True)], axis=1)
    keys = [key or (INDEX if n == len(keys) - 1 else "trial") for n, key in enumerate(keys)]
    table = Table(place, frame.set_axis(distinct(keys + names), axis=1).reset_index(drop=True), request)
    first = [str(cell) for cell in table.frame.iloc[0, :200]]
    if request.transpose or (request.time is not None and times_across(keys + names, first)):
        rows = zip(*([name, *table.texts(name)] for name in table.frame), strict=True)
        return grid_table(grid_of(place, csv_lines(rows), ","), request)
    request.check_width(len(names), place, f"{len(frame):,} rows")
    return _without_summary(table)


def _without_summary(table: Table) -> Table:
    """Without closing rows of totals: those that say so, and one that is the sum of the rows above it."""
    while len(table.frame) > 3:
        last = table.frame.iloc[-1]
        words = {name: cell.strip() for name, cell in last.items() if isinstance(cell, str)}
        said = [
            cell
            for name, cell in words.items()
            if SUMMARY.fullmatch(cell)
            and sum(map(cell.__eq__, table.texts(name))) == 1
            and (name == last.index[0] or name not in table.words or cell.isalpha())
        ]
        if not (said or last.isna().all() or _ends_in_sums(table)):
            break
        if last.notna().any():
            why = f"says {said[0]!r}" if said else "is the sum of the others"
            table.note(f"{table.row} {last.name} {why}, so it is left out as a row of totals.")
        elif table.row == "row":
            break
        table = replace(table, frame=table.frame.iloc[:-1])
    return table


def _ends_in_sums(table: Table) -> bool:
    agreeing = 0
    for name in table.frame:
        last = table.texts(name, [-1])[0]
        if not is_value(last):
            continue
        if name in table.words:  # the row has a date
            return False
        values = table.numbers(name, lenient=True)
        above = np.nan_to_num(values[:-1])
        slack = 1e-4 * abs(above).sum() / np.sqrt(len(above)) + 1e-3 * abs(above.sum())  # for rounding
        if not abs(values[-1] - above.sum()) <= slack:
            return False
        agreeing += int(np.count_nonzero(above) > 2)
    return agreeing > 1 or (agreeing == 1 and len(table.frame) > 30)
