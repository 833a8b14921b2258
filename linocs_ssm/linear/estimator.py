"""The estimator for time-invariant dynamics."""

from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from itertools import chain
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from linocs_ssm.data.lags import companion
from linocs_ssm.data.memory import check_memory
from linocs_ssm.data.messages import warn
from linocs_ssm.data.options import (
    check_amount,
    check_choice,
    check_count,
    check_horizon,
    check_shared,
    check_support,
)
from linocs_ssm.data.spread import measure
from linocs_ssm.data.trials import Array, Trials, as_inputs, as_trials
from linocs_ssm.data.units import Units
from linocs_ssm.linear import report
from linocs_ssm.linear.calibration import calibrate
from linocs_ssm.linear.fitting import Candidate, Options
from linocs_ssm.linear.noise import NoiseModel, channel_noise, left_out_variance
from linocs_ssm.linear.objective import Dynamics
from linocs_ssm.linear.prediction import Predictor
from linocs_ssm.linear.reading import Folds, Reader
from linocs_ssm.linear.selection import (
    WIDEST,
    Selection,
    choose_lags,
    gain_from_more_lags,
    read_folds,
    select,
)
from linocs_ssm.linear.stream import RunningStats, batches, is_stream
from linocs_ssm.linear.windows import Sample
from linocs_ssm.lookahead.estimator import LookaheadEstimator, Prediction, TrainingData, finite_run
from linocs_ssm.lookahead.running import draw_seed, progress
from linocs_ssm.lookahead.search import MARGIN
from linocs_ssm.lookahead.weights import Weights, fixed_horizon


