"""ssm's autoregressive components, with the lookahead M-step in place of their own."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from linocs_adapters.ssm import host
from linocs_ssm.data.options import check_choice, check_count
from linocs_ssm.data.trials import Array
from linocs_ssm.switching.gaps import floored
from linocs_ssm.switching.regimes import Regimes
from linocs_ssm.switching.seeds import first_guess
from linocs_ssm.switching.settings import Settings
from linocs_ssm.switching.steps import Steps
from linocs_ssm.switching.update import Memo, Plan, update_noise, update_operators

stock = host.ssm.observations
OPTIONS = [field.name for field in fields(Settings)]


class Lookahead(stock._AutoRegressiveObservationsBase):  # type: ignore[name-defined]
    """The M-step that all kinds share. Arguments are the parent's, and the options of `Settings`.

    `horizon_`, `ridge_` and `anchor_` tell what each state was last fitted with.
    """

    As: Any
    settings: Settings
    _learnt: Regimes  # what the M-step knows beyond ssm's parameters
    _source: list[Array] | None = None
    _memo: Memo | None = None

    def __init__(self, K: int, D: int, M: int = 0, lags: int = 1, **kwargs: Any) -> None:
        check_count("lags", lags)
        options = {name: kwargs.pop(name) for name in OPTIONS if name in kwargs}
        super().__init__(K, D, M=M, lags=lags, **kwargs)
        self._set_up(Settings(**options))

    @property
    def horizon_(self) -> Array:
        return np.array([used.horizon for used in self._plan.used])

    @property
    def ridge_(self) -> Array:
        return np.array([used.ridge for used in self._plan.used])

    @property
    def anchor_(self) -> Array:
        return np.array([used.anchor for used in self._plan.used])

    @property
    def params(self) -> Any:
        return super().params

    @params.setter
    def params(self, value: Any) -> None:
        # Laplace-EM averages old and new parameters through here, and two stable operators can average
        # to an unstable one.
        super(Lookahead, type(self)).params.fset(self, value)
        if not isbox(value) and not isbox(value[0]):
            self._hold()

    @host.ssm.util.ensure_args_are_lists
    def initialize(
        self,
        datas: Any,
        inputs: Any = None,
        masks: Any = None,
        tags: Any = None,
        init_method: str = "random",
        **kwargs: Any,
    ) -> None:
        """One-step fits to a first guess at the states, which is too rough for longer windows."""
        rows = _with_gaps(datas, masks)
        driven = [u[:, : self.M] for u in inputs]
        guesses = first_guess(rows, driven, self.K, init_method.lower(), np.random)
        self._plan = Plan.of(self.K)
        self._update(guesses, rows, inputs, one_step=True)

    def m_step(
        self, expectations: Any, datas: Any, inputs: Any, masks: Any, tags: Any, **kwargs: Any
    ) -> None:
        self._update([Ez for Ez, _, _ in expectations], _with_gaps(datas, masks), inputs)

    def log_likelihoods(self, data: Any, input: Any, mask: Any, tag: Any = None) -> Any:
        """The parent's, but a row with gaps counts by its present cells, as if the noise were Gaussian."""
        present = ~np.isnan(getval(data)) & (True if mask is None else mask)
        if present.all():
            return super().log_likelihoods(data, input, present, tag)
        result = super().log_likelihoods(np.where(present, data, 0), input, np.ones_like(present), tag)
        gappy = ~present.all(1)
        result[: self.lags][gappy[: self.lags]] = 0
        touched = np.convolve(gappy, np.ones(self.lags + 1))[self.lags : len(data)] > 0
        partial = regimes_of(self).log_likelihoods(np.where(present, data, np.nan), input[:, : self.M])
        result[self.lags :][touched] = partial[touched]
        return result

    def permute(self, perm: Any) -> None:
        super().permute(perm)
        perm = np.asarray(perm)
        for name in ("_sqrt_Sigmas_init", "J0", "h0"):  # which ssm leaves in their old order
            if hasattr(self, name):
                setattr(self, name, getattr(self, name)[perm])
        self._learnt, self._plan = self._learnt[perm], self._plan.permuted(perm)
        if np.ndim(self.settings.support) == 3:
            self.settings = replace(self.settings, support=np.asarray(self.settings.support)[perm])

    @property
    def undecided(self) -> bool:
        """Whether the automatic settings have yet to be chosen."""
        return self.settings.automatic and self._plan.chosen_for is None

    def choose_again(self) -> None:
        """Have the next M-step choose each state's horizon, ridge and anchor afresh."""
        self._plan.urgent = True

    @contextmanager
    def learning_from(self, trials: list[Array] | None) -> Iterator[None]:
        """Within this, M-steps fit the operators to `trials`, and only the noise to their own data."""
        self._source = trials
        try:
            yield
        finally:
            self._source = None

    @contextmanager
    def on_fixed_data(self) -> Iterator[None]:
        """Within this, only M-steps change the parameters, and all get the same data. That saves work."""
        self._memo = Memo()
        try:
            yield
        finally:
            self._memo = None

    def _set_up(self, settings: Settings) -> None:
        self.settings = settings
        self._plan = Plan.of(self.K)
        self._learnt = Regimes.plain(self.As, self.Vs, self.bs, _noise_of(self))
        self._hold()

    def _hold(self) -> None:
        if self.settings.support is not None or self.settings.max_radius is not None:
            self.As = self.settings.hold(self.As)

    def _update(
        self, probabilities: list[Array], rows: list[Array], inputs: Any, one_step: bool = False
    ) -> None:
        regimes, inputs = regimes_of(self), [u[:, : self.M] for u in inputs]
        memo = self._memo or Memo()
        steps = memo.without_holes(Steps.of(rows, inputs, probabilities, self.lags), self.lags)
        if hasattr(self, "nus") and not one_step:
            steps.weigh_outliers(regimes, self.nus)
            memo.solved_for.clear()  # these weights move with the parameters
        source = steps
        if self._source is not None:
            source = Memo().without_holes(replace(steps, rows=np.vstack(self._source)), self.lags)
        J0, h0 = host.ar_prior(self)
        size = self.D * self.lags
        order = np.r_[:size, size + self.M, size : size + self.M]  # ssm's [A, V, b] as the core's [A, b, B]
        priors = J0[:, order][:, :, order], h0[:, order]
        self._learnt = new = update_operators(
            regimes, self._plan, source, self.settings, priors, memo, one_step=one_step
        )
        self.As, self.Vs, self.bs = new.A, new.B, new.b
        self.Sigmas = floored(update_noise(new, steps, *host.noise_prior(self)))
        if hasattr(self, "nus") and not one_step:
            self._update_tails(steps)

    def _update_tails(self, steps: Steps) -> None:
        """ssm's own update of the degrees of freedom, on the steps that have no gaps."""
        whole = np.convolve(np.isnan(steps.rows).any(1), np.ones(self.lags + 1))[: len(steps.rows)] == 0
        Ez = steps.probabilities * whole[:, None]
        old, unused = self._log_nus.copy(), Ez.sum(0) < 1
        Ez[self.lags :, unused] = 1  # ssm divides by each state's weight
        self._m_step_nu([(Ez, None, None)], [np.nan_to_num(steps.rows)], [steps.inputs], [None], [None])
        self._log_nus[unused] = old[unused]


