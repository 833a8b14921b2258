"""LDS and SLDS beside ssm's own: python benchmarks/latent.py [simulated recordings spikes].

Run it with ssm's repository version, since the release is a much weaker peer.
`recordings` and `spikes` read the folder that LINOCS_DATA names.
"""

import argparse
import os
import time
import warnings
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.special import expit, xlogy
from sklearn.linear_model import RidgeCV
from tables import publish

import linocs_adapters.ssm as ours
from linocs_adapters.ssm import host
from linocs_ssm import synthetic
from linocs_ssm.lookahead.running import one_thread

SEEDS, ITERATIONS = range(3), 25
LIBRARIES = host.ssm, ours
VERSION = "PyPI release" if host.RELEASE else "repository version"
SETUP = (
    f"Each pair is ssm's own fit (its {VERSION}), then the same script with the import changed, after "
    f"{ITERATIONS} iterations of Laplace-EM."
)


def run(method, *data, num_iters=ITERATIONS):
    """The posterior means from `fit` or `approximate_posterior`, in either version's spelling."""
    with host.running(verbose=0), redirect_stdout(None):
        options = host.slds_arguments("laplace_em", 0, {"num_iters": num_iters})
        posterior = method(*data, variational_posterior="structured_meanfield", **options)[1]
    return posterior.mean_continuous_states


def fit(library, seed, K, D, trials, masks=None, **options):
    """The model, its posterior means, and the seconds of processor time."""
    np.random.seed(seed)
    N, start = trials[0].shape[1], time.process_time()
    model = library.LDS(N, D, **options) if K == 1 else library.SLDS(N, K, D, **options)
    return model, run(model.fit, trials, None, masks), time.process_time() - start


def compare(measure, summarise=np.median):
    """A cell "stock, ours" for each score, and the ratio of the times, which `measure` returns last."""
    theirs, own = (np.array([measure(library, seed) for seed in SEEDS]) for library in LIBRARIES)
    pairs = zip(summarise(theirs, axis=0)[:-1], summarise(own, axis=0)[:-1], strict=True)
    cells = ["" if np.isnan(a) else f"{a:.3f}, {b:.3f}" for a, b in pairs]
    return [*cells, f"{np.median(own[:, -1] / theirs[:, -1]):.1f}"]


def driven(system, rng, decay, kick):
    """The system's rotations, damped and driven by noise, with the latents at unit spread."""
    A, states = decay * system.A.reshape(-1, *system.A.shape[-2:]), system.states
    states = np.zeros(len(system.x), int) if states is None else states
    x = kick * rng.normal(size=system.x.shape)
    for t in range(1, len(x)):
        x[t] += A[states[t]] @ x[t - 1]
    return A, states, x / x.std()


def recovery(library, seed, *, K, noise, decay=0.95, keep=None, emissions="gaussian", **options):
    """The operators' error, in the true latents' basis, and the share of states right."""
    rng = np.random.default_rng(seed)
    make = synthetic.rotation if K == 1 else synthetic.switching
    system = make(1500, noise=0, random_state=seed)
    A, states, x = driven(system, rng, decay, 1) if decay < 1 else (system.A, system.states, system.x)
    x = (x - x.mean(0)) / x.std(0).mean()
    if emissions == "gaussian":
        y = rng.normal(x @ rng.normal(size=(x.shape[1], 12)), noise)
    else:
        drive = x @ rng.normal(0, 0.6, (x.shape[1], 30)) - 1.7
        counts = emissions == "poisson"
        y = rng.poisson(np.logaddexp(0, drive)) if counts else rng.binomial(1, expit(drive))
    mask = np.ones(y.shape, bool) if keep is None else keep(rng, *np.indices(y.shape))
    model, (means,), seconds = fit(
        library, seed, K, x.shape[1], [y * mask], [mask], emissions=emissions, **options
    )
    basis = np.linalg.lstsq(np.c_[means, np.ones(len(x))], x, rcond=None)[0][:-1].T
    found = model.most_likely_states(means, y * mask, mask=mask) if K > 1 else states
    overlap = np.eye(K)[states].T @ np.eye(K)[found]
    order = linear_sum_assignment(overlap, maximize=True)[1]
    errors = np.linalg.norm(basis @ model.dynamics.As[order] @ np.linalg.inv(basis) - A, axis=(1, 2))
    return errors.mean(), overlap[:, order].trace() / len(x) if K > 1 else np.nan, seconds


def simulated():
    sticky = {"K": 3, "transitions": "sticky"}
    counts = {**sticky, "noise": None, "decay": 0.99}
    cases = {
        "LDS, noise 0.5": {"K": 1, "noise": 0.5},
        "LDS, noise 3": {"K": 1, "noise": 3},
        "LDS, two rows of three masked": {"K": 1, "noise": 0.5, "keep": lambda _, t, i: t % 3 == 0},
        "LDS, 85% of cells masked": {"K": 1, "noise": 0.5, "keep": lambda r, t, i: r.random(t.shape) < 0.15},
        "SLDS driven by process noise, noise 1": {**sticky, "noise": 1},
        "SLDS with no process noise, noise 2": {**sticky, "noise": 2, "decay": 1},
        "rSLDS with no process noise, noise 2": {"K": 3, "transitions": "recurrent", "noise": 2, "decay": 1},
        "Poisson SLDS": {**counts, "emissions": "poisson", "emission_kwargs": {"link": "softplus"}},
        "Bernoulli SLDS": {**counts, "emissions": "bernoulli"},
    }
    publish(
        "latent",
        "LDS and SLDS beside ssm's own: simulated rotations",
        f"{SETUP} One rotation, or three that take turns, for 1,500 rows, behind 12 Gaussian channels or 30 "
        "units at about 0.25 spikes a bin. Noise is in units of the latents' spread. The error is the "
        f"Frobenius distance to the true operator. Means of {len(SEEDS)} seeds.",
        ["Case", "Operator error: ssm, ours", "States right: ssm, ours", "Our time over ssm's"],
        [[name, *compare(partial(recovery, **case), np.mean)] for name, case in cases.items()],
    )


