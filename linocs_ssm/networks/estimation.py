"""From clean trials in standard units to the chosen fit, and the evidence on each of its weights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.networks.completion import averaged, drawn, with_slow_variance
from linocs_ssm.networks.curvature import Curvature
from linocs_ssm.networks.fitting import Fit, fit_sparse
from linocs_ssm.networks.likelihood import Predictor, Structure
from linocs_ssm.networks.outliers import bridged
from linocs_ssm.networks.pvalues import as_normal
from linocs_ssm.networks.residuals import inflation, same_step_links
from linocs_ssm.networks.screening import doubtful
from linocs_ssm.networks.selection import Selection
from linocs_ssm.networks.sparsity import weigh
from linocs_ssm.networks.sums import LaggedSums, Windows

DEEPEST, WINDOW_CELLS = 24, 1300  # the sums reach back that many rows, as far as a window has that many cells
MOST_ROUNDS, DRAWS = 10, 6


class Estimate(NamedTuple):
    """In standard units. The first three tables are shaped as the fit's weights."""

    fit: Fit
    weights: Array  # each one's own estimate, given the sparse fit of the others
    stderr: Array  # infinite where a weight is barred
    z: Array
    links: Array  # (D, D)
    link_z: Array
    cross_checked: bool = False


@dataclass
class Estimation:
    """`arrays` may hold NaN. `weights` has one for each row. `slow_terms` were removed from the trials."""

    arrays: Sequence[Array]
    inputs: Sequence[Array]
    weights: Sequence[Array]
    counts: Array  # which channels count rare events
    support: Array
    least: Structure
    most: Structure
    slow_terms: int
    rng: np.random.Generator
    tick: Callable[[], object]

    def run(self) -> Estimate:
        """Alternate between completing the sums and fitting to them, for as long as the gaps call for."""
        self._lay_out(self.least.lags)
        counted = self.missing[self.windows.weights > 0]
        lost = min(1 - (1 - counted.mean()) ** 2 + 3 * self.slow_terms / len(counted), 0.9)
        rounds = min(int(np.log(0.005) / np.log(lost + 1e-300)), MOST_ROUNDS)
        sums = self.windows.sums()
        if self.missing.mean() > 0.002:  # straight lines across the gaps would pass for dynamics
            rough = Structure(min(2, self.most.lags), False, same_step=self.most.same_step)
            sums = self._completed(self._select(sums, rough._replace(same_step=False), rough), 1)[0]
        fit = self._select(sums, self.least, self.most)
        for number in range(rounds):
            sums = averaged(self._completed(fit, 2))
            again = lost > 0.1 and number == rounds // 2
            fit = self._select(sums, self.least, self.most) if again else self._refit(sums, fit)
        if fit.structure.lags > self.skipped:
            self._lay_out(fit.structure.lags)
            fit = self._refit(averaged(self._completed(fit, 2)), fit)
        fit = fit if fit.settled else self._refit(fit.predictor.sums, fit)
        return self._cross_checked(fit) if doubtful(fit) else self._evidence(fit)

    def _cross_checked(self, fit: Fit) -> Estimate:
        """Each weight with no more evidence than a plain regression gives it.

        A model of the noise that does not fit has made some edges of its own, which the regression lacks.
        """
        plain = Structure(fit.structure.lags, False, same_step=self.most.same_step)
        other = self._evidence(self._select(fit.predictor.sums, plain._replace(same_step=False), plain))
        own, split = self._evidence(fit), fit.predictor.n_sources - fit.structure.drivers
        cap = np.maximum(abs(np.insert(other.z, [split] * fit.structure.drivers, np.inf, axis=1)), 1)
        linked = other if fit.structure.same_step else own
        return own._replace(
            stderr=own.stderr * np.maximum(abs(own.z) / cap, 1),
            z=own.z.clip(-cap, cap),
            links=linked.links,
            link_z=linked.link_z,
            cross_checked=True,
        )

    def _lay_out(self, lags: int) -> None:
        """A trial's first rows have no full past. They are left out, where the trials can spare them."""
        width, longest = self.arrays[0].shape[1] + self.inputs[0].shape[1], max(map(len, self.arrays))
        depth = max(min(WINDOW_CELLS // width, DEEPEST, longest), 2 * self.most.lags, 6)
        self.skipped = max(
            min(sum(map(len, self.arrays)) // (50 * len(self.arrays)), self.most.lags + 2), lags
        )
        weights = [
            own * (np.arange(len(y)) >= self.skipped) * ~np.isnan(y).all(1) * ~np.isnan(u).any(1)
            for own, y, u in zip(self.weights, self.arrays, self.inputs, strict=True)
        ]
        filled, inputs = ([np.nan_to_num(bridged(y)) for y in part] for part in (self.arrays, self.inputs))
        self.windows = Windows.of(filled, inputs, weights, depth)
        self.missing = np.zeros((len(self.windows.rows), self.windows.n_channels), bool)
        self.missing[self.windows.recorded] = np.isnan(np.vstack(self.arrays))

    def _select(self, sums: LaggedSums, least: Structure, most: Structure) -> Fit:
        return Selection(sums, self.support, least, most, self.tick).run()

    def _refit(self, sums: LaggedSums, fit: Fit) -> Fit:
        return fit_sparse(sums, fit.structure, self.support, fit.parameters, self.tick, rounds=4)

    def _completed(self, fit: Fit, n_draws: int) -> list[LaggedSums]:
        draws = []
        for _ in range(n_draws if self.missing.any() else 1):
            if self.missing.any():
                self.windows = drawn(self.windows, self.missing, fit.predictor, self.rng)
                self.tick()
            sums = self.windows.sums()
            draws.append(
                with_slow_variance(sums, fit.predictor, self.slow_terms) if self.slow_terms else sums
            )
        return draws

    def _evidence(self, fit: Fit) -> Estimate:
        curvature, evidence = Curvature(fit.predictor, fit.structure), fit.evidence
        if self.missing.mean() > 0.005:
            draws = self._completed(fit, DRAWS)
            *each, predictor = (
                Predictor(fit.parameters, fit.structure.lags, s) for s in [*draws, averaged(draws)]
            )
            curvature = Curvature(predictor, fit.structure)
            evidence = weigh(curvature, fit.groups, fit.active, _known_share(curvature, each))
        widened, link_widened = inflation(self.windows, curvature, self.counts)
        count, D = fit.predictor.sums.count, len(fit.active)
        freedom = count - self.slow_terms - 1 - fit.active.sum(1, keepdims=True) - D * fit.structure.same_step
        precision = evidence.precision * np.maximum(freedom, 0) / count / widened
        t = evidence.estimate * np.sqrt(precision)
        links, link_z = same_step_links(curvature.predictor, fit.structure)
        with np.errstate(divide="ignore"):
            stderr = precision**-0.5
        z = np.where(fit.active, as_normal(t, freedom), t)
        return Estimate(
            replace(fit, evidence=evidence),
            evidence.estimate,
            stderr,
            z,
            links,
            link_z / np.sqrt(link_widened),
        )


def _known_share(curvature: Curvature, draws: list[Predictor]) -> Array:
    """The share of each weight's information that the recorded cells hold, pooled along its row and column.

    The drawn cells hold the rest, which shows as the gradient's variance from draw to draw.
    """
    between = np.var([draw.sums.count * draw.gradient.weights for draw in draws], axis=0, ddof=1)
    lost = between / (curvature.scales**2 * curvature.gram.diagonal())[:, : between.shape[1]]
    lost = lost.mean(0) + lost.mean(1, keepdims=True) - lost.mean()
    return 1 - lost.clip(0, 0.9) * (1 - 1 / len(draws))
