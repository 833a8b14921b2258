import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from sklearn.exceptions import ConvergenceWarning
from statsmodels.tsa.api import VAR

from linocs_ssm import LinearLinocs, synthetic
from linocs_ssm.linear.solver import solve
from linocs_ssm.linear.stability import spectral_radius
from linocs_ssm.linear.statistics import lagged_sums

PAPER = {"anchor": "observed", "ridge": 0, "standardize": False}
FIXED = {"horizon": 4, "anchor": "denoised", "ridge": 0.01}
NETWORK = synthetic.sparse_network(600, n_channels=4, random_state=0)
ROTATION = synthetic.rotation(random_state=0)
seeds = st.integers(0, 1000)


def papers_objective(A, b, y, weights):
    run, total = y, 0.0
    for k, weight in enumerate(weights, 1):
        run = run[:-1] @ A.T + b
        total += weight * ((run - y[k:]) ** 2).sum()
    return total


def driven(n_rows, seed, noise=0.0):
    """Two lags and two inputs: the data, the inputs, and the true A, B and b."""
    rng = np.random.default_rng(seed)
    A, B, b = np.array([[1.1, 0.3, -0.4, 0], [-0.2, 0.9, 0, -0.2]]), np.array([[1, 0], [0.5, -2]]), [1, -1]
    x, u = np.zeros((n_rows, 2)), rng.normal(3, 1, (n_rows, 2))
    for t in range(2, n_rows):
        x[t] = A @ np.r_[x[t - 1], x[t - 2]] + B @ u[t] + b
    return rng.normal(x, noise), u, A, B, b


def test_horizon_one_with_lags_is_statsmodels_var():
    y = NETWORK.y * [1, 10, 0.1, 3] + 5
    model, peer = LinearLinocs(horizon=1, ridge=0, lags=3).fit(y), VAR(y).fit(3)
    np.testing.assert_allclose(model.A_, np.hstack(peer.coefs), atol=1e-9)
    np.testing.assert_allclose(model.b_, peer.intercept, atol=1e-9)
    np.testing.assert_allclose(model.forecast(y, 5), peer.forecast(y, 5), atol=1e-9)
    np.testing.assert_allclose(model.predict(y)[3:], peer.fittedvalues, atol=1e-9)


def test_horizon_one_with_window_weights_is_weighted_least_squares():
    y, stay = NETWORK.y, np.random.default_rng(0).random(600)
    root = np.sqrt(stay[1:, None])
    expected = np.linalg.lstsq(root * np.c_[y[:-1], np.ones(599)], root * y[1:], rcond=None)[0].T
    np.testing.assert_allclose(solve(lagged_sums(y, 1, stay=stay), np.ones(1)).theta, expected, atol=1e-10)


@pytest.mark.parametrize(
    ("weights", "expected"),
    [
        ("uniform", np.ones(6)),
        ("linear", np.arange(6, 0, -1) / 6),
        ("exponential", np.exp(-0.01 * np.arange(6))),
        ([0, 0, 1, 0, 2, 1], [0, 0, 1, 0, 2, 1]),
        (lambda step: step**-2, np.arange(1.0, 7) ** -2),
    ],
)
def test_the_fit_is_a_minimum_of_the_papers_objective(weights, expected):
    y = ROTATION.y[:150] * [1, 3]
    model = LinearLinocs(horizon=6, weights=weights, **PAPER).fit(y)
    np.testing.assert_allclose(model.history_[-1]["weights"], expected)

    def objective(v):
        return papers_objective(v[:4].reshape(2, 2), v[4:], y, expected)

    found = np.r_[model.A_.ravel(), model.b_]
    assert minimize(objective, found).fun > objective(found) * (1 - 1e-8)


def test_sequential_weights_add_one_step_a_round_until_the_threshold_fails():
    history = LinearLinocs(horizon=5, weights="sequential", **PAPER).fit(ROTATION.y).history_
    assert [len(played["weights"]) for played in history] == [1, 2, 3, 4, 5]
    with pytest.warns(ConvergenceWarning, match="stopped at horizon"):
        model = LinearLinocs(horizon=30, weights="sequential", threshold=0.6, **PAPER).fit(NETWORK.y)
    last_errors = [played["errors"][-1] for played in model.history_]
    assert 1 < model.horizon_ == len(last_errors) < 30 and max(last_errors[:-1]) < 0.6 <= last_errors[-1]


