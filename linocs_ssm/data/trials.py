"""Turn whatever holds a recording into a list of (rows, channels) arrays, or say what is wrong with it."""

import numbers
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


@dataclass
class Trials:
    """Checked recordings. Each array is (T, D) float64, with NaN for what is missing.

    The arrays may be the caller's own, so nothing may write to them. A gate opened with `lazy=True` also
    lets other dtypes and on-disk arrays through: read those with `read_rows`.
    """

    arrays: list[Any]
    names: list[str] | None  # None when the caller gave no channel names
    sources: list[Any]  # the caller's trials, for `wrap`
    layout: str  # "one", "list" or "stack"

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

    def pack(self, results: Sequence[Any]) -> Any:
        """One result for each trial: bare if one recording came in, else a list."""
        return results[0] if self.layout == "one" else list(results)

    def wrap(self, results: Sequence[Array], *, same_rows: bool = True) -> Any:
        """Give (rows, D) results the containers, shapes and column order that the trials came in."""
        pairs = zip(results, self.sources, strict=True)
        wrapped = [self._like(result, source, same_rows) for result, source in pairs]
        return np.stack(wrapped) if self.layout == "stack" else self.pack(wrapped)

    def _like(self, result: Array, source: Any, same_rows: bool) -> Any:
        if not _is_pandas(source):
            return result[:, 0] if len(source.shape) == 1 else result
        index = source.index if same_rows else None
        if source.ndim == 1:
            return type(source)(result[:, 0], index=index, name=source.name)
        own = _column_names(source)
        if sorted(own) == sorted(self.labels):
            result = result[:, [self.labels.index(name) for name in own]]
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
    sources, layout = _split(X, argument)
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
        if not lazy:
            refuse_infinity(array, place, names)
        arrays.append(array)
    return Trials(arrays, None if names is None else list(names), sources, layout)


def as_inputs(
    inputs: Any, lengths: Sequence[int], *, names: Sequence[str] | None = None, n_inputs: int | None = None
) -> Trials:
    """Check external inputs against their trials' lengths. `None` gives arrays with no columns."""
    if inputs is None:
        if n_inputs:
            raise ValueError(f"The model was fitted with {n_inputs} inputs. Pass them as inputs=.")
        empty = [np.empty((length, 0)) for length in lengths]
        return Trials(empty, None, empty, "list")
    if n_inputs == 0:
        raise ValueError("The model was fitted without inputs. Leave inputs= out, or fit again with them.")
    checked = as_trials(inputs, argument="inputs", names=names, n_channels=n_inputs)
    if len(checked.arrays) != len(lengths):
        raise ValueError(
            f"inputs has {len(checked.arrays)} trials, but {len(lengths)} are needed. "
            "Pass one array of inputs for each trial."
        )
    for number, (found, needed) in enumerate(zip(checked.lengths, lengths, strict=True)):
        if found != needed:
            raise ValueError(
                f"trial {number} of inputs has {found} rows, but {needed} are needed. "
                "Pass one row of inputs for each step: u[t] drives x[t]."
            )
    return checked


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


def distinct(names: Iterable[Any]) -> list[str]:
    """Names as text, with repeats numbered: a, a (2)."""
    texts = [str(name) for name in names]
    taken, seen, result = set(texts), set(), []
    for text in texts:
        name, copy = text, 1
        while text in seen and name in taken:
            copy += 1
            name = f"{text} ({copy})"
        seen.add(text)
        taken.add(name)
        result.append(name)
    return result


def _positions(count: int) -> list[str]:
    return [str(position) for position in range(count)]


def _is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")  # a caller who has a DataFrame has imported pandas already
    return pandas is not None and isinstance(value, (pandas.DataFrame, pandas.Series))


def _is_frame(value: Any) -> bool:
    return _is_pandas(value) and value.ndim == 2


def _column_names(frame: Any) -> list[str]:
    return distinct(frame.columns)


def _split(X: Any, argument: str) -> tuple[list[Any], str]:
    if hasattr(X, "toarray"):
        raise ValueError(f"{argument} is a sparse matrix, which is not supported. Pass {argument}.toarray().")
    if not hasattr(X, "shape") and hasattr(X, "__array__"):
        X = np.asarray(X)
    if hasattr(X, "shape"):
        return ([X[i] for i in range(X.shape[0])], "stack") if len(X.shape) == 3 else ([X], "one")
    if isinstance(X, (str, bytes, dict)) or not isinstance(X, Iterable):
        raise ValueError(
            f"{argument} is a {type(X).__name__}. Pass an array of shape (rows, channels), a DataFrame, "
            "or a list of them. To read a file, use linocs_ssm.read."
        )
    items = list(X)
    if not items or any(len(getattr(item, "shape", ())) for item in items):
        return [item if hasattr(item, "shape") else _from_lists(item, argument) for item in items], "list"
    if isinstance(items[0], (list, tuple)) and items[0] and isinstance(items[0][0], (list, tuple)):
        return [_from_lists(item, argument) for item in items], "list"
    return [_from_lists(items, argument)], "one"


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
    if _is_pandas(source):
        frame = source if source.ndim == 2 else source.to_frame()
        columns = zip(_column_names(frame), frame.items(), strict=True)
        return np.column_stack([_from_series(column, place, name) for name, (_, column) in columns])
    masked = np.ma.isMaskedArray(source)
    plain = len(shape) == 2 and not masked and getattr(getattr(source, "dtype", None), "kind", "O") in "biuf"
    if lazy and plain and not isinstance(source, np.matrix) and not hasattr(source, "dims"):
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
                f"{place} holds {kind}, {str(cell)!r}, {where}. "
                "Convert that channel to numbers, with NaN for missing values, or leave it out."
            )
        result[row, column] = cell
    return result


def _match_columns(array: Array, own: list[str], names: Sequence[str] | None, place: str) -> Array:
    expected = _positions(len(own)) if names is None else list(names)
    if sorted(own) == sorted(expected):
        return array if own == expected else np.ascontiguousarray(array[:, [own.index(n) for n in expected]])
    if names is None or own == _positions(len(own)):
        return array  # one side has no names to match by
    lacks, extra = [n for n in expected if n not in own], [n for n in own if n not in expected]
    faults = [f"{verb} {found}" for verb, found in (("lacks", lacks), ("has the unexpected", extra)) if found]
    raise ValueError(f"{place} {' and '.join(faults)}. Give every trial the same channels.")
