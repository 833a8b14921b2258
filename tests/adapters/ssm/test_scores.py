import numpy as np
import pytest
from autograd.misc import flatten
from sklearn.metrics import r2_score

import linocs_adapters.ssm as ssm
from linocs_adapters.ssm import scores
from linocs_ssm import synthetic

stock = ssm.host.ssm
SYSTEM = synthetic.switching(1200, noise=0.5, random_state=0)


@pytest.mark.parametrize("transitions", ["standard", "recurrent", "inputdriven"])
def test_one_step_scores_follow_from_ssms_own_filter(transitions):
    model, u = stock.HMM(3, 2, M=1, observations="ar", transitions=transitions), np.random.randn(200, 1)
    if transitions == "recurrent":
        model.transitions.Rs = np.random.randn(3, 2)
    y = model.sample(200, input=u)[1]
    guess = model.observations.smooth(model.filter(y, input=u), y, u, None)
    expected = r2_score(y[1:], guess[1:], multioutput="variance_weighted")
    assert ssm.score_by_horizon(model, y, u, steps=1) == pytest.approx([expected])


def test_a_model_with_no_operator_is_scored_by_its_states_means():
    model = stock.HMM(3, 2)
    y = model.sample(300)[1]
    guess = model.filter(y)[1:-1] @ model.transitions.transition_matrix @ model.observations.mus
    expected = r2_score(y[2:], guess, multioutput="variance_weighted")
    assert ssm.score_by_horizon(model, y, steps=2)[1] == pytest.approx(expected)


@pytest.mark.parametrize(
    "build",
    [
        lambda: ssm.HMM(2, 3, observations="ar", transitions="recurrent", observation_kwargs={"lags": 2}),
        lambda: ssm.HSMM(2, 3, observations="ar"),
        lambda: stock.SLDS(3, 2, 2, transitions="recurrent_only"),
        lambda: stock.SLDS(3, 2, 2, emissions="poisson"),
    ],
)
def test_no_prediction_uses_a_row_after_its_start(build):
    model, y = build(), abs(SYSTEM.y[:40]).round()
    y[28:30, 1] = np.nan
    spoiled = np.r_[y[:30], y[30:] + 7]
    predict = scores._latent if hasattr(model, "dynamics") else scores._observed
    runs = [predict(model, rows, np.zeros((40, 0)), None) for rows in (y, spoiled)]
    for k, one, other in zip((1, 2, 3), *runs, strict=False):
        np.testing.assert_allclose(one[: 30 + k], other[: 30 + k])
        assert not np.allclose(one[30 + k], other[30 + k])


def test_refine_improves_a_copy_of_an_arhmm_and_keeps_its_state_numbers(fit_stock, operator_error):
    model = fit_stock(stock.HMM(3, 3, observations="ar", transitions="sticky"), SYSTEM.y, num_iters=15)
    before = flatten(model.params)[0]
    better = ssm.refine(model, SYSTEM.y, num_iters=10)
    np.testing.assert_array_equal(flatten(model.params)[0], before)
    assert type(model.observations) is stock.observations.AutoRegressiveObservations
    assert (
        operator_error(better.observations.As, SYSTEM.A) < operator_error(model.observations.As, SYSTEM.A) / 4
    )
    assert (better.most_likely_states(SYSTEM.y) == model.most_likely_states(SYSTEM.y)).mean() > 0.5


def test_refine_improves_the_long_forecasts_of_an_slds(fit_stock):
    rng = np.random.default_rng(0)
    y = rng.normal(SYSTEM.x[:700] @ np.linalg.qr(rng.normal(size=(6, 3)))[0].T, 2)
    model = fit_stock(stock.SLDS(6, 3, 3, transitions="sticky"), y, num_iters=2)
    better = ssm.refine(model, y, num_iters=4, horizon=16)
    assert ssm.score_by_horizon(better, y)[-1] > ssm.score_by_horizon(model, y)[-1] + 0.1


def test_refine_refuses_a_model_with_no_operator():
    with pytest.raises(ValueError, match="GaussianObservations has no lookahead version"):
        ssm.refine(stock.HMM(2, 3), SYSTEM.y)
