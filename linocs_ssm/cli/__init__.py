"""The linocs command."""

import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module

from linocs_ssm.cli.parser import build_parser, in_flags


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0, or 2 after a message, or 130 after Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a terminal that lacks µ or ² must not cost the result
            stream.reconfigure(errors="backslashreplace")
    try:
        arguments = build_parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    seen = set()

    def show(message: Warning | str, *_: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            print(f"linocs: warning: {in_flags(str(message))}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show  # type: ignore[assignment]
            warnings.simplefilter("always", UserWarning)
            _run(arguments)
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, ImportError, MemoryError) as error:
        message = str(error) or "Out of memory. Use fewer channels, rows or steps ahead."
        print(f"linocs: error: {in_flags(message)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("linocs: interrupted.", file=sys.stderr)
        return 130
    return 0


def _run(arguments: Namespace) -> None:
    """Each subcommand is imported as it runs, so that --help is quick and only some need ssm."""
    if arguments.command == "install-ssm":
        from linocs_ssm.cli.install import install_ssm

        install_ssm()
    elif arguments.command in ("network", "predict"):
        import_module(f"linocs_ssm.cli.{arguments.command}").run(arguments)
    elif arguments.command == "demo":
        from linocs_ssm.cli.demo import run_demo

        run_demo(arguments.out, arguments.seed)
    else:
        from linocs_ssm.cli import commands

        getattr(commands, arguments.command)(arguments)
