"""The sums and the objective against a plain rollout, written for autograd."""

import autograd.numpy as anp
import numpy as np
import pytest
from autograd import grad, hessian
from hypothesis import given
from hypothesis import strategies as st

from linocs_ssm.linear.objective import Objective, squared_errors
from linocs_ssm.linear.stability import excess
from linocs_ssm.linear.statistics import lagged_sums


def rollout_errors(theta, anchor, y, u, lags, horizon, stay, target, input_lags=1):
    """Weighted squared error and weight of the windows, by step, one window at a time."""
    n = y.shape[1] * lags
    errors, counts = [0.0] * horizon, np.zeros(horizon)
    u = np.hstack([np.vstack([np.full((lag, u.shape[1]), np.nan), u])[: len(u)] for lag in range(input_lags)])
    for t in range(lags - 1, len(y) - 1):
        state = y[t - lags + 1 : t + 1][::-1].ravel()
        if np.isnan(state).any() or np.isnan(u[t + 1]).any():
            continue
        state, weight = state - anp.dot(anchor, np.r_[state, 1, u[t + 1]]), 1.0
        for k in range(1, min(horizon, len(y) - 1 - t) + 1):
            if np.isnan(u[t + k]).any():
                break
            row = anp.dot(theta, anp.concatenate([state, np.ones(1), u[t + k]]))
            state, weight = anp.concatenate([row, state])[:n], weight * stay[t + k]
            if not np.isnan(y[t + k]).any():
                errors[k - 1] = errors[k - 1] + weight * target[t + k] * anp.sum((row - y[t + k]) ** 2)
                counts[k - 1] += weight * target[t + k]
    return anp.array(errors), counts


@pytest.mark.parametrize("denoise", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("lags", "M", "input_lags", "gaps"),
    [(1, 0, 1, False), (1, 0, 1, True), (3, 2, 2, False), (2, 1, 1, True), (1, 2, 4, True)],
)
def test_loss_equals_a_rollouts_and_its_gradient_equals_autograds(
    lags, M, input_lags, gaps, weighted, denoise
):
    rng = np.random.default_rng(0)
    T, D, H = 24, 2, 5
    y, u, w = rng.normal(size=(T, D)), rng.normal(size=(T, M)), rng.random(H)
    if gaps:
        y[[4, 15], 0], u[9] = np.nan, np.nan
    stay, target = rng.random((2, T)) if weighted else np.ones((2, T))
    options = {"stay": stay, "target": target} if weighted else {}
    stats = lagged_sums(y, H, lags=lags, inputs=u, input_lags=input_lags, **options)
    objective, q = Objective(stats, w, denoise=denoise), stats.n_regressors
    x = np.r_[0.3 * rng.normal(size=D * q), rng.random(D * denoise)]

    def by_step(x):
        shares = anp.concatenate([x[D * q :]] * lags) if denoise else np.zeros(D * lags)
        anchor = shares[:, None] * objective.correction
        return rollout_errors(x[: D * q].reshape(D, q), anchor, y, u, lags, H, stay, target, input_lags)

    def plain(x):
        errors, counts = by_step(x)
        return anp.dot(w, errors) / (w @ counts)

    loss, gradient = objective(x)
    assert loss == pytest.approx(plain(x), rel=1e-10)
    np.testing.assert_allclose(gradient, grad(plain)(x), atol=1e-10)
    np.testing.assert_allclose(squared_errors(objective.unpack(x), stats), by_step(x)[0], rtol=1e-10)


def test_ridge_penalises_every_power_and_the_prior_every_step():
    rng = np.random.default_rng(1)
    stats, w = lagged_sums(rng.normal(size=(30, 2)), 3), rng.random(3)
    J, h, x = np.diag(rng.random(3)), rng.normal(size=(3, 2)), rng.normal(size=6)

    def penalty(x):
        theta = x.reshape(2, 3)
        power, total = np.eye(2), w.sum() * anp.trace(theta @ J @ theta.T - 2 * theta @ h)
        for weight in w * stats.count:
            power = power @ theta[:, :2]
            total = total + 0.7 * weight * anp.sum(power**2)
        return total / (w @ stats.count)

    bare, full = Objective(stats, w)(x), Objective(stats, w, ridge=0.7, prior=(J, h))(x)
    assert full[0] - bare[0] == pytest.approx(penalty(x))
    np.testing.assert_allclose(full[1] - bare[1], grad(penalty)(x), atol=1e-10)


