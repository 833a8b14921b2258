"""One state's parameters in the solver's standard units, and back.

ssm keeps its parameters in the user's units, and may change them between M-steps, so each M-step converts.
"""

import numpy as np

from linocs_ssm.data.scaling import Scaling, Spread
from linocs_ssm.data.trials import Array
from linocs_ssm.linear.moments import Moments
from linocs_ssm.linear.objective import Dynamics
from linocs_ssm.linear.units import Units
from linocs_ssm.switching.regimes import Regimes
from linocs_ssm.switching.settings import Settings

WEAK = 1e-6  # rows' worth of prior. ssm's default is about 1e-8


class Frame:
    """The regressor v = (past, 1, u) is `to_standard @ v` in standard units, on the channels that vary."""

    def __init__(self, rows: Array, inputs: Array, lags: int, settings: Settings) -> None:
        channels = Scaling.of(Spread.of(rows), standardize=settings.standardize, centre=settings.fit_offset)
        if not channels.live.any():
            raise ValueError("Every channel is constant or missing, so there are no dynamics to fit.")
        self.units = Units(channels, Scaling.of(Spread.of(inputs), centre=settings.fit_offset))
        self.size = rows.shape[1] * lags
        parts = [*[channels] * lags, Scaling(np.zeros(1), np.ones(1), np.ones(1, bool)), self.units.inputs]
        mean, scale, live = (
            np.concatenate([getattr(p, name) for p in parts]) for name in ("mean", "scale", "live")
        )
        constant = np.eye(len(mean))[self.size]
        self.to_standard = ((np.eye(len(mean)) - np.outer(mean, constant)) / scale[:, None])[live]
        self.to_user = (np.diag(scale) + np.outer(mean, constant))[:, live]
        self.centre = np.outer(channels.mean, constant)  # the channels' mean, as a map from v

    def start(self, regimes: Regimes, k: int) -> Dynamics:
        live, scale = self.units.channels.live, self.units.channels.scale
        theta = np.column_stack([regimes.A[k], regimes.b[k], regimes.B[k]]) - self.centre
        theta = (theta @ self.to_user / scale[:, None])[live]
        anchor = np.zeros((len(theta) * regimes.lags, theta.shape[1]))  # the solver derives it from the noise
        return Dynamics(theta, (regimes.noise[k] / scale**2)[live], anchor)

    def prior(self, J: Array, h: Array) -> tuple[Array, Array] | None:
        """A Gaussian prior on [A, b, B], with precision J and mean J⁻¹ h. None if too weak to matter."""
        channels = self.units.channels
        h = self.to_standard @ (h - J @ self.centre.T) / channels.scale
        J = self.to_standard @ J @ self.to_standard.T
        return (J, h[:, channels.live]) if max(J.max(), abs(h).max()) > WEAK else None

    def store(self, model: Dynamics, moments: Moments, regimes: Regimes, k: int) -> None:
        """Write the model, and the mean and covariance of its pasts, into state k."""
        D, size, n = len(self.centre), self.size, moments.n_state
        stretch = self.to_user[:size, :n]
        theta = self.centre + stretch[:D, : moments.n_channels] @ model.theta @ self.to_standard
        regimes.A[k], regimes.b[k], regimes.B[k] = theta[:, :size], theta[:, size], theta[:, size + 1 :]
        regimes.noise[k] = stretch[:D, : moments.n_channels] ** 2 @ model.noise
        regimes.anchor[k] = stretch @ model.anchor @ self.to_standard
        gram, back = moments.gram[0, : n + 1, : n + 1] / moments.count[0], self.to_user[:size, : n + 1]
        regimes.mean[k] = back @ gram[n]
        regimes.covariance[k] = back @ (gram - np.outer(gram[n], gram[n])) @ back.T
