"""What the four estimators share: the gate, the verbs and the saved parts. A family adds the numerics."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from linocs_ssm.data.diagnostics import warn_of_flaws
from linocs_ssm.data.fingerprint import Fingerprint
from linocs_ssm.data.memory import check_memory
from linocs_ssm.data.messages import listed, warn
from linocs_ssm.data.options import check_choice, check_count, check_shared
from linocs_ssm.data.scaling import Scaling, Spread, measure, review, review_inputs
from linocs_ssm.data.trends import Trend, find_trend, trend_options
from linocs_ssm.data.trials import Array, Trials, as_inputs, as_trials, distinct, read_rows
from linocs_ssm.data.units import Units
from linocs_ssm.filtering.trends import TrendModel
from linocs_ssm.io.schema import Saveable
from linocs_ssm.lookahead.operators import Operators, Step, refuse_steps
from linocs_ssm.lookahead.running import draw_seed
from linocs_ssm.lookahead.scores import r_squared
from linocs_ssm.lookahead.weights import step_weights

Prediction = tuple[Array, Array | None]  # means, and the recorded values' variances if they were asked for


class TrainingData(NamedTuple):
    """Checked and reviewed, in the user's units. `units` leads to the standard ones."""

    trials: Trials
    inputs: Trials
    units: Units
    spreads: tuple[Spread, Spread]  # of the channels and of the inputs


def finite_run(run: Callable[..., Array], *arguments: Any) -> Array:
    """The rows of a free run, or an error that says when it overflows."""
    with np.errstate(over="ignore", invalid="ignore"):
        rows = run(*arguments)
    _refuse_overflow(rows)
    return rows


def _refuse_overflow(*runs: Array | None) -> None:
    if not (finite := np.isfinite(np.hstack([run for run in runs if run is not None])).all(1)).all():
        raise ValueError(
            f"The dynamics are unstable, and the run overflows at step {finite.argmin() + 1}. "
            "Ask for fewer steps, or fit a stable model."
        )


