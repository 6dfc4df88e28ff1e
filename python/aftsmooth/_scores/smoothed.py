"""The smoothed AFT score of a sample, by whichever route `evaluation` asks for."""

from __future__ import annotations

import numpy as np

from .. import _core
from .._data.sample import TIE_TOLERANCE, Sample
from .._types import Floats
from . import steps
from .binning import Cells, Plan, plan_cells
from .estimators import GEHAN, Estimator
from .formulas import (
    RiskSets,
    smoothed_influence,
    smoothed_risk_sets,
    smoothed_sums,
    smoothing_root,
)

# The smallest stratum that is binned: on request, and by "auto" for Gehan and for the others.
# Scores with the risk set in a ratio feel the noise of its tail, so they need more rows.
_LEAST_ON_REQUEST, _LEAST_FOR_GEHAN, _LEAST_FOR_RATIOS = 200, 2500, 4000


class SmoothedScore:
    """`bandwidth` is Heller's: it adds its square to every r_ij^2."""

    def __init__(
        self, sample: Sample, estimator: Estimator, evaluation: str, bandwidth: float = 0.0
    ) -> None:
        self.sample, self.estimator, self.evaluation = sample, estimator, evaluation
        self.h2 = sample.h2
        if bandwidth:
            self.h2 = np.full(len(sample.y), bandwidth**2 / 2)
            self.h2 += 0.0 if sample.h2 is None else sample.h2
        self.least = _LEAST_FOR_GEHAN if estimator.is_gehan else _LEAST_FOR_RATIOS
        if evaluation == "sweeps":
            self.least = _LEAST_ON_REQUEST
        self._may_bin = evaluation != "pairs" and np.diff(sample.bounds).max() >= self.least
        self.plan: Plan | None = None

    def __call__(self, theta: Floats, smoothing: Floats | None) -> Evaluation:
        """The score at `theta`, with the smoothing matrix `smoothing` (None for zero)."""
        e = self.sample.residuals(theta)
        root = None if smoothing is None else smoothing_root(smoothing)
        if self._may_bin:
            mean_u2 = 0.0 if smoothing is None else float(smoothing.trace())
            if self.plan is None or not self.plan.suits(theta, mean_u2):
                always = self.evaluation == "sweeps"
                self.plan = plan_cells(
                    self.sample, theta, e, mean_u2, self.h2, self.least, always=always
                )
        return Evaluation(self, e, root)


class Evaluation:
    """The score, slope and objective at one point, and what V needs there."""

    def __init__(self, source: SmoothedScore, e: Floats, root: Floats | None) -> None:
        self._sample, self._estimator, self._e = source.sample, source.estimator, e
        sample, plan, self._cells = source.sample, source.plan, None
        if plan is not None and (plan.windows[:, 1] >= plan.windows[:, 0]).any():
            self._cells = cells = Cells(sample, e, root, source.h2, plan)
            self._rows, self._row_e, u, h2 = cells.rows, cells.e, cells.u, cells.rows.h2
        else:
            self._rows, self._row_e, h2 = sample, e, source.h2
            u = np.empty((0 if root is None else len(root), len(e)))
            if root is not None:
                _core.lower_product(root, sample.x, u, sample.n_threads)
        bounds = self._rows.bounds
        self._band = _core.Band(self._row_e, u, h2, bounds, TIE_TOLERANCE, sample.n_threads)
        sums = smoothed_sums(self._band, self._rows, self._row_e, self._estimator)
        self.score, self.slope, self.objective = sums.score, sums.slope, sums.objective
        self.route = "pairs"
        if self._cells is not None:
            self.slope = self.slope + self._cells.within_cell_slope(sums.own)
            self.route = "sweeps"

    def influence(self) -> Floats:
        """The rows' (p, n) influence terms. K is smoothed in them only for rounded times."""
        rows, cells = self._rows, self._cells
        if self._sample.h2 is not None:
            risk = smoothed_risk_sets(self._band, rows, self._row_e, self._estimator)
            lines = smoothed_influence(self._band, rows, risk)
            return lines[0] * rows.x + lines[1:] if cells is None else cells.lines_to_rows(lines)
        if cells is None or not self._estimator.is_gehan:
            return steps.influence(self._sample, self._estimator, self._e)
        # Gehan's term is a smooth function of the residual, so the cells' own will do. Parting
        # each cell's events from its censored rows both ways counts their ties as a half.
        lines = np.zeros((len(rows.x) + 1, len(self._row_e)))
        for gap in (-4 * TIE_TOLERANCE, 4 * TIE_TOLERANCE):
            e = self._row_e + gap * rows.event
            term = steps.row_terms(rows, GEHAN, e).term
            lines[0] += term / 2
            lines[1:] += (steps.influence(rows, GEHAN, e) - term * rows.x) / 2
        return cells.lines_to_rows(lines)

    def risk_sets(self) -> tuple[RiskSets, Floats]:
        """Each row's smoothed risk set, and the sum of psi^2 dLambda up to it."""
        risk = smoothed_risk_sets(self._band, self._rows, self._row_e, self._estimator)
        step = self._rows.weight * self._rows.event * risk.psi**2 / risk.at_risk
        passed = self._band.products([], [step], [], 1.0)[1]
        table = np.vstack([risk.at_risk, risk.psi, passed, risk.mean])
        if self._cells is not None:
            table = self._cells.to_rows(table)
        return RiskSets(table[0], table[3:], table[1]), table[2]
