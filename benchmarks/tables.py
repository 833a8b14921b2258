"""Markdown tables of measurements, for the terminal and for the manual's page of benchmarks."""

import os
import platform
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SECTIONS = ROOT / "docs" / "benchmarks"


def publish(section: str, title: str, method: str, header: Sequence[str], rows: Iterable[Sequence]) -> None:
    """Print one table, and write it to docs/benchmarks/SECTION.md with its method, command and hardware.

    A cell is text, a number, which keeps three significant digits, or None for what was not measured.
    """
    lines = [_line(header), "|" + " --- |" * len(header), *map(_line, rows)]
    origin = f"Measured by `{_command()}` on {_hardware()}."
    text = "\n\n".join([f"### {title}", method.strip(), "\n".join(lines), origin]) + "\n"
    print(f"\n{text}", flush=True)
    SECTIONS.mkdir(exist_ok=True)
    (SECTIONS / f"{section}.md").write_text(text, encoding="utf-8")


def _line(cells):
    return f"| {' | '.join(map(_text, cells))} |"


def _text(cell):
    if cell is None or isinstance(cell, str):
        return (cell or "").replace("|", r"\|")
    return f"{cell:,.0f}" if 1000 <= abs(cell) < 1e6 else f"{cell:.3g}"


def _command():
    """As a reader would type it: a path on this machine becomes its last part, in capitals."""
    words = [Path(word).name.upper() if Path(word).is_absolute() else word for word in sys.argv[1:]]
    return " ".join([f"python benchmarks/{Path(sys.argv[0]).name}", *words])


def _hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor() or platform.machine()
    return f"{os.cpu_count()} cores ({processor}), {platform.system()}, Python {platform.python_version()}"
