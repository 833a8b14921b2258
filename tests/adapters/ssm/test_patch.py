"""Every form of import, and the SciPy option that ssm passes."""

import numpy as np
import pytest

import linocs_adapters.ssm as ours
from linocs_adapters.ssm import host


@pytest.mark.parametrize(
    "form",
    [
        "from ssm import LDS",
        "from ssm.lds import LDS",
        "from ssm.lds import *",
        "import ssm.util; LDS = ssm.LDS",
    ],
)
def test_every_form_of_import_gives_our_model_until_the_patch_ends(form):
    inside, after = {}, {}
    with ours.patch():
        exec(form, inside)
    exec(form, after)
    assert inside["LDS"] is ours.LDS and after["LDS"] is host.ssm.LDS is not ours.LDS


@pytest.mark.filterwarnings("ignore:divide by zero")  # in ssm's own semi-Markov transitions
def test_a_script_that_binds_ssm_again_keeps_our_models_and_functions():
    y = np.random.randn(60, 2).cumsum(0)
    with ours.patch():
        import ssm.util

        model = ssm.HSMM(2, 2, observations="ar")
        model.fit(y, num_iters=1, verbose=0)
        assert isinstance(model.observations, ssm.LookaheadAR) and ssm.score_by_horizon(model, y)[0] > 0.5


@pytest.mark.filterwarnings("error")
def test_ssms_optimiser_passes_scipy_no_option_that_it_has_dropped():
    assert ours.optimizers.lbfgs(lambda x, _: ((x - 3) ** 2).sum(), np.zeros(2)) == pytest.approx([3, 3])
