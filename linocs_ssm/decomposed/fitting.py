"""A whole decomposed fit, in standard units: a time-varying fit, its clusters, then everything together."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from linocs_ssm.data.memory import check_memory
from linocs_ssm.decomposed.seeds import cluster, merge_closest
from linocs_ssm.decomposed.solver import DecomposedProblem, decomposition
from linocs_ssm.lookahead.running import run_jobs
from linocs_ssm.lookahead.weights import ladder
from linocs_ssm.varying.fitting import COPIES, Choice, Result, ascend, choose, finish, fit_at
from linocs_ssm.varying.judge import Candidate, Judge, Settings
from linocs_ssm.varying.knots import Knots
from linocs_ssm.varying.selection import CONSTANT, Plan, adjust, change_is_real, walk
from linocs_ssm.varying.solver import Fit, VaryingProblem
from linocs_ssm.varying.steps import Steps
from linocs_ssm.varying.tracking import Tracker, tuned

SPARSITIES = (1e-4, 0.003, 0.02, 0.1)
USUAL_SPARSITY = 0.02
FOLDS = 2
TRIES = 4  # of k-means, for the folds and the first start


@dataclass(frozen=True)
class Parts:
    """The options of the decomposition itself. `sparsity` is None if it is left to the search."""

    n_operators: int
    signed: bool = False
    sparsity: float | None = None
    n_restarts: int = 3
    seed: int = 0


def fit_decomposed(steps: Steps, knots: Knots, plan: Plan, parts: Parts) -> Result:
    """The fit may have fewer operators than were asked for. `knots` are those of the time-varying start."""
    width = parts.n_operators * (1 + parts.signed)
    check_memory(
        8.0 * len(steps) * width * (COPIES + 6 * width + 3 * steps.shape[1])
        + 32.0 * (parts.n_operators * steps.shape[1]) ** 2,
        f"Fitting {parts.n_operators:,} operators to {len(steps):,} steps",
        "Lower n_operators, or pass fewer rows.",
    )
    papers = parts.signed and not plan.chooses
    sparsity = USUAL_SPARSITY * (not papers) if parts.sparsity is None else parts.sparsity
    settings = outline = plan.opening(steps, CONSTANT)._replace(sparsity=sparsity)
    heldout, runner_up, constant, size = None, None, plan.smoothness is None, parts.n_operators
    changing, steady = choose(steps, knots, plan, FOLDS, probe=False)
    if changing:
        outline = changing.best.settings
        judge, best = _search(changing, plan, parts)
        runner_up = plan.terms(best.settings).smoothness
        constant = steady is not None and not change_is_real(
            judge, best, steady.best, lambda fit, _: _tracker(fit)
        )
        judge, best = steady if steady and constant else (judge, best)
        settings, heldout, size = best.settings, judge.report(best), len(best.fits[0].mixture.operators)
    if constant:
        result = fit_at(steps, Knots.single(len(steps)), plan, settings, heldout)
        mixture = decomposition(result.fit.mixture.operators, np.ones((len(steps), 1)))
        return replace(result, fit=replace(result.fit, mixture=mixture), runner_up=runner_up)
    problem = VaryingProblem(steps, knots, plan.n_jobs)
    free = ascend(problem, problem.start(plan.allowed), plan, outline)
    # Restarts that share the cores keep to one thread each.
    alone = plan if plan.n_jobs is None or parts.n_restarts == 1 else replace(plan, n_jobs=1)
    restart = partial(_restart, steps, free, alone, replace(parts, n_operators=size), settings)
    start = min(run_jobs(restart, range(parts.n_restarts), plan.n_jobs, "restarts"), key=lambda fit: fit.loss)
    fit, terms, history = finish(DecomposedProblem(steps, parts.signed, plan.n_jobs), start, plan, settings)
    return Result(fit, terms, history, heldout, False)


def basis_tracker(steps: Steps, result: Result) -> Tracker:
    return tuned(_tracker(result.fit), steps, drifts=not result.constant)


def _tracker(fit: Fit) -> Tracker:
    basis, _, coefficients = fit.mixture
    return Tracker.of(np.tensordot(coefficients.mean(0), basis, 1), fit.allowed, basis)


def _search(free: Choice, plan: Plan, parts: Parts) -> Choice:
    """From the time-varying model's settings, and its fit to each fold, to the decomposed model's."""
    steps, settings = (
        free.judge.steps,
        free.best.settings._replace(sparsity=SPARSITIES[-1] if parts.sparsity is None else parts.sparsity),
    )
    problems = [DecomposedProblem(p.rollout.steps, parts.signed, plan.n_jobs) for p in free.judge.problems]
    judge, rng = Judge(steps, free.judge.folds, problems, plan.terms), np.random.default_rng(parts.seed)
    starts = [
        _start(problem, fit, plan, parts.n_operators, settings, rng, TRIES)
        for problem, fit in zip(problems, free.best.fits, strict=True)
    ]
    best = adjust(judge, plan, judge(settings, starts))
    if parts.sparsity is None:
        best = walk(judge, best, "sparsity", SPARSITIES)
    if plan.horizon is None:
        best = _longest(judge, plan, best)
    return Choice(judge, _simplest(judge, best) if plan.smoothness is None else best)


def _longest(judge: Judge, plan: Plan, best: Candidate) -> Candidate:
    """The longest horizon that is no worse: a few withheld rows in a row cannot show all that it gains."""
    kept, rungs = best, ladder(plan.longest(judge.steps))
    for horizon in rungs[rungs.index(best.settings.horizon) + 1 :]:
        longer = adjust(judge, plan, judge(kept.settings._replace(horizon=horizon), kept.fits))
        if longer.behind(best):
            break
        kept, best = longer, longer if longer.error < best.error else best
    return kept


def _simplest(judge: Judge, best: Candidate) -> Candidate:
    """Smooth one step further, and drop operators, as far as the withheld rows do not object."""
    smoother = judge(best.settings._replace(span=2 * best.settings.span), best.fits)
    kept = best if smoother.behind(best) else smoother
    fewer, objections = kept, 0
    while len(fewer.fits[0].mixture.operators) > 1 and objections < 2:  # one objection may be chance
        fewer = judge(kept.settings, [merge_closest(judge.steps, fit) for fit in fewer.fits])
        kept, objections = (kept, objections + 1) if fewer.behind(best) else (fewer, 0)
    return kept


def _start(
    problem: DecomposedProblem,
    free: Fit,
    plan: Plan,
    n_operators: int,
    settings: Settings,
    rng: np.random.Generator,
    tries: int,
) -> Fit:
    seed = cluster(problem.steps, free, n_operators, rng, tries)
    return ascend(problem, seed, plan, settings, sorted({-(-settings.horizon // 4), settings.horizon}))


def _restart(steps: Steps, free: Fit, plan: Plan, parts: Parts, settings: Settings, number: int) -> Fit:
    problem = DecomposedProblem(steps, parts.signed, plan.n_jobs)
    rng = np.random.default_rng([parts.seed, number])
    return _start(problem, free, plan, parts.n_operators, settings, rng, 1 if number else TRIES)
