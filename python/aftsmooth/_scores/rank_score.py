"""What the evaluation routes ask of an estimator's score."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from .._core import Flow, Weighting
from .._study.sample import Sample
from .._types import Floats
from .pairs import Pairs, RiskSets, Sums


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
        return RiskSets(at_risk, ahead[1:] / at_risk, psi)
