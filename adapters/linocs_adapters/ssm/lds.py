"""ssm's SLDS and LDS, whose dynamics get the lookahead M-step, from the initialisation on."""

import copy
from typing import Any

import numpy as np

from linocs_adapters.ssm import host
from linocs_adapters.ssm.arguments import Data, admit, build, warn_if_stock
from linocs_adapters.ssm.components import Lookahead
from linocs_adapters.ssm.hmm import HMM, REFINEMENT_ROUNDS
from linocs_adapters.ssm.host import ssm
from linocs_adapters.ssm.readout import check_dimensions, check_observations, projected
from linocs_adapters.ssm.repairs import start_emissions
from linocs_adapters.ssm.scores import fit_error
from linocs_ssm.data.options import check_count, check_horizon

__all__ = ["LDS", "SLDS"]


class SLDS(ssm.SLDS):
    """ssm's SLDS, with its arguments. Lookahead options go in `dynamics_kwargs`."""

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
        num_init_restarts: int = 1,
        num_em_iters: int | None = None,
    ) -> None:
        """As in ssm: start the emissions by PCA, and the rest by an AR-HMM on the projected observations."""
        check_count("num_init_restarts", num_init_restarts)
        data = self._admit(datas, inputs, masks, tags)
        with host.running():
            start_emissions(self.emissions, data)
            latents = self._invert(data)
        num_iters = num_init_iters if num_em_iters is None else num_em_iters
        if verbose:
            print(f"Initializing with an ARHMM using {num_iters} steps of EM.")
        starts = [self._arhmm() for _ in range(num_init_restarts)]
        for start in starts:
            start.fit(*latents, verbose=verbose, num_iters=num_iters, init_method=discrete_state_init_method)
        self._take(min(starts, key=lambda start: fit_error(start, latents)) if starts[1:] else starts[0])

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
        num_init_restarts: int = 1,
        **kwargs: Any,
    ) -> tuple[Any, Any]:
        """Run ssm's own loop, and return its ELBOs and posterior.

        The gradient methods never call an M-step, so a few rounds of the lookahead one follow them.
        """
        data = self._admit(datas, inputs, masks, tags)
        if method == "laplace_em" and getattr(self.dynamics, "lags", 1) > 1:
            raise ValueError(
                "ssm's Laplace-EM needs lags=1. Use more latent dimensions instead, "
                "or method='bbvi' with variational_posterior='mf'."
            )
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
        with host.running(verbose):
            posterior = host.make_posterior(self, variational_posterior, data, variational_posterior_kwargs)
            arguments = host.slds_arguments(method, verbose, kwargs)
            elbos, posterior = super().fit(
                *data, variational_posterior=posterior, initialize=False, **arguments
            )
            if method != "laplace_em" or kwargs.get("parameters_update") == "sgd":
                self._refine(posterior, data)
        return elbos, posterior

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
        """The ELBOs and the posterior for new data, with the parameters held."""
        data = self._admit(datas, inputs, masks, tags, learning=False)
        with host.running(verbose):
            posterior = host.make_posterior(self, variational_posterior, data, None)
            arguments = host.slds_arguments(method, verbose, kwargs)
            result = super().approximate_posterior(*data, variational_posterior=posterior, **arguments)
        return host.with_posterior(result, posterior)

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

    def _invert(self, data: Data) -> Data:
        """The observations as noisy latent states."""
        xs = projected(self.emissions, data) if isinstance(self.dynamics, Lookahead) else None
        xs = xs or [self.emissions.invert(*trial) for trial in zip(*data, strict=True)]
        return Data(xs, data.inputs, [~np.isnan(x) for x in xs], data.tags)

    def _arhmm(self) -> HMM:
        parts = copy.deepcopy((self.init_state_distn, self.transitions, self.dynamics))
        return HMM(
            self.K, self.D, self.M, init_state_distn=parts[0], transitions=parts[1], observations=parts[2]
        )

    def _take(self, arhmm: HMM) -> None:
        self.init_state_distn, self.transitions = arhmm.init_state_distn, arhmm.transitions
        self.dynamics = arhmm.observations

    def _fit_laplace_em_params_update(self, *args: Any) -> None:
        if not isinstance(self.dynamics, Lookahead):
            return super()._fit_laplace_em_params_update(*args)
        # A posterior sample was smoothed with the old operators, and would hand them on. Both versions
        # end their arguments with the four lists and three options.
        with self.dynamics.learning_from(projected(self.emissions, Data(*args[-7:-3]))):
            return super()._fit_laplace_em_params_update(*args)

    def _refine(self, posterior: Any, data: Data) -> None:
        if not isinstance(self.dynamics, Lookahead):
            return
        structured = hasattr(posterior, "sample_continuous_states")
        means = posterior.mean_continuous_states if structured else posterior.mean
        xs = posterior.sample_continuous_states() if structured else posterior.sample()
        masks = [np.ones(x.shape, bool) for x in xs]
        with self.dynamics.learning_from(projected(self.emissions, data)):
            for _ in range(REFINEMENT_ROUNDS):
                states = [self.expected_states(*trial) for trial in zip(means, *data, strict=True)]
                self.dynamics.m_step(states, xs, data.inputs, masks, data.tags)


class LDS(SLDS, ssm.LDS):
    """ssm's LDS, with its arguments. Lookahead options go in `dynamics_kwargs`."""

    def __init__(self, N: int, D: int, **kwargs: Any) -> None:
        self._build(ssm.LDS.__init__, (N, D), kwargs)
