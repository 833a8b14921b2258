"""The lookahead steps, in the real dlds-discrete's loop."""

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
        (lambda: dlds.update_f_all(DATA, list(SYSTEM.basis), TRUE_C.T, 1), r"shape \(3, 599\)"),
        (lambda: dlds.lookahead(horizn=3).__enter__(), "Did you mean 'horizon'"),
    ],
)
def test_wrong_shapes_and_options_get_a_clear_error(call, message):
    with pytest.raises(ValueError, match=message):
        call()
