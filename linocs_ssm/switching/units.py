"""One state's parameters in the solver's standard units, and back.

ssm keeps its parameters in the user's units, and may change them between M-steps, so each M-step converts.
"""

import numpy as np

from linocs_ssm.data.scaling import Scaling, Spread
from linocs_ssm.data.trials import Array
from linocs_ssm.linear.moments import Moments
from linocs_ssm.linear.objective import Dynamics
from linocs_ssm.switching.regimes import Regimes
from linocs_ssm.switching.settings import Settings


class Units:
    """The regressor v = (past, 1, u) is `to_standard @ v` in standard units, on the channels that vary."""

    def __init__(self, rows: Array, inputs: Array, lags: int, settings: Settings) -> None:
        self.lags, self.size = lags, rows.shape[1] * lags
        self.channels = Scaling.of(
            Spread.of(rows), standardize=settings.standardize, centre=settings.fit_offset
        )
        self.inputs = Scaling.of(Spread.of(inputs), centre=settings.fit_offset)
        parts = [self.channels] * lags + [Scaling(np.zeros(1), np.ones(1), np.ones(1, bool)), self.inputs]
        mean, scale, self.live = (
            np.concatenate([getattr(p, name) for p in parts]) for name in ("mean", "scale", "live")
        )
        constant = np.eye(len(mean))[self.size]
        self.to_standard = ((np.eye(len(mean)) - np.outer(mean, constant)) / scale[:, None])[self.live]
        self.to_user = (np.diag(scale) + np.outer(mean, constant))[:, self.live]
        self.offset = np.outer(self.channels.mean, constant)  # the channels' mean, as a map from v

    def start(self, regimes: Regimes, k: int) -> Dynamics:
        live, scale = self.channels.live, self.channels.scale
        theta = np.column_stack([regimes.A[k], regimes.b[k], regimes.B[k]]) - self.offset
        theta = (theta @ self.to_user / scale[:, None])[live]
        return Dynamics(
            theta, (regimes.noise[k] / scale**2)[live], np.zeros((len(theta) * self.lags, theta.shape[1]))
        )

    def prior(self, J: Array, h: Array) -> tuple[Array, Array]:
        """A Gaussian prior on [A, b, B], with precision J and mean J⁻¹ h."""
        h = (h - J @ self.offset.T) / self.channels.scale
        return self.to_standard @ J @ self.to_standard.T, (self.to_standard @ h)[:, self.channels.live]

    def store(self, model: Dynamics, moments: Moments, regimes: Regimes, k: int) -> None:
        """Write the model, and the moments of its pasts, into state k."""
        live, scale, n = self.channels.live, self.channels.scale, self.size
        theta = self.offset.copy()
        theta[live] += scale[live, None] * model.theta @ self.to_standard
        regimes.A[k], regimes.b[k], regimes.B[k] = theta[:, :n], theta[:, n], theta[:, n + 1 :]
        regimes.noise[k, live] = model.noise * scale[live] ** 2

        m = moments.n_state
        stretch = self.to_user[:n, :m]
        regimes.anchor[k] = stretch @ model.anchor @ self.to_standard
        gram = moments.gram[0, : m + 1, : m + 1] / moments.count[0]
        regimes.mean[k] = self.to_user[:n, : m + 1] @ gram[m]
        regimes.covariance[k] = stretch @ (gram[:m, :m] - np.outer(gram[m, :m], gram[m, :m])) @ stretch.T
