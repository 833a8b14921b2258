"""The estimator for time-invariant dynamics."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from linocs_ssm.data.lags import companion
from linocs_ssm.data.options import check_amount, check_count, check_horizon, check_shared, check_support
from linocs_ssm.data.scaling import Scaling, Spread, measure, review, review_inputs
from linocs_ssm.data.trials import Array, Trials, as_inputs, as_trials
from linocs_ssm.linear import prediction, report
from linocs_ssm.linear.fitting import FOLDS, LONGEST_AUTO, Plan, affordable, constraints_of, fit_sums
from linocs_ssm.linear.objective import Dynamics
from linocs_ssm.linear.reading import Reader
from linocs_ssm.linear.statistics import SufficientStats
from linocs_ssm.linear.stream import Ledger, batches, is_stream, record
from linocs_ssm.linear.units import Units
from linocs_ssm.lookahead.estimator import LookaheadEstimator, finite_run
from linocs_ssm.lookahead.running import draw_seed, progress
from linocs_ssm.lookahead.weights import Weights, fixed_horizon


class LinearLinocs(LookaheadEstimator):
    """x[t] = A x[t-1] + B u[t] + b, fitted to its own predictions 1 to `horizon` steps ahead.

    Parameters
    ----------
    horizon : int or "auto"
        The longest prediction trained on. 1 is least squares. Options set to "auto" are chosen by
        predicting held-out blocks of the data.
    max_horizon : int or None
        The longest horizon tried, and the last step scored. By default, as far as the data can be predicted.
    weights : "uniform", "linear", "exponential", "sequential", "adaptive", array or callable
        The weight of each step's error. A callable gets the step, from 1. An array sets the horizon.
    threshold : float
        Sequential weights add a step once the last one's error is under this share of the variance.
    anchor : "auto", "observed" or "denoised"
        Where predictions start: at the noisy row, as in the paper, or at its expected noise-free value.
    ridge : float or "auto"
        Penalty on every k-step map: the variance of noise added to the standardised starts.
    standardize : bool
        Weigh all channels' errors alike, whatever their units. Results are in the user's units either way.
    fit_offset : bool
        Whether b may differ from zero.
    lags : int
        Rows of the past that drive each step.
    support : boolean array, (D, D) or (D, D * lags), or None
        Entries of A that may differ from zero.
    max_radius : float or None
        Bound on the spectral radius.
    rank : int or None
        Fit in this many principal components, and map back. For many hundreds of channels.
    max_iter : int
        Limit on the optimiser's iterations.
    random_state : int, Generator or None
        Seeds the draws for missing cells. Complete data need no randomness.
    n_jobs : int or None
        Held-out blocks that are fitted at once, through joblib.

    Attributes
    ----------
    A_, b_, B_ : (D, D * lags), (D,), (D, inputs)
        `A_[i, j]` is the effect of channel j on channel i. The most recent lag comes first.
    horizon_, ridge_, anchor_ : the settings of the fit.
    noise_variance_ : (D,)
        Estimated measurement noise. Zero with the observed anchor, which assumes none.
    eigenvalues_ : complex array, largest modulus first. See also `modes`.
    heldout_ : dict or None
        Held-out R² by `steps`, of the `model`, of `least_squares` and of `one_step_ridge`.
    cv_results_ : dict or None
        `horizon`, `ridge`, `anchor` and held-out `score` of every candidate that was tried.
    history_ : list of dict
        Each round's `weights`, and its `errors` by step as shares of the variance.
    converged_ : bool
    """

    def __init__(
        self,
        horizon: int | str = "auto",
        *,
        max_horizon: int | None = None,
        weights: Weights = "uniform",
        threshold: float = 0.5,
        anchor: str = "auto",
        ridge: float | str = "auto",
        standardize: bool = True,
        fit_offset: bool = True,
        lags: int = 1,
        support: Any = None,
        max_radius: float | None = None,
        rank: int | None = None,
        max_iter: int = 2000,
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.horizon = horizon
        self.max_horizon = max_horizon
        self.weights = weights
        self.threshold = threshold
        self.anchor = anchor
        self.ridge = ridge
        self.standardize = standardize
        self.fit_offset = fit_offset
        self.lags = lags
        self.support = support
        self.max_radius = max_radius
        self.rank = rank
        self.max_iter = max_iter
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: None = None, *, inputs: Any = None) -> Self:
        """Fit to one recording (T, D) or to trials. `inputs` has a row for each of theirs.

        Memory maps, HDF5, Zarr and Dask arrays, and iterables of trials are read in bounded memory.
        """
        plan = self._plan()
        if is_stream(X):
            stream = batches(X, inputs)
            X, inputs, ended = next(stream)
            if not ended:
                stream, X, inputs = chain(iter([(X, inputs, ended)]), stream), None, None
                return self._fit_batches(plan, (batch[:2] for batch in progress(stream, "batches")))
        trials = as_trials(X, lazy=True)
        driven = as_inputs(inputs, trials.lengths)
        reader = self._reader(plan, trials, driven)
        if not plan.chooses:
            return self._finish(plan, trials, driven, reader.units, [reader.total(trials, driven)])
        folds, total = reader.folds(trials, driven, FOLDS)
        longest = min(int(0.6 * (max(trials.lengths) - self.lags)), 4 * LONGEST_AUTO)
        further = replace(reader, horizon=affordable(total.n_channels, self.lags, total.n_inputs, longest))
        open_ended = plan.horizon == "auto" and plan.max_horizon is None and further.horizon > reader.horizon
        longer = (lambda: further.total(trials, driven)) if open_ended else None
        return self._finish(plan, trials, driven, reader.units, [*folds, total], longer)

    def partial_fit(self, X: Any, y: None = None, *, inputs: Any = None, continues: bool = False) -> Self:
        """Add trials to those of earlier calls, and fit to them all. Only their sums are kept.

        With `continues=True` the first trial of X carries on from where the last call's rows ended.
        """
        state = getattr(self, "_ledger_", None)
        if state is None and self.__sklearn_is_fitted__():
            raise ValueError(
                "This model was made by fit, which keeps no sums to add to. "
                "Start a new model, and give it every batch through partial_fit."
            )
        ledger = None if state is None else Ledger.from_data(state)
        return self._fit_batches(self._plan(), iter([(X, inputs)]), ledger, continues, keep=True)

    def forecast(self, X: Any, steps: int, *, inputs: Any = None) -> Any:
        """The `steps` rows after X ends. `inputs` has a row for each of X's, and `steps` more."""
        check_count("steps", steps)
        trials = self._match(X)
        driven = self._match_inputs(inputs, [length + steps for length in trials.lengths])
        pairs = zip(trials.arrays, map(self._complete, driven), strict=True)
        runs = [finite_run(prediction.forecast, self._dynamics(), y, u, self._mean_) for y, u in pairs]
        return trials.wrap(runs, same_rows=False)

    def simulate(self, x0: Any, steps: int, *, inputs: Any = None) -> Array:
        """The paper's full lookahead: the `steps` rows of a free run after x0, which is taken as exact.

        With lags, x0 may be that many rows, oldest first. `inputs` has a row for each step.
        """
        check_count("steps", steps)
        check_is_fitted(self)
        state = self._match_start(x0, self.A_.shape[1] // len(self.A_))[::-1].ravel()
        u = self._complete(self._match_inputs(inputs, [steps])[0])
        return finite_run(prediction.free_run, self._dynamics(), state, u)

    def modes(self, dt: float = 1.0) -> Any:
        """A table of the eigenvalues, a row for each real one or conjugate pair, the longest lived first.

        `frequency` is in cycles per unit of `dt`, the time between rows. `decay_time` is the time in which
        the mode shrinks by a factor of e; it is negative for a mode that grows.
        """
        check_is_fitted(self)
        check_amount("dt", dt, positive=True)
        return report.mode_table(self.eigenvalues_, dt)

    def summary(self) -> str:
        """A few lines on what was chosen, and how it compares with least squares."""
        check_is_fitted(self)
        return report.summarise(self)

    def _plan(self) -> Plan:
        check_shared(self)
        check_count("rank", self.rank, also=[None])
        if self.rank is not None and self.support is not None:
            raise ValueError("A fit in a subspace cannot hold single entries at zero. Pass rank or support.")
        options = {name: getattr(self, name) for name in Plan.__dataclass_fields__}
        return Plan(**{**options, "horizon": fixed_horizon(self.weights, self.horizon)})

    def _units(self, trials: Trials, driven: Trials, spreads: Sequence[Spread]) -> Units:
        channels = Scaling.of(spreads[0], standardize=self.standardize, centre=self.fit_offset)
        units = Units(channels, Scaling.of(spreads[1], centre=self.fit_offset))
        review(trials, spreads[0], channels, dependence=self.rank is None)
        review_inputs(driven, units.inputs)
        return units

    def _reader(self, plan: Plan, trials: Trials, driven: Trials) -> Reader:
        spreads = measure(trials), measure(driven, "inputs")
        units = self._units(trials, driven, spreads)
        check_horizon(plan.horizon, trials.lengths, self.lags)
        check_support(self.support, trials.labels, self.lags)
        if self.rank is not None and self.rank < units.size:
            plan.reach(replace(units, basis=np.empty((units.size, self.rank))), trials.lengths)
            units = units.reduced(trials, self.rank)
        reader = Reader(units, self.lags, plan.reach(units, trials.lengths), draw_seed(self.random_state))
        if units.size * self.lags > 400 and plan.horizon != 1:
            message = f"The time of a fit grows with the cube of its {units.size} channels. rank= is quicker."
            warnings.warn(message, UserWarning, stacklevel=3)
        return reader if spreads[0].is_complete(units.channels.live) else reader.prepared(trials)

    def _fit_batches(
        self,
        plan: Plan,
        stream: Iterator[tuple[Any, Any]],
        ledger: Ledger | None = None,
        continues: bool = False,
        keep: bool = False,
    ) -> Self:
        if self.rank is not None:
            raise ValueError(
                "rank= reads the data twice, so it cannot take batches. Pass a memory map, or a list of them."
            )
        names = (self._names(), self._names("input")) if ledger else (None, None)
        ledger, trials, driven = record(plan, stream, ledger, continues, names, draw_seed(self.random_state))
        units = self._units(trials, driven, ledger.spreads)
        check_horizon(plan.horizon, [ledger.longest], self.lags)
        self._finish(
            plan, trials, driven, units, [ledger.reader.units.convert(s, units) for s in ledger.sums]
        )
        if keep:
            self._ledger_ = ledger.to_data()
        return self

    def _finish(
        self,
        plan: Plan,
        trials: Trials,
        driven: Trials,
        units: Units,
        sums: Sequence[SufficientStats],
        longer: Callable[[], SufficientStats] | None = None,
    ) -> Self:
        """Fit to the folds' sums and, last in `sums`, their total."""
        support = check_support(self.support, trials.labels, self.lags)
        constraints = constraints_of(units, self.lags, support, self.fit_offset, self.max_radius)
        fit = fit_sums(plan, constraints, sums[:-1], sums[-1], longer)
        model, values = units.restore(fit.model), np.linalg.eigvals(companion(fit.model.A)).astype(complex)
        self._remember(trials, driven)
        self.A_, self.b_, self.B_ = model.A.copy(), model.b.copy(), model.B.copy()
        self.noise_variance_, self._anchor_ = model.noise, model.anchor
        self._mean_, self._input_mean_ = units.channels.mean, units.inputs.mean
        self.horizon_, self.ridge_, self.anchor_ = fit.settings
        self.eigenvalues_ = values[np.argsort(-abs(values), kind="stable")]
        self.history_ = fit.history
        self.heldout_ = fit.choice and report.heldout_curves(fit.choice, units.kept)
        self.cv_results_ = fit.choice and report.candidate_table(fit.choice, units.kept)
        self._report_convergence(model.converged, self.max_iter)
        return self

    def _dynamics(self) -> Dynamics:
        return Dynamics(np.column_stack([self.A_, self.b_, self.B_]), self.noise_variance_, self._anchor_)

    def _complete(self, u: Array) -> Array:
        if np.isnan(u).any():
            warnings.warn("Missing inputs are taken to be at their training mean.", UserWarning, stacklevel=4)
            return np.where(np.isnan(u), self._input_mean_, u)
        return u

    def _predict_each(self, arrays: Sequence[Array], inputs: Sequence[Array]) -> Iterator[list[Array]]:
        model, pairs = self._dynamics(), zip(arrays, map(self._complete, inputs), strict=True)
        return map(
            list, zip(*(prediction.predictions(model, y, u, self._mean_) for y, u in pairs), strict=True)
        )
