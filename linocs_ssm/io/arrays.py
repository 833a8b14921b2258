"""The recording among a file's arrays, with its axes, names, times and inputs."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from linocs_ssm.data.diagnostics import like_spike_times
from linocs_ssm.data.messages import warn
from linocs_ssm.data.names import PERHAPS_TIME, TIME, distinct, is_called
from linocs_ssm.data.trials import Array
from linocs_ssm.io.archives import as_text, check_size, contents
from linocs_ssm.io.cells import as_name
from linocs_ssm.io.columns import table_trials
from linocs_ssm.io.events import SPIKE_TIME, UNIT, binned, given_intervals, spike_table
from linocs_ssm.io.request import Found, Request, in_bytes, split_names
from linocs_ssm.io.tables import Table

ENDINGS = (".npy", ".npz", ".mat")
AXES = ["trial", "time", "channel"]
MAPPED_FROM = 2**26  # bytes: a larger .npy file stays on the disk

Variables = dict[str, list[Any]]  # the cells of each, or its one array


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
    clock = _clock(found, numeric, request)
    chosen, driven = (_asked(numeric, own) for own in (request.channels, request.inputs))
    main = chosen or [
        _choose({n: own for n, own in numeric.items() if n not in (clock, *driven)}, path, request)
    ]
    if path.suffix.lower() != ".npy":
        check_size(path, sum(array.size for name in main + driven for array in numeric[name]))
        numeric |= {name: list(map(np.asarray, numeric[name])) for name in main + driven}
    if _are_spike_trains(arrays := numeric[main[0]]):
        request.note(
            f"{path}: each cell of {main[0]!r} only rises, so it is taken for spike times in seconds."
        )
        units = _names(found, [len(arrays)], path, request) or map(str, range(len(arrays)))
        trains = {unit: np.ravel(train).astype(float) for unit, train in zip(units, arrays, strict=True)}
        return binned(trains, given_intervals(request), str(path), request)
    shape = next(array.shape for array in arrays if array.size)
    times = [np.ravel(own) for own in found[clock] if own.size] if clock else []
    names = None if chosen else _names(found, shape, path, request)
    axes = _axes(shape, names and len(names), len(times[0]) if times else None, path, request)
    trials = {name: _trials(numeric[name], axes, name, path, request) for name in main + driven}
    first = trials[main[0]]
    request.check_width(first[0].shape[1], str(path), in_bytes(path.stat().st_size))
    if _stays_on_disk(first, path, request):
        request.note(f"{path} stays on the disk, and every column is a channel.")
        return Found(first)
    check_size(path, sum(array.size for array in first))
    frames = {
        name: [_frame(own, name if name in chosen + driven else "", names) for own in arrays]
        for name, arrays in trials.items()
    }
    if [len(own) for own in times * (len(first) if len(times) == 1 else 1)] == list(map(len, first)):
        frames[str(clock)] = [pd.DataFrame({"time": own}) for own in times] * (len(first) // len(times))
    expanded = {
        option: [
            column
            for own in split_names(numeric, getattr(request, option))
            for column in (frames[own][0] if own in frames else [own])
        ]
        for option in ("channels", "inputs")
    }
    time = "time" if clock and request.time == clock else request.time
    return _with_parts(_side_by_side(frames, path), path, replace(request, time=time, **expanded))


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


def _clock(found: Variables, numeric: Variables, request: Request) -> str | None:
    """The variable that holds the times of the others' rows: the one that `time` names, or the only one."""
    if request.time != "auto":
        return request.time if request.time in found else None
    sizes = {size for arrays in numeric.values() for size in arrays[0].shape}
    clocks = [
        name
        for name, (first, *_) in found.items()
        if is_called(name.split(".")[-1], TIME, PERHAPS_TIME)
        and first.dtype.kind in "iufM"
        and first.size == max(first.shape, default=0) > 2
        and first.size in sizes
        and len(set(np.diff(np.ravel(first)).astype(float) > 0)) == 1
        and name not in (request.variable, *split_names(found, [*request.channels, *request.inputs]))
    ]
    return clocks[0] if len(clocks) == 1 and set(numeric) - set(clocks) else None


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


