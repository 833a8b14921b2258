"""An estimator's gate: what it keeps of its training data, and how it holds new data to that."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from sklearn.utils.validation import check_is_fitted

from linocs_ssm.data.degeneracy import review, review_inputs
from linocs_ssm.data.diagnostics import warn_of_flaws
from linocs_ssm.data.fingerprint import Fingerprint
from linocs_ssm.data.memory import check_memory
from linocs_ssm.data.messages import listed, warn
from linocs_ssm.data.options import check_shared
from linocs_ssm.data.spread import Spread, measure
from linocs_ssm.data.trends import Trend, find_trend, trend_options
from linocs_ssm.data.trials import Array, Trials, as_inputs, as_trials, distinct, read_rows
from linocs_ssm.data.units import Units
from linocs_ssm.filtering.trends import TrendModel


class TrainingData(NamedTuple):
    """Checked and reviewed, in the user's units. `units` leads to the standard ones."""

    trials: Trials
    inputs: Trials
    units: Units
    spreads: tuple[Spread, Spread]  # of the channels and of the inputs


class GateMixin:
    """The names, units, trend and fingerprint of the training data."""

    _schema: ClassVar[dict[str, Any]] = {
        "n_channels": "n_features_in_",
        "n_inputs": "n_inputs_",
        "channel_names": "feature_names_in_",
        "input_names": "input_names_in_",
        "units": ("_units_", Units),
        "fingerprint": ("_fingerprint_", Fingerprint),
        "trend": ("trend_", Trend),
        "trend_model": ("_trend_model_", TrendModel),
    }
    _reads_in_pieces: ClassVar[bool] = False  # whether `_fit` takes arrays that lie on disk

    detrend: Any = None
    standardize: bool
    fit_offset: bool
    n_features_in_: int
    n_inputs_: int
    trend_ = Trend()
    _units_: Units
    _fingerprint_: Fingerprint | None = None
    _trend_model_: TrendModel | None = None

    # Training data.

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
            else self._accept_detrended(trials, driven, options)
        )
        self._fingerprint_ = fingerprint
        return data

    def _accept_detrended(self, trials: Trials, driven: Trials, options: dict[str, Any]) -> TrainingData:
        cells = sum(trials.lengths) * trials.n_channels
        check_memory(8 * 12 * cells, "detrend=", "Remove the trend beforehand, piece by piece.")
        arrays = [read_rows(array, 0, array.shape[0]) for array in trials.arrays]
        trend = find_trend(arrays, driven.arrays, **options)
        rest, held = _detrended(trend, replace(trials, arrays=arrays), driven)
        data = self._accept(rest, held, (measure(rest), measure(held, "inputs")), detrended=True)
        self.trend_, self._trend_model_ = trend, None
        if trend:
            self._trend_model_ = TrendModel.of(
                trend, trend.split(arrays, driven.arrays), arrays, driven.arrays
            )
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

    def _remember(self, trials: Trials, driven: Trials) -> None:
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self.n_features_in_, self.n_inputs_ = trials.n_channels, driven.n_channels
        if trials.names is not None:
            self.feature_names_in_ = np.array(trials.names, dtype=object)
        if driven.names is not None:
            self.input_names_in_ = np.array(driven.names, dtype=object)

    # What is kept of them.

    def _names(self, kind: str = "feature") -> list[str] | None:
        names = getattr(self, f"{kind}_names_in_", None)
        return None if names is None else list(names)

    def _labels(self) -> dict[str, Any]:
        """The names of channels and inputs, as `Operators` takes them."""
        names, input_names = (distinct(self._names(kind) or ()) for kind in ("feature", "input"))
        return {"names": names or None, "input_names": input_names or None}

    def _trend_summary(self) -> list[str]:
        """A line for `summary`, if `detrend` was asked for."""
        return [f"Removed before the fit: {self.trend_}."] if "trend_" in vars(self) else []

    # New data.

    def _match(self, X: Any, argument: str = "X") -> Trials:
        """New data, with its channels in the order of the fit."""
        check_is_fitted(self)
        return as_trials(X, argument=argument, names=self._names(), n_channels=self.n_features_in_)

    def _match_inputs(self, inputs: Any, trials: Trials | Sequence[int], extra: int = 0) -> list[Array]:
        return as_inputs(
            inputs, trials, extra=extra, names=self._names("input"), n_inputs=self.n_inputs_
        ).arrays

    def _known_inputs(self, inputs: Any, trials: Trials | Sequence[int], extra: int = 0) -> list[Array]:
        """Inputs in the order of the fit, with their training mean where they are missing."""
        arrays = self._match_inputs(inputs, trials, extra)
        gaps: list[Any] = [np.isnan(u).any(1) for u in arrays]
        if not any(own.any() for own in gaps):
            return arrays
        for own, y in zip(gaps, trials.arrays if isinstance(trials, Trials) else [], strict=False):
            own[: len(y)] &= ~np.isnan(y).all(1)  # a step that was not recorded at all needs no warning
        if any(own.any() for own in gaps):
            warn("Missing inputs are taken to be at their training mean.")
        return [np.where(np.isnan(u), self._units_.inputs.mean, u) for u in arrays]

    def _with_inputs(self, X: Any, inputs: Any, extra: int = 0) -> tuple[Trials, list[tuple[Array, Array]]]:
        """New data, and each trial beside its inputs, which have `extra` rows more."""
        trials = self._match(X)
        return trials, list(zip(trials.arrays, self._known_inputs(inputs, trials, extra), strict=True))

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
        return _detrended(self.trend_, trials, driven) if self.trend_ else (trials, driven)

    def _without_trend(self, arrays: Sequence[Array], inputs: Sequence[Array]) -> list[Array]:
        """For what may see whole trials, such as states. The inputs' effect stays."""
        model = self._trend_model_
        return list(arrays) if model is None else self.trend_.split(arrays, inputs, model.mean).rest


def _detrended(trend: Trend, trials: Trials, inputs: Trials) -> tuple[Trials, Trials]:
    rest, held = trend.remove(trials.arrays), trend.remove_from_inputs(inputs.arrays)
    return replace(trials, arrays=rest), replace(inputs, arrays=held)
