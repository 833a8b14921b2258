import numpy as np
import pytest

from linocs_ssm import spike_rates
from linocs_ssm.io.bins import choose_bin_size


def trains(delay, seconds=300):
    """Unit 0 makes unit 1 fire after about `delay`. Units 2 and 3 only fire together."""
    rng = np.random.default_rng(0)
    first, second, third, fourth = rng.uniform(0, seconds, (4, 3 * seconds))
    caused = first[::2] + delay * rng.uniform(0.5, 1.5, len(first[::2])) if delay else []
    return [np.sort(own) for own in (first, np.r_[second, caused], third, np.r_[fourth, third[::2]])]


@pytest.mark.parametrize("delay", [0.003, 0.02, 0.08])
def test_the_bin_is_near_the_delay(delay):
    assert 0.6 * delay < choose_bin_size(trains(delay)) < 1.7 * delay


def test_without_a_delay_the_bin_is_the_default():
    assert np.diff(spike_rates(trains(0), bin_size="auto").index) == pytest.approx(0.05)


def test_only_the_trials_count_and_each_holds_several_bins():
    assert choose_bin_size(trains(0.003), np.array([[400.0, 500.0]])) == 0.05
    assert choose_bin_size(trains(0.08), np.arange(0, 300, 0.2)[:, None] + [0, 0.11]) <= 0.02