def withheld(model, trials, hidden):
    """The `hidden` channels of new trials, as the model predicts them from the others."""
    masks = [np.broadcast_to(~hidden, y.shape).copy() for y in trials]
    shown = [y * mask for y, mask in zip(trials, masks, strict=True)]
    means = run(model.approximate_posterior, shown, None, masks, num_iters=8)
    part = model.emissions
    drive = np.vstack(means) @ part.Cs[0].T + part.ds[0]
    return (part.mean(drive) if hasattr(part, "link") else drive)[:, hidden]


def prediction(library, seed, *, train, test, K, D):
    options = {"transitions": "sticky"} if K > 1 else {}
    model, _, seconds = fit(library, seed, K, D, train, emissions="gaussian", **options)
    hidden = np.arange(model.N) % 4 == seed
    truth = np.vstack(test)[:, hidden]
    filled = 1 - ((withheld(model, test, hidden) - truth) ** 2).sum() / (truth**2).sum()
    ahead = ours.score_by_horizon(model, test, steps=10)
    return ahead[0], ahead.mean(), filled, seconds


def recordings():
    folder, rows = Path(os.environ["LINOCS_DATA"]), []
    names = "13_29", "13_30", "14_06", "14_14", "13_31", "14_20"
    motion = [pd.read_csv(folder / "mocap6" / f"seq_{name}.csv").to_numpy() for name in names]
    sets = {"Motion capture": (motion[:4], motion[4:], 6)}
    for name, place, D in (("Worm", "celegans_atanas2023", 6), ("fMRI", "fmri_rest_nitime", 4)):
        y = pd.read_csv(folder / place / "data.csv").to_numpy()
        sets[name] = [y[: int(0.7 * len(y))]], [y[int(0.7 * len(y)) :]], D
    for name, (*parts, D) in sets.items():
        seen = np.vstack(parts[0])
        train, test = ([(y - seen.mean(0)) / seen.std(0) for y in part] for part in parts)
        for K in (1, 3):
            title = f"{name}, {D} latents, {'LDS' if K == 1 else f'SLDS with {K} states'}"
            rows.append([title, *compare(partial(prediction, train=train, test=test, K=K, D=D))])
    publish(
        "latent_recordings",
        "LDS and SLDS beside ssm's own: recordings",
        f"{SETUP} Scores are R² on the last 30% of the rows, or on two of the six motion-capture trials. A "
        f"quarter of the channels is also withheld there, and predicted from the rest. Medians of "
        f"{len(SEEDS)} seeds.",
        ["Model", "One step ahead", "Steps 1 to 10", "Withheld channels", "Our time over ssm's"],
        rows,
    )


def decoding(library, seed, *, train, test, places, K):
    options = {"transitions": "sticky"} if K > 1 else {}
    options |= {"emissions": "poisson", "emission_kwargs": {"link": "softplus"}}
    model, means, seconds = fit(library, seed, K, 5, train, **options)
    hidden = np.arange(model.N) % 4 == seed
    counts, rates = np.vstack(test)[:, hidden], withheld(model, test, hidden)
    usual = np.vstack(train).mean(0)[hidden]
    bits = (xlogy(counts, rates / usual) - rates + usual).sum() / counts.sum() / np.log(2)
    decoder = RidgeCV().fit(np.vstack(means), places[0])
    later = run(model.approximate_posterior, test, None, None, num_iters=8)
    return bits, decoder.score(np.vstack(later), places[1]), seconds


def spikes():
    data = np.load(Path(os.environ["LINOCS_DATA"], "rat_linear_track", "data.npz"))
    counts = data["counts"][:, data["counts"].sum(0) >= 50].astype(int)
    counts = counts.reshape(20, -1, 4, counts.shape[1]).sum(2)
    position, held = data["position"].reshape(20, -1, 4).mean(2), np.arange(20) % 4 == 3
    parts = {"train": list(counts[~held]), "test": list(counts[held])}
    parts["places"] = position[~held].ravel(), position[held].ravel()
    publish(
        "latent_spikes",
        "Poisson LDS and SLDS beside ssm's own: hippocampal spikes",
        f"{SETUP} The {counts.shape[2]} units with 50 spikes or more of a rat on a linear track (the nelpy "
        "project's example data), in bins of 200 ms, with 5 latents. Every fourth stretch of 47 s is held "
        "out. There a quarter of the units is predicted from the rest, and scored against each unit's mean "
        f"rate, and a ridge regression reads the position from the latents. Medians of {len(SEEDS)} seeds.",
        ["Model", "Withheld units, bits a spike", "Position, R²", "Our time over ssm's"],
        [
            [name, *compare(partial(decoding, K=K, **parts))]
            for name, K in (("LDS", 1), ("SLDS with 3 states", 3))
        ],
    )


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (simulated, recordings, spikes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"any of: {', '.join(jobs)} (default: all)")
    warnings.simplefilter("ignore")
    with one_thread():
        for name in parser.parse_args().jobs or jobs:
            jobs[name]()