class LookaheadAR(Lookahead, stock.AutoRegressiveObservations):  # type: ignore[name-defined]
    """ssm's "ar" observations and "gaussian" dynamics."""


class LookaheadNoInputAR(Lookahead, stock.AutoRegressiveObservationsNoInput):  # type: ignore[name-defined]
    """ssm's "no_input_ar": inputs reach the transitions alone."""


class LookaheadDiagonalAR(Lookahead, stock.AutoRegressiveDiagonalNoiseObservations):  # type: ignore[name-defined]
    """ssm's "diagonal_ar" observations and "diagonal_gaussian" dynamics."""


class LookaheadRobustAR(Lookahead, stock.RobustAutoRegressiveObservations):  # type: ignore[name-defined]
    """ssm's "robust_ar" observations and "studentst" dynamics."""


class LookaheadNoInputRobustAR(Lookahead, stock.RobustAutoRegressiveObservationsNoInput):  # type: ignore[name-defined]
    """ssm's "no_input_robust_ar"."""


class LookaheadDiagonalRobustAR(Lookahead, stock.RobustAutoRegressiveDiagonalNoiseObservations):  # type: ignore[name-defined]
    """ssm's "diagonal_robust_ar" observations and "diagonal_studentst" dynamics."""


class LookaheadIndependentAR(Lookahead, stock.IndependentAutoRegressiveObservations):  # type: ignore[name-defined]
    """ssm's "independent_ar": each channel follows its own past alone.

    The parent cannot be fitted in either version of ssm, so this borrows the diagonal-noise kind's methods.
    """

    _diagonal = stock.AutoRegressiveDiagonalNoiseObservations
    Sigmas, Sigmas_init = _diagonal.Sigmas, _diagonal.Sigmas_init
    sample_x = _diagonal.sample_x
    vars()[host.HESSIAN] = getattr(_diagonal, host.HESSIAN)

    @property
    def As(self) -> Any:
        return anp.concatenate(
            [self._As[:, :, lag, None] * np.eye(self.D) for lag in range(self.lags)], axis=2
        )

    @As.setter
    def As(self, value: Array) -> None:
        self._As = np.einsum("kili->kil", value.reshape(self.K, self.D, self.lags, self.D)).copy()

    def _compute_mus(self, data: Any, input: Any, mask: Any, tag: Any) -> Any:
        return anp.swapaxes(self._diagonal._compute_mus(self, data, input, mask, tag), 0, 1)

    def smooth(self, expectations: Any, data: Any, input: Any, tag: Any) -> Any:
        return (expectations[:, :, None] * self._compute_mus(data, input, None, tag)).sum(1)

    def _set_up(self, settings: Settings) -> None:
        own = np.tile(np.eye(self.D, dtype=bool), self.lags)
        super()._set_up(replace(settings, support=settings.allowed(self.K, self.D, self.lags) & own))


