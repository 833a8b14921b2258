"""Baselines, drift and cycles: what is added to a recording without being part of its dynamics."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from linocs_ssm.data.autoregression import Autoregressions, channel_means
from linocs_ssm.data.options import check_amount, check_choice, check_count
from linocs_ssm.data.periods import find_periods, waves
from linocs_ssm.data.trials import Array

DEGREES = (1, 2, 3, 4, 6, 8, 12, 16)
PROVING_DEGREE = 6
ROWS_PER_DEGREE = 10
# Twice the log likelihood that one parameter of a trend must earn. On a channel with a short memory it earns
# 1 by chance, and on a random walk about 3.
TOLL = 4.0
LONGEST_MEMORY = 32  # rows, of the running mean that stands for slow dynamics
FEWEST_INPUT_ROWS = 10  # rows' worth of an input's variance that must be left beside the trend


class Components(NamedTuple):
    """One (T, D) array for each trial. They add up to the recording."""

    rest: list[Array]  # about the channels' overall means
    slow: list[Array]
    cycles: list[Array]
    dynamics: Autoregressions  # of the rest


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

    def remove(self, arrays: Sequence[Array]) -> list[Array]:
        """The trials without the trend, which is fitted to all their rows. The channels keep their means."""
        if not self or not arrays[0].shape[1]:
            return list(arrays)
        return self._components(arrays, arrays, channel_means(arrays))[0]

    def remove_from_inputs(self, inputs: Sequence[Array]) -> list[Array]:
        """The inputs for a fit to the rows of `remove`.

        Their slow effect went with the channels' trend, so their own slow part must go too, as in the theorem
        of Frisch and Waugh. An input that is nearly all trend has no effect that can be known, and is held.
        """
        rests, mean = self.remove(inputs), channel_means(inputs)
        left, whole = (channel_means([(u - mean) ** 2 for u in side]) for side in (rests, inputs))
        lost = left < whole * min(FEWEST_INPUT_ROWS / sum(map(len, inputs)), 0.1)
        return [np.where(lost & ~np.isnan(u), mean, u) for u in rests]

    def split(self, arrays: Sequence[Array], inputs: Sequence[Array], mean: Any = None) -> Components:
        """The trend apart from the inputs' effect, which stays in the rest, about `mean` if that is given."""
        dynamics = Autoregressions.of(self.remove(arrays), self.remove_from_inputs(inputs))
        undriven = [y - dynamics.effect(u) for y, u in zip(arrays, inputs, strict=True)]
        return Components(
            *self._components(arrays, undriven, channel_means(undriven) if mean is None else mean), dynamics
        )

    def _components(
        self, arrays: Sequence[Array], undriven: Sequence[Array], mean: Array
    ) -> tuple[list[Array], list[Array], list[Array]]:
        slow, cycles = map(list, zip(*(self._fit(y - mean) for y in undriven), strict=True))
        size = np.sqrt(channel_means([y**2 for y in arrays]))
        rests = [y - first - second for y, first, second in zip(arrays, slow, cycles, strict=True)]
        for rest in rests:  # what rounding leaves of a channel that is all trend would be taken for dynamics
            np.copyto(rest, mean, where=~(abs(rest - mean) > 1e-12 * size).any(0) & ~np.isnan(rest))
        return rests, slow, cycles

    def _fit(self, y: Array) -> tuple[Array, Array]:
        """One trial's polynomial and cycles, by least squares on the cells that are present."""
        slow, cyclic = _polynomials(len(y), self.degree), waves(len(y), self.periods)
        basis, present = np.hstack([slow, cyclic]), ~np.isnan(y)
        gram = np.array([basis.T @ basis] if present.all() else [basis[p].T @ basis[p] for p in present.T])
        weights = np.linalg.pinv(gram, 1e-8, hermitian=True) @ (np.where(present, y, 0).T @ basis)[:, :, None]
        first, second = np.split(weights[:, :, 0].T, [slow.shape[1]])
        return slow @ first * (self.baselines or self.degree > 0), cyclic @ second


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
    words: dict[str, dict[str, Any]] = {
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


def _prepared(arrays: Sequence[Array], inputs: Sequence[Array] | None) -> list[Array]:
    """For the tests: the channels that vary, standardised, with gaps bridged, less what inputs explain."""
    mean = channel_means(arrays)
    scale = np.sqrt(channel_means([(y - mean) ** 2 for y in arrays]))
    if not (live := scale > 1e-12 * abs(mean)).any():
        return []
    rows = [(y - mean)[:, live] / scale[live] for y in arrays]
    for y in rows:
        for column in np.flatnonzero(np.isnan(y).any(0)):
            known = np.flatnonzero(~np.isnan(y[:, column]))
            y[:, column] = np.interp(np.arange(len(y)), known, y[known, column]) if len(known) else 0
    return _undriven(rows, inputs) if inputs is not None and inputs[0].shape[1] else rows


def _undriven(rows: list[Array], inputs: Sequence[Array]) -> list[Array]:
    """Less the inputs' effect, as their quick changes show it, and then less all that still follows them."""
    slow = Trend(degree=3)
    dynamics = Autoregressions.of(slow.remove(rows), slow.remove_from_inputs(inputs))
    y = np.vstack([own - dynamics.effect(u) for own, u in zip(rows, inputs, strict=True)])
    u = np.nan_to_num(np.vstack(inputs) - dynamics.input_mean)
    u /= np.where(np.ptp(u, axis=0) > 0, np.linalg.norm(u, axis=0), np.inf)
    y -= u @ np.linalg.lstsq(u, y, rcond=None)[0]
    return np.split(y, np.cumsum([len(own) for own in rows])[:-1])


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
    added, degrees = sizes - sizes[0], np.array([degree for _, degree in candidates])
    profits = n * np.log(errors[0] / errors) - TOLL * added[:, None]
    room = 6 + np.array([0 * added, 4 * np.log(D) + 4 * np.sqrt(added * np.log(D))])
    # A polynomial of high degree can follow slow oscillations of the dynamics, so it proves no drift.
    clear = ((profits.mean(1) > room[0]) | (profits.max(1) > room[1])) & (degrees <= PROVING_DEGREE)
    if not clear.any():
        return candidates[0]
    # Slow dynamics under loud noise are remembered for longer than a few lags show, and would pass for drift.
    leads = profits + n * np.log(_error_of_slow_dynamics(rows, lags) / errors[0])
    if not (((leads.mean(1) > room[0]) | (leads.max(1) > room[1])) & (added > 0)).any():
        return candidates[0]
    # What is left of a trend does more harm than a term too many, so each channel may ask for more.
    return candidates[int(np.maximum(profits + added[:, None], 0).sum(1).argmax())]


def _error_of_slow_dynamics(rows: list[Array], lags: int) -> Array:
    """Each channel's squared error after `lags` rows, if a running mean of its past predicts it."""
    from scipy.signal import lfilter

    now, errors = np.vstack([y[lags:] for y in rows]), []
    now -= now.mean(0)
    # A memory that spans much of a trial would learn its baseline, and could not be told from it.
    for memory in np.geomspace(1, np.clip(len(now) / len(rows) / 32, 1, LONGEST_MEMORY), 12):
        padded = (np.column_stack([y[:-1], np.ones(len(y) - 1)]) for y in rows)
        sums = np.vstack([lfilter([1], [1, 1 / memory - 1], y, axis=0)[lags - 1 :] for y in padded])
        past = sums[:, :-1] / sums[:, -1:]
        past -= past.mean(0)
        errors.append((now**2).sum(0) - (now * past).sum(0) ** 2 / np.maximum((past**2).sum(0), 1e-300))
    return np.asarray(np.maximum(np.min(errors, axis=0), 1e-10 * len(now)))
