"""A decomposed fit with its settings, and the ways to go on from it: `transform`, and the hosts' updates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.decomposed.fitting import Parts
from linocs_ssm.decomposed.solver import DecomposedProblem, decomposition
from linocs_ssm.lookahead.running import one_thread
from linocs_ssm.lookahead.weights import ladder
from linocs_ssm.varying.fitting import FINAL_TOL, Result, ascend
from linocs_ssm.varying.judge import Settings
from linocs_ssm.varying.selection import Plan
from linocs_ssm.varying.solver import Fit, Terms
from linocs_ssm.varying.steps import Steps
from linocs_ssm.varying.units import Units


@dataclass(frozen=True)
class Solution:
    """In standard units. A `constant` one has a single operator, whose coefficient is always 1."""

    basis: Array  # (operators in use, D, P)
    coefficients: Array  # (S, operators in use)
    noise: Array
    allowed: Array | None
    terms: Terms
    units: Units
    n_operators: int
    signed: bool
    constant: bool
    max_iter: int
    n_jobs: int | None
    loss: float
    converged: bool

    @classmethod
    def of(cls, result: Result, units: Units, parts: Parts, max_iter: int, n_jobs: int | None) -> "Solution":
        fit, (basis, _, coefficients) = result.fit, result.fit.mixture
        found = basis, coefficients, fit.noise, fit.allowed, result.terms, units
        options = parts.n_operators, parts.signed, result.constant, max_iter, n_jobs
        return cls(*found, *options, fit.loss, fit.converged)

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Solution":
        return cls(**{**data, "terms": Terms(**data["terms"]), "units": Units.from_data(data["units"])})

    def to_data(self) -> dict[str, Any]:
        return {**vars(self), "terms": self.terms._asdict(), "units": self.units.to_data()}

    def operators(self) -> tuple[Array, Array, Array]:
        """A, b and B of every step, in the user's units."""
        return self.units.restore(decomposition(self.basis, self.coefficients))

    def presented(self) -> tuple[Array, Array]:
        """The unit-norm basis in the user's units, most active first, and the map of coefficients onto it.

        Unused operators come last. They are the identity on the live channels, with zero coefficients.
        """
        D = self.basis.shape[1]
        activity = abs(self.coefficients).sum(0) * np.linalg.norm(self.basis, axis=(1, 2))
        basis = self.units.channels.matrix(np.concatenate([self.basis[:, :, :D], np.eye(D)[None]]))
        norms = np.linalg.norm(basis, axis=(1, 2)) * np.where(np.r_[self.coefficients.sum(0), 0] < 0, -1, 1)
        used = [j for j in np.argsort(-activity, kind="stable") if activity[j] * norms[j] != 0]
        readout = np.zeros((len(self.basis), self.n_operators))
        readout[used, np.arange(len(used))] = norms[used]
        shown = used + [-1] * (self.n_operators - len(used))
        return basis[shown] / norms[shown, None, None], readout

    def inferred(self, steps: Steps) -> "Solution":
        """The best coefficients for other steps, with the basis held."""
        usual = replace(
            self, coefficients=np.tile(self.coefficients.mean(0), (len(steps), 1)), converged=True
        )
        if self.constant or not len(steps):
            return usual
        return usual.refined(steps, basis=False, rungs=ladder(len(self.terms.weights))[:-1])

    def refined(
        self,
        steps: Steps,
        *,
        basis: bool = True,
        coefficients: bool = True,
        rungs: Any = (),
        tol: float = FINAL_TOL,
    ) -> "Solution":
        """Go on from here at the same settings, in the basis, the coefficients or both."""
        problem = DecomposedProblem(
            steps, self.signed, self.n_jobs, basis, coefficients and not self.constant
        )
        fit, terms = Fit(decomposition(self.basis, self.coefficients), self.noise, self.allowed), self.terms
        with one_thread():
            if rungs:
                plan = Plan(len(terms.weights), smoothness=terms.smoothness, weights=terms.weights)
                fit = ascend(problem, fit, plan, Settings(1, 0.0, *terms[2:]), rungs)
            fit = problem.solve(fit, terms, tol, self.max_iter)
        F, _, c = fit.mixture
        return replace(self, basis=F, coefficients=c, noise=fit.noise, loss=fit.loss, converged=fit.converged)
