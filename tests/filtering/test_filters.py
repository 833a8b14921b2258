"""The recursions against the joint Gaussian of a whole trial, written out in full."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax
from scipy.stats import multivariate_normal

from linocs_ssm.filtering import kalman
from linocs_ssm.filtering.model import StateSpace, process_noise
from linocs_ssm.filtering.switching import smooth_states, switching_filter

D = 2


def case(K=1, lags=1, N=3, T=60, gaps=0.0, noise=0.5):
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(K, D, D))
    model = StateSpace(
        A=rng.normal(0, 0.4, (K, D, D * lags)),
        b=rng.normal(size=(K, D)),
        B=rng.normal(size=(K, D, 1)),
        Q=roots @ roots.transpose(0, 2, 1) + 0.1 * np.eye(D),
        R=noise * rng.uniform(0.5, 1, (K, N)),
        mean=rng.normal(size=D * lags),
        covariance=np.eye(D * lags) + 0.3,
        C=None if N == D else rng.normal(size=(N, D)),
    )
    rows = np.where(rng.random((T, N)) < gaps, np.nan, rng.normal(size=(T, N)))
    return model, rows, rng.normal(size=(T, 1)), rng.integers(K, size=T)


def posterior(model, rows, inputs, operators):
    """Mean and covariance of (all x, all y) given the present cells, and the cells' log density."""
    T, n = len(rows), len(model.mean)
    mean, factor = model.mean, np.hstack([np.linalg.cholesky(model.covariance), np.zeros((n, T * D))])
    means, factors = [mean[:D]], [factor[:D]]
    for t, k in list(enumerate(operators))[1:]:
        mean = np.r_[model.A[k] @ mean + model.B[k] @ inputs[t] + model.b[k], mean[:-D]]
        factor = np.vstack([model.A[k] @ factor, factor[:-D]])
        factor[:D, n + t * D : n + (t + 1) * D] = np.linalg.cholesky(model.Q[k])
        means.append(mean[:D])
        factors.append(factor[:D])
    both = np.vstack([np.eye(T * D), np.kron(np.eye(T), model.loadings[0, 0])])
    mean, factor = both @ np.ravel(means), both @ np.vstack(factors)
    joint = factor @ factor.T + np.diag(np.r_[np.zeros(T * D), model.R[operators].ravel()])
    seen, values = T * D + np.flatnonzero(~np.isnan(rows)), rows[~np.isnan(rows)]
    gain = np.linalg.solve(joint[np.ix_(seen, seen)], joint[seen]).T
    density = multivariate_normal(mean[seen], joint[np.ix_(seen, seen)]).logpdf(values)
    return mean + gain @ (values - mean[seen]), joint - gain @ joint[seen], density


@pytest.mark.parametrize(
    "options",
    [{}, {"lags": 3}, {"K": 3, "lags": 2, "gaps": 0.4}, {"N": D, "noise": 0, "gaps": 0.3, "lags": 2}],
)
def test_the_smoother_gives_the_exact_posterior(options):
    model, rows, *rest = case(**options)
    (mean, covariance, density), T = posterior(model, rows, *rest), len(rows)
    found, blocks = (
        kalman.kalman_smoother(model, rows, *rest),
        covariance[: T * D, : T * D].reshape(T, D, T, D),
    )
    assert_allclose(found.means.ravel(), mean[: T * D], atol=1e-6)
    assert_allclose(found.covariances, [blocks[t, :, t] for t in range(T)], atol=1e-6)
    assert_allclose(found.crosses, [blocks[t, :, t + 1] for t in range(T - 1)], atol=1e-6)
    assert found.log_likelihood == pytest.approx(density)


def test_a_prediction_is_the_law_of_its_row_given_the_earlier_ones():
    model, rows, inputs, operators = case(lags=2, T=12, gaps=0.2)
    found = kalman.predict_ahead(model, rows, inputs, steps=3)
    rows[-3:] = np.nan
    mean, covariance, _ = posterior(model, rows, inputs, operators)
    assert_allclose([found[0][-1], found[1][-1]], [mean[-3:], np.diag(covariance)[-3:]])
    assert np.isnan(found[0][:3]).all()


def test_missing_cells_are_drawn_from_their_law():
    model, rows, *rest = case(K=2, T=8, gaps=0.4)
    mean, covariance, _ = posterior(model, rows, *rest)
    draws = kalman.impute(model, rows, np.random.default_rng(0), *rest, n_draws=1500).reshape(1500, -1)
    assert_allclose(draws.mean(0), mean[8 * D :], atol=1e-8)
    assert_allclose(draws.var(0), np.diag(covariance)[8 * D :], rtol=0.2, atol=1e-8)


def test_draws_under_growing_dynamics_keep_their_spread():
    one = np.ones((1, 1))
    model = StateSpace(1.05 * one[None], 0 * one, np.empty((1, 1, 0)), one[None], 0 * one, np.zeros(1), one)
    rows = np.zeros((3001, 1))
    rows[1::2] = np.nan
    draws = kalman.impute(model, rows, np.random.default_rng(0))[0, 1::2]
    assert draws.var() == pytest.approx(1 / (1 + 1.05**2), rel=0.15)


def test_without_measurement_noise_the_switching_filter_sums_over_all_paths():
    model, rows, inputs, _ = case(K=2, N=D, T=5, noise=0)
    initial, matrix = np.array([0.3, 0.7]), np.array([[0.9, 0.1], [0.4, 0.6]])
    paths = np.array(list(product(range(2), repeat=5)))
    scores = [
        posterior(model, rows, inputs, z)[2] + np.log(initial[z[0]] * matrix[z[:-1], z[1:]].prod())
        for z in paths
    ]
    found = switching_filter(model, rows, inputs, initial, matrix)
    smoothed, counts = smooth_states(found.probabilities, matrix)
    assert found.log_likelihoods.sum() == pytest.approx(np.logaddexp.reduce(scores))
    assert_allclose(smoothed[:, 1], softmax(scores) @ paths)
    assert counts[1, 1] == pytest.approx(softmax(scores) @ (paths[:, 1:] * paths[:, :-1]).sum(1))


def test_with_one_state_the_switching_filter_is_kalmans():
    model, rows, inputs, operators = case(lags=2, gaps=0.3)
    found = switching_filter(model, rows, inputs, np.ones(1), np.ones((1, 1)))
    assert found.log_likelihoods.sum() == pytest.approx(posterior(model, rows, inputs, operators)[2])


def test_the_residuals_of_a_sample_give_back_its_process_noise():
    model = replace(case(N=D)[0], b=np.zeros((1, D)))
    y = kalman.sample(model, 100_000, np.random.default_rng(0))[1]
    residual = np.cov((y[1:] - y[:-1] @ model.A[0].T).T)
    assert_allclose(process_noise(model.A[0], residual, np.diag(model.R[0])), model.Q[0], atol=0.03)
