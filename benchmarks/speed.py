"""Time and memory beside each peer, as ratios within one run. Run it on a quiet machine."""

import argparse
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
from pydmd import BOPDMD
from scipy.signal import lfilter
from statsmodels.tsa.api import VAR
from switching import speed_jobs
from tables import publish

from linocs_ssm import DecomposedLinocs, LinearLinocs, SwitchingLinocs, TimeVaryingLinocs, synthetic

FIXED = {"anchor": "denoised", "ridge": 0}


def timed(job, repeats=3):
    """The best wall time, and the result. With repeats, the first run is a warm-up."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - start)
    return min(times), result


def allocated(job):
    """Peak bytes that Python and NumPy allocate during the job."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def recording(n_rows, n_channels=32, seed=0):
    """Slow, mixed channels under measurement noise. The true operator is 0.95 times the identity."""
    rng = np.random.default_rng(seed)
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(n_channels, n_channels)))[0]
    return rng.normal(lfilter([1], [1, -0.95], rng.normal(size=(n_rows, n_channels)), axis=0) @ mixing)


def compare(job, peer, ours, theirs, error, repeats=3):
    """`ours` and `theirs` return something that `error` scores. A peer may return None."""
    (our_time, our_fit), (their_time, their_fit) = timed(ours, repeats), timed(theirs, repeats)
    errors = [None if fit is None else error(fit) for fit in (our_fit, their_fit)]
    return job, peer, our_time, our_time / their_time, *errors


def peers():
    method = """
Each time is the best of a few runs, after any compiling, and ratios move by a third or so between runs. The
error is the Frobenius distance from the true operator, unless the row says otherwise. BOPDMD is PyDMD's.
"""
    header = ["Job", "Peer", "Our seconds", "Ours / peer", "Our error", "Peer's error"]
    publish(
        "speed",
        "Time beside other tools",
        method,
        header,
        [*linear_peers(), *(compare(*job, float) for job in speed_jobs())],
    )


def linear_peers():
    y = synthetic.rotation(random_state=0).y

    def bopdmd():
        fit = BOPDMD(svd_rank=3, num_trials=0).fit(np.c_[y, np.ones(len(y))].T, np.arange(len(y)))
        return np.exp(fit.eigs)

    yield compare(
        "Rotation, horizon 81 (eigenvalue error)",
        "BOPDMD",
        lambda: LinearLinocs(81, **FIXED).fit(y).eigenvalues_,
        bopdmd,
        lambda values: abs(values - np.exp(0.2j)).min(),
        repeats=20,
    )
    network = synthetic.sparse_network(random_state=0)
    for peer, fit in (
        ("least squares", lambda: synthetic.least_squares(network.y)[0]),
        ("statsmodels VAR", lambda: VAR(network.y).fit(1).coefs[0]),
    ):
        yield compare(
            "Network, 5,000 × 20, defaults",
            peer,
            lambda: LinearLinocs().fit(network.y).A_,
            fit,
            lambda A: np.linalg.norm(A - network.A),
        )
    lagged = synthetic.sparse_network(n_channels=6, noise=0.5, random_state=0).y
    train, last = lagged[:4000], lagged[4000 - 16 :]

    def var_predictions():
        fit = VAR(train).fit(16, ic="aic")
        return fit.intercept + sum(last[15 - lag : -1 - lag] @ A.T for lag, A in enumerate(fit.coefs))

    yield compare(
        "4,000 × 6, automatic lags (mean squared error one step ahead)",
        "statsmodels VAR, order by AIC",
        lambda: LinearLinocs(lags="auto").fit(train).predict(last)[16:],
        var_predictions,
        lambda guess: np.mean((guess - last[16:]) ** 2),
    )
    long = recording(300_000)

    def error(A):
        return np.linalg.norm(A - 0.95 * np.eye(32))

    def products():
        for k in range(1, 51):
            long[k:].T @ long[:-k]

    def fixed(rows):
        return lambda: LinearLinocs(50, **FIXED).fit(long[:rows]).A_

    job = "300,000 × 32, horizon 50"
    yield compare(job, "the 50 lagged products", fixed(None), products, error)
    yield compare(job, "least squares", fixed(None), lambda: synthetic.least_squares(long)[0], error)
    yield compare(
        "50,000 × 32, all choices up to horizon 50",
        "our fit at horizon 50",
        lambda: LinearLinocs(max_horizon=50).fit(long[:50_000]).A_,
        fixed(50_000),
        error,
    )


