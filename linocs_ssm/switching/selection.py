"""Fit the states with given settings, and choose the settings that are open on held-out blocks.

One state has few visits, so its own scores are noisy. So the states that have the same kind of noise agree on
one setting.
"""

from collections.abc import Iterable, Mapping
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.linear.fitting import FOLDS, affordable
from linocs_ssm.linear.objective import Dynamics, relative_errors, squared_errors
from linocs_ssm.linear.solver import Constraints, least_squares, solve
from linocs_ssm.linear.statistics import SufficientStats
from linocs_ssm.linear.timescales import natural_horizon
from linocs_ssm.lookahead.search import MARGIN, search
from linocs_ssm.lookahead.weights import run_rounds
from linocs_ssm.switching.noise import smoothness
from linocs_ssm.switching.settings import Settings
from linocs_ssm.switching.windows import Windows

HORIZONS = (1, 3, 8, 16, 32, 64, 128)
RIDGES = (0.0, 0.003, 0.03, 0.1, 0.3, 1.0, 10.0, 100.0)  # in units of a channel's variance
POOLINGS = (0.0, 0.5)
LONGEST_AUTO = 32  # unless max_horizon says otherwise
OPENING_HORIZON = 16
SHORTEST_NOISY = 3  # steps that tell the two noises apart
SCARCE = 0.3
SCORED_STEPS = 10  # unless max_horizon or the natural horizon says otherwise
EVIDENCE = 3.0  # z score of `smoothness`, either way, that is not put down to chance
HOPELESS = 1.25  # error on the first block, over a neighbour's, at which a candidate is given up
SUSTAINED = 16  # a natural horizon from which a state's noise counts as all in the measurement
DWELL_SHARE = 0.3  # the longest horizon tried leaves a state this share of its windows
# The solver's prior against large noise shares, over the horizon squared. Short windows need it, or A grows
# to fit chance. At a long horizon it would make a slow direction decay at once, since within a state that
# often varies less than the noise.
NOISE_PRIOR = 16.0


class Candidate(NamedTuple):
    horizon: int
    ridge: float
    anchor: str
    pooling: float

    def upto(self, horizon: int) -> "Candidate":
        """With no more than this horizon. One step cannot tell the anchors apart."""
        horizon = min(self.horizon, horizon)
        return self._replace(horizon=horizon, anchor=self.anchor if horizon > 1 else "observed")


LEAST_SQUARES = Candidate(1, 0.0, "observed", 0.0)


def opening(windows: Windows, settings: Settings, noisy: bool) -> Candidate:
    """For states that are still forming: a denoised horizon keeps noise from passing for a state.

    It is the natural one. A longer one would add process noise, and a state that fits badly loses its rows.
    """
    horizon = min(_longest(windows, settings), OPENING_HORIZON) if noisy else 1
    if horizon > SHORTEST_NOISY and settings.horizon == "auto":
        horizon = max(natural_horizon(windows.sums(horizon)), SHORTEST_NOISY)
    return Candidate(
        horizon if settings.horizon == "auto" else settings.horizon,
        0.0 if settings.ridge == "auto" else settings.ridge,
        ("observed", "denoised")[noisy] if settings.anchor == "auto" else settings.anchor,
        0.0 if settings.pooling == "auto" or settings.automatic else settings.pooling,
    )


def shows_noise(states: Iterable[Windows]) -> bool:
    """Whether least squares leaves the mark of measurement noise. Without it, one step is not biased."""
    return _is_noisy([smoothness(least_squares(own.sums(1)), own) for own in states])


def _is_noisy(scores: list[float]) -> bool:
    return bool(sum(scores) < -EVIDENCE * np.sqrt(len(scores)))


def within_rows(candidate: Candidate, windows: Windows, settings: Settings) -> Candidate:
    """With no horizon that outlasts the visits, and some ridge if the rows are too few to fit without."""
    if settings.ridge == "auto" and (scarcity := _scarcity(windows)) > SCARCE:
        candidate = candidate._replace(ridge=max(candidate.ridge, scarcity))
    return candidate.upto(windows.longest(candidate.horizon, DWELL_SHARE / 3 * (settings.horizon == "auto")))


def _scarcity(windows: Windows) -> float:
    """Coefficients in a row of A, for each row of data."""
    return round(float(windows.rows.shape[1] * windows.lags / windows.stay.sum()), 2)


