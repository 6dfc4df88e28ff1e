"""What the evaluation routes ask of an estimator's score."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from .._core import Weighting
from .._types import Floats
from .pairs import Pairs, RiskSets, Sums


class Scheme(NamedTuple):
    """How the sweep kernels find psi."""

    kind: int  # a Weighting
    rho: float = 0.0
    gamma: float = 0.0


class RankScore(ABC):
    """The sum over events of psi (x - the risk set's mean of x)."""

    @property
    @abstractmethod
    def scheme(self) -> Scheme: ...

    @property
    def needs_python(self) -> bool:
        """Whether the kernels must be handed psi, from `weights_at`."""
        return self.scheme.kind == Weighting.GIVEN

    def weights_at(self, survival: Floats) -> Floats:
        raise NotImplementedError

    @property
    def has_late_weights(self) -> bool:
        """Whether psi may rise with time, so that the score rests on few rows."""
        return False

    @abstractmethod
    def smoothed_sums(self, pairs: Pairs) -> Sums: ...

    @abstractmethod
    def smoothed_psi(self, pairs: Pairs, at_risk: Floats, hazard: Floats) -> Floats: ...

    def smoothed_risk_sets(self, pairs: Pairs) -> RiskSets:
        rows = pairs.rows
        ahead = pairs.band.products([rows.weight, rows.weight * rows.x], [], [], 1.0)[0]
        psi = self.smoothed_psi(pairs, ahead[0], rows.weight * rows.event / ahead[0])
        return RiskSets(ahead[0], ahead[1:] / ahead[0], psi)

    def influence_of_cells(self, cells: Pairs) -> Floats | None:
        """Unsmoothed influence lines, if the cells' own will do for their rows."""
        return None
