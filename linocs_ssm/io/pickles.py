"""PyTables unpickles parts of an HDF5 file, and a pickle can run code. So each is tried here first."""

import io
import pickle
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

_PLAIN = re.compile(
    r"numpy (?:ndarray|dtype)|numpy\._?core\.multiarray (?:_reconstruct|scalar)|_codecs encode"
    r"|datetime (?:date|time|datetime|timedelta|timezone)|pytz _(?:p|UTC)|zoneinfo ZoneInfo"
)


class _Foreign(Exception):
    """Something that pandas does not need for its labels and dates."""


class _Rehearsal(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if name == "getattr" and module in ("builtins", "__builtin__"):
            return _zone_maker
        is_offset = module == "pandas._libs.tslibs.offsets" and name in pd.offsets.__all__
        if not (is_offset or _PLAIN.fullmatch(f"{module} {name}")):
            raise _Foreign(f"{module}.{name}")
        return super().find_class(module, name)


def _zone_maker(owner: Any, name: str) -> Any:
    """The one use of getattr that is allowed: it is how a time zone is pickled."""
    if owner is not ZoneInfo or name != "_unpickle":
        raise _Foreign(name)
    return getattr(owner, name)


def refuse_foreign_pickles(path: Path) -> None:
    import h5py

    with h5py.File(path, "r") as file:
        names = [b"/"]
        file.id.links.visit(names.append)
        try:
            for name in names[1:]:
                if isinstance(file.get(name, getlink=True), h5py.ExternalLink):
                    raise _Foreign("a link to another file")
            for content in (content for name in names for content in _pickles(file[name])):
                _rehearse(content)
        except _Foreign as error:
            raise ValueError(
                f"{path} holds more than numbers, text and dates ({error}), and reading it could run code. "
                "If you trust it, read it with pandas.read_hdf, and save it as .parquet."
            ) from None


def _pickles(node: Any) -> Iterator[bytes]:
    """A node's attributes that may be pickles, and its rows of Python objects."""
    for key in node.attrs:
        with suppress(OSError):  # h5py cannot read PyTables' booleans
            value = node.attrs[key]
            value = value.encode(errors="surrogateescape") if isinstance(value, str) else value
            if isinstance(value, bytes) and value.endswith(b"."):
                yield value
    if getattr(node, "dtype", None) == np.dtype(object):
        yield from map(bytes, np.ravel(node[()]))


def _rehearse(content: bytes) -> None:
    try:
        _Rehearsal(io.BytesIO(content), encoding="latin1").load()
    except _Foreign:
        raise
    except Exception:  # no pickle, but plain text
        pass
