"""Which weights differ from zero: a spike-and-slab prior, by expectation propagation on the curvature.

A weight's cavity is its own evidence, given the sparse fit of all the others. Each row propagates among its
likeliest weights only, and tests the rest against those, so the cost is linear in the number of weights.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from linocs_ssm.data.trials import Array
from linocs_ssm.networks.curvature import Curvature, blocks, gathered, masked_inverse

FREE, BARRED = -1, -2  # in place of a group: always fitted, and held at zero
CANDIDATES = 16  # weights of a row that propagate, besides those that are fitted
MOST_ENTRIES = 2**23  # of the rows' blocks together, which bounds the weights that a row can have
SWEEPS, DAMPING = 8, 0.7


class Evidence(NamedTuple):
    """Each table is shaped as the weights."""

    estimate: Array
    precision: Array  # of the estimate; 0 for barred weights
    inclusion: Array  # the probability that the weight is not zero
    ridge: Array  # the precision of its slab
    share: Array  # the probability of its slab, before its own evidence


@dataclass(frozen=True)
class Quadratic:
    """Row i's log likelihood, near the fit, is shift[i] θ - θᵀ (scales[i] gram scales[i]ᵀ) θ / 2."""

    gram: Array
    scales: Array
    shift: Array

    def cavities(self, columns: Array, used: Array, sites: Array, pulls: Array) -> tuple[Array, Array]:
        """Precision and precision times mean of every weight, given Gaussian sites on `columns`."""
        covariances = masked_inverse(blocks(self.gram, self.scales, columns), sites, used)
        means = _apply(covariances, np.take_along_axis(self.shift, columns, 1) + pulls)
        precision, shift = self.scales**2 * self.gram.diagonal(), self.shift.copy()
        floor = 1e-10 * precision
        for row, own in enumerate(columns):
            cross = self.gram[own] * self.scales[row] * self.scales[row, own, None]
            precision[row] -= (covariances[row] @ cross * cross).sum(0)
            shift[row] -= means[row] @ cross
        for table, inside in zip((precision, shift), _inside(covariances, means, sites, pulls), strict=True):
            np.put_along_axis(
                table, columns, np.where(used, inside, np.take_along_axis(table, columns, 1)), 1
            )
        return np.maximum(precision, floor) + 1e-300, shift


