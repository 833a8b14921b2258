"""Lags, the filter, error bars and samples. The right values come from the systems that made the data."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov
from scipy.signal import lfilter

from linocs_ssm import LinearLinocs, synthetic
from linocs_ssm.linear.solver import Constraints, solve
from linocs_ssm.linear.statistics import lagged_sums

A = np.array([[0.9, 0.2], [-0.2, 0.9]])
R = np.diag([4.0, 2.0])


def noisy(n_rows, seed=0):
    """Unit process noise through A, seen under measurement noise R."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n_rows, 2))
    for t in range(1, n_rows):
        x[t] += A @ x[t - 1]
    return rng.normal(x, np.sqrt(np.diag(R)))


def delayed(n_rows, seed=0):
    """y[t] = 1.2 y[t-1] - 0.5 y[t-2] + 2 u[t-2] + unit noise, and u."""
    kicks, u = np.random.default_rng(seed).normal(size=(2, n_rows, 1))
    return lfilter([1], [1, -1.2, 0.5], kicks + lfilter([0, 0, 2], [1], u, axis=0), axis=0), u


Y = noisy(12_000)


@pytest.fixture(scope="module")
def model():
    return LinearLinocs(max_horizon=6).fit(Y[:8000])


def test_automatic_lags_find_the_order_and_the_delay():
    y, u = delayed(3000)
    model = LinearLinocs(lags="auto", input_lags="auto").fit(y, inputs=u)
    assert (model.lags_, model.input_lags_) == (2, 3) and "More lags" not in model.summary()
    np.testing.assert_allclose(np.c_[model.A_, model.B_], [[1.2, -0.5, 0, 0, 2]], atol=0.05)


def test_an_effect_at_a_late_lag_is_found_though_the_lags_before_it_gain_nothing():
    y = lfilter([1], np.r_[1, np.zeros(11), -0.8], np.random.default_rng(0).normal(size=3000))
    model = LinearLinocs(lags="auto").fit(y)
    np.testing.assert_allclose(model.A_[0], 0.8 * (np.arange(12) == 11), atol=0.06)


def test_the_summary_says_how_much_more_lags_would_gain(model):
    y, u = delayed(3000)
    regressors = np.c_[y[:-1], u[1:], np.ones(2999)]
    gain = 1 - 2999 / np.linalg.lstsq(regressors, y[1:], rcond=None)[1][0]  # the true model leaves 1 a row
    said = LinearLinocs().fit(y, inputs=u).summary().partition("More lags would remove about ")[2]
    assert int(said[:2]) == pytest.approx(100 * gain, abs=3) and 'input_lags="auto"' in said
    assert "More lags" not in model.summary()  # under measurement noise, the filter has that gain already


def test_input_lags_are_shifted_copies_of_the_inputs():
    y, u = delayed(500)
    options = {"horizon": 4, "ridge": 0, "anchor": "observed", "lags": 2}
    copies = np.c_[u, np.roll(u, 1), np.roll(u, 2)]
    ours = LinearLinocs(input_lags=3, **options).fit(y, inputs=u)
    theirs = LinearLinocs(**options).fit(y, inputs=copies)
    np.testing.assert_allclose(ours.B_, theirs.B_, atol=1e-5)
    np.testing.assert_allclose(ours.predict(y, 5, inputs=u), theirs.predict(y, 5, inputs=copies), atol=1e-4)
    np.testing.assert_allclose(
        ours.simulate(y[8:10], 20, inputs=u[8:30]),
        theirs.simulate(y[8:10], 20, inputs=copies[10:30]),
        atol=1e-4,
    )


def test_the_minnesota_ridge_is_a_regression_for_each_channel_with_its_own_penalties():
    y = (Y[:200] - Y[:200].mean(0)) / Y[:200].std(0)
    found = LinearLinocs(1, ridge=0.5, penalty="minnesota", lags=2).fit(y).A_
    past = np.c_[y[1:-1], y[:-2], np.ones(198)]
    for i, factors in enumerate(([0.04, 1, 0.16, 4, 0], [1, 0.04, 4, 0.16, 0])):
        expected = np.linalg.solve(past.T @ past + 0.5 * 198 * np.diag(factors), past.T @ y[2:, i])
        np.testing.assert_allclose(found[i], expected[:4], atol=1e-9)
    # The iterative solver minimises the same loss.
    sums, shape = lagged_sums(y, 2, lags=2), Constraints(minnesota=True)
    np.testing.assert_allclose(
        solve(sums, np.array([1.0, 0]), ridge=0.5, constraints=shape).A, found, atol=1e-6
    )


def test_the_fitted_settings_repeat_a_fit_with_automatic_lags():
    y = synthetic.sparse_network(150, n_channels=8, random_state=0).y
    model = LinearLinocs(lags="auto").fit(y)
    names = ("horizon", "ridge", "anchor", "penalty", "lags", "input_lags", "max_radius")
    again = LinearLinocs(**{name: getattr(model, f"{name}_") for name in names}).fit(y)
    assert model.ridge_ > 0 and model.penalty_ == "minnesota"
    np.testing.assert_allclose(again.A_, model.A_, atol=1e-4)


