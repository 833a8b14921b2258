"""Operators as directed graphs: the edge j -> i carries A[i, j]."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import networkx as nx
import numpy as np

from linocs_ssm.data.memory import check_memory
from linocs_ssm.data.options import check_amount, check_count
from linocs_ssm.data.trials import Array, distinct
from linocs_ssm.networks.operators import Operators, Step, operators_of
from linocs_ssm.networks.pvalues import q_values


def to_networkx(
    model: Any,
    *,
    fdr: float | None = None,
    threshold: float | None = None,
    top: int | None = None,
    self_loops: bool = True,
    scales: Any = None,
    lag: int | None = None,
    inputs: bool = False,
    names: Sequence[Any] | None = None,
    node_attributes: Mapping[str, Any] | None = None,
    step: Step = None,
    trial: int | None = None,
    space: str = "latent",
    same_step: bool = False,
) -> Any:
    """Turn a model's operator into a graph, in which the edge j → i carries A[i, j].

    Parameters
    ----------
    model
        The result of `infer_network`, `compare_networks` or `bootstrap`, a fitted estimator, an ssm model,
        or dynamax's parameters.
    fdr, threshold, top : optional
        Keep the edges with q at most `fdr`, of at least that size, and of those the `top` largest.
    self_loops : bool
        Whether to keep each channel's effect on itself.
    scales : optional
        Each channel's standard deviation. Edges then get a `standardized` weight, and sizes go by it.
    lag : int, optional
        The lag to show, from 1. By default each pair of channels shows its most telling one.
    inputs : bool
        Add a node for each external input, with edges from B. Only `infer_network` gives those error bars.
    names : optional
        The nodes, in channel order. By default the fitted names, or else 0, 1, ...
    node_attributes : dict, optional
        Such as {"region": regions}, each with values in channel order or by node.
    step, trial : optional
        For operators that change in time, one step or the mean over (start, stop).
    space : "latent" or "observed"
        For a latent model, its own graph or the image of that among the channels.
    same_step : bool
        Give the links within one step that `infer_network` found. Their weights are partial correlations.

    Returns
    -------
    networkx.DiGraph, or a list with one for each state or basis operator
        With `same_step`, an undirected `networkx.Graph`.

    Examples
    --------
    >>> from linocs_ssm import LinearLinocs, synthetic, to_networkx
    >>> model = LinearLinocs(horizon=3).fit(synthetic.rotation(200, random_state=0).y)
    >>> list(to_networkx(model, self_loops=False).edges)
    [(0, 1), (1, 0)]
    """
    check_selection(fdr, threshold, top, lag)
    found = operators_of(model, step, trial, space)
    if fdr is not None and not found.statistics:
        raise ValueError(
            "fdr= needs error bars. Pass infer_network(X), or bootstrap(model, X), in place of the model."
        )
    if lag is not None and lag > found.lags:
        raise ValueError(f"lag={lag} does not exist. The model has lags={found.lags}.")
    if same_step and not found.same_step:
        raise ValueError("same_step=True needs the result of infer_network, which tests those links.")
    if same_step and (inputs or lag is not None):
        raise ValueError("Links within one step have no lag and no inputs. Leave lag= and inputs= out.")
    nodes, sources = _nodes(found, names, inputs)
    attributes = {key: _by_node(key, values, nodes) for key, values in (node_attributes or {}).items()}
    graphs = []
    for index, title in enumerate(found.titles):
        graph = (nx.Graph if same_step else nx.DiGraph)(**({"name": title} if title else {}))
        graph.add_nodes_from(nodes, **({"kind": "channel"} if len(sources) > len(nodes) else {}))
        graph.add_nodes_from(sources[len(nodes) :], kind="input")
        for key, values in attributes.items():
            nx.set_node_attributes(graph, values, key)
        if same_step:
            tables = found.same_step | {"weight": np.tril(found.same_step["weight"], -1)}
        else:
            tables = _edge_tables(found, index, lag, len(sources))
        if scales is not None and not same_step:
            deviation = _deviations(scales, sources)
            tables["standardized"] = tables["weight"] * deviation / deviation[: len(nodes), None]
        size = abs(tables.get("standardized", tables["weight"]))
        kept = (tables["weight"] != 0) & (size >= (threshold or 0))
        if fdr is not None:
            kept[:, : len(nodes)] &= tables["q"][:, : len(nodes)] <= fdr
            kept &= ~(tables["q"] > fdr)  # an input's edge that has no error bars stays
        if not self_loops:
            np.fill_diagonal(kept, False)
        starts, ends = np.nonzero(kept.T)
        order = np.sort(np.argsort(-size[ends, starts], kind="stable")[:top])
        starts, ends = starts[order], ends[order]
        check_memory(600 * len(order), f"A graph of {len(order):,} edges", "Keep fewer, with top=N.")
        rows = zip(*(table[ends, starts].tolist() for table in tables.values()), strict=True)
        for start, end, row in zip(starts, ends, rows, strict=True):
            known = {key: value for key, value in zip(tables, row, strict=True) if value == value}
            graph.add_edge(sources[start], nodes[end], **_described(known))
        graphs.append(graph)
    return graphs if found.several else graphs[0]


def collapse(graph: nx.DiGraph, by: str = "region") -> nx.DiGraph:
    """Sum up a graph by groups of its channels, such as brain regions.

    Parameters
    ----------
    graph : networkx.DiGraph
        From `to_networkx`.
    by : str
        The node attribute that names each channel's group. External inputs stay as they are.

    Returns
    -------
    networkx.DiGraph
        The weight of R → S is the change in the mean of S when every channel of R rises by one. `n_edges`
        counts the edges behind it, and `mean_magnitude` is their mean size, in which signs do not cancel.

    Examples
    --------
    >>> from linocs_ssm import LinearLinocs, collapse, synthetic, to_networkx
    >>> X = synthetic.sparse_network(300, n_channels=4, n_edges=3, random_state=0).y
    >>> graph = to_networkx(LinearLinocs(horizon=1).fit(X), node_attributes={"region": list("aabb")})
    >>> list(collapse(graph))
    ['a', 'b']
    """
    if not isinstance(graph, nx.DiGraph):
        raise ValueError(f"collapse takes one graph from to_networkx, not a {type(graph).__name__}.")
    groups = {
        node: own.get(by, node if own.get("kind") == "input" else None) for node, own in graph.nodes.items()
    }
    if lacking := [node for node, group in groups.items() if group is None]:
        raise ValueError(
            f"Node {lacking[0]!r} has no {by!r}. Give every node one: "
            f"to_networkx(model, node_attributes={{{by!r}: values}})."
        )
    sizes, weights = Counter(groups.values()), defaultdict(list)
    for source, target, weight in graph.edges(data="weight"):
        weights[groups[source], groups[target]].append(weight)
    coarse = nx.DiGraph(**graph.graph)
    coarse.add_nodes_from((group, {"n_channels": size}) for group, size in sizes.items())
    for (source, target), own in weights.items():
        edge = {
            "weight": sum(own) / sizes[target],
            "n_edges": len(own),
            "mean_magnitude": sum(map(abs, own)) / len(own),
        }
        coarse.add_edge(source, target, **_described(edge))
    return coarse


def check_selection(fdr: Any, threshold: Any, top: Any, lag: Any) -> None:
    check_amount("fdr", fdr, positive=True, also=[None])
    check_amount("threshold", threshold, also=[None])
    check_count("top", top, least=0, also=[None])
    check_count("lag", lag, also=[None])
    if fdr is not None and fdr > 1:
        raise ValueError(f"fdr={fdr} is a share of the edges, so it is at most 1. For 5%, pass fdr=0.05.")


def _described(edge: dict[str, Any]) -> dict[str, Any]:
    weight = edge["weight"]
    lag = {"lag": int(edge["lag"])} if "lag" in edge else {}
    return {"weight": weight, "magnitude": abs(weight), "sign": (weight > 0) - (weight < 0)} | edge | lag


def _nodes(found: Operators, names: Sequence[Any] | None, inputs: bool) -> tuple[list[Any], list[Any]]:
    """The channels, and the channels followed by the inputs."""
    nodes: list[Any] = list(found.names or range(found.size)) if names is None else distinct(names)
    if len(nodes) != found.size:
        raise ValueError(f"names has {len(nodes)} entries, but the graph has {found.size} nodes.")
    if not inputs:
        return nodes, nodes
    labels = found.input_names or [f"input {index}" for index in range(found.B.shape[2] // found.input_lags)]
    return nodes, nodes + distinct([*nodes, *labels])[len(nodes) :]


def _edge_tables(found: Operators, index: int, lag: int | None, n_sources: int) -> dict[str, Array]:
    """Each edge attribute as a (targets, sources) table, with NaN where an edge lacks it."""
    D = found.size
    sides = [_at_lag({"weight": found.A} | found.statistics, index, found.lags, lag)]
    if n_sources > D:
        sides.append(_at_lag({"weight": found.B} | found.input_statistics, index, found.input_lags, None))
    tables = {
        key: np.hstack([side.get(key, np.nan * side["weight"]) for side in sides])
        for key in dict.fromkeys(key for side in sides for key in side)
    }
    tables |= {key: table[index, :, :n_sources].copy() for key, table in found.pooled.items()}
    if found.lags > 1 and found.statistics and (lag is None) != bool(found.pooled):
        # The best of several lags is several tests, so each pair pays for them before pairs are compared.
        p = np.minimum(np.nan_to_num(sides[0]["p"], nan=1) * (1 if lag else found.lags), 1)
        tables["p"][:, :D], tables["q"][:, :D] = p, q_values(p, np.eye(D, dtype=bool), ~np.eye(D, dtype=bool))
        tables.pop("z", None)
    return tables


def _at_lag(tables: dict[str, Array], index: int, lags: int, lag: int | None) -> dict[str, Array]:
    """Of tables (K, D, sources * lags), that lag's entries, or those of each pair's most telling lag."""
    stacks = {key: np.stack(np.split(table[index], lags, axis=1), axis=1) for key, table in tables.items()}
    sizes = abs(stacks["weight"])
    if lag is not None or lags == 1:
        chosen = np.full(sizes[:, 0].shape, (lag or 1) - 1)
    else:
        chosen = np.lexsort((-sizes, stacks.get("p", -sizes)), axis=1)[:, 0]
    shown = {key: np.take_along_axis(stack, chosen[:, None], 1)[:, 0] for key, stack in stacks.items()}
    if lags > 1:
        shown["lag"] = chosen + 1.0
        shown |= {f"weight_lag{k + 1}": stacks["weight"][:, k] for k in range(lags)}
    return shown


def _by_node(key: str, values: Any, nodes: list[Any]) -> dict[Hashable, Any]:
    """Plain Python values, which GraphML and GEXF can hold."""
    if hasattr(values, "keys"):
        given = {str(node): value for node, value in dict(values).items()}
        if lacking := [node for node in nodes if str(node) not in given]:
            raise ValueError(f"{key} has no value for {lacking[0]!r}. Give one for every node.")
        values = [given[str(node)] for node in nodes]
    if isinstance(values, str) or not hasattr(values, "__len__") or len(values) != len(nodes):
        raise ValueError(f"{key} needs {len(nodes)} values, one for each node, in a list or by name.")
    return {n: v.item() if isinstance(v, np.generic) else v for n, v in zip(nodes, values, strict=True)}


def _deviations(scales: Any, sources: list[Any]) -> Array:
    deviation = np.array(list(_by_node("scales", scales, sources).values()), dtype=float)
    if (deviation < 0).any():
        raise ValueError("scales must not be negative. Pass each channel's standard deviation.")
    return np.where(deviation > 0, deviation, 1.0)  # a constant or missing channel has no edges anyway
