"""Many exact steps of the dynamics alone, extrapolated (SQUAREM, Varadhan and Roland 2008).

Where the process noise is small, each step covers a tiny share of the way to the greatest likelihood.
"""

from dataclasses import replace

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.model import StateSpace
from linocs_ssm.latent.dynamics import Prior, exact_update
from linocs_ssm.latent.emissions import Evidence, Posterior, Sequences
from linocs_ssm.latent.inference import smooth

TOLERANCE = 0.01  # gain of a round in log likelihood. An error of one standard deviation costs 0.5


def polish(
    model: StateSpace, evidence: Evidence, data: Sequences, states: Array, prior: Prior, rounds: int
) -> tuple[StateSpace, Posterior]:
    """The dynamics after up to `rounds` rounds of three steps, with each row's state (T,) held."""
    probabilities = np.eye(len(model.A))[states]

    def step(old: StateSpace) -> tuple[StateSpace, float]:
        posterior, log_likelihood = smooth(old, evidence, data, states)
        return exact_update(old, posterior, data, probabilities, prior), log_likelihood + prior.log_density(
            old
        )

    model, longest, before = step(model)[0], 4.0, -np.inf
    for _ in range(rounds):
        once, _ = step(model)
        twice, score = step(once)
        if score - before < TOLERANCE:
            model = twice
            break
        # In units of each latent's spread, so that no parameter sets the length of the leap by its units.
        scale = np.sqrt(np.diag(model.covariance))
        first, second, third = (_packed(point, scale) for point in (model, once, twice))
        move, bend = second - first, third - 2 * second + first
        length = float(np.clip(np.linalg.norm(move) / (np.linalg.norm(bend) + 1e-300), 1, longest))
        try:
            with np.errstate(all="ignore"):
                leapt, reached = step(_unpacked(first + 2 * length * move + length**2 * bend, scale, model))
        except np.linalg.LinAlgError:
            leapt, reached = twice, -np.inf
        model, longest = (
            (leapt, max(longest, 4 * length)) if reached >= score else (twice, max(length / 4, 1))
        )
        before = score
    return model, smooth(model, evidence, data, states)[0]


def _packed(model: StateSpace, scale: Array) -> Array:
    parts = model.A * scale, np.linalg.cholesky(model.Q), model.b[:, :, None], model.B
    return np.concatenate(parts, axis=2) / scale[:, None]


def _unpacked(packed: Array, scale: Array, like: StateSpace) -> StateSpace:
    D = len(scale)
    A, root, b, B = np.split(packed * scale[:, None], [D, 2 * D, 2 * D + 1], axis=2)
    return replace(like, A=A / scale, Q=root @ root.transpose(0, 2, 1), b=b[:, :, 0], B=B)
