"""Score a model on the rows themselves, where their sums will not do."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import as_strided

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
            misses *= self.scored
            misses -= self.targets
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

    def windows(self, lags: int, input_lags: int, steps: int) -> dict[int, Windows]:
        """Each block's windows, from starts whose holes are filled from the past alone."""
        blocks: dict[int, list[tuple[Array, ...]]] = defaultdict(list)
        stride = 1 + sum(part.rows.size for part in self.excerpts) * steps // (FOLDS * WINDOW_CELLS)
        offsets = [0] * FOLDS
        for (block, y, u), filled in zip(self.excerpts, self.filled, strict=True):
            starts = np.arange(max(lags, input_lags - 1) - 1, len(y) - 1, stride)
            past, drive = stack_lags(filled, lags)[starts - lags + 1], stack_inputs(u, input_lags)[starts + 1]
            later = _following(u, steps - 1)[starts + 1].reshape(len(starts), (steps - 1) * u.shape[1])
            v = np.column_stack([past, np.ones(len(starts)), drive, later])
            targets, unknown = _following(y, steps)[starts], np.isnan(v)
            if unknown.any():  # a step needs the start, and the inputs up to it
                needed = v.shape[1] - 1 - u.shape[1] * np.arange(steps)[::-1]
                targets[unknown.cumsum(1)[:, needed] > 0], v[unknown] = np.nan, 0
            scored = ~np.isnan(targets)
            targets[~scored] = 0
            blocks[block].append((v, targets, scored, offsets[block] + starts))
            offsets[block] += len(y)
        stacked = {block: map(np.concatenate, zip(*parts, strict=True)) for block, parts in blocks.items()}
        return {block: Windows(v, y, seen, t, input_lags) for block, (v, y, seen, t) in stacked.items()}


def _following(rows: Array, steps: int) -> Array:
    """A view (T, steps, D) of the rows after each, with NaN beyond the last."""
    padded = np.concatenate([rows[1:], np.full((steps, rows.shape[1]), np.nan)])
    return as_strided(padded, (len(rows), steps, rows.shape[1]), (padded.strides[0], *padded.strides))


def variation_of(blocks: Sequence[Windows]) -> Array:
    """Summed squared deviation of the targets from their mean, by step."""
    count, total = sum(block.count for block in blocks), sum(block.targets.sum(0) for block in blocks)
    return (sum((block.targets**2).sum(0) for block in blocks) - total**2 / np.maximum(count, 1)).sum(1)
