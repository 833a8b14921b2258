"""The figures of docs/varying.md: python benchmarks/varying.py [estimators latent loop worm pendulum].

`worm` and `pendulum` read from the folder that LINOCS_DATA names. `loop` needs dlds-discrete.
"""

import argparse
import contextlib
import io
import multiprocessing
import os
import resource
import time
import warnings
from pathlib import Path

import numpy as np
from tables import row, table

import linocs_ssm
from linocs_ssm import DecomposedLinocs, TimeVaryingLinocs, synthetic

SEEDS = range(3)
RECORDINGS = {"worm": "celegans_atanas2023", "pendulum": "double_pendulum"}


def distance(A, truth):
    return np.linalg.norm(A - truth, axis=(1, 2)).mean()


def timed(job, *arguments):
    start = time.perf_counter()
    return job(*arguments), time.perf_counter() - start


def medians(label, measure, *arguments):
    row(label, *np.median([timed(measure, seed, *arguments) for seed in SEEDS], axis=0))


def estimators():
    def error(seed, model):
        system = synthetic.pseudo_switching(random_state=seed)
        return distance(model.fit(system.y).A_, system.A)

    table("Model", "Operator error", "Seconds")
    for family in (TimeVaryingLinocs, DecomposedLinocs):
        for model in (family(horizon=1), family()):
            medians(f"`{model}`", error, model)


def latent():
    import linocs_adapters.ssm as ssm

    def error(seed, options):
        system, rng = synthetic.pseudo_switching(noise=0, random_state=seed), np.random.default_rng(seed)
        C = rng.normal(size=(8, 3))
        clean = system.x @ C.T
        np.random.seed(seed)
        model = ssm.DLDS(8, 3, 3, dynamics_kwargs=options)
        model.fit(clean + 0.5 * clean.std() * rng.normal(size=clean.shape), num_iters=10, verbose=0)
        frame = np.linalg.pinv(C) @ model.emissions.Cs[0]
        return distance(frame @ model.A_[0] @ np.linalg.inv(frame), system.A)

    table("`ssm.DLDS`", "Operator error", "Seconds")
    medians("`horizon=1`", error, {"horizon": 1})
    medians("defaults", error, {})


def loop():
    from dlds_discrete.main_functions import train_model_include_D as train

    from linocs_adapters import dlds

    def error(seed, from_truth, steps):
        system, rng = synthetic.pseudo_switching(random_state=seed), np.random.default_rng(seed)
        start = {"F": list(rng.normal(size=(3, 3, 3))), "coefficients": rng.normal(size=(3, 999))}
        if from_truth:
            start = {"F": list(system.basis), "coefficients": system.coefficients.T, "step_f": 1e-3}
        np.random.seed(seed)
        with steps(), contextlib.redirect_stdout(io.StringIO()):
            c, F, *_ = train(data=system.y.T, max_iter=20, **start)
        return distance(np.tensordot(c.T, F, 1), system.A)

    table("dlds-discrete's loop", "Operator error", "Seconds")
    medians("its own steps", error, False, contextlib.nullcontext)
    medians("its own steps, from the true basis", error, True, contextlib.nullcontext)
    medians("lookahead steps", error, False, dlds.lookahead)


def measure_recording(name, family):
    """Runs in a process of its own, so that the peak memory is this model's."""
    warnings.simplefilter("ignore")
    y = np.loadtxt(Path(os.environ["LINOCS_DATA"], RECORDINGS[name], "data.csv"), delimiter=",", skiprows=1)
    y, cut = (y - y.mean(0)) / y.std(0), int(0.7 * len(y))
    make = getattr(linocs_ssm, family)
    make().fit(y[:60, :2])  # loads the compiled loops
    model, seconds = timed(make().fit, y[:cut])
    later = model.score_by_horizon(y[cut:], 10)[[0, 9]]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # kilobytes on Linux
    changes, between = "", ""
    if family != "LinearLinocs":
        changes = "yes" if np.isfinite(model.smoothness_) else "no"
        between = " / ".join(f"{model.heldout_[key].mean():.3f}" for key in ("model", "least_squares"))
    return name, f"`{family}`", seconds, peak, changes, between, *(f"{score:.3f}" for score in later)


def recording(name):
    table("Data", "Model", "Seconds", "Peak GB", "Changes", "Withheld R²", "Later R², 1 step", "10 steps")
    for family in ("LinearLinocs", "TimeVaryingLinocs", "DecomposedLinocs"):
        with multiprocessing.get_context("spawn").Pool(1) as child:
            row(*child.apply(measure_recording, (name, family)))


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (estimators, latent, loop)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*jobs, *RECORDINGS])
    warnings.simplefilter("ignore")
    for part in parser.parse_args().parts:
        if part not in (*jobs, *RECORDINGS):
            parser.error(f"{part} is not one of: {', '.join([*jobs, *RECORDINGS])}")
        recording(part) if part in RECORDINGS else jobs[part]()
