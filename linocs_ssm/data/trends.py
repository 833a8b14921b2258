"""Baselines, drift and cycles: what is added to a recording without being part of its dynamics."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from linocs_ssm.data.options import check_amount, check_choice, check_count
from linocs_ssm.data.periods import find_periods, waves
from linocs_ssm.data.trials import Array

DEGREES = (1, 2, 3, 4, 6, 8, 12, 16)
PROVING_DEGREE = 6
ROWS_PER_DEGREE = 10
# Twice the log likelihood that one parameter of a trend must earn. On a channel with a short memory it earns
# 1 by chance, and on a random walk about 3.
TOLL = 4.0
TIME_CONSTANTS = (1, 2, 4, 8, 16, 32)  # rows over which the effect of an input is allowed to build up


class Components(NamedTuple):
    """One (T, D) array for each trial. They add up to the recording."""

    rest: list[Array]  # about the channels' overall means
    slow: list[Array]
    cycles: list[Array]
    response: Array  # the weights of `smoothed_inputs` in the rest


@dataclass(frozen=True)
class Trend:
    """What is removed from each trial before its dynamics are fitted.

    Attributes
    ----------
    baselines : bool
        Whether each trial's own mean is removed.
    degree : int
        Of the polynomial that is removed from each trial. 0 is no drift.
    periods : tuple of float
        Of the cycles that are removed, in rows. Each trial has its own amplitude and phase.
    """

    baselines: bool = False
    degree: int = 0
    periods: tuple[float, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.baselines or self.degree or self.periods)

    def __str__(self) -> str:
        parts = ["each trial's baseline"] * self.baselines
        parts += [f"a drift (a polynomial of degree {self.degree})"] * bool(self.degree)
        return ", ".join(parts + [f"a cycle with period {p:.5g} rows" for p in self.periods]) or "nothing"

    def remove(self, arrays: Sequence[Array], inputs: Sequence[Array] | None = None) -> list[Array]:
        """The trials without the trend, which is fitted to all their rows, and not to what inputs explain."""
        return self.split(arrays, inputs).rest if self else list(arrays)

    def split(
        self, arrays: Sequence[Array], inputs: Sequence[Array] | None = None, mean: Any = None
    ) -> Components:
        """The rest is left about `mean`, which by default is that of the trials."""
        features = _features(arrays, inputs)
        response = _response([self._residual(y) for y in arrays], [self._residual(f) for f in features])
        undriven = [y - f @ response for y, f in zip(arrays, features, strict=True)]
        mean = _mean(undriven) if mean is None else mean
        size = np.sqrt(_mean([y**2 for y in arrays]))
        found = Components([], [], [], response)
        for y, own in zip(arrays, undriven, strict=True):
            slow, cycles = self._fit(own - mean)
            slow *= self.baselines or self.degree > 0
            rest = y - slow - cycles
            # What rounding leaves of a channel that is all trend would be taken for dynamics.
            exact = ~(abs(rest - mean) > 1e-12 * size).any(0) & ~np.isnan(rest)
            for part, rows in zip(found[:3], (np.where(exact, mean, rest), slow, cycles), strict=True):
                part.append(rows)
        return found

    def _fit(self, y: Array) -> tuple[Array, Array]:
        """One trial's polynomial and cycles, by least squares on the cells that are present."""
        slow, cyclic = _polynomials(len(y), self.degree), waves(len(y), self.periods)
        basis, present = np.hstack([slow, cyclic]), ~np.isnan(y)
        gram = np.array([basis.T @ basis] if present.all() else [basis[p].T @ basis[p] for p in present.T])
        weights = np.linalg.pinv(gram, 1e-8, hermitian=True) @ (np.where(present, y, 0).T @ basis)[:, :, None]
        first, second = np.split(weights[:, :, 0].T, [slow.shape[1]])
        return slow @ first, cyclic @ second

    def _residual(self, y: Array) -> Array:
        return y - np.add(*self._fit(y)) if y.size else y


