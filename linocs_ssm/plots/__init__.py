"""Pictures of fitted models and their networks. Each function draws on one Axes, and returns it."""

from linocs_ssm.plots.panels import coefficients, free_run, network, operator, scores, spectrum, states

__all__ = ["coefficients", "free_run", "network", "operator", "scores", "spectrum", "states"]
