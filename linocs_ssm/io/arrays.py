"""The recording among a file's arrays, with its axes, names, times and inputs."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from linocs_ssm.data.diagnostics import like_spike_times
from linocs_ssm.data.names import PERHAPS_TIME, TIME, distinct, is_called
from linocs_ssm.data.trials import Array
from linocs_ssm.io.archives import check_size, contents
from linocs_ssm.io.axes import Variables, as_trial_arrays, find_axes, find_clock, find_names
from linocs_ssm.io.columns import table_trials
from linocs_ssm.io.events import SPIKE_TIME, UNIT, binned, given_intervals, spike_table
from linocs_ssm.io.request import Found, Request, in_bytes, split_names
from linocs_ssm.io.tables import Table

ENDINGS = (".npy", ".npz", ".mat")
MAPPED_FROM = 2**26  # bytes: a larger .npy file stays on the disk


def read_arrays(path: Path, request: Request) -> Found:
    """The trials of one variable, or of those that `channels` names, beside those that `inputs` names."""
    found: Variables = {}
    for name, value in contents(path):
        found.setdefault(name, []).append(value)
    numeric = {
        name: arrays
        for name, arrays in found.items()
        if all(array.dtype.kind in "biufc" or array.dtype.names or not array.size for array in arrays)
        and any(array.size > 1 for array in arrays)
    }
    if spikes := _times_and_units(numeric, path, request):
        return spikes
    clock = find_clock(found, numeric, request)
    chosen, driven = (_asked(numeric, own) for own in (request.channels, request.inputs))
    candidates = {name: own for name, own in numeric.items() if name not in (clock, *driven)}
    used = (chosen or [_choose(candidates, path, request)]) + driven
    if path.suffix.lower() != ".npy":
        check_size(path, sum(array.size for name in used for array in numeric[name]))
        numeric |= {name: list(map(np.asarray, numeric[name])) for name in used}
    if _are_spike_trains(arrays := numeric[used[0]]):
        request.note(f"{path}: each cell of {used[0]!r} only rises, so it is taken for spike times.")
        units = find_names(found, [len(arrays)], path, request) or map(str, range(len(arrays)))
        trains = {unit: np.ravel(train).astype(float) for unit, train in zip(units, arrays, strict=True)}
        return binned(trains, given_intervals(request), str(path), request)
    shape = next(array.shape for array in arrays if array.size)
    times = [np.ravel(own) for own in found[clock] if own.size] if clock else []
    names = None if chosen else find_names(found, shape, path, request)
    axes = find_axes(shape, len(names) if names else None, len(times[0]) if times else None, path, request)
    trials = {name: as_trial_arrays(numeric[name], axes, name, path, request) for name in used}
    first = trials[used[0]]
    request.check_width(first[0].shape[1], str(path), in_bytes(path.stat().st_size))
    if _stays_on_disk(first, path, request):
        request.note(f"{path} stays on the disk, and every column is a channel.")
        return Found(first)
    check_size(path, sum(array.size for array in first))
    frames = {
        name: [_frame(array, name if name in chosen + driven else "", names) for array in own]
        for name, own in trials.items()
    }
    times *= len(first) if len(times) == 1 else 1  # trials may share one clock
    if clock and list(map(len, times)) == list(map(len, first)):
        frames[clock] = [pd.DataFrame({"time": own}) for own in times]
    return _with_parts(_side_by_side(frames, path), path, _by_columns(request, frames))


def _by_columns(request: Request, frames: dict[str, list[Any]]) -> Request:
    """The request, with the names of whole arrays replaced by those of their columns."""

    def columns(names: Sequence[str]) -> list[str]:
        return [own for name in split_names(frames, names) for own in frames.get(name, [[name]])[0]]

    time = "time" if request.time in frames else request.time
    return replace(request, channels=columns(request.channels), inputs=columns(request.inputs), time=time)


def _times_and_units(numeric: Variables, path: Path, request: Request) -> Found | None:
    """Rates, if the file's only long arrays are each spike's time and its unit."""
    longest = max((arrays[0].size for arrays in numeric.values()), default=0)
    vectors = {name: own[0] for name, own in numeric.items() if own[0].shape == (longest,) and len(own) == 1}
    columns = {name.split(".")[-1]: vector for name, vector in vectors.items()}
    timed = any(is_called(name, SPIKE_TIME, TIME, PERHAPS_TIME) for name in columns)
    if request.variable not in (None, *vectors) or not (timed and any(is_called(n, UNIT) for n in columns)):
        return None
    check_size(path, len(columns) * longest)
    frame = pd.DataFrame({name: np.asarray(vector) for name, vector in columns.items()})
    return spike_table(Table(str(path), frame, request))


def _are_spike_trains(arrays: list[Array]) -> bool:
    if len(arrays) < 2 or any((array.ndim > 1 and array.size) or array.dtype.names for array in arrays):
        return False
    long = [array[:, None].astype(float) for array in arrays if array.size > 20]
    return bool(long) and all(like_spike_times(array).all() for array in long)


def _asked(numeric: Variables, names: Sequence[str]) -> list[str]:
    """The variables that are named, or one of whose columns is, as u_0 is one of u's."""
    stems = (name if name in numeric else re.sub(r"_\d+$", "", name) for name in split_names(numeric, names))
    return [stem for stem in dict.fromkeys(stems) if stem in numeric]


