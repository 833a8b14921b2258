import numpy as np
import pytest

from linocs_adapters.ssm import host
from linocs_ssm.switching.m_step import MStep


@pytest.fixture(autouse=True)
def seeded():
    np.random.seed(0)


@pytest.fixture
def updates(monkeypatch):
    """The horizons that each call of the real M-step used, from here on."""
    seen = []
    for name, real in (("start", MStep.start), ("update", MStep.update)):

        def spy(step, *args, real=real, **kwargs):
            result = real(step, *args, **kwargs)
            seen.append(max(used.horizon for used in step.used))
            return result

        monkeypatch.setattr(MStep, name, spy)
    return seen


@pytest.fixture(scope="session")
def fit_stock():
    """Fit one of ssm's own models quietly, in the installed version's spelling."""

    def fit(model, *data, method=None, **options):
        latent = isinstance(model, host.ssm.SLDS)
        spell = host.slds_arguments if latent else host.hmm_arguments
        with host.running(verbose=0):
            model.fit(*data, **spell(method or ("laplace_em" if latent else "em"), 0, options))
        return model

    return fit


@pytest.fixture(scope="session")
def operator_error():
    """Mean distance from each true operator to the nearest fitted one."""
    return lambda fitted, true: np.linalg.norm(fitted[:, None] - true, axis=(2, 3)).min(0).mean()
