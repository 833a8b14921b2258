"""The paper's linear objective (section 3.1) as a function of the lagged sums, with its derivatives.

    loss = Σₖ w[k] Σₜ |y[t + k] - Wₖ N v[t]|² + ridge Σₖ w[k] nₖ |Wₖ|²

Wₖ is the k-step map from the regressor v[t], and nₖ counts its windows. With θ = [A₁, ..., A_lags, b, B] the
maps obey the model's own recursion, Wₖ = Σₗ Aₗ Wₖ₋ₗ + (b and B in their columns), and the gradient obeys its
transpose. N is the anchor. It is the identity in the paper, and I - R Σ⁻¹ when denoised: that removes from
the start what measurement noise of diagonal covariance R is expected to have added.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import lapack, toeplitz

from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.model import square_root
from linocs_ssm.linear.statistics import SufficientStats, driving_columns
from linocs_ssm.lookahead.weights import ladder

MOST_NOISE = 0.999  # the largest share
OWN_PAST = 0.2**2  # of the Minnesota ridge on other channels: the usual value
SMALL = 160  # entries of a map, up to which a loop over the steps costs more than its products
RESPONSES = 3  # impulse responses that the cheap Hessian follows
JITTER = 1e-12  # share of a matrix's mean diagonal that keeps it invertible when channels are dependent


@dataclass(frozen=True)
class Dynamics:
    """A linear model, in the units of the sums that it was fitted to."""

    theta: Array  # (D, D * lags + 1 + M * input_lags): the columns of A, then b, then B
    noise: Array  # (D,): the measurement noise's variances, R
    anchor: Array  # D * lags rows like θ's: windows start from the lagged rows minus anchor @ v
    converged: bool = True

    @classmethod
    def of(cls, A: Array, b: Array, B: Array | None = None) -> "Dynamics":
        theta = np.column_stack([A, b] if B is None else [A, b, B])
        return cls(theta, np.zeros(len(b)), np.zeros((A.shape[1], theta.shape[1])))

    @property
    def A(self) -> Array:
        return self.theta[:, : len(self.anchor)]

    @property
    def b(self) -> Array:
        return self.theta[:, len(self.anchor)]

    @property
    def B(self) -> Array:
        return self.theta[:, len(self.anchor) + 1 :]


def step_maps(theta: Array, lags: int, horizon: int, input_lags: int = 1) -> Array:
    """(lags + H, D, p): the maps from v to the rows of the start, oldest first, and then W₁ to W_H."""
    D, n = len(theta), len(theta) * lags
    M = (theta.shape[1] - n - 1) // input_lags
    maps = np.zeros((lags + horizon, D, theta.shape[1] + (horizon - 1) * M))
    maps[:lags, :, :n] = np.eye(n).reshape(lags, D, n)[::-1]
    if M:
        columns = driving_columns(n, M, input_lags, horizon)
        maps[lags + np.arange(horizon)[:, None], :, columns] = theta[:, n:].T
    else:
        maps[lags:, :, n] = theta[:, n]
    _recur(theta[:, :n].reshape(D, lags, D), maps)
    return maps


def anchored_maps(dynamics: Dynamics, horizon: int, input_lags: int = 1) -> Array:
    """(H, D, p): the predictions of steps 1 to H as maps from the window's regressor."""
    lags = len(dynamics.anchor) // len(dynamics.theta)
    return _anchored(step_maps(dynamics.theta, lags, horizon, input_lags)[lags:], dynamics.anchor)


def _anchored(W: Array, anchor: Array) -> Array:
    if not np.count_nonzero(anchor):
        return W
    (n, q), P = anchor.shape, W.reshape(-1, W.shape[-1]).copy()
    P[:, :q] -= P[:, :n] @ anchor
    return P.reshape(W.shape)


def _recur(A: Array, x: Array) -> None:
    """In place and in order, x[k] += Σₗ A[:, l - 1] @ x[k - l], from k = lags on. A is (D, lags, D)."""
    (D, lags), rows = A.shape[:2], x.reshape(-1, x.shape[2])
    if x[0].size <= SMALL and lags == 1:  # one call solves it all, as a banded triangular system
        band = np.zeros((len(x), D, 2 * D))
        for j in range(D):
            band[:, j, D - j : 2 * D - j] = -A[:, 0, j]
        rows[:] = lapack.dtbtrs(band.reshape(len(rows), -1).T, rows, uplo="L", diag="U")[0]
        return
    oldest_first = A[:, ::-1].reshape(D, -1)
    for k in range(lags * D, len(rows), D):
        rows[k : k + D] += oldest_first @ rows[k - lags * D : k]


