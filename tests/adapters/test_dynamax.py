"""The real dynamax. Each fit compiles its loop anew, so the fits are few and each covers several features."""

import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment
from scipy.signal import lfilter
from sklearn.metrics import r2_score

from linocs_adapters.dynamax import LinearAutoregressiveHMM, LinearGaussianSSM, score_by_horizon
from linocs_ssm import plots, synthetic, to_networkx

StockHMM = LinearAutoregressiveHMM.__base__
jax.config.update("jax_disable_most_optimizations", True)  # compiling is most of the time

SYSTEM = synthetic.switching(1200, noise=0.5, random_state=0)
Y = jnp.asarray(SYSTEM.y)
QUIET = {"verbose": False}


@pytest.fixture(scope="module")
def fitted():
    model = LinearAutoregressiveHMM(3, 3, transition_matrix_stickiness=10)
    start, props = model.initialize(jr.PRNGKey(0))
    params, _ = model.fit_em(start, props, Y, inputs=model.compute_inputs(Y), num_iters=15, **QUIET)
    return model, params, start


@pytest.fixture
def float64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


def test_a_fit_finds_the_operators_the_states_and_the_noise(fitted):
    model, params, start = fitted
    assert jax.tree.map(jax.typeof, params) == jax.tree.map(jax.typeof, jax.tree.map(jnp.array, start))
    found = np.asarray(jax.jit(model.most_likely_states)(params, Y, model.compute_inputs(Y)))
    order = linear_sum_assignment(np.eye(3)[SYSTEM.states].T @ np.eye(3)[found], maximize=True)[1]
    assert (order[SYSTEM.states] == found).mean() > 0.98
    np.testing.assert_allclose(params.emissions.weights[order], SYSTEM.A, atol=0.08)
    np.testing.assert_allclose(model.noise_variance_, (SYSTEM.y - SYSTEM.x).var(), rtol=0.3)


def test_the_likelihood_knows_the_noise_of_its_own_fits_alone(fitted):
    model, params, start = fitted
    past = model.compute_inputs(Y)
    ours, theirs = (jax.jit(own.marginal_log_prob) for own in (model, StockHMM(3, 3)))
    # One-step residuals hold the noise of two rows, and a filter's that of one: 3 log(2) / 2 in a row.
    assert 0.6 < (ours(params, Y, past) - theirs(params, Y, past)) / len(Y) < 1.04
    assert ours(start, Y, past) == pytest.approx(theirs(start, Y, past))
    assert score_by_horizon(params, Y, model=model)[0] > score_by_horizon(params, Y)[0] + 0.05


def test_samples_vary_as_the_data_do_and_survive_pickling_and_compiling(fitted):
    model, params = pickle.loads(pickle.dumps(fitted[:2]))
    rows = jax.jit(jax.vmap(lambda key: model.sample(params, key, 1200)[1]))(jr.split(jr.PRNGKey(0), 8))
    rows = np.asarray(rows)
    assert rows.var(1).mean() == pytest.approx(SYSTEM.y.var(0).mean(), rel=0.5)
    assert np.diff(rows, axis=1).var() == pytest.approx(np.diff(SYSTEM.y, axis=0).var(), rel=0.3)


def test_graphs_and_plots_take_the_parameters(fitted):
    params = fitted[1]
    graphs = to_networkx(params, threshold=0)
    assert graphs[2][0][1]["weight"] == pytest.approx(params.emissions.weights[2, 1, 0])
    drawn = np.vstack([own.get_xydata() for own in plots.spectrum(params, ax=Figure().subplots()).lines[:3]])
    values = np.linalg.eigvals(np.asarray(params.emissions.weights)).ravel()
    np.testing.assert_allclose(np.sort(drawn[:, 0]), np.sort(values.real), atol=1e-5)


def test_one_step_on_a_batch_with_lags_is_least_squares_in_float64(float64):
    model, trials = LinearAutoregressiveHMM(2, 3, 2, horizon=1, ridge=0), SYSTEM.y.reshape(20, 60, 3)
    start = model.initialize(emission_biases=jnp.array([[0.0] * 3, [1e3] * 3]))
    with pytest.warns(UserWarning, match="no rows, so their operators are not fitted: 1"):
        A, b, _ = model.fit_em(*start, trials, num_iters=1, **QUIET)[0].emissions
    past = np.concatenate([trials[:, 1:-1], trials[:, :-2], np.ones((20, 58, 1))], axis=2).reshape(-1, 7)
    expected = np.linalg.lstsq(past, trials[:, 2:].reshape(-1, 3), rcond=None)[0].T
    np.testing.assert_allclose(np.c_[A[0], b[0]], expected, atol=1e-10)


