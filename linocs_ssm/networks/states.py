"""A network for each state or condition, and the test of which edges differ between two."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from linocs_ssm.data.messages import listed, warn
from linocs_ssm.data.options import check_choice
from linocs_ssm.data.trials import Array, Trials, as_inputs
from linocs_ssm.lookahead.operators import Operators, Step, refuse_steps
from linocs_ssm.networks.inference import FEWEST_ROWS, Options, admitted, infer_weighted, usable_rows
from linocs_ssm.networks.pvalues import EdgeTests, pooled
from linocs_ssm.networks.report import edge_lines
from linocs_ssm.networks.result import Network, TestedEdges


def infer_state_networks(X: Any, states: Any, inputs: Any = None, **options: Any) -> dict[Any, Network]:
    """Find the network of each state or condition, as `infer_network` does for a whole recording.

    Each row counts towards a state by its probability. All states get the same lags, and channel noise if any
    needs it, so that their edges can be compared.

    Parameters
    ----------
    X, inputs
        As for `infer_network`.
    states
        A fitted `SwitchingLinocs`; or probabilities (T, K), or labels (T,), with a list of them for trials;
        or one label for each trial. A row's state is that of the step which leads to it. A label of None or
        NaN leaves its row out.
    **options
        Those of `infer_network`.

    Returns
    -------
    dict of Network
        By label, or by the state's number. A state with too few rows is left out, with a warning.

    Examples
    --------
    >>> from linocs_ssm import infer_state_networks, synthetic
    >>> trials = [synthetic.sparse_network(300, n_channels=3, random_state=seed).y for seed in (0, 1)]
    >>> list(infer_state_networks(trials, ["rest", "task"], lags=1))
    ['rest', 'task']
    """
    for name in options:
        check_choice("option", name, list(Options.__dataclass_fields__))
    settings = Options(**options)
    trials, driven = admitted(X, inputs, settings)
    if hasattr(states, "predict_proba"):
        states = states.predict_proba(X, inputs=inputs)
    weights = _weights(states, trials)
    lags = 1 if settings.lags == "auto" else int(settings.lags)
    rare = [
        name for name, own in weights.items() if usable_rows(trials.arrays, own, lags) < FEWEST_ROWS * lags
    ]
    if len(rare) == len(weights):
        raise ValueError(
            f"No state has the {FEWEST_ROWS * lags} rows that a network needs. Pass fewer states."
        )
    if rare:
        warn(f"These states have too few rows for a network, and are left out: {listed(rare)}.")

    def infer(name: Any, settings: Options) -> Network:
        return infer_weighted(trials, driven, weights[name], settings, f"state {name}")

    networks = {name: infer(name, settings) for name in weights if name not in rare}
    lags, noisy = (
        max(n.lags for n in networks.values()),
        any(n.channel_noise.any() for n in networks.values()),
    )
    common = replace(settings, lags=lags, channel_noise=noisy)
    return {
        name: own if (own.lags, own.channel_noise.any()) == (lags, noisy) else infer(name, common)
        for name, own in networks.items()
    }


def _weights(states: Any, trials: Trials) -> dict[Any, list[Array]]:
    """For each state, the weight of each row of each trial."""
    import pandas as pd

    if isinstance(states, (str, dict)) or not hasattr(states, "__len__"):
        raise ValueError(
            f"states is a {type(states).__name__}. Pass a fitted SwitchingLinocs, labels, or probabilities "
            "such as those of an ssm model's expected_states."
        )
    several = trials.layout != "one" and len(states) == len(trials.arrays) and not hasattr(states, "columns")
    parts = [np.asarray(own) for own in states] if several else [np.asarray(states)]
    if parts[0].ndim == 2:
        names, tables = list(range(parts[0].shape[1])), parts
    else:
        codes, found = pd.factorize(
            np.concatenate([np.ravel(own).astype(object) for own in parts]), sort=True
        )
        names = [name.item() if isinstance(name, np.generic) else name for name in found]
        if len(names) > max(len(codes) // FEWEST_ROWS, len(parts)):
            raise ValueError(
                f"states has {len(names):,} different labels. Probabilities need a column for each state."
            )
        tables = np.split(
            codes[:, None] == np.arange(len(names)), np.cumsum([own.size for own in parts])[:-1]
        )
    if parts[0].ndim == 0:
        tables = [np.repeat(own, length, axis=0) for own, length in zip(tables, trials.lengths, strict=True)]
    else:
        try:
            tables = as_inputs(tables if several else tables[0], trials).arrays
        except ValueError as error:
            cause = str(error).replace("inputs", "states")
            raise ValueError(
                f"states needs a label or a row of probabilities for each row of X. {cause}"
            ) from None
    tables = [np.nan_to_num(own.astype(float)) for own in tables]
    if any(own.min(initial=0) < 0 or own.sum(1).max() > 1 + 1e-5 for own in tables):
        raise ValueError(
            "The probabilities in states must not be negative, nor add up to more than 1 in a row."
        )
    return {name: [own[:, k] for own in tables] for k, name in enumerate(names)}


@dataclass(frozen=True, eq=False, repr=False)
class NetworkDifference(TestedEdges):
    """Which edges differ between two networks. `compare_networks` makes it, and `to_networkx` takes it.

    Attributes
    ----------
    z, p_values, q_values : (D, D)
        At [i, j], the evidence that the edge j → i differs, at any of the lags.
    estimate, stderr : (D, D * lags)
        The first network's weight less the second's, and its standard error.
    inputs : named tuple
        `estimate`, `stderr` and `z`, likewise, of the edges from the inputs.

    Examples
    --------
    >>> from linocs_ssm import compare_networks, infer_network, synthetic
    >>> X = synthetic.sparse_network(600, n_channels=3, random_state=0).y
    >>> compare_networks(infer_network(X[:300], lags=1), infer_network(X[300:], lags=1)).z.shape
    (3, 3)
    """

    names: list[str] | None
    input_names: list[str] | None

    def summary(self, fdr: float = 0.05) -> str:
        """Say in plain words which edges differ.

        Parameters
        ----------
        fdr : float
            The false discovery rate at which differences are counted.

        Returns
        -------
        str

        Examples
        --------
        >>> from linocs_ssm import compare_networks, infer_network, synthetic
        >>> network = infer_network(synthetic.sparse_network(300, n_channels=3, random_state=0).y)
        >>> compare_networks(network, network).summary().splitlines()[1]
        'No difference is supported at a false discovery rate of 5%.'
        """
        return "\n".join([f"Edges of {self.title}.", *edge_lines(self, fdr, "difference")])

    def _operators(self, step: Step = None, trial: int | None = None) -> Operators:
        refuse_steps(step, trial)
        return self._tables(names=self.names, input_names=self.input_names)


def compare_networks(first: Network, second: Network) -> NetworkDifference:
    """Test which edges differ between two states or conditions.

    An edge that is supported in one network and not in the other need not differ: this is the test for that.

    Parameters
    ----------
    first, second : Network
        Of the same channels in the same units, with the same lags, and from different rows.

    Returns
    -------
    NetworkDifference
        Its `estimate` is the first's less the second's, and its `q_values` are (D, D).

    Examples
    --------
    >>> from linocs_ssm import compare_networks, infer_network, synthetic
    >>> X, Y = (synthetic.sparse_network(900, n_channels=3, n_edges=n, random_state=0).y for n in (1, 0))
    >>> difference = compare_networks(infer_network(X, lags=1), infer_network(Y, lags=1))
    >>> int((difference.q_values < 0.01).sum())
    1
    """
    if not (isinstance(first, Network) and isinstance(second, Network)):
        raise ValueError("compare_networks takes two results of infer_network, or of infer_state_networks.")
    one, other = first._operators(), second._operators()
    if (
        one.labels != other.labels
        or one.input_names != other.input_names
        or first.inputs.z.shape != second.inputs.z.shape
    ):
        raise ValueError(
            f"The networks need the same channels and inputs, in the same order. One has "
            f"{listed(one.labels)}, and the other {listed(other.labels)}, "
            f"with {first.inputs.z.shape[1]} and {second.inputs.z.shape[1]} inputs."
        )
    if first.lags != second.lags:
        raise ValueError(
            f"One network has {first.lags} lags and the other {second.lags}, so their weights mean different "
            f"things. Infer both with lags={max(first.lags, second.lags)}."
        )

    def difference(one: EdgeTests, other: EdgeTests) -> EdgeTests:
        stderr = np.hypot(one.stderr, other.stderr)
        estimate = (one.estimate - other.estimate) * np.isfinite(stderr)
        z = np.stack(np.split(estimate / stderr, first.lags, axis=1), axis=1)
        return EdgeTests(estimate, stderr, pooled(z, np.ones(z.shape)))

    return NetworkDifference(
        title=f"{first.title or 'the first network'} less {second.title or 'the second'}",
        edges=difference(first.edges, second.edges),
        inputs=difference(first.inputs, second.inputs),
        scales=(first.scales + second.scales) / 2,
        names=one.names,
        input_names=one.input_names,
    )
