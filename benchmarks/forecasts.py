"""Forecasts beside tuned autoregressions, and free runs beside N4SID, on the recordings in LINOCS_DATA."""

import argparse
import os
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from nfoursid.kalman import Kalman
from nfoursid.nfoursid import NFourSID
from scipy.signal import dlsim
from sklearn.linear_model import Ridge
from statsmodels.datasets import co2, elnino
from statsmodels.tsa.api import VAR
from statsmodels.tsa.exponential_smoothing.ets import ETSModel
from tables import publish

from linocs_ssm import LinearLinocs, read, synthetic

ORDERS = (1, 2, 3, 4, 6, 8, 12, 16)
RIDGES = (1e-9, 1e-4, 1e-3, 0.01, 0.1, 0.3, 1, 3)
WARM_UP = 50  # rows from which a free run finds its state


def cut(trials, share=0.7):
    parts = [np.split(y, [int(share * len(y))]) for y in trials]
    return [early for early, _ in parts], [late for _, late in parts]


def standardised(train, test):
    mean, deviation = np.vstack(train).mean(0), np.vstack(train).std(0)
    return [[(y - mean) / deviation for y in part] for part in (train, test)]


def timed(job, *arguments):
    start = time.process_time()
    return job(*arguments), time.process_time() - start


def r_squared(truth, guess):
    with np.errstate(all="ignore"):
        score = 1 - ((truth - guess) ** 2).sum() / ((truth - truth.mean(0)) ** 2).sum()
    return score if np.isfinite(score) else -np.inf


def pasts(y, order):
    """The last `order` rows, newest first, at every row that the longest order can start from."""
    return np.hstack([y[ORDERS[-1] - 1 - lag : len(y) - lag] for lag in range(order)])


def targets(trials, steps):
    return np.vstack([y[ORDERS[-1] - 1 + steps :] for y in trials])


