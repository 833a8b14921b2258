"""What an array's axes count, by the names and times that lie beside it in a file."""

import re
from collections.abc import Sequence
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np

from linocs_ssm.data.messages import warn
from linocs_ssm.data.names import PERHAPS_TIME, TIME, distinct, is_called
from linocs_ssm.data.trials import Array
from linocs_ssm.io.archives import as_text
from linocs_ssm.io.cells import as_name
from linocs_ssm.io.request import Request, split_names

AXES = ["trial", "time", "channel"]

Variables = dict[str, list[Any]]  # the cells of each, or its one array


def find_clock(found: Variables, numeric: Variables, request: Request) -> str | None:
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


def find_names(found: Variables, shape: Sequence[int], path: Path, request: Request) -> list[str] | None:
    """A list of text that is as long as an axis, and is called something like the channels' names."""
    lists = {
        name: [text for array in arrays for text in (np.ravel(array) if array.size else [""])]
        for name, arrays in found.items()
        if all(array.dtype.kind in "US" or not array.size for array in arrays)
    }
    if request.transpose:
        shape = [*shape[:-2], *shape[:-3:-1]]
    # Plain labels along the first of three axes are those of the trials.
    patterns = {
        "chan.*(label|name)": shape,
        "chan|col|unit|roi": shape,
        r"(^|\.)(names?|labels?)$": shape[-2:],
    }
    for pattern, sizes in patterns.items():
        fitting = [name for name in lists if _fits(lists[name], sizes) and re.search(pattern, name.lower())]
        if len(fitting) == 1:
            request.note(f"{path}: the channels' names come from {fitting[0]!r}.")
            return distinct(as_name(as_text(text)) or n for n, text in enumerate(lists[fitting[0]]))
    return None


def _fits(texts: Sequence[Any], shape: Sequence[int]) -> bool:
    """For another axis than the last, they must not be mere labels of the rows."""
    return len(texts) == shape[-1] or (len(texts) in shape and len(set(texts)) == len(texts) < max(shape))


def find_axes(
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


def as_trial_arrays(
    arrays: list[Array], axes: list[str], name: str, path: Path, request: Request
) -> list[Array]:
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
