"""ssm's HMM and HSMM, whose autoregressive observations get the lookahead M-step."""

import copy
from typing import Any

import numpy as np
from autograd.tracer import isbox

from linocs_adapters.ssm import host
from linocs_adapters.ssm.arguments import Data, admit, build, refuse_options, warn_if_stock, with_steps
from linocs_adapters.ssm.components import Lookahead, fitted_of, parameters_of
from linocs_adapters.ssm.host import ssm
from linocs_ssm.data.options import check_horizon
from linocs_ssm.switching.sampling import RowSampler
from linocs_ssm.switching.windows import WeightedRows

__all__ = ["HMM", "HSMM"]

REFINEMENT_ROUNDS = 5


def _knowing_the_noise(name: str) -> Any:
    """ssm's method, with each row judged by all the rows before it if the fit has found measurement noise."""

    def method(self: Any, *args: Any, **kwargs: Any) -> Any:
        part = self.observations
        fitted = isinstance(part, Lookahead) and part._step.noise and not any(map(isbox, part.params))
        if fitted and part.noise_variance_.any():
            self = _with_part(self, log_likelihoods=part._filtered_likelihoods)
        return getattr(super(HMM, self), name)(*args, **kwargs)

    return method


def _with_part(model: Any, **methods: Any) -> Any:
    """A view of the model, in which the observations have these methods."""
    view = copy.copy(model)
    view.observations = copy.copy(model.observations)
    vars(view.observations).update(methods)
    return view


class HMM(ssm.HMM):
    """ssm's HMM, with its arguments. Lookahead options go in `observation_kwargs`."""

    def __init__(self, K: int, D: int, *args: Any, **kwargs: Any) -> None:
        build(self, ssm.HMM.__init__, "observations", (K, D, *args), kwargs)

    expected_states = _knowing_the_noise("expected_states")
    most_likely_states = _knowing_the_noise("most_likely_states")
    filter = _knowing_the_noise("filter")
    log_likelihood = _knowing_the_noise("log_likelihood")

    def initialize(
        self, datas: Any, inputs: Any = None, masks: Any = None, tags: Any = None, init_method: str = "random"
    ) -> None:
        data = self._admit(datas, inputs, masks, tags)
        ours = isinstance(self.observations, Lookahead)
        start = {"init_method": init_method} if ours else host.start_arguments(init_method)
        with host.running():
            self.init_state_distn.initialize(*data)
            self.transitions.initialize(*data)
            self.observations.initialize(*data, **start)

    def fit(
        self,
        datas: Any,
        inputs: Any = None,
        masks: Any = None,
        tags: Any = None,
        *,
        verbose: int = 2,
        method: str = "em",
        initialize: bool = True,
        init_method: str = "random",
        **kwargs: Any,
    ) -> Any:
        """Run ssm's own loop, and return its log probabilities.

        The gradient methods never call an M-step, so a few rounds of the lookahead one follow them.
        """
        part = self.observations
        refuse_options(kwargs, "observations")
        warn_if_stock(part, "observations")
        data = self._admit(datas, inputs, masks, tags)
        ours = isinstance(part, Lookahead)
        if ours and method != "em" and not all(np.all(mask) for mask in data.masks):
            raise ValueError(f"The data have gaps, which method={method!r} cannot take. Use method='em'.")
        if initialize:
            self.initialize(*data, init_method=init_method)
        elif ours and not part._step.has_seen(
            part._weighted([np.ones((len(y), 1)) for y in data.datas], *data[:3])
        ):
            part._forget()
        with host.running(verbose):
            lls = super().fit(*data, initialize=False, **host.hmm_arguments(method, verbose, kwargs))
            if ours and len(lls) > 1:
                self._finish(data, int(part._step.undecided) if method == "em" else REFINEMENT_ROUNDS)
        return lls

    def sample(
        self, T: int, prefix: Any = None, input: Any = None, tag: Any = None, with_noise: bool = True
    ) -> Any:
        """Draw states (T,) and rows (T, D), as in ssm.

        After a lookahead fit only the process noise is carried from row to row, and the measurement noise is
        added at the end. Without a `prefix` or a preset `mu_init`, the sample begins as a training trial did.
        """
        part = self.observations
        sampler = fitted_of(part).sampler if isinstance(part, Lookahead) else None
        if sampler is None or not with_noise:
            return super().sample(T, prefix, input, tag, with_noise)
        draws = RowSampler(sampler, np.random, getattr(part, "nus", None))

        def sample_x(z: int, xhist: Any, input: Any = None, **kwargs: Any) -> Any:
            if len(xhist) < part.lags and part.mu_init.any():
                return part.sample_x(z, xhist, input, **kwargs)
            return draws.next_row(z, xhist, input)

        states, rows = super(HMM, _with_part(self, sample_x=sample_x)).sample(T, prefix, input, tag)
        return states, draws.recorded(states, rows)

    def _finish(self, data: Data, rounds: int) -> None:
        """M-steps of the observations alone, the last of which chooses the settings; then the noise."""
        part = self.observations

        def weighted() -> WeightedRows:
            states = [self.expected_states(*trial)[0] for trial in zip(*data, strict=True)]
            return part._weighted(states, *data[:3])

        for left in reversed(range(rounds)):
            part._update(weighted(), part._prior(), decide=not left)
        part._step.finish(parameters_of(part), weighted(), part._prior())
        part._averaged_with = None

    def _admit(self, *given: Any) -> Data:
        if not isinstance(self.observations, Lookahead):
            return Data(*given)
        lags = self.observations.lags
        data = with_steps(admit(self, *given), lags)
        check_horizon(self.observations.settings.horizon, [len(rows) for rows in data.datas], lags)
        return data


class HSMM(HMM, ssm.HSMM):
    """ssm's HSMM, with its arguments. Lookahead options go in `observation_kwargs`."""

    def __init__(self, K: int, D: int, *args: Any, **kwargs: Any) -> None:
        build(self, ssm.HSMM.__init__, "observations", (K, D, *args), kwargs)

    posterior_sample = _knowing_the_noise("posterior_sample")
