"""Import ssm, and tell its two versions apart: the 2019 release on PyPI, and today's repository.

Both call themselves 0.0.1, so the test is a feature.
Only this module, `posteriors` and `repairs` ask which is installed.
"""

import inspect
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from scipy.optimize import minimize
from tqdm.auto import trange


def _import_ssm() -> Any:
    found = find_spec("ssm")
    if found is None or found.origin is None:  # a bare folder named ssm, such as a clone, has no origin
        raise ImportError("This needs Linderman's ssm, which is not installed. Run: linocs install-ssm")
    try:
        if find_spec("autograd.scipy.misc") is None:  # the release imports logsumexp from there
            misc = sys.modules["autograd.scipy.misc"] = ModuleType("autograd.scipy.misc")
            misc.__spec__ = ModuleSpec(misc.__name__, None)
            vars(misc)["logsumexp"] = import_module("autograd.scipy.special").logsumexp
        for part in ("hmm", "lds"):
            import_module(f"ssm.{part}")
    except (ImportError, ValueError) as error:  # ValueError: compiled against another NumPy
        raise ImportError(
            f"The ssm in {Path(found.origin).parent} cannot be imported ({error}). "
            "Run: pip uninstall ssm, then: linocs install-ssm"
        ) from error
    # A copy of the package's names, which stay ssm's own after `patch`.
    package, own = import_module("ssm"), ModuleType("ssm")
    vars(own).update(vars(package), __getattr__=partial(getattr, package))
    return own


def _without_disp(*args: Any, **kwargs: Any) -> Any:
    """SciPy's `minimize`, less the option that ssm passes and SciPy's L-BFGS-B has dropped."""
    kwargs["options"] = {name: value for name, value in kwargs.get("options", {}).items() if name != "disp"}
    return minimize(*args, **kwargs)


ssm = _import_ssm()
RELEASE = "num_em_iters" in inspect.signature(ssm.HMM._fit_em).parameters
HESSIAN = ("" if RELEASE else "neg_") + "hessian_expected_log_dynamics_prob"  # the dynamics' method
TRANSITION_HESSIAN = HESSIAN.replace("dynamics", "trans")
EMISSION_HESSIAN = HESSIAN.replace("expected_log_dynamics", "log_emissions")

for _name in ("optimizers", "util" if RELEASE else "regression"):
    getattr(ssm, _name).minimize = _without_disp

_verbose = ContextVar("verbose", default=2)

if RELEASE:
    # The release has no `verbose`. Outside `running`, this stand-in does just what the original does.
    def _bar(*args: Any, **kwargs: Any) -> Any:
        return trange(*args, **kwargs, **({} if _verbose.get() == 2 else {"disable": True}))

    ssm.hmm.trange = ssm.lds.trange = _bar


@contextmanager
def running(verbose: int = 2) -> Iterator[None]:
    """Run ssm at today's `verbose`, and turn its bare assertions and exceptions into ValueErrors."""
    token = _verbose.set(verbose)
    try:
        yield
    except (AssertionError, np.linalg.LinAlgError) as error:
        frames = traceback.extract_tb(error.__traceback__)
        inside = [frame for frame in frames if Path(frame.filename).parent == Path(ssm.__file__).parent]
        if not inside:
            raise
        raise ValueError(
            f"ssm stopped in {inside[-1].name} ({Path(inside[-1].filename).name}): "
            f"{str(error) or inside[-1].line}. Check that the data suit the model, standardise the "
            "channels, or try fewer states or latent dimensions."
        ) from error
    except Exception as error:
        if type(error) is not Exception:
            raise
        raise ValueError(str(error)) from error
    finally:
        _verbose.reset(token)


def hmm_arguments(method: str, verbose: int, kwargs: dict[str, Any]) -> dict[str, Any]:
    """Keywords for the installed `HMM.fit` or `HSMM.fit`, from either version's spelling."""
    kwargs = dict(kwargs, method=method)
    if method == "em":
        iterations = "num_em_iters" if RELEASE else "num_iters"
        kwargs[iterations] = kwargs.pop("num_iters", kwargs.pop("num_em_iters", 100))
    return kwargs if RELEASE else dict(kwargs, verbose=verbose)


def slds_arguments(method: str, verbose: int, kwargs: dict[str, Any]) -> dict[str, Any]:
    """Keywords for the installed `SLDS.fit` or `approximate_posterior`, from either version's spelling."""
    kwargs = dict(kwargs, method="bbvi" if method == "svi" else method)
    return kwargs if RELEASE else dict(kwargs, verbose=verbose)


def ar_prior(part: Any) -> tuple[Any, Any]:
    """J0 (K, P, P) and h0 (K, P, D) of the Gaussian prior on the P columns of [A, V, b]."""
    if hasattr(part, "J0"):
        return part.J0, part.h0
    sizes = {"A": part.D * part.lags, "V": part.M, "b": 1}
    penalties = [np.full(size, getattr(part, f"l2_penalty_{name}", 0.0)) for name, size in sizes.items()]
    J0 = np.tile(np.diag(np.concatenate(penalties)), (part.K, 1, 1))
    return J0, np.zeros((*J0.shape[:2], part.D))


def noise_prior(part: Any) -> tuple[Any, float]:
    """What the stock M-step adds to the residuals' scatter, and to their count."""
    if hasattr(part, "Psi0") and not hasattr(part, "nus"):
        return part.Psi0, part.nu0 + part.D + 1
    return 0.0, 0.0


def initial_probabilities(model: Any) -> Any:
    log_pi0 = model.init_state_distn.log_pi0
    pi0 = np.exp(log_pi0 - log_pi0.max())
    return pi0 / pi0.sum()


def start_arguments(init_method: str) -> dict[str, str]:
    """Keywords for the `initialize` of ssm's own observations."""
    return {} if RELEASE else {"init_method": init_method}


def with_posterior(result: Any, posterior: Any) -> tuple[Any, Any]:
    """The release's `approximate_posterior` returns the ELBOs alone."""
    return (result, posterior) if RELEASE else result
