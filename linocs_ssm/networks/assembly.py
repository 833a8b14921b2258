"""A fit in standard units, as a `Network` in the user's."""

from typing import Any

import numpy as np

from linocs_ssm.data.trials import Array, Trials
from linocs_ssm.filtering.trends import TrendModel
from linocs_ssm.linear.estimator import from_coefficients
from linocs_ssm.networks.cleaning import Cleaned
from linocs_ssm.networks.estimation import Estimate
from linocs_ssm.networks.fitting import Fit, positive
from linocs_ssm.networks.likelihood import lyapunov
from linocs_ssm.networks.pvalues import EdgeTests, pooled
from linocs_ssm.networks.result import Network


def assemble(estimate: Estimate, cleaned: Cleaned, driven: Trials, title: str) -> Network:
    fit, channels, inputs = estimate.fit, cleaned.units.channels, cleaned.units.inputs
    D, n, lags = len(fit.active), fit.predictor.n_sources, fit.structure.lags
    loadings, live = cleaned.units.loadings, channels.live
    (G, driver_memory), (L, noise_memory) = _factors(fit, cleaned)

    def tests(columns: slice, source: Any) -> EdgeTests:
        shape = D, lags, int(source.live.sum())
        z, shares = estimate.z[:, columns].reshape(shape), fit.evidence.share[:, columns].reshape(shape)
        stderr = channels.matrix(estimate.stderr[:, columns], source, lags)
        weight = channels.matrix(estimate.weights[:, columns], source, lags)
        return EdgeTests(
            weight, np.where(stderr > 0, stderr, np.inf), _widened(pooled(z, shares), live, source.live)
        )

    return Network(
        title=title,
        edges=tests(slice(D * lags), channels),
        inputs=tests(slice(n, None), inputs),
        same_step=_widened(estimate.links, live, live),
        same_step_z=_widened(estimate.link_z, live, live),
        model=_model(fit, cleaned, driven),
        n_rows=fit.predictor.sums.count,
        scales=channels.scale * live,
        input_scales=inputs.scale * inputs.live,
        channel_noise=cleaned.units.variances(fit.parameters.R),
        shared_noise=loadings @ L,
        drivers=loadings @ G,
        driver_memory=driver_memory,
        shared_noise_memory=noise_memory,
        cross_checked=estimate.cross_checked,
        average_reference=cleaned.average_reference,
        evoked=cleaned.evoked,
        trend=cleaned.trend,
        outliers=cleaned.trials.per_row(cleaned.flags),
        removed=_removed(fit, cleaned),
    )


def _widened(table: Array, rows: Array, columns: Array) -> Array:
    """With zeros for the channels that do not vary."""
    full = np.zeros((len(rows), len(columns)))
    full[np.ix_(rows, columns)] = table
    return full


def _factors(fit: Fit, cleaned: Cleaned) -> list[tuple[Array, Array]]:
    """Loadings on factors of unit variance, and memories, of the drivers and of the shared noise.

    Any rotation of the factors fits as well. This one has the strongest first, and mostly positive.
    """
    found, split = [], fit.structure.drivers
    for loadings, own in ((fit.G, slice(split)), (fit.parameters.L, slice(split, None))):
        memory = fit.parameters.memory[own, own]
        spread = np.linalg.cholesky(_stationary(memory, np.eye(len(memory))))
        axes, sizes, _ = np.linalg.svd(loadings @ spread, full_matrices=False)
        found.append(
            (axes * sizes * np.where(axes.sum(0) < 0, -1, 1), -np.sort(-abs(np.linalg.eigvals(memory))))
        )
    if cleaned.average_reference:  # the strongest shared noise is what stood in for the mean
        found[1] = found[1][0][:, 1:], found[1][1][:-1]
    return found


def _stationary(transition: Array, noise: Array) -> Array:
    """The covariance that the noise builds up. Dynamics that do not settle are damped until they do."""
    radius = abs(np.linalg.eigvals(transition)).max(initial=0)
    return lyapunov(transition.T * 0.995 / max(radius, 0.995), noise)


def _model(fit: Fit, cleaned: Cleaned, driven: Trials) -> Any:
    """The drivers' pushes count as its process noise, and shared noise as each channel's own."""
    (weights, R, _, _, Q), sums, lags, units = (
        fit.parameters,
        fit.predictor.sums,
        fit.structure.lags,
        cleaned.units,
    )
    D, means = sums.n_channels, sums.mean.reshape(-1, sums.width)[: lags + 1]
    A, B = weights[:, : D * lags], weights[:, fit.predictor.n_sources :]
    b = means[0, :D] - A @ means[1:, :D].ravel() - B @ means[1:, D:].ravel()
    (G, _), (L, _) = _factors(fit, cleaned)
    Q, R = units.covariance(positive(Q, R) + G @ G.T), units.variances(R + (L**2).sum(1))
    model = from_coefficients(cleaned.trials, cleaned.inputs, *units.restore(A, b, B), Q, R)
    if cleaned.parts is not None:
        model.trend_ = cleaned.trend
        model._trend_model_ = TrendModel.of(cleaned.trend, cleaned.parts, cleaned.trending, driven.arrays)
    return model


def _removed(fit: Fit, cleaned: Cleaned) -> dict[str, Array]:
    """Each nuisance's share of each channel's variance, outliers apart."""
    R, L, units, D = fit.parameters.R, _factors(fit, cleaned)[1][0], cleaned.units, len(fit.active)
    variances = {}
    if cleaned.evoked.size:
        variances["evoked response"] = cleaned.evoked[: int(np.median(cleaned.trials.lengths))].var(0)
    if cleaned.parts is not None:
        variances["baselines and drift"] = np.vstack(cleaned.parts.slow).var(0)
        variances["cycles"] = np.vstack(cleaned.parts.cycles).var(0)
    total = units.channels.scale**2 * units.channels.live + sum(variances.values())
    parts = {"channel noise": R, "shared noise": (L**2).sum(1)}
    if fit.structure.drivers:
        hidden = np.diag(np.arange(fit.predictor.n_states) >= D * fit.structure.lags) * 1.0
        noises = hidden, hidden + np.pad(fit.parameters.Q, (0, len(hidden) - D))
        own, whole = (_stationary(fit.predictor.bare_transition, part).diagonal()[:D] for part in noises)
        parts["unrecorded drivers"] = (own / whole).clip(0, 1) * np.maximum(1 - sum(parts.values()), 0)
    excess = np.maximum(sum(parts.values()), 1)
    variances |= {name: units.variances(part / excess) for name, part in parts.items()}
    return {name: part / np.where(total > 0, total, 1) for name, part in variances.items() if part.any()}
