"""Give each column of a table its part: channel, input, time, or the label of a trial or a channel."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from linocs_ssm.data.diagnostics import like_spike_times
from linocs_ssm.data.keys import NoTime, groups, trial_columns
from linocs_ssm.data.memory import check_memory
from linocs_ssm.data.messages import listed, warn
from linocs_ssm.data.names import BOOKKEEPING, PERHAPS_TIME, PERHAPS_TRIAL, REMARKS, is_called
from linocs_ssm.data.timeline import Origin, TimeWarning, timelines, without_restarts
from linocs_ssm.io.grids import lines_named
from linocs_ssm.io.long import arrange, widened
from linocs_ssm.io.request import Found, Request, split_names
from linocs_ssm.io.tables import Table

_CONFIDENCE = re.compile(r"(?:.*[_ .])?likelihood(?: \(\d+\))?|instance\.score")


def table_trials(table: Table) -> Found:
    """One DataFrame for each trial of a table, and the time step."""
    request, columns = table.request, table.frame.columns
    if not (request.trials is None or isinstance(request.trials, str)):
        raise ValueError(
            f"{table.place} holds no spikes, so trials= must name the column that labels trials."
        )
    time, trials = (_column(table, option) for option in ("time", "trials"))
    chosen = {*split_names(columns, request.channels), *split_names(columns, request.inputs)}
    excluded = set(split_names(columns, request.exclude))
    free = [name for name in columns if name not in chosen and name not in excluded]
    whole = table
    if table.row != "row" and (empty := table.frame.isna().all(axis=1)).any():
        table = replace(table, frame=table.frame[~empty])
    labels = trial_columns(table.frame, free) if trials == "auto" else [trials] if trials else []
    table = _with_every_label(table, labels)
    try:
        labels, keys, clocks, axis = arrange(table, free, labels, time, trials == "auto")
    except NoTime as fault:
        row, name = fault.row, fault.name
        raise ValueError(
            f"{table.where(row, name)}: {table.texts(name, [row])[0]!r} is not a time like the others. "
            f"Correct it, or put # before the line. To do without the column, pass exclude={name!r}."
        ) from None
    if len(table.frame) < len(whole.frame) and not (clocks or labels):
        gaps = lines_named(whole.frame.index.difference(table.frame.index))
        warn(
            f"{table.place}: rows of empty cells count as missing time steps ({gaps}). If no time passed "
            "there, delete them."
        )
        table = whole
    rows = groups(table.frame, labels)
    if labels:
        table.note(f"column {listed(map(repr, labels))} labels {len(rows)} trials, and is not a channel.")
    if clocks:
        others = f" Nor is {listed(map(repr, clocks[1:]))}." * (len(clocks) > 1)
        table.note(f"column {clocks[0]!r} is the time axis, not a channel.{others}")
        way_out = f"pass exclude={clocks[0]!r} (or time=None, if it is a channel)"
        rows = rows if keys or trials is None else without_restarts(axis, rows, table.place, way_out)
    names = [name for name in columns if name not in {*labels, *keys, *clocks} and name not in excluded]
    if request.channels and not keys:
        _require(columns, split_names(columns, request.channels), table.place)
        names = [name for name in names if name in chosen]
    names = _without_remarks(table, names, chosen)
    if not names:
        raise ValueError(
            f"{table.place} has no column left to be a channel, of {listed(map(repr, columns))}. If the time "
            "column is one, pass time=None. If it holds spike times, bin them with linocs_ssm.spike_rates."
        )
    check_memory(
        24 * len(table.frame) * len(names), f"Reading {table.place}", "Pick fewer with channels=NAME."
    )
    values = pd.DataFrame(table.block(names), axis, names, copy=False)
    if keys:
        frames, lines = widened(table, values, keys, rows), None
    else:
        frames = [values.iloc[own] if clocks else values.iloc[own].reset_index(drop=True) for own in rows]
        lines = [table.frame.index[own] for own in rows] if table.row == "line" else None
    found = select(frames, request, table.place, columns)
    _point_out_rising(table, found.frames[0], free if time and not clocks else [])
    if clocks:
        found.frames, found.dt = in_time_order(found.frames, Origin(table.place, way_out, lines), request)
    return found


def select(frames: list[Any], request: Request, place: str, others: Collection[str] = ()) -> Found:
    """The channels and inputs that were asked for. `others` are the file's other columns."""
    names = list(frames[0])
    known = dict.fromkeys([*names, *others])
    channels, exclude, inputs = (
        split_names(known, own) for own in (request.channels, request.exclude, request.inputs)
    )
    _require(known, channels + inputs + exclude * ("exclude" not in request.remembered), place)
    if taken := set(inputs) - set(names):
        raise ValueError(f"{place}: column {min(taken)!r} cannot be an input, since it has another part.")
    usable = set(names) - set(exclude) - set(inputs)
    kept = [name for name in channels if name in usable] if set(channels) & set(names) else None
    kept = [name for name in names if name in usable] if kept is None else kept
    if not kept:
        raise ValueError(f"{place} has no column left to be a channel. Its columns: {listed(known)}.")
    return Found([frame if kept + inputs == names else frame[kept + inputs] for frame in frames], inputs)


