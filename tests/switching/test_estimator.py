import numpy as np
import pytest

from linocs_ssm import LinearLinocs, SwitchingLinocs, load, synthetic

SYSTEM = synthetic.switching(1200, noise=0.3, random_state=0)
FIXED = {"horizon": 8, "ridge": 0, "anchor": "denoised", "n_restarts": 1}


@pytest.fixture(scope="module")
def model():
    return SwitchingLinocs(max_states=5, n_restarts=1).fit(SYSTEM.y)


@pytest.fixture(scope="module")
def order(model):
    """Our number for each true state."""
    return np.array([np.bincount(model.states_[SYSTEM.states == k]).argmax() for k in range(3)])


def test_defaults_find_the_number_of_states_the_states_and_the_operators(model, order):
    assert model.n_states_ == 3 and model.converged_
    assert (model.states_ == order[SYSTEM.states]).mean() > 0.97
    np.testing.assert_allclose(model.A_[order], SYSTEM.A, atol=0.05)
    np.testing.assert_array_equal(model.predict_proba(SYSTEM.y).argmax(1), model.states_)


def test_held_out_scores_beat_least_squares_and_the_summary_gives_both(model):
    means = {name: curve.mean() for name, curve in model.heldout_.items()}
    assert means["model"] > means["least_squares"] + 0.05
    assert all(f"{means[name]:.3g}" in model.summary() for name in ("model", "least_squares"))


def short_noisy_visits(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(3, 3, 3)) / np.sqrt(12) + 0.6 * np.eye(3)
    A *= 0.9 / abs(np.linalg.eigvals(A)).max(1)[:, None, None]
    states = np.cumsum((rng.random(2000) < 0.1) * rng.integers(1, 3, 2000)) % 3
    x = rng.normal(size=(2000, 3))
    for t in range(1, len(x)):
        x[t] += A[states[t]] @ x[t - 1]
    return A, rng.normal(x, 0.4 * x.std(0))


def test_short_noisy_visits_starve_no_state_and_on_average_give_better_operators_than_one_step():
    errors = []
    for A, y in map(short_noisy_visits, range(4)):
        models = [SwitchingLinocs(3, n_restarts=1, **own).fit(y) for own in ({}, {"horizon": 1, "ridge": 0})]
        assert np.bincount(models[0].states_, minlength=3).min() > 150
        errors.append([np.linalg.norm(own.A_[:, None] - A, axis=(2, 3)).min(1).mean() for own in models])
    ours, one_step = np.mean(errors, axis=0)
    assert ours < one_step


def test_linear_data_get_one_state():
    assert SwitchingLinocs().fit(synthetic.rotation(400, random_state=0).y).n_states_ == 1


def test_states_that_only_repeat_another_are_named():
    with pytest.warns(UserWarning, match="unused, or hardly differ from another: 1"):
        SwitchingLinocs(2, n_restarts=1).fit(np.random.default_rng(0).normal(size=(600, 3)))


def test_states_are_found_in_data_with_no_noise():
    system = synthetic.switching(1000, noise=0, random_state=1)
    states = SwitchingLinocs(3, **FIXED).fit(system.y).states_
    assert len(set(zip(states[1:], system.states[1:], strict=True))) == 3


def test_a_forecast_is_the_prediction_from_the_last_row(model):
    expected = [model.predict(SYSTEM.y[: 150 + k], steps=k)[-1] for k in (1, 2, 3)]
    np.testing.assert_allclose(model.forecast(SYSTEM.y[:150], 3), expected)


def test_a_free_run_through_given_states_applies_their_operators(model):
    x, run = SYSTEM.x[0], model.simulate(SYSTEM.x[0], 3, states=[2, 0, 0])
    for row, k in zip(run, [2, 0, 0], strict=True):
        x = model.A_[k] @ x + model.b_[k]
        np.testing.assert_allclose(row, x)
    with pytest.raises(ValueError, match="one state from 0 to 2"):
        model.simulate(x, 3, states=3)


def test_a_saved_model_predicts_the_same(model, tmp_path):
    model.save(tmp_path / "model.npz")
    np.testing.assert_array_equal(
        load(tmp_path / "model.npz").predict(SYSTEM.y, 4), model.predict(SYSTEM.y, 4)
    )


def test_numpys_global_generator_is_left_alone():
    np.random.seed(0)
    SwitchingLinocs(2, **FIXED).fit(SYSTEM.y[:200])
    assert np.random.rand() == np.random.RandomState(0).rand()


def test_trials_gaps_inputs_and_lags_work_together():
    rng = np.random.default_rng(0)
    A = np.array([[[1.2, 0, -0.5, 0], [0.4, 0.5, 0, 0]], [[0.1, -0.6, 0, 0], [0, -0.3, 0, 0.4]]])
    B, z = (
        np.array([[[1.0], [0]], [[0], [-2.0]]]),
        np.repeat(np.arange(10) % 2, rng.multinomial(2000, rng.dirichlet([3] * 10))),
    )
    u, y = rng.normal(3, 2, (2000, 1)), np.zeros((2000, 2))
    for t in range(2, 2000):
        y[t] = A[z[t]] @ np.r_[y[t - 1], y[t - 2]] + B[z[t]] @ u[t] + 0.5 * rng.normal(size=2)
    y[rng.random(y.shape) < 0.1] = np.nan
    trials, inputs = (np.split(rows, [1, 4, 750]) for rows in (y, u))
    model = SwitchingLinocs(2, lags=2, **{**FIXED, "horizon": 3, "anchor": "observed"}).fit(
        trials, inputs=inputs
    )
    order = np.argsort(-model.A_[:, 0, 0])
    np.testing.assert_allclose(model.A_[order], A, atol=0.06)
    np.testing.assert_allclose(model.B_[order], B, atol=0.06)
    assert [len(states) for states in model.states_] == [1, 3, 746, 1250]
    assert model.score(trials, inputs=inputs) > 0.8


