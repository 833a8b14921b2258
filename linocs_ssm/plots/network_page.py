"""One page on what infer_network found: the edges, the links within a step, and what was removed."""

import textwrap
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from linocs_ssm.networks.graphs import to_networkx
from linocs_ssm.networks.report import counted, detectable_size
from linocs_ssm.networks.result import Network
from linocs_ssm.plots import structure
from linocs_ssm.plots.drawing import COLOURS, GREY, add_legend, add_title, open_axes, short

WIDTH = 13  # inches
MOST_LABELS = 40
VISIBLE = 0.01  # the least share of a channel's variance that shows as a bar


def findings(network: Network, *, fdr: float = 0.05, regions: Mapping[Any, Any] | None = None) -> Figure:
    """A page with a network's summary, its edges, its links within one step, and what was removed.

    A panel that would be empty is left out. Where no edge is supported, the page says what size of edge the
    data could have shown.

    Parameters
    ----------
    network : Network
        From `infer_network`.
    fdr : float
        The false discovery rate at which edges and links are drawn.
    regions : dict, optional
        Each channel's region, by name. Channels are grouped by it.

    Returns
    -------
    matplotlib.figure.Figure
        Write it with `savefig`.

    Examples
    --------
    >>> from linocs_ssm import infer_network, plots, synthetic
    >>> network = infer_network(synthetic.sparse_network(900, n_channels=3, n_edges=2, random_state=0).y)
    >>> plots.findings(network).axes[0].get_title()
    '2 edges'
    """
    if not isinstance(network, Network):
        raise ValueError(f"findings takes the result of infer_network, not a {type(network).__name__}.")
    shown: dict[str, Any] = {"fdr": fdr, "node_attributes": {"region": regions} if regions else None}
    edges = to_networkx(
        network, self_loops=False, inputs=True, scales=[*network.scales, *network.input_scales], **shown
    )
    links, labels = network.same_step * (network.same_step_q_values <= fdr), network._operators().labels
    upper: list[Callable[..., Any]] = [partial(_no_edges, network, fdr)]
    if edges.number_of_edges():
        upper = [partial(structure.network, edges), partial(_weights, edges)]
    upper += [partial(_links, links, labels)] * bool(links.any())
    flags = np.vstack(network.outliers) if isinstance(network.outliers, list) else network.outliers
    shows = any(share.max() >= VISIBLE for share in network.removed.values())
    lower: list[Callable[..., Any]] = [partial(_removed, network, labels)] * shows
    lower += [partial(_loadings, network, labels)] * bool(network.drivers.size + network.shared_noise.size)
    lower += [partial(_outliers, flags, labels)] * bool(flags.any())

    lines = [piece for line in network.summary(fdr).splitlines() for piece in textwrap.wrap(line, 165)]
    heights = [0.2 + 0.19 * len(lines), 4.6 if len(upper) > 2 else 5.2, 3.6][: 2 + bool(lower)]
    figure = Figure(figsize=(WIDTH, sum(heights)), layout="constrained")
    top, *bands = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    top.text(0.01, 0.92, "\n".join(lines), va="top", size=10.5, parse_math=False)
    for band, panels in zip(bands, (upper, lower), strict=False):
        for part, panel in zip(band.subfigures(1, len(panels), squeeze=False)[0], panels, strict=True):
            panel(ax=part.subplots())
    return figure


def _no_edges(network: Network, fdr: float, ax: Axes) -> None:
    """The estimates, against the size that would have shown."""
    D, size = len(network.z), detectable_size(network, fdr)
    targets, sources = np.nonzero(network.edges.tested & ~np.eye(D, dtype=bool))
    if not np.isfinite(size):
        ax.set_axis_off()
        ax.text(0.5, 0.5, "There is no pair of channels to test.", ha="center")
        return
    open_axes(ax).hist(
        network.estimate[targets, sources] * network.scales[sources] / network.scales[targets],
        "auto",
        color=GREY,
    )
    ax.margins(y=0.15)
    lines = [ax.axvline(sign * size, color="black", linestyle="--", linewidth=1) for sign in (-1, 1)]
    ax.set(xlabel="standardized weight", ylabel="pairs of channels", xlim=(-1.6 * size, 1.6 * size))
    add_legend(ax, lines[:1], [f"an edge of ±{size:.2g} would probably have shown"], loc="upper center")
    add_title(ax, "no edge is supported")


def _weights(edges: Any, ax: Axes) -> None:
    title = structure.operator(edges, ax=ax).get_title()
    ax.set_title(title.replace("Operator", "Their weights"), size=11, parse_math=False)


def _links(links: Any, labels: list[str], ax: Axes) -> None:
    structure.operator(links, names=labels, ax=ax).set(xlabel="channel", ylabel="channel")
    ax.images[0].colorbar.set_label("partial correlation")  # type: ignore[union-attr]
    add_title(ax, "within one step", counted(np.count_nonzero(links) // 2, "link"))


def _removed(network: Network, labels: list[str], ax: Axes) -> None:
    shares = np.array(list(network.removed.values()))
    pairs = zip(shares, shares.cumsum(0) - shares, (*COLOURS[:4], GREY, COLOURS[5]), strict=False)
    bars = [ax.bar(range(len(labels)), own, bottom=below, color=colour) for own, below, colour in pairs]
    open_axes(ax).set(
        ylim=(0, 1.05 + 0.15 * ((len(bars) + 1) // 2)),
        yticks=[0, 0.25, 0.5, 0.75, 1],
        ylabel="share of the variance",
    )
    _name_channels(ax.xaxis, labels, 90)
    add_legend(ax, bars, list(network.removed), loc="upper center", ncols=2)
    add_title(ax, "what was allowed for")


def _loadings(network: Network, labels: list[str], ax: Axes) -> None:
    scales, names = np.where(network.scales > 0, network.scales, 1), []
    lines: list[Any] = []
    for name, loadings, marker in (
        ("shared noise", network.shared_noise, "s"),
        ("driver", network.drivers, "o"),
    ):
        for number, own in enumerate(loadings.T):
            lines += ax.plot(own / scales, marker, markersize=4, color=COLOURS[len(lines) % len(COLOURS)])
            names.append(f"{name} {number + 1}")
    open_axes(ax).axhline(0, color=GREY, linewidth=0.8)
    ax.set(ylabel="standardized loading")
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.15 * (high - low) * ((len(lines) + 1) // 2))  # room for the legend
    _name_channels(ax.xaxis, labels, 90)
    add_legend(ax, lines, names, loc="upper center", ncols=2)
    add_title(ax, "sources that channels share")


def _outliers(flags: Any, labels: list[str], ax: Axes) -> None:
    open_axes(ax).plot(
        *np.nonzero(flags), "|", color="black", markersize=min(120 / len(labels), 8), rasterized=True
    )
    ax.set(xlabel="row", xlim=(0, len(flags)), ylim=(len(labels) - 0.5, -0.5))
    _name_channels(ax.yaxis, labels, 0)
    add_title(ax, "outliers")


def _name_channels(axis: Any, labels: list[str], turn: int) -> None:
    if len(labels) > MOST_LABELS:
        axis.set_label_text("channel")
    else:
        turn *= max(map(len, labels)) > 2
        points = min(8, 180 / len(labels))
        axis.set_ticks(
            range(len(labels)),
            [short(name, 12) for name in labels],
            size=points,
            rotation=turn,
            parse_math=False,
        )
