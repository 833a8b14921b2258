"""What a host knows beforehand: priors on the operators and the residuals, and parameters that are frozen."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import gammaln

from linocs_ssm.data.trials import Array
from linocs_ssm.switching.parameters import Parameters, floored, regressors
from linocs_ssm.switching.settings import Settings
from linocs_ssm.switching.windows import WeightedRows

DOF = (1, 100)  # from Cauchy tails to all but Gaussian ones


@dataclass(frozen=True)
class Prior:
    """`J` and `h` add tr(θ J θᵀ) - 2 tr(θ h) to a state's squared one-step errors, with θ = [A, b, B]."""

    J: Array | None = None  # (K, q, q)
    h: Array | None = None  # (K, q, D)
    scatter: Array | float = 0.0  # added to the residuals' scatter,
    count: float = 0.0  # and to their number
    frozen: tuple[str, ...] = ()  # fields of `Parameters` that keep their values
    dof: Array | None = None  # (K,) degrees of freedom, if the residuals follow Student's t


def with_prior(
    fitted: Parameters, given: Parameters, data: WeightedRows, prior: Prior, settings: Settings
) -> Parameters:
    """The operators after the prior has pulled on them, with what is frozen at its `given` value.

    The fit counts as much evidence as least squares would on the same rows, whatever its horizon. So a prior
    has the strength that it has in the host, where it would be swamped by the many steps' errors.
    """
    if prior.J is None and not {"A", "b"} & set(prior.frozen):
        return fitted
    theta, lags, (K, D, size) = fitted.theta, fitted.lags, fitted.A.shape
    free, fixed = np.ones(theta.shape, bool), np.zeros(theta.shape)
    free[..., :size], free[..., size] = settings.allowed(K, D, lags), settings.fit_offset
    for name, columns in (("A", slice(size)), ("b", size)):
        if name in prior.frozen:
            free[..., columns], fixed[..., columns] = False, getattr(given, name)
    v, weights = np.nan_to_num(regressors(data.rows, data.inputs, lags)), _weights(data, lags)[1]
    for k in np.flatnonzero(data.whole_steps(lags).sum(0) >= 1):
        curvature, pull = (v.T * weights[:, k]) @ v, np.zeros(theta[k].shape)
        if prior.J is not None and prior.h is not None:
            curvature, pull = curvature + prior.J[k], prior.h[k].T - theta[k] @ prior.J[k]
        move = np.where(free[k], 0, fixed[k] - theta[k])
        pull, scale = pull - move @ curvature, np.sqrt(np.maximum(np.diag(curvature), 1e-300))
        for pattern in np.unique(free[k], axis=0):
            block, unit = (
                np.ix_((free[k] == pattern).all(1), pattern),
                np.outer(scale[pattern], scale[pattern]),
            )
            move[block] = pull[block] @ (np.linalg.pinv(curvature[pattern][:, pattern] / unit) / unit)
        theta[k] = np.where(free[k], theta[k] + move, fixed[k])
    moved = fitted.with_theta(theta)
    return moved if "A" in prior.frozen else moved._replace(A=settings.hold(moved.A))


def residual_covariances(parameters: Parameters, data: WeightedRows, prior: Prior) -> Array:
    """Sigma (K, D, D), from the one-step residuals. A state with no rows keeps its own."""
    Sigma = parameters.Sigma.copy()
    if "Sigma" in prior.frozen:
        return Sigma
    residuals = parameters.residuals(data.rows, data.inputs)
    residuals[np.isnan(residuals)] = 0
    shares, weights = _weights(data, parameters.lags)
    used = np.flatnonzero(shares.sum(0) >= 1)
    for k in used:
        scatter = (residuals[k] * weights[:, k]) @ residuals[k].T + prior.scatter
        Sigma[k] = scatter / (shares[:, k].sum() + prior.count)
    Sigma[used] = floored(Sigma[used]) if len(used) else Sigma[used]
    return Sigma


def likeliest_dof(parameters: Parameters, data: WeightedRows, dof: Array) -> Array:
    """(K,) degrees of freedom of Student's t for the residuals. A state with no rows keeps its `dof`."""
    distances, half = parameters.distances(data.rows, data.inputs), parameters.b.shape[1] / 2
    shares, dof = data.whole_steps(parameters.lags)[parameters.lags :], dof.copy()

    def loss(log_dof: float, lengths: Array, share: Array) -> float:
        nu = np.exp(log_dof)
        level = gammaln(nu / 2 + half) - gammaln(nu / 2) - half * log_dof
        return share @ ((nu / 2 + half) * np.log1p(lengths / nu) - level)

    for k in np.flatnonzero(shares.sum(0) >= 1):
        own = distances[shares[:, k] > 0, k], shares[shares[:, k] > 0, k]
        dof[k] = np.exp(minimize_scalar(loss, bounds=np.log(DOF), args=own, options={"xatol": 0.01}).x)
    return dof


def _weights(data: WeightedRows, lags: int) -> tuple[Array, Array]:
    """(T - lags, K): each step's share in each state, and that times its precision."""
    shares = data.whole_steps(lags)[lags:]
    return shares, shares if data.precisions is None else shares * data.precisions[lags:]
