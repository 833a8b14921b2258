"""The trials as one run of steps y[t] -> y[t+1], and the blocks of rows that are withheld from a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from linocs_ssm.data.trials import Array

BLOCK = 6  # rows in a withheld block
ENOUGH_CELLS = 2000  # withheld cells beyond which a further fold is not worth its time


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

    def split(self, array: Array) -> list[Array]:
        """An array with one row a step, as one array for each trial."""
        return np.split(array, np.cumsum(self.counts)[:-1])

    def without(self, withheld: Array) -> "Steps":
        """Hide the rows that the `withheld` steps lead to.

        No window may jump a block either: the row beyond would give away the process noise inside it.
        """
        leaves = np.r_[False, withheld[:-1]] & ~self.fresh
        return replace(
            self,
            sources=np.where(leaves[:, None], np.nan, self.sources),
            targets=np.where(withheld[:, None], np.nan, self.targets),
            opens=self.opens & ~withheld & ~leaves,
            fresh=self.fresh | withheld,
        )

    def folds(self, horizon: int, most: int) -> list[Array]:
        """For each fold, which steps lead to withheld rows. Windows of `horizon` fit between the blocks."""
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
