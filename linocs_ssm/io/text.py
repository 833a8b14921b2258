"""The lines of a text file, which may be packed, or of a workbook's sheet."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, Any

from linocs_ssm.data.memory import check_memory
from linocs_ssm.io.cells import is_value
from linocs_ssm.io.request import Request, in_bytes

PIECE = 2**24  # bytes that are unpacked at a time
# The memory that reading takes, in bytes.
PER_CHARACTER, PER_CELL, PER_LINE, PER_BYTE_OF_XML = 6, 40, 150, 4
TOO_BIG = "Cut it into parts, or save it as .npy, which is read from the disk in pieces."

# The UTF-32 marks go first, since the little-endian one begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def text_lines(path: Path, request: Request) -> list[str]:
    text = _decode(_content(path), path, request)
    return (re.sub(r"\r\r\n|\r\n|\r", "\n", text) if "\r" in text else text).split("\n")


def _content(path: Path) -> bytes:
    """The unpacked bytes. Each piece shows what the whole will need, so that a refusal comes early."""
    pieces, length, needed, size = [], 0, 0, path.stat().st_size
    with path.open("rb") as file, _unpacked(file, path) as stream:
        while piece := stream.read(PIECE):
            pieces.append(piece)
            length += len(piece)
            lines = max(piece.count(b"\n"), piece.count(b"\r"))
            cells = lines + max(map(piece.count, (b",", b";", b"\t", b"|", b" ")))
            needed += PER_CHARACTER * len(piece) + PER_CELL * cells + PER_LINE * lines
            whole = max(size / file.tell(), 1) if len(piece) == PIECE and file.seekable() else 1
            packed = "" if stream is file else f", which unpacks to {in_bytes(length * whole)} or more"
            check_memory(needed * whole, f"Reading {path} ({in_bytes(size)}{packed})", TOO_BIG)
    return b"".join(pieces)


def _unpacked(file: IO[bytes], path: Path) -> Any:
    ending = path.suffix.lower()
    if ending == ".zip":
        archive = zipfile.ZipFile(file)
        names = [name for name in archive.namelist() if not re.search(r"/$|__MACOSX", name)]
        if len(names) != 1:
            raise ValueError(f"{path} holds {len(names)} files. Unpack it, and name those to read.")
        return archive.open(names[0])
    packers: dict[str, Any] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
    return packers[ending].open(file) if ending in packers else file


def _decode(raw: bytes, path: Path, request: Request) -> str:
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    encoding = marked or request.encoding if "encoding" in request.remembered else request.encoding or marked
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
            request.note(f"{path} is not UTF-8, and is read as Windows-1252. Change that with encoding=NAME.")
        return text.lstrip("\ufeff")
    raise ValueError(
        f"{path} is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}. If it is text, pass "
        "encoding=NAME. Other formats are known by their endings, such as .xlsx, .npy, .mat, .parquet or "
        ".nwb."
    )


def sheet_lines(path: Path, request: Request) -> tuple[str, list[str]]:
    """A sheet's name, and its rows as lines of CSV."""
    from openpyxl import load_workbook

    check_archive(path, PER_BYTE_OF_XML)
    sheets = {}
    with path.open("rb") as first, path.open("rb") as second:
        # A formula that was never calculated has no value. Its text must show, not pass for a gap.
        values = load_workbook(first, read_only=True, data_only=True).worksheets
        formulas = load_workbook(second, read_only=True).worksheets
        wanted = request.variable if any(sheet.title == request.variable for sheet in values) else None
        for calculated, typed in zip(values, formulas, strict=True):
            if wanted not in (None, typed.title):
                continue
            calculated.reset_dimensions()  # some programs write wrong ones
            typed.reset_dimensions()
            rows = [
                [_shown(cell, formula) for cell, formula in zip(*pair, strict=True)]
                for pair in zip(calculated.iter_rows(), typed.iter_rows(values_only=True), strict=True)
            ]
            if any(is_value(cell) for row in rows for cell in row):  # not a sheet of remarks
                sheets[typed.title] = rows
    name = request.choose(list(sheets), str(path), "sheet")
    width = max(map(len, sheets[name]))
    return name, csv_lines(row + [""] * (width - len(row)) for row in sheets[name])


def check_archive(path: Path, per_byte: int) -> None:
    with zipfile.ZipFile(path) as archive:
        length = sum(entry.file_size for entry in archive.infolist())
    job = f"Reading {path} ({in_bytes(path.stat().st_size)}, which unpacks to {in_bytes(length)})"
    check_memory(per_byte * length, job, TOO_BIG)


def csv_lines(rows: Iterable[Sequence[str]]) -> list[str]:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([" ".join(cell.split()) for cell in row] for row in rows)
    return text.getvalue().split("\n")[:-1]


def _shown(cell: object, formula: object) -> str:
    value = getattr(cell, "value", None)
    if value is None and getattr(cell, "data_type", "n") == "n":
        value = formula
    return "" if value is None else str(value)
