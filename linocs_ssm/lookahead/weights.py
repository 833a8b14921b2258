"""The weights w[k] of the k-step errors, and the rounds that apply them (section 3 of the paper)."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from linocs_ssm.data.messages import warn
from linocs_ssm.data.options import check_choice
from linocs_ssm.data.trials import Array

SCHEMES = ("uniform", "linear", "exponential", "sequential", "adaptive")
PAPER_DECAY = 0.01
ADAPTIVE_ROUNDS = 8

Weights = str | Callable[[int], float] | Any  # or an array


def fixed_horizon(weights: Weights, horizon: int | str) -> int | str:
    """Check `weights`. An array of them sets the horizon, which is otherwise returned as it came."""
    if isinstance(weights, str) or (not callable(weights) and np.ndim(weights) != 1):
        check_choice("weights", weights, SCHEMES, "an array with one weight a step, a function of the step")
    if isinstance(weights, str) or callable(weights):
        return horizon
    if horizon not in ("auto", len(weights)):
        raise ValueError(
            f"weights has {len(weights)} entries, but horizon={horizon}. Give one for each step."
        )
    return len(step_weights(weights, len(weights)))


def step_weights(weights: Weights, horizon: int) -> Array:
    """Weights of steps 1 to `horizon`. The two moving schemes give the ones that they tend to."""
    order = np.arange(horizon)  # the paper's k: order 0 is one step ahead
    if isinstance(weights, str):
        if weights == "linear":
            return 1 - order / horizon
        if weights == "exponential":
            return np.exp(-PAPER_DECAY * order)
        return 1 / (1 + order) if weights == "adaptive" else np.ones(horizon)
    try:
        given = [weights(int(k) + 1) for k in order] if callable(weights) else weights[:horizon]
        values = np.array(given, dtype=float).reshape(horizon)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"weights must give one number for each step from 1 to {horizon}: {error}"
        ) from error
    if not (np.isfinite(values).all() and (values >= 0).all() and values.any()):
        raise ValueError(f"weights must be finite, not negative and not all zero, but they are {values}.")
    return values


def shortest_horizon(weights: Weights, longest: int) -> int:
    """The first step that has any weight. It must come within `longest` steps."""
    return 1 if isinstance(weights, str) else int(step_weights(weights, longest).nonzero()[0][0]) + 1


def ladder(horizon: int, ratio: int = 2) -> list[int]:
    """1, 2, 4, ..., horizon. Long horizons have many minima, so each rung starts from the one below."""
    rungs = [1]
    while rungs[-1] < horizon:
        rungs.append(min(rungs[-1] * ratio, horizon))
    return rungs


def run_rounds(
    solve: Callable[[Array], Array], weights: Weights, horizon: int, threshold: float, quiet: bool = False
) -> list[dict[str, Array]]:
    """Fit in rounds, and return each round's weights and errors by step.

    `solve(w)` continues the fit with weights `w` for steps 1 to `len(w)`, and returns the errors of those
    steps as shares of the data's variance. The last round's `len(w)` is the horizon that was reached.
    """
    history: list[dict[str, Array]] = []

    def play(w: Array) -> Array:
        history.append({"weights": w, "errors": solve(w)})
        return history[-1]["errors"]

    scheme = weights if isinstance(weights, str) else None
    if scheme == "sequential":
        for reached in range(1, horizon + 1):
            error = play(np.ones(reached))[-1]
            if error < threshold:
                continue
            if reached < horizon and not quiet:
                warn(
                    f"Sequential weights stopped at horizon {reached} of {horizon}: its error is {error:.3g} "
                    f"of the variance, not under threshold={threshold}. Raise the threshold to go further.",
                    ConvergenceWarning,
                )
            break
        return history
    w = step_weights(weights, horizon)
    errors = play(w)
    for _ in range(ADAPTIVE_ROUNDS if scheme == "adaptive" else 0):
        # Falls as 1/k, and rises with the step's error, but by at most a factor of two.
        moved = step_weights(weights, horizon) * (1 + errors / (errors + errors.mean() + 1e-300))
        moved /= moved[0]
        if np.allclose(moved, w, rtol=1e-3):
            break
        w, errors = moved, play(moved)
    return history
