import copy

import numpy as np
import pytest
from autograd.misc import flatten
from scipy.signal import lfilter

import linocs_adapters.ssm as ssm
from linocs_adapters.ssm.components import KINDS, adopt
from linocs_ssm import LinearLinocs, synthetic

RNG = np.random.default_rng(0)
SYSTEM = synthetic.switching(1500, noise=0.4, random_state=1)
PLAIN = {"horizon": 1, "ridge": 0}


def m_step(part, trials, probabilities, inputs=None):
    inputs = inputs or [np.zeros((len(y), part.M)) for y in trials]
    masks, tags = [~np.isnan(y) for y in trials], [None] * len(trials)
    part.m_step([(p, None, None) for p in probabilities], trials, inputs, masks, tags)
    return part


@pytest.mark.parametrize("parent", [kind for kind in KINDS if "Independent" not in kind.__name__])
def test_horizon_one_is_ssms_own_m_step_priors_included(parent):
    trials = [SYSTEM.y[:90] * [1, 10, 0.1] + 5, SYSTEM.y[200:260]]
    inputs = [RNG.normal(2, 3, (len(y), 2))[:, : 0 if "NoInput" in parent.__name__ else 2] for y in trials]
    probabilities = [RNG.dirichlet([5, 5], len(y)) for y in trials]
    theirs = parent(2, 3, M=2, lags=2, l2_penalty_A=3.0, l2_penalty_b=0.5)
    ours = m_step(adopt(theirs, **PLAIN), trials, probabilities, inputs)
    m_step(theirs, trials, probabilities, inputs)
    for name in ("As", "bs", "Vs", "Sigmas"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-5, atol=1e-6)


def test_independent_channels_are_separate_weighted_regressions():
    y, p = SYSTEM.y[:200], RNG.dirichlet([5, 5], 200)
    part = m_step(ssm.LookaheadIndependentAR(2, 3, lags=2, **PLAIN), [y], [p])
    root = np.sqrt(p[2:, 1])
    expected = np.linalg.lstsq(np.c_[y[1:-1, 2], y[:-2, 2], np.ones(198)] * root[:, None], y[2:, 2] * root)[0]
    np.testing.assert_allclose([*part.As[1, 2], part.bs[1, 2]], [0, 0, expected[0], 0, 0, *expected[1:]])


def test_certain_states_give_the_linear_fit_to_their_visits():
    y, u = SYSTEM.y[:400], RNG.normal(size=(400, 1))
    options = {"horizon": 5, "ridge": 0, "anchor": "observed", "lags": 2, "standardize": False}
    z = np.repeat([0, 1, 0], [70, 230, 100])
    part = ssm.LookaheadAR(2, 3, 1, **options)
    for _ in range(5):
        m_step(part, [y[:350], y[350:]], [np.eye(2)[z[:350]], np.eye(2)[z[350:]]], [u[:350], u[350:]])
    visits = [slice(0, 70), slice(298, 350), slice(350, 400)]
    linear = LinearLinocs(**options).fit([y[v] for v in visits], inputs=[u[v] for v in visits])
    np.testing.assert_allclose(part.As[0], linear.A_, atol=2e-3)
    np.testing.assert_allclose(part.Vs[0], linear.B_, atol=2e-3)


def test_defaults_recover_noisy_operators_where_stock_ssm_does_not(fit_stock, operator_error):
    ours = ssm.HMM(3, 3, observations="ar", transitions="sticky")
    ours.fit(SYSTEM.y, num_iters=15, verbose=0)
    stock = fit_stock(ssm.host.ssm.HMM(3, 3, observations="ar", transitions="sticky"), SYSTEM.y, num_iters=15)
    assert (
        operator_error(ours.observations.As, SYSTEM.A) < operator_error(stock.observations.As, SYSTEM.A) / 5
    )
    assert ours.observations.horizon_.min() > 8 and set(ours.observations.anchor_) == {"denoised"}


def test_each_state_gets_the_horizon_that_its_own_noise_calls_for():
    rng = np.random.default_rng(0)
    driven = np.zeros((1500, 2))
    for t in range(1, 1500):
        driven[t] = 0.7 * driven[t - 1] + rng.normal(size=2)
    y, p = np.vstack([synthetic.rotation(1500, random_state=0).y, driven]), np.repeat(np.eye(2), 1500, axis=0)
    part = ssm.LookaheadAR(2, 2)
    for _ in range(4):
        m_step(part, [y], [p])
    assert part.horizon_[0] >= 24 and part.horizon_[1] <= 8


def test_a_horizon_never_outlasts_the_visits():
    z = np.arange(600) // 6 % 2
    part = m_step(ssm.LookaheadAR(2, 3, horizon=20), [SYSTEM.y[:600]], [np.eye(2)[z]])
    assert list(part.horizon_) == [6, 6]


@pytest.mark.parametrize(
    ("weights", "values"),
    [
        ("linear", [1, 0.75, 0.5, 0.25]),
        ([1, 0, 0, 9], [1, 0, 0, 9]),
        (lambda step: step > 2, [0, 0, 1, 1]),
        ("uniform", [1, 1, 1, 1]),
    ],
)
def test_the_m_step_minimises_the_errors_under_the_weights_it_was_given(weights, values):
    y = np.convolve(np.random.default_rng(0).normal(size=300), [1, 0.2, 0.5, 0.5, 0.4, 0.4])[:, None]
    options = {"horizon": 4, "ridge": 0, "anchor": "observed", "fit_offset": False, "weights": weights}
    part = m_step(ssm.LookaheadAR(1, 1, **options), [y], [np.ones((len(y), 1))])
    grid = np.linspace(0, 1, 1001)
    losses = sum(w * ((y[k:] - grid**k * y[:-k]) ** 2).sum(0) for k, w in enumerate(values, 1))
    assert part.As.item() == pytest.approx(grid[losses.argmin()], abs=1e-3)


