"""Lookahead operators for a model that is already fitted."""

import copy
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from linocs_adapters.ssm.arguments import Data
from linocs_adapters.ssm.components import adopt
from linocs_adapters.ssm.hmm import HMM, HSMM
from linocs_adapters.ssm.host import running, ssm
from linocs_adapters.ssm.lds import LDS, SLDS
from linocs_adapters.ssm.repairs import repair
from linocs_adapters.ssm.scores import fit_error
from linocs_ssm.data.options import check_count

OURS = {ssm.HSMM: HSMM, ssm.HMM: HMM, ssm.LDS: LDS, ssm.SLDS: SLDS}  # subclasses first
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
    """A copy of a fitted HMM, HSMM, LDS or SLDS, after `num_iters` more rounds of EM with the lookahead.

    One-step fits to noisy data often settle on wrong states, which EM cannot leave. So a fresh start is tried
    too, and if it predicts clearly better it takes over, with its states numbered to match the model's.
    `options` are those of `LookaheadAR`.
    """
    check_count("num_iters", num_iters)
    kind = next((ours for stock, ours in OURS.items() if isinstance(model, stock)), None)
    if kind is None:
        raise ValueError(f"model is a {type(model).__name__}. Pass one of ssm's HMM, HSMM, LDS and SLDS.")
    work: Any = copy.deepcopy(model)
    work.__class__ = kind
    repair(work.transitions)
    if isinstance(work, HMM):
        work.observations = adopt(work.observations, **options)
        work = _continue(work, work._admit(datas, inputs, masks, tags), num_iters, verbose)
    else:
        repair(work.emissions)
        work.dynamics = adopt(work.dynamics, **options)
        data = work._admit(datas, inputs, masks, tags)
        with running():
            work._take(_continue(work._arhmm(), work._invert(data), num_iters, verbose))
        # The AR-HMM's noise includes the emissions'. ssm's own loop takes that out again.
        method = {} if work.dynamics.lags == 1 else {"method": "bbvi", "variational_posterior": "mf"}
        work.fit(*data, initialize=False, num_iters=num_iters, verbose=verbose, **method)
    if type(model) not in OURS:
        work.__class__ = type(model)
    return work


def _continue(model: HMM, data: Data, num_iters: int, verbose: int) -> HMM:
    fresh, before = copy.deepcopy(model), _states(model, data)
    model.fit(*data, initialize=False, num_iters=num_iters, verbose=verbose)
    allowed = model.observations.settings.allowed(model.K, model.D, model.observations.lags)
    if model.K == 1 or (allowed != allowed[0]).any():  # states with their own supports cannot be renumbered
        return model
    fresh.fit(*data, num_iters=num_iters, verbose=verbose)
    if not fit_error(fresh, data) < (1 - CLEAR_GAIN) * fit_error(model, data):
        return model
    fresh.permute(linear_sum_assignment(before.T @ _states(fresh, data), maximize=True)[1])
    return fresh


def _states(model: HMM, data: Data) -> Any:
    with running():
        return np.vstack([model.expected_states(*trial)[0] for trial in zip(*data, strict=True)])
