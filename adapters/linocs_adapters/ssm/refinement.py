"""Lookahead operators for a model that is already fitted."""

import copy
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from linocs_adapters.ssm.arguments import Data
from linocs_adapters.ssm.components import Lookahead, adopt
from linocs_adapters.ssm.hmm import HMM, HSMM
from linocs_adapters.ssm.host import running, ssm
from linocs_adapters.ssm.initialization import lookahead_start
from linocs_adapters.ssm.lds import LDS, RESTARTS, SLDS
from linocs_adapters.ssm.repairs import repair
from linocs_adapters.ssm.scores import score_by_horizon
from linocs_adapters.ssm.views import emissions_of, sequences_of
from linocs_ssm.data.messages import warn
from linocs_ssm.data.options import check_count
from linocs_ssm.data.trials import Array
from linocs_ssm.latent.start import start_behind

OURS = {ssm.HSMM: HSMM, ssm.HMM: HMM, ssm.LDS: LDS, ssm.SLDS: SLDS}  # subclasses first
SCORED_STEPS = 10
CLEAR_GAIN = 0.02  # share of the error that a fresh start must save to replace the model's own states


def refine(
    model: Any,
    datas: Any,
    inputs: Any = None,
    masks: Any = None,
    tags: Any = None,
    *,
    num_iters: int = 20,
    verbose: int = 0,
    **options: Any,
) -> Any:
    """Improve a fitted HMM, HSMM, LDS or SLDS by `num_iters` more rounds of EM, with the lookahead.

    One-step fits to noisy data often settle on wrong states, which EM cannot leave. So a fresh start is tried
    too, and if it is clearly better it takes over, with its states numbered to match the model's.
    `options` are those of `LookaheadAR`.

    Returns
    -------
    model
        A copy, which predicts the next ten steps of the data at least as well as the model did. If no
        refinement does, it has the model's own parameters, and a warning says so. Options that constrain
        the operators always hold, even at a cost in prediction.

    Examples
    --------
    >>> import numpy as np
    >>> import linocs_adapters.ssm as ssm
    >>> from linocs_ssm import synthetic
    >>> y = synthetic.rotation(200, random_state=0).y
    >>> better = ssm.refine(ssm.HMM(1, 2, observations="ar"), y, num_iters=2, horizon=10)
    >>> round(float(abs(np.linalg.eigvals(better.observations.As[0])).max()), 1)
    1.0
    """
    check_count("num_iters", num_iters)
    kind = next((ours for stock, ours in OURS.items() if isinstance(model, stock)), None)
    if kind is None:
        raise ValueError(f"model is a {type(model).__name__}. Pass one of ssm's HMM, HSMM, LDS and SLDS.")
    if hasattr(type(model), "basis_"):
        raise ValueError("A DLDS has lookahead operators already. To go on, call fit with initialize=False.")
    given: Any = copy.deepcopy(model)
    given.__class__, role = kind, "observations" if isinstance(model, ssm.HMM) else "dynamics"
    for name in ("transitions", "emissions"):
        if hasattr(given, name):
            repair(getattr(given, name))
    work = copy.deepcopy(given)
    setattr(work, role, part := adopt(getattr(work, role), **options))
    data = work._admit(datas, inputs, masks, tags)
    # States with their own supports cannot be renumbered.
    allowed = part.settings.allowed(part.K, part.D, part.lags)
    improve = _improve_observed if role == "observations" else _improve_latent
    work = improve(work, data, {"num_iters": num_iters, "verbose": verbose}, (allowed == allowed[0]).all())
    own = getattr(given, role)
    admissible = np.array_equal(part.settings.hold(own.As), own.As) and (
        part.settings.fit_offset or not own.bs.any()
    )
    if admissible and not isinstance(own, Lookahead):
        setattr(given, role, adopt(own, **options))
    if admissible and _error(work, data) > _error(given, data):
        warn("No refinement predicts these data better than the model does, so its parameters are kept.")
        work = given
    if type(model) not in OURS:
        work.__class__ = type(model)
    return work


def _improve_observed(model: HMM, data: Data, options: dict[str, Any], restarts: bool) -> HMM:
    fresh, before = copy.deepcopy(model), _states(model, data)
    model.fit(*data, initialize=False, **options)
    if model.K == 1 or not restarts:
        return model
    fresh.fit(*data, **options)
    if not _error(fresh, data) < (1 - CLEAR_GAIN) * _error(model, data):
        return model
    return _numbered_as(before, fresh, _states(fresh, data))


def _improve_latent(model: SLDS, data: Data, options: dict[str, Any], restarts: bool) -> SLDS:
    if model.dynamics.lags > 1:
        options = {**options, "method": "bbvi", "variational_posterior": "mf"}
    fresh = copy.deepcopy(model)
    before = _latent_states(model, model.fit(*data, initialize=False, **options)[1], data)
    emissions = emissions_of(fresh.emissions, data.inputs, data.tags)
    if emissions is None or not restarts:
        return model
    with running():  # behind the model's own emissions, so that the latents keep their meaning
        linear = start_behind(emissions, sequences_of(data), "nothing")
        fresh._take(lookahead_start(fresh, data, linear, RESTARTS, num_iters=25, verbose=options["verbose"]))
    start = fresh.updates_
    after = _latent_states(fresh, fresh.fit(*data, initialize=False, **options)[1], data)
    fresh.updates_[:1] = start
    return _numbered_as(before, fresh, after) if _error(fresh, data) < _error(model, data) else model


def _error(model: Any, data: Data) -> float:
    """The share of the variance that is missed over the next steps, or else minus the ELBO."""
    part = getattr(model, "dynamics", None) or model.observations
    if isinstance(model, SLDS) and emissions_of(model.emissions, data.inputs, data.tags) is None:
        method = {} if part.lags == 1 else {"method": "bbvi", "variational_posterior": "mf"}
        return -float(np.mean(model.approximate_posterior(*data, num_iters=10, verbose=0, **method)[0][-5:]))
    steps = max(min(SCORED_STEPS, (max(map(len, data.datas)) - part.lags) // 2), 1)
    return 1 - float(score_by_horizon(model, *data, steps=steps).mean())


def _numbered_as(before: Array, model: Any, states: Array) -> Any:
    model.permute(linear_sum_assignment(before.T @ states, maximize=True)[1])
    return model


def _states(model: HMM, data: Data) -> Array:
    with running():
        return np.vstack([model.expected_states(*trial)[0] for trial in zip(*data, strict=True)])


def _latent_states(model: SLDS, posterior: Any, data: Data) -> Array:
    return np.vstack([states[0] for states in model._states_at_mean(posterior, data)[1]])