def _names(found: Variables, counts: Sequence[int], path: Path, request: Request) -> list[str] | None:
    """A list of text that is as long as an axis, and is called something like the channels' names."""
    lists = {
        name: [text for array in arrays for text in (np.ravel(array) if array.size else [""])]
        for name, arrays in found.items()
        if all(array.dtype.kind in "US" or not array.size for array in arrays)
    }
    for pattern in ("chan.*(label|name)", "chan|col|unit|roi", r"(^|\.)(names?|labels?)$"):
        fitting = [name for name in lists if _fits(lists[name], counts) and re.search(pattern, name.lower())]
        if len(fitting) == 1:
            request.note(f"{path}: the channels' names come from {fitting[0]!r}.")
            return distinct(as_name(as_text(text)) or n for n, text in enumerate(lists[fitting[0]]))
    return None


def _fits(texts: Sequence[Any], shape: Sequence[int]) -> bool:
    """For another axis than the last, they must not be mere labels of the rows or of the trials."""
    return len(texts) == shape[-1] or (len(texts) in shape and len(set(texts)) == len(texts) < max(shape))


def _axes(
    shape: tuple[int, ...], n_names: int | None, n_times: int | None, path: Path, request: Request
) -> list[str]:
    """What each axis counts: as the caller says, or as the file's names and times show, or in our order."""
    if len(shape) > 3:
        raise ValueError(f"{path} has shape {shape}. Save (rows, channels), or trials of those.")
    usual = AXES[-len(shape) :] if len(shape) > 1 else ["time"]
    if given := [name.removesuffix("s") for name in split_names((), request.axes)]:
        if sorted(given) != sorted(usual):
            raise ValueError(f"{path} has shape {shape}, so axes= takes {','.join(usual)} in some order.")
        return given
    if request.transpose:
        return usual[:-2] + usual[:-3:-1]
    counts = {"channel": n_names, "time": n_times}
    fitting = (
        list(order)
        for order in permutations(usual)
        if all(
            counts.get(axis) not in shape or counts[axis] == size
            for axis, size in zip(order, shape, strict=True)
        )
    )
    axes = next(fitting, usual)
    if axes != usual and "trial" in axes and n_times not in shape:  # then time is the longer of the two
        places = sorted((axes.index("trial"), axes.index("time")), key=shape.__getitem__)
        axes[places[0]], axes[places[1]] = "trial", "time"
    if axes != usual or len(shape) == 3:
        say = warn if axes == usual and _may_end_in_trials(shape, counts, path) else request.note
        say(f"{path}: the axes of shape {shape} are read as {','.join(axes)}. If not, pass axes=ORDER.")
    return axes


def _may_end_in_trials(shape: tuple[int, ...], counts: dict[str, int | None], path: Path) -> bool:
    """MATLAB's users put trials last, and nothing in the file tells."""
    return path.suffix.lower() == ".mat" and shape[2] not in counts.values()


def _trials(arrays: list[Array], axes: list[str], name: str, path: Path, request: Request) -> list[Array]:
    """(rows, channels) arrays, or (rows, 1) of records."""
    if empty := sum(not array.size for array in arrays):
        request.note(f"{path}: {empty} empty cell{'s' * (empty > 1)} of {name!r} left out.")
    trials: list[Array] = []
    for array in (array for array in arrays if array.size):
        if array.dtype.kind == "c":
            raise ValueError(f"{path} holds complex numbers. Save real numbers, one column a channel.")
        own = axes if array.ndim == len(axes) else ["time"] if array.ndim < 2 else AXES[: array.ndim]
        if array.ndim == 2 and len(axes) != 2:  # one channel, whose axis is left out
            own = [axis for axis in axes if axis != "channel"] if len(axes) == 3 else AXES[1:]
        array = np.atleast_1d(array).transpose([own.index(axis) for axis in AXES if axis in own])
        array = array if "channel" in own else array[..., None]
        trials += list(array) if "trial" in own else [array]
    return trials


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
