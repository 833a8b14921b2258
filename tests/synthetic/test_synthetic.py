import numpy as np
import pytest
from scipy.integrate import solve_ivp
from sklearn.linear_model import LinearRegression

from linocs_ssm import synthetic


@pytest.mark.parametrize(
    "name", ["rotation", "structured_noise", "cylinder", "switching", "pseudo_switching", "lorenz"]
)
def test_a_systems_operators_make_its_signal(name):
    system, again = (getattr(synthetic, name)(300, noise=0.2, random_state=0) for _ in range(2))
    steps = slice(None) if system.states is None else system.states[1:]
    following = (system.A[steps] @ system.x[:-1, :, None])[..., 0] + system.b[steps]
    np.testing.assert_allclose(following, system.x[1:], atol=1e-10)
    np.testing.assert_array_equal(system.y, again.y)
    assert np.std(system.y - system.x) > 0.1


def test_pseudo_switching_is_its_coefficients_times_a_unit_basis():
    system = synthetic.pseudo_switching(random_state=0)
    np.testing.assert_allclose(np.tensordot(system.coefficients, system.basis, 1), system.A)
    np.testing.assert_allclose(np.linalg.norm(system.basis, axis=(1, 2)), 1)
    assert set((system.coefficients > 1e-9).sum(1)) == {1, 2}


def test_lorenz_follows_the_lorenz_equations():
    def flow(_, v):
        return 10 * (v[1] - v[0]), v[0] * (28 - v[2]) - v[1], v[0] * v[1] - 8 / 3 * v[2]

    x = synthetic.lorenz(5001, dt=1e-4).x
    np.testing.assert_allclose(x[-1], solve_ivp(flow, (0, 0.5), x[0], rtol=1e-9).y[:, -1], rtol=0.02)


def test_the_network_is_sparse_stable_and_driven_by_unit_noise():
    system = synthetic.sparse_network(n_channels=8, n_edges=5, random_state=0)
    assert np.count_nonzero(system.A) == 8 + 5 and abs(np.linalg.eigvals(system.A)).max() < 1
    assert np.std(system.x[1:] - system.x[:-1] @ system.A.T) == pytest.approx(1, abs=0.02)


def test_least_squares_is_scikit_learns():
    y = synthetic.rotation(random_state=0).y
    (A, b), peer = synthetic.least_squares(y), LinearRegression().fit(y[:-1], y[1:])
    np.testing.assert_allclose(np.c_[A, b], np.c_[peer.coef_, peer.intercept_])


@pytest.mark.parametrize("variant", ["full", "reweighted", "reweighted_l2"])
def test_a_step_of_dad_is_the_regression_that_the_paper_states(variant):
    y = synthetic.rotation(60, random_state=0).y
    (A, b), run = synthetic.least_squares(y), y.copy()
    for t in range(59):
        run[t + 1] = A @ run[t] + b
    past, future = (
        (run[:-1], y[1:]) if variant == "full" else (np.r_[run[:-1], y[:-1]], np.r_[run[1:], y[1:]])
    )
    past = np.c_[past, np.ones(len(past))]
    expected = np.linalg.solve(past.T @ past + np.eye(3) * (variant == "reweighted_l2"), past.T @ future).T
    np.testing.assert_allclose(np.column_stack(synthetic.dad(y, variant, n_iter=1)), expected, atol=1e-9)