def squared_errors(dynamics: Dynamics, stats: SufficientStats) -> Array:
    """Summed squared error of the anchored predictions, by step. Infinite where they overflow."""
    with np.errstate(over="ignore", invalid="ignore"):
        maps = anchored_maps(dynamics, stats.horizon, stats.input_lags)
        errors = np.einsum("kij,kij->k", maps @ stats.gram - 2 * stats.cross, maps)
    return np.where(np.isfinite(errors), np.maximum(errors + stats.energy.sum(1), 0), np.inf)


def variation(stats: SufficientStats) -> Array:
    """Summed squared deviation of the targets from their mean, by step: what R² compares errors with."""
    totals = stats.cross[:, :, stats.n_state]
    return stats.energy.sum(1) - (totals**2).sum(1) / np.maximum(stats.count, 1e-300)


def relative_errors(dynamics: Dynamics, stats: SufficientStats) -> Array:
    """Errors by step as shares of the variance: that of step 1, since the last steps may have no windows."""
    typical = stats.count * variation(stats)[0] / stats.count[0]
    return squared_errors(dynamics, stats) / np.maximum(typical, 1e-300) * (typical > 0)


def inverse(matrix: Array) -> Array:
    """Inverse of a positive semi-definite matrix, with each diagonal entry raised by a trace."""
    diagonal = matrix.diagonal()
    raised = JITTER * (diagonal + 1e-6 * diagonal.sum() / len(diagonal)) + 1e-100
    return np.linalg.inv(matrix + np.diag(raised))


def ridge_factors(stats: SufficientStats, minnesota: bool) -> Array:
    """(D, p): the ridge's weight on each entry of a k-step map. The offset has none.

    Litterman's Minnesota prior expects effects to fade as 1 / lag, and a channel's own past to matter most.
    """
    D, n = stats.n_channels, stats.n_state
    factors = np.ones((D, stats.gram.shape[1]))
    factors[:, n] = 0
    if minnesota:
        factors[:, :n] = np.kron(np.arange(1, stats.lags + 1) ** 2, np.where(np.eye(D), OWN_PAST, 1))
    return factors


