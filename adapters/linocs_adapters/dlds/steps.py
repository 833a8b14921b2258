"""The two update steps, with dlds-discrete's shapes: data (D, T), coefficients (J, T - 1), F a list."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from linocs_ssm.data.options import check_amount, check_choice, check_count
from linocs_ssm.data.trials import Array, as_trials
from linocs_ssm.decomposed.estimator import DecomposedLinocs
from linocs_ssm.decomposed.updates import Alternation

OPTIONS = sorted(set(DecomposedLinocs().get_params()) - {"n_operators", "fit_offset"})
USUAL_STEP = 30  # the default of dlds-discrete's loop
SPARSITY, SMOOTHNESS = (f"Pass {name}= to lookahead()." for name in ("sparsity", "smoothness"))
# dlds-discrete's settings that the lookahead steps cannot follow: the default, and what to do instead.
FIXED: dict[str, tuple[Any, str]] = {
    "update_c_type": ("inv", SPARSITY),
    "reg_term": (0, SPARSITY),
    "smooth_term": (0, SMOOTHNESS),
    "num_iters": (10, "Pass max_iter= to lookahead()."),
    "threshkind": ("soft", SPARSITY),
    "to_norm_fx": (False, "The channels are standardised, unless lookahead() gets standardize=False."),
    "warm_start": (False, "They start from a whole fit to latent_dyn."),
    "direction": ("c2n", "They predict latent_dyn from its own past."),
    "skip_error": (False, "They raise an error rather than return NaN."),
    "normalize": (False, "They take no gradient step that could be normalised."),
    "acumulated_error": (False, "Pass horizon= to lookahead(), for the steps over which errors add up."),
    "weights_power": (1.2, "Pass weights= to lookahead()."),
}


class Updates:
    """The two steps for one set of options. Settings are chosen once for each recording that they meet."""

    def __init__(self, **options: Any) -> None:
        for name in options:
            check_choice("The option's name", name, OPTIONS)
        self.options = {"signed": True, **options}
        self._fits: dict[int, Alternation] = {}  # of the last recording, by seed

    def update_c(
        self,
        F: Any,
        latent_dyn: Any,
        params_update_c: Mapping[str, Any] | None = None,
        clear_dyn: Any = (),
        direction: str = "c2n",
        other_params: Mapping[str, Any] | None = None,
        random_state: int | None = 0,
        skip_error: bool = False,
        cofficients: Any = (),
    ) -> Array:
        """The coefficients that best predict `latent_dyn` many steps ahead with the basis F.

        Parameters
        ----------
        F : list of J arrays (D, D)
        latent_dyn : (D, T)
        random_state : int
            Seeds the whole fit that chooses the settings. With 0, `lookahead`'s own option does.
        params_update_c, clear_dyn, direction, other_params, skip_error, cofficients
            They steer dlds-discrete's one-step solvers, and are refused unless they have its defaults.

        Returns
        -------
        coefficients : (J, T - 1)

        Examples
        --------
        >>> import numpy as np
        >>> from linocs_adapters import dlds
        >>> data = 0.9 ** np.arange(12.0)[None]
        >>> dlds.update_c([np.eye(1)], data).round(2)[:, :3]
        array([[0.9, 0.9, 0.9]])
        """
        if isinstance(clear_dyn, Mapping):  # with include_last_up, the loop passes settings in this place
            params_update_c, clear_dyn = clear_dyn, ()
        for settings in (params_update_c, other_params, {"direction": direction, "skip_error": skip_error}):
            _refuse_changes(settings or {})
        if len(clear_dyn):
            raise ValueError(
                "The lookahead steps cannot use clear_dyn: they predict latent_dyn from its own past, and "
                "allow for its noise. Leave clear_dyn out, or pass it as latent_dyn."
            )
        if len(cofficients):
            raise ValueError(f"The lookahead steps cannot smooth towards given cofficients. {SMOOTHNESS}")
        check_count("random_state", random_state, least=0, also=[None])
        alternation, basis = self._admit(F, latent_dyn, random_state or 0)
        return alternation.coefficients(basis).T

    def update_f_all(
        self,
        latent_dyn: Any,
        F: Any,
        coefficients: Any,
        step_f: float | None = None,
        normalize: bool = False,
        acumulated_error: bool = False,
        action_along_time: str = "mean",
        weights_power: float = 1.2,
        normalize_eig: bool = True,
    ) -> list[Array]:
        """The best basis for the coefficients, or that of a fresh start if it is clearly better.

        Parameters
        ----------
        latent_dyn : (D, T)
        F : list of J arrays (D, D)
        coefficients : (J, T - 1)
        step_f, action_along_time
            A step of 0 keeps F. Any other goes all the way to the minimum of the mean error, with a
            warning if a step size or the median was asked for.
        normalize, acumulated_error, weights_power
            Refused unless they have dlds-discrete's defaults.
        normalize_eig : bool
            Whether each operator is scaled to a spectral radius of 1.

        Returns
        -------
        F : list of J arrays (D, D)

        Examples
        --------
        >>> import numpy as np
        >>> from linocs_adapters import dlds
        >>> data = 0.9 ** np.arange(12.0)[None]
        >>> dlds.update_f_all(data, [np.eye(1)], np.ones((1, 11)), normalize_eig=False)[0].round(2)
        array([[0.9]])
        """
        _refuse_changes(
            {"normalize": normalize, "acumulated_error": acumulated_error, "weights_power": weights_power}
        )
        check_choice("action_along_time", action_along_time, ["mean", "median"])
        check_amount("step_f", step_f, also=[None])
        # A loop that was patched by hand passes both by default, so they cannot be refused.
        if step_f not in (None, 0, USUAL_STEP) or action_along_time == "median":
            warnings.warn(
                "The lookahead step goes all the way to the minimum of the mean error, so step_f, GD_decay "
                "and action_along_time='median' have no effect. Leave them out.",
                stacklevel=2,
            )
        alternation, basis = self._admit(F, latent_dyn)
        given, shape = np.asarray(coefficients, float), (len(basis), len(alternation.rows) - 1)
        if given.shape != shape or not np.isfinite(given).all():
            raise ValueError(
                f"coefficients must be finite and of shape {shape}, but have shape {given.shape}."
            )
        found = basis if step_f == 0 else alternation.basis(basis, given.T)
        return [f / ((normalize_eig and abs(np.linalg.eigvals(f)).max()) or 1) for f in found]

    def _admit(self, F: Any, latent_dyn: Any, seed: int = 0) -> tuple[Alternation, Array]:
        data = latent_dyn[0] if isinstance(latent_dyn, list) and len(latent_dyn) == 1 else latent_dyn
        if not hasattr(data, "shape") or len(data.shape) != 2:
            raise ValueError(
                "latent_dyn must be one array of shape (channels, time). For trials, use DecomposedLinocs."
            )
        rows, basis = as_trials(data.T, argument="latent_dyn").arrays[0], np.array(F, float, ndmin=3)
        D = rows.shape[1]
        if basis.shape[1:] != (D, D) or not np.isfinite(basis).all():
            raise ValueError(
                f"F must be a list of finite {D} x {D} matrices for latent_dyn of shape {data.shape}, but "
                f"has shape {basis.shape}. In dlds-discrete, time runs along the columns."
            )
        self._fits = {
            key: fit
            for key, fit in self._fits.items()
            if key in (0, seed)
            and fit.n_operators == len(basis)
            and np.array_equal(fit.rows, rows, equal_nan=True)
        }
        if seed not in self._fits:
            options = {**self.options, "random_state": seed} if seed else self.options
            self._fits[seed] = Alternation(rows.copy(), len(basis), options)
        return self._fits[seed], basis


def _refuse_changes(settings: Mapping[str, Any]) -> None:
    for name, value in settings.items():
        default, advice = FIXED.get(name, (None, "Leave it out."))
        if name not in FIXED or not np.array_equal(value, default):
            raise ValueError(f"The lookahead steps cannot follow dlds-discrete's {name}={value!r}. {advice}")


_DEFAULT = Updates()
update_c, update_f_all = _DEFAULT.update_c, _DEFAULT.update_f_all
