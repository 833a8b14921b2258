"""dynamax's AR-HMM, whose EM calls the lookahead M-step."""

import copy
import inspect
import zlib
from dataclasses import fields
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.hidden_markov_model.models import arhmm as stock
from dynamax.parameters import ParameterProperties
from jax.experimental import io_callback

from linocs_adapters.dynamax.arguments import admit, as_batch
from linocs_ssm.data.options import check_choice, check_count, check_horizon
from linocs_ssm.data.trials import Array
from linocs_ssm.switching.initialization import first_guess
from linocs_ssm.switching.m_step import MStep, check_varies
from linocs_ssm.switching.parameters import Parameters, floored
from linocs_ssm.switching.priors import Prior
from linocs_ssm.switching.settings import Settings
from linocs_ssm.switching.windows import WeightedRows

REFINEMENT_ROUNDS = 5
FIELDS = {"weights": "A", "biases": "b", "covs": "Sigma"}


class LinearAutoregressiveHMM(stock.LinearAutoregressiveHMM):
    """dynamax's model, with its arguments and parameters, fitted to predict many steps ahead.

    The keywords `horizon`, `max_horizon`, `weights`, `threshold`, `anchor`, `ridge`, `pooling`,
    `standardize`, `fit_offset`, `support` and `max_radius` are those of `SwitchingLinocs`.

    Attributes
    ----------
    horizon_, ridge_, anchor_, pooling_ : (num_states,)
        What each state was fitted with in the last fit. A horizon of 0 marks an operator that was not fitted.
    noise_variance_ : (num_states, emission_dim)
        The variance of the measurement noise in the last fit.

    Examples
    --------
    >>> model = LinearAutoregressiveHMM(3, 2, num_lags=2, horizon=10)
    >>> model.inputs_shape
    (4,)
    """

    def __init__(self, num_states: int, emission_dim: int, num_lags: int = 1, *args: Any, **kwargs: Any):
        for name, count in (
            ("num_states", num_states),
            ("emission_dim", emission_dim),
            ("num_lags", num_lags),
        ):
            check_count(name, count)
        options = [field.name for field in fields(Settings)]
        self.settings = Settings(**{name: kwargs.pop(name) for name in options if name in kwargs})
        self.settings.allowed(num_states, emission_dim, num_lags)
        own = [
            "initial_probs_concentration",
            "transition_matrix_concentration",
            "transition_matrix_stickiness",
        ]
        for name in kwargs:
            check_choice("The argument's name", name, own + options)
        super().__init__(num_states, emission_dim, num_lags, *args, **kwargs)
        self._fits: list[MStep] = []  # dynamax's parameters have no room for the noise that each fit found
        self._drawn: dict[int, int] = {}  # the seed for the first guess, by the emissions that were drawn

    def initialize(self, *args: Any, **kwargs: Any) -> tuple[Any, Any]:
        """Draw parameters, as in dynamax. Fits replace drawn emissions by a first guess from the data.

        Returns
        -------
        params, props : ParamsLinearAutoregressiveHMM
        """
        params, props = super().initialize(*args, **kwargs)
        given = inspect.signature(super().initialize).bind(*args, **kwargs).arguments
        preset = any(
            given.get(f"emission_{name}") is not None for name in ("weights", "biases", "covariances")
        )
        if not preset and not isinstance(params.emissions.biases, jax.core.Tracer):
            self._drawn[_checksum(params.emissions)] = _checksum(
                jax.random.key_data(given.get("key", jax.random.key(0)))
            )
        return params, props

    def fit_em(
        self,
        params: Any,
        props: Any,
        emissions: Any,
        inputs: Any = None,
        num_iters: int = 50,
        *args: Any,
        **kwargs: Any,
    ) -> tuple[Any, jax.Array]:
        """Run dynamax's own loop and E-step, with the lookahead M-step. `inputs` may be left out.

        Returns
        -------
        params : ParamsLinearAutoregressiveHMM
        log_probabilities : (num_iters,)
            dynamax's, which judge one step ahead and so need not rise.
        """
        trials, batch, past = self._admit(params, emissions, inputs)
        if num_iters <= 0 or not any(own.trainable for own in props.emissions):
            return super().fit_em(params, props, batch, past, num_iters, *args, **kwargs)
        view = copy.copy(self)
        view.emission_component = part = _LookaheadEmissions(self, trials, props.emissions)
        if (seed := self._drawn.get(_checksum(params.emissions))) is not None and not part.prior.frozen:
            params = params._replace(emissions=part.start(params.emissions, seed))
        params, log_probabilities = super(LinearAutoregressiveHMM, view).fit_em(
            params, props, batch, past, num_iters, *args, **kwargs
        )
        params = params._replace(emissions=jax.tree.map(jnp.asarray, part.finish(params.emissions)))
        self._fits.append(part.step)
        self.horizon_, self.ridge_, self.anchor_, self.pooling_ = map(
            np.array, zip(*part.step.used, strict=True)
        )
        self.noise_variance_ = part.step.state_space(parameters_of(params.emissions)).R
        return params, log_probabilities

    def fit_sgd(
        self, params: Any, props: Any, emissions: Any, inputs: Any = None, *args: Any, **kwargs: Any
    ) -> tuple[Any, jax.Array]:
        """Run dynamax's gradient descent, then a few rounds of the lookahead M-step on the emissions.

        Returns
        -------
        params : ParamsLinearAutoregressiveHMM
        losses : (num_epochs,)
            From before those rounds.
        """
        _, batch, past = self._admit(params, emissions, inputs)
        params, losses = super().fit_sgd(params, props, batch, past, *args, **kwargs)
        held = [type(part)(ParameterProperties(trainable=False)) for part in props[:2]]
        props = props._replace(initial=held[0], transitions=held[1])
        return self.fit_em(params, props, batch, past, REFINEMENT_ROUNDS, verbose=False)[0], losses

    def sample(
        self, params: Any, key: Any, num_timesteps: int, prev_emissions: Any = None
    ) -> tuple[jax.Array, jax.Array]:
        """Draw a recording, as in dynamax. It may be compiled.

        If this object fitted `params`, only the process noise is carried from row to row, and the measurement
        noise is added at the end. Without `prev_emissions` the sample then begins as a training trial did.

        Returns
        -------
        states : (num_timesteps,)
        emissions : (num_timesteps, emission_dim)
        """
        given, (start_key, noise_key) = params.emissions, jax.random.split(jax.random.fold_in(key, 7919))
        drawn, variance = given, jnp.zeros_like(given.biases)
        start = jnp.zeros((self.num_lags, self.emission_dim), given.biases.dtype)
        for noise in (fit.noise for fit in self._fits):
            if noise and noise.sampler:
                model, fitted = noise.sampler.model, _stored(noise.parameters, given, floor=False)
                ours, unchanged = (
                    jnp.array_equal(given.covs, fitted.covs),
                    jnp.array_equal(given.weights, fitted.weights),
                )
                own = _stored(Parameters(model.A, model.b, model.B, model.Q), given)
                # As differences, so that a change which the user has made to the parameters carries over.
                moved = (
                    jnp.where(unchanged, now + new - old, now)
                    for now, new, old in zip(given[:2], own, fitted, strict=False)
                )
                first = jax.random.choice(start_key, noise.sampler.starts).reshape(start.shape)
                new = type(given)(*moved, own.covs), model.R, first
                drawn, variance, start = jax.tree.map(
                    lambda new, old, ours=ours: jnp.where(ours, new, old).astype(old.dtype),
                    new,
                    (drawn, variance, start),
                )
        start = start if prev_emissions is None else prev_emissions
        states, rows = super().sample(params._replace(emissions=drawn), key, num_timesteps, start)
        return states, rows + jnp.sqrt(variance)[states] * jax.random.normal(
            noise_key, rows.shape, rows.dtype
        )

    def _admit(self, params: Any, emissions: Any, inputs: Any) -> tuple[list[Array], jax.Array, jax.Array]:
        """The trials, and the batches of rows and of their pasts."""
        K, D, lags = self.num_states, self.emission_dim, self.num_lags
        trials = admit(emissions, D, params, inputs)
        check_horizon(self.settings.horizon, list(map(len, trials)), lags)
        shapes = [(K, D, D * lags), (K, D), (K, D, D)]
        if list(map(np.shape, params.emissions)) != shapes or not all(
            np.isfinite(own).all() for own in params.emissions
        ):
            raise ValueError(
                f"The weights, biases and covs of params must be finite, and of shapes {shapes}."
            )
        batch = as_batch(trials, jnp.asarray(params.emissions.biases).dtype)
        trials = list(np.asarray(batch, float))
        check_varies(np.vstack(trials))
        past = jax.vmap(self.compute_inputs)(batch).astype(batch.dtype)
        if inputs is None:
            return trials, batch, past
        if np.size(inputs) == past.size:
            given = jnp.asarray(inputs, batch.dtype).reshape(past.shape)
            if np.allclose(given[:, lags:], past[:, lags:]) and np.isfinite(given).all():
                return trials, batch, given
        raise ValueError(
            "inputs must be the lagged emissions. Pass compute_inputs(emissions), or leave it out."
        )


