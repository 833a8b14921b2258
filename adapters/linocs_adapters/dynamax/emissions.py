"""The seam: emissions whose M-step, likelihoods and samples call back from JAX into the core."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from dynamax.hidden_markov_model.models.arhmm import LinearAutoregressiveHMMEmissions
from jax.experimental import io_callback

from linocs_ssm.switching.fitted import Fitted
from linocs_ssm.switching.fitting import Fit
from linocs_ssm.switching.m_step import MStep
from linocs_ssm.switching.parameters import Parameters


class Fitting(LinearAutoregressiveHMMEmissions):
    """The emissions of one fit. Their statistics are the states' probabilities."""

    def __init__(self, model: Any, params: Any, props: Any, batch: jax.Array) -> None:
        super().__init__(model.num_states, model.emission_dim, model.num_lags)
        rows, self.kind = np.asarray(batch, float), type(params)
        frozen = tuple(
            name for name, own in zip(("A", "b", "Sigma"), props, strict=True) if not own.trainable
        )
        self.fit = Fit([*rows], [*rows[..., :0]], parameters_of(params), model.settings, frozen, batch.dtype)
        self.error: Exception | None = None

    def collect_suff_stats(self, params: Any, posterior: Any, emissions: Any, inputs: Any = None) -> Any:
        return posterior.smoothed_probs

    def m_step(self, params: Any, props: Any, batch_stats: Any, m_step_state: Any) -> tuple[Any, Any]:
        return io_callback(self._update, params, batch_stats, ordered=True), m_step_state

    def current(self) -> Any:
        A, b, _, Sigma = (part.astype(self.fit.dtype) for part in self.fit.parameters)
        return self.kind(A, b, Sigma)

    def finish(self) -> None:
        jax.effects_barrier()
        if self.error is not None:
            raise self.error
        self.fit.finish()
        self.fit.step.warn_of_empty_states()

    def _update(self, probabilities: Any) -> Any:
        try:
            if not np.isfinite(probabilities := np.asarray(probabilities)).all():
                raise ValueError(
                    "dynamax's E-step gave NaN. Standardise the emissions, or use float64: "
                    'jax.config.update("jax_enable_x64", True).'
                )
            if self.error is None:
                self.fit.update(list(probabilities))
        except Exception as error:  # JAX would bury it in an error of its own
            self.error = self.error or error
        return self.current()


def parameters_of(emissions: Any) -> Parameters:
    A, b, Sigma = (np.asarray(own, float) for own in emissions)
    return Parameters(A, b, np.zeros((*b.shape, 0)), Sigma)


def fitted_by(steps: Sequence[MStep], emissions: Any) -> Fitted:
    """With their noise, if one of these fits knows it."""
    parameters = parameters_of(emissions)
    known = (step.noise and step.noise.following(parameters) for step in reversed(steps))
    return next(filter(None, known), None) or Fitted.plain(parameters)


def knowing_the_noise(
    steps: Sequence[MStep], emissions: Any, stock: jax.Array, ours: Callable[..., Any], *arrays: Any
) -> jax.Array:
    """`ours(fitted, *arrays)`, or `stock` where that is None. The gradient is always that of `stock`."""

    def call(*given: Any) -> Any:
        emissions, default, *arrays = jax.tree.map(np.asarray, given)
        result = ours(fitted_by(steps, emissions), *arrays)
        return default if result is None else result.astype(default.dtype)

    if not steps:
        return stock
    held = jax.lax.stop_gradient((emissions, stock, *arrays))
    return jax.pure_callback(call, held[1], *held, vmap_method="sequential") + (stock - held[1])
