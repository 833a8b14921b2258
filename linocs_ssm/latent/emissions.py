"""How latents x show in the channels, through the drive C x + F u + d, and what the channels say of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from linocs_ssm.data.trials import Array

# Three-point Gauss-Hermite quadrature, over a drive that is known only up to a Gaussian.
NODES, NODE_WEIGHTS = np.sqrt(3) * np.array([-1, 0, 1]), np.array([1, 4, 1]) / 6
LARGEST_STEP = 2.0  # of a count's drive. Newton's method overshoots on an exponential
FAIR_SHARE = 0.2  # of a typical row's information, in every direction, that a row needs to be projected


class Sequences(NamedTuple):
    """All trials end to end."""

    rows: Array  # (T, N), with NaN for missing cells
    inputs: Array  # (T, M)
    first: Array  # (T,) whether a trial begins here

    @classmethod
    def of(cls, trials: Sequence[Array], inputs: Sequence[Array]) -> "Sequences":
        first = np.concatenate([np.arange(len(rows)) == 0 for rows in trials])
        return cls(np.vstack(trials, dtype=float), np.vstack(inputs, dtype=float), first)

    def shows_steps(self, x: Array) -> bool:
        """Whether most rows that have data also have latents x (T, D), and so has the row before."""
        whole = np.isnan(x).sum(1) == 0
        steps = (whole[1:] & whole[:-1] & ~self.first[1:]).sum()
        return bool(steps >= max((~np.isnan(self.rows).all(1) & ~self.first).sum() / 2, 1))

    def split(self, array: Array) -> list[Array]:
        return np.split(array, np.flatnonzero(self.first)[1:])


class Posterior(NamedTuple):
    """Gaussian marginals of the latents."""

    means: Array  # (T, D)
    covariances: Array  # (T, D, D)
    crosses: Array  # (T - 1, D, D): the covariance of x[t] with x[t + 1]

    @classmethod
    def at(cls, x: Array) -> "Posterior":
        """Of latents that are known exactly."""
        zeros = np.zeros((*x.shape, x.shape[1]))
        return cls(x, zeros, zeros[1:])

    @property
    def spread(self) -> Array:
        """(D, D): the covariance of the latents over all rows."""
        centred = self.means - self.means.mean(0)
        return centred.T @ centred / len(centred) + self.covariances.mean(0)


class Evidence(NamedTuple):
    """Each row's channels, collapsed to D readings of unit noise: readings[t] = loadings[t] x[t] + N(0, I).

    This is exact for Gaussian noise. For other kinds it holds near the latents that it was made at.
    """

    readings: Array  # (T, D)
    loadings: Array  # (T or 1, D, D)
    constant: float  # the channels' log likelihood, less that of the readings

    def projection(self) -> tuple[Array, Array]:
        """Each row's latents from that row alone, so that the error is white, and that error's covariance.

        A row is NaN if its channels show too little of some direction.
        """
        information = self.loadings.transpose(0, 2, 1) @ self.loadings
        sizes = np.einsum("tii->t", information)
        typical = np.average(information, axis=0, weights=sizes > 1e-6 * sizes.max())
        inverse = np.linalg.inv(self.loadings)
        errors = inverse @ inverse.transpose(0, 2, 1)
        scale = np.sqrt(np.diag(typical))
        shown = np.einsum("tij,ji->t", errors, typical) < len(typical) / FAIR_SHARE
        shown &= np.linalg.cond(typical / np.outer(scale, scale)) < 1e8
        x = np.where(shown[:, None], (inverse @ self.readings[:, :, None])[:, :, 0], np.nan)
        return x, errors[shown].sum(0) / max(shown.sum(), 1)


@dataclass(frozen=True)
class Emissions:
    """Gaussian noise of `variance`, Student's t if there are `dof`, or counts of mean `rate(drive)`."""

    C: Array  # (N, D)
    F: Array  # (N, M)
    d: Array  # (N,) or (T, N)
    variance: Array | None = None
    dof: Array | None = None
    rate: Callable[[Array], Array] | None = None
    link: Callable[[Array], Array] | None = None  # the inverse of `rate`
    binary: bool = False

    @property
    def is_gaussian(self) -> bool:
        return self.rate is None and self.dof is None

    def rough_latents(self, data: Sequences) -> Posterior:
        """Least squares on each row's drives, with zero for missing ones: somewhere to start linearising."""
        drives = data.rows
        if self.link is not None:
            drives = self.link(np.clip(np.nan_to_num(drives), 0.1, 0.9 if self.binary else None)) + 0 * drives
        return Posterior.at(
            np.nan_to_num(drives - data.inputs @ self.F.T - self.d) @ np.linalg.pinv(self.C).T
        )

    def linearise(self, data: Sequences, around: Posterior) -> tuple[Array, Array]:
        """Each cell as a Gaussian reading of its drive: values and precisions (T, N), zero where missing."""
        present, rows = ~np.isnan(data.rows), np.nan_to_num(data.rows)
        if self.variance is not None and self.dof is None:
            return rows, present / self.variance
        drive, spread = self._drive(data, around)
        if self.variance is not None and self.dof is not None:
            return rows, present * (self.dof + 1) / (self.dof * self.variance + (rows - drive) ** 2 + spread)
        assert self.rate is not None
        score, information = np.zeros((2, *rows.shape))
        for node, weight in zip(NODES, NODE_WEIGHTS, strict=True):
            point = np.clip(drive + node * np.sqrt(spread), -20, 20 if self.binary else None)
            rate = self.rate(point)
            slope = (self.rate(point + 1e-4) - rate) / 1e-4
            gain = weight * slope / (rate * (1 - rate) if self.binary else rate)
            score, information = score + gain * (rows - rate), information + gain * slope
        return drive + score / information, present * information

    def information(self, precisions: Array) -> Array:
        """(T, D, D): what cells of these precisions (T, N) say of their row's latents."""
        D = self.C.shape[1]
        return (precisions @ self._outer_products()).reshape(-1, D, D)

    def evidence(self, data: Sequences, around: Posterior) -> Evidence:
        values, precisions = self.linearise(data, around)
        values, D = values - data.inputs @ self.F.T - self.d, self.C.shape[1]
        information = self.information(precisions[:1] if (precisions == precisions[0]).all() else precisions)
        own, usual = np.einsum("tii->ti", information), np.einsum("tii->i", information) / len(information)
        jitter = 1e-10 * (own + usual) + 1e-20 * usual.max()  # a row may say nothing of some direction
        factor = np.linalg.cholesky(information + jitter[:, :, None] * np.eye(D))
        readings = (np.linalg.inv(factor) @ ((precisions * values) @ self.C)[:, :, None])[:, :, 0]
        energy = np.vdot(precisions, values**2) - np.log(precisions[precisions > 0] / (2 * np.pi)).sum()
        constant = ((readings**2).sum() + readings.size * np.log(2 * np.pi) - energy) / 2
        return Evidence(readings, factor.transpose(0, 2, 1), float(constant))

    def refitted(self, data: Sequences, posterior: Posterior, loadings: bool = True) -> "Emissions":
        """The M-step, or for counts one Newton step of it. Without `loadings`, C, F and d stay."""
        new = self._regressed(data, posterior) if loadings else self
        if self.variance is None:
            return new
        (drive, spread), present = new._drive(data, posterior), ~np.isnan(data.rows)
        weights = self.linearise(data, posterior)[1] * self.variance
        scatter = (weights * ((np.nan_to_num(data.rows) - drive) ** 2 + spread)).sum(0)
        variance = np.maximum(scatter / np.maximum(present.sum(0), 1), 1e-6 * channel_variances(data.rows))
        return replace(new, variance=np.where(present.any(0), variance, self.variance))

    def step_towards(self, old: Array, new: Array) -> Array:
        """Latents (T, D) moved from `old` to `new`, for counts only as far as the tangent holds."""
        return new if self.rate is None else old + (new - old) * _shortened((new - old) @ self.C.T)[:, None]

    def _regressed(self, data: Sequences, posterior: Posterior) -> "Emissions":
        (values, precisions), (N, D) = self.linearise(data, posterior), self.C.shape
        v = np.column_stack([posterior.means, data.inputs, np.ones(len(values))])
        old, size = np.column_stack([self.C, self.F, self.d]), v.shape[1]
        second = v[:, :, None] * v[:, None]
        second[:, :D, :D] += posterior.covariances
        gram = (precisions.T @ second.reshape(len(v), -1)).reshape(N, size, size)
        typical = np.diag(np.einsum("tii->i", second) / len(v) + 1e-100)
        # Counts get a unit prior on the drive's spread, or a unit with a few spikes would fit them by chance.
        prior = np.zeros((size, size)) if self.rate is None else typical * (np.arange(size) < size - 1)
        pull = (precisions * values).T @ v - (gram @ old[:, :, None])[:, :, 0] - old @ prior
        damping = (1e-9 * gram[:, -1:, -1:] + 1e-100) * typical
        step = np.linalg.solve(gram + prior + damping, pull[:, :, None])[:, :, 0]
        new = old + step * (1 if self.rate is None else _shortened(step @ v.T)[:, None])
        return replace(self, C=new[:, :D], F=new[:, D:-1], d=new[:, -1])

    def _drive(self, data: Sequences, posterior: Posterior) -> tuple[Array, Array]:
        """The mean and variance (T, N) of each cell's drive."""
        spread = posterior.covariances.reshape(len(data.rows), -1) @ self._outer_products().T
        return posterior.means @ self.C.T + data.inputs @ self.F.T + self.d, np.maximum(spread, 0)

    def _outer_products(self) -> Array:
        return (self.C[:, :, None] * self.C[:, None]).reshape(len(self.C), -1)


def channel_means(rows: Array) -> Array:
    """Of the present cells, or zero if there are none."""
    return np.nansum(rows, axis=0) / np.maximum((~np.isnan(rows)).sum(0), 1)


def channel_variances(rows: Array) -> Array:
    """Of the present cells. A channel that is constant or missing gets the others' median."""
    means = channel_means(rows)
    variances = channel_means((rows - means) ** 2)
    varies = variances > (1e-13 * means) ** 2
    return np.where(varies, variances, np.median(variances[varies]) if varies.any() else 1.0)


def _shortened(changes: Array) -> Array:
    """For each row of changes in the drive, the factor that keeps them all within the largest step."""
    return LARGEST_STEP / np.maximum(abs(changes).max(1), LARGEST_STEP)
