"""infer_network: from a recording as it comes to its network."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from threadpoolctl import threadpool_limits

from linocs_ssm.data.degeneracy import review, review_inputs
from linocs_ssm.data.diagnostics import warn_of_flaws
from linocs_ssm.data.memory import check_memory
from linocs_ssm.data.options import check_choice, check_count, check_shared, check_support
from linocs_ssm.data.spread import measure
from linocs_ssm.data.trends import trend_options
from linocs_ssm.data.trials import Array, Trials, as_inputs, as_trials, read_rows
from linocs_ssm.data.units import Units
from linocs_ssm.lookahead.running import draw_seed, progress
from linocs_ssm.networks.assembly import assemble
from linocs_ssm.networks.cleaning import clean, slow_terms, with_unknown_mean
from linocs_ssm.networks.estimation import Estimation
from linocs_ssm.networks.likelihood import Structure
from linocs_ssm.networks.outliers import bridged, mostly_at_one_value
from linocs_ssm.networks.result import Network

MOST_STATES = 1000  # channels and inputs, times lags
AUTO_STATES, AUTO_LAGS, AUTO_FACTORS = 600, 5, 6  # as far as the automatic choice goes
FEWEST_ROWS = 10
THREADED = 100  # channels from which more cores gain anything


def infer_network(
    X: Any,
    inputs: Any = None,
    *,
    lags: int | str = "auto",
    support: Any = None,
    channel_noise: bool | str = "auto",
    shared_noise: int | str = "auto",
    drivers: int | str = "auto",
    same_step: bool | str = "auto",
    outliers: bool = True,
    evoked: bool | str = "auto",
    detrend: Any = "auto",
    random_state: Any = 0,
    n_jobs: int | None = None,
) -> Network:
    """Find which channels drive which, with error bars, allowing for the flaws that the recording shows.

    Whatever is "auto" enters the model only if the data call for it.

    Parameters
    ----------
    X : array or DataFrame (T, D), or a list of them
        Time runs down the rows, and NaN marks what is missing. Trials may differ in length.
    inputs : array or DataFrame (T, M), or a list of them, optional
        Stimuli or other known drivers. Row t drives row t of X, and with more lags the rows after it.
    lags : int or "auto"
        Rows of the past that drive each step. "auto" goes up to 5. (D + M) * lags is at most 1,000.
    support : boolean array (D, D), optional
        True where channel j may drive channel i. The other edges are held at zero, and not tested.
    channel_noise : bool or "auto"
        Whether each channel has measurement noise of its own.
    shared_noise : int or "auto"
        The number of sources of measurement noise that channels share, such as a common reference.
    drivers : int or "auto"
        The number of unrecorded processes that drive the channels.
    same_step : bool or "auto"
        Whether the fit allows for links within one step. They are tested and reported either way.
    outliers : bool
        Whether to look for wild cells and brief artefacts, and treat those found as missing.
    evoked : bool or "auto"
        Whether to remove the mean over the trials, counted from their first rows. It needs 5 trials. "auto"
        leaves it where there are inputs, which are then taken to explain it.
    detrend : "auto", None, "baselines", "linear", "drift", "cycles", a period in rows, or a list of these
        What to remove from each trial first, as for `LinearLinocs`.
    random_state : int, Generator or None
        Seeds the draws for missing cells, and for the mean that an average reference removed.
    n_jobs : int or None
        Cores for the linear algebra, or -1 for all. They are used from 100 channels up.

    Returns
    -------
    Network
        Its `z`, `p_values` and `q_values` are (D, D), and [i, j] is the evidence that j drives i.
        Read its `summary()`, and pass it to `to_networkx` with `fdr=`.

    Examples
    --------
    >>> from linocs_ssm import infer_network, synthetic, to_networkx
    >>> system = synthetic.sparse_network(1500, n_channels=4, n_edges=3, random_state=0)
    >>> network = infer_network(system.y)
    >>> to_networkx(network, fdr=0.01, self_loops=False).number_of_edges()
    3
    """
    options = Options(
        lags,
        support,
        channel_noise,
        shared_noise,
        drivers,
        same_step,
        outliers,
        evoked,
        detrend,
        random_state,
        n_jobs,
    )
    trials, driven = admitted(X, inputs, options)
    return infer_weighted(trials, driven, [np.ones(length) for length in trials.lengths], options)


@dataclass(frozen=True)
class Options:
    """Those of `infer_network`."""

    lags: int | str = "auto"
    support: Any = None
    channel_noise: bool | str = "auto"
    shared_noise: int | str = "auto"
    drivers: int | str = "auto"
    same_step: bool | str = "auto"
    outliers: bool = True
    evoked: bool | str = "auto"
    detrend: Any = "auto"
    random_state: Any = 0
    n_jobs: int | None = None

    def __post_init__(self) -> None:
        check_shared(self)
        trend_options(self.detrend)
        check_choice("outliers", self.outliers, [True, False])
        for name in ("channel_noise", "same_step", "evoked"):
            check_choice(name, getattr(self, name), ["auto", True, False])
        for name in ("shared_noise", "drivers"):
            check_count(name, getattr(self, name), least=0, also=["auto", True, False])


def admitted(X: Any, inputs: Any, options: Options) -> tuple[Trials, Trials]:
    """The trials and their inputs, refused at once if they are too large, and reviewed."""
    trials = as_trials(X, lazy=True)
    driven = as_inputs(inputs, trials)
    width, lags = trials.n_channels + driven.n_channels, 1 if options.lags == "auto" else int(options.lags)
    if width * lags > MOST_STATES:
        raise ValueError(
            f"infer_network takes up to {MOST_STATES:,} channels and inputs times lags, and X has {width:,} "
            f"times {lags}. Choose fewer channels or lags, or average the channels by region. If X is "
            "transposed, put time down the rows."
        )
    check_memory(8 * 16 * width * sum(trials.lengths), "infer_network", "Pass a part of the recording.")
    spreads = measure(trials), measure(driven, "inputs")
    units = Units.of(*spreads)
    review(trials, spreads[0], units.channels)
    review_inputs(driven, units.inputs)
    warn_of_flaws(trials, spreads[0].deviation, detrended=True)
    arrays = [read_rows(y, 0, y.shape[0]) for y in trials.arrays]
    if (
        rows := usable_rows(arrays, [~np.isnan(u).any(1) * 1.0 for u in driven.arrays], lags)
    ) < FEWEST_ROWS * lags:
        raise ValueError(
            f"X has {rows:.0f} rows with a past and all their inputs, and lags={lags} needs at "
            f"least {FEWEST_ROWS * lags}. Pass longer trials, with time running down the rows."
        )
    return replace(trials, arrays=arrays), driven


def infer_weighted(
    trials: Trials, driven: Trials, weights: Sequence[Array], options: Options, title: str = ""
) -> Network:
    """The network of the rows, each counted by its weight."""
    rng = np.random.default_rng(draw_seed(options.random_state))
    support = check_support(options.support, trials.labels)
    threads = effective_n_jobs(options.n_jobs) if trials.n_channels >= THREADED else 1
    with threadpool_limits(threads, user_api="blas"):
        cleaned = clean(trials, driven, weights, options)
        weights, live = cleaned.weights, cleaned.units.channels.live
        arrays, inputs = cleaned.units.standard(cleaned.trials.arrays, cleaned.inputs.arrays)
        allowed = np.ones((live.sum(),) * 2, bool) if support is None else support[np.ix_(live, live)]
        if cleaned.average_reference:
            arrays = with_unknown_mean(arrays, cleaned.units.channels.scale[live], rng)
        least, most = _bounds(arrays, inputs[0].shape[1], weights, options)
        if cleaned.average_reference:
            least = least._replace(shared_noise=max(least.shared_noise, 1))
        terms = slow_terms(cleaned.trend, weights)
        tick = partial(next, progress(count(), title or "network"))
        counts = mostly_at_one_value(np.vstack(trials.arrays))[live]
        estimate = Estimation(arrays, inputs, weights, counts, allowed, least, most, terms, rng, tick).run()
    return assemble(estimate, cleaned, driven, title)


def usable_rows(arrays: Sequence[Array], weights: Sequence[Array], lags: int) -> float:
    """The weight of the rows that have a value, and one in the row before, after a trial's first `lags`."""
    present = (np.asarray(~np.isnan(y).all(1)) for y in arrays)
    return float(
        sum(
            own[lags:] @ (seen[lags:] & seen[lags - 1 : -1])
            for own, seen in zip(weights, present, strict=True)
        )
    )


