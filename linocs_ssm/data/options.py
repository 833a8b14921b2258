"""Checks on option values. Each error names the option and lists what it takes."""

import difflib
import math
import numbers
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from linocs_ssm.data.names import distinct
from linocs_ssm.data.trials import Array


def check_choice(name: str, value: Any, valid: Sequence[Any], also: str = "") -> None:
    if _is_among(value, valid):
        return
    close = difflib.get_close_matches(str(value), [word for word in valid if isinstance(word, str)], n=1)
    choices = ", ".join([*map(repr, valid), *([also] if also else [])])
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"{name}={value!r} is not valid. It takes: {choices}.{hint}")


def check_count(name: str, value: Any, *, least: int = 1, also: Sequence[Any] = ()) -> None:
    """A whole number, or one of `also`, such as "auto" or None."""
    if not (isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= least):
        check_choice(name, value, also, f"a whole number from {least} up")


def check_amount(name: str, value: Any, *, positive: bool = False, also: Sequence[Any] = ()) -> None:
    """A finite number that is not negative, or one of `also`."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (real and (value > 0 if positive else value >= 0)):
        check_choice(name, value, also, "a number above 0" if positive else "a number from 0 up")


_SHARED: dict[str, Callable[[str, Any], None]] = {
    "horizon": partial(check_count, also=["auto"]),
    "max_horizon": partial(check_count, also=[None]),
    "threshold": partial(check_amount, positive=True),
    "anchor": partial(check_choice, valid=["auto", "observed", "denoised"]),
    "ridge": partial(check_amount, also=["auto"]),
    "standardize": partial(check_choice, valid=[True, False]),
    "fit_offset": partial(check_choice, valid=[True, False]),
    "lags": partial(check_count, also=["auto"]),
    "input_lags": partial(check_count, also=["auto"]),
    "max_radius": partial(check_amount, positive=True, also=[None]),
    "max_iter": check_count,
}


def check_shared(options: Any) -> None:
    """Check those of the options common to the families that `options` has as attributes."""
    for name, check in _SHARED.items():
        if hasattr(options, name):
            check(name, getattr(options, name))
    n_jobs = getattr(options, "n_jobs", None)
    if not (isinstance(n_jobs, numbers.Integral) and n_jobs != 0):
        check_choice("n_jobs", n_jobs, [None], "a number of cores, or -1 for all")


def check_horizon(horizon: int | str, lengths: Sequence[int], lags: int = 1) -> int:
    """Refuse a horizon that no trial can hold, and return the longest possible."""
    longest = max(lengths) - lags
    if longest < 1:
        raise ValueError(
            f"The longest trial has {max(lengths)} rows, and one step with lags={lags} needs {lags + 1}. "
            "Pass longer trials, with time running down the rows."
        )
    if not isinstance(horizon, str) and horizon > longest:
        raise ValueError(
            f"horizon={horizon} is longer than every trial. The longest possible is horizon={longest}."
        )
    return longest


def check_support(support: Any, labels: Sequence[str], lags: int = 1) -> Array | None:
    """`support` as booleans of shape (D, D * lags). A DataFrame's rows and columns are matched by name."""
    if support is None:
        return None
    D, allowed = len(labels), np.asarray(support)
    if allowed.shape not in ((D, D), (D, D * lags)) or not np.isin(allowed, (0, 1)).all():
        raise ValueError(
            f"support must be a boolean array of shape {(D, D)}, True where channel j may drive channel i, "
            f"but it has shape {allowed.shape} and type {allowed.dtype}."
        )
    if hasattr(support, "columns"):
        rows, columns = distinct(support.index), distinct(support.columns)
        if sorted(rows) == sorted(columns) == sorted(labels):
            allowed = allowed[np.ix_(*([own.index(name) for name in labels] for own in (rows, columns)))]
        elif not all(name.isdigit() for name in columns):
            raise ValueError(
                f"The rows and columns of support must both be the channels of X, {list(labels)}. "
                "To match by position, pass support.to_numpy()."
            )
    return np.tile(allowed.astype(bool), D * lags // allowed.shape[1])


def _is_among(value: Any, valid: Sequence[Any]) -> bool:
    return getattr(value, "ndim", 0) == 0 and any(value == option for option in valid)
