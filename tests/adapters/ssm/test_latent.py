"""LDS and SLDS in ssm's ordinary uses, against the dynamics that made the data."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from autograd import hessian
from autograd.misc import flatten
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment
from scipy.signal import dlsim

import linocs_adapters.ssm as ssm
from linocs_adapters.ssm import host, posteriors
from linocs_adapters.ssm.arguments import admit
from linocs_ssm import synthetic

A = 0.95 * np.array([[np.cos(0.2), -np.sin(0.2)], [np.sin(0.2), np.cos(0.2)]])
QUICK = {"num_iters": 2, "verbose": 0}
BRIEF = {"num_iters": 1, "verbose": 0, "num_init_iters": 1, "emission_optimizer_maxiter": 2}


def spiral(N=10, noise=0.5, T=1000):
    """Channels that show a noise-driven spiral of unit variance, and their loadings."""
    rng = np.random.default_rng(0)
    C = rng.normal(size=(N, 2))
    return dlsim((A, 0.31 * np.eye(2), C, np.zeros((N, 2)), 1), rng.normal(size=(T, 2)))[1] + rng.normal(
        0, noise, (T, N)
    ), C


def eigenvalue_error(model):
    found, true = (np.sort_complex(np.linalg.eigvals(operator)) for operator in (model.dynamics.As[0], A))
    return abs(found - true).max()


def fitted(y, *, masks=None, fit=QUICK, **options):
    model = ssm.LDS(y.shape[1], 2, **{"emissions": "gaussian", **options})
    model.fit(y, masks=masks, **fit)
    return model


Y = spiral(5, T=150)[0]


@pytest.mark.parametrize("options", [{}, {"horizon": 1, "ridge": 0}])
def test_loud_noise_leaves_the_eigenvalues_right_and_iterations_do_not_spoil_them(options):
    model = fitted(spiral(noise=3)[0], dynamics_kwargs=options, fit={"num_iters": 15, "verbose": 0})
    assert eigenvalue_error(model) < 0.03
    assert len(model.updates_) == 16 and (not options or set(model.updates_[1:]) == {"exact"})


ROWS, CHANNELS = np.indices((1000, 21))
MASKS = {
    "two rows of three": ROWS % 3 == 0,
    "every second row": ROWS % 2 == 0,
    "most cells": np.random.default_rng(1).random(ROWS.shape) < 0.12,
    "days that share a channel": (CHANNELS // 4 == ROWS // 200) | (CHANNELS == 20),
}


@pytest.mark.parametrize("name", MASKS)
def test_any_mask_gives_the_eigenvalues_and_a_doubtful_root_is_named(name, recwarn):
    model = fitted(spiral(21)[0] * MASKS[name], masks=MASKS[name])
    assert eigenvalue_error(model) < 0.03
    assert any("one of its roots" in str(warning.message) for warning in recwarn) == ("row" in name)


def test_constant_and_withheld_channels_are_named_and_do_no_harm():
    with pytest.warns(UserWarning, match="show no latent: 10, 11"):
        model = fitted(np.c_[spiral()[0], np.full((1000, 2), [7, np.nan])])
    assert eigenvalue_error(model) < 0.03 and model.emissions.ds[0, 10] == pytest.approx(7)


def test_a_mark_for_missing_cells_is_named_unless_it_is_masked():
    y = np.where(np.eye(*Y.shape, dtype=bool), -9999, Y)
    fitted(y, masks=y != -9999, fit=BRIEF)
    with pytest.warns(UserWarning, match="-9999 in channel 0"):
        fitted(y, fit=BRIEF)


def test_inputs_follow_a_table_whose_newest_date_comes_first():
    u = np.random.randn(len(Y), 1)
    table = pd.DataFrame(Y, pd.date_range("2020", periods=len(Y)))[::-1]
    with pytest.warns(UserWarning, match="in time order"):
        data = admit(ssm.LDS(5, 2, M=1), table, u[::-1], None, None)
    assert_array_equal(np.c_[data.datas[0], data.inputs[0]], np.c_[Y, u])
    with pytest.raises(ValueError, match="masks cannot be matched"):
        ssm.LDS(5, 2).fit(table, masks=Y > 0)


def test_a_subclass_keeps_its_known_loadings():
    y, C = spiral(8, 0.3)

    class Known(ssm.emissions.GaussianEmissions):
        def initialize(self, *args, **kwargs):
            self.Cs, self.ds, self.inv_etas = C[None].copy(), np.zeros((1, 8)), np.full((1, 8), np.log(0.09))

        def m_step(self, *args, **kwargs):
            pass

    model = fitted(y, emissions=Known(8, 1, 2))
    assert_allclose(model.emissions.Cs[0], C)
    assert np.linalg.norm(model.dynamics.As[0] - A) < 0.05


def test_emissions_whose_loadings_cannot_be_set_are_fitted():
    """As ssm's compound emissions are, which its release lacks."""

    class Blocks(ssm.emissions.GaussianEmissions):
        initialize, m_step = ssm.emissions.Emissions.initialize, ssm.emissions.Emissions.m_step
        Cs = property(lambda self: self._Cs * np.repeat(np.eye(2), 3, axis=0))

        @property
        def params(self):
            return self._Cs, self.inv_etas

        @params.setter
        def params(self, value):
            self._Cs, self.inv_etas = value

    part = Blocks(6, 1, 2)
    part._Cs, part.ds = np.ones((1, 6, 2)), np.zeros((1, 6))
    x = spiral(2, 0)[0] @ np.linalg.inv(spiral(2, 0)[1]).T
    assert eigenvalue_error(fitted(np.random.normal(np.repeat(x, 3, axis=1), 0.5), emissions=part)) < 0.03


