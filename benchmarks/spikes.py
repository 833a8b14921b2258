"""What the bin and the kernel do to the edges of spiking networks, at fdr=0.05.

    python benchmarks/spikes.py [--nwb session.nwb] [--settings BIN,SIGMA ...]

An NWB file adds the edges of its units, beside those of chance.
"""

import argparse
import warnings

import numpy as np
from tables import publish

from linocs_ssm import infer_network, spike_rates, to_networkx

UNITS, SECONDS, SEEDS = 20, 1200, range(3)
SETTINGS = ["0.05,0.005", "0.1,0.01", "0.05,0.025"]


def simulate(seed, coupling, synchrony):
    """Units that fire at 5 Hz. Along 20 one-way edges, a spike causes another about 30 ms later.

    Along 10 other pairs, the two units share spikes, within 2 ms, and neither drives the other.
    """
    rng = np.random.default_rng(seed)
    trains = [rng.uniform(0, SECONDS, 5 * SECONDS) for _ in range(UNITS)]
    pairs = rng.permutation(np.transpose(np.triu_indices(UNITS, 1)))
    for pair in pairs[20:30]:
        shared = rng.uniform(0, SECONDS, int(synchrony * 5 * SECONDS))
        for unit in pair:
            trains[unit] = np.append(trains[unit], shared + rng.normal(0, 0.002, len(shared)))
    edges = sorted(map(tuple, pairs[:20]))  # a source's own causes come before it
    for source, target in edges:
        causes = trains[source][rng.random(len(trains[source])) < coupling]
        trains[target] = np.append(trains[target], causes + rng.exponential(0.03, len(causes)))
    return trains, {(str(a), str(b)) for a, b in edges}, {(str(a), str(b)) for a, b in pairs[20:30]}


def edges_of(trains, stop, bin_size, sigma):
    rates = spike_rates(trains, bin_size=bin_size, sigma=sigma, intervals=(0, stop))
    graph = to_networkx(infer_network(rates), fdr=0.05, self_loops=False)
    return {(str(a), str(b)) for a, b in graph.edges}


def simulated(bin_size, sigma):
    """Means over the seeds: true edges found, reversed ones, ones within synchronous pairs, and others."""
    counts = []
    for seed in SEEDS:
        trains, true, synchronous = simulate(seed, coupling=0.1, synchrony=0.1)
        found = edges_of(trains, SECONDS, bin_size, sigma)
        kinds = [true, {(b, a) for a, b in true}, synchronous | {(b, a) for a, b in synchronous}]
        counts.append([*(len(found & kind) for kind in kinds), len(found.difference(*kinds))])
    return np.mean(counts, 0)


def recorded(trains, bin_size, sigma):
    """The number of edges, then that after each unit is shifted round by its own lag, for each seed."""
    stop = max(train.max() for train in trains)
    shifts = [np.zeros(len(trains)), *(np.random.default_rng(s).uniform(0, stop, len(trains)) for s in SEEDS)]
    shifted = ([(train + lag) % stop for train, lag in zip(trains, lags, strict=True)] for lags in shifts)
    return [len(edges_of(own, stop, bin_size, sigma)) for own in shifted]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nwb")
    parser.add_argument("--settings", nargs="+", default=SETTINGS)
    arguments = parser.parse_args()
    trains = None
    if arguments.nwb:
        from pynwb import NWBHDF5IO

        with warnings.catch_warnings(action="ignore"), NWBHDF5IO(arguments.nwb, "r") as io:
            trains = list(io.read().units["spike_times"][:])
    rows = []
    for setting in arguments.settings:
        bin_size, sigma = map(float, setting.split(","))
        rows.append([1000 * bin_size, 1000 * sigma, *simulated(bin_size, sigma)])
        if trains:
            real, *shifted = recorded(trains, bin_size, sigma)
            rows[-1] += [real, np.mean(shifted)]
    method = (
        f"Edges of `infer_network` at `fdr=0.05`. {UNITS} simulated units fire at 5 Hz for {SECONDS:,} "
        "seconds. Along 20 edges, one spike in ten causes another about 30 ms later, and 10 pairs share "
        f"spikes without driving each other. Means of {len(SEEDS)} seeds."
    )
    header = ["Bin, ms", "`sigma`, ms", "True, of 20", "Reversed", "Synchronous pairs", "Other false"]
    if trains:
        method += " Shifting each unit of the recording by its own random lag leaves only edges of chance."
        header += ["Recording", "Shifted"]
    publish("spikes", "Spikes: the bin and the kernel", method, header, rows)


if __name__ == "__main__":
    main()
