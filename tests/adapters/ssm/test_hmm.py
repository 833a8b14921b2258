"""What an AR-HMM knows after its fit: the two noises, the user's own parts, and nothing of an earlier fit."""

import copy
import pickle

import numpy as np
import pytest
from scipy.signal import lfilter

import linocs_adapters.ssm as ssm
from linocs_ssm import synthetic

stock = ssm.host.ssm
QUIET = {"verbose": 0}
KINDS = ["ar", "diagonal_ar", "independent_ar", "robust_ar", "diagonal_robust_ar"]
NO_INPUT_KINDS = ["no_input_ar", "no_input_robust_ar"]


def decaying(seed, n_rows=3000, memory=0.9, noise=0.7):
    """Two AR(1) channels of unit variance, whose autocovariance at lag k is memory ** k, plus white noise."""
    rng = np.random.default_rng(seed)
    x = lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=(n_rows, 2)), axis=0)
    return x + noise * rng.normal(size=x.shape)


def driven(seed, dwell, noise=0.0):
    """The states, and 1,500 rows of two damped rotations in opposite senses, which process noise drives."""
    rng = np.random.default_rng(seed)
    states, x = np.cumsum(rng.random(1500) < 1 / dwell) % 2, rng.normal(size=(1500, 2)) @ [1, 1j]
    for t in range(1, 1500):
        x[t] += 0.9 * np.exp(0.8j * (states[t] - 0.5)) * x[t - 1]
    return states, rng.normal(np.c_[x.real, x.imag], noise * x.real.std())


def autocovariances(y, lags=(0, 1, 5)):
    y = y - y.mean(0)
    return np.array([(y[k:] * y[: len(y) - k]).mean() for k in lags])


def fitted(y, K=1, family=ssm.HMM, observations="ar", num_iters=4, **options):
    model = family(K, y.shape[1], observations=observations, observation_kwargs=options)
    model.fit(y, num_iters=num_iters, **QUIET)
    return model


@pytest.fixture(scope="module")
def rotations():
    np.random.seed(0)
    system = synthetic.switching(2000, noise=0.7, random_state=0)
    model = ssm.HMM(3, 3, observations="ar", transitions="sticky")
    model.fit(system.y, num_iters=10, **QUIET)
    return system, model


@pytest.mark.parametrize(
    ("family", "K", "observations"),
    [(ssm.HMM, 1, kind) for kind in KINDS + NO_INPUT_KINDS] + [(ssm.HSMM, 2, "ar")],
)
def test_samples_have_the_datas_variance_and_autocorrelation(family, K, observations):
    y = decaying(0)
    model = fitted(y, K, family, observations)
    np.testing.assert_allclose(autocovariances(model.sample(3000)[1]), [1.49, 0.9, 0.9**5], atol=0.2)


@pytest.mark.parametrize("options", [{}, {"horizon": 6, "anchor": "denoised", "lags": 2}])
def test_the_two_noises_are_told_apart(options):
    part = fitted(decaying(1, 6000), **options).observations
    np.testing.assert_allclose(part.noise_variance_, [[0.49, 0.49]], atol=0.1)
    np.testing.assert_allclose(part.process_covariance_[0], 0.19 * np.eye(2), atol=0.09)


def test_data_without_measurement_noise_get_none_and_ssms_own_likelihood():
    y = decaying(2, noise=0)
    model = fitted(y, horizon=4)
    assert not model.observations.noise_variance_.any()
    plain = stock.HMM(1, 2, observations="ar")
    plain.params = model.params
    assert model.log_likelihood(y) == pytest.approx(plain.log_likelihood(y))


def test_clean_data_with_short_visits_get_least_squares_at_ssms_own_optimum(fit_stock):
    y = driven(0, dwell=4)[1]
    model, plain = fitted(y, 2, num_iters=30), stock.HMM(2, 2, observations="ar")
    assert list(model.observations.horizon_) == [1, 1]
    plain.params = model.params
    fit_stock(plain, y, initialize=False, num_iters=5)
    np.testing.assert_allclose(model.observations.As, plain.observations.As, atol=0.005)
    np.testing.assert_allclose(np.sort(plain.observations.As[:, 1, 0]), [-0.35, 0.35], atol=0.05)


def test_under_both_noises_every_e_step_filters_the_measurement_noise():
    states, y = driven(1, dwell=60, noise=0.6)
    model = ssm.HMM(2, 2, observations="ar")
    last = model.fit(y, num_iters=8, **QUIET)[-1]
    assert last == pytest.approx(model.log_probability(y), abs=20)
    assert last > stock.HMM.log_likelihood(model, y) + 100
    assert abs((model.most_likely_states(y) == states).mean() - 0.5) > 0.42
    np.testing.assert_allclose(abs(np.linalg.eigvals(model.observations.As)), 0.9, atol=0.04)


@pytest.mark.parametrize(("dof", "least", "most"), [(3, 2.5, 3.6), (1e6, 25, 101)])
def test_robust_kinds_find_the_weight_of_the_tails(dof, least, most):
    rng = np.random.default_rng(0)
    kicks = rng.normal(size=(2000, 2)) * np.sqrt(dof / rng.chisquare(dof, (2000, 1)))
    model = fitted(lfilter([1], [1, -0.7], kicks, axis=0), observations="robust_ar", num_iters=15)
    assert least < model.observations.nus[0] < most


