"""Cross-validation: predict each contiguous block from a fit to the others."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import add

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.data.units import Units
from linocs_ssm.linear.fitting import LONGEST_SCORED, Candidate, Options, fit_candidate
from linocs_ssm.linear.objective import Dynamics, squared_errors, variation
from linocs_ssm.linear.reading import Folds
from linocs_ssm.linear.statistics import SufficientStats
from linocs_ssm.linear.timescales import ROUNDING, predictable_steps
from linocs_ssm.linear.windows import Sample, Windows, variation_of
from linocs_ssm.lookahead.running import run_jobs

EVENING = 10  # the most by which a block's errors are scaled, either way, to be like the others'


class CrossValidation:
    """Fits candidates to the folds, as the final model will be, and scores them on the held-out blocks."""

    def __init__(self, options: Options, units: Units, folds: Folds, sample: Sample) -> None:
        self.options, self.units, self.folds = options, units, folds
        counts = np.array([block.count for block in folds.held_out])
        enough = 0 if options.max_horizon else counts[:, 0].sum() / 5  # windows for a step to be scored
        steps = options.max_horizon or min(predictable_steps(folds.total), LONGEST_SCORED)
        self.steps = min(steps, int(np.flatnonzero(counts.sum(0) > enough).max(initial=0)) + 1)
        self.held_out: Mapping[int, SufficientStats | Windows]
        if any(sample.imputers):  # the sums hold drawn cells, which must not be scored
            self.held_out = windows = sample.windows(folds.total.lags, folds.total.input_lags, self.steps)
            sizes = np.array([windows[f].count[0].sum() if f in windows else 0 for f in range(len(counts))])
            spread = variation_of(list(windows.values()))
        else:
            self.held_out = sums = {f: block.upto(self.steps) for f, block in enumerate(folds.held_out)}
            sizes, spread = counts[:, 0], variation(reduce(add, sums.values()))
        self.spread = np.where(spread > 0, spread, np.inf)
        self.blocks = [f for f, rest in enumerate(folds.training) if min(sizes[f], rest.count[0]) > 0.5]
        self.sizes = sizes[self.blocks]
        self.fits: dict[Candidate, list[Dynamics]] = {}
        self.shares: dict[Candidate, Array] = {}  # (blocks, steps): errors as shares of the variance

    def errors(self, candidate: Candidate, neighbour: Candidate | None = None) -> Array:
        """(blocks, steps). The first candidate sets the blocks' weights, or the wildest would decide."""
        candidate = candidate.canonical
        if candidate not in self.shares:
            near = neighbour and neighbour[3:] == candidate[3:] and candidate.horizon <= 3 * neighbour.horizon
            starts = self.fits[neighbour.canonical] if neighbour and near else [None] * len(self.blocks)
            self.fits[candidate], self.shares[candidate] = self.trial(candidate, self.options, starts)
        if len(self.shares) == 1:
            level = (self.shares[candidate] + ROUNDING).sum(1) / self.sizes
            self.weights = 1 / np.clip(level / np.median(level), 1 / EVENING, EVENING)[:, None]
        return (self.shares[candidate] + ROUNDING) * self.weights

    def trial(
        self, candidate: Candidate, options: Options, starts: Sequence[Dynamics | None]
    ) -> tuple[list[Dynamics], Array]:
        """The folds' fits, and their errors (blocks, steps) as shares of the variance."""
        orders = candidate.lags, candidate.input_lags
        training = (self.folds.training[f].upto(candidate.horizon).with_lags(*orders) for f in self.blocks)
        job, cases = partial(_fit_fold, candidate, options, self.units), zip(training, starts, strict=True)
        fits = run_jobs(job, list(cases), options.n_jobs, "held-out blocks")
        errors = [self._score(fit, f, *orders) for f, fit in zip(self.blocks, fits, strict=True)]
        return fits, np.fmin(errors, 1e100) / self.spread

    def _score(self, model: Dynamics, block: int, lags: int, input_lags: int) -> Array:
        held_out = self.held_out[block]
        if isinstance(held_out, SufficientStats):
            return squared_errors(model, held_out.with_lags(lags, input_lags))
        columns = self.folds.total.upto(self.steps).columns_of(lags, input_lags)
        fewer = replace(held_out, regressors=held_out.regressors[:, columns], input_lags=input_lags)
        return fewer.squared_errors(model).sum(1)


def _fit_fold(
    candidate: Candidate, options: Options, units: Units, case: tuple[SufficientStats, Dynamics | None]
) -> Dynamics:
    return fit_candidate(candidate, options, units, *case, rough=True)[0]
