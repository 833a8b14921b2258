"""From z values to p and q values."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from linocs_ssm.data.trials import Array


class EdgeTests(NamedTuple):
    """Of the edges from S sources, which are channels or inputs."""

    estimate: Array  # (D, S * lags): each weight's own, given the sparse fit of the others
    stderr: Array  # likewise; infinite where a weight is not tested
    z: Array  # (D, S), lags pooled

    @property
    def tested(self) -> Array:
        (D, S), lags = self.z.shape, self.stderr.shape[1] // max(self.z.shape[1], 1)
        return np.asarray(np.isfinite(self.stderr).reshape(D, lags, S).any(1))


def as_normal(t: Array, freedom: Array) -> Array:
    """The z that is as rare as Student's t (Wallace's approximation, which stays finite)."""
    return np.sign(t) * np.sqrt(np.maximum(freedom - 0.5, 0) * np.log1p(t**2 / np.maximum(freedom, 1)))


def pooled(z: Array, shares: Array) -> Array:
    """One z for each pair from its lags' (D, lags, sources): the best lag's, which pays for the others.

    Each lag has its share of the error rate (Šidák's correction with weights), so p stays uniform.
    """
    log_p = np.log(2) + special.log_ndtr(-abs(z))
    shares = np.maximum(shares, 1e-300) / np.maximum(shares.sum(1, keepdims=True), 1e-300)
    with np.errstate(divide="ignore", over="ignore"):
        exact = np.log(-np.expm1(np.log1p(-np.exp(np.minimum(log_p, 0))) / shares))
    log_p = np.minimum(np.where(log_p < -500, log_p - np.log(shares), exact), 0)
    best = log_p.argmin(1)[:, None]
    return np.sign(np.take_along_axis(z, best, 1)[:, 0]) * abs(special.ndtri_exp(log_p.min(1) - np.log(2)))


def p_values(z: Array) -> Array:
    return 2 * special.ndtr(-abs(z))


def q_values(p: Array, *families: Array) -> Array:
    """Benjamini and Hochberg's within each family of entries, and 1 elsewhere."""
    q = np.ones(p.shape)
    for family in families:
        if family.any():
            q[family] = stats.false_discovery_control(p[family])
    return q


def evidence_in(z: Array) -> float:
    """The squares of z, beyond what the largest of them would reach by chance."""
    return float(np.maximum(z**2 - 2 * np.log(z.size), 0).sum())
