"""ssm's autoregressive components, with the lookahead M-step in place of their own."""

import copy
from dataclasses import fields, replace
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox
from scipy.special import logsumexp

from linocs_adapters.ssm import host
from linocs_ssm.data.options import check_choice, check_count
from linocs_ssm.data.trials import Array
from linocs_ssm.io.legacy.switching import upgrade_component
from linocs_ssm.switching.fitted import Fitted
from linocs_ssm.switching.initialization import first_guess
from linocs_ssm.switching.m_step import UNFITTED, MStep
from linocs_ssm.switching.parameters import Parameters
from linocs_ssm.switching.priors import Prior, likeliest_dof
from linocs_ssm.switching.selection import LEAST_SQUARES
from linocs_ssm.switching.settings import Settings
from linocs_ssm.switching.windows import WeightedRows

stock = host.ssm.observations
OPTIONS = [field.name for field in fields(Settings)]
HEAVY_TAILS = 3  # degrees of freedom up to which Student's t alone judges a row
NO_PRIOR = 1e-8  # ssm's default penalty, which only keeps its equations solvable


class Lookahead(stock._AutoRegressiveObservationsBase):  # type: ignore[name-defined]
    """The M-step that all kinds share. Arguments are the parent's, and the lookahead's options.

    Attributes
    ----------
    horizon_, ridge_, anchor_, pooling_ : (K,)
        What each state was last fitted with. A horizon of 0 marks an operator that no fit stands behind.
    noise_variance_ : (K, D)
        The variance of the measurement noise, as `HMM.fit` found it.
    process_covariance_ : (K, D, D)
        The covariance of the process noise. `Sigmas` is that of the one-step residuals, which hold both.
    """

    As: Any
    _step: MStep
    _averaged_with: Array | None = None  # the operators from before the last M-step

    def __init__(self, K: int, D: int, M: int = 0, lags: int = 1, **kwargs: Any) -> None:
        check_count("lags", lags)
        options = {name: kwargs.pop(name) for name in OPTIONS if name in kwargs}
        super().__init__(K, D, M=M, lags=lags, **kwargs)
        self.settings = Settings(**options)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "_step" not in state:
            self._step = MStep.__new__(MStep)
            self._step.__setstate__(upgrade_component(self.__dict__, parameters_of(self)._asdict()))

    @property
    def settings(self) -> Settings:
        return self._step.settings

    @settings.setter
    def settings(self, settings: Settings) -> None:
        used = self._step.used if hasattr(self, "_step") else [UNFITTED] * self.K
        self._step = MStep(self._restricted(settings), used)
        self._hold()

    horizon_, ridge_, anchor_, pooling_ = (
        property(lambda self, name=name: self._step.by_state(name))  # type: ignore[misc]
        for name in ("horizon", "ridge", "anchor", "pooling")
    )

    @property
    def noise_variance_(self) -> Array:
        return fitted_of(self).model.R.copy()

    @property
    def process_covariance_(self) -> Array:
        return fitted_of(self).model.Q.copy()

    @property
    def params(self) -> Any:
        return super().params

    @params.setter
    def params(self, value: Any) -> None:
        fitted = self.As
        super(Lookahead, type(self)).params.fset(self, value)
        # Laplace-EM averages old and new parameters through here after each M-step. That is the same fit
        # going on, though two stable operators can average to an unstable one.
        if not _is_between(self.As, self._averaged_with, fitted):
            self._forget()
        self._averaged_with = None
        if not isbox(self.As):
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
        driven = [u[:, : self.M] for u in inputs]
        options = {"lags": self.lags, "robust": hasattr(self, "nus")}
        guesses = first_guess(
            _with_gaps(datas, masks), driven, self.K, init_method.lower(), np.random, **options
        )
        self._forget()
        data = self._weighted(guesses, datas, inputs, masks)
        self._take(self._step.start(parameters_of(self), data, replace(self._prior(), dof=None)))

    def m_step(
        self, expectations: Any, datas: Any, inputs: Any, masks: Any, tags: Any, **kwargs: Any
    ) -> None:
        """Takes ssm's `J0`, `h0` and `num_em_iters`."""
        if misplaced := [name for name in kwargs if name in OPTIONS]:
            raise ValueError(f"{misplaced[0]} has no effect here. Give it when the component is built.")
        data = self._weighted([Ez for Ez, _, _ in expectations], datas, inputs, masks)
        self._averaged_with = self.As
        for _ in range(kwargs.get("num_em_iters", 1)):
            self._update(data, self._prior(kwargs.get("J0"), kwargs.get("h0")))

    def log_likelihoods(self, data: Any, input: Any, mask: Any, tag: Any = None) -> Any:
        """The parent's, but a row with gaps counts by its present cells, as if the noise were Gaussian."""
        present = ~np.isnan(getval(data)) & (True if mask is None else mask)
        if not present.all():
            return self._filtered_likelihoods(data, input, mask, tag)
        if hasattr(self, "nus") or len(data) <= self.lags or any(map(isbox, (data, input, *self.params))):
            return super().log_likelihoods(data, input, present, tag)
        later = parameters_of(self).log_likelihoods(
            data, input[:, : self.M]
        )  # the same, several times quicker
        return np.vstack([self._first_likelihoods(data, present), later])

    def permute(self, perm: Any) -> None:
        super().permute(perm)
        perm = np.asarray(perm)
        for name in ("_sqrt_Sigmas_init", "J0", "h0"):  # which ssm leaves in their old order
            if hasattr(self, name):
                setattr(self, name, getattr(self, name)[perm])
        self._step.permute(perm)

    def _fitted_like(self, other: "Lookahead | None" = None) -> None:
        """Report the settings of `other`, or else those of least squares, and remember nothing more."""
        used = other._step.used if other else [LEAST_SQUARES] * self.K
        self._step = MStep(self.settings, list(used))

    def _filtered_likelihoods(self, data: Any, input: Any, mask: Any, tag: Any = None) -> Array:
        """Of each row given all the rows before, by the filter that knows the measurement noise."""
        present = ~np.isnan(data) & (True if mask is None else mask)
        rows = data if present.all() else np.where(present, data, np.nan)
        result = self._step.log_likelihoods(parameters_of(self), rows, input[:, : self.M])
        result[: self.lags] = self._first_likelihoods(data, present)
        if hasattr(self, "nus") and len(data) > self.lags:
            # The filter is Gaussian. Mixed with the parent's density, it keeps that one's tails.
            whole = np.convolve(~present.all(1), np.ones(self.lags + 1))[: len(data)] == 0
            own = super().log_likelihoods(np.nan_to_num(rows), input, np.ones_like(present), tag)[whole]
            share = np.where(self.noise_variance_.any(1), np.minimum(HEAVY_TAILS / self.nus, 1), 1)
            result[whole] = logsumexp([own, result[whole]], axis=0, b=np.array([[share], [1 - share]]))
        return result

    def _first_likelihoods(self, data: Array, present: Array) -> Array:
        """Of the rows that have no past. They count only if they are whole."""
        whole, Sigmas = present[: self.lags].all(1, keepdims=True), self.Sigmas_init
        gaps = np.where(whole, data[: self.lags], 0)[:, None] - self.mu_init
        distances = np.einsum("tki,kij,tkj->tk", gaps, np.linalg.inv(Sigmas), gaps)
        return whole * (distances + np.linalg.slogdet(2 * np.pi * Sigmas)[1]) / -2

    def _restricted(self, settings: Settings) -> Settings:
        return settings

    def _forget(self) -> None:
        self._step = MStep.of(self.K, self.settings)

    def _hold(self) -> None:
        if self.settings.support is not None or self.settings.max_radius is not None:
            self.As = self.settings.hold(self.As)

    def _weighted(self, probabilities: Any, datas: Any, inputs: Any, masks: Any) -> WeightedRows:
        driven = [u[:, : self.M] for u in inputs]
        return WeightedRows.of(_with_gaps(datas, masks), driven, probabilities, self.lags)

    def _prior(self, J0: Any = None, h0: Any = None) -> Prior:
        J0, h0 = (
            own if given is None else given for own, given in zip(host.ar_prior(self), (J0, h0), strict=True)
        )
        size = self.D * self.lags
        order = np.r_[:size, size + self.M, size : size + self.M]  # ssm's [A, V, b] as the core's [A, b, B]
        J, h = (J0[:, order][:, :, order], h0[:, order]) if J0.max() > NO_PRIOR else (None, None)
        return Prior(J, h, *host.noise_prior(self), dof=getattr(self, "nus", None))

    def _update(self, data: WeightedRows, prior: Prior, decide: bool = False) -> None:
        known = self._step.empty
        self._take(self._step.update(parameters_of(self), data, prior, decide=decide))
        if set(self._step.empty) - set(known):
            self._step.warn_of_empty_states()
        if hasattr(self, "nus"):
            # ssm's own update of the degrees of freedom ends near 1.5, even for Gaussian noise.
            self._log_nus = np.log(likeliest_dof(parameters_of(self), self._step.with_draws(data), self.nus))

    def _take(self, new: Parameters) -> None:
        self.As, self.bs, self.Vs, self.Sigmas = (part.copy() for part in new)
        self._step.stored_as(parameters_of(self))


