"""Pictures of a fit. Each function draws on `ax`, or on new axes, and returns them."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, Patch
from matplotlib.ticker import MaxNLocator

from linocs_ssm.data.lags import companion
from linocs_ssm.data.options import check_count
from linocs_ssm.data.trials import as_inputs, as_trials, distinct, read_rows
from linocs_ssm.networks.operators import changes_in_time, of_trial, operators_of
from linocs_ssm.plots.drawing import (
    COLOURS,
    GREY,
    LOWERS,
    MARKERS,
    RAISES,
    add_legend,
    add_legend_beside,
    add_title,
    font_size,
    open_axes,
    short,
    side,
)


def network(graph: nx.DiGraph, *, top: int | None = 60, ax: Axes | None = None) -> Axes:
    """A graph from `to_networkx` on a circle, by region, with its `top` largest edges between nodes."""
    if not isinstance(graph, nx.DiGraph):
        raise ValueError(f"network takes one graph from to_networkx, not a {type(graph).__name__}.")
    check_count("top", top, also=[None])
    ax = open_axes(ax)
    group_of = {
        n: own.get("region", "input" if own.get("kind") == "input" else "") for n, own in graph.nodes.items()
    }
    groups = list(dict.fromkeys(group_of.values()))
    nodes = sorted(graph, key=lambda node: groups.index(group_of[node]))
    angles = np.pi - 2 * np.pi * np.arange(len(nodes)) / len(nodes)
    places = dict(zip(nodes, np.column_stack([np.cos(angles), np.sin(angles)]), strict=True))
    letters = max(sum(0.7 if c.isupper() else 0.5 for c in short(node) or " ") for node in nodes)  # in ems
    width = float(np.clip(min(300, 0.5 * side(ax)) / len(nodes), 2.5, 10))
    points = min(font_size(ax, len(nodes) / 2.2), max(side(ax) / 5 / letters, 7))
    handles: list[Any] = [Line2D([], [], color=RAISES), Line2D([], [], color=LOWERS)]
    for group, colour, marker in zip(
        groups, cycle(COLOURS if len(groups) > 1 else ["#444444"]), cycle(MARKERS)
    ):
        own = np.array([places[node] for node in nodes if group_of[node] == group])
        handles += ax.plot(*own.T, marker, color=colour, markersize=width, zorder=3)
    for node, angle in zip(nodes, angles, strict=True) if points else []:
        left = np.cos(angle) < -1e-9
        style: dict[str, Any] = {
            "rotation": np.degrees(angle) + 180 * left,
            "ha": "right" if left else "left",
        }
        style |= {
            "va": "center",
            "rotation_mode": "anchor",
            "textcoords": "offset points",
            "parse_math": False,
        }
        ax.annotate(short(node), places[node], places[node] * (width / 2 + 3), size=points, **style)
    edges = [(own.get("standardized", own["weight"]), a, b) for (a, b), own in graph.edges.items() if a != b]
    shown = sorted(edges, key=lambda edge: -abs(edge[0]))[:top]
    for weight, source, target in reversed(shown):
        share = abs(weight) / (abs(shown[0][0]) or 1)
        arrow = FancyArrowPatch(
            places[source],
            places[target],
            arrowstyle="-|>",
            connectionstyle="arc3,rad=0.15",
            mutation_scale=7 + 6 * share,
            shrinkA=width / 2,
            shrinkB=width / 2 + 1,
            linewidth=0.4 + 2 * share,
            alpha=0.35 + 0.6 * share,
            color=RAISES if weight > 0 else LOWERS,
        )
        ax.add_patch(arrow)
    reach = 1 / max(1 - 2 * (points * letters + width + 3) / side(ax), 0.48)  # room for the labels
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    ax.set_axis_off()
    count = f"{len(shown)} largest of {len(edges)}" if len(shown) < len(edges) else len(edges)
    add_title(ax, graph.name, f"{count} edge{'s' * (len(edges) != 1)}")
    labels = ["raises", "lowers", *([group or "channel" for group in groups] if len(groups) > 1 else [])]
    add_legend(
        ax,
        handles[: len(labels)],
        labels,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=2 + (len(labels) > 6),
    )
    return ax


def operator(source: Any, *, names: Sequence[Any] | None = None, ax: Axes | None = None) -> Axes:
    """A heat map of a matrix, a linear model or a graph. Row i, column j is the effect of j on i.

    Colours are scaled to the entries between different channels, and the diagonal may run off that scale.
    """
    label, title, mixed = "weight", "", False
    if isinstance(source, nx.DiGraph):
        label = "standardized" if nx.get_edge_attributes(source, "standardized") else "weight"
        A, own, title = nx.to_numpy_array(source, weight=label).T, list(source), source.name
        mixed = len(set(nx.get_edge_attributes(source, "lag").values())) > 1
        A = A[[kind != "input" for _, kind in source.nodes(data="kind")]]
    elif hasattr(source, "shape"):
        A, own = np.asarray(source), list(range(len(source)))
    else:
        found = operators_of(source)
        A, own = np.squeeze(found.A, 0) if len(found.A) == 1 else found.A, found.labels
    if A.ndim != 2:
        raise ValueError("operator draws one matrix. Pass one state's, such as to_networkx(model)[0].")
    labels = distinct(own if names is None else names)
    if len(labels) != len(own):
        raise ValueError(f"names has {len(labels)} entries, but there are {len(own)} channels.")
    ax, lags = open_axes(ax), max(A.shape[1] // len(labels), 1)
    between = np.subtract.outer(np.arange(len(A)), np.arange(A.shape[1]) % len(labels)) != 0
    limit = abs(A[between]).max(initial=0) or abs(A).max() or 1
    sizes = [font_size(ax, max(count, 22)) for count in A.shape]  # before the colour bar takes its room
    image = ax.imshow(A, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest")
    beyond = ("neither", "max", "min", "both")[int(A.max() > limit) + 2 * int(A.min() < -limit)]
    ax.figure.colorbar(image, ax=ax, extend=beyond, shrink=0.8, label=label.replace("ized", "ized weight"))
    columns = labels if lags == 1 else [f"{name}, lag {k + 1}" for k in range(lags) for name in labels]
    turns = 0, 90 * (len(columns) > 3)
    for axis, texts, points, turn in zip(
        (ax.yaxis, ax.xaxis), (labels[: len(A)], columns), sizes, turns, strict=True
    ):
        if points:
            axis.set_ticks(range(len(texts)), map(short, texts), size=points, rotation=turn, parse_math=False)
            axis.set_tick_params(length=0)
    for (row, column), value in np.ndenumerate(A) if A.size <= 36 else []:
        colour = "white" if abs(value) > 0.6 * limit else "black"
        ax.text(column, row, f"{value:.2g}", ha="center", va="center", color=colour, size=8)
    ax.set(xlabel="source", ylabel="target")
    add_title(ax, title or "operator", "each pair's most telling lag" * mixed)
    return ax


def spectrum(model: Any, *, ax: Axes | None = None) -> Axes:
    """Each operator's eigenvalues. Those inside the unit circle decay, and those off the real axis rotate.

    An operator that changes in time is shown at steps spread over its first trial.
    """
    found, ax, changing = operators_of(model), open_axes(ax), changes_in_time(model)
    if changing:
        steps = of_trial(model.A_, 0)
        spectra = [np.linalg.eigvals(steps[:: 1 + len(steps) * found.size // 2000]).ravel()]
    else:
        spectra = [np.linalg.eigvals(companion(A)) for A in found.A]
    handles = []
    for values, colour, marker in zip(spectra, cycle(COLOURS), cycle(MARKERS)):
        handles += ax.plot(
            values.real, values.imag, marker, color=colour, markersize=4 - 3 * changing, alpha=0.8
        )
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
    ax.plot(circle.real, circle.imag, color=GREY, linewidth=0.8, zorder=1)
    ax.set(xlabel="real part", ylabel="imaginary part", aspect="equal")
    add_title(ax, "eigenvalues over time" if changing else "eigenvalues")
    if len(handles) > 1:
        add_legend(
            ax,
            handles,
            found.titles,
            loc="center left",
            ncols=1 + len(handles) // 13,
        )
    return ax


def scores(model: Any, *, ax: Axes | None = None) -> Axes:
    """Held-out R² by steps ahead, for the model and for one-step least squares."""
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
    values = np.clip(
        np.nan_to_num([curve[0] for curve in curves], nan=0), -1, 1
    )  # a run that blows up is cut off
    low, high = min(values.min(), 0), max(values.max(), 0.01)
    ax.set(xlabel="steps ahead", ylabel="R²", ylim=(low - 0.05 * (high - low), high + 0.05 * (high - low)))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    add_title(ax, "held-out prediction")
    add_legend(ax, handles, [curve[1] for curve in curves])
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

    A switching model follows the states that it finds in X, and a varying one its first trial's operators.
    """
    check_count("steps", steps)
    found = operators_of(model)
    trials = as_trials(X, names=found.names, n_channels=found.size, lazy=True)
    rows, lags = read_rows(trials.arrays[0], 0, 1000 + steps), found.lags
    # A row with gaps is no start. With none whole, the gaps are put at their channels' means.
    gaps: Any = np.convolve(np.isnan(rows[:-1]).sum(1), np.ones(lags), "valid") if len(rows) > lags else []
    if not len(gaps):
        raise ValueError(f"The first trial of X has {len(rows)} rows, and a free run needs {lags + 1}.")
    start = 0 if changes_in_time(model) else int(np.argmin(gaps[: max(len(gaps) - steps, 1)]))
    rows = rows[start : start + lags + steps]
    seen = np.ma.masked_invalid(rows)
    mean, spread = seen.mean(0).filled(0), seen.std(0).filled(0)
    driven = as_inputs(inputs, trials.lengths, names=found.input_names, n_inputs=model.n_inputs_).arrays[0]
    driven = driven[start : start + len(rows)]
    options = {} if inputs is None else {"inputs": driven[lags:]}
    if hasattr(model, "states_"):
        options["states"] = model.predict_proba(rows, None if inputs is None else driven).argmax(1)[lags:]
    first = np.where(np.isnan(rows[:lags]), mean, rows[:lags])
    run = np.vstack([first, model.simulate(first, len(rows) - lags, **options)])
    wanted = (
        [found.labels[i] for i in np.flatnonzero(spread)[:6]]
        if channels is None
        else list(map(str, channels))
    )
    if unknown := [name for name in wanted if name not in found.labels]:
        raise ValueError(f"channels names {unknown[0]!r}, which the model does not have.")
    ax, times = open_axes(ax), start + np.arange(len(rows))
    handles = [Line2D([], [], color=GREY), Line2D([], [], color=RAISES)]
    for level, channel in enumerate(map(found.labels.index, wanted)):
        for series, handle in zip((rows, run), handles, strict=True):
            trace = (series[:, channel] - mean[channel]) / (spread[channel] or 1) / 5 - level
            ax.plot(times, trace, color=handle.get_color(), linewidth=1)
    ax.set_yticks(-np.arange(len(wanted)), map(short, wanted), size=8, parse_math=False)
    ax.set(xlabel="row", ylim=(0.3 - len(wanted), 1.1), xlim=times[[0, -1]])
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    add_title(ax, "free run through the states" if "states" in options else "free run")
    add_legend(ax, handles, ["data", "model"], loc="upper right", ncols=2)
    return ax


