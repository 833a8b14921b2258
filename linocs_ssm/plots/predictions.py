"""Pictures of what a model predicts."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from linocs_ssm.data.options import check_count
from linocs_ssm.data.trials import Array, as_inputs, as_trials, read_rows
from linocs_ssm.lookahead.operators import Operators
from linocs_ssm.networks.operators import changes_in_time, operators_of
from linocs_ssm.plots.drawing import GREY, LOWERS, RAISES, add_legend, add_title, open_axes, short

Z_90 = 1.645  # standard deviations on each side of a 90% band
PAST = 200  # rows from which the first forecast starts, if X has as many
SHORTEST, LONGEST = 8, 50  # steps of a forecast, by default


def scores(model: Any, *, ax: Axes | None = None) -> Axes:
    """Held-out R² by steps ahead, for the model and for one-step least squares.

    Parameters
    ----------
    model : fitted model
        One that chose a setting on held-out rows.
    ax : Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    ax : Axes

    Examples
    --------
    >>> from linocs_ssm import LinearLinocs, plots, synthetic
    >>> model = LinearLinocs(max_horizon=4).fit(synthetic.rotation(200, random_state=0).y)
    >>> plots.scores(model).get_title()
    'Held-out prediction'
    """
    heldout = getattr(model, "heldout_", None)
    if heldout is None:
        raise ValueError("The fit held no rows out, so it has no scores. Fit with horizon='auto'.")
    ax = open_axes(ax)
    curves = [
        (heldout[key], label, colour, line)
        for key, label, colour, line in (
            ("model", "this model", RAISES, "-"),
            ("least_squares", "least squares", LOWERS, "--"),
            ("one_step_ridge", "one step, best ridge", GREY, ":"),
        )
        if key in heldout
    ]
    marker = "o" if len(heldout["steps"]) < 15 else ""
    handles = [
        ax.plot(heldout["steps"], y, line, color=c, marker=marker, markersize=3)[0]
        for y, _, c, line in curves
    ]
    ax.axhline(0, color=GREY, linewidth=0.6)
    values = np.clip(np.nan_to_num([curve[0] for curve in curves]), -1, 1)  # a run that blows up is cut off
    low, high = min(values.min(), 0), max(values.max(), 0.01)
    ax.set(xlabel="steps ahead", ylabel="R²", ylim=(low - 0.05 * (high - low), high + 0.05 * (high - low)))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    add_title(ax, "held-out prediction")
    add_legend(ax, handles, [curve[1] for curve in curves])
    return ax


def forecast(
    model: Any,
    X: Any,
    *,
    inputs: Any = None,
    steps: int | None = None,
    channels: Sequence[Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Forecasts over the data, one after another, each with the band that should hold 90% of the values.

    Each starts at a dotted line, and has seen only the rows before it. To judge a model, pass rows that it
    was not fitted to.

    Parameters
    ----------
    model : fitted model
    X, inputs
        As for `fit`. The first trial is shown.
    steps : int, optional
        The length of each forecast. By default, as far as the model knows much more than the mean.
    channels : list, optional
        The names, or else the numbers, of the channels to show.
    ax : Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    ax : Axes

    Examples
    --------
    >>> from linocs_ssm import LinearLinocs, plots, synthetic
    >>> X = synthetic.rotation(200, random_state=0).y
    >>> model = LinearLinocs(horizon=5).fit(X[:100])
    >>> plots.forecast(model, X[100:], steps=20).get_title()
    'Forecasts of 20 rows'
    """
    check_count("steps", steps, also=[None])
    found, rows, driven = _first_trial(model, X, inputs, PAST + 5 * (steps or LONGEST))
    present = np.flatnonzero(~np.isnan(rows).all(1))
    begin, end = (present[0] + found.lags, present[-1] + 1) if len(present) else (0, 0)
    if end - begin < (steps or 1):
        raise ValueError(
            f"The first trial of X has too few rows with values to forecast {steps or 1} of them."
        )

    def from_row(start: int, length: int) -> tuple[Array, Array]:
        known = None if inputs is None else driven[: start + length]
        return model.forecast(rows[:start], length, inputs=known, return_std=True)

    if steps is None:
        room = int(np.clip((end - begin) // 4, 1, LONGEST))
        spread = np.ma.masked_invalid(rows).std(0).filled(0)
        shares = (from_row(end - room, room)[1][:, spread > 0] / spread[spread > 0]) ** 2
        steps = min(max(int((shares.sum(1) < 0.8 * shares.shape[1]).sum()), SHORTEST), room)
    starts = np.arange(end - steps, begin - 1, -steps)[: np.clip(120 // steps, 4, 8)][::-1]
    ax, place = _traces(ax, found, rows, np.arange(max(starts[0] - steps, 0), end), channels)
    for start in starts:
        (mean, std), times = from_row(start, steps), start + np.arange(steps)
        ax.axvline(
            start - 0.5, color=GREY, linewidth=0.6, linestyle=":", ymax=1 - 0.7 / np.ptp(ax.get_ylim())
        )
        _run(ax, times, place, mean, std)
    add_title(ax, f"forecasts of {steps} row{'s' * (steps > 1)}")
    _legend(ax, "data", "forecast", "90% band")
    return ax


def free_run(
    model: Any,
    X: Any,
    *,
    inputs: Any = None,
    steps: int = 200,
    channels: Sequence[Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The model left to run from the first whole rows of X, over the data. By default on six channels.

    A linear model's run has a band that should hold 90% of the values. A switching model follows the states
    that it finds in X, and a varying one its first trial's operators. Those have seen the rows, so their runs
    are no forecasts, and have no band.

    Parameters
    ----------
    model : fitted model
    X, inputs
        As for `fit`. The first trial is shown.
    steps : int
        The length of the run.
    channels : list, optional
        The names, or else the numbers, of the channels to show.
    ax : Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    ax : Axes

    Examples
    --------
    >>> from linocs_ssm import LinearLinocs, plots, synthetic
    >>> X = synthetic.rotation(200, random_state=0).y
    >>> plots.free_run(LinearLinocs(horizon=5).fit(X), X, steps=50).get_title()
    'Free run'
    """
    check_count("steps", steps)
    found, rows, driven = _first_trial(model, X, inputs, 1000 + steps)
    lags = found.lags
    # A row with gaps is no start. With none whole, the gaps are put at their channels' means.
    gaps: Any = np.convolve(np.isnan(rows[:-1]).sum(1), np.ones(lags), "valid") if len(rows) > lags else []
    if not len(gaps):
        raise ValueError(f"The first trial of X has {len(rows)} rows, and a free run needs {lags + 1}.")
    start = 0 if changes_in_time(model) else int(np.argmin(gaps[: max(len(gaps) - steps, 1)]))
    times = np.arange(start, min(start + lags + steps, len(rows)))
    own, driven = rows[times], driven[times]
    options = {} if inputs is None else {"inputs": driven[lags:]}
    if hasattr(model, "states_"):
        options["states"] = model.predict_proba(own, None if inputs is None else driven).argmax(1)[lags:]
    first = np.where(np.isnan(own[:lags]), np.ma.masked_invalid(own).mean(0).filled(0), own[:lags])
    run = np.vstack([first, model.simulate(first, len(own) - lags, **options)])
    ax, place = _traces(ax, found, rows, times, channels)
    std = None
    if not (found.several or changes_in_time(model)):
        with suppress(ValueError):  # a model that an early version saved has no error bars
            known = None if inputs is None else driven
            std = np.vstack(
                [0 * first, model.forecast(first, len(own) - lags, inputs=known, return_std=True)[1]]
            )
    _run(ax, times, place, run, std)
    add_title(ax, "free run through the states" if "states" in options else "free run")
    _legend(ax, "data", "model", *["90% band"] * (std is not None))
    return ax


def _first_trial(model: Any, X: Any, inputs: Any, most: int) -> tuple[Operators, Array, Array]:
    """The model's operators, and the first rows of X and of the inputs, in the order of the fit."""
    found = operators_of(model)
    trials = as_trials(X, names=found.names, n_channels=found.size, lazy=True)
    driven = as_inputs(inputs, trials, names=found.input_names, n_inputs=model.n_inputs_).arrays[0]
    return found, read_rows(trials.arrays[0], 0, most), driven[:most]


def _traces(
    ax: Axes | None, found: Operators, rows: Array, times: Array, channels: Sequence[Any] | None
) -> tuple[Axes, Callable[[Array], Array]]:
    """Draw the rows at `times`, a channel under another. The function puts other rows on the same scales."""
    seen = np.ma.masked_invalid(rows[times])
    mean, spread = seen.mean(0).filled(0), seen.std(0).filled(0)
    wanted = (
        [found.labels[i] for i in np.flatnonzero(spread)[:6]]
        if channels is None
        else list(map(str, channels))
    )
    if unknown := [name for name in wanted if name not in found.labels]:
        raise ValueError(f"channels names {unknown[0]!r}, which the model does not have.")

    def place(series: Array) -> Array:
        scaled = (series - mean) / np.where(spread > 0, spread, 1) / 5
        return scaled[:, list(map(found.labels.index, wanted))] - np.arange(len(wanted))

    ax = open_axes(ax)
    ax.plot(times, place(rows[times]), color=GREY, linewidth=1)
    ax.set_yticks(-np.arange(len(wanted)), map(short, wanted), size=8, parse_math=False)
    ax.set(xlabel="row", ylim=(0.3 - len(wanted), 1.1), xlim=times[[0, -1]])
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    return ax, place


def _run(ax: Axes, times: Array, place: Callable[[Array], Array], mean: Array, std: Array | None) -> None:
    ax.plot(times, place(mean), color=RAISES, linewidth=1.2, marker="." * (len(times) == 1))
    if std is not None:
        for low, high in zip(place(mean - Z_90 * std).T, place(mean + Z_90 * std).T, strict=True):
            ax.fill_between(times, low, high, color=RAISES, alpha=0.2, linewidth=2 * (len(times) == 1))


def _legend(ax: Axes, *labels: str) -> None:
    handles = [Line2D([], [], color=GREY), Line2D([], [], color=RAISES), Patch(color=RAISES, alpha=0.2)]
    add_legend(ax, handles[: len(labels)], labels, loc="upper right", ncols=len(labels))
