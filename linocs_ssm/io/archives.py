"""Every array in a NumPy, MATLAB or HDF5 file, by name."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from linocs_ssm.data.memory import check_memory
from linocs_ssm.io.request import in_bytes, needs
from linocs_ssm.io.text import TOO_BIG, check_archive


def check_size(path: Path, cells: int) -> None:
    check_memory(24 * cells, f"Reading {path} ({in_bytes(path.stat().st_size)}, {cells:,} numbers)", TOO_BIG)


def as_text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def contents(path: Path) -> Iterator[tuple[str, Any]]:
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

        check_size(path, sum(math.prod(shape) for _, shape, kind in whosmat(path) if kind != "sparse"))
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
        check_size(Path(node.file.filename), math.prod(shape))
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
        check_size(Path(node.file.filename), node.size)
        yield name, node[()].T.squeeze()  # MATLAB writes its axes in reverse
    elif getattr(node, "shape", None):
        yield name, node
        yield from (
            (f"{name}.{key}", np.array(list(map(as_text, own))))
            for key, own in node.attrs.items()
            if _is_texts(own)
        )


def _is_texts(value: Any) -> bool:
    return (
        isinstance(value, np.ndarray)
        and value.ndim == 1
        and all(isinstance(own, (str, bytes)) for own in value)
    )
