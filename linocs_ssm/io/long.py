"""Long tables, in which times repeat and another column tells the rows apart."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from linocs_ssm.data.memory import check_memory
from linocs_ssm.data.messages import listed
from linocs_ssm.data.names import BOOKKEEPING, CHANNEL, PERHAPS_TIME, PERHAPS_TRIAL, distinct, is_called
from linocs_ssm.data.trials import Array
from linocs_ssm.io.cells import as_name
from linocs_ssm.io.clocks import date_parts, time_axis, time_columns
from linocs_ssm.io.headers import INDEX
from linocs_ssm.io.tables import Table


def arrangement(
    table: Table, free: list[str], labels: list[str], time: str | None, may_add_trials: bool
) -> tuple[list[str], list[str], list[str], Any]:
    """The columns that label trials, those that name channels, those that tell the time, and the time.

    Where times repeat, another column must tell the rows apart: the table is long, or holds trials.
    """

    def timed(keys: Sequence[str]) -> tuple[list[str], Any, float]:
        rows = table.groups([*labels, *keys])
        candidates = [name for name in free if name not in {*labels, *keys}]
        clocks = time_columns(table, candidates, rows) if time == "auto" else [time] if time else []
        if keys and not clocks:  # the rows of a long table may be in any order
            clocks = [name for name in candidates if is_called(name, PERHAPS_TIME) and name in table.plain][
                :1
            ]
        if not clocks:
            return [], None, 0
        axis = time_axis(table, clocks, rows)
        clocks.sort(key=lambda name: name != axis.name)
        return clocks, axis, sum(axis[own].duplicated().sum() for own in rows) / len(axis)

    plain = timed([])
    trials = table.groups(labels)
    for keys in _key_candidates(table, [name for name in free if name not in labels]) if time else []:
        clocks, axis, repeats = timed(keys)
        if clocks and repeats < 0.05 and 4 * sum(axis[own].duplicated().sum() for own in trials) > len(axis):
            more = [name for name in keys if may_add_trials and is_called(name, PERHAPS_TRIAL)]
            return labels + more, [name for name in keys if name not in more], clocks, axis
    return labels, [], *plain[:2]


def _key_candidates(table: Table, names: list[str]) -> Iterator[Sequence[str]]:
    """Columns of names or codes that repeat, alone and then together."""
    keys, parts = [], date_parts(table, names).values()
    narrow = len(set(table.frame) - {INDEX}) == 3  # time, name and value
    for name in names:
        coded = narrow or is_called(name, CHANNEL, PERHAPS_TRIAL, BOOKKEEPING)
        if name in parts or not (table.holds_words(name) or (coded and table.frame[name].dtype.kind in "iu")):
            continue
        column = table.frame[name]
        keys += [name] * bool(column.notna().all() and 1 < column.nunique() <= len(column) / 2)
    keys = sorted(keys, key=table.plain.__contains__)[:6]
    for count in (1, 2, 3):
        yield from combinations(keys, count)


def widened(table: Table, values: Any, keys: list[str], trials: list[Array]) -> list[Any]:
    """A long table's trials, with a channel for each name in `keys` and each column of values."""
    groups = table.groups(keys)
    codes = np.empty(len(values), int)
    for code, rows in enumerate(groups):
        codes[rows] = code
    firsts = [rows[0] for rows in groups]
    fixed = values.groupby(codes).nunique().max() <= 1
    if fixed.any() and not fixed.all():
        table.note(
            f"left out for describing a {keys[0]!r}, not a time: {listed(map(repr, values.columns[fixed]))}."
        )
        values = values.loc[:, ~fixed]
    labels = [
        "_".join(map(as_name, own)) for own in zip(*(table.texts(key, firsts) for key in keys), strict=True)
    ]
    names = distinct(label + f"_{name}" * (values.shape[1] > 1) for label in labels for name in values)
    table.request.check_width(len(names), table.place, "a long table")
    frames = []
    for rows in trials:
        steps, times = values.index[rows].factorize(sort=True)
        if (twice := pd.Index(steps * len(groups) + codes[rows]).duplicated()).any():
            row = rows[twice.argmax()]
            raise ValueError(
                f"{table.where(row, keys[0])}: {labels[codes[row]]!r} has a second row for the time "
                f"{values.index[row]}. Keep one of the two."
            )
        check_memory(16 * len(times) * len(names), f"Reading {table.place}", "Keep fewer names or times.")
        wide = np.full((len(times), len(groups), values.shape[1]), np.nan)
        wide[steps, codes[rows]] = values.to_numpy()[rows]
        frames.append(pd.DataFrame(wide.reshape(len(times), -1), times.rename(values.index.name), names))
    table.note(
        f"the table is long, so each of the {len(groups)} names in column {listed(map(repr, keys))} gives a "
        f"channel of {listed(map(repr, values))}. If they are trials instead, pass trials={keys[0]!r}."
    )
    return frames
