"""The pieces of latent EM, against dense linear algebra and general-purpose optimisers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from sklearn.linear_model import PoissonRegressor

from linocs_ssm.filtering.kalman import kalman_smoother, sample
from linocs_ssm.filtering.model import StateSpace
from linocs_ssm.latent.dynamics import Prior
from linocs_ssm.latent.emissions import Emissions, Posterior, Sequences
from linocs_ssm.latent.inference import LatentFit, marginals, smooth
from linocs_ssm.latent.polish import polish

RNG = np.random.default_rng(0)
MODEL = StateSpace(
    np.array([[[0.8, 0.0], [0.3, 0.7]]]),
    RNG.normal(size=(1, 2)),
    RNG.normal(size=(1, 2, 1)),
    np.array([[[0.5, 0.3], [0.3, 0.4]]]),
    np.array([[0.3, 1.0, 0.5]]),
    np.zeros(2),
    np.eye(2),
    RNG.normal(size=(3, 2)),
)
INPUTS = [RNG.normal(size=(T, 1)) for T in (90, 60)]
TRIALS = [np.where(RNG.random((len(u), 3)) < 0.3, np.nan, sample(MODEL, len(u), RNG, u)[1]) for u in INPUTS]
DATA, STATES = Sequences.of(TRIALS, INPUTS), np.zeros(150, int)
EMISSIONS = Emissions(MODEL.C, np.zeros((3, 1)), np.zeros(3), MODEL.R[0])
EVIDENCE = EMISSIONS.evidence(DATA, Posterior.at(np.zeros((150, 2))))


def test_collapsed_trials_give_the_posterior_and_likelihood_of_the_channels():
    each = [kalman_smoother(MODEL, *trial) for trial in zip(TRIALS, INPUTS, strict=True)]
    posterior, log_likelihood = smooth(MODEL, EVIDENCE, DATA)
    assert_allclose(posterior.means, np.vstack([trial.means for trial in each]), atol=1e-6)
    assert log_likelihood == pytest.approx(sum(trial.log_likelihood for trial in each))


def test_exact_steps_reach_the_greatest_likelihood_within_a_support():
    free = np.ones((1, 2, 4), bool)
    free[0, 0, 1] = False

    def loss(v):
        W, root = np.zeros((1, 2, 4)), np.array([[v[7], 0], [v[8], v[9]]])
        W[free] = v[:7]
        model = StateSpace(
            W[..., :2], W[..., 3], W[..., 2:3], (root @ root.T)[None], MODEL.R, np.zeros(2), np.eye(2)
        )
        return -smooth(model, EVIDENCE, DATA)[1]

    start = LatentFit(MODEL, EMISSIONS, smooth(MODEL, EVIDENCE, DATA)[0])
    found = polish(start, DATA, STATES, Prior(free=free), 50).dynamics
    best = minimize(loss, [0.8, 0, 0, 0, 0.7, 0, 0, 1, 0, 1], tol=1e-3)
    assert found.A[0, 0, 1] == 0 and -smooth(found, EVIDENCE, DATA)[1] == pytest.approx(best.fun, abs=0.15)


def test_marginals_are_the_blocks_of_the_inverse_precision():
    steps, lower = np.arange(6), RNG.normal(0, 0.4, (5, 2, 2))
    diagonal, dense = 3 * np.eye(2) + RNG.random((6, 1, 1)), np.zeros((6, 2, 6, 2))
    dense[steps, :, steps], dense[steps[1:], :, steps[:-1]] = diagonal, lower
    dense[steps[:-1], :, steps[1:]] = lower.transpose(0, 2, 1)
    inverse, found = (
        np.linalg.inv(dense.reshape(12, 12)).reshape(dense.shape),
        marginals(np.zeros((6, 2)), diagonal, lower),
    )
    assert_allclose(found.covariances, inverse[steps, :, steps])
    assert_allclose(found.crosses, inverse[steps[:-1], :, steps[1:]])


def test_newton_steps_on_counts_reach_the_poisson_regression():
    x = RNG.normal(size=(3000, 2))
    counts = RNG.poisson(np.exp(x @ [1.0, -0.5] - 2))
    data = Sequences.of([counts[:, None]], [np.empty((3000, 0))])
    emissions = Emissions(np.zeros((1, 2)), np.zeros((1, 0)), np.zeros(1), rate=np.exp, link=np.log)
    for _ in range(15):
        emissions = emissions.refitted(data, Posterior.at(x))
    expected = PoissonRegressor(alpha=1 / 3000, tol=1e-8).fit(x, counts)
    assert_allclose([*emissions.C[0], *emissions.d], [*expected.coef_, expected.intercept_], atol=1e-3)
