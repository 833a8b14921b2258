"""The filters and forecasts against sums over every path, and against the joint Gaussian."""

from itertools import islice, product

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from linocs_ssm.switching.chain import Chain
from linocs_ssm.switching.forecasts import predictions
from linocs_ssm.switching.gaps import condition
from linocs_ssm.switching.latent import Readout, filter_latents, project
from linocs_ssm.switching.regimes import Regimes


def regimes(rng, K, D=2, lags=1):
    roots = rng.normal(size=(K, D, D))
    A, B, b = 0.4 * rng.normal(size=(K, D, D * lags)), rng.normal(size=(K, D, 1)), rng.normal(size=(K, D))
    return Regimes.plain(A, B, b, roots @ roots.transpose(0, 2, 1) + np.eye(D))


def test_a_row_with_gaps_has_the_marginal_density_and_the_conditional_mean():
    rng = np.random.default_rng(0)
    root, mean, rows = rng.normal(size=(5, 5)), rng.normal(size=5), rng.normal(size=(20, 5))
    covariance = root @ root.T + np.eye(5)
    rows[:, 1:][rng.random((20, 4)) < 0.4] = np.nan
    for row, filled, density in zip(rows, *condition(rows, mean, np.linalg.inv(covariance)), strict=True):
        seen = ~np.isnan(row)
        part = covariance[np.ix_(seen, seen)]
        assert density == pytest.approx(multivariate_normal(mean[seen], part).logpdf(row[seen]))
        np.testing.assert_allclose(
            filled, mean + covariance[:, seen] @ np.linalg.solve(part, (row - mean)[seen])
        )


def test_state_probabilities_and_forecasts_are_the_sums_over_all_paths():
    rng = np.random.default_rng(1)
    r, P, initial = regimes(rng, 2, lags=2), rng.dirichlet([2, 2], 2), np.array([0.3, 0.7])
    y, u = rng.normal(size=(5, 2)), rng.normal(size=(8, 1))
    total, states, future = 0, 0, 0
    for path in product(range(2), repeat=8):
        weight, x = initial[path[0]] * P[path[:-1], path[1:]].prod(), list(y)
        for t, k in list(enumerate(path))[2:]:
            mean = r.A[k] @ np.r_[x[t - 1], x[t - 2]] + r.B[k] @ u[t] + r.b[k]
            if t < 5:
                weight *= multivariate_normal(mean, r.Q[k]).pdf(y[t])
            else:
                x.append(mean)
        total, future = total + weight, future + weight * np.array(x[5:])
        states = states + weight * np.eye(2)[list(path[:5])]
    chain = Chain(r, P, initial)
    np.testing.assert_allclose(chain.smoothed(y, u[:5]), states / total, rtol=1e-6)
    np.testing.assert_allclose(chain.forecast(y, u), future / total, rtol=1e-6)


def test_with_one_state_the_latent_forecast_is_the_gaussian_conditional_mean():
    rng, T = np.random.default_rng(2), 6
    r, u, y = regimes(rng, 1), rng.normal(size=(T, 1)), rng.normal(size=(T, 3))
    view = Readout(
        *(rng.normal(size=size) for size in ((1, 3, 2), (1, 3, 1), (1, 3))),
        variance=rng.uniform(0.5, 2, (1, 3)),
    )
    y[2, 0] = np.nan
    spread = np.linalg.inv(np.eye(2 * T) - np.kron(np.eye(T, k=-1), r.A[0]))
    seen = np.kron(np.eye(T), view.C[0]) @ spread
    mean = seen @ np.r_[0, 0, r.drive(u)[0, 1:].ravel()] + (u @ view.F[0].T + view.d[0]).ravel()
    covariance = seen @ block_diag(np.eye(2), *[r.Q[0]] * (T - 1)) @ seen.T + np.diag(
        np.tile(view.variance[0], T)
    )
    known = np.flatnonzero(~np.isnan(y[:4].ravel()))
    expected = mean + covariance[:, known] @ np.linalg.solve(
        covariance[np.ix_(known, known)], (y.ravel() - mean)[known]
    )
    outlook = filter_latents(r, lambda x, u: np.ones((1, 1, 1)), np.ones(1), view, y, u)
    np.testing.assert_allclose(next(islice(predictions(outlook, u, view.show), 1, None))[-1], expected[-3:])


def test_projection_recovers_exact_latents_from_the_channels_that_are_present():
    rng = np.random.default_rng(3)
    view = Readout(
        *(rng.normal(size=size) for size in ((1, 12, 2), (1, 12, 1), (1, 12))),
        variance=rng.uniform(0.5, 2, (1, 12)),
    )
    x, u = rng.normal(size=(4, 2)), rng.normal(size=(4, 1))
    y = view.drive(x[None], u)[0]
    y[1, :2], y[2, 1:] = np.nan, np.nan
    x[2] = np.nan  # one channel cannot show two latents
    np.testing.assert_allclose(project(view, y, u), x)