def find_trend(
    arrays: Sequence[Array],
    inputs: Sequence[Array] | None = None,
    *,
    baselines: Any = "auto",
    drift: Any = "auto",
    cycles: Any = "auto",
) -> Trend:
    """Each part is "auto", True or False. `drift` may also be a degree, and `cycles` a list of periods.

    "auto" keeps a part only if the inputs and the channels' own autocorrelation cannot account for it.
    """
    check_choice("baselines", baselines, ["auto", True, False])
    check_count("drift", drift, least=0, also=["auto", True, False])
    if isinstance(cycles, (str, bool, np.bool_)):
        check_choice("cycles", cycles, ["auto", True, False], "a list of periods in rows")
    periods = None if isinstance(cycles, (str, bool, np.bool_)) else _checked_periods(cycles, arrays)
    rows = _prepared(arrays, inputs)
    if periods is None:
        periods = find_periods(rows) if cycles and rows else ()
    degrees = [0, *DEGREES] if drift == "auto" else list(DEGREES) if drift is True else [int(drift)]
    several = len(arrays) > 1
    levels = [False, True] if baselines == "auto" and several else [bool(baselines) and several]
    # A trial's polynomial includes its baseline.
    candidates = [(own, 0) for own in levels if 0 in degrees] + [(several, d) for d in degrees if d]
    if len(candidates) > 1 and rows:
        candidates = [_best(Trend(periods=periods).remove(rows), candidates)]
    return Trend(*candidates[0], periods)


def trend_options(detrend: Any) -> dict[str, Any] | None:
    """An estimator's `detrend`, as the options of `find_trend`."""
    if detrend is None or detrend is False:
        return None
    words = {
        "auto": {"baselines": "auto", "drift": "auto", "cycles": "auto"},
        "baselines": {"baselines": True},
        "linear": {"drift": 1},
        "drift": {"drift": True},
        "cycles": {"cycles": True},
    }
    items = list(detrend) if np.iterable(detrend) and not isinstance(detrend, str) else [detrend]
    items = ["auto" if item is True else item for item in items]
    periods = [item for item in items if isinstance(item, numbers.Real)]
    options: dict[str, Any] = dict.fromkeys(words["auto"], False)
    for word in sorted((item for item in items if item not in periods), key=lambda item: item != "auto"):
        check_choice("detrend", word, [None, *words], "a period in rows, or a list of these")
        options |= words.get(word, {})
    return options | ({"cycles": periods} if periods else {})


def smoothed_inputs(u: Array) -> Array:
    """Centred inputs and their running means, from which a rough response to them can be made. No NaN."""
    from scipy.signal import lfilter

    u = np.nan_to_num(u)
    return np.hstack([lfilter([1 / n], [1, 1 / n - 1], u, axis=0) for n in TIME_CONSTANTS]) if u.size else u


def _checked_periods(periods: Any, arrays: Sequence[Array]) -> tuple[float, ...]:
    longest = max(map(len, arrays))
    for period in np.ravel(periods).tolist():
        check_amount("period", period, positive=True)
        if not 2 <= period <= longest:
            raise ValueError(
                f"A period of {period:g} rows cannot be fitted. Periods are counted in rows, from 2 up to "
                f"the length of the longest trial, {longest}."
            )
    return tuple(dict.fromkeys(map(float, np.ravel(periods))))


