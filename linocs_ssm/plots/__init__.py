"""Pictures of fitted models and their networks. Each function draws on one Axes, and returns it."""

from linocs_ssm.plots.network_page import findings
from linocs_ssm.plots.predictions import forecast, free_run, scores
from linocs_ssm.plots.structure import network, operator, spectrum
from linocs_ssm.plots.timelines import coefficients, states

__all__ = [
    "coefficients",
    "findings",
    "forecast",
    "free_run",
    "network",
    "operator",
    "scores",
    "spectrum",
    "states",
]
