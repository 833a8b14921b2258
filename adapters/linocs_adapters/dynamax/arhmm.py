"""dynamax's AR-HMM, whose EM calls the lookahead M-step."""

import copy
import inspect
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.hidden_markov_model.models import arhmm as stock

from linocs_adapters.dynamax.arguments import batches, is_traced, take_settings
from linocs_adapters.dynamax.emissions import Fitting, knowing_the_noise
from linocs_ssm.switching.fitted import Fitted
from linocs_ssm.switching.m_step import MStep

REFINEMENT_ROUNDS = 5


class LinearAutoregressiveHMM(stock.LinearAutoregressiveHMM):
    """dynamax's model, with its arguments and parameters, fitted to predict many steps ahead.

    The keywords `horizon`, `max_horizon`, `weights`, `threshold`, `anchor`, `ridge`, `pooling`,
    `standardize`, `fit_offset`, `support` and `max_radius` are those of `SwitchingLinocs`. dynamax's
    parameters have no room for measurement noise, so the model remembers that of each of its fits. Its
    samples, states and likelihoods then allow for it.

    Attributes
    ----------
    horizon_, ridge_, anchor_, pooling_ : (num_states,)
        What each state was fitted with in the last fit. A horizon of 0 marks an operator that was not fitted.
    noise_variance_ : (num_states, emission_dim)
        The variance of the measurement noise in the last fit.

    Examples
    --------
    >>> from linocs_adapters.dynamax import LinearAutoregressiveHMM
    >>> LinearAutoregressiveHMM(3, 2, num_lags=2, horizon=10).inputs_shape
    (4,)
    """

    def __init__(self, num_states: int, emission_dim: int, num_lags: int = 1, *args: Any, **kwargs: Any):
        self.settings = take_settings(
            kwargs, num_states=num_states, emission_dim=emission_dim, num_lags=num_lags
        )
        super().__init__(num_states, emission_dim, num_lags, *args, **kwargs)
        self._steps: list[MStep] = []
        self._drawn: set[int] = set()  # checksums of the parts of parameters that nobody has chosen

    def initialize(self, *args: Any, **kwargs: Any) -> tuple[Any, Any]:
        """Draw parameters, as in dynamax. A fit replaces what was drawn by a first guess from its data.

        Returns
        -------
        params, props : ParamsLinearAutoregressiveHMM
        """
        params, props = super().initialize(*args, **kwargs)
        given = inspect.signature(super().initialize).bind(*args, **kwargs).arguments
        preset = {name.partition("_")[0] for name, value in given.items() if value is not None}
        for prefix, part in (("emission", params.emissions), ("transition", params.transitions)):
            if prefix not in preset and not is_traced(part):
                self._drawn.add(_checksum(part))
        return params, props

    def fit_em(
        self, params: Any, props: Any, emissions: Any, inputs: Any = None, *args: Any, **kwargs: Any
    ) -> tuple[Any, jax.Array]:
        """Run dynamax's own loop and E-step, with the lookahead M-step. `inputs` may be left out.

        Returns
        -------
        params : ParamsLinearAutoregressiveHMM
        log_probabilities : (num_iters,)
            They need not rise, since the M-step looks further ahead than they do.
        """
        data = batches(self, params, emissions, inputs)
        if not any(own.trainable for own in props.emissions):
            return self._as_stock().fit_em(params, props, *data, *args, **kwargs)
        part, start = self._start(params, props, data[0])
        fitted, log_probabilities = self._as_stock(emission_component=part, _steps=[part.fit.step]).fit_em(
            start, props, *data, *args, **kwargs
        )
        if not len(log_probabilities):
            return params, log_probabilities
        part.finish()
        self._steps.append(step := part.fit.step)
        self.horizon_, self.ridge_, self.anchor_, self.pooling_ = map(np.array, zip(*step.used, strict=True))
        self.noise_variance_ = part.fit.fitted.model.R.copy()
        return fitted._replace(emissions=jax.tree.map(jnp.asarray, part.current())), log_probabilities

    def fit_sgd(
        self, params: Any, props: Any, emissions: Any, inputs: Any = None, *args: Any, **kwargs: Any
    ) -> tuple[Any, jax.Array]:
        """Run dynamax's gradient descent, which climbs the one-step likelihood, then five rounds of `fit_em`.

        Returns
        -------
        params : ParamsLinearAutoregressiveHMM
        losses : (num_epochs,)
            From before those rounds.
        """
        data = batches(self, params, emissions, inputs)
        start = self._start(params, props, data[0])[1]
        params, losses = self._as_stock().fit_sgd(start, props, *data, *args, **kwargs)
        return self.fit_em(params, props, *data, REFINEMENT_ROUNDS, verbose=False)[0], losses

    def sample(
        self, params: Any, key: Any, num_timesteps: int, prev_emissions: Any = None
    ) -> tuple[jax.Array, jax.Array]:
        """Draw a recording, as in dynamax.

        If this model fitted `params`, only the process noise is carried from row to row, and the measurement
        noise is added at the end. Without `prev_emissions` the sample then begins as a training trial did.

        Returns
        -------
        states : (num_timesteps,)
        emissions : (num_timesteps, emission_dim)
        """
        states, rows = super().sample(params, key, num_timesteps, prev_emissions)
        given = states, jax.random.bits(jax.random.fold_in(key, 1)), prev_emissions
        return states, knowing_the_noise(self._steps, params.emissions, rows, Fitted.sample, *given)

    def _inference_args(self, params: Any, emissions: Any, inputs: Any) -> tuple[Any, Any, Any]:
        initial, transitions, own = super()._inference_args(params, emissions, inputs)
        filtered = knowing_the_noise(self._steps, params.emissions, own, Fitted.noisy_likelihoods, emissions)
        return initial, transitions, filtered

    def _start(self, params: Any, props: Any, batch: jax.Array) -> tuple[Fitting, Any]:
        part = Fitting(self, params.emissions, props.emissions, batch)
        if _checksum(params.emissions) in self._drawn and not {"A", "b"} & set(part.fit.prior.frozen):
            part.fit.start(part.fit.guess(seed=_checksum(params)))
            if _checksum(params.transitions) in self._drawn and props.transitions.transition_matrix.trainable:
                matrix = jnp.asarray(part.fit.data.frequencies(), batch.dtype)
                params = params._replace(transitions=params.transitions._make([matrix]))
        return part, params._replace(emissions=part.current())

    def _as_stock(self, **parts: Any) -> Any:
        """dynamax's own methods, on a copy that has these parts, and knows no earlier fit."""
        view = copy.copy(self)
        view.__dict__.update({"_steps": []} | parts)
        return super(LinearAutoregressiveHMM, view)


def _checksum(tree: Any) -> int:
    return zlib.crc32(b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(tree)))
