"""The files and the closing words of a result."""

import csv
import io
import json
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import networkx as nx
import numpy as np

from linocs_ssm.cli.folder import SUMMARY, publish
from linocs_ssm.cli.overview import overview
from linocs_ssm.cli.parser import in_flags
from linocs_ssm.io.cells import FORMULA_STARTS, is_value
from linocs_ssm.io.files import Recording
from linocs_ssm.io.storage import write
from linocs_ssm.networks.graphs import to_networkx

STRONGEST = 8


@dataclass
class Networks:
    main: list[nx.DiGraph]
    between: nx.DiGraph | None
    within: list[nx.DiGraph]

    def by_file(self) -> dict[str, nx.DiGraph]:
        named = {f"graph-{index}": graph for index, graph in enumerate(self.main)}
        named |= {} if self.between is None else {"between-regions": self.between}
        return named | {f"within-region-{index}": graph for index, graph in enumerate(self.within)}


def networks(model: Any, selection: dict[str, Any]) -> Networks:
    def graphs(own: Any, options: dict[str, Any], name: str = "") -> list[nx.DiGraph]:
        kept = own._command_
        source = SimpleNamespace(model=own, **kept["statistics"]) if "statistics" in kept else own
        regions = {"region": kept["regions"]} if kept.get("regions") else None
        found = to_networkx(
            source, inputs=True, scales=kept.get("scales"), node_attributes=regions, **options
        )
        if name:
            found.name = name
        return found if isinstance(found, list) else [found]

    # The regions' models are linear, and have the main one's lags only if that is linear too.
    plain = {key: value for key, value in selection.items() if key not in ("step", "trial", "lag")}
    plain |= {"lag": selection.get("lag")} if hasattr(model, "modes") else {}
    between, within = model._command_.get("between"), model._command_.get("within", {})
    return Networks(
        graphs(model, selection),
        between and graphs(between, plain, "between regions")[0],
        [graphs(own, plain, f"within {region}")[0] for region, own in within.items()],
    )


def render(
    model: Any, found: Networks, recording: Recording | None, selection: dict[str, Any], arguments: Namespace
) -> dict[str, bytes]:
    """Every file's content, so that nothing is left to fail but the disk."""
    graphs = found.by_file()
    files = {"model.npz": content(write, model), "edges.csv": edge_table(enumerate(found.main))}
    if regional := list(graphs.values())[len(found.main) :]:
        files["region-edges.csv"] = edge_table((graph.name, graph) for graph in regional)
    files |= graph_files(graphs, arguments.gexf)
    files["overview.png"] = picture(overview(model, found.main, found.between, recording))
    summary = {
        "model": type(model).__name__,
        "summary": model.summary(),
        "options": model.get_params(),
        "chosen": {
            n: getattr(model, f"{n}_")
            for n in ("horizon", "ridge", "anchor", "smoothness", "lags", "input_lags")
            if hasattr(model, f"{n}_")
        },
        "converged": model.converged_,
        "heldout": model.heldout_,
        "channels": [str(node) for node, kind in found.main[0].nodes(data="kind") if kind != "input"],
        "inputs": [node for node, kind in found.main[0].nodes(data="kind") if kind == "input"],
        "selection": selection,
        "graphs": [
            {"file": f"{n}.graphml", "name": g.name, "edges": g.number_of_edges()} for n, g in graphs.items()
        ],
    }
    return with_summary(files, summary, model, recording, arguments)


def with_summary(
    files: dict[str, bytes],
    summary: dict[str, Any],
    model: Any,
    recording: Recording | None,
    arguments: Namespace,
) -> dict[str, bytes]:
    """The files, and the summary that lists them and says where the result comes from."""
    summary = {
        "version": version("linocs-ssm"),
        **summary,
        "sources": list(map(str, arguments.files or [arguments.saved])),
        "notes": recording.notes if recording else [],
        "regions": model._command_.get("regions"),
        "dt": model._command_.get("dt"),
        "files": [*files, SUMMARY],
    }
    return files | {SUMMARY: (json.dumps(_plain(summary), indent=2) + "\n").encode()}


def content(writer: Callable[[Any, Any], object], value: Any) -> bytes:
    buffer = io.BytesIO()
    writer(value, buffer)
    return buffer.getvalue()


def picture(figure: Any) -> bytes:
    return content(lambda page, file: page.savefig(file, format="png", dpi=140), figure)


def graph_files(graphs: dict[str, nx.Graph], gexf: bool) -> dict[str, bytes]:
    writers = {"graphml": nx.write_graphml} | ({"gexf": nx.write_gexf} if gexf else {})
    return {
        f"{name}.{ending}": content(writer, graph)
        for name, graph in graphs.items()
        for ending, writer in writers.items()
    }


def deliver(files: dict[str, bytes], words: str, folder: Path) -> None:
    publish(folder, files)
    print(f"\n{words}\n\nWrote {', '.join(files)} to {folder}.")


def report(model: Any, found: Networks, selection: dict[str, Any]) -> str:
    fdr, lines = selection.get("fdr"), list(map(in_flags, model.summary().splitlines()))
    tested = f"at a false discovery rate of {fdr}" if fdr else "not tested against chance"
    for graphs, what in ((found.main, "channels"), ([found.between] if found.between else [], "regions")):
        edges = [
            (f"{f'{graph.name}: ' * (len(graphs) > 1)}{source} -> {target}", own)
            for graph in graphs
            for (source, target), own in graph.edges.items()
            if source != target and graph.nodes[source].get("kind") != "input"
        ]
        if graphs and len(graphs[0]) - sum(kind == "input" for _, kind in graphs[0].nodes(data="kind")) > 1:
            count = f"{len(edges)} edge{'s' * (len(edges) != 1)} between {what}"
            lines += ["", f"{count}, {tested}.{' The strongest:' * bool(edges)}", *_strongest(edges)]
    return "\n".join(lines)


def _strongest(edges: list[tuple[str, dict[str, Any]]]) -> Iterator[str]:
    shown = sorted(edges, key=lambda edge: -abs(edge[1].get("standardized", edge[1]["weight"])))[:STRONGEST]
    forms = {"weight": "{:+10.4g}", "standardized": "{:+.3f} sd", "lag": "lag {}", "q": "q {:.2g}"}
    for label, own in shown:
        details = "  ".join(form.format(own[key]) for key, form in forms.items() if key in own)
        yield f"  {label:{max(len(label) for label, _ in shown)}}  {details}"


def csv_text(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: Any) -> Any:
        if isinstance(value, str) and value.startswith(FORMULA_STARTS) and not is_value(value):
            return f"'{value}"
        return value if value == value else ""

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(cell, header))
    writer.writerows(map(cell, row) for row in rows)
    return text.getvalue()


def edge_table(graphs: Iterable[tuple[Any, nx.DiGraph]]) -> bytes:
    edges = [(label, a, b, own) for label, graph in graphs for (a, b), own in graph.edges.items()]
    keys = list(dict.fromkeys(["weight", *(key for *_, own in edges for key in own)]))
    rows = ([label, a, b, *map(own.get, keys)] for label, a, b, own in edges)
    return csv_text(["graph", "source", "target", *keys], rows).encode()


def _plain(value: Any) -> Any:
    """Strict JSON has no arrays of NumPy's, and no NaN."""
    value = value.tolist() if isinstance(value, (np.ndarray, np.generic)) else value
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return list(map(_plain, value))
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    return value if value is None or isinstance(value, (int, str)) else type(value).__name__
