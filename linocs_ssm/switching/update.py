"""The M-step: each state's operator from the windows that lie in it, then the noise from its residuals."""

import warnings
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from linocs_ssm.data.trials import Array
from linocs_ssm.linear.choice import Candidate
from linocs_ssm.linear.fitting import affordable, constraints_of
from linocs_ssm.linear.moments import Moments
from linocs_ssm.linear.objective import Dynamics, relative_errors
from linocs_ssm.linear.solver import Constraints
from linocs_ssm.lookahead.running import one_thread
from linocs_ssm.lookahead.weights import run_rounds, step_weights
from linocs_ssm.switching.choice import Folds, choose_together, solve_state
from linocs_ssm.switching.holes import fill_holes
from linocs_ssm.switching.regimes import Regimes
from linocs_ssm.switching.settings import Settings
from linocs_ssm.switching.steps import Steps, Windows
from linocs_ssm.switching.units import Frame

LONGEST_AUTO = 32  # unless max_horizon says otherwise
OPENING_HORIZON = 16  # until the first choice
DWELL_SHARE = 0.3  # the longest horizon tried leaves a state this share of its windows
AT_REST, SETTLED, MOVED = 0.002, 0.02, 0.25  # shares of the weight that have shifted
NEGLIGIBLE = 0.005  # probability of a state at a row. A window's weight falls as its power
PATIENCE = 12  # updates that a choice waits for the states to settle
WARM_STEPS, COLD_STEPS = 3, 40  # of the optimiser: EM calls again, so one update need not finish


@dataclass
class Plan:
    """What each state is fitted with, and whether it is time to choose that again."""

    used: list[Candidate]  # horizon 0 before a state's first update
    chosen: list[Candidate | None]
    chosen_for: Array | None = None  # the states' profiles at the last choice
    last: Array | None = None  # and at the last update
    waited: int = 0
    urgent: bool = False

    @classmethod
    def of(cls, K: int) -> "Plan":
        return cls([Candidate(0, 0.0, "observed")] * K, [None] * K)

    def permuted(self, order: Array) -> "Plan":
        chosen_for = None if self.chosen_for is None else self.chosen_for[order]
        return Plan([self.used[k] for k in order], [self.chosen[k] for k in order], chosen_for)

    def is_due(self, profiles: Array) -> bool:
        """A choice costs many updates, so it waits until the states have moved and then settled."""
        settled, self.last, self.waited = shift(profiles, self.last) < SETTLED, profiles, self.waited + 1
        ripe = (settled and self.waited > 3) or self.waited > PATIENCE
        due = self.urgent or (ripe and shift(profiles, self.chosen_for) > MOVED)
        if due:
            self.chosen_for, self.waited, self.urgent = profiles, 0, False
        return due


@dataclass
class Memo:
    """Work that need not be done again, as long as only the state probabilities change between updates."""

    solved_for: dict[int, Array] = field(default_factory=dict)  # profiles at which states have converged
    rows: Array | None = None  # with their holes filled
    labels: Array | None = None

    def without_holes(self, steps: Steps, lags: int) -> Steps:
        if not np.isnan(steps.rows).any():
            return steps
        if self.rows is None or (steps.labels != self.labels).mean() > 2 * SETTLED:
            self.rows, self.labels = fill_holes(steps.rows, steps.inputs, steps.labels, lags), steps.labels
        return replace(steps, rows=self.rows)


def update_operators(
    regimes: Regimes,
    plan: Plan,
    steps: Steps,
    settings: Settings,
    priors: tuple[Array, Array],
    memo: Memo,
    *,
    one_step: bool = False,
) -> Regimes:
    """New A, B, b and anchors, from the old ones as a start. `plan` and `memo` are updated in place.

    `priors` are J (K, q, q) and h (K, q, D) on the columns of [A, b, B]. A state with no rows stays as it is.
    """
    new, (K, D), lags = regimes[np.arange(len(plan.used))], regimes.b.shape, regimes.lags
    frame, allowed = Frame(steps.rows, steps.inputs, lags, settings), settings.allowed(K, D, lags)
    rows, inputs = frame.units.channels.forward(steps.rows), frame.units.inputs.forward(steps.inputs)
    profiles = steps.profiles()
    due = settings.automatic and not one_step and plan.is_due(profiles)
    least = 1e-9 if one_step or settings.horizon == 1 else NEGLIGIBLE
    active: dict[int, tuple[Windows, Constraints]] = {}
    for k in range(K):
        if due or shift(profiles[k], memo.solved_for.get(k)) >= AT_REST:
            windows = Windows.of(rows, inputs, steps, k, lags, least)
            support = None if settings.support is None else allowed[k]
            constraints = constraints_of(frame.units, lags, support, settings.fit_offset, settings.max_radius)
            if windows.stay.sum() >= (1e-9 if one_step else 1):
                active[k] = windows, replace(constraints, prior=frame.prior(priors[0][k], priors[1][k]))
    with one_thread():
        if due:
            chosen = _choose(active, settings)
            plan.chosen = [chosen.get(k) for k in range(K)]
        for k, (windows, constraints) in active.items():
            wanted = plan.chosen[k] or _opening(windows, settings)
            wanted = wanted._replace(horizon=1 if one_step else _within_dwell(windows, wanted, settings))
            moments = windows.sums(wanted.horizon)
            if moments.count[0] > 0:
                start = frame.start(regimes, k) if wanted.horizon <= 2 * plan.used[k].horizon else None
                model, plan.used[k] = _fit(
                    moments,
                    wanted,
                    settings,
                    constraints,
                    start,
                    due or not start,
                    speaks=due or plan.used[k].horizon <= 1,
                )
                frame.store(model, moments, new, k)
                if model.converged:
                    memo.solved_for[k] = profiles[k]
    return new


