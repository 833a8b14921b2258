import importlib
import subprocess
import sys

import numpy as np
import pytest
from autograd.misc import flatten

import linocs_adapters.ssm as ssm
from linocs_ssm import synthetic

stock = ssm.host.ssm
Y = synthetic.switching(150, dwell=50, random_state=0).y
QUICK = {"num_iters": 2, "verbose": 0}


def run_python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


def test_without_ssm_the_import_names_the_command():
    result = run_python("import sys; sys.modules['ssm'] = None; import linocs_adapters.ssm")
    assert result.stderr.splitlines()[-1].endswith("Run: linocs install-ssm")


def test_the_rest_of_ssm_passes_through():
    from linocs_adapters.ssm.util import find_permutation

    from linocs_adapters.ssm.hmm import HMM

    assert find_permutation is stock.util.find_permutation and HMM is ssm.HMM
    assert ssm.transitions is stock.transitions
    assert importlib.import_module("linocs_adapters.ssm.model_selection") is stock.model_selection
    assert stock.util.__name__ == stock.util.__spec__.name == "ssm.util"
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("linocs_adapters.ssm.nothing")


@pytest.mark.parametrize("observations", ["gaussian", "poisson"])
def test_a_model_with_no_operator_fits_exactly_as_in_stock_ssm(observations, fit_stock):
    y = abs(Y).astype(int) if observations == "poisson" else Y
    np.random.seed(1)
    theirs = fit_stock(stock.HMM(2, 3, observations=observations), y, num_iters=2)
    np.random.seed(1)
    ours = ssm.HMM(2, 3, observations=observations)
    ours.fit(y, **QUICK)
    np.testing.assert_array_equal(flatten(ours.params)[0], flatten(theirs.params)[0])


def test_stock_ssm_keeps_its_own_parts():
    model = stock.SLDS(4, 2, 2, emissions="gaussian")
    assert type(model.dynamics) is stock.observations.AutoRegressiveObservations
    assert type(model.emissions) is stock.emissions.GaussianEmissions


@pytest.mark.parametrize("spelling", ["num_iters", "num_em_iters"])
@pytest.mark.parametrize("family", [ssm.HMM, ssm.HSMM])
def test_both_spellings_set_the_iterations(family, spelling):
    assert len(family(2, 3, observations="ar").fit(Y, verbose=0, **{spelling: 3})) == 4


def test_verbose_zero_is_silent_and_the_default_is_not(capsys):
    model = ssm.SLDS(3, 2, 2, emissions="gaussian")
    model.fit(Y, num_init_iters=2, **QUICK)
    elbos, posterior = model.approximate_posterior(Y[:50], **QUICK)
    assert capsys.readouterr() == ("", "")
    assert len(elbos) == 3 and posterior.mean_continuous_states[0].shape == (50, 2)
    ssm.HMM(2, 3, observations="ar").fit(Y, num_iters=1)
    assert "LP" in capsys.readouterr().err


def test_a_stock_component_is_not_fitted_one_step_in_silence():
    model = ssm.HMM(2, 3, observations=stock.observations.AutoRegressiveObservations(2, 3))
    with pytest.warns(UserWarning, match="one step ahead only"):
        model.fit(Y, **QUICK)


def test_inputs_may_go_to_a_hand_built_part_alone_but_are_never_ignored_in_silence(recwarn):
    transitions = ssm.transitions.InputDrivenTransitions(2, 3, M=1)
    ssm.HMM(2, 3, transitions=transitions, observations="ar").fit(Y, inputs=Y[:, :1], **QUICK)
    assert not any("ignores" in str(warning.message) for warning in recwarn)
    with pytest.warns(UserWarning, match="ignores 1 column"):
        ssm.HMM(2, 3, observations="ar").fit(Y, inputs=Y[:, :1], **QUICK)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("family", [ssm.HMM, ssm.HSMM])
@pytest.mark.parametrize("observations", ["ar", "diagonal_robust_ar"])
@pytest.mark.parametrize(
    ("K", "data"),
    [(2, [Y, Y[:1], Y[:2]]), (2, np.c_[Y[:, :2], np.ones(150)]), (2, np.c_[Y[:, :2], Y[:, 0]]), (9, Y[:30])],
    ids=["one-row trial", "constant channel", "equal channels", "too many states"],
)
def test_degenerate_data_give_a_finite_model(family, observations, K, data):
    model = family(K, 3, observations=observations)
    assert np.isfinite(model.fit(data, **QUICK)).all()
    assert np.isfinite(flatten(model.observations.params)[0]).all()


def arhmm(**options):
    return ssm.HMM(2, 3, observations="ar", observation_kwargs=options)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: ssm.HMM(2, 3, observations="arr"), "Must be one of"),
        (lambda: ssm.HMM(2, 3, observation_kwargs={"horizon": 3}), "not the name of an autoregressive kind"),
        (lambda: arhmm(horizn=3), "horizn.*options are: horizon"),
        (lambda: arhmm(anchor="denoise"), "Did you mean 'denoised'"),
        (lambda: arhmm(support=np.ones(3)), r"shape \(3, 3\) or \(2, 3, 3\)"),
        (lambda: arhmm(horizon=200).fit(Y), "longest possible is horizon=149"),
        (lambda: arhmm().fit(Y[:1]), "longest trial has 1 rows"),
        (lambda: arhmm().fit(Y.T), "150 channels, but 3"),
        (lambda: arhmm().fit(np.where(Y > 1, np.inf, Y)), "infinity at row"),
        (lambda: arhmm().fit(np.ones((50, 3))), "Every channel is constant"),
        (lambda: ssm.HMM(2, 3, 2, observations="ar").fit(Y, inputs=Y[:, :1]), "Build it with M=1"),
        (lambda: arhmm().fit(Y, masks=np.ones(150, bool)), "masks must hold"),
        (lambda: arhmm().fit(Y, masks=Y > -3, method="adam"), "Use method='em'"),
        (lambda: arhmm().fit(Y, method="magic"), "Options are"),
        (lambda: ssm.HMM(2, 3, observations="poisson").fit(abs(Y), verbose=0), "ssm stopped in"),
    ],
)
def test_mistakes_get_a_clear_error(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
