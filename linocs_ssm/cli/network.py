"""`linocs network`: from files to edges, graphs, a summary and a picture."""

import io
import json
from argparse import Namespace
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import networkx as nx
import numpy as np

from linocs_ssm.cli.folder import SUMMARY, check_folder, publish
from linocs_ssm.cli.reading import given, read_files, regions_of
from linocs_ssm.cli.results import _edge_table as edge_table
from linocs_ssm.cli.results import _plain as plain
from linocs_ssm.cli.results import csv_text
from linocs_ssm.io.storage import write
from linocs_ssm.networks.graphs import check_selection, to_networkx
from linocs_ssm.networks.inference import Options, infer_network
from linocs_ssm.networks.result import Network
from linocs_ssm.plots.network_page import findings


def run(arguments: Namespace) -> None:
    """Everything that can be refused is refused before the long work."""
    fdr, options = arguments.fdr, given(arguments, Options.__dataclass_fields__)
    check_selection(fdr, None, None, None)
    Options(**options)
    check_folder(arguments.out)
    recording = read_files(arguments, {"bin_size": "auto"})
    regions = regions_of(arguments, recording)
    network = infer_network(
        recording.X, recording.inputs, random_state=arguments.seed, n_jobs=arguments.jobs, **options
    )
    files = _files(network, fdr, regions, arguments.gexf)
    record = {
        "version": version("linocs-ssm"),
        "summary": network.summary(fdr),
        "fdr": fdr,
        "options": options,
        "lags": network.lags,
        "channels": network._operators().labels,
        "removed": network.removed,
        "sources": list(map(str, arguments.files)),
        "notes": recording.notes,
        "regions": regions,
        "dt": recording.dt,
        "files": [*files, SUMMARY],
    }
    files[SUMMARY] = (json.dumps(plain(record), indent=2) + "\n").encode()
    publish(arguments.out, files)
    print(f"\n{network.summary(fdr)}\n\nWrote {', '.join(files)} to {arguments.out}.")


def _files(network: Network, fdr: float, regions: dict[str, str] | None, gexf: bool) -> dict[str, bytes]:
    shown: dict[str, Any] = {"fdr": fdr, "node_attributes": {"region": regions} if regions else None}
    edges = to_networkx(
        network, self_loops=False, inputs=True, scales=[*network.scales, *network.input_scales], **shown
    )
    links = to_networkx(network, same_step=True, **shown)
    picture = findings(network, fdr=fdr, regions=regions)
    files = {
        "network.npz": _content(write, network),
        "network.png": _content(lambda figure, file: figure.savefig(file, format="png", dpi=140), picture),
        "summary.txt": f"{network.summary(fdr)}\n".encode(),
        "edges.csv": edge_table([(0, edges)]),
        "same-step.csv": edge_table([(0, links)]),
    }
    for name, graph in (("graph-0", edges), ("same-step", links)):
        files[f"{name}.graphml"] = _content(nx.write_graphml, graph)
        if gexf:
            files[f"{name}.gexf"] = _content(nx.write_gexf, graph)
    trials, labels = (
        network.outliers if isinstance(network.outliers, list) else [network.outliers],
        list(links),
    )
    cells = [
        (number, row, labels[channel])
        for number, own in enumerate(trials)
        for row, channel in np.argwhere(own)
    ]
    return files | ({"outliers.csv": csv_text(["trial", "row", "channel"], cells).encode()} if cells else {})


def _content(writer: Callable[[Any, Any], object], value: Any) -> bytes:
    buffer = io.BytesIO()
    writer(value, buffer)
    return buffer.getvalue()
