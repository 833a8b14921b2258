"""Cross-validation: choose the open settings by predicting each block from a fit to the others."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from operator import add
from typing import Any

import numpy as np

from linocs_ssm.data.trials import Array, Trials
from linocs_ssm.data.units import Units
from linocs_ssm.linear.fitting import (
    LONGEST_AUTO,
    LONGEST_SCORED,
    Candidate,
    Options,
    affordable,
    fit_candidate,
)
from linocs_ssm.linear.objective import Dynamics, inverse, squared_errors, variation
from linocs_ssm.linear.reading import Excerpt, Folds, Reader
from linocs_ssm.linear.solver import least_squares
from linocs_ssm.linear.statistics import SufficientStats, lagged_sums
from linocs_ssm.linear.windows import Sample, Windows, variation_of
from linocs_ssm.lookahead.running import run_jobs
from linocs_ssm.lookahead.search import MARGIN, search
from linocs_ssm.lookahead.weights import ladder, shortest_horizon

RIDGES = (
    0.0,
    1e-4,
    1e-3,
    0.003,
    0.01,
    0.03,
    0.1,
    0.3,
    1.0,
    3.0,
    10.0,
    100.0,
)  # in units of a channel's variance
LAGS = (1, 2, 3, 4, 6, 8, 12, 16)
WIDEST = 400  # channels times lags, and inputs times input lags, up to which lags are tried
EVENING = 10  # the most by which a block's errors are scaled, either way, to be like the others'
ROUNDING = 1e-8  # share of the variance that is added to every error, so that exact fits tie


@dataclass(frozen=True)
class Selection:
    """The chosen settings. If rows were held out, each candidate's R² by step, and the winner's fold fits."""

    best: Candidate
    curves: dict[Candidate, Array]
    fits: dict[int, Dynamics]  # by the block that was held out


def choose_lags(
    options: Options, units: Units, trials: Trials, inputs: Trials, *, complete: bool = True, seed: int = 0
) -> Options:
    """The options with `lags` and `input_lags` settled. All candidates share the sums of the most lags.

    Horizons go up to 3, which is enough to keep measurement noise from passing for further lags.
    """
    if "auto" not in (options.lags, options.input_lags):
        return options
    options = replace(options, margin=(MARGIN[0], MARGIN[0]))
    reader = Reader(units, 1, 1, seed)
    sample, (D, M) = reader.excerpts(trials, inputs), (units.size, int(units.inputs.live.sum()))
    room = min(_typical_run(sample) // 4, sum(trials.lengths) // (2 * (D + M)))
    grids = {
        name: [given]
        if given != "auto"
        else [n for n in LAGS if n == 1 or (n <= room and 0 < n * size <= WIDEST)]
        for name, given, size in (("lags", options.lags, D), ("input_lags", options.input_lags, M))
    }
    widest = replace(options, lags=grids["lags"][-1], input_lags=grids["input_lags"][-1])
    if len(grids["lags"]) == len(grids["input_lags"]) == 1:
        return widest
    quick = replace(widest, horizon=1 if options.horizon == 1 else "auto", weights="uniform", max_radius=None)
    horizon = replace(quick, horizon="auto").horizon_to_read(units, trials.lengths)
    reader = Reader(units, widest.lags, horizon, seed, input_lags=widest.input_lags)
    reader = reader if complete else reader.prepared(trials, inputs, folds=True)
    folds = reader.folds(trials, inputs)
    best = select(quick, units, folds, Sample.of(sample, reader), grids).best
    return replace(options, lags=best.lags, input_lags=best.input_lags)


def read_folds(options: Options, reader: Reader, trials: Trials, inputs: Trials) -> Folds:
    """The sums that the options call for. Longer ones, if the error stays level for as far as they go."""
    if not options.chooses:
        return Folds([], [], reader.blocks(trials, inputs, 1)[0])
    folds = reader.folds(trials, inputs)
    total, room = folds.total, min(int(0.6 * (max(trials.lengths) - reader.lags)), LONGEST_AUTO)
    longest = affordable(total.n_channels, total.lags, total.n_inputs, room, total.input_lags)
    open_ended = options.horizon == "auto" and options.max_horizon is None and longest > total.horizon
    if open_ended and total.count[0] > 0 and natural_horizon(total) == total.horizon:
        return replace(reader, horizon=longest).folds(trials, inputs)
    return folds


def select(
    options: Options, units: Units, folds: Folds, sample: Sample, orders: dict[str, list[int]] | None = None
) -> Selection:
    """Score candidates by their mean held-out R² over the same steps, and pick by the search's rule.

    Among those that tie, fewer lags are simpler, if `orders` has grids of them. Then one step is the
    simplest. Next comes the horizon nearest to `natural_horizon`, with the denoised anchor if that is above
    1, and then no ridge, since a ridge biases the edges.
    """
    total = folds.total
    if not total.count[0] > 0:
        raise ValueError(
            f"X has no {max(total.lags + 1, total.input_lags)} rows in a row with their data and inputs "
            "present, so no step can be learned. Use fewer lags, or fill the gaps."
        )
    scarce = bool(total.count[0] <= total.n_regressors)
    lags = orders or {"lags": [total.lags], "input_lags": [total.input_lags]}
    first = shortest_horizon(options.weights, total.horizon) if options.horizon == "auto" else options.horizon
    validation = CrossValidation(options, units, folds, sample) if folds.held_out else None
    if validation is None or len(validation.blocks) < 2 or not (options.chooses or orders):
        ridge = 0.1 * scarce if options.ridge == "auto" else options.ridge
        anchor = "observed" if options.anchor == "auto" else options.anchor
        return Selection(
            Candidate(int(first), float(ridge), anchor, *(grid[0] for grid in lags.values())), {}, {}
        )

    natural = natural_horizon(total)
    top = min(3 if orders else max(validation.steps, natural, 2 * int(first)), total.horizon)
    grids: dict[str, Sequence[Any]] = {
        "ridge": RIDGES[scarce:] if options.ridge == "auto" else [float(options.ridge)],
        **lags,
        "horizon": _horizons(int(first), top) if options.horizon == "auto" else [first],
        "anchor": ["denoised", "observed"] if options.anchor == "auto" else [options.anchor],
    }

    def complexity(c: Candidate) -> tuple[Any, ...]:
        # At one step the anchors are the same. The search goes on from the more general one.
        expected = "denoised" if natural > 1 or c.horizon == 1 else "observed"
        size = c.lags * total.n_channels + c.input_lags * total.n_inputs
        error = validation.errors(c, None).sum()
        return size, c.horizon > 1, abs(np.log(c.horizon / natural)), c.ridge > 0, c.anchor != expected, error

    # From the most lags down, since an effect at a late lag need not show at the lags before it.
    start = Candidate(**{name: grid[-(name in lags)] for name, grid in grids.items()})
    best = search(validation.errors, grids, start, complexity=complexity, margin=options.margin).best
    for ridge in () if orders else {0.0, *grids["ridge"]}:  # the baselines, even if the options rule them out
        validation.errors(best._replace(horizon=1, ridge=ridge), None)
    fits = dict(zip(validation.blocks, validation.fits[best.canonical], strict=True))
    return Selection(best.canonical if options.anchor == "auto" else best, validation.curves(), fits)


class CrossValidation:
    """Fits candidates to the folds, as the final model will be, and scores them on the held-out blocks."""

    def __init__(self, options: Options, units: Units, folds: Folds, sample: Sample) -> None:
        self.options, self.units, self.folds = options, units, folds
        counts = np.array([block.count for block in folds.held_out])
        enough = 0 if options.max_horizon else counts[:, 0].sum() / 5  # windows for a step to be scored
        steps = options.max_horizon or min(predictable_steps(folds.total), LONGEST_SCORED)
        self.steps = min(steps, int(np.flatnonzero(counts.sum(0) > enough).max(initial=0)) + 1)
        self.held_out: Sequence[SufficientStats | Windows]
        if any(sample.imputers):  # the sums hold drawn cells, which must not be scored
            self.held_out = windows = sample.windows(folds.total.lags, folds.total.input_lags, self.steps)
            counts, spread = np.array([block.count.sum(1) for block in windows]), variation_of(windows)
        else:
            self.held_out = sums = [block.upto(self.steps) for block in folds.held_out]
            spread = variation(reduce(add, sums))
        self.spread = np.where(spread > 0, spread, np.inf)
        self.blocks = [f for f, rest in enumerate(folds.training) if min(counts[f, 0], rest.count[0]) > 0.5]
        self.sizes = counts[self.blocks, 0] / max(counts[:, 0].sum(), 1)
        self.fits: dict[Candidate, list[Dynamics]] = {}
        self.shares: dict[Candidate, Array] = {}  # (blocks, steps): errors as shares of the variance

    def errors(self, candidate: Candidate, neighbour: Candidate | None) -> Array:
        candidate = candidate.canonical
        if candidate not in self.shares:
            orders = candidate.lags, candidate.input_lags
            starts: Sequence[Dynamics | None] = [None] * len(self.blocks)
            if neighbour and neighbour[3:] == orders and candidate.horizon <= 2 * neighbour.horizon:
                starts = self.fits[neighbour.canonical]
            training = (
                self.folds.training[f].upto(candidate.horizon).with_lags(*orders) for f in self.blocks
            )
            job = partial(_fit_fold, candidate, self.options, self.units)
            fits = run_jobs(
                job, list(zip(training, starts, strict=True)), self.options.n_jobs, "held-out blocks"
            )
            errors = [self._score(fit, f, *orders) for f, fit in zip(self.blocks, fits, strict=True)]
            self.fits[candidate], self.shares[candidate] = fits, np.fmin(errors, 1e100) / self.spread
        return (self.shares[candidate] + ROUNDING) * self.weights

    @cached_property
    def weights(self) -> Array:
        """(blocks, 1): what evens out the blocks' errors under the first candidate, or the wildest decides."""
        level = (next(iter(self.shares.values())) + ROUNDING).sum(1) / self.sizes
        return 1 / np.clip(level / np.median(level), 1 / EVENING, EVENING)[:, None]

    def curves(self) -> dict[Candidate, Array]:
        return {candidate: 1 - shares.sum(0) for candidate, shares in self.shares.items()}

    def _score(self, model: Dynamics, block: int, lags: int, input_lags: int) -> Array:
        held_out = self.held_out[block]
        if isinstance(held_out, SufficientStats):
            return squared_errors(model, held_out.with_lags(lags, input_lags))
        columns = self.folds.total.upto(self.steps).columns_of(lags, input_lags)
        fewer = replace(held_out, regressors=held_out.regressors[:, columns], input_lags=input_lags)
        return fewer.squared_errors(model).sum(1)


