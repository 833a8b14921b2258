"""The trials as one run of steps y[t] -> y[t+1], and the blocks of rows that are held out of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.data.units import Units

BLOCK = 6  # rows in a held-out block
ENOUGH_CELLS = 2000  # held-out cells beyond which a further fold is not worth its time


class Mixture(NamedTuple):
    """The operator of each step: W[t] = sum_m shares[t, m] * operators[first[t] + m]. `first` never falls."""

    operators: Array  # (K, D, P)
    first: Array  # (S,)
    shares: Array  # (S, M)

    @classmethod
    def of_basis(cls, basis: Array, coefficients: Array) -> "Mixture":
        return cls(basis, np.zeros(len(coefficients), np.int64), coefficients)

    def blend(self, values: Array) -> Array:
        """(K, ...) values, one for each operator, mixed at every step."""
        if len(values) == self.shares.shape[1]:
            return np.tensordot(self.shares, values, 1)
        shares = self.shares.T.reshape(*self.shares.T.shape, *[1] * (values.ndim - 1))
        return reduce(np.add, (share * values.take(self.first + m, 0) for m, share in enumerate(shares)))

    def at(self, steps: Array | slice) -> Array:
        """(steps, D, P): the operators of some steps."""
        return Mixture(self.operators, self.first[steps], self.shares[steps]).blend(self.operators)

    def mean(self) -> Array:
        used = (self.first[:, None] + np.arange(self.shares.shape[1])).ravel()
        totals = np.bincount(used, self.shares.ravel(), len(self.operators))
        return np.tensordot(totals / len(self.first), self.operators, 1)

    def apply(self, z: Array) -> Array:
        """W[t] @ z[t] for (S, P) vectors, a few steps at a time."""
        size = 1 + 2**20 // self.operators[0].size
        pieces = [slice(start, start + size) for start in range(0, len(z), size)]
        return np.vstack([np.einsum("tij,tj->ti", self.at(piece), z[piece]) for piece in pieces])


@dataclass(frozen=True)
class Steps:
    """Every step of every trial, end to end, in standard units. NaN marks a missing cell."""

    sources: Array  # (S, D) the row before each step
    targets: Array  # (S, D) the row after it
    drive: Array  # (S, E) the 1 that the offset multiplies, then the inputs
    opens: Array  # (S,) whether a window starts here
    fresh: Array  # (S,) whether the windows under way end before this step
    begins: Array  # (S,) whether a trial begins here
    counts: Array  # steps in each trial

    @classmethod
    def of(
        cls, trials: Sequence[Array], inputs: Sequence[Array] | None = None, offset: bool = True
    ) -> "Steps":
        sources, targets = np.vstack([y[:-1] for y in trials]), np.vstack([y[1:] for y in trials])
        drive = np.ones((len(sources), int(offset)))
        if inputs is not None:
            drive = np.hstack([drive, np.vstack([u[1:] for u in inputs])])
        counts = np.array([len(y) - 1 for y in trials])
        begins = np.zeros(len(sources), bool)
        begins[(np.cumsum(counts) - counts)[counts > 0]] = True
        undriven = np.isnan(drive).any(1)
        opens = ~np.isnan(sources).all(1) & ~undriven
        arrays = (np.ascontiguousarray(array, float) for array in (sources, targets, np.nan_to_num(drive)))
        return cls(*arrays, opens, begins | undriven, begins, counts)  # type: ignore[call-arg]

    def __len__(self) -> int:
        return len(self.sources)

    @property
    def shape(self) -> tuple[int, int]:
        """(D, P), the shape of one operator [A | b | B]."""
        return self.sources.shape[1], self.sources.shape[1] + self.drive.shape[1]

    @cached_property
    def regressors(self) -> Array:
        """z[t] = [y[t]; 1; u[t+1]] where a window starts, and zero elsewhere."""
        return np.hstack([np.nan_to_num(self.sources), self.drive]) * self.opens[:, None]

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """The mean (D,) and covariance (D, D) of the rows, from their present cells."""
        present = ~np.isnan(self.sources)
        counts = np.maximum(present.sum(0), 1)
        mean = np.nansum(self.sources, axis=0) / counts
        centred = np.where(present, self.sources - mean, 0) / np.sqrt(counts)
        return mean, centred.T @ centred + 1e-12 * np.eye(len(mean))

    @cached_property
    def bridged(self) -> Array:
        """The sources with straight lines across their gaps: a start for the filter's estimates."""
        rows, times = np.nan_to_num(self.sources), np.arange(len(self))
        for column, present in zip(rows.T, ~np.isnan(self.sources.T), strict=True):
            if present.any():
                column[~present] = np.interp(times[~present], times[present], column[present])
        return rows

    @cached_property
    def restarts(self) -> Array:
        """(S,) whether nothing leads to a step's source: its trial begins, or the step before is unknown."""
        return self.begins | np.r_[True, (self.fresh & ~self.opens)[:-1]]

    def rows(self) -> tuple[Array, Array, Array]:
        """The trials' rows end to end, the drive of each, and whether nothing leads to it."""
        starts = np.flatnonzero(self.begins)
        rows = np.insert(self.targets, starts, self.sources[starts], 0)
        drive = np.insert(self.drive, starts, self.drive[starts], 0)
        return rows, drive, np.insert(self.fresh & ~self.opens, starts, True)

    def split(self, array: Array) -> list[Array]:
        """An array with one row a step, as one array for each trial."""
        return np.split(array, np.cumsum(self.counts)[:-1])

    def without(self, held_out: Array) -> "Steps":
        """Hide the rows that the `held_out` steps lead to.

        No window may jump a block either: the row beyond would give away the process noise inside it.
        """
        leaves = np.r_[False, held_out[:-1]] & ~self.fresh
        return replace(
            self,
            sources=np.where(leaves[:, None], np.nan, self.sources),
            targets=np.where(held_out[:, None], np.nan, self.targets),
            opens=self.opens & ~held_out & ~leaves,
            fresh=self.fresh | held_out,
        )

    def folds(self, horizon: int, most: int) -> list[Array]:
        """For each fold, which steps lead to held-out rows. Windows of `horizon` fit between the blocks."""
        usable = self.opens & ~np.isnan(self.targets).all(1)
        total = int(usable.sum())
        if total < 8:
            return []
        block = int(np.clip(total // 24, 1, BLOCK))
        period = min(max(8 * block, horizon + horizon // 4 + block), total // 2)
        cells = total * block / period * self.shape[0]
        n_folds = min(most, int(np.ceil(ENOUGH_CELLS / cells)))
        place = np.cumsum(usable) - 1
        shifts = [(2 * fold + 1) * period // (2 * n_folds) for fold in range(n_folds)]
        return [usable & ((place - shift + block // 2) % period < block) for shift in shifts]


def restore(units: Units, mixture: Mixture) -> tuple[Array, Array, Array]:
    """A (S, D, D), b (S, D) and B (S, D, inputs) of every step, in the user's units."""
    A, b, B = np.split(
        mixture.at(slice(None)), [units.size, mixture.operators.shape[2] - units.inputs.live.sum()], 2
    )
    return units.restore(A, b.sum(2), B)
