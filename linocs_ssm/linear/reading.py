"""Read recordings into sufficient statistics: in pieces, with holes filled, in contiguous blocks."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise
from operator import add
from typing import Any, NamedTuple

import numpy as np

from linocs_ssm.data.pieces import Piece, add_up
from linocs_ssm.data.trials import Array, Trials, read_rows
from linocs_ssm.data.units import Units
from linocs_ssm.filtering.model import StateSpace
from linocs_ssm.linear.imputation import draw, has_holes, learn_imputer
from linocs_ssm.linear.statistics import SufficientStats, lagged_sums

FOLDS = 4
SAMPLE_CELLS = 2**17  # what works on rows, and not on their sums, takes about so many of a long recording
CONTEXT = 20  # rows on each side of a piece that inform the draws for its holes


class Excerpt(NamedTuple):
    """Consecutive rows of one trial within one block."""

    block: int
    rows: Array
    inputs: Array


@dataclass(frozen=True)
class Folds:
    """For each block, the windows within it and those that neither start nor end in it. And all windows."""

    held_out: list[SufficientStats]
    training: list[SufficientStats]
    total: SufficientStats

    def map(self, function: Callable[..., SufficientStats], *others: "Folds") -> "Folds":
        held_out = map(function, self.held_out, *(other.held_out for other in others))
        training = map(function, self.training, *(other.training for other in others))
        return Folds(list(held_out), list(training), function(self.total, *(other.total for other in others)))


@dataclass(frozen=True)
class Reader:
    """Collects the sums of trials in the user's units, averaged over `n_draws` draws of any holes."""

    units: Units
    lags: int
    horizon: int
    seed: int = 0
    imputer: StateSpace | None = None
    n_draws: int = 4
    input_lags: int = 1
    fold_imputers: tuple[StateSpace | None, ...] = ()  # each learned without its block, or that would leak

    def prepared(self, trials: Trials, inputs: Trials, folds: bool = False) -> "Reader":
        """A reader that can fill the holes of these trials, which have missing cells."""
        sample = self.excerpts(trials, inputs)
        whole = sum(len(part.rows) for part in sample) == sum(trials.lengths)
        return (
            self if whole and not any(has_holes(part.rows) for part in sample) else self.taught(sample, folds)
        )

    def taught(self, sample: Sequence[Excerpt], folds: bool) -> "Reader":
        """A reader whose imputers are learned from `sample`. A basis fills holes by projection instead."""
        if self.units.basis is not None:
            return self

        def learn(without: int | None) -> StateSpace | None:
            parts = [(y, u) for block, y, u in sample if block != without]
            return learn_imputer(parts, self.lags, self.input_lags, np.random.default_rng(self.seed))

        return replace(self, imputer=learn(None), fold_imputers=tuple(map(learn, range(FOLDS * folds))))

    def excerpts(self, trials: Trials, inputs: Trials, folds: bool = True) -> list[Excerpt]:
        """The first rows of each block, in standard units: all of them, unless there are very many."""
        count = FOLDS if folds or sum(trials.lengths) > self.sample_rows else 1
        left, sample = [self.sample_rows // count] * count, []
        for block, trial, start, stop in cut(trials.lengths, count):
            if left[block] > 0:
                stop = min(stop, start + left[block])
                y, u = (read_rows(source.arrays[trial], start, stop) for source in (trials, inputs))
                sample.append(Excerpt(block, self.units.forward(y), self.units.inputs.forward(u)))
                left[block] -= stop - start
        return sample

    @property
    def span(self) -> int:
        """The rows of the longest window after its first."""
        return self.horizon + max(self.lags, self.input_lags - 1) - 1

    @property
    def sample_rows(self) -> int:
        return max(SAMPLE_CELLS // self.units.size, 30 * self.units.size * self.lags, 8 * self.horizon)

    def opening(self, trials: Trials, inputs: Trials) -> tuple[list[Array], list[Array]]:
        """The first rows of the first trials, and their inputs, in standard units."""
        stops = np.clip(8 * self.sample_rows - np.cumsum([0, *trials.lengths[:-1]]), 0, None)
        rows, driven = (
            [read_rows(array, 0, stop) for array, stop in zip(source.arrays, stops, strict=True) if stop]
            for source in (trials, inputs)
        )
        return self.units.standard(rows, driven)

    def folds(self, trials: Trials, inputs: Trials) -> Folds:
        between = self._between_blocks(trials, inputs)
        held_out, training = [between[block, block] for block in range(FOLDS)], []
        for block in range(FOLDS):
            rest = between
            if self.fold_imputers:
                blind = replace(self, imputer=self.fold_imputers[block], n_draws=1)
                rest = blind._between_blocks(trials, inputs, without=block)
            training.append(sum((sums for pair, sums in rest.items() if block not in pair), self.nothing()))
        return Folds(held_out, training, reduce(add, between.values()))

    def blocks(
        self, trials: Trials, inputs: Trials, count: int, stay: list[Array] | None = None
    ) -> list[SufficientStats]:
        """The sums of the windows that begin in each of `count` blocks. `stay` is as in `lagged_sums`."""
        blocks: dict[int, SufficientStats] = {}
        for block, trial, start, stop in cut(trials.lengths, count):
            y, u = trials.arrays[trial], inputs.arrays[trial]
            sums = self.sums(y, u, start, stop, stay=None if stay is None else stay[trial])
            blocks[block] = blocks[block] + sums if block in blocks else sums
        return list(blocks.values())

    def sums(
        self,
        y: Any,
        u: Array,
        start: int,
        stop: int,
        end: int | None = None,
        stay: Array | None = None,
        edges: Sequence[int] = (),
    ) -> SufficientStats:
        """Of one trial's windows that begin from row `start` to `stop`, and finish before row `end`.

        No hole is filled from across one of the `edges`.
        """
        context = 0 if self.imputer is None else CONTEXT
        margins = context, self.span + context
        width = max(self.units.size * self.lags + (self.horizon + self.input_lags) * u.shape[1], y.shape[1])
        arrays = [y, u] if stay is None else [y, u, stay]
        return add_up(partial(self._piece, end, edges), arrays, start, stop, margins=margins, width=width)

    def nothing(self) -> SufficientStats:
        inputs = np.empty((0, int(self.units.inputs.live.sum())))
        return lagged_sums(
            np.empty((0, self.units.size)),
            self.horizon,
            lags=self.lags,
            inputs=inputs,
            input_lags=self.input_lags,
        )

    def _between_blocks(
        self, trials: Trials, inputs: Trials, without: int | None = None
    ) -> dict[tuple[int, int], SufficientStats]:
        """The windows' sums, by the blocks in which they start and end."""
        parts = list(cut(trials.lengths, FOLDS))
        ends: dict[int, dict[int, int]] = defaultdict(dict)  # of each trial's part in each block
        for block, trial, _, stop in parts:
            ends[trial][block] = stop
        between: dict[tuple[int, int], SufficientStats] = defaultdict(self.nothing)
        for block, trial, start, stop in (part for part in parts if part[0] != without):
            y, u, edges = trials.arrays[trial], inputs.arrays[trial], list(ends[trial].values())
            inner = stop if stop == y.shape[0] else max(stop - self.span, start)  # windows that end inside
            if inner > start:
                between[block, block] += self.sums(y, u, start, inner, edges=edges)
            earlier, previous = None, start
            for last, end in ends[trial].items():
                if inner < stop and last >= block and previous < stop + self.span:
                    ended = self.sums(y, u, inner, stop, end, edges=edges)
                    between[block, last] += ended if earlier is None else ended - earlier
                    earlier, previous = ended, end
        return between

    def _piece(self, end: int | None, edges: Sequence[int], piece: Piece) -> SufficientStats:
        y, u = self.units.forward(piece.arrays[0]), self.units.inputs.forward(piece.arrays[1])
        copies: Sequence[Array] | Array = [y]
        if self.imputer is not None and has_holes(y):
            rng, cuts = np.random.default_rng([self.seed, piece.start]), np.subtract(edges, piece.first)
            parts = zip(*(np.split(part, cuts[cuts > 0].astype(int)) for part in (y, u)), strict=True)
            copies = np.concatenate([draw(self.imputer, a, b, self.n_draws, rng) for a, b in parts], axis=1)
        rows = slice(piece.start - piece.first, None if end is None else end - piece.first)
        stay = piece.arrays[2][rows] if piece.arrays[2:] else None
        collect = partial(
            lagged_sums,
            lags=self.lags,
            inputs=u[rows],
            input_lags=self.input_lags,
            stay=stay,
            n_starts=piece.stop - piece.start,
        )
        sums = reduce(add, (collect(copy[rows], self.horizon) for copy in copies))
        return sums if len(copies) == 1 else sums * (1 / len(copies))


def cut(lengths: list[int], count: int) -> Iterator[tuple[int, int, int, int]]:
    """Lay the trials end to end and cut them into equal blocks: (block, trial, start, stop) of each part."""
    ends = np.cumsum(lengths)
    for block, (low, high) in enumerate(pairwise(np.linspace(0, ends[-1], count + 1).round().astype(int))):
        for trial in range(np.searchsorted(ends, low, "right"), np.searchsorted(ends, high) + 1):
            offset = ends[trial] - lengths[trial]
            if high > low:
                yield block, trial, int(max(low - offset, 0)), int(min(high, ends[trial]) - offset)