class _LookaheadEmissions(stock.LinearAutoregressiveHMMEmissions):
    """The emissions of one fit. Their statistics are the states' probabilities."""

    def __init__(self, model: LinearAutoregressiveHMM, trials: list[Array], props: Any) -> None:
        super().__init__(model.num_states, model.emission_dim, model.num_lags)
        self.trials, self.step = trials, MStep.of(model.num_states, model.settings)
        self.prior = Prior(
            frozen=tuple(ours for name, ours in FIELDS.items() if not getattr(props, name).trainable)
        )
        self.inputs = [rows[:, :0] for rows in trials]
        self.error: Exception | None = None

    def collect_suff_stats(self, params: Any, posterior: Any, emissions: Any, inputs: Any = None) -> Any:
        return posterior.smoothed_probs

    def m_step(self, params: Any, props: Any, batch_stats: Any, m_step_state: Any) -> tuple[Any, Any]:
        shapes = jax.tree.map(lambda own: jax.ShapeDtypeStruct(own.shape, own.dtype), params)
        return io_callback(self._update, shapes, params, batch_stats, ordered=True), m_step_state

    def start(self, params: Any, seed: int) -> Any:
        guess = first_guess(self.trials, self.inputs, self.num_states, "random", np.random.RandomState(seed))
        data = WeightedRows.of(self.trials, self.inputs, guess, self.num_lags)
        return _stored(self.step.start(parameters_of(params), data, self.prior), params)

    def finish(self, params: Any) -> Any:
        """Choose the settings if the loop ended before that, and split the noise."""
        params = jax.tree.map(np.asarray, params)  # waits for the loop
        if self.error is not None:
            raise self.error
        if self.step.undecided:
            params = self._next(params, decide=True)
        self.step.finish(parameters_of(params), self.data, self.prior)
        self.step.warn_of_empty_states()
        return params

    def _update(self, params: Any, probabilities: Any) -> Any:
        params, probabilities = jax.tree.map(np.asarray, (params, probabilities))
        try:
            if not np.isfinite(probabilities).all():
                raise ValueError(
                    "dynamax's E-step gave NaN. Check that params are valid, standardise the emissions, or "
                    'use float64: jax.config.update("jax_enable_x64", True).'
                )
            self.data = WeightedRows.of(self.trials, self.inputs, list(probabilities), self.num_lags)
            return params if self.error else self._next(params)
        except Exception as error:  # JAX would bury it in an error of its own
            self.error = self.error or error
            return params

    def _next(self, params: Any, decide: bool = False) -> Any:
        new = self.step.update(parameters_of(params), self.data, self.prior, decide=decide)
        return _stored(new, params, floor="Sigma" not in self.prior.frozen)


def parameters_of(emissions: Any) -> Parameters:
    A, b, Sigma = (np.asarray(own, float) for own in emissions)
    return Parameters(A, b, np.zeros((*b.shape, 0)), Sigma)


def _checksum(tree: Any) -> int:
    return zlib.crc32(b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(tree)))


def _stored(parameters: Parameters, like: Any, floor: bool = True) -> Any:
    """As dynamax's tuple, in the precision of `like`. `floor` keeps the covariances positive in it."""
    dtype = like.covs.dtype
    Sigma = floored(parameters.Sigma, 100 * np.finfo(dtype).eps) if floor else parameters.Sigma
    return type(like)(*(own.astype(dtype) for own in (parameters.A, parameters.b, Sigma)))
