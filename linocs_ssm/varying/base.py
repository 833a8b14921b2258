"""What the two estimators with an operator for every step share: options, units and verbs."""

import numbers
from collections.abc import Iterator
from itertools import cycle
from typing import Any, ClassVar

import numpy as np
from sklearn.utils.validation import check_is_fitted

from linocs_ssm.data.memory import check_memory
from linocs_ssm.data.options import check_amount, check_count, check_horizon, check_support
from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.drift import DriftModel, predict_adapting
from linocs_ssm.filtering.kalman import free_run, sample
from linocs_ssm.filtering.model import StateSpace
from linocs_ssm.lookahead.estimator import LookaheadEstimator, Prediction, TrainingData, finite_run
from linocs_ssm.lookahead.operators import Operators, Step, mean_over
from linocs_ssm.lookahead.weights import Weights, fixed_horizon
from linocs_ssm.varying.fitting import Result
from linocs_ssm.varying.settings import Options
from linocs_ssm.varying.solver import Terms
from linocs_ssm.varying.state_space import balancing_noise
from linocs_ssm.varying.steps import Steps, restore

FEW_STEPS = 3  # over which an operator follows the signal itself
PREDICTED_CELLS = 2**21  # most that are held at once for `score_by_horizon`


def chosen(value: Any) -> Any:
    """An option's value, or None if it is left to the search."""
    return None if isinstance(value, str) else value


