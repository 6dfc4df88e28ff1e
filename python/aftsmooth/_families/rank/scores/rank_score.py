"""What the evaluation routes ask of an estimator's score."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from ...._core import Weighting
from ...._core.types import Floats
from ...._design.sample import Sample


class RiskSets(NamedTuple):
    at_risk: Floats
    mean: Floats  # (p, n)
    psi: Floats


class Scheme(NamedTuple):
    """How the kernels find psi."""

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
