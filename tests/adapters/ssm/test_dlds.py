"""ssm.DLDS, in the real ssm's Laplace-EM."""

import copy
import pickle
from functools import cache

import numpy as np
import pytest
from autograd import hessian

import linocs_adapters.ssm as ssm
from linocs_adapters.ssm import host
from linocs_ssm import synthetic, to_networkx

SYSTEM = synthetic.pseudo_switching(900, noise=0, dwell=80, random_state=1)
C = np.random.default_rng(0).normal(size=(8, 3))
CLEAN = SYSTEM.x @ C.T
Y = CLEAN + 0.4 * CLEAN.std() * np.random.default_rng(1).normal(size=CLEAN.shape)
QUICK = {"horizon": 8, "smoothness": 1000.0, "anchor": "denoised", "n_restarts": 1}


@cache
def fitted(**options):
    np.random.seed(0)
    model = ssm.DLDS(8, 3, 3, dynamics_kwargs=options)
    return model, *model.fit(Y[:700], num_iters=4, verbose=0)


def error(model, A, truth):
    frame = np.linalg.pinv(C) @ model.emissions.Cs[0]
    return np.linalg.norm(frame @ A @ np.linalg.inv(frame) - truth, axis=(1, 2)).mean()


def test_lookahead_halves_the_operator_error_of_the_same_loop():
    ours, plain = (error(m, m.A_[0], SYSTEM.A[:699]) for m, _, _ in (fitted(), fitted(horizon=1)))
    assert ours < 0.5 * plain


def test_ssms_loop_moves_the_basis_and_denoises_the_channels():
    model, elbos, posterior = fitted()
    assert isinstance(model.dynamics, ssm.observations.AutoRegressiveObservations) and elbos[-1] > elbos[1]
    moved = abs(model.basis_ - model.dynamics.start_.basis_).max()
    assert moved < 0.05 and (moved > 0) == ("lookahead" in model.updates_[1:])
    smooth = model.smooth(posterior.mean_continuous_states[0], Y[:700])
    assert np.mean((smooth - CLEAN[:700]) ** 2) < 0.25 * np.mean((Y - CLEAN) ** 2)


def test_the_hessian_equals_autograds():
    dynamics = fitted()[0].dynamics
    tag = copy.copy(dynamics.trials[0])
    tag.path = type(tag.path)(*(part[::175] for part in tag.path))
    x, rest = np.random.default_rng(0).normal(size=(5, 3)), (np.zeros((5, 0)), np.ones((5, 3), bool), tag)
    expected = hessian(lambda x: dynamics.log_likelihoods(x, *rest).sum())(x)
    blocks = getattr(dynamics, host.HESSIAN)(np.ones((5, 1)), x, *rest)
    if not host.RELEASE:
        first, before, across, after = blocks
        blocks = -np.concatenate([first[None], after]) - np.concatenate([before, 0 * first[None]]), -across
    steps = np.arange(5)
    np.testing.assert_allclose(blocks[0], expected[steps, :, steps], atol=1e-8)
    np.testing.assert_allclose(blocks[1], expected[steps[1:], :, steps[:-1]], atol=1e-8)


def test_new_rows_get_their_own_coefficients_and_leave_the_model_as_it_was():
    model = pickle.loads(pickle.dumps(fitted()[0]))
    posterior = model.approximate_posterior(Y[700:], num_iters=1, verbose=0)[1]
    assert error(model, np.tensordot(posterior.coefficients_[0], model.basis_, 1), SYSTEM.A[700:]) < 0.2
    np.testing.assert_array_equal(model.coefficients_[0], fitted()[0].coefficients_[0])


def test_a_sample_follows_the_fitted_operators():
    dynamics, x = fitted()[0].dynamics, np.ones((101, 3))
    path = dynamics.trials[0].path
    np.testing.assert_allclose(
        dynamics.sample_x(0, x, np.zeros(0), with_noise=False), path.A[100] @ x[0] + path.b[100]
    )
    assert np.isfinite(fitted()[0].sample(720)[1]).all()


