"""The lookahead loss of per-step operators, and its gradient:

    sum_k w[k] sum_t |y[t+k] - W[t+k-1] ... W[t] start[t]|²

Windows start at the observed row, or with the denoised anchor at y - R Σ⁻¹ (y - μ).
"""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from joblib import effective_n_jobs

from linocs_ssm.data.trials import Array
from linocs_ssm.varying.state_space import filled_sources
from linocs_ssm.varying.steps import Mixture, Steps

PART_STEPS = 1024  # most windows in one part, whose states then stay in the cache
PART_WORK = 4e6  # most multiplications in one part, if it is still several horizons long


class Loss(NamedTuple):
    value: float
    errors: Array  # mean squared error at each step ahead
    d_operators: Array
    d_shares: Array
    d_noise: Array


class Rollout:
    """The loss on given steps. The anchor's `noise` is R[i, i] as a share of its bound 1 / Σ⁻¹[i, i]."""

    def __init__(self, steps: Steps, n_jobs: int | None = None) -> None:
        self.steps, self.n_jobs = steps, n_jobs
        self.complete = not np.isnan(steps.sources[steps.opens]).any()
        self._start_at(np.nan_to_num(steps.sources))

    def refill(self, mixture: Mixture) -> None:
        """Give the starts' missing cells the values that these operators lead to."""
        if not self.complete:
            self._start_at(filled_sources(self.steps, mixture))

    def negligible(self, weights: Array, tol: float) -> float:
        """A gain too small to pursue, even where noise-free data let the loss fall to zero."""
        return 1e-3 * tol * self.steps.targets.size * float(weights.sum())

    def _start_at(self, rows: Array) -> None:
        opens = self.steps.opens
        centred = (rows - rows[opens].sum(0) / max(opens.sum(), 1)) * opens[:, None]
        precision = np.linalg.inv(centred.T @ centred / max(opens.sum(), 1) + 1e-6 * np.eye(rows.shape[1]))
        self.rows = rows
        # What the other channels do not explain. A channel that they give exactly has no noise of its own.
        self.surprise = centred @ (precision / np.diag(precision)) * (np.diag(precision) < 1e4)

    def __call__(self, mixture: Mixture, noise: Array, weights: Array, learn_shares: bool = False) -> Loss:
        from linocs_ssm.varying.kernels import rollout

        steps, H = self.steps, len(weights)
        operators = np.ascontiguousarray(mixture.operators).reshape(len(mixture.operators), -1)
        first, shares = mixture.first, np.ascontiguousarray(mixture.shares)
        starts = self.rows - noise * self.surprise

        def run(part: tuple[int, int]) -> tuple[slice, slice, tuple[Array, ...]]:
            span = slice(part[0], min(part[1] + H - 1, len(steps)))
            used = slice(first[span.start], first[span.stop - 1] + shares.shape[1])
            data = steps.targets[span], steps.drive[span], steps.opens[span], steps.fresh[span]
            local = operators[used], first[span] - used.start, shares[span], starts[slice(*part)]
            return span, used, rollout(*local, *data, weights, learn_shares)

        # The parts depend on the problem alone and are added in order, so any thread count rounds alike.
        parts = list(pairwise(_edges(len(steps), H, operators.shape[1])))
        threads = _threads(self.n_jobs) if len(parts) > 1 else 1
        errors, cells, d_starts = np.zeros(H), np.zeros(H), []
        d_operators, d_shares = np.zeros(operators.shape), np.zeros(shares.shape)
        for span, used, found in (map if threads == 1 else _pool(os.getpid(), threads).map)(run, parts):
            errors += found[0]
            cells += found[1]
            d_operators[used] += found[2]
            d_shares[span] += found[3]
            d_starts.append(found[4])
        d_noise = -np.einsum("ti,ti->i", np.concatenate(d_starts), self.surprise)
        gradients = d_operators.reshape(mixture.operators.shape), d_shares, d_noise
        return Loss(float(weights @ errors), errors / np.maximum(cells, 1), *gradients)


def curvature_scale(weights: Array) -> float:
    """The weight of all the predictions that pass through one step: the scale of the loss's curvature."""
    return float(weights @ np.arange(1, len(weights) + 1))


def rollout_bytes(steps: Steps, horizon: int, n_jobs: int | None) -> float:
    """Memory for the states that back-propagation keeps."""
    D, P = steps.shape
    edges = _edges(len(steps), horizon, D * P)
    return 8.0 * (edges[1] + horizon) * horizon * (D + P) * min(_threads(n_jobs), len(edges) - 1)


def _edges(n_steps: int, horizon: int, entries: int) -> list[int]:
    size = max(min(PART_STEPS, PART_WORK / (entries * horizon)), 6 * horizon)
    count = int(np.ceil(n_steps / size))
    return [n_steps * part // count for part in range(count + 1)]


def _threads(n_jobs: int | None) -> int:
    """By default Numba's count: every core, or this worker's share of them under joblib."""
    from numba import config

    return vars(config)["NUMBA_NUM_THREADS"] if n_jobs is None else effective_n_jobs(n_jobs)


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """Plain threads, as Numba's own are unsafe after a fork or from two threads. Each process has its own."""
    return ThreadPoolExecutor(threads)
