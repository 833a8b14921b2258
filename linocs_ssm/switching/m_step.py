"""The M-step that every host calls: each state's operator from the windows that lie in it, then the noise."""

import zlib
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from hashlib import blake2b
from operator import add
from typing import Any

import numpy as np

from linocs_ssm.data.messages import listed, warn
from linocs_ssm.data.spread import Spread
from linocs_ssm.data.trials import Array
from linocs_ssm.data.units import Scaling, Units
from linocs_ssm.io.schema import Saveable
from linocs_ssm.linear.fitting import constraints_of
from linocs_ssm.linear.objective import Dynamics
from linocs_ssm.linear.solver import Constraints
from linocs_ssm.lookahead.running import one_thread
from linocs_ssm.switching.fitted import Fitted
from linocs_ssm.switching.imputation import drawn, interpolated, missing_share
from linocs_ssm.switching.noise import refine_noise, split_noise
from linocs_ssm.switching.parameters import Parameters
from linocs_ssm.switching.priors import Prior, residual_covariances, with_prior
from linocs_ssm.switching.sampling import Sampler
from linocs_ssm.switching.selection import (
    LEAST_SQUARES,
    Candidate,
    choose,
    fit_state,
    opening,
    pooled,
    shows_noise,
    within_rows,
)
from linocs_ssm.switching.settings import Settings
from linocs_ssm.switching.windows import WeightedRows, Windows

UNFITTED = Candidate(0, 0.0, "observed", 0.0)
AT_REST, SETTLED, MOVED = 0.002, 0.02, 0.25  # shares of the states' probabilities that have shifted
NEGLIGIBLE = 0.005  # probability of a state at a row. A window's weight falls as its power
PATIENCE = 12  # updates that a choice waits for the states to settle
WARM_STEPS, COLD_STEPS = 3, 40  # of the optimiser: EM calls again, so one update need not finish


@dataclass
class _Progress:
    """What one update leaves for the next. All of it can be computed again."""

    models: dict[int, Dynamics] = field(default_factory=dict)  # warm starts, in standard units
    anchors: Array | None = None  # theirs, in the host's units
    noisy: bool | None = None  # whether the residuals have shown measurement noise
    waited: int = 0  # updates since the last choice
    chosen_for: Array | None = None  # the probabilities at the last choice,
    last: Array | None = None  # at the last update,
    solved_for: Array | None = None  # and at the last update that converged, on `result`
    result: Parameters | None = None
    likelihoods: dict[bytes, Array] = field(default_factory=dict)  # of each trial, under `result`
    filled: WeightedRows | None = None
    filled_for: Array | None = None
    draws_left: int = 0


