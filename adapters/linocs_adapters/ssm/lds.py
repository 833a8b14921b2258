"""ssm's SLDS and LDS, with a lookahead start, and the lookahead M-step beside the exact one."""

import copy
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from linocs_adapters.ssm import host, posteriors
from linocs_adapters.ssm.arguments import Data, admit, build, refuse_options, warn_if_stock, warn_of_strays
from linocs_adapters.ssm.components import Lookahead
from linocs_adapters.ssm.host import ssm
from linocs_adapters.ssm.initialization import (
    Start,
    hosts_start,
    initialize_emissions,
    lookahead_start,
    start_emissions,
)
from linocs_adapters.ssm.observed import check_dimensions, check_observations
from linocs_adapters.ssm.updates import DynamicsUpdate
from linocs_adapters.ssm.views import chain_of, dynamics_of, emissions_of, sequences_of
from linocs_ssm.data.messages import listed, warn
from linocs_ssm.data.options import check_count, check_horizon
from linocs_ssm.data.trials import Array
from linocs_ssm.latent.emissions import Posterior
from linocs_ssm.latent.inference import filter_states, infer

__all__ = ["LDS", "SLDS"]

RESTARTS = 3


def check_fit_options(kwargs: dict[str, Any]) -> None:
    refuse_options(kwargs, "dynamics")
    if not 0 <= kwargs.get("alpha", 0) <= 1:
        raise ValueError(f"alpha={kwargs['alpha']} is the share of the old parameters to keep, from 0 to 1.")


