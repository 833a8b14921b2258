"""The lookahead AR-HMM as an estimator like the other three."""

from collections.abc import Iterator
from dataclasses import fields
from typing import Any, ClassVar

import numpy as np
from sklearn.utils.validation import check_is_fitted

from linocs_ssm.data.lags import stack_inputs
from linocs_ssm.data.memory import check_memory
from linocs_ssm.data.messages import listed, warn
from linocs_ssm.data.options import check_count, check_horizon, check_support
from linocs_ssm.data.trials import Array, Trials
from linocs_ssm.filtering.kalman import free_run
from linocs_ssm.linear.fitting import Options
from linocs_ssm.linear.report import MUCH
from linocs_ssm.linear.selection import choose_lags
from linocs_ssm.lookahead.estimator import LookaheadEstimator, Prediction, TrainingData, finite_run
from linocs_ssm.lookahead.running import draw_seed
from linocs_ssm.lookahead.weights import Weights
from linocs_ssm.switching.arhmm import ARHMM
from linocs_ssm.switching.settings import Settings
from linocs_ssm.switching.training import MORE_LAGS, Run, Size, Task, gain_from_more_lags, train

LAGS = (1, 2, 3, 4, 8)


class SwitchingLinocs(LookaheadEstimator):
    """x[t] = A[z] x[t-1] + B[z] u[t] + b[z], where the state z follows a sticky Markov chain.

    For recordings that alternate between a few regimes, each with its own network. EM finds the states, and
    each state's operator is fitted to the windows that lie in it. The parameters that are not listed here are
    those of `LinearLinocs`. No horizon outlasts the state's visits.

    Parameters
    ----------
    n_states : int or "auto"
        "auto" adds states, up to `max_states`, while they clearly improve the predictions of held-out blocks.
    lags, input_lags : int or "auto"
        "auto" chooses them along with the number of states, by the same rule.
    pooling : float or "auto"
        The share of each state's evidence that comes from the rows of all states, from 0 to 1. It keeps
        states with few rows from overfitting. "auto" chooses it with the ridge, or is 0 if that is given.
    n_restarts : int
        Starts of EM. The one that predicts the next steps best is kept.
    max_iter : int
        Limit on each start's EM iterations.
    n_jobs : int or None
        Starts that run at once, through joblib.

    Attributes
    ----------
    A_, b_, B_ : (K, D, D * lags_), (K, D), (K, D, inputs * input_lags_)
        The most used state comes first.
    n_states_, lags_, input_lags_ : int
    states_ : (T,), or a list of them
        The most probable state of each training row.
    transition_matrix_ : (K, K)
        Row i holds the probabilities of the states that follow state i.
    horizon_, ridge_, anchor_, pooling_ : (K,)
        A horizon of 0 marks a state with no rows.
    noise_variance_ : (K, D)
        Estimated measurement noise. Zero with `anchor="observed"`, which assumes none.
    heldout_ : dict or None
        R² by `steps` on a fifth of the rows, from a separate fit to the others: of the `model`, and of the
        same number of states fitted by `least_squares` and by `one_step_ridge`.
    history_ : list of dict
        The `log_probability` of the standardised data at each iteration. It need not rise.
    converged_ : bool

    Examples
    --------
    >>> from linocs_ssm import SwitchingLinocs, synthetic
    >>> X = synthetic.switching(400, random_state=0).y
    >>> SwitchingLinocs(3, horizon=4, ridge=0, anchor="denoised", n_restarts=1).fit(X).A_.shape
    (3, 3, 3)
    """

    _schema: ClassVar[dict[str, Any]] = {
        "arhmm": ("_arhmm_", ARHMM),  # in standard units
        "gain_from_more_lags": "_lag_gain_",
        "shares": "_shares_",  # of the training rows in each state
        **{name: f"{name}_" for name in ("n_states", "lags", "input_lags", "pooling")},
        **{name: f"{name}_" for name in ("states", "transition_matrix", "noise_variance")},
    }

    _lag_gain_ = 0.0

    def __init__(
        self,
        n_states: int | str = "auto",
        *,
        max_states: int = 8,
        horizon: int | str = "auto",
        max_horizon: int | None = None,
        weights: Weights = "uniform",
        threshold: float = 0.5,
        anchor: str = "auto",
        ridge: float | str = "auto",
        pooling: float | str = "auto",
        standardize: bool = True,
        fit_offset: bool = True,
        lags: int | str = 1,
        input_lags: int | str = 1,
        detrend: Any = None,
        support: Any = None,
        max_radius: float | None = None,
        n_restarts: int = 4,
        max_iter: int = 200,
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.n_states = n_states
        self.max_states = max_states
        self.horizon = horizon
        self.max_horizon = max_horizon
        self.weights = weights
        self.threshold = threshold
        self.anchor = anchor
        self.ridge = ridge
        self.pooling = pooling
        self.standardize = standardize
        self.fit_offset = fit_offset
        self.lags = lags
        self.input_lags = input_lags
        self.detrend = detrend
        self.support = support
        self.max_radius = max_radius
        self.n_restarts = n_restarts
        self.max_iter = max_iter
        self.random_state = random_state
        self.n_jobs = n_jobs

    def predict_proba(self, X: Any, inputs: Any = None) -> Any:
        """Say which state each row of X is in, judged from its whole trial.

        Returns
        -------
        probabilities : (T, K), or one for each trial

        Examples
        --------
        >>> from linocs_ssm import SwitchingLinocs, synthetic
        >>> X = synthetic.switching(400, random_state=0).y
        >>> SwitchingLinocs(3, horizon=1, ridge=0, n_restarts=1).fit(X).predict_proba(X[:50]).shape
        (50, 3)
        """
        trials = self._match(X)
        driven = self._known_inputs(inputs, trials)
        pairs = zip(self._without_trend(trials.arrays, driven), driven, strict=True)
        return trials.per_row([self._arhmm_.smooth(*self._standard(y, u))[0] for y, u in pairs])

    def simulate(self, x0: Any, steps: int, *, states: Any = None, inputs: Any = None) -> Array:
        """Run the dynamics without noise from x0, which is taken as exact.

        Parameters
        ----------
        x0 : (D,), or (lags_, D) with the oldest row first
        steps : int
        states : int, or (steps,), optional
            The state that drives each step. Without it, the run is the mean over all the paths of the chain,
            started from the states' shares of the training rows.
        inputs : (steps, inputs), optional

        Returns
        -------
        rows : (steps, D)
            Those after x0.

        Examples
        --------
        >>> from linocs_ssm import SwitchingLinocs, synthetic
        >>> X = synthetic.switching(400, random_state=0).y
        >>> model = SwitchingLinocs(3, horizon=1, ridge=0, n_restarts=1).fit(X)
        >>> model.simulate(X[0], 20, states=1).shape
        (20, 3)
        """
        check_count("steps", steps)
        check_is_fitted(self)
        start, model = self._match_start(x0, self.lags_), self._arhmm_.model
        rows, u = self._standard(start, self._known_inputs(inputs, [steps])[0])
        if states is None:
            return self._units_.backward(
                finite_run(self._arhmm_.mean_run, self._shares_, rows[::-1].ravel(), u)
            )
        if np.shape(states) not in ((), (steps,)) or not np.isin(states, range(self.n_states_)).all():
            raise ValueError(f"states must be one state from 0 to {self.n_states_ - 1}, or {steps} of them.")
        path = np.broadcast_to(states, steps).astype(int)
        return self._units_.backward(
            finite_run(free_run, model.A, rows[::-1].ravel(), model.drive(u, path), path)
        )

    def summary(self) -> str:
        """Describe what each state chose, and how the fit compares with least squares.

        Returns
        -------
        text : str

        Examples
        --------
        >>> from linocs_ssm import SwitchingLinocs, synthetic
        >>> X = synthetic.switching(400, random_state=0).y
        >>> SwitchingLinocs(3, horizon=1, ridge=0, n_restarts=1).fit(X).summary().splitlines()[0]
        'Switching dynamics: 3 channels, 3 states.'
        """
        check_is_fitted(self)
        sizes = [f"{self.n_features_in_} channels"]
        for name, word in (("n_states", "state"), ("lags", "lag"), ("input_lags", "input lag")):
            count, chosen = getattr(self, f"{name}_"), getattr(self, name) == "auto"
            if count > 1 or chosen or name == "n_states":
                sizes.append(f"{count} {word}{'s' * (count > 1)}{' (chosen)' * chosen}")
        lines = [f"Switching dynamics: {', '.join(sizes)}.", *self._trend_summary()]
        lines += [
            f"State {k}: {share:.0%} of the rows, horizon {self.horizon_[k]}, ridge {self.ridge_[k]:g}, "
            f"anchor {self.anchor_[k]}, pooling {self.pooling_[k]:g}."
            for k, share in enumerate(self._shares_)
        ]
        if self.heldout_ is not None:
            mean = {name: f"{curve.mean():.3g}" for name, curve in self.heldout_.items()}
            lines.append(
                f"Held-out R² over steps 1 to {len(self.heldout_['steps'])}: {mean['model']}. With one-step "
                f"operators: {mean['least_squares']} by least squares, {mean['one_step_ridge']} with a ridge."
            )
        if self._lag_gain_ > MUCH:
            advice = 'lags="auto"' + ', input_lags="auto"' * bool(self.n_inputs_)
            lines.append(
                f"More lags would remove about {self._lag_gain_:.0%} of the one-step error: try {advice}."
            )
        return "\n".join(lines + ["EM did not converge: raise max_iter."] * (not self.converged_))

    def _fit(self, data: TrainingData) -> None:
        check_count("n_states", self.n_states, also=["auto"])
        check_count("max_states", self.max_states)
        check_count("n_restarts", self.n_restarts)
        settings = Settings(**{field.name: getattr(self, field.name) for field in fields(Settings)})
        seeds = np.random.default_rng(draw_seed(self.random_state)).integers(2**32, size=self.n_restarts)
        trials, live, M = data.trials, data.units.channels.live, int(data.units.inputs.live.sum())
        lags, input_lags, likely = self._lags_to_try(data)
        check_horizon(settings.horizon, trials.lengths, lags[0])
        if (support := check_support(self.support, trials.labels, lags[0])) is not None:
            settings.support = support[live][:, np.tile(live, lags[0])]
        width = trials.n_channels * lags[-1] + M * input_lags[-1]
        check_memory(
            8 * (300 * width**2 + 12 * sum(trials.lengths) * width),
            f"A switching fit of {trials.n_channels} channels with lags={lags[-1]}",
            "Pass fewer channels, such as their principal components, or fewer lags.",
        )
        driven = self._known_inputs(data.inputs.arrays if self.n_inputs_ else None, trials.lengths)
        rows = [data.units.forward(y) for y in trials.arrays]

        def stacked(count: int) -> list[Array]:
            return [stack_inputs(data.units.inputs.forward(u), count) for u in driven]

        counts = range(1, self.max_states + 1) if isinstance(self.n_states, str) else [self.n_states]
        grids = {"n_states": counts, "lags": lags, "n_columns": [M * count for count in input_lags]}
        task, first = (
            Task(rows, stacked(input_lags[-1]), settings, self.max_iter),
            Size(counts[0], lags[0], M * likely),
        )
        run, self.heldout_ = train(task, grids, first, seeds.tolist(), self.n_jobs)
        self.input_lags_ = run.arhmm.model.B.shape[2] // M if M else likely
        if self.heldout_ is not None and (self.lags != "auto" or (M and self.input_lags != "auto")):
            self._lag_gain_ = gain_from_more_lags(run, rows, stacked(self.input_lags_ + MORE_LAGS))
        self._keep(run, trials)
        self._report_convergence(run.converged, self.max_iter)

    def _lags_to_try(self, data: TrainingData) -> tuple[list[int], list[int], int]:
        """The grids of lags and of input lags, and the input lags that one linear system takes.

        That system mostly needs more lags than several do, to follow their changes. But effects that have
        opposite signs in two states are hidden from it, so a few are tried whatever it takes.
        """
        complete, trials = data.spreads[0].is_complete(data.units.channels.live), data.trials
        options = Options(lags=self.lags, input_lags=self.input_lags, fit_offset=self.fit_offset)
        linear = choose_lags(options, data.units, trials, data.inputs, complete=complete)
        room = min(
            4, max(trials.lengths) // 4, sum(trials.lengths) // (20 * (trials.n_channels + self.n_inputs_))
        )

        def grid(given: Any, most: int, widen: bool) -> list[int]:
            limit = max(most, room * widen)
            return sorted({most, *(n for n in LAGS if n <= limit)}) if given == "auto" else [most]

        driven = bool(data.units.inputs.live.any())
        return (
            grid(self.lags, linear.lags, True),
            grid(self.input_lags, linear.input_lags, driven),
            linear.input_lags,
        )

    def _keep(self, run: Run, trials: Trials) -> None:
        self._arhmm_, model = run.arhmm, run.arhmm.model
        self.n_states_, self.lags_ = len(model.A), model.lags
        self.transition_matrix_ = run.arhmm.transitions.copy()
        self.states_ = trials.per_row([own.argmax(1) for own in run.probabilities])
        self._shares_ = np.eye(self.n_states_)[np.vstack(run.probabilities).argmax(1)].mean(0)
        self.A_, self.b_, self.B_ = self._units_.restore(model.A, model.b, model.B)
        self.noise_variance_ = self._units_.variances(model.R)
        self.horizon_, self.ridge_, self.anchor_, self.pooling_ = map(np.array, zip(*run.used, strict=True))
        self.history_ = [{"log_probability": value} for value in run.log_likelihoods]
        if run.idle:
            warn(
                f"These states are unused, or hardly differ from another: {listed(run.idle)}. "
                "Their operators mean little. Pass a lower n_states."
            )

    def _predictions(self, y: Array, u: Array, variances: bool) -> Iterator[Prediction]:
        return map(self._restored, self._arhmm_.predictions(*self._standard(y, u), variances))

    def _forecast(self, y: Array, u: Array, variances: bool) -> Prediction:
        if len(y) < self.lags_:
            raise ValueError(f"A forecast starts from lags={self.lags_} rows. Pass longer trials.")
        return self._restored(self._arhmm_.forecast(*self._standard(y, u), variances))

    def _sample(self, u: Array, rng: np.random.Generator) -> Array:
        driven = stack_inputs(self._units_.inputs.forward(u), self.input_lags_)
        return self._units_.backward(self._arhmm_.sample(driven, rng))

    def _standard(self, y: Array, u: Array) -> tuple[Array, Array]:
        return self._units_.forward(y), stack_inputs(self._units_.inputs.forward(u), self.input_lags_)

    def _restored(self, prediction: Prediction) -> Prediction:
        mean, variance = prediction
        return self._units_.backward(mean), None if variance is None else self._units_.variances(variance)
