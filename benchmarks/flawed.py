"""Sparse networks, recorded with the flaws of real data."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter


class Recording(NamedTuple):
    y: list  # of trials (T, D)
    A: np.ndarray
    edges: np.ndarray


def record(seed, *flaws, n_channels=12, n_rows=2000, n_trials=1, size=1.0, memory=0.9):
    """Each channel has 1.7 edges of 0.1 to 0.25 on average, and noise of 15 to 45% of its deviation."""
    rng, D, T = np.random.default_rng(seed), n_channels, n_rows + 200
    edges = (rng.random((D, D)) < 1.7 / (D - 1)) & ~np.eye(D, dtype=bool)
    A = np.diag(rng.uniform(0.5, 0.8, D)) + edges * rng.choice([-1, 1], (D, D)) * rng.uniform(
        0.1, 0.25, (D, D)
    )
    A /= max(abs(np.linalg.eigvals(A)).max() / 0.95, 1)

    def slow(width, kept):
        return lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=(T, width)), axis=0)

    x = rng.normal(size=(T, D))
    for _ in range(flaws.count("driver")):
        x += size * slow(1, memory) * rng.normal(0, 0.6, D)
    for t in range(1, T):
        x[t] += A @ x[t - 1]

    t, knocks = np.arange(T)[:, None], (rng.random((T, 1)) < 0.004) * rng.normal(0, 10, (T, 1))
    trial = np.maximum(t[:, 0] - 200, 0) * n_trials // n_rows
    added = {
        "common reference": slow(1, 0) * rng.uniform(0.3, 0.7, D),
        "outliers": (rng.random((T, D)) < 0.01) * rng.normal(0, 8, (T, D)),
        "artefacts": lfilter([1, 0.8, 0.5, 0.2], [1], knocks, axis=0) * rng.normal(1, 0.5, D),
        "drift": rng.uniform(2, 8, D) * np.exp(-rng.uniform(2, 5, D) * t / T),
        "cycle": rng.uniform(0.5, 2, D) * np.sin(2 * np.pi * t / 17.3 + rng.uniform(0, 7, D)),
        "baselines": rng.normal(0, 2, (n_trials, D))[trial],
        "evoked response": rng.normal(0, 2, D)
        * np.exp(-(((t % (n_rows // n_trials) - rng.uniform(15, 21, D)) / 4) ** 2)),
        "gaps": np.where(rng.random((T, D)) < 0.1, np.nan, 0),
    }
    noise = rng.uniform(0.15, 0.45, D) * slow(D, 0.5 * ("coloured noise" in flaws))
    y = x + x.std(0) * (noise + size * sum(added.get(flaw, 0) for flaw in flaws))
    if "average reference" in flaws:
        y -= y.mean(1, keepdims=True)
    return Recording([y[200:][trial[200:] == k] for k in range(n_trials)], A, edges)
