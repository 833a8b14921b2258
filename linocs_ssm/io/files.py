"""One reader for every kind of file."""

import os
import traceback
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from linocs_ssm.data.memory import available_memory
from linocs_ssm.data.messages import listed, warn
from linocs_ssm.data.options import check_choice, check_count
from linocs_ssm.io import arrays, libraries
from linocs_ssm.io.columns import table_trials
from linocs_ssm.io.events import spike_table
from linocs_ssm.io.grids import read_grid
from linocs_ssm.io.nwb import read_nwb
from linocs_ssm.io.request import BIN_SIZE, Found, Request, in_bytes
from linocs_ssm.io.tables import frame_table, grid_table
from linocs_ssm.io.text import TOO_BIG

_FOREIGN = (".xls", ".ods", ".pkl", ".pickle", ".json", ".nc", ".rds", ".rdata", ".sav", ".dta", ".nii")
_ENDINGS = {".parquet": "parquet", ".feather": "feather", ".h5": "hdf5", ".hdf5": "hdf5"}
_MARKS = {b"PAR1\x15": "parquet", b"ARROW1\0": "feather", b"\x89HDF": "hdf5"}

Names = str | Sequence[str]


@dataclass(frozen=True)
class Recording:
    """What `read` found. Fit it with `model.fit(recording.X, inputs=recording.inputs)`.

    Attributes
    ----------
    X : DataFrame (T, D), or a list of them for several trials
        The channels, indexed by time, with the oldest row first.
    inputs : DataFrame (T, M), a list of them, or None
        The columns that were named as inputs.
    dt : float or None
        The usual step of the time axis, if there is one. Dates and times of day count in seconds.
    regions : dict or None
        Each channel's brain region, from an NWB file.
    notes : list of str
        Each thing that the reader decided.
    bin_size : float or None
        The width of a bin in seconds, if the files held spike times.
    """

    X: Any
    inputs: Any
    dt: float | None
    regions: dict[str, str] | None
    notes: list[str]
    bin_size: float | None = None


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
    axes: Names = (),
    header: int | str | None = "auto",
    decimal: str = "auto",
    encoding: str | None = None,
    missing: Any = (),
    bin_size: float | str = BIN_SIZE,
    sigma: float | None = None,
) -> Recording:
    """Read recordings from text tables, workbooks, arrays, Parquet, HDF5, EEG or NWB files.

    Parameters
    ----------
    files : path, or a list of paths
        Each file adds its trials.
    channels, exclude, inputs : name, or a list of names
        Columns to keep, to leave out, and to treat as external inputs. In a file of several arrays,
        `channels` and `inputs` may name whole arrays.
    time : name, "auto" or None
        The time column, or None if there is none.
    trials : name, "auto", None or (start, stop) pairs
        The column that labels trials. For NWB, a table of intervals, or the intervals in seconds.
    variable : name, optional
        The array, sheet, table or series to read, if the file has several.
    transpose : bool
        Whether the file has a channel to a row.
    axes : names, optional
        The order of an array's axes, such as "channel,time,trial". The default is "trial,time,channel".
    header : line number, "auto" or None
        A table's line of names, or None if it has none.
    decimal : ".", "," or "auto"
        A table's decimal mark.
    encoding : str, optional
        A code page other than UTF-8, UTF-16 or Windows-1252.
    missing : number or text, or a list of them
        Further marks of a missing value, such as -9999.
    bin_size, sigma : seconds
        For spike times, as in `spike_rates`.

    Returns
    -------
    Recording
        Its `X` is a DataFrame (T, D), or a list of them, and its `notes` say what the reader decided.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from linocs_ssm import read
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "pelts.csv")
    ...     _ = path.write_text("year;hare;lynx\\n1900;30,0;4,0\\n1901;47,2;-999\\n1902;70,2;9,8\\n")
    ...     recording = read(path, missing=-999)
    >>> recording.X.loc[1901].tolist()
    [47.2, nan]
    """
    request = Request(
        channels=_texts(channels),
        exclude=_texts(exclude),
        inputs=_texts(inputs),
        time=time,
        trials=trials,
        variable=variable,
        transpose=transpose,
        axes=_texts(axes),
        header=header,
        decimal=decimal,
        encoding=encoding,
        missing=_texts(missing),
        bin_size=bin_size,
        sigma=sigma,
    )
    return read_as(
        request, [Path(file) for file in ([files] if isinstance(files, (str, os.PathLike)) else files)]
    )


