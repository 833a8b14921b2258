"""Choose the settings that the user left open, by their held-out errors, and fit with them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from linocs_ssm.data.trials import Array, Trials
from linocs_ssm.data.units import Units
from linocs_ssm.linear.fitting import LONGEST_AUTO, Candidate, Options, affordable, fit_candidate
from linocs_ssm.linear.objective import Dynamics, squared_errors
from linocs_ssm.linear.reading import Excerpt, Folds, Reader
from linocs_ssm.linear.solver import least_squares
from linocs_ssm.linear.stability import spectral_radius
from linocs_ssm.linear.statistics import lagged_sums
from linocs_ssm.linear.timescales import ROUNDING, natural_horizon
from linocs_ssm.linear.validation import CrossValidation
from linocs_ssm.linear.windows import Sample
from linocs_ssm.lookahead.search import MARGIN, search
from linocs_ssm.lookahead.weights import ladder, shortest_horizon

RIDGES = (0.0, 1e-4, 1e-3, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0)  # of a channel's variance
LAGS = (1, 2, 3, 4, 6, 8, 12, 16)
WIDEST = 400  # channels times lags, and inputs times input lags, up to which lags are tried
EXPLOSIVE = 3  # growth of a mode over the whole recording, from which it must prove itself


@dataclass(frozen=True)
class Selection:
    """The chosen settings and their fit. If rows were held out, also what was learned from them."""

    best: Candidate
    model: Dynamics
    history: list[dict[str, Array]]
    max_radius: float | None
    curves: dict[Candidate, Array] = field(default_factory=dict)  # each candidate's R² by step
    fits: dict[int, Dynamics] = field(default_factory=dict)  # the winner's, by the block that was held out


def choose_lags(
    options: Options, units: Units, trials: Trials, inputs: Trials, *, complete: bool = True, seed: int = 0
) -> Options:
    """The options with `lags` and `input_lags` settled. All candidates share the sums of the most lags.

    Horizons go up to 3, which is enough to keep measurement noise from passing for further lags.
    """
    if "auto" not in (options.lags, options.input_lags):
        return options
    reader = Reader(units, 1, 1, seed)
    sample, (D, M) = reader.excerpts(trials, inputs), (units.size, int(units.inputs.live.sum()))
    room = min(_typical_run(sample) // 3, sum(trials.lengths) // (2 * (D + M)))
    if not isinstance(options.horizon, str):
        room = min(room, max(trials.lengths) - options.horizon)
    grids = {
        name: [given]
        if given != "auto"
        else [n for n in LAGS if n == 1 or (n <= room and 0 < n * size <= WIDEST)]
        for name, given, size in (("lags", options.lags, D), ("input_lags", options.input_lags, M))
    }
    widest = replace(options, lags=grids["lags"][-1], input_lags=grids["input_lags"][-1])
    if len(grids["lags"]) == len(grids["input_lags"]) == 1:
        return widest
    quick = replace(widest, horizon=1 if options.horizon == 1 else "auto", weights="uniform", max_radius=None)
    horizon = replace(quick, horizon="auto").horizon_to_read(units, trials.lengths)
    reader = Reader(units, widest.lags, horizon, seed, input_lags=widest.input_lags)
    reader = reader if complete else reader.prepared(trials, inputs, folds=True)
    folds = reader.folds(trials, inputs)
    best = _search(quick, units, folds, Sample.of(sample, reader), grids)[0]
    return replace(options, lags=best.lags, input_lags=best.input_lags)


def read_folds(options: Options, reader: Reader, trials: Trials, inputs: Trials) -> Folds:
    """The sums that the options call for. Longer ones, if the error stays level for as far as they go."""
    if not options.chooses:
        return Folds([], [], reader.blocks(trials, inputs, 1)[0])
    folds = reader.folds(trials, inputs)
    total, room = folds.total, min(int(0.6 * (max(trials.lengths) - reader.lags)), LONGEST_AUTO)
    longest = affordable(total.n_channels, total.lags, total.n_inputs, room, total.input_lags)
    open_ended = options.horizon == "auto" and options.max_horizon is None and longest > total.horizon
    if open_ended and total.count[0] > 0 and natural_horizon(total) == total.horizon:
        return replace(reader, horizon=longest).folds(trials, inputs)
    return folds


def select(options: Options, units: Units, folds: Folds, sample: Sample) -> Selection:
    """Search the open settings, and fit the winner to all the rows."""
    best, validation = _search(options, units, folds, sample)
    if validation is None:
        return Selection(best, *fit_candidate(best, options, units, folds.total), options.max_radius)
    for ridge in (0.0, *(RIDGES if options.ridge == "auto" else [best.ridge])):
        validation.errors(best._replace(horizon=1, ridge=ridge))  # the baselines, even if ruled out
    fits, shares = validation.fits[best.canonical], validation.shares
    model, history = fit_candidate(best, options, units, folds.total, fits[0])  # the scored minimum

    # A mode that the data hardly excite can be unstable unseen within the horizon, and ruin a long run.
    if options.max_radius is None and spectral_radius(model.A) > EXPLOSIVE ** (1 / folds.total.count[0]):
        bounded = replace(options, max_radius=1.0, max_iter=min(options.max_iter, 60))
        stable, errors = validation.trial(best, bounded, fits)
        if errors.sum() <= (1 + MARGIN[1]) * shares[best.canonical].sum():
            options, fits, shares[best.canonical] = bounded, stable, errors
            refit, history = fit_candidate(best, options, units, folds.total, model)
            model = replace(refit, converged=model.converged)
    curves = {candidate: 1 - own.sum(0) for candidate, own in shares.items()}
    return Selection(
        best, model, history, options.max_radius, curves, dict(zip(validation.blocks, fits, strict=True))
    )


def _search(
    options: Options, units: Units, folds: Folds, sample: Sample, orders: dict[str, list[int]] | None = None
) -> tuple[Candidate, CrossValidation | None]:
    """Score candidates by their mean held-out R² over the same steps, and pick by the search's rule.

    Among those that tie, fewer lags are simpler, if `orders` has grids of them. Then one step is the
    simplest. Next comes the horizon nearest to `natural_horizon`, with the denoised anchor if that is above
    1, and then no ridge, since a ridge biases the edges.
    """
    total = folds.total
    if not total.count[0] > 0:
        raise ValueError(
            f"X has no {max(total.lags + 1, total.input_lags)} rows in a row with their data and inputs "
            "present, so no step can be learned. Use fewer lags, or fill the gaps."
        )
    scarce = bool(total.count[0] <= total.n_regressors)
    lags = orders or {"lags": [total.lags], "input_lags": [total.input_lags]}
    first = shortest_horizon(options.weights, total.horizon) if options.horizon == "auto" else options.horizon
    validation = CrossValidation(options, units, folds, sample) if folds.held_out else None
    if validation is None or len(validation.blocks) < 2 or not (options.chooses or orders):
        ridge = 0.1 * scarce if options.ridge == "auto" else options.ridge
        anchor = "observed" if options.anchor == "auto" else options.anchor
        return Candidate(int(first), float(ridge), anchor, *(grid[0] for grid in lags.values())), None

    natural = natural_horizon(total)
    top = min(3 if orders else max(validation.steps, natural, 2 * int(first)), total.horizon)
    grids: dict[str, Sequence[Any]] = {
        "ridge": RIDGES[scarce:] if options.ridge == "auto" else [float(options.ridge)],
        **lags,
        "horizon": _horizons(int(first), top) if options.horizon == "auto" else [first],
        "anchor": ["denoised", "observed"] if options.anchor == "auto" else [options.anchor],
    }

    def complexity(c: Candidate) -> tuple[Any, ...]:
        # At one step the anchors are the same. The search goes on from the more general one.
        expected = "denoised" if natural > 1 or c.horizon == 1 else "observed"
        size = c.lags * total.n_channels + c.input_lags * total.n_inputs
        error = validation.errors(c).sum()
        return size, c.horizon > 1, abs(np.log(c.horizon / natural)), c.ridge > 0, c.anchor != expected, error

    # From the most lags down, since an effect at a late lag need not show at the lags before it.
    start = Candidate(**{name: grid[-(name in lags)] for name, grid in grids.items()})
    best = search(validation.errors, grids, start, complexity=complexity, margin=options.margin).best
    return best.canonical if options.anchor == "auto" else best, validation


def gain_from_more_lags(sample: Sample, lags: int, input_lags: int) -> float:
    """The share of the one-step error that more lags would remove, by Akaike's final prediction error."""
    _, y, u = sample.excerpts[0]
    more = min(8, WIDEST // (2 * (y.shape[1] + u.shape[1])), _typical_run(sample.excerpts) // 4)
    collect = partial(lagged_sums, horizon=1, lags=lags + more, input_lags=input_lags + more)
    pairs = zip(sample.filled, sample.excerpts, strict=True)
    stats, errors = reduce(add, (collect(rows, inputs=part.inputs) for rows, part in pairs)), []
    for extra in (0, *(n for n in LAGS if n <= more)):
        fewer = stats.with_lags(lags + extra, input_lags + extra)
        if (share := fewer.n_regressors / max(stats.count[0], 1)) < 0.5:
            error = squared_errors(least_squares(fewer), fewer)[0] + ROUNDING * stats.energy.sum()
            errors.append(error * (1 + share) / (1 - share))
    return float(1 - min(errors) / errors[0]) if errors else 0.0


def _typical_run(excerpts: Sequence[Excerpt]) -> int:
    """The length of the unbroken stretch that the median row lies in."""
    broken = [np.isnan(y).all(1) | np.isnan(u).any(1) for _, y, u in excerpts]
    runs = np.diff(np.flatnonzero(np.concatenate([*(np.r_[True, own] for own in broken), [True]]))) - 1
    return int(np.median(np.repeat(runs, runs))) if runs.any() else 0


def _horizons(shortest: int, longest: int) -> list[int]:
    """1, 3, 6, 12, ... Two steps only just determine the noise, and three do so markedly better."""
    rungs = (3 * rung for rung in ladder(longest) if rung == 1 or 4.5 * rung <= longest)
    return sorted({shortest, *(max(min(rung, longest), shortest) for rung in (*rungs, longest))})