def test_trials_gaps_and_inputs_fit_and_a_fit_can_go_on():
    np.random.seed(0)
    trials, inputs = [Y[:300].copy(), Y[300:500]], [np.random.randn(300, 1), np.random.randn(200, 1)]
    trials[0][50:53] = trials[0][80, 2] = np.nan
    model = ssm.DLDS(8, 3, 3, M=1, emissions="gaussian", dynamics_kwargs=QUICK)
    model.fit(trials, inputs=inputs, num_iters=1, verbose=0)
    model.fit(trials[::-1], inputs=inputs[::-1], num_iters=1, verbose=0, initialize=False)
    assert error(model, model.A_[1], SYSTEM.A[:299]) < 0.35


def test_each_operators_graph_has_its_own_inputs():
    u = np.random.randn(400, 1)
    x, gains = np.zeros((400, 2)), np.repeat([2.0, -2.0], 200)
    for t in range(1, 400):
        x[t] = np.sign(gains[t]) * 0.8 * x[t - 1, ::-1] * [1, -1] + gains[t] * u[t] * [1, 0]
    model = ssm.DLDS(2, 2, 2, M=1, emissions="gaussian_id", dynamics_kwargs={"horizon": 2})
    model.fit(np.random.normal(x, 0.1), inputs=u, num_iters=1, verbose=0)
    found = model._operators().B[:, 0, 0] * model.coefficients_[0][[100, 300]].max(0)
    np.testing.assert_allclose(np.sort(found), [-2, 2], atol=0.2)
    assert len(to_networkx(model)) == 2


def test_loud_noise_and_masked_rows_do_not_lose_the_operators():
    mask = np.broadcast_to(np.random.rand(700, 1) > 0.3, (700, 8))
    model = ssm.DLDS(8, 3, 3, emissions="gaussian", dynamics_kwargs=QUICK)
    model.fit(Y[:700] * mask, masks=mask, num_iters=2, verbose=0)
    fixed = np.linalg.norm(SYSTEM.A[:699] - SYSTEM.A[:699].mean(0), axis=(1, 2)).mean()
    assert error(model, model.A_[0], SYSTEM.A[:699]) < 0.6 * fixed


def test_its_average_operator_is_not_scored_in_its_place():
    with pytest.raises(ValueError, match="training rows only"):
        ssm.score_by_horizon(ssm.DLDS(8, 3, 3), Y)


def test_counts_fit_through_poisson_emissions():
    np.random.seed(0)
    loadings = 4 * np.random.randn(20, 3) / SYSTEM.x.std()
    counts = np.random.poisson(np.logaddexp(0, 15 + SYSTEM.x[:400] @ loadings.T))
    model = ssm.DLDS(
        20, 3, 3, emissions="poisson_orthog", emission_kwargs={"link": "softplus"}, dynamics_kwargs=QUICK
    )
    model.fit(counts, num_iters=2, verbose=0)
    found, truth = (abs(np.angle(np.linalg.eigvals(A))).max(1) for A in (model.A_[0], SYSTEM.A[:399]))
    assert np.median(abs(found - truth)) < 0.05


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ssm.DLDS(8, 0, 3), "J=0"),
        (lambda: ssm.DLDS(8, 3, 3, dynamics_kwargs={"horizn": 3}), "Did you mean 'horizon'"),
        (lambda: ssm.DLDS(8, 3, 3).fit(Y, method="bbvi"), "'laplace_em'"),
        (lambda: ssm.DLDS(8, 3, 3).fit(Y, tags="rat 1"), "Leave tags= out"),
        (lambda: ssm.DLDS(8, 3, 3).approximate_posterior(Y), "no basis yet"),
    ],
)
def test_misuse_gets_a_clear_error(call, message):
    with pytest.raises(ValueError, match=message):
        call()