class LookaheadAR(Lookahead, stock.AutoRegressiveObservations):  # type: ignore[name-defined]
    """ssm's "ar" observations and "gaussian" dynamics.

    It takes the arguments of its parent in ssm, and the lookahead's options, such as `horizon`.

    Examples
    --------
    >>> import linocs_adapters.ssm as ssm
    >>> part = ssm.LookaheadAR(2, 3, lags=2, horizon=10)
    >>> ssm.HMM(2, 3, observations=part).observations.As.shape
    (2, 3, 6)
    """


class LookaheadNoInputAR(Lookahead, stock.AutoRegressiveObservationsNoInput):  # type: ignore[name-defined]
    """ssm's "no_input_ar": inputs reach the transitions alone.

    It takes the arguments of its parent in ssm, and the lookahead's options, such as `horizon`.

    Examples
    --------
    >>> import linocs_adapters.ssm as ssm
    >>> part = ssm.LookaheadNoInputAR(2, 3, lags=2, horizon=10)
    >>> ssm.HMM(2, 3, observations=part).observations.As.shape
    (2, 3, 6)
    """


class LookaheadDiagonalAR(Lookahead, stock.AutoRegressiveDiagonalNoiseObservations):  # type: ignore[name-defined]
    """ssm's "diagonal_ar" observations and "diagonal_gaussian" dynamics.

    It takes the arguments of its parent in ssm, and the lookahead's options, such as `horizon`.

    Examples
    --------
    >>> import linocs_adapters.ssm as ssm
    >>> part = ssm.LookaheadDiagonalAR(2, 3, lags=2, horizon=10)
    >>> ssm.HMM(2, 3, observations=part).observations.As.shape
    (2, 3, 6)
    """


