"""The estimator for dynamics that are a changing mixture of a few operators."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from linocs_ssm.data.messages import listed, warn
from linocs_ssm.data.options import check_amount, check_choice, check_count
from linocs_ssm.data.trials import Array
from linocs_ssm.decomposed.fitting import BasisOptions, fit_decomposed
from linocs_ssm.decomposed.solution import Solution
from linocs_ssm.lookahead.estimator import TrainingData
from linocs_ssm.lookahead.operators import Operators, Step
from linocs_ssm.lookahead.running import draw_seed, one_thread
from linocs_ssm.lookahead.weights import Weights
from linocs_ssm.varying.base import PerStepEstimator, chosen
from linocs_ssm.varying.fitting import lay_knots


class DecomposedLinocs(PerStepEstimator):
    """x[t+1] = A[t] x[t] + b[t] with A[t] = sum_j c[t, j] f[j]: a few operators, smoothly handing over.

    Each basis operator has its own offset and input weights, which the same coefficients mix. `predict`,
    `score` and `forecast` follow the state and the coefficients from past rows alone. `transform`,
    `simulate`, `reconstruct` and `sample` use coefficients that have seen all the rows.

    Parameters
    ----------
    n_operators : int
        Size of the basis. Operators that the data do not need get zero coefficients, and a warning.
    horizon : int or "auto"
        The longest prediction trained on. Options set to "auto" are chosen on held-out rows.
    smoothness : float or "auto"
        Weight of sum_t |A[t+1] - A[t]|², and of the same for b and B, against the summed squared errors.
    sparsity : float or "auto"
        Penalty on operators being active together, from about 0.001 (free to overlap) to 0.3 (nearly
        switching). If no rows are held out, "auto" is 0.02, or 0 for signed coefficients.
    signed : bool
        Whether coefficients may be negative, as in the paper.
    n_restarts : int
        Starts of the basis, of which the best is kept.
    max_horizon, weights, threshold, anchor, ridge, standardize, fit_offset, support, detrend, max_iter
        As for `TimeVaryingLinocs`.
    knot_spacing : int or "auto"
        For the time-varying fit that starts the basis. Coefficients are fitted at every step.
    random_state : int, Generator or None
        Seeds the starts.
    n_jobs : int or None
        Restarts that run at once, through joblib, and threads for the rollouts. By default the restarts
        run in turn, and the rollouts use all cores.

    Attributes
    ----------
    basis_ : (J, D, D)
        Of unit Frobenius norm, the most active first.
    coefficients_ : (T - 1, J), or a list of them for a list of trials
    A_, b_, B_, horizon_, smoothness_, sparsity_, ridge_, anchor_, heldout_, history_, converged_
        As for `TimeVaryingLinocs`.

    Examples
    --------
    >>> from linocs_ssm import DecomposedLinocs, synthetic
    >>> X = synthetic.pseudo_switching(120, dwell=40, random_state=0).y
    >>> model = DecomposedLinocs(2, horizon=2, smoothness=100, anchor="observed").fit(X)
    >>> model.A_.shape
    (119, 3, 3)
    """

    _schema: ClassVar[dict[str, Any]] = {
        **{name: f"{name}_" for name in ("basis", "coefficients", "sparsity")},
        "decomposition": ("_solution_", Solution),  # in standard units, with what `transform` minimises
    }

    def __init__(
        self,
        n_operators: int = 3,
        *,
        horizon: int | str = "auto",
        smoothness: float | str = "auto",
        sparsity: float | str = "auto",
        signed: bool = False,
        n_restarts: int = 3,
        max_horizon: int | None = None,
        weights: Weights = "uniform",
        threshold: float = 0.5,
        anchor: str = "auto",
        ridge: float | str = "auto",
        standardize: bool = True,
        fit_offset: bool = True,
        support: Any = None,
        knot_spacing: int | str = "auto",
        max_iter: int = 1000,
        random_state: Any = 0,
        n_jobs: int | None = None,
        detrend: Any = None,
    ) -> None:
        self.n_operators = n_operators
        self.horizon = horizon
        self.smoothness = smoothness
        self.sparsity = sparsity
        self.signed = signed
        self.n_restarts = n_restarts
        self.max_horizon = max_horizon
        self.weights = weights
        self.threshold = threshold
        self.anchor = anchor
        self.ridge = ridge
        self.standardize = standardize
        self.fit_offset = fit_offset
        self.support = support
        self.knot_spacing = knot_spacing
        self.max_iter = max_iter
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.detrend = detrend

    def _fit(self, data: TrainingData) -> None:
        check_count("n_operators", self.n_operators)
        check_amount("sparsity", self.sparsity, also=["auto"])
        check_choice("signed", self.signed, [True, False])
        check_count("n_restarts", self.n_restarts)
        seed = draw_seed(self.random_state)
        asked = BasisOptions(
            self.n_operators, bool(self.signed), chosen(self.sparsity), self.n_restarts, seed
        )
        steps, options = self._prepare(data)
        with one_thread():
            result = fit_decomposed(
                steps, lay_knots(steps, options, chosen(self.knot_spacing)), options, asked
            )
        self._keep(data, steps, result)
        self.sparsity_, self._solution_ = (
            result.terms.sparsity,
            Solution.of(result, data.units, asked, options),
        )
        self.basis_, readout = self._solution_.presented()
        self.coefficients_ = data.trials.pack(steps.split(self._solution_.coefficients @ readout))
        if len(unused := self._unused()):
            lower = f"Pass n_operators={max(self.n_operators - len(unused), 1)}."
            warn(
                f"These operators are unused, as the data need only {self.n_operators - len(unused)} of the "
                f"{self.n_operators}: {listed(unused)}. {self._why_constant() if result.constant else lower}",
            )
        self._report_convergence(result.fit.converged, self.max_iter)

    def transform(self, X: Any, *, inputs: Any = None) -> Any:
        """Find when each fitted operator acts in new rows. Each coefficient has seen the rows after it.

        Returns
        -------
        array (T - 1, J), or one for each trial

        Examples
        --------
        >>> from linocs_ssm import DecomposedLinocs, synthetic
        >>> X = synthetic.pseudo_switching(120, dwell=40, random_state=0).y
        >>> model = DecomposedLinocs(2, horizon=2, smoothness=100, anchor="observed").fit(X)
        >>> model.transform(X[:50]).shape
        (49, 2)
        """
        trials = self._match(X)
        solution, driven = self._solution_, self._match_inputs(inputs, trials)
        steps = solution.steps(self._without_trend(trials.arrays, driven), driven)
        found = replace(solution, max_iter=self.max_iter, n_jobs=self.n_jobs).inferred(steps)
        if not found.converged:
            message = f"transform stopped at max_iter={self.max_iter} before it converged. Raise max_iter."
            warn(message, ConvergenceWarning)
        return trials.pack(steps.split(found.coefficients @ solution.presented()[1]))

    def fit_transform(self, X: Any, y: None = None, *, inputs: Any = None) -> Any:
        """Fit, and return `coefficients_`.

        Returns
        -------
        array (T - 1, J), or one for each trial

        Examples
        --------
        >>> from linocs_ssm import DecomposedLinocs, synthetic
        >>> X = synthetic.pseudo_switching(120, dwell=40, random_state=0).y
        >>> model = DecomposedLinocs(2, horizon=2, smoothness=100, anchor="observed")
        >>> model.fit_transform(X).shape
        (119, 2)
        """
        return self.fit(X, inputs=inputs).coefficients_

    def summary(self) -> str:
        """A few lines on what was chosen, and how it compares with least squares.

        Returns
        -------
        str

        Examples
        --------
        >>> from linocs_ssm import DecomposedLinocs, synthetic
        >>> X = synthetic.pseudo_switching(120, dwell=40, random_state=0).y
        >>> model = DecomposedLinocs(2, horizon=2, smoothness=100, anchor="observed").fit(X)
        >>> model.summary().splitlines()[1]
        'Fitted with horizon 2, smoothness 100, ridge 0, anchor observed.'
        """
        check_is_fitted(self)
        J = len(self.basis_)
        return self._summarise(f"Decomposed dynamics with {J - len(self._unused())} of {J} operators in use")

    def _operators(self, step: Step = None, trial: int | None = None) -> Operators:
        check_is_fitted(self)
        if (step, trial) != (None, None):
            return super()._operators(step, trial)
        titles = [f"operator {j}{' (unused)' * (j in self._unused())}" for j in range(len(self.basis_))]
        return Operators.of(self.basis_, self._solution_.input_basis(), titles, **self._labels())

    def _unused(self) -> Array:
        return np.flatnonzero(~self._solution_.presented()[1].any(0))
