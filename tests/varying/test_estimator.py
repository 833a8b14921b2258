import re
import subprocess
import sys
from functools import cache, partial
from pathlib import Path

import autograd.numpy as anp
import numpy as np
import pytest
from autograd import grad
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation
from sklearn.exceptions import ConvergenceWarning

from linocs_ssm import DecomposedLinocs, TimeVaryingLinocs, load, synthetic

FIXED = {"horizon": 4, "smoothness": 2000.0, "anchor": "observed"}
both = pytest.mark.parametrize(
    "family", [TimeVaryingLinocs, partial(DecomposedLinocs, 2, n_restarts=1)], ids=["varying", "decomposed"]
)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def drifting(seed, n_rows=700, noise=0.25):
    """A rotation whose speed rises and falls: the noisy rows, the clean ones and the operators."""
    angles = 0.5 + 0.2 * np.cos(np.arange(n_rows - 1) / 55 + seed)
    A = Rotation.from_rotvec(angles[:, None] * [0, 0, 1]).as_matrix()[:, :2, :2]
    phase = np.r_[0, np.cumsum(angles)]
    x = 1.4 * np.column_stack([np.cos(phase), np.sin(phase)])
    return x + noise * np.random.default_rng(seed).normal(size=x.shape), x, A


@cache
def fitted():
    return TimeVaryingLinocs().fit(drifting(0)[0])


def error(A, truth):
    return np.linalg.norm(A - truth, axis=(1, 2)).mean()


def test_lookahead_halves_the_error_of_the_best_one_step_fit():
    y, _, A = drifting(0)
    assert error(fitted().A_, A) < 0.5 * error(TimeVaryingLinocs(horizon=1).fit(y).A_, A)
    assert (fitted().heldout_["model"] > fitted().heldout_["least_squares"]).all()


def test_fixed_settings_minimise_the_papers_objective():
    y, weights = 5 * drifting(0, 40)[0] + 3, np.exp(-0.01 * np.arange(4))
    options = {**FIXED, "smoothness": 90.0, "standardize": False, "fit_offset": False}
    model = TimeVaryingLinocs(weights="exponential", **options).fit(y)

    def papers(A):
        run, total = y, 90.0 * anp.sum((A[1:] - A[:-1]) ** 2)
        for k, weight in enumerate(weights):
            run = anp.einsum("tij,tj->ti", A[k:], run[:-1])
            total += weight * anp.sum((run - y[k + 1 :]) ** 2)
        return total

    assert np.linalg.norm(grad(papers)(model.A_)) < 1e-3 * np.linalg.norm(grad(papers)(1.05 * model.A_))
    assert model.heldout_ is None and model.smoothness_ == pytest.approx(90) and not model.b_.any()


def test_one_stiff_step_is_least_squares():
    y = drifting(0)[0]
    model = TimeVaryingLinocs(horizon=1, smoothness=1e11).fit(y)
    W = np.linalg.lstsq(np.c_[y[:-1], np.ones(len(y) - 1)], y[1:], rcond=None)[0].T
    np.testing.assert_allclose(np.c_[model.A_[100], model.b_[100]], W, atol=1e-4)


@pytest.mark.parametrize("memory", [0, 0.9, 1], ids=["white noise", "stationary", "random walk"])
def test_dynamics_that_do_not_change_get_a_constant_operator(memory):
    y = lfilter([1], [1, -memory], np.random.default_rng(3).normal(size=(1500, 3)), axis=0)
    model = TimeVaryingLinocs().fit(y)
    assert np.ptp(model.A_, axis=0).max() == 0 and "constant" in model.summary()
    assert abs(model.A_[0] - memory * np.eye(3)).max() < 0.1
    assert np.mean((model.reconstruct(y) - y)[1:] ** 2) > 0.95  # the noise's variance is 1