def test_preset_parameters_with_more_latents_than_channels_are_the_start():
    y, C = spiral(1, 0.3)
    model = ssm.LDS(1, 2, emissions="gaussian")
    model.dynamics.As, model.dynamics.bs, model.dynamics.Sigmas = (
        A[None],
        np.zeros((1, 2)),
        0.096 * np.eye(2)[None],
    )
    model.emissions.Cs, model.emissions.ds, model.emissions.inv_etas = (
        C[None],
        np.zeros((1, 1)),
        np.log([[0.09]]),
    )
    model.fit(y, initialize=False, **QUICK)
    assert model.updates_ == ["given", "exact", "exact"] and abs(model.dynamics.As[0] - A).max() < 0.02


def test_one_channel_shows_both_latents_over_time():
    assert eigenvalue_error(fitted(spiral(1, 0.05, 3000)[0])) < 0.05


def test_alpha_is_the_share_of_the_old_dynamics_that_stays():
    start, moved = ssm.LDS(5, 2, emissions="gaussian", dynamics_kwargs={"horizon": 1}), {}
    for alpha in (0, 0.75, 1):
        model = copy.deepcopy(start)
        model.fit(Y, initialize=False, alpha=alpha, **BRIEF)
        moved[alpha] = model.dynamics.As - start.dynamics.As
    assert abs(moved[0]).max() > 0.01 and not moved[1].any()
    assert_allclose(moved[0.75], moved[0] / 4)


def test_a_strong_penalty_holds_the_operator_at_the_priors_mean():
    model = fitted(Y, dynamics_kwargs={"l2_penalty_A": 1e8})
    assert_allclose(model.dynamics.As[0], np.eye(2) * (not host.RELEASE), atol=1e-3)


def test_the_options_that_constrain_bind_every_update():
    options = {"support": np.tri(2, dtype=bool), "max_radius": 0.7, "fit_offset": False}
    part = fitted(Y, dynamics_kwargs=options).dynamics
    assert part.As[0, 0, 1] == 0 and not part.bs.any()
    assert abs(np.linalg.eigvals(part.As)).max() == pytest.approx(0.7)


def test_the_lookahead_is_kept_where_exact_steps_crawl():
    system = synthetic.rotation(400, noise=0.3, random_state=0)
    model = ssm.LDS(2, 2, emissions="gaussian_id")
    model.emissions.inv_etas, model.dynamics.Sigmas = np.log([[0.09, 0.09]]), 1e-4 * np.eye(2)[None]
    model.dynamics.As, model.dynamics.bs = A[None], np.zeros((1, 2))
    model.fit(system.y, initialize=False, **QUICK)
    assert model.updates_[1] == "lookahead"
    assert_allclose(model.dynamics.As[0], system.A, atol=0.005)


def test_the_reported_horizon_is_that_of_the_last_update():
    model = ssm.LDS(2, 2, emissions="gaussian_id", horizon=8)
    model.emissions.inv_etas, model.dynamics.Sigmas = np.log([[0.09, 0.09]]), 1e-4 * np.eye(2)[None]
    model.dynamics.As, model.dynamics.bs = A[None], np.zeros((1, 2))
    model.fit(synthetic.rotation(400, noise=0.3, random_state=0).y, initialize=False, **BRIEF)
    assert (model.updates_[-1], *model.dynamics.horizon_) == ("lookahead", 8)
    model.fit(spiral(2)[0], **QUICK)
    assert (model.updates_[-1], *model.dynamics.horizon_) == ("exact", 1)


def test_refining_a_good_fit_does_not_spoil_it(recwarn):
    y = spiral(noise=2, T=500)[0]
    good = fitted(y)
    good.__class__, good.dynamics.__class__ = host.ssm.LDS, ssm.observations.AutoRegressiveObservations
    better = ssm.refine(good, y, num_iters=2)
    assert ssm.score_by_horizon(better, y).mean() >= ssm.score_by_horizon(good, y).mean()
    assert eigenvalue_error(better) < eigenvalue_error(good) + 0.005


