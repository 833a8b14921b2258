import numpy as np
import pytest
from scipy.signal import detrend, lfilter

from linocs_ssm.data.trends import Trend, find_trend, trend_options

TIME = np.arange(1200.0)[:, None]


def noise(seed, *poles, channels=6):
    kicks = np.random.default_rng(seed).normal(size=(2200, channels))
    rows = lfilter([1], np.poly(poles).real, kicks, axis=0)[1000:]
    return rows / rows.std(0)


@pytest.mark.parametrize(
    "poles", [[0], [0.95], 0.98 * np.exp([0.3j, -0.3j])], ids=["white", "slow", "ringing"]
)
@pytest.mark.parametrize("n_trials", [1, 10, 40])
def test_stationary_dynamics_are_no_trend(poles, n_trials):
    assert not any(find_trend(np.split(noise(seed, *poles), n_trials)) for seed in range(4))


@pytest.mark.parametrize("n_trials", [1, 3])
def test_slow_dynamics_under_loud_noise_are_no_drift(n_trials):
    recordings = (noise(seed, 0.99) + noise(seed + 9, 0) for seed in range(4))
    assert not any(find_trend(np.split(y, n_trials)) for y in recordings)


def test_baselines_drift_and_cycles_are_found_together_through_gaps_and_removed():
    rng, clean = np.random.default_rng(0), noise(0, 0.6)
    cycles = np.sin(2 * np.pi * TIME / 23.4 + rng.uniform(0, 6, 6)) + np.cos(2 * np.pi * TIME / 7.1)
    y = clean + cycles + 5 * np.exp(-(TIME % 400) / 150) + np.repeat(rng.normal(0, 3, (3, 6)), 400, 0)
    y[rng.random(y.shape) < 0.1] = np.nan
    trend = find_trend(np.split(y, 3))
    assert trend.baselines and trend.degree >= 2
    np.testing.assert_allclose(sorted(trend.periods), [7.1, 23.4], rtol=0.005)
    assert np.nanstd(np.vstack(trend.remove(np.split(y, 3))) - clean, 0).max() < 0.35


def test_a_straight_line_is_removed_as_scipy_does_and_the_mean_is_kept():
    y = noise(0, 0.5) + TIME / 100
    np.testing.assert_allclose(Trend(degree=1).remove([y])[0], detrend(y, axis=0) + y.mean(0))


def test_a_channel_that_is_all_trend_becomes_exactly_constant():
    y = np.hstack([noise(0, 0.5), 0.1 * TIME + 3, 0 * TIME + 0.7])
    assert not np.ptp(Trend(degree=2).remove([y])[0][:, -2:], axis=0).any()


def test_what_an_input_explains_is_no_trend():
    u = np.sin(TIME / 5) + TIME / 300
    y = noise(0, 0.5) + lfilter([1], [1, -0.5], u, axis=0)
    assert find_trend([y]).periods
    assert not find_trend([y], [u])


def test_a_ramp_is_found_beside_a_strong_and_late_input():
    u = np.random.default_rng(9).normal(size=TIME.shape)
    y = noise(0, 0.5) + lfilter([0, 0, 3], [1, -0.5], u, axis=0)
    assert find_trend([y + TIME / 20], [u]).degree and not find_trend([y], [u])


@pytest.mark.parametrize(
    ("value", "message"), [("drfit", "Did you mean 'drift'"), (1.5, "from 2 up"), ([-3], "above 0")]
)
def test_a_wrong_detrend_is_refused(value, message):
    with pytest.raises(ValueError, match=message):
        find_trend([noise(0, 0)], **trend_options(value))
