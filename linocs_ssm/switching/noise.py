"""Split each state's residuals into process noise and measurement noise.

A one-step residual holds both. Treated as process noise alone, it would pile up along a run, and a filter
could not average it out. Measurement noise shows itself because it enters successive residuals with opposite
signs: with M[0] = I and M[j] = -A[j], the residual of row t holds the sum over j of M[j] e[t - j].
"""

from dataclasses import replace

import numpy as np

from linocs_ssm.data.spread import Spread
from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.kalman import kalman_filter
from linocs_ssm.filtering.model import StateSpace, process_noise
from linocs_ssm.linear.objective import Dynamics
from linocs_ssm.switching.parameters import Parameters, floored, regressors
from linocs_ssm.switching.windows import WeightedRows, Windows

FLOOR = 0.01  # the residuals' share under which process noise is lost in the error of the subtraction
SCALES = (1.0, 0.3, 0.1, 0.03, 0.003)
PRIOR_ROWS = 10  # that show no measurement noise. Where A is near zero the two noises cannot be told apart.
CHANCE = 2.0  # log likelihood, for each channel, that measurement noise must gain
MOST_ROWS = 10_000


def split_noise(parameters: Parameters, data: WeightedRows, noisy: Array) -> StateSpace:
    """By the residuals' moments. Only the states that are `noisy` (K,) get measurement noise."""
    residuals = np.nan_to_num(parameters.residuals(data.rows, data.inputs))
    shares = data.whole_steps(parameters.lags)[parameters.lags :].T
    Q, R = parameters.Sigma.copy(), np.zeros(parameters.b.shape)
    for k, (A, residual, share) in enumerate(zip(parameters.A, residuals, shares, strict=True)):
        pairs = share[1:] * share[:-1]
        if data.precisions is not None and share.sum() >= 1:  # Sigma is the scale of a t, not its covariance
            Q[k] = floored(((residual * share) @ residual.T / share.sum())[None])[0]
        if noisy[k] and pairs.sum() >= 1:
            lagged = (residual[:, 1:] * pairs) @ residual[:, :-1].T / pairs.sum()
            gram, pull, largest = _normal_equations(A, Q[k], lagged)
            R[k] = largest * np.linalg.solve(gram + PRIOR_ROWS / pairs.sum() * np.eye(len(A)), pull).clip(
                0, 1
            )
            Q[k] = process_noise(A, Q[k], np.diag(R[k]), FLOOR)
    spread, lags = Spread.of(data.rows), parameters.lags
    variances = spread.deviation**2 + np.einsum("kii->ki", parameters.Sigma).min(0)
    return StateSpace(*parameters[:3], Q, R, np.tile(spread.mean, lags), np.diag(np.tile(variances, lags)))


def refine_noise(split: StateSpace, unsplit: StateSpace, data: WeightedRows) -> StateSpace:
    """Each state's process noise at its most likely scale, and no split that the likelihood rejects."""
    if not split.R.any():
        return unsplit
    models = [unsplit, *(replace(split, Q=scale * split.Q) for scale in SCALES)]
    scores = np.zeros((len(models), len(split.A)))
    scores[0] += CHANCE * split.R.shape[1]
    for trial in leading_rows(data):
        rows, inputs, labels = data.rows[trial], data.inputs[trial], data.labels[trial]
        for model, score in zip(models, scores, strict=True):
            score += kalman_filter(model, rows, inputs, labels).log_likelihoods @ data.probabilities[trial]
    best = [models[at] for at in np.nan_to_num(scores, nan=-np.inf).argmax(0)]
    Q, R = (np.array([getattr(model, name)[k] for k, model in enumerate(best)]) for name in "QR")
    return replace(split, Q=Q, R=R)


def leading_rows(data: WeightedRows) -> list[slice]:
    """The trials, cut to MOST_ROWS in all, or as many for each state: enough to set one number."""
    limit = MOST_ROWS
    for k in np.unique(data.labels):
        limit = max(limit, np.flatnonzero(data.labels == k)[: MOST_ROWS // 20][-1] + 1)
    return [slice(trial.start, min(trial.stop, limit)) for trial in data.trials if trial.start < limit]


def smoothness(model: Dynamics, windows: Windows) -> float:
    """A z score of how far successive residuals agree. Measurement noise makes it negative."""
    lags = windows.lags
    residual = windows.rows[lags:].T - model.theta @ regressors(windows.rows, windows.inputs, lags).T
    share = windows.stay[lags:] * ~np.isnan(residual[0])
    residual = np.nan_to_num(residual) * np.sqrt(share)
    covariance = floored((residual @ residual.T / share.sum())[None])[0]
    gram, pull, _ = _normal_equations(model.A, covariance, residual[:, 1:] @ residual[:, :-1].T / share.sum())
    return float(-pull.sum() * np.sqrt(share.sum() / (gram.sum() + 1e-300)))


def _normal_equations(A: Array, covariance: Array, lagged: Array) -> tuple[Array, Array, Array]:
    """For the measurement noise as shares of the largest (D,) that it can be, from successive residuals."""
    D, precision = len(A), np.linalg.inv(covariance)
    largest = 1 / np.diag(precision)
    M = np.stack([np.eye(D), *np.hsplit(-A, A.shape[1] // D)]) * np.sqrt(largest)
    later, earlier = M[1:].transpose(0, 2, 1) @ precision, M[:-1].transpose(0, 2, 1) @ precision
    gram = ((later[:, None] @ M[1:]) * (earlier[:, None] @ M[:-1])).sum((0, 1))
    return gram, (later @ lagged * earlier).sum((0, 2)), largest
