"""Text files and workbooks as rows of text cells, each with its line number."""

import codecs
import csv
import gzip
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from linocs_ssm.data.memory import check_memory
from linocs_ssm.io.cells import is_value, is_word

SAMPLE_LINES = 200
BYTES_PER_CHARACTER = 16  # of memory, while every cell is a Python string

# The UTF-32 marks go first, since the little-endian one begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# A spreadsheet's #N/A or #DIV/0! in the first column is a cell, not a comment.
_COMMENT = re.compile(r"\s*(?:#(?!N/?A\b|[A-Z][A-Z/0]*[!?])|```)")

Item = TypeVar("Item")
Row = tuple[int, list[str]]


@dataclass
class Grid:
    place: str
    rows: list[Row]  # without blank lines and comments
    comments: list[Row] = field(default_factory=list)
    separator: str | None = None


def text_grid(path: Path, encoding: str | None, decimal: str, notes: list[str]) -> Grid:
    check_memory(
        BYTES_PER_CHARACTER * path.stat().st_size,
        f"Reading {path}",
        "Save it as .npy, which is read from the disk in pieces.",
    )
    raw = path.read_bytes()
    text = _decode(gzip.decompress(raw) if path.suffix.lower() == ".gz" else raw, path, encoding, notes)
    kept: list[tuple[int, str]] = []
    comments = []
    for number, line in enumerate(re.split(r"\r\r\n|\r\n|\r|\n", text), 1):
        if _COMMENT.match(line):
            comments.append((number, line.lstrip()[1:]))
        elif line.strip(" \x1a\u00a0"):
            kept.append((number, line))
    if kept and (declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', kept[0][1], re.IGNORECASE)):
        separator, kept = declared[1], kept[1:]
    else:
        separator = _separator([line for _, line in kept[:SAMPLE_LINES]], decimal)
    rows = list(_split(kept, separator, str(path)))
    remarks = [(number, _cells(line, separator)) for number, line in comments[:SAMPLE_LINES]]
    return Grid(str(path), rows, remarks, separator)


def sheet_grid(path: Path, sheet: str | None) -> Grid:
    from openpyxl import load_workbook

    sheets: dict[str, list[Row]] = {}
    with path.open("rb") as first, path.open("rb") as second:
        # A formula that was never calculated has no value. Its text must show, not pass for a gap.
        values = load_workbook(first, read_only=True, data_only=True).worksheets
        formulas = load_workbook(second, read_only=True).worksheets
        for calculated, typed in zip(values, formulas, strict=True):
            calculated.reset_dimensions()  # some programs write wrong ones
            typed.reset_dimensions()
            rows = [
                [_shown(cell, formula) for cell, formula in zip(*pair, strict=True)]
                for pair in zip(calculated.iter_rows(), typed.iter_rows(values_only=True), strict=True)
            ]
            if any(is_value(cell) for row in rows for cell in row):  # not a sheet of remarks
                width = max(map(len, rows))
                sheets[typed.title] = [(n, row + [""] * (width - len(row))) for n, row in enumerate(rows, 1)]
    name = choose(list(sheets), sheet, str(path), "sheet")
    grid = Grid(f"{path}, sheet {name!r}", [])
    for number, cells in sheets[name]:
        (grid.comments if _COMMENT.match(cells[0]) else grid.rows).append((number, cells))
    return grid


def choose(names: Sequence[str], wanted: str | None, place: str, kind: str, shown: Sequence[str] = ()) -> str:
    """The wanted sheet or array of a file, or its only one."""
    if wanted in names or (wanted is None and len(names) == 1):
        return names[0] if wanted is None else wanted
    if not names:
        raise ValueError(f"{place} holds no {kind} of numbers to read.")
    fault = f"holds several {kind}s" if wanted is None else f"has no {kind} {wanted!r}. It holds"
    raise ValueError(f"{place} {fault}: {', '.join(shown or map(repr, names))}. Pick one with variable=NAME.")


def sampled(rows: Sequence[Item]) -> Sequence[Item]:
    """A few of a file's first rows, from past any title."""
    return rows[len(rows) // 2 :][-25:]


def _shown(cell: object, formula: object) -> str:
    value = getattr(cell, "value", None)
    if value is None and getattr(cell, "data_type", "n") == "n":
        value = formula
    return "" if value is None else str(value).strip()


def _decode(raw: bytes, path: Path, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    head = raw[:4000]
    for zeros, others, name in ((head[1::2], head[::2], "utf-16-le"), (head[::2], head[1::2], "utf-16-be")):
        if encoding is None and zeros.count(0) > 0.8 * len(zeros) and others.count(0) < 0.1 * len(others):
            encoding = name
    for attempt in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            text = raw.decode(attempt)
        except UnicodeError:
            continue
        except LookupError:
            raise ValueError(f"encoding={encoding!r} is not known. Try 'utf-8' or 'shift-jis'.") from None
        if "\0" in text:
            break
        if attempt != encoding and attempt == "cp1252":
            notes.append(f"{path} is not UTF-8, and is read as Windows-1252. Change that with encoding=NAME.")
        return text.lstrip("\ufeff")
    raise ValueError(
        f"{path} is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}. If it is text, pass "
        "encoding=NAME. Other formats go by their endings: .xlsx, .npy, .npz, .mat, .h5 and .nwb."
    )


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
    return " " if 2 * sum(is_word(line.strip(' "')) for line in lines) > len(lines) else ";"


def _cells(line: str, separator: str) -> list[str]:
    return next(_split([(0, line)], separator, ""))[1]


def _split(lines: Sequence[tuple[int, str]], separator: str, place: str) -> Iterator[Row]:
    texts = (line.replace("\t", " ").strip() if separator == " " else line for _, line in lines)
    reader, start = csv.reader((text + "\n" for text in texts), delimiter=separator, skipinitialspace=True), 0
    try:
        for cells in reader:
            if reader.line_num - start > 10:  # a name may hold a line break, but not that many
                raise csv.Error
            yield lines[start][0], [cell.strip() for cell in cells]
            start = reader.line_num
    except csv.Error:
        raise ValueError(
            f"{place}, line {lines[start][0]}: a cell does not end. Close its quotation mark, or remove it."
        ) from None
