"""A decomposed fit with its settings, and the ways to go on from it: `transform`, and the hosts' updates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.data.units import Units
from linocs_ssm.decomposed.fitting import BasisOptions
from linocs_ssm.decomposed.solver import DecomposedProblem
from linocs_ssm.lookahead.running import one_thread
from linocs_ssm.varying.fitting import FINAL_TOL, Result
from linocs_ssm.varying.settings import Options, Settings
from linocs_ssm.varying.solver import Fit, Terms
from linocs_ssm.varying.steps import Mixture, Steps, restore
from linocs_ssm.varying.validation import grow_horizon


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
    def of(cls, result: Result, units: Units, asked: BasisOptions, options: Options) -> "Solution":
        fit, (basis, _, coefficients) = result.fit, result.fit.mixture
        found = basis, coefficients, fit.noise, fit.allowed, result.terms, units
        settings = asked.n_operators, asked.signed, result.constant, options.max_iter, options.n_jobs
        return cls(*found, *settings, fit.loss, fit.converged)

    def steps(self, trials: Sequence[Array], inputs: Sequence[Array]) -> Steps:
        """Trials in the user's units, as the solver takes them."""
        offset = self.basis.shape[2] > self.units.size + self.units.inputs.live.sum()
        return Steps.of(*self.units.standard(trials, inputs), offset)

    def operators(self) -> tuple[Array, Array, Array]:
        """A, b and B of every step, in the user's units."""
        return restore(self.units, Mixture.of_basis(self.basis, self.coefficients))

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

    def input_basis(self) -> Array:
        """(J, D, inputs): each presented operator's own B, which the same coefficients mix."""
        readout, B = (
            self.presented()[1],
            restore(self.units, Mixture.of_basis(self.basis, np.eye(len(self.basis))))[2],
        )
        return np.tensordot(np.linalg.pinv(readout), B, 1)

    def inferred(self, steps: Steps) -> "Solution":
        """The best coefficients for other steps, with the basis held."""
        usual = replace(
            self, coefficients=np.tile(self.coefficients.mean(0), (len(steps), 1)), converged=True
        )
        if self.constant or not len(steps):
            return usual
        return usual.refined(steps, basis=False, grow=True)

    def refined(
        self,
        steps: Steps,
        *,
        basis: bool = True,
        coefficients: bool = True,
        grow: bool = False,
        tol: float = FINAL_TOL,
    ) -> "Solution":
        """Go on from here at the same settings, in the basis, the coefficients or both."""
        problem = DecomposedProblem(
            steps, self.signed, self.n_jobs, basis, coefficients and not self.constant
        )
        fit, terms = (
            Fit(Mixture.of_basis(self.basis, self.coefficients), self.noise, self.allowed),
            self.terms,
        )
        with one_thread():
            if grow:
                options = Options(len(terms.weights), smoothness=terms.smoothness, weights=terms.weights)
                fit = grow_horizon(problem, fit, options, Settings(len(terms.weights), 0.0, *terms[2:]))
            fit = problem.solve(fit, terms, tol, self.max_iter)
        F, _, c = fit.mixture
        return replace(self, basis=F, coefficients=c, noise=fit.noise, loss=fit.loss, converged=fit.converged)