def test_the_minnesota_ridge_grows_with_the_lag_and_spares_a_channels_own_past():
    rng = np.random.default_rng(1)
    stats, w, x = lagged_sums(rng.normal(size=(30, 2)), 3, lags=2), rng.random(3), rng.normal(size=10)
    factors = np.array([[0.04, 1, 0.16, 4], [1, 0.04, 4, 0.16]])

    def penalty(x):
        step, power, total = anp.concatenate([x.reshape(2, 5)[:, :4], np.eye(2, 4)]), np.eye(2, 4), 0.0
        for weight in w * stats.count:
            power = power @ step
            total = total + 0.7 * weight * anp.sum(factors * power**2)
        return total / (w @ stats.count)

    bare, full = Objective(stats, w)(x), Objective(stats, w, ridge=0.7, minnesota=True)(x)
    assert full[0] - bare[0] == pytest.approx(penalty(x))
    np.testing.assert_allclose(full[1] - bare[1], grad(penalty)(x), atol=1e-10)


def test_the_noise_prior_penalises_the_odds_of_the_noise_shares():
    rng = np.random.default_rng(5)
    y = rng.normal(size=(40, 2)) @ [[1, 1], [0, 1]]
    stats, x = lagged_sums(y, 3), np.r_[rng.normal(size=6), 0.3, 0.9]
    unexplained = 1 - np.corrcoef(y[:-1].T)[0, 1] ** 2

    def penalty(x):
        return 3 * 0.7 * unexplained**2 * anp.sum((x[6:] / (1 - x[6:])) ** 2) / stats.count.sum()

    bare, full = (Objective(stats, np.ones(3), denoise=True, noise_prior=c)(x) for c in (0, 0.7))
    assert full[0] - bare[0] == pytest.approx(penalty(x))
    np.testing.assert_allclose(full[1] - bare[1], grad(penalty)(x), atol=1e-10)


def test_gauss_newton_is_the_hessian_where_the_model_is_exact():
    rng = np.random.default_rng(2)
    theta, u, y = 0.3 * rng.normal(size=(2, 6)), rng.normal(size=(12, 1)), rng.normal(size=(12, 2))
    for t in range(2, 12):
        y[t] = theta @ np.r_[y[t - 1], y[t - 2], 1, u[t]]
    objective = Objective(lagged_sums(y, 3, lags=2, inputs=u), np.ones(3), denoise=True)

    def plain(x):
        anchor = anp.concatenate([x[12:]] * 2)[:, None] * objective.correction
        errors, counts = rollout_errors(x[:12].reshape(2, 6), anchor, y, u, 2, 3, *np.ones((2, 12)))
        return anp.sum(errors) / counts.sum()

    x = np.r_[theta.ravel(), 0, 0]
    np.testing.assert_allclose(objective.gauss_newton(x), hessian(plain)(x), atol=1e-9)


def test_gradient_of_the_radius_penalty_equals_autograds():
    A = np.random.default_rng(3).normal(size=(3, 6))

    def plain(A):
        values = anp.linalg.eig(anp.concatenate([A, np.eye(3, 6)]))[0]
        return anp.sum(anp.maximum(anp.abs(values) - 0.9, 0) ** 2)

    value, gradient = excess(A, 0.9)
    assert value == pytest.approx(plain(A)) and value > 0
    np.testing.assert_allclose(gradient, grad(plain)(A), atol=1e-9)


@given(st.integers(1, 3), st.integers(1, 12), st.integers(1, 40), st.integers(0, 2), st.booleans())
def test_sums_of_chunks_equal_the_sums_of_the_whole(lags, horizon, size, M, gaps):
    rng = np.random.default_rng(size)
    y, u = rng.normal(size=(50, 3)), rng.normal(size=(50, M))
    y[rng.random(50) < 0.1 * gaps] = np.nan
    whole = lagged_sums(y, horizon, lags=lags, inputs=u)
    total = whole * 0
    for start in range(0, 50, size):
        rows = slice(start, start + size + lags + horizon - 1)
        total += lagged_sums(y[rows], horizon, lags=lags, inputs=u[rows], n_starts=size)
    for name in ("gram", "cross", "energy"):
        np.testing.assert_allclose(getattr(total, name), getattr(whole, name), atol=1e-10)


def test_sums_for_many_lags_hold_those_for_fewer():
    y, u = np.random.default_rng(6).normal(size=(2, 40, 2))
    found = lagged_sums(y, 4, lags=5, inputs=u, input_lags=4).with_lags(2, 3)
    expected = lagged_sums(y[3:], 4, lags=2, inputs=u[3:], input_lags=3)
    np.testing.assert_allclose(found.gram, expected.gram, atol=1e-10)
    np.testing.assert_allclose(found.cross, expected.cross, atol=1e-10)


def test_sums_by_fft_equal_the_lagged_products():
    y = np.random.default_rng(4).normal(size=(3000, 32))
    expected = [y[k:].T @ y[:-k] for k in range(1, 61)]
    np.testing.assert_allclose(lagged_sums(y, 60).cross[..., :32], expected, atol=1e-9)
