"""Choose every state's horizon, ridge and anchor on held-out blocks.

One state has few visits, so its own scores are noisy, and on real recordings choosing by them alone predicts
worse than one fixed setting. So states with the same kind of noise agree on a setting, and one departs from
it only on clear evidence. The search is also far shorter than the linear model's, as it runs inside EM.
"""

from collections.abc import Sequence
from functools import partial, reduce

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.linear.choice import Candidate, is_steady, predictable_steps
from linocs_ssm.linear.moments import Moments
from linocs_ssm.linear.objective import Dynamics, squared_errors, variation
from linocs_ssm.linear.solver import Constraints, solve
from linocs_ssm.lookahead.weights import step_weights
from linocs_ssm.switching.settings import Settings

RIDGES = (0.0, 0.003, 0.03, 0.1, 0.3, 1.0, 10.0, 100.0)  # in units of a channel's variance
TOLL = 0.003  # share of the error that a ridge, or a longer horizon, must remove
OVERFIT = 0.03  # share of the error that a ridge removes when the states have too few rows
CLEAR = 3.0  # standard errors, over the folds, by which a state must gain to go its own way
STEPS = 8  # of the optimiser, from the nearest candidate's fit

# The solver's prior against large noise shares, but far weaker than for one linear system. Within a state a
# slow direction often varies less than the noise, and the full prior would have it decay at once.
solve_state = partial(solve, noise_prior=0.05)


class Folds:
    """One state's blocks, which fit and score candidates on demand."""

    def __init__(self, blocks: Sequence[Moments], settings: Settings, constraints: Constraints) -> None:
        total = reduce(Moments.__add__, blocks)
        self.longest, self.count = total.horizon, float(total.count[0])
        self.steps = min(settings.max_horizon or predictable_steps(total), self.longest)
        self.pairs = [(total - block, block.upto(self.steps)) for block in blocks]
        self.spread, self.weights, self.constraints = (
            variation(total)[: self.steps],
            settings.weights,
            constraints,
        )
        self.fits: dict[Candidate, tuple[list[Dynamics], Array]] = {}

    def own(self, candidate: Candidate) -> Candidate:
        horizon = min(candidate.horizon, self.longest)
        return Candidate(horizon, candidate.ridge, candidate.anchor if horizon > 1 else "observed")

    def errors(self, candidate: Candidate) -> Array:
        """(folds, steps) squared errors on the held-out blocks."""
        candidate = self.own(candidate)
        if candidate not in self.fits:
            horizon, ridge, anchor = candidate
            near = [c for c in self.fits if 1 < c.horizon <= horizon]
            nearest = max(near, key=lambda c: (c.horizon, -abs(c.ridge - ridge)), default=None)
            starts = self.fits[nearest][0] if nearest else [None] * len(self.pairs)
            w = step_weights("uniform" if horizon == 1 else self.weights, horizon)
            models = [
                solve_state(
                    rest,
                    w,
                    ridge=ridge,
                    anchor=anchor,
                    constraints=self.constraints,
                    start=start,
                    max_iter=STEPS,
                    tol=1e-3,
                )
                for (rest, _), start in zip(self.pairs, starts, strict=True)
            ]
            errors = [
                squared_errors(model, block) for model, (_, block) in zip(models, self.pairs, strict=True)
            ]
            self.fits[candidate] = models, np.minimum(errors, 1e100)
        return self.fits[candidate][1]

    def loss(self, candidate: Candidate) -> float:
        """The log of the held-out error, with tolls on what costs variance or adds bias."""
        horizon, ridge, _ = self.own(candidate)
        error = self.errors(candidate).sum() + 1e-12 * abs(self.spread.sum()) + 1e-300
        lean = -3 if self.is_steady(candidate) else 1
        return float(np.log(error) + TOLL * ((ridge > 0) + lean * np.log(horizon)))

    def is_steady(self, candidate: Candidate) -> bool:
        """If the error does not grow with the step, all the noise is in the measurement.

        A longer horizon then averages more of it out of the operator, though predictions hardly show that.
        """
        return is_steady(self.errors(candidate).sum(0) / np.maximum(self.spread, 1e-300))

    def prefers(self, candidate: Candidate, common: Candidate) -> bool:
        gains = (self.errors(common) - self.errors(candidate)).sum(1)
        return bool(gains.mean() > CLEAR * gains.std(ddof=1) / np.sqrt(len(gains)))


def choose_together(states: Sequence[Folds], settings: Settings) -> list[Candidate]:
    """One option at a time: the ridge for one step, the horizon, the ridge again, then the anchor."""
    ridges = RIDGES if settings.ridge == "auto" else (float(settings.ridge),)
    anchors = ("denoised", "observed") if settings.anchor == "auto" else (settings.anchor,)
    longest = max(state.longest for state in states)
    horizons = [settings.horizon]
    if settings.horizon == "auto":
        horizons = [h for h in (1, 3, 8, 24, 72) if h == 1 or 2 * h <= longest] + [longest] * (longest > 1)
    tried: set[Candidate] = set()

    def climb(path: list[Candidate], patience: int = 1) -> Candidate:
        """The best of the path, which is left once `patience` in a row gain nothing for any state."""
        losses: list[Array] = []
        for candidate in path:
            tried.add(candidate)
            losses.append(np.array([state.loss(candidate) for state in states]))
            if len(losses) - 1 - np.argmin(losses, axis=0).max() == patience:
                break
        return path[int(np.argmin(np.array(losses) @ [state.count for state in states]))]

    ridge = climb([Candidate(1, value, "observed") for value in ridges], 2).ridge
    best = climb([Candidate(horizon, ridge, anchors[0]) for horizon in horizons], 2)
    at = ridges.index(ridge)
    best = climb(
        [climb([best._replace(ridge=r) for r in onward]) for onward in (ridges[at:], ridges[at::-1])]
    )
    best = climb([best._replace(anchor=name) for name in anchors])

    allowed = sorted(c for c in tried if c.horizon in horizons)
    losses = np.array([[state.loss(c) * state.count for c in allowed] for state in states])
    steady, choices = np.array([state.is_steady(best) for state in states]), []
    for state, own_losses, kind in zip(states, losses, steady, strict=True):
        own, common = allowed[own_losses.argmin()], allowed[losses[steady == kind].sum(0).argmin()]
        if not kind and common.ridge in ridges[1:-1]:
            common = _warier(states, common, ridges[ridges.index(common.ridge) + 1])
        choices.append(state.own(own if state.prefers(own, common) else common))
    return choices


def _warier(states: Sequence[Folds], best: Candidate, stronger: float) -> Candidate:
    """The next stronger ridge, if the states overfit and it costs next to nothing.

    The states were found with the held-out rows in view, so those suit them better than new rows will.
    """

    def loss(candidate: Candidate) -> float:
        return float(np.average([s.loss(candidate) for s in states], weights=[s.count for s in states]))

    overfit = loss(Candidate(1, 0.0, "observed")) - loss(Candidate(1, best.ridge, "observed")) > OVERFIT
    warier = best._replace(ridge=stronger)
    return warier if overfit and loss(warier) - loss(best) < OVERFIT / 3 else best