@pytest.mark.parametrize("lags", [0, "auto"])
def test_lags_must_be_a_count(lags):
    with pytest.raises(ValueError, match="lags="):
        ssm.HMM(1, 2, observations="ar", observation_kwargs={"lags": lags})


def test_samples_of_undamped_rotations_neither_blow_up_nor_die_out(rotations):
    system, model = rotations
    ratio = np.mean([model.sample(2000)[1].var(0).sum() for _ in range(2)]) / system.y.var(0).sum()
    assert 0.4 < ratio < 2.5


def test_knowing_the_noise_finds_more_states_and_a_likelihood_above_least_squares(rotations):
    system, model = rotations
    found, one_step = model.most_likely_states(system.y), stock.HMM.most_likely_states(model, system.y)
    order = stock.util.find_permutation(system.states, found)
    assert (order[system.states] == found).mean() > max(0.98, (order[system.states] == one_step).mean())
    rival = ssm.HMM(3, 3, observations="ar", observation_kwargs={"horizon": 1, "ridge": 0})
    rival.params = model.params
    rival.fit(system.y, initialize=False, num_iters=5, **QUIET)
    assert model.log_likelihood(system.y) > rival.log_likelihood(system.y) + 0.3 * len(system.y)


def test_the_noise_follows_pickling_and_renumbering(rotations):
    system, model = rotations
    twin = pickle.loads(pickle.dumps(model))
    twin.permute([2, 0, 1])
    np.testing.assert_array_equal(
        twin.observations.noise_variance_, model.observations.noise_variance_[[2, 0, 1]]
    )
    assert twin.log_likelihood(system.y) == pytest.approx(model.log_likelihood(system.y))


def test_a_sample_without_noise_follows_the_operators(rotations):
    model = rotations[1]
    states, rows = model.sample(5, prefix=(np.array([0]), np.ones((1, 3))), with_noise=False)
    part = model.observations
    np.testing.assert_allclose(rows[1], part.As[states[1]] @ rows[0] + part.bs[states[1]])


def test_assigning_params_leaves_nothing_of_the_fit(rotations):
    system, model = rotations[0], copy.deepcopy(rotations[1])
    plain = stock.HMM(3, 3, observations="ar", transitions="sticky")
    model.params = plain.params
    assert not model.observations.horizon_.any() and not model.observations.noise_variance_.any()
    assert model.log_likelihood(system.y) == pytest.approx(plain.log_likelihood(system.y))
    np.testing.assert_allclose(ssm.score_by_horizon(model, system.y), ssm.score_by_horizon(plain, system.y))


@pytest.mark.parametrize("initialize", [True, False])
def test_a_second_fit_to_other_data_equals_a_first(initialize):
    model, y = fitted(synthetic.rotation(600, random_state=0).y), decaying(3, 600, noise=0)
    assert model.observations.horizon_[0] > 8
    model.fit(y, initialize=initialize, num_iters=4, **QUIET)
    np.testing.assert_allclose(model.observations.As, fitted(y).observations.As, atol=1e-9)
    assert list(model.observations.anchor_) == ["observed"]


def test_preset_parameters_decide_the_states_numbers():
    system = synthetic.switching(900, random_state=1)
    model, order = ssm.HMM(3, 3, observations="ar", transitions="sticky"), [2, 0, 1]
    model.observations.As, model.observations.bs = system.A[order], system.b[order]
    model.observations.Sigmas = np.tile(np.eye(3), (3, 1, 1))
    model.fit(system.y, initialize=False, num_iters=3, **QUIET)
    assert (np.take(order, model.most_likely_states(system.y)) == system.states).mean() > 0.98


@pytest.mark.parametrize("horizon", [1, 4, 30])
def test_a_penalty_on_the_operator_pulls_as_hard_as_in_ssm_at_every_horizon(horizon, fit_stock):
    y = synthetic.rotation(300, noise=0.01, random_state=0).y
    penalty = {"l2_penalty_A": 300 * y.var(0).mean()}  # as much as the data say, so about half way
    theirs = fit_stock(stock.HMM(1, 2, observations="ar", observation_kwargs=penalty), y, num_iters=2)
    ours = fitted(y, horizon=horizon, ridge=0, **penalty)
    assert abs(theirs.observations.As - synthetic.rotation(3).A).max() > 0.08
    np.testing.assert_allclose(ours.observations.As, theirs.observations.As, atol=1e-3)


@pytest.mark.parametrize(
    "misplaced",
    [{"horizon": 1}, {"observations_mstep_kwargs": {"ridge": 0}}, {"method": "adam", "anchor": "observed"}],
)
def test_options_that_fit_would_drop_are_refused(misplaced):
    with pytest.raises(ValueError, match="observation_kwargs="):
        ssm.HMM(1, 2, observations="ar").fit(decaying(0, 50), **misplaced)


def test_rows_that_never_follow_each_other_are_refused():
    y = decaying(0, 200)
    y[::2] = np.nan
    with pytest.raises(ValueError, match="no 2 rows in a row"):
        fitted(y)


def test_missing_cells_do_not_shrink_the_effect_of_an_input():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(2000, 1))
    y = lfilter([1], [1, -0.7], u * [2, 0] + 0.3 * rng.normal(size=(2000, 2)), axis=0)
    model = ssm.HMM(1, 2, M=1, observations="ar")
    model.fit(np.where(rng.random(y.shape) < 0.3, np.nan, y), inputs=u, num_iters=15, **QUIET)
    np.testing.assert_allclose(model.observations.Vs[0], [[2], [0]], atol=0.04)