class SLDS(ssm.SLDS):
    """ssm's switching linear dynamical system, with its arguments. Lookahead options go in `dynamics_kwargs`.

    Attributes
    ----------
    updates_ : list of str
        Where the last fit's dynamics came from. First the start: "lookahead", "one step", "linear" or
        "given". Then each iteration's update: "lookahead", "exact", "sampled" or "gradient".

    Examples
    --------
    >>> import linocs_adapters.ssm as ssm
    >>> model = ssm.SLDS(10, 3, 2, transitions="sticky", dynamics_kwargs={"max_radius": 1.0})
    >>> model.dynamics.As.shape
    (3, 2, 2)
    """

    updates_: list[str]
    _update: Callable[[], None] | None = None  # during a fit, the dynamics' M-step

    def __init__(self, N: int, K: int, D: int, **kwargs: Any) -> None:
        self._build(ssm.SLDS.__init__, (N, K, D), kwargs)

    def initialize(
        self,
        datas: Any,
        inputs: Any = None,
        masks: Any = None,
        tags: Any = None,
        *,
        verbose: int = 0,
        num_init_iters: int = 50,
        discrete_state_init_method: str = "random",
        num_init_restarts: int = RESTARTS,
        num_em_iters: int | None = None,
    ) -> None:
        """Start the emissions from a linear model, and the rest from the most likely of several AR-HMMs."""
        check_count("num_init_restarts", num_init_restarts)
        data = self._admit(datas, inputs, masks, tags)
        num_iters = num_init_iters if num_em_iters is None else num_em_iters
        if verbose:
            print(f"Initializing with an ARHMM using {num_iters} steps of EM.")
        restarts = num_init_restarts if self.K > 1 else 1
        options = {"verbose": verbose, "num_iters": num_iters, "init_method": discrete_state_init_method}
        with host.running():
            if not self._owns_update:
                initialize_emissions(self.emissions, data)
            elif linear := start_emissions(self.emissions, data, num_iters):
                return self._take(lookahead_start(self, data, linear, restarts, **options))
            self._take(hosts_start(self, data, restarts, **options))

    def fit(
        self,
        datas: Any,
        inputs: Any = None,
        masks: Any = None,
        tags: Any = None,
        *,
        verbose: int = 2,
        method: str = "laplace_em",
        variational_posterior: Any = "structured_meanfield",
        variational_posterior_kwargs: dict[str, Any] | None = None,
        initialize: bool = True,
        discrete_state_init_method: str = "random",
        num_init_iters: int = 25,
        num_init_restarts: int = RESTARTS,
        **kwargs: Any,
    ) -> tuple[Any, Any]:
        """Run ssm's own loop, and return its ELBOs (num_iters + 1,) and the posterior.

        The gradient methods never call an M-step, so the lookahead is proposed once, after them.
        """
        check_fit_options(kwargs)
        data = self._admit(datas, inputs, masks, tags)
        if method == "laplace_em" and getattr(self.dynamics, "lags", 1) > 1:
            raise ValueError(
                "ssm's Laplace-EM needs lags=1. Use more latent dimensions instead, "
                "or method='bbvi' with variational_posterior='mf'."
            )
        warn_of_strays(data)
        self.updates_ = ["given"]
        if initialize:
            self.initialize(
                *data,
                verbose=verbose,
                num_init_iters=num_init_iters,
                discrete_state_init_method=discrete_state_init_method,
                num_init_restarts=num_init_restarts,
            )
        else:
            warn_if_stock(self.dynamics, "dynamics")
        posterior = self._posterior(variational_posterior, data, variational_posterior_kwargs)
        return self._run(posterior, data, method, verbose, kwargs), posterior

    def approximate_posterior(
        self,
        datas: Any,
        inputs: Any = None,
        masks: Any = None,
        tags: Any = None,
        *,
        method: str = "laplace_em",
        variational_posterior: Any = "structured_meanfield",
        verbose: int = 2,
        **kwargs: Any,
    ) -> tuple[Any, Any]:
        """Return the ELBOs (num_iters + 1,) and the posterior for new data, with the parameters held."""
        refuse_options(kwargs, "dynamics")
        data = self._admit(datas, inputs, masks, tags, learning=False)
        posterior = self._posterior(variational_posterior, data, None)
        with host.running(verbose):
            arguments = host.slds_arguments(method, verbose, kwargs)
            result = super().approximate_posterior(*data, variational_posterior=posterior, **arguments)
        return host.with_posterior(result, posterior)

    @property
    def _owns_update(self) -> bool:
        """Whether the dynamics are ours, and not ssm's own or a subclass with an M-step of the user's."""
        return type(self.dynamics).m_step is Lookahead.m_step

    def _build(self, stock_init: Any, sizes: tuple[int, ...], kwargs: dict[str, Any]) -> None:
        check_dimensions(kwargs.get("emissions", "gaussian_orthog"), sizes[0], sizes[-1])
        build(self, stock_init, "dynamics", sizes, kwargs)

    def _admit(self, *given: Any, learning: bool = True) -> Data:
        """ssm's four lists, checked."""
        data = check_observations(
            self.emissions, admit(self, *given), getattr(self.dynamics, "lags", 1), learning
        )
        if learning and isinstance(self.dynamics, Lookahead):
            check_horizon(self.dynamics.settings.horizon, list(map(len, data.datas)), self.dynamics.lags)
        return data

    def _take(self, start: Start) -> None:
        self.init_state_distn, self.transitions = start.arhmm.init_state_distn, start.arhmm.transitions
        self.dynamics, self.updates_ = start.arhmm.observations, [start.kind]
        if self._owns_update:
            self.dynamics._fitted_like(self.dynamics if start.kind == "lookahead" else None)

    def _dynamics_update(self, data: Data, alpha: float | None) -> Any:
        return DynamicsUpdate(self, data, alpha) if self._owns_update else None

    def _run(self, posterior: Any, data: Data, method: str, verbose: int, kwargs: dict[str, Any]) -> Any:
        """ssm's loop, with our update of the dynamics in it. Returns the ELBOs."""
        by_gradient = method != "laplace_em" or kwargs.get("parameters_update") == "sgd"
        update = self._dynamics_update(data, kwargs.get("alpha"))

        def step() -> None:
            self.updates_.append(update(posterior))
            if self.updates_[-1] == "lookahead":  # the posterior was smoothed with other operators
                posteriors.update_latents(self, posterior, data)

        with host.running(verbose):
            self._update = update and step
            try:
                arguments = host.slds_arguments(method, verbose, kwargs)
                elbos, _ = super().fit(*data, variational_posterior=posterior, initialize=False, **arguments)
            finally:
                del self._update
            self.updates_ += ["gradient" if by_gradient else "sampled"] * (len(elbos) - len(self.updates_))
            if by_gradient and update:
                self._propose_once(update, posterior, data)
            self._warn_of_unfitted(posterior, data)
        return elbos

    @host.running()
    def _posterior(self, kind: Any, data: Data, options: dict[str, Any] | None) -> Any:
        """Started by the filter. ssm starts at the noisy rows, which small process noise cannot explain."""
        emissions = emissions_of(self.emissions, data.inputs, data.tags) if self._owns_update else None
        if emissions is None or not isinstance(kind, str):
            return posteriors.make_posterior(self, kind, data, options)
        sequences, dynamics = sequences_of(data), dynamics_of(self.dynamics)
        latents = emissions.rough_latents(sequences)
        for _ in range(2):  # the second pass has better latents for counts and for recurrent transitions
            chain = chain_of(self, sequences.split(latents.means), data)
            states = filter_states(dynamics, emissions.evidence(sequences, latents), sequences, chain)[0]
            latents = infer(dynamics, emissions, sequences, latents, states.argmax(1))[0]
        spread = min(
            np.linalg.eigvalsh(dynamics.Q).min() / 2, np.einsum("tii->ti", latents.covariances).mean()
        )
        options = {"initial_variance": spread, **(options or {})}
        posterior = posteriors.make_posterior(self, kind, data, options, sequences.split(latents.means))
        if isinstance(posterior, posteriors.STRUCTURED):
            posteriors.set_states(self, posterior, sequences.split(np.eye(self.K)[states.argmax(1)]), data)
        return posterior

    def _fit_laplace_em_continuous_state_update(self, *args: Any) -> None:
        # Both versions end their arguments with the four lists and three options.
        twin = copy.copy(self)
        twin.emissions = posteriors.with_sound_curvature(self.emissions, Data(*args[-7:-3]))
        ssm.SLDS._fit_laplace_em_continuous_state_update(twin, *args)

    def _fit_laplace_em_params_update(self, *args: Any) -> None:
        twin = copy.copy(self)
        if self._update is not None:
            self._update()
            twin.dynamics = SimpleNamespace(params=(0.0,), m_step=lambda *args, **kwargs: None)
        ssm.SLDS._fit_laplace_em_params_update(twin, *args)

    def _states_at_mean(self, posterior: Any, data: Data) -> tuple[list[Array], list[Any]]:
        means = (
            posterior.mean_continuous_states
            if isinstance(posterior, posteriors.STRUCTURED)
            else posterior.mean
        )
        return means, [self.expected_states(*trial) for trial in zip(means, *data, strict=True)]

    def _propose_once(self, update: DynamicsUpdate, posterior: Any, data: Data) -> None:
        means, states = self._states_at_mean(posterior, data)
        if update.look_ahead(states, Posterior.at(np.vstack(means)), dynamics_of(self.dynamics)):
            self.updates_.append("lookahead")

    def _warn_of_unfitted(self, posterior: Any, data: Data) -> None:
        seen = [mask.sum(1) > 0 for mask in data.masks]
        if (stride := np.gcd.reduce(np.concatenate([np.diff(np.flatnonzero(rows)) for rows in seen]))) != 1:
            warn(
                f"The rows that have data are always a multiple of {stride} steps apart, so the data "
                f"determine only A to the power {stride}. The fitted operator is one of its roots."
                if stride
                else "No trial has data in two of its rows, so the operator is not determined."
            )
        if self.K > 1:
            structured = isinstance(posterior, posteriors.STRUCTURED)
            states = (
                posteriors.expected_states(posterior)
                if structured
                else self._states_at_mean(posterior, data)[1]
            )
            rows = sum(own[0][1:][present[1:]].sum(0) for own, present in zip(states, seen, strict=True))
            if len(unused := np.flatnonzero(rows <= self.D)):
                warn(f"These states have too few rows to fit their operators: {listed(unused)}. Lower K.")


class LDS(SLDS, ssm.LDS):
    """ssm's linear dynamical system, with its arguments. Lookahead options go in `dynamics_kwargs`.

    It has the `updates_` of `SLDS`.

    Examples
    --------
    >>> import linocs_adapters.ssm as ssm
    >>> model = ssm.LDS(10, 2, emissions="gaussian", dynamics_kwargs={"max_radius": 1.0})
    >>> model.dynamics.As.shape
    (1, 2, 2)
    """

    def __init__(self, N: int, D: int, **kwargs: Any) -> None:
        self._build(ssm.LDS.__init__, (N, D), kwargs)