def test_four_states_predict_motion_capture_as_well_as_one_linear_model(recordings):
    paths = sorted(recordings.glob("mocap6/seq_*.csv"))
    trials = [np.loadtxt(path, delimiter=",", skiprows=1) for path in paths]
    trials = [trial / np.vstack(trials).std(0) for trial in trials]
    train, test = trials[:2] + trials[3:5], trials[2::3]
    model, linear = SwitchingLinocs(4, n_restarts=1).fit(train), LinearLinocs(max_horizon=10).fit(train)
    assert model.pooling_.all()
    assert model.score_by_horizon(test).mean() > linear.score_by_horizon(test).mean() - 0.02


def test_error_bars_cover_their_share_of_new_rows(model):
    y = SYSTEM.x + (SYSTEM.y - SYSTEM.x)[::-1]  # the same run under other noise
    for steps in (1, 10):
        mean, std = model.predict(y, steps, return_std=True)
        assert (abs(y - mean) < 1.645 * std)[steps:].mean() == pytest.approx(0.9, abs=0.05)


def test_predictions_average_the_noise_of_the_whole_past(model):
    within = np.convolve(np.diff(SYSTEM.states) != 0, np.ones(20))[: len(SYSTEM.y) - 1] == 0
    errors, noise = (model.predict(SYSTEM.y) - SYSTEM.x)[1:][within], SYSTEM.y - SYSTEM.x
    np.testing.assert_allclose(model.noise_variance_, noise.var(), rtol=0.3)
    assert np.mean(errors**2) < 0.4 * noise.var()  # the true operator on the last row alone would have 1


def test_samples_vary_as_the_data_do(model):
    spread = np.mean([model.sample(1200, seed).var(0).sum() for seed in range(10)])
    assert spread == pytest.approx(SYSTEM.y.var(0).sum(), rel=0.6)
    np.testing.assert_array_equal(model.sample(5, 1), model.sample(5, 1))


def test_a_refused_refit_keeps_the_earlier_fit(model):
    before, halved = model.predict(SYSTEM.y[:20]), SYSTEM.y[:100, :2].copy()
    halved[::2] = np.nan
    with pytest.raises(ValueError, match="no 2 rows in a row"):
        model.fit(halved)
    np.testing.assert_array_equal(model.predict(SYSTEM.y[:20]), before)


def test_white_noise_with_gaps_does_not_seem_predictable():
    rng = np.random.default_rng(0)
    train, test = rng.normal(size=(2, 150, 12))
    model = SwitchingLinocs(1).fit(np.where(rng.random(train.shape) < 0.3, np.nan, train))
    assert model.heldout_["model"].max() < 0.02 and model.score(test) > -0.05


def test_lags_are_chosen_though_their_effects_cancel_between_the_states():
    rng = np.random.default_rng(0)
    u, y, sign = rng.normal(size=(1200, 1)), np.zeros((1200, 1)), (-1) ** np.cumsum(rng.random(1200) < 0.02)
    for t in range(2, 1200):
        y[t] = sign[t] * (0.7 * y[t - 2] + u[t - 1]) + 0.3 * rng.normal()
    options = {"horizon": 1, "ridge": 0, "n_restarts": 1}
    fewer = SwitchingLinocs(2, lags=2, horizon=1, n_restarts=1).fit(y, inputs=u)
    assert "More lags would remove" in fewer.summary()
    model = SwitchingLinocs(2, lags="auto", input_lags="auto", **options).fit(y, inputs=u)
    order = model.A_[:, 0, 1].argsort()
    np.testing.assert_allclose(model.A_[order, 0, :2], [[0, -0.7], [0, 0.7]], atol=0.04)
    np.testing.assert_allclose(model.B_[order, 0, :2], [[0, -1], [0, 1]], atol=0.04)
    ahead = model.forecast(y[:600], 1, inputs=u[:601])
    np.testing.assert_allclose(ahead[0], sign[600] * (0.7 * y[598] + u[599]), atol=0.15)


def test_no_more_lags_are_advised_where_the_filter_has_their_gain(model):
    assert "More lags" not in model.summary()


def test_a_removed_cycle_leaves_the_operators_and_returns_in_forecasts():
    rng = np.random.default_rng(0)
    memory, x = 0.8 * (-1) ** np.cumsum(rng.random(1500) < 0.02), rng.normal(size=(1500, 1))
    for t in range(1, 1500):
        x[t] += memory[t] * x[t - 1]
    cycle = 10 * np.sin(2 * np.pi * np.arange(1560) / 24)[:, None]
    model = SwitchingLinocs(2, detrend="auto", n_restarts=1).fit(x + cycle[:1500])
    np.testing.assert_allclose(np.sort(model.A_.ravel()), [-0.8, 0.8], atol=0.06)
    np.testing.assert_allclose(model.forecast(x + cycle[:1500], 60)[30:], cycle[1530:], atol=1)
