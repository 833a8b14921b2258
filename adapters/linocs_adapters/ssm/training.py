"""The runs of ssm's EM behind `SwitchingLinocs`: restarts, held-out scores and the number of states."""

import copy
import threading
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from linocs_adapters.ssm.components import LookaheadAR, adopt, regimes_of
from linocs_adapters.ssm.hmm import HMM
from linocs_adapters.ssm.host import initial_probabilities
from linocs_ssm.data.trials import Array
from linocs_ssm.linear.reading import cut
from linocs_ssm.lookahead.running import run_jobs
from linocs_ssm.switching.chain import Chain
from linocs_ssm.switching.settings import Settings

SCORED_STEPS = 10  # unless max_horizon says otherwise
TOLERANCE = 5e-5  # change of the log probability, for each cell, at which EM has converged
WORTHWHILE = 0.01  # share of the held-out error that one more state must save
BASELINE_ITERATIONS = 5
_GLOBAL_SEED = threading.Lock()


class Run(NamedTuple):
    """One start of EM, with the most used state first."""

    chain: Chain
    states: list[Array]
    idle: Array  # the states that add nothing
    choices: list[Array]  # horizon, ridge and anchor, by state
    log_probabilities: list[float]
    converged: bool
    heldout: dict[str, Array] | None
    error: float  # share of the variance missed over the scored steps, on held-out rows if there are any


