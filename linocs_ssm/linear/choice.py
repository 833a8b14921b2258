"""Choose horizon, ridge and anchor by predicting held-out blocks, with least squares among the candidates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.linear.objective import Dynamics, inverse, is_steady, squared_errors, variation
from linocs_ssm.linear.solver import NOISE_PRIOR, UNCONSTRAINED, Constraints, solve
from linocs_ssm.linear.statistics import SufficientStats
from linocs_ssm.lookahead.running import run_jobs
from linocs_ssm.lookahead.weights import Weights, ladder, step_weights

RIDGES = (0.0, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0)  # in units of a channel's variance
RIDGE_TOLL = 0.003  # a ridge biases the edges, so it must remove at least this share of the error
TIE = 0.5  # standard errors, over the folds, within which two scores count as equal


class Candidate(NamedTuple):
    horizon: int
    ridge: float
    anchor: str


LEAST_SQUARES = Candidate(1, 0.0, "observed")


@dataclass
class Choice:
    best: Candidate
    curves: dict[Candidate, Array]  # held-out R² of each candidate that was tried, by step
    steady: bool  # the best one's error hardly grows with the step, so still longer horizons would help


def choose(
    folds: Sequence[SufficientStats],
    *,
    horizon: int | str = "auto",
    ridge: float | str = "auto",
    anchor: str = "auto",
    weights: Weights = "uniform",
    steps: int | None = None,
    constraints: Constraints = UNCONSTRAINED,
    noise_prior: float = NOISE_PRIOR,
    max_iter: int = 60,
    tol: float = 1e-6,
    n_jobs: int | None = None,
) -> Choice:
    """Fit to all folds but one and score on that one, in turn, for each option that is "auto".

    Every candidate is scored by its mean R² over steps 1 to `steps`, which is by default as far as the
    data can be predicted. Among those that tie with the best, the simplest wins.
    """
    total = reduce(SufficientStats.__add__, folds)
    memory = predictable_steps(total)
    steps = min(steps or memory, int(np.flatnonzero(total.count > 0)[-1]) + 1)
    search = _Search(
        folds,
        total,
        steps,
        weights,
        partial(solve, constraints=constraints, noise_prior=noise_prior, max_iter=max_iter, tol=tol),
        n_jobs,
    )
    scarce = total.count[0] <= total.n_regressors
    ridges = RIDGES[int(scarce) :] if isinstance(ridge, str) else (float(ridge),)
    anchors = ("denoised", "observed") if anchor == "auto" else (anchor,)
    horizons = _rungs(steps) if isinstance(horizon, str) else [horizon]

    search.score(LEAST_SQUARES)  # for comparison, even where the options rule it out
    one_step = max((Candidate(1, value, "observed") for value in ridges), key=search.score)
    for value in sorted({ridges[0], one_step.ridge}):
        for name in anchors:
            search.climb([Candidate(h, value, name) for h in horizons])

    def allowed() -> list[Candidate]:
        tried = (c for c in search.errors if c.horizon in horizons and c.ridge in ridges)
        return [c for c in tried if c.anchor in anchors or c.horizon == 1]

    # The ridge that suits one step need not suit many, so walk from the leader's while that gains.
    leader = max(allowed(), key=search.score)
    at = ridges.index(leader.ridge)
    for onward in (ridges[at:], ridges[at::-1]):
        search.climb([leader._replace(ridge=value) for value in onward], patience=1)

    leader = max(allowed(), key=lambda c: -(1 - search.score(c)) * (1 + RIDGE_TOLL * (c.ridge > 0)))
    tied = [c for c in allowed() if c.ridge <= leader.ridge and search.ties(c, leader)]
    steady = memory == total.horizon and is_steady(1 - search.curve(leader))
    if steady:  # noise that is all in the measurement: the longer the horizon, the less of it remains
        longest = [leader._replace(horizon=h, anchor=anchors[0]) for h in horizons if h >= leader.horizon]
        tied = [c for c in longest if search.is_close(c, leader)][-1:] or tied
    best = min(tied, key=lambda c: (c.horizon, -search.score(c)))
    return Choice(best, {c: search.curve(c) for c in search.errors}, steady and best.horizon == steps)


def _rungs(steps: int) -> list[int]:
    """1, 3, 6, 12, ..., steps. Two steps only just determine the noise, and three do so markedly better."""
    return sorted({1, *(min(3 * rung, steps) for rung in ladder(steps))})


def predictable_steps(stats: SufficientStats) -> int:
    """The step at which the start explains under a third of what it does at its best.

    That is judged by direct regression, and beyond what the inputs explain: they stay known for ever.
    """
    n, best = stats.n_state, 0.0
    for step in ladder(stats.horizon):
        sums = stats.upto(step)
        gram, cross, count, energy = sums.gram[-1], sums.cross[-1], sums.count[-1], sums.energy[-1].sum()
        if count <= 2 * len(gram):
            return min(max(step // 2, 3), stats.horizon)
        with_start, without = (
            (energy - np.vdot(cross[:, i:] @ inverse(gram[i:, i:]), cross[:, i:])) / (count - len(gram) + i)
            for i in (0, n)
        )
        explained = 1 - with_start / without if without > 0 else 0.0
        best = max(best, explained)
        if step >= 4 and explained < max(best / 3, 0.01):
            return step
    return stats.horizon


@dataclass
class _Search:
    """Fits and scores candidates on demand, each from the nearest one that is already fitted."""

    folds: Sequence[SufficientStats]
    total: SufficientStats
    steps: int
    weights: Weights
    solve: Callable[..., Dynamics]
    n_jobs: int | None
    errors: dict[Candidate, Array] = field(default_factory=dict)  # (folds, steps)
    models: dict[Candidate, list[Dynamics]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.spread = variation(self.total)[: self.steps]
        self.scored = self.spread > 0
        self.training = [self.total - fold for fold in self.folds]

    def score(self, candidate: Candidate) -> float:
        return float(self.curve(candidate)[self.scored].mean()) if self.scored.any() else 0.0

    def curve(self, candidate: Candidate) -> Array:
        with np.errstate(over="ignore"):
            return 1 - self._errors(candidate).sum(0) / np.where(self.scored, self.spread, np.inf)

    def climb(self, path: Sequence[Candidate], patience: int = 2) -> None:
        """Try candidates in order, until `patience` in a row fail to beat the best of them."""
        best, misses = -np.inf, 0
        for candidate in path:
            score = self.score(candidate)
            best, misses = (score, 0) if score > best or score == -np.inf else (best, misses + 1)
            if misses == patience:
                return

    def ties(self, candidate: Candidate, leader: Candidate) -> bool:
        if not self.score(candidate) > self.score(leader) - 0.01:
            return candidate == leader
        gaps = (
            (self._errors(candidate) - self._errors(leader))[:, self.scored] / self.spread[self.scored]
        ).sum(1)
        return bool(gaps.mean() <= TIE * gaps.std(ddof=1) / np.sqrt(len(gaps)) + 1e-11)

    def is_close(self, candidate: Candidate, leader: Candidate) -> bool:
        return 1 - self.score(candidate) <= 1.05 * (1 - self.score(leader))

    def _errors(self, candidate: Candidate) -> Array:
        if candidate.horizon == 1:
            candidate = candidate._replace(anchor="observed")
        if candidate not in self.errors:
            starts: Sequence[Dynamics | None] = [None] * len(self.folds)
            near = [c for c in self.models if candidate.horizon <= 2 * c.horizon <= 2 * candidate.horizon]
            if near:
                starts = self.models[min(near, key=partial(_distance, candidate))]
            rest = (fold.upto(candidate.horizon) for fold in self.training)
            cases = list(zip(rest, (fold.upto(self.steps) for fold in self.folds), starts, strict=True))
            weights = step_weights("uniform" if candidate.horizon == 1 else self.weights, candidate.horizon)
            job = partial(_hold_out, candidate, weights, self.solve)
            models, errors = zip(*run_jobs(job, cases, self.n_jobs, "held-out blocks"), strict=True)
            self.models[candidate], self.errors[candidate] = list(models), np.array(errors)
        return self.errors[candidate]


def _distance(one: Candidate, other: Candidate) -> float:
    ridges = abs(np.log10((one.ridge + 1e-5) / (other.ridge + 1e-5)))
    return ridges + (one.anchor != other.anchor) * 2 + (one.horizon != other.horizon) * 0.75


def _hold_out(
    candidate: Candidate,
    weights: Array,
    fit: Callable[..., Dynamics],
    case: tuple[SufficientStats, SufficientStats, Dynamics | None],
) -> tuple[Dynamics, Array]:
    training, held_out, start = case
    model = fit(training, weights, ridge=candidate.ridge, anchor=candidate.anchor, start=start)
    return model, squared_errors(model, held_out)
