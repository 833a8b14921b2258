"""Error bars on every edge, and the share of false ones to expect among those reported."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import stats
from sklearn.utils.validation import check_is_fitted

from linocs_ssm.data.memory import check_memory
from linocs_ssm.data.options import check_amount, check_count, check_support
from linocs_ssm.data.scaling import Scaling, measure
from linocs_ssm.data.trials import Array, Trials, as_inputs, as_trials
from linocs_ssm.linear.fitting import constraints_of
from linocs_ssm.linear.moments import Moments
from linocs_ssm.linear.reading import Reader
from linocs_ssm.linear.resampling import block_length, resample
from linocs_ssm.linear.solver import solve
from linocs_ssm.linear.units import Units
from linocs_ssm.lookahead.running import draw_seed, one_thread
from linocs_ssm.lookahead.weights import step_weights

FEWEST_BLOCKS, MOST_BLOCKS = 6, 100
BLOCK_BYTES = 4e8  # fewer, longer blocks are cut where more would take more memory than this
N_DRAWS = 10


@dataclass(frozen=True)
class EdgeStatistics:
    """What `bootstrap` returns. Each array is shaped as `model.A_`. Pass it to `to_networkx` with `fdr=`."""

    model: Any
    estimate: Array
    stderr: Array
    lower: Array
    upper: Array
    p_values: Array  # two-sided, against an entry of zero
    q_values: Array  # the lowest false discovery rate at which the entry is reported


def bootstrap(
    model: Any,
    X: Any,
    *,
    inputs: Any = None,
    n_resamples: int = 200,
    confidence: float = 0.95,
    random_state: Any = None,
    n_jobs: int | None = None,
) -> EdgeStatistics:
    """Block bootstrap of a fitted linear or switching model, on the data that it was fitted to.

    Horizon, ridge, anchor and a switching model's state probabilities are held as fitted. Intervals and p
    values are Student's, with the blocks as its sample. q values are Benjamini and Hochberg's, over each
    operator's entries between channels, and apart from those over a channel's effects on itself.
    """
    check_count("n_resamples", n_resamples, least=10)
    check_amount("confidence", confidence, positive=True)
    if confidence >= 1:
        raise ValueError(f"confidence={confidence} is not valid. It takes a number between 0 and 1.")
    if not hasattr(model, "get_params") or "lags" not in model.get_params():
        raise ValueError(
            f"bootstrap takes a LinearLinocs or a SwitchingLinocs, not a {type(model).__name__}."
        )
    check_is_fitted(model)
    trials = as_trials(X, names=model._names(), n_channels=model.n_features_in_, lazy=True)
    driven = as_inputs(inputs, trials.lengths, names=model._names("input"), n_inputs=model.n_inputs_)
    reader, A = _reader(model, trials, driven, draw_seed(random_state)), model.A_
    states: list[Any] = [None]
    if A.ndim == 3:
        probabilities = model.predict_proba(trials.arrays, inputs=driven.arrays if model.n_inputs_ else None)
        states = [[np.asarray(own)[:, k] for own in probabilities] for k in range(len(A))]

    tables = []
    for k, (estimate, stay) in enumerate(zip(A.reshape(-1, *A.shape[-2:]), states, strict=True)):
        with one_thread():
            variance, freedom = _variance(model, k, reader, trials, driven, stay, n_resamples, n_jobs)
        if np.isinf(variance).any():
            which = "X" if stay is None else f"State {k}"
            warnings.warn(f"{which} has too few rows to resample, so no edge is supported.", stacklevel=2)
        tables.append(
            _tests(estimate, np.broadcast_to(np.sqrt(variance), estimate.shape), freedom, confidence)
        )
    return EdgeStatistics(
        model, A.copy(), *(np.reshape(table, A.shape) for table in zip(*tables, strict=True))
    )


def _reader(model: Any, trials: Trials, driven: Trials, seed: int) -> Reader:
    spread, rank = measure(trials), getattr(model, "rank", None)
    channels = Scaling.of(spread, standardize=model.standardize, centre=model.fit_offset)
    units = Units(channels, Scaling.of(measure(driven, "inputs"), centre=model.fit_offset))
    if rank is not None and rank < units.size:
        units = units.reduced(trials, rank)
    reader = Reader(units, model.A_.shape[-1] // trials.n_channels, 1, seed, n_draws=1)
    return reader if spread.is_complete(channels.live) else reader.prepared(trials)


def _variance(
    model: Any,
    k: int,
    reader: Reader,
    trials: Trials,
    driven: Trials,
    stay: list[Array] | None,
    n_resamples: int,
    n_jobs: int | None,
) -> tuple[Array, float]:
    """Of the entries of operator k, and its degrees of freedom."""
    horizon, ridge, anchor = (np.ravel(getattr(model, name))[k] for name in ("horizon_", "ridge_", "anchor_"))
    horizon = max(int(horizon), 1)
    weights = model.history_[-1]["weights"] if stay is None else step_weights(model.weights, horizon)
    support = model.support[k] if np.ndim(model.support) == 3 else model.support
    support = check_support(support, trials.labels, reader.lags)
    constraints = constraints_of(reader.units, reader.lags, support, model.fit_offset, model.max_radius)
    fit = partial(solve, weights=weights, ridge=float(ridge), anchor=str(anchor), constraints=constraints)

    reader = replace(reader, horizon=horizon)
    total = reader.blocks(trials, driven, 1, stay)[0]
    if total.count[0] < 2:
        return np.array(np.inf), 1.0
    centre, size = fit(total), total.gram.nbytes + total.cross.nbytes
    length = block_length(*reader.sample(trials, driven), centre, horizon, stay)
    count = max(min(sum(trials.lengths) // length, MOST_BLOCKS, int(BLOCK_BYTES / size)), FEWEST_BLOCKS)
    check_memory(3 * count * size, "The bootstrap", "Fit with rank=, or with a shorter horizon.")

    # A refit that stopped early would understate the spread, so the tolerance follows the sample's size.
    warm = partial(fit, start=centre, max_iter=200, tol=min(1e-3 / total.count[0], 1e-6))
    refit = partial(_shift, warm, reader.units, reader.units.restore(centre).A)
    variance, freedom = resample(
        reader.blocks(trials, driven, count, stay), refit, n_resamples, reader.seed, n_jobs
    )
    scale = reader.units.channels.scale
    variance = (
        variance + (variance > 0) * (1e-7 * scale[:, None] / np.tile(scale, reader.lags)) ** 2
    )  # rounding
    if reader.filler is not None and np.isfinite(variance).all():
        readers = (replace(reader, seed=reader.seed + 1 + draw) for draw in range(N_DRAWS))
        draws = [refit(each.blocks(trials, driven, 1, stay)[0]) for each in readers]
        variance = variance / (1 - _missing_information(np.var(draws, axis=0, ddof=1), variance))
    return variance, freedom


def _shift(fit: Any, units: Units, centre: Array, sums: Moments) -> Array:
    return units.restore(fit(sums)).A - centre


def _missing_information(between: Array, within: Array) -> Array:
    """The share of each entry's information that missing cells took, pooled along its row and column.

    The blocks treat drawn cells as data. How far the fit moves from draw to draw shows what that overstates.
    """
    share = np.ma.masked_invalid(between / np.where(within > 0, within, np.nan))
    pooled = share.mean(0, keepdims=True) + share.mean(1, keepdims=True) - share.mean()
    return np.clip(pooled.filled(0), 0, 0.95)


def _tests(estimate: Array, stderr: Array, freedom: float, confidence: float) -> tuple[Array, ...]:
    tested = estimate != 0  # entries that are held at zero are no hypotheses
    own = np.tile(np.eye(len(estimate), dtype=bool), estimate.shape[1] // len(estimate))
    p, q = np.ones(estimate.shape), np.ones(estimate.shape)
    p[tested] = 2 * stats.t.sf(abs(estimate[tested]) / np.maximum(stderr[tested], 1e-300), freedom)
    for family in (tested & own, tested & ~own):
        if family.any():
            q[family] = stats.false_discovery_control(p[family])
    margin = stderr * stats.t.ppf((1 + confidence) / 2, freedom)
    return stderr, estimate - margin, estimate + margin, p, q
