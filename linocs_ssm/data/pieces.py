"""Add up a function over the rows of a recording, piece by piece, wherever those rows lie."""

import sys
from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple, TypeVar

import numpy as np

from linocs_ssm.data.trials import Array, read_rows

Total = TypeVar("Total")
PIECE_CELLS = 2**18  # 2 MB of float64, which stays in the cache


class Piece(NamedTuple):
    """Rows `start` to `stop` of a trial, with their margins. Each of `arrays` begins at row `first`."""

    arrays: list[Array]
    first: int
    start: int
    stop: int


def add_up(
    job: Callable[[Piece], Total],
    arrays: Sequence[Any],
    start: int,
    stop: int,
    *,
    margins: tuple[int, int] = (0, 0),
    width: int | None = None,
    first: int = 0,
) -> Total:
    """The sum of `job` over pieces that cover the rows from `start` to `stop`, in bounded memory.

    `arrays` run side by side from row `first`. `width` is the number of cells that the job makes of a row.
    A Dask array's pieces are computed where its chunks lie, and only their sums travel.
    """
    dask = sys.modules.get("dask")
    if dask is not None and dask.is_dask_collection(arrays[0]):
        return _add_up_with_dask(dask, job, arrays, start, stop, margins, width)
    step = max(PIECE_CELLS // (width or arrays[0].shape[1]), 8 * margins[1], 256)
    edges = np.linspace(start, stop, max(-(-(stop - start) // step), 1) + 1).astype(int).tolist()

    def piece(a: int, b: int) -> Piece:
        low, high = max(a - margins[0], first), b + margins[1]
        return Piece([read_rows(array, low - first, high - first) for array in arrays], low, a, b)

    return reduce(add, map(job, map(piece, edges[:-1], edges[1:])))


def _add_up_with_dask(
    dask: Any,
    job: Callable[[Piece], Total],
    arrays: Sequence[Any],
    start: int,
    stop: int,
    margins: tuple[int, int],
    width: int | None,
) -> Total:
    cuts = [int(cut) for cut in np.cumsum(arrays[0].chunks[0]) if start < cut < stop]
    parts = []
    for a, b in zip([start, *cuts], [*cuts, stop], strict=True):
        low = max(a - margins[0], 0)
        chunk = [array[low : b + margins[1]] for array in arrays]
        parts.append(dask.delayed(add_up)(_Opaque(job), chunk, a, b, margins=margins, width=width, first=low))
    while len(parts) > 1:  # a fixed tree, so the result does not depend on which worker finishes first
        pairs = [dask.delayed(add)(*pair) for pair in zip(parts[::2], parts[1::2], strict=False)]
        parts = pairs + parts[2 * len(pairs) :]
    return parts[0].compute()


class _Opaque:
    """Keeps Dask from taking a job apart in search of tasks."""

    def __init__(self, job: Callable[[Piece], Any]) -> None:
        self.job = job

    def __call__(self, piece: Piece) -> Any:
        return self.job(piece)
