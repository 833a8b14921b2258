"""Turn whatever holds a recording into a list of (rows, channels) arrays, or say what is wrong with it."""

import numbers
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from linocs_ssm.data.alignment import aligned, other_length, pair_trials, spread_out
from linocs_ssm.data.containers import Container, Role, is_pandas, unpack
from linocs_ssm.data.memory import check_memory
from linocs_ssm.data.messages import warn
from linocs_ssm.data.names import distinct, places

if TYPE_CHECKING:
    from linocs_ssm.data.timeline import Timeline

Array = NDArray[Any]


@dataclass
class Trials:
    """Checked recordings. Each array is (T, D) float64, in time order, with NaN for what is missing.

    A step that the caller's index leaves out is a row of NaN. The arrays may be the caller's own, so nothing
    may write to them. A gate opened with `lazy=True` also lets other dtypes and on-disk arrays through: read
    those with `read_rows`.
    """

    arrays: list[Any]
    names: list[str] | None  # None when the caller gave no channel names
    sources: list[Any]  # the caller's trials, for `wrap`
    layout: str  # "one", "list", or "stack" for one object that holds trials
    containers: list[Container] = field(default_factory=list)  # the caller's objects
    timelines: "dict[int, Timeline]" = field(default_factory=dict)  # of the trials whose rows have times

    @property
    def n_channels(self) -> int:
        return int(self.arrays[0].shape[1])

    @property
    def lengths(self) -> list[int]:
        return [int(array.shape[0]) for array in self.arrays]

    @property
    def labels(self) -> list[str]:
        """A name for each channel, for messages."""
        return self.names or _positions(self.n_channels)

    @property
    def key_names(self) -> set[Any]:
        """The names under which the caller gave trials and times."""
        times = {source.index.name for source in self.sources if is_pandas(source)}
        return times.union(*(container.key_names for container in self.containers))

    def pack(self, results: Sequence[Any]) -> Any:
        """One result for each trial: bare if one recording came in, else a list."""
        return results[0] if self.layout == "one" else list(results)

    def per_row(self, results: Sequence[Array]) -> Any:
        """Like `pack`, for (T, ...) results, which get the caller's rows in the caller's order.

        Trials that came in one table give one array, which can be a column of that table.
        """
        own = [self._callers_rows(number, result) for number, result in enumerate(results)]
        if self.layout == "stack" and (rows := self.containers[0].rows):
            return np.concatenate(own)[np.argsort(np.concatenate(rows))]
        return self.pack(own)

    def wrap(self, results: Sequence[Array], *, same_rows: bool = True) -> Any:
        """Give (rows, D) results the containers, rows and column order that the trials came in.

        Without `same_rows`, the results are the rows that follow the trials, and carry on their times.
        """
        tables = (self._like(number, result, same_rows) for number, result in enumerate(results))
        objects = [own.assemble(list(islice(tables, len(own.tables))), same_rows) for own in self.containers]
        return objects if self.layout == "list" else objects[0]

    def _callers_rows(self, number: int, result: Array) -> Array:
        line = self.timelines.get(number)
        return result if line is None or line.is_plain else result[line.steps]

    def _like(self, number: int, result: Array, same_rows: bool) -> Any:
        source, line = self.sources[number], self.timelines.get(number)
        if not is_pandas(source):
            return result[:, 0] if len(source.shape) == 1 else result
        if same_rows:
            result, index = self._callers_rows(number, result), source.index
        else:
            index = line.following(len(result)) if line and line.is_time else None
        if source.ndim == 1:
            return type(source)(result[:, 0], index=index, name=source.name)
        own = _column_names(source)
        if sorted(own) == sorted(self.labels):
            result = result[:, places(own, self.labels)]
        return type(source)(result, index=index, columns=source.columns)


def as_trials(
    X: Any,
    *,
    argument: str = "X",
    names: Sequence[str] | None = None,
    n_channels: int | None = None,
    lazy: bool = False,
) -> Trials:
    """Check X, and match its channels to the `names` and `n_channels` of an earlier fit, if given.

    A list of arrays is a list of trials. Nested plain lists are read as NumPy would read them.
    """
    return _in_time_order(_as_given(X, Role(argument), names, n_channels, lazy), argument)


