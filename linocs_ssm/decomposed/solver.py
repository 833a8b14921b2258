"""Minimise the time-varying objective over W[t] = sum_j c[t, j] F[j], in basis and coefficients together.

Any invertible mixing of the basis gives the same W[t]. What picks one is the overlap penalty

    sparsity * curvature_scale * sum_t ((sum_j |c[t, j]| |F[j]|)² - |W[t]|²),

which is zero while one operator acts alone. No term depends on how a scale is split between c and F.
"""

from dataclasses import replace

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.lookahead.optimiser import minimise
from linocs_ssm.varying.knots import Knots
from linocs_ssm.varying.rollout import Rollout, curvature_scale
from linocs_ssm.varying.solver import FLOOR, MEMORY, Fit, Terms, entry_limits, noise_limits, noise_steps
from linocs_ssm.varying.steps import Mixture, Steps


class DecomposedProblem:
    """The objective on given steps.

    A signed coefficient is the difference of two parts that are not negative, so |c| needs no rounding off.
    """

    def __init__(
        self,
        steps: Steps,
        signed: bool,
        n_jobs: int | None,
        learn_basis: bool = True,
        learn_coefficients: bool = True,
    ) -> None:
        self.steps, self.signed = steps, signed
        self.learn_basis, self.learn_coefficients = learn_basis, learn_coefficients
        self.rollout, self.knots = Rollout(steps, n_jobs), Knots(steps.counts)

    def split(self, x: Array) -> tuple[Array, Array, Array]:
        """A flat vector as the coefficients' parts (S, J or 2J), the basis (J, D, P) and the noise (D,)."""
        (D, P), S = self.steps.shape, len(self.steps)
        n = S * (1 + self.signed)
        J = (len(x) - D) // (n + D * P)
        return x[: n * J].reshape(S, -1), x[n * J : -D].reshape(J, D, P), x[-D:]

    def lift(self, n_operators: int) -> Array:
        """c = parts @ lift."""
        return np.vstack([sign * np.eye(n_operators) for sign in (1, -1)[: 1 + self.signed]])

    def objective(self, x: Array, terms: Terms) -> tuple[float, Array]:
        parts, F, noise = self.split(x)
        lift = self.lift(len(F))
        c = parts @ lift
        loss = self.rollout(Mixture.of_basis(F, c), noise, terms.weights, learn_shares=True)
        (J, D, _), overlap = F.shape, terms.sparsity * curvature_scale(terms.weights)
        flat, edges = F.reshape(J, -1), F[:, :, :D].reshape(J, -1)
        gram, ridge = flat @ flat.T, terms.ridge * terms.weights.sum()
        bent = terms.smoothness * self.knots.bend(c)
        pushed, shrunk = (bent - overlap * c) @ gram, ridge * c @ (edges @ edges.T)
        value = loss.value + np.vdot(c, pushed + shrunk)
        d_c = loss.d_shares + 2 * (pushed + shrunk)
        d_F = loss.d_operators + 2 * np.tensordot(c.T @ (bent - overlap * c), F, 1)
        d_F[:, :, :D] += 2 * ridge * np.tensordot(c.T @ c, F[:, :, :D], 1)
        norms, sizes = np.sqrt(np.diag(gram)) + 1e-300, parts @ abs(lift)
        total = sizes @ norms
        value += overlap * (total @ total)
        d_parts = d_c @ lift.T + 2 * overlap * total[:, None] * (abs(lift) @ norms)
        d_F += 2 * overlap * (total @ sizes / norms)[:, None, None] * F
        return float(value), np.concatenate([d_parts.ravel(), d_F.ravel(), loss.d_noise])

    def solve(self, fit: Fit, terms: Terms, tol: float, max_iter: int) -> Fit:
        F, _, c = fit.mixture
        lift, D = self.lift(len(F)), F.shape[1]
        self.rollout.refill(fit.mixture)
        x, n = np.concatenate([np.maximum(c @ lift.T, 0).ravel(), F.ravel(), fit.noise]), len(c) * len(lift)
        limit = entry_limits(fit.allowed, F.shape)
        lower = np.concatenate([np.zeros(n), -limit, np.zeros(D)])
        upper = np.concatenate([np.full(n, np.inf), limit, noise_limits(terms, D)])
        if self.signed and not terms.sparsity:  # nothing needs |c|, so the first part alone is c, unbounded
            for vector, first in ((x, c), (lower, -np.inf), (upper, np.inf)):
                parts = self.split(vector)[0]
                parts[:, : len(F)], parts[:, len(F) :] = first, 0
        for part, learns in ((slice(n), self.learn_coefficients), (slice(n, None), self.learn_basis)):
            if not learns:
                lower[part] = upper[part] = x[part]
        preconditioner = _Preconditioner(self, terms, lower, upper)

        def objective(x: Array) -> tuple[float, Array]:
            value, gradient = self.objective(x, terms)
            preconditioner.move_to(x, gradient)
            return value, gradient

        found = minimise(
            objective,
            x,
            precondition=preconditioner,
            lower=lower,
            upper=upper,
            max_iter=max_iter,
            tol=tol,
            floor=self.rollout.negligible(terms.weights, tol),
            memory=MEMORY,
        )
        parts, F, noise = self.split(found.x)
        return replace(
            fit,
            mixture=Mixture.of_basis(F, parts @ lift),
            noise=noise,
            loss=found.loss,
            converged=found.converged,
        )


