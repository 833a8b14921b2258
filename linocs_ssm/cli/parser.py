"""The command's arguments. A flag that is left out is absent, so the library's own default holds."""

import re
from argparse import (
    SUPPRESS,
    ArgumentParser,
    ArgumentTypeError,
    BooleanOptionalAction,
    RawDescriptionHelpFormatter,
)
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

MODELS = {
    "linear": "LinearLinocs",
    "switching": "SwitchingLinocs",
    "decomposed": "DecomposedLinocs",
    "varying": "TimeVaryingLinocs",
}


def _value(text: str) -> Any:
    """A number, None or a word such as "auto". The option that gets it says whether it is valid."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return _name(text)


def _name(text: str) -> str | None:
    return None if text.lower() == "none" else text


def _values(text: str) -> Any:
    return [_value(part) for part in text.split(",")] if "," in text else _value(text)


def _seed(text: str) -> int:
    if not (text.isdecimal() and int(text) < 2**32):
        raise ArgumentTypeError(f"{text!r} is not a whole number from 0 to {2**32 - 1}")
    return int(text)


def _flag(metavar: str, help: str, type: Any = _value, **others: Any) -> dict[str, Any]:
    return {"metavar": metavar, "help": help, "type": type, **others}


def _columns(help: str) -> dict[str, Any]:
    return _flag("NAME", help, str, nargs="+", action="extend")


# Each table is keyed by the name of the option in the library.
READING = {
    "channels": _columns("the columns, or arrays, to fit (default: all)"),
    "exclude": _columns("columns to leave out"),
    "inputs": _columns("columns, or arrays, that are external inputs"),
    "time": _flag("NAME", "the time column, or none (default: found by its name or values)", _name),
    "trials": _flag("NAME", "the column that labels trials, or an NWB table of intervals, or none", _name),
    "variable": _flag("NAME", "the array, sheet, table or series, if the file has several", str),
    "transpose": {"action": BooleanOptionalAction, "help": "the file has a channel to a row"},
    "axes": _flag("ORDER", "the order of an array's axes, such as channel,time,trial", str, nargs="+"),
    "header": _flag("LINE", "the line that holds the names, or none"),
    "decimal": _flag("MARK", "the decimal mark, . or ,", str),
    "encoding": _flag("NAME", "a code page other than UTF-8, UTF-16 or Windows-1252", str),
    "missing": _flag(
        "MARK", "further marks of a missing value, such as -9999", str, nargs="+", action="extend"
    ),
    "bin_size": _flag("SECONDS", "the width of a bin of spikes, or auto (default: 0.05; for network, auto)"),
    "sigma": _flag("SECONDS", "the spike kernel's standard deviation (default: a tenth of a bin)"),
}
FITTING = {
    "horizon": _flag("STEPS", "the longest prediction trained on; 1 is least squares (default: auto)"),
    "max_horizon": _flag("STEPS", "the longest horizon that auto tries"),
    "weights": _flag("KIND", "uniform, linear, exponential, sequential, adaptive, or 1,0.5,...", _values),
    "anchor": _flag("KIND", "where predictions start: auto, observed or denoised"),
    "ridge": _flag("AMOUNT", "the penalty on every k-step map (default: auto)"),
    "lags": _flag("N", "rows of the past that drive each step, or auto (default: 1)"),
    "input_lags": _flag("N", "rows of the inputs that drive each step, or auto (default: 1)"),
    "detrend": _flag(
        "WHAT", "remove first: auto, baselines, linear, drift, cycles, or a period in rows", _values
    ),
    "max_radius": _flag("RADIUS", "a bound on the spectral radius; 1 keeps the fit stable"),
    "rank": _flag("N", "fit in N principal components, for many hundreds of channels"),
    "smoothness": _flag("AMOUNT", "the penalty on an operator's change over time (default: auto)"),
    "n_nonzero": _flag("N", "entries that a time-varying operator may use"),
    "knot_spacing": _flag("STEPS", "steps between an operator's free values (default: auto)"),
    "sparsity": _flag("AMOUNT", "the penalty on basis operators that act together (default: auto)"),
    "signed": {"action": "store_true", "help": "let a decomposed model's coefficients be negative"},
    "max_states": _flag("N", "the most states that --states auto tries"),
    "n_restarts": _flag("N", "random starts of a switching or decomposed fit"),
    "max_iter": _flag("N", "the limit on iterations"),
}
INFERRING = {
    "lags": _flag("N", "rows of the past that drive each step"),
    "channel_noise": {"action": BooleanOptionalAction, "help": "each channel has measurement noise"},
    "shared_noise": _flag("N", "sources of noise that channels share, such as a common reference"),
    "drivers": _flag("N", "unrecorded processes that drive the channels"),
    "same_step": {"action": BooleanOptionalAction, "help": "the fit allows for links within one step"},
    "outliers": {"action": BooleanOptionalAction, "help": "treat wild cells and artefacts as missing"},
    "evoked": {"action": BooleanOptionalAction, "help": "remove the mean over the trials"},
    "detrend": _flag("WHAT", "none, baselines, linear, drift, cycles, or a period in rows", _values),
}
SELECTING = {
    "fdr": _flag("RATE", "keep the edges that a bootstrap supports, at this false discovery rate"),
    "threshold": _flag("SIZE", "keep edges of at least this size, in standard deviations"),
    "top": _flag("N", "keep each graph's N largest edges"),
    "lag": _flag("N", "show this lag (default: each pair's most telling one)"),
    "trial": _flag("N", "the trial that --step counts in, from 0"),
}
_ALIASES = {
    "n_states": "states",
    "n_operators": "operators",
    "n_jobs": "jobs",
    "n_resamples": "resamples",
    "random_state": "seed",
    "steps": "steps",
    "step": "step",
}

_FORMATS = "a text table, .xlsx, .parquet, .npy, .npz, .mat, .h5, .edf, .fif, .set or .nwb"
_EXAMPLES = {
    "network": """
  linocs network recording.csv --out out
  linocs network trial_*.csv --inputs light --fdr 0.01 --drivers 0 --out out""",
    "fit": """
  linocs fit recording.csv --fdr 0.05 --out out
  linocs fit trial_*.csv --model switching --states 4 --out out
  linocs fit runs.xlsx --variable Sheet2 --inputs u1 u2 --lags 3 --out out
  linocs fit session.nwb --bin-size 0.1 --fdr 0.05 --out out""",
    "predict": """
  linocs predict out/model.npz new.csv --steps 10 --out predicted.csv
  linocs predict out/model.npz new.csv --forecast 100 --interval 0.9 --out future.csv""",
    "graph": """
  linocs graph out/model.npz --top 20 --no-self-loops --gexf --out top20
  linocs graph out/model.npz recording.csv --fdr 0.01 --out strict""",
    "demo": "\n  linocs demo --seed 3",
    "install-ssm": "\n  linocs install-ssm",
}


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See {self.prog} --help.\n")


def build_parser() -> ArgumentParser:
    def page(examples: str) -> dict[str, Any]:
        return {
            "epilog": f"examples:{examples}",
            "formatter_class": RawDescriptionHelpFormatter,
            "argument_default": SUPPRESS,
            "allow_abbrev": False,  # or a new flag could break a script
        }

    def command(name: str, help: str) -> ArgumentParser:
        return commands.add_parser(name, help=help, description=help, **page(_EXAMPLES[name]))

    firsts = "".join("\n" + text.splitlines()[1] for text in _EXAMPLES.values())
    parser = _Parser(
        "linocs", description="Learn interaction networks from noisy time series.", **page(firsts)
    )
    parser.add_argument("--version", action="version", version=f"linocs {version('linocs-ssm')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    network = command("network", "find which channels drive which, allowing for the recording's flaws")
    network.add_argument("files", nargs="+", **_flag("FILE", _FORMATS, Path))
    network.add_argument("--out", required=True, **_flag("DIR", "the folder for the result", Path))
    network.add_argument(
        "--fdr", default=0.05, **_flag("RATE", "false discovery rate (default: 0.05)", float)
    )
    _add(network.add_argument_group("what to allow for (default: as the data call for)"), INFERRING)
    _add_running(network, network)
    _add(network.add_argument_group("reading the files"), READING)

    fit = command("fit", "fit a model to files, and write its networks")
    fit.add_argument("files", nargs="+", **_flag("FILE", _FORMATS, Path))
    fit.add_argument("--out", required=True, **_flag("DIR", "the folder for the result", Path))
    model = fit.add_argument_group("the model")
    model.add_argument("--model", choices=list(MODELS), default="linear", help="default: linear")
    model.add_argument("--states", "--operators", **_flag("N", "states (or auto), or basis operators"))
    _add(model, FITTING)
    _add_networks(fit)
    _add(fit.add_argument_group("reading the files"), READING)

    predict = command("predict", "predict the rows of files with a saved model")
    predict.add_argument("saved", **_flag("MODEL", "a model.npz or network.npz", Path))
    predict.add_argument("files", nargs="+", **_flag("FILE", "data with the model's channels", Path))
    predict.add_argument(
        "--out", default=None, **_flag("CSV", "the table to write (default: print it)", Path)
    )
    reach = predict.add_mutually_exclusive_group()
    reach.add_argument("--steps", **_flag("N", "predict each row from N rows before it (default: 1)"))
    reach.add_argument(
        "--forecast", **_flag("N", "continue each trial by N rows, or with inputs, redo its last N")
    )
    predict.add_argument(
        "--interval",
        nargs="?",
        const=0.95,
        **_flag("SHARE", "add columns for the interval that holds this share of values (alone: 0.95)"),
    )
    _add(predict.add_argument_group("reading the files (default: as fit read them)"), READING)

    graph = command("graph", "write the networks of a saved model, with another choice of edges")
    graph.add_argument("saved", **_flag("MODEL", "a model.npz or network.npz", Path))
    graph.add_argument("files", nargs="*", default=[], **_flag("FILE", "its data, if --fdr needs them", Path))
    graph.add_argument("--out", required=True, **_flag("DIR", "the folder for the result", Path))
    _add_networks(graph)
    _add(graph.add_argument_group("reading the files (default: as fit read them)"), READING)

    demo = command("demo", "compare stock ssm with the lookahead fit on a noisy switching system")
    demo.add_argument("--out", default=Path("linocs-demo"), **_flag("DIR", "default: linocs-demo", Path))
    demo.add_argument("--seed", default=0, **_flag("N", "default: 0", _seed))
    command("install-ssm", "install ssm into this environment, for ssm scripts and the demo")
    return parser


def in_flags(message: str) -> str:
    """A message of the library's on one line, with its options spelt as the command's flags."""
    flags = {
        name: name for name in (*READING, *FITTING, *INFERRING, *SELECTING) if name != "threshold"
    } | _ALIASES
    pattern = rf"(?<![^\s(])({'|'.join(flags)})="
    spelt = re.sub(pattern, lambda match: f"--{flags[match[1]].replace('_', '-')} ", message)
    spelt = re.sub(
        r"(--[a-z-]+) (?:[\"'](auto|baselines|observed|denoised)[\"']|(None))", _plain_value, spelt
    )
    return " ".join(spelt.replace("--transpose True", "--transpose").split())


def _plain_value(match: re.Match[str]) -> str:
    return f"{match[1]} {match[2] or 'none'}"


def _add(group: Any, flags: dict[str, dict[str, Any]]) -> None:
    for name, flag in flags.items():
        group.add_argument(f"--{name.replace('_', '-')}", **flag)


def _add_networks(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("the networks")
    _add(group, SELECTING)
    group.add_argument(
        "--step", nargs="+", **_flag("T", "of operators that change: one step, or START STOP", int)
    )
    group.add_argument(
        "--no-self-loops", dest="self_loops", action="store_false", help="leave out the diagonal"
    )
    running = parser.add_argument_group("running")
    running.add_argument("--resamples", **_flag("N", "the bootstrap's resamples (default: 200)"))
    _add_running(group, running)


def _add_running(group: Any, running: Any) -> None:
    group.add_argument("--regions", **_flag("FILE", "a table of two columns: channel, region", Path))
    group.add_argument("--gexf", action="store_true", default=False, help="also write GEXF, for Gephi")
    running.add_argument("--seed", default=0, **_flag("N", "seeds every random choice (default: 0)", _seed))
    running.add_argument("--jobs", default=None, **_flag("N", "cores to use; -1 is all (default: 1)", int))
