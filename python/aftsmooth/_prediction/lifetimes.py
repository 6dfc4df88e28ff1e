"""Predictions for rows that share one curve of residuals."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .._study.transforms import Transform
from .._types import Floats
from .curve import Curve


class Lifetimes(NamedTuple):
    """The laws of g^-1(linear + residual), each given survival beyond the time `given`."""

    curve: Curve
    transform: Transform
    linear: Floats
    given: Floats  # -inf where there is no condition

    def residual(self, time: Floats, linear: Floats) -> Floats:
        if self.transform.log_unit is not None:
            time = np.maximum(time, 0.0)
        return self.transform(time) - linear

    def alive(self) -> Floats:
        """The chance of the condition; NaN where the data say nothing of so long a life."""
        start = self.residual(self.given, self.linear)
        alive = self.curve(start)
        return np.where(
            (alive > 0) & (self.curve.knots_passed(start) < len(self.curve.knots)), alive, np.nan
        )

    def survival(self, times: Floats) -> Floats:
        beyond = self.curve(self.residual(times, self.linear[:, None]))
        return np.minimum(beyond / self.alive()[:, None], 1.0)

    def cumulative_hazard(self, times: Floats) -> Floats:
        """From the time `given`."""
        before = self.curve.cumulative_hazard(self.residual(self.given, self.linear))[:, None]
        return np.maximum(
            self.curve.cumulative_hazard(self.residual(times, self.linear[:, None])) - before, 0.0
        )

    def quantile(self, q: Floats) -> Floats:
        residual = self.curve.first_below(self.alive()[:, None] * (1 - q))
        return self.transform.inverse(self.linear[:, None] + residual)

    def mean(self, horizon: Floats) -> tuple[Floats, Floats]:
        """The mean of min(T, horizon), and the share of it that the data leave open."""
        curve, transform, alive = self.curve, self.transform, self.alive()
        first = curve.knots_passed(self.residual(self.given, self.linear))
        last = np.maximum(curve.knots_passed(self.residual(horizon, self.linear)), first)
        # Running sums from below, so that a huge last knot cannot swamp a short horizon.
        centre = float(np.median(curve.knots))
        mass = np.r_[0.0, np.cumsum(curve.masses)]
        moment = np.r_[0.0, np.cumsum(curve.masses * transform.inverse(curve.knots - centre))]
        within, location = moment[last] - moment[first], self.linear + centre
        if transform.log_unit is None:
            within = within + location * (mass[last] - mass[first])
        else:
            within = within * transform.inverse(location)
        is_open = last == len(curve.knots)
        beyond = np.where(is_open, 0.0, horizon) * curve.survival[last]
        return (within + beyond) / alive, is_open * curve.unassigned / alive


def along_path(curve: Curve, transform: Transform, linear: Floats, stop: Floats) -> Curve:
    """The curve in time itself, for one subject whose k-th covariates hold until stop[k].

    The last of them hold for ever.
    """
    if transform.log_unit is None:
        raise InputError("Covariates that change need a log scale, not transform='identity'.")
    times, rate = np.r_[0.0, stop[:-1]], transform.inverse(-linear)
    ages, knots = np.r_[0.0, np.cumsum(np.diff(times) * rate[:-1])], transform.inverse(curve.knots)
    piece = np.maximum(ages.searchsorted(knots) - 1, 0)
    knots = times[piece] + (knots - ages[piece]) / rate[piece]
    return curve._replace(knots=transform(knots))