def test_adaptive_weights_fall_with_the_step_and_rise_with_its_error():
    model = LinearLinocs(horizon=6, weights="adaptive", **PAPER).fit(NETWORK.y)
    weights, errors = model.history_[-1]["weights"], model.history_[-1]["errors"]
    assert len(model.history_) > 1 and (np.diff(errors) > 0).all()
    assert (np.diff(weights) < 0).all() and (np.diff(weights * np.arange(1, 7)) > 0).all()
    np.testing.assert_allclose(errors, 1 - model.score_by_horizon(NETWORK.y, 6), atol=0.01)


def test_defaults_recover_a_noisy_network_and_its_noise():
    system = synthetic.sparse_network(n_channels=10, noise=0.4, random_state=1)
    model = LinearLinocs().fit(system.y)
    assert np.linalg.norm(model.A_ - system.A) < 0.6 * np.linalg.norm(
        synthetic.least_squares(system.y)[0] - system.A
    )
    np.testing.assert_allclose(model.noise_variance_, (system.y - system.x).var(0), rtol=0.5)
    assert model.heldout_["model"].mean() > model.heldout_["least_squares"].mean()
    assert "denoised (chosen)" in model.summary() and "least squares" in model.summary()


@pytest.mark.parametrize("seed", range(4))
def test_a_channel_with_no_memory_is_not_taken_for_noise(seed):
    rng = np.random.default_rng(seed)
    A, x = np.array([[0, 0, 0], [0.5, 0.8, 0], [0, 0.3, 0.8]]), rng.normal(size=(3000, 3))
    for t in range(1, 3000):
        x[t] += A @ x[t - 1]
    model = LinearLinocs(3, anchor="denoised", ridge=0).fit(rng.normal(x, [0, 1, 1]))
    np.testing.assert_allclose(model.A_, A, atol=0.12)


def test_defaults_are_least_squares_where_that_is_right():
    y = synthetic.sparse_network(n_channels=10, noise=0, random_state=1).y
    np.testing.assert_allclose(LinearLinocs().fit(y).A_, synthetic.least_squares(y)[0], atol=1e-9)


def test_the_held_out_score_of_least_squares_is_that_of_fitting_without_each_block():
    y = (NETWORK.y - NETWORK.y.mean(0)) / NETWORK.y.std(0)
    blocks, error = np.split(y, 4), 0.0
    for i, block in enumerate(blocks):
        A, b = synthetic.least_squares([part for part in (y[: 150 * i], y[150 * (i + 1) :]) if len(part)])
        error += papers_objective(A, b, block, [1])
    targets = np.vstack([block[1:] for block in blocks])
    model = LinearLinocs(max_horizon=5).fit(y)
    assert model.heldout_["least_squares"][0] == pytest.approx(
        1 - error / len(targets) / targets.var(0).sum()
    )
    assert model.cv_results_["horizon"].max() <= 5 == len(model.heldout_["steps"])


def test_the_chosen_settings_give_the_same_fit_when_they_are_fixed():
    model = LinearLinocs().fit(NETWORK.y)
    again = LinearLinocs(model.horizon_, ridge=model.ridge_, anchor=model.anchor_).fit(NETWORK.y)
    np.testing.assert_allclose(again.A_, model.A_, atol=1e-5)


def test_a_free_run_of_the_default_fit_stays_on_the_rotation():
    truth = synthetic.rotation(2000, random_state=0).x
    run = LinearLinocs().fit(ROTATION.y).simulate(truth[0], 1999)
    assert abs(run - truth[1:]).max() < 0.3 * truth.std(0).mean()


def test_modes_give_the_frequency_and_the_decay_time():
    t = 0.01 * np.arange(300)
    y = np.exp(-t / 2)[:, None] * np.c_[np.cos(2 * np.pi * 3 * t), np.sin(2 * np.pi * 3 * t)]
    (mode,) = LinearLinocs().fit(y).modes(dt=0.01).itertuples()
    assert (mode.frequency, mode.decay_time) == pytest.approx((3, 2))


