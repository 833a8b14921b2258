"""Take other libraries' containers apart into trials, and put results together in their form.

No library is imported for this: whoever holds one of its objects has imported it already.
"""

import sys
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from linocs_ssm.data.messages import warn


@dataclass
class Container:
    """One object of the caller's."""

    tables: list[Any]  # each trial, as an array or a pandas object with time down the rows
    # From one result like each table, and whether they have the tables' rows, to one like the object.
    assemble: Callable[[list[Any], bool], Any] = lambda results, _: results[0]
    is_one: bool = True  # one recording, not a set of trials that may have a single member
    keys: list[Any] | None = None  # the trials' labels
    rows: list[Any] | None = None  # each trial's rows, where one table holds them all
    key_names: Sequence[Any] = ()  # of the columns and levels that held trials and times

    def then(self, convert: Callable[[Any], Any]) -> "Container":
        """The same, with one more step at the end of `assemble`."""
        return replace(self, assemble=lambda results, same_rows: convert(self.assemble(results, same_rows)))


class Role(NamedTuple):
    """What an object is passed as."""

    argument: str
    channels: Sequence[str] = ()  # those of an earlier fit, which stay channels whatever they look like
    keys: Collection[Any] | None = None  # for inputs: the names under which X has its trials and times


def is_a(value: Any, module: str, *classes: str) -> bool:
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple(getattr(library, name) for name in classes))


def is_pandas(value: Any) -> bool:
    return is_a(value, "pandas", "DataFrame", "Series")


def is_container(X: Any) -> bool:
    """Whether X is one labelled object, even if it can be iterated over like a stream of trials."""
    return hasattr(X, "ch_names") or is_a(X, "xarray", "Dataset") or is_a(X, "pynapple", "TsGroup")


def unpack(X: Any, role: Role) -> Container | None:
    """The trials of a labelled container, or None for anything else."""
    if is_pandas(X):
        return _from_table(X, role)
    if is_a(X, "polars", "DataFrame", "LazyFrame"):
        return _from_polars(X.lazy().collect(), role)
    if is_a(X, "pyarrow", "Table", "RecordBatch"):
        return _from_table(X.to_pandas(), role).then(type(X).from_pandas)
    if isinstance(X, np.ndarray) and X.dtype.names and X.ndim == 1:
        return _from_table(X, role)
    if is_a(X, "xarray", "Dataset", "DataArray"):
        from linocs_ssm.data.dimensions import from_data_array, from_dataset

        return (from_dataset if is_a(X, "xarray", "Dataset") else from_data_array)(X, role.argument)
    if is_a(X, "pynapple", "TsGroup", "Ts") or is_a(X, "neo", "SpikeTrain"):
        raise ValueError(f"{role.argument} holds spike times. Bin them first, with linocs_ssm.spike_rates.")
    if is_a(X, "pynapple", "TsdTensor"):
        raise ValueError(f"{role.argument} is a TsdTensor. Pass a TsdFrame, with a column for each channel.")
    if is_a(X, "pynapple", "TsdFrame", "Tsd"):
        return _from_pynapple(X)
    if is_a(X, "neo", "AnalogSignal", "IrregularlySampledSignal"):
        names = X.array_annotations.get("channel_names")
        if names is not None or not hasattr(X, "sampling_rate"):
            return Container([timed_frame(X.magnitude, X.times.rescale("s").magnitude, names)])
    if hasattr(X, "ch_names") and hasattr(X, "get_data"):
        return from_mne(X, role.argument, warn, role.channels)
    if is_a(X, "mne", "SourceEstimate", "VolSourceEstimate"):
        return Container([timed_frame(X.data.T, X.times, None)])
    return None


def timed_frame(values: Any, times: Any, names: Any) -> Any:
    import pandas as pd

    return pd.DataFrame(values, None if times is None else pd.Index(times, name="time"), names, copy=False)


