"""The M-step: each state's operator from the windows that lie in it, then the noise from its residuals."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.linear.choice import Candidate, choose
from linocs_ssm.linear.fitting import affordable, knowledge
from linocs_ssm.linear.moments import Moments
from linocs_ssm.linear.objective import Dynamics, squared_errors, variation
from linocs_ssm.linear.solver import Knowledge, solve
from linocs_ssm.lookahead.running import one_thread
from linocs_ssm.lookahead.weights import run_rounds
from linocs_ssm.switching.holes import fill_holes
from linocs_ssm.switching.regimes import Regimes
from linocs_ssm.switching.settings import Settings
from linocs_ssm.switching.steps import Steps, Windows
from linocs_ssm.switching.units import Frame

LONGEST_AUTO = 32  # unless max_horizon says otherwise
OPENING_HORIZON = 16  # until a state has made its choice
DWELL_SHARE = 0.3  # the longest horizon tried leaves a state this share of its windows
AT_REST, SETTLED, MOVED = 0.002, 0.02, 0.25  # shares of a state's weight that have shifted
PATIENCE = 12  # updates that a choice waits for its state to settle
WARM_STEPS, COLD_STEPS = 3, 40  # of the optimiser: EM calls again, so one update need not finish


@dataclass
class Plan:
    """What one state is fitted with, and whether it is time to choose that again."""

    used: Candidate = Candidate(0, 0.0, "observed")  # noqa: RUF009 - a tuple; horizon 0 before any update
    chosen: Candidate | None = None
    chosen_for: Array | None = None  # the state's profile when it chose
    last: Array | None = None  # and at the last update
    waited: int = 0
    urgent: bool = False

    def is_due(self, profile: Array) -> bool:
        """A choice costs many updates, so it waits until the state has moved and then settled."""
        settled, self.last, self.waited = shift(profile, self.last) < SETTLED, profile, self.waited + 1
        ripe = (settled and self.waited > 3) or self.waited > PATIENCE
        return self.urgent or (ripe and shift(profile, self.chosen_for) > MOVED)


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
            self.rows, self.labels = fill_holes(steps.rows, steps.labels, lags), steps.labels
        return replace(steps, rows=self.rows)


def update_operators(
    regimes: Regimes,
    plans: Sequence[Plan],
    steps: Steps,
    settings: Settings,
    priors: tuple[Array, Array],
    memo: Memo,
    *,
    one_step: bool = False,
) -> Regimes:
    """New A, B, b and anchors, from the old ones as a start. `plans` and `memo` are updated in place.

    `priors` are J (K, q, q) and h (K, q, D) on the columns of [A, b, B]. A state with no rows stays as it is.
    """
    new, (K, D), lags = copy.deepcopy(regimes), regimes.b.shape, regimes.lags
    frame, allowed = Frame(steps.rows, steps.inputs, lags, settings), settings.allowed(K, D, lags)
    rows, inputs = frame.units.channels.forward(steps.rows), frame.units.inputs.forward(steps.inputs)
    with one_thread():
        for k, (plan, profile) in enumerate(zip(plans, steps.profiles(), strict=True)):
            due = settings.automatic and not one_step and plan.is_due(profile)
            if not due and shift(profile, memo.solved_for.get(k)) < AT_REST:
                continue
            windows = Windows.of(rows, inputs, steps, k, lags)
            if windows.stay.sum() < 1e-3 or (windows.stay.sum() < 1 and not one_step):
                continue
            known = knowledge(frame.units, lags, allowed[k], settings.fit_offset, settings.max_radius)
            known = replace(known, prior=frame.prior(priors[0][k], priors[1][k]))
            if due:
                plan.chosen = _choose(windows, settings, known)
                plan.chosen_for, plan.waited, plan.urgent = profile, 0, False
            wanted = plan.chosen or _opening(windows, settings)
            wanted = wanted._replace(horizon=1 if one_step else _within_dwell(windows, wanted, settings))
            warm = wanted.horizon <= 2 * plan.used.horizon and not due
            moments = windows.sums(wanted.horizon)
            if moments.count[0] > 0:
                model, plan.used = _fit(
                    moments, wanted, settings, known, frame.start(regimes, k) if warm else None
                )
                frame.store(model, moments, new, k)
                if model.converged and not one_step:
                    memo.solved_for[k] = profile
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
    """The share of a state's weight that has moved."""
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


def _choose(windows: Windows, settings: Settings, known: Knowledge) -> Candidate | None:
    """None if the state has too few rows to hold any out."""
    horizon = settings.horizon if settings.horizon == "auto" else windows.reach(settings.horizon, 0)
    scored = windows.reach(_longest(windows, settings, LONGEST_AUTO), DWELL_SHARE)
    folds = windows.folds(scored if horizon == "auto" else max(horizon, scored))
    folds = [fold for fold in folds if fold.count[0] > 0.5]
    if len(folds) < 2:
        return None
    options = {name: getattr(settings, name) for name in ("ridge", "anchor", "weights")}
    return choose(folds, horizon=horizon, steps=settings.max_horizon, known=known, **options).best


def _fit(
    moments: Moments, wanted: Candidate, settings: Settings, known: Knowledge, start: Dynamics | None
) -> tuple[Dynamics, Candidate]:
    models: list[Dynamics] = []

    def play(w: Array) -> Array:
        model = solve(
            moments,
            w,
            ridge=wanted.ridge,
            anchor=wanted.anchor,
            known=known,
            start=models[-1] if models else start,
            max_iter=COLD_STEPS if start is None else WARM_STEPS,
            tol=1e-5,
        )
        models.append(model)
        typical = moments.count[: len(w)] * variation(moments)[0] / moments.count[0]
        return squared_errors(model, moments.upto(len(w))) / np.maximum(typical, 1e-300)

    weights = "uniform" if wanted.horizon == 1 else settings.weights
    reached = len(run_rounds(play, weights, wanted.horizon, settings.threshold)[-1]["weights"])
    return models[-1], Candidate(reached, wanted.ridge, wanted.anchor if reached > 1 else "observed")
