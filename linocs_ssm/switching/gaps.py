"""Gaussian rows with missing cells: the density of the present ones, and the mean of the others."""

from typing import NamedTuple

import numpy as np

from linocs_ssm.data.trials import Array

JITTER = 1e-9


class Conditioned(NamedTuple):
    rows: Array  # missing cells at their conditional mean
    log_density: Array  # of each row's present cells


def condition(rows: Array, mean: Array, precision: Array) -> Conditioned:
    """Rows (T, P) of N(mean, precision⁻¹). A row with m gaps costs an m × m solve, not a P × P one."""
    missing, size = np.isnan(rows), rows.shape[1]
    gaps = missing.sum(1)
    centred = np.where(missing, 0, rows - mean)
    pull = centred @ precision
    energy = (pull * centred).sum(1) + (size - gaps) * np.log(2 * np.pi) - np.linalg.slogdet(precision)[1]
    for count in np.unique(gaps[gaps > 0]):
        group = np.flatnonzero(gaps == count)
        for which in np.array_split(group, 1 + len(group) * count**2 // 2**22):  # bounded memory
            cells = np.nonzero(missing[which])[1].reshape(-1, count)
            block, force = precision[cells[:, :, None], cells[:, None, :]], pull[which[:, None], cells]
            shift = -np.linalg.solve(block, force[:, :, None])[:, :, 0]
            centred[which[:, None], cells] = shift
            energy[which] += (shift * force).sum(1) + np.linalg.slogdet(block)[1]
    return Conditioned(centred + mean, -energy / 2)


def invert(covariance: Array) -> Array:
    """The precision, finite even if channels are constant or depend on each other."""
    variance = np.diag(covariance)
    scale = np.sqrt(np.where(variance > 0, variance, 1.0))
    units = np.outer(scale, scale)
    return np.linalg.inv(covariance / units + JITTER * np.eye(len(scale))) / units


def floored(covariances: Array) -> Array:
    """Covariances (K, D, D) that Cholesky takes in any units. A constant channel gets a tiny variance."""
    variances = np.einsum("kii->ki", covariances)
    typical = variances.mean(0)
    return covariances + np.eye(len(typical)) * np.where(typical > 0, JITTER * typical, JITTER)
