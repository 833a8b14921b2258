"""Find the header and the body in a grid of cells."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from linocs_ssm.data.trials import Array, distinct
from linocs_ssm.io.cells import as_name, as_numbers, is_missing, is_value, is_word
from linocs_ssm.io.grids import SAMPLE_LINES, Grid, Row, sampled

INDEX = "Unnamed: 0"  # what pandas calls a first column that has no name
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-–%°1]?|°[CF]|a\.?u\.?|deg|rad|sec|min|[kcmµμun]?(?:V|A|s|m|g|Hz|Pa|N)(?:/\w+)?"
)


@dataclass
class Table:
    """Columns by name. Those of a text file or a sheet are still text, and those of an array are numbers."""

    place: str
    columns: dict[str, Any]
    lines: Sequence[int] | None = None  # each row's line in the file
    decimal: str = "."  # at first, the mark that is usual with the table's separator

    def where(self, row: int, name: str) -> str:
        at = f"row {row}" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.place}, {at}, column {name!r}"

    def is_text(self, name: str) -> bool:
        return not isinstance(self.columns[name], np.ndarray)

    def numbers(self, name: str) -> Array:
        column = self.columns[name]

        def stray(row: int) -> ValueError:
            if 2 * sum(map(is_word, column)) > sum(not is_missing(cell) for cell in column):
                fault = f"the column holds text, such as {column[row]!r}."
            else:
                fault = f"{column[row]!r} is not a number. Correct it, or empty the cell to mark it missing."
            return ValueError(f"{self.where(row, name)}: {fault} To do without it, pass exclude={name!r}.")

        values = as_numbers(column, self.decimal, stray) if self.is_text(name) else column.astype(float)
        if np.isinf(values).any():
            where = self.where(int(np.isinf(values).argmax()), name)
            raise ValueError(f"{where}: the value is infinity. Replace it with NaN to treat it as missing.")
        return values


def grid_table(grid: Grid, header: int | str | None, notes: list[str]) -> Table:
    """`header` is the line of the names, None if there is none, or "auto"."""
    with_values = list(islice((row for row in grid.rows if any(map(is_value, row[1]))), SAMPLE_LINES))
    if not with_values:
        raise ValueError(f"{grid.place} holds no rows of numbers. It needs one row a time step.")
    filled = [row for row in grid.rows[: with_values[-1][0] + 1] if any(row[1])]
    sample = [cells for _, cells in sampled(with_values)]
    width = Counter(map(len, sample)).most_common(1)[0][0]
    if header == "auto":
        names, first = _find_header(grid, filled, [cells for cells in sample if len(cells) == width])
    elif header is None:
        names, first = None, next(n for n, cells in filled if len(cells) >= width)
    else:
        names = next((row for row in grid.rows + grid.comments if row[0] == header), None)
        below = (row for row in grid.rows if row[0] > int(header))
        first = next(
            (n for n, cells in below if any(cells) and not all(map(is_word, filter(None, cells)))), 0
        )
        if names is None or not first:
            raise ValueError(f"{grid.place} has no names with rows below them on line {header}.")
    if skipped := [row[0] for row in filled if row[0] < first and row is not names]:
        notes.append(f"{grid.place}: skipped as a title or units: {lines_named(skipped)}.")
    if names is None:
        notes.append(f"{grid.place} has no header: line {first} is data, and columns are named from 0 up.")
    elif any(map(is_value, names[1])) or names in grid.comments:
        notes.append(f"{grid.place}: line {names[0]} is the header. If it is not, pass header=None.")

    body = [row for row in grid.rows if row[0] >= first]
    while not any(body[-1][1]):
        body.pop()
    labels = [as_name(cell) for cell in names[1]] if names else []
    used = max(_used(labels), max(_used(cells) for cells in sample if len(cells) == width))
    if names and _used(labels) == len(labels) == used - 1 and _counts_rows(sample):
        labels.insert(0, "")  # R gives its row numbers no name
    elif names and not (len(labels) >= used and width >= _used(labels)):
        raise _mismatch(grid, names, width)
    if labels[:1] == [""]:
        labels[0] = INDEX
    used = max(used, min(width, len(labels) if names else width))
    for row in body:
        if any(row[1]) and not (len(row[1]) >= min(used, width - 1) and _fits(row[1], used, width, labels)):
            raise _mismatch(grid, row, width)
    body = [(number, cells) for number, cells in body if any(cells) or len(cells) >= width]
    columns = zip(*((cells + [""] * used)[:used] for _, cells in body), strict=True)
    pairs = [
        (label or str(position), column)
        for position, (label, column) in enumerate(zip((labels + [""] * used)[:used], columns, strict=True))
        if any(column) or label not in ("", INDEX)
    ]
    if len({label for label, _ in pairs}) < len(pairs):
        notes.append(f"{grid.place} repeats a column's name, so the repeats are numbered: a, a (2).")
    named = dict(zip(distinct(label for label, _ in pairs), (column for _, column in pairs), strict=True))
    return Table(grid.place, named, [number for number, _ in body], "," if grid.separator == ";" else ".")


def lines_named(numbers: Sequence[int], most: int = 5) -> str:
    rest = f" and {len(numbers) - most} more" if len(numbers) > most else ""
    return f"line{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:most]))}{rest}"


def _find_header(grid: Grid, rows: list[Row], sample: list[list[str]]) -> tuple[Row | None, int]:
    """The row of names, if there is one, and the first line of data."""
    width = len(sample[0])
    columns = list(zip(*sample, strict=True))
    valued = [i for i, column in enumerate(columns) if sum(map(is_value, column)) > sum(map(is_word, column))]
    above: list[Row] = []
    start = 0
    for index, row in enumerate(rows):
        cells = [row[1][i] for i in valued if i < len(row[1])]
        words, values = sum(map(is_word, cells)), sum(map(is_value, cells))
        # time,450,500 is a header. Below another header, one word among numbers is a stray in the data.
        first_named = words == 1 and is_word(row[1][0]) and not _covers(above, valued)
        if words > values or (words == values > 0 and not _covers(above, valued)) or first_named:
            above.append(row)
            start = index + 1
        elif len(row[1]) >= width - 1 and 2 * values > len(valued):
            break
        elif len(row[1]) < width - 1 and not _covers(above, valued):
            start = index + 1
    if start >= len(rows):
        raise ValueError(f"{grid.place} holds no rows of numbers below line {rows[-1][0]}.")
    first = rows[start]
    if wide := [row for row in above if sum(map(bool, row[1])) >= min(2, len(valued))]:
        best = max(reversed(wide), key=lambda row: _likeness_to_names(row[1][:width], width))
        return best, next((n for n, cells in above if n > best[0] and any(map(is_value, cells))), first[0])
    if above and above[-1][0] == first[0] - 1 and width == 2:
        if len(above[-1][1]) == 1 and all(re.fullmatch(r"-?\d+", c) for cells in sample for c in cells):
            raise _mismatch(grid, above[-1], width)
        if above[-1][1][0] == "":  # as pandas writes a series with its index
            return above[-1], first[0]
    if start + 1 < len(rows) and _numbers_columns(first[1], sample):
        return first, rows[start + 1][0]
    comment = next((row for row in reversed(grid.comments) if row[0] < first[0]), None)
    return (comment if comment and len(comment[1]) == width else None), first[0]


def _likeness_to_names(cells: list[str], width: int) -> tuple[int, ...]:
    """Names fill the row, are words, are not all units, and differ from each other."""
    full = sum(map(bool, cells)) >= width - 1
    return full, -sum(map(is_value, cells)), not all(map(_UNIT.fullmatch, cells)), len(set(cells) - {""})


def _covers(rows: list[Row], columns: list[int]) -> bool:
    """Whether one of the rows has a word for each of the columns."""
    return any(all(i < len(cells) and is_word(cells[i]) for i in columns) for _, cells in rows)


def _numbers_columns(cells: list[str], sample: list[list[str]]) -> bool:
    """Whether a row reads 0,1,2 or 1,2,3, as the header of a table whose columns have no names."""
    labels = cells[1:] if cells[0] == "" else cells
    counts = any(labels == [str(start + i) for i in range(len(labels))] for start in (0, 1))
    whole = all(cell.isdigit() for row in sample for cell in row)
    return counts and (len(labels) > 3 or cells[0] == "" or (len(labels) > 1 and not whole))


def _counts_rows(sample: list[list[str]]) -> bool:
    firsts = [cells[0] for cells in sample]
    return all(map(str.isdecimal, firsts)) and bool((np.diff([int(cell) for cell in firsts]) == 1).all())


def _used(cells: list[str]) -> int:
    """The number of cells, less the empty ones at the end."""
    return next((len(cells) - i for i, cell in enumerate(reversed(cells)) if cell), 0)


def _fits(cells: list[str], used: int, width: int, labels: list[str]) -> bool:
    """A row may lack or add trailing separators, but neither a named cell nor a value."""
    return len(cells) >= (_used(labels) or width - (used < width)) and not any(cells[used:])


def _mismatch(grid: Grid, row: Row, width: int) -> ValueError:
    hint = " If its commas mark decimals, pass decimal=','." if grid.separator == "," and width == 2 else ""
    return ValueError(
        f"{grid.place}, line {row[0]} has {len(row[1])} cell{'s' * (len(row[1]) > 1)}, but the rows of data "
        f"have {width}. Mend the line, or put # before it.{hint}"
    )