def gain_from_more_lags(sample: Sample, lags: int, input_lags: int) -> float:
    """The share of the one-step error that more lags would remove, by Akaike's final prediction error."""
    _, y, u = sample.excerpts[0]
    more = min(8, WIDEST // (2 * (y.shape[1] + u.shape[1])), _typical_run(sample.excerpts) // 4)
    collect = partial(lagged_sums, horizon=1, lags=lags + more, input_lags=input_lags + more)
    pairs = zip(sample.filled, sample.excerpts, strict=True)
    stats, errors = reduce(add, (collect(rows, inputs=part.inputs) for rows, part in pairs)), []
    for extra in (0, *(n for n in LAGS if n <= more)):
        fewer = stats.with_lags(lags + extra, input_lags + extra)
        if (share := fewer.n_regressors / max(stats.count[0], 1)) < 0.5:
            error = squared_errors(least_squares(fewer), fewer)[0] + ROUNDING * stats.energy.sum()
            errors.append(error * (1 + share) / (1 - share))
    return float(1 - min(errors) / errors[0]) if errors else 0.0


def _typical_run(excerpts: Sequence[Excerpt]) -> int:
    """The length of the unbroken stretch that the median row lies in."""
    broken = [np.isnan(y).all(1) | np.isnan(u).any(1) for _, y, u in excerpts]
    runs = np.diff(np.flatnonzero(np.concatenate([*(np.r_[True, own] for own in broken), [True]]))) - 1
    return int(np.median(np.repeat(runs, runs))) if runs.any() else 0


def predictable_steps(stats: SufficientStats) -> int:
    """The step at which the start explains under a third of what it does at its best.

    That is judged beyond what the inputs explain, since they stay known for ever.
    """
    best, step = 0.0, 0
    for step, error, without_start in _direct_errors(stats):
        explained = 1 - error / without_start if without_start > 0 else 0.0
        best = max(best, explained)
        if step >= 4 and explained < max(best / 3, 0.01):
            break
    return min(max(step, 3), stats.horizon)


def natural_horizon(stats: SufficientStats) -> int:
    """The number of steps, among 1, 2, 4, ..., over which the error of a prediction stays about level.

    So far, the error is mostly measurement noise, and each further step averages more of that out of the
    operator, though predictions hardly show it. Beyond, steps mostly add process noise. Level means under 1.5
    times the error of one step, and under half the way from there to the variance.
    """
    level, first = 1, None
    for step, error, _ in _direct_errors(stats):
        first = error if first is None else first
        if not ROUNDING < error < min(1.5 * first, (1 + first) / 2):
            break
        level = step
    return level


def _direct_errors(stats: SufficientStats) -> Iterator[tuple[int, float, float]]:
    """Steps 1, 2, 4, ..., each with the error of its own regression on the window's start and inputs, and on
    the inputs alone, as shares of the variance. They end where the windows are too few."""
    variance = max(variation(stats)[0] / stats.count[0], 1e-300)
    for step in ladder(stats.horizon):
        sums = stats.upto(step)
        gram, cross, count, energy = sums.gram[-1], sums.cross[-1], sums.count[-1], sums.energy[-1].sum()
        if count <= 2 * len(gram):
            return
        error, without_start = (
            (energy - np.vdot(cross[:, i:] @ inverse(gram[i:, i:]), cross[:, i:])) / (count - len(gram) + i)
            for i in (0, stats.n_state)
        )
        yield step, error / variance, without_start / variance


def _horizons(shortest: int, longest: int) -> list[int]:
    """1, 3, 6, 12, ... Two steps only just determine the noise, and three do so markedly better."""
    rungs = (3 * rung for rung in ladder(longest) if rung == 1 or 4.5 * rung <= longest)
    return sorted({shortest, *(max(min(rung, longest), shortest) for rung in (*rungs, longest))})


def _fit_fold(
    candidate: Candidate, options: Options, units: Units, case: tuple[SufficientStats, Any]
) -> Dynamics:
    return fit_candidate(candidate, options, units, *case, rough=True)[0]
