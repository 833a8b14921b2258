"""What the base estimator promises, in each family."""

import pickle
from functools import cache

import numpy as np
import pytest
from scipy.signal import lfilter
from sklearn.base import clone

from linocs_adapters.ssm import SwitchingLinocs
from linocs_ssm import DecomposedLinocs, LinearLinocs, TimeVaryingLinocs, load

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FIXED = {"horizon": 1, "ridge": 0, "anchor": "observed"}
MODELS = {
    "linear": LinearLinocs(**FIXED),
    "switching": SwitchingLinocs(1, n_restarts=1, **FIXED),
    "varying": TimeVaryingLinocs(smoothness=1e7, **FIXED),
    "decomposed": DecomposedLinocs(1, smoothness=1e7, n_restarts=1, **FIXED),
}
families = pytest.mark.parametrize("name", MODELS)

# Two channels with x[t] = 0.6 x[t-1] + noise of variance 1, on a ramp and a cycle.
TIME = np.arange(1500.0)[:, None]
CLEAN = lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=(1500, 2)), axis=0)
TREND = TIME * [0.02, -0.01] + 3 * np.sin(2 * np.pi * TIME / 17 + [0, 1]) + [100, 0]
Y = CLEAN + TREND


@cache
def detrended(name):
    return clone(MODELS[name]).set_params(detrend="auto").fit(Y[:900])


@families
def test_the_operator_under_a_trend_is_that_of_the_dynamics(name):
    model = detrended(name)
    np.testing.assert_allclose(np.reshape(model.A_, (-1, 2, 2)).mean(0), 0.6 * np.eye(2), atol=0.08)
    assert model.trend_.periods == pytest.approx([17], abs=0.02)
    assert f"Removed before the fit: {model.trend_}" in model.summary()


@families
def test_data_with_no_trend_give_the_same_fit_when_one_is_looked_for(name):
    plain, wary = (clone(MODELS[name]).set_params(detrend=own).fit(CLEAN[:300]) for own in (None, "auto"))
    np.testing.assert_array_equal(wary.A_, plain.A_)
    np.testing.assert_array_equal(wary.forecast(CLEAN[:400], 5), plain.forecast(CLEAN[:400], 5))


@families
def test_predictions_put_the_trend_back_with_the_error_that_the_dynamics_leave(name):
    for steps in (1, 8):
        mean, std = detrended(name).predict(Y, steps, return_std=True)
        variance = (1 - 0.36**steps) / (1 - 0.36)
        assert np.mean((mean - Y)[900:] ** 2) == pytest.approx(variance, rel=0.15)
        assert np.mean(std[900:] ** 2) == pytest.approx(variance, rel=0.2)


@families
def test_a_prediction_is_the_forecast_from_the_rows_before_it_and_sees_no_later_one(name):
    model = detrended(name)
    predicted, forecast = model.predict(Y, 5, return_std=True), model.forecast(Y[:1000], 5, return_std=True)
    np.testing.assert_allclose(np.array(predicted)[:, 1004], np.array(forecast)[:, -1], rtol=1e-5)
    assert model.score_by_horizon(Y, 5)[-1] == pytest.approx(model.score(Y, steps=5))


@families
def test_samples_have_the_variance_and_memory_of_the_dynamics(name):
    rows = detrended(name).sample(800, random_state=0)
    np.testing.assert_allclose(rows.var(0), 1 / (1 - 0.36), rtol=0.25)
    assert np.corrcoef(rows[1:, 0], rows[:-1, 0])[0, 1] == pytest.approx(0.6, abs=0.1)
    np.testing.assert_array_equal(rows, detrended(name).sample(800, random_state=0))


@families
def test_the_trend_is_saved_and_pickled(name, tmp_path):
    model = detrended(name)
    model.save(tmp_path / "model.npz")
    for back in (load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(back.forecast(Y, 3), model.forecast(Y, 3))


@families
def test_a_refused_refit_keeps_the_earlier_fit(name):
    model = pickle.loads(pickle.dumps(detrended(name)))
    with pytest.raises(ValueError, match="longer than every trial"):
        model.set_params(horizon=50).fit(np.random.default_rng(0).normal(size=(20, 3)))
    np.testing.assert_array_equal(model.forecast(Y, 3), detrended(name).forecast(Y, 3))


def test_a_new_trials_baseline_is_learned_from_its_first_rows():
    trials = [part + level for part, level in zip(np.split(CLEAN, 5), [0, 9, -7, 4, 20], strict=True)]
    model = LinearLinocs(detrend="baselines", **FIXED).fit(trials[:4])
    np.testing.assert_allclose(model.forecast(trials[4], 50)[-1], 20, atol=0.5)


def test_a_slow_input_keeps_its_gain_when_a_drift_is_removed():
    u = np.sin(TIME / 150) + 0.5 * np.random.default_rng(1).normal(size=TIME.shape)
    y = Y + lfilter([1], [1, -0.6], u * [2, 0], axis=0)
    model = LinearLinocs(detrend=["drift", 17], **FIXED).fit(y, inputs=u)
    np.testing.assert_allclose(model.B_[:, 0], [2, 0], atol=0.12)


def test_ringing_that_an_input_drives_is_predicted_under_a_trend_to_within_its_noise():
    ringing = np.poly(0.9 * np.exp([0.4j, -0.4j])).real
    kicks, u = np.split(np.random.default_rng(2).normal(size=(1500, 3)), [2], axis=1)
    u += 2 * np.sin(TIME / 150)
    y = lfilter([1], ringing, kicks + u * [2, 0], axis=0) + 3 * TREND
    model = LinearLinocs(lags=2, detrend=["drift", 17], **FIXED).fit(y[:1000], inputs=u[:1000])
    assert np.mean((model.predict(y, inputs=u) - y)[1000:] ** 2) == pytest.approx(1, rel=0.15)


def test_an_input_that_is_all_drift_gets_no_effect_and_a_warning():
    u = np.sin(TIME / 900)
    with pytest.warns(UserWarning, match="get no effect"):
        assert not LinearLinocs(detrend="drift", **FIXED).fit(CLEAN + (TIME / 300) ** 2, inputs=u).B_.any()


def test_batches_cannot_be_detrended():
    with pytest.raises(ValueError, match="cannot take batches"):
        LinearLinocs(detrend="linear").partial_fit(Y)


def test_channels_that_are_silent_at_first_are_no_combinations_but_a_sum_is():
    counts = np.random.default_rng(0).poisson(0.05, (3000, 4)).astype(float)
    counts[:1000, :3] = 0
    counts[500, :2] = 1
    LinearLinocs(**FIXED).fit(counts)
    with pytest.warns(UserWarning, match="combinations of each other: 0, 2, 4"):
        LinearLinocs(**FIXED).fit(np.column_stack([counts, counts[:, 0] + counts[:, 2]]))
