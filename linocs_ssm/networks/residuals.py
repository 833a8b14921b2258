"""What a fit's errors say: how far to widen the error bars, and which channels move within one step."""

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.networks.curvature import Curvature
from linocs_ssm.networks.likelihood import Predictor, Structure
from linocs_ssm.networks.sums import CHUNK, Windows

ECHOES = 5  # rows over which the errors' autocorrelation is counted


def inflation(windows: Windows, curvature: Curvature, counts: Array) -> tuple[Array, Array]:
    """How much bursts and autocorrelated errors widen the variance of each weight and same-step link.

    The curvature assumes white errors, whose size depends neither on a regressor's nor on another error's.
    This is the ratio of the sandwich estimate to it, less what chance would add.

    In the channels that are `counts`, an edge raises its own sandwich variance, which hides it. The variance
    without the edge shows a few rows away, and a mean of the two gives Poisson's likelihood ratio test.
    """
    predictor, D = curvature.predictor, windows.n_channels
    sums, n_weights = predictor.sums, predictor.parameters.weights.shape[1]
    gram = curvature.gram[:n_weights, :n_weights]
    ridge = np.diag(gram.diagonal()) * n_weights / sums.count
    regressors = np.linalg.solve(gram + ridge, curvature.regressor_map[:n_weights])
    size = max(predictor.error_map.shape[1], sums.width + regressors.shape[1])
    maps = np.zeros((D + n_weights, size))
    maps[:D, : predictor.error_map.shape[1]] = predictor.precision @ predictor.error_map
    maps[D:, sums.width :][:, : regressors.shape[1]] = regressors
    covariance = maps @ sums.covariance[:size, :size] @ maps.T
    root = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    fourth, ends = np.zeros((D, len(maps))), np.flatnonzero(windows.weights)
    echoes, apart = np.zeros((ECHOES, len(maps))), np.zeros((counts.sum(), n_weights))
    for own in np.array_split(ends, 1 + len(ends) * size // (256 * CHUNK)):
        values = (windows.lagged(own, size // sums.width - 1) - sums.mean[:size]) @ maps.T / root
        weighted = values * windows.weights[own, None]
        fourth += (weighted * values)[:, :D].T @ values**2
        apart += (weighted * values)[ECHOES:, :D][:, counts].T @ values[:-ECHOES, D:] ** 2
        echoes += [np.einsum("ti,ti->i", weighted[back:], values[:-back]) for back in range(1, ECHOES + 1)]
    bursts = fourth / sums.count / (1 + 2 * (covariance[:D] / root[:D, None] / root) ** 2)
    raised = bursts[counts, D:]
    bursts[counts, D:] = np.cbrt(raised * np.minimum(np.maximum(apart / sums.count, 1), raised) ** 2)
    memory = 1 + 2 * echoes[:, :D].T @ echoes / sums.count**2
    chance = 4 / np.sqrt(sums.count)
    ratio = np.maximum(bursts - chance, 1) * np.where(memory > 1 + chance, memory, 1)
    return ratio[:, D:], np.maximum(ratio[:, :D], ratio[:, :D].T)


def same_step_links(predictor: Predictor, structure: Structure) -> tuple[Array, Array]:
    """Partial correlations (D, D) of the errors beyond what the rest of the model explains, and their z."""
    precision, own = predictor.precision, predictor.parameters.Q + np.diag(predictor.parameters.R)
    unlinked = np.linalg.inv(predictor.S - own + np.diag(1 / np.linalg.inv(own).diagonal()))
    excess = unlinked - 2 * precision + precision @ predictor.E @ precision
    root = np.sqrt(np.maximum(precision.diagonal(), unlinked.diagonal()))
    links = ((excess + excess.T) / 2 / root / root[:, None] * (1 - np.eye(len(root)))).clip(-0.9999, 0.9999)
    freedom = predictor.sums.count - 3 - len(root) * structure.same_step
    return links, np.arctanh(links) * np.sqrt(max(freedom, 0))
