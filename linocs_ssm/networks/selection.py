"""Which parts the model needs: each is added only where it lowers the cost of the sparse fit."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.networks.fitting import ROUNDS, Fit, factor_cost, fit_sparse, link_cost
from linocs_ssm.networks.initialisation import (
    adapted,
    count_factors,
    strengths,
    unconnected,
    with_factors,
    with_slow_driver,
)
from linocs_ssm.networks.likelihood import Parameters, Structure, half_log_determinant
from linocs_ssm.networks.screening import (
    FEW,
    SLIGHT,
    correlated,
    linked,
    misfits,
    only_smoothing,
    promising_lags,
)
from linocs_ssm.networks.sums import LaggedSums

CLEAR = 2.0  # times the log of the rows: the price of four weights


@dataclass
class Selection:
    """The search among structures from `least` to `most`. Each fit races the cheapest one so far."""

    sums: LaggedSums
    support: Array
    least: Structure
    most: Structure
    tick: Callable[[], object]
    best: Fit = field(init=False)
    fits: dict[Structure, Fit] = field(default_factory=dict)  # the best of each, within the bounds

    def run(self) -> Fit:
        self._choose_noise(self.least.lags)
        if not (_is_rich(self.best) and self._more_lags(self.best)[1] > self.slight):
            self._try_slow_driver()
        self._prefer_links()
        short = self.best
        lags, gain = self._more_lags(short)
        if gain > self.slight:  # so much was missing that the noise may have been misjudged
            self._choose_noise(lags)
        while (lags := self._more_lags(self.best)[0]) and self._refit(self.best, 3, lags=lags) is self.best:
            if not _is_rich(self.best):
                self._adjust(self.best)
        self._prefer_links()
        if self.best.structure.lags > short.structure.lags and only_smoothing(self.best, short):
            self.best = short
        quiet = self.best.structure._replace(channel_noise=self.least.channel_noise)
        if quiet not in self.fits:
            self._refit(self.best, 3, channel_noise=False)
        return self.best

    def _prefer_links(self) -> None:
        """Among few channels a chain of links looks like a factor, which therefore has to win clearly."""
        factors = len(self.best.parameters.memory)
        rivals = [
            fit
            for own, fit in self.fits.items()
            if own.same_step and own.drivers + own.shared_noise < factors
        ]
        if rivals and _cheapest(*rivals).cost < self.best.cost + CLEAR * np.log(self.sums.count):
            self.best = _cheapest(*rivals)

    def _try_slow_driver(self) -> None:
        """A slow driver leaves the errors all but uncorrelated, and shows as a pattern of edges instead.

        Where the driver is not needed, the start without edges may still have found a sparser network.
        """
        D = self.sums.n_channels
        while self.most.drivers and (fit := self.best).n_edges > D / 2 and not fit.structure.same_step:
            drivers = fit.structure.drivers
            more = self._fit(fit.structure._replace(drivers=drivers + 1), with_slow_driver(fit.predictor), 4)
            if drivers and more.cost - fit.cost < 0.8 * factor_cost(D, self.sums.count):
                self._refit(more, drivers=drivers)
            if more is not self.best:
                return
            self._adjust(more)

    @property
    def slight(self) -> float:
        return SLIGHT * self.sums.count * self.sums.n_channels

    def _more_lags(self, fit: Fit) -> tuple[int, float]:
        """A larger number of lags that is worth a fit, or 0, and the nats that it promises."""
        lags, gain = promising_lags(fit, self.support, self.most.lags)
        return lags * (gain > 0), gain

    def _choose_noise(self, lags: int) -> None:
        """Errors that move together come from shared noise, unrecorded drivers, or links within a step.

        A fit with too few of those bends its edges to mimic them, and is a poor start. So they are counted
        first, on the errors of a plain regression, and the count is corrected afterwards.
        """
        least, most, rows = self.least, self.most, self.sums.count
        plain = self._fit(Structure(lags, False), unconnected(self.sums, lags, self.support), 2)
        E, required = plain.predictor.E, least.shared_noise + least.drivers
        count, advantage = 0, -np.inf  # of links over factors, in nats
        if correlated(plain):
            allowed = max(most.shared_noise + least.drivers, most.drivers + least.shared_noise)
            count, cost = count_factors(E, rows, allowed)
            if most.same_step and not required:
                advantage = cost - rows * (half_log_determinant(E) + len(E) / 2) - link_cost(E, rows)
        if advantage > self.slight or (least.same_step and not count + required):
            return self._adjust(self._with_channel_noise(self._refit(plain, 3, same_step=True)))
        if not count + required:
            return self._adjust(self._with_channel_noise(plain))
        self._adjust(self._split(plain, max(count, required)))
        if count < (found := len(self.best.parameters.memory)) <= FEW:
            self._adjust(self._split(plain, found))
        if advantage > -self.slight:
            self._with_channel_noise(self._refit(plain, 2, same_step=True))

    def _with_channel_noise(self, fit: Fit) -> Fit:
        noisy = self._refit(fit, 4, channel_noise=self.most.channel_noise)
        return noisy if self.least.channel_noise else _cheapest(noisy, fit)

    def _split(self, plain: Fit, count: int) -> Fit:
        """Try all the factors as drivers, and all as shared noise. Then mix them, from the better end.

        Channel noise comes last, since without edges nothing tells it from process noise.
        """
        least, most = self.least, self.most
        fewest = max(least.shared_noise, count - most.drivers)
        splits = list(range(fewest, min(most.shared_noise, count - least.drivers) + 1))

        def fit(noises: int) -> Fit:
            structure = Structure(plain.structure.lags, False, noises, count - noises, least.same_step)
            return self._fit(structure, with_factors(plain.predictor, structure, self.support), 3)

        fits = [fit(noises) for noises in {splits[0], splits[-1]}]
        for noises in splits[1:-1][:: 1 if _cheapest(*fits).structure.shared_noise == fewest else -1]:
            fits.append(fit(noises))
            if count > 2 * FEW and _cheapest(*fits) is not fits[-1]:
                break
        first, *others = sorted(fits, key=lambda own: own.cost)
        best = self._with_channel_noise(first)
        close = [own for own in others[:2] if own.cost - first.cost < (first.cost - best.cost) / 2]
        return _cheapest(best, *map(self._with_channel_noise, close))

    def _adjust(self, fit: Fit) -> None:
        """Add a part while the errors are still correlated, and drop one that is weak.

        A rich fit is not refined while it still lacks lags, nor for gains that are slight beside the data.
        """
        tried, rich = {fit.structure}, _is_rich(fit)
        if rich and self._more_lags(self.best)[1] > self.slight:
            return
        if fit.structure.same_step and misfits(
            fit
        ):  # beside a free Q, factors rest on details of the spectrum
            return
        while moves := [move for move in self._moves(fit) if move not in tried]:
            tried.update(moves)
            before, fit = fit, _cheapest(fit, *(self._refit(fit, 3, **move._asdict()) for move in moves))
            if fit is not self.best or (rich and before.cost - fit.cost < self.slight):
                break

    def _moves(self, fit: Fit) -> list[Structure]:
        structure, count, moves = fit.structure, self.sums.count, []
        lacking = structure.same_step or correlated(fit)
        for part, loadings in (("shared_noise", fit.parameters.L), ("drivers", fit.G)):
            number = getattr(structure, part)
            if lacking and fit is self.best and number < getattr(self.most, part):
                moves.append(structure._replace(**{part: number + 1}))
            if number > getattr(self.least, part) and not structure.same_step:
                share = min(strengths(fit.predictor, loadings)[0][0], 0.999)
                if count * (share / (1 - share) + np.log1p(-share)) / 2 < 3 * len(loadings) * np.log(count):
                    moves.append(structure._replace(**{part: number - 1}))
        free = self.least.same_step != self.most.same_step
        if (
            free
            and (fit.parameters.memory.size or not structure.same_step)
            and linked(fit) != structure.same_step
        ):
            moves.append(structure._replace(same_step=not structure.same_step))
        return moves

    def _refit(self, fit: Fit, rounds: int = ROUNDS, **changes: Any) -> Fit:
        structure = fit.structure._replace(**changes)
        return self._fit(structure, adapted(fit.predictor, structure), rounds)

    def _fit(self, structure: Structure, start: Parameters, rounds: int = ROUNDS) -> Fit:
        lowest = min((fit.cost for fit in self.fits.values()), default=np.inf)
        fair = structure.channel_noise == self.most.channel_noise  # the others are yet to gain from it
        fit = fit_sparse(
            self.sums, structure, self.support, start, self.tick, rounds, lowest if fair else np.inf
        )
        enough = all(own >= least for own, least in zip(structure, self.least, strict=True))
        if enough and structure.drivers <= self.most.drivers:
            self.fits[structure] = _cheapest(fit, self.fits.get(structure, fit))
            if fit.cost < lowest:
                self.best = fit
        return fit


def _is_rich(fit: Fit) -> bool:
    return fit.structure.same_step or len(fit.parameters.memory) > FEW


def _cheapest(*fits: Fit) -> Fit:
    return min(fits, key=lambda fit: fit.cost)