def test_refine_keeps_parameters_that_it_cannot_better():
    good = fitted(Y)
    with pytest.warns(UserWarning, match="parameters are kept"):
        assert_array_equal(ssm.refine(good, Y, num_iters=1, ridge=5).dynamics.As, good.dynamics.As)


def test_very_noisy_channels_are_not_taken_for_latents():
    x, rng = synthetic.rotation(600, noise=0, random_state=0).x, np.random.default_rng(0)
    mixing = rng.normal(size=(6, 2))
    y = rng.normal(x @ mixing.T, x.std(0).mean() * np.array([0.2, 0.2, 0.2, 0.2, 5, 5]))
    model = ssm.LDS(6, 2)
    model.initialize(y, num_init_iters=2)
    values = np.sort_complex(np.linalg.eigvals(model.dynamics.As[0]))
    np.testing.assert_allclose(values, np.exp([-0.2j, 0.2j]), atol=0.005)


@pytest.mark.parametrize(("emissions", "missing"), [("gaussian", 0.1), ("gaussian_id", 0)])
def test_latent_operators_are_recovered(emissions, missing):
    system, rng = synthetic.switching(900, noise=0, random_state=3), np.random.default_rng(0)
    mixing = np.eye(3) if emissions == "gaussian_id" else rng.normal(size=(6, 3))
    y = system.x @ mixing.T
    y = np.where(rng.random(y.shape) < missing, np.nan, rng.normal(y, 0.4 * y.std(0)))
    model = ssm.SLDS(len(mixing), 3, 3, transitions="sticky", emissions=emissions)
    model.fit(y, num_init_iters=8, num_init_restarts=1, emission_optimizer_maxiter=10, **QUICK)
    fitted, true = (np.linalg.eigvals(A).ravel() for A in (model.dynamics.As, system.A))
    fitted, true = (np.sort_complex(values[values.imag > 0]) for values in (fitted, true))
    np.testing.assert_allclose(fitted, true, atol=0.01)


@pytest.mark.parametrize("emissions", ["poisson", "bernoulli"])
def test_sparse_counts_keep_every_state(emissions):
    system, rng = synthetic.switching(1200, noise=0, random_state=0), np.random.default_rng(0)
    drive = (system.x - system.x.mean(0)) / system.x.std(0).mean() @ rng.normal(0, 0.6, (3, 40)) - 1.7
    counts = rng.poisson(np.exp(drive)) if emissions == "poisson" else rng.logistic(drive) > 0
    link = {"link": "log"} if emissions == "poisson" else {}
    model = ssm.SLDS(40, 3, 3, transitions="sticky", emissions=emissions, emission_kwargs=link)
    posterior = model.fit(counts, **{**BRIEF, "num_init_iters": 10})[1]
    found = model.most_likely_states(posterior.mean_continuous_states[0], counts.astype(int))
    table = np.eye(3)[found[-len(system.states) :]].T @ np.eye(3)[system.states]
    assert table[linear_sum_assignment(-table)].sum() > 0.9 * len(counts)


@pytest.mark.parametrize("emissions", ["gaussian_orthog", "poisson", "bernoulli"])
def test_the_emissions_curvature_leaves_out_masked_cells(emissions):
    link = {"link": "log"} if emissions == "poisson" else {}
    model, x = ssm.LDS(5, 2, emissions=emissions, emission_kwargs=link), np.random.randn(4, 2)
    data = admit(model, 1.0 * (Y[:4] > 0), None, np.random.rand(4, 5) < 0.5, None)
    trial = data.datas[0].astype(int), *(part[0] for part in data[1:])
    expected = hessian(lambda x: model.emissions.log_likelihoods(*trial, x).sum())(x)[range(4), :, range(4)]
    found = getattr(posteriors.with_sound_curvature(model.emissions, data), host.EMISSION_HESSIAN)(*trial, x)
    assert_allclose(found, expected * (1 if host.RELEASE else -1), rtol=1e-3, atol=1e-9)


SEEN = {"poisson": np.random.default_rng(0).poisson(np.logaddexp(0, 2 + Y)), "bernoulli": Y[::-1] < Y}
TRANSITIONS = ["standard", "inputdriven", "recurrent", "recurrent_only", "rbf_recurrent", "nn_recurrent"]
EMISSIONS = ["gaussian_orthog", "gaussian_id", "poisson", "poisson_orthog", "bernoulli", "bernoulli_orthog"]
EMISSIONS += ["studentst"] * (not host.RELEASE)  # whose likelihood has the wrong shape there


