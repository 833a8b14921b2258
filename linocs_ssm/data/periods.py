"""Find cycles: spectral lines, which stand out of their nearest neighbours as no damped oscillation does."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import fft, special
from scipy.optimize import minimize_scalar

from linocs_ssm.data.trials import Array

NEIGHBOURS = 6  # Fourier frequencies on each side of a line, which show its background
FEWEST_CYCLES = 3  # in a trial. Anything slower is drift.
MOST_LINES = 8
FALSE_ALARMS = 1e-3  # for each recording
CURVATURE = 1.5  # how far a resonance's peak may rise above those neighbours


def waves(n_rows: int, periods: Sequence[float]) -> Array:
    """(n_rows, 2 * periods): cosines, then sines."""
    angles = 2 * np.pi * np.arange(n_rows)[:, None] / np.array(periods, dtype=float)
    return np.hstack([np.cos(angles), np.sin(angles)])


def find_periods(arrays: Sequence[Array]) -> tuple[float, ...]:
    """Periods in rows, the clearest first, of trials with no gaps."""
    longest = max(map(len, arrays))
    trials = _whitened([y for y in arrays if len(y) >= max(longest // 8, 8 * NEIGHBOURS)])
    periods: list[float] = []
    while trials and len(periods) < MOST_LINES:
        lines = (_tested(trials, frequency, longest) for frequency in _peaks(trials, longest))
        if (line := next(filter(None, lines), None)) is None:
            break
        period, trials = line
        periods.append(period)
    return tuple(periods)


def _whitened(arrays: list[Array]) -> list[Array]:
    """Over time, so that slow power does not leak, and across channels, so that shared noise counts once."""
    arrays = [y - y.mean(0) for y in arrays]
    power = sum((y**2).sum(0) for y in arrays)
    if not np.any(live := power > 1e-18 * sum(map(len, arrays))):
        return []
    arrays = _decorrelated([y[:, live] for y in arrays])
    memory = sum((y[1:] * y[:-1]).sum(0) for y in arrays) / sum((y**2).sum(0) for y in arrays)
    return _decorrelated([y[1:] - memory * y[:-1] for y in arrays])


def _decorrelated(arrays: list[Array]) -> list[Array]:
    """Standardised, with each direction that the channels share turned down to unit variance."""
    covariance = np.sum([y.T @ y for y in arrays], axis=0) / sum(map(len, arrays))
    scale = np.sqrt(covariance.diagonal()) + 1e-150
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    whiten = vectors / np.sqrt(np.maximum(values, 1)) @ vectors.T / scale[:, None]
    return [y @ whiten for y in arrays]


def _peaks(trials: list[Array], longest: int) -> list[float]:
    """The two frequencies that rise furthest above the median power around them."""
    size, width = fft.next_fast_len(2 * longest, real=True), 8 * NEIGHBOURS
    power: Any = sum(abs(fft.rfft(y.astype(np.float32), size, axis=0)) ** 2 for y in trials)
    power = np.pad(power, ((0, -len(power) % width), (0, 0)), "reflect").reshape(
        -1, width, trials[0].shape[1]
    )
    ratios = (power / (np.median(power, 1, keepdims=True) + 1e-12 * longest)).sum(2).ravel()[: size // 2 + 1]
    ratios[: FEWEST_CYCLES * size // longest] = 0
    first = int(ratios.argmax())
    ratios[max(first - width // 2, 0) : first + width // 2] = 0
    return [peak / size for peak in (first, int(ratios.argmax())) if peak]


def _tested(trials: list[Array], frequency: float, longest: int) -> tuple[float, list[Array]] | None:
    """An F test of the line near `frequency`. If it passes, its period and the trials without it."""

    def bases(shift: float) -> dict[int, Array]:
        period = 1 / min(frequency + shift / longest, 0.5)
        pairs = {n: np.linalg.svd(waves(n, [period]), full_matrices=False) for n in set(map(len, trials))}
        return {n: vectors * (sizes > 1e-6 * sizes[0]) for n, (vectors, sizes, _) in pairs.items()}

    def line_power(own: dict[int, Array]) -> Array:
        return np.array([((own[len(y)].T @ y) ** 2).sum(0) / 2 for y in trials])

    def stands_out(shift: float, lenient: float) -> list[Array]:
        own = bases(shift)
        rest = [y - own[len(y)] @ (own[len(y)].T @ y) for y in trials]
        around = [_neighbours(y, frequency + shift / longest) for y in rest]
        return rest if _is_line(lenient * line_power(own).sum(0), np.array(around), longest) else []

    if not stands_out(0.0, lenient=1.5):  # a line between two frequencies of the grid loses a fifth at most
        return None
    best = minimize_scalar(
        lambda shift: -line_power(bases(shift)).sum(), bounds=(-0.5, 0.5), options={"xatol": 1e-4}
    )
    rest = stands_out(best.x, lenient=1.0)
    return (float(1 / min(frequency + best.x / longest, 0.5)), rest) if rest else None


def _neighbours(y: Array, frequency: float) -> Array:
    """(2 * NEIGHBOURS, D) Fourier coefficients nearest to a frequency, without its own."""
    y = y[: fft.next_fast_len(len(y) - len(y) // 50)]  # a length with large prime factors is slow
    bins = np.arange(1, (len(y) + 1) // 2)
    nearest = bins[np.argsort(abs(bins - frequency * len(y)))[1 : 2 * NEIGHBOURS + 1]]
    return np.asarray(fft.rfft(y, axis=0)[nearest] / np.sqrt(len(y)))


def _is_line(power: Array, around: Array, longest: int) -> bool:
    """`power` (D,) is summed over the trials, and `around` is (trials, neighbours, D)."""
    n_trials, count, D = around.shape
    background = (abs(around) ** 2).sum(0).mean(0) + 1e-10 * n_trials + 1e-6 * power
    ratios, unit = power / background / CURVATURE, around / np.sqrt(background)
    # Channels that move together, and trials that are quiet, count for less.
    overlaps = (abs(unit @ unit.conj().transpose(0, 2, 1)) ** 2).sum(0)[~np.eye(count, dtype=bool)].mean()
    shares = (abs(unit) ** 2).mean(1)
    pooled = np.clip(shares.sum() ** 2 / max(overlaps, 1e-300), 1, D * n_trials)
    single = np.maximum(shares.sum(0) ** 2 / np.maximum((shares**2).sum(0), 1e-300), 1)
    p_values = [
        special.fdtrc(2 * pooled, 2 * pooled * count, ratios.mean()),
        D * special.fdtrc(2 * single, 2 * single * count, ratios).min(),
    ]
    # With enough trials any peak is significant. A damped oscillation differs in the skirt that it leaves.
    nearest, further = ((abs(part) ** 2).sum(0).mean(0) + 1e-300 for part in np.split(unit, [4], 1))
    skirt = nearest * np.maximum(nearest / further, 1)
    sharp = ratios.mean() > 2 * skirt.mean() or (ratios > 8 * skirt).any()
    return bool(sharp and min(p_values) * longest < FALSE_ALARMS)