def read_as(request: Request, paths: Sequence[Path]) -> Recording:
    check_count("header", request.header, also=["auto", None])
    check_choice("decimal", request.decimal, ["auto", ".", ","])
    if not paths:
        raise ValueError("files is empty. Pass a path, or a list of paths.")
    found: list[Found] = []
    for path in paths:
        with opening(path):
            found.append(_read_one(path, request))
        if found[-1].regions != found[0].regions and found[0].regions and found[-1].regions:
            raise ValueError(f"{path} and {paths[0]} hold different units. Fit each by itself.")
    steps = sorted((own.dt, str(path)) for path, own in zip(paths, found, strict=True) if own.dt)
    if steps and steps[-1][0] > 1.05 * steps[0][0]:
        ends = [f"{step:.4g} in {path}" for step, path in (steps[0], steps[-1])]
        warn(f"The time step is {' and '.join(ends)}. Each row counts as one step.")
    trials = _aligned([(path, frame) for path, own in zip(paths, found, strict=True) for frame in own.frames])
    driven = list(found[0].inputs)
    X = [frame.drop(columns=driven) if driven else frame for frame in trials]
    U = [frame[driven] for frame in trials] if driven else [None]
    regions = found[0].regions and {name: found[0].regions[name] for name in X[0]}
    dt = next((own.dt for own in found if own.dt), None)
    return Recording(
        X if len(X) > 1 else X[0], U if len(U) > 1 else U[0], dt, regions, request.notes, found[0].bin_size
    )


def _read_one(path: Path, request: Request) -> Found:
    name = path.name.lower()
    if name.endswith(_FOREIGN):
        raise ValueError(
            f"{path}: {path.suffix} files are not read. Save it as .csv, .xlsx, .parquet or .npy."
        )
    if request.axes and not (name.endswith(arrays.ENDINGS) or _binary_kind(path) == "hdf5"):
        raise ValueError(
            f"{path} holds no bare arrays, so axes= does not apply. For a table, pass transpose=True."
        )
    if name.endswith(".nwb"):
        return read_nwb(path, request)
    if name.endswith(libraries.EEG):
        return libraries.read_eeg(path, request)
    if (kind := _binary_kind(path)) in ("parquet", "feather"):
        table = frame_table(libraries.read_arrow(path, kind, request), str(path), request)
    elif kind == "hdf5" and (keys := libraries.pandas_keys(path)):
        table = frame_table(libraries.read_store(path, keys, request), str(path), request)
    elif kind == "hdf5" or name.endswith(arrays.ENDINGS):
        return arrays.read_arrays(path, request)
    else:
        table = grid_table(read_grid(path, request), request)
    return spike_table(table) or table_trials(table)


def _binary_kind(path: Path) -> str | None:
    """These formats go by many endings, so their first bytes count too."""
    if path.suffix.lower() in (".csv", ".tsv") or not path.is_file():  # a pipe can be read only once
        return None
    with path.open("rb") as file:
        start = file.read(8)
    by_ending = _ENDINGS.get(path.suffix.lower())
    return next((kind for mark, kind in _MARKS.items() if start.startswith(mark)), by_ending)


@contextmanager
def opening(path: Path) -> Iterator[None]:
    """Each library has its own errors for a damaged file. They become a ValueError that names the file."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name the files in it, such as {path / '*.csv'}.")
    if not path.exists():
        raise ValueError(f"{path} does not exist. Check the spelling, and the folder that you are in.")
    try:
        yield
    except Warning:  # one that the caller made an error
        raise
    except Exception as error:
        if isinstance(error, MemoryError) or "out of memory" in str(error):
            size, limit = in_bytes(path.stat().st_size), in_bytes(available_memory())
            raise ValueError(f"{path} ({size}) does not fit in {limit} of memory. {TOO_BIG}") from None
        *_, (origin, _) = traceback.walk_tb(error.__traceback__)
        if isinstance(error, ValueError) and origin.f_globals.get("__name__", "").startswith("linocs_ssm"):
            if str(path) in str(error):
                raise
            raise ValueError(f"{path}: {error}") from None
        raise ValueError(
            f"{path} cannot be read ({error}). Check that it is whole, and is what its ending says."
        ) from error


def _texts(values: Any) -> list[str]:
    return [] if values is None else [str(values)] if np.isscalar(values) else list(map(str, values))


def _aligned(found: list[tuple[Path, Any]]) -> list[Any]:
    """Every trial with its columns in the order of the first."""
    own = [list(getattr(frame, "columns", map(str, range(frame.shape[1])))) for _, frame in found]
    for (path, _), names in zip(found, own, strict=True):
        sides = {"lacks": sorted(set(own[0]) - set(names)), "adds": sorted(set(names) - set(own[0]))}
        if faults := [f"{verb} {listed(some)}" for verb, some in sides.items() if some]:
            raise ValueError(
                f"{path} has other channels than {found[0][0]}: it {' and '.join(faults)}. "
                "Give every trial the same channels, or pick the common ones with channels=NAME."
            )
    return [frame if names == own[0] else frame[own[0]] for (_, frame), names in zip(found, own, strict=True)]
