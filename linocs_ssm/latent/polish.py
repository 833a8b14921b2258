"""Many exact steps with the states and loadings held, extrapolated (SQUAREM, Varadhan and Roland 2008).

Where the process noise is small, each step covers a tiny share of the way to the greatest likelihood.
"""

from dataclasses import replace

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.latent.dynamics import Prior, exact_update
from linocs_ssm.latent.emissions import Sequences
from linocs_ssm.latent.inference import LatentFit, smooth

TOLERANCE = 0.01  # gain of a round in log likelihood. An error of one standard deviation costs 0.5


def polish(
    fit: LatentFit, data: Sequences, states: Array, prior: Prior, rounds: int, learns_noise: bool = False
) -> LatentFit:
    """Up to `rounds` rounds of three steps, with each row's state (T,) held.

    Only Gaussian measurement noise can be learnt here. Any other stays linearised at the fit's posterior.
    """
    probabilities, around = np.eye(len(fit.dynamics.A))[states], fit.posterior
    evidence = None if learns_noise and fit.emissions.is_gaussian else fit.emissions.evidence(data, around)

    def step(old: LatentFit) -> LatentFit:
        """The next parameters, with the posterior and the score of the old ones."""
        posterior, score = smooth(
            old.dynamics, evidence or old.emissions.evidence(data, around), data, states
        )
        emissions = old.emissions if evidence else old.emissions.refitted(data, posterior, loadings=False)
        dynamics = exact_update(old.dynamics, posterior, data, probabilities, prior)
        return LatentFit(dynamics, emissions, posterior, score + prior.log_density(old.dynamics))

    fit, longest = step(fit)._replace(log_likelihood=-np.inf), 4.0
    for _ in range(rounds):
        twice = step(once := step(fit))
        if twice.log_likelihood - fit.log_likelihood < TOLERANCE:
            return twice
        first, second, third = map(_packed, (fit, once, twice))
        move, bend = second - first, third - 2 * second + first
        length = float(np.clip(np.linalg.norm(move) / (np.linalg.norm(bend) + 1e-300), 1, longest))
        try:
            with np.errstate(all="ignore"):
                leapt = step(_unpacked(first + 2 * length * move + length**2 * bend, fit))
        except np.linalg.LinAlgError:
            leapt = twice._replace(log_likelihood=-np.inf)
        gains = leapt.log_likelihood >= twice.log_likelihood
        fit, longest = (leapt, max(longest, 4 * length)) if gains else (twice, max(length / 4, 1))
    return fit


def _packed(fit: LatentFit) -> Array:
    """In units of each latent's spread, so that no parameter sets the length of the leap by its units."""
    model, variance = fit.dynamics, fit.emissions.variance
    scale = np.sqrt(np.diag(model.covariance))
    parts = model.A * scale, np.linalg.cholesky(model.Q), model.b[:, :, None], model.B
    return np.r_[
        (np.concatenate(parts, axis=2) / scale[:, None]).ravel(),
        [] if variance is None else np.log(variance) / 4,
    ]


def _unpacked(packed: Array, like: LatentFit) -> LatentFit:
    (K, D, M), scale = like.dynamics.B.shape, np.sqrt(np.diag(like.dynamics.covariance))
    own, noise = np.split(packed, [K * D * (2 * D + 1 + M)])
    A, root, b, B = np.split(own.reshape(K, D, -1) * scale[:, None], [D, 2 * D, 2 * D + 1], axis=2)
    dynamics = replace(like.dynamics, A=A / scale, Q=root @ root.transpose(0, 2, 1), b=b[:, :, 0], B=B)
    emissions = replace(like.emissions, variance=np.exp(4 * noise)) if len(noise) else like.emissions
    return like._replace(dynamics=dynamics, emissions=emissions)
