"""One linear system for each discrete state: the M-step and the forecasts. Nothing here knows of ssm."""