def skill(model, trials, steps):
    """Mean R² over 1 to `steps` steps of an autoregression (A, b)."""
    (A, b), scores = model, []
    states = [pasts(y, A.shape[1] // len(A)) for y in trials]
    for k in range(1, steps + 1):
        states = [np.hstack([own[:-1] @ A.T + b, own[:-1, : -len(A)]]) for own in states]
        scores.append(r_squared(targets(trials, k), np.vstack(states)[:, : len(A)]))
    return np.mean(scores)


def plain_var(trials, order):
    fit = VAR(np.vstack(trials)).fit(order)
    return np.hstack(fit.coefs), fit.intercept


def ridge_var(trials, order, ridge):
    X = np.vstack([pasts(y, order)[:-1] for y in trials])
    fit = Ridge(ridge * len(X)).fit(X, targets(trials, 1))
    return fit.coef_, fit.intercept_


def tuned(fit, grid, train, steps):
    early, late = cut(train)
    return fit(train, *max(grid, key=lambda settings: skill(fit(early, *settings), late, steps)))


def ahead(model, test, steps):
    """Mean R², and the share of values inside the 90% intervals."""
    scores, inside = [], []
    for k in range(1, steps + 1):
        truth = targets(test, k)
        mean, std = (targets(part, k) for part in model.predict(test, k, return_std=True))
        scores.append(r_squared(truth, mean))
        inside.append((abs(truth - mean) < 1.645 * std).mean())
    return np.mean(scores), np.mean(inside)


def forecast_row(name, steps, train, test):
    train, test = standardised(train, test)
    rows, D = np.vstack(train).shape
    orders = [(order,) for order in ORDERS if order == 1 or (2 * order * D < rows and order * D <= 600)]
    plain = tuned(plain_var, orders, train, steps)
    grid = [(order, ridge) for order in ORDERS for ridge in RIDGES if order * D <= 600]
    ridged, theirs = timed(tuned, ridge_var, grid, train, steps)
    model, ours = timed(LinearLinocs(lags="auto", max_horizon=steps).fit, train)
    score, inside = ahead(model, test, steps)
    one_step = score
    if model.horizon_ > 1:
        one_step = ahead(LinearLinocs(1, lags="auto", max_horizon=steps).fit(train), test, steps)[0]
    figures = (f"{x:.3f}" for x in (skill(plain, test, steps), skill(ridged, test, steps), one_step, score))
    return name, steps, *figures, f"{inside:.0%}", f"{model.lags_}, {model.horizon_}", f"{ours / theirs:.2g}"


def table_of(folder, pattern, **options):
    X = read(sorted(folder.glob(pattern)), **options).X
    return [np.asarray(trial, float) for trial in (X if isinstance(X, list) else [X])]


def forecasts(folder):
    mocap = table_of(folder, "mocap6/seq_*.csv")
    counts = np.load(folder / "rat_linear_track/data.npz")["counts"]
    angles = table_of(folder, "double_pendulum/data.csv", channels=["theta1", "theta2"])
    pose = pd.read_csv(folder / "mouse_pose/pose.csv", header=[0, 1, 2], index_col=0)
    cases = [
        ("Pendulum angles", 50, *cut(angles)),
        ("Resting fMRI, 28 regions", 3, *cut(table_of(folder, "fmri_rest_nitime/data.csv"))),
        ("Motion capture", 10, mocap[:2] + mocap[3:5], mocap[2::3]),
        ("Rat hippocampus, spikes", 10, *cut([np.sqrt(counts[:, counts.sum(0) > 200].astype(float))])),
        ("Worm, 98 neurons", 10, *cut(table_of(folder, "celegans_atanas2023/data.csv"))),
        ("Mouse pose", 15, *cut([pose.drop(columns="likelihood", level=2).to_numpy()])),
        ("Steering mirror", 10, *cut([table_of(folder, "steering_mirror/train_r0.csv")[0][:, 3:]])),
    ]
    method = """
R² on rows that no method has seen, averaged from 1 step ahead to the number given. Channels are standardised.
The first 70% of a recording is for training, or four of the six motion-capture trials. The vector
autoregression (VAR) is statsmodels', and the one with a ridge is scikit-learn's `Ridge` on lagged rows. Their
order, up to 16, and ridge are tuned for this same score on the last 30% of the training rows. Ours is
`LinearLinocs(lags="auto", max_horizon=steps)`, and "one step" adds `horizon=1`: where the two are equal, the
gain is the Minnesota ridge's and not the lookahead's. "Inside" is the share of values within our 90%
intervals, and "Time" is our processor time over that of tuning the VAR with a ridge.
"""
    header = ["Recording", "Steps", "VAR", "VAR with ridge", "Ours, one step", "Ours", "Inside"]
    header += ["Our lags, horizon", "Time"]
    publish(
        "forecasts", "Forecasts of real recordings", method, header, [forecast_row(*case) for case in cases]
    )


def n4sid(y, u, blocks, orders):
    """A free run for each order."""
    frame = pd.DataFrame(np.hstack([y, u]))
    found = NFourSID(frame, list(frame)[: y.shape[1]], list(frame)[y.shape[1] :], blocks)
    found.subspace_identification()
    return [partial(run_state_space, *found.system_identification(rank=order)) for order in orders]


def run_state_space(system, noise, start, u):
    kalman = Kalman(system, noise)
    for row, drive in zip(start, u, strict=False):
        kalman.step(row[:, None], drive[:, None])
    matrices = system.a, system.b, system.c, system.d, 1
    return dlsim(matrices, u[len(start) :], x0=kalman.x_predicteds[-1][:, 0])[1]


def run_linocs(model, start, u):
    return model.forecast(start, len(u) - len(start), inputs=u)


def run_score(run, y, u):
    try:
        with np.errstate(all="ignore"):
            return r_squared(y[WARM_UP:], run(y[:WARM_UP], u))
    except ValueError:  # the run overflows
        return -np.inf


def tuned_n4sid(y, u):
    (early, late), scores = cut([y, u]), {}
    for blocks in (5, 10, 20):
        orders = [n for n in (1, 2, 3, 4, 6, 8, 12, 16, 20, 24, 28, 36) if n < blocks * y.shape[1]]
        runs = zip(orders, n4sid(*early, blocks, orders), strict=True)
        scores |= {(blocks, order): run_score(run, *late) for order, run in runs}
    blocks, order = max(scores, key=scores.get)
    return n4sid(y, u, blocks, [order])[0]


def tuned_least_squares(y, u):
    def fit(order, y, u):
        model = LinearLinocs(1, ridge=0, anchor="observed", lags=order, input_lags=order + 1)
        return partial(run_linocs, model.fit(y, inputs=u))

    early, late = cut([y, u])
    return fit(max(ORDERS, key=lambda order: run_score(fit(order, *early), *late)), y, u)


def run_row(name, train, test):
    (y, y_test), (u, u_test) = (
        [part[0] for part in standardised([a.astype(float)], [b.astype(float)])]
        for a, b in zip(train, test, strict=True)
    )
    subspace, theirs = timed(tuned_n4sid, y, u)
    model, ours = timed(partial(LinearLinocs(lags="auto", input_lags="auto").fit, inputs=u), y)
    runs = tuned_least_squares(y, u), subspace, partial(run_linocs, model)
    chosen = f"{model.lags_}, {model.input_lags_}, {model.horizon_}"
    return name, *(f"{run_score(run, y_test, u_test):.3f}" for run in runs), chosen, f"{ours / theirs:.2g}"


def free_runs(folder):
    def machine(name):
        data = np.load(folder / name / "data.npz")
        return cut([data["y"], data["u"]], 0.6)

    tanks = np.load(folder / "cascaded_tanks/data.npz")
    mirror = [table_of(folder, f"steering_mirror/{part}_r0.csv")[0] for part in ("train", "test")]
    cases = [
        ("CD player arm", *machine("cd_player_arm")),
        ("Evaporator", *machine("evaporator")),
        ("Cascaded tanks", *([tanks[f"y_{part}"], tanks[f"u_{part}"]] for part in ("train", "test"))),
        ("Steering mirror", *([run[:, 3:], run[:, :3]] for run in mirror)),
    ]
    method = """
R² of one run over all the unseen rows, from the inputs and the first 50 rows alone. Training is on the first
60% of a recording, or on a separate experiment where there is one. N4SID is nfoursid's subspace method. Its
order, up to 36, and its block rows are tuned for this same score on the last 30% of the training rows, as are
the lags of least squares (ARX). Ours is `LinearLinocs(lags="auto", input_lags="auto")`. "Time" is our
processor time over that of tuning N4SID.
"""
    header = ["Machine", "Least squares", "N4SID", "Ours", "Our lags, input lags, horizon", "Time"]
    publish("free-runs", "Free runs from inputs", method, header, [run_row(*case) for case in cases])


def seasonal_row(name, y, period, steps):
    train = y[: int(0.7 * len(y))]
    starts = range(len(train), len(y) - steps, 5)
    errors = []
    for detrend in (None, "auto"):
        model = LinearLinocs(lags="auto", detrend=detrend).fit(train)
        errors.append([model.forecast(y[:t], steps) - y[t : t + steps] for t in starts])
    options = [{"seasonal": "add", "seasonal_periods": period, "trend": trend} for trend in (None, "add")]
    fits = [(ETSModel(pd.Series(train), **own).fit(disp=False), own) for own in options]
    fit, own = min(fits, key=lambda pair: pair[0].aic)
    runs = (ETSModel(pd.Series(y[:t]), **own).smooth(fit.params).forecast(steps) for t in starts)
    errors.insert(0, [run.to_numpy() - y[t : t + steps] for run, t in zip(runs, starts, strict=True)])
    return name, steps, *(np.sqrt(np.mean(np.square(error))) for error in errors)


def seasons(_):
    carbon = co2.load_pandas().data["co2"].interpolate().resample("MS").mean().to_numpy()
    sea = elnino.load_pandas().data.to_numpy()[:, 1:].ravel()
    method = """
Root mean squared error of forecasts up to the number of months given, from every fifth month of the last 30%
of two series that statsmodels carries. Exponential smoothing is statsmodels' `ETSModel`, which is told the
period and has a trend if AIC asks for one. Ours is `LinearLinocs(lags="auto")`, which is told nothing.
"""
    rows = [
        seasonal_row("Mauna Loa CO₂, ppm", carbon, 12, 24),
        seasonal_row("Pacific sea surface, °C", sea, 12, 24),
    ]
    header = ["Series", "Months", "Exponential smoothing", "Ours", 'Ours with `detrend="auto"`']
    publish("seasons", "Forecasts with trends and seasons", method, header, rows)


if __name__ == "__main__":
    parts = {"forecasts": forecasts, "free-runs": free_runs, "seasons": seasons}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    if only != "seasons" and "LINOCS_DATA" not in os.environ:
        parser.error("set LINOCS_DATA to the folder of real recordings: see docs/architecture.md")
    warnings.simplefilter("ignore", UserWarning)
    LinearLinocs(3, anchor="denoised").fit(synthetic.rotation(random_state=0).y)  # loads the compiled filter
    for part in [parts[only]] if only else parts.values():
        part(Path(os.environ.get("LINOCS_DATA", "")))
