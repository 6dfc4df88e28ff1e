"""Gehan's estimator: psi is the weight at risk, so the score is a convex loss's gradient."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .. import _core
from .._scores.pairs import Pairs
from .._scores.rank_score import Scheme
from .._solvers.losses import GehanLoss
from .._solvers.newton_steps import Precision
from .._solvers.piecewise import minimise
from .._solvers.sandwich import Linearisation
from .._study.sample import Sample
from .._types import Floats
from .base import Estimate, Estimator, Guide

# In SEs times n^1.5, since kinks are that dense. A box of the first size, over sqrt(p), holds a
# few thousand of them; one of the second size holds enough to contain a corner.
_LISTABLE, _LEAST_RADIUS = 200, 20
_POLISHING_STEPS = 8
_MARGIN = 1.5  # of the box over the last Newton step


@dataclass(frozen=True)
class Gehan(Estimator):
    name: str = "Gehan"
    is_monotone = True
    divides_by_risk = False

    @property
    def scheme(self) -> Scheme:
        return Scheme(_core.Weighting.GEHAN)

    def smoothed_psi(self, pairs: Pairs, at_risk: Floats, hazard: Floats) -> Floats:
        return at_risk

    def shift_bound(self, blur: float, z: float, censored: float) -> float:
        # Without censoring the score is antisymmetric in each pair, so smoothing has no bias.
        return 2 * censored**2 * blur * z + 0.45 * math.sqrt(blur)

    def zeng_lin_scale(self, sample: Sample, spread: float) -> float:
        return sample.n_obs / sample.n_strata / spread  # their psi is the share at risk

    def unsmoothed_root(self, sample: Sample, guide: Guide, precision: Precision) -> Estimate:
        if sample.has_entries:  # the loss is no longer convex
            return self.near_root(sample, guide.theta, guide.linear, precision)
        return self._minimiser(sample, guide.theta, guide.linear, 0.0)

    def unsmoothed_refit(
        self, sample: Sample, start: Floats, linear: Linearisation, target: Floats, slack: float
    ) -> Estimate:
        if sample.has_entries:
            return super().unsmoothed_refit(sample, start, linear, target, slack)
        return self._minimiser(sample, start, linear, target)

    def _minimiser(
        self, sample: Sample, theta: Floats, linear: Linearisation, target: Floats | float
    ) -> Estimate:
        n, p = len(sample.y), len(theta)
        close = Precision(_POLISHING_STEPS, _LISTABLE / p**0.5 / n**1.5)
        near = self._polish(sample, theta, linear, target, close, 1)
        typical_se = math.sqrt(linear.cov.trace() / p)
        radius = max(_MARGIN * float(np.abs(near.step).max()), _LEAST_RADIUS * typical_se / n**1.5)
        loss = GehanLoss(sample, sample.weight * sample.event)
        found = minimise(loss, near.theta + near.step / 2, radius, target)
        return Estimate(found.theta, near.n_iter + found.n_boxes, "exact minimiser", found.trouble)


GEHAN = Gehan()
