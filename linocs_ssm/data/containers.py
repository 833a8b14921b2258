"""Take other libraries' containers apart into trials, and put results together in their form.

No library is imported for this: whoever holds one of its objects has imported it already.
"""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from linocs_ssm.data.messages import warn
from linocs_ssm.data.names import CHANNEL, PERHAPS_TIME, PERHAPS_TRIAL, TIME, TRIAL, is_called


@dataclass
class Container:
    """One object of the caller's."""

    tables: list[Any]  # each trial, as an array or a pandas object with time down the rows
    # From one result like each table, and whether they have the tables' rows, to one like the object.
    assemble: Callable[[list[Any], bool], Any] = lambda results, _: results[0]
    is_one: bool = True  # one recording, not a set of trials that may have a single member
    keys: list[Any] | None = None  # the trials' labels
    rows: list[Any] | None = None  # each trial's rows, where one table holds them all


def is_a(value: Any, module: str, *classes: str) -> bool:
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple(getattr(library, name) for name in classes))


def is_pandas(value: Any) -> bool:
    return is_a(value, "pandas", "DataFrame", "Series")


def is_container(X: Any) -> bool:
    """Whether X is one labelled object, even if it can be iterated over like a stream of trials."""
    return hasattr(X, "ch_names") or is_a(X, "xarray", "Dataset") or is_a(X, "pynapple", "TsGroup")


def unpack(X: Any, argument: str, channels: Sequence[str] = ()) -> Container | None:
    """The trials of a labelled container, or None for anything else.

    `channels` are those of an earlier fit, which stay channels whatever they look like.
    """
    if is_pandas(X):
        return _from_pandas(X, argument, channels)
    if is_a(X, "polars", "DataFrame", "LazyFrame"):
        return _from_polars(X.lazy().collect(), argument, channels)
    if is_a(X, "pyarrow", "Table", "RecordBatch"):
        inner = _from_pandas(X.to_pandas(), argument, channels)
        return _then(inner, type(X).from_pandas)
    if is_a(X, "xarray", "Dataset"):
        inner = _from_xarray(X.to_array("channel"), argument)
        return _then(inner, lambda result: result.to_dataset("channel"))
    if is_a(X, "xarray", "DataArray"):
        return _from_xarray(X, argument)
    if is_a(X, "pynapple", "TsGroup", "Ts") or is_a(X, "neo", "SpikeTrain"):
        raise ValueError(f"{argument} holds spike times. Bin them first, with linocs_ssm.spike_rates.")
    if is_a(X, "pynapple", "TsdTensor"):
        raise ValueError(f"{argument} is a TsdTensor. Pass a TsdFrame, with one column for each channel.")
    if is_a(X, "pynapple", "TsdFrame", "Tsd"):
        return _from_pynapple(X)
    if is_a(X, "neo", "AnalogSignal", "IrregularlySampledSignal"):
        names = X.array_annotations.get("channel_names")
        return (
            None if names is None else Container([_frame(X.magnitude, X.times.rescale("s").magnitude, names)])
        )
    if hasattr(X, "ch_names") and hasattr(X, "get_data"):
        return from_mne(X, argument, warn, channels)
    if isinstance(X, np.ndarray) and X.dtype.names and X.ndim == 1:
        import pandas as pd

        return _from_pandas(pd.DataFrame(X), argument, channels)
    return None


def _then(inner: Container, convert: Callable[[Any], Any]) -> Container:
    assemble = inner.assemble
    inner.assemble = lambda results, same_rows: convert(assemble(results, same_rows))
    return inner


def _frame(values: Any, times: Any, names: Any) -> Any:
    import pandas as pd

    return pd.DataFrame(values, None if times is None else pd.Index(times, name="time"), names, copy=False)


def _from_pandas(X: Any, argument: str, channels: Sequence[str]) -> Container:
    if X.ndim == 2 and (keys := _key_columns(X, argument, channels)):
        inner = _from_pandas(X.set_index(keys), argument, channels)
        assemble = inner.assemble

        def with_columns(results: list[Any], same_rows: bool) -> Any:
            table = assemble(results, same_rows).reset_index()[X.columns]
            return table.set_axis(X.index) if same_rows else table

        inner.assemble = with_columns
        return inner
    if X.index.nlevels > 1 or (len(X) and is_called(X.index.name, PERHAPS_TRIAL) and X.index.has_duplicates):
        return _from_levels(X, argument)
    return Container([X])


def _key_columns(frame: Any, argument: str, channels: Sequence[str]) -> list[Any]:
    """The columns of trial labels and of times, in a table whose index does not hold them."""
    index = frame.index
    if index.nlevels > 1 or index.dtype.kind not in "iu" or index.name or not len(frame):
        return []
    if frame.columns.nlevels > 1 or not frame.columns.is_unique:
        return []
    dated = [name for name, kind in frame.dtypes.items() if kind.kind in "MmO" and _is_dated(frame[name])]
    named = [name for name in frame if is_called(name, TRIAL, TIME) and name not in channels]
    labels = [name for name in named if is_called(name, TRIAL) and frame[name].duplicated().any()][:1]
    timed = [name for name in named if is_called(name, TIME) and _counts_time(frame[name])]
    keys = labels + (dated or timed[:1])
    if len(dated) > 1 or len(keys) == frame.shape[1]:
        return []
    if guessed := [repr(name) for name in keys if name not in dated and not channels]:
        warn(
            f"In {argument}, {' and '.join(guessed)} is taken to label the rows, and is not a channel. If "
            "it is one, rename it."
        )
    return keys