def _choose(numeric: Variables, path: Path, request: Request) -> str:
    shapes = [
        f"{name!r} {own[0].shape if len(own) == 1 else f'({len(own)} trials)'}"
        for name, own in numeric.items()
    ]
    request = replace(request, variable=None) if path.suffix.lower() == ".npy" else request
    return request.choose(list(numeric), str(path), "array", shapes)


def _stays_on_disk(trials: list[Array], path: Path, request: Request) -> bool:
    asked = request.channels or request.exclude or request.inputs or request.missing or trials[0].dtype.names
    plain = not asked and all(own is None or str(own) == "auto" for own in (request.time, request.trials))
    return plain and isinstance(trials[0], np.memmap) and path.stat().st_size > MAPPED_FROM


def _frame(array: Array, variable: str, names: list[str] | None) -> Any:
    """The columns are called after their `variable`, if there is one: u, or u_0, u_1, ..."""
    if array.dtype.names:
        return pd.DataFrame(np.array(array[:, 0]))
    numbers = list(map(str, range(array.shape[1])))
    if variable:
        names = [variable] if len(numbers) == 1 else [f"{variable}_{number}" for number in numbers]
    return pd.DataFrame(
        np.asarray(array, float), columns=names if len(names or ()) == len(numbers) else numbers
    )


def _side_by_side(frames: dict[str, list[Any]], path: Path) -> list[Any]:
    (main, first), *others = frames.items()
    for name, own in others:
        if list(map(len, own)) != list(map(len, first)):
            raise ValueError(
                f"{path}: {name!r} and {main!r} differ in their rows or trials. Name arrays of one recording."
            )
    for number, frame in enumerate(first):
        if frame.shape[1] != first[0].shape[1]:
            raise ValueError(
                f"{path}, trial {number} has shape {frame.shape}, and the first has {first[0].shape}. Every "
                "trial needs the same channels. If each row is a channel, pass transpose=True."
            )
    joined = (pd.concat(own, axis=1) for own in zip(*frames.values(), strict=True))
    return [frame.set_axis(distinct(frame), axis=1) for frame in joined] if others else first


def _with_parts(frames: list[Any], path: Path, request: Request) -> Found:
    """Each trial as a table, whose columns get their parts."""
    parts = []
    for number, frame in enumerate(frames):
        place = str(path) if len(frames) == 1 else f"{path}, trial {number}"
        table = Table(place, frame, request if number == 0 else replace(request, notes=[]))
        parts.append(spike_table(table) or table_trials(table))
    return replace(parts[0], frames=[frame for part in parts for frame in part.frames])
