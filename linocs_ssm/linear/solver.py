"""Minimise the linear objective: least squares in closed form, and longer horizons from there."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import lapack

from linocs_ssm.data.trials import Array
from linocs_ssm.linear.objective import (
    JITTER,
    MOST_NOISE,
    Dynamics,
    Objective,
    inverse,
    ridge_factors,
    squared_errors,
    variation,
)
from linocs_ssm.linear.stability import MARGIN, excess, spectral_radius, within_radius
from linocs_ssm.linear.statistics import SufficientStats
from linocs_ssm.lookahead.optimiser import minimise
from linocs_ssm.lookahead.weights import ladder

NOISE_PRIOR = 5.0  # squared residuals that a noise share of 1/2 must explain, in a channel with no memory
DEPENDENT = 1e-11  # share of their variance under which a combination of regressors counts as zero
NEGLIGIBLE = 0.05  # of one window's error: what a long spell of the search must gain in all, to go on
NEWTON_LIMIT = 110  # parameters up to which the full Gauss-Newton matrix pays for itself


@dataclass(frozen=True)
class Constraints:
    """What is known beforehand, in the units of the sums."""

    free: Array | None = None  # boolean, shaped as θ = [A, b, B]: entries that may differ from zero
    max_radius: float | None = None
    prior: tuple[Array, Array] | None = None  # Gaussian: precision J (q, q) and h (q, D), with mean J⁻¹ h
    minnesota: bool = False  # the ridge's shape: see `ridge_factors`


UNCONSTRAINED = Constraints()


def solve(
    stats: SufficientStats,
    weights: Array,
    *,
    ridge: float = 0.0,
    anchor: str = "observed",
    constraints: Constraints = UNCONSTRAINED,
    start: Dynamics | None = None,
    noise_prior: float = NOISE_PRIOR,
    max_iter: int = 2000,
    tol: float = 1e-10,
) -> Dynamics:
    """The model that minimises the errors of steps 1 to `len(weights)`.

    Without a `start`, the horizon grows from least squares by doubling, since long horizons have many
    minima. One step cannot tell measurement noise from dynamics, so there both anchors are the same.
    """
    denoise = anchor == "denoised" and int(np.count_nonzero(weights)) > 1
    plain = least_squares(stats, ridge, constraints)
    if len(weights) == 1 and constraints.max_radius is None:
        return plain
    prior = _pinned(stats, constraints.prior)
    residual = squared_errors(plain, stats.upto(1))[0] / max(stats.count[0] * stats.n_channels, 1e-300)
    loss = partial(Objective, stats, ridge=ridge, minnesota=constraints.minnesota, prior=prior)
    loss = partial(loss, noise_prior=noise_prior * residual)

    def objective(horizon: int) -> Objective:
        w = weights[:horizon] if weights[:horizon].any() else np.ones(horizon)
        return loss(w, denoise=denoise and horizon > 1)

    final = objective(len(weights))
    model: Dynamics | None
    if len(weights) == 1:
        model = plain
    else:
        start = start or _from_shift(final.stats, constraints, residual)
        model = None if start is None else _descend(final, start, constraints, max_iter, tol)
    if model is None:
        model = plain
        for horizon in ladder(len(weights))[1:-1]:
            model = _descend_surely(objective(horizon), model, constraints, min(max_iter, 30), max(tol, 1e-4))
        model = _descend_surely(final, model, constraints, max_iter, tol)
    if constraints.max_radius is not None and spectral_radius(model.A) > constraints.max_radius * (
        1 - MARGIN
    ):
        model = _stabilise(final, model, constraints, constraints.max_radius, max_iter, tol)
    return model


def least_squares(
    stats: SufficientStats, ridge: float = 0.0, constraints: Constraints = UNCONSTRAINED
) -> Dynamics:
    """The one-step fit. Where the data leave it open, the smallest such operator."""
    n, q = stats.n_state, stats.n_regressors
    penalties = ridge * stats.count[0] * ridge_factors(stats.upto(1), constraints.minnesota)
    gram, relief = stats.gram[0, :q, :q] + np.diag(penalties.max(0)), penalties.max(0) - penalties
    cross = stats.cross[0, :, :q]
    if constraints.prior is not None:
        gram, cross = gram + constraints.prior[0], cross + constraints.prior[1].T
    if (free := constraints.free) is None:
        return Dynamics(_regress_each(gram, cross, relief), np.zeros(len(cross)), np.zeros((n, q)))
    alike: dict[bytes, list[int]] = {}
    for row, pattern in enumerate(free):
        alike.setdefault(pattern.tobytes(), []).append(row)
    theta = np.zeros(cross.shape)
    for rows in map(np.array, alike.values()):
        if len(columns := np.flatnonzero(free[rows[0]])):
            own = np.ix_(rows, columns)
            theta[own] = _regress_each(gram[np.ix_(columns, columns)], cross[own], relief[own])
    return Dynamics(theta, np.zeros(len(theta)), np.zeros((n, q)))


def _regress_each(gram: Array, cross: Array, relief: Array) -> Array:
    """Row i's regression with `relief[i]`, which is mostly zero, taken off the diagonal (Woodbury)."""
    if not relief.any():
        return _regress(gram, cross)
    precision = _regress(gram, np.eye(len(gram)))
    theta = cross @ precision
    for row, taken in zip(theta, relief, strict=True):
        at = np.flatnonzero(taken)
        row += np.linalg.solve(np.diag(1 / taken[at]) - precision[at][:, at], row[at]) @ precision[at]
    return theta