KINDS = {kind.__bases__[1]: kind for kind in Lookahead.__subclasses__()}


def has_operator(part: Any) -> bool:
    return isinstance(part, stock._AutoRegressiveObservationsBase)


def adopt(part: Any, **options: Any) -> Lookahead:
    """A lookahead copy of one of ssm's components, with the same parameters and priors."""
    for name in options:
        check_choice("The option's name", name, OPTIONS)
    if not isinstance(part, Lookahead) and type(part) not in KINDS:
        raise ValueError(
            f"{type(part).__name__} has no lookahead version. These have: "
            f"{', '.join(kind.__name__ for kind in KINDS)}."
        )
    part = copy.deepcopy(part)
    part.__class__ = KINDS.get(type(part), type(part))
    part._set_up(replace(getattr(part, "settings", Settings()), **options))
    return part


def regimes_of(part: Any) -> Regimes:
    """The parameters of any autoregressive component, as they stand."""
    if isinstance(part, Lookahead):
        return replace(part._learnt, A=part.As, B=part.Vs, b=part.bs, Q=part.Sigmas)
    return Regimes.plain(part.As, part.Vs, part.bs, _noise_of(part))


def _noise_of(part: Any) -> Array:
    return part.Sigmas if hasattr(part, "Sigmas") else part.sigmasq[:, :, None] * np.eye(part.D)


def _with_gaps(datas: Any, masks: Any) -> list[Array]:
    return [
        rows if np.all(mask) else np.where(mask, rows, np.nan)
        for rows, mask in zip(datas, masks, strict=True)
    ]