def _counts_time(column: Any) -> bool:
    """Whether nearly all steps go one way. The few others may start trials."""
    if column.dtype.kind not in "iuf" or len(column) < 3:
        return False
    return bool(abs(np.sign(np.diff(column.to_numpy(float, na_value=np.nan))).mean()) > 0.7)


def _is_dated(column: Any) -> bool:
    import pandas as pd

    from linocs_ssm.data.calendars import as_times

    times = as_times(pd.Index(column.iloc[:50]))
    return times is not None and (times.dtype.kind not in "iuf" or isinstance(column.iloc[0], str))


def _from_levels(X: Any, argument: str) -> Container:
    """One level of the index is the time, and the others label trials."""
    import pandas as pd

    levels = [X.index.get_level_values(level) for level in range(X.index.nlevels)]
    clock = _time_level(levels, argument)
    others = [level for level in range(len(levels)) if level != clock]
    labels = pd.MultiIndex.from_arrays([levels[level] for level in others])
    if (blank := labels.to_frame().isna().any(axis=1)).any():
        raise ValueError(f"Row {blank.argmax()} of {argument} has no trial in its index. Label every row.")
    codes, keys = labels.factorize()
    order = np.argsort(codes, kind="stable")
    rows = np.split(order, np.cumsum(np.bincount(codes))[:-1])
    if len(X) > 1 and len(rows) == len(X):
        raise ValueError(
            f"The index of {argument} gives each row a trial of its own. Name its level of times 'time'."
        )
    tables = [
        X.iloc[own].set_axis(pd.RangeIndex(len(own)) if clock is None else levels[clock][own]) for own in rows
    ]

    def assemble(results: list[Any], same_rows: bool) -> Any:
        if same_rows:
            return pd.concat(results).iloc[np.argsort(order)].set_axis(X.index)
        joined = pd.concat(results)
        firsts = np.repeat([own[0] for own in rows], [len(result) for result in results])
        parts = [joined.index if n == clock else level[firsts] for n, level in enumerate(levels)]
        return joined.set_axis(pd.MultiIndex.from_arrays(parts) if len(parts) > 1 else parts[0])

    return Container(tables, assemble, False, list(keys), rows)


def _time_level(levels: list[Any], argument: str) -> int | None:
    if len(levels) == 1:
        return None
    if named := next((level.name for level in levels if is_called(level.name, CHANNEL)), None):
        warn(
            f"The level {named!r} in the index of {argument} is not read as channels. If it names them, "
            f"pass {argument}.unstack({named!r})."
        )
    if {"year", "month"} <= {str(level.name).lower() for level in levels}:
        raise ValueError(
            f"The index of {argument} has the year and the month in separate levels, which would be taken "
            "for trials and times. Join them in one level of dates, with pandas.to_datetime."
        )

    def likeness(number: int) -> tuple[Any, ...]:
        level = levels[number]
        timed = level.dtype.kind in "Mm" or str(level.dtype).startswith("period")
        timed |= is_called(level.name, TIME, PERHAPS_TIME)
        return not is_called(level.name, PERHAPS_TRIAL, CHANNEL), timed, level.dtype.kind == "f", number

    return max(range(len(levels)), key=likeness)


def _from_polars(X: Any, argument: str, channels: Sequence[str]) -> Container:
    import pandas as pd

    frame = pd.DataFrame({name: X[name].to_numpy() for name in X.columns})
    dated = {name: f"{own.kind}8[us]" for name, own in frame.dtypes.items() if own.kind in "Mm"}
    for name, kind in X.schema.items():
        if zone := getattr(kind, "time_zone", None):
            frame[name] = frame[name].dt.tz_localize("UTC").dt.tz_convert(zone)

    def convert(result: Any) -> Any:
        table = type(X)({name: result[name].to_numpy(dated.get(name)) for name in result})
        return table.cast({name: kind for name, kind in X.schema.items() if kind.is_temporal()})

    return _then(_from_pandas(frame, argument, channels), convert)


