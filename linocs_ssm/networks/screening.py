"""Quick tests on a fit's errors, which say whether a richer structure is worth fitting."""

import numpy as np
from scipy import special, stats

from linocs_ssm.data.trials import Array
from linocs_ssm.networks.fitting import Fit
from linocs_ssm.networks.pvalues import evidence_in
from linocs_ssm.networks.residuals import same_step_links

SLIGHT = 0.005  # nats for each cell: a difference in the likelihood that changes little
FEW = 2  # factors, up to which a fit is quick and well determined


def doubtful(fit: Fit) -> bool:
    """Whether the fit has a model of the noise, and the errors contradict it.

    Many factors are poorly told from edges, so they must leave no correlation at all.
    """
    factors = len(fit.parameters.memory)
    if factors and not fit.structure.same_step and (correlated(fit) if factors > FEW else linked(fit)):
        return True
    return bool(factors or fit.parameters.R.any()) and misfits(fit)


def misfits(fit: Fit) -> bool:
    """Whether a dense regression on more lags predicts clearly better, by more than it overfits."""
    sums = fit.predictor.sums
    D, width, count = sums.n_channels, sums.width, sums.count
    lags = min(fit.structure.lags + 2, sums.depth, int(count / 3 - D) // width)
    if lags < 1:
        return False
    cells = np.r_[width : (lags + 1) * width, :D]
    root = np.linalg.cholesky(sums.covariance[np.ix_(cells, cells)]).diagonal()[-D:]
    optimism = np.log(count / 2) - special.digamma((count - lags * width - 1 - np.arange(D)) / 2)
    dense = count * (np.log(root) + (1 + optimism) / 2).sum()
    free = fit.active.sum() + fit.parameters.L.size + np.count_nonzero(np.triu(fit.parameters.Q))
    chance = 4 * np.sqrt(D * len(cells) / 2)
    return bool(count * fit.predictor.loss + free / 2 - dense > max(SLIGHT * count * D, chance))


def correlated(fit: Fit) -> bool:
    """Whether the errors are more correlated than the fit expects, in one pair or in all together."""
    predictor = fit.predictor
    D, expected = len(predictor.S), predictor.precision
    if D < 2:
        return False
    excess = expected @ predictor.E @ expected - expected
    variance = np.outer(expected.diagonal(), expected.diagonal()) + expected**2
    squares = (predictor.sums.count * excess**2 / variance)[np.triu_indices(D, 1)]
    return bool(
        min(len(squares) * stats.chi2.sf(squares.max(), 1), stats.chi2.sf(squares.sum(), len(squares))) < 1e-3
    )


def linked(fit: Fit) -> bool:
    """Whether the links within a step hold as much evidence as another factor would cost."""
    links = np.triu(same_step_links(fit.predictor, fit.structure)[1], 1)
    return bool(evidence_in(links) > len(links) * np.log(fit.predictor.sums.count) / 2)


def promising_lags(fit: Fit, support: Array, most: int) -> tuple[int, float]:
    """The lags at which the rows that predict the fit's errors best pay for their weights, and the profit."""
    predictor, sums, lags = fit.predictor, fit.predictor.sums, fit.structure.lags
    if lags >= most:
        return lags, 0.0
    D, width, errors = sums.n_channels, sums.width, predictor.precision @ predictor.error_map
    allowed = np.hstack([support[:, :D], np.ones((D, sums.n_inputs), bool)])
    errors /= np.sqrt(predictor.precision.diagonal())[:, None]
    cross = (errors @ sums.covariance[: errors.shape[1], width : (most + 1) * width]).reshape(D, most, width)
    own = width * np.arange(1, most + 1) + np.arange(width)[:, None]
    # Each source's row at each lag, apart from its own later rows.
    whiten = np.linalg.inv(np.linalg.cholesky(sums.covariance[own[:, :, None], own[:, None]]))
    gains = [0.0]
    for squares in sums.count * np.einsum("skl,ils->kis", whiten, cross)[lags:] ** 2:
        price = np.log(sums.count) / 2 + np.log(D * width) * (1 - np.eye(D, width) / 2) / 2
        gains.append(gains[-1] + np.maximum(squares / 2 - price, 0)[allowed].sum() - np.log(D * width) - 2)
    return lags + int(np.argmax(gains)), max(gains)


def only_smoothing(long: Fit, short: Fit) -> bool:
    """Whether the sampling is too slow to show delays, and no edge needs the later lags.

    Those lags then describe how the sensor smooths, and spend the little evidence that there is on edges.
    """
    D, lags = len(long.active), long.structure.lags
    z = (long.evidence.estimate * np.sqrt(long.evidence.precision))[:, : D * lags] * ~np.tile(
        np.eye(D, dtype=bool), lags
    )
    links = np.triu(same_step_links(long.predictor, long.structure)[1], 1)
    later = abs(z[:, D * short.structure.lags :])
    return evidence_in(links) > evidence_in(z) and bool(later.max() < stats.norm.isf(0.005 / later.size))