def test_sequential_weights_stop_at_the_first_step_that_misses_the_threshold():
    y = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(5000, 1)), axis=0)
    options = {"horizon": 8, "ridge": 0, "anchor": "observed", "weights": "sequential", "threshold": 0.52}
    part = m_step(ssm.LookaheadAR(1, 1, **options), [y], [np.ones((5000, 1))])
    assert list(part.horizon_) == [4]  # step k misses 1 - 0.81 ** k of the variance: 0.47 at 3, and 0.57 at 4


def test_weights_that_start_with_zeros_can_have_their_horizon_chosen(operator_error):
    model = ssm.HMM(3, 3, observations="ar", observation_kwargs={"weights": lambda step: step > 4})
    model.fit(SYSTEM.y, num_iters=5, verbose=0)
    assert operator_error(model.observations.As, SYSTEM.A) < 0.1


@pytest.mark.parametrize("pooling", [0.3, 1])
def test_pooling_is_a_regression_that_gives_all_rows_that_share_of_the_weight(pooling):
    y, p = SYSTEM.y[:200], np.eye(2)[np.arange(200) // 150]
    part = m_step(ssm.LookaheadAR(2, 3, pooling=pooling, **PLAIN), [y], [p])
    root = np.sqrt((1 - pooling) * p[1:, 1:] / 50 + pooling / 199)
    expected = np.linalg.lstsq(np.c_[y[:-1], np.ones(199)] * root, y[1:] * root, rcond=None)[0].T
    np.testing.assert_allclose(np.c_[part.As[1], part.bs[1]], expected)


def test_robust_kinds_shrug_off_outliers(operator_error):
    system, rng = synthetic.switching(900, noise=0.05, random_state=3), np.random.default_rng(0)
    y = system.y + 30 * rng.normal(size=(900, 3)) * (rng.random((900, 1)) < 0.02)
    errors = []
    for kind in (ssm.LookaheadAR, ssm.LookaheadRobustAR):
        part = kind(3, 3, horizon=5, ridge=0, anchor="denoised")
        for _ in range(12):
            m_step(part, [y], [np.eye(3)[system.states]])
        errors.append(operator_error(part.As, system.A))
    assert errors[1] < min(0.05, errors[0] / 3)


@pytest.mark.parametrize("observations", ["ar", "robust_ar"])
def test_gaps_may_come_as_masks_or_as_nan(observations, operator_error):
    mask = np.random.default_rng(0).random(SYSTEM.y.shape) > 0.1
    mask[300:320] = False
    fits = []
    for data in (
        {"datas": np.where(mask, SYSTEM.y, np.nan)},
        {"datas": np.where(mask, SYSTEM.y, 1e6), "masks": mask},
    ):
        np.random.seed(0)
        model = ssm.HMM(
            3,
            3,
            observations=observations,
            transitions="sticky",
            observation_kwargs={"horizon": 12, "ridge": 0, "anchor": "denoised"},
        )
        model.fit(**data, num_iters=5, verbose=0)
        fits.append(model.observations.As)
    np.testing.assert_array_equal(*fits)
    assert operator_error(fits[0], SYSTEM.A) < 0.12


def test_the_bound_survives_averaging_of_two_stable_operators():
    part = ssm.LookaheadAR(1, 2, max_radius=0.9)
    one, other = copy.deepcopy(part), copy.deepcopy(part)
    one.As, other.As = np.array([[[0.5, 4], [0, 0.5]]]), np.array([[[0.5, 0], [4, 0.5]]])
    part.params = ssm.optimizers.convex_combination(one.params, other.params, 0.5)
    assert abs(np.linalg.eigvals(part.As)).max() <= 0.9


def test_support_and_radius_hold_after_laplace_em_and_follow_permute():
    support = np.stack([np.tri(3), np.tri(3).T]) > 0
    options = {"support": support, "max_radius": 0.8, "horizon": 3, "ridge": 0, "anchor": "denoised"}
    model = ssm.SLDS(3, 2, 3, emissions="gaussian_id", dynamics_kwargs=options)
    y = lfilter([1], [1, -0.9], np.random.randn(100, 3), axis=0) + np.random.randn(100, 3)
    model.fit(y, num_iters=1, num_init_iters=2, num_init_restarts=1, verbose=0)
    model.permute([1, 0])
    model.fit(y, num_iters=1, initialize=False, verbose=0)
    np.testing.assert_array_equal(model.dynamics.As != 0, support[::-1])
    assert abs(np.linalg.eigvals(model.dynamics.As)).max() <= 0.8


@pytest.mark.parametrize("kind", KINDS.values())
def test_a_state_that_no_data_use_keeps_its_parameters_and_is_named(kind):
    part = kind(2, 3)
    before = part.As[1].copy()
    with pytest.warns(UserWarning, match="no rows, so their operators are not fitted: 1"):
        m_step(part, [SYSTEM.y[:100]], [np.tile([1.0, 0.0], (100, 1))])
    assert part.horizon_[1] == 0
    np.testing.assert_array_equal(part.As[1], before)
    assert np.isfinite(flatten(part.params)[0]).all()
