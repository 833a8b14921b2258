"""dynamax with lookahead operators: `from linocs_adapters.dynamax import LinearAutoregressiveHMM`."""

from importlib.util import find_spec as _find_spec

if _find_spec("dynamax") is None:
    raise ImportError('dynamax is not installed. Run: pip install "linocs-ssm[dynamax]"')

from linocs_adapters.dynamax.arhmm import LinearAutoregressiveHMM
from linocs_adapters.dynamax.lgssm import LinearGaussianSSM
from linocs_adapters.dynamax.scores import score_by_horizon

__all__ = ["LinearAutoregressiveHMM", "LinearGaussianSSM", "score_by_horizon"]