def in_time_order(frames: list[Any], origin: Origin, request: Request) -> tuple[list[Any], float | None]:
    """The trials with their oldest row first, and the time step, both as the gate will find them."""
    lines = [line for line in timelines([frame.index for frame in frames], origin) if line is not None]
    if any((np.diff(line.steps) < 0).any() for line in lines):
        newest = all((np.diff(line.steps) < 0).all() for line in lines)
        how = "has its newest row first, so it is read from the bottom up" if newest else "is sorted by time"
        request.note(f"{origin.place} {how}.")
        frames = [frame.iloc[np.argsort(line.steps)] for frame, line in zip(frames, lines, strict=True)]
    if lines[0].calendar.has_holidays:
        request.note(
            f"{origin.place} skips weekends, so each working day is one step, and holidays are none."
        )
    if (absent := sum(line.length - len(line.steps) for line in lines)) and lines[0].is_time:
        warn(
            f"The time steps of {origin.place} are uneven: {absent:,} of "
            f"{sum(line.length for line in lines):,} are left out, and count as missing rows. If no time "
            f"passed there, {origin.way_out}.",
            TimeWarning,
        )
    return frames, lines[0].dt if any(len(frame) > 1 for frame in frames) else None


def _column(table: Table, option: str) -> str | None:
    """The column that `time` or `trials` names, or "auto" or None."""
    name = getattr(table.request, option)
    if name in ("auto", None):
        return name
    if option in table.request.remembered and str(name) not in table.frame:
        return "auto"
    _require(list(table.frame), [str(name)], table.place)
    return str(name)


def _require(names: Collection[str], wanted: Sequence[str], place: str) -> None:
    if lacking := set(wanted) - set(names):
        name = min(lacking, key=wanted.index)
        raise ValueError(f"{place} has no column {name!r}. Its columns: {listed(names, 40)}.")


def _with_every_label(table: Table, labels: list[str]) -> Table:
    """A trial's label may stand in its first row alone, as in a spreadsheet's merged cells."""
    for name in labels:
        column = table.frame[name]
        if (blank := column.isna()).any():
            if blank.iloc[0] or blank.mean() < 0.5:
                where = table.where(int(blank.argmax()), name)
                raise ValueError(f"{where}: the row has no label. Label every row.")
            table.note(f"an empty cell in column {name!r} has the label above it.")
            table = replace(table, frame=table.frame.assign(**{name: column.ffill()}))
    return table


def _without_remarks(table: Table, names: list[str], chosen: set[str]) -> list[str]:
    """Without the columns that are no measurements, unless they were asked for."""
    known, faults = set(names), dict[str, list[str]]()
    head = np.diff(replace(table, frame=table.frame.iloc[:20]).block(names, lenient=True), axis=0)
    for name, counts in zip(names, (head == 1).sum(0) > max(0.7 * len(head), 10), strict=True):
        if name in chosen:
            continue
        if name in table.words or (is_called(name, REMARKS) and table.typed[name].isna().mean() > 0.5):
            faults.setdefault("text", []).append(name)
        elif _CONFIDENCE.fullmatch(name.lower()) or (name.endswith("score") and f"{name[:-5]}x" in known):
            faults.setdefault("a tracker's likelihoods", []).append(name)
        elif (counts or is_called(name, BOOKKEEPING, PERHAPS_TRIAL, PERHAPS_TIME)) and _is_bookkeeping(
            table, name
        ):
            faults.setdefault("record numbers or ids", []).append(name)
    for fault, own in faults.items():
        way_out = (
            "If one labels trials, pass trials=NAME"
            if fault == "text"
            else "To fit them, list them in channels=NAME"
        )
        table.note(f"left out for holding {fault}: {listed(map(repr, own))}. {way_out}.")
        known -= set(own)
    return [name for name in names if name in known]


def _is_bookkeeping(table: Table, name: str) -> bool:
    """Whole numbers that count up, or are called an id, or have a fitting name and never fall or repeat."""
    values = table.numbers(name, lenient=True)
    steps = np.diff(values)
    if (values % 1 != 0).any() or not len(steps) or table.frame.shape[1] == 1:
        return False
    if np.mean(steps == 1) > 0.8 or re.fullmatch(r"(?:.*[ _.])?u?id", name.lower()):
        return True
    numbered = is_called(name, BOOKKEEPING, PERHAPS_TRIAL)
    rising = (steps >= 0).all() and (numbered or is_called(name, PERHAPS_TIME))
    return bool(rising or (numbered and len(np.unique(values)) == len(values)))


def _point_out_rising(table: Table, frame: Any, candidates: list[str]) -> None:
    first, rows = frame.columns[0], frame.to_numpy()
    if (spiking := like_spike_times(rows)).any():
        table.note(
            f"{listed(map(repr, frame.columns[spiking]))} only rises, by uneven steps, as spike times do. "
            "Those are no channels: bin them with linocs_ssm.spike_rates, or save a table of unit and time."
        )
    elif first in candidates and len(rows) > 5 and (np.diff(rows[:, 0]) > 0).all():
        table.note(f"channel {first!r} only rises. If it is the time, pass time={first!r}.")
