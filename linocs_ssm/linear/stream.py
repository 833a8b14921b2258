"""Sums that grow batch by batch, for recordings that can be read only once."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from linocs_ssm.data.gaps import Filler
from linocs_ssm.data.scaling import Scaling, Spread, listed, measure
from linocs_ssm.data.trials import Array, Trials, as_inputs, as_trials, read_rows
from linocs_ssm.linear.fitting import FOLDS, Plan
from linocs_ssm.linear.reading import Reader
from linocs_ssm.linear.statistics import SufficientStats
from linocs_ssm.linear.units import Units

BATCH_CELLS = 2**22  # 32 MB of float64


@dataclass
class Ledger:
    """Running sums, in the units of the first batch. Those of all the data are known only at the end."""

    reader: Reader
    sums: list[SufficientStats]  # the folds, then the total
    spreads: list[Spread]  # of the channels, then of the inputs
    tail: list[Array]  # the last trial's last rows and their inputs, for a batch that continues it
    longest: int = 0

    @classmethod
    def open(cls, spreads: list[Spread], lags: int, horizon: int, seed: int) -> "Ledger":
        # A channel that is constant so far may yet vary, so only those with no data at all are left out.
        scalings = [replace(Scaling.of(spread), live=spread.count > 0) for spread in spreads]
        reader = Reader(Units(scalings[0], scalings[1]), lags, horizon, seed)
        return cls(reader, [reader.nothing()] * (FOLDS + 1), [], [])

    def plus(self, trials: Trials, inputs: Trials, spreads: list[Spread], continues: bool) -> "Ledger":
        """A new ledger with this batch added, so a batch that fails leaves the old one whole."""
        units = self.reader.units
        for source, scaling, spread in zip(
            (trials, inputs), (units.channels, units.inputs), spreads, strict=True
        ):
            if (late := (spread.count > 0) & ~scaling.live).any():
                raise ValueError(
                    f"The first batch had no data for {listed(np.array(source.labels)[late])}. "
                    "Begin with a batch that has data in every channel and input."
                )
        reader = self.reader
        if reader.filler is None and not spreads[0].is_complete(units.channels.live):
            reader = reader.prepared(trials)
        folds, total = reader.folds(trials, inputs, FOLDS)
        span, lengths = reader.horizon + reader.lags - 1, trials.lengths
        tail = [
            read_rows(source.arrays[-1], max(lengths[-1] - span, 0), lengths[-1])
            for source in (trials, inputs)
        ]
        if continues and self.tail:
            heads = (read_rows(source.arrays[0], 0, span) for source in (trials, inputs))
            y, u = (np.vstack(pair) for pair in zip(self.tail, heads, strict=True))
            seam = len(self.tail[0])
            total = total + reader.sums(y, u, 0, seam) - reader.sums(y, u, 0, seam, seam)
            lengths[0] += self.longest
            if len(lengths) == 1 and trials.lengths[0] < span:
                tail = [y[-span:], u[-span:]]
        return Ledger(
            reader,
            [old + new for old, new in zip(self.sums, [*folds, total], strict=True)],
            [old + new for old, new in zip(self.spreads, spreads, strict=True)] if self.spreads else spreads,
            [rows.copy() for rows in tail],
            max(self.longest, *lengths),
        )

    def to_data(self) -> dict[str, Any]:
        """Plain arrays and numbers, which can be saved."""
        return asdict(self)

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Ledger":
        reader = data["reader"]
        units = Units(Scaling(**reader["units"]["channels"]), Scaling(**reader["units"]["inputs"]))
        return cls(
            Reader(**{**reader, "units": units, "filler": reader["filler"] and Filler(**reader["filler"])}),
            [SufficientStats(**sums) for sums in data["sums"]],
            [Spread(**spread) for spread in data["spreads"]],
            data["tail"],
            data["longest"],
        )


def record(
    plan: Plan,
    stream: Iterable[tuple[Any, Any]],
    ledger: Ledger | None,
    continues: bool,
    names: tuple[list[str] | None, list[str] | None],
    seed: int,
) -> tuple[Ledger, Trials, Trials]:
    """Check each batch of (trials, inputs) and add it. Returns the last batch too, for its names."""
    for X, inputs in stream:
        D, M = (len(spread.mean) for spread in ledger.spreads) if ledger else (None, None)
        trials = as_trials(X, names=names[0], n_channels=D, lazy=True)
        driven = as_inputs(inputs, trials.lengths, names=names[1], n_inputs=M)
        names, spreads = (trials.names, driven.names), [measure(trials), measure(driven, "inputs")]
        if ledger is None:
            horizon = plan.reach(Units(Scaling.of(spreads[0]), Scaling.of(spreads[1])), trials.lengths)
            ledger = Ledger.open(spreads, plan.lags, horizon, seed)
        needed = 1 if isinstance(plan.horizon, str) else plan.horizon
        if plan.lags != ledger.reader.lags or needed > ledger.reader.horizon:
            raise ValueError("lags cannot change, nor the horizon grow, between batches. Start a new model.")
        ledger = ledger.plus(trials, driven, spreads, continues)
    assert ledger is not None
    return ledger, trials, driven


def is_stream(X: Any) -> bool:
    """Whether X is an iterable of trials that need not fit in memory."""
    held = isinstance(X, (list, tuple, str, bytes, dict)) or hasattr(X, "shape") or hasattr(X, "__array__")
    return isinstance(X, Iterable) and not held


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
