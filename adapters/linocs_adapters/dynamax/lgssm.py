"""dynamax's linear Gaussian model, whose exact EM is slow to converge, with a start near its optimum."""

from typing import Any

import jax
import jax.numpy as jnp
from dynamax import linear_gaussian_ssm as stock

from linocs_adapters.dynamax.arguments import admit, in_numpy
from linocs_ssm.data.options import check_horizon
from linocs_ssm.data.trials import as_inputs
from linocs_ssm.latent.emissions import Sequences
from linocs_ssm.latent.start import linear_start, orthonormal


class LinearGaussianSSM(stock.LinearGaussianSSM):
    """dynamax's model, with its arguments, parameters and EM, and a start from the data.

    Examples
    --------
    >>> from linocs_adapters.dynamax import LinearGaussianSSM
    >>> LinearGaussianSSM(2, 10).emission_shape
    (10,)
    """

    def initialize(self, *args: Any, emissions: Any = None, inputs: Any = None, **kwargs: Any) -> Any:
        """Start from the covariances of `emissions` over many lags, which measurement noise leaves alone.

        Without `emissions` the start is dynamax's own, which has not seen the data.

        Returns
        -------
        params, props : ParamsLGSSM
        """
        params, props = super().initialize(*args, **kwargs)
        if emissions is None and inputs is None:
            return params, props
        if emissions is None or any(
            own is not None for own in (*args[1:], *(kwargs | {"key": None}).values())
        ):
            raise ValueError(
                "A start from the data sets every parameter, in a basis of its own. Pass emissions with "
                "their inputs, or preset parameters, but not both."
            )
        trials = admit(emissions, self.emission_dim, inputs)
        check_horizon(2, trials.lengths, 1)
        data = Sequences.of(
            trials.arrays, as_inputs(in_numpy(inputs), trials, n_inputs=self.input_dim).arrays
        )
        model, seen, *_ = orthonormal(linear_start(data, self.state_dim), data)
        found = params._replace(
            initial=params.initial._make([model.mean, model.covariance]),
            dynamics=params.dynamics._make([model.A[0], model.b[0], model.B[0], model.Q[0]]),
            emissions=params.emissions._make([seen.C, seen.d, seen.F, jnp.diag(jnp.asarray(seen.variance))]),
        )
        keep = lambda old, new: None if old is None else jnp.asarray(new, old.dtype)  # noqa: E731
        return jax.tree.map(keep, params, found, is_leaf=lambda leaf: leaf is None), props

    def m_step(self, *args: Any, **kwargs: Any) -> tuple[Any, Any]:
        """dynamax's, with symmetric covariances. Near the optimum its rounding errors grow into NaN.

        Returns
        -------
        params, m_step_state
        """
        params, state = super().m_step(*args, **kwargs)
        parts = (
            part._replace(cov=(part.cov + part.cov.T) / 2 if part.cov.ndim == 2 else part.cov)
            for part in params
        )
        return params._make(parts), state
