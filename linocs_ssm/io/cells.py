"""What the text in a table's cell means: a number in either convention, a date, a gap or a name."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from linocs_ssm.data.dates import CLOCK, DATE

MISSING = frozenset({"", "na", "n/a", "nan", "-nan", "#n/a", "#na", "<na>", "null", "none", "nat"})
# These also stand for a missing value, but may have been meant otherwise, so they get a note.
ODD_MISSING = re.compile(
    r"#[A-Z][A-Z/0]*[!?]|#NV|Err:\d+|\.{1,3}|-{1,3}|\*{3,}|[–—?…:]|(?i:n\.[ad]\.|missing)"
)
SUMMARY = re.compile(
    r"=?(?:grand |sub)?(?:totals?|sum|summe|gesamt|means?|average|avg|median|std|sd|stdev|min|max|count|all)"
    r"\b.{0,20}",
    re.IGNORECASE,
)
# A number with something beside it is a fault to mend, not a remark to leave out: <0.5, 1.5 kg.
_NEARLY_NUMBER = re.compile(r"[<>≤≥~] ?[-+.\d].*|[-+]?\d*[.,]\d+ ?\D{1,6}")
FORMULA_STARTS = ("=", "+", "-", "@", "'")

_TRUTH = {"true": 1.0, "false": 0.0}
_SPACES = " \u00a0\u202f\u2009'\u2019"  # between thousands, in either convention
_NUMBER = {
    mark: re.compile(
        rf"[-+\u2212]?[$€£¥]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_SPACES}]\d{{3}})+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eED][-+]?\d+)?(?:\s?[%$€£¥])?|[-+]?(?i:inf|infinity)"
    )
    for mark, other in (".,", ",.")
}
_PLAIN = {
    mark: str.maketrans({mark: ".", "\u2212": "-", "D": "e"} | dict.fromkeys(f"{_SPACES}{other}\t%$€£¥"))
    for mark, other in (".,", ",.")
}


def is_missing(cell: str) -> bool:
    return (cell.lower() in MISSING and cell != "Na") or bool(ODD_MISSING.fullmatch(cell))  # Na is sodium


def is_value(cell: str) -> bool:
    """Whether a cell holds a number, a truth value, a date or a time of day."""
    return cell.lower() in _TRUTH or any(form.fullmatch(cell) for form in (*_NUMBER.values(), DATE, CLOCK))


def is_word(cell: str) -> bool:
    return not (is_missing(cell) or is_value(cell))


def is_text(cell: str) -> bool:
    """Whether a cell that is not missing is far from being a number."""
    return not (
        cell.lower() in _TRUTH or any(form.fullmatch(cell) for form in (*_NUMBER.values(), _NEARLY_NUMBER))
    )


def as_name(cell: str) -> str:
    """A label on one line, without the apostrophe that keeps a spreadsheet from running it."""
    name = " ".join(re.sub(r"[\x00-\x1f\x7f\ufffe\uffff]", " ", cell).split())
    name = unicodedata.normalize("NFC", name)  # an accent may be a character of its own
    return name[1:] if name.startswith("'") and name[1:].startswith(FORMULA_STARTS) else name


def as_number(cell: str, decimal: str) -> float | None:
    """The number in a cell, NaN if it is missing, and None if it holds anything else."""
    if _NUMBER[decimal].fullmatch(cell):
        return float(cell.translate(_PLAIN[decimal]))
    return float("nan") if is_missing(cell) else _TRUTH.get(cell.lower())


def decimal_mark(columns: Iterable[Sequence[str]], separator: str, place: str) -> str:
    """The mark that most of the cells which can be read in one way only have."""
    votes, doubtful = {".": 0, ",": 0}, None
    for column in columns:
        # Among semicolons, 1.234 beside 987 may well be a count.
        counts = separator == ";" and any(map(str.isdecimal, column))
        for cell in column:
            fits = [mark for mark, form in _NUMBER.items() if form.fullmatch(cell)]
            if len(fits) == 1:
                votes[fits[0]] += 1
            elif fits and ("," in cell or (counts and "." in cell)):
                doubtful = cell
    if doubtful and not any(votes.values()):
        raise ValueError(
            f"{place}: the mark in {doubtful!r} may stand for decimals or thousands. "
            "Pass decimal=',' or decimal='.' to say which mark is the decimal one."
        )
    return max(votes, key=votes.__getitem__)
