"""What the two estimators with an operator for every step share: options, units and verbs."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from linocs_ssm.data.memory import check_memory
from linocs_ssm.data.options import check_amount, check_count, check_horizon, check_shared, check_support
from linocs_ssm.data.scaling import Scaling, measure, review, review_inputs
from linocs_ssm.data.trials import Array, Trials, as_inputs, as_trials
from linocs_ssm.lookahead.estimator import LookaheadEstimator, finite_run
from linocs_ssm.lookahead.weights import Weights, fixed_horizon
from linocs_ssm.varying.fitting import Result
from linocs_ssm.varying.selection import Plan
from linocs_ssm.varying.steps import Steps
from linocs_ssm.varying.tracking import Tracker
from linocs_ssm.varying.units import Units


def chosen(value: Any) -> Any:
    """An option's value, or None if it is left to the search."""
    return None if isinstance(value, str) else value


class PerStepEstimator(LookaheadEstimator):
    """Base of the time-varying and decomposed models.

    `A_[t]` exists for the training rows only, and has seen the rows after t. So `simulate` and
    `reconstruct`, which use it, describe the fit. `predict`, `score` and `forecast` never use it: they follow
    the operator through the rows so far, and assume that it then stays as it is.
    """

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

    def forecast(self, X: Any, steps: int, *, inputs: Any = None) -> Any:
        """The `steps` rows after X ends, if the operator that its rows lead to holds from then on.

        `inputs` has a row for each of X's, and `steps` more.
        """
        check_count("steps", steps)
        trials = self._match(X)
        driven = self._match_inputs(inputs, [length + steps for length in trials.lengths])
        blank = np.full((steps, self.n_features_in_), np.nan)
        runs = self._track([np.vstack([y, blank]) for y in trials.arrays], driven, 1)
        if any(np.isnan(run[-steps:]).any() for run in runs):
            raise ValueError("A trial of X has no values to forecast from. Pass at least one row that has.")
        return trials.wrap([finite_run(np.copy, run[-steps:]) for run in runs], same_rows=False)

    def simulate(self, x0: Any, steps: int, *, start: int = 0, trial: int = 0, inputs: Any = None) -> Array:
        """The paper's full lookahead: the `steps` rows after x0, through the fitted operators.

        x0 stands for row `start` of training trial `trial`. `inputs` has a row for each step.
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
        u = self._complete(self._match_inputs(inputs, [steps])[0])
        return finite_run(_free_run, A, b + np.einsum("tij,tj->ti", B, u), self._match_start(x0)[0])

    def reconstruct(self, X: Any, steps: int = 1, *, inputs: Any = None) -> Any:
        """Each row of the training data from the row `steps` before it, through the fitted operators.

        These are the paper's k-step predictions. The operators have seen the rows, so this shows no skill.
        """
        check_count("steps", steps)
        trials, fitted = self._match(X), self._fitted()
        if trials.lengths != (lengths := [len(A) + 1 for A, _, _ in fitted]):
            raise ValueError(
                f"reconstruct takes the training data, with {lengths} rows, but X has {trials.lengths}. "
                "For other rows, use predict."
            )
        live, results = Units.from_data(self._units_).channels.live, []
        for y, u, (A, b, B) in zip(trials.arrays, self._match_inputs(inputs, lengths), fitted, strict=True):
            run, b = np.where(live, y, 0), b + np.einsum("tij,tj->ti", B, self._complete(u)[1:])
            for _ in range(min(steps, len(y))):
                run = np.vstack([np.full(y.shape[1], np.nan), np.einsum("tij,tj->ti", A, run[:-1]) + b])
            results.append(run)
        return trials.wrap(results)

    def _predict(self, arrays: Sequence[Array], inputs: Sequence[Array], steps: int) -> list[Array]:
        runs = self._track(arrays, inputs, steps)
        if any(np.isinf(run).any() for run in runs):
            raise ValueError(f"The dynamics are unstable, and overflow within {steps} steps. Ask for fewer.")
        return runs

    def _predict_each(self, arrays: Sequence[Array], inputs: Sequence[Array]) -> Iterator[list[Array]]:
        return (self._predict(arrays, inputs, steps) for steps in count(1))

    def _track(self, arrays: Sequence[Array], inputs: Sequence[Array], ahead: int) -> list[Array]:
        units = Units.from_data(self._units_)
        steps = units.steps(arrays, [self._complete(u) for u in inputs])
        guesses = Tracker(**self._tracker_).predict(steps, np.ones(len(steps), bool), np.array([ahead]))[:, 0]
        results = [np.full(y.shape, np.nan) for y in arrays]
        for result, guess in zip(results, steps.split(guesses), strict=True):
            made = np.flatnonzero(~np.isnan(guess[:, 0]))
            result[made + ahead] = units.channels.backward(guess[made])
        return results

    def _complete(self, u: Array) -> Array:
        if np.isnan(u).any():
            warnings.warn("Missing inputs are taken to be at their training mean.", UserWarning, stacklevel=4)
            return np.where(np.isnan(u), Units.from_data(self._units_).inputs.mean, u)
        return u

    def _fitted(self) -> list[tuple[Array, Array, Array]]:
        parts = self.A_, self.b_, self.B_
        return list(zip(*parts, strict=True)) if isinstance(self.A_, list) else [parts]

    def _prepare(self, X: Any, inputs: Any) -> tuple[Trials, Trials, Units, Steps, Plan]:
        """Check the options and the data. An earlier fit stays whole until the new one is ready."""
        check_shared(self)
        check_amount("smoothness", self.smoothness, also=["auto"])
        check_count("knot_spacing", self.knot_spacing, also=["auto"])
        horizon = fixed_horizon(self.weights, self.horizon)
        trials = as_trials(X)
        driven = as_inputs(inputs, trials.lengths)
        D, n_steps = trials.n_channels, sum(trials.lengths) - len(trials.lengths)
        check_memory(
            8.0 * n_steps * D * (D + driven.n_channels + 20),
            f"An operator for each of {n_steps:,} steps of {D:,} channels",
            "Pass fewer rows or channels, or use LinearLinocs, whose rank= takes thousands of channels.",
        )
        spread = measure(trials)
        channels = Scaling.of(spread, standardize=self.standardize, centre=self.fit_offset)
        units = Units(
            channels, Scaling.of(measure(driven, "inputs"), centre=self.fit_offset), self.fit_offset
        )
        review(trials, spread, channels)
        review_inputs(driven, units.inputs)
        check_horizon(horizon, trials.lengths)
        steps, allowed = units.steps(trials.arrays, driven.arrays), check_support(self.support, trials.labels)
        if not (steps.opens & ~np.isnan(steps.targets).all(1)).any():
            raise ValueError(
                "X has no two rows in a row with values, so there is no step to fit. If every other row "
                "is missing, leave those rows out."
            )
        plan = Plan(
            horizon=chosen(horizon),
            max_horizon=self.max_horizon,
            ridge=chosen(self.ridge),
            denoise=None if self.anchor == "auto" else self.anchor == "denoised",
            weights=self.weights,
            threshold=self.threshold,
            allowed=None if allowed is None else allowed[np.ix_(channels.live, channels.live)],
            max_iter=self.max_iter,
            n_jobs=self.n_jobs,
        )
        if chosen(self.smoothness) is not None:
            plan = replace(plan, smoothness=float(self.smoothness) / self._error_unit(units))
        return trials, driven, units, steps, plan

    def _error_unit(self, units: Units) -> float:
        """Without `standardize`, smoothness is weighed against squared errors in the units of X."""
        return 1.0 if self.standardize else float(units.channels.scale[0] ** 2)

    def _keep(
        self, trials: Trials, driven: Trials, units: Units, steps: Steps, result: Result, tracker: Tracker
    ) -> None:
        terms, parts = result.terms, units.restore(result.fit.mixture)
        self._remember(trials, driven)
        self.A_, self.b_, self.B_ = (trials.pack(steps.split(part)) for part in parts)
        self.horizon_, self.ridge_ = len(terms.weights), terms.ridge
        self.anchor_ = "denoised" if terms.denoise and self.horizon_ > 1 else "observed"
        self.smoothness_ = np.inf if result.constant else terms.smoothness * self._error_unit(units)
        self.history_, self.heldout_ = result.history, result.heldout
        self._runner_up_ = result.runner_up and result.runner_up * self._error_unit(units)
        self._units_, self._tracker_ = units.to_data(), tracker._asdict()

    def _why_constant(self) -> str:
        hint = f"smoothness={self._runner_up_:.2g}" if self._runner_up_ else "smoothness="
        return (
            "The data give no clear sign of change over time, so the operator is constant. "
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
        ]
        if np.isinf(self.smoothness_):
            lines.append(self._why_constant())
        if self.heldout_ is None:
            lines.append("No rows were withheld, so there is no comparison with least squares.")
        else:
            lines.append(
                f"R² on withheld rows over steps 1 to {len(self.heldout_['steps'])}: "
                f"{self.heldout_['model'].mean():.3g}, against {self.heldout_['least_squares'].mean():.3g} "
                "for least squares. These rows lie between fitted ones: for forecasts, score later rows."
            )
        return "\n".join(lines + ["The fit did not converge: raise max_iter."] * (not self.converged_))


def _free_run(A: Array, b: Array, x: Array) -> Array:
    rows = np.empty(b.shape)
    for t in range(len(rows)):
        rows[t] = x = A[t] @ x + b[t]
    return rows
