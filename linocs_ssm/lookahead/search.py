"""The one search for the settings that the user left open, by their errors on held-out blocks.

The rule. The *leader* is the candidate with the least held-out error. Another is *clearly worse* if its error
exceeds the leader's by more than one standard error of their differences over the blocks, a margin that is
held between `MARGIN`'s two shares of the error. The *winner* is the simplest candidate that is not clearly
worse. So a richer setting is chosen only if it wins clearly.

The walk. Each setting in turn moves along its grid, both ways from the winner's value, for as long as that
lowers the error or changes the winner.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from linocs_ssm.data.trials import Array

# Long recordings make the slightest gain significant, and one wild block makes the largest insignificant.
MARGIN = (0.002, 0.05)

Settings = TypeVar("Settings", bound=Any)  # a NamedTuple


@dataclass(frozen=True)
class SearchResult(Generic[Settings]):
    """The winner, and the errors by block of every candidate in the order in which they were tried."""

    best: Settings
    errors: dict[Settings, Array]


def search(
    evaluate: Callable[[Settings, Settings | None], Array],
    grids: Mapping[str, Sequence[Any]],
    start: Settings,
    *,
    complexity: Callable[[Settings], Any] | None = None,
    patience: int = 2,
    passes: int = 2,
    margin: tuple[float, float] = MARGIN,
) -> SearchResult[Settings]:
    """Walk the grids from `start`, and pick by the module's rule.

    Parameters
    ----------
    evaluate : callable
        `evaluate(candidate, neighbour)` gives summed squared errors, (blocks, ...), on the same held-out
        cells for every candidate, and is called once for each. `neighbour` is the candidate one step back,
        whose fits make good starts, or None at first. A failed fit has infinite or NaN errors.
    grids : dict
        The values of each open setting, from simple to rich. Settings are walked in this order.
    start : NamedTuple
        The first candidate. Its open settings must be on their grids.
    complexity : callable, optional
        A sort key that is lower for simpler candidates. By default, their places on the grids, in order.
    patience : int
        A walk ends after this many steps in a row that neither lower the error nor change the winner.
    passes : int
        How often the settings are gone through, at most.
    margin : (float, float)
        The least and the most by which a richer candidate must win, as shares of the error.

    Returns
    -------
    SearchResult

    Examples
    --------
    >>> from collections import namedtuple
    >>> Model = namedtuple("Model", "order")
    >>> errors = {1: [9.0, 8.0, 9.0], 2: [5.0, 4.0, 5.0], 3: [5.1, 3.8, 5.0]}
    >>> search(lambda model, _: np.array(errors[model.order]), {"order": [1, 2, 3]}, Model(1)).best
    Model(order=2)
    """
    errors = {start: _by_block(evaluate(start, None))}

    def places(candidate: Settings) -> list[int]:
        return [grid.index(getattr(candidate, name)) for name, grid in grids.items()]

    def winner() -> Settings:
        return simplest_of_best(errors, complexity or places, margin)

    def walk(origin: Settings, name: str, values: Sequence[Any]) -> None:
        neighbour, least, misses = origin, errors[origin].sum(), 0
        for value in values:
            candidate = origin._replace(**{name: value})
            if candidate not in errors:
                errors[candidate] = _by_block(evaluate(candidate, neighbour))
            error = errors[candidate].sum()
            misses = 0 if error <= least or candidate == winner() else misses + 1
            neighbour, least = candidate, min(least, error)
            if misses == patience:
                return

    for _ in range(passes):
        for name, grid in grids.items():
            origin = winner()
            place = grid.index(getattr(origin, name))
            walk(origin, name, grid[:place][::-1])
            walk(origin, name, grid[place + 1 :])
    return SearchResult(winner(), errors)


def simplest_of_best(
    errors: Mapping[Settings, Array],
    complexity: Callable[[Settings], Any],
    margin: tuple[float, float] = MARGIN,
) -> Settings:
    """The winner among candidates whose errors by block, (blocks,), are known.

    Examples
    --------
    >>> simplest_of_best({"ab": np.array([2.0, 1.0]), "abc": np.array([1.9, 1.05])}, len)
    'ab'
    """
    leader = min(errors.values(), key=np.sum)
    return min((c for c in errors if not clearly_worse(errors[c], leader, margin)), key=complexity)


def clearly_worse(errors: Array, others: Array, margin: tuple[float, float] = MARGIN) -> bool:
    """Whether errors by block, (blocks,), exceed `others` on the same blocks by more than the margin.

    Examples
    --------
    >>> clearly_worse(np.array([2.0, 3.0]), np.array([1.0, 2.0]))
    True
    """
    errors, others = _by_block(errors), _by_block(others)
    gaps, (least, most) = errors - others, np.multiply(margin, others.sum())
    standard_error = gaps.std(ddof=1) * np.sqrt(len(gaps)) if len(gaps) > 1 else most
    return bool(gaps.sum() > np.clip(standard_error, least, most))


def _by_block(errors: Array) -> Array:
    """One finite error for each block, so that failed fits compare as very bad ones."""
    return np.fmin(errors, 1e100).reshape(len(errors), -1).sum(1)
