"""One page with the right plots for a model."""

import textwrap
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from linocs_ssm import plots
from linocs_ssm.io.files import Recording
from linocs_ssm.networks.operators import changes_in_time

WIDTH = 14  # inches
MOST_GRAPHS = 8

Panel = Callable[..., Any]


def overview(
    model: Any, graphs: Sequence[nx.DiGraph], between: nx.DiGraph | None, recording: Recording | None
) -> Figure:
    """Networks and operators at the top, then what happens over time, then the evidence for the fit."""
    heading = model.summary().splitlines()
    if len(graphs) > MOST_GRAPHS:
        heading.append(f"The first {MOST_GRAPHS} of {len(graphs)} graphs are shown.")
    rows: list[tuple[float, list[Panel | None]]] = []
    if len(graphs) == 1:
        height = float(np.clip(4 + len(graphs[0]) / 12, 4.5, 7))
        rows.append((height, [partial(plots.network, graphs[0]), partial(plots.operator, graphs[0])]))
    else:
        shown = graphs[:MOST_GRAPHS]
        across = 2 if len(shown) == 2 else 3 if len(shown) in (3, 5, 6) else 4
        for start in range(0, len(shown), across):
            own = shown[start : start + across]
            blanks = [None] * (across - len(own))
            rows.append(
                (min(WIDTH / across + 0.3, 5), [*(partial(plots.network, g, top=30) for g in own), *blanks])
            )
            rows.append((min(WIDTH / across - 0.4, 5), [*(partial(plots.operator, g) for g in own), *blanks]))
    if hasattr(model, "states_"):
        rows.append((2.4, [partial(plots.states, model)]))
    elif changes_in_time(model):
        rows.append((2.4, [partial(plots.coefficients, model)]))
    evidence: list[Panel | None] = [partial(plots.spectrum, model)]
    evidence += [partial(plots.scores, model)] * (model.heldout_ is not None)
    evidence += [partial(plots.network, between)] * (between is not None)
    rows.append((3.8, evidence))
    if recording is not None:
        rows.append((1.6 + 0.5 * min(model.n_features_in_, 6), [partial(_forecasts, model, recording)]))

    lines = [piece for line in heading for piece in textwrap.wrap(line, 170)]
    heights = [0.2 + 0.19 * len(lines), *(height for height, _ in rows)]
    figure = Figure(figsize=(WIDTH, sum(heights)), dpi=140, layout="constrained")
    FigureCanvasAgg(figure)
    top, *bands = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    top.text(0.01, 0.85, "\n".join(lines), va="top", size=10.5, parse_math=False)
    for band, (_, panels) in zip(bands, rows, strict=True):
        for ax, panel in zip(band.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
            _draw(panel, ax)
    return figure


def _forecasts(model: Any, recording: Recording, ax: Any) -> None:
    plots.forecast(model, recording.X, inputs=recording.inputs, ax=ax)
    ax.title.set_text(f"{ax.get_title()}, within the recording that was fitted")


def _draw(panel: Panel | None, ax: Any) -> None:
    """A plot that cannot be made, such as a forecast that overflows, gives its reason in its place."""
    if panel is None:
        ax.set_axis_off()
        return
    try:
        panel(ax=ax)
    except ValueError as error:
        warnings.warn(f"overview.png lacks a plot. {error}", stacklevel=1)
        ax.set_axis_off()
        ax.text(0.5, 0.5, textwrap.fill(str(error), 40), ha="center", va="center", parse_math=False)