def as_inputs(
    inputs: Any,
    trials: Trials | Sequence[int],
    *,
    extra: int = 0,
    names: Sequence[str] | None = None,
    n_inputs: int | None = None,
) -> Trials:
    """Check external inputs, and give them a row for each step of `trials`, and `extra` more.

    Inputs with times are matched to the trials' times, and others row by row. Where there is no recording to
    match, as in a free run, `trials` holds the lengths. `None` gives arrays with no columns.
    """
    lengths = [length + extra for length in (trials.lengths if isinstance(trials, Trials) else trials)]
    if inputs is None:
        if n_inputs:
            raise ValueError(f"The model was fitted with {n_inputs} inputs. Pass them as inputs=.")
        empty = [np.empty((length, 0)) for length in lengths]
        return Trials(empty, None, empty, "list")
    if n_inputs == 0:
        raise ValueError("The model was fitted without inputs. Leave inputs= out, or fit again with them.")
    keys = trials.key_names if isinstance(trials, Trials) else ()
    given = _as_given(inputs, Role("inputs", keys=keys), names, n_inputs, False)
    if isinstance(trials, Trials):
        pair_trials(given, trials)
    if len(given.arrays) != len(lengths):
        raise ValueError(
            f"inputs has {len(given.arrays)} trials, but {len(lengths)} are needed. "
            "Pass one array of inputs for each trial."
        )
    if isinstance(trials, Trials):
        given.arrays = [aligned(given, trials, number, extra) for number in range(len(lengths))]
    else:
        given = _in_time_order(given, "inputs")
    for number, (found, needed) in enumerate(zip(given.lengths, lengths, strict=True)):
        if found != needed:
            raise other_length(number, found, needed)
    return given


def _as_given(X: Any, role: Role, names: Sequence[str] | None, n_channels: int | None, lazy: bool) -> Trials:
    """The trials as numbers, with their rows as they stand."""
    argument = role.argument
    containers, layout = _split(X, role._replace(channels=names or ()))
    sources = [table for container in containers for table in container.tables]
    if not sources:
        raise ValueError(f"{argument} holds no trials. Pass an array of shape (rows, channels).")
    if names is None and n_channels is None:
        named = (_column_names(source) for source in sources if _is_frame(source))
        names = next((own for own in named if own != _positions(len(own))), None)
    arrays = []
    for number, source in enumerate(sources):
        place = argument if layout == "one" else f"trial {number} of {argument}"
        array = _as_table(source, place, lazy)
        if _is_frame(source):
            array = _match_columns(array, _column_names(source), names, place)
        n_channels = array.shape[1] if n_channels is None else n_channels
        if array.shape[1] != n_channels:
            raise ValueError(
                f"{place} has {array.shape[1]} channels, but {n_channels} are expected. Every trial needs "
                "the same channels, in columns, with time running down the rows."
            )
        if not lazy or is_pandas(source):
            refuse_infinity(array, place, names)
        arrays.append(array)
    return Trials(arrays, None if names is None else list(names), sources, layout, containers)


def _in_time_order(trials: Trials, argument: str) -> Trials:
    indexes = [source.index if is_pandas(source) else None for source in trials.sources]
    if all(index is None for index in indexes):
        return trials
    from linocs_ssm.data.timeline import NoClock, Origin, TimeWarning, timelines

    try:
        lines = timelines(indexes, Origin(argument, "drop the index with reset_index(drop=True)"))
    except NoClock as fault:
        warn(f"{fault} For now, the rows are taken as they stand.", TimeWarning)
        return trials
    trials.timelines = {number: line for number, line in enumerate(lines) if line is not None}
    for number, line in trials.timelines.items():
        if not line.is_plain:
            check_memory(
                8 * line.length * trials.n_channels, f"{argument} with its gaps", "Cut it into trials."
            )
            trials.arrays[number] = spread_out(trials.arrays[number], line.steps)
    return trials


def read_rows(array: Any, start: int, stop: int) -> Array:
    """Rows of an in-memory or on-disk array, as float64."""
    return np.asarray(array[start:stop], dtype=float)


def refuse_infinity(rows: Array, place: str, names: Sequence[str] | None, first_row: int = 0) -> None:
    infinite = np.isinf(rows)
    if infinite.any():
        row, column = np.argwhere(infinite)[0]
        raise ValueError(
            f"{place} holds infinity at row {first_row + row}, channel {names[column] if names else column}. "
            "Replace it with NaN to treat it as missing."
        )


def _positions(count: int) -> list[str]:
    return [str(position) for position in range(count)]


def _is_frame(value: Any) -> bool:
    return is_pandas(value) and value.ndim == 2


def _column_names(frame: Any) -> list[str]:
    return distinct(frame.columns)


def _split(X: Any, role: Role) -> tuple[list[Container], str]:
    argument = role.argument
    if (container := _container(X, role)) is not None:
        return [container], "one" if container.is_one else "stack"
    if isinstance(X, (str, bytes, dict)) or not isinstance(X, Iterable):
        raise ValueError(
            f"{argument} is a {type(X).__name__}. Pass an array of shape (rows, channels), a DataFrame, "
            "or a list of them. To read a file, use linocs_ssm.read."
        )
    items = list(X)
    found = [None if getattr(item, "ndim", 1) == 0 else _container(item, role) for item in items]
    nested = (
        items and isinstance(items[0], (list, tuple)) and items[0] and isinstance(items[0][0], (list, tuple))
    )
    if not items or any(found) or nested:
        pairs = zip(found, items, strict=True)
        return [own or Container([_from_lists(item, argument)]) for own, item in pairs], "list"
    return [Container([_from_lists(items, argument)])], "one"


