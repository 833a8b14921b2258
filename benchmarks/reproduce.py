"""The paper's experiments, for its own objective and for our defaults. Figures are medians over seeds."""

import argparse
import contextlib
import io
import warnings
from functools import partial

import numpy as np
from scipy.optimize import linear_sum_assignment
from tables import publish

import linocs_adapters.ssm as ssm
from linocs_adapters.ssm import host
from linocs_ssm import DecomposedLinocs, LinearLinocs, SwitchingLinocs, TimeVaryingLinocs, read, synthetic

import ssm as stock  # isort: skip - the adapter makes the PyPI release importable

PAPER = {"anchor": "observed", "ridge": 0, "standardize": False}
LONGEST_RUN = 200_000
ORDER = '"Order K" is the paper\'s objective: `horizon=K + 1, anchor="observed", ridge=0, standardize=False`.'
FREE_RUN = "A free run starts from the true first row, and is scored against the clean signal."


def median(measure, seeds):
    return np.median([measure(seed) for seed in range(seeds)], axis=0)


def r_squared(run, truth):
    with np.errstate(over="ignore", invalid="ignore"):
        return np.nan_to_num(1 - ((run - truth) ** 2).sum() / (len(truth) * truth.var(0).sum()), nan=-np.inf)


def free_run(A, b, x):
    """R² of one run from the true first row through operators (T - 1, D, D), against the clean signal."""
    run = x.copy()
    with np.errstate(over="ignore", invalid="ignore"):
        for t in range(len(A)):
            run[t + 1] = A[t] @ run[t] + b[t]
    return r_squared(run, x)


def orbit(A, b, start):
    """LONGEST_RUN rows of a time-invariant run, by doubling."""
    rows, step = np.append(start, 1)[None], np.block([[A, b[:, None]], [np.zeros(len(b)), 1]])
    with np.errstate(over="ignore", invalid="ignore"):
        while len(rows) < LONGEST_RUN:
            rows, step = np.vstack([rows, rows @ step.T]), step @ step
    return rows[:LONGEST_RUN, :-1]


def linear(seeds):
    def fitted(**options):
        return lambda y: ((model := LinearLinocs(**options).fit(y)).A_, model.b_)

    def paper(order):
        return fitted(horizon=order + 1, weights="exponential", **PAPER)

    def measure(make, fit, seed):
        system = make(random_state=seed)
        A, b = fit(system.y)
        run, truth = orbit(A, b, system.x[0]), orbit(system.A, system.b, system.x[0])
        with np.errstate(over="ignore", invalid="ignore"):
            # The run has left the track once its error is as large as the training signal.
            near = np.linalg.norm(run - truth, axis=1) < 0.9 * np.sqrt(system.x.var(0).sum())
        return (
            np.linalg.norm(A - system.A),
            r_squared(run[: len(system.x)], system.x),
            np.r_[near, False].argmin(),
        )

    three = {"least squares": synthetic.least_squares, "order 80": paper(80), "defaults": fitted()}
    dads = {
        f"DAD, {name}": partial(synthetic.dad, variant=name)
        for name in ("full", "reweighted", "reweighted_l2")
    }
    orders = {f"order {order}": paper(order) for order in (5, 10, 30)}
    rows = []
    for name, make, fits in (
        ("Rotation, noise 0.3", synthetic.rotation, {"least squares": None, **dads, **orders, **three}),
        *(
            (f"Rotation, noise {noise}", partial(synthetic.rotation, noise=noise), three)
            for noise in (0.1, 0.5, 0.9)
        ),
        ("Structured noise", synthetic.structured_noise, three),
        ("Cylinder", synthetic.cylinder, three),
    ):
        for number, (label, fit) in enumerate(fits.items()):
            rows.append(["" if number else name, label, *median(partial(measure, make, fit), 4 * seeds)])
    publish(
        "paper_linear",
        "The paper: linear systems",
        f"Medians of {4 * seeds} seeds. {ORDER} {FREE_RUN} It is on track until its error is 0.9 of the "
        f"signal's size, and stops at {LONGEST_RUN:,} steps. DAD is Data as Demonstrator.",
        ["System", "Fit", "Operator error", "R² of a free run", "Steps on track"],
        ([*own[:3], "diverges" if own[3] < -100 else own[3], own[4]] for own in rows),
    )


def switching(seeds):
    def measure(library, transitions, iterations, options, seed):
        system = synthetic.switching(2000, random_state=seed)
        np.random.seed(seed)
        # The PyPI release cannot run its own identity emissions, so stock ssm borrows the repaired ones.
        emissions = ssm.SLDS(3, 3, 3, emissions="gaussian_id").emissions
        model = library.SLDS(3, 3, 3, transitions=transitions, emissions=emissions, dynamics_kwargs=options)
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            posterior = model.fit(system.y, num_iters=iterations)[1]
        states = model.most_likely_states(posterior.mean_continuous_states[0], system.y)
        A, b = model.dynamics.As, model.dynamics.bs
        distances = np.linalg.norm(system.A[:, None] - A, axis=(2, 3))
        true, found = linear_sum_assignment(distances)
        switches = np.count_nonzero(np.diff(states)) / np.count_nonzero(np.diff(system.states))
        right = (found[system.states] == states).mean()
        return (
            distances[true, found].mean(),
            right,
            switches,
            free_run(A[states[1:]], b[states[1:]], system.x),
        )

    cases = (
        ("SLDS, 10 iterations", stock, "standard", 10, {}),
        ("SLDS, 100 iterations", stock, "standard", 100, {}),
        ("rSLDS, 10 iterations", stock, "recurrent", 10, {}),
        ("rSLDS, 100 iterations", stock, "recurrent", 100, {}),
        ("order 20, 10 iterations", ssm, "standard", 10, {"horizon": 21, **PAPER}),
        ("defaults, 10 iterations", ssm, "standard", 10, {}),
    )
    seeds = min(seeds, 3)  # 100 iterations are slow
    publish(
        "paper_switching",
        "The paper: switching systems",
        f"Three rotations at noise 0.3, medians of {seeds} seeds. The first four rows are stock ssm "
        f"({'its PyPI release' if host.RELEASE else 'its repository version'}), with identity emissions. "
        f"{ORDER} {FREE_RUN} It is told the inferred states.",
        ["Fit", "Operator error", "States right", "Switches / true", "R² of a free run"],
        [(label, *median(partial(measure, *case), seeds)) for label, *case in cases],
    )


