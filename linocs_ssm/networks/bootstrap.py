"""Error bars on every edge, and the share of false ones to expect among those reported."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from linocs_ssm.data.lags import stack_inputs
from linocs_ssm.data.memory import check_memory
from linocs_ssm.data.messages import listed, warn
from linocs_ssm.data.options import check_amount, check_count, check_support
from linocs_ssm.data.spread import measure
from linocs_ssm.data.trials import Array, Trials
from linocs_ssm.data.units import Units
from linocs_ssm.linear.fitting import constraints_of
from linocs_ssm.linear.reading import Reader
from linocs_ssm.linear.resampling import block_length, resample
from linocs_ssm.linear.solver import solve
from linocs_ssm.linear.statistics import SufficientStats
from linocs_ssm.lookahead.running import draw_seed, one_thread
from linocs_ssm.lookahead.weights import step_weights
from linocs_ssm.networks.flaws import visible_flaws

FEWEST_BLOCKS, MOST_BLOCKS = 6, 100
BLOCK_BYTES = 4e8  # fewer, longer blocks are cut where more would take more memory than this
N_DRAWS = 10
ROUNDING = 1e-7  # the least standard error, in standard units


@dataclass(frozen=True)
class EdgeStatistics:
    """What `bootstrap` returns. Each array is shaped as `model.A_`. Pass it to `to_networkx` with `fdr=`.

    `estimate` is `model.A_`, except for a state that pools with others: that one is tested on its own rows.
    """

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
    random_state: Any = 0,
    n_jobs: int | None = None,
) -> EdgeStatistics:
    """Put error bars on the edges of a fitted linear or switching model, by a block bootstrap.

    Horizon, ridge, anchor and a switching model's state probabilities are held as fitted. Intervals and p
    values are Student's, with the blocks as its sample. q values are Benjamini and Hochberg's, over each
    operator's entries between channels, and apart from those over a channel's effects on itself.

    The model is taken at its word. `infer_network` also allows for shared noise, unrecorded drivers, drift
    and outliers, which otherwise show as edges.

    Parameters
    ----------
    model : LinearLinocs or SwitchingLinocs
        Fitted without `rank`.
    X, inputs
        The data that it was fitted to. Other data are refused.
    n_resamples : int
    confidence : float
        The share of intervals that should hold the true entry.
    random_state : int, Generator or None
    n_jobs : int or None
        Groups of resamples that are fitted at once, through joblib.

    Returns
    -------
    EdgeStatistics
        `estimate`, `stderr`, `lower`, `upper`, `p_values` and `q_values`, each shaped as `model.A_`.

    Examples
    --------
    >>> from linocs_ssm import LinearLinocs, bootstrap, synthetic
    >>> system = synthetic.sparse_network(2000, n_channels=4, n_edges=3, noise=0, random_state=0)
    >>> model = LinearLinocs(horizon=1, ridge=0).fit(system.y)
    >>> edges = bootstrap(model, system.y, random_state=0)
    >>> bool(((edges.q_values < 0.01) == (system.A != 0)).all())
    True
    """
    check_count("n_resamples", n_resamples, least=10)
    check_amount("confidence", confidence, positive=True)
    if confidence >= 1:
        raise ValueError(f"confidence={confidence} is not valid. It takes a number between 0 and 1.")
    if not hasattr(model, "get_params") or "lags" not in model.get_params():
        raise ValueError(
            f"bootstrap takes a LinearLinocs or a SwitchingLinocs, not a {type(model).__name__}."
        )
    trials, driven = model._match_training_data(X, inputs)
    reader, A = _reader(model, trials, driven, draw_seed(random_state)), model.A_
    delayed = [stack_inputs(u, reader.input_lags) for u in driven.arrays]
    if A.ndim == 2 and (flaws := visible_flaws(trials.arrays, delayed)):  # a change of state looks like them
        warn(
            f"X shows {listed(flaws)}. That can make edges look real which are not, and bootstrap does not "
            "allow for it. infer_network does, as does the command linocs network."
        )
    states: list[Any] = [None]
    if A.ndim == 3:
        found = model.predict_proba(X, inputs=inputs)
        found = [found] if getattr(found, "ndim", 3) == 2 else found
        states = [[np.asarray(own)[:, k] for own in found] for k in range(len(A))]

    tables = []
    for k, (estimate, stay) in enumerate(zip(A.reshape(-1, *A.shape[-2:]), states, strict=True)):
        with one_thread():
            own, variance, freedom = _variance(model, k, reader, trials, driven, stay, n_resamples, n_jobs)
        if np.isinf(variance).any():
            which = "X" if stay is None else f"State {k}"
            warn(f"{which} has too few rows to resample, so no edge is supported.")
        elif hasattr(model, "pooling_") and model.pooling_[k]:  # which lends it the other states' edges
            estimate = own
        tables.append(
            _tests(estimate, np.broadcast_to(np.sqrt(variance), estimate.shape), freedom, confidence)
        )
    return EdgeStatistics(model, *(np.reshape(table, A.shape) for table in zip(*tables, strict=True)))


def _reader(model: Any, trials: Trials, driven: Trials, seed: int) -> Reader:
    spreads, rank = (measure(trials), measure(driven, "inputs")), getattr(model, "rank", None)
    units = Units.of(*spreads, standardize=model.standardize, centre=model.fit_offset)
    if rank is not None and rank < units.size:
        raise ValueError(
            f"A fit with rank={rank} links all channels that share a component, whether or not one drives "
            "another, so its entries cannot be tested as edges. Fit without rank=, or use infer_network."
        )
    if model.A_.ndim == 2 and not model.history_:
        raise ValueError("This model belongs to a result of infer_network, which has its own error bars.")
    reader = Reader(units, model.lags_, 1, seed, n_draws=1, input_lags=model.input_lags_)
    return reader if spreads[0].is_complete(units.channels.live) else reader.prepared(trials, driven)


def _variance(
    model: Any,
    k: int,
    reader: Reader,
    trials: Trials,
    driven: Trials,
    stay: list[Array] | None,
    n_resamples: int,
    n_jobs: int | None,
) -> tuple[Array, Array, float]:
    """Operator k as its own windows give it, its entries' variances, and their degrees of freedom."""
    horizon, ridge, anchor = (np.ravel(getattr(model, name))[k] for name in ("horizon_", "ridge_", "anchor_"))
    horizon, units = max(int(horizon), 1), reader.units
    weights = model.history_[-1]["weights"] if stay is None else step_weights(model.weights, horizon)
    support = model.support[k] if np.ndim(model.support) == 3 else model.support
    support = check_support(support, trials.labels, reader.lags)
    radius = getattr(model, "max_radius_", model.max_radius)
    constraints = constraints_of(units, reader.lags, support, model.fit_offset, radius, reader.input_lags)
    constraints = replace(constraints, minnesota=getattr(model, "penalty_", None) == "minnesota")
    fit = partial(solve, weights=weights, ridge=float(ridge), anchor=str(anchor), constraints=constraints)

    reader = replace(reader, horizon=horizon)
    total = reader.blocks(trials, driven, 1, stay)[0]
    if total.count[0] < 2:
        return np.array(0.0), np.array(np.inf), 1.0
    centre, size = fit(total), total.gram.nbytes + total.cross.nbytes
    length = block_length(*reader.opening(trials, driven), centre, horizon, stay)
    count = max(min(sum(trials.lengths) // length, MOST_BLOCKS, int(BLOCK_BYTES / size)), FEWEST_BLOCKS)
    check_memory(3 * count * size, "The bootstrap", "Fit fewer channels or lags, or a shorter horizon.")

    # A refit that stopped early would understate the spread, so the tolerance follows the sample's size.
    warm = partial(fit, start=centre, max_iter=200, tol=min(1e-3 / total.count[0], 1e-6))
    own = units.channels.matrix(centre.A, lags=reader.lags)
    refit, scale = partial(_shift, warm, units, own), units.channels.scale
    blocks = reader.blocks(trials, driven, count, stay)
    variance, freedom = resample(blocks, refit, n_resamples, reader.seed, n_jobs)
    variance = variance + (variance > 0) * (ROUNDING * scale[:, None] / np.tile(scale, reader.lags)) ** 2
    if reader.imputer is not None and np.isfinite(variance).all():
        readers = (replace(reader, seed=reader.seed + 1 + draw) for draw in range(N_DRAWS))
        draws = [refit(each.blocks(trials, driven, 1, stay)[0]) for each in readers]
        variance = variance / (1 - _missing_information(np.var(draws, axis=0, ddof=1), variance))
    return own, variance, freedom


def _shift(fit: Any, units: Units, centre: Array, sums: SufficientStats) -> Array:
    return units.channels.matrix(fit(sums).A, lags=sums.lags) - centre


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
    return estimate, stderr, estimate - margin, estimate + margin, p, q
