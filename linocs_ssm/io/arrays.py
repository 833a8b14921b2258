"""The recording inside a NumPy, MATLAB or HDF5 file."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from linocs_ssm.data.memory import check_memory
from linocs_ssm.data.trials import Array, distinct
from linocs_ssm.io.cells import as_name
from linocs_ssm.io.grids import choose

ENDINGS = (".npy", ".npz", ".mat", ".h5", ".hdf5")
_LOADED_WHOLE = "Save it as .npy, which is read from the disk in pieces."


def read_arrays(
    path: Path, variable: str | None, transpose: bool, notes: list[str]
) -> tuple[list[Array], list[str] | None]:
    """The (rows, channels) trials of one variable, and the channels' names if the file has them."""
    found: dict[str, list[Any]] = {}
    for name, value in _contents(path):
        found.setdefault(name, []).append(value)
    numeric = {
        name: arrays
        for name, arrays in found.items()
        if all(array.dtype.kind in "biufc" or array.dtype.names for array in arrays)
        and any(array.size > 1 for array in arrays)
    }
    if path.suffix.lower() == ".npy":
        variable = None
    shapes = [
        f"{name!r} {arrays[0].shape if len(arrays) == 1 else f'({len(arrays)} trials)'}"
        for name, arrays in numeric.items()
    ]
    arrays = numeric[choose(list(numeric), variable, str(path), "array", shapes)]
    if path.suffix.lower() != ".npy":
        check_memory(16 * sum(array.size for array in arrays), f"Reading {path}", _LOADED_WHOLE)
        arrays = [np.asarray(array) for array in arrays]
    if fields := arrays[0].dtype.names:
        return [np.column_stack([_real(array[f], path) for f in fields]) for array in arrays], list(fields)
    if arrays[0].ndim > 3:
        raise ValueError(f"{path} has shape {arrays[0].shape}. Save (rows, channels), or trials of those.")
    if arrays[0].ndim == 3:
        notes.append(f"{path}: the first axis of shape {arrays[0].shape} counts trials.")
        arrays = [trial for array in arrays for trial in array]
    trials = [a.reshape(-1, 1) if a.ndim < 2 else a.T if transpose else a for a in arrays]
    return [_real(trial, path) for trial in trials], _names(found, trials[0].shape[1], path, notes)


def _real(array: Array, path: Path) -> Array:
    if array.dtype.kind not in "biuf":
        kind = "complex numbers" if array.dtype.kind == "c" else f"values of type {array.dtype}"
        raise ValueError(f"{path} holds {kind}. Save real numbers, one column a channel.")
    return array


def _names(found: dict[str, list[Any]], count: int, path: Path, notes: list[str]) -> list[str] | None:
    """A list of text that is as long as the channels, and is called something like their names."""
    lists = {
        name: [text for array in arrays for text in np.ravel(array)]
        for name, arrays in found.items()
        if all(array.dtype.kind in "US" for array in arrays)
    }
    for pattern in ("chan|col", r"(^|\.)(names?|labels?)$"):
        fitting = [name for name in lists if len(lists[name]) == count and re.search(pattern, name.lower())]
        if len(fitting) == 1:
            notes.append(f"{path}: the channels' names come from {fitting[0]!r}.")
            return distinct(as_name(as_text(text)) for text in lists[fitting[0]])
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
        with path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
            check_memory(path.stat().st_size, f"Reading {path}", _LOADED_WHOLE)
            for name in archive.files:
                try:
                    yield name, np.asarray(archive[name])
                except ValueError:  # a pickle, which is never opened
                    continue
    elif path.suffix.lower() == ".mat" and start != b"MATLAB 7.3":
        from scipy.io import loadmat

        yield from _flatten(loadmat(path, simplify_cells=True), "")
    else:
        try:
            import h5py
        except ImportError:
            raise ValueError(f"{path} is an HDF5 file. To read it, run: pip install h5py") from None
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
    if hasattr(node, "keys"):
        for key in node:
            if not key.startswith("#") and node.get(key) is not None:
                yield from _flatten_hdf5(node[key], f"{name}.{key}".lstrip("."))
    elif node.dtype == object:
        for item in np.ravel(node[()]):
            if isinstance(item, bytes):
                yield name, np.array(item)
            elif not isinstance(item, np.ndarray):  # a reference, as in MATLAB's cell arrays
                yield from _flatten_hdf5(node.file[item], name)
    elif node.attrs.get("MATLAB_class") == b"char":
        yield name, np.array(["".join(map(chr, letters)) for letters in node[()].T])
    elif "MATLAB_class" in node.attrs:
        check_memory(8 * node.size, f"Reading {node.file.filename}", _LOADED_WHOLE)
        yield name, node[()].T.squeeze()  # MATLAB writes its axes in reverse
    elif node.shape:
        yield name, node
