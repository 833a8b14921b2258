"""Decomposed dynamics inside ssm's Laplace-EM, which learns the emissions and the latent states."""

import copy
import numbers
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import autograd.numpy as anp
import numpy as np

from linocs_adapters.ssm import host, posteriors
from linocs_adapters.ssm.arguments import Data, warn_of_strays
from linocs_adapters.ssm.host import ssm
from linocs_adapters.ssm.initialization import has_free_loadings, start_emissions
from linocs_adapters.ssm.lds import LDS, check_fit_options
from linocs_adapters.ssm.views import dynamics_of, emissions_of, sequences_of, set_first_row
from linocs_ssm.data.options import check_choice, check_count
from linocs_ssm.data.trials import Array
from linocs_ssm.decomposed import updates
from linocs_ssm.decomposed.estimator import DecomposedLinocs
from linocs_ssm.decomposed.solution import Solution
from linocs_ssm.filtering.model import StateSpace
from linocs_ssm.latent.emissions import Evidence, Sequences
from linocs_ssm.latent.inference import LatentFit, smooth
from linocs_ssm.latent.start import split_noise, start_behind, with_likeliest_noise
from linocs_ssm.lookahead.operators import Operators, Step, mean_over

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
        self._adopt(updates.resume(self._solution, datas, inputs), datas, inputs)

    def infer(self, datas: Any, inputs: Any, tags: Any, keep: bool = False) -> None:
        """Give the tags of other trials their operators, with the basis held. `keep` trains on them next."""
        if self._solution is None:
            raise ValueError("This DLDS has no basis yet. Call fit, with initialize=True, or initialize.")
        found = self._solution.inferred(self._solution.steps(datas, inputs))
        self._label(tags, found, datas)
        if keep:
            self._solution, self.trials = found, tags

    def by_step(self) -> StateSpace:
        """An operator for each training row. That of a trial's first row is never used."""
        paths = [
            [np.concatenate([part[:1], part]) for part in tag.path[1:]] for tag in self.trials if tag.path
        ]
        A, b, B = map(np.concatenate, zip(*paths, strict=True))
        return replace(dynamics_of(self), A=A, b=b, B=B)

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
    `updates_` says of each iteration whether its operators are the "lookahead"'s on the projected
    observations, "sampled" from the posterior, or "held" because the new ones were no more likely.

    Examples
    --------
    >>> import linocs_adapters.ssm as ssm
    >>> ssm.DLDS(10, 3, 2, dynamics_kwargs={"horizon": 8}).J
    3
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
        self,
        datas: Any,
        inputs: Any = None,
        masks: Any = None,
        tags: Any = None,
        *,
        num_init_iters: int = 25,
        **_: Any,
    ) -> None:
        """Start the emissions from a linear model, and the dynamics by a lookahead fit to the projection."""
        data, part = self._admit(datas, inputs, masks, tags), self.dynamics
        with host.running():
            if start_emissions(self.emissions, data, num_init_iters) and has_free_loadings(self.emissions):
                self.emissions.Cs = self.emissions.Cs @ updates.principal_axes(self._latents(data)[0])
            xs, evidence, linear = self._latents(data)
            part.initialize(xs, data.inputs, None, data.tags)
            if evidence and linear:
                set_first_row(part, linear.posterior.means.mean(0), linear.posterior.spread)
                sequences, (x, error) = sequences_of(data), evidence.projection()
                model, steps = part.by_step(), np.arange(len(x))
                shown = sequences.shows_steps(x)
                Q = split_noise(model, x, error, sequences, steps) if shown else linear.dynamics.Q[0]
                part.Sigmas = with_likeliest_noise(model, Q, evidence, sequences, steps).Q
        self.updates_ = ["lookahead"]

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
        check_fit_options(kwargs)
        data, num_init_iters = self._admit(datas, inputs, masks, tags), kwargs.pop("num_init_iters", 25)
        warn_of_strays(data)
        if initialize:
            self.initialize(*data, num_init_iters=num_init_iters)
        else:
            self.dynamics.infer(self._latents(data)[0], data.inputs, data.tags, keep=True)
            self.updates_ = ["given"]
        posterior = self._posterior(variational_posterior, data, variational_posterior_kwargs)
        return self._run(posterior, data, method, verbose, kwargs), posterior

    def approximate_posterior(
        self, datas: Any, inputs: Any = None, masks: Any = None, tags: Any = None, **kwargs: Any
    ) -> tuple[Any, Any]:
        """The ELBOs and the posterior for new data. Its `coefficients_` has an array for each trial."""
        data = self._admit(datas, inputs, masks, tags, learning=False)
        self.dynamics.infer(self._latents(data)[0], data.inputs, data.tags)
        elbos, posterior = super().approximate_posterior(*data, **kwargs)
        posterior.coefficients_ = [tag.path.coefficients for tag in data.tags]
        return elbos, posterior

    def _operators(self, step: Step = None, trial: int | None = None) -> Operators:
        solution = self.dynamics._solution
        if solution is None:
            raise ValueError("This DLDS has no operators yet. Call fit first.")
        if (step, trial) == (None, None):
            unused = abs(np.vstack(self.coefficients_)).sum(0) == 0
            titles = [f"operator {j}{' (unused)' * bool(idle)}" for j, idle in enumerate(unused)]
            return Operators.of(self.basis_, solution.input_basis(), titles)
        A, B = self.A_, [own.path.B for own in self.dynamics.trials]
        title = f"step {step}" if isinstance(step, numbers.Integral) else "mean over time"
        return Operators.of(mean_over(A, step, trial), mean_over(B, step, trial), [title])

    def _admit(self, *given: Any, learning: bool = True) -> Data:
        data = super()._admit(*given, learning=learning)
        if not all(tag is None or isinstance(tag, Trial) for tag in data.tags):
            raise ValueError("A DLDS tags the trials itself, with their operators. Leave tags= out.")
        return data._replace(tags=[tag or Trial() for tag in data.tags])

    def _latents(self, data: Data) -> tuple[list[Array], Evidence | None, LatentFit | None]:
        """Rows to fit operators to: the projection, or where masks leave none, a linear model's posterior."""
        emissions, sequences = emissions_of(self.emissions, data.inputs, data.tags), sequences_of(data)
        if emissions is None:
            return [self.emissions.invert(*trial) for trial in zip(*data, strict=True)], None, None
        linear = start_behind(emissions, sequences, "nothing")
        evidence = emissions.evidence(sequences, linear.posterior)
        x = evidence.projection()[0]
        return sequences.split(x if sequences.shows_steps(x) else linear.posterior.means), evidence, linear

    def _dynamics_update(self, data: Data, alpha: float | None) -> Any:
        return partial(self._update_dynamics, data, sequences_of(data), alpha or 0.0)

    def _update_dynamics(self, data: Data, sequences: Sequences, alpha: float, posterior: Any) -> str:
        """The noise from a posterior sample, and new operators if they make the data more likely.

        They are fitted to the projection where there is one, since a sample hands on the old operators.
        """
        part, xs = self.dynamics, posterior.sample_continuous_states()
        noise = updates.noise_covariance([tag.path for tag in data.tags], xs, data.inputs)
        part.Sigmas = alpha * part.Sigmas + (1 - alpha) * noise
        emissions = emissions_of(self.emissions, data.inputs, data.tags)
        evidence = emissions and emissions.evidence(sequences, posteriors.latent_marginals(posterior))
        projected = bool(evidence and sequences.shows_steps(x := evidence.projection()[0]))
        if alpha == 1:
            return "held"
        proposal = copy.deepcopy(part)
        proposal.m_step(None, sequences.split(x) if projected else xs, data.inputs, None, None)
        proposal.Sigmas = part.Sigmas
        if evidence:
            steps = np.arange(len(sequences.rows))
            new, old = (
                smooth(option.by_step(), evidence, sequences, steps)[1] for option in (proposal, part)
            )
            if not new > old:
                return "held"
        for tag, found in zip(part.trials, proposal.trials, strict=True):
            tag.path = found.path
        part.__dict__.update(vars(proposal), trials=part.trials)
        return "lookahead" if projected else "sampled"