def _polynomials(n_rows: int, degree: int) -> Array:
    return legvander(np.linspace(-1, 1, n_rows), min(degree, n_rows // ROWS_PER_DEGREE))


def _mean(arrays: Sequence[Array]) -> Array:
    count = sum((~np.isnan(y)).sum(0) for y in arrays)
    return np.asarray(sum(np.nansum(y, 0) for y in arrays) / np.maximum(count, 1))


def _features(arrays: Sequence[Array], inputs: Sequence[Array] | None) -> list[Array]:
    if inputs is None:
        return [np.empty((len(y), 0)) for y in arrays]
    mean = _mean(inputs)
    return [smoothed_inputs(u - mean) for u in inputs]


def _response(arrays: Sequence[Array], features: Sequence[Array]) -> Array:
    """Least squares of centred channels on centred features."""
    if not features[0].shape[1]:
        return np.empty((0, arrays[0].shape[1]))
    y, f = np.vstack(arrays), np.vstack(features)
    size = np.linalg.norm(f, axis=0)
    size = np.where(size > 1e-9 * size.max(), size, np.inf)  # an input that is all trend explains nothing
    f, present = f / size, ~np.isnan(y)
    gram = np.array([f.T @ f] if present.all() else [f[p].T @ f[p] for p in present.T])
    weights = np.linalg.solve(gram + 1e-4 * np.eye(len(size)), (np.where(present, y, 0).T @ f)[:, :, None])
    return weights[:, :, 0].T / size[:, None]


def _prepared(arrays: Sequence[Array], inputs: Sequence[Array] | None) -> list[Array]:
    """For the tests: the channels that vary, standardised, less the inputs' effect, with gaps bridged."""
    mean, features = _mean(arrays), _features(arrays, inputs)
    scale = np.sqrt(_mean([(y - mean) ** 2 for y in arrays]))
    live = scale > 1e-12 * abs(mean)
    rows = [(y - mean)[:, live] / scale[live] for y in arrays]
    if features[0].shape[1] and live.any():
        response = _response(rows, features)
        rows = [y - f @ response for y, f in zip(rows, features, strict=True)]
    for y in rows:
        for column in np.flatnonzero(np.isnan(y).any(0)):
            known = np.flatnonzero(~np.isnan(y[:, column]))
            y[:, column] = np.interp(np.arange(len(y)), known, y[known, column]) if len(known) else 0
    return rows if live.any() else []


def _best(rows: list[Array], candidates: list[tuple[bool, int]]) -> tuple[bool, int]:
    """Compare autoregressions of each channel, with and without each candidate's terms.

    The first candidate stays unless another earns its toll with room to spare, on average or in one channel.
    """
    lags, D = int(np.clip(np.median([len(y) for y in rows]) // 12, 2, 4)), rows[0].shape[1]
    rows, top = [y for y in rows if len(y) > lags + 2], max(degree for _, degree in candidates)
    if not rows:
        return candidates[0]
    gram, total = np.zeros((D, lags + 1, lags + 1)), np.zeros((D, lags + 1))
    explained, counts = np.zeros((top + 1, *gram.shape)), np.zeros(top + 1)
    for y in rows:
        lagged = [y[lag : len(y) - lags + lag] for lag in range(lags + 1)]
        basis = np.linalg.qr(_polynomials(len(lagged[0]), top))[0]
        along = np.stack([basis.T @ part for part in lagged], -1)
        gram += np.array([[np.einsum("ti,ti->i", a, b) for a in lagged] for b in lagged]).T
        total += np.stack([part.sum(0) for part in lagged], -1)
        explained[: len(along)] += along[..., None] * along[..., None, :]
        counts[: len(along)] += 1
    n = sum(len(y) - lags for y in rows)
    left = [
        gram - (explained[: degree + 1].sum(0) if own or degree else total[..., None] * total[:, None] / n)
        for own, degree in candidates
    ]
    sizes = np.array([counts[: degree + 1].sum() if own or degree else 1 for own, degree in candidates])
    errors = 1 / np.linalg.inv(np.array(left) + 1e-10 * n * np.eye(lags + 1))[..., -1, -1]
    added, gains = sizes - sizes[0], n * np.log(errors[0] / errors)
    profits = gains - TOLL * added[:, None]
    room = 6 + np.array([0 * added, 4 * np.log(D) + 4 * np.sqrt(added * np.log(D))])
    # A polynomial of high degree can follow slow oscillations of the dynamics, so it proves no drift.
    proof = np.where([[degree <= PROVING_DEGREE] for _, degree in candidates], profits, -np.inf)
    clear = (proof.mean(1) > room[0]) | (proof.max(1) > room[1])
    # What is left of a trend does more harm than a term too many, so each channel may ask for more.
    worth = np.maximum(profits + added[:, None], 0).sum(1)
    return candidates[int(worth.argmax()) if clear.any() else 0]
