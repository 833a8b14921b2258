"""The lookahead AR-HMM as an estimator like the other three."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from linocs_adapters.ssm.components import OPTIONS
from linocs_adapters.ssm.training import Run, Task, train
from linocs_ssm.data.memory import check_memory
from linocs_ssm.data.options import check_count, check_horizon, check_shared, check_support
from linocs_ssm.data.scaling import Scaling, listed, measure, review_inputs
from linocs_ssm.data.trials import Array, Trials
from linocs_ssm.linear.objective import Dynamics
from linocs_ssm.linear.units import Units
from linocs_ssm.lookahead.estimator import LookaheadEstimator, finite_run
from linocs_ssm.lookahead.running import draw_seed
from linocs_ssm.lookahead.weights import Weights
from linocs_ssm.switching.chain import Chain
from linocs_ssm.switching.settings import Settings


class SwitchingLinocs(LookaheadEstimator):
    """x[t] = A[z] x[t-1] + B[z] u[t] + b[z], where the state z follows a sticky Markov chain.

    ssm's EM finds the states, and each state's operator is fitted to the windows that lie in it.

    Parameters
    ----------
    n_states : int or "auto"
        "auto" adds states, up to `max_states`, while they improve the predictions of held-out blocks.
    n_restarts : int
        Starts of EM. The one that predicts the next steps best is kept.
    max_iter : int
        Limit on each start's EM iterations.
    n_jobs : int or None
        Starts that run at once, through joblib.

    The other parameters are those of `LinearLinocs`. What is "auto" is chosen for each state, and no
    horizon outlasts the state's visits.

    Attributes
    ----------
    A_, b_, B_ : (K, D, D * lags), (K, D), (K, D, inputs)
        The most used state comes first.
    n_states_ : int
    states_ : (T,), or a list of them
        The most probable state of each training row.
    transition_matrix_ : (K, K)
        Row i holds the probabilities of the states that follow state i.
    horizon_, ridge_, anchor_ : (K,)
    noise_variance_ : (K, D)
        Estimated measurement noise. Zero with the observed anchor, which assumes none.
    heldout_ : dict or None
        R² by `steps` on a fifth of the rows, from a separate fit to the others: of the `model`, and of the
        same number of states fitted by `least_squares` and by `one_step_ridge`.
    history_ : list of dict
        The `log_probability` of the standardised data at each iteration. It need not rise.
    converged_ : bool
    """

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
        standardize: bool = True,
        fit_offset: bool = True,
        lags: int = 1,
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
        self.standardize = standardize
        self.fit_offset = fit_offset
        self.lags = lags
        self.support = support
        self.max_radius = max_radius
        self.n_restarts = n_restarts
        self.max_iter = max_iter
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: None = None, *, inputs: Any = None) -> Self:
        """Fit to one recording (T, D) or to trials. `inputs` has a row for each of theirs."""
        check_count("n_states", self.n_states, also=["auto"])
        check_count("max_states", self.max_states)
        check_count("n_restarts", self.n_restarts)
        check_shared(self)
        settings = Settings(**{name: getattr(self, name) for name in OPTIONS})
        seeds = np.random.default_rng(draw_seed(self.random_state)).integers(2**32, size=self.n_restarts)
        trials, driven, channels = self._admit(
            X, inputs, standardize=self.standardize, centre=self.fit_offset
        )
        check_horizon(settings.horizon, trials.lengths, self.lags)
        self._scalings_ = [
            vars(channels),
            vars(Scaling.of(measure(driven, "inputs"), centre=self.fit_offset)),
        ]
        review_inputs(driven, self._units().inputs)
        if (support := check_support(self.support, trials.labels, self.lags)) is not None:
            settings.support = support[channels.live][:, np.tile(channels.live, self.lags)]
        size = trials.n_channels * self.lags
        check_memory(
            8 * (300 * size**2 + 12 * sum(trials.lengths) * size),
            f"A switching fit of {trials.n_channels} channels with lags={self.lags}",
            "Pass fewer channels, such as their principal components, or fewer lags.",
        )
        task = Task(*self._standard(trials.arrays, driven.arrays), self.lags, settings, self.max_iter)
        run = train(task, self.n_states, self.max_states, seeds.tolist(), self.n_jobs)
        self._keep(run, trials)
        self._report_convergence(run.converged, self.max_iter)
        return self

    def predict_proba(self, X: Any, inputs: Any = None) -> Any:
        """(T, K) probability of each state at each row, given the whole trial."""
        trials = self._match(X)
        standard = self._standard(trials.arrays, self._match_inputs(inputs, trials.lengths))
        return trials.pack(list(map(self._chain().smoothed, *standard)))

    def forecast(self, X: Any, steps: int, *, inputs: Any = None) -> Any:
        """The mean of the `steps` rows after X ends. `inputs` has a row for each of X's, and `steps` more."""
        check_count("steps", steps)
        trials, chain = self._match(X), self._chain()
        if min(trials.lengths) < chain.regimes.lags:
            raise ValueError(f"A forecast starts from lags={chain.regimes.lags} rows. Pass longer trials.")
        driven = self._match_inputs(inputs, [length + steps for length in trials.lengths])
        pairs = zip(*self._standard(trials.arrays, driven), strict=True)
        runs = [self._units().channels.backward(finite_run(chain.forecast, *pair)) for pair in pairs]
        return trials.wrap(runs, same_rows=False)

    def simulate(self, x0: Any, steps: int, *, states: Any = None, inputs: Any = None) -> Array:
        """The `steps` rows of a free run after x0, which is taken as exact.

        `states` is one state, or one for each step. Without it, the run is the mean over all the paths of the
        chain, started from the states' shares of the training rows.
        """
        check_count("steps", steps)
        chain = self._chain()
        if states is not None:
            if np.shape(states) not in ((), (steps,)) or not np.isin(states, range(self.n_states_)).all():
                raise ValueError(
                    f"states must be one state from 0 to {self.n_states_ - 1}, or {steps} of them."
                )
            states = np.broadcast_to(states, steps).astype(int)
        start = self._match_start(x0, chain.regimes.lags)
        (rows,), (u,) = self._standard([start], self._match_inputs(inputs, [steps]))
        run = finite_run(chain.free_run, rows[::-1].ravel(), u, self._shares_, states)
        return self._units().channels.backward(run)

    def summary(self) -> str:
        """A few lines on what each state chose, and how the fit compares with least squares."""
        check_is_fitted(self)
        count = f"{self.n_states_} state{'s' * (self.n_states_ > 1)}{' (chosen)' * (self.n_states == 'auto')}"
        lines = [f"Switching dynamics: {self.n_features_in_} channels, {count}."]
        lines += [
            f"State {k}: {share:.0%} of the rows, horizon {self.horizon_[k]}, ridge {self.ridge_[k]:g}, "
            f"anchor {self.anchor_[k]}."
            for k, share in enumerate(self._shares_)
        ]
        if self.heldout_ is not None:
            mean = {name: f"{curve.mean():.3g}" for name, curve in self.heldout_.items()}
            lines.append(
                f"Held-out R² over steps 1 to {len(self.heldout_['steps'])}: {mean['model']}. With one-step "
                f"operators: {mean['least_squares']} by least squares, {mean['one_step_ridge']} with a ridge."
            )
        return "\n".join(lines + ["EM did not converge: raise max_iter."] * (not self.converged_))

    def _keep(self, run: Run, trials: Trials) -> None:
        chain, states = run.chain, np.concatenate(run.states)
        self.n_states_, self.states_ = len(chain.matrix), trials.pack(run.states)
        self._shares_ = np.bincount(states, minlength=self.n_states_) / len(states)
        self._chain_, self.transition_matrix_ = chain.to_data(), chain.matrix.copy()
        self.horizon_, self.ridge_, self.anchor_ = run.choices
        self.heldout_, self.history_ = run.heldout, [{"log_probability": p} for p in run.log_probabilities]
        r, units = chain.regimes, self._units()
        thetas = np.concatenate([r.A, r.b[:, :, None], r.B], axis=2)
        models = [units.restore(Dynamics(*state)) for state in zip(thetas, r.noise, r.anchor, strict=True)]
        self.A_, self.b_, self.B_, self.noise_variance_ = (
            np.array([getattr(model, name) for model in models]) for name in ("A", "b", "B", "noise")
        )
        if len(run.idle):
            warnings.warn(
                f"These states are unused, or hardly differ from another: {listed(run.idle)}. "
                "Their operators mean little. Pass a lower n_states.",
                stacklevel=3,
            )

    def _chain(self) -> Chain:
        check_is_fitted(self)
        return Chain.from_data(self._chain_)

    def _units(self) -> Units:
        return Units(Scaling(**self._scalings_[0]), Scaling(**self._scalings_[1]))

    def _standard(self, arrays: Sequence[Array], inputs: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        units = self._units()
        driven = [units.inputs.forward(u) for u in inputs]
        if any(np.isnan(u).any() for u in driven):
            warnings.warn("Missing inputs are taken to be at their training mean.", stacklevel=3)
        return [units.forward(rows) for rows in arrays], [np.nan_to_num(u) for u in driven]

    def _predict_each(self, arrays: Sequence[Array], inputs: Sequence[Array]) -> Iterator[list[Array]]:
        channels = self._units().channels
        for guesses in zip(*map(self._chain().predictions, *self._standard(arrays, inputs)), strict=True):
            yield [np.where(np.isnan(z[:, :1]), np.nan, channels.backward(z)) for z in guesses]