def _regress(gram: Array, cross: Array) -> Array:
    if (factor := _cholesky(gram)) is not None:
        return lapack.dpotrs(factor, cross.T)[0].T
    values, vectors, scale = _spectrum(gram)
    vectors = vectors[:, values > DEPENDENT] / scale[:, None]
    return cross @ vectors / values[values > DEPENDENT] @ vectors.T


def _cholesky(gram: Array) -> Array | None:
    """The factor, or None if some regressor nearly follows from the others."""
    factor, failed = lapack.dpotrf(gram)
    return None if failed or (np.diag(factor) ** 2 < 1e4 * DEPENDENT * np.diag(gram)).any() else factor


def _spectrum(gram: Array) -> tuple[Array, Array, Array]:
    """Eigenvalues and vectors of a Gram matrix scaled to a unit diagonal, and that scale."""
    scale = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    return (*np.linalg.eigh(gram / np.outer(scale, scale)), scale)


def _pinned(stats: SufficientStats, prior: tuple[Array, Array] | None) -> tuple[Array, Array] | None:
    """Add a weak prior on the directions that dependent channels leave open, or rounding would roam them."""
    q = stats.n_regressors
    if _cholesky(stats.gram[0, :q, :q]) is not None:
        return prior
    values, vectors, scale = _spectrum(stats.gram[0, :q, :q])
    open_directions = vectors[:, values <= DEPENDENT] * scale[:, None]
    precision, pull = prior or (0.0, np.zeros((q, stats.n_channels)))
    return precision + 1e-5 * open_directions @ open_directions.T, pull