def test_inputs_and_lags_give_exact_runs_on_exact_data():
    y, u, A, B, b = driven(200, 0)
    model = LinearLinocs(lags=2).fit(y, inputs=u)
    for found, true in ((model.A_, A), (model.B_, B), (model.b_, b)):
        np.testing.assert_allclose(found, true, atol=1e-6)
    np.testing.assert_allclose(model.simulate(y[10:12], 50, inputs=u[12:62]), y[12:62], atol=1e-5)
    np.testing.assert_allclose(model.forecast(y[:100], 20, inputs=u[:120]), y[100:120], atol=1e-5)
    np.testing.assert_allclose(model.predict(y, steps=4, inputs=u)[5:], y[5:], atol=1e-5)
    with pytest.raises(ValueError, match="fitted with 2 inputs"):
        model.predict(y)


def test_ragged_trials_gaps_inputs_and_lags_work_together():
    y, u, A, B, _ = driven(4000, 1, noise=1.0)
    y[np.random.default_rng(0).random(y.shape) < 0.05], y[500:520], u[900] = np.nan, np.nan, np.nan
    trials, inputs = (np.split(array, [1, 4, 1500]) for array in (y, u))
    ours = LinearLinocs(lags=2, max_horizon=12).fit(trials, inputs=inputs)
    plain = LinearLinocs(horizon=1, ridge=0, lags=2).fit(trials, inputs=inputs)
    assert np.linalg.norm(ours.A_ - A) < 0.3 * np.linalg.norm(plain.A_ - A)
    np.testing.assert_allclose(ours.B_, B, atol=0.1)
    with pytest.warns(UserWarning, match="Missing inputs"):
        assert np.isfinite(ours.predict(y, inputs=u)[5:]).all()


def test_a_tenth_of_the_cells_missing_costs_under_half_again_the_error():
    system = synthetic.sparse_network(3000, n_channels=10, random_state=2)
    gappy = np.where(np.random.default_rng(2).random(system.y.shape) < 0.1, np.nan, system.y)
    errors = [np.linalg.norm(LinearLinocs().fit(y).A_ - system.A) for y in (gappy, system.y)]
    assert errors[0] < 1.5 * errors[1]


def holed(y, share, seed=0):
    return np.where(np.random.default_rng(seed).random(y.shape) < share, np.nan, y)


def test_holes_do_not_shrink_the_effect_of_an_input():
    y, u, _, B, _ = driven(2000, 2, noise=0.2)
    np.testing.assert_allclose(LinearLinocs(3, lags=2, ridge=0).fit(holed(y, 0.3), inputs=u).B_, B, atol=0.03)


@pytest.mark.parametrize("seed", range(2))
def test_holes_do_not_make_white_noise_look_predictable(seed):
    train, test = np.random.default_rng(seed).normal(size=(2, 150, 12))
    model = LinearLinocs().fit(holed(train, 0.3))
    assert model.cv_results_["score"].max() < 0 and model.score(test) > -0.05


def test_a_function_of_weights_may_start_with_zeros():
    model = LinearLinocs(weights=lambda step: float(step > 4)).fit(NETWORK.y)
    assert model.horizon_ >= 5 and not model.history_[-1]["weights"][:4].any()


def test_sequential_weights_are_scored_as_they_are_fitted():
    with pytest.warns(ConvergenceWarning, match="stopped at horizon 1"):
        model = LinearLinocs(12, weights="sequential", threshold=1e-3, ridge=0).fit(ROTATION.y)
    np.testing.assert_allclose(model.heldout_["model"], model.heldout_["least_squares"])


def test_exact_dynamics_get_a_horizon_beyond_a_block_and_that_horizon_is_scored():
    model = LinearLinocs().fit(ROTATION.y)
    assert model.horizon_ > len(ROTATION.y) / 4 and model.horizon_ in model.cv_results_["horizon"]


def test_data_with_no_whole_step_are_refused():
    y = NETWORK.y.copy()
    y[::2] = np.nan
    with pytest.raises(ValueError, match="no 2 rows in a row"):
        LinearLinocs().fit(y)


@pytest.mark.parametrize("size", [4, 14], ids=["Gauss-Newton", "Kronecker"])
def test_support_holds_exactly_and_the_rest_is_at_its_minimum(size):
    system = synthetic.sparse_network(500, n_channels=size, random_state=3)
    support = system.A != 0
    model = LinearLinocs(horizon=3, support=support, **PAPER).fit(system.y)
    assert ((model.A_ != 0) == support).all()
    best = papers_objective(model.A_, model.b_, system.y, [1, 1, 1])
    for nudge in 1e-3 * np.random.default_rng(0).normal(size=(10, size, size)) * support:
        assert papers_objective(model.A_ + nudge, model.b_, system.y, [1, 1, 1]) > best


