"""Plots of estimates, checks, fits and experiments.

Each function returns a matplotlib figure. It draws on `ax` if that is given: one axes for each
panel, or a single one to hold them all.
"""

from .backtests import backtest
from .fits import starts, tuning
from .paths import ensemble, forecast, outputs, parameters, simulation, states
from .petab import experiments
from .planes import phase, track
from .populations import goodness_of_fit, individuals, predictive_check
from .posteriors import pairs
from .results import comparison, innovations, profile

__all__ = [
    "backtest",
    "comparison",
    "ensemble",
    "experiments",
    "forecast",
    "goodness_of_fit",
    "individuals",
    "innovations",
    "outputs",
    "pairs",
    "parameters",
    "phase",
    "predictive_check",
    "profile",
    "simulation",
    "starts",
    "states",
    "track",
    "tuning",
]
