"""Score candidate settings on withheld rows.

With weak smoothness the model reproduces any data, so only rows that a fit has not seen can judge it. Each
candidate is fitted to what each fold leaves, from its neighbour's solution. It then predicts the withheld
rows 1 to `AHEAD` steps on, from a filtered state: from the noisy row itself, shrunk operators would win.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.varying.rollout import Mixture, predictions, reach
from linocs_ssm.varying.solver import Fit, Terms
from linocs_ssm.varying.steps import Steps

AHEAD = 3
GAINS = np.array([1, 0.8, 0.6, 0.45, 0.3, 0.2, 0.12, 0.06])
TOL, MAX_ITER = 3e-4, 30  # candidates need ranking, not polishing


class Settings(NamedTuple):
    horizon: int
    span: float  # roughly the steps over which operators are averaged: smoothness = reach * span²
    ridge: float
    denoise: bool
    sparsity: float = 0.0

    def terms(self, weights: Array, smoothness: float | None = None) -> Terms:
        smoothness = reach(weights) * self.span**2 if smoothness is None else smoothness
        return Terms(weights, smoothness, self.ridge, self.denoise, self.sparsity)


@dataclass
class Candidate:
    settings: Settings
    fits: list[Fit]  # one for each fold
    errors: Array  # one for each withheld block
    by_step: Array  # squared error at 1 to AHEAD steps

    @property
    def error(self) -> float:
        return float(self.errors.sum())

    def behind(self, other: "Candidate", margin: float = 1.0) -> bool:
        """Whether this one is worse than `other` by more than `margin` standard errors."""
        return is_behind(self.errors, other.errors, margin)


def is_behind(errors: Array, others: Array, margin: float) -> bool:
    gaps = errors - others
    # One wild block widens the standard error as much as the gap, so a large ratio decides too.
    slack = min(gaps.std() * np.sqrt(len(gaps)), 0.15 * others.sum())
    return bool(gaps.sum() > margin * slack + 1e-12 * len(gaps))


class Judge:
    """Fits candidates to the folds, and scores them on the rows that each fold withheld."""

    def __init__(
        self, steps: Steps, folds: list[Array], problems: Sequence[Any], terms: Callable[[Settings], Terms]
    ) -> None:
        self.steps, self.folds, self.problems = steps, folds, problems
        self.terms = terms

    def __call__(self, settings: Settings, starts: Sequence[Fit]) -> Candidate:
        terms = self.terms(settings)
        fits = [p.solve(fit, terms, TOL, MAX_ITER) for p, fit in zip(self.problems, starts, strict=True)]
        return Candidate(settings, fits, *self.score([fit.mixture for fit in fits]))

    def score(self, mixtures: Sequence[Mixture], gains: Array = GAINS) -> tuple[Array, Array]:
        """Errors by block and by step ahead, at the filter's best gain."""
        blocks = []
        for mixture, withheld in zip(mixtures, self.folds, strict=True):
            guesses = predictions(self.steps, mixture, gains, withheld, AHEAD)
            with np.errstate(over="ignore", invalid="ignore"):
                squares = np.fmin((guesses - self.steps.targets[withheld][:, :, None, None]) ** 2, 1e100)
            squares = np.where(self._scored(withheld)[..., None], squares, 0).sum(1)
            blocks.append(self.by_block(squares, withheld))
        errors = np.concatenate(blocks)
        best = errors[:, :, errors.sum((0, 1)).argmin()]
        return best.sum(1), best.sum(0)

    def report(self, chosen: Candidate) -> dict[str, Array]:
        """R² by step on the withheld rows, of the chosen fit and of one-step least squares."""
        truth = np.vstack([self.steps.targets[withheld] for withheld in self.folds])[:, :, None]
        scored = np.concatenate([self._scored(withheld) for withheld in self.folds])
        mean = np.where(scored, truth, 0).sum(0) / np.maximum(scored.sum(0), 1)
        total = (np.where(scored, truth - mean, 0) ** 2).sum((0, 1))
        plain = [least_squares(self.steps.without(withheld)) for withheld in self.folds]
        baseline, known = self.score(plain, GAINS[:1])[1], total > 0
        return {
            "steps": np.arange(1, AHEAD + 1)[known],
            "model": 1 - chosen.by_step[known] / total[known],
            "least_squares": 1 - baseline[known] / total[known],
        }

    def by_block(self, errors: Array, withheld: Array) -> Array:
        return np.add.reduceat(errors, np.flatnonzero(self._depth(withheld) == 0))

    def _depth(self, withheld: Array) -> Array:
        """How many steps of its block come before each withheld step."""
        place = np.flatnonzero(withheld)
        begins = (np.diff(place, prepend=-2) > 1) | self.steps.fresh[place]
        return place - np.maximum.accumulate(np.where(begins, place, 0))

    def _scored(self, withheld: Array) -> Array:
        """(withheld steps, D, AHEAD): the cells that are present, and that far into their block."""
        present = ~np.isnan(self.steps.targets[withheld])
        return present[:, :, None] & (self._depth(withheld)[:, None] >= np.arange(AHEAD))[:, None]


def least_squares(steps: Steps) -> Mixture:
    """One operator for all the steps, by one-step least squares. A missing regressor counts as its mean."""
    present = ~np.isnan(steps.targets) & steps.opens[:, None]
    W, z = np.zeros(steps.shape), steps.regressors
    patterns, which = np.unique(present, axis=1, return_inverse=True)
    for number, rows in enumerate(patterns.T):
        channels = which.ravel() == number
        W[channels] = np.linalg.lstsq(z[rows], steps.targets[rows][:, channels], rcond=None)[0].T
    return Mixture(W[None], np.zeros(len(steps), np.int64), np.ones((len(steps), 1)))
