"""Decomposed dynamics inside ssm's Laplace-EM, which learns the emissions and the latent states."""

from dataclasses import dataclass
from typing import Any

import autograd.numpy as anp
import numpy as np

from linocs_adapters.ssm import host
from linocs_adapters.ssm.arguments import Data
from linocs_adapters.ssm.host import ssm
from linocs_adapters.ssm.lds import LDS
from linocs_adapters.ssm.readout import projected
from linocs_adapters.ssm.repairs import start_emissions
from linocs_ssm.data.options import check_choice, check_count
from linocs_ssm.data.trials import Array
from linocs_ssm.decomposed import updates
from linocs_ssm.decomposed.estimator import DecomposedLinocs
from linocs_ssm.decomposed.solution import Solution

__all__ = ["DLDS"]

OPTIONS = sorted(set(DecomposedLinocs().get_params()) - {"n_operators"})


@dataclass(eq=False)
class Trial:
    """A trial's tag. ssm hands it to the dynamics with the trial's rows, so it carries the operators."""

    path: updates.Path | None = None


class DecomposedDynamics(ssm.observations.AutoRegressiveObservations):
    """x[t+1] ~ N(sum_j c[t, j] (f[j] x[t] + V[j] u[t+1] + b[j]), Sigma), with the lookahead M-step.

    The parent's `As`, `bs` and `Vs` hold the average step. They serve for rows that come without a tag.
    """

    def __init__(self, J: int, D: int, M: int = 0, **options: Any) -> None:
        check_count("J", J)
        for name in options:
            check_choice("The option's name", name, OPTIONS)
        super().__init__(1, D, M=M)
        self.J, self.options = J, options
        self.trials: list[Trial] = []
        self.source: list[Array] | None = None  # what the next M-step learns the operators from
        self._solution: Solution | None = None

    @property
    def params(self) -> Any:
        """The noise alone. ssm averages these with the old ones, and two rotations average to a decay."""
        return (self._sqrt_Sigmas,)

    @params.setter
    def params(self, value: Any) -> None:
        (self._sqrt_Sigmas,) = value

    def initialize(self, datas: Any, inputs: Any, masks: Any, tags: Any, **kwargs: Any) -> None:
        """A whole lookahead fit to noisy latent states, which also makes the automatic choices."""
        options = {"random_state": int(np.random.randint(2**31)), **self.options}
        self._solution, self.start_ = updates.solve(datas, inputs if self.M else None, self.J, options)
        self.trials = tags
        self._adopt(self._solution, datas, inputs)

    def m_step(
        self, expectations: Any, datas: Any, inputs: Any, masks: Any, tags: Any, **kwargs: Any
    ) -> None:
        assert self._solution is not None
        self._adopt(updates.resume(self._solution, self.source or datas, inputs), datas, inputs)

    def infer(self, datas: Any, inputs: Any, tags: Any, keep: bool = False) -> None:
        """Give the tags of other trials their operators, with the basis held. `keep` trains on them next."""
        if self._solution is None:
            raise ValueError("This DLDS has no basis yet. Call fit, with initialize=True, or initialize.")
        found = self._solution.inferred(self._solution.steps(datas, inputs))
        self._label(tags, found, datas)
        if keep:
            self._solution, self.trials = found, tags

    def _adopt(self, solution: Solution, datas: Any, inputs: Any) -> None:
        self._solution, self.basis = solution, solution.presented()[0]
        paths = self._label(self.trials, solution, datas)
        self.As, self.bs, self.Vs = (
            np.concatenate(part).mean(0)[None] for part in list(zip(*paths, strict=True))[1:]
        )
        self.Sigmas = updates.noise_covariance(paths, datas, inputs)[None]

    def _label(self, tags: list[Trial], found: Solution, datas: Any) -> list[updates.Path]:
        assert self._solution is not None
        paths = updates.paths(found, list(map(len, datas)), self._solution.presented()[1])
        for tag, path in zip(tags, paths, strict=True):
            tag.path = path
        return paths

    def _compute_mus(self, data: Any, input: Any, mask: Any, tag: Any) -> Any:
        if getattr(tag, "path", None) is None:
            return super()._compute_mus(data, input, mask, tag)
        _, A, b, B = tag.path
        following = anp.sum(A * data[:-1, None, :], axis=2) + anp.sum(B * input[1:, None, :], axis=2) + b
        return anp.concatenate([self.mu_init, following])[None]

    def _curvature(self, Ez: Any, data: Any, input: Any, mask: Any, tag: Any = None) -> Any:
        tagged = getattr(tag, "path", None) is not None
        A = tag.path.A if tagged else np.tile(self.As, (len(data) - 1, 1, 1))
        first, (before, across, after) = (
            np.linalg.inv(self.Sigmas_init[0]),
            updates.curvature(A, self.Sigmas[0]),
        )
        if host.HESSIAN.startswith("neg_"):
            return first, before, across, after
        diagonal = np.concatenate([first[None], after])
        diagonal[:-1] += before
        return -diagonal, -across

    vars()[host.HESSIAN] = _curvature

    def sample_x(
        self, z: int, xhist: Any, input: Any = None, tag: Any = None, with_noise: bool = True
    ) -> Any:
        """Follows the tagged trial, or else the first training trial, and holds its last operator."""
        path = (tag or next(iter(self.trials), Trial())).path
        if path is None or not len(xhist):
            return super().sample_x(z, xhist, input=input, tag=tag, with_noise=with_noise)
        _, A, b, B = (part[min(len(xhist), len(part)) - 1] for part in path)
        noise = self._sqrt_Sigmas[0] @ np.random.randn(self.D) if with_noise else 0
        return A @ xhist[-1] + B @ input + b + noise


