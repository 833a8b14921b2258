"""States that are seen through y = rate(C x + F u + d) plus noise: a projection, and a filter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from linocs_ssm.data.lags import stack_lags
from linocs_ssm.data.trials import Array
from linocs_ssm.switching.forecasts import TINY, Outlook, Transitions, mix
from linocs_ssm.switching.regimes import Regimes

NEWTON_STEPS = 4


@dataclass(frozen=True)
class Readout:
    """Arrays have the state first, with one entry if all states share them."""

    C: Array  # (K, N, D)
    F: Array  # (K, N, M)
    d: Array  # (K, N)
    variance: Array | None = None  # (K, N); None for counts, whose variance follows from their rate
    rate: Callable[[Array], Array] = np.asarray
    binary: bool = False

    def drive(self, x: Array, inputs: Array) -> Array:
        """(K, T, N) from each state's latents (K, T, D)."""
        return x @ self.C.transpose(0, 2, 1) + inputs @ self.F.transpose(0, 2, 1) + self.d[:, None]

    def show(self, beliefs: Array, x: Array, inputs: Array) -> Array:
        return mix(beliefs, self.rate(self.drive(x, inputs)))

    def linearise(self, row: Array, drive: Array) -> tuple[Array, Array]:
        """A row as a Gaussian reading of the drive, near `drive`: its values and their precisions."""
        if self.variance is not None:
            return row, 1 / self.variance
        drive = np.clip(drive, -15, 15)
        rate = self.rate(drive)
        slope = (self.rate(drive + 1e-4) - self.rate(drive - 1e-4)) / 2e-4
        return drive + (row - rate) / slope, slope**2 / (rate * (1 - rate) if self.binary else rate)


def project(readout: Readout, rows: Array, inputs: Array) -> Array:
    """The weighted least-squares latent of each row on its own, so that its error is white."""
    assert readout.variance is not None
    C, present = readout.C[0], ~np.isnan(rows)
    weighted = C / readout.variance[0][:, None]
    pull = np.where(present, rows - inputs @ readout.F[0].T - readout.d[0], 0) @ weighted
    x = pull @ np.linalg.pinv(C.T @ weighted, hermitian=True)
    gappy = ~present.all(1)
    if C.shape[0] == C.shape[1] and np.array_equal(C, np.eye(len(C))):
        return np.where(present, x, np.nan)
    if gappy.any():
        information = np.einsum("tn,ni,nj->tij", present[gappy], weighted, C, optimize=True)
        # A row counts if its channels keep a fair share of the information about every direction.
        shares = np.linalg.eigvals(np.linalg.pinv(C.T @ weighted) @ information).real.min(1)
        solved = (np.linalg.pinv(information, hermitian=True) @ pull[gappy, :, None])[:, :, 0]
        x[gappy] = np.where(shares[:, None] > 0.2, solved, np.nan)
    return x


