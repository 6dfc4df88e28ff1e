"""Plots of results. Each draws on `ax`, or on a new figure, and returns the Axes."""

from ._checks import form, residual_curves, spread
from ._coefficients import draws, importance_weights, time_ratios
from ._paths import cross_validation, path
from ._predictions import calibration, survival

__all__ = [
    "calibration",
    "cross_validation",
    "draws",
    "form",
    "importance_weights",
    "path",
    "residual_curves",
    "spread",
    "survival",
    "time_ratios",
]
