import joblib
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from statsmodels.stats.multitest import multipletests
from statsmodels.tsa.api import VAR

from linocs_adapters.ssm import SwitchingLinocs
from linocs_ssm import LinearLinocs, TimeVaryingLinocs, bootstrap, synthetic

SYSTEM = synthetic.sparse_network(4000, n_channels=6, n_edges=8, random_state=0)
BETWEEN = ~np.eye(6, dtype=bool)


def test_errors_of_least_squares_are_statsmodels():
    y = synthetic.sparse_network(4000, n_channels=3, noise=0, random_state=1).y * [1, 100, 0.01]
    result = bootstrap(LinearLinocs(horizon=1, ridge=0, lags=2).fit(y), y, n_resamples=400, random_state=0)
    ratios = result.stderr / VAR(y).fit(2).stderr[1:].T
    assert ratios.mean() == pytest.approx(1, abs=0.08) and ratios.std() < 0.15


def test_intervals_cover_a_noisy_network_and_q_values_find_its_edges():
    result = bootstrap(LinearLinocs().fit(SYSTEM.y), SYSTEM.y, random_state=0)
    assert ((result.lower < SYSTEM.A) & (result.upper > SYSTEM.A)).mean() > 0.85
    found = result.q_values <= 0.05
    assert found[SYSTEM.A != 0].all() and found[SYSTEM.A == 0].sum() <= 2
    expected = multipletests(result.p_values[BETWEEN], method="fdr_bh")[1]
    np.testing.assert_allclose(result.q_values[BETWEEN], expected)


@pytest.mark.parametrize(
    "slow",
    [lambda e: e, lambda e: lfilter([1], [1, -0.99], e, axis=0), lambda e: gaussian_filter1d(e, 15, axis=0)],
    ids=["white", "drifting", "smoothed"],
)
@pytest.mark.filterwarnings("ignore:X shows")
def test_independent_channels_give_almost_no_edges(slow):
    edges = 0
    for seed in range(3):
        y = slow(np.random.default_rng(seed).normal(size=(2000, 10)))
        edges += (
            bootstrap(LinearLinocs().fit(y), y, random_state=0).q_values[~np.eye(10, dtype=bool)] <= 0.05
        ).sum()
    assert edges <= 1


def test_errors_with_missing_cells_match_the_spread_over_recordings():
    estimates, errors = [], []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        y = lfilter([1], [1, -0.5], rng.normal(size=(600, 3)), axis=0)
        y[rng.random(y.shape) < 0.3] = np.nan
        model = LinearLinocs(horizon=1, ridge=0).fit(y)
        estimates.append(model.A_)
        if seed < 5:
            errors.append(bootstrap(model, y, n_resamples=60, random_state=seed).stderr)
    assert np.mean(errors) == pytest.approx(np.std(estimates, axis=0).mean(), rel=0.2)


def test_entries_held_at_zero_are_not_tested_and_jobs_change_nothing():
    model = LinearLinocs(horizon=3, support=SYSTEM.A != 0).fit(SYSTEM.y)
    with joblib.parallel_config(backend="threading"):
        one, two = (bootstrap(model, SYSTEM.y, n_resamples=40, random_state=1, n_jobs=n) for n in (1, 2))
    assert (one.q_values[SYSTEM.A == 0] == 1).all() and not one.stderr[SYSTEM.A == 0].any()
    np.testing.assert_allclose(one.stderr, two.stderr, rtol=1e-9)


def test_each_state_of_a_switching_model_gets_its_own_edges():
    rng = np.random.default_rng(0)
    A = np.array([[[0.5, 0.6, 0], [0, 0.5, 0], [0, 0, 0.9]], [[0.5, 0, 0], [0, 0.5, 0], [-0.6, 0, 0.3]]])
    states, y = np.arange(3000) // 100 % 3 // 2, np.zeros((3000, 3))
    for t in range(1, 3000):
        y[t] = A[states[t]] @ y[t - 1] + rng.normal(size=3)
    result = bootstrap(SwitchingLinocs(2, n_restarts=1).fit(y), y, n_resamples=60, random_state=0)
    np.testing.assert_array_equal(result.q_values <= 0.01, A != 0)


def test_other_models_and_wrong_options_are_refused():
    with pytest.raises(ValueError, match="not a TimeVaryingLinocs"):
        bootstrap(TimeVaryingLinocs(), SYSTEM.y)
    with pytest.raises(ValueError, match="between 0 and 1"):
        bootstrap(LinearLinocs(), SYSTEM.y, confidence=95)


def test_data_that_the_model_was_not_fitted_to_are_refused():
    model = LinearLinocs(1, ridge=0).fit(SYSTEM.y[:2000])
    with pytest.raises(ValueError, match="differ from the training data"):
        bootstrap(model, SYSTEM.y[2000:])
    with pytest.raises(ValueError, match="4000 rows, but the model was fitted to 2000"):
        bootstrap(model, SYSTEM.y)


def test_the_entries_of_a_low_rank_fit_are_not_passed_off_as_edges():
    y = lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=(500, 6)), axis=0)
    with pytest.raises(ValueError, match="rank=2 links all channels"):
        bootstrap(LinearLinocs(1, ridge=0, rank=2).fit(y), y)


def test_errors_with_delayed_inputs_and_a_trend_are_those_of_the_regression():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(4000, 1))
    y = lfilter([1], [1, -0.5], rng.normal(size=(4000, 3)) + 3 * np.roll(u, 2, axis=0), axis=0)
    regressors = np.c_[y[1:-1], u[2:], u[1:-1], u[:-2]]
    expected = np.sqrt(np.diag(np.linalg.inv(regressors.T @ regressors))[:3])
    y += np.linspace(0, 50, 4000)[:, None]
    model = LinearLinocs(1, ridge=0, input_lags=3, detrend="linear").fit(y, inputs=u)
    assert (bootstrap(model, y, inputs=u, random_state=0).stderr / expected).mean() == pytest.approx(
        1, abs=0.1
    )


def test_noise_that_channels_share_is_pointed_out():
    y = SYSTEM.y + SYSTEM.y.std(0) * np.random.default_rng(0).normal(size=(4000, 1))
    with pytest.warns(UserWarning, match="shared noise.*infer_network"):
        bootstrap(LinearLinocs(1, ridge=0).fit(y), y, n_resamples=10)