class _Preconditioner:
    """One step's curvature in the coefficients, and in the basis, each with the other held.

    Coefficients trade off against each other, so the curvature depends on which of them sit at zero. It is
    factored afresh at each point, at about the cost of a one-step rollout.
    """

    def __init__(self, problem: DecomposedProblem, terms: Terms, lower: Array, upper: Array) -> None:
        self.problem, self.terms, self.noise_step = problem, terms, noise_steps(problem.rollout, terms)
        self.lower, self.fixed, self.moves = problem.split(lower)[0], problem.split(lower == upper)[0], 0

    def move_to(self, x: Array, gradient: Array) -> None:
        self.point, self.stale = (x, gradient), True

    def __call__(self, g: Array) -> Array:
        if self.stale:
            self._factor()
        d_c, d_F, d_noise = self.problem.split(g)
        J, D, P = d_F.shape
        by_row = d_F.transpose(1, 0, 2).reshape(D, J * P) @ self.basis_inverse
        parts = (
            self.chain(d_c[:, None, :]),
            by_row.reshape(D, J, P).transpose(1, 0, 2),
            d_noise * self.noise_step,
        )
        return np.concatenate([part.ravel() for part in parts])

    def _factor(self) -> None:
        problem, terms = self.problem, self.terms
        (parts, F, _), (slopes, _, _) = map(problem.split, self.point)
        if self.moves % 10 == 0:
            self._measure(parts @ problem.lift(len(F)), F)
        self.moves, self.stale = self.moves + 1, False
        blocks, stiff = (
            self.blocks.copy(),
            1e4 * (curvature_scale(terms.weights) + terms.smoothness) * self.gram.trace(),
        )
        held = self.fixed | ((parts <= self.lower) & (slopes >= 0))
        blocks.reshape(len(parts), -1)[:, :: len(self.gram) + 1] += stiff * held
        self.chain = problem.knots.solver(2 * blocks, 2 * terms.smoothness * self.gram)

    def _measure(self, c: Array, F: Array) -> None:
        terms, z, (J, D, P) = self.terms, self.problem.steps.regressors, F.shape
        scale, ridge = curvature_scale(terms.weights), terms.ridge * terms.weights.sum()
        flat = self.problem.lift(J) @ F.reshape(J, -1)
        self.gram = flat @ flat.T + 1e-6 * (np.vdot(F, F) / J + 1e-12) * np.eye(len(flat))
        effects = (z @ flat.reshape(-1, P).T).reshape(len(z), -1, D)
        self.blocks = scale * np.einsum("tai,tbi->tab", effects, effects) + (ridge + 1e-4 * scale) * self.gram
        driven = (c[:, :, None] * z[:, None, :]).reshape(len(c), J * P)
        penalty = terms.smoothness * c.T @ self.problem.knots.bend(c) + ridge * c.T @ c
        curvature = scale * driven.T @ driven + np.kron(penalty, np.eye(P))
        floor = 100 * FLOOR * (curvature.trace() / (J * P) + scale)
        self.basis_inverse = np.linalg.inv(2 * (curvature + floor * np.eye(J * P)))
