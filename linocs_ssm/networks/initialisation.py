"""Where the fit of a structure starts: afresh from a factor analysis, or from the fit of a neighbour."""

import numpy as np
from scipy import linalg

from linocs_ssm.data.trials import Array
from linocs_ssm.networks.fitting import factor_cost
from linocs_ssm.networks.likelihood import Parameters, Predictor, Structure, correlation, half_log_determinant
from linocs_ssm.networks.sums import LaggedSums

SLOW = 0.9  # the memory that a slow driver starts with


def unconnected(sums: LaggedSums, lags: int, support: Array) -> Parameters:
    """Each channel follows only its own last row, and has no measurement noise."""
    D, width = sums.n_channels, sums.width
    now, before = sums.covariance.diagonal()[:D], sums.covariance.diagonal()[width : width + D]
    slope = sums.covariance.diagonal(width)[:D] / (before + 1e-12) * support.diagonal()
    weights = np.eye(D, width * lags) * slope[:, None]
    left = np.maximum(now - slope**2 * before, 1e-8)
    return Parameters(weights, np.zeros(D), np.zeros((D, 0)), np.zeros((0, 0)), np.diag(left))


def factor_analysis(covariance: Array, n_factors: int) -> tuple[Array, Array]:
    """Loadings (D, n_factors) and private variances (D,), by maximum likelihood."""
    D, total = len(covariance), covariance.diagonal()
    loadings, private = np.zeros((D, 0)), total / (2 if n_factors else 1)
    for _ in range(12 if n_factors else 0):
        root = np.sqrt(private)[:, None]
        values, vectors = linalg.eigh(covariance / root / root.T, subset_by_index=[D - n_factors, D - 1])
        loadings = root * vectors * np.sqrt(np.maximum(values - 1, 0.01))
        private = np.maximum(total - (loadings**2).sum(1), 0.01 * total)
    return loadings, private


def count_factors(covariance: Array, count: float, most: int) -> tuple[int, float]:
    """The number of factors by the Bayesian information criterion, and half that criterion."""
    costs = []
    for n_factors in range(most + 1):
        loadings, private = factor_analysis(covariance, n_factors)
        model = loadings @ loadings.T + np.diag(private)
        loss = half_log_determinant(model) + np.linalg.solve(model, covariance).trace() / 2
        costs.append(count * loss + n_factors * factor_cost(len(model), count))
        if costs[-1] > min(costs):
            break
    return int(np.argmin(costs)), min(costs)


def with_factors(plain: Predictor, structure: Structure, support: Array) -> Parameters:
    """Factors of a plain regression's errors, and no edges, which would have absorbed the factors' memory.

    Noise is undone at the next row and a driver's push lasts, so the least persistent factors are the noise.
    """
    sums, n_noises = plain.sums, structure.shared_noise
    D, width, start = sums.n_channels, sums.width, unconnected(sums, structure.lags, support)
    loadings, private = factor_analysis(plain.E, n_noises + structure.drivers)
    if n_noises and structure.drivers:
        scores = np.linalg.solve(loadings @ loadings.T + np.diag(private), loadings).T
        errors = scores @ Predictor(start, structure.lags, sums).error_map[:, : 2 * width]
        now, before = (
            errors @ sums.covariance[: 2 * width, at : at + 2 * width] @ errors.T for at in (0, width)
        )
        axes = np.linalg.inv(linalg.eigh(before + before.T, now)[1]).T
        loadings = loadings @ linalg.polar(axes)[0]
    weights = np.insert(
        start.weights, [D * structure.lags] * structure.drivers, loadings[:, n_noises:], axis=1
    )
    return Parameters(
        weights,
        start.R,
        loadings[:, :n_noises],
        np.diag([0.5] * structure.drivers + [0.0] * n_noises),
        np.diag(private),
    )


def adapted(fitted: Predictor, structure: Structure) -> Parameters:
    """A fit's parameters with more lags, one factor more or less, or the noise freed or restricted."""
    (weights, R, L, memory, Q), D, M = fitted.parameters, fitted.sums.n_channels, fitted.sums.n_inputs
    A, G, B = np.split(weights, [D * fitted.lags, fitted.n_sources], axis=1)
    kept, noise_kept = memory[: G.shape[1], : G.shape[1]], memory[G.shape[1] :, G.shape[1] :]
    more, linked = structure.lags - fitted.lags, np.triu(Q, 1).any()
    A, B = np.pad(A, ((0, 0), (0, D * more))), np.pad(B, ((0, 0), (0, M * more)))
    if not structure.channel_noise:
        R, Q = 0 * R, Q + np.diag(R)
    if structure.drivers < G.shape[1]:
        G, kept, Q = _without_weakest(fitted, G, kept, Q)
    if structure.shared_noise < L.shape[1]:
        L, noise_kept, Q = _without_weakest(fitted, L, noise_kept, Q)
    if structure.same_step and not linked and not (G.size or L.size or R.any()):
        root = np.sqrt(Q.diagonal())
        Q = (0.99 * correlation(fitted.E) + 0.01 * np.eye(D)) * root * root[:, None]
    if not structure.same_step:
        Q = np.diag(Q.diagonal())
    if structure.drivers + structure.shared_noise > len(memory):
        explained = np.diag(Q.diagonal()) if linked else fitted.S
        value, vector = linalg.eigh(Q if linked else fitted.E, explained, subset_by_index=[D - 1, D - 1])
        loading = 0.8 * explained @ vector * np.sqrt(max(value[0] - 1, 0.05))
        Q = Q - linked * loading @ loading.T
        if structure.drivers > G.shape[1]:
            G, kept = np.hstack([G, loading]), np.pad(kept, (0, 1)) + np.diag([0] * len(kept) + [0.5])
        else:
            L, noise_kept = np.hstack([L, loading]), np.pad(noise_kept, (0, 1))
    memory = np.pad(kept, (0, len(noise_kept))) + np.pad(noise_kept, (len(kept), 0))
    return Parameters(np.hstack([A, G, B]), R, L, memory, Q)


def with_slow_driver(fitted: Predictor) -> Parameters:
    """One driver more, in place of all the edges: it pushes the channels as their main pattern did."""
    (weights, R, L, memory, Q), sums = fitted.parameters, fitted.sums
    D, n = sums.n_channels, sums.n_channels * fitted.lags
    edges, past = (
        weights[:, :n] * ~np.tile(np.eye(D, dtype=bool), fitted.lags),
        sums.channel_past(fitted.lags),
    )
    values, axes = linalg.eigh(edges @ past @ edges.T, fitted.S, subset_by_index=[D - 1, D - 1])
    loading = fitted.S @ axes * np.sqrt(values * (1 - SLOW**2))
    weights = np.hstack([weights[:, :n] - edges, loading, weights[:, n:]])
    return Parameters(weights, R, L, linalg.block_diag(SLOW, memory), Q)


def _without_weakest(
    fitted: Predictor, loadings: Array, memory: Array, Q: Array
) -> tuple[Array, Array, Array]:
    """The process noise takes over what the weakest factor explained."""
    weakest, others = np.split(strengths(fitted, loadings)[1], [1], axis=1)
    return loadings @ others, others.T @ memory @ others, Q + loadings @ weakest @ (loadings @ weakest).T


def strengths(fitted: Predictor, loadings: Array) -> tuple[Array, Array]:
    """The share of the errors' variance that factors have along their principal axes, weakest first."""
    shares, axes = np.linalg.eigh(loadings.T @ fitted.precision @ loadings)
    return shares, axes