def _from_xarray(X: Any, argument: str) -> Container:
    labels = {
        own.dims[0]: name
        for name, own in X.coords.items()
        if own.ndim == 1
        and own.dims[0] not in X.coords
        and (is_called(name, TIME, CHANNEL) or own.dtype.kind in "MU")
    }
    if labels:  # coordinates that lie along a dimension of another name
        inner = _from_xarray(X.swap_dims(labels), argument)
        back = {name: dim for dim, name in labels.items()}
        return _then(inner, lambda result: result.swap_dims(back))
    trial, time, channel = _axes(X, argument)
    dims = [dim for dim in (trial, time, channel) if dim is not None]
    ordered = X.transpose(*dims)
    values = ordered.to_numpy().reshape(X.sizes.get(trial, 1), X.sizes[time], X.sizes.get(channel, 1))
    times, names = X.indexes.get(time), X.indexes.get(channel)
    if hasattr(times, "to_datetimeindex"):  # the calendars of climate models
        times = None if times.is_monotonic_increasing else np.asarray((times - times[0]).total_seconds())
    tables = [_frame(own, times, None if names is None else list(names)) for own in values]

    def assemble(results: list[Any], same_rows: bool) -> Any:
        data = np.stack([result.to_numpy() for result in results])
        like = ordered
        if not same_rows:
            like = ordered.drop_vars([name for name, own in X.coords.items() if time in own.dims])
            like = like.isel({time: np.zeros(data.shape[1], int)})
            like = like if times is None else like.assign_coords({time: results[0].index.rename(time)})
        return like.copy(data=data.reshape(like.shape)).transpose(*X.dims)

    keys = [(key,) for key in X.indexes[trial]] if trial in X.indexes else None
    return Container(tables, assemble, trial is None, keys)


def _axes(X: Any, argument: str) -> tuple[Any, Any, Any]:
    """The dimensions of trials, time and channels, by their names and coordinates, or else their order."""
    left = list(X.dims)
    if not 0 < len(left) < 4:
        raise ValueError(
            f"{argument} has the dimensions {X.dims}. Keep trials, time and channels, with .stack or .sel."
        )

    def take(*tests: Callable[[Any], bool]) -> Any:
        dim = next((dim for test in tests for dim in left if test(dim)), None)
        if dim is not None:
            left.remove(dim)
        return dim

    time = take(
        lambda dim: is_called(dim, TIME),
        lambda dim: X[dim].dtype.kind in "Mm",
        lambda dim: is_called(dim, PERHAPS_TIME),
        lambda dim: X.ndim == 1,
    )
    trial = take(lambda dim: is_called(dim, PERHAPS_TRIAL)) if X.ndim > 2 or time is not None else None
    channel = take(lambda dim: is_called(dim, CHANNEL), lambda dim: X[dim].dtype.kind in "OUST")
    if len(left) == 2 and time is not None and X.dims[1] != time:
        raise ValueError(
            f"Of the dimensions {tuple(left)} of {argument}, it is not clear which holds the channels. "
            f"Rename one to 'trial', or join both with {argument}.stack(channel={tuple(left)})."
        )
    if trial is None and X.ndim == 3:
        trial = left.pop(0)
    time = left.pop(0) if time is None else time
    return trial, time, left[0] if left else channel


def _from_pynapple(X: Any) -> Container:
    """Each interval of the time support is a trial."""
    import pandas as pd

    frame = _frame(np.asarray(X.values), X.t, getattr(X, "columns", None))
    interval = np.searchsorted(X.time_support.start, X.t, "right")
    rows = np.split(np.arange(len(frame)), np.flatnonzero(np.diff(interval)) + 1)

    def assemble(results: list[Any], same_rows: bool) -> Any:
        def like(table: Any, **support: Any) -> Any:
            if X.ndim == 1:
                return type(X)(table.index.to_numpy(), table.to_numpy()[:, 0], **support)
            return type(X)(table.index.to_numpy(), table.to_numpy(), columns=X.columns, **support)

        if same_rows:
            return like(pd.concat(results), time_support=X.time_support)
        return like(results[0]) if len(results) == 1 else list(map(like, results))

    tables = [frame.iloc[own] for own in rows]
    return Container(tables, assemble) if len(rows) == 1 else Container(tables, assemble, False, None, rows)


def from_mne(X: Any, place: str, say: Callable[[str], None], keep: Sequence[str] = ()) -> Container:
    """Raw, Epochs or Evoked, without trigger channels and what is marked bad. Results are DataFrames."""
    kinds = dict(zip(X.ch_names, X.get_channel_types(), strict=True))
    faults = {"triggers": [name for name in kinds if kinds[name] == "stim"], "marked bad": X.info["bads"]}
    faults = {fault: [name for name in own if name not in keep] for fault, own in faults.items()}
    names = [name for name in kinds if not any(name in own for own in faults.values())]
    if not names:
        raise ValueError(f"Every channel of {place} is a trigger or is marked bad.")
    for fault, own in faults.items():
        if own:
            say(f"These channels of {place} are {fault}, and are left out: {', '.join(own)}.")
    options = {"reject_by_annotation": "NaN", "verbose": False} if hasattr(X, "first_samp") else {}
    values = X.get_data(picks=[X.ch_names.index(name) for name in names], **options)
    if values.ndim == 2:
        return Container([_frame(values.T, X.times, names)])
    return Container([_frame(own.T, X.times, names) for own in values], lambda results, _: results, False)
