"""The two update steps, with dlds-discrete's shapes: data (D, T), coefficients (J, T - 1), F a list."""

from typing import Any

import numpy as np

from linocs_ssm.data.options import check_choice
from linocs_ssm.data.trials import Array, as_trials
from linocs_ssm.decomposed.estimator import DecomposedLinocs
from linocs_ssm.decomposed.updates import Alternation

OPTIONS = sorted(set(DecomposedLinocs().get_params()) - {"n_operators", "fit_offset"})


class Updates:
    """The two steps for one set of options. Settings are chosen once for each recording that they meet."""

    def __init__(self, **options: Any) -> None:
        for name in options:
            check_choice("The option's name", name, OPTIONS)
        self.options = {"signed": True, **options}
        self._last: Alternation | None = None

    def update_c(self, F: Any, latent_dyn: Any, *ignored: Any, **also_ignored: Any) -> Array:
        """The coefficients (J, T - 1) that best predict `latent_dyn` many steps ahead with the basis F.

        dlds-discrete's other arguments choose its own solver and penalties, and have no effect here.
        """
        alternation, basis = self._admit(F, latent_dyn)
        return alternation.coefficients(basis).T

    def update_f_all(
        self,
        latent_dyn: Any,
        F: Any,
        coefficients: Any,
        step_f: Any = None,
        *ignored: Any,
        normalize_eig: bool = True,
        **also_ignored: Any,
    ) -> list[Array]:
        """The best basis for the coefficients, or that of a fresh start if it is clearly better.

        No step size is needed. With `normalize_eig`, each operator has spectral radius 1.
        """
        alternation, basis = self._admit(F, latent_dyn)
        given, shape = np.asarray(coefficients, float), (len(basis), len(alternation.rows) - 1)
        if given.shape != shape or not np.isfinite(given).all():
            raise ValueError(
                f"coefficients must be finite and of shape {shape}, but have shape {given.shape}."
            )
        found = alternation.basis(basis, given.T)
        return [f / ((normalize_eig and abs(np.linalg.eigvals(f)).max()) or 1) for f in found]

    def _admit(self, F: Any, latent_dyn: Any) -> tuple[Alternation, Array]:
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
        last = self._last
        if not (last and last.n_operators == len(basis) and np.array_equal(last.rows, rows, equal_nan=True)):
            last = self._last = Alternation(rows.copy(), len(basis), self.options)
        return last, basis


_DEFAULT = Updates()
update_c, update_f_all = _DEFAULT.update_c, _DEFAULT.update_f_all
