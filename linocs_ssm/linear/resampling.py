"""The block bootstrap: resample contiguous blocks' sums, and refit from the estimate."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from linocs_ssm.data.lags import stack_inputs, stack_lags
from linocs_ssm.data.trials import Array
from linocs_ssm.linear.objective import Dynamics
from linocs_ssm.linear.statistics import SufficientStats
from linocs_ssm.lookahead.running import run_jobs

JOB_SIZE = 20  # resamples in one job, which all share one copy of the blocks

Refit = Callable[[SufficientStats], Array]


def block_length(
    trials: Sequence[Array],
    inputs: Sequence[Array],
    model: Dynamics,
    horizon: int,
    stay: Sequence[Array] | None,
) -> int:
    """Rows in a block that far outlasts the dependence between the windows' errors.

    What moves an entry of A is the product of a channel's past and a residual. Its autocorrelation is
    that of the one times that of the other, and a window of many steps stretches it. Channels that drift
    for long correlate by chance even when their residuals are white, so a block must outlast that too.
    """
    lags, max_lag = len(model.anchor) // len(model.b), max(max(map(len, trials)) // 4, 1)
    past, residual = np.zeros((2, max_lag))
    for number, (y, u) in enumerate(zip(trials, inputs, strict=True)):
        if len(y) > lags:
            lagged, u = stack_lags(y[:-1], lags), stack_inputs(u, model.B.shape[1] // max(u.shape[1], 1) or 1)
            errors = y[lags:] - np.column_stack([lagged, np.ones(len(lagged)), u[lags:]]) @ model.theta.T
            if stay is not None:
                errors *= stay[number][lags : len(y), None]
            past, residual = past + _autocovariance(y, max_lag), residual + _autocovariance(errors, max_lag)
    together = abs(past * residual) / max(past[0] * residual[0], 1e-300)
    memory = int(np.r_[np.convolve(together, np.ones(3) / 3)[2:] < 0.02, True].argmax())
    drift = past[: np.r_[past <= 0.05 * past[0], True].argmax()].sum() / max(past[0], 1e-300)
    return max(8 * (memory + lags) + 2 * horizon, int(6 * drift))


def resample(
    blocks: Sequence[SufficientStats], refit: Refit, n_resamples: int, seed: int, n_jobs: int | None
) -> tuple[Array, float]:
    """The variance of `refit` over resamples of the blocks, and the degrees of freedom behind it."""
    blocks = [block for block in blocks if block.count[0] > 0]
    sizes = np.array([block.count[0] for block in blocks])
    effective = sizes.sum() ** 2 / (sizes**2).sum() if blocks else 0  # a state may dwell in a few blocks
    if effective < 2:
        return np.array(np.inf), 1.0
    counts = np.random.default_rng(seed).multinomial(
        len(blocks), np.full(len(blocks), 1 / len(blocks)), n_resamples
    )
    stacked = [np.stack([getattr(block, name) for block in blocks]) for name in ("gram", "cross", "energy")]
    job = partial(_refit_each, blocks[0], stacked, refit)
    parts = run_jobs(job, np.array_split(counts, -(-n_resamples // JOB_SIZE)), n_jobs, "resamples")
    first, second = np.sum(parts, axis=0) / n_resamples
    variance = (
        np.maximum(second - first**2, 0) * n_resamples / (n_resamples - 1) * effective / (effective - 1)
    )
    return variance, float(1 / (1 / (effective - 1) + 1 / (n_resamples - 1)))


def _refit_each(like: SufficientStats, stacked: list[Array], refit: Refit, counts: Array) -> Array:
    """The refits' sum, and their sum of squares."""
    totals: Array | float = 0.0
    for row in counts.astype(float):
        gram, cross, energy = (np.tensordot(row, sums, 1) for sums in stacked)
        moved = refit(replace(like, gram=gram, cross=cross, energy=energy))
        totals = totals + np.stack([moved, moved**2])
    return np.asarray(totals)


def _autocovariance(rows: Array, max_lag: int) -> Array:
    """Summed over the channels, with missing cells as zeros."""
    power = (abs(np.fft.rfft(np.nan_to_num(rows), len(rows) + max_lag, axis=0)) ** 2).sum(1)
    return np.fft.irfft(power, len(rows) + max_lag)[:max_lag]
