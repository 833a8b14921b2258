"""`linocs demo`: stock ssm and the lookahead fit side by side, on a noisy system whose truth is known."""

import os
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from linocs_ssm import synthetic
from linocs_ssm.data.trials import Array
from linocs_ssm.lookahead.scores import r_squared

N_STATES, N_TRAINING, N_HELD_OUT, NOISE = 3, 3000, 1000, 0.5
HORIZONS = (1, 5, 20, 50)
RUN = 300  # rows of the free run
COLOURS = {"stock ssm": "#D55E00", "lookahead": "#0072B2"}


class Result(NamedTuple):
    figures: dict[str, float]
    run: Array


def run_demo(out: Path, seed: int) -> None:
    """Print the comparison, and save the two free runs as `out/free_runs.png`."""
    import linocs_adapters.ssm as lookahead
    from linocs_adapters.ssm import host

    out.mkdir(parents=True, exist_ok=True)
    system = synthetic.switching(N_TRAINING + N_HELD_OUT, noise=NOISE, random_state=seed)
    print(
        f"Three rotations take turns, under measurement noise of {NOISE:.0%} of the signal.\n"
        f"Fitting an AR-HMM to {N_TRAINING} rows with each library, and scoring on {N_HELD_OUT} more.\n",
        flush=True,
    )
    results = {}
    for name, library in (("stock ssm", host.ssm), ("lookahead", lookahead)):
        np.random.seed(seed % 2**32)
        model = library.HMM(N_STATES, 3, observations="ar", transitions="sticky")
        options: dict[str, Any] = {"num_iters": 50, "verbose": 0}
        if library is host.ssm:  # in the installed version's own spelling
            options = host.hmm_arguments("em", options.pop("verbose"), options)
        with host.running(verbose=0):
            model.fit(system.y[:N_TRAINING], **options)
        curve = lookahead.score_by_horizon(model, system.y[N_TRAINING:], steps=max(HORIZONS))
        results[name] = _judge(model, system, curve)

    print(f"{'':44}" + "".join(f"{name:>12}" for name in results))
    for row in results["lookahead"].figures:
        print(f"{row:44}" + "".join(f"{result.figures[row]:12.3f}" for result in results.values()))
    print(
        "\nForecasts start from a noisy row and cannot know the next switch, so they stay well below 1."
        "\nThe free run starts from the true signal, and is told the true states."
    )
    _draw(system, results, out / "free_runs.png")
    print(f"Saved both free runs in {out / 'free_runs.png'}")


def _judge(model: Any, system: synthetic.System, curve: Array) -> Result:
    assert system.states is not None
    states, truth = system.states[N_TRAINING:], system.x[N_TRAINING:][:RUN]
    overlap = np.eye(N_STATES)[states].T @ np.eye(N_STATES)[model.most_likely_states(system.y[N_TRAINING:])]
    order = linear_sum_assignment(overlap, maximize=True)[1]
    A, b = model.observations.As[order], model.observations.bs[order]
    run = truth.copy()
    for t in range(1, RUN):
        run[t] = A[states[t]] @ run[t - 1] + b[states[t]]
    figures = {
        "Operator error (Frobenius, lower is better)": np.linalg.norm(A - system.A, axis=(1, 2)).mean(),
        "Share of states right": overlap[:, order].trace() / len(states),
        **{f"Forecast R², {k} step{'s' * (k > 1)} ahead": curve[k - 1] for k in HORIZONS},
        f"Free run R², {RUN} steps": r_squared([truth], [run]),
    }
    return Result(figures, run)


def _draw(system: synthetic.System, results: dict[str, Result], path: Path) -> None:
    from matplotlib.figure import Figure

    assert system.states is not None
    rows = slice(N_TRAINING, N_TRAINING + RUN)
    figure = Figure(figsize=(11, 6), layout="constrained")
    grid = figure.subplots(3, 2, sharex=True, sharey="row")
    for column, (name, result) in zip(grid.T, results.items(), strict=True):
        column[0].set_title(f"{name}: free run from the first row")
        column[-1].set_xlabel("held-out row (dotted lines: switches)")
        for channel, axes in enumerate(column):
            axes.plot(system.y[rows, channel], ".", color="0.75", markersize=3, label="recording")
            axes.plot(system.x[rows, channel], color="black", linewidth=1, label="truth")
            axes.plot(result.run[:, channel], color=COLOURS[name], linewidth=1.6, label=name)
            for switch in np.flatnonzero(np.diff(system.states[rows])):
                axes.axvline(switch + 0.5, color="0.4", linestyle=":", linewidth=1)
            grid[channel, 0].set_ylabel(f"channel {channel}")
    lines = [*grid[0, 0].lines[:3], grid[0, 1].lines[2]]
    figure.legend(handles=lines, loc="outside lower center", ncols=4, frameon=False)
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:  # no half-written picture
        figure.savefig(Path(scratch, path.name), dpi=130)
        os.replace(Path(scratch, path.name), path)
