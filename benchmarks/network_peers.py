"""The tools that infer_network is measured against. Each takes trials (T, D) and a number of lags."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV

FDR = 0.05


class Verdict(NamedTuple):
    """Each is (D, D), and [i, j] is for j -> i."""

    score: np.ndarray
    reported: np.ndarray
    same_step: np.ndarray | float = 0.0  # on the scale of the score


def standardised(trials):
    """Gaps are bridged by straight lines, since a regression would lose nearly every row to them."""
    trials = [pd.DataFrame(y, dtype=float).interpolate(limit_direction="both").to_numpy() for y in trials]
    return [(y - np.vstack(trials).mean(0)) / np.vstack(trials).std(0) for y in trials]


def regression(trials, lags):
    trials = standardised(trials)
    past = np.vstack([np.hstack([y[lags - k : len(y) - k] for k in range(1, lags + 1)]) for y in trials])
    now = np.vstack([y[lags:] for y in trials])
    return past - past.mean(0), now - now.mean(0)


def akaike_lags(trials, most=3):
    D = trials[0].shape[1]
    past, now = regression(trials, most)
    costs = []
    for lags in range(1, max(min(most, len(now) // (3 * D)), 1) + 1):
        errors = now - past[:, : D * lags] @ np.linalg.lstsq(past[:, : D * lags], now, rcond=None)[0]
        costs.append(len(now) * np.linalg.slogdet(errors.T @ errors + 1e-6 * np.eye(D))[1] + 2 * lags * D * D)
    return 1 + int(np.argmin(costs))


def discoveries(p):
    off, found = ~np.eye(len(p), dtype=bool), np.zeros(p.shape, bool)
    found[off] = stats.false_discovery_control(p[off]) <= FDR
    return found


def granger(trials, lags):
    """The F test of a source's lags, given all other channels."""
    past, now = regression(trials, lags)
    D, inverse = now.shape[1], np.linalg.pinv(past.T @ past, hermitian=True)
    weights, freedom = inverse @ (past.T @ now), len(now) - past.shape[1] - 1
    explained = [
        (weights[j::D] * np.linalg.solve(inverse[j::D, j::D], weights[j::D])).sum(0) for j in range(D)
    ]
    F = np.transpose(explained / ((now - past @ weights) ** 2).sum(0)) * freedom / lags
    return Verdict(F, discoveries(stats.f.sf(F, lags, freedom)))


def lasso(trials, lags):
    """Five-fold cross-validation for each target. Every weight that is not zero counts as reported."""
    past, now = regression(trials, lags)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        weights = np.array([LassoCV(cv=5).fit(past, target).coef_ for target in now.T])
    score = abs(weights).reshape(len(weights), lags, -1).max(1)
    return Verdict(score, (score > 0) & ~np.eye(len(score), dtype=bool))


def pcmci(trials, lags):
    """Tigramite's, with partial correlations. A pair's p value is its best lag's, times the lags."""
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.pcmci import PCMCI

    with warnings.catch_warnings(action="ignore"):  # of a single trial
        frame = DataFrame(dict(enumerate(standardised(trials))), analysis_mode="multiple")
    found = PCMCI(frame, ParCorr()).run_pcmci(tau_min=0, tau_max=lags, pc_alpha=0.05)
    size, p = abs(found["val_matrix"]), found["p_matrix"][:, :, 1:].min(2).T
    return Verdict(size[:, :, 1:].max(2).T, discoveries(np.minimum(lags * p, 1)), size[:, :, 0])


def partial_correlation(trials, lags):
    """Of the rows themselves. It has no direction, and takes no lags."""
    precision = np.linalg.pinv(np.cov(np.vstack(standardised(trials)).T))
    score = abs(precision) / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))
    return Verdict(score, np.zeros(score.shape, bool))