def update_noise(regimes: Regimes, steps: Steps, scatter: Array | float, count: float) -> Array:
    """Q (K, D, D) from the one-step residuals, with a prior's `scatter` and `count` added."""
    residuals, Q = regimes.residuals(steps.rows, steps.inputs), regimes.Q.copy()
    whole = ~np.isnan(residuals[0] @ np.ones(Q.shape[1]))
    for k, residual in enumerate(residuals if whole.all() else np.nan_to_num(residuals)):
        weights = steps.probabilities[regimes.lags :, k] * whole
        total = weights.sum()
        if steps.precisions is not None:
            weights = weights * steps.precisions[regimes.lags :, k]
        if total >= 1:
            Q[k] = ((residual.T * weights) @ residual + scatter) / (total + count)
    return Q


def shift(profile: Array, earlier: Array | None) -> float:
    """The share of the weight that has moved."""
    return np.inf if earlier is None else float(abs(profile - earlier).sum() / (profile.sum() + 1e-300))


def _longest(windows: Windows, settings: Settings, limit: int) -> int:
    D, M = windows.rows.shape[1], windows.inputs.shape[1]
    return settings.max_horizon or affordable(D, windows.lags, M, limit)


def _opening(windows: Windows, settings: Settings) -> Candidate:
    """While the states are forming, a long denoised horizon keeps noise from passing for a state."""
    scarcity = windows.rows.shape[1] * windows.lags / windows.stay.sum()
    return Candidate(
        min(_longest(windows, settings, OPENING_HORIZON), OPENING_HORIZON),
        round(float(scarcity), 2) if settings.ridge == "auto" else settings.ridge,
        "denoised" if settings.anchor == "auto" else settings.anchor,
    )


def _within_dwell(windows: Windows, wanted: Candidate, settings: Settings) -> int:
    if settings.horizon == "auto":
        return windows.reach(wanted.horizon, DWELL_SHARE / 3)
    return windows.reach(settings.horizon, 0)


def _choose(active: dict[int, tuple[Windows, Constraints]], settings: Settings) -> dict[int, Candidate]:
    """For the states that have enough rows to hold some out."""
    states = {}
    for k, (windows, constraints) in active.items():
        horizon = windows.reach(_longest(windows, settings, LONGEST_AUTO), DWELL_SHARE)
        if settings.horizon != "auto":
            horizon = max(horizon, windows.reach(settings.horizon, 0))
        blocks = [block for block in windows.folds(horizon) if block.count[0] > 0.5]
        if len(blocks) > 1:
            states[k] = Folds(blocks, settings, constraints)
    return dict(zip(states, choose_together(list(states.values()), settings), strict=True)) if states else {}


def _fit(
    moments: Moments,
    wanted: Candidate,
    settings: Settings,
    constraints: Constraints,
    start: Dynamics | None,
    thorough: bool,
    speaks: bool,
) -> tuple[Dynamics, Candidate]:
    """The model, and the settings that it was in fact fitted with."""
    horizon, ridge, anchor = wanted
    weights, max_iter = (
        "uniform" if horizon == 1 else settings.weights,
        COLD_STEPS if thorough else WARM_STEPS,
    )
    step = partial(
        solve_state, moments, ridge=ridge, anchor=anchor, constraints=constraints, max_iter=max_iter, tol=1e-5
    )
    models: list[Dynamics] = []

    def play(w: Array) -> Array:
        models.append(step(w, start=models[-1] if models else start))
        return relative_errors(models[-1], moments.upto(len(w)))

    if isinstance(weights, str) and weights in ("sequential", "adaptive"):
        with warnings.catch_warnings():
            if not speaks:  # a threshold that is never met would warn at every iteration
                warnings.simplefilter("ignore", ConvergenceWarning)
            horizon = len(run_rounds(play, weights, horizon, settings.threshold)[-1]["weights"])
    else:
        models.append(step(step_weights(weights, horizon), start=start))
    return models[-1], Candidate(horizon, ridge, anchor if horizon > 1 else "observed")
