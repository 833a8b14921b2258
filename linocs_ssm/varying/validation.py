"""Score candidate settings on held-out rows, for the one search of `lookahead/search.py`.

With weak smoothness the model reproduces any data, so only rows that a fit has not seen can judge it. Each
candidate is fitted to what each fold leaves, from its neighbour's solution. It then predicts the held-out
rows 1 to `AHEAD` steps on, from a filtered state: from the noisy row itself, shrunk operators would win.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter1d

from linocs_ssm.data.trials import Array
from linocs_ssm.lookahead.running import progress
from linocs_ssm.lookahead.search import search
from linocs_ssm.lookahead.weights import ladder
from linocs_ssm.varying.settings import Options, Settings
from linocs_ssm.varying.solver import Fit, Problem, Terms
from linocs_ssm.varying.state_space import filtered_sources, split_noise
from linocs_ssm.varying.steps import Mixture, Steps

AHEAD = 3
TOL, MAX_ITER = 3e-4, 30  # candidates need ranking, not polishing
NOISE_FACTORS = (1, 4)  # an operator's own errors last for many steps, and so act as more process noise
LEAD_IN = 2000  # rows times D² that the filter sees before a held-out block, and at least two rows


def grow_horizon(problem: Problem, fit: Fit, options: Options, settings: Settings, beyond: int = 0) -> Fit:
    """Solve loosely at the horizons `beyond` one, 1, 2, 4 and so on, as long horizons have many minima."""
    for horizon in progress(
        [h for h in ladder(settings.horizon)[:-1] if h > beyond] + [settings.horizon], "fitting"
    ):
        terms = options.terms(settings._replace(horizon=horizon))
        fit = problem.solve(fit, terms, TOL, min(MAX_ITER, options.max_iter))
    return fit


class Blocks:
    """One fold's held-out blocks."""

    def __init__(self, steps: Steps, held_out: Array) -> None:
        self.steps, self.place = steps, np.flatnonzero(held_out)
        begins = (np.diff(self.place, prepend=-2) > 1) | steps.fresh[self.place]
        depth = self.place - np.maximum.accumulate(np.where(begins, self.place, 0))
        self.firsts, self.targets = np.flatnonzero(begins), steps.targets[self.place]
        # (held-out steps, D, AHEAD): the cells that are present, and that far into their block
        self.scored = ~np.isnan(self.targets)[:, :, None] & (depth[:, None] >= np.arange(AHEAD))[:, None]
        lead_in = max(LEAD_IN // steps.shape[0] ** 2, 2)
        self.near = maximum_filter1d(held_out, lead_in + 1, mode="constant", origin=-((lead_in + 1) // 2))

    def errors(self, mixture: Mixture) -> Array:
        """Squared errors (NOISE_FACTORS, blocks, AHEAD)."""
        (Q, R), D, W = split_noise(self.steps, mixture), self.steps.shape[0], mixture.at(self.place)
        pushes, squares = np.einsum("tij,tj->ti", W[:, :, D:], self.steps.drive[self.place]), []
        with np.errstate(over="ignore", invalid="ignore"):
            runs = filtered_sources(self.steps, mixture, np.multiply.outer(NOISE_FACTORS, Q), R, self.near)
            runs = runs[:, self.place]
            for _ in range(AHEAD):
                runs = np.einsum("tij,ftj->fti", W[:, :, :D], runs) + pushes
                squares.append(np.fmin((runs - self.targets) ** 2, 1e100))
                runs = np.roll(runs, 1, axis=1)
        return np.add.reduceat(np.where(self.scored, np.stack(squares, -1), 0).sum(2), self.firsts, axis=1)


class CrossValidation:
    """One kind of model on each fold. `best` is the winner so far, and every candidate's fits are kept."""

    def __init__(
        self,
        steps: Steps,
        folds: list[Array],
        problems: Sequence[Problem],
        options: Options,
        settings: Settings,
        fits: list[Fit],
    ) -> None:
        self.steps, self.folds, self.problems, self.options = steps, folds, problems, options
        self.blocks = [Blocks(steps, held_out) for held_out in folds]
        self.best, self.fits, self.errors = settings, {settings: fits}, {settings: self.score(fits)}

    def evaluate(self, settings: Settings, neighbour: Settings | None) -> Array:
        if settings not in self.errors:
            neighbour = neighbour or self.best
            self.fits[settings] = [
                grow_horizon(problem, fit, self.options, settings, neighbour.horizon)
                for problem, fit in zip(self.problems, self.starts(settings, neighbour), strict=True)
            ]
            self.errors[settings] = self.score(self.fits[settings])
        return self.errors[settings]

    def starts(self, settings: Settings, neighbour: Settings) -> list[Fit]:
        return self.fits[neighbour]

    def choose(
        self, *names: str, start: Settings | None = None, patience: int = 2, **grids: Sequence[Any]
    ) -> Settings:
        """The winner along the given grids and those of the named settings that are open, from `best`."""
        own = self.options.grids(self.steps, self.best.changes)
        every = {name: own[name] for name in names if name in own} | grids
        return search(
            self.evaluate, every, start or self.best, complexity=self.complexity, patience=patience
        ).best

    def complexity(self, settings: Settings) -> tuple[float, ...]:
        """Sorts the simplest first. In a changing fit, the horizon trades against the smoothness and neither
        makes it richer, so there the error decides between them.
        """
        if settings.changes:
            richness = settings.n_operators, settings.selective, -settings.sparsity, settings.ridge
            return *richness, self.errors[settings].sum()
        return settings.horizon, settings.ridge, settings.denoise

    def leader(self) -> Settings:
        """The candidate with the least error, among those whose horizon may be chosen."""
        horizons = self.options.horizons(self.steps)
        return min((s for s in self.errors if s.horizon in horizons), key=lambda s: self.errors[s].sum())

    def settle(self, **grids: Sequence[Any]) -> None:
        """Go on from a chosen horizon and bandwidth to all the open settings."""
        patience = 1 if self.best.changes else 2  # those fits are costly, and start at the constant's ridge
        self.best = self.choose("ridge", "horizon", "bandwidth", start=None, patience=patience, **grids)
        if self.best.horizon > 1:  # last, as the denoised anchor includes the other
            self.best = self.choose("denoise")

    def score(self, fits: Sequence[Fit]) -> Array:
        """Squared errors (blocks, AHEAD) of one fit for each fold, with the filter that suits it best."""
        errors = [blocks.errors(fit.mixture) for fit, blocks in zip(fits, self.blocks, strict=True)]
        return min(np.concatenate(errors, axis=1), key=np.sum)

    def report(self, terms: Terms) -> dict[str, Array]:
        """R² by step on the held-out rows, of the fit with these terms and of one-step least squares.

        Least squares is the same kind of model, with its own best smoothness and the same filter.
        """
        errors = self.errors[self.best]
        if not np.array_equal(terms.weights, self.options.terms(self.best).weights):  # they moved in the fit
            pairs = zip(self.problems, self.fits[self.best], strict=True)
            errors = self.score([problem.solve(fit, terms, TOL, MAX_ITER) for problem, fit in pairs])
        plain = self.choose("bandwidth", start=self.best._replace(horizon=1, ridge=0.0))
        truth = np.vstack([blocks.targets for blocks in self.blocks])[:, :, None]
        scored = np.concatenate([blocks.scored for blocks in self.blocks])
        mean = np.where(scored, truth, 0).sum(0) / np.maximum(scored.sum(0), 1)
        total = (np.where(scored, truth - mean, 0) ** 2).sum((0, 1))
        known = total > 0
        return {
            "steps": np.arange(1, AHEAD + 1)[known],
            "model": 1 - errors.sum(0)[known] / total[known],
            "least_squares": 1 - self.errors[plain].sum(0)[known] / total[known],
        }