@dataclass(eq=False)
class MStep(Saveable):
    """All that the lookahead remembers between the updates of one fit. For a fresh start, make a new one.

    A host calls `start` if it wants a first guess, `update` after each E-step, and `finish` at the end.
    """

    settings: Settings
    used: list[Candidate]  # what each state was last fitted with
    chosen: list[Candidate] | None = None
    noise: Fitted | None = None  # after `finish`, and throughout if there are gaps or measurement noise
    digest: int | None = None  # of the rows and settings of the last update

    @classmethod
    def of(cls, n_states: int, settings: Settings) -> "MStep":
        return cls(settings, [UNFITTED] * n_states)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_progress"}

    @cached_property
    def _progress(self) -> _Progress:
        return _Progress()

    @property
    def empty(self) -> list[int]:
        """The states that the last update found no rows for."""
        return [k for k, used in enumerate(self.used) if self.digest is not None and not used.horizon]

    @property
    def undecided(self) -> bool:
        """Whether settings that are "auto" have yet to be chosen."""
        return self.settings.automatic and self.chosen is None

    def warn_of_empty_states(self) -> None:
        if self.empty:
            warn(
                f"These states have no rows, so their operators are not fitted: {listed(self.empty)}. "
                "Use fewer states, or another start."
            )

    def by_state(self, setting: str) -> Array:
        return np.array([getattr(used, setting) for used in self.used])

    def has_seen(self, data: WeightedRows) -> bool:
        """Whether the last update was of these rows, with these settings."""
        return self.digest == _digest(data, self.settings)

    def start(self, parameters: Parameters, data: WeightedRows, prior: Prior) -> Parameters:
        """One-step fits to a first guess at the states, which is too rough for longer windows."""
        check_varies(data.rows)
        filled = interpolated(data) if np.isnan(data.rows).any() else data
        return self._fit(parameters, data, filled, prior, one_step=True)

    def update(
        self, parameters: Parameters, data: WeightedRows, prior: Prior, *, decide: bool = False
    ) -> Parameters:
        """The parameters that suit the data's state probabilities. A state with no rows stays as it is.

        `decide` chooses the open settings at once. Otherwise that waits until the states have settled.
        """
        progress, probabilities = self._progress, data.probabilities
        if (digest := _digest(data, self.settings)) != self.digest:
            check_varies(data.rows)
            self.digest, progress.result, progress.filled = digest, None, None
            progress.noisy, progress.chosen_for = None, np.zeros(0)  # as if the states had moved
        due = self.settings.automatic and (self._is_due(probabilities) or decide)
        if not due and progress.result is not None and _shift(probabilities, progress.solved_for) < AT_REST:
            return progress.result
        filled = self._filled(parameters, data)
        if prior.dof is not None:
            filled = filled.with_outliers(parameters, prior.dof)
        new = self._fit(parameters, data, filled, prior, due=due)
        if due and filled.gaps:  # the draws came from a fit that may have learned the held-out rows by heart
            new = self._fit(
                new, data, replace(self._filled(new, data), precisions=filled.precisions), prior, due=True
            )
        # One step is cheap and exact, and under heavy tails the weights move with the parameters.
        final = self.by_state("horizon").max() > 1 and prior.dof is None and not progress.draws_left
        converged = final and all(model.converged for model in progress.models.values())
        progress.result, progress.solved_for = new if converged else None, probabilities
        progress.likelihoods = {}
        return new

    def finish(self, parameters: Parameters, data: WeightedRows, prior: Prior) -> None:
        """Fit the noise and the sampler to the final parameters, unless least squares was asked for."""
        filled = self._filled(parameters, data)
        anchors, self._progress = self._progress.anchors, _Progress()
        if set(self.used) <= {UNFITTED, LEAST_SQUARES} and not self.settings.automatic:
            return
        if prior.dof is not None:
            filled = filled.with_outliers(parameters, prior.dof)
        with one_thread():
            unsplit = split_noise(parameters, filled, np.zeros(len(self.used), bool))
            model = refine_noise(split_noise(parameters, filled, self.by_state("horizon") > 1), unsplit, data)
            sampler = Sampler.of(model, parameters, data)
        if anchors is not None:  # the filter takes their place, wherever the likelihood has accepted it
            anchors = anchors * ~np.reshape(model.R.any(1), (-1, 1, 1))
        filtered = unsplit if self.settings.anchor == "observed" else model
        self.noise = Fitted(
            Parameters(*map(np.copy, parameters)), filtered, data.frequencies(), sampler, anchors
        )

    def stored_as(self, parameters: Parameters) -> None:
        """Say how the host has stored the last result, if it rounds it or keeps only a part."""
        self.noise = self.noise and replace(self.noise, parameters=Parameters(*map(np.copy, parameters)))

    def fitted(self, parameters: Parameters) -> Fitted:
        """These parameters, with their noise if this fit knows it."""
        return (self.noise and self.noise.following(parameters)) or Fitted.plain(parameters)

    def log_likelihoods(self, parameters: Parameters, rows: Array, inputs: Array) -> Array:
        """Those of `Fitted`. While EM is at rest, it asks for the same ones again and again."""
        fitted, known = self.fitted(parameters), self._progress.likelihoods
        if self._progress.result is None or fitted is not self.noise:
            return fitted.log_likelihoods(rows, inputs)
        if (key := blake2b(rows.tobytes() + inputs.tobytes()).digest()) not in known:
            known[key] = fitted.log_likelihoods(rows, inputs)
        return known[key].copy()

    def with_draws(self, data: WeightedRows) -> WeightedRows:
        """The data as the last update filled them."""
        filled = self._progress.filled
        return data if filled is None else replace(data, rows=filled.rows, gaps=filled.gaps)

    def permute(self, order: Array) -> None:
        """Renumber the states, so that state k is the former `order[k]`."""
        self.used, self.noise = [self.used[k] for k in order], self.noise and self.noise.permuted(order)
        self.chosen = self.chosen and [self.chosen[k] for k in order]
        if np.ndim(self.settings.support) == 3:
            self.settings = replace(self.settings, support=np.asarray(self.settings.support)[order])
        self._progress = _Progress()

    def _is_due(self, probabilities: Array) -> bool:
        """A choice costs many updates, so it waits until the states have moved and then settled."""
        progress = self._progress
        settled = _shift(probabilities, progress.last) < SETTLED
        progress.last, progress.waited = probabilities, progress.waited + 1
        if progress.chosen_for is None and self.chosen is not None:  # a fit that goes on from a finished one
            progress.chosen_for = probabilities
        ripe = settled or progress.waited > PATIENCE
        return ripe and _shift(probabilities, progress.chosen_for) > MOVED

    def _filled(self, parameters: Parameters, data: WeightedRows) -> WeightedRows:
        """Gaps are drawn again after the states move, for as many updates as the last draws take to fade."""
        progress = self._progress
        if not np.isnan(data.rows).any():
            return data
        if progress.filled is None or _shift(data.probabilities, progress.filled_for) > 2 * SETTLED:
            progress.filled_for, share = data.probabilities, missing_share(data.rows)
            progress.draws_left = int(np.ceil(4 / (1 - share) ** 2)) if share else 1
        if progress.draws_left or progress.filled is None:
            progress.filled = drawn(data, self.fitted(parameters).model)
            progress.draws_left -= 1
        return self.with_draws(data)

    def _fit(
        self,
        parameters: Parameters,
        data: WeightedRows,
        filled: WeightedRows,
        prior: Prior,
        *,
        due: bool = False,
        one_step: bool = False,
    ) -> Parameters:
        (K, D), lags, settings = parameters.b.shape, parameters.lags, self.settings
        spreads = Spread.of(data.rows), Spread.of(data.inputs)
        units = Units.of(*spreads, standardize=settings.standardize, centre=settings.fit_offset)
        counts = filled.whole_steps(lags).sum(0)
        if not counts.any():
            raise ValueError(
                f"The data have no {lags + 1} rows in a row that hold values, so no step can be learned. "
                "Keep only the rows that were recorded, if they are evenly spaced, or fit an LDS or SLDS."
            )
        standard, least = (
            filled.standardised(units),
            1e-9 if one_step or settings.horizon == 1 else NEGLIGIBLE,
        )
        states = {
            k: Windows.of(standard, k, lags, least)
            for k in range(K)
            if counts[k] >= (1e-6 if one_step else 1)
        }
        states = {k: own for k, own in states.items() if own.stay.any()}
        supports = [None] * K if settings.support is None else settings.allowed(K, D, lags)
        constraints = {
            k: constraints_of(units, lags, supports[k], settings.fit_offset, settings.max_radius)
            for k in states
        }
        theta, to_standard = parameters.theta, units.regressors(lags)[0]
        anchors, loadings = np.zeros((K, D * lags, theta.shape[2])), np.kron(np.eye(lags), units.loadings)
        with one_thread():
            if due and states:
                chosen = choose(states, constraints, settings)
                usual = chosen[max(chosen, key=lambda k: counts[k])] if chosen else UNFITTED
                self.chosen = [chosen.get(k, usual) for k in range(K)]
                self._progress.chosen_for, self._progress.waited = data.probabilities, 0
                self._progress.filled_for = None
            for k, model in self._solve(states, constraints, due, one_step).items():
                theta[k] = np.column_stack(units.restore(model.A, model.b, model.B))
                anchors[k] = loadings @ model.anchor @ to_standard
            self._progress.anchors = anchors
            new = with_prior(parameters.with_theta(theta), parameters, filled, prior, settings)
            new = new._replace(Sigma=residual_covariances(new, filled, prior))
            self.noise = None
            # Judged by one-step residuals, unshrunk operators would lose their states to each other.
            noisy = (self.by_state("horizon") > 1) & bool(self._progress.noisy or np.isnan(data.rows).any())
            if noisy.any() or np.isnan(data.rows).any():
                self.noise = Fitted(new, split_noise(new, filled, noisy), data.frequencies())
        return new

    def _solve(
        self, states: dict[int, Windows], constraints: dict[int, Constraints], thorough: bool, one_step: bool
    ) -> dict[int, Dynamics]:
        """Each state's model in standard units. Sets `used`."""
        settings, wanted, progress = self.settings, {}, self._progress
        if (
            settings.horizon != 1
            and not (one_step or progress.noisy)
            and (thorough or not self.chosen or progress.noisy is None)
        ):
            progress.noisy = shows_noise(states.values())
        for k, own in states.items():
            known = self.chosen and self.chosen[k].horizon
            candidate = (
                self.chosen[k] if self.chosen and known else opening(own, settings, bool(progress.noisy))
            )
            wanted[k] = candidate.upto(1) if one_step else within_rows(candidate, own, settings)
        shared = max((candidate.horizon for candidate in wanted.values() if candidate.pooling), default=0)
        sums = {k: own.sums(max(wanted[k].horizon, shared)) for k, own in states.items()}
        everyone = reduce(add, (own.upto(shared) for own in sums.values())) if shared else None
        earlier, before = self._progress.models, self.used
        self._progress.models, self.used = {}, [UNFITTED] * len(before)
        for k, candidate in wanted.items():
            stats, start = sums[k].upto(candidate.horizon), earlier.get(k)
            if not stats.count[0] > 0:
                continue
            if start and (
                candidate.horizon > 2 * before[k].horizon
                or start.theta.shape != (stats.n_channels, stats.n_regressors)
            ):
                start = None
            stats = pooled(stats, everyone or stats, candidate.pooling)
            steps = WARM_STEPS if start and not thorough else COLD_STEPS
            fit = fit_state(stats, candidate, settings, constraints[k], start, steps, 1e-5)
            self._progress.models[k], self.used[k] = fit
        return self._progress.models


def check_varies(rows: Array) -> None:
    if not Scaling.of(Spread.of(rows)).live.any():
        raise ValueError("Every channel is constant or missing, so there are no dynamics to fit.")


def _digest(data: WeightedRows, settings: Settings) -> int:
    return zlib.crc32(data.rows.tobytes() + data.inputs.tobytes() + repr((data.trials, settings)).encode())


def _shift(probabilities: Array, earlier: Array | None) -> float:
    """The share of the probability that has moved."""
    if earlier is None or earlier.shape != probabilities.shape:
        return np.inf
    return float(abs(probabilities - earlier).sum() / (probabilities.sum() + 1e-300))
