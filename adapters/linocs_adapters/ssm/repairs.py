"""Parts that do what ssm documents where one of its versions falls short. Stock models never see them."""

from functools import partial
from typing import Any

import autograd.numpy as anp
import numpy as np

from linocs_adapters.ssm.host import RELEASE, TRANSITION_HESSIAN, ssm
from linocs_ssm.switching.latent import signal_subspace

stock = ssm.emissions


class GaussianEmissions(stock.GaussianEmissions):  # type: ignore[name-defined]
    initialize = stock.GaussianOrthogonalEmissions.initialize  # PCA, which the release leaves out

    def m_step(
        self, states: Any, latents: Any, datas: Any, inputs: Any, masks: Any, tags: Any, **kwargs: Any
    ) -> None:
        # The closed form ignores masks in both versions.
        owner = stock.GaussianEmissions if all(np.all(mask) for mask in masks) else stock.Emissions
        owner.m_step(self, states, latents, datas, inputs, masks, tags, **kwargs)


class GaussianIdentityEmissions(stock.GaussianIdentityEmissions):  # type: ignore[name-defined]
    """What the release's class lacks."""

    @property
    def params(self) -> Any:
        return (self.inv_etas,)

    @params.setter
    def params(self, value: Any) -> None:
        (self.inv_etas,) = value

    def forward(self, x: Any, input: Any = None, tag: Any = None) -> Any:
        return x[:, None, :]

    def hessian_log_emissions_prob(self, data: Any, input: Any, mask: Any, tag: Any, x: Any) -> Any:
        return -(mask * np.exp(-self.inv_etas[0]))[:, :, None] * np.eye(self.N)


class RBFRecurrentTransitions(ssm.transitions.RBFRecurrentTransitions):
    params: Any

    def permute(self, perm: Any) -> None:
        log_Ps, *by_state = self.params
        self.params = (log_Ps[np.ix_(perm, perm)], *(values[perm] for values in by_state))


class NeuralNetworkRecurrentTransitions(ssm.transitions.NeuralNetworkRecurrentTransitions):
    # ssm's fallback Hessian has the wrong shape. Laplace-EM can do without one, as it does for the RBF kind.
    vars()[TRANSITION_HESSIAN] = getattr(ssm.transitions.StationaryTransitions, TRANSITION_HESSIAN)


class NegativeBinomialSemiMarkovTransitions(ssm.transitions.NegativeBinomialSemiMarkovTransitions):
    def m_step(
        self, expectations: Any, datas: Any, inputs: Any, masks: Any, tags: Any, samples: Any, **kwargs: Any
    ) -> None:
        # ssm cannot fit the durations of a state that was never visited, so each gets one short visit.
        unvisited = np.setdiff1d(np.arange(self.K), np.concatenate(samples))
        samples = [*samples, *(np.full(2, k) for k in unvisited)]
        super().m_step(expectations, datas, inputs, masks, tags, samples, **kwargs)


MENDED = {
    kind.__base__: kind
    for kind in (
        GaussianEmissions,
        RBFRecurrentTransitions,
        NeuralNetworkRecurrentTransitions,
        NegativeBinomialSemiMarkovTransitions,
        *([GaussianIdentityEmissions] if RELEASE else []),
    )
}


def repair(part: Any) -> None:
    """Mend, in place, emissions or transitions that ssm has just built."""
    part.__class__ = MENDED.get(type(part), type(part))
    if RELEASE and isinstance(part, stock._PoissonEmissionsMixin):  # its lambdas do not pickle
        part.mean = partial(_rate, part.link_name, part.bin_size)
        part.link = partial(_drive, part.link_name, part.bin_size)


def start_emissions(emissions: Any, data: Any) -> None:
    """ssm's initialisation, made proof against channels of unequal noise, and against N equal to D."""
    with np.errstate(divide="ignore", invalid="ignore"):
        emissions.initialize(*data)
    linear = isinstance(emissions, stock._GaussianEmissionsMixin) and hasattr(emissions, "Cs")
    if linear and emissions.single_subspace and emissions.N > emissions.D:
        rest = [y - u @ emissions.Fs[0].T - emissions.ds[0] for y, u in zip(*data[:2], strict=True)]
        C, noise = signal_subspace(rest, emissions.D)
        emissions.Cs, emissions.inv_etas = C[None], np.log(noise)[None]
    elif hasattr(emissions, "inv_etas"):
        # PCA finds no noise if N equals D.
        # Measurement noise makes up at most half the variance of the steps. Start from half of that.
        guess = np.log(np.vstack([np.diff(rows, axis=0) for rows in data.datas]).var(0) / 4 + 1e-300)
        found = (emissions.inv_etas > guess - 20) & (emissions.N > emissions.D)
        emissions.inv_etas = np.where(found, emissions.inv_etas, guess)


def _rate(link: str, bin_size: float, drive: Any) -> Any:
    return (anp.exp(drive) if link == "log" else ssm.util.softplus(drive)) * bin_size


def _drive(link: str, bin_size: float, rate: Any) -> Any:
    return anp.log(rate / bin_size) if link == "log" else ssm.util.inv_softplus(rate / bin_size)
