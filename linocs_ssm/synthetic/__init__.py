"""Systems whose true operators are known, and the baselines that the paper compares with."""

from linocs_ssm.synthetic.baselines import dad, least_squares
from linocs_ssm.synthetic.systems import (
    System,
    cylinder,
    lorenz,
    pseudo_switching,
    rotation,
    sparse_network,
    structured_noise,
    switching,
)

__all__ = [
    "System",
    "cylinder",
    "dad",
    "least_squares",
    "lorenz",
    "pseudo_switching",
    "rotation",
    "sparse_network",
    "structured_noise",
    "switching",
]
