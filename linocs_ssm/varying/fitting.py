"""A whole time-varying fit, in standard units: choose the settings, then fit every row with them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from linocs_ssm.data.memory import check_memory
from linocs_ssm.data.trials import Array
from linocs_ssm.lookahead.running import progress
from linocs_ssm.lookahead.weights import ladder, run_rounds
from linocs_ssm.varying.judge import MAX_ITER, TOL, Candidate, Judge, Settings
from linocs_ssm.varying.knots import Knots
from linocs_ssm.varying.rollout import rollout_bytes
from linocs_ssm.varying.selection import CONSTANT, Plan, adjust, change_is_real, climb, spans
from linocs_ssm.varying.solver import MEMORY, Fit, Problem, Terms, VaryingProblem
from linocs_ssm.varying.steps import Steps
from linocs_ssm.varying.tracking import Tracker, tuned

FINAL_TOL = 1e-7
PRUNINGS = 4
STEADY = 25  # steps over which an entry's size is judged
MOST_PARAMETERS = 300_000  # beyond which knots are spread out
COPIES = 2 * MEMORY + 32  # of the parameters: L-BFGS's pairs and work space, and the folds' candidates


@dataclass(frozen=True)
class Result:
    fit: Fit
    terms: Terms
    history: list[dict[str, Array]]
    heldout: dict[str, Array] | None
    constant: bool  # whether the withheld rows showed no change over time
    runner_up: float | None = None  # the smoothness of the best fit that does change


class Choice(NamedTuple):
    """The best candidate of a search, and the judge that can score more of its kind."""

    judge: Judge
    best: Candidate


def lay_knots(steps: Steps, plan: Plan, spacing: int | None, hold: bool = False) -> Knots:
    """Knots that memory can hold. By default a few channels get one at every step, however many steps."""
    D, P = steps.shape
    spacing = spacing or min(-(-len(steps) * D * P // MOST_PARAMETERS), D * P // 16 + 1)
    knots, horizon = Knots(steps.counts, spacing, hold), plan.longest(steps)
    check_memory(
        8.0 * COPIES * knots.size * P * P + rollout_bytes(steps, horizon, plan.n_jobs),
        f"Fitting {knots.size:,} operators of {D} channels at horizon {horizon}",
        "Raise knot_spacing, lower the horizon, or pass fewer trials or channels.",
    )
    return knots


def choose(
    steps: Steps, knots: Knots, plan: Plan, n_folds: int = 3, probe: bool = True
) -> tuple[Choice | None, Choice | None]:
    """The best fit that changes over time, and the best that does not. None for a search not made."""
    folds = steps.folds(plan.longest(steps), n_folds) if plan.chooses else []
    if not folds:
        return None, None
    kept = [steps.without(withheld) for withheld in folds]

    def search(knots: Knots, settings: Settings) -> Choice:
        problems = [VaryingProblem(part, knots, plan.n_jobs) for part in kept]
        judge = Judge(steps, folds, problems, plan.terms)
        starts = [problem.start(plan.allowed) for problem in problems]
        return Choice(judge, climb(judge, plan, settings, starts, probe))

    settings, constant = plan.opening(steps, CONSTANT), None
    if plan.smoothness is None:
        constant = search(Knots.single(len(steps)), settings)
        settings = constant.best.settings._replace(span=min(64.0, spans(steps)[-1]), denoise=settings.denoise)
    return search(knots, settings), constant


def ascend(problem: Problem, fit: Fit, plan: Plan, settings: Settings, rungs: Sequence[int] = ()) -> Fit:
    """Solve loosely at each rung of the ladder, as long horizons have many minima."""
    for horizon in progress(rungs or ladder(settings.horizon), "fitting"):
        fit = problem.solve(
            fit, plan.terms(settings._replace(horizon=horizon)), TOL, min(MAX_ITER, plan.max_iter)
        )
    return fit


def prune(problem: Problem, fit: Fit, plan: Plan, settings: Settings, n_nonzero: int) -> Fit:
    """Drop each operator's smallest entries, a part at a time, and refit those that are left.

    Each refit climbs the ladder again: at a long horizon a dropped entry throws the fit into a poor minimum.
    """
    K, D, _ = fit.mixture.operators.shape
    allowed = np.broadcast_to(True if fit.allowed is None else fit.allowed, (K, D, D))
    counts = np.geomspace(max(allowed[0].sum(), n_nonzero), n_nonzero, PRUNINGS + 1).round().astype(int)
    window = max(round(STEADY * K / len(fit.mixture.first)), 1)
    for count in sorted(set(counts[1:]), reverse=True):
        # Averaged over time, or an entry would be dropped for a moment whenever it changes sign.
        sizes = uniform_filter1d(abs(fit.mixture.operators[:, :, :D]), window, axis=0)
        order = np.argsort(-np.where(allowed, sizes, -1).reshape(K, -1), axis=1, kind="stable")
        allowed = allowed & (order.argsort(1) < count).reshape(K, D, D)
        fit = ascend(problem, replace(fit, allowed=allowed), plan, settings)
    return fit


def finish(
    problem: Problem, fit: Fit, plan: Plan, settings: Settings
) -> tuple[Fit, Terms, list[dict[str, Array]]]:
    """Solve to full precision, in the rounds that the weights call for."""
    terms = plan.terms(settings)

    def solve(weights: Array) -> Array:
        nonlocal fit, terms
        terms = settings.terms(weights, plan.smoothness)
        for _ in range(1 if problem.rollout.complete else 2):  # missing cells are refilled at each solve
            fit = problem.solve(fit, terms, FINAL_TOL, plan.max_iter)
        return problem.rollout(fit.mixture, fit.noise, weights).errors

    history = run_rounds(solve, plan.weights, settings.horizon, plan.threshold)
    return fit, terms, history


def fit_varying(steps: Steps, knots: Knots, plan: Plan, n_nonzero: int | None) -> Result:
    def tracker(_: Fit, fixed: Fit) -> Tracker:
        return Tracker.of(fixed.mixture.operators[0], plan.allowed)

    settings, heldout, constant = plan.opening(steps, CONSTANT), None, plan.smoothness is None
    changing, steady = choose(steps, knots, plan)
    if changing:
        constant = steady is not None and not change_is_real(*changing, steady.best, tracker)
        judge, best = steady if steady and constant else changing
        if n_nonzero is not None:
            pairs = zip(judge.problems, best.fits, strict=True)
            sparse = [prune(problem, fit, plan, best.settings, n_nonzero) for problem, fit in pairs]
            best = adjust(judge, plan, judge(best.settings, sparse))
        settings, heldout = best.settings, judge.report(best)
    result = fit_at(
        steps, Knots.single(len(steps)) if constant else knots, plan, settings, heldout, n_nonzero
    )
    return replace(result, runner_up=plan.terms(changing.best.settings).smoothness if changing else None)


def fit_at(
    steps: Steps,
    knots: Knots,
    plan: Plan,
    settings: Settings,
    heldout: dict[str, Array] | None,
    n_nonzero: int | None = None,
) -> Result:
    """Fit every row at given settings."""
    problem = VaryingProblem(steps, knots, plan.n_jobs)
    fit = ascend(problem, problem.start(plan.allowed), plan, settings)
    if n_nonzero is not None:
        fit = prune(problem, fit, plan, settings, n_nonzero)
    return Result(*finish(problem, fit, plan, settings), heldout, knots.size == 1)


def free_tracker(steps: Steps, plan: Plan, result: Result) -> Tracker:
    """Starts from the best constant operator: the mean of the fitted ones need not suit any one row."""
    usual = result.fit.mixture.operators[0]
    if not result.constant:
        problem, terms = VaryingProblem(steps, Knots.single(len(steps)), plan.n_jobs), result.terms
        settings = Settings(min(len(terms.weights), 4), CONSTANT, terms.ridge, terms.denoise)
        steady = replace(plan, smoothness=None, weights="uniform")
        usual = ascend(problem, problem.start(plan.allowed), steady, settings).mixture.operators[0]
    return tuned(Tracker.of(usual, plan.allowed), steps, drifts=not result.constant)
