"""The verbs that the four estimators share. A family adds the numerics."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from linocs_ssm.data.messages import warn
from linocs_ssm.data.options import check_choice, check_count
from linocs_ssm.data.trials import Array, Trials
from linocs_ssm.io.schema import Saveable
from linocs_ssm.lookahead.gate import GateMixin, TrainingData
from linocs_ssm.lookahead.operators import Operators, Step, refuse_steps
from linocs_ssm.lookahead.predictions import (
    Prediction,
    finite_run,
    forecast_trial,
    means_by_step,
    predict_trial,
)
from linocs_ssm.lookahead.running import draw_seed
from linocs_ssm.lookahead.scores import r_squared
from linocs_ssm.lookahead.weights import step_weights


class LookaheadEstimator(GateMixin, Saveable, BaseEstimator):
    """Base of the estimators.

    A family supplies `_fit`, `_predictions`, `_forecast` and `_sample`, and lists its own parts in `_schema`.
    The last three hooks get one trial at a time, in the user's units, with no input missing and no trend.
    """

    _schema: ClassVar[dict[str, Any]] = {
        "command": "_command_",  # how `linocs fit` read its files, and what it found beyond the model
        **{name: f"{name}_" for name in ("A", "b", "B", "horizon", "ridge", "anchor")},
        **{name: f"{name}_" for name in ("heldout", "history", "converged")},
    }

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
        self
            If the fit is refused or interrupted, an earlier one stays as it was.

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
        trials, pairs = self._with_inputs(X, inputs)
        return _wrap(trials, [predict_trial(self, y, u, steps, return_std) for y, u in pairs], return_std)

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
        mean : (steps, D)
            Or one such array for each trial. A dated table gets the dates that follow.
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
        trials, pairs = self._with_inputs(X, inputs, steps)
        runs = [forecast_trial(self, y, u, return_std) for y, u in pairs]
        return _wrap(trials, runs, return_std, same_rows=False)

    def sample(self, n_rows: int, random_state: Any = None, *, inputs: Any = None) -> Array:
        """Draw a new recording from the model, with its process noise and its measurement noise.

        A trend that `detrend` removed is not drawn.

        Parameters
        ----------
        n_rows : int
            The length of the recording.
        random_state : int or Generator, optional
            Give one to draw the same rows again.
        inputs : (n_rows, inputs), optional
            Needed if the model was fitted with inputs.

        Returns
        -------
        rows : (n_rows, D)
            In the units of the training data.

        Examples
        --------
        >>> from linocs_ssm import LinearLinocs, synthetic
        >>> model = LinearLinocs(horizon=3).fit(synthetic.rotation(200, random_state=0).y)
        >>> model.sample(50, random_state=0).shape
        (50, 2)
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
        trials, pairs = self._with_inputs(X, inputs)
        return r_squared(trials.arrays, [predict_trial(self, *pair, steps, False)[0] for pair in pairs])

    def score_by_horizon(self, X: Any, steps: int = 10, *, inputs: Any = None) -> Array:
        """Say how far ahead the model can predict X.

        Returns
        -------
        r2 : (steps,)
            `score` at 1, 2, ..., `steps` steps ahead.

        Examples
        --------
        >>> from linocs_ssm import LinearLinocs, synthetic
        >>> X = synthetic.rotation(400, random_state=0).y
        >>> LinearLinocs(horizon=3).fit(X[:300]).score_by_horizon(X[300:], 20).shape
        (20,)
        """
        check_count("steps", steps)
        trials, pairs = self._with_inputs(X, inputs)
        each = zip(*(means_by_step(self, y, u) for y, u in pairs), strict=True)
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

    # What it may call, and what saving and scikit-learn do.

    @contextmanager
    def _new_fit(self) -> Iterator[None]:
        """If the work inside fails, the earlier fit comes back. So replace attributes, never alter them."""
        earlier = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = earlier
            raise

    def _report_convergence(self, converged: bool, max_iter: int) -> None:
        self.converged_ = bool(converged)
        if not converged:
            warn(
                f"{type(self).__name__} stopped at max_iter={max_iter} before it converged. Raise max_iter.",
                ConvergenceWarning,
            )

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

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "converged_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        return tags


def _wrap(trials: Trials, results: Sequence[Prediction], with_std: bool, same_rows: bool = True) -> Any:
    mean = trials.wrap([mean for mean, _ in results], same_rows=same_rows)
    if not with_std:
        return mean
    stds = [np.where(np.isnan(own), np.nan, np.sqrt(np.asarray(variance))) for own, variance in results]
    return mean, trials.wrap(stds, same_rows=same_rows)