def _from_table(X: Any, role: Role) -> Container:
    import pandas as pd

    from linocs_ssm.data.frames import from_pandas

    return from_pandas(X if is_pandas(X) else pd.DataFrame(X), role)


def _from_polars(X: Any, role: Role) -> Container:
    """Column by column, since polars' own conversions need pyarrow."""
    table = _from_table({name: _series(X[name]) for name in X.columns}, role)

    def convert(result: Any) -> Any:
        dated = {name: f"{own.kind}8[us]" for name, own in result.dtypes.items() if own.kind in "Mm"}
        columns = {name: result[name].to_numpy(dated.get(name)) for name in result}
        found = type(X)({name: list(own) if own.dtype == object else own for name, own in columns.items()})
        return found.cast(
            {name: X.schema[name] for name in dated if name in X and X[name].dtype.is_temporal()}
        )

    return table.then(convert)


def _series(column: Any) -> Any:
    import pandas as pd

    series, zone = pd.Series(column.to_numpy()), getattr(column.dtype, "time_zone", None)
    return series.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else series


def _cut(frame: Any, pieces: Any) -> Container:
    """A trial for each number in `pieces`, which has one for each row, in rising order."""
    import pandas as pd

    rows = np.split(np.arange(len(frame)), np.flatnonzero(np.diff(pieces)) + 1)
    if len(rows) == 1:
        return Container([frame])
    tables = [frame.iloc[own] for own in rows]
    return Container(tables, lambda results, same: pd.concat(results) if same else results, False, None, rows)


def _from_pynapple(X: Any) -> Container:
    """Each interval of the time support is a trial."""
    frame = timed_frame(np.asarray(X.values), X.t, getattr(X, "columns", None))
    trials = _cut(frame, np.searchsorted(X.time_support.start, X.t, "right"))

    def like(table: Any, **support: Any) -> Any:
        if X.ndim == 1:
            return type(X)(table.index.to_numpy(), table.to_numpy()[:, 0], **support)
        return type(X)(table.index.to_numpy(), table.to_numpy(), columns=X.columns, **support)

    def assemble(results: list[Any], same_rows: bool) -> Any:
        if same_rows:
            return like(trials.assemble(results, True), time_support=X.time_support)
        return like(results[0]) if len(results) == 1 else list(map(like, results))

    return replace(trials, assemble=assemble)


def from_mne(X: Any, place: str, say: Callable[[str], None], keep: Sequence[str] = ()) -> Container:
    """Raw, Epochs or Evoked, without trigger channels and what is marked bad. Results are DataFrames."""
    if hasattr(X, "freqs"):
        raise ValueError(f"{place} has an axis of frequencies. Pass Raw, Epochs or Evoked, or an array.")
    kinds = dict(zip(X.ch_names, X.get_channel_types(), strict=True))
    faults = {"triggers": [name for name in kinds if kinds[name] == "stim"], "marked bad": X.info["bads"]}
    faults = {fault: [name for name in own if name not in keep] for fault, own in faults.items()}
    names = [name for name in kinds if not any(name in own for own in faults.values())]
    if not names:
        raise ValueError(f"Every channel of {place} is a trigger or is marked bad.")
    for fault, own in faults.items():
        if own:
            say(f"These channels of {place} are {fault}, and are left out: {', '.join(own)}.")
    picks = [X.ch_names.index(name) for name in names]
    if hasattr(X, "first_samp"):  # Raw, whose annotations tell where recordings were joined
        joins = [own["onset"] - X.first_time for own in X.annotations if "boundary" in own["description"]]
        values = X.get_data(picks, reject_by_annotation="NaN", verbose=False)
        pieces = np.searchsorted(np.sort(joins), X.times + 0.01 / X.info["sfreq"])
        return _cut(timed_frame(values.T, X.times, names), pieces)
    if (values := X.get_data(picks)).ndim == 2:
        return Container([timed_frame(values.T, X.times, names)])
    return Container(
        [timed_frame(own.T, X.times, names) for own in values], lambda results, _: results, False
    )
