"""Start and read ssm's variational posteriors, whose layout differs between its two versions."""

import copy
from types import SimpleNamespace
from typing import Any

import numpy as np

from linocs_adapters.ssm import host
from linocs_adapters.ssm.arguments import Data
from linocs_adapters.ssm.views import emissions_of, with_gaps
from linocs_ssm.data.trials import Array
from linocs_ssm.latent.emissions import Posterior, Sequences
from linocs_ssm.latent.inference import marginals

STRUCTURED = host.ssm.variational.SLDSStructuredMeanFieldVariationalPosterior


def make_posterior(
    model: Any, kind: Any, data: Data, options: dict[str, Any] | None, means: list[Array] | None = None
) -> Any:
    """The posterior that `kind` names, centred on `means`, or else on the noisy rows, as in ssm."""
    if not isinstance(kind, str):
        return model._make_variational_posterior(kind, *data, None)
    kinds = host.ssm.variational
    classes = {"structured_meanfield": STRUCTURED}
    classes |= dict.fromkeys(["meanfield", "mf"], kinds.SLDSMeanFieldVariationalPosterior)
    classes |= dict.fromkeys(["lds", "tridiag"], kinds.SLDSTriDiagVariationalPosterior)
    if kind not in classes:
        raise ValueError(f"variational_posterior={kind!r} is not valid. It takes: {', '.join(classes)}.")
    source = model
    if means is not None:
        source, remaining = copy.copy(model), iter(means)
        source.emissions = SimpleNamespace(invert=lambda *args, **kwargs: next(remaining).copy())
    posterior = classes[kind](source, *data, **options or {})
    posterior.model = model
    return posterior


def set_states(model: Any, posterior: Any, probabilities: list[Array], data: Data) -> None:
    """Give a structured posterior these states, and the latents that go with them."""
    K, logs = model.K, [np.log(p + 1e-100) for p in probabilities]
    uniform = [(np.full(K, 1 / K), np.full((len(p) - 1, K, K), 1 / K)) for p in probabilities]
    if host.RELEASE:
        for params, own in zip(posterior.params, logs, strict=True):
            params["log_likes"] = own
    else:
        posterior.discrete_state_params = [
            {"pi0": first, "Ps": later, "log_likes": own}
            for (first, later), own in zip(uniform, logs, strict=True)
        ]
    update_latents(model, posterior, data)


def update_latents(model: Any, posterior: Any, data: Data) -> None:
    """ssm's E-step for the latents, at its default settings."""
    states = [posterior.mean_discrete_states] if host.RELEASE else []
    model._fit_laplace_em_continuous_state_update(*states, posterior, *data, "newton", 1e-4, 100)


def expected_states(posterior: Any) -> list[Any]:
    """ssm's `expectations`: for each trial, a tuple that begins with the (T, K) probabilities."""
    return posterior.mean_discrete_states if host.RELEASE else posterior.discrete_expectations


def latent_marginals(posterior: Any) -> Posterior:
    """Of a structured posterior, with all trials end to end."""
    if host.RELEASE:
        pairs = zip(posterior.mean_continuous_states, posterior.params, strict=True)
        trials = [marginals(x, params["J_diag"], params["J_lower_diag"]) for x, params in pairs]
    else:
        trials = [
            Posterior(x, own, across - x[:-1, :, None] * x[1:, None])
            for _, x, own, across in posterior.continuous_expectations
        ]
    means, covariances, crosses = zip(*trials, strict=True)
    padded = [np.pad(part, ((0, 1), (0, 0), (0, 0))) for part in crosses]
    return Posterior(np.vstack(means), np.vstack(covariances), np.vstack(padded)[:-1])


def with_sound_curvature(part: Any, data: Data) -> Any:
    """The emissions, or a copy whose Hessian knows the masks.

    ssm's own Hessians count masked cells as present, which makes the posterior too sure of itself. Its
    fallback, for the kinds that have none, is slow and need not be definite.
    """
    own = getattr(type(part), host.EMISSION_HESSIAN)
    lacking = own is getattr(host.ssm.emissions.Emissions, host.EMISSION_HESSIAN)
    blind = own.__module__.startswith("ssm.") and not all(np.all(mask) for mask in data.masks)
    if not (lacking or blind) or emissions_of(part, data.inputs, data.tags) is None:
        return part

    def hessian(rows: Array, inputs: Array, mask: Array, tag: Any, x: Array, *states: Any) -> Array:
        emissions = emissions_of(part, [inputs], [tag])
        assert emissions is not None
        precisions = emissions.linearise(Sequences.of(with_gaps([rows], [mask]), [inputs]), Posterior.at(x))[
            1
        ]
        return emissions.information(precisions) * (-1 if host.RELEASE else 1)

    mended = copy.copy(part)
    setattr(mended, host.EMISSION_HESSIAN, hessian)
    return mended
