"""The M-step: each state's operator from the windows that lie in it, then the noise from its residuals.

For state k, the window t -> t + h has the weight p(z[t + 1] = k) ... p(z[t + h] = k).
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.linear.choice import Candidate, choose
from linocs_ssm.linear.moments import Moments, lagged_sums
from linocs_ssm.linear.objective import Dynamics, squared_errors, variation
from linocs_ssm.linear.solver import Knowledge, solve
from linocs_ssm.lookahead.running import one_thread
from linocs_ssm.lookahead.weights import run_rounds
from linocs_ssm.switching.regimes import Regimes
from linocs_ssm.switching.settings import Settings
from linocs_ssm.switching.units import Units

FOLDS = 4
MAX_HORIZON = 32  # unless max_horizon says otherwise
OPENING_HORIZON = 16  # until a state has made its choice
DWELL_SHARE = 0.3  # a horizon must leave a state this share of its windows
NEGLIGIBLE = 1e-4  # rows with a smaller probability are skipped, so that K states cost about as much as one
SETTLED, MOVED, PATIENCE = 0.02, 0.25, 12
STEPS = 2


@dataclass
class Plan:
    """What one state is fitted with, and whether it is time to choose that again."""

    horizon: int = 0  # 0 before the first update
    ridge: float = 0.0
    anchor: str = "observed"
    chosen: Candidate | None = None
    chosen_for: Array | None = None  # where the state lay when it chose
    last: Array | None = None  # where it lay at the last update
    waited: int = 0
    urgent: bool = False

    def is_due(self, profile: Array) -> bool:
        """A choice costs many updates, so it waits until the state has moved and then come to rest."""
        settled, self.last, self.waited = _shift(profile, self.last) < SETTLED, profile, self.waited + 1
        ripe = (settled and self.waited > 3) or self.waited > PATIENCE
        return self.urgent or (ripe and _shift(profile, self.chosen_for) > MOVED)


@dataclass
class Steps:
    """All trials end to end. A trial's first `lags` rows have probability 0, so no window crosses an edge."""

    rows: Array  # (T, D)
    inputs: Array  # (T, M)
    probabilities: Array  # (T, K)
    precisions: Array | None = None  # (T, K): under heavy-tailed noise, low where a step is an outlier

    @classmethod
    def of(
        cls, rows: Sequence[Array], inputs: Sequence[Array], probabilities: Sequence[Array], lags: int
    ) -> "Steps":
        later = [np.where(np.arange(len(p))[:, None] < lags, 0.0, p) for p in probabilities]
        return cls(np.vstack(rows, dtype=float), np.vstack(inputs, dtype=float), np.vstack(later))

    def weigh_outliers(self, regimes: Regimes, dof: Array) -> None:
        """The expected precision of each step under Student's t noise with `dof` (K,) degrees of freedom."""
        residuals = regimes.residuals(self.rows, self.inputs)
        distances = (residuals @ np.linalg.inv(regimes.Q) * residuals).sum(2).T
        precisions = np.nan_to_num((dof + self.rows.shape[1]) / (dof + distances), nan=1.0)
        self.precisions = np.pad(precisions, ((regimes.lags, 0), (0, 0)), constant_values=1)


def update_operators(
    regimes: Regimes,
    plans: Sequence[Plan],
    steps: Steps,
    settings: Settings,
    priors: tuple[Array, Array],
    *,
    one_step: bool = False,
) -> Regimes:
    """New A, B, b and anchors, from the old ones as a start. `plans` are brought up to date in place.

    `priors` are J (K, q, q) and h (K, q, D) on the columns of [A, b, B]. A state with no rows is left as it is.
    """
    new, (K, D), lags = copy.deepcopy(regimes), regimes.b.shape, regimes.lags
    units = Units(steps.rows, steps.inputs, lags, settings)
    if not units.channels.live.any():
        raise ValueError("Every channel is constant or missing, so there are no dynamics to fit.")
    rows, inputs = units.channels.forward(steps.rows), units.inputs.forward(steps.inputs)
    free = np.ones((K, D, len(units.live)), bool)
    free[:, :, : D * lags], free[:, :, D * lags] = settings.allowed(K, D, lags), settings.fit_offset
    with one_thread():
        for k, plan in enumerate(plans):
            windows = _Windows.of(rows, inputs, steps, k, lags)
            if windows.stay.sum() < 1:
                continue
            prior = units.prior(priors[0][k], priors[1][k])
            known = Knowledge(free[k][units.channels.live][:, units.live], settings.max_radius, prior)
            start = units.start(regimes, k) if plan.horizon else None
            if not one_step and settings.automatic and plan.is_due(_profile(steps.probabilities[:, k])):
                _choose(windows, plan, settings, known)
                start = None
            model, moments = _fit_state(windows, plan, settings, known, start, one_step)
            if moments.count[0] > 0:
                units.store(model, moments, new, k)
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


