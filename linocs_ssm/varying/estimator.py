"""The estimator for dynamics that change freely over time."""

from typing import Any

from sklearn.utils.validation import check_is_fitted

from linocs_ssm.data.options import check_count
from linocs_ssm.lookahead.estimator import TrainingData
from linocs_ssm.lookahead.running import one_thread
from linocs_ssm.lookahead.weights import Weights
from linocs_ssm.varying.base import PerStepEstimator, chosen
from linocs_ssm.varying.fitting import constant_or_changing, fit_varying, lay_knots


class TimeVaryingLinocs(PerStepEstimator):
    """x[t+1] = A[t] x[t] + B[t] u[t+1] + b[t], with operators that are smooth in time, sparse, or both.

    `predict`, `score` and `forecast` follow the state and the operator from past rows alone. `simulate`,
    `reconstruct` and `sample` use the fitted operators, which have seen all the rows.

    Parameters
    ----------
    horizon : int or "auto"
        The longest prediction trained on. Options set to "auto" are chosen on held-out rows.
    smoothness : float or "auto"
        Weight of sum_t |A[t+1] - A[t]|², and of the same for b and B, against the summed squared errors.
        "auto" gives a constant operator unless the held-out rows show a change, and may hold some entries
        stiffer than others.
    n_nonzero : int or None
        Most entries of each A[t] that may differ from zero.
    max_horizon : int or None
        The longest horizon tried. By default 32.
    weights, threshold, anchor, standardize, fit_offset, support, detrend
        As for `LinearLinocs`.
    ridge : float or "auto"
        Weight of sum_t |A[t]|², for each unit of `weights`. If horizon, smoothness and anchor are all
        given, no rows are held out, and "auto" is zero unless the rows are too few for the channels.
    knot_spacing : int or "auto"
        Steps between the operators that are fitted; those in between are interpolated. "auto" suits it to
        the chosen smoothness. With a given one it is 1, until many channels make the parameters too many.
    max_iter : int
        Limit on the optimiser's iterations.
    random_state : any
        Unused, as the fit draws nothing. Taken so that all the estimators can be called alike.
    n_jobs : int or None
        Threads for the rollouts. By default all cores, or a joblib worker's share of them.

    Attributes
    ----------
    A_, b_, B_ : (T - 1, D, D), (T - 1, D), (T - 1, D, inputs), or a list of each for a list of trials
    horizon_, smoothness_, ridge_, anchor_
        The settings of the fit. `smoothness_` is that of the freest entry, or infinite if none changes.
    heldout_ : dict or None
        R² by `steps` on the held-out rows, of the `model` and of `least_squares`.
    history_ : list of dict
        Each round's `weights`, and its `errors` by step as shares of the variance.
    converged_ : bool

    Examples
    --------
    >>> from linocs_ssm import TimeVaryingLinocs, synthetic
    >>> X = synthetic.pseudo_switching(120, dwell=40, random_state=0).y
    >>> model = TimeVaryingLinocs(horizon=2, smoothness=100, anchor="observed").fit(X)
    >>> model.A_.shape
    (119, 3, 3)
    """

    def __init__(
        self,
        horizon: int | str = "auto",
        *,
        smoothness: float | str = "auto",
        n_nonzero: int | None = None,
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
        self.horizon = horizon
        self.smoothness = smoothness
        self.n_nonzero = n_nonzero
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
        check_count("n_nonzero", self.n_nonzero, also=[None])
        steps, options = self._prepare(data)
        knots = lay_knots(steps, options, chosen(self.knot_spacing), hold=self.n_nonzero is not None)
        with one_thread():
            choice = constant_or_changing(steps, knots, options)
            result = fit_varying(steps, knots, options, choice, self.n_nonzero)
        self._keep(data, steps, result)
        self._report_convergence(result.fit.converged, self.max_iter)

    def summary(self) -> str:
        """A few lines on what was chosen, and how it compares with least squares.

        Returns
        -------
        str

        Examples
        --------
        >>> from linocs_ssm import TimeVaryingLinocs, synthetic
        >>> X = synthetic.pseudo_switching(120, dwell=40, random_state=0).y
        >>> model = TimeVaryingLinocs(horizon=2, smoothness=100, anchor="observed").fit(X)
        >>> model.summary().splitlines()[1]
        'Fitted with horizon 2, smoothness 100, ridge 0, anchor observed.'
        """
        check_is_fitted(self)
        sparse = f" with at most {self.n_nonzero} entries" if self.n_nonzero else ""
        return self._summarise(f"Time-varying dynamics{sparse}")
