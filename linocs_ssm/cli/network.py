"""`linocs network`: from files to edges, graphs, a summary and a picture."""

from argparse import Namespace
from typing import Any

import numpy as np

from linocs_ssm.cli import results
from linocs_ssm.cli.folder import check_folder
from linocs_ssm.cli.reading import described, given, read_files, regions_of, remembered
from linocs_ssm.io.files import Recording
from linocs_ssm.io.storage import write
from linocs_ssm.networks.graphs import check_selection, to_networkx
from linocs_ssm.networks.inference import Options, infer_network
from linocs_ssm.networks.result import Network
from linocs_ssm.plots.network_page import findings


def run(arguments: Namespace) -> None:
    """Everything that can be refused is refused before the long work."""
    options = given(arguments, Options.__dataclass_fields__)
    check_selection(arguments.fdr, None, None, None)
    Options(**options)
    check_folder(arguments.out)
    recording = read_files(arguments, {"bin_size": "auto"})
    regions = regions_of(arguments, recording)
    print(f"Inferring a network from {described(recording)}.", flush=True)
    network = infer_network(
        recording.X, recording.inputs, random_state=arguments.seed, n_jobs=arguments.jobs, **options
    )
    network.model._command_ = {"regions": regions, "options": options} | remembered(arguments, recording)
    finish(network, recording, {"fdr": arguments.fdr}, arguments)


def finish(
    network: Network, recording: Recording | None, selection: dict[str, Any], arguments: Namespace
) -> None:
    """Write the result, with the edges that `selection`, which holds options of `to_networkx`, keeps."""
    fdr, regions = selection.get("fdr") or 0.05, network.model._command_.get("regions")
    shown: dict[str, Any] = {"fdr": fdr, "node_attributes": {"region": regions} if regions else None}
    scales = [*network.scales, *network.input_scales]
    options: dict[str, Any] = selection | shown | {"self_loops": False}
    edges = to_networkx(network, inputs=True, scales=scales, **options)
    links = to_networkx(network, same_step=True, **shown)
    files = {
        "network.npz": results.content(write, network),
        "network.png": results.picture(findings(network, fdr=fdr, regions=regions)),
        "summary.txt": f"{network.summary(fdr)}\n".encode(),
        "edges.csv": results.edge_table([(0, edges)]),
        "same-step.csv": results.edge_table([(0, links)]),
    } | results.graph_files({"graph-0": edges, "same-step": links}, arguments.gexf)
    labels = network._operators().labels
    trials = network.outliers if isinstance(network.outliers, list) else [network.outliers]
    if cells := [(n, row, labels[at]) for n, own in enumerate(trials) for row, at in np.argwhere(own)]:
        files["outliers.csv"] = results.csv_text(["trial", "row", "channel"], cells).encode()
    summary = {
        "summary": network.summary(fdr),
        "fdr": fdr,
        "options": network.model._command_.get("options"),
        "lags": network.lags,
        "channels": labels,
        "removed": network.removed,
    }
    files = results.with_summary(files, summary, network.model, recording, arguments)
    results.deliver(files, network.summary(fdr), arguments.out)
