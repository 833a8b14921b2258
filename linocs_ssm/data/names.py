"""The names that people give to time, trials and channels. The patterns match lower case."""

import re
from collections.abc import Iterable
from typing import Any

_UNIT = r"(?:[ _.]*[(\[].*[)\]]|[ _.]+(?:in[ _])?(?:[mµun]?s|secs?|seconds|min|minutes|h|hours|days|utc))?"
_NUMBER = r"(?:[ _.]?(?:no\.?|nr|num|number|index|idx|id|#))?"

TIME = re.compile(
    rf"(?:(?:elapsed|unix|decimal)[ _]?)?(?:times?|time[ _]?stamps?|dates?(?:[ _]?time)?|years?){_UNIT}"
)
# These are also the names of channels, so a column with one counts only if its values agree.
PERHAPS_TIME = re.compile(
    r"(?:t|ts|seconds?|secs?|ms|minutes?|hours?|days?|weeks?|months?|quarters?|period|elapsed|yr"
    rf"|zeit|datum|jahr|temps|fecha|tiempo|.+[ _.](?:time|date|datum)){_UNIT}|time(?:stamp)?[ _].+"
    rf"|(?:frame|sample|(?:time[ _]?)?(?:step|bin)|time[ _]?point|index|row|volume|tr)s?{_NUMBER}|#"
)
TRIAL = re.compile(rf"trial{_NUMBER}")
PERHAPS_TRIAL = re.compile(
    rf"(?:trial|epoch|run|session|subject|participant|animal|sweep|block|rep(?:eat|licate|etition)?)s?{_NUMBER}"
)
# These label trials only where the time starts again with each of their values.
CONDITION = re.compile(
    r"(?:cond(?:ition)?|treatment|group|stim(?:ulus)?|task|traj(?:ectory)?|episode|experiment|recording|file"
    rf"|mouse|rat|patient|member|batch|sample|sim(?:ulation)?)s?{_NUMBER}"
)
CHANNEL = re.compile(
    r"(?:ch|chan|channel|sensor|electrode|neuron|unit|cell|roi|region|node|feature|var|variable|station|site"
    rf"|gene|series|signal|component)s?(?:[ _]?names?)?{_NUMBER}"
)
BOOKKEEPING = re.compile(
    r"(?:.*[ _.])?(?:id|idx|uid)|index|no\.|nr\.?|unnamed: [\d.]+|level_\d"
    r"|(?:rec(?:ord)?|obs(?:ervation)?|row|line|frame|sample|seq(?:uence)?|scan|serial|case|entry)"
    r"[ _.]?(?:no\.?|nr|num|number|id|#)?"
)
REMARKS = re.compile(r"(?:note|remark|comment|event|marker|flag|annotation|label)s?")
# Each part of a date: its names, and its largest value.
DATE_PARTS = {
    "year": (re.compile(r"years?|yr|yyyy|jahr"), 9999),
    "quarter": (re.compile(r"quarter|qtr"), 4),
    "month": (re.compile(r"month|mon?|mm|monat"), 12),
    "week": (re.compile(r"week|wk"), 53),
    "ordinal": (re.compile(r"doy|day[ _.]?of[ _.]?(?:the[ _.])?year|[jy]day|julian(?:[ _.]?day)?"), 367),
    "day": (re.compile(r"day|dd|dy|tag"), 366),
    "hour": (re.compile(r"hour|hr|hh|time"), 24),
    "hhmm": (re.compile(r"hour|time|hhmm"), 2400),
    "minute": (re.compile(r"minute|min|mm|mn"), 59),
    "second": (re.compile(r"second|sec|ss"), 61),
}
DATE_PART = re.compile("|".join(form.pattern for form, _ in DATE_PARTS.values()))


def is_called(name: Any, *patterns: re.Pattern[str]) -> bool:
    return any(pattern.fullmatch(str(name).lower()) for pattern in patterns)


def distinct(names: Iterable[Any]) -> list[str]:
    """Names as text, with repeats numbered: a, a (2)."""
    texts = [str(name) for name in names]
    taken, copies, result = set(texts), dict[str, int](), []
    for text in texts:
        name = text
        while text in copies and name in taken:
            copies[text] += 1
            name = f"{text} ({copies[text]})"
        copies.setdefault(text, 1)
        taken.add(name)
        result.append(name)
    return result


def places(wanted: Iterable[Any], among: Iterable[Any]) -> list[int]:
    found = {name: place for place, name in enumerate(among)}
    return [found[name] for name in wanted]
