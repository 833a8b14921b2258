"""Read recordings into lagged sums: in pieces, with gaps filled, and cut into contiguous blocks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from linocs_ssm.data.gaps import Filler, has_holes
from linocs_ssm.data.pieces import Piece, add_up
from linocs_ssm.data.trials import Array, Trials, read_rows
from linocs_ssm.linear.statistics import SufficientStats, lagged_sums
from linocs_ssm.linear.units import Units

SAMPLE_CELLS = 2**20  # how much of a recording teaches the filler


@dataclass(frozen=True)
class Reader:
    """Collects the sums of trials in the user's units. Missing cells are averaged over `n_draws` draws."""

    units: Units
    lags: int
    horizon: int
    seed: int = 0
    filler: Filler | None = None
    n_draws: int = 4

    def prepared(self, trials: Trials) -> "Reader":
        """A reader that can fill the missing cells of these trials. A basis fills them by projection."""
        if self.units.basis is not None:
            return self
        sample = self.sample(trials)[0]
        whole = list(map(len, sample)) == trials.lengths
        if max(map(len, sample)) <= self.lags or (whole and not any(map(has_holes, sample))):
            return self
        return replace(self, filler=Filler.learn(sample, self.lags, np.random.default_rng(self.seed)))

    def sample(self, trials: Trials, inputs: Trials | None = None) -> tuple[list[Array], list[Array]]:
        """The first rows and their inputs, in standard units: all of them, unless there are very many."""
        rows: list[Array] = []
        left = max(SAMPLE_CELLS // trials.n_channels, 30 * self.units.size * self.lags)
        for array in trials.arrays:
            if left > 0:
                rows.append(self.units.forward(read_rows(array, 0, left)))
                left -= len(rows[-1])
        driven = zip(rows, inputs.arrays if inputs else [], strict=False)
        return rows, [self.units.inputs.forward(u[: len(y)]) for y, u in driven]

    def sums(
        self, y: Any, u: Array, start: int, stop: int, end: int | None = None, stay: Array | None = None
    ) -> SufficientStats:
        """Of one trial's windows that begin from row `start` to `stop`, and finish before row `end`."""
        context = 0 if self.filler is None else 2 * self.filler.order
        margins = context, self.horizon + self.lags - 1 + context
        width = max(self.units.size * self.lags + self.horizon * u.shape[1], y.shape[1])
        arrays = [y, u] if stay is None else [y, u, stay]
        return add_up(partial(self._piece, end), arrays, start, stop, margins=margins, width=width)

    def total(self, trials: Trials, inputs: Trials) -> SufficientStats:
        pairs = zip(trials.arrays, inputs.arrays, strict=True)
        return reduce(SufficientStats.__add__, (self.sums(y, u, 0, y.shape[0]) for y, u in pairs))

    def folds(
        self, trials: Trials, inputs: Trials, count: int
    ) -> tuple[list[SufficientStats], SufficientStats]:
        """The sums within each of `count` blocks, and of all windows, those between the blocks included."""
        total = self.nothing()
        folds = [total] * count
        for block, trial, start, stop in cut(trials.lengths, count):
            y, u = trials.arrays[trial], inputs.arrays[trial]
            edge = stop if stop == y.shape[0] else max(stop - self.horizon - self.lags + 1, start)
            body = self.sums(y, u, start, edge)
            folds[block], total = folds[block] + body, total + body
            if edge < stop:
                folds[block] += self.sums(y, u, edge, stop, stop)
                total += self.sums(y, u, edge, stop)
        return folds, total

    def blocks(
        self, trials: Trials, inputs: Trials, count: int, stay: list[Array] | None
    ) -> list[SufficientStats]:
        """The sums of the windows that begin in each of `count` blocks. `stay` is as in `lagged_sums`."""
        blocks = [self.nothing()] * count
        for block, trial, start, stop in cut(trials.lengths, count):
            y, u = trials.arrays[trial], inputs.arrays[trial]
            blocks[block] += self.sums(y, u, start, stop, stay=None if stay is None else stay[trial])
        return blocks

    def nothing(self) -> SufficientStats:
        inputs = np.empty((0, int(self.units.inputs.live.sum())))
        return lagged_sums(np.empty((0, self.units.size)), self.horizon, lags=self.lags, inputs=inputs)

    def _piece(self, end: int | None, piece: Piece) -> SufficientStats:
        y, u = self.units.forward(piece.arrays[0]), self.units.inputs.forward(piece.arrays[1])
        copies = [y]
        if self.filler is not None:
            copies = self.filler.draws(y, self.n_draws, np.random.default_rng([self.seed, piece.start]))
        rows = slice(piece.start - piece.first, None if end is None else end - piece.first)
        n_starts, stay = piece.stop - piece.start, piece.arrays[2][rows] if piece.arrays[2:] else None
        sums = [
            lagged_sums(
                copy[rows], self.horizon, lags=self.lags, inputs=u[rows], stay=stay, n_starts=n_starts
            )
            for copy in copies
        ]
        return sums[0] if len(sums) == 1 else reduce(SufficientStats.__add__, sums) * (1 / len(sums))


def cut(lengths: list[int], count: int) -> Iterator[tuple[int, int, int, int]]:
    """Lay the trials end to end and cut them into equal blocks: (block, trial, start, stop) of each part."""
    ends = np.cumsum(lengths)
    for block, (low, high) in enumerate(pairwise(np.linspace(0, ends[-1], count + 1).round().astype(int))):
        for trial in range(np.searchsorted(ends, low, "right"), np.searchsorted(ends, high) + 1):
            offset = ends[trial] - lengths[trial]
            if high > low:
                yield block, trial, int(max(low - offset, 0)), int(min(high, ends[trial]) - offset)
