"""The smoothed AFT score of a sample, by whichever route `evaluation` asks for."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _core
from .._linalg import lower_root
from .._study.sample import Sample
from .._types import Floats
from . import routing, steps
from .cell_plan import Plan, plan_cells
from .cells import Cells
from .pairs import Pairs, RiskSets
from .rank_score import RankScore


@dataclass(frozen=True)
class SmoothedScore:
    sample: Sample
    estimator: RankScore
    evaluation: str
    bandwidth: float = 0.0  # Heller's: it adds its square to every r_ij^2
    share: float = 1.0  # of the smoothing matrix that is used

    @cached_property
    def h2(self) -> Floats | None:
        if not self.bandwidth:
            return self.sample.h2
        own = np.full(len(self.sample.y), self.bandwidth**2 / 2)
        return own if self.sample.h2 is None else own + self.sample.h2

    def at(self, theta: Floats, smoothing: Floats | None, plan: Plan | None) -> Evaluation:
        """The score under the matrix `smoothing` (None for zero), on `plan` if it suits."""
        sample = self.sample
        e = sample.residuals(theta)
        root = None if smoothing is None else lower_root(smoothing) * math.sqrt(self.share)
        if not routing.may_bin(sample, self.evaluation):
            return Evaluation(self, e, root, None, plan)
        trace = 0.0 if smoothing is None else self.share * float(smoothing.trace())
        if plan is not None and not plan.suits(theta, trace):
            plan = None
        u2 = None
        if root is not None and (plan is None or plan.has_cells):
            u2 = _core.square_lengths(root, sample.x, sample.n_threads)
        if plan is None:
            always = self.evaluation == "sweeps"
            plan = plan_cells(sample, theta, e, u2, trace, self.h2, always=always)
        cells = Cells(sample, e, root, u2, self.h2, plan) if plan.has_cells else None
        return Evaluation(self, e, root, cells, plan)


class Walk:
    """Evaluations along one path. Each uses the last one's cells, so the score is smooth."""

    def __init__(self, score: SmoothedScore, plan: Plan | None) -> None:
        self._score, self.plan, self.route = score, plan, "pairs"

    def __call__(self, theta: Floats, smoothing: Floats | None) -> Evaluation:
        point = self._score.at(theta, smoothing, self.plan)
        self.plan, self.route = point.plan, point.route
        return point


class Evaluation:
    """The score, slope and objective at one point, and what V needs there."""

    def __init__(
        self, source: SmoothedScore, e: Floats, root: Floats | None, cells: Cells | None,
        plan: Plan | None,
    ) -> None:  # fmt: skip
        self._sample, self._estimator, self._e = source.sample, source.estimator, e
        self._cells, self.plan, self.route = cells, plan, "pairs" if cells is None else "sweeps"
        rows, h2 = source.sample, source.h2
        if cells is not None:
            rows, e, u, h2 = cells.rows, cells.e, cells.u, cells.rows.h2
        else:
            u = np.empty((0 if root is None else len(root), len(e)))
            if root is not None:
                _core.lower_product(root, rows.x, u, rows.n_threads)
        h2 = np.zeros(len(e)) if h2 is None else h2
        self._pairs = Pairs(rows, e, u, h2, routing.has_small_strata(source.sample))
        sums = self._estimator.smoothed_sums(self._pairs)
        self.score, self.slope, self.objective = sums.score, sums.slope, sums.objective
        if cells is not None:
            self.slope = self.slope + cells.within_cell_slope(sums.own)

    @property
    def sandwich_slope(self) -> Floats:
        return self.slope

    def influence(self) -> Floats:
        """The rows' (p, n) influence terms. K is smoothed in them only for rounded times."""
        pairs, cells, lines = self._pairs, self._cells, None
        if self._sample.h2 is not None:
            lines = pairs.influence_lines(self._estimator.smoothed_risk_sets(pairs))
        elif cells is not None:
            lines = self._estimator.influence_of_cells(pairs)
        if lines is None:
            return steps.influence(self._sample, self._estimator, self._e)
        return lines[0] * pairs.rows.x + lines[1:] if cells is None else cells.lines_to_rows(lines)

    def risk_sets(self) -> tuple[RiskSets, Floats]:
        """Each row's smoothed risk set, and the sum of psi^2 dLambda up to it."""
        rows, risk = self._pairs.rows, self._estimator.smoothed_risk_sets(self._pairs)
        passed = self._pairs.passed(rows.weight * rows.event * risk.psi**2 / risk.at_risk)
        table = np.vstack([risk.at_risk, risk.psi, passed, risk.mean])
        if self._cells is not None:
            table = self._cells.to_rows(table)
        return RiskSets(table[0], table[3:], table[1]), table[2]
