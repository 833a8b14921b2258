"""The recording inside a NumPy, MATLAB or HDF5 file."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from linocs_ssm.data.diagnostics import like_spike_times
from linocs_ssm.data.memory import check_memory
from linocs_ssm.data.names import PERHAPS_TIME, TIME, distinct, is_called
from linocs_ssm.data.trials import Array
from linocs_ssm.io.cells import as_name
from linocs_ssm.io.columns import table_trials
from linocs_ssm.io.events import SPIKE_TIME, UNIT, binned, given_intervals, spike_table
from linocs_ssm.io.request import Found, Request, in_bytes, needs
from linocs_ssm.io.tables import Table
from linocs_ssm.io.text import TOO_BIG, check_archive

HDF5 = (".h5", ".hdf5", ".hdf")
ENDINGS = (".npy", ".npz", ".mat", *HDF5)
MAPPED_FROM = 2**26  # bytes: a larger .npy file stays on the disk


def read_arrays(path: Path, request: Request) -> Found:
    """The trials of one variable, with the channels' names if the file has them."""
    found: dict[str, list[Any]] = {}
    for name, value in _contents(path):
        found.setdefault(name, []).append(value)
    numeric = {
        name: arrays
        for name, arrays in found.items()
        if all(array.dtype.kind in "biufc" or array.dtype.names or not array.size for array in arrays)
        and any(array.size > 1 for array in arrays)
    }
    if spikes := _times_and_units(numeric, path, request):
        return spikes
    shapes = [
        f"{name!r} {arrays[0].shape if len(arrays) == 1 else f'({len(arrays)} trials)'}"
        for name, arrays in numeric.items()
    ]
    is_npy = path.suffix.lower() == ".npy"
    name = (replace(request, variable=None) if is_npy else request).choose(
        list(numeric), str(path), "array", shapes
    )
    arrays = numeric[name]
    if not is_npy:
        _check_size(path, sum(array.size for array in arrays))
        arrays = [np.asarray(array) for array in arrays]
    if _are_spike_trains(arrays):
        request.note(f"{path}: each cell of {name!r} only rises, so it is taken for spike times in seconds.")
        units = _names(found, len(arrays), path, request) or map(str, range(len(arrays)))
        trains = {unit: np.ravel(train).astype(float) for unit, train in zip(units, arrays, strict=True)}
        return binned(trains, given_intervals(request), str(path), request)
    if empty := sum(not array.size for array in arrays):
        request.note(f"{path}: {empty} empty cell{'s' * (empty > 1)} of {name!r} left out.")
    trials, fields = _as_trials([array for array in arrays if array.size], path, request)
    request.check_width(trials[0].shape[1], str(path), in_bytes(path.stat().st_size))
    return _with_parts(trials, fields or _names(found, trials[0].shape[1], path, request), path, request)


def _check_size(path: Path, cells: int) -> None:
    check_memory(24 * cells, f"Reading {path} ({in_bytes(path.stat().st_size)}, {cells:,} numbers)", TOO_BIG)


def _times_and_units(numeric: dict[str, list[Any]], path: Path, request: Request) -> Found | None:
    """Rates, if the file's only long arrays are each spike's time and its unit."""
    longest = max((arrays[0].size for arrays in numeric.values()), default=0)
    vectors = {name: own[0] for name, own in numeric.items() if own[0].shape == (longest,) and len(own) == 1}
    columns = {name.split(".")[-1]: vector for name, vector in vectors.items()}
    timed = any(is_called(name, SPIKE_TIME, TIME, PERHAPS_TIME) for name in columns)
    if request.variable not in (None, *vectors) or not (
        timed and any(is_called(name, UNIT) for name in columns)
    ):
        return None
    _check_size(path, len(columns) * longest)
    frame = pd.DataFrame({name: np.asarray(vector) for name, vector in columns.items()})
    return spike_table(Table(str(path), frame, request))


def _are_spike_trains(arrays: list[Array]) -> bool:
    if len(arrays) < 2 or any((array.ndim > 1 and array.size) or array.dtype.names for array in arrays):
        return False
    long = [array[:, None].astype(float) for array in arrays if array.size > 20]
    return bool(long) and all(like_spike_times(array).all() for array in long)


def _as_trials(arrays: list[Array], path: Path, request: Request) -> tuple[list[Array], list[str] | None]:
    """(rows, channels) arrays, and the names of their fields if they have any."""
    if fields := arrays[0].dtype.names:
        return [np.column_stack([_real(array[f], path) for f in fields]) for array in arrays], list(fields)
    if arrays[0].ndim > 3:
        raise ValueError(f"{path} has shape {arrays[0].shape}. Save (rows, channels), or trials of those.")
    if arrays[0].ndim == 3:
        request.note(f"{path}: the first axis of shape {arrays[0].shape} counts trials.")
        arrays = [trial for array in arrays for trial in array]
    trials = [a.reshape(-1, 1) if a.ndim < 2 else a.T if request.transpose else a for a in arrays]
    return [_real(trial, path) for trial in trials], None


