"""infer_network beside Granger's test, the lasso and PCMCI.

`known` and `spliced` read from the folder that LINOCS_DATA names. PCMCI needs the `bench` extra.
"""

import argparse
import os
import time
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from flawed import record
from network_peers import FDR, Verdict, akaike_lags, granger, lasso, partial_correlation, pcmci
from sklearn.metrics import average_precision_score
from tables import publish

from linocs_ssm import infer_network, spike_rates

PEERS = {"Granger": granger, "Lasso": lasso, "PCMCI": pcmci}
SEEDS = range(10, 13)
FLAWS = {
    "No flaw": ([], {}),
    "300 rows": ([], {"n_rows": 300}),
    "400 trials of 5 rows": ([], {"n_trials": 400}),
    "Common reference": (["common reference"], {}),
    "Unrecorded driver": (["driver"], {}),
    "Two drivers": (["driver", "driver"], {}),
    "Coloured channel noise": (["coloured noise"], {}),
    "Outliers and artefacts": (["outliers", "artefacts"], {}),
    "Average reference": (["average reference"], {}),
    "Drift, a cycle and gaps": (["drift", "cycle", "gaps"], {}),
    "Baselines, 100 trials": (["baselines"], {"n_trials": 100}),
    "Evoked response, 40 trials": (["evoked response"], {"n_trials": 40}),
    "Reference, driver, outliers, drift and cycle": (
        ["common reference", "driver", "outliers", "drift", "cycle"],
        {},
    ),
}


def ours(trials, lags=None):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        network = infer_network(trials)
    reported = (network.q_values <= FDR) & ~np.eye(len(network.z), dtype=bool)
    return Verdict(abs(network.z), reported, abs(network.same_step_z))


def timed(method, trials, lags):
    start = time.process_time()
    return method(trials, lags), time.process_time() - start


def too_slow(method, trials):
    """PCMCI takes minutes on many channels, trials or cells."""
    return method is pcmci and (max(len(trials), trials[0].shape[1]) > 50 or np.vstack(trials).size > 200_000)


def flaws(run):
    rows = []
    for name, (kinds, options) in FLAWS.items():
        recordings, cells = [record(seed, *kinds, **options) for seed in SEEDS], []
        truth = np.array([own.edges for own in recordings])
        for method in (ours, *PEERS.values()):
            if too_slow(method, recordings[0].y):
                cells.append(None)
                continue
            found = np.array([run(method, own.y, akaike_lags(own.y))[0].reported for own in recordings])
            cells.append(f"{found[truth].mean():.2f}, {(found & ~truth).sum() / max(found.sum(), 1):.2f}")
        rows.append([name, *cells])
    method = """
Each cell gives the share of the true edges that are reported, then the share of the reported ones that are
false, at a false discovery rate of 5%. The simulated networks have 12 channels, about 20 edges, 2,000 rows
and measurement noise, and three are pooled. The peers get the raw recording, with gaps bridged and up to
three lags by Akaike's criterion. The lasso has no error rate: every weight that it keeps counts as
reported. PCMCI was not run on more than 50 trials.
"""
    publish("networks-flaws", "Edges under flaws", method, ["Recording", "infer_network", *PEERS], rows)


def known_networks():
    """Each family's name, its recordings and their true wiring, and whether direction is scored."""

    def files(pattern):
        sets = map(np.load, sorted(Path(os.environ["LINOCS_DATA"], "known_networks").glob(f"{pattern}.npz")))
        return [(list(own["X"].reshape(-1, *own["X"].shape[-2:])), own["truth"]) for own in sets]

    ((subjects, wiring),) = files("fmri_netsim3")
    singles = [([y], wiring) for y in subjects[:5]]
    spikes = np.load(Path(os.environ["LINOCS_DATA"], "known_networks", "spikes.npz"))
    trains = [spikes["times"][spikes["units"] == unit] for unit in np.unique(spikes["units"])]
    rates = spike_rates(trains, bin_size="auto", intervals=(0, 600)).to_numpy()
    return [
        ("NetSim fMRI, 50 subjects", [(subjects, wiring)], True),
        ("NetSim fMRI, 5 single subjects", singles, True),
        ("The same, undirected", singles, False),
        ("DREAM4, 10 genes, 3 networks", files("genes10_*"), True),
        ("DREAM4, 100 genes, 2 networks", files("genes100_*"), True),
        ("Finance, with delays", files("finance"), True),
        ("Spikes, first 10 minutes", [([rates], spikes["truth"])], True),
        ("The Danube", files("danube"), True),
        ("The same, undirected", files("danube"), False),
    ]


