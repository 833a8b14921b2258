"""The checked options, and the fit of one candidate's settings in the rounds that the weights ask for."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from linocs_ssm.data.memory import check_memory
from linocs_ssm.data.trials import Array
from linocs_ssm.data.units import Units
from linocs_ssm.linear.objective import Dynamics, relative_errors
from linocs_ssm.linear.reading import FOLDS, cut
from linocs_ssm.linear.solver import Constraints, solve
from linocs_ssm.linear.statistics import SufficientStats
from linocs_ssm.lookahead.search import MARGIN
from linocs_ssm.lookahead.weights import Weights, run_rounds

LONGEST_SCORED, LONGEST_AUTO = 128, 512  # steps, unless max_horizon says otherwise
WORK = 4e7  # multiplications in one pass over the powers, which the automatic horizon stays within


class Candidate(NamedTuple):
    horizon: int
    ridge: float
    anchor: str
    lags: int
    input_lags: int

    @property
    def canonical(self) -> "Candidate":
        """One step cannot tell measurement noise from dynamics, so there the anchor is the observed one."""
        return self._replace(anchor="observed") if self.horizon == 1 else self


@dataclass(frozen=True)
class Options:
    """The estimator's options that the search and the solver read."""

    horizon: int | str = "auto"
    max_horizon: int | None = None
    weights: Weights = "uniform"
    threshold: float = 0.5
    anchor: str = "auto"
    ridge: float | str = "auto"
    penalty: str = "uniform"
    lags: Any = 1  # "auto" only until `choose_lags` has run, and likewise the next
    input_lags: Any = 1
    support: Array | None = None  # (D, D * lags), or (D, D) while the lags are open
    fit_offset: bool = True
    max_radius: float | None = None
    max_iter: int = 2000
    n_jobs: int | None = None
    margin: tuple[float, float] = MARGIN  # of the search

    @property
    def chooses(self) -> bool:
        one_step = self.horizon == 1  # where the anchor makes no difference
        return "auto" in (self.horizon, self.ridge) or (self.anchor == "auto" and not one_step)

    @property
    def past_rows(self) -> int:
        """Rows that must come before the first one that is predicted."""
        return int(max(self.lags, self.input_lags - 1))

    def horizon_to_read(self, units: Units, lengths: list[int]) -> int:
        """The horizon to collect sums for. Refuses sums that memory cannot hold."""
        D, M, horizon = units.size, int(units.inputs.live.sum()), self.horizon
        if isinstance(horizon, str):
            block = max(stop - start for *_, start, stop in cut(lengths, FOLDS))
            horizon = self.max_horizon or affordable(D, self.lags, M, LONGEST_SCORED, self.input_lags)
            horizon = max(min(horizon, int(0.8 * (block - self.past_rows))), 1)
        elif self.chooses:
            horizon = max(horizon, min(self.max_horizon or 1, max(lengths) - self.past_rows))
        p = D * self.lags + 1 + (horizon + self.input_lags) * M
        copies = horizon * (3 * FOLDS + 10 if self.chooses else 10) + 50  # the sums, and L-BFGS's history
        check_memory(
            8 * (copies * p * p + 4 * (len(units.channels.live) * self.lags) ** 2),
            f"A fit of {D} channels with lags={self.lags} at horizon {horizon}",
            "Pass rank= to fit in a smaller subspace, or a shorter horizon or max_horizon.",
        )
        return horizon


def affordable(D: int, lags: int, M: int, longest: int, input_lags: int = 1) -> int:
    """The longest horizon, halving from `longest` down to 4, whose iterations stay quick."""
    past = D * lags + 1 + (input_lags - 1) * M
    while longest > 4 and longest * max(D, 20) * (past + longest * M) ** 2 > WORK:
        longest //= 2
    return longest


def constraints_of(
    units: Units,
    lags: int,
    support: Array | None,
    fit_offset: bool,
    max_radius: float | None,
    input_lags: int = 1,
) -> Constraints:
    """What the user knows, in the units of the sums. `support` is (D, D * lags), or (D, D) for all lags."""
    n, live = units.size * lags, units.channels.live
    if support is None and fit_offset:
        return Constraints(None, max_radius)
    free = np.ones((units.size, n + 1 + int(units.inputs.live.sum()) * input_lags), bool)
    free[:, n] = fit_offset
    if support is not None:
        free[:, :n] = np.tile(support, len(live) * lags // support.shape[1])[live][:, np.tile(live, lags)]
    return Constraints(free, max_radius)


def fit_candidate(
    candidate: Candidate,
    options: Options,
    units: Units,
    stats: SufficientStats,
    start: Dynamics | None = None,
    rough: bool = False,
) -> tuple[Dynamics, list[dict[str, Array]]]:
    """The model, and each round's weights and errors. A `rough` fit is good enough to be ranked."""
    constraints = constraints_of(
        units, stats.lags, options.support, options.fit_offset, options.max_radius, stats.input_lags
    )
    constraints = replace(constraints, minnesota=options.penalty == "minnesota")
    step = partial(solve, stats, ridge=candidate.ridge, anchor=candidate.anchor, constraints=constraints)
    step = partial(step, max_iter=30, tol=1e-4) if rough else partial(step, max_iter=options.max_iter)
    models = [start]

    def play(w: Array) -> Array:
        models.append(model := step(w, start=models.pop()))
        return relative_errors(model, stats.upto(len(w)))

    weights = "uniform" if candidate.horizon == 1 and rough else options.weights  # the baselines' one step
    history = run_rounds(play, weights, candidate.horizon, options.threshold, quiet=rough)
    assert models[0] is not None
    return models[0], history