def signal_subspace(trials: Sequence[Array], D: int) -> tuple[Array, Array]:
    """Orthonormal C (N, D) and noise variances (N,) to start from, for centred trials with no gaps.

    Plain PCA takes the noisiest channels for latents. So each channel is first scaled by the part of it
    that the last rows cannot predict. The basis is the one in which the projection's noise is diagonal,
    as the denoised anchor assumes.
    """
    rows = np.vstack(trials)
    scale = rows.std(0)
    components = _leading(rows / scale, min(4 * D, len(rows) // 20 + 1)) / scale[:, None]
    lags = min(2, max(map(len, trials)) - 1)
    before = np.vstack([stack_lags(y @ components, lags)[:-1] for y in trials])
    after = np.vstack([y[lags:] for y in trials])
    noise = np.mean((after - before @ np.linalg.lstsq(before, after, rcond=None)[0]) ** 2, axis=0)
    noise = np.maximum(noise, 1e-4 * scale**2)
    C = np.linalg.qr(_leading(rows / np.sqrt(noise), D) * np.sqrt(noise)[:, None])[0]
    C = C @ np.linalg.eigh(C.T / noise @ C)[1]
    return C * np.where(np.diag(C) < 0, -1, 1), noise


def _leading(rows: Array, count: int) -> Array:
    return np.linalg.eigh(rows.T @ rows)[1][:, ::-1][:, :count]


def filter_latents(
    regimes: Regimes, transitions: Transitions, initial: Array, readout: Readout, rows: Array, inputs: Array
) -> Outlook:
    """A start at every row, by one Kalman filter for each state, mixed at each step (the IMM filter).

    `regimes.mean` and `regimes.covariance` describe the first latent. With one state and Gaussian noise
    this is the Kalman filter.
    """
    (K, D, size), T = regimes.A.shape, len(rows)
    A = np.concatenate([regimes.A, np.tile(np.eye(size)[:-D], (K, 1, 1))], axis=1)
    C = np.pad(readout.C, ((0, 0), (0, 0), (0, size - D)))
    Q = np.pad(regimes.Q, ((0, 0), (0, size - D), (0, size - D)))
    pushes = np.pad(regimes.drive(inputs), ((0, 0), (0, 0), (0, size - D)))
    offsets = readout.drive(np.zeros((1, T, D)), inputs)
    beliefs, means = np.empty((T, K)), np.empty((K, T, size))
    prior, mean, covariance = initial, regimes.mean, regimes.covariance
    for t, row in enumerate(rows):
        if t:
            x = beliefs[t - 1] @ mean[:, :D]
            joint = beliefs[t - 1][:, None] * transitions(x[None], inputs[t : t + 1])[0] + TINY
            prior = joint.sum(0)
            mean, covariance = _merge(joint / prior, mean, covariance)
            mean = _times(A, mean) + pushes[:, t]
            covariance = A @ covariance @ A.transpose(0, 2, 1) + Q
        drive = prior @ (_times(C, mean) + offsets[:, t])
        for _ in range(1 if readout.variance is not None else NEWTON_STEPS):
            values, precisions = readout.linearise(row, drive)
            moved, narrowed, evidence = _correct(mean, covariance, C, values - offsets[:, t], precisions)
            belief = (prior + TINY) * np.exp(evidence - evidence.max())
            belief /= belief.sum()
            drive = np.minimum(belief @ (_times(C, moved) + offsets[:, t]), drive + 2)  # exp overshoots
        mean, covariance = moved, narrowed
        beliefs[t], means[:, t] = belief, mean
    return Outlook(replace(regimes, anchor=0 * regimes.anchor), transitions, beliefs, means)


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _merge(shares: Array, mean: Array, covariance: Array) -> tuple[Array, Array]:
    """For each column of `shares`, the one Gaussian with the moments of that mixture."""
    merged = shares.T @ mean
    apart = mean[:, None] - merged
    return merged, np.tensordot(shares.T, covariance, 1) + np.einsum("ij,ija,ijb->jab", shares, apart, apart)


def _correct(
    mean: Array, covariance: Array, C: Array, values: Array, precisions: Array
) -> tuple[Array, Array, Array]:
    """Kalman's update for each state, and the log evidence up to a constant. Linear in the channels."""
    residual = values - _times(C, mean)
    present = ~np.isnan(residual)
    residual, weights = np.where(present, residual, 0), present * precisions
    weighted = C.transpose(0, 2, 1) * weights[:, None]
    widening = np.eye(mean.shape[1]) + covariance @ weighted @ C
    narrowed, pull = np.linalg.solve(widening, covariance), _times(weighted, residual)
    shift = _times(narrowed, pull)
    energy = (weights * residual**2 - present * np.log(precisions)).sum(1) - (pull * shift).sum(1)
    return mean + shift, narrowed, -(energy + np.linalg.slogdet(widening)[1]) / 2