def states(model: Any, *, ax: Axes | None = None) -> Axes:
    """The state of each row that a switching model was fitted to, one band a trial."""
    if not hasattr(model, "states_"):
        raise ValueError(f"This {type(model).__name__} has no states. Pass a fitted SwitchingLinocs.")
    trials = model.states_ if isinstance(model.states_, list) else [model.states_]
    ax, count = open_axes(ax), len(model.A_)
    looks: list[dict[str, Any]] = [
        {
            "facecolor": COLOURS[k % 8],
            "hatch": ("", "////", "....")[k // 8 % 3],
            "edgecolor": "white",
            "linewidth": 0,
        }
        for k in range(count)
    ]
    for number, path in enumerate(trials):
        starts = np.flatnonzero(np.diff(path, prepend=-1))
        spans = np.column_stack([starts, np.diff(starts, append=len(path))])
        for state in np.unique(path):
            ax.broken_barh(spans[path[starts] == state], (number - 0.4, 0.8), **looks[state])
    ax.set(xlabel="row", ylabel="trial", xlim=(0, max(map(len, trials))), ylim=(len(trials) - 0.5, -0.5))
    ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    add_title(ax, "states")
    add_legend_beside(ax, [Patch(**look) for look in looks], [f"state {state}" for state in range(count)])
    return ax


def coefficients(model: Any, *, trial: int = 0, ax: Axes | None = None) -> Axes:
    """A decomposed model's coefficients over time, or the six weights of a varying one that move most."""
    if not changes_in_time(model):
        raise ValueError(f"This {type(model).__name__} is not a fitted time-varying or decomposed model.")
    found = operators_of(model)
    if hasattr(model, "coefficients_"):
        curves, what = of_trial(model.coefficients_, trial), "coefficients"
        labels = found.titles
    else:
        A, what = of_trial(model.A_, trial), "weights that change most"
        targets, sources = np.unravel_index(np.argsort(-A.std(0), axis=None)[:6], A.shape[1:])
        curves = A[:, targets, sources]
        labels = [
            f"{short(found.labels[j])} → {short(found.labels[i])}"
            for i, j in zip(targets, sources, strict=True)
        ]
    ax = open_axes(ax)
    looks = zip(curves.T, cycle(COLOURS[:5] + COLOURS[6:]), cycle(["-", "--", "-."]))
    handles = [ax.plot(curve, line, color=colour, linewidth=1.3)[0] for curve, colour, line in looks]
    ax.set(xlabel="step")
    ax.margins(x=0)
    add_title(ax, what)
    add_legend_beside(ax, handles, labels)
    return ax
