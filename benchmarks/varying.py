"""Changing dynamics beside their peers: python benchmarks/varying.py [simulated recorded hosts].

`recorded` reads from the folder that LINOCS_DATA names. `hosts` needs ssm and dlds-discrete.
"""

import argparse
import contextlib
import io
import os
import time
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from scipy.linalg import expm
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from tables import publish

from linocs_ssm import DecomposedLinocs, LinearLinocs, TimeVaryingLinocs, synthetic

SEEDS, ROWS, FITTED, AHEAD = range(3), 1600, 1000, 10
TIMES = np.arange(ROWS - 1)[:, None, None]
FORECASTERS = ["Time-varying", "Decomposed", "Linear, automatic lags", "Recursive least squares"]
SCORING = (
    f"Mean R² from 1 to {AHEAD} steps ahead on the later rows, each predicted from its past alone. Recursive "
    "least squares gets the forgetting factor and the prior that score best on those very rows. Cover is the "
    f"share of values within the time-varying model's 90% intervals, 1 and {AHEAD} steps ahead."
)


def driven(A, rng, noise=0.3, kick=1.0):
    """Noisy rows of x[t+1] = A[t] x[t] + white noise, and A."""
    x = np.ones((ROWS, A.shape[1]))
    for t in range(ROWS - 1):
        x[t + 1] = A[t] @ x[t] + kick * rng.normal(size=A.shape[1])
    return rng.normal(x, noise * x.std(0)), A


def network(rng, size):
    entries = rng.normal(size=(size, size))
    return 0.95 * expm(0.35 * (entries - entries.T) / np.sqrt(size))


def drifting_rotation(rng):
    angles = 0.5 + 0.2 * np.cos(TIMES / 60 + rng.uniform(0, 6))
    return driven(np.cos(angles) * np.eye(2) + np.sin(angles) * np.array([[0, -1], [1, 0]]), rng, kick=0)


def blend(shares, size, rng):
    return driven((1 - shares) * network(rng, size) + shares * network(rng, size), rng)


def one_edge(rng):
    A = np.tile(0.7 * network(rng, 6), (ROWS - 1, 1, 1))
    A[:, 0, 1] = 0.5 * np.sin(TIMES.ravel() / 60)
    return driven(A, rng, noise=0.1)


def handing_over(rng):
    system = synthetic.pseudo_switching(ROWS, random_state=rng)
    return system.y, system.A


SYSTEMS = {
    "A rotation whose speed drifts": drifting_rotation,
    "Three rotations that hand over": handing_over,
    "Two networks that blend, 6 channels": partial(blend, (1 + np.sin(TIMES / 70)) / 2, 6),
    "One edge that swings, 6 channels": one_edge,
    "One sudden change, 4 channels": partial(blend, TIMES > FITTED / 2, 4),
    "The same, after the fitted rows": partial(blend, TIMES > FITTED + 100, 4),
    "No change, 6 channels": partial(blend, 0 * TIMES, 6),
}


def distance(A, truth):
    return np.linalg.norm(A - truth, axis=(1, 2)).mean()


def products(y):
    """z zᵀ and z y[t+1]ᵀ of each step, side by side, for z = [y[t]; 1]."""
    z = np.column_stack([y[:-1], np.ones(len(y) - 1)])
    return z[:, :, None] * np.hstack([z, y[1:]])[:, None]


def regress(sums):
    return np.linalg.solve(*np.split(sums, [sums.shape[1]], axis=2)).swapaxes(1, 2)


def sliding_window(y, truth):
    sums = (gaussian_filter1d(products(y), width, axis=0) for width in 2.0 ** np.arange(2, 10))
    return min(distance(regress(own)[:, :, :-1], truth) for own in sums)


def recursive(y, fitted):
    every, scores = products(y), []
    for memory, prior in product((0.8, 0.9, 0.96, 0.99, 0.997, 1), (1, 10, 100)):
        W = regress(lfilter([1], [1, -memory], every, axis=0) + prior * every[: fitted - 1].mean(0))
        runs = [y[1:]]  # W[t] has seen the rows up to t + 1, and starts from that row
        for _ in range(AHEAD):
            runs.append(np.einsum("tij,tj->ti", W[:, :, :-1], runs[-1]) + W[:, :, -1])
        scores.append(r_squared([run[fitted - k - 1 : -k] for k, run in enumerate(runs) if k], y[fitted:]))
    return np.nanmax(scores)


def r_squared(guesses, truth):
    return 1 - np.mean((np.array(guesses) - truth) ** 2) / truth.var(0).mean()


def compare(y, fitted):
    """The two changing fits, the forecasters' scores and the cover, and the seconds of the two fits."""
    models, seconds = [TimeVaryingLinocs(), DecomposedLinocs(), LinearLinocs(lags="auto")], []
    for model in models:
        start = time.process_time()
        model.fit(y[:fitted])
        seconds.append(time.process_time() - start)
    scores = [r_squared([m.predict(y, k + 1)[fitted:] for k in range(AHEAD)], y[fitted:]) for m in models]
    bands = (models[0].predict(y, steps, return_std=True) for steps in (1, AHEAD))
    cover = [np.mean((abs(mean - y) < 1.645 * std)[fitted:]) for mean, std in bands]
    return models[:2], [*scores, recursive(y, fitted), *cover], seconds[:2]