@pytest.mark.filterwarnings("ignore:These states have too few rows")
@pytest.mark.parametrize(
    "options",
    [{"transitions": name} for name in TRANSITIONS]
    + [{"emissions": name} for name in EMISSIONS]
    + [{"dynamics": name} for name in ("diagonal_gaussian", "studentst", "diagonal_studentst")]
    + [{"dynamics": kind} for kind in (ssm.LookaheadIndependentAR, ssm.LookaheadNoInputAR)],
    ids=lambda options: "".join(getattr(value, "__name__", value) for value in options.values()),
)
def test_every_combination_fits_samples_and_survives_copying(options):
    options, u = {"emissions": "gaussian", "dynamics": "gaussian", **options}, np.random.randn(len(Y), 1)
    y = SEEN.get(options["emissions"].split("_")[0], Y)[:, : 2 if "_id" in options["emissions"] else None]
    fixed = {"horizon": 2, "ridge": 0, "anchor": "denoised"}
    named = isinstance(options["dynamics"], str)
    options |= {"dynamics_kwargs": fixed} if named else {"dynamics": options["dynamics"](2, 2, 1, **fixed)}
    model = ssm.SLDS(y.shape[1], 2, 2, M=1, **options)
    elbos, posterior = model.fit([y[:90], y[90:]], inputs=[u[:90], u[90:]], num_init_restarts=1, **BRIEF)
    assert np.isfinite(elbos).all() and np.isfinite(flatten(model.params)[0]).all()
    assert model.updates_[1] in ("lookahead", "sampled" if hasattr(model.dynamics, "nus") else "exact")
    assert model.sample(10, input=u[:10])[-1].shape == (10, y.shape[1])
    twin = pickle.loads(pickle.dumps(model))
    twin.permute([1, 0])
    scores = [ssm.score_by_horizon(each, y[:25], u[:25], steps=2) for each in (model, twin)]
    assert_allclose(*scores, rtol=1e-6)
    assert posterior.mean_continuous_states[1].shape == (60, 2)


@pytest.mark.parametrize(("method", "posterior", "lags"), [("bbvi", "mf", 2), ("svi", "tridiag", 1)])
def test_gradient_methods_start_well_and_say_that_they_ran(method, posterior, lags):
    model = ssm.LDS(5, 2, dynamics_kwargs={"lags": lags})
    model.fit(Y, method=method, variational_posterior=posterior, num_init_iters=3, **QUICK)
    assert model.updates_[1:3] == ["gradient"] * 2
    assert ssm.score_by_horizon(model, Y, steps=1)[0] > 0.6


def test_states_that_get_no_rows_are_named():
    model = ssm.SLDS(5, 12, 5, emissions="gaussian")
    with pytest.warns(UserWarning, match="too few rows to fit their operators"):
        assert np.isfinite(model.fit(Y[:40], num_init_iters=3, num_init_restarts=1, **QUICK)[0]).all()


def test_an_option_beside_the_constructors_own_works():
    assert ssm.LDS(5, 2, horizon=3).dynamics.settings.horizon == 3
    assert ssm.HMM(2, 2, observations="ar", horizon=1).observations.settings.horizon == 1
    with pytest.warns(UserWarning, match="no argument emissions_kwargs"):
        ssm.LDS(5, 2, emissions_kwargs={})


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: ssm.SLDS(3, 2, 4), "fewer latent dimensions than channels"),
        (lambda: ssm.LDS(3, 2, emissions="gaussian_id"), "D=2 must equal N=3"),
        (lambda: ssm.SLDS(5, 2, 2).fit([Y, Y[:1]]), "trial 1 of datas has only 1 row"),
        (lambda: ssm.LDS(6, 2).fit(np.c_[Y, np.ones(150)]), "constant.*: 5"),
        (lambda: ssm.LDS(5, 2).fit(0 * Y), "Every channel is constant"),
        (lambda: ssm.LDS(5, 2, emissions="poisson").fit(Y), "row 0, channel 0.*counts"),
        (lambda: ssm.LDS(5, 2, dynamics_kwargs={"lags": 2}).fit(Y), "needs lags=1"),
        (lambda: ssm.LDS(5, 2).fit(Y, alpha=2), "from 0 to 1"),
        (lambda: ssm.LDS(5, 2).fit(Y, horizon=1), "dynamics_kwargs={'horizon'"),
        (lambda: ssm.SLDS(5, 2, 2, observation_kwargs={"ridge": 1}), "no effect in observation_kwargs"),
        (
            lambda: ssm.HMM(2, 2, observations="ar", dynamics_kwargs={"ridge": 1}),
            "no effect in dynamics_kwargs",
        ),
        (lambda: ssm.LDS(5, 2, horizon=1, dynamics_kwargs={"horizon": 2}), "given twice"),
    ],
)
def test_mistakes_get_a_clear_error(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
