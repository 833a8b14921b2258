"""What the text in a table's cell means: a number in either convention, a date, a gap or a name."""

import re
from collections.abc import Callable, Sequence
from itertools import islice

import numpy as np

from linocs_ssm.data.trials import Array

MISSING = frozenset({"", "na", "n/a", "nan", "-nan", "#n/a", "#na", "<na>", "null", "none", "nat"})
FORMULA_STARTS = ("=", "+", "-", "@", "'")

_TRUTH = {"true": 1.0, "false": 0.0}
_SPACES = "\u00a0\u202f\u2009'\u2019"  # between thousands, in either convention
_NUMBER = {
    mark: re.compile(
        rf"[-+\u2212]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_SPACES}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?|[-+]?(?i:inf|infinity)"
    )
    for mark, other in (".,", ",.")
}
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = (
    r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d\d(?:\d\d)?|\d{4}-(?:[01]\d|q[1-4])"
    rf"|(?:\d\d?[- ])?{_MONTH}[- ]\d\d(?:\d\d)?|{_MONTH} \d\d?,? \d{{4}}"
)
CLOCK = re.compile(r"(\d+):(\d\d(?:[.,]\d+)?)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)?", re.IGNORECASE)
DATE = re.compile(rf"(?:{_DAY})(?:[ T]{CLOCK.pattern} ?(?:z|utc|[-+]\d\d:?(?:\d\d)?)?)?", re.IGNORECASE)


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING and cell != "Na"  # sodium


def is_value(cell: str) -> bool:
    """Whether a cell holds a number, a truth value, a date or a time of day."""
    return cell.lower() in _TRUTH or any(form.fullmatch(cell) for form in (*_NUMBER.values(), DATE, CLOCK))


def is_word(cell: str) -> bool:
    return not (is_missing(cell) or is_value(cell))


def as_name(cell: str) -> str:
    """A label on one line, without the apostrophe that keeps a spreadsheet from running it."""
    name = " ".join(re.sub(r"[\x00-\x1f\x7f\ufffe\uffff]", " ", cell).split())
    return name[1:] if name.startswith("'") and name[1:].startswith(FORMULA_STARTS) else name


def decimal_mark(columns: Sequence[Sequence[str]], usual: str, place: str) -> str:
    """The mark that most of the cells which can be read in one way only have."""
    if usual == "." and not any("," in "".join(column) for column in columns):
        return "."
    votes, doubtful = {".": 0, ",": 0}, None
    for column in columns:
        cells = list(islice((cell for cell in column if "," in cell or "." in cell), 200))
        # Among semicolons, 1.234 beside 987 may well be a count.
        counts = usual == "," and any(map(str.isdecimal, column))
        for cell in cells:
            fits = [mark for mark, form in _NUMBER.items() if form.fullmatch(cell)]
            if len(fits) == 1:
                votes[fits[0]] += 1
            elif fits and ("," in cell or counts):
                doubtful = cell
    if doubtful and not any(votes.values()):
        raise ValueError(
            f"{place}: the mark in {doubtful!r} may stand for decimals or thousands. "
            "Pass decimal=',' or decimal='.' to say which mark is the decimal one."
        )
    return max(votes, key=votes.__getitem__)


def as_numbers(column: Sequence[str], decimal: str, stray: Callable[[int], Exception]) -> Array:
    """A column as floats, with NaN for what is missing. Raises `stray(row)` at a cell that is neither."""
    plain = str.maketrans({decimal: ".", "\u2212": "-"} | dict.fromkeys(_SPACES + ",.".replace(decimal, "")))
    # float() is quick, but it reads 13_29 as 1329, and knows only the decimal point.
    quick = decimal == "." and "_" not in "".join(column)

    def convert(row: int, cell: str) -> float:
        if quick:
            try:
                return float(cell)
            except ValueError:
                pass
        if _NUMBER[decimal].fullmatch(cell):
            return float(cell.translate(plain))
        if is_missing(cell) or cell.lower() in _TRUTH:
            return _TRUTH.get(cell.lower(), np.nan)
        raise stray(row)

    return np.fromiter(map(convert, range(len(column)), column), float, len(column))
