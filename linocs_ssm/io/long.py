"""Long tables, in which times repeat and another column tells the rows apart."""

from collections.abc import Sequence
from itertools import chain, combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from linocs_ssm.data.keys import INDEX, date_parts, groups, holds_times, time_axis, time_columns
from linocs_ssm.data.memory import check_memory
from linocs_ssm.data.messages import listed, warn
from linocs_ssm.data.names import (
    BOOKKEEPING,
    CHANNEL,
    CONDITION,
    PERHAPS_TIME,
    PERHAPS_TRIAL,
    TIME,
    distinct,
    is_called,
)
from linocs_ssm.data.trials import Array
from linocs_ssm.io.cells import as_name
from linocs_ssm.io.tables import Table


class Arrangement(NamedTuple):
    labels: list[str]  # the columns that label trials
    keys: list[str]  # those that name the channels of a long table
    clocks: list[str]  # those that tell the time
    axis: Any  # the time of each row, or None


def arrange(
    table: Table, free: list[str], labels: list[str], time: str | None, add_trials: bool
) -> Arrangement:
    """Where times repeat, another column must tell the rows apart: the table is long, or holds trials."""

    def timed(keys: Sequence[str]) -> tuple[list[str], Any, float]:
        rows = groups(table.frame, [*labels, *keys])
        names = [name for name in free if name not in {*labels, *keys}]
        clocks = (
            time_columns(table.typed, names, rows, eager=True) if time == "auto" else [time] if time else []
        )
        if keys and not clocks:  # the rows of a long table may be in any order
            clocks = [name for name in names if is_called(name, PERHAPS_TIME) and name in table.plain]
            clocks = [name for name in clocks if table.frame[name].notna().all()][:1]
        if not clocks:
            return [], None, 0
        axis = time_axis(table.typed, clocks, rows)
        return sorted(clocks, key=lambda name: name != axis.name), axis, _repeats(axis, rows)

    plain = timed([])
    trials = groups(table.frame, labels)
    candidates = _key_candidates(table, [name for name in free if name not in labels]) if time else []
    for keys in chain.from_iterable(combinations(candidates, count) for count in (1, 2, 3)):
        clocks, axis, repeats = timed(keys)
        if clocks and repeats < 0.05 and _repeats(axis, trials) > 0.25:
            wide = len(table.plain - {*labels, *keys, *clocks}) > 1
            more = [name for name in keys if add_trials and _labels_trials(name, wide)]
            return Arrangement(labels + more, [name for name in keys if name not in more], clocks, axis)
    lone = len(table.plain - {*labels, *plain[0], INDEX}) == 1
    for name in candidates:
        if lone and name in table.words and is_called(name, CHANNEL):
            raise ValueError(
                f"{table.place} seems to be long, with channels named in column {name!r}, but their rows "
                f"share no times. Give them the same times. To do without the column, pass exclude={name!r}."
            )
    return Arrangement(labels, [], *plain[:2])


def _labels_trials(name: str, wide: bool) -> bool:
    """`wide` says that several columns hold values, so that they may be the channels themselves."""
    return is_called(name, PERHAPS_TRIAL) or (wide and (name == INDEX or is_called(name, CONDITION)))


def _repeats(axis: Any, trials: list[Array]) -> float:
    return sum(axis[rows].duplicated().sum() for rows in trials) / len(axis)


def _key_candidates(table: Table, names: list[str]) -> list[str]:
    """Columns of names or codes that repeat."""
    keys, parts = [], date_parts(table.typed, names).values()
    narrow = len(set(table.frame) - {INDEX}) == 3  # time, name and value
    for name, kind in table.frame.dtypes[names].items():
        if kind.kind in "iu" and not is_called(name, TIME, PERHAPS_TIME):
            fits = narrow or is_called(name, CHANNEL, PERHAPS_TRIAL, CONDITION, BOOKKEEPING)
        else:
            fits = name in table.words and not holds_times(table.typed[name])
        if fits and name not in parts and (column := table.frame[name]).notna().all():
            keys += [name] * bool(1 < column.nunique() <= len(column) / 2)
    return sorted(keys, key=table.plain.__contains__)[:6]


def widened(table: Table, values: Any, keys: list[str], trials: list[Array]) -> list[Any]:
    """A long table's trials, with a channel for each name in `keys` and each column of values."""
    labelled = pd.Series(map("_".join, zip(*map(table.texts, keys), strict=True)))
    codes, labels = labelled.map({label: as_name(label) for label in labelled.unique()}).factorize()
    if (rare := (counts := np.bincount(codes)) < counts.max() / 20).any():
        warn(
            f"{table.place}: these names in column {keys[0]!r} have very few rows, and may be misspelt: "
            f"{listed(map(repr, labels[rare]))}. To leave one out, pass exclude=NAME."
        )
    fixed = values.groupby(codes).nunique().max() <= 1
    if fixed.any() and not fixed.all():
        table.note(
            f"left out for describing a {keys[0]!r}, not a time: {listed(map(repr, values.columns[fixed]))}."
        )
        values = values.loc[:, ~fixed]
    names = distinct(label + f"_{name}" * (values.shape[1] > 1) for label in labels for name in values)
    table.request.check_width(len(names), table.place, "a long table")
    frames = []
    for rows in trials:
        steps, times = values.index[rows].factorize(sort=True)
        if (twice := pd.Index(steps * len(labels) + codes[rows]).duplicated()).any():
            row = rows[twice.argmax()]
            raise ValueError(
                f"{table.where(row, keys[0])}: {labels[codes[row]]!r} has a second row for the time "
                f"{values.index[row]}. Keep one of the two."
            )
        check_memory(16 * len(times) * len(names), f"Reading {table.place}", "Keep fewer names or times.")
        wide = np.full((len(times), len(labels), values.shape[1]), np.nan)
        wide[steps, codes[rows]] = values.to_numpy()[rows]
        frames.append(pd.DataFrame(wide.reshape(len(times), -1), times.rename(values.index.name), names))
    table.note(
        f"the table is long, so each of the {len(labels)} names in column {listed(map(repr, keys))} gives a "
        f"channel of {listed(map(repr, values))}. If they are trials instead, pass trials={keys[0]!r}."
    )
    return frames
