"""ssm's HMM and HSMM, whose autoregressive observations get the lookahead M-step."""

import copy
from typing import Any

import numpy as np
from autograd.tracer import isbox

from linocs_adapters.ssm import host
from linocs_adapters.ssm.arguments import (
    Data,
    admit,
    build,
    refuse_options,
    warn_if_stock,
    warn_of_strays,
    with_steps,
)
from linocs_adapters.ssm.components import Lookahead, fitted_of, parameters_of
from linocs_adapters.ssm.host import ssm
from linocs_ssm.data.options import check_count, check_horizon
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


def _check_lags(kwargs: dict[str, Any]) -> None:
    check_count("lags", (kwargs.get("observation_kwargs") or {}).get("lags", 1))


class HMM(ssm.HMM):
    """ssm's HMM, with its arguments. Autoregressive observations are fitted to predict many steps ahead.

    The lookahead's options, such as `horizon`, go in `observation_kwargs`. After a fit, states, likelihoods
    and samples allow for the measurement noise that it has found.

    Attributes
    ----------
    observations.horizon_, observations.ridge_, observations.anchor_, observations.pooling_ : (K,)
        What each state was fitted with. A horizon of 0 marks an operator that no fit stands behind.
    observations.noise_variance_ : (K, D)
        The variance of the measurement noise.
    observations.process_covariance_ : (K, D, D)
        The covariance of the process noise. `Sigmas` is that of the one-step residuals, which hold both.

    Examples
    --------
    >>> import linocs_adapters.ssm as ssm
    >>> from linocs_ssm import synthetic
    >>> model = ssm.HMM(1, 2, observations="ar", observation_kwargs={"horizon": 10})
    >>> log_probabilities = model.fit(synthetic.rotation(200, random_state=0).y, num_iters=2, verbose=0)
    >>> model.observations.noise_variance_.round(1)
    array([[0.1, 0.1]])
    """

    def __init__(self, K: int, D: int, *args: Any, **kwargs: Any) -> None:
        _check_lags(kwargs)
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
        """Run ssm's own loop. Its gradient methods call no M-step, so a few rounds of ours follow them.

        Returns
        -------
        log_probabilities : (num_iters + 1,)
            They need not rise, since the M-step looks further ahead than they do.
        """
        part = self.observations
        refuse_options(kwargs, "observations")
        warn_if_stock(part, "observations")
        data = self._admit(datas, inputs, masks, tags)
        ours = isinstance(part, Lookahead)
        if ours and method != "em" and not all(np.all(mask) for mask in data.masks):
            raise ValueError(f"The data have gaps, which method={method!r} cannot take. Use method='em'.")
        if ours:
            warn_of_strays(data)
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
        """Draw a recording, as in ssm.

        After a lookahead fit only the process noise is carried from row to row, and the measurement noise is
        added at the end. Without a `prefix` or a preset `mu_init`, the sample begins as a training trial did.

        Returns
        -------
        states : (T,)
        rows : (T, D)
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
    """ssm's HSMM, whose states have durations of their own, with the lookahead as in `HMM`.

    Examples
    --------
    >>> import linocs_adapters.ssm as ssm
    >>> type(ssm.HSMM(2, 3, observations="ar").observations).__name__
    'LookaheadAR'
    """

    def __init__(self, K: int, D: int, *args: Any, **kwargs: Any) -> None:
        _check_lags(kwargs)
        build(self, ssm.HSMM.__init__, "observations", (K, D, *args), kwargs)

    posterior_sample = _knowing_the_noise("posterior_sample")
