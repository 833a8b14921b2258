"""Give each column of a table its part: channel, input, time or trial label."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from linocs_ssm.data.memory import check_memory
from linocs_ssm.data.scaling import listed
from linocs_ssm.data.trials import Array
from linocs_ssm.io.cells import decimal_mark
from linocs_ssm.io.tables import INDEX, Table, lines_named
from linocs_ssm.io.timeline import time_axis, time_columns, usual_step

_TRIAL = re.compile(r"trial(?:[ _]?(?:id|no\.?|num|number|index))?", re.IGNORECASE)


@dataclass
class Choice:
    """Which columns play which part."""

    channels: Sequence[str]  # empty for all
    exclude: Sequence[str]
    inputs: Sequence[str]
    time: str | None
    trials: Any


def kept_columns(names: list[str], choice: Choice, place: str) -> list[str]:
    """The channels, then the inputs."""
    choice.channels, choice.exclude, choice.inputs = (
        _listed_in(names, wanted) for wanted in (choice.channels, choice.exclude, choice.inputs)
    )
    _require(names, [*choice.channels, *choice.exclude, *choice.inputs], place)
    channels = [name for name in choice.channels or names if name not in (*choice.exclude, *choice.inputs)]
    if not channels:
        raise ValueError(
            f"{place} has no column left to be a channel. Its columns: {listed(np.array(names))}."
        )
    return [*channels, *choice.inputs]


def _listed_in(names: list[str], wanted: Sequence[str]) -> list[str]:
    """a,b is one name if the table has it, and otherwise two."""
    parts = (part.strip() for name in wanted for part in ([name] if name in names else name.split(",")))
    return list(dict.fromkeys(parts))


def _require(names: list[str], wanted: Sequence[str], place: str) -> None:
    for name in wanted:
        if name not in names:
            raise ValueError(f"{place} has no column {name!r}. Its columns: {listed(np.array(names), 40)}.")


def table_trials(table: Table, choice: Choice, decimal: str, notes: list[str]) -> tuple[list[Any], Any]:
    """One DataFrame for each trial, and the time step."""
    if not (choice.trials is None or isinstance(choice.trials, str)):
        raise ValueError(
            f"{table.place} holds no spikes, so trials= must name the column that labels trials."
        )
    names = kept_columns(list(table.columns), choice, table.place)
    _require(
        list(table.columns), [n for n in (choice.time, choice.trials) if n not in ("auto", None)], table.place
    )
    free = [n for n in table.columns if n not in (*choice.channels, *choice.exclude, *choice.inputs)]
    if table.lines is not None and decimal == "auto":
        decimal = decimal_mark([table.columns[name] for name in names], table.decimal, table.place)
    table = replace(table, decimal=decimal)
    label = next(filter(_TRIAL.fullmatch, free), None) if choice.trials == "auto" else choice.trials
    whole, table = table, _without_empty_rows(table)
    trials = _trial_rows(table, label)
    if label:
        notes.append(f"{table.place}: column {label!r} labels {len(trials)} trials, and is not a channel.")
    if choice.time == "auto":
        clocks = time_columns(table, [name for name in free if name != label], trials)
    else:
        clocks = [choice.time] if choice.time else []
    names = [name for name in names if name not in (label, *clocks)]
    if len(names) <= len(choice.inputs):
        raise ValueError(
            f"{table.place} has no channel beside its time column. If that is one, pass time=None."
        )
    if not (clocks or label) and table is not whole:
        gaps = sorted(set(whole.lines or ()) - set(table.lines or ()))
        message = f"{table.place}: rows of empty cells count as missing time steps ({lines_named(gaps)})."
        warnings.warn(f"{message} If no time passed there, delete them.", stacklevel=3)
        table, trials = whole, _trial_rows(whole, None)
    check_memory(
        24 * sum(map(len, trials)) * len(names), f"Reading {table.place}", "Pick fewer channels=NAME."
    )
    values = np.column_stack([table.numbers(name) for name in names])
    if min(values.shape) > 1 and len(values) > 3 and _ends_in_totals(values):
        message = f"{table.place}: the last row is the sum of the others. If it is a total, delete it."
        warnings.warn(message, stacklevel=3)
    if (
        not clocks
        and choice.time
        and names[0] in free
        and len(values) > 5
        and (np.diff(values[:, 0]) > 0).all()
    ):
        notes.append(
            f"{table.place}: channel {names[0]!r} only rises. If it is the time, pass time={names[0]!r}."
        )
    if not clocks:
        return [pd.DataFrame(values[rows], columns=names) for rows in trials], None
    axis, times = time_axis(table, clocks, trials)
    others = "".join(f", nor is {name!r}" for name in clocks if name != axis)
    notes.append(f"{table.place}: column {axis!r} is the time axis, not a channel{others}.")
    if any(times[rows[0]] > times[rows[-1]] for rows in trials):
        notes.append(f"{table.place} has its newest row first, so it is read from the bottom up.")
        trials = [rows[::-1] for rows in trials]
    frames = [
        pd.DataFrame(values[rows], pd.Index(times[rows], name=None if axis == INDEX else axis), names)
        for rows in trials
    ]
    return frames, usual_step([times[rows] for rows in trials], table.place)


def _ends_in_totals(values: Array) -> bool:
    return bool(values[-1].all() and np.allclose(values[-1], np.nansum(values[:-1], 0), atol=0))


def _without_empty_rows(table: Table) -> Table:
    rows = [] if table.lines is None else list(map(any, zip(*table.columns.values(), strict=True)))
    if all(rows):
        return table
    columns = {name: list(compress(column, rows)) for name, column in table.columns.items()}
    return replace(table, columns=columns, lines=list(compress(table.lines or (), rows)))


def _trial_rows(table: Table, label: str | None) -> list[Array]:
    """Each trial's rows, in the order in which the trials first appear."""
    if label is None:
        return [np.arange(len(next(iter(table.columns.values()))))]
    labels = pd.Series(table.columns[label])
    if (blank := labels.isna() | (labels == "")).any():
        raise ValueError(f"{table.where(int(blank.argmax()), label)}: the row has no trial. Label every row.")
    return [rows.index.to_numpy() for _, rows in labels.groupby(labels, sort=False)]
