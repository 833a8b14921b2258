"""The AR-HMM beside ssm's and dynamax's own: python benchmarks/switching.py [PART...].

`recordings` and `labels` read the folder that LINOCS_DATA names.
"""

import argparse
import os
import time
import warnings
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score
from tables import publish

import linocs_adapters.ssm as lookahead
from linocs_adapters.ssm import host
from linocs_ssm import LinearLinocs, synthetic
from linocs_ssm.data.lags import companion
from linocs_ssm.lookahead.running import one_thread

SEEDS = range(10)
TRAINING, HELD_OUT = 2000, 1000
TRIALS = ("13_29", "13_30", "14_06", "14_14", "13_31", "14_20")
VERSION = "PyPI release" if host.RELEASE else "repository version"
PAIRS = f"Each pair is the stock fit, then ours with the import changed: means of {len(SEEDS)} seeds."


def fit(family, sizes, y, seed, options, num_iters, inputs=None, lags=1, **arguments):
    """`options` are ours, or None for stock ssm."""
    np.random.seed(seed)
    arguments["observation_kwargs" if family == "HMM" else "dynamics_kwargs"] = {
        "lags": lags,
        **(options or {}),
    }
    library = host.ssm if options is None else lookahead
    model = getattr(library, family)(*sizes, **{"transitions": "sticky", **arguments})
    keywords = {"num_iters": num_iters, "verbose": 0}
    if options is None:
        spell, method = (host.hmm_arguments, "em") if family == "HMM" else (host.slds_arguments, "laplace_em")
        keywords = spell(method, keywords.pop("verbose"), keywords)
    with host.running(verbose=0), redirect_stdout(None):
        model.fit(y, inputs=inputs, **keywords)
    return model


def arhmm(y, K, seed, options, observations="ar", **arguments):
    return fit("HMM", (K, y[0].shape[-1]), y, seed, options, 40, observations=observations, **arguments)


def dynamax_arhmm(y, seed, ours):
    import jax.random as jr
    from dynamax import hidden_markov_model as stock

    from linocs_adapters import dynamax

    model = (dynamax if ours else stock).LinearAutoregressiveHMM(3, 3, transition_matrix_stickiness=10)
    params, props = model.initialize(jr.PRNGKey(seed), method="kmeans", emissions=y)
    return model, model.fit_em(params, props, y, model.compute_inputs(y), num_iters=40, verbose=False)[0]


