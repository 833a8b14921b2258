"""Lines of text as rows of cells, each with its line number."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TypeVar

from linocs_ssm.io.cells import is_word
from linocs_ssm.io.request import Request
from linocs_ssm.io.text import sheet_lines, text_lines

SAMPLE_LINES = 200
LONGEST_CELL = 10  # lines: a name or a remark may hold a line break, but not that many

# A spreadsheet's #N/A or #DIV/0! in the first column is a cell, not a comment.
_COMMENT = re.compile(r'\s*"?(?:#(?!N/?A\b|NV\b|[A-Z][A-Z/0]*[!?])|```)')

Item = TypeVar("Item")
Row = tuple[int, list[str]]


@dataclass
class Grid:
    """A table's text. Only its first rows are split here: pandas reads the body."""

    place: str
    numbers: list[int]  # of the lines
    lines: list[str]  # without blank ones and comments
    separator: str = ","
    comments: list[Row] = field(default_factory=list)
    is_turned: bool = False

    def cells(self, line: str) -> list[str]:
        return _cells(line, self.separator)

    def rows(self) -> Iterator[Row]:
        return zip(self.numbers, map(self.cells, self.lines), strict=True)

    @cached_property
    def width(self) -> int:
        """The usual number of cells in a row."""
        counts = Counter(len(self.cells(line)) for line in sampled(self.lines[:SAMPLE_LINES]))
        return max(counts, key=lambda count: (counts[count], count), default=0)


def read_grid(path: Path, request: Request) -> Grid:
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        name, lines = sheet_lines(path, request)
        return grid_of(f"{path}, sheet {name!r}", lines, ",")
    return grid_of(str(path), text_lines(path, request), None, request.decimal)


def grid_of(place: str, lines: list[str], separator: str | None, decimal: str = "auto") -> Grid:
    remarks = [n for n, line in enumerate(lines, 1) if ("#" in line or "`" in line) and _COMMENT.match(line)]
    skipped = set(remarks)
    numbers = [n for n, line in enumerate(lines, 1) if line.strip(" \x1a\u00a0") and n not in skipped]
    if numbers and (declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[numbers[0] - 1], re.IGNORECASE)):
        separator, numbers = declared[1], numbers[1:]
    grid = Grid(place, numbers, [lines[number - 1] for number in numbers])
    grid.separator = separator or _separator([line[:2000] for line in grid.lines[:SAMPLE_LINES]], decimal)
    if grid.separator == " ":
        grid.lines = [line.replace("\t", " ").strip() for line in grid.lines]
    grid.comments = [
        (n, grid.cells(lines[n - 1].replace("#", "", 1).strip())) for n in remarks[:SAMPLE_LINES]
    ]
    if any('"' in line for line in grid.lines):
        _join_quoted(grid)
    return grid


def sampled(rows: Sequence[Item]) -> Sequence[Item]:
    """A few of a file's first rows, from past any title."""
    return rows[len(rows) // 2 :][-25:]


def _separator(lines: Sequence[str], decimal: str) -> str:
    """The separator that leaves the fewest characters outside of values. Spaces are the last resort."""
    lines = sampled(lines)
    strays = {}
    commas = decimal != "," or any('"' in line for line in lines)
    for separator in "\t;|" + "," * commas:
        rows = [_cells(line, separator) for line in lines]
        if 2 * sum(len(row) > 1 for row in rows) > len(rows):
            strays[separator] = sum(len(cell) for row in rows for cell in row if is_word(cell))
    if strays:
        return min(strays, key=strays.__getitem__)
    lines = [line.strip(' "') for line in lines]
    spaced = sum(is_word(line) or bool(re.fullmatch(r"[-+\d.,]+(?: [\d.,]+)+", line)) for line in lines)
    return " " if 2 * spaced > len(lines) else ";"


def _cells(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split() if separator == " " else [cell.strip() for cell in line.split(separator)]
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def _join_quoted(grid: Grid) -> None:
    """Make one line of each row that has a line break within quotation marks."""
    numbers, lines, start = [], [], 0
    reader = csv.reader([*grid.lines, "", ""], delimiter=grid.separator, skipinitialspace=True)
    try:
        while start < len(grid.lines):
            next(reader)
            if reader.line_num > min(start + LONGEST_CELL, len(grid.lines)):
                raise csv.Error
            numbers.append(grid.numbers[start])
            lines.append(" ".join(grid.lines[start : reader.line_num]))
            start = reader.line_num
    except csv.Error:
        raise ValueError(
            f"{grid.place}, line {grid.numbers[start]}: a cell does not end. "
            "Close its quotation mark, or remove it."
        ) from None
    grid.numbers, grid.lines = numbers, lines


def lines_named(numbers: Sequence[int], most: int = 5) -> str:
    rest = f" and {len(numbers) - most} more" if len(numbers) > most else ""
    return f"line{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:most]))}{rest}"


def other_width(grid: Grid, row: Row, width: int) -> ValueError:
    hint = " If its commas mark decimals, pass decimal=','." if grid.separator == "," and width == 2 else ""
    return ValueError(
        f"{grid.place}, line {row[0]} has {len(row[1])} cell{'s' * (len(row[1]) > 1)}, but the rows of data "
        f"have {width}. Mend the line, or put # before it.{hint}"
    )
