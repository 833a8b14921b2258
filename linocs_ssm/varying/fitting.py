"""A whole time-varying fit, in standard units: choose the settings, then fit every row with them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from linocs_ssm.data.memory import check_memory
from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.drift import DriftModel
from linocs_ssm.lookahead.search import clearly_worse, search
from linocs_ssm.lookahead.weights import run_rounds
from linocs_ssm.varying.forecasting import Forecaster
from linocs_ssm.varying.knots import Knots
from linocs_ssm.varying.rollout import rollout_bytes
from linocs_ssm.varying.settings import Options, Settings
from linocs_ssm.varying.solver import MEMORY, Fit, Problem, Terms, VaryingProblem
from linocs_ssm.varying.steps import Mixture, Steps
from linocs_ssm.varying.validation import CrossValidation, grow_horizon

FINAL_TOL = 1e-7
PRUNINGS = 4
STEADY = 25  # steps over which an entry's size is judged
MOST_PARAMETERS = 300_000  # beyond which knots are spread out
COPIES = 2 * MEMORY + 64  # of the parameters: L-BFGS's pairs and work space, and the search's candidates


class Result(NamedTuple):
    fit: Fit
    terms: Terms
    history: list[dict[str, Array]]
    forecaster: DriftModel
    constant: bool  # whether one operator serves all the steps
    heldout: dict[str, Array] | None
    runner_up: float | None  # the smoothness of the best fit that does change


class Choice(NamedTuple):
    """What `constant_or_changing` found. Settings that are all given leave it empty."""

    validation: CrossValidation | None = None  # the search that is to go on
    runner_up: float | None = None
    constant: Mixture | None = None  # the fit that a changing one beat


def lay_knots(steps: Steps, options: Options, spacing: int | None, hold: bool = False) -> Knots:
    """The finest knots that a fit may use. By default a few channels get one at every step."""
    (D, P), adaptive = steps.shape, spacing is None and options.smoothness is None and not hold
    spacing = spacing or min(-(-len(steps) * D * P // MOST_PARAMETERS), D * P // 16 + 1)
    knots, horizon = Knots(steps.counts, spacing, hold, adaptive), options.horizons(steps)[-1]
    check_memory(
        8.0 * COPIES * knots.size * P * P + rollout_bytes(steps, horizon, options.n_jobs),
        f"Fitting {knots.size:,} operators of {D} channels at horizon {horizon}",
        "Raise knot_spacing, lower the horizon, or pass fewer trials or channels.",
    )
    return knots


def constant_or_changing(steps: Steps, knots: Knots, options: Options, n_folds: int = 3) -> Choice:
    """The first part of the search, which both families share.

    Change must clearly win on the held-out rows, and help forecasts too: offsets that follow a slow signal
    predict a held-out block from both its sides, though no dynamics change.
    """
    folds = steps.folds(options.horizons(steps)[-1], n_folds) if options.searches else []
    if not folds:
        return Choice()
    kept = [steps.without(held_out) for held_out in folds]

    def searched(knots: Knots, first: Settings) -> CrossValidation:
        problems = [VaryingProblem(own, knots, options.n_jobs) for own in kept]
        first = first._replace(horizon=1)
        fits = [grow_horizon(problem, problem.start(options.allowed), options, first) for problem in problems]
        validation = CrossValidation(steps, folds, problems, options, first, fits)
        # A nonlinear system can have a second best bandwidth, within its cycle, so one step scans them all.
        coarse = {"bandwidth": options.grids(steps, first.changes).get("bandwidth", [first.bandwidth])[::2]}
        found = search(validation.evaluate, coarse, first, patience=len(coarse["bandwidth"])).best
        validation.best = found._replace(horizon=options.horizons(steps)[0])
        validation.evaluate(validation.best, found)
        validation.best = even = validation.choose("horizon", "bandwidth")
        if knots.adaptive and even.bandwidth >= 1:  # with the rest held stiff, a few can move faster
            start = even._replace(selective=True, bandwidth=even.bandwidth / 4)
            selective = validation.choose("bandwidth", start=start, patience=1)
            if clearly_worse(validation.errors[even], validation.errors[selective]):
                validation.best = selective
        return validation

    if options.smoothness is not None:
        return Choice(searched(knots, options.first(steps, True)))
    constant = searched(Knots.single(len(steps)), options.first(steps, False))
    constant.settle()
    changing = searched(knots, options.first(steps, True)._replace(ridge=constant.best.ridge))
    leader, fixed = changing.leader(), constant.fits[constant.best][0].mixture
    runner_up = options.terms(leader).smoothness
    fills_better = clearly_worse(constant.errors[constant.best], changing.errors[leader])
    if fills_better and Forecaster(steps, changing.fits[leader][0], fixed).design.n_directions:
        return Choice(changing, runner_up, fixed)
    return Choice(constant, runner_up)


def fit_varying(
    steps: Steps, knots: Knots, options: Options, choice: Choice, n_nonzero: int | None = None
) -> Result:
    """End the search, and fit every row at its settings."""
    validation = choice.validation
    if validation and validation.best.changes:
        validation.settle()
    if validation and n_nonzero is not None:
        validation = pruned(validation, n_nonzero)
    settings = validation.best if validation else options.first(steps, options.smoothness is not None)
    problem = VaryingProblem(steps, knots if settings.changes else Knots.single(len(steps)), options.n_jobs)
    fit = grow_horizon(problem, problem.start(options.allowed), options, settings)
    if n_nonzero is not None:
        fit = prune(problem, fit, options, settings, n_nonzero)
    return finish(problem, fit, options, settings, choice._replace(validation=validation))


def finish(problem: Problem, fit: Fit, options: Options, settings: Settings, choice: Choice) -> Result:
    """Solve to full precision, in the rounds that the weights call for, and learn to forecast from that."""
    terms = options.terms(settings)

    def solve(weights: Array) -> Array:
        nonlocal fit, terms
        terms = options.terms(settings, weights)
        for _ in range(1 if problem.rollout.complete else 2):  # missing cells are refilled at each solve
            fit = problem.solve(fit, terms, FINAL_TOL, options.max_iter)
        return problem.rollout(fit.mixture, fit.noise, weights).errors

    history = run_rounds(solve, options.weights, settings.horizon, options.threshold)
    forecaster = Forecaster(problem.rollout.steps, fit, choice.constant).calibrated(terms.ridge)
    heldout = choice.validation.report(terms) if choice.validation else None
    return Result(fit, terms, history, forecaster, not settings.changes, heldout, choice.runner_up)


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
