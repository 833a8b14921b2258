"""The estimator for time-invariant dynamics."""

from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from itertools import chain
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from linocs_ssm.data.lags import companion
from linocs_ssm.data.messages import warn
from linocs_ssm.data.options import (
    check_amount,
    check_count,
    check_horizon,
    check_shared,
    check_support,
)
from linocs_ssm.data.scaling import measure
from linocs_ssm.data.trials import Array, as_inputs, as_trials
from linocs_ssm.data.units import Units
from linocs_ssm.linear import report
from linocs_ssm.linear.fitting import Options, constraints_of, fit_candidate
from linocs_ssm.linear.noise import NoiseModel, channel_noise, left_out_variance
from linocs_ssm.linear.objective import Dynamics
from linocs_ssm.linear.prediction import Predictor
from linocs_ssm.linear.reading import Folds, Reader
from linocs_ssm.linear.selection import read_folds, select
from linocs_ssm.linear.stream import RunningStats, batches, is_stream
from linocs_ssm.linear.windows import Sample
from linocs_ssm.lookahead.estimator import LookaheadEstimator, Prediction, TrainingData, finite_run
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

    _schema: ClassVar[dict[str, Any]] = {
        **{name: f"{name}_" for name in ("noise_variance", "eigenvalues", "cv_results")},
        "noise_model": ("_noise_model_", NoiseModel),
        "running_stats": ("_running_stats_", RunningStats),
    }
    _reads_in_pieces = True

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
        detrend: Any = None,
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
        self.detrend = detrend
        self.max_iter = max_iter
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: None = None, *, inputs: Any = None) -> Self:
        """Fit to one recording (T, D) or to trials. `inputs` has a row for each of theirs.

        Memory maps, HDF5, Zarr and Dask arrays, and iterables of trials are read in bounded memory.
        """
        if is_stream(X):
            stream = batches(X, inputs)
            X, inputs, ended = next(stream)
            if not ended:
                stream, X, inputs = chain(iter([(X, inputs, ended)]), stream), None, None
                self._fit_batches(batch[:2] for batch in progress(stream, "batches"))
                return self
        return super().fit(X, inputs=inputs)

    def partial_fit(self, X: Any, y: None = None, *, inputs: Any = None, continues: bool = False) -> Self:
        """Add trials to those of earlier calls, and fit to them all. Only their sums are kept.

        With `continues=True` the first trial of X carries on from where the last call's rows ended.
        """
        running = getattr(self, "_running_stats_", None)
        if running is None and self.__sklearn_is_fitted__():
            raise ValueError(
                "This model was made by fit, which keeps no sums to add to. "
                "Start a new model, and give it every batch through partial_fit."
            )
        self._running_stats_ = self._fit_batches([(X, inputs)], running, continues)
        return self

    def simulate(self, x0: Any, steps: int, *, inputs: Any = None) -> Array:
        """The paper's full lookahead: the `steps` rows of a free run after x0, which is taken as exact.

        With lags, x0 may be that many rows, oldest first. `inputs` has a row for each step.
        """
        check_count("steps", steps)
        check_is_fitted(self)
        units, predictor = self._units_, self._predictor()
        rows = units.forward(self._match_start(x0, self.A_.shape[1] // len(self.A_)))
        u = units.inputs.forward(self._known_inputs(inputs, [steps])[0])
        return finite_run(lambda: units.backward(predictor.free_run(rows[::-1].ravel(), u)))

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

    # Fitting: read the rows into sums, choose the settings on held-out blocks, solve, and store.

    def _fit(self, data: TrainingData) -> None:
        options, (trials, inputs, units, spreads) = self._options(), data
        check_horizon(options.horizon, trials.lengths, self.lags)
        support = check_support(self.support, trials.labels, self.lags)
        rank = min(self.rank or units.size, units.size)
        horizon = options.horizon_to_read(rank, units, trials.lengths)
        if rank < units.size:
            units = self._units_ = units.reduced(trials, rank)
        if units.size * self.lags > 400 and options.horizon != 1:
            warn(f"The time of a fit grows with the cube of its {units.size} channels. rank= is quicker.")
        reader = Reader(units, self.lags, horizon, draw_seed(self.random_state))
        if not spreads[0].is_complete(units.channels.live):
            reader = reader.prepared(trials, inputs, options.chooses)
        folds = read_folds(options, reader, trials, inputs)
        self._fit_sums(options, support, folds, Sample(reader.excerpts(trials, inputs), reader.fold_imputers))
        if units.basis is not None:  # what the components leave out is noise to the model
            self.noise_variance_ = channel_noise(units, left_out_variance(units, trials))

    def _fit_sums(self, options: Options, support: Array | None, folds: Folds, sample: Sample) -> None:
        units = self._units_
        constraints = constraints_of(units, self.lags, support, self.fit_offset, self.max_radius)
        selection = select(options, constraints, folds, sample)
        model, self.history_ = fit_candidate(selection.best, options, constraints, folds.total)
        self._noise_model_ = NoiseModel.of(model, folds.total)

        self.A_, self.b_, self.B_ = units.restore(model.A, model.b, model.B)
        self.noise_variance_ = units.variances(model.noise)
        values = np.linalg.eigvals(companion(model.A)).astype(complex)
        self.eigenvalues_ = values[np.argsort(-abs(values), kind="stable")]
        self.horizon_ = len(self.history_[-1]["weights"])
        self.ridge_, self.anchor_ = selection.best.ridge, selection.best.anchor
        self.heldout_ = report.heldout_curves(selection, units.kept)
        self.cv_results_ = report.candidate_table(selection, units.kept)
        self._report_convergence(model.converged, self.max_iter)

    def _fit_batches(
        self, stream: Iterable[tuple[Any, Any]], running: RunningStats | None = None, continues: bool = False
    ) -> RunningStats:
        """Add each batch of (X, inputs) to the running sums, and fit to them all."""
        check_shared(self)
        options, seed = self._options(), draw_seed(self.random_state)
        if self.rank is not None:
            raise ValueError(
                "rank= reads the data twice, so it cannot take batches. Pass a memory map, or a list of them."
            )
        names = (self._names(), self._names("input")) if running else (None, None)
        for X, u in stream:
            D, M = (len(spread.mean) for spread in running.spreads) if running else (None, None)
            trials = as_trials(X, names=names[0], n_channels=D, lazy=True)
            inputs = as_inputs(u, trials, names=names[1], n_inputs=M)
            names, spreads = (trials.names, inputs.names), [measure(trials), measure(inputs, "inputs")]
            if running is None:
                units = Units.of(*spreads)
                horizon = options.horizon_to_read(units.size, units, trials.lengths)
                running = RunningStats.empty(spreads, self.lags, horizon)
            total = running.folds.total
            if self.lags != total.lags or (
                options.horizon != "auto" and int(options.horizon) > total.horizon
            ):
                raise ValueError(
                    "lags cannot change, nor the horizon grow, between batches. Start a new model."
                )
            running = running.plus(trials, inputs, spreads, continues, seed)
        assert running is not None
        with self._new_fit():
            units = self._accept(trials, inputs, running.spreads).units
            check_horizon(options.horizon, [running.longest_trial], self.lags)
            (folds, excerpts), reader = running.in_units(units), Reader(units, self.lags, 1, seed)
            if not running.spreads[0].is_complete(units.channels.live):
                reader = reader.taught(excerpts, options.chooses)
            support = check_support(self.support, trials.labels, self.lags)
            self._fit_sums(options, support, folds, Sample(excerpts, reader.fold_imputers))
        return running

    def _options(self) -> Options:
        check_count("rank", self.rank, also=[None])
        if self.rank is not None and self.support is not None:
            raise ValueError("A fit in a subspace cannot hold single entries at zero. Pass rank or support.")
        options = Options(**{field.name: getattr(self, field.name) for field in fields(Options)})
        return replace(options, horizon=fixed_horizon(self.weights, self.horizon))

    # Predicting.

    def _predictor(self) -> Predictor:
        noise, theta = (
            self._noise_model_,
            np.column_stack(self._units_.standardise(self.A_, self.b_, self.B_)),
        )
        return Predictor(Dynamics(theta, noise.measurement_variance, noise.anchor), noise)

    def _predictions(self, y: Array, u: Array, variances: bool) -> Iterator[Prediction]:
        units = self._units_
        for mean in self._predictor().predictions(units.forward(y), units.inputs.forward(u)):
            yield units.backward(mean), None

    def _forecast(self, y: Array, u: Array, variances: bool) -> Prediction:
        units = self._units_
        return units.backward(self._predictor().forecast(units.forward(y), units.inputs.forward(u))), None