def decomposed(seeds):
    def measure(options, seed):
        system = synthetic.pseudo_switching(noise=0.1, random_state=seed)
        model = DecomposedLinocs(3, **options).fit(system.y)
        error = np.linalg.norm(model.A_ - system.A, axis=(1, 2)).mean()
        return (
            error,
            r_squared(model.reconstruct(system.y)[1:], system.y[1:]),
            free_run(model.A_, model.b_, system.x),
        )

    paper = {"signed": True, "fit_offset": False, **PAPER}
    fits = {f"order {order}": {"horizon": order + 1, **paper} for order in (0, 10, 35, 50)} | {"defaults": {}}
    publish(
        "paper_decomposed",
        "The paper: decomposed dynamics",
        f"`synthetic.pseudo_switching` at noise 0.1, medians of {seeds} seeds. {ORDER} {FREE_RUN}",
        ["Fit", "Operator error", "R² one step ahead", "R² of a free run"],
        [(label, *median(partial(measure, options), seeds)) for label, options in fits.items()],
    )


def lorenz(seeds):
    def measure(options, noise, seed):
        system = synthetic.lorenz(noise=noise, random_state=seed)
        model = TimeVaryingLinocs(**options).fit(system.y)
        return free_run(model.A_, model.b_, system.x)

    def paper(order, smoothness, **more):
        return {"horizon": order + 1, "smoothness": smoothness, "fit_offset": False, **PAPER, **more}

    cases = (
        *((f"order {k}, smoothness {s}", paper(k, s)) for k in (0, 5) for s in (2, 20)),
        *(
            (f"order {k}, smoothness 2, {n} zeros", paper(k, 2, n_nonzero=9 - n))
            for k in (0, 5)
            for n in (2, 3)
        ),
        ("defaults", {}),
    )
    publish(
        "paper_lorenz",
        "The paper: the Lorenz attractor",
        f"R² of a time-varying model's free run, the median of {seeds} seeds. {ORDER} {FREE_RUN}",
        ["Fit", "No noise", "Noise 0.1"],
        [(label, measure(own, 0, 0), median(partial(measure, own, 0.1), seeds)) for label, own in cases],
    )


def neural(path):
    """Fit to 7 minutes of firing rates, and predict the next 3, from 1 to 10 bins ahead."""
    recording = read(path, trials=[(0, 600)], bin_size=0.1, sigma=0.1)
    (rates,) = recording.X if isinstance(recording.X, list) else [recording.X]
    rates = rates.loc[:, rates.iloc[:4200].std() > 0]
    region = recording.regions
    groups = {name: units.T for name, units in rates.T.groupby(region)}
    rows = []

    def compare(name, label, X, family, **paper):
        X = ((X - X.iloc[:4200].mean()) / X.iloc[:4200].std()).to_numpy()
        fits = {"horizon": 1, "ridge": 0}, {"horizon": 1}, {**PAPER, **paper}, {}
        models = (family(max_horizon=10, **options).fit(X[:4200]) for options in fits)
        rows.append([name, label, *(model.score_by_horizon(X[4200:], 10).mean() for model in models)])

    for name, X in {**groups, "regions' means": rates.T.groupby(region).mean().T}.items():
        compare(name, "linear", X, LinearLinocs, horizon=81, weights="exponential")
    for name, X in groups.items():
        compare(name, "switching, 3 states", X, partial(SwitchingLinocs, 3, n_restarts=1), horizon=21)
    name, X = min(groups.items(), key=lambda group: group[1].shape[1])
    compare(
        name,
        "decomposed, 8 operators",
        X,
        partial(DecomposedLinocs, 8, n_restarts=1),
        horizon=11,
        signed=True,
    )
    compare(name, "time-varying", X, TimeVaryingLinocs, horizon=6, smoothness=0.1)
    publish(
        "paper_neural",
        "The paper: neural data",
        "Human single units, as rates in 100 ms bins under a 100 ms kernel, fitted for seven minutes and "
        "scored on the next three. Mean R² from 1 to 10 bins ahead, much of which the kernel alone makes "
        "predictable. In the last two rows the one-step fits choose their own smoothness.",
        [
            "Firing rates",
            "Model",
            "One step, no ridge",
            "One step, best ridge",
            "Paper's objective",
            "Defaults",
        ],
        rows,
    )


if __name__ == "__main__":
    experiments = {f.__name__: f for f in (linear, switching, decomposed, lorenz)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=experiments, default=list(experiments))
    parser.add_argument("--seeds", type=int, default=3, help="the linear systems get four times as many")
    parser.add_argument("--nwb", help="an NWB file with at least 10 minutes of units in named regions")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for experiment in arguments.only:
        experiments[experiment](arguments.seeds)
    if arguments.nwb:
        neural(arguments.nwb)