def test_one_edge_can_change_while_the_others_hold_still():
    rng, y, A = np.random.default_rng(0), np.zeros((800, 4)), np.tile(0.5 * np.eye(4), (799, 1, 1))
    A[:, 0, 1] = 0.7 * np.sin(np.arange(799) / 50)
    for t in range(799):
        y[t + 1] = A[t] @ y[t] + rng.normal(size=4)
    found = TimeVaryingLinocs(max_horizon=2).fit(y).A_
    assert np.corrcoef(found[:, 0, 1], A[:, 0, 1])[0, 1] > 0.9
    assert np.median(found.std(0)) < 0.05 * found[:, 0, 1].std()


@pytest.mark.filterwarnings("ignore:These operators are unused")
@both
def test_forecasts_follow_a_change_that_the_fit_never_saw_and_lose_nothing_before_it(family):
    rng, y = np.random.default_rng(0), np.zeros((1500, 2))
    A = np.array([[0.8, 0.5], [-0.5, 0.8]])
    for t in range(1499):
        y[t + 1] = (A if t < 1000 else A.T) @ y[t] + rng.normal(size=2)
    mean, std = family(max_horizon=2).fit(y[:600]).predict(y, return_std=True)
    before, after = slice(600, 1000), slice(1150, None)
    assert np.mean((mean - y)[before] ** 2) < 1.03 * np.mean((y[599:999] @ A.T - y[before]) ** 2)
    assert np.mean((mean - y)[after] ** 2) < 1.2  # the old operator errs by 10
    assert np.mean((abs(mean - y) < 1.645 * std)[after]) > 0.85


@both
def test_a_removed_trend_leaves_the_operators_alone_and_returns_in_forecasts(family):
    y, x, A = drifting(0, 500)
    trend = np.outer(np.arange(500), [0.02, -0.03])
    model = family(horizon=16, smoothness=4e4, anchor="denoised", detrend="linear").fit((y + trend)[:450])
    assert error(model.A_, A[:449]) < 0.06
    mean, std = model.forecast((y + trend)[:490], 3, return_std=True)
    assert (abs(mean - (x + trend)[490:493]) < 2 * std).all() and std.max() < 0.7


def test_a_long_forecast_of_a_changing_model_keeps_the_effect_of_its_inputs():
    rng, y = np.random.default_rng(0), np.zeros((1000, 2))
    u, A = rng.normal(size=(1000, 1)), 0.7 * drifting(0, 1000)[2]
    for t in range(999):
        y[t + 1] = A[t] @ y[t] + [2, 1] * u[t + 1] + 0.2 * rng.normal(size=2)
    model = TimeVaryingLinocs(max_horizon=2).fit(y[:500], inputs=u[:500])
    mean, std = model.forecast(y[:500], 500, inputs=u, return_std=True)
    assert np.isfinite(model.smoothness_) and np.mean((mean - y[500:])[250:] ** 2) < 0.1 * y.var()
    assert np.mean(abs(mean - y[500:]) < 1.645 * std) > 0.85


def test_intervals_widen_when_a_channel_becomes_noisier():
    y = np.random.default_rng(0).normal(size=(1200, 2))
    y[600:, 0] *= 3
    std = TimeVaryingLinocs(max_horizon=1).fit(y[:400]).predict(y, return_std=True)[1]
    np.testing.assert_allclose([std[400:600].mean(0), std[900:].mean(0)], [[1, 1], [3, 1]], rtol=0.12)


def test_the_summary_says_when_the_operator_follows_the_signal_itself():
    assert "smoothed over about" in fitted().summary()
    assert "lags='auto'" in TimeVaryingLinocs(1, smoothness=0.1).fit(drifting(0, 100)[0]).summary()


def test_short_trials_of_one_system_share_their_operator():
    system = synthetic.sparse_network(1200, n_channels=4, noise=0, random_state=0)
    model = TimeVaryingLinocs(horizon=1, smoothness=1e5).fit(system.y.reshape(150, 8, 4))
    assert max(abs(A - system.A).max() for A in model.A_) < 0.15


