import numpy as np
import pytest

from linocs_ssm import synthetic
from linocs_ssm.data.spread import measure
from linocs_ssm.data.trials import as_inputs, as_trials
from linocs_ssm.data.units import Units
from linocs_ssm.linear.reading import Reader
from linocs_ssm.linear.statistics import lagged_sums

Y = synthetic.sparse_network(200, n_channels=3, random_state=0).y
UNITS = Units.of(measure(as_trials(Y)), measure(as_inputs(None, [200])))


def folds_of(y, horizon):
    trials, inputs = as_trials(y), as_inputs(None, [len(y)])
    return Reader(UNITS, 1, horizon).prepared(trials, inputs, folds=True).folds(trials, inputs)


def assert_same_sums(one, other):
    for name in ("gram", "cross", "energy", "target_gram"):
        np.testing.assert_allclose(getattr(one, name), getattr(other, name), atol=1e-9)


@pytest.mark.parametrize("horizon", [3, 120])
def test_a_fold_trains_on_the_recording_with_its_block_missing(horizon):
    folds, z = folds_of(Y, horizon), UNITS.forward(Y)
    assert_same_sums(folds.total, lagged_sums(z, horizon))
    for block in range(4):
        inside = np.arange(200) // 50 == block
        assert_same_sums(folds.held_out[block], lagged_sums(z[inside], horizon))
        assert_same_sums(folds.training[block], lagged_sums(np.where(inside[:, None], np.nan, z), horizon))


def test_nothing_of_a_held_out_block_reaches_the_cells_that_are_filled_for_training():
    y = np.where(np.random.default_rng(0).random(Y.shape) < 0.3, np.nan, Y)
    spoiled = y.copy()
    spoiled[50:100] *= -2
    assert_same_sums(folds_of(y, 3).training[1], folds_of(spoiled, 3).training[1])