def _bounds(
    arrays: Sequence[Array], n_inputs: int, weights: Sequence[Array], options: Options
) -> tuple[Structure, Structure]:
    """The simplest and the richest structure: what the options fix, and otherwise what the data can carry."""
    D, rows = arrays[0].shape[1], sum(own[1:].sum() for own in weights)
    lags = min(
        AUTO_LAGS, AUTO_STATES // (D + n_inputs), int(np.median([len(y) for y in arrays])) // 4, rows // 40
    )
    factors = min(AUTO_FACTORS, D // 3, int(rows // 30))
    sample = np.vstack([np.nan_to_num(bridged(y)) for y in arrays])
    links = bool(rows > 5 * D and np.linalg.eigvalsh(sample.T @ sample)[0] > 1e-6 * len(sample))
    least, most = Structure(1, False), Structure(max(int(lags), 1), bool(rows >= 30), factors, factors, links)
    fixed = {
        name: type(default)(getattr(options, name))
        for name, default in least._asdict().items()
        if not isinstance(getattr(options, name), str)
    }
    least, most = least._replace(**fixed), most._replace(**fixed)
    if least.shared_noise + least.drivers >= D:
        raise ValueError(f"shared_noise and drivers together must be fewer than the {D} channels that vary.")
    if least.same_step and rows <= 2 * D:
        raise ValueError(f"same_step=True needs over {2 * D} rows for {D} channels. Leave it at 'auto'.")
    return least, most