class LookaheadRobustAR(Lookahead, stock.RobustAutoRegressiveObservations):  # type: ignore[name-defined]
    """ssm's "robust_ar" observations and "studentst" dynamics.

    It takes the arguments of its parent in ssm, and the lookahead's options, such as `horizon`.

    Examples
    --------
    >>> import linocs_adapters.ssm as ssm
    >>> part = ssm.LookaheadRobustAR(2, 3, lags=2, horizon=10)
    >>> ssm.HMM(2, 3, observations=part).observations.As.shape
    (2, 3, 6)
    """


class LookaheadNoInputRobustAR(Lookahead, stock.RobustAutoRegressiveObservationsNoInput):  # type: ignore[name-defined]
    """ssm's "no_input_robust_ar".

    It takes the arguments of its parent in ssm, and the lookahead's options, such as `horizon`.

    Examples
    --------
    >>> import linocs_adapters.ssm as ssm
    >>> part = ssm.LookaheadNoInputRobustAR(2, 3, lags=2, horizon=10)
    >>> ssm.HMM(2, 3, observations=part).observations.As.shape
    (2, 3, 6)
    """


class LookaheadDiagonalRobustAR(Lookahead, stock.RobustAutoRegressiveDiagonalNoiseObservations):  # type: ignore[name-defined]
    """ssm's "diagonal_robust_ar" observations and "diagonal_studentst" dynamics.

    It takes the arguments of its parent in ssm, and the lookahead's options, such as `horizon`.

    Examples
    --------
    >>> import linocs_adapters.ssm as ssm
    >>> part = ssm.LookaheadDiagonalRobustAR(2, 3, lags=2, horizon=10)
    >>> ssm.HMM(2, 3, observations=part).observations.As.shape
    (2, 3, 6)
    """


class LookaheadIndependentAR(Lookahead, stock.IndependentAutoRegressiveObservations):  # type: ignore[name-defined]
    """ssm's "independent_ar": each channel follows its own past alone.

    The parent cannot be fitted in either version of ssm, so this borrows the diagonal-noise kind's methods.

    It takes the arguments of its parent in ssm, and the lookahead's options, such as `horizon`.

    Examples
    --------
    >>> import linocs_adapters.ssm as ssm
    >>> part = ssm.LookaheadIndependentAR(2, 3, lags=2, horizon=10)
    >>> ssm.HMM(2, 3, observations=part).observations.As.shape
    (2, 3, 6)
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

    def _restricted(self, settings: Settings) -> Settings:
        own = np.tile(np.eye(self.D, dtype=bool), self.lags)
        return replace(settings, support=settings.allowed(self.K, self.D, self.lags) & own)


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
    part.settings = replace(getattr(part, "settings", Settings()), **options)
    part._forget()
    return part


def parameters_of(part: Any) -> Parameters:
    """Of any autoregressive component, as they stand."""
    Sigma = part.Sigmas if hasattr(part, "Sigmas") else part.sigmasq[:, :, None] * np.eye(part.D)
    return Parameters(part.As, part.bs, part.Vs, Sigma)


def fitted_of(part: Any) -> Fitted:
    """With the measurement noise that a fit has found, if any."""
    parameters = parameters_of(part)
    return part._step.fitted(parameters) if isinstance(part, Lookahead) else Fitted.plain(parameters)


def _is_between(value: Any, one: Array | None, other: Any) -> bool:
    if one is None or isbox(value) or isbox(other):
        return False
    ends = np.column_stack([one.ravel() - other.ravel()])
    moved = np.ravel(value) - other.ravel()
    share = np.linalg.lstsq(ends, moved, rcond=None)[0].clip(0, 0.999)
    return bool(np.allclose(ends @ share, moved, rtol=0, atol=1e-12))


def _with_gaps(datas: Any, masks: Any) -> list[Array]:
    return [
        rows if np.all(mask) else np.where(mask, rows, np.nan)
        for rows, mask in zip(datas, masks, strict=True)
    ]
