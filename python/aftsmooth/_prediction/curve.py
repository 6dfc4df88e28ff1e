"""The Kaplan-Meier curve of a set of residuals."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._types import Flags, Floats

_ALL = 1 - 1e-9


class Curve(NamedTuple):
    """survival[k] holds from knots[k - 1] up to knots[k]; survival[0] is 1.

    The knots are the events' residuals, and then the largest residual.
    """

    knots: Floats
    survival: Floats
    tolerance: float
    hazard: Floats | None = None  # the Nelson-Aalen sums, laid out likewise, if there are entries

    @classmethod
    def fit(cls, e: Floats, event: Flags, weight: Floats, tolerance: float) -> Curve:
        """An entry has a negative weight."""
        order = np.argsort(e)
        e, weight = e[order], weight[order]
        starts = np.flatnonzero(np.r_[True, np.diff(e) > tolerance])
        failed = np.add.reduceat(weight * event[order], starts)
        at_risk = np.cumsum(np.add.reduceat(weight, starts)[::-1])[::-1]
        is_knot = failed > 0
        is_knot[-1] = True
        steps = failed[is_knot] / np.maximum(at_risk[is_knot], 1e-300)
        factors, hazard = np.maximum(1 - steps, 0.0), None
        if weight.min() < 0:
            # Where all at risk fail and others enter later, the curve must not end.
            factors[:-1] = np.where(steps > _ALL, np.exp(-steps), factors)[:-1]
            hazard = np.r_[0.0, np.cumsum(steps)]
        return cls(e[starts][is_knot], np.r_[1.0, np.cumprod(factors)], tolerance, hazard)

    @property
    def unassigned(self) -> float:
        """The chance of outliving the largest residual."""
        return float(self.survival[-1])

    @property
    def masses(self) -> Floats:
        """The chance of each knot, when the largest residual counts as an event."""
        return -np.diff(self.survival[:-1], append=0.0)

    def knots_passed(self, e: Floats) -> np.ndarray:
        """How many knots are at or below each value."""
        return np.searchsorted(self.knots, e + self.tolerance, side="right")

    def __call__(self, e: Floats) -> Floats:
        return self.survival[self.knots_passed(e)]

    def first_below(self, level: Floats) -> Floats:
        """The first residual at which the curve is at most `level`; NaN if it never is."""
        index = np.searchsorted(-self.survival[1:], -level * (1 + 1e-12))
        return np.where(level > 0, np.r_[self.knots, np.nan][index], np.nan)

    def tail_sums(self, values: Floats) -> Floats:
        """Entry k is the sum of mass * value over knots k and above."""
        return np.r_[np.cumsum((self.masses * values)[::-1])[::-1], 0.0]

    def mean_beyond(self, e: Floats) -> Floats:
        """The mean of the residuals above each value, or the value itself if there are none."""
        index = self.knots_passed(e)
        mass = self.tail_sums(np.ones(len(self.knots)))[index]
        return np.divide(self.tail_sums(self.knots)[index], mass, out=e.copy(), where=mass > 0)

    def cumulative_hazard(self, e: Floats) -> Floats:
        if self.hazard is not None:
            return self.hazard[self.knots_passed(e)]
        steps = 1 - self.survival[1:] / self.survival[:-1]
        return np.r_[0.0, np.cumsum(steps)][self.knots_passed(e)]