@dataclass(frozen=True)
class Task:
    """Standardised trials and inputs, and how to fit them."""

    trials: list[Array]
    inputs: list[Array]
    lags: int
    settings: Settings
    max_iter: int

    @property
    def steps(self) -> int:
        longest = max(map(len, self.trials)) - self.lags
        return max(min(self.settings.max_horizon or SCORED_STEPS, longest // 4), 1)

    def run(self, job: tuple[int, int, bool]) -> Run | None:
        """One start of EM for (states, seed, whether to hold rows out). None if too few rows are left."""
        K, seed, holds_out = job
        training, scored = self._split() if holds_out else (self, self.trials)
        if training is None:
            return None
        model = training._start(K, seed)
        log_probabilities, converged = training._converge(model)
        states = [p.argmax(1) for p in map(_chain(model).smoothed, training.trials, training.inputs)]
        order = np.argsort(-np.bincount(np.concatenate(states), minlength=K), kind="stable")
        model.permute(order)
        chain, part, states = _chain(model), model.observations, [np.argsort(order)[z] for z in states]
        curve = chain.scores(self.trials, self.inputs, scored, self.steps)
        heldout = None
        if holds_out:
            heldout = {"steps": np.arange(1, self.steps + 1), "model": curve}
            for name, ridge in (("least_squares", 0.0), ("one_step_ridge", "auto")):
                rival = training._one_step(model, ridge)
                heldout[name] = _chain(rival).scores(self.trials, self.inputs, scored, self.steps)
        choices = [part.horizon_, part.ridge_, part.anchor_]
        idle = chain.idle_states(training.trials, training.inputs, states)
        return Run(
            chain, states, idle, choices, log_probabilities, converged, heldout, 1 - float(curve.mean())
        )

    def _split(self) -> tuple["Task | None", list[Array]]:
        """The task without every fifth block, and the trials with those blocks alone."""
        lengths = [len(trial) for trial in self.trials]
        count = 5 * int(np.clip(sum(lengths) // 400, 1, 4))
        held = [np.full(trial.shape, np.nan) for trial in self.trials]
        kept: list[tuple[int, int, int]] = []
        for block, trial, start, stop in cut(lengths, count):
            if block % 5 == 2:
                held[trial][start:stop] = self.trials[trial][start:stop]
            elif kept and kept[-1][0] == trial and kept[-1][2] == start:
                kept[-1] = (trial, kept[-1][1], stop)
            else:
                kept.append((trial, start, stop))
        horizon = 1 if self.settings.horizon == "auto" else self.settings.horizon
        scorable = sum((~np.isnan(rows[self.lags + self.steps :])).any(1).sum() for rows in held)
        if scorable < 5 or max(stop - start for _, start, stop in kept) < self.lags + horizon:
            return None, held
        trials, inputs = (
            [rows[n][start:stop] for n, start, stop in kept] for rows in (self.trials, self.inputs)
        )
        return replace(self, trials=trials, inputs=inputs), held

    def _start(self, K: int, seed: int) -> HMM:
        D, M = self.trials[0].shape[1], self.inputs[0].shape[1]
        with _GLOBAL_SEED:  # ssm draws from NumPy's global generator, here and nowhere later
            state = np.random.get_state()
            try:
                np.random.seed(seed)
                part = LookaheadAR(K, D, M, self.lags, **vars(self.settings))
                model = HMM(K, D, M, transitions="sticky", observations=part)
                model.initialize(self.trials, self.inputs)
            finally:
                np.random.set_state(state)
        # 2 (D + 1) rows' worth of prior on the noise, so that no state can collapse onto a few rows.
        part.Psi0, part.nu0 = 2 * (D + 1) * np.diag(np.einsum("kii->i", part.Sigmas) / K), D + 1
        return model

    def _converge(self, model: HMM) -> tuple[list[float], bool]:
        """EM to convergence, twice: the states choose their settings by the end of the first."""
        tolerance = TOLERANCE * sum(trial.size for trial in self.trials)
        history: list[float] = []
        for _ in range(1 + self.settings.automatic):
            if len(history) == self.max_iter:
                return history, False
            options: dict[str, Any] = {"num_iters": self.max_iter - len(history), "tolerance": tolerance}
            history += model.fit(self.trials, self.inputs, initialize=False, verbose=0, **options)[1:]
        return [float(value) for value in history], bool(
            len(history) > 1 and abs(history[-1] - history[-2]) < tolerance
        )

    def _one_step(self, model: HMM, ridge: float | str) -> HMM:
        """The one-step fit that EM reaches from the model's states."""
        rival = copy.copy(model)
        rival.transitions, rival.init_state_distn = copy.deepcopy((model.transitions, model.init_state_distn))
        rival.observations = adopt(model.observations, horizon=1, weights="uniform", ridge=ridge)
        rival.observations.choose_again()
        rival.fit(self.trials, self.inputs, initialize=False, verbose=0, num_iters=BASELINE_ITERATIONS)
        return rival


def train(task: Task, n_states: int | str, max_states: int, seeds: list[int], n_jobs: int | None) -> Run:
    """The restart that predicts best, with the held-out scores of one more fit to four fifths of the rows."""
    jobs, trial = [], None
    if isinstance(n_states, str):
        n_states, trial = _count_states(task, max_states, seeds[0], n_jobs)
    elif task.settings.automatic:
        jobs.append((n_states, seeds[0], True))
    restarts = [(n_states, seed, False) for seed in (seeds if n_states > 1 else seeds[:1])]
    runs = run_jobs(task.run, restarts + jobs, n_jobs, "restarts")
    trial = runs.pop() if jobs else trial
    best = min((run for run in runs if run), key=lambda run: run.error)
    return best._replace(heldout=trial.heldout if trial else None)


def _count_states(task: Task, max_states: int, seed: int, n_jobs: int | None) -> tuple[int, Run | None]:
    """Add states until two more in a row do not pay on held-out rows."""
    best: tuple[int, Run | None] = (1, None)
    tried = 0
    while tried < min(best[0] + 2, max_states):
        counts = range(tried + 1, min(best[0] + 2, max_states) + 1)
        runs = run_jobs(task.run, [(K, seed, True) for K in counts], n_jobs, "numbers of states")
        for tried, run in zip(counts, runs, strict=True):
            if (
                run
                and not len(run.idle)
                and (best[1] is None or run.error < (1 - WORTHWHILE) * best[1].error - 1e-6)
            ):
                best = (tried, run)
    return best


def _chain(model: HMM) -> Chain:
    return Chain(
        regimes_of(model.observations), model.transitions.transition_matrix, initial_probabilities(model)
    )
