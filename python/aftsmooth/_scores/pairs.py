"""What a smoothed score is made from, and what it must give.

The scores are written in products with the band's matrices K and G = phi / r. A sum K v moves
with the coefficients as x_i (G v)_i - (G (v x))_i, and K' v as minus that. Every slope follows
from this and the chain rule.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._core import Band
from .._machine import interruptible
from .._study.sample import TIE_TOLERANCE, Sample
from .._types import Floats


class Sums(NamedTuple):
    score: Floats
    slope: Floats
    objective: float | None  # only Gehan's score is a gradient
    own: Floats  # the slope's coefficient of x_i x_i' that comes from row i's own residual


class RiskSets(NamedTuple):
    at_risk: Floats
    mean: Floats  # (p, n)
    psi: Floats


@dataclass(frozen=True)
class Pairs:
    """Rows or cells with their residuals. r_ij^2 = |u_i - u_j|^2 + h2_i + h2_j."""

    rows: Sample
    e: Floats
    u: Floats
    h2: Floats
    has_small_strata: bool = False  # so that one thread can take each whole

    @cached_property
    def band(self) -> Band:
        rows = self.rows
        arguments = self.e, self.u, self.h2, rows.bounds, TIE_TOLERANCE, rows.n_threads
        return interruptible(rows.x.shape, Band, *arguments)

    def passed(self, steps: Floats, tie: float = 1.0) -> Floats:
        """K' steps: their smoothed sum up to each row."""
        return self.band.products([], [steps], [], tie)[1][0]

    def cumulative_hazard(
        self, hazard: Floats, d_hazard: Floats, tie: float
    ) -> tuple[Floats, Floats, Floats]:
        """The smoothed Nelson-Aalen sum at each row, its slope, and its rate in the residual."""
        x = self.rows.x
        _, behind, near = self.band.products([], [hazard, d_hazard], [hazard, hazard * x], tie)
        return np.maximum(behind[0], 0.0), behind[1:] - x * near[0] + near[1:], near[0]

    def influence_lines(self, risk: RiskSets) -> Floats:
        """Each row's influence term as slope * x + intercept: the slope, then p intercepts."""
        jump = self.rows.event * risk.psi
        step = self.rows.weight * jump / risk.at_risk
        passed = self.band.products([], [step, step * risk.mean], [], 1.0)[1]
        passed[0] = jump - passed[0]
        passed[1:] -= jump * risk.mean
        return passed
