"""Each channel's mean and variance, from one pass over the rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from linocs_ssm.data.pieces import Piece, add_up
from linocs_ssm.data.trials import Array, Trials, refuse_infinity


@dataclass(frozen=True)
class Spread:
    """Count, mean and summed squared deviations of each channel's present cells. Spreads add."""

    rows: int
    count: Array
    mean: Array
    squares: Array

    @classmethod
    def of(cls, rows: Array) -> "Spread":
        ones, shifted = np.ones(len(rows)), rows - rows[0]
        count, first, total = np.full(rows.shape[1], len(rows)), rows[0], ones @ shifted
        if not np.isfinite(total).all():
            present = ~np.isnan(rows)
            count, first = present.sum(0), np.nan_to_num(rows[present.argmax(0), np.arange(rows.shape[1])])
            shifted = np.where(present, rows - first, 0)
            total = ones @ shifted
        offset = total / np.maximum(count, 1)
        squares = np.einsum("ti,ti->i", shifted, shifted) - total * offset
        return cls(len(rows), count, first + offset, np.maximum(squares, 0))

    def __add__(self, other: "Spread") -> "Spread":
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / np.maximum(count, 1)
        squares = self.squares + other.squares + gap**2 * self.count * share
        return Spread(self.rows + other.rows, count, self.mean + gap * share, squares)

    @property
    def deviation(self) -> Array:
        return np.sqrt(self.squares / np.maximum(self.count, 1))

    def is_complete(self, channels: Array) -> bool:
        """Whether those channels have no missing cell."""
        return bool((self.count[channels] == self.rows).all())


def measure(trials: Trials, argument: str = "X") -> Spread:
    """One pass over the trials in bounded memory, which also refuses infinity."""
    if trials.n_channels == 0:
        return Spread(sum(trials.lengths), np.zeros(0, int), np.zeros(0), np.zeros(0))
    spreads = []
    for number, array in enumerate(trials.arrays):
        place = argument if trials.layout == "one" else f"trial {number} of {argument}"
        spreads.append(add_up(partial(_measure, place, trials.names), [array], 0, array.shape[0]))
    return reduce(Spread.__add__, spreads)


def _measure(place: str, names: Sequence[str] | None, piece: Piece) -> Spread:
    with np.errstate(invalid="ignore", over="ignore"):
        spread = Spread.of(piece.arrays[0])
    if not np.isfinite(spread.squares).all():
        refuse_infinity(piece.arrays[0], place, names, piece.first)
        raise ValueError(f"{place} holds numbers too large to square. Divide it by a power of ten.")
    return spread
