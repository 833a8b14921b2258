"""Every supported combination, fitted by the real ssm."""

import copy
import pickle

import numpy as np
import pytest
from autograd.misc import flatten

import linocs_adapters.ssm as ssm
from linocs_ssm import synthetic

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")

RNG = np.random.default_rng(0)
X = synthetic.switching(120, noise=0.1, dwell=60, random_state=0).y / 3
U = RNG.normal(size=(len(X), 1))
DRIVE = X[:, :2] @ RNG.normal(size=(2, 5))
SEEN = {
    "gaussian": DRIVE + 0.2 * RNG.normal(size=DRIVE.shape),
    "poisson": RNG.poisson(np.logaddexp(0, 2 + DRIVE)),
    "bernoulli": RNG.random(DRIVE.shape) < 1 / (1 + np.exp(-2 * DRIVE)),
}
OBSERVATIONS = {
    "ar": "AutoRegressiveObservations",
    "no_input_ar": "AutoRegressiveObservationsNoInput",
    "diagonal_ar": "AutoRegressiveDiagonalNoiseObservations",
    "independent_ar": "IndependentAutoRegressiveObservations",
    "robust_ar": "RobustAutoRegressiveObservations",
    "no_input_robust_ar": "RobustAutoRegressiveObservationsNoInput",
    "diagonal_robust_ar": "RobustAutoRegressiveDiagonalNoiseObservations",
}
TRANSITIONS = [
    "standard",
    "sticky",
    "inputdriven",
    "recurrent",
    "recurrent_only",
    "rbf_recurrent",
    "nn_recurrent",
]
FIXED = {"horizon": 2, "ridge": 0, "anchor": "denoised"}
QUICK = {"verbose": 0, "num_iters": 1}


def survives_copying(model, measure):
    before = measure(model)
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        twin.permute(np.arange(model.K)[::-1])
        np.testing.assert_allclose(measure(twin), before, rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "observations", "transitions", "lags"),
    [("HMM", name, "sticky", lags) for name in OBSERVATIONS for lags in (1, 2)]
    + [("HMM", "ar", name, 1) for name in TRANSITIONS]
    + [("HSMM", name, "nb", 1) for name in OBSERVATIONS if "no_input" not in name],
)
def test_observed_models_run_the_lookahead_update(family, observations, transitions, lags, updates):
    options = {"observations": observations, "observation_kwargs": {"lags": lags, **FIXED}}
    model = getattr(ssm, family)(2, 3, M=1, transitions=transitions, **options)
    assert isinstance(model, getattr(ssm.host.ssm, family))
    assert isinstance(model.observations, getattr(ssm.observations, OBSERVATIONS[observations]))
    lls = model.fit(X, inputs=U, **QUICK)
    assert updates == [1, 2]
    assert np.isfinite(lls).all() and np.isfinite(flatten(model.observations.params)[0]).all()
    assert model.smooth(X, input=U).shape == X.shape
    assert np.isfinite(model.sample(10, input=U[:10])[1]).all()
    survives_copying(model, lambda m: [m.log_likelihood(X, U), *ssm.score_by_horizon(m, X, U, steps=2)])


@pytest.mark.parametrize("method", ["sgd", "adam"])
def test_gradient_methods_end_with_the_lookahead_update(method, updates):
    model = ssm.HMM(2, 3, observations="ar", observation_kwargs=FIXED)
    model.fit(X, method=method, step_size=1e-4, **QUICK)
    assert updates == [1] + [2] * 5


def test_stock_models_call_the_m_step_of_a_component_handed_to_them(updates, fit_stock):
    stock = ssm.host.ssm
    fit_stock(stock.HMM(2, 3, observations=ssm.LookaheadAR(2, 3, **FIXED)), X, num_iters=3)
    assert updates == [1, 2, 2, 2]
    latent = stock.SLDS(5, 2, 2, dynamics=ssm.LookaheadAR(2, 2, **FIXED))
    updates.clear()
    fit_stock(latent, SEEN["gaussian"], num_iters=2, emission_optimizer_maxiter=2)
    assert updates == [1] + [2] * (25 + 2)
