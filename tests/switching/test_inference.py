"""The filters and forecasts against sums over every path, and against the joint Gaussian."""

from dataclasses import replace
from itertools import islice, product

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from linocs_ssm.switching.arhmm import ARHMM
from linocs_ssm.switching.forecasts import Readout, linear_predictions
from linocs_ssm.switching.parameters import Parameters


def parameters(rng, K, D=2, lags=1):
    roots = rng.normal(size=(K, D, D))
    A, b, B = 0.4 * rng.normal(size=(K, D, D * lags)), rng.normal(size=(K, D)), rng.normal(size=(K, D, 1))
    return Parameters(A, b, B, roots @ roots.transpose(0, 2, 1) + np.eye(D))


def test_states_forecasts_and_their_variances_are_the_sums_over_all_paths():
    rng = np.random.default_rng(1)
    (A, b, B, Q), P = (given := parameters(rng, 2, lags=2)), rng.dirichlet([2, 2], 2)
    y, u, initial = rng.normal(size=(5, 2)), rng.normal(size=(8, 1)), np.array([0.3, 0.7])
    total, states, future, squares = 0, 0, 0, 0
    for path in product(range(2), repeat=8):
        weight, x = initial[path[0]] * P[path[:-1], path[1:]].prod(), list(y)
        loadings = [np.zeros((2, 6))] * 5  # of each row on the three kicks to come
        for t, k in list(enumerate(path))[2:]:
            mean = A[k] @ np.r_[x[t - 1], x[t - 2]] + B[k] @ u[t] + b[k]
            if t < 5:
                weight *= multivariate_normal(mean, Q[k]).pdf(y[t])
            else:
                kick = np.linalg.cholesky(Q[k]) @ np.eye(2, 6, 2 * (t - 5))
                loadings.append(A[k] @ np.vstack([loadings[t - 1], loadings[t - 2]]) + kick)
                x.append(mean)
        total, future = total + weight, future + weight * np.array(x[5:])
        squares = squares + weight * (np.square(x[5:]) + np.square(loadings[5:]).sum(2))
        states = states + weight * np.eye(2)[list(path[:5])]
    model = ARHMM(given.state_space(), initial, P)
    smoothed, _, log_likelihood = model.smooth(y, u[:5])
    np.testing.assert_allclose(smoothed, states / total)
    assert log_likelihood == pytest.approx(np.log(total))
    mean, variance = model.forecast(y, u, variances=True)
    np.testing.assert_allclose(mean, future / total)
    np.testing.assert_allclose(variance, squares / total - mean**2)


def test_with_one_state_the_latent_forecast_is_the_gaussian_conditional_mean():
    rng, T = np.random.default_rng(2), 6
    given, u, y = parameters(rng, 1), rng.normal(size=(T, 1)), rng.normal(size=(T, 3))
    view = Readout(*(rng.normal(size=size) for size in ((1, 3, 2), (1, 3, 1), (1, 3))))
    noise = np.cov(rng.normal(size=(3, 8)))
    spread = np.linalg.inv(np.eye(2 * T) - np.kron(np.eye(T, k=-1), given.A[0]))
    seen = np.kron(np.eye(T), view.C[0]) @ spread
    mean = seen @ np.r_[0, 0, (u[1:] @ given.B[0].T + given.b).ravel()] + (u @ view.F[0].T + view.d).ravel()
    covariance = seen @ block_diag(np.eye(2), *[given.Sigma[0]] * (T - 1)) @ seen.T + np.kron(
        np.eye(T), noise
    )
    expected = mean + covariance[:, :12] @ np.linalg.solve(covariance[:12, :12], (y.ravel() - mean)[:12])
    model = replace(given.state_space(), covariance=np.eye(2))
    two_ahead = next(islice(linear_predictions(model, view, noise, y, u), 1, None))
    np.testing.assert_allclose(two_ahead[-1], expected[-3:])


def test_counts_are_filtered_to_the_mode_of_their_posterior():
    model = replace(Parameters.blank(1, 1, 0, 1).state_space(), covariance=np.eye(1))
    view = Readout(np.ones((1, 1, 1)), np.zeros((1, 1, 0)), np.zeros((1, 1)), rate=np.exp)
    counts = np.array([[0.0], [3], [20]])
    found = view.filter(model, counts, counts[:, :0], np.ones(1), lambda x, u: np.ones((1, 1, 1))).means[0]
    np.testing.assert_allclose(found + np.exp(found), counts, atol=0.01)  # where -x²/2 + n x - eˣ is level
