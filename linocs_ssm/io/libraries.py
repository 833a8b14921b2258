"""Files whose own libraries read them: Parquet, Feather, pandas' HDF5, and MNE's formats."""

import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from linocs_ssm.data.containers import from_mne
from linocs_ssm.data.memory import check_memory
from linocs_ssm.io.columns import select
from linocs_ssm.io.pickles import refuse_foreign_pickles
from linocs_ssm.io.request import Found, Request, in_bytes, needs, split_names
from linocs_ssm.io.text import TOO_BIG

EEG = (".edf", ".bdf", ".fif", ".fif.gz", ".set", ".vhdr")
PER_CELL = 32  # bytes of memory while a frame is read


def read_arrow(path: Path, kind: str, request: Request) -> Any:
    needs("pyarrow", "parquet", path)
    from pyarrow import dataset

    source = dataset.dataset(path, format=kind)
    rows, columns, size = source.count_rows(), len(source.schema), in_bytes(path.stat().st_size)
    if not request.transpose:
        request.check_width(columns - 1, str(path), size)
    check_memory(PER_CELL * rows * columns, f"Reading {path} ({size}, {rows:,} rows of {columns:,})", TOO_BIG)
    return pd.read_parquet(path) if kind == "parquet" else pd.read_feather(path)


def pandas_keys(path: Path) -> dict[str, int]:
    """The tables that pandas wrote to an HDF5 file, and the bytes that each holds."""
    h5py, sizes = needs("h5py", "hdf5", path), {}

    def visit(name: str, node: Any) -> None:
        if "pandas_type" in node.attrs and "/meta/" not in name:
            sizes[name] = sum(getattr(part, "nbytes", 0) for part in node.values())

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return sizes


def read_store(path: Path, sizes: dict[str, int], request: Request) -> Any:
    needs("tables", "hdf5", path)
    request.variable = request.variable and request.variable.lstrip("/")
    key = request.choose(list(sizes), str(path), "table")
    check_memory(4 * sizes[key], f"Reading {path} ({in_bytes(sizes[key])} unpacked)", TOO_BIG)
    refuse_foreign_pickles(path)
    return pd.read_hdf(path, key)


def read_eeg(path: Path, request: Request) -> Found:
    """Continuous data as one trial, and epochs as trials. Values are in MNE's units: volts, teslas."""
    mne = needs("mne", "eeg", path)
    in_epochs = mne.read_epochs_eeglab if path.suffix.lower() == ".set" else mne.read_epochs
    with warnings.catch_warnings(record=True) as remarks, mne.use_log_level("warning"):
        warnings.simplefilter("always")
        try:
            data = mne.io.read_raw(path)
        except (TypeError, ValueError):
            if path.suffix.lower() not in (".set", ".fif", ".gz"):
                raise
            data = in_epochs(path)
        cells = len(data.ch_names) * len(data.times) * len(getattr(data, "events", [0]))
        check_memory(PER_CELL * cells, f"Reading {path} ({in_bytes(path.stat().st_size)})", TOO_BIG)
        asked = split_names(data.ch_names, [*request.channels, *request.inputs])
        frames = from_mne(data, str(path), request.note, keep=asked).tables
    for remark in remarks:
        if remark.category is RuntimeWarning and "naming conventions" not in str(remark.message):
            request.note(f"{path}: MNE says: {remark.message}")
    epochs = f", in {len(frames)} epochs" * (len(frames) > 1)
    request.note(f"{path}: {frames[0].shape[1]} channels at {data.info['sfreq']:g} Hz{epochs}.")
    found = select(frames, request, str(path), data.ch_names)
    found.dt = 1 / data.info["sfreq"]
    return found
