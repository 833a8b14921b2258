import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear, rosen, rosen_der

from linocs_ssm.lookahead.optimiser import minimise


def test_rosenbrocks_valley_is_followed_to_its_end():
    found = minimise(lambda x: (rosen(x), rosen_der(x)), np.array([-1.2, 1, 0.3]))
    assert found.converged
    np.testing.assert_allclose(found.x, 1, atol=1e-5)


@given(st.integers(0, 1000))
def test_bounds_give_scipys_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    A, y = rng.normal(size=(20, 6)), 3 * rng.normal(size=20)
    found = minimise(
        lambda x: (((A @ x - y) ** 2).sum(), 2 * A.T @ (A @ x - y)),
        np.zeros(6),
        lower=np.zeros(6),
        upper=np.full(6, 0.5),
        tol=1e-13,
    )
    np.testing.assert_allclose(found.x, lsq_linear(A, y, (0, 0.5), tol=1e-13).x, atol=1e-4)


def test_a_step_that_overflows_is_rejected():
    found = minimise(lambda x: (np.exp(x[0]) - 2000 * x[0], np.exp(x) - 2000), np.zeros(1), tol=1e-14)
    np.testing.assert_allclose(found.x, np.log(2000), rtol=1e-6)
