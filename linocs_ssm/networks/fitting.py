"""The sparse fit of one structure: fit the active weights, weigh the evidence on all, and repeat."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import linalg
from scipy.special import betaln

from linocs_ssm.data.trials import Array
from linocs_ssm.lookahead.optimiser import minimise
from linocs_ssm.networks.curvature import Curvature
from linocs_ssm.networks.likelihood import Parameters, Predictor, Structure, correlation
from linocs_ssm.networks.sparsity import BARRED, FREE, Evidence, weigh
from linocs_ssm.networks.sums import LaggedSums

ROUNDS, STEPS = 7, 20
LEAST_Q = 0.05  # against R, in any direction: it keeps Q positive, and the filter's memory within the sums
R_PRICE = 1.0  # in nats, of measurement noise as large as the errors: Q wins where the data cannot tell


@dataclass(frozen=True)
class Fit:
    structure: Structure
    predictor: Predictor
    active: Array  # the weights that were fitted
    evidence: Evidence
    groups: Array
    settled: bool  # whether the evidence asks for the weights that are active

    @property
    def parameters(self) -> Parameters:
        return self.predictor.parameters

    @property
    def G(self) -> Array:
        return self.parameters.weights[:, len(self.active) * self.structure.lags : self.predictor.n_sources]

    @property
    def n_edges(self) -> int:
        return int((self.active & (self.groups >= 0)).sum())

    @cached_property
    def cost(self) -> float:
        """Half of the Bayesian information criterion, with the cost of saying which weights are active."""
        count, D = self.predictor.sums.count, self.predictor.sums.n_channels
        price, structure = np.log(count) / 2, self.structure
        cost = count * self.predictor.loss + price * (self.active.sum() - self.G.size)
        cost += factor_cost(D, count) * len(self.parameters.memory)
        cost += D / 2 * structure.channel_noise
        for group in np.unique(self.groups[self.groups >= 0]):
            members = self.active[self.groups == group]
            cost -= betaln(1 + members.sum(), 1 + (~members).sum())
        return float(cost + (link_cost(self.predictor.E, count) if structure.same_step else 0))


def factor_cost(n_channels: int, count: float) -> float:
    """The price of a factor's loadings and memory. It rises where the rows are few for the channels: there a
    factor can stand in for a recorded channel with many targets, and the data cannot tell which it is."""
    return float((n_channels + 1) * np.log(count) / 2 * (1 + 2 * n_channels / count))


def link_cost(errors: Array, count: float) -> float:
    """What a free Q costs: each entry its price, or what holding it at zero would lose, if that is less."""
    price = np.log(count) / 2
    largest = np.maximum(correlation(errors) ** 2, correlation(np.linalg.inv(errors)) ** 2)
    return float(np.triu(np.minimum(count * largest / 2, price), 1).sum() + len(errors) * price / 2)


def groups_of(structure: Structure, support: Array, n_inputs: int) -> Array:
    """The prior of each weight. At each lag, edges, self-loops and inputs are a group each."""
    D, lags = len(support), structure.lags
    own = np.eye(D, dtype=int)
    A = np.hstack([np.where(own * (lag == 0), FREE, 3 * lag + own) for lag in range(lags)])
    allowed = np.tile(support, lags)[:, : D * lags]
    B = np.repeat([FREE, *(3 * lag + 2 for lag in range(1, lags))], n_inputs) * np.ones((D, 1), int)
    return np.hstack([np.where(allowed, A, BARRED), np.full((D, structure.drivers), FREE), B])


def fit_sparse(
    sums: LaggedSums,
    structure: Structure,
    support: Array,
    start: Parameters,
    tick: Callable[[], object],
    rounds: int = ROUNDS,
    rival: float = np.inf,
) -> Fit:
    """The weights that are not zero in `start` are the first to be active."""
    groups = groups_of(structure, support, sums.n_inputs)
    active, ridge = (groups == FREE) | (start.weights != 0), np.full(groups.shape, 1e-2)
    fits: list[Fit] = []
    for remaining in reversed(range(rounds)):
        predictor = maximise(sums, structure, start, active, ridge)
        curvature = Curvature(predictor, structure)
        tick()
        evidence = weigh(curvature, groups, active)
        chosen = evidence.inclusion > np.where(active, 0.4, 0.6)
        settled = (chosen != active).sum() <= active.sum() // 100
        fits = [*fits[-1:], Fit(structure, predictor, active, evidence, groups, settled)]
        if fits[-1].cost > fits[0].cost + active.sum():  # the quadratic model led astray
            return fits[0]
        hopeless = len(fits) > 1 and fits[1].cost - rival > 2 * max(fits[0].cost - fits[1].cost, 0)
        if settled or hopeless or not remaining:
            break
        active, ridge = chosen, evidence.ridge
        start = _moved(curvature, active, ridge)
    return fits[-1]


def _moved(curvature: Curvature, active: Array, ridge: Array) -> Parameters:
    """The weights that the quadratic model expects of another active set, as far as the likelihood agrees."""
    predictor, widen = curvature.predictor, curvature.with_noise
    weights, gradient = predictor.parameters.weights, predictor.sums.count * predictor.gradient.weights
    pulls = curvature.times(widen(weights * ~active, 0.0)) - widen(gradient + ridge * weights, 0.0)
    step = curvature.solver(widen(active, False), widen(ridge, 0.0))(pulls)[:, : weights.shape[1]]
    best, least = predictor.parameters._replace(weights=weights * active), np.inf
    for length in (1, 0.5, 0.2, 0.05, 0):
        trial = replace(predictor, parameters=best._replace(weights=(weights + length * step) * active))
        with suppress(np.linalg.LinAlgError), np.errstate(over="ignore", invalid="ignore"):
            if trial.loss >= least:
                break
            if trial.loss < least:
                best, least = trial.parameters, trial.loss
    return best


def positive(Q: Array, R: Array) -> Array:
    """Q, raised in the directions in which it is not positive."""
    root = np.sqrt(abs(Q.diagonal()) + R)
    values, axes = linalg.eigh(Q / root / root[:, None], subset_by_value=(-np.inf, 1e-9))
    axes = root[:, None] * axes
    return Q + axes * (1e-6 - values) @ axes.T


def _wall(parameters: Parameters, floor: Array, whiten: Array) -> tuple[float, Array]:
    """A penalty for each row, where Q falls below its least share of R, and its gradient in the shortfall."""
    shortfall = whiten @ (np.diag(floor + LEAST_Q * parameters.R) - parameters.Q) @ whiten.T
    values, axes = linalg.eigh(shortfall, subset_by_value=(0, np.inf), check_finite=False)
    axes = whiten.T @ axes
    return 5 * float(values @ values), 10 * axes * values @ axes.T


def maximise(
    sums: LaggedSums, structure: Structure, start: Parameters, active: Array, ridge: Array
) -> Predictor:
    """The likelihood's maximum over the active weights and the noise."""
    D, start = sums.n_channels, start._replace(Q=positive(start.Q, start.R))
    masks = Parameters(
        active,
        np.full(D, structure.channel_noise),
        np.ones(start.L.shape, bool),
        np.equal.outer(*[np.arange(len(start.memory)) < structure.drivers] * 2),
        np.ones((D, D), bool) if structure.same_step else np.eye(D, dtype=bool),
    )
    ends = np.cumsum([0, *(mask.sum() for mask in masks)])

    def pack(parameters: Parameters) -> Array:
        return np.concatenate([table[mask] for table, mask in zip(parameters, masks, strict=True)])

    def unpack(vector: Array) -> Parameters:
        tables = [np.zeros(mask.shape) for mask in masks]
        for table, mask, first, last in zip(tables, masks, ends, ends[1:], strict=False):
            table[mask] = vector[first:last]
        return Parameters(*tables)._replace(Q=(tables[-1] + tables[-1].T) / 2)

    def packed(step: Callable[[Parameters], Parameters], gradient: Array) -> Array:
        return pack(step(unpack(gradient)))

    floor = LEAST_Q / 2 / Predictor(start, structure.lags, sums).precision.diagonal()
    errors = start.Q + np.diag(start.R + floor)
    whiten, R_price = np.linalg.inv(np.linalg.cholesky(errors)), R_PRICE / errors.diagonal()

    def objective(vector: Array) -> tuple[float, Array]:
        parameters = unpack(vector)
        predictor, pull = Predictor(parameters, structure.lags, sums), ridge * parameters.weights
        try:
            loss, gradient, (wall, d_wall) = (
                predictor.loss,
                predictor.gradient,
                _wall(parameters, floor, whiten),
            )
        except np.linalg.LinAlgError:
            return np.inf, vector
        prior = (pull * parameters.weights).sum() / 2 + R_price @ parameters.R
        d_prior = Parameters(
            pull,
            R_price + LEAST_Q * sums.count * d_wall.diagonal(),
            0 * parameters.L,
            0 * parameters.memory,
            -sums.count * d_wall,
        )
        return sums.count * (loss + wall) + prior, sums.count * pack(gradient) + pack(d_prior)

    unbounded = Parameters(*(np.full(mask.shape, -np.inf) for mask in masks))
    lower = pack(unbounded._replace(R=np.zeros(D), Q=np.where(np.eye(D), floor, -np.inf)))
    vector = np.maximum(pack(start), lower)
    for steps in (STEPS // 4, STEPS):  # the curvature at a poor start serves for a few steps only
        step = Curvature(Predictor(unpack(vector), structure.lags, sums), structure).preconditioner(
            active, ridge
        )
        found = minimise(
            objective,
            vector,
            precondition=partial(packed, step),
            lower=lower,
            max_iter=steps,
            tol=0,
            floor=0.004 * D,
        )
        vector = found.x
        if found.converged:
            break
    return Predictor(unpack(vector), structure.lags, sums)