def _container(X: Any, role: Role) -> Container | None:
    if isinstance(X, (list, tuple, float, int)):
        return None
    if (container := unpack(X, role)) is not None:
        return container
    if hasattr(X, "toarray"):
        raise ValueError(f"{role.argument} is a sparse matrix, which is not supported. Pass its .toarray().")
    if not hasattr(X, "shape") and hasattr(X, "__array__"):
        X = np.asarray(X)
    if not hasattr(X, "shape"):
        return None
    if isinstance(X, np.ndarray) and X.dtype == object and X.ndim == 1 and X.size and np.ndim(X[0]):
        return None  # trials, as scipy.io.loadmat gives a cell array
    if len(X.shape) == 3:
        return Container([X[i] for i in range(X.shape[0])], lambda results, _: np.stack(results), False)
    return Container([X])


def _from_lists(rows: Any, argument: str) -> Array:
    array = np.array(rows, dtype=object)
    if array.ndim == 1 and any(isinstance(row, (list, tuple)) for row in array):
        raise ValueError(
            f"The rows of {argument} differ in length. Pass trials of different lengths as a list of arrays."
        )
    return array


def _as_table(source: Any, place: str, lazy: bool) -> Any:
    shape = tuple(source.shape)
    if len(shape) not in (1, 2):
        raise ValueError(f"{place} has shape {shape}. Pass (rows, channels), or (trials, rows, channels).")
    if 0 in shape:
        raise ValueError(
            f"{place} has no {'rows' if shape[0] == 0 else 'channels'} (shape {shape}). "
            "Leave empty trials out, and pass at least one channel."
        )
    if is_pandas(source):
        frame = source if source.ndim == 2 else source.to_frame()
        if all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in frame.dtypes):
            return np.ascontiguousarray(frame.to_numpy(float))
        columns = zip(_column_names(frame), frame.items(), strict=True)
        return np.column_stack([_from_series(column, place, name) for name, (_, column) in columns])
    masked = np.ma.isMaskedArray(source)
    plain = len(shape) == 2 and not masked and getattr(getattr(source, "dtype", None), "kind", "O") in "biuf"
    if lazy and plain and not isinstance(source, np.matrix):
        return source
    table = _as_numbers(np.asarray(source).reshape(shape[0], -1), place, None)
    return np.where(np.ma.getmaskarray(source).reshape(table.shape), np.nan, table) if masked else table


def _from_series(column: Any, place: str, name: str) -> Array:
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    cells = column.to_numpy(dtype=object, copy=True)
    cells[column.isna().to_numpy()] = None
    return _as_numbers(cells[:, None], place, [name])[:, 0]


def _as_numbers(table: Array, place: str, names: Sequence[str] | None) -> Array:
    if table.dtype.kind in "biuf":
        return np.ascontiguousarray(table, dtype=float)
    missing = getattr(sys.modules.get("pandas"), "NA", None)
    result = np.full(table.shape, np.nan)
    for (row, column), cell in np.ndenumerate(table):
        if cell is None or cell is missing:
            continue
        where = f"at row {row}, channel {names[column] if names else column}"
        if isinstance(cell, (complex, np.complexfloating)):
            raise ValueError(
                f"Complex data not supported: {place} holds a complex number {where}. "
                "Pass the real and imaginary parts as separate channels."
            )
        if not isinstance(cell, (numbers.Number, np.bool_)) or isinstance(cell, np.timedelta64):
            kind = "text" if isinstance(cell, (str, bytes)) else f"a {type(cell).__name__}"
            raise ValueError(
                f"{place} holds {kind}, {str(cell)[:40]!r}, {where}. "
                "Convert that channel to numbers, with NaN for missing values, or leave it out."
                + " If it names the channels of a long table, pivot that first."
                * bool(names)
            )
        result[row, column] = cell
    return result


def _match_columns(array: Array, own: list[str], names: Sequence[str] | None, place: str) -> Array:
    expected = _positions(len(own)) if names is None else list(names)
    if sorted(own) == sorted(expected):
        return array if own == expected else np.ascontiguousarray(array[:, places(expected, own)])
    if names is None or own == _positions(len(own)):
        return array  # one side has no names to match by
    lacks, extra = [n for n in expected if n not in own], [n for n in own if n not in expected]
    faults = [f"{verb} {found}" for verb, found in (("lacks", lacks), ("has the unexpected", extra)) if found]
    raise ValueError(f"{place} {' and '.join(faults)}. Give every trial the same channels.")
