"""The smoothed score where covariates change in time.

A point then moves with theta along z, while the score weighs x. That is the ordinary score of the
columns (z, x) at the coefficients (theta, 0), so an ordinary walk gives it, one point at a time.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .. import _core
from .._study.sample import Sample
from .._study.units import Units
from .._types import Floats
from .pairs import RiskSets
from .routing import Plan
from .smoothed import Walk

NO_SMOOTHING = 1e-60  # for x, whose distances must vanish; a zero would have no root


class PathWalk(_core.Score):
    """It serves as a `Walk` does. `walk_on` makes one for a sample of fixed columns and a plan."""

    def __init__(
        self, sample: Sample, walk_on: Callable[[Sample, Plan | None], Walk], plan: Plan | None,
        units: Units | None,
    ) -> None:  # fmt: skip
        super().__init__(len(sample.x))
        self._sample, self._units, self._y = sample, units, np.empty(len(sample.y))
        self._columns = np.vstack([sample.x, sample.x])
        both = replace(sample, x=self._columns, y=self._y, paths=None)
        if plan is not None:
            plan = plan._replace(theta=np.r_[plan.theta, np.zeros(self.p)])
        self._walk = walk_on(both, plan)

    @property
    def plan(self) -> Plan | None:
        plan = self._walk.plan
        return plan and plan._replace(theta=plan.theta[: self.p])

    @property
    def route(self) -> str:
        return self._walk.route

    def sums(self, theta: Floats, smoothing: Floats | None) -> tuple[Floats, Floats, float]:
        p, z = self.p, self._columns[: self.p]
        e = self._sample.ages(theta, z)
        self._y[:] = _core.residuals(e, z, -theta, self._sample.n_threads)
        matrix = None
        if smoothing is not None:
            matrix = np.eye(2 * p) * NO_SMOOTHING
            matrix[:p, :p] = smoothing
        score, slope, _ = self._walk.sums(np.r_[theta, np.zeros(p)], matrix)
        return score[p:], slope[p:, :p].copy(), np.nan

    def sandwich_slope(self) -> Floats:
        return self._walk.sandwich_slope()[self.p :, : self.p].copy()

    def influence(self) -> Floats:
        return self._walk.influence()[self.p :]

    def score_cov(self) -> Floats:
        assert self._units is not None
        return self._units.covariance(self.influence(), self._sample.n_threads)

    def risk_sets(self) -> tuple[RiskSets, Floats]:
        risk, passed = self._walk.risk_sets()
        return risk._replace(mean=risk.mean[self.p :]), passed