def pooled(own: SufficientStats, everyone: SufficientStats, pooling: float) -> SufficientStats:
    """A state's sums, with the share `pooling` of their weight given over to the windows of all states."""
    if not pooling:
        return own
    return own * (1 - pooling) + everyone.upto(own.horizon) * (pooling * own.count[0] / everyone.count[0])


def fit_state(
    sums: SufficientStats,
    candidate: Candidate,
    settings: Settings,
    constraints: Constraints,
    start: Dynamics | None,
    max_iter: int,
    tol: float,
) -> tuple[Dynamics, Candidate]:
    """The model, and the settings that it reached: sequential weights may stop at a shorter horizon."""
    descend = partial(solve, sums, ridge=candidate.ridge, anchor=candidate.anchor, constraints=constraints)
    descend = partial(descend, noise_prior=NOISE_PRIOR / candidate.horizon**2, max_iter=max_iter, tol=tol)
    models = [start]
    weights = settings.weights_upto(candidate.horizon)
    if not isinstance(weights, str):
        return descend(weights, start=start), candidate

    def play(w: Array) -> Array:
        models.append(model := descend(w, start=models[-1]))
        return relative_errors(model, sums.upto(len(w)))

    rounds = run_rounds(play, weights, candidate.horizon, settings.threshold, quiet=True)  # `horizon_` tells
    assert models[-1] is not None
    return models[-1], candidate.upto(len(rounds[-1]["weights"]))


def choose(
    states: Mapping[int, Windows], constraints: Mapping[int, Constraints], settings: Settings
) -> dict[int, Candidate]:
    """A candidate for each state whose rows are enough to hold some out."""
    folds = _CrossValidation(states, constraints, settings)
    chosen: dict[int, Candidate] = {}
    for sustained in (False, True):
        if group := [
            k
            for k, natural in folds.natural.items()
            if (natural >= SUSTAINED and folds.smoothness[k] < EVIDENCE) == sustained
        ]:
            chosen |= dict.fromkeys(group, _search(folds, group, sustained))
    return chosen


def _search(folds: "_CrossValidation", group: list[int], sustained: bool) -> Candidate:
    """By the shared rule. Among ties, the horizon that the residuals call for: one step if they are white,
    the natural one under measurement noise, and the longest if they are smooth, as the model is then too
    simple. Then the least error, with a small toll on each setting that is not the expected one.

    The states were found with the held-out rows in view, which flatters fits that lean on a state's own rows.
    So states whose rows are few enough to want a ridge also pool, unless that is clearly worse.
    """
    settings, counts = folds.settings, [folds.totals[k].count[0] for k in group]
    natural = 2 ** round(np.average(np.log2([folds.natural[k] for k in group]), weights=counts))
    top = min(settings.max_horizon or max(natural, SCORED_STEPS), max(folds.longest[k] for k in group))
    horizons = [h for h in HORIZONS if 1.5 * h <= top and settings.has_weight(h)] + [top]
    # In smooth data the denoised anchor would take quick dynamics for measurement noise.
    noisy = _is_noisy([folds.smoothness[k] for k in group])
    smooth = _is_noisy([-folds.smoothness[k] for k in group])
    natural = max(natural, SHORTEST_NOISY) if noisy else 1
    wanted = top if smooth else min(natural, top)
    expected = next(h for h in horizons if h >= wanted)
    grids: dict[str, Any] = {
        "horizon": horizons,
        "ridge": RIDGES,
        "pooling": POOLINGS if len(folds.states) > 1 and settings.ridge == "auto" else (0.0,),
        "anchor": ("observed", "denoised") if noisy else ("observed",),
    }
    ridge = _scarcity(folds.states[group[np.argmax(counts)]]) if settings.ridge == "auto" else settings.ridge
    if sustained and noisy:  # each step averages more noise out, so the longest need only beat the shortest
        grids |= {"horizon": sorted({horizons[0], top}), "anchor": ["denoised"]}
        grids |= {} if ridge else {"ridge": [0.0], "pooling": [0.0]}
    near = {"horizon": wanted, "ridge": ridge, "pooling": ridge > 0.02}
    usual = {name: grids[name][abs(np.subtract(grids[name], at)).argmin()] for name, at in near.items()}
    usual["anchor"] = grids["anchor"][-1]
    grids = {name: grid for name, grid in grids.items() if getattr(settings, name) == "auto"}
    start = Candidate(
        *(usual[name] if name in grids else getattr(settings, name) for name in Candidate._fields)
    )
    errors = {}

    def evaluate(candidate: Candidate, neighbour: Candidate | None) -> Array:
        """By state and block. Each state counts by its rows, however noisy it is."""
        own, first = (
            np.array([folds.errors(k, c, neighbour, top) for k in group]) for c in (candidate, start)
        )
        errors[candidate] = (own * (counts / first.sum(1))[:, None]).ravel()
        return errors[candidate]

    def complexity(c: Candidate) -> tuple[float, ...]:
        unusual = (
            (c.ridge > 0)
            + (c.pooling > 0)
            + (c.horizon > natural)
            + ((c.anchor == "denoised") != (natural > 1))
        )
        return (
            c.ridge > 0 and not c.pooling,
            c.horizon < expected,
            c.horizon > expected,
            errors[c].sum() * (1 + MARGIN[0]) ** unusual,
        )

    return search(evaluate, grids, start, complexity=complexity, patience=1).best


