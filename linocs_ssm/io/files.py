"""One reader for every kind of file."""

import os
import traceback
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from linocs_ssm.data.options import check_choice, check_count
from linocs_ssm.data.scaling import listed
from linocs_ssm.io.arrays import ENDINGS, read_arrays
from linocs_ssm.io.columns import Choice, kept_columns, table_trials
from linocs_ssm.io.grids import Grid, sheet_grid, text_grid
from linocs_ssm.io.nwb import read_units
from linocs_ssm.io.spikes import BIN_SIZE
from linocs_ssm.io.tables import Table, grid_table

MAPPED_FROM = 2**26  # bytes: a larger .npy file stays on the disk
_FOREIGN = (".xls", ".ods", ".parquet", ".feather", ".pkl", ".pickle", ".json", ".edf", ".zip")

Names = str | Sequence[str]


@dataclass(frozen=True)
class Recording:
    """What `read` found. Fit it with `model.fit(recording.X, inputs=recording.inputs)`."""

    X: Any  # a DataFrame indexed by time, or a list of them for several trials
    inputs: Any  # the same for the input columns, or None
    dt: float | None  # the usual step of the time axis, if there is one
    regions: dict[str, str] | None  # by channel, from an NWB file
    notes: list[str]  # each thing that the reader decided


def read(
    files: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    *,
    channels: Names | None = None,
    exclude: Names = (),
    inputs: Names = (),
    time: str | None = "auto",
    trials: Any = "auto",
    variable: str | None = None,
    transpose: bool = False,
    header: int | str | None = "auto",
    decimal: str = "auto",
    encoding: str | None = None,
    bin_size: float = BIN_SIZE,
    sigma: float | None = None,
) -> Recording:
    """Read text tables, .xlsx, .npy, .npz, .mat, .h5 or .nwb files. Each file adds its trials.

    channels, exclude, inputs: names of columns to keep, to leave out, and to treat as external inputs.
    time: the time column's name, or None if there is none.
    trials: the column that labels trials, or None. For NWB, a table of intervals or (start, stop) pairs.
    variable: the array or sheet to read, if the file has several.
    transpose: whether an array has its channels in rows.
    header, decimal, encoding: a table's line of names (None for no header), decimal mark and code page.
    bin_size, sigma: for spikes, in seconds, as in `spike_rates`.
    """
    check_count("header", header, also=["auto", None])
    check_choice("decimal", decimal, ["auto", ".", ","])
    paths = [Path(file) for file in ([files] if isinstance(files, (str, os.PathLike)) else files)]
    if not paths:
        raise ValueError("files is empty. Pass a path, or a list of paths.")
    choice = Choice(
        _names(() if channels is None else channels), _names(exclude), _names(inputs), time, trials
    )
    notes: list[str] = []
    found: list[tuple[Path, Any]] = []
    steps: dict[Path, float] = {}
    regions = step = None
    for path in paths:
        with _opening(path):
            if path.suffix.lower() == ".nwb":
                rates, own = read_units(path, trials, bin_size, sigma, notes)
                if regions and own != regions:
                    raise ValueError(f"{path} and {paths[0]} hold different units. Fit each by itself.")
                names = kept_columns(list(rates[0]), choice, str(path))
                frames, step, regions = [frame[names] for frame in rates], float(bin_size), own
            elif path.suffix.lower() in ENDINGS:
                frames, step = _from_arrays(path, variable, transpose, choice, notes)
            else:
                table = grid_table(read_grid(path, notes, variable, encoding, decimal), header, notes)
                frames, step = table_trials(table, choice, decimal, notes)
        found += [(path, frame) for frame in frames]
        steps |= {path: step} if step else {}
    if steps and not np.allclose(list(steps.values()), min(steps.values()), rtol=0.05, atol=0):
        ends = [
            f"{steps[p]:.4g} in {p}"
            for p in (min(steps, key=steps.__getitem__), max(steps, key=steps.__getitem__))
        ]
        warnings.warn(f"The time step is {' and '.join(ends)}. Each row counts as one step.", stacklevel=2)
    frames, driven = _aligned(found), list(choice.inputs)
    X = [frame.drop(columns=driven) if driven else frame for frame in frames]
    U = [frame[driven] for frame in frames] if driven else [None]
    regions = regions and {name: regions[name] for name in X[0]}
    dt = next(iter(steps.values()), None)
    return Recording(X if len(X) > 1 else X[0], U if len(U) > 1 else U[0], dt, regions, notes)