def growth():
    rows = []

    def grow(family, what, size, make):
        small, large = make(size), make(10 * size)
        before = timed(small, 2)[0]
        factors = timed(large, 2)[0] / before, allocated(large) / allocated(small)
        rows.append([family, what, f"{size:,}", before, *factors])

    def fit(model, y):
        return lambda: model.fit(y)

    def drifting(n_rows):
        return synthetic.pseudo_switching(n_rows, random_state=0).y

    grow("linear", "rows", 100_000, lambda T: fit(LinearLinocs(20, **FIXED), recording(T)))
    grow("linear", "channels", 16, lambda D: fit(LinearLinocs(20, **FIXED), recording(50_000, D)))
    grow("linear", "horizon", 20, lambda H: fit(LinearLinocs(H, **FIXED), recording(100_000)))
    grow(
        "switching",
        "rows",
        2000,
        lambda T: fit(SwitchingLinocs(3), synthetic.switching(T, random_state=0).y),
    )
    grow("time-varying", "rows", 1000, lambda T: fit(TimeVaryingLinocs(), drifting(T)))
    grow("decomposed", "rows", 1000, lambda T: fit(DecomposedLinocs(3), drifting(T)))
    method = """
The linear rows use a fixed horizon of 20 and 32 channels, unless that is what grows. The others use the
defaults. Memory is the peak that Python and NumPy allocate.
"""
    header = ["Model", "Ten times the", "From", "Seconds before", "Time grows", "Memory grows"]
    publish("growth", "How time and memory grow", method, header, rows)


def large():
    """Writes a 4 GB file to the temporary folder."""
    results = []

    def report(job, model, y, error):
        start = time.perf_counter()
        peak = allocated(lambda: model.fit(y))
        results.append([job, time.perf_counter() - start, f"{peak / 1e6:.0f}", error(model)])

    with tempfile.TemporaryDirectory() as folder:
        path, rows = Path(folder) / "recording.npy", 1_000_000
        mapped = np.lib.format.open_memmap(path, "w+", float, (16 * rows, 32))
        for part in range(16):
            mapped[part * rows : (part + 1) * rows] = recording(rows, seed=part)
        del mapped
        report(
            "4.1 GB memory map, 16,000,000 × 32",
            LinearLinocs(),
            np.load(path, mmap_mode="r"),
            lambda model: np.linalg.norm(model.A_ - 0.95 * np.eye(32)),
        )
    rng = np.random.default_rng(0)
    latent = synthetic.sparse_network(20_000, noise=0, random_state=0)
    values = np.linalg.eigvals(latent.A)
    report(
        "20,000 × 2,000, rank=20 (eigenvalue error)",
        LinearLinocs(rank=20),
        rng.normal(latent.x @ rng.normal(size=(20, 2000)), 10),
        lambda model: abs(values[:, None] - model.eigenvalues_).min(1).mean(),
    )
    method = """
`LinearLinocs` with its defaults, timed while allocations are traced. The error is the Frobenius distance from
the true operator, unless the row says otherwise.
"""
    publish("large", "Large recordings", method, ["Job", "Seconds", "Peak allocated MB", "Error"], results)


if __name__ == "__main__":
    sections = {"peers": peers, "growth": growth, "large": large}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=sections)
    only = parser.parse_args().only
    warnings.simplefilter("ignore")
    for section in [sections[only]] if only else sections.values():
        section()