def weigh(curvature: Curvature, groups: Array, active: Array, known: Array | float = 1.0) -> Evidence:
    """The evidence on every weight, at a fit of the `active` ones. The weights of a group share their prior.

    `known` is the share of the curvature that is due to recorded cells.
    """
    parameters, D = curvature.predictor.parameters, len(groups)
    noisy = curvature.structure.channel_noise & (parameters.R > 0)
    scales = curvature.scales * curvature.with_noise(np.sqrt(known * _unshared(curvature, active)), 1.0)
    centre = curvature.with_noise(parameters.weights, 0.0)
    gradient = curvature.predictor.sums.count * curvature.predictor.gradient.weights
    if curvature.structure.same_step:  # the curvature holds S fixed, even where Q is too small to do that
        gradient[:, : curvature.spread.shape[1]] -= (
            2 * curvature.predictor.sums.count * curvature.predictor.gradient.Q @ curvature.spread
        )
    shift = (centre * scales) @ curvature.gram * scales - curvature.with_noise(gradient, 0.0)
    quadratic = Quadratic(curvature.gram, scales, shift)
    groups = np.hstack([groups, np.where(np.diag(noisy), FREE, BARRED)])
    flat = curvature.with_noise(np.full(active.shape, 1e-2), curvature.noise_prior())

    columns, used = gathered(curvature.with_noise(active, noisy))
    precision, shift = quadratic.cavities(columns, used, np.take_along_axis(flat, columns, 1), 0 * used)
    prior = _Prior.fitted(groups, precision, shift)
    rank = np.where(groups == FREE, np.inf, np.where(groups == BARRED, -np.inf, prior.odds(precision, shift)))
    rank[:, :-D][active & (groups[:, :-D] >= 0)] += 1e6
    size = min(columns.shape[1] + CANDIDATES, (groups != BARRED).sum(1).max())
    size = max(min(size, int(np.sqrt(MOST_ENTRIES / D))), (groups == FREE).sum(1).max(), 1)
    columns = np.argsort(-rank, axis=1, kind="stable")[:, :size]

    def own(table: Array) -> Array:
        return np.take_along_axis(table, columns, 1)

    used, free, information = (
        own(groups) != BARRED,
        own(groups) == FREE,
        blocks(curvature.gram, scales, columns),
    )
    fitted = own(curvature.with_noise(active, noisy))
    sites = np.where(free, own(flat), np.where(fitted, 1 / own(prior.variance), 20 * own(precision)))
    pulls = np.zeros(sites.shape)
    for sweep in range(1, SWEEPS + 1):
        covariances = masked_inverse(information, sites, used)
        cavity = _inside(covariances, _apply(covariances, own(quadratic.shift) + pulls), sites, pulls)
        new_sites, new_pulls = _sites(*cavity, own(prior.share), own(prior.variance))
        step = DAMPING * (used & ~free)
        variances, centres = 1 / sites, pulls / sites
        variances += step * (1 / new_sites - variances)
        centres += step * (new_pulls / new_sites - centres)
        sites, pulls = 1 / variances, centres / variances
        if sweep % (SWEEPS // 2) == 0:
            precision, shift = quadratic.cavities(columns, used, sites, pulls)
            prior = _Prior.fitted(groups, precision, shift)
    propagated = np.zeros(groups.shape, bool)
    np.put_along_axis(propagated, columns, used, 1)
    inclusion = np.where(groups == FREE, 1.0, expit(prior.odds(precision, shift)) * propagated)
    ridge, share = np.where(groups == FREE, [flat, np.ones(flat.shape)], [1 / prior.variance, prior.share])
    tables = shift / precision, precision, inclusion, ridge, share
    return Evidence(*(np.where(groups == BARRED, 0.0, table)[:, :-D] for table in tables))


class _Prior(NamedTuple):
    share: Array  # of the weights that are not zero
    variance: Array  # of those

    @classmethod
    def fitted(cls, groups: Array, precision: Array, shift: Array) -> "_Prior":
        """By EM on the cavities. A slab is wider than the errors, or it could not be told from the spike."""
        share, variance = np.full(groups.shape, 0.5), np.ones(groups.shape)
        for group in np.unique(groups[groups >= 0]):
            members = groups == group
            own, pull = precision[members], shift[members]
            least = 4 / np.median(own)
            prior = cls(np.array(0.1), np.array(4 * least))
            for _ in range(15):
                included, posterior = expit(prior.odds(own, pull)), 1 / (own + 1 / prior.variance)
                squares = included @ (posterior + (pull * posterior) ** 2)
                width = (squares + 4 * least) / (included.sum() + 1)
                prior = cls((included.sum() + 0.1) / (len(own) + 2), np.maximum(width, least))
            share[members], variance[members] = prior
        return cls(share, variance)

    def odds(self, precision: Array, shift: Array) -> Array:
        """The log odds that a weight with that cavity is not zero."""
        gain = shift**2 / (precision + 1 / self.variance) - np.log1p(self.variance * precision)
        return logit(self.share) + gain / 2


def _sites(precision: Array, shift: Array, share: Array, variance: Array) -> tuple[Array, Array]:
    """The Gaussian that gives a cavity the mean and variance that the prior gives it. None is below flat."""
    included, slab = expit(_Prior(share, variance).odds(precision, shift)), 1 / (precision + 1 / variance)
    mean = included * shift * slab
    spread = included * slab + included * (1 - included) * (shift * slab) ** 2
    sites = np.maximum(1 / np.maximum(spread, 1e-4 / precision) - precision, 0.1 / variance)
    return sites, mean * (precision + sites) - shift


def _inside(covariances: Array, means: Array, sites: Array, pulls: Array) -> tuple[Array, Array]:
    marginal = np.einsum("ijj->ij", covariances)
    marginal = np.where(marginal > 0, marginal, 1)
    return np.maximum(1 / marginal - sites, 1e-9 / marginal), means / marginal - pulls


def _apply(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _unshared(curvature: Curvature, active: Array) -> Array:
    """The share of a weight's information that is left when the same source's other weights are refitted.

    It is below 1 where the targets' errors are correlated.
    """
    correlation = curvature.coupling
    share = np.ones(active.shape)
    for source in np.flatnonzero(active.any(0)):
        targets = np.flatnonzero(active[:, source])
        inverse = np.linalg.inv(correlation[np.ix_(targets, targets)])
        share[:, source] -= (inverse @ correlation[targets] * correlation[targets]).sum(0)
        share[targets, source] = 1 / inverse.diagonal()
    return share.clip(1e-6, 1)
