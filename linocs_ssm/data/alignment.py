"""Give inputs a row for each time step of a recording."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from linocs_ssm.data.containers import is_pandas
from linocs_ssm.data.messages import warn
from linocs_ssm.data.names import places

if TYPE_CHECKING:
    from linocs_ssm.data.timeline import Timeline
    from linocs_ssm.data.trials import Trials


def pair_trials(inputs: "Trials", trials: "Trials") -> None:
    """Give the inputs the trials of X: by their labels, or by their rows if one table holds them all."""
    if trials.layout != "stack":
        return
    own, theirs = inputs.containers[0], trials.containers[0]
    if inputs.layout == "stack" and own.keys and theirs.keys:
        if lacking := set(theirs.keys) - set(own.keys):
            label = ", ".join(map(str, next(key for key in theirs.keys if key in lacking)))
            raise ValueError(f"The index of inputs lacks the trial {label} of X. Give both the same trials.")
        order = places(theirs.keys, own.keys)
        inputs.arrays, inputs.sources = [inputs.arrays[n] for n in order], [inputs.sources[n] for n in order]
    elif inputs.layout == "one" and theirs.rows and _tells_time(inputs.sources[0]):
        inputs.arrays, inputs.sources = inputs.arrays * len(theirs.rows), inputs.sources * len(theirs.rows)
    elif inputs.layout == "one" and theirs.rows and inputs.lengths[0] == sum(map(len, theirs.rows)):
        inputs.arrays = inputs.sources = [inputs.arrays[0][rows] for rows in theirs.rows]


def _tells_time(source: Any) -> bool:
    if not is_pandas(source):
        return False
    from linocs_ssm.data.timeline import tells_time

    return tells_time(source.index)


def aligned(inputs: "Trials", trials: "Trials", number: int, extra: int) -> NDArray[Any]:
    """One trial's inputs on its grid of steps."""
    rows, source, line = inputs.arrays[number], inputs.sources[number], trials.timelines.get(number)
    own, timed = trials.sources[number], _tells_time(source)
    count, labelled = own.shape[0], is_pandas(source) and is_pandas(own)
    same = labelled and len(source) == count + extra and source.index[:count].equals(own.index)
    if same and not (extra and timed):
        return _row_by_row(rows, line, number, extra)
    if labelled and line is not None and (timed if line.is_time else not timed):
        from linocs_ssm.data.timeline import rows_at

        found = rows_at(line, source.index, extra)
        lacking = np.append(found[line.steps], found[line.length :]) < 0
        if not lacking.any() and (timed or len(source) != count + extra or set(found) >= set(range(count))):
            return np.where(found[:, None] < 0, np.nan, rows[found])
        if timed:
            raise ValueError(
                f"The index of inputs lacks {lacking.sum()} of the times that are needed, such as "
                f"{line.index.append(line.following(max(extra, 1)))[lacking.argmax()]}"
                f", or repeats them. Its own run from {source.index.min()} to {source.index.max()}. Give it "
                f"a row for each time of X{' and of the forecast' * bool(extra)}. To match row by row, pass "
                "inputs.to_numpy()."
            )
    if labelled and line is None and own.index.is_unique and source.index.is_unique and not extra:
        found = source.index.get_indexer(own.index)  # labels that are no times
        if (found >= 0).all():
            return rows[found]
    if labelled and not timed and len(source) == count + extra:
        if not (line and line.is_time) and not np.array_equal(source.index, np.arange(len(source))):
            message = "X and inputs have different indexes, and are matched row by row."
            warn(f"{message} If that is meant, pass inputs.to_numpy().")
    elif timed and not _is_plain(source.index):
        raise ValueError(
            "The index of inputs is out of order or leaves out steps, and X has no times to match it to. "
            "Give X the same index. To match row by row, pass inputs.to_numpy()."
        )
    return _row_by_row(rows, line, number, extra)


def _is_plain(index: Any) -> bool:
    from linocs_ssm.data.timeline import Origin, timelines

    (line,) = timelines([index], Origin("inputs", "pass inputs.to_numpy()"))
    return line is None or line.is_plain


def _row_by_row(rows: NDArray[Any], line: "Timeline | None", number: int, extra: int) -> NDArray[Any]:
    if line is None or line.is_plain:
        return rows
    in_order = bool((np.diff(line.steps) > 0).all())
    if in_order and len(rows) == line.length + extra:
        return rows
    if len(rows) != len(line.steps) + extra:
        raise other_length(number, len(rows), len(line.steps) + extra)
    if extra and not in_order:
        raise ValueError(
            "X is not in time order, so it is not clear which rows of inputs belong to the forecast. "
            "Give inputs an index of times too, or sort both."
        )
    return spread_out(rows, np.append(line.steps, line.length + np.arange(extra)))


def other_length(number: int, found: int, needed: int) -> ValueError:
    return ValueError(
        f"trial {number} of inputs has {found} rows, but {needed} are needed. "
        "Pass one row of inputs for each step: u[t] drives x[t]."
    )


def spread_out(rows: NDArray[Any], steps: NDArray[Any]) -> NDArray[Any]:
    grid = np.full((steps.max() + 1, rows.shape[1]), np.nan)
    grid[steps] = rows
    return grid