def _with_parts(arrays: list[Array], names: list[str] | None, path: Path, request: Request) -> Found:
    """Each trial as a table, whose columns get their parts."""
    untouched = not (request.channels or request.exclude or request.inputs or request.missing or names)
    untouched &= all(own is None or str(own) == "auto" for own in (request.time, request.trials))
    if untouched and isinstance(arrays[0], np.memmap) and path.stat().st_size > MAPPED_FROM:
        request.note(f"{path} stays on the disk, and every column is a channel.")
        return Found(arrays)
    _check_size(path, sum(array.size for array in arrays))
    parts = []
    for number, array in enumerate(arrays):
        place = str(path) if len(arrays) == 1 else f"{path}, trial {number}"
        if array.shape[1] != arrays[0].shape[1]:
            raise ValueError(
                f"{place} has shape {array.shape}, and the first has {arrays[0].shape}. Every trial needs "
                "the same channels. If each row is a channel, pass transpose=True."
            )
        frame = pd.DataFrame(np.asarray(array, float), columns=names or map(str, range(array.shape[1])))
        table = Table(place, frame, request if number == 0 else replace(request, notes=[]))
        parts.append(spike_table(table) or table_trials(table))
    return replace(parts[0], frames=[frame for part in parts for frame in part.frames])


def _real(array: Array, path: Path) -> Array:
    if array.dtype.kind not in "biuf":
        kind = "complex numbers" if array.dtype.kind == "c" else f"values of type {array.dtype}"
        raise ValueError(f"{path} holds {kind}. Save real numbers, one column a channel.")
    return array


def _names(found: dict[str, list[Any]], count: int, path: Path, request: Request) -> list[str] | None:
    """A list of text that is as long as the channels, and is called something like their names."""
    lists = {
        name: [text for array in arrays for text in (np.ravel(array) if array.size else [""])]
        for name, arrays in found.items()
        if all(array.dtype.kind in "US" or not array.size for array in arrays)
    }
    for pattern in ("chan|col|unit|roi", r"(^|\.)(names?|labels?)$"):
        fitting = [name for name in lists if len(lists[name]) == count and re.search(pattern, name.lower())]
        if len(fitting) == 1:
            request.note(f"{path}: the channels' names come from {fitting[0]!r}.")
            return distinct(as_name(as_text(text)) or n for n, text in enumerate(lists[fitting[0]]))
    return None


def as_text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _contents(path: Path) -> Iterator[tuple[str, Any]]:
    """Every array in the file, by name. The trials of a cell or struct array share one."""
    with path.open("rb") as file:
        start = file.read(10)
    if path.suffix.lower() == ".npy":
        yield "array", np.lib.format.open_memmap(path, mode="r")
    elif path.suffix.lower() == ".npz":
        check_archive(path, 2)
        with path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
            for name in archive.files:
                try:
                    yield name, np.asarray(archive[name])
                except ValueError:  # a pickle, which is never opened
                    continue
    elif path.suffix.lower() == ".mat" and start != b"MATLAB 7.3":
        from scipy.io import loadmat, whosmat

        _check_size(path, sum(math.prod(shape) for _, shape, kind in whosmat(path) if kind != "sparse"))
        yield from _flatten(loadmat(path, simplify_cells=True), "")
    else:
        h5py = needs("h5py", "hdf5", path)
        yield from _flatten_hdf5(h5py.File(path, "r"), "")  # closes with its last dataset


def _flatten(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for key, item in value.items():
            if not key.startswith("__"):
                yield from _flatten(item, f"{name}.{key}".lstrip("."))
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        for item in value if isinstance(value, list) else value.flat:
            yield from _flatten(item, name)
    else:
        yield name, np.asarray(value.toarray() if hasattr(value, "toarray") else value)


def _flatten_hdf5(node: Any, name: str) -> Iterator[tuple[str, Any]]:
    if "MATLAB_sparse" in node.attrs:
        from scipy.sparse import csc_array

        shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
        _check_size(Path(node.file.filename), math.prod(shape))
        parts: list[Any] = [node[key][()] if key in node else [] for key in ("data", "ir", "jc")]
        yield name, csc_array(tuple(parts), shape).toarray()
    elif node.attrs.get("MATLAB_empty"):  # its content is its shape
        yield name, np.empty(0)
    elif "MATLAB_object_decode" in node.attrs:  # a string, table or other object, which only MATLAB can read
        return
    elif hasattr(node, "keys"):
        for key in node:
            if not key.startswith("#") and node.get(key) is not None:
                yield from _flatten_hdf5(node[key], f"{name}.{key}".lstrip("."))
    elif node.dtype == object:
        for item in np.ravel(node[()]):
            if isinstance(item, bytes):
                yield name, np.array(item)
            elif isinstance(item, np.ndarray):
                yield name, item
            elif item:  # a reference, as in MATLAB's cell arrays
                yield from _flatten_hdf5(node.file[item], name)
    elif node.attrs.get("MATLAB_class") == b"char":
        yield name, np.array(["".join(map(chr, letters)) for letters in np.atleast_2d(node[()].T)])
    elif "MATLAB_class" in node.attrs:
        _check_size(Path(node.file.filename), node.size)
        yield name, node[()].T.squeeze()  # MATLAB writes its axes in reverse
    elif getattr(node, "shape", None):
        yield name, node
