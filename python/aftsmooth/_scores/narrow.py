"""Smoothing for small samples, where the estimate's whole covariance would blur the risk sets.

Two rows lie about sqrt(2p / events) error SDs apart in the papers' smoothing. That lets censored
rows into the wrong risk sets, and pushes every coefficient away from zero.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

from .._types import Floats
from .cell_plan import Plan
from .pairs import RiskSets
from .smoothed import Evaluation, SmoothedScore, Walk


def root_share(p: int) -> float:
    """Of the covariance, in the score whose root is the estimate."""
    return 1 / (4 * p)


def slope_share(p: int) -> float:
    """Of the covariance, in the sandwich's slope, which would be noise if it were as narrow."""
    return 1 / p


class NarrowPoint:
    def __init__(self, point: Evaluation, wider: Callable[[], Evaluation]) -> None:
        self._point, self._wider, self.route = point, wider, point.route
        self.score, self.slope, self.objective = point.score, point.slope, point.objective

    @cached_property
    def sandwich_slope(self) -> Floats:
        return self._wider().slope

    def influence(self) -> Floats:
        return self._point.influence()

    def risk_sets(self) -> tuple[RiskSets, Floats]:
        return self._point.risk_sets()


class NarrowWalk:
    """A `Walk` with two widths."""

    def __init__(self, score: SmoothedScore, plan: Plan | None) -> None:
        p = len(score.sample.x)
        self._for_root = Walk(replace(score, share=root_share(p)), plan)
        self._for_slope = Walk(replace(score, share=slope_share(p)), None)

    @property
    def plan(self) -> Plan | None:
        return self._for_root.plan

    @property
    def route(self) -> str:
        return self._for_root.route

    def __call__(self, theta: Floats, smoothing: Floats | None) -> NarrowPoint:
        return NarrowPoint(
            self._for_root(theta, smoothing), partial(self._for_slope, theta, smoothing)
        )
