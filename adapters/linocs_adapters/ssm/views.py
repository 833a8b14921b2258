"""The parts of ssm's latent models as the core's arrays, and back."""

from dataclasses import replace
from typing import Any

import numpy as np

from linocs_adapters.ssm import host
from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.model import StateSpace
from linocs_ssm.latent.dynamics import Prior
from linocs_ssm.latent.emissions import Emissions, Sequences
from linocs_ssm.latent.inference import MarkovChain

stock = host.ssm.emissions
NOISES = {
    getattr(stock, f"_{name}EmissionsMixin").log_likelihoods: name
    for name in ("Gaussian", "StudentsT", "Poisson", "Bernoulli")
}


def with_gaps(datas: Any, masks: Any) -> list[Array]:
    return [np.where(mask, rows, np.nan) for rows, mask in zip(datas, masks, strict=True)]


def sequences_of(data: Any) -> Sequences:
    return Sequences.of(with_gaps(data.datas, data.masks), data.inputs)


def emissions_of(part: Any, inputs: list[Array], tags: list[Any]) -> Emissions | None:
    """None unless all states share emissions that are linear in the latents, with one of ssm's noises.

    The loadings are read off `forward`, so compound emissions and a user's subclass need no known layout.
    """
    noise = NOISES.get(type(part).log_likelihoods)
    if noise is None or not part.single_subspace:
        return None

    def drive(x: Array, trial: int) -> Array:
        return part.forward(np.broadcast_to(x, (len(inputs[trial]), part.D)), inputs[trial], tags[trial])[
            :, 0
        ]

    try:
        offsets = [drive(np.zeros(part.D), trial) for trial in range(len(inputs))]
    except TypeError:  # the release's identity emissions
        return None
    C = np.column_stack([drive(unit, 0)[0] - offsets[0][0] for unit in np.eye(part.D)])
    probe = 3 * np.sin(1 + np.arange(part.D))
    for trial, offset in enumerate(offsets):
        if not np.allclose(drive(probe, trial), C @ probe + offset, 1e-7, 1e-7 * abs(C).max()):
            return None
    linear = C, np.zeros((part.N, inputs[0].shape[1])), np.vstack(offsets)
    if noise in ("Poisson", "Bernoulli"):
        return Emissions(*linear, rate=part.mean, link=part.link, binary=noise == "Bernoulli")
    return Emissions(
        *linear, np.exp(part.inv_etas[0]), np.exp(part.inv_nus[0]) if noise == "StudentsT" else None
    )


def set_emissions(part: Any, emissions: Emissions) -> None:
    part.Cs, part.Fs, part.ds = emissions.C[None], emissions.F[None], emissions.d[None]
    if emissions.variance is not None:
        part.inv_etas = np.log(emissions.variance)[None]


def dynamics_of(part: Any) -> StateSpace:
    """The first row's law is that of a state drawn at random."""
    apart = part.mu_init - part.mu_init.mean(0)
    first = part.Sigmas_init.mean(0) + apart.T @ apart / part.K
    start = np.tile(part.mu_init.mean(0), part.lags), np.kron(np.eye(part.lags), first)
    return StateSpace(part.As, part.bs, part.Vs, part.Sigmas, np.ones((1, part.D)), *start)


def set_dynamics(part: Any, model: StateSpace) -> None:
    part.As, part.bs, part.Vs, part.Sigmas = (
        np.array(value) for value in (model.A, model.b, model.B, model.Q)
    )


def set_first_row(part: Any, mean: Array, covariance: Array) -> None:
    """ssm never learns the first row's law, and its N(0, I) suits few units. One that the user set stays."""
    if part.mu_init.any() or not (part.Sigmas_init == np.eye(part.D)).all():
        return
    part.mu_init = np.tile(mean, (part.K, 1))
    if hasattr(part, "_sqrt_Sigmas_init"):
        part._sqrt_Sigmas_init = np.tile(np.linalg.cholesky(covariance), (part.K, 1, 1))
    else:
        part._log_sigmasq_init = np.tile(np.log(np.diag(covariance)), (part.K, 1))


def prior_of(part: Any) -> Prior:
    """ssm's priors, and the lookahead options that bind any update."""
    settings, (J, h) = part.settings, host.ar_prior(part)
    free = np.ones(h.transpose(0, 2, 1).shape, bool)
    free[:, :, : part.D * part.lags] = settings.allowed(part.K, part.D, part.lags)
    free[:, :, -1] = settings.fit_offset
    known = Prior(J, h, *host.noise_prior(part), free=free, diagonal=hasattr(part, "_log_sigmasq"))
    return replace(
        known, ridge=0.0 if settings.ridge == "auto" else settings.ridge, max_radius=settings.max_radius
    )


def chain_of(model: Any, xs: list[Array], data: Any) -> MarkovChain:
    """The transitions of an HMM or SLDS, at the latents `xs` if they depend on them."""
    matrices = [
        np.exp(model.transitions.log_transition_matrices(x, u, np.ones(x.shape, bool), tag))
        for x, u, tag in zip(xs, data.inputs, data.tags, strict=True)
    ]
    return MarkovChain(host.initial_probabilities(model), matrices)
