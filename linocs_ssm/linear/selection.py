"""Cross-validation: choose the open settings by predicting each block from a fit to the others."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from linocs_ssm.data.trials import Array, Trials
from linocs_ssm.linear.fitting import (
    LONGEST_AUTO,
    LONGEST_SCORED,
    Candidate,
    Options,
    affordable,
    fit_candidate,
)
from linocs_ssm.linear.objective import Dynamics, inverse, squared_errors, variation
from linocs_ssm.linear.reading import Folds, Reader
from linocs_ssm.linear.solver import Constraints
from linocs_ssm.linear.statistics import SufficientStats
from linocs_ssm.linear.windows import Sample, variation_of
from linocs_ssm.lookahead.running import run_jobs
from linocs_ssm.lookahead.search import search
from linocs_ssm.lookahead.weights import ladder, shortest_horizon

RIDGES = (0.0, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0)  # in units of a channel's variance
ROUNDING = 1e-8  # share of the variance that is added to every error, so that exact fits tie


@dataclass(frozen=True)
class Selection:
    """The chosen settings. `curves` has each candidate's held-out R² by step, if rows were held out."""

    best: Candidate
    curves: dict[Candidate, Array]


def read_folds(options: Options, reader: Reader, trials: Trials, inputs: Trials) -> Folds:
    """The sums that the options call for. Longer ones, if the error stays level for as far as they go."""
    if not options.chooses:
        return Folds([], [], reader.blocks(trials, inputs, 1)[0])
    folds = reader.folds(trials, inputs)
    total, room = folds.total, int(0.6 * (max(trials.lengths) - reader.lags))
    longest = affordable(total.n_channels, total.lags, total.n_inputs, min(room, LONGEST_AUTO))
    open_ended = options.horizon == "auto" and options.max_horizon is None and longest > total.horizon
    if open_ended and total.count[0] > 0 and natural_horizon(total) == total.horizon:
        return replace(reader, horizon=longest).folds(trials, inputs)
    return folds


def select(options: Options, constraints: Constraints, folds: Folds, sample: Sample) -> Selection:
    """Score candidates by their mean held-out R² over the same steps, and pick by the search's rule.

    Among those that tie, one step is the simplest. Next comes the horizon nearest to `natural_horizon`, with
    the denoised anchor if that is above 1, and then no ridge, since a ridge biases the edges.
    """
    total = folds.total
    if not total.count[0] > 0:
        raise ValueError(
            f"X has no {total.lags + 1} rows in a row with their data and inputs present, so no step can be "
            "learned. Use fewer lags, or fill the gaps."
        )
    scarce = bool(total.count[0] <= total.n_regressors)
    horizon = (
        shortest_horizon(options.weights, total.horizon) if options.horizon == "auto" else options.horizon
    )
    validation = CrossValidation(options, constraints, folds, sample) if options.chooses else None
    if validation is None or len(validation.blocks) < 2:
        ridge = 0.1 * scarce if options.ridge == "auto" else options.ridge
        anchor = "observed" if options.anchor == "auto" else options.anchor
        return Selection(Candidate(int(horizon), float(ridge), anchor), {})

    natural = natural_horizon(total)
    top = min(max(validation.steps, natural, 2 * int(horizon)), total.horizon)
    grids: dict[str, Sequence[Any]] = {
        "ridge": RIDGES[scarce:] if options.ridge == "auto" else [float(options.ridge)],
        "horizon": _horizons(int(horizon), top) if options.horizon == "auto" else [horizon],
        "anchor": ["denoised", "observed"] if options.anchor == "auto" else [options.anchor],
    }

    def complexity(c: Candidate) -> tuple[Any, ...]:
        # At one step the anchors are the same. The search goes on from the more general one.
        expected = "denoised" if natural > 1 or c.horizon == 1 else "observed"
        error = validation.errors(c, None).sum()
        return c.horizon > 1, abs(np.log(c.horizon / natural)), c.ridge > 0, c.anchor != expected, error

    start = Candidate(**{name: grid[0] for name, grid in grids.items()})
    best = search(validation.errors, grids, start, complexity=complexity).best
    for ridge in {0.0, *grids["ridge"]}:  # the baselines, even where the options rule them out
        validation.errors(Candidate(1, ridge, "observed"), None)
    return Selection(best.canonical if options.anchor == "auto" else best, validation.curves())


class CrossValidation:
    """Fits candidates to the folds, as the final model will be, and scores them on the held-out blocks."""

    def __init__(self, options: Options, constraints: Constraints, folds: Folds, sample: Sample) -> None:
        self.options, self.constraints, self.folds = options, constraints, folds
        counts = np.array([block.count for block in folds.held_out])
        steps = options.max_horizon or min(predictable_steps(folds.total), LONGEST_SCORED)
        if (
            options.horizon == "auto" and options.max_horizon is None
        ):  # the longest windows are too few to score
            steps = min(steps, int((counts.sum(0) >= counts[:, 0].sum() / 5).sum()))
        self.steps = min(steps, int(np.flatnonzero(counts.sum(0) > 0).max(initial=0)) + 1)
        self.scorers: list[Callable[[Dynamics], Array]]
        if not sample.imputers:
            held_out = [block.upto(self.steps) for block in folds.held_out]
            self.scorers = [partial(squared_errors, stats=block) for block in held_out]
            spread = variation(sum(held_out[1:], held_out[0]))
        else:  # the sums hold drawn cells, which must not be scored
            windows = sample.windows(folds.total.lags, self.steps)
            self.scorers = [block.squared_errors for block in windows]
            counts, spread = np.array([block.count.sum(1) for block in windows]), variation_of(windows)
        self.spread = np.where(spread > 0, spread, np.inf)
        self.blocks = [f for f, rest in enumerate(folds.training) if min(counts[f, 0], rest.count[0]) > 0.5]
        self.fits: dict[Candidate, list[Dynamics]] = {}
        self.shares: dict[Candidate, Array] = {}  # (blocks, steps): errors as shares of the variance

    def errors(self, candidate: Candidate, neighbour: Candidate | None) -> Array:
        candidate = candidate.canonical
        if candidate not in self.shares:
            near = neighbour is not None and candidate.horizon <= 2 * neighbour.horizon
            starts = self.fits[neighbour.canonical] if neighbour and near else [None] * len(self.blocks)
            cases = [
                (self.folds.training[f].upto(candidate.horizon), start)
                for f, start in zip(self.blocks, starts, strict=True)
            ]
            job = partial(_fit_fold, candidate, self.options, self.constraints)
            self.fits[candidate] = fits = run_jobs(job, cases, self.options.n_jobs, "held-out blocks")
            errors = [self.scorers[f](fit) for f, fit in zip(self.blocks, fits, strict=True)]
            self.shares[candidate] = np.fmin(errors, 1e100) / self.spread
        return self.shares[candidate] + ROUNDING

    def curves(self) -> dict[Candidate, Array]:
        return {candidate: 1 - shares.sum(0) for candidate, shares in self.shares.items()}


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
    return sorted({shortest, *(max(min(3 * rung, longest), shortest) for rung in ladder(longest))})


def _fit_fold(
    candidate: Candidate, options: Options, constraints: Constraints, case: tuple[SufficientStats, Any]
) -> Dynamics:
    return fit_candidate(candidate, options, constraints, *case, rough=True)[0]
