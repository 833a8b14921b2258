"""Pictures of how a model changes over its recording."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from linocs_ssm.lookahead.operators import of_trial
from linocs_ssm.networks.operators import changes_in_time, operators_of
from linocs_ssm.plots.drawing import COLOURS, add_legend_beside, add_title, open_axes, short


def states(model: Any, *, ax: Axes | None = None) -> Axes:
    """The state of each row that a switching model was fitted to, one band a trial.

    Parameters
    ----------
    model : fitted SwitchingLinocs
    ax : Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    ax : Axes

    Examples
    --------
    >>> from linocs_ssm import SwitchingLinocs, plots, synthetic
    >>> X = synthetic.switching(150, random_state=0).y
    >>> plots.states(SwitchingLinocs(2, horizon=1, ridge=0, n_restarts=1).fit(X)).get_title()
    'States'
    """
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
    """A decomposed model's coefficients over time, or the six weights of a varying one that move most.

    Parameters
    ----------
    model : fitted TimeVaryingLinocs or DecomposedLinocs
    trial : int
    ax : Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    ax : Axes

    Examples
    --------
    >>> from linocs_ssm import TimeVaryingLinocs, plots, synthetic
    >>> model = TimeVaryingLinocs(1, smoothness=1).fit(synthetic.lorenz(60).x)
    >>> plots.coefficients(model).get_title()
    'Weights that change most'
    """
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