def read_grid(
    path: Path, notes: list[str], sheet: str | None = None, encoding: str | None = None, decimal: str = "auto"
) -> Grid:
    """The cells of a text file or of a workbook's sheet."""
    with _opening(path):
        if path.suffix.lower() in _FOREIGN:
            raise ValueError(f"{path}: {path.suffix} files are not read. Save it as .csv, .xlsx or .npy.")
        workbook = path.suffix.lower() in (".xlsx", ".xlsm")
        return sheet_grid(path, sheet) if workbook else text_grid(path, encoding, decimal, notes)


@contextmanager
def _opening(path: Path) -> Iterator[None]:
    """Each library has its own errors for a damaged file. They become a ValueError that names the file."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name the files in it, such as {path / '*.csv'}.")
    if not path.exists():
        raise ValueError(f"{path} does not exist. Check the spelling, and the folder that you are in.")
    try:
        yield
    except Exception as error:
        *_, (origin, _) = traceback.walk_tb(error.__traceback__)
        if isinstance(error, ValueError) and origin.f_globals.get("__package__") == __package__:
            raise
        raise ValueError(
            f"{path} cannot be read ({error}). Check that it is whole, and is what its ending says."
        ) from error


def _names(names: Names) -> list[str]:
    return [str(names)] if isinstance(names, (str, int)) else [str(name) for name in names]


def _from_arrays(
    path: Path, variable: str | None, transpose: bool, choice: Choice, notes: list[str]
) -> tuple[list[Any], float | None]:
    arrays, names = read_arrays(path, variable, transpose, notes)
    untouched = not (choice.channels or choice.exclude or choice.inputs) and names is None
    untouched &= choice.time in ("auto", None) and choice.trials in ("auto", None)
    if untouched and isinstance(arrays[0], np.memmap) and path.stat().st_size > MAPPED_FROM:
        notes.append(f"{path} stays on the disk, and every column is a channel.")
        return arrays, None
    frames, step = [], None
    for number, array in enumerate(arrays):
        place = str(path) if len(arrays) == 1 else f"{path}, trial {number}"
        if 0 in array.shape or (names and array.shape[1] != len(names)):
            raise ValueError(
                f"{place} has shape {array.shape}. Every trial needs rows, and the same channels."
            )
        columns = dict(zip(names or map(str, range(array.shape[1])), array.T, strict=True))
        own, step = table_trials(Table(place, columns), choice, ".", notes if number == 0 else [])
        frames += own
    return frames, step


def _aligned(found: list[tuple[Path, Any]]) -> list[Any]:
    """Every trial with its columns in the order of the first."""
    own = [list(getattr(frame, "columns", map(str, range(frame.shape[1])))) for _, frame in found]
    for (path, _), names in zip(found, own, strict=True):
        lacks, adds = [n for n in own[0] if n not in names], [n for n in names if n not in own[0]]
        if faults := [f"{verb} {listed(np.array(n))}" for verb, n in (("lacks", lacks), ("adds", adds)) if n]:
            raise ValueError(
                f"{path} has other channels than {found[0][0]}: it {' and '.join(faults)}. "
                "Give every trial the same channels, or pick the common ones with channels=NAME."
            )
    return [frame if names == own[0] else frame[own[0]] for (_, frame), names in zip(found, own, strict=True)]
