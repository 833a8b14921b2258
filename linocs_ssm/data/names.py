"""The names that people give to time, trials and channels. The patterns match lower case."""

import re
from collections.abc import Iterable
from typing import Any

_UNIT = r"(?:[ _.]*[(\[].*[)\]]|[ _.]+(?:in[ _])?(?:[mµun]?s|secs?|seconds|min|minutes|h|hours|days|utc))?"
_NUMBER = r"(?:[ _.]?(?:no\.?|nr|num|number|index|idx|id|#))?"

TIME = re.compile(
    rf"(?:(?:elapsed|unix)[ _]?)?(?:times?|time[ _]?stamps?|dates?(?:[ _]?time)?|years?){_UNIT}"
)
# These are also the names of channels, so a column with one counts only if its values agree.
PERHAPS_TIME = re.compile(
    r"(?:t|ts|seconds?|secs?|ms|minutes?|hours?|days?|weeks?|months?|quarters?|period|elapsed|yr"
    rf"|zeit|datum|jahr|temps|fecha|tiempo){_UNIT}"
    rf"|(?:frame|sample|(?:time[ _]?)?(?:step|bin)|time[ _]?point|index|row|volume|tr)s?{_NUMBER}|#"
)
TRIAL = re.compile(rf"trial{_NUMBER}")
PERHAPS_TRIAL = re.compile(
    rf"(?:trial|epoch|run|session|subject|participant|animal|sweep|block|rep(?:eat|licate|etition)?)s?{_NUMBER}"
)
CHANNEL = re.compile(
    r"(?:ch|chan|channel|sensor|electrode|neuron|unit|cell|roi|region|node|feature|var|variable|station|site"
    rf"|gene|series|signal|component)s?(?:[ _]?names?)?{_NUMBER}"
)
BOOKKEEPING = re.compile(
    r"(?:.*[ _.])?(?:id|idx|index|uid)|no\.|nr\.?|unnamed: [\d.]+|level_\d"
    r"|(?:rec(?:ord)?|obs(?:ervation)?|row|line|frame|sample|seq(?:uence)?|scan|serial|case|entry)"
    r"[ _.]?(?:no\.?|nr|num|number|id|#)?"
)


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
