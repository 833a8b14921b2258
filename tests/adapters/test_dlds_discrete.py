"""The lookahead steps, in the real dlds-discrete's loop."""

from inspect import signature

import numpy as np
import pytest
from dlds_discrete import main_functions as host

from linocs_adapters import dlds
from linocs_ssm import synthetic

SYSTEM = synthetic.pseudo_switching(600, noise=0.2, dwell=70, random_state=1)
DATA, TRUE_C = SYSTEM.y.T, SYSTEM.coefficients.T
pytestmark = pytest.mark.filterwarnings(
    "ignore:Mean of empty slice", "ignore:invalid value encountered in scalar"
)


def error(c, F):
    return np.linalg.norm(np.tensordot(c.T, F, 1) - SYSTEM.A, axis=(1, 2)).mean()


def test_the_loop_beats_its_own_steps_even_when_they_start_from_the_truth():
    np.random.seed(0)
    start = {"F": list(SYSTEM.basis), "coefficients": TRUE_C, "step_f": 1e-3}
    own = host.train_model_include_D(data=DATA, max_iter=3, **start)
    with dlds.lookahead(horizon=16):
        ours = host.train_model_include_D(data=DATA, max_iter=9)  # long enough to stall, and be shaken
    assert error(*ours[:2]) < min(0.1, 0.5 * error(*own[:2]))
    np.testing.assert_allclose(abs(np.linalg.eigvals(ours[1])).max(1), 1)


def test_each_step_finds_its_half_when_given_the_other():
    c = dlds.update_c(list(SYSTEM.basis), DATA)
    assert c.shape == (3, 599) and error(c, SYSTEM.basis) < 0.06
    shaken = SYSTEM.basis + 0.01 * np.random.default_rng(0).normal(size=(3, 3, 3))
    F = dlds.update_f_all(DATA, list(shaken), c, 30, normalize_eig=False)
    assert isinstance(F, list) and error(c, F) < 0.08


def test_the_host_is_restored_after_an_exception():
    before, defaults = dict(vars(host)), host.train_model_include_D.__defaults__
    with pytest.raises(KeyError), dlds.lookahead():
        assert host.update_c is not before["update_c"] and host.update_f_all is not before["update_f_all"]
        raise KeyError
    assert vars(host).keys() == before.keys() and all(vars(host)[name] is before[name] for name in before)
    assert host.train_model_include_D.__defaults__ is defaults


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dlds.update_c(list(SYSTEM.basis), DATA.T), "time runs along the columns"),
        (lambda: dlds.update_c(list(SYSTEM.basis), [DATA, DATA]), "use DecomposedLinocs"),
        (lambda: dlds.update_f_all(DATA, list(SYSTEM.basis), TRUE_C.T, 30), r"shape \(3, 599\)"),
        (lambda: dlds.lookahead(horizn=3).__enter__(), "Did you mean 'horizon'"),
    ],
)
def test_wrong_shapes_and_options_get_a_clear_error(call, message):
    with pytest.raises(ValueError, match=message):
        call()


DECAY = 0.9 ** np.arange(12.0)[None]
ONE, ONES = [np.eye(1)], np.ones((1, 11))


@pytest.mark.parametrize("name", ["update_c", "update_f_all"])
def test_the_steps_take_the_hosts_arguments_in_the_hosts_order(name):
    assert list(signature(getattr(dlds, name)).parameters) == list(signature(getattr(host, name)).parameters)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"direction": "n2c"}, "direction='n2c'"),
        ({"clear_dyn": DECAY}, "clear_dyn"),
        ({"params_update_c": {"update_c_type": "lasso"}}, "update_c_type='lasso'.*sparsity="),
        ({"params_update_c": {"reg_term": 0.1}}, "reg_term=0.1.*sparsity="),
        ({"params_update_c": {"smooth_term": 0.1}}, "smooth_term=0.1.*smoothness="),
        ({"other_params": {"tol": 0.1}}, "tol=0.1"),
        ({"skip_error": True}, "skip_error=True"),
        ({"cofficients": ONES}, "cofficients"),
    ],
)
def test_update_c_refuses_what_it_cannot_follow(arguments, named):
    with pytest.raises(ValueError, match=named):
        dlds.update_c(ONE, DECAY, **arguments)


@pytest.mark.parametrize("name", ["normalize", "acumulated_error", "weights_power", "action_along_time"])
def test_update_f_all_refuses_what_it_cannot_follow(name):
    with pytest.raises(ValueError, match=name):
        dlds.update_f_all(DECAY, ONE, ONES, 30, **{name: True})


def test_a_step_of_zero_keeps_the_basis_and_other_step_sizes_get_a_warning():
    assert dlds.update_f_all(DECAY, ONE, ONES, 0, normalize_eig=False)[0] == 1
    for arguments in ({"step_f": 1e-3}, {"action_along_time": "median"}):
        with pytest.warns(UserWarning, match="have no effect"):
            F = dlds.update_f_all(DECAY, ONE, ONES, normalize_eig=False, **arguments)
        assert F[0] == pytest.approx(0.9, abs=1e-3)


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_loops_seed_and_last_update_still_work():
    data = np.vstack([DECAY, (-0.9) ** np.arange(12.0)])
    with dlds.lookahead(horizon=2, smoothness=1.0, anchor="observed"):
        c, F, *_ = host.train_model_include_D(
            data=data, num_subdyns=1, max_iter=4, seed=3, include_last_up=True
        )
    np.testing.assert_allclose(c[0, 5] * F[0], np.diag([0.9, -0.9]), atol=0.01)