def test_a_sparse_fit_retraces_the_lorenz_attractor_in_one_free_run():
    x = synthetic.lorenz(400).x
    model = TimeVaryingLinocs(n_nonzero=6).fit(x)
    assert np.count_nonzero(model.A_, axis=(1, 2)).max() == 6 and model.converged_
    assert abs(model.simulate(x[0], 399) - x[1:]).max() < 0.05 * x.std()


def test_operators_between_knots_stay_accurate_and_sparse():
    y, _, A = drifting(0)
    options = {"horizon": 16, "smoothness": 4e4, "anchor": "denoised", "knot_spacing": 10}
    assert error(TimeVaryingLinocs(**options).fit(y).A_, A) < 0.05
    sparse = TimeVaryingLinocs(n_nonzero=3, **{**options, "horizon": 1}).fit(y)
    assert np.count_nonzero(sparse.A_, axis=(1, 2)).max() == 3


def test_forecasts_follow_a_drift_in_new_rows_and_fade_when_they_cannot():
    y, x, _ = drifting(2)
    assert np.mean((fitted().predict(y, steps=10) - x)[50:] ** 2) < 0.15 * x.var()
    assert (
        abs(fitted().forecast(y, 400)[-1]).max() < 0.1
    )  # once the phase is lost, the mean is the best guess


@pytest.mark.parametrize("steps", [1, 10, 30])
def test_90_percent_intervals_hold_nine_new_values_of_ten(steps):
    y = drifting(2, 2000)[0]
    mean, std = fitted().predict(y, steps=steps, return_std=True)
    assert np.mean((abs(mean - y) < 1.645 * std)[steps:]) == pytest.approx(0.9, abs=0.04)


def test_a_sample_speeds_up_and_slows_down_as_the_recording_did_and_then_starts_again():
    y, _, A = drifting(0)
    drawn = fitted().sample(1400, random_state=0)
    np.testing.assert_array_equal(drawn, fitted().sample(1400, random_state=0))
    for part in np.split(drawn, 2):
        phasors = part @ [1, 1j]
        turns = np.convolve(phasors[1:] * phasors[:-1].conj(), np.ones(25), "same")
        misses = abs(np.angle(turns) - np.arctan2(A[:, 1, 0], A[:, 0, 0]))
        assert np.average(misses, weights=abs(turns)) < 0.04  # a constant speed would miss by 0.13
        assert 0.3 < part.var() / y.var() < 3  # an undamped swing's size wanders


def test_a_sample_of_a_constant_model_has_the_variance_and_autocorrelation_of_the_data():
    rng = np.random.default_rng(0)
    y = lfilter([0.6], [1, -0.8], rng.normal(size=1500)) + rng.normal(size=1500)
    drawn = TimeVaryingLinocs(max_horizon=4).fit(y).sample(20_000, random_state=0)[:, 0]
    assert drawn.var() == pytest.approx(y.var(), rel=0.1)
    assert np.mean(drawn[1:] * drawn[:-1]) == pytest.approx(np.mean(y[1:] * y[:-1]), abs=0.1)


@both
@pytest.mark.filterwarnings("ignore:These operators are unused")
def test_missing_cells_do_not_shrink_the_effect_of_an_input(family):
    rng, y = np.random.default_rng(0), np.zeros((1000, 2))
    u = rng.normal(size=(1000, 1))
    for t in range(1, 1000):
        y[t] = [[0.7, 0.2], [-0.2, 0.7]] @ y[t - 1] + [2, 0] * u[t] + 0.3 * rng.normal(size=2)
    y[rng.random(y.shape) < 0.3] = np.nan
    model = family(max_horizon=2).fit(y, inputs=u)
    np.testing.assert_allclose(model.B_[500, :, 0], [2, 0], atol=0.05)
    np.testing.assert_allclose(model.A_[500], [[0.7, 0.2], [-0.2, 0.7]], atol=0.04)


def test_white_noise_with_gaps_does_not_seem_predictable():
    rng = np.random.default_rng(0)
    y, fresh = rng.normal(size=(2, 150, 6))
    model = TimeVaryingLinocs(max_horizon=2).fit(np.where(rng.random(y.shape) < 0.3, np.nan, y))
    assert model.heldout_["model"].max() < 0.02 and model.score(fresh) > -0.1


