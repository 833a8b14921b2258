"""What the user fixed, and the search over what they left open."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.lookahead.running import progress
from linocs_ssm.lookahead.weights import Weights, ladder, step_weights
from linocs_ssm.varying.judge import AHEAD, Candidate, Judge, Settings, is_behind
from linocs_ssm.varying.rollout import reach
from linocs_ssm.varying.solver import Fit, Terms
from linocs_ssm.varying.steps import Steps
from linocs_ssm.varying.tracking import Tracker, tuned

LONGEST_AUTO = 32
RIDGES = (0.0, 0.003, 0.03, 0.1, 0.3, 1.0, 10.0)
CONSTANT = 0.0  # the span of a fit with a single knot, where smoothness has nothing to act on
SHORT_SPAN = 2.0
GAIN = 1e-4  # of the error: less is no reason to walk on
BRIDGE = 1.3  # an error ratio beyond what a random walk gives up to interpolation alone, which is 1.14


@dataclass(frozen=True)
class Plan:
    """The options that both families share, in standard units. None is a setting left to the search."""

    horizon: int | None = None
    max_horizon: int | None = None
    smoothness: float | None = None
    ridge: float | None = None
    denoise: bool | None = None
    weights: Weights = "uniform"
    threshold: float = 0.5
    allowed: Array | None = None
    max_iter: int = 1000
    n_jobs: int | None = None

    @property
    def chooses(self) -> bool:
        """The ridge alone is no reason to withhold rows: fixed settings give the paper's objective."""
        return self.horizon is None or self.smoothness is None or (self.denoise is None and self.horizon > 1)

    def longest(self, steps: Steps) -> int:
        room = min(int(steps.counts.max()), max(len(steps) // 4, 1))
        return self.horizon or min(self.max_horizon or LONGEST_AUTO, room)

    def opening(self, steps: Steps, span: float) -> Settings:
        """Where a search starts, and the settings of data too few to withhold any from."""
        scarce = steps.opens.sum() < 2 * steps.shape[1]
        ridge = 0.1 * scarce if self.ridge is None else self.ridge
        return Settings(self.horizon or 1, span, float(ridge), self.denoise is not False)

    def terms(self, settings: Settings) -> Terms:
        """The objective at one rung of the ladder. On the way up, smoothness keeps pace with the weights."""
        if self.smoothness is not None:
            top = reach(self._weights(self.horizon or settings.horizon))
            settings = settings._replace(span=np.sqrt(self.smoothness / top))
        return settings.terms(self._weights(settings.horizon))

    def _weights(self, horizon: int) -> Array:
        """A short rung's steps may all have been given no weight, and then count alike."""
        if isinstance(self.weights, str):
            return step_weights(self.weights, horizon)
        weights = step_weights(self.weights, self.horizon or self.max_horizon or LONGEST_AUTO)[:horizon]
        return weights if weights.any() else np.ones(horizon)


def spans(steps: Steps) -> list[float]:
    """The spans of a fit that changes over time."""
    return (2.0 ** np.arange(-6, np.log2(steps.counts.max()) + 0.1)).tolist()


def walk(judge: Judge, best: Candidate, name: str, grid: Sequence[Any]) -> Candidate:
    """Step one setting along its grid, down and then up, until it is clearly worse or twice no better."""
    origin, place = best, grid.index(getattr(best.settings, name))
    for side in (grid[:place][::-1], grid[place + 1 :]):
        current, misses = origin, 0
        for value in side:
            current = judge(current.settings._replace(**{name: value}), current.fits)
            misses = 0 if current.error < (1 - GAIN) * best.error else misses + 1
            best = min(best, current, key=_error)
            if misses == 2 or current.behind(best):
                break
        if origin.behind(best):
            break
    return best


def adjust(judge: Judge, plan: Plan, best: Candidate, first: bool = False) -> Candidate:
    """The best span and ridge near a candidate's. A ridge of zero, once chosen, stays."""
    if plan.smoothness is None and best.settings.span in (grid := spans(judge.steps)):
        best = walk(judge, best, "span", grid)
    if plan.ridge is None and (first or best.settings.ridge):
        best = walk(judge, best, "ridge", RIDGES)
    return best


def climb(
    judge: Judge, plan: Plan, settings: Settings, fits: Sequence[Fit], probe: bool = False
) -> Candidate:
    """Go up the horizon ladder with the best span and ridge of each rung, until two rungs gain nothing.

    A nonlinear system can have a second best span, within its cycle, beyond spans that are worse than both.
    With `probe`, the first rung looks there too.
    """
    best, misses = None, 0
    for horizon in progress(ladder(plan.longest(judge.steps)), "horizons"):
        current = adjust(judge, plan, judge(settings._replace(horizon=horizon), fits), first=horizon == 1)
        if probe and horizon == 1 and current.settings.span > SHORT_SPAN:
            short = judge(current.settings._replace(span=SHORT_SPAN), current.fits)
            current = adjust(judge, plan, short) if current.behind(short) else current
        settings, fits, misses = current.settings, current.fits, misses + 1
        if best is None or plan.horizon or current.error < best.error:
            best, misses = current, 0
        elif misses == 2:
            break
    assert best is not None
    if plan.denoise is None and best.settings.horizon > 1:  # the denoised anchor includes the other
        observed = judge(best.settings._replace(denoise=False), best.fits)
        best = observed if best.behind(observed) else best
    return best


def change_is_real(
    judge: Judge, changing: Candidate, constant: Candidate, tracker: Callable[[Fit, Fit], Tracker]
) -> bool:
    """Whether the withheld rows call for operators that change. `tracker` takes a fold's two fits.

    Offsets that follow a slow signal predict a withheld block from the rows on both sides of it, though the
    dynamics never change. So a modest gain counts only if following the change from the past helps too.
    """
    if not constant.behind(changing, 2):
        return False
    if constant.error > BRIDGE * changing.error:
        return True
    steps = judge.steps
    held: list[Array] = []
    followed: list[Array] = []
    for withheld, fit, fixed in zip(judge.folds, changing.fits, constant.fits, strict=True):
        rivals = Tracker.of(fixed.mixture.operators[0], None), tracker(fit, fixed)
        for errors, rival, drifts in zip((held, followed), rivals, (False, True), strict=True):
            windows = tuned(rival, steps, drifts).errors(steps, withheld, withheld, AHEAD)
            errors.append(judge.by_block(windows, withheld))
    return is_behind(np.concatenate(held), np.concatenate(followed), 1)


def _error(candidate: Candidate) -> float:
    return candidate.error
