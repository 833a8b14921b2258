"""L-BFGS with a preconditioner and bounds.

SciPy's L-BFGS-B takes no preconditioner beside bounds, and ends the search at a trial step that overflows.
Powers of an operator overflow readily, so here such a step is simply rejected.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from linocs_ssm.data.trials import Array

Objective = Callable[[Array], tuple[float, Array]]


class Minimum(NamedTuple):
    x: Array
    loss: float
    n_iter: int
    converged: bool


def minimise(
    objective: Objective,
    x: Array,
    *,
    precondition: Callable[[Array], Array] = lambda gradient: gradient,
    lower: Array | None = None,
    upper: Array | None = None,
    max_iter: int = 500,
    tol: float = 1e-9,
    floor: float = 0.0,
    memory: int = 10,
) -> Minimum:
    """Minimise `objective(x) -> (loss, gradient)` over a flat vector within `lower <= x <= upper`.

    `precondition(g)` approximates the inverse Hessian times g. The search has converged when two steps
    in a row gain less than `tol * |loss| + floor`, when the next one promises under a tenth of that, or when
    no step gains anything.
    """
    bounded = lower is not None or upper is not None

    def clip(point: Array) -> Array:
        point = point if lower is None else np.maximum(point, lower)
        return point if upper is None else np.minimum(point, upper)

    with np.errstate(over="ignore", invalid="ignore"):
        x = clip(x)
        loss, gradient = objective(x)
        if not np.isfinite(loss):
            return Minimum(x, np.inf, 0, False)
        pairs: deque[tuple[Array, Array, float]] = deque(maxlen=memory)
        scale, quiet = 1.0, 0
        for n_iter in range(1, max_iter + 1):
            free = ~_held(x, gradient, lower, upper) if bounded else 1.0
            direction = -_inverse_hessian(gradient * free, pairs, precondition, scale, free)
            slope = float(gradient @ direction)
            if pairs and 0 < -slope <= (1 if quiet else 0.1) * (tol * abs(loss) + floor):
                return Minimum(x, loss, n_iter, True)
            found = _search(objective, clip, x, loss, direction, slope) if slope < 0 else None
            if found is None:
                if not pairs:
                    return Minimum(x, loss, n_iter, True)
                pairs.clear()
                continue
            step, change, gain = found[0] - x, (found[2] - gradient) * free, loss - found[1]
            x, loss, gradient = found
            if (curvature := float(step @ change)) > 0:
                pairs.append((step, change, curvature))
                scale = curvature / float(change @ precondition(change))
            quiet = quiet + 1 if gain <= tol * abs(loss) + floor else 0
            if quiet == 2:
                return Minimum(x, loss, n_iter, True)
    return Minimum(x, loss, max_iter, False)


def _held(x: Array, gradient: Array, lower: Array | None, upper: Array | None) -> Array:
    """Variables at a bound that the gradient pushes against."""
    held = np.zeros(len(x), bool)
    if lower is not None:
        held |= (x <= lower) & (gradient >= 0)
    if upper is not None:
        held |= (x >= upper) & (gradient <= 0)
    return held


def _inverse_hessian(
    vector: Array,
    pairs: deque[tuple[Array, Array, float]],
    precondition: Callable[[Array], Array],
    scale: float,
    free: Array | float,
) -> Array:
    """The two-loop recursion, on the free variables."""
    shares = []
    for step, change, curvature in reversed(pairs):
        shares.append(step @ vector / curvature)
        vector -= shares[-1] * change
    vector = scale * precondition(vector * free) * free
    for (step, change, curvature), share in zip(pairs, reversed(shares), strict=True):
        vector += (share - change @ vector / curvature) * step
    return vector * free


def _search(
    objective: Objective,
    clip: Callable[[Array], Array],
    x: Array,
    loss: float,
    direction: Array,
    slope: float,
) -> tuple[Array, float, Array] | None:
    """Backtrack to a step that lowers the loss, or give up when rounding would hide the gain."""
    length = 1.0
    for _ in range(30):
        if -slope * length < 1e-16 * abs(loss):
            break
        point = clip(x + length * direction)
        trial, gradient = objective(point)
        if trial < loss + 1e-4 * length * slope and np.isfinite(trial) and np.isfinite(gradient).all():
            return point, trial, gradient
        parabola = -slope * length / (2 * (trial - loss - slope * length)) if np.isfinite(trial) else 0.1
        length *= min(max(parabola, 0.1), 0.5)
    return None
