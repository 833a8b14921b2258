"""Parts that do what ssm documents where one of its versions falls short. Stock models never see them."""

from functools import partial
from typing import Any

import autograd.numpy as anp
import numpy as np

from linocs_adapters.ssm.host import RELEASE, TRANSITION_HESSIAN, ssm
from linocs_adapters.ssm.views import set_emissions, with_gaps
from linocs_ssm.latent.emissions import Emissions, Posterior, Sequences

stock = ssm.emissions


class GaussianEmissions(stock.GaussianEmissions):  # type: ignore[name-defined]
    initialize = stock.GaussianOrthogonalEmissions.initialize  # PCA, which the release leaves out

    def m_step(
        self, states: Any, latents: Any, datas: Any, inputs: Any, masks: Any, tags: Any, **kwargs: Any
    ) -> None:
        """Least squares on each channel's present cells. Both versions of ssm fit the masked cells too."""
        data, x = Sequences.of(with_gaps(datas, masks), inputs), Posterior.at(np.vstack(latents))
        if not self.single_subspace:
            owner = stock.GaussianEmissions if not np.isnan(data.rows).any() else stock.Emissions
            return owner.m_step(self, states, latents, datas, inputs, masks, tags, **kwargs)
        old = Emissions(self.Cs[0], self.Fs[0], self.ds[0], np.exp(self.inv_etas[0]))
        set_emissions(self, old.refitted(data, x))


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


def _rate(link: str, bin_size: float, drive: Any) -> Any:
    return (anp.exp(drive) if link == "log" else ssm.util.softplus(drive)) * bin_size


def _drive(link: str, bin_size: float, rate: Any) -> Any:
    return anp.log(rate / bin_size) if link == "log" else ssm.util.inv_softplus(rate / bin_size)
