import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from scipy import linalg, stats

from linocs_ssm.lookahead.optimiser import Minimum
from linocs_ssm.networks import fitting
from linocs_ssm.networks.completion import drawn
from linocs_ssm.networks.likelihood import Parameters, Predictor, Structure
from linocs_ssm.networks.pvalues import as_normal, p_values, pooled
from linocs_ssm.networks.sums import Windows

D, M, LAGS, DEPTH = 3, 2, 2, 14


@pytest.fixture(scope="module")
def windows():
    rng = np.random.default_rng(0)
    arrays, inputs = ([rng.normal(size=(n, width)) for n in (60, 5, 40)] for width in (D, M))
    return Windows.of(arrays, inputs, [rng.random(len(y)) for y in arrays], DEPTH)


@pytest.fixture(scope="module")
def parameters():
    """One driver, and two sources of shared noise."""
    rng = np.random.default_rng(1)
    memory = linalg.block_diag(0.6, 0.3 * rng.normal(size=(2, 2)))
    weights = 0.25 * rng.normal(size=(D, (D + M) * LAGS + 1))
    return Parameters(weights, rng.random(D), rng.normal(size=(D, 2)), memory, np.eye(D) + 0.2)


def plain_loss(weights, R, L, memory, Q, covariance):
    """The textbook filter on the state (x, its lag, h, s), with y = x + L s."""
    n = D * LAGS + 3
    front, back = np.eye(n, D), np.eye(n, 3, -D * LAGS)
    transition = front @ weights[:, : n - 2] @ np.eye(n - 2, n) + np.eye(n, D, -D) @ front.T
    transition = transition + back @ memory @ back.T
    C, noise = front.T + L @ back.T[1:], front @ (Q + Q.T) / 2 @ front.T + back @ back.T
    P = noise
    for _ in range(60):
        S = C @ P @ C.T + anp.diag(R)
        gain = transition @ P @ C.T @ anp.linalg.inv(S)
        P = transition @ P @ transition.T - gain @ S @ gain.T + noise
    maps, response = [np.eye(D, D + M)], gain @ np.eye(D, D + M)
    for lag in range(DEPTH):
        if lag < LAGS:
            response = response + front @ weights[:, n - 2 + lag * M :][:, :M] @ np.eye(M, D + M, D)
        maps.append(-C @ response)
        response = (transition - gain @ C) @ response
    errors = anp.concatenate(maps, axis=1)
    return (anp.linalg.slogdet(S)[1] + anp.trace(anp.linalg.solve(S, errors @ covariance @ errors.T))) / 2


def test_the_sums_are_the_weighted_covariance_of_the_windows(windows):
    ends = np.flatnonzero(windows.weights)
    expected = np.cov(windows.lagged(ends, DEPTH).T, aweights=windows.weights[ends], ddof=0)
    np.testing.assert_allclose(windows.sums().covariance, expected, atol=1e-6)


def test_the_loss_and_its_gradient_are_those_of_the_textbook_filter(windows, parameters):
    sums = windows.sums()
    loss, gradient = autograd.value_and_grad(lambda own: plain_loss(*own, sums.covariance))(list(parameters))
    predictor = Predictor(parameters, LAGS, sums)
    assert predictor.loss == pytest.approx(loss, abs=1e-5)
    for ours, theirs in zip(predictor.gradient, gradient, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_the_fit_descends_the_gradient_of_the_loss_with_its_priors(windows, parameters, monkeypatch):
    sums, seen = windows.sums(), []
    start = parameters._replace(Q=0.05 * parameters.Q, R=parameters.R + 1)  # where the wall on Q is felt
    active, ridge = np.ones(start.weights.shape, bool), np.full(start.weights.shape, 3.0)
    monkeypatch.setattr(fitting, "minimise", lambda f, x, **_: seen.append((f, x)) or Minimum(x, 0, 0, True))
    fitting.maximise(sums, Structure(LAGS, True, 2, 1, True), start, active, ridge)
    floor = fitting.LEAST_Q / 2 / Predictor(start, LAGS, sums).precision.diagonal()
    errors = start.Q + np.diag(start.R + floor)
    whiten, n = np.linalg.inv(np.linalg.cholesky(errors)), start.weights.size

    def expected(vector):
        weights, R, L = vector[:n].reshape(D, -1), vector[n : n + D], vector[n + D : n + 3 * D].reshape(D, 2)
        memory = np.eye(9)[:, [0, 4, 5, 7, 8]] @ vector[n + 3 * D : -D * D]
        Q = vector[-D * D :].reshape(D, D)
        shortfall = whiten @ (anp.diag(floor + fitting.LEAST_Q * R) - (Q + Q.T) / 2) @ whiten.T
        wall = 5 * anp.sum(anp.maximum(anp.linalg.eigh(shortfall)[0], 0) ** 2)
        loss = plain_loss(weights, R, L, memory.reshape(3, 3), Q, sums.covariance)
        priors = anp.sum(ridge * weights**2) / 2 + fitting.R_PRICE * anp.sum(R / errors.diagonal())
        return sums.count * (loss + wall) + priors

    ((objective, vector),) = seen
    for ours, theirs in zip(objective(vector), autograd.value_and_grad(expected)(vector), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=0.01)
    assert fitting._wall(start, floor, whiten)[0] > 0.005


def test_a_gap_is_drawn_from_its_law_given_both_sides():
    """In x[t] = a x[t-1] + N(0, 1), a cell has variance v = 1 / (1 + a²) and mean a (before + after) v."""
    rng, a = np.random.default_rng(0), 0.8
    y = rng.normal(size=(8000, 1))
    windows = Windows.of([y], [y[:, :0]], [np.ones(len(y))], 3)
    model = Parameters(np.array([[a]]), np.zeros(1), np.zeros((1, 0)), np.zeros((0, 0)), np.eye(1))
    gaps, missing = np.arange(10, 7990, 4), np.zeros(windows.rows.shape, bool)
    missing[gaps] = True
    x = drawn(windows, missing, Predictor(model, 1, windows.sums()), rng).rows[:, 0]
    surprise = (x[gaps] - a * (x[gaps - 1] + x[gaps + 1]) / (1 + a**2)) * np.sqrt(1 + a**2)
    assert stats.kstest(surprise, "norm").pvalue > 0.01
    np.testing.assert_array_equal(x[~missing[:, 0]], windows.rows[~missing])


def test_pooled_lags_keep_p_uniform_and_huge_z_finite():
    z = np.random.default_rng(0).normal(size=(70, 3, 70))
    shares = np.ones(z.shape) * np.array([[0.7], [0.25], [0.05]])
    assert stats.kstest(p_values(pooled(z, shares)).ravel(), "uniform").pvalue > 0.01
    assert pooled(np.array([[[-300.0], [1.0]]]), np.ones((1, 2, 1))) == pytest.approx(-300, abs=0.01)


def test_students_t_becomes_the_z_that_is_as_rare():
    t = np.array([-4.0, 0.5, 2.0, 6.0])
    np.testing.assert_allclose(as_normal(t, np.array(30)), stats.norm.ppf(stats.t.cdf(t, 30)), atol=0.01)
