"""The smoothed AFT score of a sample, by whichever route `evaluation` asks for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .. import _core
from .._study.sample import Sample
from .._study.units import Units
from .._types import Floats
from . import routing, steps
from .pairs import Pairs, RiskSets, Sums
from .rank_score import RankScore
from .routing import Plan


def narrow_shares(p: int) -> tuple[float, float]:
    """Of the covariance, for a small sample: in the score, and in the sandwich's slope.

    Under all of it, two rows lie about sqrt(2p / events) error SDs apart. That lets censored rows
    into the wrong risk sets, and pushes every coefficient away from zero. A slope as narrow as
    the score would be noise.
    """
    return 1 / (4 * p), 1 / p


class Walk(_core.Walk):
    """The score at one point after another. `sums` moves it, and the rest describe that point.

    `bandwidth` is Heller's: it adds its square to every r_ij^2. V needs `units`.
    """

    def __init__(
        self, sample: Sample, estimator: RankScore, evaluation: str, *, bandwidth: float = 0.0,
        plan: Plan | None = None, units: Units | None = None, share: float = 1.0,
        wider: Walk | None = None,
    ) -> None:  # fmt: skip
        self._sample, self._estimator, h2 = sample, estimator, sample.h2
        if bandwidth:
            h2 = np.full(len(sample.y), bandwidth**2 / 2) + (0.0 if h2 is None else h2)
        route = routing.route_for(sample, estimator, evaluation)
        super().__init__(sample, h2, units, estimator.scheme_on(sample), route, plan, share, wider)

    @property
    def plan(self) -> Plan | None:
        fields = self.plan_fields()
        return None if fields is None else Plan(*fields)

    @property
    def route(self) -> str:
        return "sweeps" if self.has_cells else "pairs"

    def _pairs(self) -> Pairs:
        (e, cells), rows = self.arrays(), self._sample
        if cells is not None:
            x, event, weight, bounds = cells
            rows = replace(rows, x=x, y=e, event=event, weight=weight, bounds=bounds)
        return Pairs(rows, e, self.pairs)

    def smoothed_sums(self) -> Sums:
        return self._estimator.smoothed_sums(self._pairs())

    def influence_lines(self) -> Floats:
        pairs = self._pairs()
        return pairs.influence_lines(self._estimator.smoothed_risk_sets(pairs))

    def given_psi(self, e: Floats) -> Floats | None:
        return steps.given_psi(self._sample, self._estimator, e)

    def risk_sets(self) -> tuple[RiskSets, Floats]:
        """Each event's smoothed risk set, and the sum of psi^2 dLambda up to each row."""
        pairs = self._pairs()
        risk = self._estimator.smoothed_risk_sets(pairs)
        steps = pairs.rows.weight * pairs.rows.event * risk.psi**2 / risk.at_risk
        passed = pairs.passed(steps, 1.0, _core.Flow.FROM_EVENTS)
        table = self.to_rows(np.vstack([risk.at_risk, risk.psi, passed, risk.mean]))
        return RiskSets(table[0], table[3:], table[1]), table[2]
