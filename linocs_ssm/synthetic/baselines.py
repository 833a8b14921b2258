"""The paper's linear baselines (section 4.1): one-step least squares, and three variants of DAD."""

from typing import Any

import numpy as np

from linocs_ssm.data.options import check_choice, check_count, check_horizon
from linocs_ssm.data.trials import Array, as_trials
from linocs_ssm.filtering.kalman import free_run


def least_squares(X: Any) -> tuple[Array, Array]:
    """A and b that best predict one step ahead.

    Returns
    -------
    A : (D, D)
    b : (D,)

    Examples
    --------
    >>> from linocs_ssm import synthetic
    >>> A, b = synthetic.least_squares(synthetic.rotation(100, noise=0).y)
    >>> A.round(2)
    array([[ 0.98, -0.2 ],
           [ 0.2 ,  0.98]])
    """
    trials = _complete_trials(X)
    return _regress([y[:-1] for y in trials], [y[1:] for y in trials], 0.0)


def dad(X: Any, variant: str = "full", *, n_iter: int = 100) -> tuple[Array, Array]:
    """A and b by Data as Demonstrator (Venkatraman, Hebert and Bagnell, 2015), as the paper ran it.

    From least squares, each iteration runs the model freely from the first row and fits one step again:

    - "full" maps the run's rows to the next observed rows;
    - "reweighted" maps the run's rows to the run's next, and the observed rows to the observed next;
    - "reweighted_l2" adds the squared norms of A and b to that.

    If a run overflows, the model that made it is returned.

    Returns
    -------
    A : (D, D)
    b : (D,)

    Examples
    --------
    >>> from linocs_ssm import synthetic
    >>> A, b = synthetic.dad(synthetic.rotation(100, noise=0).y, n_iter=3)
    >>> A.round(2)
    array([[ 0.98, -0.2 ],
           [ 0.2 ,  0.98]])
    """
    check_choice("variant", variant, ["full", "reweighted", "reweighted_l2"])
    check_count("n_iter", n_iter, least=0)
    trials = _complete_trials(X)
    A, b = least_squares(trials)
    for _ in range(n_iter):
        with np.errstate(over="ignore", invalid="ignore"):
            runs = [np.vstack([y[0], free_run(A[None], y[0], np.tile(b, (len(y) - 1, 1)))]) for y in trials]
        if not all((abs(run) < 1e100).all() for run in runs):
            break
        sources, targets = (runs, trials) if variant == "full" else (runs + trials, runs + trials)
        A, b = _regress(
            [y[:-1] for y in sources], [y[1:] for y in targets], float(variant == "reweighted_l2")
        )
    return A, b


def _complete_trials(X: Any) -> list[Array]:
    trials = as_trials(X)
    check_horizon(1, trials.lengths)
    if any(np.isnan(y).any() for y in trials.arrays):
        raise ValueError(
            "X has missing values, which the baselines do not take. Use LinearLinocs(horizon=1)."
        )
    return trials.arrays


def _regress(sources: list[Array], targets: list[Array], penalty: float) -> tuple[Array, Array]:
    past, future = np.vstack(sources), np.vstack(targets)
    size = past.shape[1] + 1
    design = np.vstack([np.column_stack([past, np.ones(len(past))]), np.sqrt(penalty) * np.eye(size)])
    theta = np.linalg.lstsq(design, np.vstack([future, np.zeros((size, size - 1))]), rcond=None)[0].T
    return theta[:, :-1], theta[:, -1]
