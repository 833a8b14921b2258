"""What the four estimators share: the gate, the scores and saving."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from linocs_ssm.data.options import check_count
from linocs_ssm.data.scaling import Scaling, measure, review
from linocs_ssm.data.trials import Array, Trials, as_inputs, as_trials
from linocs_ssm.lookahead.scores import r_squared


def finite_run(run: Callable[..., Array], *arguments: Any) -> Array:
    """The rows of a free run, or an error that says when it overflows."""
    with np.errstate(over="ignore", invalid="ignore"):
        rows = run(*arguments)
    if not (finite := np.isfinite(rows).all(1)).all():
        raise ValueError(
            f"The dynamics are unstable, and the run overflows at step {finite.argmin() + 1}. "
            "Ask for fewer steps, or fit a stable model."
        )
    return rows


class LookaheadEstimator(BaseEstimator):
    """Base of the estimators. A family supplies `fit`, `_predict_each` and the other verbs.

    Everything that `fit` learns lives in attributes whose names end in an underscore, and is made of
    arrays, numbers, text, None, lists and dicts alone. That is what `save` writes.
    """

    n_features_in_: int
    n_inputs_: int

    def predict(self, X: Any, steps: int = 1, *, inputs: Any = None) -> Any:
        """Predict each row of X from the rows up to `steps` before it. NaN where there are none."""
        check_count("steps", steps)
        trials = self._match(X)
        return trials.wrap(self._predict(trials.arrays, self._match_inputs(inputs, trials.lengths), steps))

    def score(self, X: Any, y: None = None, *, steps: int = 1, inputs: Any = None) -> float:
        """R² of `predict`, pooled over trials and channels, in the units of X."""
        if np.isscalar(y):
            raise ValueError(f"The second argument is scikit-learn's unused y. Pass steps={y!r} by name.")
        check_count("steps", steps)
        trials = self._match(X)
        driven = self._match_inputs(inputs, trials.lengths)
        return r_squared(trials.arrays, self._predict(trials.arrays, driven, steps))

    def score_by_horizon(self, X: Any, steps: int = 10, *, inputs: Any = None) -> Array:
        """R² at 1, 2, ..., `steps` steps ahead."""
        check_count("steps", steps)
        trials = self._match(X)
        driven = self._match_inputs(inputs, trials.lengths)
        guesses = islice(self._predict_each(trials.arrays, driven), steps)
        return np.array([r_squared(trials.arrays, guess) for guess in guesses])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to an npz file, which `linocs_ssm.load` reads."""
        from linocs_ssm.io.storage import save

        check_is_fitted(self)
        save(self, path)

    def _predict(self, arrays: Sequence[Array], inputs: Sequence[Array], steps: int) -> list[Array]:
        """One (T, D) prediction for each trial, in the user's units."""
        return next(islice(self._predict_each(arrays, inputs), min(steps, max(map(len, arrays))) - 1, None))

    def _predict_each(self, arrays: Sequence[Array], inputs: Sequence[Array]) -> Iterator[list[Array]]:
        """`_predict` at 1, 2, 3, ... steps."""
        raise NotImplementedError

    def _admit(
        self, X: Any, inputs: Any, *, standardize: bool, centre: bool
    ) -> tuple[Trials, Trials, Scaling]:
        """Check the training data, warn of degenerate channels, and forget any earlier fit."""
        trials = as_trials(X)
        driven = as_inputs(inputs, trials.lengths)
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

    def _match_inputs(self, inputs: Any, lengths: Sequence[int]) -> list[Array]:
        return as_inputs(inputs, lengths, names=self._names("input"), n_inputs=self.n_inputs_).arrays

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

    def _report_convergence(self, converged: bool, max_iter: int) -> None:
        self.converged_ = bool(converged)
        if not converged:
            message = (
                f"{type(self).__name__} stopped at max_iter={max_iter} before it converged. Raise max_iter."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "converged_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        return tags
