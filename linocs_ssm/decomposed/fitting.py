"""A whole decomposed fit, in standard units: a time-varying fit, its clusters, then everything together."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from linocs_ssm.data.memory import check_memory
from linocs_ssm.decomposed.initialisation import cluster, merge_closest
from linocs_ssm.decomposed.solver import DecomposedProblem
from linocs_ssm.lookahead.running import run_jobs
from linocs_ssm.varying.fitting import COPIES, Result, constant_or_changing, finish, fit_varying
from linocs_ssm.varying.knots import Knots
from linocs_ssm.varying.settings import Options, Settings
from linocs_ssm.varying.solver import Fit, VaryingProblem
from linocs_ssm.varying.steps import Steps
from linocs_ssm.varying.validation import CrossValidation, grow_horizon

SPARSITIES = (0.1, 0.02, 0.003, 1e-4)
USUAL_SPARSITY = 0.02
FOLDS = 2
TRIES = 4  # of k-means, for the folds and the first start


@dataclass(frozen=True)
class BasisOptions:
    """The options of the decomposition itself. `sparsity` is None if it is left to the search."""

    n_operators: int
    signed: bool = False
    sparsity: float | None = None
    n_restarts: int = 3
    seed: int = 0


class BasisValidation(CrossValidation):
    """A candidate with fewer operators than its neighbour starts from the neighbour's, with two merged."""

    def starts(self, settings: Settings, neighbour: Settings) -> list[Fit]:
        fewer = settings.n_operators < neighbour.n_operators
        return [merge_closest(self.steps, fit) if fewer else fit for fit in self.fits[neighbour]]


def fit_decomposed(steps: Steps, knots: Knots, options: Options, basis: BasisOptions) -> Result:
    """The fit may have fewer operators than were asked for. `knots` are those of the time-varying start."""
    width = basis.n_operators * (1 + basis.signed)
    check_memory(
        8.0 * len(steps) * width * (COPIES + 6 * width + 3 * steps.shape[1])
        + 32.0 * (basis.n_operators * steps.shape[1]) ** 2,
        f"Fitting {basis.n_operators:,} operators to {len(steps):,} steps",
        "Lower n_operators, or pass fewer rows.",
    )
    choice = constant_or_changing(steps, knots, options, FOLDS)
    free = choice.validation
    if not (free.best.changes if free else options.smoothness is not None):
        return fit_varying(steps, knots, options, choice)
    if free:  # a start that is smoother than the best would blur the clusters
        outline, validation = free.leader(), search_basis(free, basis)
        settings = validation.best
    else:
        sparsity = USUAL_SPARSITY * (not basis.signed) if basis.sparsity is None else basis.sparsity
        outline, validation = options.first(steps, True), None
        settings = outline._replace(sparsity=sparsity, n_operators=basis.n_operators)
    problem = VaryingProblem(steps, knots, options.n_jobs)
    start = grow_horizon(problem, problem.start(options.allowed), options, outline)
    # Restarts that share the cores keep to one thread each.
    alone = options if options.n_jobs is None or basis.n_restarts == 1 else replace(options, n_jobs=1)
    restart = partial(_restart, steps, start, alone, basis, settings)
    fit = min(
        run_jobs(restart, range(basis.n_restarts), options.n_jobs, "restarts"), key=lambda fit: fit.loss
    )
    whole = DecomposedProblem(steps, basis.signed, options.n_jobs)
    return finish(whole, fit, options, settings, choice._replace(validation=validation))


def search_basis(free: CrossValidation, basis: BasisOptions) -> CrossValidation:
    """From the time-varying model's settings, and its fit to each fold, to the decomposed model's."""
    steps, options, rng = free.steps, free.options, np.random.default_rng(basis.seed)
    sparsity = SPARSITIES[0] if basis.sparsity is None else basis.sparsity
    # A few coefficients need less smoothing than whole operators, and too much pushes the basis apart.
    leader = free.leader()
    bandwidth = max(leader.bandwidth / 4, min(leader.bandwidth, 1.0))
    settings = leader._replace(
        bandwidth=bandwidth, sparsity=sparsity, selective=False, n_operators=basis.n_operators
    )
    problems = [DecomposedProblem(own.rollout.steps, basis.signed, options.n_jobs) for own in free.problems]
    pairs = zip(problems, free.fits[leader], strict=True)
    fits = [_start(problem, fit, options, settings, rng, TRIES) for problem, fit in pairs]
    validation = BasisValidation(steps, free.folds, problems, options, settings, fits)
    validation.best = validation.choose("horizon", "bandwidth")
    validation.settle(**({"sparsity": SPARSITIES} if basis.sparsity is None else {}))
    if options.smoothness is None:
        validation.best = validation.choose(n_operators=range(1, basis.n_operators + 1))
    return validation


def _start(
    problem: DecomposedProblem,
    free: Fit,
    options: Options,
    settings: Settings,
    rng: np.random.Generator,
    tries: int,
) -> Fit:
    fit = cluster(problem.steps, free, settings.n_operators, rng, tries)
    for horizon in sorted({-(-settings.horizon // 4), settings.horizon}):
        fit = grow_horizon(problem, fit, options, settings._replace(horizon=horizon), beyond=horizon)
    return fit


def _restart(
    steps: Steps, free: Fit, options: Options, basis: BasisOptions, settings: Settings, number: int
) -> Fit:
    problem = DecomposedProblem(steps, basis.signed, options.n_jobs)
    rng = np.random.default_rng([basis.seed, number])
    return _start(problem, free, options, settings, rng, 1 if number else TRIES)
