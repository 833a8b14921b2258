"""Sums that grow batch by batch, for recordings that can be read only once."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from operator import add
from typing import Any

import numpy as np

from linocs_ssm.data.containers import is_container
from linocs_ssm.data.messages import listed
from linocs_ssm.data.spread import Spread
from linocs_ssm.data.trials import Array, Trials, read_rows
from linocs_ssm.data.units import Scaling, Units
from linocs_ssm.linear.fitting import Options
from linocs_ssm.linear.reading import FOLDS, Excerpt, Folds, Reader
from linocs_ssm.linear.selection import choose_lags
from linocs_ssm.linear.statistics import SufficientStats
from linocs_ssm.linear.windows import Sample

BATCH_CELLS = 2**22  # 32 MB of float64


@dataclass(frozen=True)
class RunningStats:
    """The batches so far, in the units of the first. Those of all the data are known only at the end."""

    units: Units
    folds: Folds
    spreads: list[Spread]  # of the channels, then of the inputs
    excerpts: list[Excerpt]  # of the first batches
    tail: list[Array]  # the last trial's last rows and their inputs, for a batch that continues it
    longest_trial: int

    @classmethod
    def empty(
        cls, options: Options, trials: Trials, inputs: Trials, spreads: list[Spread], seed: int
    ) -> "RunningStats":
        """No windows yet. The first batch sets the units, the lags and the longest horizon."""
        units = Units.of(*spreads)
        complete = spreads[0].is_complete(units.channels.live)
        options = choose_lags(options, units, trials, inputs, complete=complete, seed=seed)
        horizon = options.horizon_to_read(units, trials.lengths)
        # A channel that is constant so far may yet vary, so only those with no data at all are left out.
        channels, driven = (replace(Scaling.of(spread), live=spread.count > 0) for spread in spreads)
        units = Units(channels, driven)
        nothing = Reader(units, options.lags, horizon, input_lags=options.input_lags).nothing()
        return cls(units, Folds([nothing] * FOLDS, [nothing] * FOLDS, nothing), [], [], [], 0)

    def settle(self, options: Options) -> Options:
        """The options with the lags of these sums. Refuses options that the sums cannot serve."""
        total = self.folds.total
        same = options.lags in ("auto", total.lags) and options.input_lags in ("auto", total.input_lags)
        if not same or (options.horizon != "auto" and int(options.horizon) > total.horizon):
            raise ValueError("lags cannot change, nor the horizon grow, between batches. Start a new model.")
        return replace(options, lags=total.lags, input_lags=total.input_lags)

    def plus(
        self, trials: Trials, inputs: Trials, spreads: list[Spread], continues: bool, seed: int
    ) -> "RunningStats":
        """These statistics with one more batch."""
        scalings = self.units.channels, self.units.inputs
        for source, scaling, spread in zip((trials, inputs), scalings, spreads, strict=True):
            if (late := (spread.count > 0) & ~scaling.live).any():
                raise ValueError(
                    f"The first batch had no data for {listed(np.array(source.labels)[late])}. "
                    "Begin with a batch that has data in every channel and input."
                )
        reader, excerpts = self._reader(self.units, seed), self.excerpts
        if sum(len(part.rows) for part in excerpts) < reader.sample_rows:
            excerpts = excerpts + reader.excerpts(trials, inputs)
        if not spreads[0].is_complete(self.units.channels.live):
            reader = reader.taught(excerpts, folds=True)
        folds, span, lengths = reader.folds(trials, inputs), reader.span, trials.lengths
        tail = [read_rows(s.arrays[-1], max(lengths[-1] - span, 0), lengths[-1]) for s in (trials, inputs)]
        if continues and self.tail:
            heads = (read_rows(source.arrays[0], 0, span) for source in (trials, inputs))
            y, u = (np.vstack(pair) for pair in zip(self.tail, heads, strict=True))
            seam = len(self.tail[0])
            across = reader.sums(y, u, 0, seam) - reader.sums(y, u, 0, seam, seam)
            folds = replace(folds, total=folds.total + across)
            if len(lengths) == 1 and lengths[0] < span:
                tail = [y[-span:], u[-span:]]
            lengths[0] += self.longest_trial
        return RunningStats(
            self.units,
            self.folds.map(add, folds),
            list(map(add, self.spreads, spreads)) or spreads,
            excerpts,
            [rows.copy() for rows in tail],
            max(self.longest_trial, *lengths),
        )

    def in_units(self, units: Units, seed: int) -> tuple[Folds, Sample]:
        """The sums and the sample that `units` would have given. Their live channels must be among ours."""
        old, total, reader = self.units, self.folds.total, self._reader(units, seed)
        blocks = total.lags, total.horizon + total.input_lags - 1
        change = units.regressors(*blocks)[0] @ old.regressors(*blocks)[1]
        excerpts = [
            Excerpt(block, units.forward(old.backward(y)), units.inputs.forward(old.inputs.backward(u)))
            for block, y, u in self.excerpts
        ]
        if not self.spreads[0].is_complete(units.channels.live):
            reader = reader.taught(excerpts, folds=True)
        return self.folds.map(partial(_converted, change, units)), Sample.of(excerpts, reader)

    def _reader(self, units: Units, seed: int) -> Reader:
        total = self.folds.total
        return Reader(units, total.lags, total.horizon, seed, input_lags=total.input_lags)


def _converted(change: Array, units: Units, stats: SufficientStats) -> SufficientStats:
    """`change` takes the old regressor to the new one. Its first rows rescale and shift the channels."""
    n, count = stats.n_state, stats.count[:, None]
    slope, shift = change[: units.size, : stats.n_channels], change[: units.size, n]
    cross = slope @ stats.cross
    moved = np.outer(cross[0, :, n] + shift * count[0] / 2, shift)
    return replace(
        stats,
        gram=change @ stats.gram @ change.T,
        cross=(cross + shift[:, None] * stats.gram[:, None, n]) @ change.T,
        energy=stats.energy @ slope.T**2 + shift * (2 * cross[..., n] + shift * count),
        target_gram=slope @ stats.target_gram @ slope.T + moved + moved.T,
        n_inputs=int(units.inputs.live.sum()),
    )


def is_stream(X: Any) -> bool:
    """Whether X is an iterable of trials that need not fit in memory."""
    held = isinstance(X, (list, tuple, str, bytes, dict)) or hasattr(X, "shape") or hasattr(X, "__array__")
    return isinstance(X, Iterable) and not held and not is_container(X)


def batches(X: Iterable[Any], inputs: Iterable[Any] | None) -> Iterator[tuple[list[Any], Any, bool]]:
    """Lists of trials of bounded size, their inputs, and whether the stream has ended with them."""
    driven = None if inputs is None else iter(inputs)
    trials: list[Any] = []
    drives: list[Any] = []
    cells = 0
    for trial in X:
        if cells >= BATCH_CELLS:
            yield trials, None if driven is None else drives, False
            trials, drives, cells = [], [], 0
        # A generator may refill one buffer for every trial.
        trials.append(_own(trial))
        cells += int(np.size(trial))
        if driven is not None and (drive := next(driven, None)) is not None:
            drives.append(_own(drive))
    if driven is not None and next(driven, None) is not None:
        raise ValueError("inputs has more trials than X. Pass one array of inputs for each trial.")
    yield trials, None if driven is None else drives, True


def _own(trial: Any) -> Any:
    return trial.copy() if type(trial) is np.ndarray and trial.size < BATCH_CELLS else trial
