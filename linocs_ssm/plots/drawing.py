"""What the plots share: colours, labels that fit, and users' text that is never typeset."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay apart under colour blindness.
RAISES, LOWERS, GREY = "#D55E00", "#0072B2", "#8C8C8C"
COLOURS = ("#009E73", "#E69F00", "#56B4E9", "#CC79A7", "#000000", "#F0E442", LOWERS, RAISES)
MARKERS = "os^DvPX"  # one fewer than the colours, so that the pairs take long to repeat


def open_axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def font_size(ax: Axes, count: float) -> float:
    """The size in points at which `count` labels fit along the axes, or 0 if none is legible."""
    points = min(side(ax) / count, 9)
    return points if points >= 3 else 0


def side(ax: Axes) -> float:
    """The shorter side of the axes, in points."""
    return float(min(ax.bbox.width, ax.bbox.height) * 72 / ax.figure.dpi)


def short(name: Any, most: int = 22) -> str:
    """Both ends of a long name, since that is where names differ."""
    text = str(name)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def add_title(ax: Axes, *parts: str) -> None:
    text = ": ".join(filter(None, parts))
    ax.set_title(text[0].upper() + text[1:], size=11, parse_math=False)


def add_legend(ax: Axes, handles: Sequence[Any], labels: Sequence[Any], **options: Any) -> None:
    # Labels are set afterwards: matplotlib would hide one that begins with _, and typeset one with $.
    legend = ax.legend(
        handles, ["label"] * len(labels), edgecolor="none", framealpha=0.7, fontsize=8, **options
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=str(label), parse_math=False)


def add_legend_beside(ax: Axes, handles: Sequence[Any], labels: Sequence[str]) -> None:
    add_legend(ax, handles, labels, loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + len(labels) // 13)
