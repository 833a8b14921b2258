"""From sums to a model: settle the automatic options, then fit in the rounds that the weights ask for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from linocs_ssm.data.memory import check_memory
from linocs_ssm.data.trials import Array
from linocs_ssm.linear.choice import Candidate, Choice, choose
from linocs_ssm.linear.objective import Dynamics, is_steady, relative_errors
from linocs_ssm.linear.reading import cut
from linocs_ssm.linear.solver import Constraints, solve
from linocs_ssm.linear.statistics import SufficientStats
from linocs_ssm.linear.units import Units
from linocs_ssm.lookahead.weights import Weights, run_rounds

FOLDS = 4
LONGEST_AUTO = 128
WORK = 4e7  # multiplications in one pass over the powers, which the automatic horizon stays within


@dataclass(frozen=True)
class Plan:
    """The estimator's checked options."""

    horizon: int | str
    max_horizon: int | None
    weights: Weights
    threshold: float
    anchor: str
    ridge: float | str
    lags: int
    max_iter: int
    n_jobs: int | None

    @property
    def chooses(self) -> bool:
        one_step = self.horizon == 1  # where the anchor makes no difference
        return "auto" in (self.horizon, self.ridge) or (self.anchor == "auto" and not one_step)

    def reach(self, units: Units, lengths: list[int]) -> int:
        """The horizon to collect sums for. Refuses sums that memory cannot hold."""
        D, M = units.size, int(units.inputs.live.sum())
        horizon = self.horizon
        if isinstance(horizon, str):
            block = max(stop - start for *_, start, stop in cut(lengths, FOLDS))
            horizon = self.max_horizon or affordable(D, self.lags, M, LONGEST_AUTO)
            horizon = max(min(horizon, int(0.8 * (block - self.lags))), 1)
        elif self.chooses:
            horizon = max(horizon, min(self.max_horizon or 1, max(lengths) - self.lags))
        p = D * self.lags + 1 + horizon * M
        copies = horizon * (3 * FOLDS + 10 if self.chooses else 10) + 50  # the sums, and L-BFGS's history
        check_memory(
            8 * (copies * p * p + 4 * (len(units.channels.live) * self.lags) ** 2),
            f"A fit of {D} channels with lags={self.lags} at horizon {horizon}",
            "Pass rank= to fit in a smaller subspace, or a shorter horizon or max_horizon.",
        )
        return horizon


@dataclass(frozen=True)
class Fit:
    model: Dynamics
    settings: Candidate
    history: list[dict[str, Array]]
    choice: Choice | None


def affordable(D: int, lags: int, M: int, longest: int) -> int:
    """The longest horizon, halving from `longest` down to 4, whose iterations stay quick."""
    while longest > 4 and longest * max(D, 20) * (D * lags + 1 + longest * M) ** 2 > WORK:
        longest //= 2
    return longest


def constraints_of(
    units: Units, lags: int, support: Array | None, fit_offset: bool, max_radius: float | None
) -> Constraints:
    """What the user knows, in the units of the sums. `support` is (D, D * lags)."""
    n, live = units.size * lags, units.channels.live
    if support is None and fit_offset:
        return Constraints(None, max_radius)
    free = np.ones((units.size, n + 1 + int(units.inputs.live.sum())), bool)
    free[:, n] = fit_offset
    if support is not None:
        free[:, :n] = support[live][:, np.tile(live, lags)]
    return Constraints(free, max_radius)


def fit_sums(
    plan: Plan,
    constraints: Constraints,
    folds: Sequence[SufficientStats],
    total: SufficientStats,
    longer: Callable[[], SufficientStats] | None = None,
) -> Fit:
    """`longer` collects sums beyond the held-out blocks' length, for data that deserve them."""
    if not total.count[0] > 0:
        raise ValueError(
            f"X has no {plan.lags + 1} rows in a row with their data and inputs present, so no step can be "
            "learned. Use fewer lags, or fill the gaps."
        )
    choice, folds = None, [fold for fold in folds if fold.count[0] > 0.5]
    if plan.chooses and len(folds) > 1:
        options: dict[str, Any] = {name: getattr(plan, name) for name in ("horizon", "ridge", "anchor")}
        choice = choose(
            folds,
            **options,
            weights=plan.weights,
            steps=plan.max_horizon,
            constraints=constraints,
            n_jobs=plan.n_jobs,
        )
        settings = choice.best
    else:  # nothing to choose, or too few rows to hold any out
        scarce = total.count[0] <= total.n_regressors
        settings = Candidate(
            1 if isinstance(plan.horizon, str) else plan.horizon,
            0.1 * scarce if isinstance(plan.ridge, str) else float(plan.ridge),
            "observed" if plan.anchor == "auto" else plan.anchor,
        )
    if choice and choice.steady and longer:
        sums = longer()
        fit = _fit(plan, constraints, sums, settings._replace(horizon=sums.horizon), choice)
        if is_steady(fit.history[-1]["errors"]):
            return fit
    return _fit(plan, constraints, total, settings, choice)


def _fit(
    plan: Plan, constraints: Constraints, sums: SufficientStats, settings: Candidate, choice: Choice | None
) -> Fit:
    models: list[Dynamics] = []

    def play(w: Array) -> Array:
        start = models[-1] if models else None
        options: dict[str, Any] = {
            "ridge": settings.ridge,
            "anchor": settings.anchor,
            "constraints": constraints,
        }
        models[:] = [solve(sums, w, **options, start=start, max_iter=plan.max_iter)]
        return relative_errors(models[0], sums.upto(len(w)))

    history = run_rounds(play, plan.weights, settings.horizon, plan.threshold)
    return Fit(models[0], settings._replace(horizon=len(history[-1]["weights"])), history, choice)
