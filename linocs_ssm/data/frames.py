"""Take a DataFrame apart into trials, by the labels and times in its index and its columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from linocs_ssm.data.containers import Container, Role
from linocs_ssm.data.keys import date_parts, groups, holds_times, time_axis, time_columns, trial_columns
from linocs_ssm.data.messages import listed, warn
from linocs_ssm.data.names import CHANNEL, CONDITION, DATE_PART, PERHAPS_TIME, PERHAPS_TRIAL, TIME, is_called
from linocs_ssm.data.timeline import tells_time, without_restarts


def from_pandas(X: Any, role: Role) -> Container:
    """Results get the table's own rows and labels back."""
    if not len(X):
        return Container([X])
    levels, clocks = _levels(X, role.argument)
    labels, timed = _key_columns(X, role, bool(clocks))
    columns = labels + timed
    ordered = X.index.is_monotonic_increasing or X.index.is_monotonic_decreasing
    if not columns and len(levels) == len(clocks) < 2 and (ordered or not clocks):
        return Container([X])
    keys = pd.DataFrame({name: own.array for name, own in ({n: X[n] for n in columns} | levels).items()})
    labels = list(dict.fromkeys([name for name in levels if name not in clocks] + labels))
    if (blank := keys[labels].isna().any(axis=1)).any():
        raise ValueError(f"Row {blank.argmax()} of {role.argument} has no trial. Label every row.")
    trials = rows = groups(keys, labels)
    if len(X) > 1 and len(rows) == len(X):
        raise ValueError(
            f"The index of {role.argument} gives each row a trial of its own. Name its level of times 'time'."
        )
    if axis_of := clocks or timed:
        axis = levels[clocks[0]] if len(clocks) == 1 else time_axis(keys, axis_of, rows)
        rows = without_restarts(axis, rows, role.argument, "drop the times")
    body = X.drop(columns=columns) if columns else X
    tables = [body.iloc[own].set_axis(axis[own] if axis_of else pd.RangeIndex(len(own))) for own in rows]

    def assemble(results: list[Any], same_rows: bool) -> Any:
        joined = pd.concat(results)
        if same_rows:
            joined = joined.iloc[np.argsort(np.concatenate(rows))].set_axis(X.index)
            return pd.concat([X[columns], joined], axis=1)[X.columns] if columns else joined
        firsts = np.repeat([own[0] for own in rows], [len(result) for result in results])
        parts = {name: pd.Index(keys[name].iloc[firsts]) for name in labels}
        in_index = {name: own.name for name, own in levels.items()}
        if axis_of:  # a date that was in several parts stays joined
            name = axis_of[0] if len(axis_of) == 1 else joined.index.name
            parts[name] = joined.index
            in_index |= {name: name} if len(clocks) > 1 else {}
        return _labelled(joined, parts, in_index, X)

    if len(rows) == 1 and not labels:
        return Container(tables, assemble, key_names=list(keys))
    found = keys[labels].iloc[[own[0] for own in rows]].itertuples(index=False, name=None)
    return Container(
        tables, assemble, False, list(found) if len(rows) == len(trials) else None, rows, list(keys)
    )


def _labelled(rows: Any, keys: dict[Any, Any], in_index: dict[Any, Any], like: Any) -> Any:
    """The rows with their keys: those of `in_index` as levels of these names, and the others as columns."""
    rows = rows.reset_index(drop=True)
    if columns := {name: own for name, own in keys.items() if name not in in_index}:
        rows = pd.concat([pd.DataFrame(columns), rows], axis=1)
        rows = rows[[name for name in columns if name not in like] + [name for name in like if name in rows]]
    if not (levels := [keys[name].rename(shown) for name, shown in in_index.items() if name in keys]):
        return rows
    return rows.set_axis(pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0])


def _levels(X: Any, argument: str) -> tuple[dict[Any, Any], list[Any]]:
    """The levels of an index that is more than row numbers, by name, and those of them that tell the time."""
    index = X.index
    levels = {
        f"level_{n}" if name is None or index.names.count(name) > 1 else name: index.get_level_values(n)
        for n, name in enumerate(index.names)
    }
    if len(levels) == 1:
        if is_called(index.name, PERHAPS_TRIAL) and index.has_duplicates:
            return levels, []
        return (levels, list(levels)) if tells_time(index) else ({}, [])

    def likeness(name: Any) -> tuple[bool, ...]:
        level = levels[name]
        timed = is_called(name, TIME, PERHAPS_TIME) or holds_times(level.to_series())
        return not is_called(name, PERHAPS_TRIAL, CHANNEL), timed, level.dtype.kind == "f"

    frame = pd.DataFrame({name: own.array for name, own in levels.items()})
    if parts := list(date_parts(frame, list(levels)).values()):
        clocks = [name for name in levels if name in parts or holds_times(frame[name])]
    else:
        clocks = [max(reversed(levels), key=likeness)]
        clocks *= not (is_called(clocks[0], PERHAPS_TRIAL) and index.has_duplicates)
    lone = X.ndim == 1 or X.shape[1] == 1
    for number, name in enumerate(levels):
        trial = name in clocks or is_called(name, PERHAPS_TRIAL, CONDITION)
        if not trial and (is_called(name, CHANNEL) or (lone and levels[name].dtype.kind not in "iuf")):
            level = repr(index.names[number] or number)
            warn(
                f"The level {level} in the index of {argument} is taken to label trials. If it names "
                f"channels, pass {argument}.unstack({level})."
            )
    return levels, clocks


def _key_columns(X: Any, role: Role, has_times: bool) -> tuple[list[Any], list[Any]]:
    """The columns of trial labels, and those of times. Numbers are either only if their name says so."""
    if X.ndim == 1 or X.columns.nlevels > 1 or not X.columns.is_unique:
        return [], []
    kinds = {name: kind.kind for name, kind in X.dtypes.items()}
    others = [name for name, kind in kinds.items() if kind not in "biufc"]
    named = [
        name
        for name in kinds
        if is_called(name, PERHAPS_TRIAL, TIME, PERHAPS_TIME, DATE_PART)
        and str(name) not in role.channels
        and (role.keys is None or role.channels or name in role.keys)
    ]
    if not (named or others):
        return [], []
    labels = [n for n in named if is_called(n, PERHAPS_TRIAL)] if role.channels else trial_columns(X, named)
    if has_times:
        timed = [name for name in others if holds_times(X[name])]
        timed += [name for name in named if name in X.index.names and name not in timed + labels]
    else:
        free = [name for name in kinds if name in named + others and name not in labels]
        timed = time_columns(X, free, groups(X, labels), eager=bool(role.channels))
    labels += _describing(X, labels, [name for name in others if name not in labels + timed])
    if len(labels + timed) == X.shape[1]:
        return [], []
    guessed = labels + [name for name in timed if name not in others]
    if guessed and not role.channels:
        warn(
            f"In {role.argument}, these columns are taken for the trials and times of the rows, and not for "
            f"channels: {listed(map(repr, guessed))}. If one is a channel, rename it."
        )
    return labels, timed


def _describing(X: Any, labels: Sequence[Any], names: Sequence[Any]) -> list[Any]:
    """The columns of text that have one value in each trial, such as its condition."""
    count = len(groups(X, labels))
    return [name for name in names if labels and len(groups(X, [*labels, name])) == count]