class LinearLinocs(LookaheadEstimator):
    """Learn one network that holds throughout a recording: x[t] = A x[t-1] + B u[t] + b.

    The model is fitted to its own predictions 1 to `horizon` steps ahead, so that measurement noise does not
    shrink it as it does least squares. Options set to "auto" are chosen by predicting held-out blocks.

    Parameters
    ----------
    horizon : int or "auto"
        The longest prediction trained on. 1 is least squares.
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
    penalty : "auto", "uniform" or "minnesota"
        How the ridge is spread. The Minnesota prior makes it grow with the square of the lag, and 25 times
        weaker on a channel's own past. "auto" takes that if the ridge is chosen and `lags` is not 1.
    standardize : bool
        Weigh all channels' errors alike, whatever their units. Results are in the user's units either way.
    fit_offset : bool
        Whether b may differ from zero.
    lags : int or "auto"
        Rows of the past that drive each step. "auto" tries up to 16, and is the setting for forecasts.
    input_lags : int or "auto"
        With n, the inputs u[t] to u[t-n+1] drive x[t].
    support : boolean array, (D, D) or (D, D * lags), or None
        Entries of A that may differ from zero.
    max_radius : float or None
        Bound on the spectral radius. Without one, a fit that grows is held to 1 if that costs little.
    rank : int or None
        Fit in this many principal components, and map back. For many hundreds of channels.
    detrend : None, "auto", "baselines", "linear", "drift", "cycles", a period in rows, or a list of these
        What to remove before the fit. Predictions put it back.
    max_iter : int
        Limit on the optimiser's iterations.
    random_state : int, Generator or None
        Seeds the draws for missing cells. Complete data need no randomness.
    n_jobs : int or None
        Held-out blocks that are fitted at once, through joblib.

    Attributes
    ----------
    A_, b_, B_ : (D, D * lags_), (D,), (D, inputs * input_lags_)
        `A_[i, j]` is the effect of channel j on channel i. The most recent lag comes first.
    horizon_, ridge_, anchor_, penalty_, lags_, input_lags_, max_radius_
        The settings of the fit. Given as options, they repeat it.
    noise_variance_ : (D,)
        Estimated measurement noise. Zero with the observed anchor, which assumes none.
    process_covariance_ : (D, D)
        Covariance of the random push that the dynamics get at each step.
    eigenvalues_ : complex array
        Largest modulus first. See also `modes`.
    heldout_ : dict or None
        Held-out R² by `steps`, of the `model`, of `least_squares` and of `one_step_ridge`.
    cv_results_ : dict or None
        `horizon`, `ridge`, `anchor` and held-out `score` of every candidate that was tried at these lags.
    history_ : list of dict
        Each round's `weights`, and its `errors` by step as shares of the variance.
    converged_ : bool

    Examples
    --------
    >>> from linocs_ssm import LinearLinocs, synthetic
    >>> system = synthetic.rotation(300, random_state=0)
    >>> model = LinearLinocs(max_horizon=20).fit(system.y)
    >>> bool(abs(model.A_ - system.A).max() < 0.01)
    True
    """

    _schema: ClassVar[dict[str, Any]] = {
        **{name: f"{name}_" for name in ("lags", "input_lags", "penalty", "max_radius", "cv_results")},
        **{name: f"{name}_" for name in ("eigenvalues", "noise_variance", "process_covariance")},
        "gain_from_more_lags": "_lag_gain_",
        "noise_model": ("_noise_model_", NoiseModel),
        "running_stats": ("_running_stats_", RunningStats),
    }
    _reads_in_pieces = True
    _lag_gain_ = 0.0
    _noise_model_: NoiseModel
    lags_: int
    input_lags_: int

    def __init__(
        self,
        horizon: int | str = "auto",
        *,
        max_horizon: int | None = None,
        weights: Weights = "uniform",
        threshold: float = 0.5,
        anchor: str = "auto",
        ridge: float | str = "auto",
        penalty: str = "auto",
        standardize: bool = True,
        fit_offset: bool = True,
        lags: int | str = 1,
        input_lags: int | str = 1,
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
        self.penalty = penalty
        self.standardize = standardize
        self.fit_offset = fit_offset
        self.lags = lags
        self.input_lags = input_lags
        self.support = support
        self.max_radius = max_radius
        self.rank = rank
        self.detrend = detrend
        self.max_iter = max_iter
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: None = None, *, inputs: Any = None) -> Self:
        """Learn the dynamics of one recording, or of several trials.

        Parameters
        ----------
        X : array or DataFrame (T, D), or a list or an iterable of them
            Time runs down the rows, and NaN marks what is missing. Memory maps, HDF5, Zarr and Dask arrays,
            and iterables of trials are read in bounded memory.
        y : None
            Unused. scikit-learn passes it.
        inputs : array or DataFrame (T, inputs), or one for each trial, optional
            Stimuli or other known drivers. Row t drives row t of X.

        Returns
        -------
        self : LinearLinocs
            If the fit is refused or interrupted, an earlier one stays as it was.

        Examples
        --------
        >>> from linocs_ssm import LinearLinocs, synthetic
        >>> LinearLinocs(horizon=3, lags=2).fit(synthetic.rotation(200, random_state=0).y).A_.shape
        (2, 4)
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

        With `continues=True` the first trial of X carries on from where the last call's rows ended. The
        first call settles the lags and the longest horizon.

        Returns
        -------
        self : LinearLinocs

        Examples
        --------
        >>> from linocs_ssm import LinearLinocs, synthetic
        >>> X = synthetic.rotation(200, random_state=0).y
        >>> model = LinearLinocs(horizon=1, ridge=0).partial_fit(X[:100]).partial_fit(X[100:], continues=True)
        >>> bool(abs(model.A_ - LinearLinocs(horizon=1, ridge=0).fit(X).A_).max() < 1e-9)
        True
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
        """Run the dynamics without noise from x0, which is taken as exact: the paper's full lookahead.

        Parameters
        ----------
        x0 : (D,), or (lags_, D) with the oldest row first
        steps : int
        inputs : (steps, inputs), optional
            A row for each step. The `input_lags_ - 1` rows before those may come first. Otherwise the inputs
            are taken to have been at their first row until then.

        Returns
        -------
        rows : (steps, D)
            Those after x0.

        Examples
        --------
        >>> from linocs_ssm import LinearLinocs
        >>> model = LinearLinocs(horizon=1, ridge=0).fit([64.0, 32, 16, 8, 4, 2])
        >>> model.simulate(20.0, 3).ravel().round(6).tolist()
        [10.0, 5.0, 2.5]
        """
        check_count("steps", steps)
        check_is_fitted(self)
        with_past = steps + self.input_lags_ - 1
        (u,) = self._known_inputs(inputs, [with_past if np.shape(inputs)[:1] == (with_past,) else steps])
        return finite_run(self._predictor().free_run, self._match_start(x0, self.lags_), u, steps)

    def modes(self, dt: float = 1.0) -> Any:
        """List the rhythms and time constants of the dynamics. `dt` is the time between rows.

        Returns
        -------
        modes : DataFrame
            A row for each real eigenvalue or conjugate pair, the longest lived first. It has `eigenvalue`,
            `modulus`, `frequency` in cycles per unit of time, and `decay_time`, in which the mode shrinks by
            a factor of e. That is negative for a mode that grows.

        Examples
        --------
        >>> import numpy as np
        >>> from linocs_ssm import LinearLinocs
        >>> t = 0.01 * np.arange(100)
        >>> model = LinearLinocs(horizon=1, ridge=0, lags=2).fit(np.exp(-t / 2) * np.sin(2 * np.pi * 8 * t))
        >>> model.modes(dt=0.01)[["frequency", "decay_time"]].round(3)
           frequency  decay_time
        0        8.0         2.0
        """
        check_is_fitted(self)
        check_amount("dt", dt, positive=True)
        return report.mode_table(self.eigenvalues_, dt)

    def summary(self) -> str:
        """Describe what was chosen, how it compares with least squares, and whether more lags would gain.

        Returns
        -------
        text : str

        Examples
        --------
        >>> from linocs_ssm import LinearLinocs, synthetic
        >>> model = LinearLinocs(horizon=1, ridge=0).fit(synthetic.rotation(200, random_state=0).y)
        >>> model.summary().splitlines()[1]
        'Fitted with horizon 1, ridge 0, anchor observed.'
        """
        check_is_fitted(self)
        return report.summarise(self)

    # Fitting: read the rows into sums, choose the settings on held-out blocks, solve, and store.

    def _fit(self, data: TrainingData) -> None:
        (trials, inputs, units, spreads), seed = data, draw_seed(self.random_state)
        options, complete = self._options(trials), spreads[0].is_complete(units.channels.live)
        if self.rank is not None and self.rank < units.size:
            check_memory(32 * trials.n_channels**2, f"A fit of {units.size} channels", "Fit fewer channels.")
            units = self._units_ = units.reduced(trials, self.rank)
        options = choose_lags(options, units, trials, inputs, complete=complete, seed=seed)
        check_horizon(options.horizon, trials.lengths, options.past_rows)
        horizon = options.horizon_to_read(units, trials.lengths)
        if units.size * options.lags > WIDEST and options.horizon != 1:
            warn(f"The time of a fit grows with the cube of its {units.size} channels. rank= is quicker.")
        reader = Reader(units, options.lags, horizon, seed, input_lags=options.input_lags)
        reader = reader if complete else reader.prepared(trials, inputs, options.chooses)
        folds = read_folds(options, reader, trials, inputs)
        self._fit_sums(options, folds, Sample.of(reader.excerpts(trials, inputs, options.chooses), reader))
        if units.basis is not None:  # what the components leave out is noise to the model
            left_out = left_out_variance(units, trials)
            self._noise_model_ = replace(self._noise_model_, left_out_variance=left_out)
            self.noise_variance_ = channel_noise(units, left_out)

    def _fit_sums(self, options: Options, folds: Folds, sample: Sample) -> None:
        units = self._units_
        selection = select(options, units, folds, sample)
        noise, shares = calibrate(selection, folds, sample)
        self._store(selection, noise, options.penalty)
        self.heldout_ = report.heldout_curves(selection, shares, units.kept)
        self.cv_results_ = report.candidate_table(selection, units.kept)
        if options.chooses and (self.lags != "auto" or (self.n_inputs_ and self.input_lags != "auto")):
            gain = gain_from_more_lags(sample, self.lags_, self.input_lags_)
            self._lag_gain_ = 1 - (1 - gain) / min(shares[0], 1)  # less what the filter gains already
        self._report_convergence(selection.model.converged, self.max_iter)

    def _store(self, selection: Selection, noise: NoiseModel, penalty: str) -> None:
        model, self.history_ = selection.model, selection.history
        self.A_, self.b_, self.B_ = self._units_.restore(model.A, model.b, model.B)
        self.noise_variance_, self._noise_model_ = self._units_.variances(model.noise), noise
        self.process_covariance_ = self._units_.covariance(noise.process_covariance)
        values = np.linalg.eigvals(companion(model.A)).astype(complex)
        self.eigenvalues_ = values[np.argsort(-abs(values), kind="stable")]
        self.horizon_, self.ridge_, self.anchor_, self.lags_, self.input_lags_ = selection.best
        if self.history_:  # sequential weights may stop short
            self.horizon_ = len(self.history_[-1]["weights"])
        self.penalty_, self.max_radius_ = penalty, selection.max_radius

    def _fit_batches(
        self, stream: Iterable[tuple[Any, Any]], running: RunningStats | None = None, continues: bool = False
    ) -> RunningStats:
        """Add each batch of (X, inputs) to the running sums, and fit to them all."""
        check_shared(self)
        seed = draw_seed(self.random_state)
        names = (self._names(), self._names("input")) if running else (None, None)
        if self.rank is not None:
            raise ValueError(
                "rank= reads the data twice, so it cannot take batches. Pass a memory map, or a list of them."
            )
        for X, u in stream:
            D, M = (len(spread.mean) for spread in running.spreads) if running else (None, None)
            trials = as_trials(X, names=names[0], n_channels=D, lazy=True)
            inputs = as_inputs(u, trials, names=names[1], n_inputs=M)
            names, spreads = (trials.names, inputs.names), [measure(trials), measure(inputs, "inputs")]
            options = self._options(trials)
            running = running or RunningStats.empty(options, trials, inputs, spreads, seed)
            options = running.settle(options)
            running = running.plus(trials, inputs, spreads, continues, seed)
        assert running is not None
        with self._new_fit():
            self._accept(trials, inputs, running.spreads)
            check_horizon(options.horizon, [running.longest_trial], options.past_rows)
            self._fit_sums(options, *running.in_units(self._units_, seed))
        return running

    def _options(self, trials: Trials) -> Options:
        check_count("rank", self.rank, also=[None])
        if self.rank is not None and self.support is not None:
            raise ValueError("A fit in a subspace cannot hold single entries at zero. Pass rank or support.")
        check_choice("penalty", self.penalty, ["auto", "uniform", "minnesota"])
        given: dict[str, Any] = {f.name: getattr(self, f.name, f.default) for f in fields(Options)}
        if self.penalty == "auto":
            given["penalty"] = "minnesota" if self.ridge == "auto" and self.lags != 1 else "uniform"
        if "auto" in (self.lags, self.input_lags):  # the aim is forecasts, for which any real gain counts
            given["margin"] = MARGIN[0], MARGIN[0]
        lags = 1 if isinstance(self.lags, str) else self.lags
        given["support"] = check_support(self.support, trials.labels, lags)
        given["horizon"] = fixed_horizon(self.weights, self.horizon)
        return Options(**given)

    # Predicting.

    def _predictor(self, needs_noise: bool = False) -> Predictor:
        if needs_noise and not hasattr(self, "process_covariance_"):
            raise ValueError(
                "This model was saved by a version that kept no process noise, so it has no error bars or "
                "samples. Fit it again."
            )
        noise = self._noise_model_
        theta = np.column_stack(self._units_.standardise(self.A_, self.b_, self.B_))
        model = Dynamics(theta, noise.measurement_variance, noise.anchor)
        return Predictor(model, noise, self._units_, self.input_lags_)

    def _predictions(self, y: Array, u: Array, variances: bool) -> Iterator[Prediction]:
        predictor = self._predictor(variances)
        for steps, mean in enumerate(predictor.predictions(y, u), 1):
            yield mean, predictor.variances(y, u, steps) if variances else None

    def _prediction(self, y: Array, u: Array, steps: int, variances: bool) -> Prediction:
        mean = super()._prediction(y, u, steps, False)[0]
        return mean, self._predictor(True).variances(y, u, steps) if variances else None

    def _forecast(self, y: Array, u: Array, variances: bool) -> Prediction:
        predictor = self._predictor(variances)
        mean = predictor.forecast(y, u)
        return mean, predictor.forecast_variances(y, len(mean)) if variances else None

    def _sample(self, u: Array, rng: np.random.Generator) -> Array:
        return self._predictor(True).sample(u, rng)


def from_coefficients(
    trials: Trials, inputs: Trials, A: Array, b: Array, B: Array, Q: Array, R: Array
) -> LinearLinocs:
    """A fitted model of these trials with the given numbers, which are in the user's units.

    `Q` (D, D) is the process noise's covariance, and `R` (D,) the measurement noise's variances.
    """
    lags, input_lags = A.shape[1] // len(A), B.shape[1] // max(inputs.n_channels, 1) or 1
    fitted = LinearLinocs(lags=lags, input_lags=input_lags)
    fitted._remember(trials, inputs)
    units = fitted._units_ = Units.of(measure(trials), measure(inputs, "inputs"))
    live, scale, n = units.channels.live, units.channels.scale, units.size * lags
    model = replace(Dynamics.of(*units.standardise(A, b, B)), noise=(R / scale**2)[live])
    Q = (Q / np.outer(scale, scale))[np.ix_(live, live)]
    noise = NoiseModel(Q, model.noise, model.anchor, np.zeros(n), np.eye(n), bool(model.noise.any()))
    settings = Candidate(1, 0.0, "denoised" if noise.filtered else "observed", lags, input_lags)
    fitted._store(Selection(settings, model, [], None), noise, "uniform")
    fitted.A_, fitted.b_, fitted.B_ = A.copy(), b.copy(), B.copy()
    fitted.heldout_, fitted.cv_results_, fitted.converged_ = None, None, True
    return fitted
