"""The likelihood's curvature, one target channel at a time.

Given the filter, a channel is a regression on the filtered state, the inputs and its own last error, whose
weight stands for the channel's measurement noise. All channels share those regressors, so one covariance and
a table of scales hold every channel's block of the Fisher information.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.networks.likelihood import Parameters, Predictor, Structure, correlation, lyapunov

MOST_STEPS = 25  # of conjugate gradients


@dataclass(frozen=True)
class Curvature:
    """Row i's information on its weights and on R[i] is `scales[i] * gram * scales[i][:, None]`.

    The columns are those of the weights, and then one for each channel's R.
    """

    predictor: Predictor
    structure: Structure

    @cached_property
    def _maps(self) -> tuple[Array, Array]:
        """From a window (z[t-1], z[t-2], ...) to the filtered state, and to the other regressors of y[t]."""
        filter_, sums = self.predictor, self.predictor.sums
        D, M, width, lags = sums.n_channels, sums.n_inputs, sums.width, filter_.lags
        size = min(len(filter_.responses) + 1, sums.depth) * width
        errors = filter_.error_map[:, :size]
        predicted = np.hstack([np.zeros((filter_.n_states, width)), *filter_.responses])[:, :size]
        inputs = [np.eye(M, size, D + back * width) for back in range(lags)]
        return filter_.unmixed(predicted + filter_.correction @ errors), np.vstack(
            [*inputs, -filter_.precision @ errors]
        )

    @cached_property
    def regressor_map(self) -> Array:
        return np.vstack([self._maps[0][: self.predictor.n_sources], self._maps[1]])

    def _covariance(self, of: Array) -> Array:
        past = slice(self.predictor.sums.width, self.predictor.sums.width + of.shape[1])
        return of @ self.predictor.sums.covariance[past, past] @ of.T

    @cached_property
    def _regressors(self) -> Array:
        return self._covariance(self.regressor_map)

    @cached_property
    def spread(self) -> Array:
        """V, (D, sources): a step in the weights moves the errors' covariance by step Vᵀ + V stepᵀ."""
        filter_ = self.predictor
        return filter_.unmixed(filter_.filtered @ filter_.transition[: filter_.sums.n_channels].T)[
            : filter_.n_sources
        ].T

    @cached_property
    def gram(self) -> Array:
        """The regressors' covariance, plus what the errors' own covariance says where Q cannot explain it."""
        gram, n = self._regressors.copy(), self.predictor.n_sources
        if not self.structure.same_step:
            gram[:n, :n] += self.spread.T @ self.predictor.precision @ self.spread
        return gram + np.diag(1e-9 * gram.diagonal() + 1e-14)

    @cached_property
    def sensitivity(self) -> Array:
        """The information, (n, n), that the later errors hold on a push to the state."""
        D, n = self.predictor.sums.n_channels, self.predictor.n_states
        return lyapunov(self.predictor.closed_loop, np.pad(self.predictor.precision, (0, n - D)))

    @cached_property
    def _pushes(self) -> Array:
        """A push echoes through the filter, so a slow regressor's pushes add up."""
        filter_ = self.predictor
        D, n, variances = filter_.sums.n_channels, filter_.n_sources, self.gram.diagonal()
        persistence = np.zeros(len(variances))
        persistence[:n] = (
            np.einsum("ij,ji->i", filter_.bare_transition[:n, :n], self._regressors[:n, :n]) / variances[:n]
        )
        persistence[n:-D] = np.tile(self._input_persistence(), filter_.lags)
        own, echo = self.sensitivity.diagonal()[:D, None], self.sensitivity[:D]
        information = np.repeat(own, len(variances), axis=1)
        for back in range(1, len(filter_.responses)):
            echo = echo @ filter_.closed_loop
            information += 2 * np.outer(echo.diagonal(), persistence.clip(-1, 1) ** back)
        return np.sqrt(np.maximum(information, own / 4) * filter_.sums.count)

    @cached_property
    def scales(self) -> Array:
        """R[i] reaches every target of channel i, and a single row's block takes that for its own."""
        D, scales = self.predictor.sums.n_channels, self._pushes.copy()
        A = self.predictor.transition[:D, :D]
        reach = np.sqrt(self.predictor.sums.count * np.einsum("ki,ki->i", A, self.sensitivity[:D, :D] @ A))
        scales[:, -D:] = np.where(A.diagonal() < 0, -reach, reach)
        return scales

    @cached_property
    def coupling(self) -> Array:
        """The correlation, (D, D), between the information on two rows."""
        D = self.predictor.sums.n_channels
        return correlation(self.sensitivity[:D, :D])

    def times(self, step: Array) -> Array:
        """The information of all rows together, times a step in the weights and R."""
        D = len(step)
        A, pushes = self.predictor.transition[:D, :D], self._pushes
        moved = np.hstack([step[:, :-D], A * step[:, -D:].diagonal()])
        pulls = self.coupling @ (moved * pushes) @ self.gram * pushes
        return self.with_noise(pulls[:, :-D], (A * pulls[:, -D:]).sum(0))

    def solver(self, chosen: Array, prior: Array) -> Callable[[Array], Array]:
        """The inverse of `times` plus a prior's precision on the `chosen` entries, by conjugate gradients."""
        columns, used = gathered(chosen)
        inverses = masked_inverse(
            blocks(self.gram, self.scales, columns), np.take_along_axis(prior, columns, 1), used
        )
        cells = np.arange(len(chosen))[:, None], columns

        def spread(vector: Array) -> Array:
            table = np.zeros(chosen.shape)
            table[cells] = vector
            return table

        def solve(pulls: Array) -> Array:
            step, direction, left, sizes = 0.0 * used, 0.0 * used, pulls[cells] * used, [np.inf]
            for _ in range(MOST_STEPS):
                guess = (inverses @ left[:, :, None])[:, :, 0]
                sizes.append(np.vdot(left, guess))
                if sizes[-1] <= 1e-3 * sizes[1]:
                    break
                direction = guess + sizes[-1] / sizes[-2] * direction
                change = (self.times(spread(direction))[cells] + prior[cells] * direction) * used
                length = sizes[-1] / np.vdot(direction, change)
                step, left = step + length * direction, left - length * change
            return spread(step)

        return solve

    def _input_persistence(self) -> Array:
        sums = self.predictor.sums
        inputs = np.arange(sums.n_channels, sums.width)
        return sums.covariance[inputs, inputs + sums.width] / (sums.covariance[inputs, inputs] + 1e-14)

    def with_noise(self, table: Array, noise: Array | float | bool) -> Array:
        """A table shaped as the weights, widened by the columns of R. Row i has only R[i]."""
        return np.hstack([table, np.diag(np.broadcast_to(noise, len(table)))])

    def noise_prior(self) -> Array:
        """The precision that holds R[i] to the size of the channel's errors, where the data leave it open."""
        return 10 * self.predictor.precision.diagonal() ** 2

    def preconditioner(self, active: Array, ridge: Array) -> Callable[[Parameters], Parameters]:
        """From a gradient to Fisher scoring's step, in which Q makes up for what the others do to S."""
        filter_, same_step = self.predictor, self.structure.same_step
        D, n, count = filter_.sums.n_channels, filter_.n_sources, filter_.sums.count
        S, precision, V = filter_.S, filter_.precision, self.spread
        noisy = self.structure.channel_noise & (filter_.parameters.R > 0)
        solve = self.solver(self.with_noise(active, noisy), self.with_noise(ridge, self.noise_prior()))
        at_bound = 1 / (
            (self.scales[:, -D:] ** 2 * self.gram.diagonal()[-D:]).diagonal() + self.noise_prior()
        )
        carried = filter_.gain[:D]
        hidden = slice(D * filter_.lags, None)
        factors, shared = self._covariance(self._maps[0][hidden]), slice(filter_.parameters.n_drivers, None)
        W = S @ filter_.correction[n:].T  # the covariance of the errors with the shared noise
        contrast = filter_.parameters.memory.diagonal()[shared, None] - filter_.transition.diagonal()[:D]
        L_gram = (
            factors[shared, shared] * (contrast @ contrast.T / D)
            + (0.3 if same_step else 1) * W.T @ precision @ W
        )
        L_inverse = np.linalg.inv(count * L_gram + np.eye(len(L_gram)))
        pushes = np.eye(filter_.n_states)[:, hidden]
        pushes[:D, shared] = filter_.parameters.L
        memory_information = 1 + count * np.outer(
            (self.sensitivity @ pushes * pushes).sum(0), factors.diagonal() + 0.1
        )
        view = precision / precision.diagonal()  # how a diagonal Q sees a change in S

        def step(gradient: Parameters) -> Parameters:
            d_S = gradient.Q if same_step else view * gradient.Q.diagonal() @ view.T
            pull = gradient.weights.copy()
            pull[:, :n] -= 2 * d_S @ V
            R_pull = gradient.R - d_S.diagonal() - (d_S @ carried * carried).sum(0)
            moves = solve(self.with_noise(pull, R_pull))
            R = np.where(noisy, moves[:, -D:].diagonal(), self.structure.channel_noise * at_bound * R_pull)
            L_step = S @ (gradient.L - 2 * d_S @ W) @ L_inverse
            moved = moves[:, :n] @ V.T + L_step @ W.T
            moved = moved + moved.T + np.diag(R) + carried * R @ carried.T
            if same_step:
                Q = 2 * S @ gradient.Q @ S / count - moved
            else:
                Q = np.diag(
                    2 * gradient.Q.diagonal() / precision.diagonal() ** 2 / count
                    - (moved @ view * view).sum(0)
                )
            return Parameters(moves[:, :-D], R, L_step, gradient.memory / memory_information, Q)

        return step


def blocks(gram: Array, scales: Array, columns: Array) -> Array:
    """The information (D, m, m) on each row's `columns` (D, m)."""
    scales = np.take_along_axis(scales, columns, 1)
    return gram[columns[:, :, None], columns[:, None]] * scales[:, :, None] * scales[:, None]


def gathered(chosen: Array) -> tuple[Array, Array]:
    """Each row's chosen columns, padded to one length with others, and which of them are chosen."""
    columns = np.argsort(~chosen, axis=1, kind="stable")[:, : max(chosen.sum(1).max(), 1)]
    return columns, np.take_along_axis(chosen, columns, 1)


def masked_inverse(blocks: Array, diagonals: Array, used: Array) -> Array:
    """The inverse of each block plus its diagonal on the `used` entries, and zero on the others."""
    both = used[:, :, None] & used[:, None]
    filled = blocks * both + np.where(used, diagonals, 1)[:, None] * np.eye(used.shape[1])
    return np.linalg.inv(filled) * both