def test_predictions_and_their_errors_are_those_of_the_exact_filter(model):
    spread = solve_discrete_are(A.T, np.eye(2), np.eye(2), R)
    for steps in range(1, 11):
        mean, std = model.predict(Y, steps, return_std=True)
        np.testing.assert_allclose(std[-1] ** 2, np.diag(spread + R), rtol=0.08)
        assert np.mean((mean - Y)[8000:] ** 2) < 1.05 * np.trace(spread + R) / 2
        spread = A @ spread @ A.T + np.eye(2)


def test_the_observed_anchor_stays_the_papers_predictor():
    model = LinearLinocs(5, anchor="observed", ridge=0).fit(Y[:500])
    once = Y[:50] @ model.A_.T + model.b_
    np.testing.assert_allclose(model.predict(Y[:52], 2)[2:], once @ model.A_.T + model.b_)


def test_a_forecast_is_the_prediction_of_its_row_and_gaps_widen_it(model):
    ahead = model.forecast(Y[:100], 4, return_std=True)
    for forecast, prediction in zip(ahead, model.predict(Y[:104], 4, return_std=True), strict=True):
        np.testing.assert_allclose(forecast[-1], prediction[-1])
    mean, std = model.forecast(np.r_[Y[:100], np.full((3, 2), np.nan)], 1, return_std=True)
    np.testing.assert_allclose(mean[0], ahead[0][-1])
    np.testing.assert_allclose(std[0], ahead[1][-1], rtol=0.03)


def test_samples_have_the_covariances_of_the_system(model):
    rows, state = model.sample(40_000, 0), solve_discrete_lyapunov(A, np.eye(2))
    np.testing.assert_allclose(np.cov(rows.T), state + R, atol=0.7)
    np.testing.assert_allclose(rows[1:].T @ rows[:-1] / 40_000, A @ state, atol=0.7)


def test_the_held_out_score_is_that_of_the_predictor_that_is_returned(model):
    fresh = noisy(30_000, 1)
    errors = [np.nanmean((model.predict(fresh, k) - fresh) ** 2 / Y[:8000].var(0)) for k in (1, 3)]
    np.testing.assert_allclose(1 - model.heldout_["model"][[0, 2]], errors, rtol=0.025)
    assert model.heldout_["model"][0] > model.heldout_["least_squares"][0] + 0.05


def test_error_bars_under_rank_allow_for_components_that_err_together():
    rng = np.random.default_rng(0)
    kicks = rng.normal(size=(3000, 1)) + 0.3 * rng.normal(size=(3000, 2))
    x = np.column_stack([lfilter([1], [1, -a], own) for a, own in zip((0.9, -0.5), kicks.T, strict=True)])
    y = rng.normal(x @ rng.normal(size=(2, 10)), 0.1)
    mean, std = LinearLinocs(1, ridge=0, rank=2).fit(y[:1500]).predict(y, return_std=True)
    np.testing.assert_allclose(((y - mean) / std)[1500:].std(0), 1, atol=0.12)


def test_a_trend_and_a_cycle_are_put_back_with_lags_inputs_and_error_bars():
    y, u = delayed(3000)
    t = np.arange(3000)[:, None]
    y += 0.02 * t + 8 * np.sin(2 * np.pi * t / 50)
    model = LinearLinocs(lags="auto", input_lags="auto", detrend=["linear", 50]).fit(
        y[:2000], inputs=u[:2000]
    )
    np.testing.assert_allclose(np.c_[model.A_, model.B_], [[1.2, -0.5, 0, 0, 2]], atol=0.07)
    response = lfilter([1], [1, -1.2, 0.5], np.eye(20)[0])
    for steps in (1, 20):
        mean, std = model.predict(y, steps, inputs=u, return_std=True)
        least = np.linalg.norm(response[:steps])
        assert np.sqrt(np.mean((mean - y)[2000:] ** 2)) == pytest.approx(least, rel=0.1)
        assert std[-1, 0] == pytest.approx(least, rel=0.1)


@pytest.mark.filterwarnings("ignore:X has a strong trend")
def test_a_needless_instability_is_removed_and_a_real_one_is_kept(recordings):
    data = np.load(recordings / "cd_player_arm/data.npz")
    u, y = data["u"], data["y"]
    options = {"horizon": 1, "anchor": "observed", "lags": 16, "input_lags": 12}
    assert abs(LinearLinocs(ridge=0, **options).fit(y[:1024], inputs=u[:1024]).eigenvalues_[0]) > 1.02
    model = LinearLinocs(**options).fit(y[:1024], inputs=u[:1024])
    assert np.var(model.forecast(y[:1024], 1024, inputs=u) - y[1024:]) < 0.15 * y.var()
    growth = LinearLinocs().fit(np.random.default_rng(0).normal(1.002 ** np.arange(1000), 0.3))
    assert growth.max_radius_ is None and growth.A_[0, 0] == pytest.approx(1.002, abs=4e-4)


def test_automatic_lags_leave_room_for_a_given_horizon():
    y = lfilter([1], np.r_[1, np.zeros(7), -0.9], np.random.default_rng(0).normal(size=200))
    assert LinearLinocs(1, lags="auto").fit(y).lags_ >= 8
    assert LinearLinocs(196, lags="auto", ridge=0, anchor="observed").fit(y).lags_ <= 4