def precision(verdict, truth, directed):
    off, score = ~np.eye(len(truth), dtype=bool), verdict.score
    if not directed:
        truth, score = truth | truth.T, np.maximum(np.maximum(score, score.T), verdict.same_step)
    return average_precision_score(truth[off], score[off])


def known(run):
    rows = []
    for name, sets, directed in known_networks():
        cells = []
        for method in (ours, *PEERS.values(), partial_correlation):
            if too_slow(method, sets[0][0]) or (method is partial_correlation and directed):
                cells.append(None)
                continue
            choices = {(1,) * len(sets), tuple(1 if method is ours else akaike_lags(y) for y, _ in sets)}
            tries = [
                [(run(method, y, n)[0], t) for (y, t), n in zip(sets, own, strict=True)] for own in choices
            ]
            scores = [np.mean([precision(*pair, directed) for pair in own]) for own in tries]
            found = np.concatenate([truth[verdict.reported] for verdict, truth in tries[np.argmax(scores)]])
            cells.append(
                f"{max(scores):.2f}" + (f" ({1 - found.mean():.0%})" if directed and len(found) else "")
            )
        rows.append([name, *cells])
    method = """
Average precision of each method's ranking against the true wiring, where 1 is perfect. In brackets, the share
of the edges reported at a false discovery rate of 5% that are not in the wiring. Each peer gets the better of
one lag and Akaike's choice of up to three, judged by the true answer. `infer_network` gets no options.
Undirected rankings also count its links within a step, and PCMCI's. PCMCI was not run on the largest sets.
All methods get the spikes in the bins of `bin_size="auto"`. The data are from Smith et al. (2011), Marbach et
al. (2009), Kleinberg (2013), Donner et al. (2024), and Asadi, Davison and Engelke (2015).
"""
    header = ["Benchmark", "infer_network", *PEERS, "Partial correlation"]
    publish("networks-known", "Edges against known wiring", method, header, rows)


def spliced(run):
    def table(name):
        return pd.read_csv(Path(os.environ["LINOCS_DATA"], name)).to_numpy()

    counts = np.load(Path(os.environ["LINOCS_DATA"], "rat_linear_track", "data.npz"))["counts"]
    sequences = sorted(Path(os.environ["LINOCS_DATA"], "mocap6").glob("seq_*.csv"))
    recordings = {
        "Resting fMRI, 28 regions": [table("fmri_rest_nitime/data.csv")],
        "C. elegans calcium, first 24 neurons": [table("celegans_atanas2023/data.csv")[:, :24]],
        "Rat spikes, 14 units": [counts[:, counts.sum(0) > 200].astype(float)],
        "Motion capture, 12 angles": list(map(table, sequences)),
        "Double pendulum, 4 channels": [table("double_pendulum/data.csv")],
    }
    rows = []
    for name, trials in recordings.items():
        early = np.arange(trials[0].shape[1]) % 2 == 0
        trials = [np.where(early, y[: len(y) // 2], y[len(y) - len(y) // 2 :]) for y in trials]
        across = early[:, None] != early
        found = [run(method, trials, akaike_lags(trials))[0].reported for method in (ours, granger, lasso)]
        rows.append([name, *(f"{own[across].sum()} of {own.sum()}" for own in found)])
    method = """
Real recordings, with every other channel taken from the first half and the rest from the second. An edge
between the two groups is then false. Each cell gives the number of those, of all the edges reported at a
false discovery rate of 5%. Edges within a group may be true or false.
"""
    publish(
        "networks-spliced",
        "False edges in real recordings",
        method,
        ["Recording", "infer_network", "Granger", "Lasso"],
        rows,
    )


def speed(run):
    rows = []
    for D, T, kinds in [
        (12, 2000, []),
        (12, 2000, ["driver"]),
        (100, 3000, ["common reference"]),
        (250, 3000, []),
        (500, 3000, []),
    ]:
        own = record(SEEDS[0], *kinds, n_channels=D, n_rows=T)
        verdict, seconds = run(ours, own.y, 1)
        found, peer = verdict.reported, run(lasso, own.y, 1)[1] if D <= 100 else None
        shares = f"{found[own.edges].mean():.2f}, {(found & ~own.edges).sum() / max(found.sum(), 1):.2f}"
        rows.append([f"{D} by {T:,}", ", ".join(kinds) or "none", seconds, peer, shares])
    header = ["Channels by rows", "Flaw", "infer_network", "Lasso", "Found, false"]
    method = "Seconds on one core, for the simulated networks. The lasso is cross-validated, at one lag."
    publish("networks-speed", "Time to infer a network", method, header, rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (flaws, known, spliced, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"any of {', '.join(parts)}")
    parser.add_argument("--cache", help="a folder that keeps each result, so that a run can be resumed")
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](joblib.Memory(arguments.cache, verbose=0).cache(timed))
