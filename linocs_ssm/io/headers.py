"""Find a table's names, and the line on which its data begin."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from linocs_ssm.data.keys import INDEX
from linocs_ssm.data.names import REMARKS, TIME, is_called
from linocs_ssm.io.cells import as_name, is_value, is_word
from linocs_ssm.io.grids import SAMPLE_LINES, Grid, Row, lines_named, other_width, sampled
from linocs_ssm.io.request import Request

SAMPLE_CELLS = 20_000
_UNIT = re.compile(
    r"[(\[].*[)\]]|[–%°1]?|-+|°[CF]|a\.?u\.?|deg|rad|sec|min|[kcmµμun]?(?:V|A|s|m|g|Hz|Pa|N)(?:/\w+)?"
)


@dataclass
class Layout:
    labels: list[str]  # empty if there is no header
    first: int  # the first line of data
    width: int  # the usual number of cells in a row
    used: int  # less trailing separators
    least: int  # less closing remarks, which a row may lack
    valued: list[int]  # the columns that hold values, more than words


def find_layout(grid: Grid, request: Request) -> Layout:
    head, with_values = [], []
    for row in grid.rows():
        head.append(row)
        with_values += [row[1]] * any(map(is_value, row[1]))
        if len(with_values) >= min(SAMPLE_LINES, 10 + SAMPLE_CELLS // grid.width):
            break
    if not with_values:
        raise ValueError(f"{grid.place} holds no rows of numbers. It needs one row a time step.")
    filled = [row for row in head if any(row[1])]
    width = Counter(map(len, sampled(with_values))).most_common(1)[0][0]
    sample = [cells for cells in sampled(with_values) if len(cells) == width]
    columns = enumerate(zip(*sample, strict=True))
    valued = [i for i, column in columns if sum(map(is_value, column)) > sum(map(is_word, column))]
    if request.header == "auto":
        headers, first = _find_headers(grid, filled, sample, valued)
    elif request.header is None:
        headers, first = [], next(n for n, cells in filled if len(cells) >= width)
    else:
        headers, first = _given_header(grid, int(request.header))
    lines = [number for number, _ in headers]
    if (skipped := [n for n, _ in filled if n < first and n not in lines]) and not grid.is_turned:
        request.note(f"{grid.place}: skipped as a title or units: {lines_named(skipped)}.")
    used = max(map(n_used, sample))
    if not headers:
        request.note(f"{grid.place} has no header: line {first} is data, and columns are named from 0 up.")
        used = width if any(n_used(cells) >= width for cells in with_values) else used
        return Layout([], first, width, used, used, valued)
    if len(headers) > 1:
        request.note(f"{grid.place}: the names are joined from {lines_named(lines)}.")
    elif any(map(is_value, headers[0][1])) or headers[0] in grid.comments:
        request.note(f"{grid.place}: line {lines[0]} is the header. If it is not, pass header=None.")
    labels = joined_names([cells for _, cells in headers])
    if n_used(labels) == width + 1 and is_called(labels[width], REMARKS):
        return Layout([labels[0] or INDEX, *labels[1:]], first, width + 1, width + 1, width, valued)
    if n_used(labels) == len(labels) == used - 1 and _names_rows(sample):
        labels.insert(0, "")  # R gives its row names no name
    elif len(labels) < used or width < n_used(labels):
        raise other_width(grid, headers[-1], width)
    labels[0] = labels[0] or INDEX
    least = n_used(labels) - is_called(labels[n_used(labels) - 1], REMARKS)
    return Layout(labels, first, width, max(used, min(width, len(labels))), least, valued)


def joined_names(rows: Sequence[Sequence[str]]) -> list[str]:
    """One name a column, from those rows of a header that tell columns apart."""
    if len(rows) == 1:
        return [as_name(cell) for cell in rows[0]]
    width = max(map(len, rows))
    padded = [[*map(as_name, row), *[""] * (width - len(row))] for row in rows]
    corner = [row[0] for row in padded if row[0] and not any(row[1:])]  # as pandas names an index
    levels = [row for row in padded if any(row[1:])]
    levels[:-1] = map(_unmerged, levels[:-1])
    telling = [row for row in levels if len(set(row[1:])) > 1] or levels[-1:]
    names = ["_".join(dict.fromkeys(filter(None, parts))) for parts in zip(*telling, strict=True)]
    if corner or padded[0][0] == "scorer":  # DeepLabCut's first column counts frames
        names[0] = corner[0] if corner else "frame"
    return names


def _unmerged(cells: list[str]) -> list[str]:
    """A name that spans several columns stands in the first of them only."""
    names = list(cells)
    for place in range(2, len(names)):
        names[place] = names[place] or names[place - 1]
    return names


def n_used(cells: Sequence[str]) -> int:
    """The number of cells, less the empty ones at the end."""
    return next((len(cells) - i for i, cell in enumerate(reversed(cells)) if cell), 0)


def _given_header(grid: Grid, line: int) -> tuple[list[Row], int]:
    names = [row for row in grid.comments if row[0] == line]
    for number, cells in grid.rows():
        if number == line:
            names = [(number, cells)]
        elif number > line and names and any(cells) and not all(map(is_word, filter(None, cells))):
            return names, number
    raise ValueError(f"{grid.place} has no names with rows below them on line {line}.")


def _find_headers(
    grid: Grid, rows: list[Row], sample: list[list[str]], valued: list[int]
) -> tuple[list[Row], int]:
    """The rows of names, if there are any, and the first line of data."""
    width = len(sample[0])
    above: list[Row] = []
    start = 0
    for index, row in enumerate(rows):
        cells = [row[1][i] for i in valued if i < len(row[1])]
        words, values = sum(map(is_word, cells)), sum(map(is_value, cells))
        # time,450,500 is a header. Below another header, one word among numbers is a stray in the data.
        named = _covers(above, valued)
        first_named = words == 1 and is_word(row[1][0])
        if not named:
            is_header = words >= max(values, 1) or first_named
        else:
            is_header = words > values and (words > 1 or len(valued) == 1 or not any(row[1][1:]))
            is_header |= not values and any(row[1]) and all(map(_UNIT.fullmatch, row[1]))
        if is_header or (above and _numbers_level(above[-1][1], row[1], sample)):
            above.append(row)
            start = index + 1
        elif len(row[1]) >= width - 1 and (2 * values > len(valued) or (named and values)):
            break
        elif len(row[1]) < width - 1 and not named:
            start = index + 1
    if start >= len(rows):
        raise ValueError(f"{grid.place} holds no rows of numbers below line {rows[-1][0]}.")
    first = rows[start]
    if wide := [row for row in above if sum(map(bool, row[1])) >= min(2, len(valued))]:
        best = max(reversed(wide), key=lambda row: _likeness_to_names(row[1][:width], width))
        if len(levels := _levels(above, best, width)) > 1:
            return levels, first[0]
        return [best], next((n for n, cells in above if n > best[0] and any(map(is_value, cells))), first[0])
    if above and above[-1][0] == first[0] - 1 and width == 2:
        if len(above[-1][1]) == 1 and all(re.fullmatch(r"-?\d+", c) for cells in sample for c in cells):
            raise other_width(grid, above[-1], width)
        if above[-1][1][0] == "":  # as pandas writes a series with its index
            return [above[-1]], first[0]
    if start + 1 < len(rows) and _numbers_columns(first[1], sample):
        return [first], rows[start + 1][0]
    comment = next((row for row in reversed(grid.comments) if row[0] < first[0]), None)
    return [comment] if comment and len(comment[1]) == width and "=" not in comment[1] else [], first[0]


def _levels(above: list[Row], best: Row, width: int) -> list[Row]:
    """The rows of a header in which no single row tells all columns apart."""
    names = best[1][: n_used(best[1])][1:]
    if len(set(names)) == len(names) and all(names) and n_used(best[1]) >= width - 1 + (width < 4):
        return [best]
    levels = [
        (number, cells)
        for number, cells in above
        if len(cells) >= width - 1
        and (sum(map(bool, cells)) > 1 or number > best[0] or not cells[0])
        and (cells is best[1] or not any(cells[1:]) or not all(map(_UNIT.fullmatch, cells[1:])))
    ]
    if len(levels) < 2 or len(set(joined_names([cells for _, cells in levels])[1:]) - {""}) <= len(
        set(names) - {""}
    ):
        return [best]
    return levels


def _numbers_level(upper: list[str], cells: list[str], sample: list[list[str]]) -> bool:
    """Whether a row such as ,1,2,1,2 numbers the columns that share a name in the row above it."""
    if len(upper) != len(cells) or is_value(cells[0]) or not all(is_value(row[0]) for row in sample):
        return False
    upper = _unmerged(upper)
    pairs = set(zip(upper[1:], cells[1:], strict=True))
    return all(map(str.isdecimal, cells[1:])) and len(set(upper[1:])) < len(pairs) == len(cells) - 1


def _likeness_to_names(cells: list[str], width: int) -> tuple[int, ...]:
    """Names fill the row, are words, are not all units, and differ from each other, and may name the time."""
    full = sum(map(bool, cells)) >= width - 1
    units, different = all(map(_UNIT.fullmatch, cells)), len(set(cells) - {""})
    return full, -sum(map(is_value, cells)), not units, different, is_called(cells[0], TIME)


def _covers(rows: list[Row], columns: list[int]) -> bool:
    """Whether one of the rows has a word for each of the columns, but for an index that has no name."""
    return any(
        all(
            i < len(cells) and (is_word(cells[i]) or (i == 0 < len(columns) - 1 and not cells[0]))
            for i in columns
        )
        for _, cells in rows
    )


def _numbers_columns(cells: list[str], sample: list[list[str]]) -> bool:
    """Whether a row reads 0,1,2 or 1,2,3, as the header of a table whose columns have no names."""
    labels = cells[1:] if cells[0] == "" else cells
    counts = any(labels == [str(start + i) for i in range(len(labels))] for start in (0, 1))
    whole = all(cell.isdigit() for row in sample for cell in row)
    return counts and (len(labels) > 3 or cells[0] == "" or (len(labels) > 1 and not whole))


def _names_rows(sample: list[list[str]]) -> bool:
    """Whether the first cells are row numbers or dates."""
    firsts = [cells[0] for cells in sample]
    if all(map(str.isdecimal, firsts)):
        return [int(cell) - int(firsts[0]) for cell in firsts] == list(range(len(firsts)))
    return all(re.match(r"\d{4}-\d\d-\d\d", cell) for cell in firsts)
