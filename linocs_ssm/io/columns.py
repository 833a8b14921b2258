"""Give each column of a table its part: channel, input, time, or the label of a trial or a channel."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from linocs_ssm.data.diagnostics import like_spike_times
from linocs_ssm.data.memory import check_memory
from linocs_ssm.data.messages import listed, warn
from linocs_ssm.data.names import CHANNEL, PERHAPS_TIME, PERHAPS_TRIAL, TRIAL, distinct, is_called
from linocs_ssm.data.timeline import Origin, TimeWarning, timelines
from linocs_ssm.data.trials import Array
from linocs_ssm.io.cells import as_name
from linocs_ssm.io.clocks import date_parts, time_axis, time_columns
from linocs_ssm.io.grids import lines_named
from linocs_ssm.io.headers import INDEX
from linocs_ssm.io.request import Found, Request
from linocs_ssm.io.tables import Table

_BOOKKEEPING = re.compile(
    r"(?:.*[ _.])?(?:id|idx|index|uid)|no\.|nr\.?|unnamed: [\d.]+|level_\d"
    r"|(?:rec(?:ord)?|obs(?:ervation)?|row|line|frame|sample|seq(?:uence)?|scan|serial|case|entry)"
    r"[ _.]?(?:no\.?|nr|num|number|id|#)?"
)
_CONFIDENCE = re.compile(r"(?:(.*)[_ .])?(likelihood|score)(?: \(\d+\))?")


def table_trials(table: Table) -> Found:
    """One DataFrame for each trial of a table, and the time step."""
    request, columns = table.request, list(table.frame)
    if not (request.trials is None or isinstance(request.trials, str)):
        raise ValueError(
            f"{table.place} holds no spikes, so trials= must name the column that labels trials."
        )
    time, trials = (_column(table, option) for option in ("time", "trials"))
    chosen = {*_split(columns, request.channels), *_split(columns, request.inputs)}
    excluded = set(_split(columns, request.exclude))
    free = [name for name in columns if name not in chosen and name not in excluded]
    whole = table
    if table.row != "row" and (empty := table.frame.isna().all(axis=1)).any():
        table = replace(table, frame=table.frame[~empty])
    labels = [trials] * bool(trials) if trials != "auto" else _trial_columns(table, free)
    labels, keys, clocks, axis = _arrangement(table, free, labels, time, trials == "auto")
    if table is not whole and not (clocks or labels):
        gaps = lines_named(whole.frame.index.difference(table.frame.index))
        warn(
            f"{table.place}: rows of empty cells count as missing time steps ({gaps}). If no time passed "
            "there, delete them."
        )
        table = whole
    rows = _groups(table, labels)
    if labels:
        table.note(f"column {listed(map(repr, labels))} labels {len(rows)} trials, and is not a channel.")
    if clocks:
        others = f" Nor is {listed(map(repr, clocks[1:]))}." * (len(clocks) > 1)
        table.note(f"column {clocks[0]!r} is the time axis, not a channel.{others}")
    names = [name for name in columns if name not in {*labels, *keys, *clocks} and name not in excluded]
    if request.channels and not keys:
        _require(columns, _split(columns, request.channels), table.place)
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
        frames, lines = _widened(table, values, keys, rows), None
    else:
        frames = [values.iloc[own] if clocks else values.iloc[own].reset_index(drop=True) for own in rows]
        lines = [table.frame.index[own] for own in rows] if table.row == "line" else None
    found = select(frames, request, table.place, columns)
    _point_out_rising(table, found.frames[0], free if time and not clocks else [])
    if clocks:
        way_out = f"pass exclude={clocks[0]!r} (or time=None, if it is a channel)"
        found.frames, found.dt = in_time_order(found.frames, Origin(table.place, way_out, lines), request)
    return found


def select(frames: list[Any], request: Request, place: str, others: Sequence[str] = ()) -> Found:
    """The channels and inputs that were asked for. `others` are the file's other columns."""
    names = list(frames[0])
    known = list(dict.fromkeys([*names, *others]))
    channels, exclude, inputs = (
        _split(known, own) for own in (request.channels, request.exclude, request.inputs)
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


def _require(names: Sequence[str], wanted: Sequence[str], place: str) -> None:
    if lacking := set(wanted) - set(names):
        name = min(lacking, key=wanted.index)
        raise ValueError(f"{place} has no column {name!r}. Its columns: {listed(names, 40)}.")


def _split(names: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """a,b is one name if the table has it, and otherwise two."""
    known = set(names)
    parts = (part.strip() for name in wanted for part in ([name] if name in known else name.split(",")))
    return list(dict.fromkeys(parts))


def _trial_columns(table: Table, free: list[str]) -> list[str]:
    """The column called trial, and those called run, subject or the like that label stretches."""
    labels = [name for name in free if is_called(name, TRIAL)][:1]
    for name in free:
        column = table.frame[name]
        if is_called(name, PERHAPS_TRIAL) and name not in labels and column.notna().all():
            stretches = (column != column.shift()).sum()
            labels += [name] * bool(1 < stretches == column.nunique() <= len(column) / 3)
    if labels and table.frame[labels[0]].is_unique and len(table.frame) > 1:  # a row for each trial
        return []
    return labels


def _groups(table: Table, labels: Sequence[str]) -> list[Array]:
    """The rows of each combination of labels, in the order in which they first appear."""
    if not labels:
        return [np.arange(len(table.frame))]
    for name in labels:
        if (blank := table.frame[name].isna()).any():
            raise ValueError(
                f"{table.where(int(blank.argmax()), name)}: the row has no label. Label every row."
            )
    codes = table.frame.groupby(list(labels), sort=False, observed=True).ngroup().to_numpy()
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def _arrangement(
    table: Table, free: list[str], labels: list[str], time: str | None, may_add_trials: bool
) -> tuple[list[str], list[str], list[str], Any]:
    """The columns that label trials, those that name channels, those that tell the time, and the time.

    Where times repeat, another column must tell the rows apart: the table is long, or holds trials.
    """

    def timed(keys: Sequence[str]) -> tuple[list[str], Any, float]:
        rows = _groups(table, [*labels, *keys])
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
    trials = _groups(table, labels)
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
        coded = narrow or is_called(name, CHANNEL, PERHAPS_TRIAL, _BOOKKEEPING)
        if name in parts or not (table.holds_words(name) or (coded and table.frame[name].dtype.kind in "iu")):
            continue
        column = table.frame[name]
        keys += [name] * bool(column.notna().all() and 1 < column.nunique() <= len(column) / 2)
    keys = sorted(keys, key=table.plain.__contains__)[:6]
    for count in (1, 2, 3):
        yield from combinations(keys, count)


def _without_remarks(table: Table, names: list[str], chosen: set[str]) -> list[str]:
    """Without the columns that are no measurements, unless they were asked for."""
    known, faults = set(names), dict[str, list[str]]()
    for name in names:
        if name in chosen:
            continue
        confidence = _CONFIDENCE.fullmatch(name.lower())
        if table.holds_words(name):
            faults.setdefault("text", []).append(name)
        elif confidence and (confidence[2] == "likelihood" or f"{name[:-5]}x" in known):
            faults.setdefault("a tracker's likelihoods", []).append(name)
        elif is_called(name, _BOOKKEEPING, PERHAPS_TRIAL) and _is_bookkeeping(
            table.numbers(name, lenient=True), name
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


def _is_bookkeeping(values: Array, name: str) -> bool:
    """Whole numbers that never repeat, or that seldom change, or that are called an id."""
    steps = np.diff(values)
    is_id = re.fullmatch(r"(?:.*[ _.])?u?id", name.lower())
    ordered = (steps >= 0).all() or len(np.unique(values)) == len(values) or np.mean(steps == 1) > 0.8
    return bool((values % 1 == 0).all() and (is_id or ordered))


def _widened(table: Table, values: Any, keys: list[str], trials: list[Array]) -> list[Any]:
    """A long table's trials, with a channel for each name in `keys` and each column of values."""
    groups = _groups(table, keys)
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


def _point_out_rising(table: Table, frame: Any, candidates: list[str]) -> None:
    first, rows = frame.columns[0], frame.to_numpy()
    if (spiking := like_spike_times(rows)).any():
        table.note(
            f"{listed(map(repr, frame.columns[spiking]))} only rises, by uneven steps, as spike times do. "
            "Those are no channels: bin them with linocs_ssm.spike_rates, or save a table of unit and time."
        )
    elif first in candidates and len(rows) > 5 and (np.diff(rows[:, 0]) > 0).all():
        table.note(f"channel {first!r} only rises. If it is the time, pass time={first!r}.")
