"""The figures of docs/ssm.md: python benchmarks/switching.py [observed latent forecasts labels].

`forecasts` and `labels` read mocap6 from the folder that LINOCS_DATA names.
"""

import argparse
import os
import warnings
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score

import linocs_adapters.ssm as lookahead
from linocs_adapters.ssm import host
from linocs_ssm import synthetic
from linocs_ssm.lookahead.running import one_thread

SEEDS = range(5)
TRIALS = ("13_29", "13_30", "14_06", "14_14", "13_31", "14_20")
FITS = {  # our options, or None for stock ssm
    "stock ssm": None,
    "one step, best ridge": {"horizon": 1},
    "lookahead": {},
}


def fit(family, sizes, y, seed, options, num_iters, **arguments):
    """The model, and what its `fit` returned."""
    np.random.seed(seed)
    if options is not None:
        arguments["observation_kwargs" if family == "HMM" else "dynamics_kwargs"] = options
    model = getattr(host.ssm if options is None else lookahead, family)(
        *sizes, transitions="sticky", **arguments
    )
    keywords = {"num_iters": num_iters, "verbose": 0}
    if options is None:
        spell, method = (host.hmm_arguments, "em") if family == "HMM" else (host.slds_arguments, "laplace_em")
        keywords = spell(method, keywords.pop("verbose"), keywords)
    with host.running(verbose=0), redirect_stdout(None):
        return model, model.fit(y, **keywords)


def arhmm(y, K, seed, options):
    return fit("HMM", (K, y[0].shape[-1]), y, seed, options, 40, observations="ar")[0]


def slds(y, seed, options):
    return fit("SLDS", (y.shape[1], 3, 3), y, seed, options, 25, emissions="gaussian")


def match(true, found):
    """The found state for each true one, and the share of rows that this gets right."""
    size = max(true.max(), found.max()) + 1
    overlap = np.eye(size)[true].T @ np.eye(size)[found]
    order = linear_sum_assignment(overlap, maximize=True)[1]
    return order, overlap[:, order].trace() / len(true)


def mixed(seed, n_rows=1500):
    """Three latents in eight channels, whose noise is 0.4 to 1.2 times the latents' spread."""
    system, rng = synthetic.switching(n_rows, noise=0, random_state=seed), np.random.default_rng(seed)
    mixing = np.linalg.qr(rng.normal(size=(8, 3)))[0]
    return system, mixing, rng.normal(system.x @ mixing.T, np.linspace(0.4, 1.2, 8) * system.x.std(0).mean())


def mocap(kind="seq"):
    folder = Path(os.environ["LINOCS_DATA"], "mocap6")
    return [pd.read_csv(folder / f"{kind}_{name}.csv") for name in TRIALS]


def standardised(trials, by):
    rows = np.vstack(by)
    return [(np.asarray(trial) - rows.mean(0)) / rows.std(0) for trial in trials]


def report(title, measure, fits=FITS):
    print(f"\n{title}: median (least to most) of {len(SEEDS)} seeds")
    for name, options in fits.items():
        columns = np.array([measure(seed, options) for seed in SEEDS]).T
        print(
            f"  {name:22}",
            *(f"{np.median(c):7.3f} ({c.min():.3f} to {c.max():.3f})" for c in columns),
            flush=True,
        )


def observed():
    def measure(seed, options):
        system = synthetic.switching(4000, noise=0.5, random_state=seed)
        train, test = system.y[:3000], system.y[3000:]
        model = arhmm(train, 3, seed, options)
        order, right = match(system.states[3000:], model.most_likely_states(test))
        error = np.linalg.norm(model.observations.As[order] - system.A, axis=(1, 2)).mean()
        return (
            error,
            right,
            lookahead.score_by_horizon(model, test)[-1],
            model.log_likelihood(test) / len(test),
        )

    report(
        "AR-HMM, noise 0.5. Operator error, states right, R² 10 steps ahead, log likelihood a row", measure
    )


def latent():
    def measure(seed, options):
        system, mixing, y = mixed(seed)
        model, (_, posterior) = slds(y, seed, options)
        order, right = match(system.states, model.most_likely_states(posterior.mean_continuous_states[0], y))
        C = mixing.T @ model.emissions.Cs[0]
        A = C @ model.dynamics.As[order] @ np.linalg.inv(C)
        return np.linalg.norm(A - system.A, axis=(1, 2)).mean(), right

    report("SLDS, eight channels. Operator error, states right", measure)


def forecasts():
    trials = mocap()
    train, test = standardised(trials[:4], trials[:4]), standardised(trials[4:], trials[:4])

    def measure(seed, options):
        if options is None:
            return [lookahead.score_by_horizon(arhmm(train, 4, seed, None), test).mean()]
        return [
            lookahead.SwitchingLinocs(4, random_state=seed, **options)
            .fit(train)
            .score_by_horizon(test)
            .mean()
        ]

    report("mocap6, 4 states. R² over steps 1 to 10 on two held-out trials", measure)


def labels():
    trials = standardised(mocap(), mocap())
    actions = pd.factorize(pd.concat(mocap("labels")).iloc[:, -1])[0]

    def measure(seed, options):
        model = arhmm(trials, 12, seed, options)
        found = np.concatenate([model.most_likely_states(trial) for trial in trials])
        return match(actions, found)[1], adjusted_rand_score(actions, found)

    report("mocap6, 12 states. Agreement with the action labels, adjusted Rand index", measure)


if __name__ == "__main__":
    parts = {"observed": observed, "latent": latent, "forecasts": forecasts, "labels": labels}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore")
    print(f"ssm: {'the PyPI release' if host.RELEASE else 'the repository version'}")
    for part in chosen:
        if part in ("forecasts", "labels") and "LINOCS_DATA" not in os.environ:
            print(f"\nSkipping {part}: set LINOCS_DATA to the folder that holds mocap6.")
            continue
        with one_thread():
            parts[part]()