def test_least_squares_is_scored_as_the_one_step_model_is():
    heldout = TimeVaryingLinocs(horizon=1, ridge=0).fit(drifting(0, 300)[0]).heldout_
    np.testing.assert_array_equal(heldout["model"], heldout["least_squares"])


def test_weights_that_stop_early_are_scored_where_they_stop():
    model = TimeVaryingLinocs(8, weights="sequential", threshold=1e-3, ridge=0, smoothness=2000)
    with pytest.warns(ConvergenceWarning, match="stopped at horizon 1"):
        model.fit(drifting(0, 300)[0])
    one_step = TimeVaryingLinocs(smoothness=2000, max_horizon=1, ridge=0).fit(drifting(0, 300)[0])
    np.testing.assert_allclose(model.heldout_["model"], one_step.heldout_["model"], atol=0.005)


def test_a_weights_function_may_start_with_zeros():
    y = np.random.default_rng(0).normal(size=(100, 2))
    model = TimeVaryingLinocs(weights=lambda step: float(step > 2), max_horizon=4).fit(y)
    np.testing.assert_array_equal(model.history_[-1]["weights"], [0, 0, 1, 1])


def test_a_model_of_format_1_has_no_error_bars_and_says_so():
    model = load(Path(__file__).parents[1] / "io/format_1/varying.npz")
    with pytest.raises(ValueError, match="Fit it again"):
        model.predict(np.ones((5, 3)), return_std=True)
    with pytest.raises(ValueError, match="Fit it again"):
        model.sample(5)


@both
def test_a_memorised_fit_scores_no_better_than_chance(family):
    y = np.random.default_rng(0).normal(size=(200, 2))
    model = family(horizon=1, smoothness=1e-3, max_iter=5000).fit(y)
    assert np.mean((model.reconstruct(y) - y)[1:] ** 2) < 0.3  # of a variance of 1
    assert model.score(y) < 0.05


def test_predictions_of_a_changing_model_use_no_later_row():
    y = drifting(0)[0]
    ahead = fitted().predict(y, steps=3)
    future, within = fitted().forecast(y[:300], 3, return_std=True), fitted().predict(y, 3, return_std=True)
    np.testing.assert_allclose(np.array(future)[:, -1], np.array(within)[:, 302])
    np.testing.assert_array_equal(
        fitted().predict(np.vstack([y[:300], -y[300:]]), steps=3)[:303], ahead[:303]
    )


def test_simulate_and_reconstruct_use_the_fitted_operators_and_no_others():
    model, y = fitted(), drifting(0)[0]
    expected = model.A_[51] @ (model.A_[50] @ y[50] + model.b_[50]) + model.b_[51]
    np.testing.assert_allclose(model.simulate(y[50], 2, start=50)[-1], expected)
    np.testing.assert_allclose(model.reconstruct(y, steps=2)[52], expected)
    with pytest.raises(ValueError, match=r"operators for 9 steps.*use forecast"):
        model.simulate(y[690], 10, start=690)
    with pytest.raises(ValueError, match="trials 0 to 0"):
        model.simulate(y[0], 1, trial=1)
    with pytest.raises(ValueError, match="use predict"):
        model.reconstruct(y[:100])
    with pytest.raises(ValueError, match="no values to forecast from"):
        model.forecast(np.full((3, 2), np.nan), 2)


@both
def test_gaps_are_bridged(family):
    y, _, A = drifting(0)
    y[np.random.default_rng(0).random(y.shape) < 0.1] = y[300:310] = np.nan
    assert error(family(horizon=16, smoothness=4e4, anchor="denoised").fit(y).A_, A) < 0.06