def _from_shift(stats: SufficientStats, constraints: Constraints, residual: float) -> Dynamics | None:
    """A start from C[k + 1] = A C[k], a relation of the lagged sums that measurement noise does not touch.

    It spares the growing horizon, but is sound only for exact dynamics. So it is offered only if it
    predicts the last step as well as the first, and the first about as well as least squares, whose
    mean squared error is `residual`.
    """
    n, count = stats.n_state, stats.count
    plain = stats.n_regressors == stats.n_channels + 1 and constraints.free is None
    if not plain or stats.horizon < 16 or count[-1] <= 2 * n:
        return None
    lagged = np.concatenate([stats.cross, stats.gram[:, n:]], axis=1)
    lagged = (lagged / np.maximum(count, 1e-300)[:, None, None]).transpose(1, 0, 2)
    now, then = lagged[:, :-1].reshape(n + 1, -1), lagged[:n, 1:].reshape(n, -1)
    theta = then @ now.T @ inverse(now @ now.T)
    model = Dynamics.of(theta[:, :n], theta[:, n])
    errors = squared_errors(model, stats)
    shares = errors / (variation(stats) + 1e-300)
    early, late = shares[: len(shares) // 4 + 1].mean(), shares[len(shares) // 2 :].mean()
    level = early > 1e-9 and late < min(1.5 * early, (1 + early) / 2, 0.9)
    return model if level and errors[0] <= 1.25 * residual * n * count[0] else None


def _descend_surely(
    objective: Objective, start: Dynamics, constraints: Constraints, max_iter: int, tol: float
) -> Dynamics:
    """As `_descend`, but a start that blows up is damped until it does not."""
    for radius in (None, 1.0, 0.5):
        damped = start if radius is None else _with_operator(start, within_radius(start.A, radius))
        if (model := _descend(objective, damped, constraints, max_iter, tol)) is not None:
            return model
    nothing = replace(start, theta=np.zeros_like(start.theta), converged=False)
    return _descend(objective, nothing, constraints, max_iter, tol) or nothing


def _descend(
    objective: Objective,
    start: Dynamics,
    constraints: Constraints,
    max_iter: int,
    tol: float,
    penalised: Callable[[Array], tuple[float, Array]] | None = None,
    movable: Array | None = None,
) -> Dynamics | None:
    """L-BFGS in whitened coordinates, whitened afresh as the model moves. None if the start blows up."""
    x, size = objective.pack(start), start.theta.size
    lower, upper = np.zeros(len(x)), np.full(len(x), MOST_NOISE)
    upper[:size] = np.inf if constraints.free is None else np.where(constraints.free, np.inf, 0).ravel()
    lower[:size] = -upper[:size]
    if movable is not None:
        lower[:size], upper[:size] = (np.where(movable, bound[:size], x[:size]) for bound in (lower, upper))
    x = np.clip(x, lower, upper)
    evaluate = _remembering(penalised or objective)
    newton = len(x) <= NEWTON_LIMIT
    spell, loss = 6 if newton else 40, np.inf
    with np.errstate(over="ignore", invalid="ignore"):
        if penalised is None and movable is None and not evaluate(x)[0] <= 100 * objective.energy + 1e-300:
            return None
        while True:
            found = minimise(
                evaluate,
                x,
                precondition=(_newton if newton else _kronecker)(objective, x),
                lower=lower,
                upper=upper,
                max_iter=min(spell, max_iter),
                tol=tol,
                floor=1e-15 * objective.energy,
                memory=20,
            )
            gain = (loss - found.loss) * objective.stats.count[0]
            converged = found.converged or (found.n_iter >= 40 and gain < NEGLIGIBLE * found.loss)
            x, loss, max_iter, spell = found.x, found.loss, max_iter - spell, min(2 * spell, 100)
            if converged or max_iter <= 0:
                return objective.unpack(x + 0.0, converged)


def _remembering(function: Callable[[Array], tuple[float, Array]]) -> Callable[[Array], tuple[float, Array]]:
    """Each spell of the search begins where the last one ended, so keep the last value."""
    last: dict[bytes, tuple[float, Array]] = {}

    def remembered(x: Array) -> tuple[float, Array]:
        if (key := x.tobytes()) not in last:
            last.clear()
            last[key] = function(x)
        return last[key]

    return remembered


def _newton(objective: Objective, x: Array) -> Callable[[Array], Array]:
    hessian, inverses = objective.gauss_newton(x), {}
    # The shares' curvature vanishes with A, and they can move by 1 at most.
    shares = np.arange(np.prod(objective.shape), len(x))
    hessian[shares, shares] += 1e-7 * objective.energy

    def precondition(gradient: Array) -> Array:
        free = gradient != 0  # variables held at a bound arrive as exact zeros
        if (key := free.tobytes()) not in inverses:
            inverses[key] = inverse(hessian[free][:, free]) if free.any() else np.zeros((0, 0))
        step = np.zeros(len(gradient))
        step[free] = inverses[key] @ gradient[free]
        return step

    return precondition


def _kronecker(objective: Objective, x: Array) -> Callable[[Array], Array]:
    effects, regressors, shares = objective.kronecker(x)
    left, right = inverse(effects), inverse(regressors)
    size, shares = np.prod(objective.shape), shares + JITTER * objective.energy + 1e-300

    def precondition(gradient: Array) -> Array:
        step = left @ gradient[:size].reshape(objective.shape) @ right
        return np.concatenate([step.ravel(), gradient[size:] / shares])

    return precondition


def _stabilise(
    objective: Objective,
    model: Dynamics,
    constraints: Constraints,
    max_radius: float,
    max_iter: int,
    tol: float,
) -> Dynamics:
    """Press the eigenvalues inside by a growing penalty, hold the bound exactly, then refit the rest."""
    in_A = np.broadcast_to(np.arange(objective.shape[1]) < len(model.anchor), objective.shape).ravel()
    entries = np.flatnonzero(in_A)

    def held(candidate: Dynamics) -> Dynamics:
        inside = _with_operator(candidate, within_radius(candidate.A, max_radius))
        return _descend(objective, inside, constraints, max_iter, tol, movable=~in_A) or inside

    pressed = model
    for strength in objective.energy * np.array([1.0, 1e2, 1e4])[: 3 if max_iter > 5 else 2]:

        def penalised(x: Array, strength: float = strength) -> tuple[float, Array]:
            loss, gradient = objective(x)
            over, slope = excess(x[entries].reshape(model.A.shape), max_radius)
            gradient[entries] += strength * slope.ravel()
            return loss + strength * over, gradient

        pressed = (
            _descend(objective, pressed, constraints, min(max(max_iter // 4, 3), 150), tol, penalised)
            or pressed
        )
    best = min(held(model), held(pressed), key=lambda candidate: objective(objective.pack(candidate))[0])
    return replace(best, converged=model.converged)


def _with_operator(model: Dynamics, A: Array) -> Dynamics:
    return replace(model, theta=np.column_stack([A, model.b, model.B]))