class _CrossValidation:
    """Each state's blocks, and the fits that leave one block out."""

    def __init__(
        self, states: Mapping[int, Windows], constraints: Mapping[int, Constraints], settings: Settings
    ) -> None:
        self.states, self.constraints, self.settings = states, constraints, settings
        self.longest = {k: own.longest(_longest(own, settings), DWELL_SHARE) for k, own in states.items()}
        if settings.horizon != "auto":
            self.longest = {
                k: max(self.longest[k], own.longest(settings.horizon, 0)) for k, own in states.items()
            }
        self.blocks, horizon = {k: own.folds() for k, own in states.items()}, max(self.longest.values())
        self.held = {k: [block.sums(horizon) for block in blocks] for k, blocks in self.blocks.items()}
        self.totals = {k: reduce(add, sums) for k, sums in self.held.items()}
        self.training = {k: [self.totals[k] - sums for sums in self.held[k]] for k in states}
        self.everyone = [reduce(add, fold) for fold in zip(*self.training.values(), strict=True)]
        scored = [k for k in states if min(sums.count[0] for sums in self.held[k]) > 0.5]
        self.natural = {k: natural_horizon(self.totals[k].upto(self.longest[k])) for k in scored}
        self.smoothness = {k: smoothness(least_squares(self.totals[k]), states[k]) for k in scored}
        self.fits: dict[tuple[int, Candidate], tuple[list[Dynamics], Array]] = {}

    def errors(self, k: int, candidate: Candidate, neighbour: Candidate | None, steps: int) -> Array:
        """State k's squared errors in each block, over so many steps."""
        candidate, steps = candidate.upto(self.longest[k]), min(steps, self.longest[k])
        if (k, candidate) not in self.fits:
            near = neighbour and neighbour.upto(self.longest[k])
            fits, rival = self.fits[k, near] if near else ([], None)
            starts = fits if near and near.horizon > 1 and len(fits) == FOLDS else [None] * FOLDS
            models, errors = [], []
            for fold, start in enumerate(starts):
                own = self.training[k][fold].upto(candidate.horizon)
                sums = pooled(own, self.everyone[fold], candidate.pooling)
                model = fit_state(sums, candidate, self.settings, self.constraints[k], start, 20, 2e-4)[0]
                block, held = self.blocks[k][fold], self.held[k][fold].upto(steps)
                error = (
                    block.recorded_error(model, steps) if block.gaps else squared_errors(model, held).sum()
                )
                models.append(model)
                errors.append(error + 1e-10 * held.energy.sum())  # or exact fits would be ranked by rounding
                if rival is not None and not fold and errors[0] > HOPELESS * rival[0]:
                    errors = list(rival * errors[0] / rival[0])
                    break
            self.fits[k, candidate] = models, np.clip(np.nan_to_num(errors, nan=1e100), 1e-100, 1e100)
        return self.fits[k, candidate][1]


def _longest(windows: Windows, settings: Settings) -> int:
    D, M = windows.rows.shape[1], windows.inputs.shape[1]
    return settings.max_horizon or affordable(D, windows.lags, M, LONGEST_AUTO)
