"""The EM behind `SwitchingLinocs`: restarts, held-out scores, and the numbers of states and lags."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.kalman import kalman_filter
from linocs_ssm.linear.objective import squared_errors
from linocs_ssm.linear.reading import cut
from linocs_ssm.linear.solver import least_squares
from linocs_ssm.lookahead.running import one_thread, run_jobs
from linocs_ssm.lookahead.search import clearly_worse, search
from linocs_ssm.switching.arhmm import ARHMM
from linocs_ssm.switching.fitting import Fit
from linocs_ssm.switching.imputation import interpolated
from linocs_ssm.switching.initialization import first_guess
from linocs_ssm.switching.parameters import Parameters
from linocs_ssm.switching.priors import Prior
from linocs_ssm.switching.selection import POOLINGS, SCORED_STEPS, Candidate
from linocs_ssm.switching.settings import Settings
from linocs_ssm.switching.windows import WeightedRows, Windows

SCORED_BLOCKS = 8
TOLERANCE = 5e-5  # change of the log likelihood, for each cell, at which EM has converged
CYCLE = 2  # iterations
STICKINESS = 100  # stays in each state that are added to those seen
BASELINE_ITERATIONS = 5
MORE_LAGS = 3


class Size(NamedTuple):
    n_states: int
    lags: int
    n_columns: int  # of the stacked inputs, with the most recent first


class Run(NamedTuple):
    """One start of EM, with the most used state first."""

    arhmm: ARHMM
    probabilities: list[Array]
    idle: list[int]  # the states that add nothing
    used: list[Candidate]
    log_likelihoods: list[float]
    converged: bool


@dataclass(frozen=True)
class Task:
    """Standardised trials and inputs, and how to fit them."""

    trials: list[Array]
    inputs: list[Array]
    settings: Settings
    max_iter: int

    def with_inputs(self, n_columns: int) -> "Task":
        return replace(self, inputs=[u[:, :n_columns] for u in self.inputs])

    def run(self, job: tuple[Size, int]) -> Run:
        """One start of EM, for a size and a seed."""
        (K, lags, n_columns), seed = job
        task, rng = self.with_inputs(n_columns), np.random.RandomState(seed)
        return task.run_from(first_guess(task.trials, task.inputs, K, "random", rng, lags), lags)

    def run_from(self, probabilities: Sequence[Array], lags: int) -> Run:
        K, D, M = probabilities[0].shape[1], self.trials[0].shape[1], self.inputs[0].shape[1]
        fit = Fit(self.trials, self.inputs, Parameters.blank(K, D, M, lags), self.settings)
        # 2 (D + 1) rows' worth of prior on the noise, so that no state can collapse onto a few rows.
        variances = np.einsum("kii->i", fit.start(probabilities).Sigma) / K
        fit.prior = Prior(scatter=2 * (D + 1) * np.diag(variances), count=2 * (D + 1))
        initial, transitions = np.full(K, 1 / K), 0.95 * np.eye(K) + 0.05 / K
        history, converged = [-np.inf], False
        while not converged and len(history) <= self.max_iter:
            arhmm = fit.fitted.arhmm(initial, transitions)
            probabilities, counts, totals = zip(*map(arhmm.smooth, self.trials, self.inputs), strict=True)
            history.append(float(sum(totals)))
            # The likelihood need not rise, so EM may circle its end point.
            still = (
                min(abs(history[-1] - np.array(history[-CYCLE - 1 : -1]))) < TOLERANCE * fit.data.rows.size
            )
            converged = still and not fit.step.undecided
            fit.update(probabilities, decide=still and fit.step.undecided)
            transitions = sum(counts) + STICKINESS * np.eye(K) + 1e-8
            transitions /= transitions.sum(1, keepdims=True)
            initial = np.vstack(probabilities).mean(0)
        fit.finish()
        arhmm = fit.fitted.arhmm(initial, transitions)
        probabilities = [smoothed for smoothed, _, _ in map(arhmm.smooth, self.trials, self.inputs)]
        order = np.argsort(-np.bincount(np.vstack(probabilities).argmax(1), minlength=K), kind="stable")
        fitted, probabilities = fit.fitted.permuted(order), [own[:, order] for own in probabilities]
        idle = _idle_states(fitted.parameters, WeightedRows.of(self.trials, self.inputs, probabilities, lags))
        arhmm = fitted.arhmm(initial[order], transitions[np.ix_(order, order)])
        return Run(arhmm, probabilities, idle, [fit.step.used[k] for k in order], history[1:], converged)

    def errors(self, arhmm: ARHMM, truths: Sequence[Array], steps: int) -> Array:
        """(rows, steps) squared errors in predicting the trials, on the cells that `truths` has."""
        truth, inputs = np.vstack(truths), self.with_inputs(arhmm.model.B.shape[2]).inputs
        guesses = islice(zip(*map(arhmm.predictions, self.trials, inputs), strict=True), steps)
        with np.errstate(over="ignore", invalid="ignore"):
            misses = (
                np.where(np.isnan(truth), 0, truth - np.vstack([own[0] for own in each])) for each in guesses
            )
            return np.column_stack([np.fmin((miss**2).sum(1), 1e100) for miss in misses])


def train(
    task: Task, grids: Mapping[str, Sequence[int]], size: Size, seeds: list[int], n_jobs: int | None
) -> tuple[Run, dict[str, Array] | None]:
    """The restart that predicts best, and the held-out scores of one more fit to four fifths of the rows.

    `grids` holds the values of each field of `Size` that are to be tried on the other fifth, from `size` on.
    """
    longest = max(grids["lags"])
    steps = max(
        min(task.settings.max_horizon or SCORED_STEPS, (max(map(len, task.trials)) - longest) // 4), 1
    )
    early = longest + steps - 1  # rows of a trial that some candidate cannot predict at some step
    truths = [np.where(np.arange(len(rows))[:, None] < early, np.nan, rows) for rows in task.trials]
    training, held = _split(task, truths, longest)
    scores = None
    if training and (task.settings.automatic or max(map(len, grids.values())) > 1):
        runs: dict[Size, Run] = {}
        scored, start = ~np.isnan(np.vstack(held)).all(1), training.run

        def errors(run: Run) -> Array:
            by_row = task.errors(run.arhmm, held, steps)[scored].sum(1) + 1e-6
            return np.array([block.sum() for block in np.array_split(by_row, SCORED_BLOCKS)])

        def evaluate(candidate: Size, _: Size | None) -> Array:
            runs[candidate] = start((candidate, seeds[0]))
            return errors(runs[candidate]) + (np.inf if runs[candidate].idle else 0)

        with one_thread():
            run = runs[size := search(evaluate, grids, size).best]
            task, training = task.with_inputs(size.n_columns), training.with_inputs(size.n_columns)
            if (
                (task.settings.ridge, task.settings.pooling) == ("auto", "auto")
                and size.n_states > 1
                and any(own.ridge for own in run.used)
            ):
                # The M-step's own blocks helped to find the states. These did not, so they judge better.
                settings = replace(task.settings, pooling=POOLINGS[-1])
                pooled = replace(training, settings=settings).run_from(run.probabilities, size.lags)
                if not clearly_worse(errors(pooled), errors(run)):
                    task, run = replace(task, settings=settings), pooled
            scores = _heldout(task, training, run, held, steps)
    restarts = run_jobs(
        task.run, [(size, seed) for seed in seeds[: None if size.n_states > 1 else 1]], n_jobs, "restarts"
    )
    # A weaker ridge always fits the training rows better, so the restarts vote on it first.
    ridge = sorted(run.used[0].ridge for run in restarts)[len(restarts) // 2]
    eligible = [run for run in restarts if run.used[0].ridge >= ridge]
    return min(eligible, key=lambda run: task.errors(run.arhmm, truths, steps).sum()), scores


def gain_from_more_lags(run: Run, trials: Sequence[Array], inputs: Sequence[Array]) -> float:
    """The share of the one-step error within the states that more lags would remove, by Akaike's estimate.

    `inputs` are stacked to MORE_LAGS lags beyond the model's.
    """
    model, D = run.arhmm.model, trials[0].shape[1]
    lags, filtered = model.lags + MORE_LAGS, []
    for rows, u, probabilities in zip(trials, inputs, run.probabilities, strict=True):
        known = u[:, : model.B.shape[2]], probabilities.argmax(1)
        past = np.roll(kalman_filter(model, rows, *known).means, 1, axis=0)
        filtered.append(rows - np.einsum("tij,tj->ti", model.A[known[1]], past) - model.drive(*known))
    data = WeightedRows.of(trials, inputs, run.probabilities, lags)
    shares, errors = data.whole_steps(lags), np.nan_to_num(np.vstack(filtered) ** 2).sum(1)
    now = shares.T @ errors + 1e-8 * D * shares.sum(0)  # so that exact fits gain nothing
    longer = now.copy()
    for k, count in enumerate(shares.sum(0)):
        if count > 2 * (size := D * lags + 1 + data.inputs.shape[1]):
            sums = Windows.of(data, k, lags, 0).sums(1)
            error = squared_errors(least_squares(sums), sums)[0] + 1e-8 * D * count
            longer[k] = min(error * (count + size) / (count - size), now[k])
    return float(1 - longer.sum() / now.sum()) if now.any() else 0.0


def _split(task: Task, truths: list[Array], lags: int) -> tuple[Task | None, list[Array]]:
    """The task without every fifth block, if the rows are enough, and the truths with those blocks alone."""
    lengths = [len(trial) for trial in truths]
    held = [np.full(trial.shape, np.nan) for trial in truths]
    kept: list[tuple[int, int, int]] = []
    for block, trial, start, stop in cut(lengths, 5 * int(np.clip(sum(lengths) // 400, 1, 4))):
        if block % 5 == 2:
            held[trial][start:stop] = truths[trial][start:stop]
        elif kept and kept[-1][0] == trial and kept[-1][2] == start:
            kept[-1] = (trial, kept[-1][1], stop)
        else:
            kept.append((trial, start, stop))
    horizon = 1 if task.settings.horizon == "auto" else task.settings.horizon
    scorable = (~np.isnan(np.vstack(held))).any(1).sum()
    if scorable < SCORED_BLOCKS or max(stop - start for _, start, stop in kept) < lags + horizon:
        return None, held
    trials, inputs = ([rows[n][start:stop] for n, start, stop in kept] for rows in (task.trials, task.inputs))
    return replace(task, trials=trials, inputs=inputs), held


def _heldout(task: Task, training: Task, run: Run, held: list[Array], steps: int) -> dict[str, Array]:
    """R² by step of the model, and of the one-step fits that EM reaches from its states."""
    models = {"model": run.arhmm}
    for name, ridge, pooling in (
        ("least_squares", 0.0, 0.0),
        ("one_step_ridge", "auto", task.settings.pooling),
    ):
        settings = replace(task.settings, horizon=1, weights="uniform", ridge=ridge, pooling=pooling)
        rival = replace(training, settings=settings, max_iter=BASELINE_ITERATIONS)
        models[name] = rival.run_from(run.probabilities, run.arhmm.model.lags).arhmm
    spread = max(float((np.ma.masked_invalid(np.vstack(held)).anom(0) ** 2).sum()), 1e-300)
    curves = {name: 1 - task.errors(model, held, steps).sum(0) / spread for name, model in models.items()}
    return {"steps": np.arange(1, steps + 1), **curves}


def _idle_states(parameters: Parameters, data: WeightedRows) -> list[int]:
    """States that explain their rows no better than an earlier state does, but for what chance gives."""
    (K, D, size), lags = parameters.theta.shape, parameters.lags
    rows = interpolated(data).rows
    steps = np.eye(K)[data.labels[lags:]] * data.probabilities[lags:].any(1, keepdims=True)
    fits = steps.T @ np.nan_to_num(
        parameters.log_likelihoods(rows, data.inputs)
    )  # each one's rows, under each
    chance = (D * size + D * (D + 1) / 2) * np.log(len(rows)) / 2  # the Bayesian information criterion's
    return [k for k in range(1, K) if fits[k, k] - fits[k, :k].max() <= chance]
