"""Forecasts of a switching model that use no row after their start: a mixture with one Gaussian per state."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple

import numpy as np

from linocs_ssm.data.lags import companion, stack_lags
from linocs_ssm.data.memory import check_memory
from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.model import StateSpace
from linocs_ssm.filtering.switching import filter_states, switching_filter
from linocs_ssm.switching.parameters import Parameters

# From x[t-1] (n, D) and u[t] (n, M) to p(z[t] | z[t-1]), as (n, K, K), or (1, K, K) if it never changes.
Transitions = Callable[[Array, Array], Array]
TINY = 1e-300
LINEARISATIONS = 6


class Mixture(NamedTuple):
    """What is known of n rows: the state's probabilities, and given each state the law of x and its lags."""

    probabilities: Array  # (n, K)
    means: Array  # (K, n, D * lags)
    covariances: Array | None = None  # (K, n, D * lags, D * lags)

    def part(self, rows: slice) -> "Mixture":
        covariances = None if self.covariances is None else self.covariances[:, rows]
        return Mixture(self.probabilities[rows], self.means[:, rows], covariances)

    def average(self, by_state: Array) -> Array:
        """(n, N) from (K, n, N)."""
        return np.einsum("tk,ktd->td", self.probabilities, by_state)

    def recorded(self, model: StateSpace) -> tuple[Array, Array | None]:
        """The mean (n, D) of the recorded rows, and their variance if the covariances are known."""
        own = self.means[..., : model.n_latents]
        mean = self.average(own)
        if self.covariances is None:
            return mean, None
        variances = np.einsum("ktii->kti", self.covariances)[..., : model.n_latents]
        return mean, self.average(np.maximum(variances, 0) + model.R[:, None] + (own - mean) ** 2)


def filter_rows(
    model: StateSpace,
    rows: Array,
    inputs: Array,
    initial: Array,
    transitions: Array,
    covariances: bool = False,
) -> tuple[Mixture, float]:
    """Each row given the rows up to it, and the trial's log likelihood."""
    (K, _, size), T, lags = model.A.shape, len(rows), model.lags
    if covariances:
        check_memory(32 * T * K * size**2, "return_std", "Pass the recording in shorter pieces.")
    if model.R.any() or lags >= T or np.isnan(rows).any():
        found = switching_filter(model, rows, inputs, initial, transitions, covariances)
        spread = found.covariances.swapaxes(0, 1) if covariances else None
        return Mixture(found.probabilities, found.means.swapaxes(0, 1), spread), found.log_likelihoods.sum()
    # Whole rows without measurement noise are known exactly, which leaves only the states to filter.
    densities = Parameters(model.A, model.b, model.B, model.Q).log_likelihoods(rows, inputs)
    probabilities, totals = filter_states(np.pad(densities, ((lags, 0), (0, 0))), initial, transitions)
    means = np.broadcast_to(stack_lags(np.pad(rows, ((lags - 1, 0), (0, 0)), "edge"), lags), (K, T, size))
    return Mixture(probabilities, means, np.zeros((K, T, size, size)) if covariances else None), totals.sum()


def run_ahead(
    model: StateSpace,
    now: Mixture,
    transitions: Transitions,
    inputs: Iterable[Array],
    anchors: Array | None = None,
) -> Iterator[Mixture]:
    """The mixtures 1, 2, 3, ... steps on. Each item of `inputs` is (n, M), and a shorter one drops starts.

    Means and covariances are exact unless the transitions depend on x, when they are taken at its mean.
    With `anchors`, a run that begins in state k starts from p - anchors[k] @ (p, 1, u), not from the past p.
    """
    D, step = model.n_latents, companion(model.A)
    for u in inputs:
        now = now.part(slice(len(u)))
        joint = now.probabilities[:, :, None] * transitions(now.average(now.means[..., :D]), u) + TINY
        probabilities = joint.sum(1)
        shares = (joint / probabilities[:, None]).transpose(0, 2, 1)  # of each earlier state, given the next
        means, covariances = (shares @ now.means.swapaxes(0, 1)).swapaxes(0, 1), None
        if now.covariances is not None:
            second = np.einsum("tjk,ktab->jtab", shares, now.covariances + _outer(now.means), optimize=True)
            covariances = step[:, None] @ (second - _outer(means)) @ step.transpose(0, 2, 1)[:, None]
            covariances[..., :D, :D] += model.Q[:, None]
        if anchors is not None:
            known = np.broadcast_to(np.c_[np.ones(len(u)), u], (*means.shape[:2], 1 + u.shape[1]))
            v = np.concatenate([means, known], axis=2)[..., : anchors.shape[2]]
            means, anchors = means - v @ anchors.transpose(0, 2, 1), None
        means = means @ step.transpose(0, 2, 1)
        means[..., :D] += u @ model.B.transpose(0, 2, 1) + model.b[:, None]
        yield (now := Mixture(probabilities, means, covariances))


