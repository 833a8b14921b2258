"""Dynamics behind emissions: a start for a host's EM, its exact update, and the likelihood that judges."""
