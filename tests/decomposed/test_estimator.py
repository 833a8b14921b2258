from functools import cache

import autograd.numpy as anp
import numpy as np
import pytest
from autograd import grad
from joblib import parallel_config

from linocs_ssm import DecomposedLinocs, LinearLinocs, load, synthetic, to_networkx

SYSTEM = synthetic.pseudo_switching(1400, noise=0.2, dwell=80, random_state=1)
OLD, NEW = SYSTEM.y[:800], SYSTEM.y[800:]
FIXED = {"horizon": 16, "smoothness": 2000.0, "anchor": "denoised"}
pytestmark = pytest.mark.filterwarnings("error")


@cache
def fitted():
    return DecomposedLinocs().fit(OLD)


def error(A, truth):
    return np.linalg.norm(A - truth, axis=(1, 2)).mean()


def test_the_true_basis_and_coefficients_are_recovered():
    model = fitted()
    apart = np.linalg.norm(SYSTEM.basis[:, None] - model.basis_, axis=(2, 3))
    assert apart.min(1).max() < 0.08
    for truth, found in zip(SYSTEM.coefficients[:799].T, model.coefficients_.T[apart.argmin(1)], strict=True):
        assert np.corrcoef(truth, found)[0, 1] > 0.98


def test_the_basis_has_unit_norm_and_the_coefficients_are_sparse_and_not_negative():
    model = fitted()
    np.testing.assert_allclose(np.linalg.norm(model.basis_, axis=(1, 2)), 1)
    np.testing.assert_allclose(np.tensordot(model.coefficients_, model.basis_, 1), model.A_, atol=1e-12)
    assert model.coefficients_.min() == 0 and (model.coefficients_ == 0).mean() > 0.3


def test_transform_finds_the_operators_of_new_rows_also_after_loading(tmp_path):
    fitted().save(tmp_path / "model.npz")
    found = load(tmp_path / "model.npz").transform([NEW, NEW[:1]])
    assert error(np.tensordot(found[0], fitted().basis_, 1), SYSTEM.A[800:]) < 0.1
    assert found[1].shape == (0, 3)
    np.testing.assert_allclose(fitted().transform(OLD), fitted().coefficients_, atol=0.05)


def test_predict_follows_the_coefficients_from_past_rows_alone():
    assert fitted().score(NEW, steps=3) > LinearLinocs().fit(OLD).score(NEW, steps=3) + 0.15
    mean, std = fitted().predict(NEW, steps=3, return_std=True)
    assert np.mean((abs(mean - NEW) < 1.645 * std)[3:]) == pytest.approx(0.9, abs=0.04)
    np.testing.assert_allclose(fitted().forecast(NEW[:200], 3)[-1], fitted().predict(NEW, steps=3)[202])


def test_each_operators_graph_has_its_own_input_weights():
    rng, turn, y = np.random.default_rng(0), np.arange(200) // 50 % 2, np.zeros((200, 2))
    A, B = np.array([[[0.5, -0.5], [0.5, 0.5]], [[0.5, 0.5], [-0.5, 0.5]]]), np.array([[3, 0], [0, -1]])
    u = rng.normal(size=(200, 1))
    for t in range(1, 200):
        y[t] = A[turn[t]] @ y[t - 1] + B[turn[t]] * u[t] + 0.01 * rng.normal(size=2)
    model = DecomposedLinocs(2, horizon=1, smoothness=0.1, sparsity=0.1, n_restarts=1).fit(y, inputs=u)
    for graph, basis in zip(to_networkx(model, inputs=True), model.basis_, strict=True):
        (source,) = (node for node, kind in graph.nodes(data="kind") if kind == "input")
        weights = [own["weight"] for own in graph[source].values()]
        np.testing.assert_allclose(weights, B[int(basis[0, 1] > 0)], atol=0.1)


def test_trials_share_one_basis():
    model = DecomposedLinocs(**FIXED).fit([OLD[:150], OLD[150:]])
    assert [len(c) for c in model.coefficients_] == [149, 649]
    assert error(model.A_[0], SYSTEM.A[:149]) < 0.12


def test_spare_operators_are_named_and_zero():
    model = DecomposedLinocs(5, max_horizon=8, n_restarts=1)
    with pytest.warns(UserWarning, match="unused.*: 3, 4. Pass n_operators=3"):
        model.fit(synthetic.pseudo_switching(700, random_state=0).y)
    assert model.coefficients_.any(0).tolist() == [True] * 3 + [False] * 2


def test_restarts_give_the_same_fit_on_any_number_of_cores():
    with parallel_config("threading"):
        alone, shared = (DecomposedLinocs(n_jobs=n_jobs, **FIXED).fit(OLD).A_ for n_jobs in (1, 2))
    np.testing.assert_array_equal(alone, shared)


def test_a_signed_coefficient_lets_one_operator_act_both_ways():
    rng, signs, y = np.random.default_rng(0), np.repeat([1, -1, 1], [150, 100, 149]), np.zeros(400)
    for t, sign in enumerate(signs):
        y[t + 1] = 0.9 * sign * y[t] + rng.normal()
    options = {"horizon": 1, "smoothness": 30.0, "fit_offset": False}
    model = DecomposedLinocs(1, signed=True, **options).fit(y)
    assert np.mean(np.sign(model.coefficients_[:, 0]) == signs) > 0.95
    assert DecomposedLinocs(1, **options).fit(y).coefficients_.min() == 0


def test_fixed_settings_and_signed_coefficients_minimise_the_papers_objective():
    y, options = 4 * OLD[:300], {"anchor": "observed", "standardize": False, "fit_offset": False}
    model = DecomposedLinocs(horizon=5, smoothness=3000.0, signed=True, **options).fit(y)

    def papers(parts):
        A = anp.tensordot(*parts, 1)
        run, total = y, 3000.0 * anp.sum((A[1:] - A[:-1]) ** 2)
        for k in range(5):
            run = anp.einsum("tij,tj->ti", A[k:], run[:-1])
            total += anp.sum((run - y[k + 1 :]) ** 2)
        return total

    at, beside = (grad(papers)([scale * model.coefficients_, model.basis_]) for scale in (1, 1.05))
    assert all(np.linalg.norm(a) < 3e-3 * np.linalg.norm(b) for a, b in zip(at, beside, strict=True))
