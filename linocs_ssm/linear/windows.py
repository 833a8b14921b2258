"""Score a model on the rows themselves, where their sums will not do."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linocs_ssm.data.lags import stack_inputs, stack_lags
from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.model import StateSpace
from linocs_ssm.linear.imputation import fill_from_past
from linocs_ssm.linear.objective import Dynamics, anchored_maps
from linocs_ssm.linear.reading import FOLDS, Excerpt, Reader

WINDOW_CELLS = 2**19  # of a block's targets. Starts are thinned evenly to stay within it


@dataclass(frozen=True)
class Windows:
    """One block's windows. Only cells that were recorded are targets."""

    regressors: Array  # (N, p): v, as in the sufficient statistics
    targets: Array  # (N, steps, D), zero where not `scored`
    scored: Array
    starts: Array  # (N,): the row that each starts from, among those of the block's excerpts
    input_lags: int

    @property
    def count(self) -> Array:
        return self.scored.sum(0)

    def squared_errors(self, model: Dynamics) -> Array:
        """(steps, D), summed over the windows."""
        with np.errstate(over="ignore", invalid="ignore"):
            maps = anchored_maps(model, self.targets.shape[1], self.input_lags)
            misses = (self.regressors @ maps.reshape(-1, maps.shape[2]).T).reshape(self.targets.shape)
            misses = misses * self.scored - self.targets
            return np.einsum("tki,tki->ki", misses, misses)


@dataclass(frozen=True)
class Sample:
    """Excerpts of each block, in standard units, and what fills their holes."""

    excerpts: Sequence[Excerpt]
    imputers: Sequence[StateSpace | None]  # for each block, learned without it if it is held out

    @classmethod
    def of(cls, excerpts: Sequence[Excerpt], reader: Reader) -> "Sample":
        return cls(excerpts, reader.fold_imputers or [reader.imputer] * FOLDS)

    @cached_property
    def filled(self) -> list[Array]:
        return [fill_from_past(self.imputers[block], y, u) for block, y, u in self.excerpts]

    def windows(self, lags: int, input_lags: int, steps: int) -> list[Windows]:
        """Each block's windows, from starts whose holes are filled from the past alone."""
        blocks: list[list[tuple[Array, ...]]] = [[] for _ in range(FOLDS)]
        stride = 1 + sum(part.rows.size for part in self.excerpts) * steps // (FOLDS * WINDOW_CELLS)
        offsets = [0] * FOLDS
        for (block, y, u), filled in zip(self.excerpts, self.filled, strict=True):
            starts = np.arange(max(lags, input_lags - 1) - 1, len(y) - 1, stride)
            ahead = np.minimum(starts[:, None] + 1 + np.arange(steps), len(y))
            targets, coming = (np.vstack([part, np.full(part.shape[1], np.nan)])[ahead] for part in (y, u))
            past, drive = stack_lags(filled, lags)[starts - lags + 1], stack_inputs(u, input_lags)[starts + 1]
            first = np.column_stack([past, np.ones(len(starts)), drive])
            targets[np.isnan(first).any(1, keepdims=True) | (np.isnan(coming).any(2).cumsum(1) > 0)] = np.nan
            later = coming[:, 1:].reshape(len(starts), (steps - 1) * u.shape[1])
            blocks[block].append((np.hstack([first, later]), targets, offsets[block] + starts))
            offsets[block] += len(y)
        nothing = tuple(part[:0] for part in next(filter(None, blocks))[0])
        stacked = (map(np.concatenate, zip(nothing, *block, strict=True)) for block in blocks)
        return [
            Windows(np.nan_to_num(v), np.nan_to_num(y), ~np.isnan(y), t, input_lags) for v, y, t in stacked
        ]


def variation_of(blocks: Sequence[Windows]) -> Array:
    """Summed squared deviation of the targets from their mean, by step."""
    count, total = sum(block.count for block in blocks), sum(block.targets.sum(0) for block in blocks)
    return (sum((block.targets**2).sum(0) for block in blocks) - total**2 / np.maximum(count, 1)).sum(1)