@dataclass
class _Windows:
    """The rows of one state in standard units, with the `lags` rows before each of its visits."""

    rows: Array
    inputs: Array
    stay: Array
    target: Array | None
    lags: int

    @classmethod
    def of(cls, rows: Array, inputs: Array, steps: Steps, k: int, lags: int) -> "_Windows":
        stay, target = steps.probabilities[:, k], None
        stay = np.where(stay > NEGLIGIBLE, stay, 0)
        kept = np.flatnonzero(np.convolve(stay, np.ones(lags + 1))[lags:] > 0)
        if steps.precisions is not None:
            # An outlier spoils every window that spans it, not only the one that ends on it.
            precisions = steps.precisions[:, k]
            stay, target = stay * np.minimum(2 * precisions, 1), np.maximum(precisions, 0.5)[kept]
        return cls(rows[kept], inputs[kept], stay[kept], target, lags)

    def sums(self, horizon: int, part: slice = slice(None)) -> Moments:
        target = None if self.target is None else self.target[part]
        return lagged_sums(
            self.rows[part],
            horizon,
            lags=self.lags,
            inputs=self.inputs[part],
            stay=self.stay[part],
            target=target,
        )

    def folds(self, horizon: int) -> list[Moments]:
        """Contiguous blocks of equal weight."""
        running = np.cumsum(self.stay)
        edges = [0, *np.searchsorted(running, running[-1] * np.arange(1, FOLDS) / FOLDS), len(running)]
        return [self.sums(horizon, slice(*edges[i : i + 2])) for i in range(FOLDS)]

    def reach(self, horizon: int, share: float) -> int:
        """The longest horizon up to this one that keeps `share` of the windows, and enough to fit."""
        product, enough = self.stay, max(share * self.stay.sum(), 2 * self.rows.shape[1])
        for step in range(1, horizon):
            product = product[:-1] * self.stay[step:]
            if product.sum() < enough:
                return step
        return horizon


def _choose(windows: _Windows, plan: Plan, settings: Settings, known: Knowledge) -> None:
    horizon = settings.horizon
    if horizon == "auto":
        longest = windows.reach(settings.max_horizon or MAX_HORIZON, DWELL_SHARE)
    else:
        horizon = windows.reach(horizon, 0)
        longest = max(horizon, windows.reach(min(settings.max_horizon or 8, 8), DWELL_SHARE))
    plan.chosen = choose(
        windows.folds(longest),
        horizon=horizon,
        ridge=settings.ridge,
        anchor=settings.anchor,
        weights=settings.weights,
        known=known,
    ).best
    plan.chosen_for, plan.waited, plan.urgent = plan.last, 0, False


def _fit_state(
    windows: _Windows,
    plan: Plan,
    settings: Settings,
    known: Knowledge,
    start: Dynamics | None,
    one_step: bool,
) -> tuple[Dynamics, Moments]:
    wanted = plan.chosen or _opening(settings)
    automatic = settings.horizon == "auto"
    horizon = (
        1 if one_step else windows.reach(wanted.horizon if automatic else settings.horizon, 0.1 * automatic)
    )
    moments = windows.sums(horizon)
    models = [start]

    def play(weights: Array) -> Array:
        options = {"ridge": wanted.ridge, "anchor": wanted.anchor, "known": known, "tol": 1e-6}
        models.append(solve(moments, weights, start=models[-1], max_iter=STEPS if start else 30, **options))
        reached = moments.upto(len(weights))
        return squared_errors(models[-1], reached) / np.maximum(variation(reached), 1e-300)

    history = run_rounds(play, "uniform" if horizon == 1 else settings.weights, horizon, settings.threshold)
    plan.horizon, plan.ridge = len(history[-1]["weights"]), wanted.ridge
    plan.anchor = wanted.anchor if plan.horizon > 1 else "observed"
    return models[-1], moments


def _opening(settings: Settings) -> Candidate:
    """While the states are forming, a long denoised horizon keeps noise from passing for a state."""
    horizon = min(OPENING_HORIZON, settings.max_horizon or OPENING_HORIZON)
    return Candidate(
        horizon if settings.horizon == "auto" else settings.horizon,
        0.0 if settings.ridge == "auto" else settings.ridge,
        "denoised" if settings.anchor == "auto" else settings.anchor,
    )


def _profile(probabilities: Array) -> Array:
    """A state's weight in each of 128 stretches of the data."""
    return np.diff(np.cumsum(probabilities)[np.linspace(0, len(probabilities) - 1, 129).astype(int)])


def _shift(profile: Array, earlier: Array | None) -> float:
    return np.inf if earlier is None else float(abs(profile - earlier).sum() / (profile.sum() + 1e-300))