def predictions(
    model: StateSpace,
    filtered: Mixture,
    transitions: Transitions,
    inputs: Array,
    anchors: Array | None = None,
) -> Iterator[Mixture]:
    """For k = 1, 2, 3, ..., a trial's last rows as predicted k rows earlier, from each start with a past."""
    later = (inputs[model.lags - 1 + k :] for k in count(1))
    return run_ahead(model, filtered.part(slice(model.lags - 1, None)), transitions, later, anchors)


def padded(last_rows: Array, length: int) -> Array:
    """With NaN for the rows before."""
    return np.pad(last_rows, ((length - len(last_rows), 0), (0, 0)), constant_values=np.nan)


@dataclass(frozen=True)
class Readout:
    """Channels that show latents as rate(C x + F u + d). Each array has one entry, or one for each state."""

    C: Array  # (K, N, D)
    F: Array  # (K, N, M)
    d: Array  # (K, N)
    variance: Array | None = None  # (K, N); None for counts, whose variance follows from their rate
    rate: Callable[[Array], Array] = np.asarray
    binary: bool = False

    def drive(self, x: Array, inputs: Array) -> Array:
        """(K, T, N) from each state's latents (K, T, D * lags)."""
        own = x[..., : self.C.shape[2]] @ self.C.transpose(0, 2, 1)
        return own + inputs @ self.F.transpose(0, 2, 1) + self.d[:, None]

    def predictions(
        self, model: StateSpace, filtered: Mixture, transitions: Transitions, inputs: Array
    ) -> Iterator[Array]:
        """For k = 1, 2, 3, ..., each row's channels (T, N) as predicted k rows earlier, or NaN."""
        for mixture in predictions(model, filtered, transitions, inputs):
            drive = self.drive(mixture.means, inputs[len(inputs) - len(mixture.probabilities) :])
            yield padded(mixture.average(self.rate(drive)), len(inputs))

    def filter(
        self, model: StateSpace, rows: Array, inputs: Array, initial: Array, transitions: Transitions
    ) -> Mixture:
        """Each row's latents, given the rows up to it.

        Counts, and transitions that depend on the latents, are linearised at what the last pass found.
        """
        x = np.zeros((len(rows), self.C.shape[2]))
        offsets = self.drive(x[None], inputs).swapaxes(0, 1)
        drive, matrices = offsets.mean(1), transitions(x[:-1], inputs[1:])
        for _ in range(LINEARISATIONS):
            seen, readings = self._readings(model, rows, offsets, np.clip(drive, -15, 15))
            found = switching_filter(seen, readings, inputs, initial, matrices)
            mixture = Mixture(found.probabilities, found.means.swapaxes(0, 1))
            drive = np.minimum(
                mixture.average(self.drive(mixture.means, inputs)), drive + 2
            )  # exp overshoots
            before, matrices = (
                matrices,
                transitions(mixture.average(mixture.means)[:-1, : x.shape[1]], inputs[1:]),
            )
            if self.variance is not None and np.array_equal(before, matrices):
                break
        return mixture

    def _readings(
        self, model: StateSpace, rows: Array, offsets: Array, drive: Array
    ) -> tuple[StateSpace, Array]:
        """The model that sees the rows as Gaussian readings near `drive`, and those readings (T, K, N)."""
        if self.variance is not None:
            return replace(model, C=self.C[None], R=self.variance), rows[:, None] - offsets
        rate, slope = self.rate(drive), (self.rate(drive + 1e-4) - self.rate(drive - 1e-4)) / 2e-4
        root = (slope / np.sqrt(rate * (1 - rate) if self.binary else rate))[:, None]
        readings = root * ((drive + (rows - rate) / slope)[:, None] - offsets)
        return replace(model, C=root[..., None] * self.C, R=np.ones((1, rows.shape[1]))), readings


def linear_predictions(
    model: StateSpace, readout: Readout, noise: Array, rows: Array, inputs: Array
) -> Iterator[Array]:
    """As `predictions`, of whole rows (T, N) that show one linear system through noise of any covariance."""
    whiten = np.linalg.inv(np.linalg.cholesky(noise))
    white = Readout(whiten @ readout.C, whiten @ readout.F, readout.d @ whiten.T, np.ones(readout.d.shape))

    def stay(x: Array, u: Array) -> Array:
        return np.ones((1, 1, 1))

    return readout.predictions(
        model, white.filter(model, rows @ whiten.T, inputs, np.ones(1), stay), stay, inputs
    )


def _outer(vectors: Array) -> Array:
    return vectors[..., :, None] * vectors[..., None, :]