def simulated():
    def measure(make, seed):
        y, A = make(np.random.default_rng(seed))
        (models, scores, seconds), A = compare(y, FITTED), A[: FITTED - 1]
        models.append(TimeVaryingLinocs(horizon=1).fit(y[:FITTED]))
        return [
            *(distance(model.A_, A) for model in models),
            sliding_window(y[:FITTED], A),
            *seconds,
            *scores,
        ]

    found = {name: np.median([measure(make, s) for s in SEEDS], axis=0) for name, make in SYSTEMS.items()}
    publish(
        "varying_operators",
        "Changing dynamics: the operators",
        f"The mean of `‖A_[t] - A[t]‖` over {FITTED:,} noisy rows, with default options: the median of "
        f"{len(SEEDS)} seeds. The sliding window is least squares under a Gaussian window, whose width is "
        "chosen with the truth in hand. Seconds are the processor's, for the first two fits.",
        ["System", *FORECASTERS[:2], "Time-varying, `horizon=1`", "Sliding window", "Seconds"],
        ([name, *own[:4], f"{own[4]:.1f}, {own[5]:.1f}"] for name, own in found.items()),
    )
    publish(
        "varying_forecasts",
        "Changing dynamics: forecasts",
        f"The same fits, and {ROWS - FITTED} further rows. {SCORING}",
        ["System", *FORECASTERS, "Cover"],
        ([name, *own[6:10], f"{own[10]:.2f}, {own[11]:.2f}"] for name, own in found.items()),
    )


def recorded():
    def table(name):
        return np.loadtxt(Path(os.environ["LINOCS_DATA"], name, "data.csv"), delimiter=",", skiprows=1)

    def measure(name, y):
        fitted = int(0.7 * len(y))
        models, scores, seconds = compare((y - y[:fitted].mean(0)) / y[:fitted].std(0), fitted)
        changes = "yes" if np.isfinite(models[0].smoothness_) else "no"
        cover, times = f"{scores[4]:.2f}, {scores[5]:.2f}", f"{seconds[0]:.0f}, {seconds[1]:.0f}"
        return f"{name}, {len(y):,} x {y.shape[1]}", changes, *scores[:4], cover, times

    counts = np.load(Path(os.environ["LINOCS_DATA"], "rat_linear_track", "data.npz"))["counts"][:3000]
    recordings = {
        "Double pendulum": table("double_pendulum")[:4000],
        "Resting fMRI": table("fmri_rest_nitime"),
        "Worm, every fourth neuron": table("celegans_atanas2023")[:, ::4],
        "Rat, the most active units": np.sqrt(counts[:, np.argsort(counts.sum(0))[-8:]].astype(float)),
    }
    publish(
        "varying_recordings",
        "Changing dynamics: real recordings",
        f"Default fits to the first 70% of the standardised rows. {SCORING}",
        ["Recording", "Change found", *FORECASTERS, "Cover", "Seconds"],
        [measure(*pair) for pair in recordings.items()],
    )


def latent(options, seed):
    import linocs_adapters.ssm as ssm

    system, rng = synthetic.pseudo_switching(noise=0, random_state=seed), np.random.default_rng(seed)
    C = rng.normal(size=(8, 3))
    clean = system.x @ C.T
    np.random.seed(seed)
    model = ssm.DLDS(8, 3, 3, dynamics_kwargs=options)
    model.fit(clean + 0.5 * clean.std() * rng.normal(size=clean.shape), num_iters=10, verbose=0)
    frame = np.linalg.pinv(C) @ model.emissions.Cs[0]
    return distance(frame @ model.A_[0] @ np.linalg.inv(frame), system.A)


def loop(steps, from_truth, seed):
    from dlds_discrete.main_functions import train_model_include_D as train

    system, rng = synthetic.pseudo_switching(random_state=seed), np.random.default_rng(seed)
    start = {"F": list(rng.normal(size=(3, 3, 3))), "coefficients": rng.normal(size=(3, 999))}
    if from_truth:
        start = {"F": list(system.basis), "coefficients": system.coefficients.T, "step_f": 1e-3}
    np.random.seed(seed)
    with steps(), contextlib.redirect_stdout(io.StringIO()):
        c, F, *_ = train(data=system.y.T, max_iter=20, **start)
    return distance(np.tensordot(c.T, F, 1), system.A)


def hosts():
    from linocs_adapters import dlds

    fits = {
        "`ssm.DLDS`, `horizon=1`": partial(latent, {"horizon": 1}),
        "`ssm.DLDS`, defaults": partial(latent, {}),
        "dlds-discrete, its own steps": partial(loop, contextlib.nullcontext, False),
        "dlds-discrete, its own steps from the true basis": partial(loop, contextlib.nullcontext, True),
        "dlds-discrete, lookahead steps": partial(loop, dlds.lookahead, False),
    }
    publish(
        "varying_hosts",
        "Decomposed dynamics in ssm and dlds-discrete",
        f"The mean of `‖A_[t] - A[t]‖` on `synthetic.pseudo_switching`: the median of {len(SEEDS)} seeds. "
        "`ssm.DLDS` sees the system through eight channels at noise 0.5, for 10 iterations, and the latent "
        "spaces are aligned afterwards. dlds-discrete sees it at noise 0.3, for 20 iterations, with its "
        "default solver and no penalty.",
        ["Fit", "Operator error"],
        [(name, np.median([fit(seed) for seed in SEEDS])) for name, fit in fits.items()],
    )


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (simulated, recorded, hosts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(jobs))
    parts = parser.parse_args().parts
    if unknown := set(parts) - set(jobs):
        parser.error(f"{unknown.pop()} is not one of: {', '.join(jobs)}")
    if "recorded" in parts and "LINOCS_DATA" not in os.environ:
        parser.error("recorded needs LINOCS_DATA, the folder of the recordings")
    warnings.simplefilter("ignore")
    for part in parts:
        jobs[part]()