def test_a_named_support_is_matched_by_name():
    names = list("abcd")
    support = pd.DataFrame(NETWORK.A != 0, index=names, columns=names).iloc[::-1, [2, 0, 1, 3]]
    model = LinearLinocs(support=support, **FIXED).fit(pd.DataFrame(NETWORK.y, columns=names))
    assert ((model.A_ != 0) == (NETWORK.A != 0)).all()


@pytest.mark.parametrize("lags", [1, 2])
@pytest.mark.parametrize("horizon", [1, 5])
def test_max_radius_and_support_hold_together(lags, horizon):
    options = {"ridge": 0, "anchor": "auto" if horizon == lags * 5 else "denoised", "support": NETWORK.A != 0}
    model = LinearLinocs(horizon, lags=lags, max_radius=0.7, **options).fit(NETWORK.y)
    assert 0.69 < spectral_radius(model.A_) <= 0.7 and not model.A_[:, :4][NETWORK.A == 0].any()


def test_max_radius_leaves_the_modes_within_it_alone():
    t = np.arange(60)
    model = LinearLinocs(horizon=1, max_radius=1, **PAPER, fit_offset=False).fit(
        np.c_[1.05**t, 9 * (-0.8) ** t]
    )
    np.testing.assert_allclose(model.eigenvalues_, [1, -0.8], atol=0.01)
    assert not model.b_.any()


def test_a_run_that_overflows_is_an_error():
    with pytest.raises(ValueError, match="overflows at step"):
        LinearLinocs().fit(1.5 ** np.arange(30)).simulate(1.0, 5000)


@given(seeds)
def test_permuting_rescaling_and_shifting_channels_change_the_fit_as_they_must(seed):
    rng = np.random.default_rng(seed)
    change, shift = (
        np.diag(10 ** rng.uniform(-3, 3, 4) * rng.choice([-1, 1], 4))[rng.permutation(4)],
        rng.normal(size=4),
    )
    back = np.linalg.inv(change)
    base, moved = (LinearLinocs(**FIXED).fit(y) for y in (NETWORK.y, (NETWORK.y + shift) @ change.T))
    np.testing.assert_allclose(back @ moved.A_ @ change, base.A_, atol=1e-5)
    np.testing.assert_allclose(back @ moved.b_, base.b_ + shift - base.A_ @ shift, atol=1e-4)
    np.testing.assert_allclose(back**2 @ moved.noise_variance_, base.noise_variance_, atol=1e-4)


@given(seeds)
def test_the_order_of_trials_changes_nothing_at_fixed_settings(seed):
    rng = np.random.default_rng(seed)
    trials = np.split(NETWORK.y, np.sort(rng.choice(np.arange(1, 600), 5, replace=False)))
    shuffled = [trials[i] for i in rng.permutation(6)]
    np.testing.assert_allclose(*(LinearLinocs(**FIXED).fit(X).A_ for X in (trials, shuffled)), atol=1e-6)


def test_hares_raise_lynx_and_lynx_lower_hares(recordings):
    table = pd.read_csv(recordings / "lynx_hare/data.csv")
    A = pd.DataFrame(LinearLinocs().fit(table).A_, table.columns, table.columns)
    assert A.loc["Lynx", "Hare"] > 0 > A.loc["Hare", "Lynx"]


def test_a_free_run_of_the_steering_mirror_beats_least_squares(recordings):
    *train, test = (
        pd.read_csv(recordings / f"steering_mirror/{run}.csv").to_numpy() for run in ("train_r0", "test_r0")
    )
    errors = []
    for model in (
        LinearLinocs(lags=4, max_horizon=32),
        LinearLinocs(horizon=1, ridge=0, lags=4),
    ):
        model.fit([run[:, 3:] for run in train], inputs=[run[:, :3] for run in train])
        errors.append(np.std(model.simulate(test[:4, 3:], len(test) - 4, inputs=test[4:, :3]) - test[4:, 3:]))
    assert errors[0] < 0.8 * errors[1]
