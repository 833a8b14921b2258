"""What infer_network returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from linocs_ssm.data.trends import Trend
from linocs_ssm.data.trials import Array
from linocs_ssm.io.schema import Saveable
from linocs_ssm.lookahead.operators import Operators, Step, refuse_steps
from linocs_ssm.networks import report
from linocs_ssm.networks.pvalues import EdgeTests, p_values, q_values

MARGIN = stats.norm.isf(0.025)  # standard errors to each end of a 95% interval


@dataclass(frozen=True, eq=False, repr=False)
class TestedEdges(Saveable):
    """The tests that a network and a difference of networks share."""

    title: str
    edges: EdgeTests
    inputs: EdgeTests
    scales: Array

    @property
    def z(self) -> Array:
        """(D, D): the evidence for j → i at [i, j], in standard errors, with the lags pooled."""
        return self.edges.z

    @property
    def p_values(self) -> Array:
        """(D, D): two-sided, against no edge."""
        return p_values(self.z)

    @property
    def q_values(self) -> Array:
        """(D, D): the lowest false discovery rate at which each edge is reported. Self-loops are apart."""
        own, tested = np.eye(len(self.z), dtype=bool), self.edges.tested
        return q_values(self.p_values, tested & ~own, tested & own)

    @property
    def estimate(self) -> Array:
        """(D, D * lags): each weight, unshrunk, in the channels' units. The most recent lag comes first."""
        return self.edges.estimate

    @property
    def stderr(self) -> Array:
        """(D, D * lags): the standard error of `estimate`. It is infinite where an edge is not tested."""
        return self.edges.stderr

    @property
    def lags(self) -> int:
        """The number of past rows that drive each step."""
        return self.estimate.shape[1] // len(self.z)

    def _tables(self, **others: Any) -> Operators:
        def errors(tests: EdgeTests) -> dict[str, Array]:
            lower, upper = (tests.estimate + sign * MARGIN * tests.stderr for sign in (-1, 1))
            p = p_values(tests.estimate / tests.stderr)
            return {"stderr": tests.stderr[None], "lower": lower[None], "upper": upper[None], "p": p[None]}

        z, p = np.hstack([self.z, self.inputs.z]), p_values(self.inputs.z)
        q = np.hstack([self.q_values, q_values(p, self.inputs.tested)])
        return Operators.of(
            self.estimate,
            self.inputs.estimate,
            [self.title],
            statistics=errors(self.edges),
            input_statistics=errors(self.inputs),
            pooled={"z": z[None], "p": p_values(z)[None], "q": q[None]},
            input_lags=self.lags,
            **others,
        )


@dataclass(frozen=True, eq=False, repr=False)
class Network(TestedEdges):
    """The edges that a recording supports, and what was allowed for. `infer_network` makes it.

    Attributes
    ----------
    z, p_values, q_values : (D, D)
        At [i, j], the evidence that channel j drives channel i, at any of the lags.
    estimate, stderr : (D, D * lags)
        Each edge's weight, and its standard error.
    inputs : named tuple
        `estimate` and `stderr` (D, M * lags), and `z` (D, M), of the edges from the inputs.
    same_step, same_step_z, same_step_q_values : (D, D), symmetric
        The partial correlation of two channels within one step, and the evidence for it.
    model : LinearLinocs
        The sparse fit, for forecasts. Its `A_` is zero where an edge is more likely absent than not.
    n_rows : float
        The rows that the fit rests on.
    scales, input_scales : (D,), (M,)
        The standard deviation of each channel, without trend and outliers, and of each input.
    channel_noise : (D,)
        The variance of each channel's own measurement noise.
    shared_noise, drivers : (D, number found)
        The loadings: what one standard deviation of each source of shared noise adds to each channel, and
        how far one of each unrecorded driver pushes it in a step.
    shared_noise_memory, driver_memory : (number found,)
        The share of them that carries over from one row to the next, largest first.
    cross_checked : bool
        Whether the model fitted so poorly that each edge was also tested by a plain regression. It then has
        the weaker of the two results.
    average_reference : bool
        Whether the channels had a constant sum, so that the fit took their mean to be unknown.
    evoked : (rows of the longest trial, D)
        The mean over the trials that was removed, or no rows. The model's forecasts leave it out.
    trend : Trend
        The `baselines`, the `degree` of the drift, and the `periods` of the cycles that were removed.
    outliers : boolean array (T, D), or a list of them
        The cells that were treated as missing.
    removed : dict of (D,)
        The share of each channel's variance that each nuisance accounts for.
    title : str
        The state's name, for a network of `infer_state_networks`.

    Examples
    --------
    >>> from linocs_ssm import infer_network, synthetic
    >>> network = infer_network(synthetic.sparse_network(500, n_channels=4, n_edges=3, random_state=0).y)
    >>> network.q_values.shape
    (4, 4)
    """

    same_step: Array
    same_step_z: Array
    model: Any
    n_rows: float
    input_scales: Array
    channel_noise: Array
    shared_noise: Array
    drivers: Array
    shared_noise_memory: Array
    driver_memory: Array
    cross_checked: bool
    average_reference: bool
    evoked: Array
    trend: Trend
    outliers: Any
    removed: dict[str, Array]

    @property
    def same_step_q_values(self) -> Array:
        """(D, D): the lowest false discovery rate at which each same-step link is reported."""
        live = self.scales > 0
        q = q_values(p_values(self.same_step_z), np.triu(np.outer(live, live), 1))
        return np.minimum(q, q.T)

    def summary(self, fdr: float = 0.05) -> str:
        """Say in plain words what was found, and what was allowed for.

        Parameters
        ----------
        fdr : float
            The false discovery rate at which edges are counted.

        Returns
        -------
        str

        Examples
        --------
        >>> from linocs_ssm import infer_network, synthetic
        >>> X = synthetic.sparse_network(500, n_channels=4, n_edges=3, random_state=0).y
        >>> infer_network(X).summary().splitlines()[0]
        'Network of 4 channels, from 493 rows, with 1 lag.'
        """
        return report.network_summary(self, fdr)

    def _operators(self, step: Step = None, trial: int | None = None) -> Operators:
        refuse_steps(step, trial)
        z = self.same_step_z
        links = {"weight": self.same_step, "z": z, "p": p_values(z), "q": self.same_step_q_values}
        return self._tables(same_step=links, **self.model._labels())

    def __repr__(self) -> str:
        return f"<{self.summary().splitlines()[0].rstrip('.')}>"
