"""Plots of estimates, checks, fits and experiments.

Each function returns a matplotlib figure. It draws on `ax` if that is given: one axes for each
panel, or a single one to hold them all.
"""

from .fits import starts, tuning
from .paths import ensemble, forecast, outputs, parameters, phase, simulation, states
from .results import comparison, innovations, profile

__all__ = [
    "comparison",
    "ensemble",
    "forecast",
    "innovations",
    "outputs",
    "parameters",
    "phase",
    "profile",
    "simulation",
    "starts",
    "states",
    "tuning",
]