class Objective:
    """The loss over x = (θ flattened, shares), divided by the weighted number of windows.

    With the denoised anchor, `shares` has one entry in [0, 1) for each channel: R[i, i] as a share of its
    `ceiling`, 1 / Σ⁻¹[i, i], which is the variance that the other regressors leave unexplained.
    `prior = (J, h)` adds tr(θ J θᵀ) - 2 tr(θ h) to the squared error of each step. `noise_prior` adds that
    many times Σ (R[i, i] / variance / (1 - share))². In a channel with no memory, signal and noise look
    alike, and its column of A would otherwise grow as 1 / (1 - share) to fit chance.
    """

    def __init__(
        self,
        stats: SufficientStats,
        weights: Array,
        *,
        ridge: float = 0.0,
        minnesota: bool = False,
        denoise: bool = False,
        prior: tuple[Array, Array] | None = None,
        noise_prior: float = 0.0,
    ) -> None:
        self.stats = stats = stats.upto(len(weights))
        D, n, q = stats.n_channels, stats.n_state, stats.n_regressors
        weights = weights / max(weights @ stats.count, 1e-300)
        self.shape, self.denoise = (D, q), denoise
        self.gram = stats.gram * weights[:, None, None]
        self.cross = stats.cross * weights[:, None, None]
        self.energy = float(weights @ stats.energy.sum(1))
        self.share = weights * stats.count  # of each step in the loss
        self.prior = None if prior is None else (prior[0] * weights.sum(), prior[1].T * weights.sum())
        self.noise_prior = np.zeros(0)
        self.ridge = None
        if ridge:
            self.ridge = np.kron(ridge * self.share[:, None], ridge_factors(stats, minnesota))
        self.ceiling, self.correction = np.zeros(D), np.zeros((n, q))
        if denoise:
            first = int((stats.count > 0).argmax())
            precision = inverse(stats.gram[first, :q, :q] / stats.count[first])[:n]
            self.ceiling = 1 / np.diag(precision).reshape(-1, D).max(0)
            gram = stats.gram[first] / stats.count[first]
            unexplained = self.ceiling / np.maximum(np.diag(gram)[:D] - gram[n, :D] ** 2, self.ceiling)
            self.noise_prior = noise_prior * weights.sum() * unexplained**2
            self.correction = precision * np.tile(self.ceiling, stats.lags)[:, None]

    def pack(self, dynamics: Dynamics) -> Array:
        shares = np.minimum(dynamics.noise / self.ceiling, MOST_NOISE) if self.denoise else np.empty(0)
        return np.concatenate([dynamics.theta.ravel(), shares])

    def unpack(self, x: Array, converged: bool = True) -> Dynamics:
        D, q = self.shape
        if not self.denoise:
            return Dynamics(x.reshape(D, q), self.ceiling, self.correction, converged)
        shares = x[D * q :]
        anchor = (self.correction.reshape(-1, D, q) * shares[:, None]).reshape(-1, q)
        return Dynamics(x[: D * q].reshape(D, q), shares * self.ceiling, anchor, converged)

    def __call__(self, x: Array) -> tuple[float, Array]:
        """The loss and its gradient, in O(H D p²) whatever the number of rows."""
        model, (D, q), n = self.unpack(x), self.shape, self.stats.n_state
        maps = self._maps(model)
        P = _anchored(maps[self.stats.lags :], model.anchor)
        pull = P @ self.gram
        pull -= self.cross
        loss = np.vdot(pull, P) - np.vdot(self.cross, P) + self.energy

        W = maps[self.stats.lags :].reshape(-1, P.shape[2])
        pull, gradient = pull.reshape(W.shape), np.empty(len(x))  # pull is half of d loss / d P
        if self.denoise:
            corrected = pull[:, :q] @ self.correction.T
            gradient[D * q :] = -np.einsum("ij,ij->j", corrected, W[:, :n]).reshape(-1, D).sum(0)
            shares = x[D * q :]
            pull[:, :n] -= (corrected.reshape(-1, D) * shares).reshape(-1, n)
            odds = shares / (1 - shares)
            loss += self.noise_prior @ odds**2
            gradient[D * q :] += self.noise_prior * odds * (1 + odds) ** 2
        if self.ridge is not None:
            shrink = self.ridge * W
            loss, pull = loss + np.vdot(shrink, W), pull + shrink
        slope = self._through_maps(pull.reshape(P.shape), maps, model)
        if self.prior is not None:
            towards = model.theta @ self.prior[0] - self.prior[1]
            loss, slope = loss + np.vdot(towards - self.prior[1], model.theta), slope + towards
        gradient[: D * q] = slope.ravel()
        return float(loss), 2 * gradient

    def gauss_newton(self, x: Array) -> Array:
        """The Gauss-Newton approximation of the Hessian. Its cost grows as D⁶, so it is for few channels."""
        model, (D, q), n = self.unpack(x), self.shape, self.stats.n_state
        H, p = self.gram.shape[:2]
        maps = self._maps(model)
        states = self._states(maps)
        # dWₖ = Σⱼ Wⱼ[:, :D] dθ statesₖ₋₁₋ⱼ, a convolution over j.
        effects = np.concatenate([np.zeros((H - 1, D, D)), states[:, :D, :D]])
        delayed = sliding_window_view(effects, H, axis=0).transpose(2, 0, 1, 3).reshape(-1, H)
        dW = delayed @ states[::-1].reshape(H, -1)
        dW = dW.reshape(D, H * D, q, p).transpose(0, 2, 1, 3).reshape(D * q, H * D, p)
        dP = _anchored(dW, model.anchor)
        if self.denoise:
            W, by_share = maps[self.stats.lags :, :, :n].reshape(H * D, -1, D), np.zeros((D, H * D, p))
            by_share[..., :q] = -W.transpose(2, 0, 1) @ self.correction.reshape(-1, D, q).transpose(1, 0, 2)
            dP = np.concatenate([dP, by_share])
        by_step = dP.reshape(len(x), H, D, p).transpose(1, 0, 2, 3)
        weighted = (by_step.reshape(H, -1, p) @ self.gram).reshape(by_step.shape).transpose(1, 0, 2, 3)
        hessian = weighted.reshape(len(x), -1) @ dP.reshape(len(x), -1).T
        if self.ridge is not None:
            hessian[: D * q, : D * q] += (dW * self.ridge).reshape(D * q, -1) @ dW.reshape(D * q, -1).T
        shares = np.arange(D * q, len(x))
        hessian[shares, shares] += self.noise_prior / (1 - x[shares]) ** 4
        if self.prior is not None:
            hessian[: D * q, : D * q] += np.kron(np.eye(D), self.prior[0])
        return 2 * hessian

    def kronecker(self, x: Array) -> tuple[Array, Array, Array]:
        """A cheap Hessian: the factors (D, D) and (q, q) of θ's block, and the shares' diagonal.

        A change of θ acts at every step of a window, and the dynamics add those up. So the second factor is
        the Gram matrix of the regressors after they have passed through the leading impulse responses.
        """
        model, (D, q), n = self.unpack(x), self.shape, self.stats.n_state
        maps = self._maps(model)
        W, states = maps[self.stats.lags :], self._states(maps)
        # A change j steps earlier affects only the steps that remain.
        effects, remaining = states[:, :D, :D], np.sqrt(np.cumsum(self.share[::-1])[::-1])[:, None]
        stacked = (effects * remaining[..., None]).reshape(-1, D)
        left = stacked.T @ stacked
        responses = (effects @ square_root(inverse(D * left))).reshape(len(W), -1)
        _, sizes, axes = np.linalg.svd(responses * remaining, full_matrices=False)
        gram, states = self.gram[:, :q, :q].sum(0), _anchored(states, model.anchor).reshape(len(W), -1)
        right = gram * max((sizes[RESPONSES:] ** 2).sum(), 1e-3)
        edges = np.array(ladder(len(W))) - 1  # later steps are alike, so a group counts as its middle one
        middles = (edges + np.r_[edges[1:], len(W)]) // 2
        grams = np.array([part.sum(0) for part in np.split(self.gram, edges[1:])])
        for response in axes[:RESPONSES] @ responses.T:
            passed = (np.tril(toeplitz(response))[middles] @ states).reshape(len(edges), q, -1)
            right += (passed @ grams @ passed.transpose(0, 2, 1)).sum(0)
        right += 0 if self.prior is None else self.prior[0]
        if self.ridge is not None:
            right += np.diag(self.ridge[:, :q].sum(0) / D)
        gains = np.einsum("k,kij,kij->j", self.share, W[..., :n], W[..., :n])
        gains *= np.einsum("ij,ij->i", self.correction @ gram, self.correction)
        shares = gains.reshape(-1, D).sum(0)[: len(x) - D * q] + self.noise_prior / (1 - x[D * q :]) ** 4
        return 2 * left, right, 2 * shares

    def _maps(self, model: Dynamics) -> Array:
        return step_maps(model.theta, self.stats.lags, len(self.gram), self.stats.input_lags)

    def _states(self, maps: Array) -> Array:
        """(H, q, p): the maps from v to the regressors of each step."""
        (H, p), lags = self.gram.shape[:2], self.stats.lags
        past = [maps[lags - lag :][:H] for lag in range(1, lags + 1)]
        return np.concatenate([*past, np.eye(p)[self.stats.driving_columns]], axis=1)

    def _through_maps(self, pull: Array, maps: Array, model: Dynamics) -> Array:
        """Carry a gradient from the maps (H, D, p) back to θ, by the transposed recursion in reverse."""
        (H, D, p), lags = pull.shape, self.stats.lags
        back = np.concatenate([np.zeros((lags, D, p)), pull[::-1]])
        _recur(model.A.reshape(D, lags, D).T, back)
        back = back[: lags - 1 : -1]
        driving = back[np.arange(H)[:, None], :, self.stats.driving_columns].sum(0).T
        # The maps of the rows before each step, oldest first, lie side by side in memory.
        pasts = np.ndarray((H, lags * D, p), buffer=maps, strides=maps.strides)
        oldest_first = (back @ pasts.transpose(0, 2, 1)).sum(0).reshape(D, lags, D)
        return np.concatenate([oldest_first[:, ::-1].reshape(D, -1), driving], axis=1)
