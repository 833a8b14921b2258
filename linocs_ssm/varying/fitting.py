"""A whole time-varying fit, in standard units: choose the settings, then fit every row with them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.ndimage import uniform_filter1d

from linocs_ssm.data.memory import check_memory
from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.drift import DriftModel
from linocs_ssm.lookahead.search import clearly_worse, search
from linocs_ssm.lookahead.weights import run_rounds
from linocs_ssm.varying.forecasting import learn_forecaster
from linocs_ssm.varying.knots import Knots
from linocs_ssm.varying.rollout import rollout_bytes
from linocs_ssm.varying.settings import Options, Settings
from linocs_ssm.varying.solver import MEMORY, Fit, Problem, Terms, VaryingProblem
from linocs_ssm.varying.steps import Steps
from linocs_ssm.varying.validation import CrossValidation, grow_horizon

FINAL_TOL = 1e-7
PRUNINGS = 4
STEADY = 25  # steps over which an entry's size is judged
MOST_PARAMETERS = 300_000  # beyond which knots are spread out
COPIES = 2 * MEMORY + 64  # of the parameters: L-BFGS's pairs and work space, and the search's candidates


@dataclass(frozen=True)
class Result:
    fit: Fit
    terms: Terms
    history: list[dict[str, Array]]
    forecaster: DriftModel
    constant: bool  # whether one operator serves all the steps
    heldout: dict[str, Array] | None = None
    runner_up: float | None = None  # the smoothness of the best fit that does change


def fit_varying(steps: Steps, knots: Knots, options: Options, n_nonzero: int | None) -> Result:
    constant, changing = start_searches(steps, knots, options)
    if changing:
        changing.settle()
    if n_nonzero is not None:
        constant, changing = (own and pruned(own, n_nonzero) for own in (constant, changing))
    fit = partial(fit_at, steps, options, n_nonzero=n_nonzero)
    finals = partial(fit, Knots.single(len(steps))), partial(fit, knots)
    return constant_or_changing(steps, options, (constant, changing), finals)


def lay_knots(steps: Steps, options: Options, spacing: int | None, hold: bool = False) -> Knots:
    """Knots that memory can hold. By default a few channels get one at every step, however many steps."""
    D, P = steps.shape
    spacing = spacing or min(-(-len(steps) * D * P // MOST_PARAMETERS), D * P // 16 + 1)
    knots, horizon = Knots(steps.counts, spacing, hold), options.horizons(steps)[-1]
    check_memory(
        8.0 * COPIES * knots.size * P * P + rollout_bytes(steps, horizon, options.n_jobs),
        f"Fitting {knots.size:,} operators of {D} channels at horizon {horizon}",
        "Raise knot_spacing, lower the horizon, or pass fewer trials or channels.",
    )
    return knots


def start_searches(
    steps: Steps, knots: Knots, options: Options, n_folds: int = 3
) -> tuple[CrossValidation | None, CrossValidation | None]:
    """The finished search for a constant operator, and a first scan for a changing one, where needed."""
    folds = steps.folds(options.horizons(steps)[-1], n_folds) if options.searches else []
    if not folds:
        return None, None
    kept = [steps.without(withheld) for withheld in folds]

    def scanned(knots: Knots, first: Settings) -> CrossValidation:
        problems = [VaryingProblem(own, knots, options.n_jobs) for own in kept]
        first = first._replace(horizon=1)
        fits = [grow_horizon(problem, problem.start(options.allowed), options, first) for problem in problems]
        validation = CrossValidation(steps, folds, problems, options, first, fits)
        # A nonlinear system can have a second best bandwidth, within its cycle, so one step scans them all.
        coarse = {"bandwidth": options.grids(steps, first.changes).get("bandwidth", [first.bandwidth])[::2]}
        found = search(validation.evaluate, coarse, first, patience=len(coarse["bandwidth"])).best
        validation.best = found._replace(horizon=options.horizons(steps)[0])
        validation.evaluate(validation.best, found)
        return validation

    if options.smoothness is not None:
        return None, scanned(knots, options.first(steps, True))
    constant = scanned(Knots.single(len(steps)), options.first(steps, False))
    constant.settle()
    return constant, scanned(knots, options.first(steps, True)._replace(ridge=constant.best.ridge))


def constant_or_changing(
    steps: Steps,
    options: Options,
    searches: tuple[CrossValidation | None, CrossValidation | None],
    finals: tuple[Callable[[Settings], Result], Callable[[Settings], Result]],
    sparsity: float = 0.0,
) -> Result:
    """The final fit: the constant one, unless change clearly wins on the withheld rows and in forecasts too.

    Offsets that follow a slow signal predict a withheld block from both its sides, though no dynamics change.
    """
    (constant, changing), (fit_constant, fit_changing) = searches, finals
    if changing is None:
        changes = options.smoothness is not None
        return finals[changes](options.first(steps, changes)._replace(sparsity=sparsity))
    winner, result = changing, None
    if constant is None or clearly_worse(constant.errors[constant.best], changing.errors[changing.best]):
        result = fit_changing(changing.best)
    if constant is not None and (result is None or not result.forecaster.moves):
        winner, result = constant, fit_constant(constant.best)
    assert result is not None
    return replace(
        result, heldout=winner.report(result.terms), runner_up=options.terms(changing.best).smoothness
    )


def fit_at(
    steps: Steps, options: Options, knots: Knots, settings: Settings, n_nonzero: int | None = None
) -> Result:
    """Fit every row at given settings."""
    problem = VaryingProblem(steps, knots, options.n_jobs)
    fit = grow_horizon(problem, problem.start(options.allowed), options, settings)
    if n_nonzero is not None:
        fit = prune(problem, fit, options, settings, n_nonzero)
    return finish(problem, fit, options, settings, constant=knots.size == 1, free=knots.size > 1)


def finish(
    problem: Problem, fit: Fit, options: Options, settings: Settings, constant: bool, free: bool
) -> Result:
    """Solve to full precision, in the rounds that the weights call for, and learn to forecast from that."""
    terms, steps = options.terms(settings), problem.rollout.steps

    def solve(weights: Array) -> Array:
        nonlocal fit, terms
        terms = options.terms(settings, weights)
        for _ in range(1 if problem.rollout.complete else 2):  # missing cells are refilled at each solve
            fit = problem.solve(fit, terms, FINAL_TOL, options.max_iter)
        return problem.rollout(fit.mixture, fit.noise, weights).errors

    history = run_rounds(solve, options.weights, settings.horizon, options.threshold)
    movable = np.ones(steps.shape)
    movable[:, : steps.shape[0]] = True if options.allowed is None else options.allowed
    forecaster = learn_forecaster(steps, fit.mixture, terms.ridge, movable if free else None)
    return Result(fit, terms, history, forecaster, constant)


def pruned(dense: CrossValidation, n_nonzero: int) -> CrossValidation:
    """The search again, for the smoothness that suits the pruned fits."""
    options, pairs = dense.options, zip(dense.problems, dense.fits[dense.best], strict=True)
    fits = [prune(problem, fit, options, dense.best, n_nonzero) for problem, fit in pairs]
    sparse = CrossValidation(dense.steps, dense.folds, dense.problems, options, dense.best, fits)
    sparse.best = sparse.choose("bandwidth")
    return sparse


def prune(problem: Problem, fit: Fit, options: Options, settings: Settings, n_nonzero: int) -> Fit:
    """Drop each operator's smallest entries, a part at a time, and refit those that are left.

    Each refit grows the horizon again: at a long one, a dropped entry throws the fit into a poor minimum.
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
        fit = grow_horizon(problem, replace(fit, allowed=allowed), options, settings)
    return fit
