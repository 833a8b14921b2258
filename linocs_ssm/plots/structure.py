"""Pictures of operators: as a network, as a heat map, and by their eigenvalues."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch

from linocs_ssm.data.lags import companion
from linocs_ssm.data.options import check_count
from linocs_ssm.data.trials import distinct
from linocs_ssm.lookahead.operators import of_trial
from linocs_ssm.networks.operators import changes_in_time, operators_of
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


def network(graph: nx.Graph, *, top: int | None = 60, ax: Axes | None = None) -> Axes:
    """A graph from `to_networkx` on a circle, by region, with its `top` largest edges between nodes.

    Parameters
    ----------
    graph : DiGraph or Graph
        An undirected one, such as that of the links within a step, gets lines for arrows.
    top : int or None
        The most edges to draw. None draws them all.
    ax : Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    ax : Axes

    Examples
    --------
    >>> from linocs_ssm import LinearLinocs, plots, synthetic, to_networkx
    >>> model = LinearLinocs(horizon=2).fit(synthetic.sparse_network(200, n_channels=3, random_state=0).y)
    >>> plots.network(to_networkx(model), top=2).get_title()
    '2 largest of 6 edges'
    """
    if not isinstance(graph, nx.Graph):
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
        ax.annotate(
            short(node),
            places[node],
            places[node] * (width / 2 + 3),
            textcoords="offset points",
            size=points,
            rotation=np.degrees(angle) + 180 * left,
            rotation_mode="anchor",
            ha="right" if left else "left",
            va="center",
            parse_math=False,
        )
    edges = [(own.get("standardized", own["weight"]), a, b) for (a, b), own in graph.edges.items() if a != b]
    shown = sorted(edges, key=lambda edge: -abs(edge[0]))[:top]
    for weight, source, target in reversed(shown):
        share = abs(weight) / (abs(shown[0][0]) or 1)
        arrow = FancyArrowPatch(
            places[source],
            places[target],
            arrowstyle="-|>" if graph.is_directed() else "-",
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
    labels = ["raises", "lowers"] if graph.is_directed() else ["together", "opposed"]
    labels += [group or "channel" for group in groups] * (len(groups) > 1)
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

    Parameters
    ----------
    source : array (D, D), fitted model or graph
    names : list, optional
        The channels' labels, in place of the source's own.
    ax : Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    ax : Axes

    Examples
    --------
    >>> from linocs_ssm import LinearLinocs, plots, synthetic
    >>> model = LinearLinocs(horizon=2).fit(synthetic.sparse_network(200, n_channels=3, random_state=0).y)
    >>> plots.operator(model, names=["a", "b", "c"]).get_title()
    'Operator'
    """
    label, title, mixed = "weight", "", False
    if isinstance(source, nx.Graph):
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

    Parameters
    ----------
    model : fitted model
    ax : Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    ax : Axes

    Examples
    --------
    >>> from linocs_ssm import LinearLinocs, plots, synthetic
    >>> model = LinearLinocs(horizon=2).fit(synthetic.sparse_network(200, n_channels=3, random_state=0).y)
    >>> plots.spectrum(model).get_title()
    'Eigenvalues'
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
        add_legend_beside(ax, handles, found.titles)
    return ax