class LookaheadEstimator(Saveable, BaseEstimator):
    """Base of the estimators.

    A family supplies `_fit`, `_predictions`, `_forecast` and `_sample`, and lists its own parts in `_schema`.
    The last three hooks get one trial at a time, in the user's units, with no input missing and no trend.
    """

    _schema: ClassVar[dict[str, Any]] = {
        "n_channels": "n_features_in_",
        "n_inputs": "n_inputs_",
        "channel_names": "feature_names_in_",
        "input_names": "input_names_in_",
        "units": ("_units_", Units),
        "fingerprint": ("_fingerprint_", Fingerprint),
        "trend": ("trend_", Trend),
        "trend_model": ("_trend_model_", TrendModel),
        "command": "_command_",  # how `linocs fit` read its files, and what it found beyond the model
        **{name: f"{name}_" for name in ("A", "b", "B", "horizon", "ridge", "anchor")},
        **{name: f"{name}_" for name in ("heldout", "history", "converged")},
    }
    _reads_in_pieces: ClassVar[bool] = False  # whether `_fit` takes arrays that lie on disk

    detrend: Any = None
    trend_ = Trend()
    _fingerprint_: Fingerprint | None = None
    _trend_model_: TrendModel | None = None
    standardize: bool
    fit_offset: bool
    n_features_in_: int
    n_inputs_: int
    _units_: Units
    A_: Any
    B_: Any

    def fit(self, X: Any, y: None = None, *, inputs: Any = None) -> Self:
        """Learn the dynamics of one recording, or of several trials.

        Parameters
        ----------
        X : array or DataFrame (T, D), or a list of them
            Time runs down the rows, and NaN marks what is missing. Trials may differ in length.
        y : None
            Unused. scikit-learn passes it.
        inputs : array or DataFrame (T, inputs), or a list of them, optional
            Stimuli or other known drivers. Row t drives row t of X.

        Returns
        -------
        The estimator itself. If the fit is refused or interrupted, an earlier one stays as it was.

        Examples
        --------
        >>> from linocs_ssm import LinearLinocs, synthetic
        >>> LinearLinocs(horizon=3).fit(synthetic.rotation(200, random_state=0).y).A_.shape
        (2, 2)
        """
        with self._new_fit():
            self._fit(self._training_data(X, inputs))
        return self

    def predict(self, X: Any, steps: int = 1, *, inputs: Any = None, return_std: bool = False) -> Any:
        """Predict each row of X from the rows that lie at least `steps` before it.

        Parameters
        ----------
        X, inputs
            As for `fit`.
        steps : int
            How far ahead each prediction looks.
        return_std : bool
            Whether to give error bars too.

        Returns
        -------
        mean : shaped as X
            NaN in the first rows, which have no past.
        std : shaped as X
            Only with `return_std`. The standard deviation of the recorded value about the mean.

        Examples
        --------
        >>> from linocs_ssm import LinearLinocs, synthetic
        >>> X = synthetic.rotation(200, random_state=0).y
        >>> LinearLinocs(horizon=3).fit(X).predict(X, steps=5).shape
        (200, 2)
        """
        check_count("steps", steps)
        check_choice("return_std", return_std, [True, False])
        trials = self._match(X)
        if hasattr(self, "_predict_each"):
            return trials.wrap(self._predict(trials.arrays, self._match_inputs(inputs, trials), steps))
        pairs = zip(trials.arrays, self._known_inputs(inputs, trials), strict=True)
        return _wrap(trials, [self._predict_trial(y, u, steps, return_std) for y, u in pairs], return_std)

    def forecast(self, X: Any, steps: int, *, inputs: Any = None, return_std: bool = False) -> Any:
        """Continue a recording beyond its last row.

        Parameters
        ----------
        X
            As for `fit`. Each trial is continued.
        steps : int
            The number of rows to forecast.
        inputs : (T + steps, inputs), or a list of them, optional
            A row for each of X's, and one for each row to come.
        return_std : bool
            Whether to give error bars too.

        Returns
        -------
        mean : (steps, D), or one for each trial
        std : shaped as the mean
            Only with `return_std`. The standard deviation of the value that will be recorded.

        Examples
        --------
        >>> from linocs_ssm import LinearLinocs, synthetic
        >>> X = synthetic.rotation(200, random_state=0).y
        >>> LinearLinocs(horizon=3).fit(X).forecast(X, 10).shape
        (10, 2)
        """
        check_count("steps", steps)
        check_choice("return_std", return_std, [True, False])
        trials, runs = self._match(X), []
        driven = self._known_inputs(inputs, trials, steps)
        for y, u in zip(trials.arrays, driven, strict=True):
            if np.isnan(y).all():
                raise ValueError(
                    "A trial of X has no values to forecast from. Pass at least one row that has."
                )
            with np.errstate(over="ignore", invalid="ignore"):
                runs.append(self._forecast_trial(y, u, return_std))
            _refuse_overflow(*runs[-1])
        return _wrap(trials, runs, return_std, same_rows=False)

    def sample(self, n_rows: int, random_state: Any = None, *, inputs: Any = None) -> Array:
        """Draw a new recording from the model, with its process noise and its measurement noise.

        A trend that `detrend` removed is not drawn.

        Parameters
        ----------
        n_rows : int
        random_state : int, Generator or None
        inputs : (n_rows, inputs), optional
            Needed if the model was fitted with inputs.

        Returns
        -------
        array (n_rows, D)
        """
        check_count("n_rows", n_rows)
        check_is_fitted(self)
        (u,) = self._known_inputs(inputs, [n_rows])
        return finite_run(self._sample, u, np.random.default_rng(draw_seed(random_state)))

    def score(self, X: Any, y: None = None, *, steps: int = 1, inputs: Any = None) -> float:
        """Say how well `predict` does on X. Pass rows that the fit has not seen.

        Returns
        -------
        float
            R², pooled over trials and channels in the units of X: 1 is perfect, and 0 is as good as the mean.

        Examples
        --------
        >>> from linocs_ssm import LinearLinocs, synthetic
        >>> X = synthetic.rotation(400, noise=0.1, random_state=0).y
        >>> LinearLinocs(horizon=3).fit(X[:300]).score(X[300:], steps=5) > 0.9
        True
        """
        if np.isscalar(y):
            raise ValueError(f"The second argument is scikit-learn's unused y. Pass steps={y!r} by name.")
        check_count("steps", steps)
        trials = self._match(X)
        if hasattr(self, "_predict_each"):
            return r_squared(
                trials.arrays, self._predict(trials.arrays, self._match_inputs(inputs, trials), steps)
            )
        pairs = zip(trials.arrays, self._known_inputs(inputs, trials), strict=True)
        return r_squared(trials.arrays, [self._predict_trial(y, u, steps, False)[0] for y, u in pairs])

    def score_by_horizon(self, X: Any, steps: int = 10, *, inputs: Any = None) -> Array:
        """Say how far ahead the model can predict X.

        Returns
        -------
        array (steps,)
            `score` at 1, 2, ..., `steps` steps ahead.

        Examples
        --------
        >>> from linocs_ssm import LinearLinocs, synthetic
        >>> X = synthetic.rotation(400, random_state=0).y
        >>> LinearLinocs(horizon=3).fit(X[:300]).score_by_horizon(X[300:], 20).shape
        (20,)
        """
        check_count("steps", steps)
        trials = self._match(X)
        if hasattr(self, "_predict_each"):
            guesses = islice(self._predict_each(trials.arrays, self._match_inputs(inputs, trials)), steps)
            return np.array([r_squared(trials.arrays, guess) for guess in guesses])
        pairs = zip(trials.arrays, self._known_inputs(inputs, trials), strict=True)
        each = zip(*(self._means(y, u) for y, u in pairs), strict=True)
        return np.array([r_squared(trials.arrays, means) for means in islice(each, steps)])

    # What a family supplies.

    def _fit(self, data: TrainingData) -> None:
        """Set the fitted attributes, and end with `_report_convergence`."""
        raise NotImplementedError

    def _predictions(self, y: Array, u: Array, variances: bool) -> Iterator[Prediction]:
        """Predictions (T, D) of y from 1, 2, 3, ... steps before. At most T - 1 of them are asked for."""
        raise NotImplementedError

    def _prediction(self, y: Array, u: Array, steps: int, variances: bool) -> Prediction:
        """One of `_predictions`. A family that can skip the earlier steps overrides this."""
        return next(islice(self._predictions(y, u, variances), steps - 1, None))

    def _forecast(self, y: Array, u: Array, variances: bool) -> Prediction:
        """The len(u) - len(y) rows after y."""
        raise NotImplementedError

    def _sample(self, u: Array, rng: np.random.Generator) -> Array:
        """A row for each row of u."""
        raise NotImplementedError

    def _operators(self, step: Step = None, trial: int | None = None) -> Operators:
        """For graphs and plots. A family whose operators change with the step overrides this."""
        check_is_fitted(self)
        refuse_steps(step, trial)
        return Operators.of(self.A_, self.B_, input_lags=getattr(self, "input_lags_", 1), **self._labels())

    # Fitting.

    @contextmanager
    def _new_fit(self) -> Iterator[None]:
        """If the work inside fails, the earlier fit comes back. So replace attributes, never alter them."""
        earlier = dict(vars(self))
        try:
            yield
        except BaseException:
            vars(self).clear()
            vars(self).update(earlier)
            raise

    def _training_data(self, X: Any, inputs: Any) -> TrainingData:
        check_shared(self)
        options = trend_options(self.detrend)
        trials = as_trials(X, lazy=self._reads_in_pieces)
        driven = as_inputs(inputs, trials)
        spreads = measure(trials), measure(driven, "inputs")
        fingerprint = Fingerprint.of(spreads, (trials, driven))
        data = (
            self._accept(trials, driven, spreads)
            if options is None
            else self._accept_detrended(trials, driven, spreads[1], options)
        )
        self._fingerprint_ = fingerprint
        return data

    def _accept_detrended(
        self, trials: Trials, driven: Trials, input_spread: Spread, options: dict[str, Any]
    ) -> TrainingData:
        cells = sum(trials.lengths) * trials.n_channels
        check_memory(8 * 12 * cells, "detrend=", "Remove the trend beforehand, piece by piece.")
        arrays = [read_rows(array, 0, array.shape[0]) for array in trials.arrays]
        trend, model = find_trend(arrays, driven.arrays, **options), None
        if trend:
            parts = trend.split(arrays, driven.arrays)
            trials, model = (
                replace(trials, arrays=parts.rest),
                TrendModel.of(trend, parts, arrays, driven.arrays),
            )
        data = self._accept(trials, driven, (measure(trials), input_spread), detrended=True)
        self.trend_, self._trend_model_ = trend, model
        return data

    def _accept(
        self, trials: Trials, inputs: Trials, spreads: Sequence[Spread], detrended: bool = False
    ) -> TrainingData:
        """Review the data, and replace the earlier fit by their names and units.

        For data that came in batches, `trials` is one batch and `spreads` cover them all.
        """
        if not detrended and trend_options(self.detrend):
            raise ValueError(
                "detrend= needs whole trials, so it cannot take batches. Pass a list of trials to fit."
            )
        units = Units.of(*spreads, standardize=self.standardize, centre=self.fit_offset)
        review(trials, spreads[0], units.channels, dependence=getattr(self, "rank", None) is None)
        review_inputs(inputs, units.inputs)
        warn_of_flaws(trials, spreads[0].deviation, inputs=inputs, detrended=detrended)
        self._remember(trials, inputs)
        self._units_, self._fingerprint_ = units, Fingerprint.of(spreads)
        return TrainingData(trials, inputs, units, (spreads[0], spreads[1]))

    def _report_convergence(self, converged: bool, max_iter: int) -> None:
        self.converged_ = bool(converged)
        if not converged:
            warn(
                f"{type(self).__name__} stopped at max_iter={max_iter} before it converged. Raise max_iter.",
                ConvergenceWarning,
            )

    # New data.

    def _match_training_data(self, X: Any, inputs: Any) -> tuple[Trials, Trials]:
        """The training data again, as the fit saw them. Other data are refused."""
        check_is_fitted(self)
        trials = as_trials(X, names=self._names(), n_channels=self.n_features_in_, lazy=not self.trend_)
        driven = as_inputs(inputs, trials, names=self._names("input"), n_inputs=self.n_inputs_)
        found = Fingerprint.of((measure(trials), measure(driven, "inputs")), (trials, driven))
        if (known := self._fingerprint_) is not None:
            advice = "Pass the very data that the model was fitted to, or fit it to these first."
            if known.n_rows not in (None, found.n_rows):
                raise ValueError(
                    f"X has {found.n_rows} rows, but the model was fitted to {known.n_rows}. {advice}"
                )
            if (different := known.differences(found)).any():
                labels = np.array([*trials.labels, *(f"input {label}" for label in driven.labels)])
                raise ValueError(
                    f"These channels differ from the training data: {listed(labels[different])}. {advice}"
                )
        return replace(trials, arrays=self._without_trend(trials.arrays, driven.arrays)), driven

    def _predict_trial(self, y: Array, u: Array, steps: int, variances: bool) -> Prediction:
        if steps >= len(y):
            return np.full(y.shape, np.nan), np.full(y.shape, np.nan)
        with np.errstate(over="ignore", invalid="ignore"):
            rest, states = self._follow_trend(y, u)
            mean, variance = self._prediction(rest, u, steps, variances)
        lost = np.isnan(mean[-1]).any() and steps > 1 and self._predicts_at_all(y, u, steps)
        if lost or np.isinf(mean).any() or (variance is not None and np.isinf(variance).any()):
            raise ValueError(f"The dynamics are unstable, and overflow within {steps} steps. Ask for fewer.")
        if self._trend_model_ is not None and variance is not None:
            variance = variance + _later(self._trend_model_.variances(y, u, steps), steps)
        return self._with_trend(mean, states, steps), variance

    def _forecast_trial(self, y: Array, u: Array, variances: bool) -> Prediction:
        mean, variance = self._forecast(self._follow_trend(y, u)[0], u, variances)
        if self._trend_model_ is None:
            return mean, variance
        trend, uncertainty = self._trend_model_.forecast(y, u, len(mean))
        return mean + trend, None if variance is None else variance + uncertainty

    def _follow_trend(self, y: Array, u: Array) -> tuple[Array, Any]:
        """Each row less the trend that the rows up to it show, and that trend's states."""
        if self._trend_model_ is None:
            return y, None
        states = self._trend_model_.follow(y, u)
        return y - self._trend_model_.ahead(states, 0), states

    def _with_trend(self, mean: Array, states: Any, steps: int) -> Array:
        model = self._trend_model_
        return mean if model is None else mean + _later(model.ahead(states, steps), steps)

    def _without_trend(self, arrays: Sequence[Array], inputs: Sequence[Array]) -> list[Array]:
        """For what may see whole trials, such as states. On the training data, the rows that were fitted."""
        model = self._trend_model_
        return list(arrays) if model is None else self.trend_.split(arrays, inputs, model.mean).rest

    def _trend_summary(self) -> list[str]:
        """A line for `summary`, if `detrend` was asked for."""
        return [f"Removed before the fit: {self.trend_}."] if "trend_" in vars(self) else []

    def _predicts_at_all(self, y: Array, u: Array, steps: int) -> bool:
        """Whether the last row has a start `steps` before it. If so, NaN there is an overflow."""
        end = len(y) - steps + 1
        return not np.isnan(self._prediction(y[:end], u[:end], 1, False)[0][-1]).any()

    def _means(self, y: Array, u: Array) -> Iterator[Array]:
        rest, states = self._follow_trend(y, u)
        for steps, (mean, _) in zip(range(1, len(y)), self._predictions(rest, u, False), strict=False):
            yield self._with_trend(mean, states, steps)
        while True:
            yield np.full(y.shape, np.nan)

    def _known_inputs(self, inputs: Any, trials: Trials | Sequence[int], extra: int = 0) -> list[Array]:
        """Inputs in the order of the fit, with their training mean where they are missing."""
        arrays = self._match_inputs(inputs, trials, extra)
        gaps = [np.isnan(u).any(1) for u in arrays]
        if not any(own.any() for own in gaps):
            return arrays
        for own, y in zip(gaps, trials.arrays if isinstance(trials, Trials) else [], strict=False):
            own[: len(y)] &= ~np.isnan(y).all(1)  # a step that was not recorded at all needs no warning
        if any(own.any() for own in gaps):
            warn("Missing inputs are taken to be at their training mean.")
        return [np.where(np.isnan(u), self._units_.inputs.mean, u) for u in arrays]

    def _labels(self) -> dict[str, Any]:
        """The names of channels and inputs, as `Operators` takes them."""
        names, input_names = (distinct(self._names(kind) or ()) for kind in ("feature", "input"))
        return {"names": names or None, "input_names": input_names or None}

    def _saved_options(self) -> dict[str, Any]:
        check_is_fitted(self)
        options = self.get_params(deep=False)
        if callable(options["weights"]):
            horizon = options["horizon"]
            horizon = max(int(np.max(vars(self)["horizon_"])), 1) if isinstance(horizon, str) else horizon
            options["weights"] = step_weights(options["weights"], horizon)
            warn(
                f"A function cannot be saved, so weights is saved as its values for steps 1 to {horizon}. "
                "The loaded model predicts the same, and a new fit of it keeps that horizon."
            )
        return options

    def _predict(self, arrays: Sequence[Array], inputs: Sequence[Array], steps: int) -> list[Array]:
        """One (T, D) prediction for each trial, in the user's units."""
        return next(islice(self._predict_each(arrays, inputs), min(steps, max(map(len, arrays))) - 1, None))

    def _admit(
        self, X: Any, inputs: Any, *, standardize: bool, centre: bool
    ) -> tuple[Trials, Trials, Scaling]:
        """Check the training data, warn of degenerate channels, and forget any earlier fit."""
        trials = as_trials(X)
        driven = as_inputs(inputs, trials)
        spread = measure(trials)
        scaling = Scaling.of(spread, standardize=standardize, centre=centre)
        review(trials, spread, scaling)
        self._remember(trials, driven)
        return trials, driven, scaling

    def _remember(self, trials: Trials, driven: Trials) -> None:
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self.n_features_in_, self.n_inputs_ = trials.n_channels, driven.n_channels
        if trials.names is not None:
            self.feature_names_in_ = np.array(trials.names, dtype=object)
        if driven.names is not None:
            self.input_names_in_ = np.array(driven.names, dtype=object)

    def _match(self, X: Any, argument: str = "X") -> Trials:
        """New data, with its channels in the order of the fit."""
        check_is_fitted(self)
        return as_trials(X, argument=argument, names=self._names(), n_channels=self.n_features_in_)

    def _match_inputs(self, inputs: Any, trials: Trials | Sequence[int], extra: int = 0) -> list[Array]:
        return as_inputs(
            inputs, trials, extra=extra, names=self._names("input"), n_inputs=self.n_inputs_
        ).arrays

    def _names(self, kind: str = "feature") -> list[str] | None:
        names = getattr(self, f"{kind}_names_in_", None)
        return None if names is None else list(names)

    def _match_start(self, x0: Any, lags: int = 1) -> Array:
        """The start of a free run as (lags, D), oldest row first. One state stands for all the lags."""
        if np.ndim(x0) < 2:
            named = hasattr(x0, "to_frame")
            x0 = x0.to_frame().T if named else np.reshape(x0, (1, -1))
        trials = self._match(x0, "x0")
        rows = trials.arrays[0]
        if len(trials.arrays) > 1 or len(rows) not in (1, lags) or np.isnan(rows).any():
            raise ValueError(
                f"x0 must be one state, or lags={lags} rows with the oldest first, and have no missing "
                "values. To continue a recording, use forecast."
            )
        return np.broadcast_to(rows, (lags, rows.shape[1])).copy()

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "converged_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        return tags


def _later(rows: Array, steps: int) -> Array:
    return np.vstack([np.full((steps, rows.shape[1]), np.nan), rows[:-steps]])


def _wrap(trials: Trials, results: Sequence[Prediction], with_std: bool, same_rows: bool = True) -> Any:
    mean = trials.wrap([mean for mean, _ in results], same_rows=same_rows)
    if not with_std:
        return mean
    stds = [np.where(np.isnan(own), np.nan, np.sqrt(np.asarray(variance))) for own, variance in results]
    return mean, trials.wrap(stds, same_rows=same_rows)