@both
def test_inputs_drive_the_row_of_their_own_time(family):
    u, y, A = (
        np.random.default_rng(0).normal(5, 2, size=(400, 1)),
        np.zeros((400, 2)),
        0.8 * drifting(0, 400)[2],
    )
    for t in range(399):
        y[t + 1] = A[t] @ y[t] + [1, -2] * u[t + 1]
    model = family(horizon=2, smoothness=10.0, anchor="observed").fit(y, inputs=u)
    assert abs(model.B_[:, :, 0] - [1, -2]).mean() < 0.02 and model.score(y, inputs=u) > 0.98
    np.testing.assert_allclose(model.simulate(y[0], 399, inputs=u[1:]), y[1:], atol=0.1 * y.std())


@both
def test_entries_outside_the_support_are_zero(family):
    support = np.array([[True, False], [True, True]])
    A = family(support=support, **FIXED).fit(drifting(0, 200)[0]).A_
    np.testing.assert_array_equal(A.any(0), support)


@both
@pytest.mark.parametrize(
    ("weights", "last"),
    [
        ("linear", [1, 0.75, 0.5, 0.25]),
        ("sequential", [1, 1, 1, 1]),
        ([0, 0, 1, 2], [0, 0, 1, 2]),
        (float, [1, 2, 3, 4]),
    ],
)
def test_weights_reach_the_objective(family, weights, last):
    y = drifting(0, 200)[0]
    model = family(weights=weights, standardize=False, **FIXED).fit(y)
    np.testing.assert_allclose(model.history_[-1]["weights"], last)
    errors = [np.mean((model.reconstruct(y, k) - y)[k:] ** 2) / y.var(0).mean() for k in range(1, 5)]
    np.testing.assert_allclose(model.history_[-1]["errors"], errors, rtol=1e-6)


@both
def test_moving_weights_take_rounds(family):
    y = drifting(0, 200)[0]
    assert len(family(weights="adaptive", **FIXED).fit(y).history_) > 1
    with pytest.warns(ConvergenceWarning, match="stopped at horizon 1"):
        assert family(weights="sequential", threshold=1e-3, **FIXED).fit(y).horizon_ == 1


def test_the_order_of_trials_changes_nothing_at_fixed_settings():
    trials = [drifting(seed, 100 + 20 * seed)[0] for seed in range(3)]
    forward, backward = (TimeVaryingLinocs(**FIXED).fit(order).A_ for order in (trials, trials[::-1]))
    np.testing.assert_allclose(np.concatenate(forward), np.concatenate(backward[::-1]), atol=1e-6)


def test_a_job_that_memory_cannot_hold_is_refused():
    with pytest.raises(ValueError, match=r"GB of memory.*LinearLinocs"), pytest.warns(match="transposed"):
        TimeVaryingLinocs().fit(np.random.default_rng(0).random((12, 40_000)))
    with pytest.raises(ValueError, match=r"horizon 200000 needs.*GB.*lower the horizon"):
        DecomposedLinocs(horizon=200_000).fit(np.random.default_rng(0).random(250_000))


@both
def test_rows_with_no_neighbours_are_refused(family):
    with pytest.raises(ValueError, match="no step to fit"):
        family().fit(np.where(np.arange(50) % 2, np.nan, np.arange(50.0)))


def test_numba_loads_at_the_first_fit_and_not_before():
    code = "import sys; from linocs_ssm import DecomposedLinocs; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.filterwarnings("ignore:X has a strong cycle")
def test_change_that_fills_in_a_pendulum_but_forecasts_it_no_better_is_left_to_the_user(recordings):
    y = np.loadtxt(recordings / "double_pendulum/data.csv", delimiter=",", skiprows=1)
    fitted, later = y[:2500], y[2500:4500]
    constant = TimeVaryingLinocs(max_horizon=4).fit(fitted)
    hint = float(re.search(r"pass smoothness=(\S+)\.$", constant.summary(), re.MULTILINE)[1])
    changing = TimeVaryingLinocs(max_horizon=4, smoothness=hint).fit(fitted)
    assert (1 - changing.heldout_["model"]).sum() < 0.75 * (1 - constant.heldout_["model"]).sum()
    assert 1 - changing.score(later, steps=10) > 0.95 * (1 - constant.score(later, steps=10))