class DLDS(LDS):
    """A latent dLDS: N channels show D latent dimensions, whose operator is a mixture of J.

    The other arguments are those of ssm's LDS. `dynamics_kwargs` takes the options of `DecomposedLinocs`.
    After `fit`, `basis_` is (J, D, D), and `coefficients_` and `A_` hold an array for each trial.
    """

    def __init__(
        self,
        N: int,
        J: int,
        D: int,
        *,
        M: int = 0,
        dynamics_kwargs: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        if "dynamics" in kwargs:
            raise ValueError("A DLDS has its own dynamics. Leave dynamics= out, or use LDS or SLDS.")
        super().__init__(N, D, M=M, dynamics=DecomposedDynamics(J, D, M, **dynamics_kwargs or {}), **kwargs)
        self.J = J

    @property
    def basis_(self) -> Array:
        return self.dynamics.basis

    @property
    def coefficients_(self) -> list[Array]:
        return [trial.path.coefficients for trial in self.dynamics.trials]

    @property
    def A_(self) -> list[Array]:
        return [trial.path.A for trial in self.dynamics.trials]

    def initialize(
        self, datas: Any, inputs: Any = None, masks: Any = None, tags: Any = None, **_: Any
    ) -> None:
        """Start the emissions by PCA, and the dynamics by a lookahead fit to the projected observations."""
        data = self._admit(datas, inputs, masks, tags)
        with host.running():
            start_emissions(self.emissions, data)
            if hasattr(self.emissions, "Cs"):
                self.emissions.Cs = self.emissions.Cs @ updates.principal_axes(self._latents(data))
            self.dynamics.initialize(self._latents(data), data.inputs, None, data.tags)

    def fit(
        self,
        datas: Any,
        inputs: Any = None,
        masks: Any = None,
        tags: Any = None,
        *,
        verbose: int = 2,
        method: str = "laplace_em",
        variational_posterior: Any = "structured_meanfield",
        variational_posterior_kwargs: dict[str, Any] | None = None,
        initialize: bool = True,
        **kwargs: Any,
    ) -> tuple[Any, Any]:
        """Run ssm's Laplace-EM, and return its ELBOs and posterior."""
        check_choice("method", method, ["laplace_em"])
        check_choice("parameters_update", kwargs.get("parameters_update", "mstep"), ["mstep"])
        data = self._admit(datas, inputs, masks, tags)
        if initialize:
            self.initialize(*data)
        else:
            self.dynamics.infer(self._latents(data), data.inputs, data.tags, keep=True)
        with host.running(verbose):
            posterior = host.make_posterior(self, variational_posterior, data, variational_posterior_kwargs)
            arguments = host.slds_arguments(method, verbose, kwargs)
            return ssm.LDS.fit(self, *data, variational_posterior=posterior, initialize=False, **arguments)

    def approximate_posterior(
        self, datas: Any, inputs: Any = None, masks: Any = None, tags: Any = None, **kwargs: Any
    ) -> tuple[Any, Any]:
        """The ELBOs and the posterior for new data. Its `coefficients_` has an array for each trial."""
        data = self._admit(datas, inputs, masks, tags, learning=False)
        self.dynamics.infer(self._latents(data), data.inputs, data.tags)
        elbos, posterior = super().approximate_posterior(*data, **kwargs)
        posterior.coefficients_ = [tag.path.coefficients for tag in data.tags]
        return elbos, posterior

    def _admit(self, *given: Any, learning: bool = True) -> Data:
        data = super()._admit(*given, learning=learning)
        if not all(tag is None or isinstance(tag, Trial) for tag in data.tags):
            raise ValueError("A DLDS tags the trials itself, with their operators. Leave tags= out.")
        return data._replace(tags=[tag or Trial() for tag in data.tags])

    def _latents(self, data: Data) -> list[Array]:
        return projected(self.emissions, data) or self._invert(data).datas

    def _fit_laplace_em_params_update(self, *args: Any) -> None:
        # As for the SLDS, a posterior sample would hand on the operators that it was smoothed with.
        self.dynamics.source = projected(self.emissions, Data(*args[-7:-3]))
        try:
            super()._fit_laplace_em_params_update(*args)
        finally:
            self.dynamics.source = None