@pytest.mark.filterwarnings("ignore:These states have no rows")
def test_gradient_descent_ends_with_the_lookahead_at_the_given_weights_and_frozen_parameters(monkeypatch):
    for name in ("marginal_log_prob", "log_prior"):  # as wholes they compile several times sooner
        monkeypatch.setattr(StockHMM, name, jax.jit(getattr(StockHMM, name), static_argnums=0))
    y = np.convolve(np.random.default_rng(0).normal(size=300), [1, 0.2, 0.5, 0.5, 0.4, 0.4])[:, None]
    model = LinearAutoregressiveHMM(2, 1, weights=[1, 0, 0, 9], ridge=0, anchor="observed")
    start, props = model.initialize(emission_biases=jnp.array([[0.0], [1e3]]))
    props.emissions.biases.trainable = props.emissions.covs.trainable = False
    params, losses = model.fit_sgd(start, props, y, num_epochs=2)
    grid = np.linspace(0, 1, 1001)
    errors = sum(w * ((y[k:] - grid**k * y[:-k]) ** 2).sum(0) for k, w in ((1, 1), (4, 9)))
    assert params.emissions.weights[0].item() == pytest.approx(grid[errors.argmin()], abs=0.005)
    assert params.emissions.biases[0] == 0 and np.allclose(params.emissions.covs, 1) and len(losses) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"emissions": SYSTEM.y[:, :2]}, "2 channels, but 3"),
        ({"emissions": np.where(SYSTEM.y > 5, np.nan, SYSTEM.y)}, "missing a value at row"),
        ({"emissions": [SYSTEM.y, SYSTEM.y[:50]]}, "equal length"),
        ({"emissions": np.ones(Y.shape)}, "Every channel is constant"),
        ({"emissions": Y, "inputs": Y}, "must be the lagged emissions"),
    ],
)
def test_bad_data_are_refused_before_the_loop(arguments, message):
    model = LinearAutoregressiveHMM(3, 3)
    with pytest.raises(ValueError, match=message):
        model.fit_em(*model.initialize(), **arguments)


def test_other_mistakes_are_named(fitted):
    model, params, _ = fitted
    with pytest.raises(ValueError, match="Did you mean 'horizon'"):
        LinearAutoregressiveHMM(3, 3, horizn=2)
    with pytest.raises(ValueError, match="inside jit or vmap"):
        jax.jit(lambda y: model.fit_em(params, model.initialize()[1], y))(Y)
    with pytest.raises(ValueError, match="params is a LinearAutoregressiveHMM"):
        score_by_horizon(model, Y)
    with pytest.raises(ValueError, match="but not both"):
        LinearGaussianSSM(2, 3).initialize(emissions=Y, dynamics_weights=jnp.eye(2))


def test_a_linear_gaussian_start_has_the_true_eigenvalue_and_scores_as_dynamaxs_filter_does():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(1500, 1))
    y = lfilter([1], [1, -0.9], u + rng.normal(size=u.shape), axis=0) * [1, -2, 1] + rng.normal(
        5, 4, (1500, 3)
    )
    model = LinearGaussianSSM(1, 3, input_dim=1)
    params, props = model.initialize(emissions=y, inputs=u)
    stats = jax.jit(jax.vmap(model.e_step, (None, 0, 0)))(params, y[None, :200], u[None, :200])[0]
    skewed = (*stats[:2], (*stats[2][:2], stats[2][2] + np.tri(3), stats[2][3]))
    noise = jax.jit(lambda stats: model.m_step(params, props, stats, None)[0].emissions.cov)(skewed)
    np.testing.assert_allclose(noise, noise.T, atol=1e-5)
    assert params.dynamics.weights.item() == pytest.approx(0.9, abs=0.02)
    (A, b, B, _), (C, d, F, _) = jax.tree.map(np.asarray, (params.dynamics, params.emissions))
    x = np.asarray(model.filter(params, jnp.asarray(y), jnp.asarray(u)).filtered_means)
    guess = (x[:-1] @ A.T + u[1:] @ B.T + b) @ C.T + u[1:] @ F.T + d
    expected = r2_score(y[1:], guess, multioutput="variance_weighted")
    assert score_by_horizon(params, y, u, steps=1) == pytest.approx([expected], abs=1e-4)
    assert to_networkx(params, threshold=0, space="observed").number_of_nodes() == 3


def test_the_core_needs_no_host_and_the_ssm_adapter_no_jax():
    code = (
        "import sys; from linocs_ssm import SwitchingLinocs; assert 'ssm' not in sys.modules;"
        "import linocs_adapters.ssm; assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