def driven(seed, noise=0.0, D=3, lags=1, M=0, dwell=50, dof=None):
    """Three random operators of spectral radius 0.9, driven by process noise, with visits of `dwell` rows."""
    rng, T = np.random.default_rng(seed), TRAINING + HELD_OUT
    A = rng.normal(size=(3, D, D * lags)) / np.sqrt(4 * D) + 0.6 * np.eye(D, D * lags)
    radii = abs(np.linalg.eigvals(companion(A))).max(1)
    A *= (0.9 / radii[:, None, None]) ** (1 + np.arange(D * lags) // D)
    states = np.cumsum((rng.random(T) < 1 / dwell) * rng.integers(1, 3, T)) % 3
    u, x = rng.normal(size=(T, M)), rng.normal(size=(T, D))
    x *= np.sqrt(dof / rng.chisquare(dof, (T, 1))) if dof else 1
    x += np.einsum("tij,tj->ti", rng.normal(size=(3, D, M))[states], u) + rng.normal(0, 0.3, (3, D))[states]
    for t in range(lags, T):
        x[t] += A[states[t]] @ x[t - lags : t][::-1].ravel()
    return SimpleNamespace(A=A, states=states, u=u, y=rng.normal(x, noise * x.std(0)))


def rotations(seed, noise=0.5):
    return synthetic.switching(TRAINING + HELD_OUT, noise=noise, random_state=seed)


def match(true, found):
    """The share of the rows that are right, under the best numbering of the found states."""
    size = max(true.max(), found.max()) + 1
    overlap = np.eye(size)[true].T @ np.eye(size)[found]
    return overlap[linear_sum_assignment(overlap, maximize=True)].sum() / len(true)


def distance(found, true):
    distances = np.linalg.norm(np.asarray(found)[:, None] - true, axis=(2, 3))
    return distances[linear_sum_assignment(distances)].mean()


def timed(job):
    start = time.process_time()
    return job(), time.process_time() - start


def means(measure, *arguments):
    return np.mean([measure(seed, *arguments) for seed in SEEDS], axis=0)


def pairs(measure, stock=None, ours=()):
    sides = means(measure, stock), means(measure, {} if ours == () else ours)
    return [" → ".join(f"{value:.3g}" for value in pair) for pair in zip(*sides, strict=True)]


def predictive(model, test, inputs=None):
    scores = lookahead.score_by_horizon(model, test, inputs)
    return model.log_likelihood(test, inputs) / sum(map(len, test)), scores[0], scores.mean()


def simulated():
    noisy = partial(driven, noise=0.4)
    cases = {
        "Rotations, noise 0.5": (rotations, {}),
        "The same with Student's t": (rotations, {"observations": "robust_ar"}),
        "Driven, noise 0.4": (noisy, {}),
        "The same with two inputs": (partial(noisy, M=2), {"M": 2}),
        "The same with two lags": (partial(noisy, lags=2), {"lags": 2}),
        "The same with 12 channels": (partial(noisy, D=12), {}),
        "The same with visits of 6 rows": (partial(noisy, dwell=6), {}),
        "Driven, no measurement noise": (driven, {}),
        "The same with heavy tails, and Student's t": (partial(driven, dof=3), {"observations": "robust_ar"}),
    }

    def measure(make, seed, options, **arguments):
        system = make(seed)
        u = getattr(system, "u", system.y[:, :0])
        train, inputs, test = [system.y[:TRAINING]], [u[:TRAINING]], slice(TRAINING, None)
        model, seconds = timed(partial(arhmm, train, 3, seed, options, inputs=inputs, **arguments))
        right = match(system.states[test], model.most_likely_states(system.y[test], u[test]))
        likelihood, _, ahead = predictive(model, [system.y[test]], [u[test]])
        return distance(model.observations.As, system.A), right, likelihood, ahead, seconds

    method = f"""
{PAIRS} ssm is its {VERSION}, with sticky transitions and 40 iterations. Three states take turns in
{TRAINING:,} rows of 3 channels, and {HELD_OUT:,} more are held out for the states, the likelihood and R².
The rotations are `synthetic.switching`. The driven systems have random operators and process noise.
Measurement noise is a share of each channel's spread, and the operator error is the Frobenius distance.
"""
    header = [
        "System",
        "Operator error",
        "States right",
        "Log likelihood a row",
        "R², steps 1 to 10",
        "Seconds",
    ]
    rows = [[name, *pairs(partial(measure, make, **arguments))] for name, (make, arguments) in cases.items()]
    publish("switching", "The AR-HMM beside ssm's", method, header, rows)


def table(name, **arguments):
    return pd.read_csv(Path(os.environ["LINOCS_DATA"], name), **arguments)


def mocap(kind="seq"):
    return [table(f"mocap6/{kind}_{name}.csv") for name in TRIALS]


def standardised(trials, by):
    rows = np.vstack(by)
    return [(np.asarray(trial) - rows.mean(0)) / rows.std(0) for trial in trials]


def split(frame, components):
    """The leading principal components of the first 70% of the rows, in those and in the rest."""
    parts = np.split(np.asarray(frame), [7 * len(frame) // 10])
    train, test = standardised(parts, parts[:1])
    axes = np.linalg.svd(train, full_matrices=False)[2][:components].T
    return [train @ axes], [test @ axes]


def recordings():
    trials, pose = mocap(), table("mouse_pose/pose.csv", header=2).filter(regex="^[xy]")
    cases = {
        "Motion capture, 12 channels": (
            4,
            standardised(trials[:4], trials[:4]),
            standardised(trials[4:], trials[:4]),
        ),
        "Mouse pose, 6 components": (4, *split(pose, 6)),
        "Worm calcium, 5 components": (3, *split(table("celegans_atanas2023/data.csv"), 5)),
        "Resting fMRI, 6 components": (2, *split(table("fmri_rest_nitime/data.csv"), 6)),
        "Double pendulum, 4 channels": (3, *split(table("double_pendulum/data.csv")[:4000], 4)),
    }

    def row(K, train, test):
        def measure(seed, options):
            return predictive(arhmm(train, K, seed, options), test)

        linear = LinearLinocs(max_horizon=10).fit(train).score_by_horizon(test).mean()
        return [K, *pairs(measure), measure(0, {"horizon": 1})[2], linear]

    method = f"""
{PAIRS} ssm is its {VERSION}, with sticky transitions and 40 iterations. All scores are of held-out rows:
two trials of six for motion capture, and otherwise the last 30%. The last two columns are R² over steps 1 to
10 of one fit each: of our AR-HMM with `horizon=1` and its own best ridge, and of a single linear model. An R²
far below 0 comes from a state whose operator is unstable.
"""
    header = ["Recording", "States", "Log likelihood a row", "R², step 1", "R², steps 1 to 10"]
    header += ["One step", "LinearLinocs"]
    rows = [[name, *row(*case)] for name, case in cases.items()]
    publish("switching_recordings", "The AR-HMM on real recordings", method, header, rows)


def labels():
    trials = standardised(mocap(), mocap())
    actions = pd.factorize(pd.concat(mocap("labels")).iloc[:, -1])[0]

    def measure(seed, options):
        model = arhmm(trials, 12, seed, options)
        found = np.concatenate([model.most_likely_states(trial) for trial in trials])
        return match(actions, found), adjusted_rand_score(actions, found)

    method = f"""
Twelve states on six trials from the CMU Graphics Lab Motion Capture Database, against the twelve action
labels of Fox, Hughes, Sudderth and Jordan (2014). Means of {len(SEEDS)} seeds.
"""
    fits = {f"ssm's {VERSION}": None, "Ours, `horizon=1`": {"horizon": 1}, "Ours": {}}
    rows = [[name, *means(measure, options)] for name, options in fits.items()]
    publish(
        "switching_labels",
        "States against labelled actions",
        method,
        ["Fit", "Rows right", "Adjusted Rand index"],
        rows,
    )


def dynamax():
    import jax

    from linocs_adapters.dynamax import score_by_horizon

    def measure(make, seed, ours):
        system = make(seed)
        train, test = np.split(system.y.astype(np.float32), [TRAINING])
        model, params = dynamax_arhmm(jax.numpy.asarray(train), seed, ours)
        given = params, jax.numpy.asarray(test), model.compute_inputs(test)
        return (
            distance(params.emissions.weights, system.A),
            match(system.states[TRAINING:], np.asarray(jax.jit(model.most_likely_states)(*given))),
            jax.jit(model.marginal_log_prob)(*given) / HELD_OUT,
            score_by_horizon(params, test, model=model).mean(),
        )

    cases = {
        "Rotations, noise 0.5": rotations,
        "Driven, no measurement noise": driven,
    }
    method = f"""
{PAIRS} Both run 40 iterations in float32, from `initialize(method="kmeans")`. The systems and the scores
are those of the comparison with ssm.
"""
    header = ["System", "Operator error", "States right", "Log likelihood a row", "R², steps 1 to 10"]
    rows = [[name, *pairs(partial(measure, make), False, True)] for name, make in cases.items()]
    publish("dynamax", "The AR-HMM beside dynamax's", method, header, rows)


def lgssm():
    import jax

    from linocs_adapters.dynamax import LinearGaussianSSM

    model, values = LinearGaussianSSM(2, 10), 0.98 * np.exp([-0.2j, 0.2j])
    props = model.initialize()[1]
    ten_more = jax.jit(lambda params, y: model.fit_em(params, props, y, num_iters=10, verbose=False)[0])
    likelihood = jax.jit(model.marginal_log_prob)

    def measure(seed, noise, from_data):
        rng, x = np.random.default_rng(seed), np.zeros(TRAINING + HELD_OUT, complex)
        for t in range(1, len(x)):
            x[t] = values[0] * x[t - 1] + 0.2 * rng.normal(size=2) @ [1, 1j]
        y = rng.normal(np.c_[x.real, x.imag] @ rng.normal(size=(2, 10)), noise)
        train, test = np.split(y.astype(np.float32), [TRAINING])
        params = model.initialize(jax.random.PRNGKey(seed), emissions=train if from_data else None)[0]
        results = []
        for tens in range(1, 11):
            params = ten_more(params, train)
            if tens in (1, 10):
                found = np.sort_complex(np.linalg.eigvals(np.asarray(params.dynamics.weights)))
                results.append([abs(found - values).max(), likelihood(params, test) / HELD_OUT])
        return np.transpose(results).ravel()

    method = f"""
`LinearGaussianSSM(2, 10)` on {TRAINING:,} rows of a damped rotation, and {HELD_OUT:,} more for the
likelihood. The noise is its standard deviation, and the latents' is 1. Both starts are followed by
our class's EM, for 10 and for 100 iterations. Means of {len(SEEDS)} seeds.
"""
    rows = []
    for noise in (1, 4):
        for name, from_data in (("dynamax's", False), ("from the data", True)):
            errors, likelihoods = np.split(means(measure, noise, from_data), 2)
            rows.append(
                [
                    noise,
                    name,
                    ", ".join(f"{e:.3f}" for e in errors),
                    ", ".join(f"{v:.3f}" for v in likelihoods),
                ]
            )
    header = ["Noise", "Start", "Eigenvalue error", "Log likelihood a row"]
    publish("dynamax_start", "A start for dynamax's linear Gaussian model", method, header, rows)


def speed_jobs():
    """(job, peer, ours, theirs) for speed.py. The last two fit, and return their operator error."""
    system, latent, rng = (
        rotations(0),
        synthetic.switching(1500, noise=0, random_state=0),
        np.random.default_rng(0),
    )
    mixing = np.linalg.qr(rng.normal(size=(8, 3)))[0]
    channels = rng.normal(latent.x @ mixing.T, np.linspace(0.4, 1.2, 8) * latent.x.std(0).mean())

    def in_ssm(options):
        return distance(arhmm(system.y, 3, 0, options).observations.As, system.A)

    def in_dynamax(ours):
        return distance(dynamax_arhmm(system.y.astype(np.float32), 0, ours)[1].emissions.weights, system.A)

    def slds(options):
        model = fit("SLDS", (8, 3, 3), channels, 0, options, 25, emissions="gaussian")
        change = mixing.T @ model.emissions.Cs[0]
        return distance(change @ model.dynamics.As @ np.linalg.inv(change), latent.A)

    job, peer = "AR-HMM, 3,000 × 3, 40 iterations", f"ssm's {VERSION}"
    yield job, peer, partial(in_ssm, {}), partial(in_ssm, None)
    yield job, "dynamax, with compiling", partial(in_dynamax, True), partial(in_dynamax, False)
    yield "SLDS, 1,500 × 8, 25 iterations", peer, partial(slds, {}), partial(slds, None)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (simulated, recordings, labels, dynamax, lgssm)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore")
    for part in chosen:
        if part in ("recordings", "labels") and "LINOCS_DATA" not in os.environ:
            print(f"\nSkipping {part}: set LINOCS_DATA to the folder of real recordings.")
            continue
        with one_thread():
            parts[part]()
