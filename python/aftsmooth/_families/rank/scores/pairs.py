"""What a smoothed score is made from, and what it must give.

The scores are written in products with the band's matrices K and G = phi / r. A sum K v moves
with the coefficients as x_i (G v)_i - (G (v x))_i, and K' v as minus that. Every slope follows
from this and the chain rule.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...._core import Flow, PairSums, Weighting
from ...._core.types import Floats
from ...._design.sample import Sample

_LEAST_AT_RISK = 0.1  # of an event's own weight


class Sums(NamedTuple):
    score: Floats
    slope: Floats
    own: Floats  # the slope's coefficient of x_i x_i' that comes from row i's own residual


class RiskSets(NamedTuple):
    at_risk: Floats
    mean: Floats  # (p, n)
    psi: Floats


class Pairs(NamedTuple):
    """Rows or cells with their residuals."""

    rows: Sample
    e: Floats
    band: PairSums

    def usable(self, at_risk: Floats) -> Floats:
        """Entries can cancel the weight at risk, or smooth it below zero."""
        rows = self.rows
        if not rows.has_entries:
            return at_risk
        return np.where(rows.event, np.maximum(at_risk, _LEAST_AT_RISK * rows.weight), 1.0)

    def passed(self, steps: Floats, tie: float, flow: Flow) -> Floats:
        """K' steps: their smoothed sum up to each row."""
        return self.band.products([], [steps], [], tie, flow)[1][0]

    def cumulative_hazard(
        self, hazard: Floats, d_hazard: Floats, tie: float
    ) -> tuple[Floats, Floats, Floats]:
        """The smoothed Nelson-Aalen sum at each event, its slope, and its rate in the residual."""
        x = self.rows.x
        _, behind, near = self.band.products(
            [], [hazard, d_hazard], [hazard, hazard * x], tie, Flow.AMONG_EVENTS
        )
        return np.maximum(behind[0], 0.0), behind[1:] - x * near[0] + near[1:], near[0]

    def influence_lines(self, risk: RiskSets) -> Floats:
        """Each row's influence term as slope * x + intercept: the slope, then p intercepts."""
        jump = self.rows.event * risk.psi
        step = self.rows.weight * jump / risk.at_risk
        passed = self.band.products([], [step, step * risk.mean], [], 1.0, Flow.FROM_EVENTS)[1]
        passed[0] = jump - passed[0]
        passed[1:] -= jump * risk.mean
        return passed


class Scheme(NamedTuple):
    """How the sweep kernels find psi."""

    kind: int  # a Weighting
    rho: float = 0.0
    gamma: float = 0.0
    damping: float = 0.0  # as in `Sample`


class RankScore(ABC):
    """The sum over events of psi (x - the risk set's mean of x)."""

    @property
    @abstractmethod
    def scheme(self) -> Scheme: ...

    def scheme_on(self, sample: Sample) -> Scheme:
        return self.scheme._replace(damping=sample.damping) if sample.has_entries else self.scheme

    @property
    def needs_python(self) -> bool:
        """Whether the kernels must be handed psi, from `weights_at`."""
        return self.scheme.kind == Weighting.GIVEN

    def weights_at(self, survival: Floats) -> Floats:
        raise NotImplementedError

    def roughness(self, *, is_rounded: bool) -> float:
        """The error of cells in this score, over that in the plain log-rank's."""
        return 1.0

    def smoothed_sums(self, pairs: Pairs) -> Sums:
        """For every score but Gehan's, whose sums are compiled."""
        raise NotImplementedError

    @abstractmethod
    def smoothed_psi(self, pairs: Pairs, at_risk: Floats, hazard: Floats) -> Floats: ...

    def smoothed_risk_sets(self, pairs: Pairs) -> RiskSets:
        rows = pairs.rows
        ahead = pairs.band.products(
            [rows.weight, rows.weight * rows.x], [], [], 1.0, Flow.TO_EVENTS
        )[0]
        at_risk = pairs.usable(ahead[0])
        psi = self.smoothed_psi(pairs, at_risk, rows.weight * rows.event / (at_risk + rows.damping))
        return RiskSets(at_risk=at_risk, mean=ahead[1:] / at_risk, psi=psi)
