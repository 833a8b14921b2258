"""What the caller asked of the reader, and what the reader says back."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from linocs_ssm.data.messages import listed

BIN_SIZE = 0.05
MOST_CHANNELS = 20_000  # one operator of that many takes 3.2 GB


@dataclass
class Request:
    """The options of `read`, and the notes that it collects."""

    channels: Sequence[str] = ()  # empty for all
    exclude: Sequence[str] = ()
    inputs: Sequence[str] = ()
    time: str | None = "auto"
    trials: Any = "auto"
    variable: str | None = None
    transpose: bool = False
    axes: Sequence[str] = ()
    header: int | str | None = "auto"
    decimal: str = "auto"
    encoding: str | None = None
    missing: Sequence[str] = ()
    bin_size: float | str = BIN_SIZE
    sigma: float | None = None
    # Options that come from an earlier fit. They hold only where the file has what they name.
    remembered: Sequence[str] = ()
    notes: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def choose(self, names: Sequence[str], place: str, kind: str, shown: Sequence[str] = ()) -> str:
        """The sheet, array or series that `variable` names, or the file's only one."""
        wanted = None if "variable" in self.remembered and self.variable not in names else self.variable
        if wanted in names or (wanted is None and len(names) == 1):
            return names[0] if wanted is None else wanted
        if not names:
            raise ValueError(f"{place} holds no {kind} of numbers to read.")
        fault = f"holds several {kind.removesuffix('s')}s" if wanted is None else f"has no {kind} {wanted!r}"
        found = listed(shown or map(repr, names), 40)
        others = ", and any that drive it with inputs=NAME" * (kind == "array")
        raise ValueError(f"{place} {fault}. It has: {found}. Pick one with variable=NAME{others}.")

    def check_width(self, count: int, place: str, size: str) -> None:
        if count > MOST_CHANNELS and not self.channels:
            raise ValueError(
                f"{place} ({size}) has {count:,} columns, and at most {MOST_CHANNELS:,} can be fitted. If "
                "each row is a channel, pass transpose=True. Otherwise pick some with channels=NAME."
            )


@dataclass
class Found:
    """The content of one file."""

    frames: list[Any]  # one for each trial, in time order, with the channels and then the inputs
    inputs: Sequence[str] = ()
    dt: float | None = None
    regions: dict[str, str] | None = None
    bin_size: float | None = None  # if the file held spikes


def split_names(known: Collection[str], wanted: Sequence[str]) -> list[str]:
    """a,b is one name if the file has it, and otherwise two."""
    parts = (part.strip() for name in wanted for part in ([name] if name in known else name.split(",")))
    return list(dict.fromkeys(parts))


def needs(module: str, extra: str, place: object) -> Any:
    """A library that one kind of file needs."""
    try:
        return import_module(module)
    except ImportError:
        raise ValueError(f'Reading {place} needs {module}. Run: pip install "linocs-ssm[{extra}]"') from None


def in_bytes(count: float) -> str:
    unit, size = next((pair for pair in (("GB", 1e9), ("MB", 1e6)) if count >= pair[1]), ("kB", 1e3))
    return f"{count / size:,.1f} {unit}"
