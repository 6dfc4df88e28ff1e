"""The smoothed AFT score of a sample, by whichever route `evaluation` asks for."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .. import _core
from .._data.sample import TIE_TOLERANCE, Sample
from .._machine import interruptible
from .._types import Floats
from . import steps
from .cells import Cells
from .estimators import GEHAN, Estimator
from .formulas import (
    RiskSets,
    Sums,
    smoothed_influence,
    smoothed_risk_sets,
    smoothed_sums,
    smoothing_root,
)
from .plan import SMALLEST_STRATUM, Plan, plan_cells

# Cells are wrong by about c / sqrt(events) standard errors; docs/methods.md has the values of c.
# With fewer events than the first of these, "auto" uses no cells. With fewer than the others, it
# ends with pairwise steps. Weights that rise with time rest on few rows, so they need the most.
_EVENTS_FOR_CELLS, _EVENTS_TO_TRUST, _EVENTS_TO_TRUST_LATE_WEIGHTS = 300, 1250, 20_000
_AFFORDABLE_PAIRS = 2e9


class SmoothedScore:
    """`bandwidth` is Heller's: it adds its square to every r_ij^2."""

    def __init__(
        self, sample: Sample, estimator: Estimator, evaluation: str, bandwidth: float = 0.0
    ) -> None:
        self.sample, self.estimator, self._evaluation = sample, estimator, evaluation
        self.h2 = sample.h2
        if bandwidth:
            self.h2 = np.full(len(sample.y), bandwidth**2 / 2)
            self.h2 += 0.0 if sample.h2 is None else sample.h2
        self.plan: Plan | None = None
        n, largest = len(sample.y), int((sample.bounds[1:] - sample.bounds[:-1]).max())
        # Either one thread is enough, or there are strata enough to share out.
        self.has_small_strata = largest <= min(max(SMALLEST_STRATUM, n // 8), 2000)
        is_safe = sample.n_events >= _EVENTS_FOR_CELLS or largest > 20_000
        is_wanted = evaluation == "sweeps" or (evaluation == "auto" and is_safe and n > 700)
        self._may_bin = is_wanted and largest >= SMALLEST_STRATUM

    def __call__(self, theta: Floats, smoothing: Floats | None) -> Evaluation:
        """The score at `theta`, with the smoothing matrix `smoothing` (None for zero)."""
        sample, plan = self.sample, self.plan
        e = sample.residuals(theta)
        root = None if smoothing is None else smoothing_root(smoothing)
        if not self._may_bin:
            return Evaluation(self, e, root, None)
        trace = 0.0 if smoothing is None else float(smoothing.trace())
        if plan is not None and not plan.suits(theta, trace):
            plan = None
        u2 = None
        if root is not None and (plan is None or plan.has_cells):
            u2 = _core.square_lengths(root, sample.x, sample.n_threads)
        if plan is None:
            always = self._evaluation == "sweeps"
            self.plan = plan = plan_cells(sample, theta, e, u2, trace, self.h2, always=always)
        cells = Cells(sample, e, root, u2, self.h2, plan) if plan.has_cells else None
        return Evaluation(self, e, root, cells)

    def switch_to_pairs(self, cov: Floats) -> bool:
        """Leave the cells if they may be too rough for "auto", given the estimate's covariance."""
        plan, estimator = self.plan, self.estimator
        if self._evaluation != "auto" or plan is None or not plan.has_cells:
            return False
        has_late_weights = estimator.gamma > 0 or estimator.function is not None
        needed = _EVENTS_TO_TRUST_LATE_WEIGHTS if has_late_weights else _EVENTS_TO_TRUST
        # Clusters and weights can make the events worth less than their number.
        worth = min(self.sample.n_events, 2 * plan.spread**2 * len(cov) / cov.trace())
        self._may_bin = worth >= needed or plan.n_pairs > _AFFORDABLE_PAIRS
        return not self._may_bin


class Evaluation:
    """The score, slope and objective at one point, and what V needs there."""

    def __init__(
        self, source: SmoothedScore, e: Floats, root: Floats | None, cells: Cells | None
    ) -> None:
        self._sample, self._estimator, self._e = source.sample, source.estimator, e
        sample, self._cells = source.sample, cells
        if cells is not None:
            self._rows, self._row_e, u, h2 = cells.rows, cells.e, cells.u, cells.rows.h2
        else:
            self._rows, self._row_e, h2 = sample, e, source.h2
            u = np.empty((0 if root is None else len(root), len(e)))
            if root is not None:
                _core.lower_product(root, sample.x, u, sample.n_threads)
        rows = self._rows
        self._pairs = self._row_e, u, np.zeros(len(e)) if h2 is None else h2
        if self._estimator.is_gehan and source.has_small_strata:
            arrays = *self._pairs, rows.x, rows.weight, rows.event, rows.bounds
            sums = Sums(*_core.gehan_by_strata(*arrays, TIE_TOLERANCE, sample.n_threads))
        else:
            sums = smoothed_sums(self._band, rows, self._row_e, self._estimator)
        self.score, self.slope, self.objective = sums.score, sums.slope, sums.objective
        self.route = "pairs"
        if self._cells is not None:
            self.slope = self.slope + self._cells.within_cell_slope(sums.own)
            self.route = "sweeps"

    @cached_property
    def _band(self) -> _core.Band:
        rows = self._rows
        arguments = *self._pairs, rows.bounds, TIE_TOLERANCE, rows.n_threads
        return interruptible(rows.x.shape, _core.Band, *arguments)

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
