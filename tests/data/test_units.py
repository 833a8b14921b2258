import numpy as np
import pytest

from linocs_ssm.data.spread import measure
from linocs_ssm.data.trials import as_trials
from linocs_ssm.data.units import Units


@pytest.mark.parametrize("rank", [None, 2])
@pytest.mark.parametrize("n_inputs", [0, 2])
def test_a_step_in_the_users_units_is_the_same_step_in_standard_ones(rank, n_inputs):
    rng = np.random.default_rng(0)
    y, u = rng.normal(3, [1, 20, 0, 0.1], (50, 4)), rng.normal(-2, 5, (50, 2))
    trials, inputs = as_trials(y), as_trials(u)
    u = inputs.arrays[0] = u[:, :n_inputs]
    units = Units.of(measure(trials), measure(inputs))
    units = units.reduced(trials, rank) if rank else units
    (z,), (v,) = units.standard([y], [u])
    standard = [rng.normal(size=(5, units.size, *width)) for width in ([2 * units.size], [], [3 * n_inputs])]

    def step(A, b, B, rows, inputs):
        return A @ rows[:2].ravel() + b + B @ inputs[:3].ravel()

    restored = units.restore(*standard)
    np.testing.assert_allclose(step(*restored, y, u), units.backward(step(*standard, z, v)))
    for back, original in zip(units.standardise(*restored), standard, strict=True):
        np.testing.assert_allclose(back, original, atol=1e-9)
    regressor = np.r_[y[:2].ravel(), 1, u[:3].ravel()]
    np.testing.assert_allclose(units.regressors(2, 3)[0] @ regressor, np.r_[z[:2].ravel(), 1, v[:3].ravel()])
    spread = rng.uniform(size=units.size)
    np.testing.assert_allclose(units.variances(spread), units.covariance(np.diag(spread)).diagonal())