class PerStepEstimator(LookaheadEstimator):
    """Base of the time-varying and decomposed models.

    `A_[t]` exists for the training rows only, and has seen the rows after t. So `simulate` and
    `reconstruct`, which use it, describe the fit. `predict`, `score` and `forecast` never use it: they follow
    the state and the operator through the rows so far, by a filter that the fit has taught.
    """

    _schema: ClassVar[dict[str, Any]] = {
        "smoothness": "smoothness_",
        "changing_smoothness": "_runner_up_",  # that of the best fit that changes, if one was sought
        "forecaster": ("_forecaster_", DriftModel),  # in standard units
        "first_states": "_first_states_",  # (trials, D), where samples start
        "sampled_noise": "_sampled_noise_",  # (D, D), the process noise that keeps up their variance
    }

    horizon: int | str
    max_horizon: int | None
    smoothness: float | str
    weights: Weights
    threshold: float
    anchor: str
    ridge: float | str
    standardize: bool
    fit_offset: bool
    support: Any
    knot_spacing: int | str
    max_iter: int
    n_jobs: int | None

    def simulate(self, x0: Any, steps: int, *, start: int = 0, trial: int = 0, inputs: Any = None) -> Array:
        """The paper's full lookahead: the `steps` rows after x0, through the fitted operators.

        x0 stands for row `start` of training trial `trial`. `inputs` has a row for each step.

        Returns
        -------
        array (steps, D)

        Examples
        --------
        >>> from linocs_ssm import TimeVaryingLinocs, synthetic
        >>> X = synthetic.lorenz(60).x
        >>> TimeVaryingLinocs(1, smoothness=0.01).fit(X).simulate(X[10], 20, start=10).shape
        (20, 3)
        """
        check_count("steps", steps)
        check_count("start", start, least=0)
        check_is_fitted(self)
        fitted = self._fitted()
        check_count("trial", trial, least=0)
        if trial >= len(fitted):
            raise ValueError(f"trial={trial} does not exist: the fit has trials 0 to {len(fitted) - 1}.")
        A, b, B = (array[start : start + steps] for array in fitted[trial])
        if len(A) < steps:
            raise ValueError(
                f"The fit has operators for {len(A)} steps from row {start} of trial {trial}, not {steps}. "
                "Ask for fewer steps. To go on past the end of a recording, use forecast."
            )
        kicks = b + np.einsum("tij,tj->ti", B, self._known_inputs(inputs, [steps])[0])
        return finite_run(free_run, A, self._match_start(x0)[0], kicks, np.arange(steps))

    def reconstruct(self, X: Any, steps: int = 1, *, inputs: Any = None) -> Any:
        """Each row of the training data from the row `steps` before it, through the fitted operators.

        These are the paper's k-step predictions. The operators have seen the rows, so this shows no skill.

        Returns
        -------
        Shaped as X, with NaN in each trial's first `steps` rows.

        Examples
        --------
        >>> from linocs_ssm import TimeVaryingLinocs, synthetic
        >>> X = synthetic.lorenz(60).x
        >>> TimeVaryingLinocs(1, smoothness=0.01).fit(X).reconstruct(X, steps=5).shape
        (60, 3)
        """
        check_count("steps", steps)
        trials, fitted = self._match(X), self._fitted()
        if trials.lengths != (lengths := [len(A) + 1 for A, _, _ in fitted]):
            raise ValueError(
                f"reconstruct takes the training data, with {lengths} rows, but X has {trials.lengths}. "
                "For other rows, use predict."
            )
        driven, results = self._known_inputs(inputs, trials), []
        rests = self._without_trend(trials.arrays, driven)
        for y, rest, u, (A, b, B) in zip(trials.arrays, rests, driven, fitted, strict=True):
            run, b = np.where(self._units_.channels.live, rest, 0), b + np.einsum("tij,tj->ti", B, u[1:])
            for _ in range(min(steps, len(y))):
                run = np.vstack([np.full(y.shape[1], np.nan), np.einsum("tij,tj->ti", A, run[:-1]) + b])
            results.append(run + np.nan_to_num(y - rest))
        return trials.wrap(results)

    def _prediction(self, y: Array, u: Array, steps: int, variances: bool) -> Prediction:
        return self._track(y, u, np.array([steps]), variances)[0]

    def _predictions(self, y: Array, u: Array, variances: bool) -> Iterator[Prediction]:
        done = 0
        while True:  # in batches that double, as each filters the rows afresh
            count = int(np.clip(PREDICTED_CELLS // y.size, 1, max(done, 10)))
            yield from self._track(y, u, done + 1 + np.arange(count), variances)
            done += count

    def _forecast(self, y: Array, u: Array, variances: bool) -> Prediction:
        rows = np.vstack([y, np.full((len(u) - len(y), y.shape[1]), np.nan)])
        mean, variance = self._prediction(rows, u, 1, variances)
        return mean[len(y) :], None if variance is None else variance[len(y) :]

    def _track(self, y: Array, u: Array, ahead: Array, variances: bool) -> list[Prediction]:
        if variances:
            self._refuse_unknown_noise()
        units, model = self._units_, self._forecaster_
        rows, drive = units.forward(y), units.inputs.forward(u)
        drive = np.hstack([np.ones((len(y), model.operator.shape[1] - units.size - drive.shape[1])), drive])
        starts = np.r_[True, np.isnan(rows[:-1]).all(1).cumprod().astype(bool)]  # nothing has been seen yet
        found = zip(*predict_adapting(model, rows, drive, starts, ahead, variances=variances), strict=True)
        return [(units.backward(mean), units.variances(own) if variances else None) for mean, own in found]

    def _sample(self, u: Array, rng: np.random.Generator) -> Array:
        """A constant operator runs on. Changing ones give the training trials again, one after another."""
        self._refuse_unknown_noise()
        units, model, fitted, runs = self._units_, self._forecaster_, self._fitted(), []
        noise = self._sampled_noise_[None], units.variances(model.R)[None]
        certain, done = np.zeros_like(noise[0][0]), 0
        trials = [(own, x) for own, x in zip(fitted, self._first_states_, strict=True) if len(own[0])]
        for (A, b, B), first in cycle(trials):
            n_rows = len(u) if np.isinf(self.smoothness_) else min(len(A) + 1, len(u) - done)
            operators = np.clip(np.arange(n_rows) - 1, 0, len(A) - 1)
            runs.append(
                sample(
                    StateSpace(A, b, B, *noise, first, certain), n_rows, rng, u[done:][:n_rows], operators
                )[1]
            )
            if (done := done + n_rows) == len(u):
                break
        return np.vstack(runs)

    def _refuse_unknown_noise(self) -> None:
        if not hasattr(self, "_first_states_"):
            raise ValueError(
                "This model was saved by a version that kept no noise levels, so it has no error bars and "
                "cannot be sampled. Fit it again."
            )

    def _operators(self, step: Step = None, trial: int | None = None) -> Operators:
        check_is_fitted(self)
        title = f"step {step}" if isinstance(step, numbers.Integral) else "mean over time"
        A, B = (mean_over(part, step, trial) for part in (self.A_, self.B_))
        return Operators.of(A, B, [title], **self._labels())

    def _fitted(self) -> list[tuple[Array, Array, Array]]:
        parts = self.A_, self.b_, self.B_
        return list(zip(*parts, strict=True)) if isinstance(self.A_, list) else [parts]

    def _prepare(self, data: TrainingData) -> tuple[Steps, Options]:
        """Check the options against the data, and put both in standard units."""
        check_amount("smoothness", self.smoothness, also=["auto"])
        check_count("knot_spacing", self.knot_spacing, also=["auto"])
        horizon = fixed_horizon(self.weights, self.horizon)
        trials, live = data.trials, data.units.channels.live
        D, n_steps = trials.n_channels, sum(trials.lengths) - len(trials.lengths)
        check_memory(
            8.0 * n_steps * D * (3 * D + data.inputs.n_channels + 20),
            f"An operator for each of {n_steps:,} steps of {D:,} channels",
            "Pass fewer rows or channels, or use LinearLinocs, whose rank= takes thousands of channels.",
        )
        check_horizon(horizon, trials.lengths)
        steps = Steps.of(*data.units.standard(trials.arrays, data.inputs.arrays), self.fit_offset)
        allowed = check_support(self.support, trials.labels)
        if not (steps.opens & ~np.isnan(steps.targets).all(1)).any():
            raise ValueError(
                "X has no two rows in a row with values, so there is no step to fit. If every other row "
                "is missing, leave those rows out."
            )
        return steps, Options(
            horizon=chosen(horizon),
            max_horizon=self.max_horizon,
            smoothness=chosen(self.smoothness) and float(self.smoothness) / self._error_unit(),
            ridge=chosen(self.ridge),
            denoise=None if self.anchor == "auto" else self.anchor == "denoised",
            weights=self.weights,
            threshold=self.threshold,
            allowed=None if allowed is None else allowed[np.ix_(live, live)],
            max_iter=self.max_iter,
            n_jobs=self.n_jobs,
        )

    def _error_unit(self) -> float:
        """Without `standardize`, smoothness is weighed against squared errors in the units of X."""
        return 1.0 if self.standardize else float(self._units_.channels.scale[0] ** 2)

    def _keep(self, data: TrainingData, steps: Steps, result: Result) -> None:
        terms, parts = result.terms, restore(data.units, result.fit.mixture)
        self.A_, self.b_, self.B_ = (data.trials.pack(steps.split(part)) for part in parts)
        self.horizon_, self.ridge_ = len(terms.weights), terms.ridge
        self.anchor_ = "denoised" if terms.denoise and self.horizon_ > 1 else "observed"
        self.smoothness_ = np.inf if result.constant else terms.smoothness * self._error_unit()
        self.history_, self.heldout_ = result.history, result.heldout
        self._runner_up_ = result.runner_up and result.runner_up * self._error_unit()
        self._forecaster_ = result.forecaster
        self._sampled_noise_ = data.units.covariance(
            balancing_noise(steps, result.fit.mixture, result.forecaster.R)
        )
        firsts = np.minimum(np.cumsum(steps.counts) - steps.counts, len(steps) - 1)
        self._first_states_ = data.units.backward(steps.bridged[firsts])

    def _why_constant(self) -> str:
        hint = f"smoothness={self._runner_up_:.2g}" if self._runner_up_ else "smoothness="
        return (
            "Change over time did not clearly help both to fill in and to forecast held-out rows, "
            "so the operator is constant. "
            f"For a fit that changes all the same, pass {hint}."
        )

    def _summarise(self, model: str) -> str:
        def setting(name: str) -> str:
            value, was_open = getattr(self, f"{name}_"), chosen(getattr(self, name)) is None
            was_open &= self.heldout_ is not None and getattr(self, name) == "auto"
            return f"{name} {value:{'.3g' if isinstance(value, float) else ''}}{' (chosen)' * was_open}"

        n_steps = sum(len(A) for A, _, _ in self._fitted())
        lines = [
            f"{model}: {self.n_features_in_} channels, {n_steps} steps.",
            f"Fitted with {', '.join(map(setting, ('horizon', 'smoothness', 'ridge', 'anchor')))}.",
            *self._trend_summary(),
        ]
        if np.isinf(self.smoothness_):
            lines.append(self._why_constant())
        else:
            terms = Terms(self.history_[-1]["weights"], self.smoothness_ / self._error_unit())
            span = 2 * terms.bandwidth
            lines.append(
                f"The operator is smoothed over about {span:.0f} steps."
                if span >= FEW_STEPS
                else "The operator may change from one step to the next. A nonlinear or partly unrecorded "
                "system can cause that as well as a changing network: compare LinearLinocs(lags='auto')."
            )
        if self.heldout_ is None:
            lines.append("No rows were held out, so there is no comparison with least squares.")
        else:
            lines.append(
                f"Held-out R² over steps 1 to {len(self.heldout_['steps'])}: "
                f"{self.heldout_['model'].mean():.3g}, against {self.heldout_['least_squares'].mean():.3g} "
                "for least squares. These rows lie between fitted ones: for forecasts, score later rows."
            )
        return "\n".join(lines + ["The fit did not converge: raise max_iter."] * (not self.converged_))
